"""Passes over a raster's blocks, wherever its cells are, which settle their hash and any undeclared fills."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.covariates import fill_values
from sdalgcp_dask.execution.graphs import map_windows, stage_from_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.rasters import Raster
from sdalgcp_dask.inputs.layers.values import CellCoding
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

BLOCK = 512

Run = tuple[int, ...]  # a row of blocks, then the columns of the blocks in it
_Result = TypeVar("_Result")
Survey = dict[str, list[Any]]  # plain enough to be stored as JSON


def survey(run: Run, stored: np.ndarray, hidden: Bools | None, coding: CellCoding) -> Survey:
    """Of one run, over (y, x) or (time, y, x)."""
    values = replace(coding, valid=None).decode(stored, hidden)
    invalid = coding.is_invalid(values)
    values[invalid] = np.nan
    blocks = blocks_of(run, values).values()
    packing = coding.stored_packing
    return {
        "digests": [fingerprint(blocks_of(run, step)) for step in values.reshape(-1, *values.shape[-2:])],
        "totals": np.nansum(values, axis=(-2, -1), dtype=float).ravel().tolist(),
        "invalid": [int(invalid.sum())],
        "plain": [fill_values.survey(block) for block in blocks],
        "packed": [fill_values.survey(packing.pack(block)) for block in blocks] if packing else [],
    }


def joined(parts: Sequence[Survey]) -> Survey:
    ranges = {name: [fill_values.joined(each for part in parts for each in part[name])] for name in ("plain", "packed")}
    invalid = sum(count for part in parts for count in part["invalid"])
    return ranges | {"digests": [fingerprint([part["digests"] for part in parts])], "invalid": [invalid]}


def settle(raster: Raster, look: Callable[[CellCoding], list[Survey]]) -> list[Survey]:
    """Set the raster's coding, fills and remarks from the surveys that ``look`` makes, and return the last of those."""
    coding = raster.declared
    whole = joined(found := look(coding))
    if coding.valid is not None and (invalid := whole["invalid"][0]):
        what = f"the raster {raster.name!r}"
        limits = f"valid range, {coding.valid[0]:.5g} to {coding.valid[1]:.5g}"
        raster.remarks = (f"{invalid:,} cells of {what} are outside its {limits}, and are read as missing.",)
        if np.isnan(whole["plain"][0]["range"][0]):
            # Attributes outlive arithmetic, so a range that no cell meets is from before a change of units.
            raster.remarks = (f"No cell of {what} is in its {limits}, so that range is ignored.",)
            coding = replace(coding, valid=None)
            whole = joined(found := look(coding))
    if (packing := coding.stored_packing) is not None and (packed := fill_values.packed_fills(whole["packed"])):
        codes = (fill * packing.scale + packing.offset for fill in packed)
        coding = replace(coding, codes=(*coding.codes, *codes), tolerance=abs(packing.scale) / 2)
    raster.coding = coding
    raster.fills = fill_values.undeclared_fills(whole["plain"])
    return found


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
