"""Distances to the nearest of many segments, and pieces of polygons that shrink towards those."""

from collections.abc import Callable

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, for_kernel, strict_kernel
from sdalgcp_dask.covariates.cell_kernels import WHOLE
from sdalgcp_dask.covariates.grid import Overlaps
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings, offsets_of, runs

SIDES_AWAY = 8  # a piece is cut in four while a source is within this many of its sides
_LEAF = 8  # segments
_SLIVER = 1e-4  # of its square: rounding could put the centroid of a smaller piece in the next one
_VERTICES_AT_ONCE = 1_000_000
_SQUARE = Rings(np.r_[0.0, 1, 1, 0, 0], np.r_[0.0, 0, 1, 1, 0], np.r_[0, 5], np.r_[0, 1], np.r_[False])


def box_tree(segments: Floats) -> Floats:
    """Over segments (m, 2, 3) in an order that keeps neighbours together. Box ``j`` holds ``2 j`` and ``2 j + 1``."""
    starts = np.arange(0, len(segments), _LEAF)
    leaves = 1 << (len(starts) - 1).bit_length()
    boxes = np.tile([[np.inf], [-np.inf]], (2 * leaves, 1, 3))
    boxes[leaves:][: len(starts), 0] = np.minimum.reduceat(segments.min(axis=1), starts)
    boxes[leaves:][: len(starts), 1] = np.maximum.reduceat(segments.max(axis=1), starts)
    while leaves := leaves // 2:
        pairs = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 2, 3)
        boxes[leaves : 2 * leaves] = np.stack([pairs[:, :, 0].min(axis=1), pairs[:, :, 1].max(axis=1)], axis=1)
    return boxes


def nearest_distances(places: Floats, segments: Floats, boxes: Floats) -> Floats:
    """From each of the places (3, k). It is NaN where the place is."""
    distances = np.empty(places.shape[1])
    _search(for_kernel(places.T), for_kernel(segments), for_kernel(boxes), distances)
    return distances


@strict_kernel
def _squared_distance(places: Floats, k: int, segments: Floats, j: int) -> float:
    along = length = total = 0.0
    for axis in range(3):
        step = segments[j, 1, axis] - segments[j, 0, axis]
        along += step * (places[k, axis] - segments[j, 0, axis])
        length += step * step
    share = min(max(along / length, 0.0), 1.0) if length > 0 else 0.0
    for axis in range(3):
        start = segments[j, 0, axis]
        total += (places[k, axis] - start - share * (segments[j, 1, axis] - start)) ** 2
    return total


@strict_kernel
def _search(places: Floats, segments: Floats, boxes: Floats, distances: Floats) -> None:
    leaves = len(boxes) // 2
    pending = np.empty(64, np.int64)
    nearest = 0  # The last place's is a good first guess.
    for k in range(len(places)):
        best = _squared_distance(places, k, segments, nearest)
        pending[0] = 1
        count = 1
        while count:
            count -= 1
            box = pending[count]
            gap = 0.0
            for axis in range(3):
                gap += (places[k, axis] - min(max(places[k, axis], boxes[box, 0, axis]), boxes[box, 1, axis])) ** 2
            if gap < best and box < leaves:
                pending[count] = 2 * box
                pending[count + 1] = 2 * box + 1
                count += 2
            elif gap < best:
                first = (box - leaves) * _LEAF
                for j in range(first, min(first + _LEAF, len(segments))):
                    found = _squared_distance(places, k, segments, j)
                    if found < best:
                        best = found
                        nearest = j
        distances[k] = np.sqrt(best)


def refine(
    overlaps: Overlaps, rings: Rings, split: Ints, is_coarse: Callable[[Ints, Floats, Floats, Ints], np.ndarray]
) -> tuple[Overlaps, Ints]:
    """Quarter pieces until none is coarse, and count how often each was. ``rings`` and ``split`` are of each region.

    ``is_coarse`` takes each piece's position among the regions, its centroid, and the parts in a side of its cell.
    """
    owner = np.repeat(np.arange(len(rings)), np.diff(overlaps.offsets))
    rows, cols = overlaps.each(overlaps.row), runs(overlaps.col, overlaps.length).astype(np.int16)
    origin = np.arange(len(owner))
    x, y = overlaps.centroids()
    filled = overlaps.each(overlaps.fraction) * split[owner] ** 2.0  # of the piece's own square
    shapes = Rings.concatenate([rings, _SQUARE])
    settled: list[list[np.ndarray]] = []
    while True:
        level = len(settled)
        parts = split[owner[origin]] << level
        cut = is_coarse(owner[origin], x, y, parts) & (filled > _SLIVER)
        settled.append([each[~cut] for each in (origin, x, y, filled / parts**2.0, np.full(len(x), level, np.int8))])
        if not cut.any():
            break
        shape = np.where(filled > WHOLE, len(rings), owner[origin])[cut]
        parent, x, y, filled = _quarters(shapes, shape, x[cut], y[cut], parts[cut])
        origin = origin[cut][parent]
    joined = [np.concatenate(column) for column in zip(*settled, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    origin, x, y, fraction, levels = (column[order] for column in joined)
    offsets = offsets_of(np.bincount(owner[origin], minlength=len(rings)))
    ones = np.ones(len(x), np.int32)
    return Overlaps(overlaps.regions, offsets, rows[origin], cols[origin], ones, fraction, x, y), levels


def _quarters(shapes: Rings, shape: Ints, x: Floats, y: Floats, parts: Ints) -> list[np.ndarray]:
    """Each quarter's parent, its centroid, and the share of its square that it fills. The last shape fills any."""
    col, row = np.floor(x * parts), np.floor(y * parts)
    vertices = np.diff(shapes.vertex_offsets)[shape]
    batches = []
    for own in np.split(np.arange(len(x)), 1 + np.flatnonzero(np.diff(np.cumsum(vertices) // _VERTICES_AT_ONCE))):
        taken = shapes.take(shape[own])
        piece = np.repeat(own, vertices[own])
        is_square = shape[piece] == len(shapes) - 1
        u = np.where(is_square, taken.x, taken.x * parts[piece] - col[piece])
        v = np.where(is_square, taken.y, taken.y * parts[piece] - row[piece])
        found = cover(taken.with_coordinates(2 * u, 2 * v), (2, 2), centroids=True)
        parent = own[found.polygon]
        centroids = (col[parent] + found.x / 2) / parts[parent], (row[parent] + found.y / 2) / parts[parent]
        batches.append((parent, *centroids, found.fraction))
    return [np.concatenate(column) for column in zip(*batches, strict=True)]
