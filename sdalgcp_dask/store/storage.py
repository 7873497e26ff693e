"""What a store needs of the place that holds its bytes, and how a folder provides it."""

import errno
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

PARTIAL = ".partial-"


class Files(Protocol):
    """Bytes by key. A missing key raises FileNotFoundError, and a write that is not allowed PermissionError."""

    location: str  # for messages, so it never holds credentials
    separator: str  # in the keys of chunks

    @property
    def read_only(self) -> bool: ...

    @property
    def takes_index(self) -> bool:
        """Whether consolidated metadata may be written."""

    def why_unshared(self) -> str | None:
        """The reason, if it is known in advance, that other processes cannot work on these files."""

    def reopener(self) -> "Callable[[], Files] | None":
        """What opens these files in a later process, and holds no secret. None if nothing can."""

    def create(self) -> None:
        """Make the place for a new store, and keep other users out of it if it is on a disk."""

    def get(self, paths: Sequence[str]) -> list[bytes]: ...

    def names(self, path: str) -> list[str]:
        """What lies directly under a path."""

    def keys(self, path: str) -> list[str]:
        """Every file under a path, relative to it."""

    def size(self, path: str) -> int: ...

    def put(self, path: str, content: bytes) -> None:
        """Write one file atomically."""

    def put_new(self, path: str, content: bytes) -> bool:
        """Write one file unless it exists, and say whether it now holds this content."""

    def put_group(self, path: str, batches: Iterable[Mapping[str, bytes]], keep_existing: Callable[[], bool]) -> None:
        """Write a group, holding one batch of files at a time. Its own metadata, in the last, makes it visible.

        A group that is already there stays if ``keep_existing()``.
        """

    def delete(self, path: str) -> None:
        """Remove one file."""

    def remove(self, path: str) -> None:
        """Remove all that lies under a path."""


def is_url(location: object) -> bool:
    return isinstance(location, str) and re.match(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)", location) is not None


def partial_beside(path: Path) -> Path:
    """A fresh name from which a rename to ``path`` is atomic."""
    return path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}")


def remove_path(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


@dataclass
class Folder:
    """The ``Files`` of a local or shared file system. Files and groups appear by renaming.

    They take the permissions of the store's own folder, whatever the umask, so that one mode says who may use a store.

    A path does not go through Zarr's LocalStore, which cannot rename a group into place to keep two writers of one tile
    from mixing their files. Its conditional write needs hard links, and importing Zarr takes 0.3 s in every process.
    """

    location: str
    opened_to_read: bool = False
    separator = "."  # A slash would cost a folder for each array.
    takes_index = True

    @property
    def read_only(self) -> bool:
        return self.opened_to_read or (os.path.exists(self.location) and not os.access(self.location, os.W_OK))

    def why_unshared(self) -> None:
        return None

    def reopener(self) -> Callable[[], "Folder"]:
        return self._itself

    def _itself(self) -> "Folder":
        return self

    def create(self) -> None:
        """A new store is its owner's alone, unless its folder was made for it and closed to the world."""
        os.makedirs(self.location, mode=0o700, exist_ok=True)
        if self._mode() & stat.S_IRWXO:
            _set_mode(Path(self.location), 0o700)

    def _mode(self) -> int:
        return stat.S_IMODE(os.stat(self.location).st_mode)

    def get(self, paths: Sequence[str]) -> list[bytes]:
        try:
            return [_read(os.path.join(self.location, path)) for path in paths]
        except (NotADirectoryError, IsADirectoryError) as error:
            raise FileNotFoundError(error.filename) from None

    def names(self, path: str) -> list[str]:
        try:
            return sorted(os.listdir(Path(self.location, path)))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def keys(self, path: str) -> list[str]:
        root = Path(self.location, path)
        return [Path(folder, name).relative_to(root).as_posix() for folder, _, names in os.walk(root) for name in names]

    def size(self, path: str) -> int:
        total = 0
        for key in self.keys(path):
            with suppress(FileNotFoundError):
                total += os.path.getsize(os.path.join(self.location, path, key))
        return total

    def put(self, path: str, content: bytes) -> None:
        self._put(path, content, Path.replace)

    def put_new(self, path: str, content: bytes) -> bool:
        self._put(path, content, _move_unless_taken)
        return self.get([path]) == [content]

    def _put(self, path: str, content: bytes, move: Callable[[Path, Path], object]) -> None:
        target = Path(self.location, path)
        partial = partial_beside(target)
        try:
            _write_all(target.parent, {partial.name: content}, self._mode())
            move(partial, target)
        finally:
            remove_path(partial)

    def put_group(self, path: str, batches: Iterable[Mapping[str, bytes]], keep_existing: Callable[[], bool]) -> None:
        target = Path(self.location, path)
        partial = partial_beside(target)
        old = partial_beside(target)
        try:
            for files in batches:
                _write_all(partial, files, self._mode())
            while not _renamed(partial, target) and not keep_existing():
                remove_path(old)
                with suppress(FileNotFoundError):
                    target.rename(old)
        except (FileNotFoundError, FileExistsError):
            # Another run finished this stage and swept the partial groups away, perhaps in the middle of a mkdir.
            if not keep_existing():
                raise
        finally:
            remove_path(partial)
            remove_path(old)

    def delete(self, path: str) -> None:
        remove_path(Path(self.location, path))

    remove = delete


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def _write_all(folder: Path, files: Mapping[str, bytes], mode: int) -> None:
    for parent in sorted({os.path.dirname(name) for name in files}):
        _make_folder(folder / parent, mode)
    for name, content in files.items():
        (folder / name).write_bytes(content)
        _set_mode(folder / name, mode & 0o666)


def _make_folder(folder: Path, mode: int) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent, mode)
        folder.mkdir(exist_ok=True)
        _set_mode(folder, mode)


def _set_mode(path: Path, mode: int) -> None:
    with suppress(OSError):  # Some file systems have no modes, and a folder may be a teammate's.
        path.chmod(mode)


def _move_unless_taken(source: Path, target: Path) -> None:
    with suppress(OSError):  # Some file systems have no hard links.
        return os.link(source, target)
    if not target.exists():
        source.replace(target)


def _renamed(source: Path, target: Path) -> bool:
    try:
        source.rename(target)
    except OSError as error:
        if error.errno in (errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR):
            return False
        raise
    return True
