"""Tiles and blocks of the map. They depend on the regions alone, and not on the order of the rows."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.space import Space

_LEVELS = 20
_DEPTH = 24
_CROWD = 12  # a square is split while a circle around it holds this many regions' centres
_PROBES = np.array([[0.5, 0.5], [0.1, 0.1], [0.9, 0.9], [0.1, 0.9], [0.9, 0.1]])
_QUARTERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def canonical_order(geometry: np.ndarray, space: Space, *tie_breakers: np.ndarray) -> Ints:
    """Sort polygons along a Hilbert curve through the centres of their boxes.

    Polygons with one centre go by area, then by their coordinates, then by the (n,) or (n, k) tie breakers.
    """
    bounds = shapely.bounds(geometry)
    x, y = (bounds[:, :2] + bounds[:, 2:]).T / 2
    east, north = space.scales(np.array((y.min() + y.max()) / 2))
    distance = hilbert_distance(x * east, y * north)
    order = np.argsort(distance, kind="stable")
    same = np.diff(distance[order]) == 0
    tied = np.append(same, False) | np.append(False, same)
    if tied.any():
        rows = order[tied]
        keys = [distance[rows], shapely.area(geometry[rows]), shapely.to_wkb(geometry[rows], hex=True)]
        for values in tie_breakers:
            keys.extend(np.asarray(values)[rows].reshape(len(rows), -1).T)
        order[tied] = rows[np.lexsort([_sortable(key) for key in reversed(keys)])]
    return order


def _sortable(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    return np.unique(np.array([str(value) for value in values], dtype=object), return_inverse=True)[1]


def hilbert_distance(x: Floats, y: Floats) -> Ints:
    """Each point's place along a Hilbert curve that fills the square around them all."""
    side = 1 << _LEVELS
    extent = float(max(np.ptp(x), np.ptp(y))) or 1.0
    col = _square_of(x, extent, side)
    row = _square_of(y, extent, side)
    distance = np.zeros(len(x), dtype=np.int64)
    for level in reversed(range(_LEVELS)):
        right = (col >> level) & 1
        upper = (row >> level) & 1
        distance = 4 * distance + ((3 * right) ^ upper)
        mirror = (right & ~upper) * (side - 1)
        turned_col = np.where(upper, col, row ^ mirror)
        row = np.where(upper, row, col ^ mirror)
        col = turned_col
    return distance


def _square_of(axis: Floats, extent: float, side: int) -> Ints:
    # The odd margin keeps a regular lattice off the curve's cell edges, where rounding would decide.
    return ((axis - axis.min()) / extent * (side - 1) + 0.3183).astype(np.int32)


def _interleave(cells: Ints) -> Ints:
    """The Morton code of each column and row, (k, 2)."""
    bits = cells.astype(np.int64)
    masks = 0x0000FFFF0000FFFF, 0x00FF00FF00FF00FF, 0x0F0F0F0F0F0F0F0F, 0x3333333333333333, 0x5555555555555555
    for shift, mask in zip((16, 8, 4, 2, 1), masks, strict=True):
        bits = (bits | (bits << shift)) & mask
    return bits[:, 0] | (bits[:, 1] << 1)


class Blocks:
    """The leaves of a quadtree over ``bounds``. Places beyond it belong to the nearest leaf."""

    def __init__(self, points: PointTable, space: Space, bounds: Floats) -> None:
        self._space = space
        self._radii = points.radii
        low, high = np.reshape(bounds, (2, 2))
        scales = np.array(space.scales((low + high)[1] / 2))
        # The odd margins keep the squares' edges off the centres of regular grids.
        side = 1.2371 * (((high - low) * scales).max() or 1.0) / scales
        self._origin = (low + high) / 2 - 0.5173 * side
        self._step = side / 2**_DEPTH
        corners, sizes = self._leaves(KDTree(points.centres))
        codes = _interleave(corners)
        order = np.argsort(codes)
        self._codes = codes[order]
        self._corners = corners[order]
        self._sizes = sizes[order]
        # A large region is near although its centre is far, so each size of region has a tree of its own.
        size_class = np.log2(np.maximum(points.radii / (np.median(points.radii) or 1.0), 1)) // 1.73
        members = [np.flatnonzero(size_class == each) for each in np.unique(size_class)]
        self._trees = [(regions, KDTree(points.centres[regions])) for regions in members]

    def _position(self, cells: np.ndarray) -> Floats:
        return self._space.embed(*(self._origin + cells * self._step).T).T

    def _leaves(self, tree: KDTree) -> tuple[Ints, Ints]:
        pending = np.zeros((1, 2), np.int64)
        corners = []
        sizes = []
        for size in 2 ** np.arange(_DEPTH, -1, -1):
            centre = self._position(pending + size / 2)
            reach = np.linalg.norm(self._position(pending) - centre, axis=1)
            crowded = (tree.query(centre, [_CROWD])[0][:, 0] < reach) & (size > 1)
            corners.append(pending[~crowded])
            sizes.append(np.full(len(corners[-1]), size))
            pending = (pending[crowded, None] + _QUARTERS * (size // 2)).reshape(-1, 2)
        return np.concatenate(corners), np.concatenate(sizes)

    def locate(self, x: Floats, y: Floats) -> Ints:
        cells = np.clip((np.column_stack([x, y]) - self._origin) / self._step, 0, 2**_DEPTH - 1)
        return np.searchsorted(self._codes, _interleave(cells.astype(np.int64)), side="right") - 1

    def neighbours(self, blocks: Ints, count: int) -> Ints:
        """For each block, ``count`` regions in ascending order, taken in turn from its middle and its corners."""
        cells = self._corners[blocks, None] + _PROBES * self._sizes[blocks, None, None]
        probes = self._position(cells.reshape(-1, 2))
        gaps = []
        found = []
        for regions, tree in self._trees:
            distance, nearest = tree.query(probes, list(range(1, min(count, len(regions)) + 1)))
            found.append(regions[nearest])
            gaps.append(np.maximum(distance - 1.5 * self._radii[found[-1]], distance / 10))
        ranks = np.argsort(np.hstack(gaps), axis=1, kind="stable")[:, :count]
        by_rank = np.take_along_axis(np.hstack(found), ranks, 1).reshape(len(blocks), len(_PROBES), count)
        in_turn = by_rank.transpose(0, 2, 1).reshape(len(blocks), -1).tolist()
        return np.sort([list(dict.fromkeys(row))[:count] for row in in_turn], axis=1)
