"""A cube's steps in slabs, which are read and stored apart.

A first pass hashes each slab and looks for undeclared fills. A receipt spares that pass while the files are unchanged.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.execution.graphs import Fold, Window, fold_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.files import RasterFile
from sdalgcp_dask.inputs.layers.rasters import Raster, SlabReview
from sdalgcp_dask.inputs.layers.series import Series
from sdalgcp_dask.inputs.layers.values import CellCoding
from sdalgcp_dask.inputs.steps.axes import SECOND
from sdalgcp_dask.inputs.steps.matching import Blend
from sdalgcp_dask.inputs.steps.running_totals import require_amounts, require_restarts
from sdalgcp_dask.stages.layers.rasters import BLOCK, Run, Survey, is_dask, joined, settle, survey, window_of
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.stage import Stage

Slab = tuple[Blend, ...]  # how each of its steps is made of the source's
RECEIPTS = "receipts"
# Formats that hold their own cells. Others, such as a VRT, can point anywhere.
_WHOLE_FILE = re.compile(r"\.(nc4?|cdf|netcdf|tiff?|gri?b[12]?)(\.gz)?$", re.IGNORECASE)


def run_cells(raster: Raster, run: Run) -> int:
    height, width = raster.grid.shape
    return min(BLOCK, height - run[0] * BLOCK) * (min((run[-1] + 1) * BLOCK, width) - run[1] * BLOCK)


def slabs_of(raster: Raster, runs: tuple[Run, ...]) -> list[Slab]:
    """One step each; or a month of one file's days, if they are small. So a slab stays as it is when the cube grows."""
    assert raster.schedule is not None
    axis = raster.schedule.timing.axis
    sources = raster.schedule.sources
    if axis.unit != SECOND:
        return [(step,) for step in sources]
    most = max(TUNING.cells_at_once // max(run_cells(raster, run) for run in runs), 1)
    source, order = raster.source, np.asarray(raster.order)

    def home(step: int) -> tuple[object, ...]:
        files = set(source.owners[order[sources[step].read]]) if isinstance(source, Series) else None
        return axis.label(axis.starts[step])[: len("2020-01")], files

    slabs = []
    for _, members in groupby(range(len(sources)), home):
        month = tuple(sources[step] for step in members)
        slabs += [month[start : start + most] for start in range(0, len(month), most)]
    return slabs


def steps_of(slab: Slab) -> list[int]:
    """The source's steps that a slab is made of, in order of time."""
    return sorted({step for blend in slab for step in blend.read})


@dataclass(frozen=True)
class OnSlab:
    """What every fold over one run of one slab has."""

    slab: Slab
    run: Run
    cells: int  # in one step of the run

    @property
    def window(self) -> Window:
        return window_of(self.run)

    @property
    def batches(self) -> list[slice]:
        most = max(TUNING.cells_at_once // self.cells, 1)
        batches: list[slice] = []
        for step in steps_of(self.slab):
            joins = batches and batches[-1].stop == step and step - batches[-1].start < most
            batches.append(slice(batches.pop().start if joins else step, step + 1))
        return batches


def fold_cube(runner: Runner, label: str, raster: Raster, folds: Sequence[Fold]) -> list[Any]:
    """Each fold's result, wherever the cells are: in a file, in a Dask array or in memory."""
    source = raster.source
    order = raster.order
    assert order is not None
    if isinstance(source, RasterFile | Series):
        return runner.map(label, _fold_file, folds, source, order)
    assert isinstance(source, xr.DataArray)
    if is_dask(source):
        return fold_windows(runner, label, source.data if (np.diff(order) > 0).all() else source.data[order], folds)
    # The array lives in this process, and does not belong inside a task.
    runner.computed[label] += len(folds)
    return [_fold_file(fold, raster, order) for fold in folds]


def _fold_file(fold: Fold, source: RasterFile | Series | Raster, order: np.ndarray) -> Any:
    state = None
    for batch in fold.batches:
        state = fold.absorb(state, source.read_steps(order[batch], *fold.window), batch.start)
    return fold.finish(state)


@dataclass(frozen=True)
class _Survey(OnSlab):
    coding: CellCoding

    def absorb(self, state: Survey | None, stored: np.ndarray, first: int) -> Survey:
        found = survey(self.run, stored, None, self.coding)
        return {name: (state or {}).get(name, []) + found[name] for name in found}

    def finish(self, state: Survey) -> Survey:
        return joined([state]) | {"totals": state["totals"]}


def cube_key(runner: Runner, raster: Raster, runs: tuple[Run, ...]) -> str:
    """A fingerprint of the steps that are used. It writes nothing, and settles the coding and the slabs' keys."""
    assert raster.schedule is not None
    timing = raster.schedule.timing
    slabs = slabs_of(raster, runs)
    states = _file_stamps(raster, slabs)
    stamps: list[str | None] = []

    def look(coding: CellCoding) -> list[Survey]:
        """What each slab holds: from the receipt of its stamp, or else from its cells."""
        stamps[:] = [state and fingerprint(state, runs, coding) for state in states]
        found = {}
        for index, stamp in enumerate(stamps):
            if stamp is not None and (receipt := Stage(runner.store, RECEIPTS, stamp, 1)).is_intact():
                found[index] = receipt.read(0).attrs
        unread = [index for index in range(len(slabs)) if index not in found]
        folds = [_Survey(slabs[index], run, run_cells(raster, run), coding) for index in unread for run in runs]
        results = fold_cube(runner, "checksums", raster, folds)
        for place, index in enumerate(unread):
            parts = results[place * len(runs) :][: len(runs)]
            found[index] = joined(parts) | {"totals": np.sum([part["totals"] for part in parts], axis=0).tolist()}
        return [found[index] for index in range(len(slabs))]

    found = settle(raster, look)
    _check_accumulation(raster, slabs, found)
    reading = timing.resample, raster.coding and raster.coding.codes, raster.fills
    raster.slabs = []
    for slab, stamp, own in zip(slabs, stamps, found, strict=True):
        sizes = [replace(blend, first=blend.first - slab[0].first) for blend in slab]
        raster.slabs.append(SlabReview(fingerprint(raster.grid, runs, own["digests"], sizes, reading), stamp, own))
    return fingerprint([slab.key for slab in raster.slabs], timing, raster.per_area, raster.fill)


def _check_accumulation(raster: Raster, slabs: list[Slab], found: list[Survey]) -> None:
    """Only the cells tell a running total from amounts: ERA5's rain is called accumulated whichever it is."""
    assert raster.schedule is not None
    totals = np.full(slabs[-1][-1].steps.stop, np.nan)
    for slab, own in zip(slabs, found, strict=True):
        totals[steps_of(slab)] = own["totals"]
    resample = raster.schedule.timing.resample
    is_likely = raster.is_called_a_total or resample == "sum"
    if raster.running_total:
        require_restarts(totals, raster.schedule, raster.what)
    elif raster.running_total is None and not raster.is_population and (is_likely or resample):
        require_amounts(totals, is_likely, raster.what)


def _file_stamps(raster: Raster, slabs: list[Slab]) -> list[str | None]:
    """A hash of the state of the files that hold each slab, where that can be known. Any write to a file changes it."""
    source, order = raster.source, np.asarray(raster.order)
    steps = [order[steps_of(slab)] for slab in slabs]
    if isinstance(source, Series):
        return [_series_stamp(source, own, raster.grid) for own in steps]
    if isinstance(source, RasterFile) and os.path.isdir(source.path):
        return _zarr_stamps(source, steps, raster.grid)
    return [None] * len(slabs)


def _series_stamp(series: Series, steps: Ints, grid: Grid) -> str | None:
    owners = series.owners[steps]
    files = [series.files[owner] for owner in dict.fromkeys(owners)]
    if not all(os.path.isfile(file.path) and _WHOLE_FILE.search(file.path) for file in files):
        return None
    paths = [file.path + side for file in files for side in ("", ".aux.xml", ".msk")]
    return _stamp(paths, files, grid, np.diff(owners) != 0, series.places[steps])


def _zarr_stamps(source: RasterFile, slabs: list[Ints], grid: Grid) -> list[str | None]:
    import zarr

    with source.open() as opened:
        folder = os.path.join(source.path, str(opened.name))
        array = zarr.open_array(folder, mode="r")
        dims: Any = getattr(array.metadata, "dimension_names", None) or array.attrs["_ARRAY_DIMENSIONS"]
        if len(dims) != opened.ndim:
            return [None] * len(slabs)
        time = list(dims).index(next(dim for dim in dims if dim not in opened.dims[1:]))
    sizes = array.shards or array.chunks
    every = [range(-(-length // size)) for length, size in zip(array.shape, sizes, strict=True)]
    layout = repr([(key, value) for key, value in sorted(array.metadata.to_dict().items()) if key != "shape"])
    stamps = []
    for steps in slabs:
        chunks = product(*every[:time], np.unique(steps // sizes[time]).tolist(), *every[time + 1 :])
        paths = [os.path.join(folder, array.metadata.encode_chunk_key(chunk)) for chunk in chunks]
        stamps.append(_stamp(paths, folder, layout, grid, steps))
    return stamps


def _stamp(paths: list[str], *reading: object) -> str | None:
    states = list(map(_state, paths))
    # A file system that keeps whole seconds could hide a second write.
    return fingerprint(reading, states) if all(state[-1] % 10**9 for state in states if state) else None


def _state(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return ()  # Zarr stores no chunk that holds only the fill value.
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
