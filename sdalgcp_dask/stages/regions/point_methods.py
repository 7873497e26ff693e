"""Integration points by any of the four methods, weighted by area or by population."""

import zlib

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.limits import positive_number
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.sources import RasterSource
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry import scatter
from sdalgcp_dask.geometry.pieces import cut, target_counts, true_areas
from sdalgcp_dask.inputs.layers.population import check_reach, open_population
from sdalgcp_dask.inputs.vectors.regions import Regions
from sdalgcp_dask.stages.layers.rasters import layer_key, store_layer, touched_runs
from sdalgcp_dask.stages.regions.points import Points, default_points, make_points, pieces_record
from sdalgcp_dask.stages.regions.polygons import Polygons, store_polygons
from sdalgcp_dask.stages.regions.weights import weigh_by_population
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record

METHODS = ("cells", "regular", "uniform", "ssi")


def choose_points(
    runner: Runner, regions: Regions, method: str, delta: float | None, population: RasterSource | None, notes: Notes
) -> Points:
    if method not in METHODS:
        raise InputError(f"method must be one of {first_few(METHODS)}, not {method!r}.")
    if population is not None and method != "cells":
        raise InputError("Population weights need method='cells', whose points each stand for a piece of the region.")
    target = runner.control.points_per_region or default_points(len(regions))
    total = float(target * len(regions))
    if delta is not None:
        if runner.control.points_per_region is not None:
            raise InputError("Give delta or points_per_region, not both.")
        delta = positive_number(delta, "delta")
        total = float(true_areas(regions.rings, regions.space).sum()) / delta / delta
        target = int(np.clip(total / len(regions), 1, 4096))
    advice = f"Raise delta, which is in {regions.space.unit}, or lower points_per_region."
    limits.require_at_most(total, limits.POINTS, "points", advice)
    require_memory(300 * total, f"Making {total:,.0f} points", advice)
    raster = None if population is None else open_population(population, regions.frame, notes, totalled=False)
    if raster is not None:
        check_reach(raster, regions, notes)
    check_workers(runner)
    polygons = store_polygons(runner, regions.rings, regions.space)
    if method == "cells" and delta is None:
        points = make_points(runner, polygons, target)
    else:
        settings = method, delta, target, runner.control.seed
        key = fingerprint("points", polygons.key, settings)
        stage_key = fingerprint(key, polygons.tile_size)
        stage = runner.stage("points", stage_key, polygons.stage.n_tiles, _tile, polygons, *settings)
        points = Points(stage, polygons.space, polygons.count, key)
    if raster is None:
        return points
    runs = touched_runs(raster, polygons.bounds())
    layer = store_layer(runner, raster, runs, layer_key(runner, raster, runs), notes)
    return weigh_by_population(runner, polygons, points, layer, target, regions.ids, notes)[1]


def _tile(tile: int, polygons: Polygons, method: str, delta: float | None, target: int, seed: int) -> Record:
    rings = polygons.rings(tile)
    space = polygons.space
    areas = true_areas(rings, space)
    if delta:
        spacing = np.full(len(rings), delta)
    else:
        spacing = np.sqrt(areas / target_counts(areas, polygons.median_area, target))
    if method == "cells":
        return pieces_record(cut(rings, space, spacing), rings)
    # The shortest scale in the region's box, so that a step is never less than the spacing on the ground.
    middle = rings.bounds[:, [0, 2]].mean(axis=1)
    in_south = np.column_stack(space.scales(rings.bounds[:, 1], middle))
    in_north = np.column_stack(space.scales(rings.bounds[:, 3], middle))
    scales = np.minimum(in_south, in_north)
    found = []
    for shape, step, count in zip(rings.to_shapely(), spacing[:, None] / scales, areas / spacing**2, strict=True):
        # A region's own outline seeds it, so its points do not depend on the others.
        rng = np.random.default_rng([seed, zlib.crc32(shape.wkb)])
        if method == "uniform":
            found.append(scatter.uniform(shape, max(round(count), 1), rng))
        elif method == "regular":
            found.append(scatter.regular(shape, step))
        else:
            found.append(scatter.inhibited(shape, step, rng))
    counts = np.array([len(each) for each in found])
    x, y = np.concatenate(found).T
    region = np.repeat(np.arange(len(counts)), counts)
    weight = space.area_scale(y, x)
    return Record({"counts": counts, "x": x, "y": y, "weight": weight / np.bincount(region, weight)[region]})
