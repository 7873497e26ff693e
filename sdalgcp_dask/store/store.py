"""The Zarr store: tiles of each stage, the optimiser's checkpoints, and named fits.

No lock is taken. A stage is named by what it depends on, so two runs that write one tile write the same
thing. A fit or checkpoint is written under a fresh name, and then one small file is pointed at it.
"""

import json
import os
import re
import shutil
import tempfile
import time
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sdalgcp_dask import __version__
from sdalgcp_dask.errors import InputError, StoreError
from sdalgcp_dask.store import records
from sdalgcp_dask.store.keys import library_versions
from sdalgcp_dask.store.records import METADATA, DamageError, Record
from sdalgcp_dask.store.storage import PARTIAL, Bucket, Directory, is_url, without_credentials

FORMAT = 1
_STALE = 600  # seconds
_FORMAT_KEY = "sdalgcp_format"


class Store:
    """A path or URL. Small and picklable, so that tasks can carry it."""

    def __init__(self, location: str, temporary: bool = False) -> None:
        self.location = location
        self.temporary = temporary
        self.is_local = not is_url(location)
        self.files = Directory(location) if self.is_local else Bucket(location)

    @classmethod
    def open(cls, location: "str | os.PathLike[str] | Store | None", *, create: bool = True) -> "Store":
        """Check a location, writing nothing. ``None`` gives a store that lasts as long as this object."""
        if isinstance(location, Store):
            return location
        if location is None:
            store = cls(os.path.join(tempfile.gettempdir(), f"sdalgcp-{uuid.uuid4().hex}.zarr"), True)
            weakref.finalize(store, _remove_temporary, store.location, os.getpid())
            return store
        store = cls(_normalise(location))
        if not store.exists() and not create:
            raise StoreError(f"There is no store at {store.location}.")
        return store

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.location, self.temporary)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Store":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Store) and other.location == self.location

    def __hash__(self) -> int:
        return hash(self.location)

    def __repr__(self) -> str:
        return f"Store({self.location!r})"

    def exists(self) -> bool:
        """True for a store of ours, and False for a free place. Anything else is refused."""
        try:
            # Listed first: another run may create the store meanwhile, and its first file is the root's.
            occupied = any(not name.startswith(PARTIAL) for name in self.files.names(""))
            attrs = self.attributes("")
        except DamageError:
            attrs = {}
        except OSError as error:
            raise StoreError(f"The store {self.location} cannot be read: {error.strerror}.") from None
        if attrs is None and not occupied and not self.files.is_file():
            return False
        version = (attrs or {}).get(_FORMAT_KEY)
        if not isinstance(version, int):
            raise StoreError(
                f"{self.location} holds something other than an sdalgcp store, so it is left alone. "
                "Name a new or empty place."
            )
        if version > FORMAT:
            raise StoreError(
                f"The store {self.location} has format {version}, and sdalgcp_dask {__version__} reads "
                f"formats up to {FORMAT}. Upgrade the package."
            )
        return True

    def attributes(self, path: str) -> dict[str, Any] | None:
        """A group's attributes, or None if there is no such group."""
        try:
            return records.group_attributes(self.files.get([f"{path}/{METADATA}".lstrip("/")])[0])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def tile_count(self, path: str) -> int:
        """The tiles that a stage should have, or 0 if its metadata cannot say."""
        with suppress(DamageError):
            return (self.attributes(path) or {}).get("n_tiles", 0)
        return 0

    def children(self, path: str) -> list[str]:
        return [name for name in self.files.names(path) if name != METADATA and not name.startswith(".")]

    def make_group(self, path: str, attrs: dict[str, Any] | None = None) -> None:
        """Create the store, a group and its parents, where they are missing or damaged."""
        with self._writing():
            if not self.exists():
                if self.temporary:
                    os.makedirs(self.location, mode=0o700, exist_ok=True)
                root = {_FORMAT_KEY: FORMAT, "created_by": f"sdalgcp_dask {__version__}"}
                with suppress(FileExistsError):
                    self.files.put(METADATA, records.group_metadata(root, {}), exclusive=True)
            parts = path.split("/") if path else []
            for depth in range(1, len(parts) + 1):
                group = "/".join(parts[:depth])
                with suppress(DamageError):
                    if self.attributes(group) is not None:
                        continue
                self.files.put(f"{group}/{METADATA}", records.group_metadata(attrs if group == path else None))

    def sweep(self, path: str) -> None:
        """Remove what killed writers left in a group that is now complete. A fresh file may be a live run's."""
        for name in self.files.names(path) if self.is_local else ():
            with suppress(FileNotFoundError):
                if name.startswith(PARTIAL) and time.time() - Path(self.location, path, name).stat().st_mtime > _STALE:
                    self.files.remove(f"{path}/{name}")

    def read(self, path: str, names: Iterable[str] | None = None) -> Record:
        try:
            return records.decode(self._fetcher(path), names)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            fault = "a file is missing"
        except DamageError as error:
            fault = str(error)
        advice = " with overwrite=True" if path.startswith("fits/") else ""
        raise StoreError(f"The store {self.location} is damaged at {path}: {fault}. Run the fit again{advice}.")

    def has(self, path: str) -> bool:
        """Whether a record is there, whole and undamaged."""
        try:
            records.verify(self._fetcher(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, DamageError):
            return False
        return True

    def write(self, path: str, record: Record) -> None:
        self.make_group(path.rpartition("/")[0])
        with self._writing():
            self.files.put_group(path, records.encode(record), lambda: False)

    def write_once(self, path: str, record: Record) -> None:
        """Write into an existing group, unless another writer has left an intact record there."""
        with self._writing():
            self.files.put_group(path, records.encode(record), lambda: self.has(path))

    def fit_names(self) -> list[str]:
        return [name for name in self.children("fits") if self.files.exists(f"fits/{name}/{METADATA}")]

    def read_fit(self, name: str) -> Record | None:
        return self._read_current(f"fits/{check_name(name)}")

    def publish_fit(self, name: str, record: Record, *, overwrite: bool) -> None:
        """Make a fit visible in one step. A fit of other inputs is replaced only with ``overwrite``."""
        path = f"fits/{check_name(name)}"
        key = record.attrs.get("fingerprint")
        about = {"fingerprint": key, "versions": library_versions()}
        if not self._set_current(path, record, about, replace=overwrite):
            stored = self._read_current(path)
            if stored is None or stored.attrs.get("fingerprint") != key:
                raise self.name_taken(name)

    def name_taken(self, name: str) -> StoreError:
        return StoreError(
            f"The store {self.location} already holds a fit named {name!r}, made from other inputs or settings. "
            "Choose another name, or set overwrite=True."
        )

    def index_fits(self) -> None:
        """Consolidate the fits' metadata, which is what xarray looks for. This package never reads it.

        Tiles are left out: there can be thousands, and any run may add more.
        """
        # Checked again after each write, since another run may publish meanwhile.
        for _ in range(5):
            wanted = records.group_metadata(self.attributes(""), self._fit_metadata())
            if self.files.get([METADATA])[0] == wanted:
                return
            with self._writing():
                self.files.put(METADATA, wanted)

    def _fit_metadata(self) -> dict[str, Any]:
        index = {}
        for name in self.fit_names():
            with suppress(StoreError, FileNotFoundError, ValueError):
                version = self._current(f"fits/{name}") or ""
                arrays = [f"{version}/{array}" for array in self.children(version)]
                nodes = ["fits", f"fits/{name}", version, *arrays]
                contents = self.files.get([f"{node}/{METADATA}" for node in nodes])
                index.update(dict(zip(nodes, map(json.loads, contents), strict=True)))
        return index

    def read_checkpoint(self, key: str) -> Record | None:
        """The last checkpoint. A damaged one counts as none, since it only saves time."""
        try:
            return self._read_current(f"checkpoints/{key}")
        except StoreError:
            return None

    def write_checkpoint(self, key: str, record: Record) -> None:
        with suppress(FileNotFoundError):  # Another run finished the same fit and dropped the checkpoint.
            self._set_current(f"checkpoints/{key}", record, {}, replace=True)

    def drop_checkpoint(self, key: str) -> None:
        self.files.remove(f"checkpoints/{key}")

    def _fetcher(self, path: str) -> records.Fetch:
        return lambda names: self.files.get([f"{path}/{name}" for name in names])

    def _current(self, path: str) -> str | None:
        try:
            attrs = self.attributes(path)
            return None if attrs is None else f"{path}/{check_name(attrs['current'])}"
        except (DamageError, KeyError):
            raise StoreError(
                f"The store {self.location} is damaged at {path}. Run the fit again with overwrite=True."
            ) from None

    def _read_current(self, path: str) -> Record | None:
        while (version := self._current(path)) is not None:
            try:
                return self.read(version)
            except StoreError:
                if self._current(path) == version:
                    raise
        return None

    def _set_current(self, path: str, record: Record, attrs: dict[str, Any], *, replace: bool) -> bool:
        self.make_group(path.rpartition("/")[0])
        version = uuid.uuid4().hex[:12]
        self.write_once(f"{path}/{version}", record)
        previous = None
        with suppress(StoreError):
            previous = self._current(path) if replace else None
        pointer = records.group_metadata({"current": version, **attrs})
        try:
            with self._writing():
                self.files.put(f"{path}/{METADATA}", pointer, exclusive=not replace)
        except FileExistsError:
            self.files.remove(f"{path}/{version}")
            return False
        if path.startswith("fits/"):
            self.index_fits()
        if previous is not None:
            self.files.remove(previous)
        return True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (PermissionError, NotADirectoryError) as error:
            raise StoreError(f"The store {self.location} cannot be written: {error.strerror}.") from None
        except OSError as error:
            # A failed write() names no file, and a full disk is no use to report without one.
            error.filename = error.filename or self.location
            raise


def check_name(name: object) -> str:
    """A fit's name, which becomes a folder's."""
    valid = isinstance(name, str) and re.fullmatch(r"[^\W_]([\w .+-]{0,62}[\w+-])?", name)
    if not valid or name == METADATA:
        raise InputError(
            f"A fit's name must start with a letter or digit and hold at most 64 letters, digits, spaces "
            f"and _ . + -, not {name!r}."
        )
    return str(name)


def _normalise(location: object) -> str:
    if not isinstance(location, str | os.PathLike) or not str(location).strip():
        raise InputError(f"store must be a path or a URL, not {location!r}.")
    text = os.fspath(location)
    text = re.sub(r"^(file|local)://", "", text)
    if not is_url(text):
        # Workers have working directories of their own.
        return str(Path(text).expanduser().absolute())
    if without_credentials(text) != text:
        raise InputError(
            "The store's URL holds credentials or a query, which would reach logs and task graphs. "
            "Give credentials in the environment or in fsspec's configuration."
        )
    return text.rstrip("/")


def _remove_temporary(location: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(location, ignore_errors=True)
