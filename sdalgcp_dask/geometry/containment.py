"""Which polygons hold which points."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints, strict_kernel
from sdalgcp_dask.geometry.rings import Rings

_ON_EDGE = 1e-13  # of the coordinates' size


def contained(rings: Rings, x: Floats, y: Floats) -> tuple[Ints, Ints]:
    """Each point and polygon that holds it. A point that is only on edges goes to the first such polygon."""
    point, polygon, on_edge = _hits(rings, x, y)
    inside = np.zeros(len(x), dtype=bool)
    inside[point[~on_edge]] = True
    edges = np.flatnonzero(~inside[point])
    kept = np.append(np.flatnonzero(~on_edge), edges[np.unique(point[edges], return_index=True)[1]])
    return point[kept], polygon[kept]


def owners(rings: Rings, x: Floats, y: Floats) -> Ints:
    """For each point the smallest polygon that holds it, or -1."""
    point, polygon = contained(rings, x, y)
    owner = np.full(len(x), -1)
    owner[point] = polygon
    shared = np.flatnonzero(np.bincount(point, minlength=len(x))[point] > 1)
    for hit in shared[np.lexsort((polygon[shared], np.abs(rings.signed_areas)[polygon[shared]]))][::-1]:
        owner[point[hit]] = polygon[hit]
    return owner


def _hits(rings: Rings, x: Floats, y: Floats) -> tuple[Ints, Ints, Bools]:
    if not len(rings) or not len(x):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool)
    order, slack = np.argsort(y, kind="stable"), _ON_EDGE * float(np.abs(rings.bounds).max())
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
    count, near, heights, state = 0, np.empty(len(x), np.int64), np.empty(len(x)), np.empty(len(x), np.int8)
    for polygon in range(len(polygon_offsets) - 1):
        west, south, east, north, held = np.inf, np.inf, -np.inf, -np.inf, 0
        for k in range(ring_offsets[polygon_offsets[polygon]], ring_offsets[polygon_offsets[polygon + 1]]):
            west, east = min(west, ring_x[k] - slack), max(east, ring_x[k] + slack)
            south, north = min(south, ring_y[k] - slack), max(north, ring_y[k] + slack)
        for point in range(_first_above(y, len(y), south), len(y)):
            if y[point] > north:
                break
            if west <= x[point] <= east:
                near[held], heights[held], state[held] = point, y[point], 0
                held += 1
        for ring in range(polygon_offsets[polygon], polygon_offsets[polygon + 1] if held else 0):
            for k in range(ring_offsets[ring], ring_offsets[ring + 1] - 1):
                low, high = (k, k + 1) if ring_y[k] < ring_y[k + 1] else (k + 1, k)
                dx, dy = ring_x[high] - ring_x[low], ring_y[high] - ring_y[low]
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
                hits[0, count], hits[1, count], hits[2, count] = near[j], polygon, state[j] >> 1
            count += state[j] > 0
    return count


@strict_kernel
def _first_above(values: Floats, count: int, bound: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < bound else (low, middle)
    return low
