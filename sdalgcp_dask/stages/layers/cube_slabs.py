"""A cube's steps in slabs, which are read and stored apart, and the work on each run of a slab's blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.graphs import Fold, Window, fold_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.files import RasterFile
from sdalgcp_dask.inputs.layers.rasters import Raster
from sdalgcp_dask.inputs.layers.series import Series
from sdalgcp_dask.inputs.steps.axes import SECOND
from sdalgcp_dask.inputs.steps.matching import Blend
from sdalgcp_dask.stages.layers.review import BLOCK, Run, is_dask, window_of

Slab = tuple[Blend, ...]  # how each of its steps is made of the source's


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
