"""A raster's grid of cells, and where it lies in the regions' coordinates.

In grid coordinates, cell (r, c) is the square [c, c + 1] x [r, r + 1].
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyproj

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.geometry.rings import Rings, offsets_of, runs
from sdalgcp_dask.geometry.space import Space

# A position this close to a cell's edge, in cells, is on it.
EDGE = 1e-6
# A straight edge bends in another CRS, so it is cut into lengths of this share of its polygon's size.
_EDGE_PIECE = 1 / 32
_MESH = 129


@dataclass(frozen=True)
class Grid:
    """``x = a col + b row + c`` and ``y = d col + e row + f``, in the raster's own coordinates."""

    affine: tuple[float, ...]  # a, b, c, d, e, f
    shape: tuple[int, int]  # rows, columns
    own: Space  # the raster's coordinates
    space: Space  # the regions' coordinates; equal to `own` if they share a CRS

    @property
    def reprojected(self) -> bool:
        return self.own != self.space

    @property
    def rotated(self) -> bool:
        return bool(self.affine[1] or self.affine[3])

    @property
    def area_varies_along_rows(self) -> bool:
        return self.reprojected or self.space.is_distorted or (self.space.curved and self.rotated)

    @property
    def period(self) -> int | None:
        """The columns in one turn of the globe, if that is a whole number."""
        columns = self.own.turn / abs(self.affine[0]) if self.own.wraps and not self.rotated else 0.5
        return round(columns) if abs(columns - round(columns)) < 0.05 else None

    def window(self, row: int, col: int, shape: tuple[int, int]) -> "Grid":
        """The same cells, counted from another corner."""
        a, b, c, d, e, f = self.affine
        moved = (a, b, c + a * col + b * row, d, e, f + d * col + e * row)
        return replace(self, affine=tuple(map(float, moved)), shape=(int(shape[0]), int(shape[1])))

    def _to_own(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        a, b, c, d, e, f = self.affine
        if not self.rotated:
            return a * col + c, e * row + f
        return a * col + b * row + c, d * col + e * row + f

    def _from_own(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        a, b, c, d, e, f = self.affine
        if not self.rotated:
            return (x - c) / a, (y - f) / e
        x = x - c
        y = y - f
        determinant = a * e - b * d
        return (e * x - b * y) / determinant, (a * y - d * x) / determinant

    def locate(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Column and row coordinates of working coordinates; NaN where the raster's CRS does not reach."""
        return self._from_own(*reproject(x, y, self.space, self.own))

    def position(self, col: Floats, row: Floats) -> tuple[Floats, Floats]:
        """Working coordinates of column and row coordinates."""
        return reproject(*self._to_own(col, row), self.own, self.space)

    def locate_from(self, other: "Grid", col: Floats, row: Floats) -> tuple[Floats, Floats]:
        """This grid's coordinates of a place in another's."""
        if other.own == self.own:
            return self._from_own(*other._to_own(col, row))
        return self.locate(*other.position(col, row))

    def offset_from(self, other: "Grid") -> tuple[int, int] | None:
        """This grid's row and column of the other's first cell, or None unless their cells coincide."""
        if other.own != self.own:
            return None
        cols = np.array([0.0, other.shape[1], 0])
        rows = np.array([0.0, 0, other.shape[0]])
        col, row = self.locate_from(other, cols, rows)
        shifts = np.stack([row - rows, col - cols])
        whole = np.round(shifts[:, :1])
        return (int(whole[0, 0]), int(whole[1, 0])) if np.abs(shifts - whole).max() < 100 * EDGE else None

    def boxes(self, bounds: Floats) -> Floats:
        """Boxes (n, 4) of least column and row, then greatest, that hold the given working bounds (n, 4)."""
        along = np.linspace(0, 1, 5 if self.reprojected else 2)[:-1]
        across = np.concatenate([along, np.ones_like(along), 1 - along, np.zeros_like(along)])
        boxes = np.full((len(bounds), 4), np.nan)
        for u, v in zip(across, np.roll(across, len(along)), strict=True):
            x = (1 - u) * bounds[:, 0] + u * bounds[:, 2]
            y = (1 - v) * bounds[:, 1] + v * bounds[:, 3]
            corner = np.column_stack(self.locate(x, y))
            boxes[:, :2] = np.fmin(boxes[:, :2], corner)
            boxes[:, 2:] = np.fmax(boxes[:, 2:], corner)
        if self.reprojected:
            margin = 0.03 * (boxes[:, 2:] - boxes[:, :2]).max(axis=1, keepdims=True)
            boxes += margin * np.array([-1, -1, 1, 1])
        return boxes

    def locate_rings(self, rings: Rings) -> Rings:
        """Polygons in grid coordinates."""
        if self.reprojected:
            rings = _with_short_edges(rings)
        return rings.with_coordinates(*self.locate(rings.x, rings.y))

    def cell_area(self, col: Floats, row: Floats) -> Floats:
        """The true area that a whole cell would have at each place, in the regions' unit of distance."""
        if not (self.reprojected or self.space.is_distorted):
            return self._exact_area(col, row)
        from scipy.ndimage import map_coordinates

        nodes = [row * ((_MESH - 1) / self.shape[0]), col * ((_MESH - 1) / self.shape[1])]
        area = map_coordinates(_area_mesh(self), nodes, order=1, cval=np.nan)
        if (unknown := np.isnan(area)).any():
            area[unknown] = self._exact_area(col[unknown], row[unknown])
        return area

    def _exact_area(self, col: Floats, row: Floats) -> Floats:
        if not self.reprojected:
            a, b, _, d, e, _ = self.affine
            x, y = self._to_own(col, row)
            return abs(a * e - b * d) * self.space.area_scale(y, x)
        step = 0.05
        sides = [
            self.space.embed(*self.position(col + across, row + down))
            - self.space.embed(*self.position(col - across, row - down))
            for across, down in ((step, 0), (0, step))
        ]
        return np.linalg.norm(np.cross(sides[0], sides[1], axis=0), axis=0) / (2 * step) ** 2


def reproject(x: Floats, y: Floats, source: Space, target: Space) -> tuple[Floats, Floats]:
    """Coordinates in another space, unwrapped about its centre; NaN where it does not reach."""
    x = np.asarray(x, dtype=float)
    y = np.asarray(y, dtype=float)
    if source == target:
        return x, y
    # A single value would be taken for a scalar, and come back as one.
    given = (x.tolist(), y.tolist()) if x.size == 1 else (x, y)
    x, y = np.asarray(_transformer(source.wkt, target.wkt).transform(*given))
    lost = ~(np.isfinite(x) & np.isfinite(y))
    x[lost] = y[lost] = np.nan
    return target.unwrap(x), y


def cell_range(boxes: Floats) -> tuple[Ints, Ints]:
    """The first row and column that each box touches (n, 2), and one past the last (n, 2)."""
    low = boxes[:, [1, 0]]
    high = boxes[:, [3, 2]]
    slack = np.minimum(1e-9, (high - low) / 4)
    first = np.floor(low + slack).astype(np.int64)
    return first, np.maximum(np.ceil(high - slack).astype(np.int64), first + 1)


def touched_windows(first: Ints, stop: Ints, size: tuple[int, int]) -> tuple[Ints, Ints]:
    """For each range of cells and window of ``size`` that meet, the range's index and the window (k, 2)."""
    start = first // size
    counts = np.where((stop > first).all(axis=1, keepdims=True), (stop - 1) // size - start + 1, 0)
    total = counts.prod(axis=1)
    owner = np.repeat(np.arange(len(first)), total)
    within = np.column_stack(np.divmod(runs(np.zeros_like(total), total), counts[owner, 1]))
    return owner, start[owner] + within


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(maxsize=16)
def _area_mesh(grid: Grid) -> Floats:
    """Cell areas are smooth, so they are interpolated, which saves four reprojections of every cell."""
    row, col = np.meshgrid(*(np.linspace(0, size, _MESH) for size in grid.shape), indexing="ij")
    return grid._exact_area(col.ravel(), row.ravel()).reshape(_MESH, _MESH)


def _with_short_edges(rings: Rings) -> Rings:
    size = np.hypot(*(rings.bounds[:, 2:] - rings.bounds[:, :2]).T)
    longest = np.repeat(size * _EDGE_PIECE, np.diff(rings.vertex_offsets))
    dx = np.diff(rings.x, append=0.0)
    dy = np.diff(rings.y, append=0.0)
    last = rings.ring_offsets[1:] - 1
    dx[last] = dy[last] = 0
    pieces = np.maximum(np.ceil(np.hypot(dx, dy) / longest), 1).astype(np.int64)
    edge = np.repeat(np.arange(len(pieces)), pieces)
    along = runs(np.zeros_like(pieces), pieces) / pieces[edge]
    x = rings.x[edge] + along * dx[edge]
    y = rings.y[edge] + along * dy[edge]
    return replace(rings, x=x, y=y, ring_offsets=offsets_of(pieces)[rings.ring_offsets])
