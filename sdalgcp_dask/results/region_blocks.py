"""Arrays over regions and times, computed by blocks of regions: at once if they are small, and else lazily."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.threads import thread_map

MOST_EAGER_SITES = 1_000_000
_SITES_IN_CHUNK = 250_000
_SITES_AT_ONCE = 8192


@dataclass(frozen=True)
class RegionBlocks:
    """A lazy result is a Dask array that stands in for a NumPy one."""

    shape: tuple[int, ...]  # (n, T)
    threads: int

    @property
    def is_lazy(self) -> bool:
        return self.shape[0] * self.shape[1] > MOST_EAGER_SITES

    @property
    def _chunks(self) -> tuple[int, int]:
        return max(_SITES_IN_CHUNK // self.shape[1], 1), self.shape[1]

    def hold(self, values: Floats) -> Floats:
        """An array (n, T) that exists already, so that what is derived from it need not."""
        if not self.is_lazy:
            return values
        import dask.array as da

        return cast(Floats, da.from_array(values, self._chunks, name=False))

    def map(self, function: Callable[[slice], Floats], depth: int) -> Floats:
        """(n, T, depth), from a function that gives some regions' rows and is small enough to send to a worker."""
        task = _Rows(function, self.shape[1])
        if not self.is_lazy:
            return task.between(0, self.shape[0], self.threads)
        import dask.array as da

        chunks = da.core.normalize_chunks((*self._chunks, depth), (*self.shape, depth))
        name = f"regions-{uuid.uuid4().hex}"
        return cast(Floats, da.map_blocks(task, name=name, chunks=chunks, dtype=float, meta=np.zeros((0, 0, 0))))


@dataclass(frozen=True)
class _Rows:
    """A task of ``map_blocks``."""

    function: Callable[[slice], Floats]
    times: int

    def between(self, start: int, stop: int, threads: int) -> Floats:
        step = max(_SITES_AT_ONCE // self.times, 1)
        spans = [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
        with one_blas_thread():
            return np.concatenate(thread_map(self.function, spans, threads))

    def __call__(self, block_info: Any = None) -> Floats:
        start, stop = block_info[None]["array-location"][0]
        return self.between(start, stop, 1)
