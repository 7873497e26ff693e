"""Layers read at the pieces of a set of polygons: their values and their weights."""

from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.stages.layers.cells import Cells, CellTile, cells_of_points, make_cells
from sdalgcp_dask.stages.layers.kriging import Kriged
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.sources import Reader, Sources
from sdalgcp_dask.stages.regions.points import make_points
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

PIECES_PER_POINT = 4  # so that a raster's pieces resolve the integration points' own
SUMS_IN_TASK = 2**23
_CELL_STEPS_IN_TASK = 2**24
_SAMPLE = 200_000
_SAMPLE_OVER_TIME = 1_000_000
_MOST_LEVELS = 1000
_ODD = (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93)  # multipliers that scatter a number's bits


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

    def _values(self, index: int, tile: CellTile, layer: Layer) -> Floats:
        """Where the layer asks for it, each piece of a polygon that has no value in any tile takes the nearest."""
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
    if grids := dict(sources.grids):
        middle = np.median(polygons.bounds().reshape(-1, 2), axis=0)[:, None]
        sizes = {name: grid.cell_area(*grid.locate(*middle))[0] for name, grid in grids.items()}
        finest = min(sizes, key=lambda name: np.float32(sizes[name]))
        unaligned = any(grid.offset_from(grids[finest]) is None for grid in grids.values())
        if resolve or unaligned:
            wanted = PIECES_PER_POINT * points
        elif sources.kriged or sources.kriged_steps:
            wanted = points
        else:
            wanted = 1
        cells = make_cells(runner, polygons, grids[finest], finest, wanted)
    else:
        cells = cells_of_points(polygons, make_points(runner, polygons, points))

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

    A layer that varies in time is sampled at every step that is used, and its sample has its two extremes.
    """
    cells = covariates.cells
    sources = covariates.sources
    size = cells.polygons.count * 40.0 if cells.grid is None else float(np.prod(cells.grid.shape, dtype=float))
    key = fingerprint(covariates.key, cells.stage.key, categorical)
    length = covariates.stretch(sources.times, 1)
    tiles = cells.stage.n_tiles * -(-sources.times // length)
    stage = runner.stage("samples", key, tiles, _sample, covariates, categorical, size, length)
    records = [stage.read(index) for index in range(stage.n_tiles)]
    summaries = {}
    for number, name in enumerate(sources.names):
        sample = np.concatenate([record[f"sample_{number}"] for record in records])
        if name in sources.over_time and len(ends := np.concatenate([each[f"ends_{number}"] for each in records])):
            sample = np.append(sample, np.setdiff1d([ends.min(), ends.max()], sample))
        levels = np.unique(np.concatenate([record[f"levels_{number}"] for record in records]))
        has_levels = name in categorical and len(levels) <= _MOST_LEVELS
        summaries[name] = LayerSummary(sample, levels if has_levels else None)
    return summaries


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
    draws = _draws(tile) if any(share < 1 for _, share in uses.values()) else None
    found: dict[str, list[Floats]] = {}
    for layer, name in enumerate(sources.names):
        kinds = ("sample", "levels", "ends")[: 3 if name in sources.over_time else 2]
        found |= {f"{kind}_{layer}": [np.zeros(0)] for kind in kinds}
    for time in range(stretch * length, min((stretch + 1) * length, sources.times)):
        readings = reader.at(time)[0]
        for layer, (name, (first, share)) in enumerate(uses.items()):
            for key, step in first.get(time, {}).items():
                known = weighted & ~np.isnan(readings[key])
                values = readings[key][known]
                chosen = values if draws is None else readings[key][known & _chosen(draws, step, share)]
                found[f"sample_{layer}"].append(chosen)
                found[f"levels_{layer}"].append(np.unique(values if name in categorical else [])[: _MOST_LEVELS + 1])
                if name in sources.over_time and len(values):
                    found[f"ends_{layer}"].append(np.array([values.min(), values.max()]))
    return Record({name: np.concatenate(parts) for name, parts in found.items()})


def _draws(tile: CellTile) -> np.ndarray:
    """A number for each piece that depends on its place alone, so that the sample does not depend on the tiles."""
    x, y = (axis.astype(np.float32).view(np.uint32).astype(np.uint64) for axis in tile.places)
    return (x * np.uint64(_ODD[0]) ^ y) * np.uint64(_ODD[1])


def _chosen(draws: np.ndarray, step: int, share: float) -> Bools:
    return (draws + np.uint64(step * _ODD[0] % 2**64)) >> np.uint64(32) < share * 2**32
