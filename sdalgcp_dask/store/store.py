"""The Zarr store: tiles of each stage, the optimiser's checkpoints, and named fits.

No run locks another out. A stage is named by what it depends on, so two runs that write one tile write the same
thing. A fit or checkpoint is written under a fresh name, and then one small file is pointed at it.
"""

import json
import os
import re
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, StoreError, StoreOutageError
from sdalgcp_dask.store import records
from sdalgcp_dask.store.addresses import check_options, files_at
from sdalgcp_dask.store.keys import library_versions
from sdalgcp_dask.store.records import METADATA, DamageError, Record
from sdalgcp_dask.store.storage import Files, Folder
from sdalgcp_dask.store.zarr_groups import ROOT_ATTRIBUTES, Groups

ASIDE = "~"  # joins a fit's name to the reason why another is kept beside it. No name that a user gives has one.
UNCONVERGED = f"{ASIDE}unconverged"


class Store(Groups):
    """Small and picklable, so that tasks can carry it. With ``scratch``, new tiles go there instead."""

    def __init__(
        self, files: Files, temporary: bool = False, scratch: "Store | None" = None, checkpoint_gap: float = 0.5
    ) -> None:
        super().__init__(files)
        self.temporary = temporary
        self.scratch = scratch
        self.checkpoint_gap = checkpoint_gap  # the fewest seconds between checkpoints
        self._parents: set[str] = set()  # groups known to exist, which nothing removes

    @classmethod
    def open(cls, source: object, *, create: bool = True, storage_options: Mapping[str, Any] | None = None) -> "Store":
        """Check a path, URL or Zarr store, writing nothing. ``None`` gives one that lasts as long as this object."""
        if source is None:
            check_options(storage_options, None)
            store = cls(Folder(os.path.join(tempfile.gettempdir(), f"sdalgcp-{uuid.uuid4().hex}.zarr")), temporary=True)
            weakref.finalize(store, _remove_temporary, store.location, os.getpid())
            return store
        store = source if isinstance(source, Store) else cls(files_at(source, storage_options))
        if not store.exists() and not create:
            raise StoreError(f"There is no store at {store.location}.")
        return store

    @property
    def for_tiles(self) -> "Store":
        """Where new tiles go."""
        return self.scratch or self

    @property
    def keeps_writes(self) -> bool:
        """Whether what is written now will be here for a later run."""
        return not (self.temporary or self.scratch is not None or self.files.read_only)

    def divert(self, scratch: "Store | None" = None) -> None:
        """Leave this store as it is from now on, and write tiles elsewhere: by default, in a temporary folder."""
        self.scratch = scratch or Store.open(None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.files, self.temporary, self.scratch, self.checkpoint_gap)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Store":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Store) and other.location == self.location

    def __hash__(self) -> int:
        return hash(self.location)

    def __repr__(self) -> str:
        return f"Store({self.location!r})"

    def portable(self, paths: Iterable[str]) -> Callable[[], "Store"]:
        """What gives this store in a later process, for a pickled fit. It holds no secret.

        A store that cannot be opened again there goes along: whole if it is temporary, and else its ``paths``.
        """
        if not self.temporary and (reopen := self.files.reopener()):
            return partial(_reopened, reopen, self.scratch.portable(()) if self.scratch else None)
        paths = [""] if self.temporary else list(paths)
        size = sum(map(self.files.size, paths))
        require_memory(3 * size, "Pickling a fit with its tiles", "Give store= a path or a URL, and fit again.")
        keys = [f"{path}/{key}".lstrip("/") for path in paths for key in self.files.keys(path)]
        return partial(_unpacked, dict(zip(keys, self.files.get(keys), strict=True)))

    def children(self, path: str) -> list[str]:
        return sorted({*super().children(path), *(self.scratch.children(path) if self.scratch else ())})

    def make_group(self, path: str, attrs: dict[str, Any] | None = None) -> None:
        """Create the store, a group and its parents, where they are missing or damaged."""
        if path in self._parents:
            return
        if not path:
            self._make_root()
            self._parents.add(path)
            return
        parent = path.rpartition("/")[0]
        self.make_group(parent)
        self._parents.add(parent)
        with suppress(DamageError):
            if self.attributes(path) is not None:
                return
        self.put_attributes(path, attrs or {})

    def _make_root(self) -> None:
        if self.exists():
            with suppress(DamageError):
                self.attributes("")
                return
            return self.index_fits()
        with self._writing():
            self.files.create()
            self.files.put_new(
                METADATA, records.group_metadata(ROOT_ATTRIBUTES, {} if self.files.takes_index else None)
            )

    def remove(self, path: str) -> None:
        """A group's metadata goes first, so that no reader takes what is left of it for the whole."""
        with self._writing():
            if not self.files.names(path):
                return
            if self.files.takes_index:
                self.files.delete(f"{path}/{METADATA}")
                if path.startswith("results/"):
                    self.index_fits()
            self.files.remove(path)

    def read(self, path: str, names: Iterable[str] | None = None) -> Record:
        if self.scratch is not None:
            with suppress(FileNotFoundError, DamageError):
                return records.decode(self.scratch._fetcher(path), names)
        with self._expecting(path):
            return records.decode(self._fetcher(path), names)

    @contextmanager
    def _expecting(self, path: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, DamageError) as error:
            if self.temporary and not os.path.exists(self.location):
                raise StoreError(
                    "The temporary store has gone: it lasts only as long as the fit that made it. "
                    "Keep the fit, or give store= a path."
                ) from None
            stage = path.rpartition("/")[0]
            if path.startswith("stages/") and not self.children(stage):
                raise StoreError(
                    f"The store {self.location} no longer has {stage}. If this fit was replaced and then pruned, "
                    "open the current one. Otherwise the store is damaged: run the fit again."
                ) from None
            fault = error if isinstance(error, DamageError) else "a file is missing"
            advice = " with overwrite=True" if path.startswith("fits/") else ""
            raise StoreError(
                f"The store {self.location} is damaged at {path}: {fault}. Run the fit again{advice}."
            ) from None

    def has(self, path: str) -> bool:
        """Whether a record is there, whole and undamaged."""
        try:
            records.verify(self._fetcher(path))
        except (FileNotFoundError, DamageError):
            return self.scratch is not None and self.scratch.has(path)
        return True

    def write_group(self, path: str, batches: Iterable[Mapping[str, bytes]]) -> None:
        self.make_group(path.rpartition("/")[0])
        with self._writing():
            self.files.put_group(path, batches, lambda: False)

    def write_once(self, path: str, record: Record) -> None:
        """Write into an existing group, unless another writer has left an intact record there."""
        store = self.for_tiles
        with store._writing():
            store.files.put_group(path, [records.encode(record, store.files.separator)], lambda: store.has(path))

    def fit_names(self, *, with_aside: bool = False) -> list[str]:
        """The names that users gave, and on request those of the fits that are set aside."""
        names = [name for name in self.children("fits") if with_aside or ASIDE not in name]
        return [name for name in names if METADATA in self.files.names(f"fits/{name}")]

    def loose_versions(self, name: str) -> list[str]:
        """The versions of a fit that has none current. It is damaged, or its first run is at its end or died there."""
        versions = self.children(f"fits/{name}")
        return [] if METADATA in self.files.names(f"fits/{name}") else [f"fits/{name}/{each}" for each in versions]

    def read_fit(self, name: str) -> Record | None:
        return self._read_current(_fit_path(name))

    def current_facts(self, name: str) -> tuple[str, dict[str, Any]]:
        """The path and the attributes of a fit that exists, without its arrays."""
        while True:
            version = self._current(f"fits/{name}") or f"fits/{name}"
            try:
                with self._expecting(version):
                    return version, records.attributes(self._fetcher(version))
            except StoreError:
                if self._current(f"fits/{name}") in (version, None):
                    raise

    def publish_fit(self, name: str, record: Record, *, overwrite: bool) -> Record:
        """Make a fit visible in one step. Returns the fit that now has the name: without ``overwrite``, the first."""
        path = _fit_path(name)
        self._raise_format()
        about = {"fingerprint": record.attrs.get("fingerprint"), "versions": library_versions()}
        if self._set_current(path, record, about, replace=overwrite):
            return record
        return self._read_current(path) or self.publish_fit(name, record, overwrite=overwrite)

    def set_aside(self, name: str, aside: str) -> None:
        """Copy a fit and its results, with whatever a user has added to them, before another takes its name."""
        results = f"results/{name}"
        if not self.is_foreign(results) and self.attribute(f"fits/{aside}", "fingerprint") is None:
            # A rival that has come first may remove them meanwhile, but then it has made this copy.
            with suppress(FileNotFoundError):
                if keys := self.files.keys(results):
                    copies = dict(zip(keys, self._fetcher(results)(keys), strict=True))
                    self.write_group(f"results/{aside}", [copies])
        if (record := self.read_fit(name)) is not None:
            self.publish_fit(aside, record, overwrite=False)

    def index_fits(self) -> None:
        """Consolidate the metadata of fits and results, which is what xarray looks for. This package never reads it.

        Tiles are left out: there can be thousands, and any run may add more.
        """
        # Checked again after each write, since another run may publish meanwhile.
        for _ in range(5):
            index = self._fit_metadata() | self._result_metadata() if self.files.takes_index else None
            wanted = records.group_metadata(self._todays_root_attributes(), index)
            if self.files.get([METADATA])[0] == wanted:
                return
            with self._writing():
                self.files.put(METADATA, wanted)

    def refresh_index(self) -> None:
        """As ``index_fits``, where the store may be one that cannot be written."""
        with unless_damaged():
            self.index_fits()

    def _fit_metadata(self) -> dict[str, Any]:
        index = {}
        for name in self.fit_names():
            with unless_damaged():
                version = self._current(f"fits/{name}") or ""
                arrays = [f"{version}/{array}" for array in self.children(version)]
                nodes = ["fits", f"fits/{name}", version, *arrays]
                contents = self.files.get([f"{node}/{METADATA}" for node in nodes])
                index.update(dict(zip(nodes, map(json.loads, contents), strict=True)))
        return index

    def _result_metadata(self) -> dict[str, Any]:
        index: dict[str, Any] = {}
        for name in self.children("results"):
            with unless_damaged():
                group = json.loads(self.files.get([f"results/{name}/{METADATA}"])[0])
                arrays = (group.pop("consolidated_metadata", None) or {}).get("metadata", {})
                # A user may have added to the group.
                added = [member for member in self.children(f"results/{name}") if member not in arrays]
                contents = self.files.get([f"results/{name}/{member}/{METADATA}" for member in added])
                arrays |= dict(zip(added, map(json.loads, contents), strict=True))
                if all(metadata["node_type"] == "array" for metadata in arrays.values()):
                    index |= {"results": json.loads(records.group_metadata()), f"results/{name}": group}
                    index |= {f"results/{name}/{array}": metadata for array, metadata in arrays.items()}
        return index

    def read_checkpoint(self, key: str) -> Record | None:
        """The last checkpoint. A damaged one counts as none, since it only saves time."""
        with unless_damaged():
            return self._read_current(f"checkpoints/{key}")
        return None

    def write_checkpoint(self, key: str, record: Record) -> None:
        # Another run may finish the same fit and drop the checkpoint, even in the middle of a mkdir.
        with suppress(FileNotFoundError, FileExistsError):
            self._set_current(f"checkpoints/{key}", record, {}, replace=True)

    def drop_checkpoint(self, key: str) -> None:
        self.remove(f"checkpoints/{key}")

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
        with unless_damaged():
            previous = self._current(path) if replace else None
        pointer = records.group_metadata({"current": version, **attrs})
        is_fit = path.startswith("fits/")
        results = path.replace("fits/", "results/", 1)
        if replace and is_fit and not self.is_foreign(results):
            # Withdrawn first, so that the results never show a fit that is no longer current.
            self.remove(results)
        with self._writing():
            if replace:
                self.files.put(f"{path}/{METADATA}", pointer)
            elif not self.files.put_new(f"{path}/{METADATA}", pointer):
                self.files.remove(f"{path}/{version}")
                return False
        if is_fit and not self.temporary:
            self.index_fits()
        if previous is not None:
            self.remove(previous)
        return True


@contextmanager
def unless_damaged() -> Iterator[None]:
    """Skip what is damaged or has just been removed. An outage is neither."""
    try:
        yield
    except StoreOutageError:
        raise
    except (ValueError, KeyError, FileNotFoundError):
        pass


def _fit_path(name: object) -> str:
    for part in name.split(ASIDE) if isinstance(name, str) else [name]:
        check_name(part)
    return f"fits/{name}"


def check_name(name: object) -> str:
    """A fit's name, which becomes a folder's."""
    valid = isinstance(name, str) and re.fullmatch(r"[^\W_]([\w .+-]{0,62}[\w+-])?", name)
    if not valid or name == METADATA:
        raise InputError(
            f"A fit's name must start with a letter or digit and hold at most 64 letters, digits, spaces "
            f"and _ . + -, not {name!r}."
        )
    return str(name)


def _reopened(files: Callable[[], Files], scratch: Callable[[], Store] | None) -> Store:
    return Store(files(), scratch=scratch() if scratch else None)


def _unpacked(files: Mapping[str, bytes]) -> Store:
    store = Store.open(None)
    store.make_group("")
    for key, content in files.items():
        store.files.put(key, content)
    return store


def _remove_temporary(location: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(location, ignore_errors=True)
