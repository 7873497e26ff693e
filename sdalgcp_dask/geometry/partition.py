"""A window cut into the cells of a grid."""

import numpy as np
import shapely

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.geometry.rings import polygon_parts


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
