"""A fit whose large arrays stay in the store until they are used, so that a large set of fits takes little memory."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from sdalgcp_dask.errors import StoreError
from sdalgcp_dask.model.migration import read_fit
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
        self._held = {key: None if array.size > _MOST_HELD else array for key, array in record.arrays.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        held = self._held[key]
        return cached(("fit", self._fingerprint), self._read)[key] if held is None else held

    def __contains__(self, key: object) -> bool:
        return key in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def _read(self) -> Record:
        record = read_fit(self._store, self._name)
        if record is None or record.attrs["fingerprint"] != self._fingerprint:
            raise StoreError(f"The fit {self._name!r} in {self._store.location} has been replaced. Open it again.")
        return record


def lightened(store: Store, name: str, record: Record, fits: int) -> Record:
    """``record`` is the fit that the store has under this name, in a set of this many ``fits``."""
    if fits * sum(array.nbytes for array in record.arrays.values()) <= _BYTES_OF_A_SET:
        return record
    return Record(cast(dict[str, Any], _StoredArrays(store, name, record)), record.attrs, record.dims)
