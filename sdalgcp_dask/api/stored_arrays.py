"""A fit whose large arrays stay in the store until they are used, so that a large set of fits takes little memory."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from sdalgcp_dask.errors import StoreError
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

_BYTES_OF_A_SET = 2**28  # up to which its fits keep all their arrays, as a single fit does
_MOST_HELD = 4096  # values in an array that is always kept in memory


class _StoredArrays(Mapping[str, np.ndarray]):
    def __init__(self, store: Store, name: str, record: Record) -> None:
        self._store = store
        self._name = name
        self._fingerprint = record.attrs["fingerprint"]
        # A reused fit of an earlier release has some arrays from its input alone.
        stored = store.children(store.current_facts(name)[0])
        self._held = {
            key: None if array.size > _MOST_HELD and key in stored else array for key, array in record.arrays.items()
        }

    def __getitem__(self, key: str) -> np.ndarray:
        held = self._held[key]
        return cached(("fit", self._fingerprint, key), lambda: self._read(key)) if held is None else held

    def __contains__(self, key: object) -> bool:
        return key in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def _read(self, key: str) -> np.ndarray:
        version, facts = self._store.current_facts(self._name)
        if facts["fingerprint"] != self._fingerprint:
            raise StoreError(f"The fit {self._name!r} in {self._store.location} has been replaced. Open it again.")
        return self._store.read(version, [key])[key]


def lightened(store: Store, name: str, record: Record, fits: int) -> Record:
    """``record`` is the fit that the store has under this name, in a set of this many ``fits``."""
    if fits * sum(array.nbytes for array in record.arrays.values()) <= _BYTES_OF_A_SET:
        return record
    return Record(cast(dict[str, Any], _StoredArrays(store, name, record)), record.attrs, record.dims)
