"""The regions cut by other polygons."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.rings import Rings, box_around, polygon_parts
from sdalgcp_dask.stages.polygons import Polygons

_SLIVER = 1e-6  # of a region's area
_MISMATCH = 1e-3
_FEW_VERTICES = 100


@dataclass(frozen=True)
class Cuts:
    """Sorted by region. The pieces of a ``tiled`` region make up all of it, once."""

    region: Ints
    target: Ints
    area: Floats  # on the ground
    is_cut: Bools
    tiled: Bools
    cut: Rings | None = None  # the outlines of the pieces that are cut, if they were asked for

    @classmethod
    def uncut(cls, count: int) -> "Cuts":
        """Every region as one piece of target 0, with no area measured."""
        everywhere = np.ones(count, bool)
        return cls(np.arange(count), np.zeros(count, int), np.full(count, np.nan), ~everywhere, everywhere)


def cut_regions(runner: Runner, regions: Polygons, targets: Polygons, outlines: bool) -> Cuts:
    tiles = runner.map("overlay", _cut_tile, range(regions.stage.n_tiles), regions, targets, outlines)
    region, target, area, is_cut, tiled = (
        np.concatenate([getattr(tile, name) for tile in tiles])
        for name in ("region", "target", "area", "is_cut", "tiled")
    )
    cut = [tile.cut for tile in tiles if tile.cut is not None]
    return Cuts(region, target, area, is_cut, tiled, Rings.concatenate(cut) if cut else None)


def _cut_tile(tile: int, regions: Polygons, targets: Polygons, outlines: bool) -> Cuts:
    rings = regions.rings(tile)
    near = targets.touching(box_around(rings.bounds))
    shapes = rings.to_shapely()
    others = targets.select(near)
    own, other = shapely.STRtree(shapely.box(*others.bounds.T)).query(shapes)
    order = np.lexsort((other, own))
    own = own[order]
    other = other[order]
    area, moments = shared_moments(rings, others, own, other)
    share = area / rings.signed_areas[own]
    own, other, area, moments, share = (array[share > _SLIVER] for array in (own, other, area, moments, share))
    is_cut = share < 1 - _SLIVER
    centroid = moments / area[:, None] + rings.bounds[own, :2]
    # Equal area alone could come from overlapping targets. Equal centroids too, it hardly can.
    offset = centroid - shapely.get_coordinates(shapely.centroid(shapes))[own]
    drift = np.hypot(*(np.bincount(own, share * axis, len(shapes)) for axis in offset.T))
    tiled = (np.abs(np.bincount(own, share, len(shapes)) - 1) < 1e-5) & (drift < 1e-5 * shapely.length(shapes))
    cut = None
    if outlines and is_cut.any():
        cut = _outlines(shapes[own[is_cut]], others.to_shapely()[other[is_cut]], area[is_cut], centroid[is_cut])
    ground = area * regions.space.area_scale(centroid[:, 1], centroid[:, 0])
    return Cuts(own + regions.span(tile).start, near[other], ground, is_cut, tiled[own], cut)


def _outlines(regions: np.ndarray, targets: np.ndarray, area: Floats, centroid: Floats) -> Rings:
    """The pieces, which are checked against their known areas."""
    pieces = shapely.intersection(regions, _nearby_part(targets, regions), grid_size=_snapping_grid(regions))
    mixed = ~np.isin(shapely.get_type_id(pieces), (3, 6))
    pieces[mixed] = [polygon_parts(piece) for piece in pieces[mixed]]
    if (wrong := np.abs(shapely.area(pieces) - area) > _MISMATCH * shapely.area(regions)).any():
        x, y = centroid[wrong][0]
        raise InputError(
            f"The polygons cannot be cut near x {x:.7g}, y {y:.7g}. Simplify or snap their outlines there."
        )
    # A square of the same area stands for a sliver that the snapping removed.
    lost = shapely.is_empty(pieces)
    half = np.sqrt(area)[:, None] / 2
    pieces[lost] = shapely.box(*np.hstack([centroid - half, centroid + half])[lost].T)
    return Rings.from_shapely(pieces)


def _snapping_grid(shapes: np.ndarray) -> float:
    """Without snapping, GEOS can return nothing for polygons whose edges nearly coincide, as a district's do."""
    thinnest = (shapely.area(shapes) / shapely.length(shapes)).min()
    return float(2 ** np.floor(np.log2(max(1e-7 * thinnest, 1e-13 * np.abs(shapely.bounds(shapes)).max()))))


def _nearby_part(targets: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """An intersection costs all of a coastline's vertices. Clipping it to the region's box first costs little."""
    bounds = shapely.bounds(regions)
    boxes = bounds + (bounds[:, 2:] - bounds[:, :2]).max(axis=1, keepdims=True) * np.array([-1, -1, 1, 1]) / 97
    clipped = targets.copy()
    changed = np.flatnonzero(shapely.get_num_coordinates(targets) > _FEW_VERTICES)
    for index in changed:
        with suppress(shapely.errors.GEOSException):
            clipped[index] = shapely.clip_by_rect(targets[index], *boxes[index])
    # Clipping is not promised to give a valid polygon.
    spoilt = changed[~shapely.is_valid(clipped[changed])]
    clipped[spoilt] = targets[spoilt]
    return clipped
