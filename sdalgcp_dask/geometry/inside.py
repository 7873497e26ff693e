"""Moving a piece's centroid into its polygon, where a concave outline has left it outside."""

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints, for_kernel, strict_kernel
from sdalgcp_dask.geometry.rings import Rings, offsets_of


def moved_inside(rings: Rings, counts: Ints, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Polygon ``i`` owns the next ``counts[i]`` points. One that lies outside goes just past the nearest edge."""
    x, y, is_edge = x.astype(float), y.astype(float), np.ones(len(rings.x), dtype=bool)
    is_edge[rings.ring_offsets[1:] - 1] = False
    _move(for_kernel(rings.x), for_kernel(rings.y), is_edge, rings.vertex_offsets, offsets_of(counts), x, y)
    return x, y


@strict_kernel
def _holds(xs: Floats, ys: Floats, is_edge: np.ndarray, x: float, y: float) -> bool:
    inside = False
    for k in range(len(xs) - 1):
        if (ys[k] > y) != (ys[k + 1] > y) and is_edge[k]:
            inside ^= x - xs[k] < (y - ys[k]) / (ys[k + 1] - ys[k]) * (xs[k + 1] - xs[k])
    return inside


@strict_kernel
def _move(
    ring_x: Floats, ring_y: Floats, edges: np.ndarray, vertex_offsets: Ints, offsets: Ints, x: Floats, y: Floats
) -> None:
    for polygon in range(len(offsets) - 1):
        first, last = vertex_offsets[polygon], vertex_offsets[polygon + 1]
        xs, ys, is_edge = ring_x[first:last], ring_y[first:last], edges[first:last]
        for point in range(offsets[polygon], offsets[polygon + 1]):
            if _holds(xs, ys, is_edge, x[point], y[point]):
                continue
            least, near_x, near_y, inward_x, inward_y = np.inf, x[point], y[point], 0.0, 0.0
            for k in range(len(xs) - 1):
                dx, dy = xs[k + 1] - xs[k], ys[k + 1] - ys[k]
                if is_edge[k] and (dx != 0 or dy != 0):
                    along = ((x[point] - xs[k]) * dx + (y[point] - ys[k]) * dy) / (dx * dx + dy * dy)
                    along = min(max(along, 0.001), 0.999)
                    gap = (xs[k] + along * dx - x[point]) ** 2 + (ys[k] + along * dy - y[point]) ** 2
                    # Of two equally near edges the first wins, whatever the rounding.
                    if gap < least * (1 - 1e-6):
                        # Shells run anticlockwise and holes clockwise, so the inside is on the left.
                        least, near_x, near_y, inward_x, inward_y = gap, xs[k] + along * dx, ys[k] + along * dy, -dy, dx
            x[point], y[point] = near_x, near_y
            for nudge in (1e-4, 1e-6, 1e-8):
                if _holds(xs, ys, is_edge, near_x + nudge * inward_x, near_y + nudge * inward_y):
                    x[point], y[point] = near_x + nudge * inward_x, near_y + nudge * inward_y
                    break
