"""Exact overlaps of polygons with the cells of a grid.

By Green's theorem, a polygon's area in a cell is the signed sum, over its edges, of the cell's area to the
right of the edge. Each edge adds the change in that quantity from one column to the next, and a running sum
along the row recovers it. The first moments work the same way. The cost is the window plus the outline.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, strict_kernel
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.geometry.rings import Rings

# An overlap below this share of a cell, or of a polygon smaller than a cell, is rounding at a grid line.
_NEGLIGIBLE = 1e-9
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Coverage:
    """One entry for each polygon and cell that overlap, sorted by polygon, row and column."""

    polygon: Ints  # int32, like row and col
    row: Ints
    col: Ints
    fraction: Floats  # of the cell, in (0, 1]
    # The overlap's centroid in grid coordinates; empty unless asked for.
    x: Floats = field(default_factory=lambda: np.empty(0))
    y: Floats = field(default_factory=lambda: np.empty(0))


def cover(rings: Rings, shape: tuple[int, int] | Ints, centroids: bool = False) -> Coverage:
    """Cut valid polygons with the grid whose cell (r, c) is [c, c + 1] x [r, r + 1].

    ``shape`` is (rows, columns), or (polygons, 2) to give each polygon its own. What lies beyond it is left
    out, and costs no memory. The rings may be reflected, as by a north-up raster's transform.
    """
    windows = _windows(rings, np.asarray(shape))
    rows = windows[:, 2]
    cols = windows[:, 3]
    sizes = rows * cols
    capacity = int(min(sizes.sum(), max(2 * sizes.max(initial=0), TUNING.overlaps_at_once)))
    depth = 3 if centroids else 1
    changes = np.zeros((depth, (rows * (cols + 1)).max(initial=0)))
    batches: list[list[np.ndarray]] = []
    done = 0
    while done < len(rings) or not batches:
        cells = np.empty((3, capacity), np.int32)
        values = np.empty((depth, capacity))
        done, count = _cover_polygons(*rings.outline, rings.signed_areas, windows, done, changes, cells, values)
        batches.append([*cells[:, :count], *values[:, :count]])
    if len(batches) == 1:
        return Coverage(*batches[0])
    return Coverage(*(np.concatenate(column) for column in zip(*batches, strict=True)))


def _windows(rings: Rings, shape: Ints) -> Ints:
    """First row, first column, height and width of each polygon's box within the grid, (polygons, 4)."""
    if not np.isfinite(rings.bounds).all():
        raise ValueError("A polygon has a vertex that is not finite.")
    start = np.clip(np.floor(rings.bounds[:, [1, 0]]), 0, shape)
    stop = np.clip(np.ceil(rings.bounds[:, [3, 2]]), 0, shape)
    return np.ascontiguousarray(np.column_stack([start, stop - start]), dtype=np.int64)


@strict_kernel
def _add_edge(x0: float, y0: float, x1: float, y1: float, sign: float, rows: int, cols: int, changes: Floats) -> None:
    """Add an edge with ``y0 < y1``, in the window's coordinates, to ``changes`` (1 or 3, cells)."""
    moments = changes.shape[0] > 1
    for row in range(int(max(y0, 0.0)), math.ceil(min(y1, float(rows)))):
        start = max(y0, float(row))
        stop = min(y1, row + 1.0)
        left = x0 + (x1 - x0) * ((start - y0) / (y1 - y0))
        right = x1 - (x1 - x0) * ((y1 - stop) / (y1 - y0))
        v_left = start - row
        v_right = stop - row
        if left > right:
            left, right = right, left
            v_left = stop - row
            v_right = start - row
        if left >= cols:
            continue
        # Column -1 stands for everything to the left of the window.
        col = -1 if left < 0.0 else int(left)
        x = left
        v = v_left
        while col < cols:
            last = right <= col + 1.0
            x_end = right if last else col + 1.0
            v_end = v_right if last else v_left + (v_right - v_left) * ((x_end - left) / (right - left))
            height = sign * abs(v_end - v)
            u = 1.0 if col < 0 else x - col
            u_end = 1.0 if col < 0 else x_end - col
            here = row * (cols + 1) + max(col, 0)
            after = row * (cols + 1) + col + 1
            behind = height * (u + u_end) / 2
            changes[0, here] += height - behind
            changes[0, after] += behind
            if moments:
                behind = height * (u * u + u * u_end + u_end * u_end) / 6
                changes[1, here] += height / 2 - behind
                changes[1, after] += behind
                behind = height * (u * (2 * v + v_end) + u_end * (v + 2 * v_end)) / 6
                changes[2, here] += height * (v + v_end) / 2 - behind
                changes[2, after] += behind
            if last:
                break
            x = x_end
            v = v_end
            col = col + 1


@strict_kernel
def _cover_polygons(
    x: Floats,
    y: Floats,
    ring_offsets: Ints,
    polygon_offsets: Ints,
    areas: Floats,
    windows: Ints,
    first: int,
    changes: Floats,
    cells: Ints,
    values: Floats,
) -> tuple[int, int]:
    """Cover polygons from ``first`` on, until the output could overflow.

    ``windows`` (polygons, 4) holds each first row, first column, height and width. ``changes`` is zero on
    entry and on return. ``cells`` (3, capacity) receives polygon, row and column, and ``values`` (1 or 3,
    capacity) fraction, x and y. Returns the next polygon and the number of overlaps written.
    """
    moments = values.shape[0] > 1
    count = 0
    for polygon in range(first, len(areas)):
        top = windows[polygon, 0]
        left = windows[polygon, 1]
        rows = windows[polygon, 2]
        cols = windows[polygon, 3]
        if rows * cols == 0:
            continue
        if count + rows * cols > cells.shape[1]:
            return polygon, count
        winding = 1.0 if areas[polygon] > 0 else -1.0
        travel = 0.0
        for ring in range(polygon_offsets[polygon], polygon_offsets[polygon + 1]):
            for k in range(ring_offsets[ring], ring_offsets[ring + 1] - 1):
                rising = y[k] - top <= y[k + 1] - top
                low = k if rising else k + 1
                high = k + 1 if rising else k
                sign = -winding if rising else winding
                x0 = x[low] - left
                y0 = y[low] - top
                x1 = x[high] - left
                y1 = y[high] - top
                travel += y1 - y0
                if y0 < y1 and y1 > 0.0 and y0 < rows and min(x0, x1) < cols:
                    _add_edge(x0, y0, x1, y1, sign, rows, cols, changes)
        least = max(_NEGLIGIBLE * min(abs(areas[polygon]), 1.0), _ROUNDING * min(travel, 1.0))
        for row in range(rows):
            area = 0.0
            u_moment = 0.0
            v_moment = 0.0
            for col in range(cols + 1):
                cell = row * (cols + 1) + col
                area += changes[0, cell]
                changes[0, cell] = 0.0
                if moments:
                    u_moment += changes[1, cell]
                    v_moment += changes[2, cell]
                    changes[1, cell] = 0.0
                    changes[2, cell] = 0.0
                if area > least and col < cols:
                    cells[0, count] = polygon
                    cells[1, count] = top + row
                    cells[2, count] = left + col
                    values[0, count] = 1.0 if area > 1.0 - _ROUNDING else area
                    if moments:
                        values[1, count] = left + col + min(max(u_moment / area, 0.0), 1.0)
                        values[2, count] = top + row + min(max(v_moment / area, 0.0), 1.0)
                    count += 1
    return len(areas), count
