"""Exact overlaps of polygons with the cells of a grid."""

from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.geometry.coverage_kernels import cover_polygons
from sdalgcp_dask.geometry.rings import Rings

_BATCH = 1 << 21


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
    capacity = int(min(sizes.sum(), max(2 * sizes.max(initial=0), _BATCH)))
    depth = 3 if centroids else 1
    changes = np.zeros((depth, (rows * (cols + 1)).max(initial=0)))
    batches: list[list[np.ndarray]] = []
    done = 0
    while done < len(rings) or not batches:
        cells = np.empty((3, capacity), np.int32)
        values = np.empty((depth, capacity))
        done, count = cover_polygons(*rings.outline, rings.signed_areas, windows, done, changes, cells, values)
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
