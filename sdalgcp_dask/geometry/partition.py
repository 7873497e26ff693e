"""Polygons merged into a window, and a window cut into the cells of a grid."""

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.geometry.rings import Rings, polygon_parts

_HAIR = 1e-6  # of a typical polygon's side: vertices this close differ only by rounding


def merge(polygons: np.ndarray) -> shapely.Geometry:
    """The union, by the quick route where the polygons share their edges exactly."""
    if len(polygons) == 1:
        return polygons[0]
    try:
        merged = shapely.coverage_union_all(polygons)
        if merged.is_valid:
            return merged
    except shapely.errors.GEOSException:
        pass
    return shapely.union_all(polygons)


def merge_welded(polygons: np.ndarray) -> shapely.Geometry:
    """The union, which for many polygons closes the gaps that rounding has left between neighbours.

    In some published maps each polygon has its own rounding of a shared vertex. Their exact union is slow, and has a
    hole at every few vertices. Here such vertices are welded, the edges that neighbours then share are dropped, and
    GEOS sees only the rest.
    """
    if len(polygons) < TUNING.welded_polygons:
        return merge(polygons)
    rings = Rings.from_shapely(polygons)
    hair = _HAIR * np.sqrt(np.median(rings.signed_areas))
    vertex, member = _weld(rings, hair)
    standing_in = member[vertex]
    places = np.column_stack([rings.x[standing_in], rings.y[standing_in]])
    if np.array_equal(places[:, 0], rings.x) and np.array_equal(places[:, 1], rings.y):
        return merge(polygons)
    lines = _lines(places, _unshared_edges(rings, vertex))
    # The lines may cross, where polygons overlap. Each face between them is all inside the union or all outside.
    # A union nodes them even where they nearly coincide, which shapely.node does not.
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    inside = np.unique(shapely.STRtree(polygons).query(_probes(faces, 2 * hair), "dwithin", distance=2 * hair)[0])
    return shapely.coverage_union_all(faces[inside])


def _probes(faces: np.ndarray, margin: float) -> np.ndarray:
    """A point in each face, clear of its outline if there is room. The quick one may lie in a spike of a lake."""
    probes = shapely.point_on_surface(faces)
    has_room = shapely.area(faces) > margin * shapely.length(faces)
    doubtful = has_room & shapely.dwithin(probes, shapely.boundary(faces), 2 * margin)
    probes[doubtful] = shapely.get_point(shapely.maximum_inscribed_circle(faces[doubtful]), 0)
    return probes


def _weld(rings: Rings, hair: float) -> tuple[Ints, Ints]:
    """A number for each vertex, which those within a hair of it share, and one vertex that has each number."""
    col = _clusters(rings.x, hair)[0]
    row = _clusters(rings.y, hair)[0]
    return _clusters(col * len(row) + row, 0)


def _clusters(values: np.ndarray, gap: float) -> tuple[Ints, Ints]:
    """Each value's cluster, where a new one starts after more than ``gap``, and one member of each."""
    order = np.argsort(values)
    is_first = np.append(True, np.diff(values[order]) > gap)
    cluster = np.empty(len(values), np.int64)
    cluster[order] = np.cumsum(is_first) - 1
    return cluster, order[is_first]


def _unshared_edges(rings: Rings, vertex: Ints) -> Ints:
    """Where each edge starts that no neighbour runs along in the other direction."""
    starts = np.delete(np.arange(len(vertex)), rings.ring_offsets[1:] - 1)
    tail = vertex[starts]
    head = vertex[starts + 1]
    edge = _clusters(np.minimum(tail, head) * len(vertex) + np.maximum(tail, head), 0)[0]
    net_direction = np.bincount(edge, np.sign(head - tail))
    return starts[net_direction[edge] != 0]


def _lines(places: Floats, starts: Ints) -> np.ndarray:
    """A line for each run of consecutive edges."""
    vertices = np.union1d(starts, starts + 1)
    begins_line = ~np.isin(vertices, starts + 1)
    return shapely.linestrings(places[vertices], indices=np.cumsum(begins_line) - 1)


def clip_grid(window: shapely.Geometry, x_edges: Floats, y_edges: Floats) -> tuple[np.ndarray, Ints, Ints]:
    """The cells that overlap the window, clipped to it, with their rows and columns. ``y_edges`` descend."""
    cells = []
    rows = []
    cols = []
    for row in range(len(y_edges) - 1):
        # A strip has few of the window's vertices, so clipping to it is quick.
        strip = polygon_parts(window.intersection(shapely.box(x_edges[0], y_edges[row + 1], x_edges[-1], y_edges[row])))
        shapely.prepare(strip)
        boxes = shapely.box(x_edges[:-1], y_edges[row + 1], x_edges[1:], y_edges[row])
        col = np.flatnonzero(shapely.intersects(strip, boxes))
        own = boxes[col]
        crossing = ~shapely.covers(strip, own)
        own[crossing] = [polygon_parts(piece) for piece in shapely.intersection(own[crossing], strip)]
        kept = shapely.area(own) > 1e-12 * min(shapely.area(boxes[0]), window.area)
        cells.append(own[kept])
        cols.append(col[kept])
        rows.append(np.full(kept.sum(), row))
    return np.concatenate(cells), np.concatenate(rows), np.concatenate(cols)
