"""A store in a folder.

Zarr's LocalStore works as any other store does, but a path does not go through it, for three reasons. It cannot rename
a group into place, which keeps two writers of one tile from mixing their files. Its conditional write needs hard links.
And importing Zarr takes 0.3 s in every process.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sdalgcp_dask.store.storage import partial_beside, remove_path


@dataclass
class Folder:
    """The ``Files`` of a local or shared file system. Files and groups appear by renaming.

    They take the permissions of the store's own folder, whatever the umask, so that one mode says who may use a store.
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
