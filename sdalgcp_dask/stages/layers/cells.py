"""The stage that cuts polygons with a raster's cells. Without a raster, the integration points stand in for cells."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariates.distances import SIDES_AWAY, refine
from sdalgcp_dask.covariates.grid import Grid, Overlaps, choose_splits, find_overlaps, touched_windows
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.pieces import ground_areas, true_areas
from sdalgcp_dask.geometry.rings import offsets_of
from sdalgcp_dask.stages.layers.distances import Distance
from sdalgcp_dask.stages.layers.rasters import Layer, touched_cells
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_PIECES_IN_TILE = 1_000_000


class CellTile(ABC):
    """The k pieces of one tile. Polygon ``regions[j]`` owns pieces ``offsets[j]:offsets[j + 1]``."""

    regions: Ints
    offsets: Ints
    shares: Floats | float = 1.0  # of the piece that each was cut from, near the sources of a distance

    @property
    @abstractmethod
    def area(self) -> Floats:
        """On the ground."""

    @property
    @abstractmethod
    def places(self) -> tuple[Floats, Floats]:
        """Centroids, in working coordinates."""

    @cached_property
    def owners(self) -> Ints:
        """Each piece's polygon."""
        return np.repeat(self.regions, np.diff(self.offsets))

    def values(self, layer: Layer) -> Floats:
        return layer.at(*layer.grid.locate(*self.places))

    def distances(self, layer: Distance) -> Floats:
        return layer.at(*self.places)

    def density(self, population: Layer) -> Floats:
        return people_per_area(population, *self.places)

    def each(self, per_region: np.ndarray) -> np.ndarray:
        """From an array over all polygons, the value for each piece."""
        return np.repeat(per_region[self.regions], np.diff(self.offsets))

    def totals(self, values: np.ndarray) -> Floats:
        return np.add.reduceat(values, self.offsets[:-1]) if len(self.regions) else np.zeros(0)


def people_per_area(population: Layer, x: Floats, y: Floats) -> Floats:
    col, row = population.grid.locate(x, y)
    people = np.nan_to_num(population.at(col, row))
    if population.per_area is not None:
        return people * population.per_area
    some = people != 0
    people[some] /= population.grid.cell_area(col[some], row[some])
    return people


class _PointTile(CellTile):
    def __init__(self, cells: "Cells", tile: int) -> None:
        self._polygons = cells.polygons
        self._tile = tile
        self._record = cells.stage.read(tile)
        self.regions = np.r_[cells.polygons.span(tile)]
        self.offsets = offsets_of(self._record["counts"])

    @cached_property
    def area(self) -> Floats:
        areas = ground_areas(self._polygons.rings(self._tile).to_shapely(), self._polygons.space)
        return self._record["weight"] * np.repeat(areas, self._record["counts"])

    @property
    def places(self) -> tuple[Floats, Floats]:
        return self._record["x"], self._record["y"]


class _RasterTile(CellTile):
    def __init__(self, grid: Grid, record: Record) -> None:
        self._grid = grid
        self._record = record
        self._overlaps = Overlaps(*(record[field.name] for field in fields(Overlaps)))
        self.shares = 0.25 ** record.arrays.get("levels", 0)
        self._corner = tuple(record.attrs["corner"])
        self._shape = tuple(record.attrs["shape"])
        self.regions = self._overlaps.regions
        self.offsets = self._overlaps.offsets
        self._located: dict[Grid, tuple[Floats, Floats]] = {}  # since each step of a cube asks again

    @cached_property
    def _index(self) -> Ints:
        return self._overlaps.index(self._shape[1])

    @cached_property
    def _cell_area(self) -> Floats:
        if self._grid.area_varies_along_rows:
            return self._grid.cell_area(*self._overlaps.centroids())
        return self._overlaps.each(self._grid.cell_area(self._overlaps.x, self._overlaps.y))

    @cached_property
    def area(self) -> Floats:
        return self._overlaps.each(self._overlaps.fraction) * self._cell_area

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        return self._grid.position(*self._overlaps.centroids())

    def values(self, layer: Layer) -> Floats:
        if (shift := layer.grid.offset_from(self._grid)) is None:
            if layer.grid not in self._located:
                self._located[layer.grid] = layer.grid.locate_from(self._grid, *self._overlaps.centroids())
            return layer.at(*self._located[layer.grid])
        return layer.window(self._corner[0] + shift[0], self._corner[1] + shift[1], self._shape).take(self._index)

    def distances(self, layer: Distance) -> Floats:
        return self._record[f"distance_{layer.stage.key}"].astype(float)

    def density(self, population: Layer) -> Floats:
        if population.grid.offset_from(self._grid) is None:
            return super().density(population)
        people = self.values(population)
        people[np.isnan(people)] = 0
        return people / self._cell_area if population.per_area is None else people * population.per_area


@dataclass(frozen=True)
class Cells:
    """With a grid, ``plan`` lists the window and the polygons of each tile."""

    polygons: Polygons
    stage: Stage
    key: str  # of the content, whatever the tile size
    grid: Grid | None = None
    plan: Stage | None = None

    def tile(self, index: int) -> CellTile:
        return _PointTile(self, index) if self.grid is None else _RasterTile(self.grid, self.stage.read(index))

    def tiles_of(self, span: slice) -> list[int]:
        """The tiles that hold a run of polygons."""
        if self.plan is None:
            return list(range(span.start // self.polygons.tile_size, (span.stop - 1) // self.polygons.tile_size + 1))
        return self.tiles_with(np.r_[span])

    def tiles_with(self, regions: Ints) -> list[int]:
        """The tiles of a raster's cells that hold any part of these polygons."""
        assert self.plan is not None
        plan = self.plan.shared()
        entries = np.flatnonzero(np.isin(plan["regions"], regions))
        return np.unique(np.searchsorted(plan["offsets"], entries, side="right") - 1).tolist()


def make_cells(
    runner: Runner, polygons: Polygons, raster_grid: Grid, name: str, wanted: int, distances: tuple[Distance, ...] = ()
) -> Cells:
    """Cells are cut into parts where a polygon would otherwise have fewer than ``wanted`` pieces.

    They are cut again towards the sources of any ``distances``, whose values the tiles then hold.
    """
    bounds = polygons.bounds()
    side = runner.control.raster_tile
    first, stop = touched_cells(raster_grid, bounds, name)
    corner = first.min(axis=0)
    grid = raster_grid.window(corner[0], corner[1], stop.max(axis=0) - corner)
    key = fingerprint("cells", polygons.key, grid, wanted, *(each.stage.key for each in distances))

    def make_plan(_: int) -> Record:
        boxes = grid.boxes(bounds)
        tiles = range(polygons.stage.n_tiles)
        areas = np.concatenate([true_areas(polygons.rings(tile), polygons.space) for tile in tiles])
        middles = (boxes[:, :2] + boxes[:, 2:]) / 2
        split = choose_splits(boxes, areas / grid.cell_area(*middles.T), wanted)
        owner, window = touched_windows(first - corner, stop - corner, (side, side))
        order = np.lexsort((owner, window[:, 1], window[:, 0]))
        owner = owner[order]
        window = window[order]
        # A coarse raster can put a whole country in one window, which is then shared among tasks.
        new_window = np.append(True, np.diff(window, axis=0).any(axis=1))
        within = np.arange(len(owner)) - np.flatnonzero(new_window)[np.cumsum(new_window) - 1]
        polygons_in_tile = max(_PIECES_IN_TILE // max(2 * wanted, 64), 1)
        starts = np.flatnonzero(within % polygons_in_tile == 0)
        arrays = {"corners": window[starts] * side, "offsets": np.append(starts, len(owner))}
        return Record(arrays | {"regions": owner, "split": split[owner]}, {"side": side})

    plan = runner.put("windows", fingerprint(key, side), 1, make_plan)
    stage = runner.stage("cells", plan.key, len(plan.shared()["corners"]), _cut_window, polygons, grid, plan, distances)
    return Cells(polygons, stage, key, grid, plan)


def _cut_window(tile: int, polygons: Polygons, grid: Grid, plan: Stage, distances: tuple[Distance, ...]) -> Record:
    record = plan.shared()
    own = slice(*record["offsets"][tile : tile + 2])
    row, col = record["corners"][tile].tolist()
    side = record.attrs["side"]
    shape = (min(side, grid.shape[0] - row), min(side, grid.shape[1] - col))
    regions, split = record["regions"][own], record["split"][own]
    overlaps = find_overlaps(grid.locate_rings(polygons.select(regions)), regions, split, (row, col), shape)
    arrays = vars(overlaps)
    if distances:
        arrays = _near_sources(polygons, grid, overlaps, split[np.isin(regions, overlaps.regions)], distances)
    return Record(arrays, {"corner": [row, col], "shape": list(shape)})


def _near_sources(
    polygons: Polygons, grid: Grid, overlaps: Overlaps, split: Ints, distances: tuple[Distance, ...]
) -> dict[str, np.ndarray]:
    """The arrays of finer overlaps, with each distance at their pieces."""
    if not len(split):
        return vars(overlaps) | {f"distance_{each.stage.key}": np.zeros(0) for each in distances}
    rings = polygons.select(overlaps.regions)
    region_side = np.sqrt(true_areas(rings, polygons.space))
    rings = grid.locate_rings(rings)
    cell_side = np.sqrt(grid.cell_area(*(rings.bounds[:, :2] + rings.bounds[:, 2:]).T / 2))

    def is_coarse(owner: Ints, col: Floats, row: Floats, parts: Ints) -> Bools:
        side = cell_side[owner] / parts
        coarse = np.zeros(len(side), bool)
        for layer in distances:
            finest = layer.finest(polygons.count, np.sqrt(polygons.median_area))
            asked = ~coarse & (side * finest > np.sqrt(2) * region_side[owner])
            coarse[asked] = layer.to_outline(*grid.position(col[asked], row[asked])) < SIDES_AWAY * side[asked]
        return coarse

    fine, levels = refine(overlaps, rings, split, is_coarse)
    # A piece's mean distance is about this much even if a source passes through its centroid, so log(d) is finite.
    least = np.repeat(cell_side, np.diff(fine.run_offsets)) * np.sqrt(fine.fraction) / 5
    places = grid.position(fine.x, fine.y)
    values = {f"distance_{each.stage.key}": each.at(*places, least).astype(np.float32) for each in distances}
    return vars(fine) | values | {"levels": levels}
