"""The regions cut by other polygons."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.geometry.rings import Rings, box_around, polygon_parts
from sdalgcp_dask.pipeline.polygons import Polygons
from sdalgcp_dask.pipeline.runner import Runner

_SLIVER = 1e-6  # of a region's area
_FEW_VERTICES = 100


@dataclass(frozen=True)
class Cuts:
    """Sorted by region. The pieces of a ``tiled`` region make up all of it, once."""

    region: Ints
    target: Ints
    area: Floats
    is_cut: Bools
    tiled: Bools
    cut: Rings | None = None


def cut_regions(runner: Runner, regions: Polygons, targets: Polygons | None) -> Cuts:
    """Without targets, every region is one piece of target 0."""
    if targets is None:
        count = regions.count
        area = np.concatenate(runner.map("areas", _areas, range(regions.stage.n_tiles), regions))
        return Cuts(np.arange(count), np.zeros(count, int), area, np.zeros(count, bool), np.ones(count, bool))
    tiles = runner.map("overlay", _cut_tile, range(regions.stage.n_tiles), regions, targets)
    region, target, area, is_cut, tiled = (
        np.concatenate([getattr(tile, name) for tile in tiles])
        for name in ("region", "target", "area", "is_cut", "tiled")
    )
    cut = [tile.cut for tile in tiles if tile.cut is not None]
    return Cuts(region, target, area, is_cut, tiled, Rings.concatenate(cut) if cut else None)


def _areas(tile: int, regions: Polygons) -> Floats:
    return ground_areas(regions.rings(tile).to_shapely(), regions.space)


def _cut_tile(tile: int, regions: Polygons, targets: Polygons) -> Cuts:
    rings = regions.rings(tile)
    near = targets.touching(box_around(rings.bounds))
    shapes, others = rings.to_shapely(), targets.select(near).to_shapely() if len(near) else np.zeros(0, object)
    shapely.prepare(others)
    other, own = shapely.STRtree(shapes).query(others, predicate="intersects")
    order = np.lexsort((other, own))
    other, own = other[order], own[order]
    pieces, crossing = shapes[own], ~shapely.contains_properly(others[other], shapes[own])
    nearby = _nearby_part(others[other[crossing]], pieces[crossing])
    pieces[crossing] = shapely.intersection(pieces[crossing], nearby, grid_size=_snapping_grid(shapes))
    share = shapely.area(pieces) / shapely.area(shapes)[own]
    other, own, pieces, share = (array[share > _SLIVER] for array in (other, own, pieces, share))
    is_cut = share < 1 - _SLIVER
    mixed = ~np.isin(shapely.get_type_id(pieces), (3, 6))
    pieces[mixed] = [polygon_parts(piece) for piece in pieces[mixed]]
    # Equal area alone could come from overlapping targets. Equal centroids too, it hardly can.
    offset = shapely.get_coordinates(shapely.centroid(pieces)) - shapely.get_coordinates(shapely.centroid(shapes))[own]
    drift = np.hypot(*(np.bincount(own, share * axis, len(shapes)) for axis in offset.T))
    tiled = (np.abs(np.bincount(own, share, len(shapes)) - 1) < 1e-5) & (drift < 1e-5 * shapely.length(shapes))
    cut = Rings.from_shapely(pieces[is_cut]) if is_cut.any() else None
    return Cuts(
        own + regions.span(tile).start, near[other], ground_areas(pieces, regions.space), is_cut, tiled[own], cut
    )


def _snapping_grid(shapes: np.ndarray) -> float:
    """Without snapping, GEOS can return nothing for polygons whose edges nearly coincide, as a district's do."""
    thinnest = (shapely.area(shapes) / shapely.length(shapes)).min()
    return float(2 ** np.floor(np.log2(max(1e-7 * thinnest, 1e-13 * np.abs(shapely.bounds(shapes)).max()))))


def _nearby_part(targets: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """An intersection costs all of a coastline's vertices. Clipping it to the region's box first costs little."""
    bounds = shapely.bounds(regions)
    boxes = bounds + (bounds[:, 2:] - bounds[:, :2]).max(axis=1, keepdims=True) * np.array([-1, -1, 1, 1]) / 97
    clipped, changed = targets.copy(), np.flatnonzero(shapely.get_num_coordinates(targets) > _FEW_VERTICES)
    for index in changed:
        with suppress(shapely.errors.GEOSException):
            clipped[index] = shapely.clip_by_rect(targets[index], *boxes[index])
    # Clipping is not promised to give a valid polygon.
    spoilt = changed[~shapely.is_valid(clipped[changed])]
    clipped[spoilt] = targets[spoilt]
    return clipped
