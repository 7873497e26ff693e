"""A store in a folder.

Zarr's LocalStore works as any other store does, but a path does not go through it, for three reasons. It cannot rename
a group into place, which keeps two writers of one tile from mixing their files. Its conditional write needs hard links.
And importing Zarr takes 0.3 s in every process.
"""

import errno
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sdalgcp_dask.store.storage import partial_beside, remove_path


@dataclass
class Folder:
    """The ``Files`` of a local or shared file system. Files and groups appear by renaming."""

    location: str
    opened_to_read: bool = False
    separator = "."  # A slash would cost a folder for each array.
    takes_index = True

    @property
    def read_only(self) -> bool:
        return self.opened_to_read or (os.path.exists(self.location) and not os.access(self.location, os.W_OK))

    def why_unshared(self) -> None:
        return None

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
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_beside(target)
        try:
            partial.write_bytes(content)
            move(partial, target)
        finally:
            remove_path(partial)

    def put_group(self, path: str, batches: Iterable[Mapping[str, bytes]], keep_existing: Callable[[], bool]) -> None:
        target = Path(self.location, path)
        partial = partial_beside(target)
        old = partial_beside(target)
        try:
            for files in batches:
                _write_all(partial, files)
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


def _write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    for parent in sorted({os.path.dirname(name) for name in files}):
        (folder / parent).mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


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
