"""The stages that hold a cube: one for each slab of steps, named by its content, so that a longer cube reuses them."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.covariates import fill_values
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner, make_tile
from sdalgcp_dask.inputs.layers.features import Features
from sdalgcp_dask.inputs.layers.rasters import Raster
from sdalgcp_dask.inputs.layers.values import CellCoding
from sdalgcp_dask.inputs.steps.matching import RESAMPLINGS, Timing
from sdalgcp_dask.stages.layers.cube_slabs import RECEIPTS, OnSlab, cube_key, fold_cube, run_cells, slabs_of
from sdalgcp_dask.stages.layers.distances import Distance, store_distance
from sdalgcp_dask.stages.layers.rasters import Layer, Run, blocks_of, layer_key, note_reading, store_layer
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage


@dataclass(frozen=True)
class Cube:
    """Slab i holds the timing's steps from ``firsts[i]`` on. Where a time has no step, ``fallback`` may have one."""

    grid: Grid
    runs: tuple[Run, ...]
    slabs: tuple[Stage, ...]
    firsts: tuple[int, ...]
    timing: Timing
    per_area: float | None = None
    receipts: tuple[Stage, ...] = ()  # named here so that pruning spares them
    fallback: "Cube | None" = None
    fill: str | None = None

    @property
    def key(self) -> str:
        slabs = [slab.key for slab in self.slabs]
        return fingerprint(slabs, self.timing, self.per_area, self.fill, self.fallback and self.fallback.key)

    @property
    def has_step(self) -> Bools:
        """At each lag and time."""
        own = np.array(self.timing.chosen) >= 0
        return own if self.fallback is None else own | self.fallback.has_step

    def step(self, index: int) -> Layer:
        slab = bisect_right(self.firsts, index) - 1
        return Layer(self.slabs[slab], self.grid, self.runs, (), self.per_area, index - self.firsts[slab], self.fill)

    def at(self, time: int, lag: int = 0) -> Layer | None:
        if (index := self.timing.chosen[self.timing.lags.index(lag)][time]) >= 0:
            return self.step(index)
        return None if self.fallback is None else self.fallback.at(time, lag)


class _Progress(NamedTuple):
    made: dict[int, Floats]  # of each of the slab's steps, so far
    last: Floats  # the source's step that was read last


@dataclass(frozen=True)
class _Copy(OnSlab):
    """A cell that is missing at any step of a period is missing in that period."""

    coding: CellCoding
    fills: tuple[float, ...]
    resample: str | None
    stage: Stage
    tile: int

    def absorb(self, state: _Progress | None, stored: np.ndarray, first: int) -> _Progress:
        made, previous = dict(state.made) if state else {}, state and state.last
        values = self.coding.decode(stored)
        fill_values.blank(values, self.fills)
        for index, blend in enumerate(self.slab):
            for step in range(max(blend.first, first), min(blend.steps.stop, first + len(values))):
                cells = values[step - first]
                if blend.continues and blend.continues[step - blend.first]:
                    cells = cells - (values[step - first - 1] if step > first else previous)
                if self.resample is not None:
                    cells = np.multiply(cells, blend.weights[step - blend.first], dtype=float)
                made[index] = RESAMPLINGS[str(self.resample)](made[index], cells) if index in made else cells
        return _Progress(made, values[-1].copy())

    def finish(self, state: _Progress) -> bool:
        arrays: dict[str, Floats] = {}
        for step, values in state.made.items():
            arrays |= {f"{name}_{step}": block for name, block in blocks_of(self.run, values).items()}
        return make_tile(self.tile, self.stage, lambda _: Record(arrays), ())


def raster_key(runner: Runner, raster: Raster, runs: tuple[Run, ...]) -> str:
    """A fingerprint of a raster's content, whether or not it varies in time."""
    if isinstance(raster.source, Features):
        return fingerprint(raster.source.segments, raster.source.interior)
    return (layer_key if raster.schedule is None else cube_key)(runner, raster, runs)


def store_raster(
    runner: Runner, raster: Raster, runs: tuple[Run, ...], key: str, notes: Notes
) -> Layer | Cube | Distance:
    """``key`` is from ``raster_key``. Of a cube, only the slabs that the store lacks are read."""
    if isinstance(raster.source, Features):
        return store_distance(runner, raster.source, raster.grid)
    if raster.schedule is None:
        return store_layer(runner, raster, runs, key, notes)
    timing = raster.schedule.timing
    assert raster.coding is not None
    note_reading(raster, raster.fills, notes)
    slabs = slabs_of(raster, runs)
    stages = [runner.open_stage(Stage(runner.store, "raster", review.key, len(runs))) for review in raster.slabs]
    folds = [
        _Copy(slab, run, run_cells(raster, run), raster.coding, raster.fills, timing.resample, stage, tile)
        for stage, slab in dict(zip(stages, slabs, strict=True)).items()
        for tile, run in enumerate(runs)
    ]
    stored = runner.map("lookups", _is_stored, folds)
    missing = [fold for fold, is_stored in zip(folds, stored, strict=True) if not is_stored]
    fold_cube(runner, "raster", raster, sorted(missing, key=lambda fold: fold.slab[0].first))
    for stage in {fold.stage for fold in missing}:
        runner.store.for_tiles.sweep(stage.path)
    runner.log(f"{raster.name}: {len(missing):,} tiles of the cube stored, {len(folds) - len(missing):,} reused")
    receipts = tuple(_keep_receipt(runner, review.stamp, review.found) for review in raster.slabs if review.stamp)
    firsts = (0, *accumulate(map(len, slabs[:-1])))
    return Cube(raster.grid, runs, tuple(stages), firsts, timing, raster.per_area, receipts, fill=raster.fill)


def _is_stored(fold: _Copy) -> bool:
    return fold.stage.store.has(fold.stage.tile_path(fold.tile))


def _keep_receipt(runner: Runner, stamp: str, found: dict[str, list[object]]) -> Stage:
    return runner.put(RECEIPTS, stamp, 1, lambda _: Record({}, found))


def mean_population(runner: Runner, people: Cube) -> Layer:
    """Over the counts' times, where a missing cell holds nobody."""
    stage = runner.stage("raster", fingerprint("mean", people.key), len(people.runs), _mean_of_run, people)
    return Layer(stage, people.grid, people.runs, (), people.per_area)


def _mean_of_run(tile: int, people: Cube) -> Record:
    row, *cols = people.runs[tile]
    steps, counts = np.unique(people.timing.chosen[0], return_counts=True)
    blocks: dict[str, Floats] = {}
    for step, share in zip(steps.tolist(), counts / counts.sum(), strict=True):
        for col in cols:
            values = np.array(people.step(step).block(row, col), float)
            values[np.isnan(values)] = 0
            blocks[f"block_{col}"] = blocks.get(f"block_{col}", 0.0) + share * values
    return Record(blocks)
