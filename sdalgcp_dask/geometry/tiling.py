"""An order of the regions in which every run is a compact tile, whatever order the rows came in."""

import numpy as np
import shapely

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.geometry.space import Space

_LEVELS = 20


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
