"""Which polygons hold which points."""

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints, for_kernel, strict_kernel
from sdalgcp_dask.geometry.rings import Rings, offsets_of

_ON_EDGE = 1e-13  # of the coordinates' size


def contained(rings: Rings, x: Floats, y: Floats) -> tuple[Ints, Ints]:
    """Each point and polygon that holds it. A point that is only on edges goes to the first such polygon."""
    point, polygon, on_edge = _hits(rings, x, y)
    inside = np.zeros(len(x), dtype=bool)
    inside[point[~on_edge]] = True
    edges = np.flatnonzero(~inside[point])
    first_edges = edges[np.unique(point[edges], return_index=True)[1]]
    kept = np.append(np.flatnonzero(~on_edge), first_edges)
    return point[kept], polygon[kept]


def owners(rings: Rings, x: Floats, y: Floats) -> Ints:
    """For each point the smallest polygon that holds it, or -1."""
    point, polygon = contained(rings, x, y)
    owner = np.full(len(x), -1)
    owner[point] = polygon
    shared = np.flatnonzero(np.bincount(point, minlength=len(x))[point] > 1)
    areas = np.abs(rings.signed_areas)[polygon[shared]]
    smallest_first = shared[np.lexsort((polygon[shared], areas))]
    for hit in smallest_first[::-1]:
        owner[point[hit]] = polygon[hit]
    return owner


def _hits(rings: Rings, x: Floats, y: Floats) -> tuple[Ints, Ints, Bools]:
    if not len(rings) or not len(x):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool)
    order = np.argsort(y, kind="stable")
    slack = _ON_EDGE * float(np.abs(rings.bounds).max())
    room = len(x) + 64
    while True:
        hits = np.empty((3, room), np.int64)
        count = _scan(*rings.outline, x[order], y[order], slack, hits)
        if count <= room:
            return order[hits[0, :count]], hits[1, :count], hits[2, :count] == 1
        room = count


@strict_kernel
def _scan(
    ring_x: Floats,
    ring_y: Floats,
    ring_offsets: Ints,
    polygon_offsets: Ints,
    x: Floats,
    y: Floats,
    slack: float,
    hits: Ints,
) -> int:
    """Count the edges east of each point, for points sorted by y. Returns the hits, even if they do not all fit."""
    count = 0
    near = np.empty(len(x), np.int64)
    heights = np.empty(len(x))
    state = np.empty(len(x), np.int8)
    for polygon in range(len(polygon_offsets) - 1):
        west = np.inf
        south = np.inf
        east = -np.inf
        north = -np.inf
        held = 0
        for k in range(ring_offsets[polygon_offsets[polygon]], ring_offsets[polygon_offsets[polygon + 1]]):
            west = min(west, ring_x[k] - slack)
            east = max(east, ring_x[k] + slack)
            south = min(south, ring_y[k] - slack)
            north = max(north, ring_y[k] + slack)
        for point in range(_first_above(y, len(y), south), len(y)):
            if y[point] > north:
                break
            if west <= x[point] <= east:
                near[held] = point
                heights[held] = y[point]
                state[held] = 0
                held += 1
        for ring in range(polygon_offsets[polygon], polygon_offsets[polygon + 1] if held else 0):
            for k in range(ring_offsets[ring], ring_offsets[ring + 1] - 1):
                rising = ring_y[k] < ring_y[k + 1]
                low = k if rising else k + 1
                high = k + 1 if rising else k
                dx = ring_x[high] - ring_x[low]
                dy = ring_y[high] - ring_y[low]
                for j in range(_first_above(heights, held, ring_y[low] - slack), held):
                    if heights[j] > ring_y[high] + slack:
                        break
                    across = x[near[j]] - ring_x[low]
                    side = dx * (heights[j] - ring_y[low]) - dy * across
                    if abs(side) <= slack * (abs(dx) + dy) and min(dx, 0) - slack <= across <= max(dx, 0) + slack:
                        state[j] |= 2
                    elif side > 0 and ring_y[low] <= heights[j] < ring_y[high]:
                        state[j] ^= 1
        for j in range(held):
            if state[j] and count < hits.shape[1]:
                hits[0, count] = near[j]
                hits[1, count] = polygon
                hits[2, count] = state[j] >> 1
            count += state[j] > 0
    return count


@strict_kernel
def _first_above(values: Floats, count: int, bound: float) -> int:
    low = 0
    high = count
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound:
            low = middle + 1
        else:
            high = middle
    return low


def moved_inside(rings: Rings, counts: Ints, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Polygon ``i`` owns the next ``counts[i]`` points. One that lies outside goes just past the nearest edge."""
    x = x.astype(float)
    y = y.astype(float)
    is_edge = np.ones(len(rings.x), dtype=bool)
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
        first = vertex_offsets[polygon]
        last = vertex_offsets[polygon + 1]
        xs = ring_x[first:last]
        ys = ring_y[first:last]
        is_edge = edges[first:last]
        for point in range(offsets[polygon], offsets[polygon + 1]):
            if _holds(xs, ys, is_edge, x[point], y[point]):
                continue
            least = np.inf
            near_x = x[point]
            near_y = y[point]
            inward_x = 0.0
            inward_y = 0.0
            for k in range(len(xs) - 1):
                dx = xs[k + 1] - xs[k]
                dy = ys[k + 1] - ys[k]
                if is_edge[k] and (dx != 0 or dy != 0):
                    along = ((x[point] - xs[k]) * dx + (y[point] - ys[k]) * dy) / (dx * dx + dy * dy)
                    along = min(max(along, 0.001), 0.999)
                    gap = (xs[k] + along * dx - x[point]) ** 2 + (ys[k] + along * dy - y[point]) ** 2
                    # Of two equally near edges the first wins, whatever the rounding.
                    if gap < least * (1 - 1e-6):
                        # Shells run anticlockwise and holes clockwise, so the inside is on the left.
                        least = gap
                        near_x = xs[k] + along * dx
                        near_y = ys[k] + along * dy
                        inward_x = -dy
                        inward_y = dx
            x[point] = near_x
            y[point] = near_y
            for nudge in (1e-4, 1e-6, 1e-8):
                if _holds(xs, ys, is_edge, near_x + nudge * inward_x, near_y + nudge * inward_y):
                    x[point] = near_x + nudge * inward_x
                    y[point] = near_y + nudge * inward_y
                    break
