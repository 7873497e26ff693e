"""Integration points weighted by population, or tilted by the covariates."""

from itertools import product
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariates.cell_kernels import join_pieces
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.covariates.log_sum_exp import exponents
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.containment import moved_inside
from sdalgcp_dask.stages.design.passes import Terms, usable_pieces
from sdalgcp_dask.stages.layers.cells import Cells, CellTile, make_cells
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.values import PIECES_PER_POINT
from sdalgcp_dask.stages.regions.points import Points
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage


def population_cells(runner: Runner, polygons: Polygons, grid: Grid, target: int) -> Cells:
    return make_cells(runner, polygons, grid, "population", PIECES_PER_POINT * target)


def people_totals(runner: Runner, cells: Cells, people: Cube) -> Floats:
    """Each polygon's population at each time, (n, T), with 0 where the cube has no step."""
    chosen = np.array(people.timing.chosen[0])
    steps = np.setdiff1d(chosen, [-1]).tolist()
    stretches = [steps[first : first + TUNING.times_in_task] for first in range(0, len(steps), TUNING.times_in_task)]
    tasks = list(product(stretches, range(cells.stage.n_tiles)))
    totals = np.zeros((cells.polygons.count, len(people.timing.axis.starts) + 1))
    for (own, _), (regions, sums) in zip(tasks, runner.imap("people", _totals, tasks, cells, people), strict=True):
        totals[np.ix_(regions, own)] += sums
    return totals[:, chosen]


def _totals(task: tuple[list[int], int], cells: Cells, people: Cube) -> tuple[Ints, Floats]:
    tile = cells.tile(task[1])
    return tile.regions, np.column_stack([tile.totals(_people_in(tile, people.step(step))) for step in task[0]])


def weigh_by_population(
    runner: Runner, polygons: Polygons, points: Points, population: Layer, target: int, ids: Any, notes: Notes | None
) -> tuple[Floats, Points]:
    """Each region's people (n,), exact on their own grid, and its points. A region with nobody keeps those."""
    cells = population_cells(runner, polygons, population.grid, target)
    key = fingerprint(points.key, cells.key, population.stage.key)
    stage_key = fingerprint(key, cells.stage.key)
    masses = runner.stage("masses", stage_key, cells.stage.n_tiles, _people, cells, population, points)
    totals = np.zeros(polygons.count)
    for record in masses.read_each(["region", "log_mass"]):
        totals += np.bincount(record["region"], np.exp(record["log_mass"]), polygons.count)
    if not totals.any():
        raise InputError("The population raster has nobody inside the regions. Check its extent and CRS.")
    if notes is not None and (empty := totals == 0).any():
        notes.add(
            f"{empty.sum():,} regions have no population in the raster, and are weighted by area: "
            f"{first_few(ids[empty])}."
        )
    return totals, _merge(runner, cells, masses, points, key)


def tilt_points(runner: Runner, terms: Terms, points: Points, beta: Floats) -> Points:
    cells = terms.covariates.cells
    key = fingerprint(points.key, terms.key, beta)
    masses = runner.stage("masses", fingerprint(key, cells.stage.key), cells.stage.n_tiles, _tilt, terms, points, beta)
    return _merge(runner, cells, masses, points, key)


def _people_in(tile: CellTile, population: Layer) -> Floats:
    people = tile.area * tile.density(population)
    if (wrong := (people < 0) | np.isinf(people)).any():
        raise InputError(
            f"The population raster is negative or infinite inside the regions, as in a cell of "
            f"{tile.values(population)[wrong][0]:g}. If that means no data, declare it as the raster's nodata."
        )
    return people


def _people(index: int, cells: Cells, population: Layer, points: Points) -> Record:
    tile = cells.tile(index)
    people = _people_in(tile, population)
    some = slice(None) if people.all() else people > 0
    x, y = tile.places
    region = tile.owners[some]
    return _by_piece(points, region, x[some], y[some], people[some], np.zeros(len(region)))


def _tilt(index: int, terms: Terms, points: Points, beta: Floats) -> Record:
    tile = terms.covariates.cells.tile(index)
    weight = terms.covariates.weight(tile)
    usable, region, readings = usable_pieces(terms, index, tile, weight)
    exponent = np.nan_to_num(exponents(beta, *terms.rows(readings, region, 0)))
    top = _largest_in_each(region, exponent)
    x, y = (axis[usable] for axis in tile.places)
    return _by_piece(points, region, x, y, weight[usable] * np.exp(np.maximum(exponent - top, -200)), top)


def _starts(*keys: Ints) -> Ints:
    return np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))


def _largest_in_each(region: Ints, values: Floats) -> Floats:
    starts = _starts(region)
    return np.repeat(np.maximum.reduceat(values, starts), np.diff(starts, append=len(region)))


def _grids(points: Points) -> list[np.ndarray]:
    """The origin, step and shape of each region's grid of pieces."""
    names = ("origin", "step", "shape")
    tiles = list(points.stage.read_each(names))
    return [np.concatenate([tile[name] for tile in tiles]) for name in names]


def _by_piece(points: Points, region: Ints, x: Floats, y: Floats, mass: Floats, log_scale: Floats) -> Record:
    """Neighbouring cells mostly share a piece, and joining them first leaves little to sort."""
    origin, step, shape = cached(("grids", points.key), lambda: _grids(points))
    runs = np.empty((2, len(mass)), np.int64)
    sums = np.empty((3, len(mass)))
    count = join_pieces(region, x, y, mass, origin, step, shape, runs, sums)
    first, piece = runs[:, :count]
    return Record(_sum_pieces(region[first], piece, sums[:, :count], log_scale[first]))


def _sum_pieces(region: Ints, piece: Ints, sums: Floats, log_scale: Floats) -> dict[str, np.ndarray]:
    """The mass and centroid of each piece, from masses and first moments (3, k). A region has one ``log_scale``."""
    order = np.lexsort((piece, region))
    starts = _starts(region[order], piece[order])
    first = order[starts]
    mass, x, y = (np.add.reduceat(each[order], starts) for each in sums)
    log_mass = np.log(mass) + log_scale[first]
    return {"region": region[first], "piece": piece[first], "log_mass": log_mass, "x": x / mass, "y": y / mass}


def _merge(runner: Runner, cells: Cells, masses: Stage, points: Points, key: str) -> Points:
    stage_key = fingerprint(key, masses.key, points.stage.key)
    stage = runner.stage("points", stage_key, points.stage.n_tiles, _merge_tile, cells, masses, points)
    return Points(stage, points.space, points.count, key)


def _merge_tile(tile: int, cells: Cells, masses: Stage, points: Points) -> Record:
    span = cells.polygons.span(tile)
    plain = points.pieces(tile)
    records = list(masses.read_each(tiles=cells.tiles_of(span)))
    found = {name: np.concatenate([record[name] for record in records]) for name in records[0].arrays}
    own = (found["region"] >= span.start) & (found["region"] < span.stop)
    region = np.repeat(np.r_[span], plain.counts)
    bare = ~np.isin(region, found["region"])
    fallback = {"region": region, "piece": plain.piece, "log_mass": np.log(plain.weight), "x": plain.x, "y": plain.y}
    found = {name: np.append(found[name][own], fallback[name][bare]) for name in found}
    order = np.argsort(found["region"], kind="stable")
    region, piece, log_mass, x, y = (found[name][order] for name in ("region", "piece", "log_mass", "x", "y"))
    mass = np.exp(np.maximum(log_mass - _largest_in_each(region, log_mass), -200))
    merged = _sum_pieces(region, piece, np.array([mass, mass * x, mass * y]), np.zeros(len(mass)))
    kept = merged["log_mass"] > np.log(1e-9)
    local = merged["region"][kept] - span.start
    weight = np.exp(merged["log_mass"][kept])
    weight /= np.bincount(local, weight)[local]
    x, y = moved_inside(cells.polygons.rings(tile), np.bincount(local), merged["x"][kept], merged["y"][kept])
    return Record({"counts": np.bincount(local), "x": x, "y": y, "weight": weight})
