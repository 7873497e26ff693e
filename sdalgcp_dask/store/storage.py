"""What a store needs of the place that holds its bytes."""

import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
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
