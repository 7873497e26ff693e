"""The few file operations that a store needs, on a directory or on object storage."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdalgcp_dask.errors import StoreError

PARTIAL = ".partial-"


def is_url(location: object) -> bool:
    return isinstance(location, str) and re.match(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)", location) is not None


def without_credentials(text: str) -> str:
    """Text with the password and the query string of every URL in it removed."""
    text = re.sub(r"(://)[^\s/@:]*:[^\s@]*@", r"\1", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def partial_beside(path: Path) -> Path:
    """A fresh name from which a rename to ``path`` is atomic."""
    return path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}")


def remove_path(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


@dataclass(frozen=True)
class Directory:
    """A local or shared file system. Files and groups appear by renaming."""

    root: str

    def get(self, paths: Sequence[str]) -> list[bytes]:
        return [Path(self.root, path).read_bytes() for path in paths]

    def exists(self, path: str) -> bool:
        return Path(self.root, path).exists()

    def names(self, path: str) -> list[str]:
        try:
            return sorted(os.listdir(Path(self.root, path)))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def is_file(self) -> bool:
        return os.path.isfile(self.root)

    def size(self, path: str) -> int:
        total = 0
        for folder, _, names in os.walk(Path(self.root, path)):
            for name in names:
                with suppress(FileNotFoundError):
                    total += os.path.getsize(os.path.join(folder, name))
        return total

    def put(self, path: str, content: bytes, *, exclusive: bool = False) -> None:
        """Write one file atomically. With ``exclusive``, raise FileExistsError rather than replace it."""
        target = Path(self.root, path)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_beside(target)
        try:
            partial.write_bytes(content)
            if exclusive:
                with suppress(OSError):  # Some file systems have no hard links.
                    return os.link(partial, target)
                if target.exists():
                    raise FileExistsError(target)
            partial.replace(target)
        finally:
            remove_path(partial)

    def put_group(self, path: str, files: Mapping[str, bytes], keep_existing: Callable[[], bool]) -> None:
        """Write a group whole. One that is already there stays if ``keep_existing()``."""
        target = Path(self.root, path)
        partial = partial_beside(target)
        old = partial_beside(target)
        try:
            for name, content in files.items():
                file = partial / name
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(content)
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

    def remove(self, path: str) -> None:
        remove_path(Path(self.root, path))


def _renamed(source: Path, target: Path) -> bool:
    try:
        source.rename(target)
    except OSError as error:
        if error.errno in (errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR):
            return False
        raise
    return True


@dataclass(frozen=True)
class Bucket:
    """Storage behind an fsspec URL. Each process takes its credentials from its own environment."""

    root: str

    @contextmanager
    def _system(self) -> Iterator[tuple[Any, str]]:
        import fsspec

        try:
            system, base = fsspec.url_to_fs(self.root, use_listings_cache=False)
            yield system, base.rstrip("/")
        except (FileNotFoundError, FileExistsError):
            raise
        except ImportError as error:
            advice = " Install this package with its 's3' extra." if self.root.startswith("s3") else ""
            raise StoreError(f"The store {self.root} needs another library: {error}.{advice}") from None
        except Exception as error:  # Each storage library has its own classes of error.
            cause = without_credentials(f"{type(error).__name__}: {error}")
            raise StoreError(f"The store {self.root} is out of reach ({cause}).") from None

    def get(self, paths: Sequence[str]) -> list[bytes]:
        with self._system() as (system, base):
            if len(paths) <= 1:
                return [system.cat_file(f"{base}/{path}") for path in paths]
            whole = [None] * len(paths)
            contents = system.cat_ranges([f"{base}/{path}" for path in paths], whole, whole)
            for content in contents:
                if isinstance(content, BaseException):
                    raise content
            return contents

    def exists(self, path: str) -> bool:
        try:
            self.get([path])
        except FileNotFoundError:
            return False
        return True

    def names(self, path: str) -> list[str]:
        try:
            with self._system() as (system, base):
                found = system.ls(f"{base}/{path}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        folder = f"{base}/{path}".strip("/")
        return sorted({name.rstrip("/").rsplit("/", 1)[-1] for name in found if name.strip("/") != folder})

    def is_file(self) -> bool:
        with self._system() as (system, base):
            return bool(system.isfile(base))

    def size(self, path: str) -> int:
        with self._system() as (system, base):
            return int(system.du(f"{base}/{path}".rstrip("/")))

    def put(self, path: str, content: bytes, *, exclusive: bool = False) -> None:
        with self._system() as (system, base):
            system.pipe_file(f"{base}/{path}", content, mode="create" if exclusive else "overwrite")

    def put_group(self, path: str, files: Mapping[str, bytes], keep_existing: Callable[[], bool]) -> None:
        """Objects cannot be renamed, so the last file, which lists the others, makes the group visible."""
        if keep_existing():
            return
        *members, (last, content) = files.items()
        with self._system() as (system, base):
            system.pipe({f"{base}/{path}/{name}": member for name, member in members})
        self.put(f"{path}/{last}", content)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError), self._system() as (system, base):
            system.rm(f"{base}/{path}", recursive=True)
