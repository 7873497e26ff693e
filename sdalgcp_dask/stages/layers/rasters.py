"""The stage that copies the part of a raster that the regions touch into the store, block by block.

A first pass over the blocks, wherever their cells are, settles their hash and any undeclared fills.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import binary_erosion
from scipy.spatial import KDTree

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariates import fill_values
from sdalgcp_dask.covariates.grid import Grid, cell_range, touched_windows
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.graphs import map_windows, stage_from_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.files import RasterFile
from sdalgcp_dask.inputs.layers.rasters import Raster
from sdalgcp_dask.inputs.layers.values import CellCoding
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

BLOCK = 512
REACHES = (8, 64, 256)  # in cells: how far the nearest value is looked for, in turn
_ACROSS = 32  # blocks in a tile: wide, so that a striped file is decoded about once

Run = tuple[int, ...]  # a row of blocks, then the columns of the blocks in it
_Task = Callable[[Run, np.ndarray, Bools | None, CellCoding], Any]  # on the two arrays of ``Raster.read``
Survey = dict[str, list[Any]]  # plain enough to be stored as JSON


@dataclass(frozen=True)
class Layer:
    """Tile ``t`` holds the blocks of ``runs[t]``, each named by its column."""

    stage: Stage
    grid: Grid
    runs: tuple[Run, ...]
    fills: tuple[float, ...]
    per_area: float | None = None  # of a population density: the people in a unit of area where its value is 1
    step: int | None = None  # of a cube, within the slab that is its stage
    fill: str | None = None  # "nearest": a region with no value takes that of the nearest cell

    @cached_property
    def _tile_of(self) -> dict[tuple[int, int], int]:
        return {(run[0], col): tile for tile, run in enumerate(self.runs) for col in run[1:]}

    def block(self, row: int, col: int) -> Floats | None:
        if (tile := self._tile_of.get((row, col))) is None:
            return None
        name = f"block_{col}" if self.step is None else f"block_{col}_{self.step}"
        values = self.stage.read(tile, [name])[name]
        fill_values.blank(values, self.fills)
        return values

    def window(self, row: int, col: int, shape: tuple[int, int]) -> Floats:
        """Any window of the grid, with NaN beyond the raster."""
        out = np.full(shape, np.nan)
        for first in _turns(self.grid, col, col + shape[1]):
            for top in range(max(row, 0) // BLOCK * BLOCK, min(row + shape[0], self.grid.shape[0]), BLOCK):
                for left in range(max(first, 0) // BLOCK * BLOCK, min(first + shape[1], self.grid.shape[1]), BLOCK):
                    if (block := self.block(top // BLOCK, left // BLOCK)) is not None:
                        _paste(block, out, top - row, left - first)
        return out

    def at(self, col: Floats, row: Floats) -> Floats:
        """The value of the cell that holds each place, given in grid coordinates."""
        out = np.full(len(col), np.nan)
        height, width = self.grid.shape
        col = col % self.grid.period if self.grid.period else col
        # The raster's far edges belong to it, like its near ones.
        inside = np.flatnonzero((col > -1e-6) & (col < width + 1e-6) & (row > -1e-6) & (row < height + 1e-6))
        rows = np.minimum(row[inside].astype(np.int64), height - 1)
        cols = np.minimum(col[inside].astype(np.int64), width - 1)
        keys = rows // BLOCK * width + cols // BLOCK
        order = np.argsort(keys, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []:
            if (block := self.block(*divmod(int(keys[members[0]]), width))) is not None:
                out[inside[members]] = block[rows[members] % BLOCK, cols[members] % BLOCK]
        return out

    def nearest(self, x: Floats, y: Floats) -> Floats:
        """The value of the nearest cell that has one, on the ground, to each place in working coordinates."""
        grid = self.grid
        out = np.full(len(x), np.nan)
        cells = np.floor(np.nan_to_num(grid.locate(x, y)[::-1], nan=-1e9)).astype(np.int64).T
        block = np.unique(cells // BLOCK, axis=0, return_inverse=True)[1].ravel()
        for group, reach in product(range(block.max(initial=-1) + 1), REACHES):
            if not len(open_ := np.flatnonzero((block == group) & np.isnan(out))):
                continue
            corner = cells[open_].min(axis=0) - reach
            values = self.window(corner[0], corner[1], tuple(cells[open_].max(axis=0) + reach + 1 - corner))
            has_value = ~np.isnan(values)
            # Only a cell beside a gap can be the nearest to one.
            if len(shore := np.argwhere(has_value & ~binary_erosion(has_value))):
                centres = grid.space.embed(*grid.position(*(shore + corner + 0.5).T[::-1]))
                found = shore[KDTree(centres.T).query(grid.space.embed(x[open_], y[open_]).T)[1]]
                # Cells need not be square, so a nearer one could lie beyond a window that is only just wide enough.
                trusted = reach if reach == REACHES[-1] else reach / 4
                is_sure = np.abs(found + corner - cells[open_]).max(axis=1) <= trusted
                out[open_[is_sure]] = values[tuple(found[is_sure].T)]
        return out


def _paste(block: Floats, out: Floats, top: int, left: int) -> None:
    """Copy the part of a block that falls inside ``out`` when its corner is at this row and column."""
    source = block[max(-top, 0) :, max(-left, 0) :]
    target = out[max(top, 0) :, max(left, 0) :]
    height, width = np.minimum(source.shape, target.shape)
    target[:height, :width] = source[:height, :width]


def _turns(grid: Grid, start: int, stop: int) -> Iterator[int]:
    """The first column of a range, at each turn of the globe that can meet the raster."""
    if not grid.period:
        return iter([start])
    return (start - turn * grid.period for turn in range(start // grid.period, (stop - 1) // grid.period + 1))


def touched_cells(grid: Grid, bounds: Floats, name: str) -> tuple[Ints, Ints]:
    """The range of rows and columns under each region's box."""
    boxes = grid.boxes(bounds)
    if not np.isfinite(boxes).all():
        raise InputError(f"Some regions have no place in the CRS of the raster {name!r}. Check both CRSs.")
    first, stop = cell_range(np.clip(boxes, -1e9, 1e9))
    cells = min(np.prod((stop - first).astype(float), axis=1).sum(), np.prod(stop.max(0) - first.min(0), dtype=float))
    limits.require_at_most(cells, limits.PIXELS, f"cells of the raster {name!r}", "Check its CRS, or coarsen it.")
    return first, stop


def touched_runs(raster: Raster, bounds: Floats) -> tuple[Run, ...]:
    grid = raster.grid
    found = []
    first, stop = touched_cells(grid, bounds, raster.name)
    for start in _turns(grid, int(first[:, 1].min()), int(stop[:, 1].max())):
        shift = np.array([0, start - first[:, 1].min()])
        # At least one cell more on each side, for places on a region's edge.
        margin = REACHES[-1] if raster.fill == "nearest" else 1
        low = np.clip(first - margin + shift, 0, grid.shape)
        high = np.clip(stop + margin + shift, 0, grid.shape)
        found.append(touched_windows(low, high, (BLOCK, BLOCK))[1])
    runs: dict[tuple[int, int], list[int]] = {}
    for row, col in np.unique(np.concatenate(found), axis=0).tolist():
        runs.setdefault((row, col // _ACROSS), [row]).append(col)
    if not runs:
        raise InputError(f"The raster {raster.name!r} covers none of the regions. Check its extent and both CRSs.")
    return tuple(map(tuple, runs.values()))


def window_of(run: Run) -> tuple[slice, slice]:
    return slice(run[0] * BLOCK, (run[0] + 1) * BLOCK), slice(run[1] * BLOCK, (run[-1] + 1) * BLOCK)


def blocks_of(run: Run, values: Floats) -> dict[str, Floats]:
    """The blocks of a run, from its whole window."""
    return {f"block_{col}": values[..., (col - run[1]) * BLOCK :][..., :BLOCK] for col in run[1:]}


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


def layer_key(runner: Runner, raster: Raster, runs: tuple[Run, ...]) -> str:
    """A fingerprint of the content. It writes nothing, and settles the raster's coding."""
    source = raster.source
    declared = raster.declared
    is_settled = declared.valid is None and declared.stored_packing is None
    content: object
    if is_settled and isinstance(source, RasterFile) and (files := _local_files(source)):
        raster.coding = declared
        content = raster.band and raster.band.index, runner.map("checksums", _digest_file, files)
    else:
        found = settle(raster, lambda coding: _survey_runs(runner, raster, runs, coding))
        content = [run["digests"] for run in found], raster.coding and raster.coding.codes
    return fingerprint(raster.grid, runs, content, raster.per_area, raster.fill)


def _digest_file(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _local_files(source: RasterFile) -> list[str]:
    """A GeoTIFF and its side files, which are quicker to hash than its cells. Other formats can point anywhere."""
    import rasterio

    if not (os.path.isfile(source.path) and source.path.lower().endswith((".tif", ".tiff"))):
        return []
    with rasterio.open(source.path) as opened:
        return sorted(opened.files) if opened.driver == "GTiff" else []


def store_layer(runner: Runner, raster: Raster, runs: tuple[Run, ...], key: str, notes: Notes) -> Layer:
    """``key`` is from ``layer_key``."""
    assert raster.coding is not None
    stage = _store_runs(runner, key, raster, runs, raster.coding)
    surveys = [each for tile in stage.read_each([]) for each in tile.attrs["surveys"]]
    fills = fill_values.undeclared_fills(surveys)
    note_reading(raster, fills, notes)
    return Layer(stage, raster.grid, runs, fills, raster.per_area, fill=raster.fill)


def _copy(run: Run, stored: np.ndarray, hidden: Bools | None, coding: CellCoding) -> Record:
    blocks = blocks_of(run, coding.decode(stored, hidden))
    return Record(blocks, {"surveys": [fill_values.survey(block) for block in blocks.values()]})


def note_reading(raster: Raster, fills: tuple[float, ...], notes: Notes) -> None:
    assert raster.coding is not None
    for remark in raster.remarks:
        notes.add(remark)
    if undeclared := [*fills, *(code for code in raster.coding.codes if code not in raster.declared.codes)]:
        shown = first_few(f"{fill:.6g}" for fill in undeclared)
        notes.add(f"The raster {raster.name!r} holds {shown}, which it does not declare as nodata: read as missing.")


def _survey_runs(runner: Runner, raster: Raster, runs: tuple[Run, ...], coding: CellCoding) -> list[Survey]:
    source = raster.source
    task = runs, survey, coding
    if not isinstance(source, xr.DataArray):
        return runner.map("checksums", _on_run, range(len(runs)), raster, *task)
    if is_dask(source):
        return map_windows(runner, "checksums", source.data, list(map(window_of, runs)), _on_window, *task)
    return [_on_run(tile, raster, *task) for tile in range(len(runs))]


def _store_runs(runner: Runner, key: str, raster: Raster, runs: tuple[Run, ...], coding: CellCoding) -> Stage:
    source = raster.source
    task = runs, _copy, coding
    if not isinstance(source, xr.DataArray):
        return runner.stage("raster", key, len(runs), _on_run, raster, *task)
    if is_dask(source):
        return stage_from_windows(runner, "raster", key, source.data, list(map(window_of, runs)), _on_window, *task)
    # The array lives in this process, and does not belong inside a task.
    return runner.put("raster", key, len(runs), lambda tile: _on_run(tile, raster, *task))


def is_dask(array: xr.DataArray) -> bool:
    return array.chunks is not None and hasattr(array.data, "to_delayed")


def _on_run(tile: int, raster: Raster, runs: tuple[Run, ...], task: _Task, coding: CellCoding) -> Any:
    return task(runs[tile], *raster.read(*window_of(runs[tile])), coding)


def _on_window(tile: int, stored: np.ndarray, runs: tuple[Run, ...], task: _Task, coding: CellCoding) -> Any:
    return task(runs[tile], stored, None, coding)
