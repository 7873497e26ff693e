"""Everything that varies inside regions, read time after time at fixed places or at the pieces of polygons."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.stages.layers.cells import Cells, CellTile, make_cells
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.distances import Distance
from sdalgcp_dask.stages.layers.kriging import Kriged, KrigedSteps
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.regions.points import make_points
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

Readings = tuple[dict[str, Floats], dict[str, Floats]]  # each layer's values, and each kriged one's SD, at each lag
_Reading = tuple[Floats, Floats | None]
PIECES_PER_POINT = 4  # so that a raster's pieces resolve the integration points' own
SUMS_IN_TASK = 2**23
_CELL_STEPS_IN_TASK = 2**24
_SAMPLE = 200_000
_SAMPLE_OVER_TIME = 1_000_000
_MOST_LEVELS = 1000
_ODD = (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93)  # multipliers that scatter a number's bits


@dataclass(frozen=True)
class Sources:
    """If the population varies in time, that is ``people``, and ``population`` is its mean."""

    rasters: dict[str, Layer | Distance] = field(default_factory=dict)
    kriged: dict[str, Kriged] = field(default_factory=dict)
    population: Layer | None = None
    cubes: dict[str, Cube] = field(default_factory=dict)
    kriged_steps: dict[str, KrigedSteps] = field(default_factory=dict)
    people: Cube | None = None

    @property
    def names(self) -> list[str]:
        return [*self.rasters, *self.kriged, *self.cubes, *self.kriged_steps]

    @property
    def over_time(self) -> dict[str, Cube | KrigedSteps]:
        return {**self.cubes, **self.kriged_steps, **({"population": self.people} if self.people else {})}

    @property
    def distances(self) -> dict[str, Distance]:
        return {name: each for name, each in sorted(self.rasters.items()) if isinstance(each, Distance)}

    @property
    def grids(self) -> list[tuple[str, Grid]]:
        """Of the layers that have cells."""
        layers: dict[str, Layer | Cube | Distance] = {**self.rasters, **self.cubes}
        grids = [(name, layers[name].grid) for name in sorted(layers.keys() - self.distances.keys())]
        return grids + ([] if self.population is None else [("population", self.population.grid)])

    @property
    def cutters(self) -> set[Grid | Distance]:
        """All that decides how the polygons are cut into pieces."""
        return {*(grid for _, grid in self.grids), *self.distances.values()}

    def with_layer(self, name: str, layer: Layer | Distance | Cube | Kriged | KrigedSteps) -> "Sources":
        """In place of any raster of that name."""
        if isinstance(layer, Kriged):
            return replace(self, kriged=self.kriged | {name: layer})
        if isinstance(layer, KrigedSteps):
            return replace(self, kriged_steps=self.kriged_steps | {name: layer})
        if isinstance(layer, Layer | Distance):
            return replace(self, rasters=self.rasters | {name: layer})
        rasters = {other: each for other, each in self.rasters.items() if other != name}
        return replace(self, rasters=rasters, cubes=self.cubes | {name: layer})

    @property
    def times(self) -> int:
        """1 if nothing varies in time."""
        return max((len(each.timing.chosen[0]) for each in self.over_time.values()), default=1)

    def reader(self, x: Floats, y: Floats) -> "Reader":
        """At working coordinates."""

        @cache
        def locate(grid: Grid) -> tuple[Floats, Floats]:
            return grid.locate(x, y)

        def krige(name: str, step: int | None) -> _Reading:
            mean, variance = (self.kriged[name] if step is None else self.kriged_steps[name].steps[step]).predict(x, y)
            return mean, np.sqrt(variance)

        def read(layer: Layer | Distance) -> Floats:
            return layer.at(x, y) if isinstance(layer, Distance) else layer.at(*locate(layer.grid))

        return Reader(self, len(x), read, krige)


class Reader:
    """It holds the steps of the last time that was asked for, and no others. A step that is lacking reads as NaN."""

    def __init__(
        self,
        sources: Sources,
        size: int,
        read: Callable[[Layer | Distance], Floats],
        krige: Callable[[str, int | None], _Reading],
    ) -> None:
        self._sources = sources
        self._size = size
        self._read = read
        self._krige = krige
        self._held: dict[object, _Reading] = {}

    def at(self, time: int) -> Readings:
        sources = self._sources
        wanted: dict[str, Layer | Distance | tuple[str, int | None] | None] = dict(sources.rasters)
        wanted |= {name: (name, None) for name in sources.kriged}
        for name, cube in sources.cubes.items():
            wanted |= {lagged(name, lag): cube.at(time, lag) for lag in cube.timing.lags}
        for name, series in sources.kriged_steps.items():
            for lag, steps in zip(series.timing.lags, series.timing.chosen, strict=True):
                wanted[lagged(name, lag)] = (name, steps[time]) if steps[time] >= 0 else None
        marks = {key: (each.stage, each.step) if isinstance(each, Layer) else each for key, each in wanted.items()}
        self._held = {mark: self._held[mark] for mark in marks.values() if mark in self._held}
        for key, mark in marks.items():
            if mark not in self._held:
                self._held[mark] = self._reading(wanted[key])
        values = {key: self._held[mark][0] for key, mark in marks.items()}
        return values, {key: error for key, mark in marks.items() if (error := self._held[mark][1]) is not None}

    def _reading(self, wanted: Layer | Distance | tuple[str, int | None] | None) -> _Reading:
        if wanted is None:
            return np.full(self._size, np.nan), None
        return self._krige(*wanted) if isinstance(wanted, tuple) else (self._read(wanted), None)


@dataclass(frozen=True)
class Covariates:
    """``by_area`` flags the polygons that are weighted by area although there is a population: (n,) or (n, T)."""

    cells: Cells
    sources: Sources
    kriged: dict[str, Stage]
    by_area: Stage | None
    kriged_steps: dict[str, tuple[Stage, ...]] = field(default_factory=dict)

    @property
    def key(self) -> str:
        layers = [*self.sources.rasters.items(), ("", self.sources.population)]
        stages = {name: kriged.stage.key for name, kriged in self.sources.kriged.items()}
        over_time = [(name, each.key) for name, each in self.sources.over_time.items()]
        flat = [(name, layer and layer.stage.key) for name, layer in layers]
        return fingerprint(self.cells.key, flat, stages, *over_time)

    def reader(self, index: int, tile: CellTile) -> Reader:
        def krige(name: str, step: int | None) -> tuple[Floats, Floats]:
            record = (self.kriged[name] if step is None else self.kriged_steps[name][step]).read(index)
            return record["mean"], record["sd"]

        return Reader(self.sources, int(tile.offsets[-1]), lambda layer: self._values(index, tile, layer), krige)

    def _values(self, index: int, tile: CellTile, layer: Layer | Distance) -> Floats:
        """Where the layer asks for it, each piece of a polygon that has no value in any tile takes the nearest."""
        if isinstance(layer, Distance):
            return tile.distances(layer)
        values = tile.values(layer)
        if layer.fill is None or not np.isnan(values).any():
            return values
        empty = np.setdiff1d(tile.regions, self._with_values(tile, values))
        for other in self.cells.tiles_with(empty):
            if other != index:
                beside = self.cells.tile(other)
                empty = np.setdiff1d(empty, self._with_values(beside, beside.values(layer)))
        lacking = np.isin(tile.owners, empty) & np.isnan(values)
        values[lacking] = layer.nearest(*(axis[lacking] for axis in tile.places))
        return values

    def _with_values(self, tile: CellTile, values: Floats) -> Ints:
        return tile.regions[tile.totals(self.weight(tile) * ~np.isnan(values)) > 0]

    def weight(self, tile: CellTile, power: float = 1.0, time: int | None = None) -> Floats:
        """Each piece's area, times a power of its population's density: at one time, or else on average."""
        sources = self.sources
        if sources.population is None or self.by_area is None:
            return tile.area
        by_area = self.by_area.shared()["by_area"].reshape(self.cells.polygons.count, -1)
        population = sources.population
        if time is not None and sources.people is not None:
            population = sources.people.at(time) or population
            by_area = by_area[:, [time]]
        density = tile.density(population)
        if (flags := by_area.min(axis=1) > 0)[tile.regions].any():
            density[tile.each(flags)] = 1.0
        return tile.area * (density if power == 1 else (density > 0) * density**power)

    def stretch(self, times: int, sums: int) -> int:
        """The times in one task that keeps so many ``sums`` for each polygon and time. A longer cube has more tasks."""
        cells = self.cells
        polygons = cells.polygons.tile_size
        pieces = 0
        if cells.plan is not None and cells.grid is not None:
            plan = cells.plan.shared()
            polygons = int(np.diff(plan["offsets"]).max())
            pieces = int(np.prod(np.minimum(cells.grid.shape, plan.attrs["side"])))
        most = min(TUNING.times_in_task, _CELL_STEPS_IN_TASK // max(pieces, 1), SUMS_IN_TASK // (polygons * sums))
        count = -(-times // max(most, 1))
        return -(-times // count)


def lay_covariates(
    runner: Runner, polygons: Polygons, sources: Sources, by_area: Bools | None, points: int, resolve: bool = False
) -> Covariates:
    """Cut the polygons with the finest raster, once for all times.

    ``resolve`` asks for pieces fine enough to weight ``points``.
    """
    distances = sources.distances
    if grids := dict(sources.grids) or {name: each.grid for name, each in distances.items()}:
        middle = np.median(polygons.bounds().reshape(-1, 2), axis=0)[:, None]
        sizes = {name: grid.cell_area(*grid.locate(*middle))[0] for name, grid in grids.items()}
        finest = min(sizes, key=lambda name: np.float32(sizes[name]))
        unaligned = any(grid.offset_from(grids[finest]) is None for grid in grids.values())
        if resolve or unaligned or distances:
            wanted = PIECES_PER_POINT * points
        elif sources.kriged or sources.kriged_steps:
            wanted = points
        else:
            wanted = 1
        cells = make_cells(runner, polygons, grids[finest], finest, wanted, tuple(distances.values()))
    else:
        standing_in = make_points(runner, polygons, points)
        cells = Cells(polygons, standing_in.stage, standing_in.key)

    def at_cells(model: Kriged) -> Stage:
        key = fingerprint(cells.stage.key, model.stage.key)
        return runner.stage("kriged", key, cells.stage.n_tiles, _krige, cells, model)

    kriged = {name: at_cells(model) for name, model in sources.kriged.items()}
    steps = {name: tuple(map(at_cells, series.steps)) for name, series in sources.kriged_steps.items()}
    flags = None if by_area is None else runner.keep("flags", Record({"by_area": by_area}))
    return Covariates(cells, sources, kriged, flags, steps)


def _krige(index: int, cells: Cells, model: Kriged) -> Record:
    mean, variance = model.predict(*cells.tile(index).places)
    return Record({"mean": mean, "sd": np.sqrt(variance)}, {}, {"mean": ("piece",), "sd": ("piece",)})


def summarise_layers(runner: Runner, covariates: Covariates, categorical: list[str]) -> dict[str, LayerSummary]:
    """A sample of each layer where it has weight, and all the values of the categorical ones.

    A layer that varies in time is sampled at every step that is used. Its sample, like a distance's, has its extremes.
    """
    cells = covariates.cells
    sources = covariates.sources
    size = cells.polygons.count * 40.0 if cells.grid is None else float(np.prod(cells.grid.shape, dtype=float))
    size = max(size, cells.polygons.count * 200.0) if sources.distances else size
    key = fingerprint(covariates.key, cells.stage.key, categorical)
    length = covariates.stretch(sources.times, 1)
    tiles = cells.stage.n_tiles * -(-sources.times // length)
    stage = runner.stage("samples", key, tiles, _sample, covariates, categorical, size, length)
    records = list(stage.read_each())
    summaries = {}
    for number, name in enumerate(sources.names):
        sample = np.concatenate([record[f"sample_{number}"] for record in records])
        if _has_ends(sources, name) and len(ends := np.concatenate([each[f"ends_{number}"] for each in records])):
            sample = np.append(sample, np.setdiff1d([ends.min(), ends.max()], sample))
        levels = np.unique(np.concatenate([record[f"levels_{number}"] for record in records]))
        has_levels = name in categorical and len(levels) <= _MOST_LEVELS
        summaries[name] = LayerSummary(sample, levels if has_levels else None)
    return summaries


def _has_ends(sources: Sources, name: str) -> bool:
    return name in sources.over_time or name in sources.distances


def _first_uses(sources: Sources, name: str, size: float) -> tuple[dict[int, dict[str, int]], float]:
    """For each time, the key and number of each step that it is the first to read; and the share to sample."""
    if name not in sources.over_time:
        return {0: {name: 0}}, _SAMPLE / size
    timing = sources.over_time[name].timing
    uses: dict[int, dict[str, int]] = {}
    steps, first = np.unique(np.transpose(timing.chosen), return_index=True)
    for step, (time, lag) in zip(steps.tolist(), zip(*np.divmod(first, len(timing.lags)), strict=True), strict=True):
        if step >= 0:
            uses.setdefault(int(time), {})[lagged(name, timing.lags[lag])] = step
    return uses, _SAMPLE_OVER_TIME / (size * len(steps))


def _sample(number: int, covariates: Covariates, categorical: list[str], size: float, length: int) -> Record:
    stretch, index = divmod(number, covariates.cells.stage.n_tiles)
    sources = covariates.sources
    tile = covariates.cells.tile(index)
    reader = covariates.reader(index, tile)
    weighted = covariates.weight(tile) > 0
    uses = {name: _first_uses(sources, name, size) for name in sources.names}
    draws = _draws(tile) if sources.distances or any(share < 1 for _, share in uses.values()) else None
    found: dict[str, list[Floats]] = {}
    for layer, name in enumerate(sources.names):
        kinds = ("sample", "levels", "ends")[: 3 if _has_ends(sources, name) else 2]
        found |= {f"{kind}_{layer}": [np.zeros(0)] for kind in kinds}
    for time in range(stretch * length, min((stretch + 1) * length, sources.times)):
        readings = reader.at(time)[0]
        for layer, (name, (first, share)) in enumerate(uses.items()):
            for key, step in first.get(time, {}).items():
                known = weighted & ~np.isnan(readings[key])
                values = readings[key][known]
                chance = min(share, 1) * tile.shares
                chosen = values if draws is None else readings[key][known & _chosen(draws, step, chance)]
                found[f"sample_{layer}"].append(chosen)
                found[f"levels_{layer}"].append(np.unique(values if name in categorical else [])[: _MOST_LEVELS + 1])
                if _has_ends(sources, name) and len(values):
                    found[f"ends_{layer}"].append(np.array([values.min(), values.max()]))
    return Record({name: np.concatenate(parts) for name, parts in found.items()})


def _draws(tile: CellTile) -> np.ndarray:
    """A number for each piece that depends on its place alone, so that the sample does not depend on the tiles."""
    x, y = (axis.astype(np.float32).view(np.uint32).astype(np.uint64) for axis in tile.places)
    return (x * np.uint64(_ODD[0]) ^ y) * np.uint64(_ODD[1])


def _chosen(draws: np.ndarray, step: int, share: Floats | float) -> Bools:
    return (draws + np.uint64(step * _ODD[0] % 2**64)) >> np.uint64(32) < share * 2**32
