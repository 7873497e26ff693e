"""The outlines of areas and of their groups, packed on a grid as ``outlines.js`` reads them."""

import numpy as np
import pyproj
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.rings import Rings, polygon_parts
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.outputs.atlas.packing import packed_integers

_FINEST_DETAIL = 1024  # cells across an area
_COARSEST_DETAIL = 8
_MOST_CELLS = 2**30  # across the map, so that a coordinate fits 32 bits
MOST_VERTICES = 2_500_000  # about 10 MB
_SLIVER = 0.1  # of a group's smallest area


def dissolved(shapes: np.ndarray) -> shapely.Geometry:
    """One outline around some areas, without the slivers that lie between neighbours which were drawn apart."""
    least = _SLIVER * shapely.area(shapes).min()
    parts = shapely.get_parts(polygon_parts(shapely.union_all(shapely.make_valid(shapes))))
    holes = [[ring for ring in part.interiors if shapely.Polygon(ring).area > least] for part in parts]
    return shapely.MultiPolygon([(part.exterior, own) for part, own in zip(parts, holes, strict=True)])


def pack_outlines(rings: Rings, space: Space) -> dict[str, object]:
    """``step`` is the grid's side, in metres if there is a CRS."""
    step, grid, sizes = snap_to_grid(_in_plane(rings, space), MOST_VERTICES)
    steps = np.diff(grid, axis=0, prepend=0)
    return {
        "step": step,
        "x": packed_integers(steps[:, 0]),
        "y": packed_integers(steps[:, 1]),
        "ringSizes": packed_integers(sizes),
        "ringCounts": packed_integers(np.diff(rings.polygon_offsets)),
    }


def _in_plane(rings: Rings, space: Space) -> Rings:
    """Longitudes and latitudes get an equal-area projection around the map's middle."""
    if space.crs is None:
        return rings
    if not space.wraps:
        return rings.with_coordinates(rings.x * space.metres_per_unit, rings.y * space.metres_per_unit)
    middle = [(values.min() + values.max()) / 2 for values in (space.unwrap(rings.x), rings.y)]
    longitude, latitude = pyproj.Transformer.from_crs(space.crs, 4326, always_xy=True).transform(*middle)
    plane = pyproj.CRS(proj="laea", lon_0=longitude, lat_0=latitude, datum="WGS84")
    x, y = pyproj.Transformer.from_crs(space.crs, plane, always_xy=True).transform(rings.x, rings.y)
    return rings.with_coordinates(x, y)


def snap_to_grid(rings: Rings, most_vertices: int) -> tuple[float, Ints, Ints]:
    """The grid's step, the vertices (V, 2) on it, and the number that each ring keeps.

    Small areas keep finer detail than large ones. A vertex moves by the smallest area that has it, and so alike in
    all of them, which leaves no sliver between neighbours. Unlike a simplification of the coverage, this also suits
    layers that overlap, as changing boundaries do.
    """
    points = np.column_stack([rings.x - rings.x.min(), rings.y - rings.y.min()])
    sides = np.sqrt(np.abs(rings.signed_areas))
    step = float(max(sides.min() / _FINEST_DETAIL, points.max() / _MOST_CELLS))
    finest = np.rint(points / step).astype(np.int64)
    local_sides = _least_at_each_place(finest, np.repeat(sides, np.diff(rings.vertex_offsets)))
    detail = _FINEST_DETAIL
    while True:
        cells = 2 ** np.floor(np.log2(np.maximum(local_sides / detail / step, 1))).astype(np.int64)[:, None]
        grid = (finest + cells // 2) // cells * cells
        kept = _is_new(grid, rings.ring_offsets)
        if kept.sum() <= most_vertices or detail == _COARSEST_DETAIL:
            return step, grid[kept], np.add.reduceat(kept.astype(np.int64), rings.ring_offsets[:-1])
        detail //= 2


def _least_at_each_place(grid: Ints, values: Floats) -> Floats:
    place = np.unique(grid[:, 0] << 32 | grid[:, 1], return_inverse=True)[1]
    least = np.full(place.max() + 1, np.inf)
    np.minimum.at(least, place, values)
    return least[place]


def _is_new(grid: Ints, ring_offsets: Ints) -> Bools:
    """Whether each vertex starts a ring or differs from the one before."""
    is_new = np.any(np.diff(grid, axis=0, prepend=0), axis=1)
    is_new[ring_offsets[:-1]] = True
    return is_new
