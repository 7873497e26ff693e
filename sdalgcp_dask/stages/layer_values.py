"""Layers read at the pieces of a set of polygons: their values, their weights, and the design's rows there."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.stages.cells import Cells, CellTile, cells_of_points, make_cells
from sdalgcp_dask.stages.integration_points import make_points
from sdalgcp_dask.stages.layers import Layer
from sdalgcp_dask.stages.monitor_models import Kriged
from sdalgcp_dask.stages.polygons import Polygons
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

PIECES_PER_POINT = 4  # so that a raster's pieces resolve the integration points' own
_SAMPLE = 200_000
_MOST_LEVELS = 1000

Readings = tuple[dict[str, Floats], dict[str, Floats]]  # each layer's values, and each kriged one's SD


@dataclass(frozen=True)
class Sources:
    """Everything that varies inside regions."""

    rasters: dict[str, Layer] = field(default_factory=dict)
    kriged: dict[str, Kriged] = field(default_factory=dict)
    population: Layer | None = None

    def at(self, x: Floats, y: Floats) -> Readings:
        values = {name: layer.at(*layer.grid.locate(x, y)) for name, layer in self.rasters.items()}
        errors = {}
        for name, kriged in self.kriged.items():
            values[name], variance = kriged.predict(x, y)
            errors[name] = np.sqrt(variance)
        return values, errors


@dataclass(frozen=True)
class Covariates:
    """``by_area`` flags the polygons that are weighted by area although there is a population."""

    cells: Cells
    sources: Sources
    kriged: dict[str, Stage]
    by_area: Stage | None

    @property
    def key(self) -> str:
        layers = [*self.sources.rasters.items(), ("", self.sources.population)]
        stages = {name: kriged.stage.key for name, kriged in self.sources.kriged.items()}
        return fingerprint(self.cells.key, [(name, layer and layer.stage.key) for name, layer in layers], stages)

    def read(self, index: int, tile: CellTile) -> Readings:
        values = {name: tile.values(layer) for name, layer in self.sources.rasters.items()}
        records = {name: stage.read(index) for name, stage in self.kriged.items()}
        values |= {name: record["mean"] for name, record in records.items()}
        return values, {name: record["sd"] for name, record in records.items()}

    def weight(self, tile: CellTile, power: float = 1.0) -> Floats:
        """Each piece's area, times a power of its population's density."""
        if self.sources.population is None or self.by_area is None:
            return tile.area
        density = tile.density(self.sources.population)
        by_area = self.by_area.shared()["by_area"]
        if by_area[tile.regions].any():
            density[tile.each(by_area)] = 1.0
        return tile.area * (density if power == 1 else (density > 0) * density**power)


def lay_covariates(
    runner: Runner, polygons: Polygons, sources: Sources, by_area: Bools | None, points: int, resolve: bool = False
) -> Covariates:
    """Cut the polygons with the finest raster. ``resolve`` asks for pieces fine enough to weight ``points``."""
    layers = dict(sorted(sources.rasters.items()))
    if sources.population:
        layers["population"] = sources.population
    if layers:
        middle = np.median(polygons.bounds().reshape(-1, 2), axis=0)[:, None]
        sizes = {name: layer.grid.cell_area(*layer.grid.locate(*middle))[0] for name, layer in layers.items()}
        finest = min(sizes, key=lambda name: np.float32(sizes[name]))
        grid = layers[finest].grid
        unaligned = any(layer.grid.offset_from(grid) is None for layer in layers.values())
        if resolve or unaligned:
            wanted = PIECES_PER_POINT * points
        elif sources.kriged:
            wanted = points
        else:
            wanted = 1
        cells = make_cells(runner, polygons, grid, finest, wanted)
    else:
        cells = cells_of_points(polygons, make_points(runner, polygons, points))
    kriged = {}
    for name, model in sources.kriged.items():
        key = fingerprint(cells.stage.key, model.stage.key)
        kriged[name] = runner.stage("kriged", key, cells.stage.n_tiles, _krige, cells, model)
    flags = None if by_area is None else runner.keep("flags", Record({"by_area": by_area}))
    return Covariates(cells, sources, kriged, flags)


def _krige(index: int, cells: Cells, model: Kriged) -> Record:
    mean, variance = model.predict(*cells.tile(index).places)
    return Record({"mean": mean, "sd": np.sqrt(variance)}, {}, {"mean": ("piece",), "sd": ("piece",)})


def design_rows(
    design: Design, values: Mapping[str, Floats], errors: Mapping[str, Floats]
) -> tuple[Floats, list[Floats]]:
    """The varying columns (q, k), and their change for one standard deviation of each of ``errors``."""
    rows = design.evaluate(values, design.varying).T
    moved = ({**values, name: values[name] + error} for name, error in errors.items())
    return rows, [design.evaluate(each, design.varying).T - rows for each in moved]


def summarise_layers(runner: Runner, covariates: Covariates, categorical: list[str]) -> dict[str, LayerSummary]:
    """A sample of each layer where it has weight, and all the values of the categorical ones."""
    cells = covariates.cells
    size = cells.polygons.count * 40.0 if cells.grid is None else float(np.prod(cells.grid.shape, dtype=float))
    key = fingerprint(covariates.key, cells.stage.key, categorical)
    stage = runner.stage("samples", key, cells.stage.n_tiles, _sample, covariates, categorical, _SAMPLE / size)
    records = [stage.read(index) for index in range(stage.n_tiles)]
    summaries = {}
    for number, name in enumerate([*covariates.sources.rasters, *covariates.kriged]):
        sample = np.concatenate([record[f"sample_{number}"] for record in records])
        levels = np.unique(np.concatenate([record[f"levels_{number}"] for record in records]))
        has_levels = name in categorical and len(levels) <= _MOST_LEVELS
        summaries[name] = LayerSummary(sample, levels if has_levels else None)
    return summaries


def _sample(index: int, covariates: Covariates, categorical: list[str], share: float) -> Record:
    tile = covariates.cells.tile(index)
    arrays = {}
    weighted = covariates.weight(tile) > 0
    chosen = weighted
    if share < 1:
        # Chosen by place, so that the sample does not depend on the tiles.
        x, y = (axis.astype(np.float32).view(np.uint32).astype(np.uint64) for axis in tile.places)
        mixed = (x * np.uint64(0x9E3779B97F4A7C15) ^ y) * np.uint64(0xD6E8FEB86659FD93)
        chosen = weighted & (mixed >> np.uint64(32) < share * 2**32)
    for number, (name, values) in enumerate(covariates.read(index, tile)[0].items()):
        known = ~np.isnan(values)
        arrays[f"sample_{number}"] = values[chosen & known]
        arrays[f"levels_{number}"] = np.unique(values[weighted & known & (name in categorical)])[: _MOST_LEVELS + 1]
    return Record(arrays)
