"""The groups of a store and their attributes, with a failure to read or write them told as the store's."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from sdalgcp_dask import __version__
from sdalgcp_dask.core.threads import thread_stream
from sdalgcp_dask.errors import StoreError, StoreOutageError
from sdalgcp_dask.store import records
from sdalgcp_dask.store.records import METADATA, DamageError
from sdalgcp_dask.store.storage import PARTIAL, Files, Folder

FORMAT = 2
OWN_PATH = "sdalgcp_group"  # the attribute by which a group of results is told from a user's group, or copy
MARKED_ARRAY = "estimate"  # has that attribute too, since xarray clears a group's own when a user adds to it
_STALE = 600  # seconds
_OVERLAPPED = 8  # records on their way at once
_FORMAT_KEY = "sdalgcp_format"
ROOT_ATTRIBUTES: dict[str, Any] = {_FORMAT_KEY: FORMAT, "created_by": f"sdalgcp_dask {__version__}"}
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Groups:
    def __init__(self, files: Files) -> None:
        self.files = files

    @property
    def location(self) -> str:
        return self.files.location

    @property
    def is_local(self) -> bool:
        return isinstance(self.files, Folder)

    def overlapped(self, visit: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """``visit`` for each item, in order. Across a network, several wait for their answers together."""
        return map(visit, items) if self.is_local else thread_stream(visit, items, _OVERLAPPED)

    def exists(self) -> bool:
        """True for a store of ours, and False for a free place. Anything else is refused."""
        attrs = self._root_attributes()
        if attrs is None:
            is_file = self.is_local and os.path.isfile(self.location)
            with self._reading():
                occupied = any(not name.startswith(PARTIAL) for name in self.files.names(""))
            if not occupied and not is_file:
                return False
            # Another run may have created the store meanwhile, and its first file is the root's.
            attrs = self._root_attributes() or {}
        version = attrs.get(_FORMAT_KEY)
        if not isinstance(version, int):
            is_icechunk = "snapshots" in self.children("")
            advice = "Give an Icechunk session's .store." if is_icechunk else "Name a new or empty place."
            raise StoreError(
                f"{self.location} holds something other than an sdalgcp store, so it is left alone. {advice}"
            )
        if version > FORMAT:
            raise StoreError(
                f"The store {self.location} has format {version}, and sdalgcp_dask {__version__} reads "
                f"formats up to {FORMAT}. Upgrade the package."
            )
        return True

    @property
    def format(self) -> int:
        """That of the newest fit that it may hold."""
        return (self._root_attributes() or ROOT_ATTRIBUTES)[_FORMAT_KEY]

    def _raise_format(self) -> None:
        """Before a fit is written, so that a release which would misread it refuses the store."""
        if self.format < FORMAT:
            with self._writing():
                self.files.put(METADATA, records.group_metadata(self._todays_root_attributes()))

    def _todays_root_attributes(self) -> dict[str, Any]:
        return (self._root_attributes() or ROOT_ATTRIBUTES) | {_FORMAT_KEY: FORMAT}

    def _root_attributes(self) -> dict[str, Any] | None:
        try:
            return self.attributes("")
        except DamageError:
            # A power cut can leave the root empty. It holds nothing that cannot be made again.
            children = self.children("")
            is_blank = not children and not self.files.get([METADATA])[0].strip(b"\0")
            has_tiles = any(self.children(f"stages/{kind}") for kind in ("polygons", "points", "outlines"))
            return ROOT_ATTRIBUTES if is_blank or has_tiles else {}

    def attributes(self, path: str) -> dict[str, Any] | None:
        """A group's attributes, or None if there is no such group."""
        try:
            return records.group_attributes(self._fetcher(path)([METADATA])[0])
        except FileNotFoundError:
            return None

    def attribute(self, path: str, name: str) -> Any:
        """One attribute of a group, or None if either is missing or damaged."""
        with suppress(DamageError):
            return (self.attributes(path) or {}).get(name)
        return None

    def is_foreign(self, path: str) -> bool:
        """Whether someone else has written a group where results would go."""
        with suppress(DamageError):
            attrs = self.attributes(path)
            if attrs is not None and attrs.get(OWN_PATH) != path:
                return self.attribute(f"{path}/{MARKED_ARRAY}", OWN_PATH) != path
        return False

    def put_attributes(self, path: str, attrs: Mapping[str, Any]) -> None:
        with self._writing():
            self.files.put(f"{path}/{METADATA}", records.group_metadata(attrs))

    def tile_count(self, path: str) -> int:
        """The tiles that a stage should have, or 0 if its metadata cannot say."""
        return self.attribute(path, "n_tiles") or 0

    def children(self, path: str) -> list[str]:
        with self._reading():
            names = set(self.files.names(path))
        # Zarr's LocalStore writes to names that end in ".partial".
        return sorted(name for name in names if not re.fullmatch(r"\..*|zarr\.(json|\w+\.partial)", name))

    def sweep(self, path: str) -> None:
        """Remove what killed writers left in a group that is now complete. A fresh file may be a live run's."""
        for name in self.files.names(path) if self.is_local else ():
            with suppress(FileNotFoundError):
                if name.startswith(PARTIAL) and time.time() - Path(self.location, path, name).stat().st_mtime > _STALE:
                    self.files.remove(f"{path}/{name}")

    def _fetcher(self, path: str) -> records.Fetch:
        def fetch(names: Iterable[str]) -> list[bytes]:
            with self._reading():
                return self.files.get([f"{path}/{name}".lstrip("/") for name in names])

        return fetch

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except OSError as error:
            is_refusal = isinstance(error, PermissionError) or error.errno in (errno.ENAMETOOLONG, errno.ELOOP)
            kind = StoreError if is_refusal else StoreOutageError
            raise kind(f"The store {self.location} cannot be read: {error.strerror}.") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A write that is not allowed gives a StoreError whose cause is a PermissionError."""
        try:
            if self.files.read_only:
                raise PermissionError(errno.EROFS, "it is read-only")
            yield
        except OSError as error:
            # Where there are no folders to miss, what is missing is the bucket.
            has_no_bucket = isinstance(error, FileNotFoundError) and not self.is_local
            if has_no_bucket or isinstance(error, PermissionError | NotADirectoryError):
                raise StoreError(f"The store {self.location} cannot be written: {error.strerror or error}.") from error
            # A failed write() names no file, and a full disk is no use to report without one.
            error.filename = error.filename or self.location
            raise
