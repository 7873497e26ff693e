"""A raster's grid of cells: where it lies in the regions' coordinates, and which parts of its cells they cover.

In grid coordinates, cell (r, c) is the square [c, c + 1] x [r, r + 1].
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pyproj

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.covariates.cell_kernels import WHOLE, find_runs
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings, offsets_of, runs
from sdalgcp_dask.geometry.space import Space

# A position this close to a cell's edge, in cells, is on it.
EDGE = 1e-6
# A straight edge bends in another CRS, so it is cut into lengths of this share of its polygon's size.
_EDGE_PIECE = 1 / 32
_MESH = 129
# Smaller overlaps are the rounding of an edge that lies on a grid line.
_NEGLIGIBLE = 1e-8
_MOST_PARTS = 2**17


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


@dataclass(frozen=True)
class Overlaps:
    """A run is whole cells side by side, or one piece of a cell. Expanded, the runs give k entries."""

    regions: Ints  # (m,) ascending, each with at least one run
    run_offsets: Ints  # (m + 1,)
    row: Ints  # (runs,) within the window
    col: Ints  # (runs,) of the first cell, within the window
    length: Ints  # (runs,)
    fraction: Floats  # (runs,) of each cell
    x: Floats  # (runs,) the first entry's centroid, in the coordinates of the whole grid
    y: Floats  # (runs,)

    @cached_property
    def offsets(self) -> Ints:
        """Region ``regions[j]`` owns entries ``offsets[j]:offsets[j + 1]``."""
        return offsets_of(self.length)[self.run_offsets]

    def each(self, per_run: np.ndarray) -> np.ndarray:
        """A value for each run, repeated for each of its entries."""
        return np.repeat(per_run, self.length)

    def index(self, width: int) -> Ints:
        """Each entry's cell in the flattened window, (k,)."""
        return runs(self.row.astype(np.int64) * width + self.col, self.length)

    def centroids(self) -> tuple[Floats, Floats]:
        """Each entry's column and row coordinates, (k,) each."""
        return self.each(self.x) + runs(np.zeros_like(self.length), self.length), self.each(self.y)


def choose_splits(boxes: Floats, area: Floats, wanted: int) -> Ints:
    """Into how many parts a side to cut each region's cells, so that it has about ``wanted`` pieces.

    A region in a few cells then still resolves its own shape, other grids and kriged covariates.
    ``boxes`` (n, 4) and ``area`` (n,) are in cells. The box limits the work on slivers and far-flung islands.
    """
    width, height = (boxes[:, 2:] - boxes[:, :2]).T
    with np.errstate(divide="ignore"):
        parts = np.sqrt(wanted / np.fmax(area, width * height / 32))
        parts = np.minimum(parts, wanted / np.maximum(width, height))
    return np.clip(np.ceil(parts - 0.1234), 1, _MOST_PARTS).astype(np.int64)


def find_overlaps(
    rings: Rings, regions: Ints, split: Ints, corner: tuple[int, int], shape: tuple[int, int]
) -> Overlaps:
    """Cut polygons, given in grid coordinates, with the window whose first row and column are ``corner``."""
    scale = np.repeat(split, np.diff(rings.vertex_offsets))
    local = rings.with_coordinates((rings.x - corner[1]) * scale, (rings.y - corner[0]) * scale)
    found = cover(local, split[:, None] * np.array(shape), centroids=True)
    thickness = np.abs(local.signed_areas) / (local.bounds[:, 2:] - local.bounds[:, :2]).sum(axis=1)
    least = _NEGLIGIBLE * np.fmin(thickness, 1)
    split = np.array(split, dtype=np.int64)
    first, length = np.empty((2, len(found.fraction)), dtype=np.int32)
    count = find_runs(found.polygon, found.row, found.col, found.fraction, least, split, first, length)
    first = first[:count]
    polygon = found.polygon[first]
    fraction = found.fraction[first]
    row = found.row[first]
    col = found.col[first]
    parts = split[polygon]
    whole = fraction > WHOLE
    present, sizes = np.unique(polygon, return_counts=True)
    return Overlaps(
        regions=np.asarray(regions, dtype=np.int64)[present],
        run_offsets=offsets_of(sizes),
        row=(row // parts).astype(np.int16),
        col=(col // parts).astype(np.int16),
        length=length[:count].copy(),
        fraction=np.where(whole, 1, fraction) / parts**2,
        x=np.where(whole, col + 0.5, found.x[first]) / parts + corner[1],
        y=np.where(whole, row + 0.5, found.y[first]) / parts + corner[0],
    )
