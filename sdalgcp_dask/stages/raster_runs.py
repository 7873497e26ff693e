"""Work on each run of a raster's blocks, wherever its cells are: in a file, in a Dask array or in memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.execution.graphs import map_windows, stage_from_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.rasters import Raster
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

BLOCK = 512

Run = tuple[int, ...]  # a row of blocks, then the columns of the blocks in it
_Result = TypeVar("_Result")


def blocks_of(run: Run, values: Floats) -> dict[str, Floats]:
    """The blocks of a run, from its whole window."""
    return {f"block_{col}": values[..., (col - run[1]) * BLOCK :][..., :BLOCK] for col in run[1:]}


def map_runs(
    runner: Runner, raster: Raster, runs: tuple[Run, ...], task: Callable[..., _Result], *args: Any
) -> list[_Result]:
    """``task(run, stored, hidden, *args)`` for each run, where ``Raster.read`` says what the two arrays hold."""
    source = raster.source
    if not isinstance(source, xr.DataArray):
        return runner.map("checksums", _on_run, runs, raster, task, args)
    if is_dask(source):
        return map_windows(runner, "checksums", source.data, list(map(window_of, runs)), _on_window, runs, task, args)
    return [_on_run(run, raster, task, args) for run in runs]


def store_runs(
    runner: Runner, key: str, raster: Raster, runs: tuple[Run, ...], task: Callable[..., Record], *args: Any
) -> Stage:
    """As ``map_runs``, with each result stored as a tile."""
    source = raster.source
    if not isinstance(source, xr.DataArray):
        return runner.stage("raster", key, len(runs), _on_tile, runs, raster, task, args)
    if is_dask(source):
        windows = list(map(window_of, runs))
        return stage_from_windows(runner, "raster", key, source.data, windows, _on_window, runs, task, args)
    # The array lives in this process, and does not belong inside a task.
    return runner.put("raster", key, len(runs), lambda tile: _on_run(runs[tile], raster, task, args))


def is_dask(array: xr.DataArray) -> bool:
    return array.chunks is not None and hasattr(array.data, "to_delayed")


def window_of(run: Run) -> tuple[slice, slice]:
    return slice(run[0] * BLOCK, (run[0] + 1) * BLOCK), slice(run[1] * BLOCK, (run[-1] + 1) * BLOCK)


def _on_run(run: Run, raster: Raster, task: Callable[..., _Result], args: tuple[Any, ...]) -> _Result:
    return task(run, *raster.read(*window_of(run)), *args)


def _on_tile(tile: int, runs: tuple[Run, ...], raster: Raster, task: Callable[..., Record], args: Any) -> Record:
    return _on_run(runs[tile], raster, task, args)


def _on_window(
    tile: int, stored: np.ndarray, runs: tuple[Run, ...], task: Callable[..., _Result], args: tuple[Any, ...]
) -> _Result:
    return task(runs[tile], stored, None, *args)
