"""Integration points: the centroids and areas of each polygon's pieces on a grid of its own."""

from dataclasses import dataclass

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings, offsets_of, runs
from sdalgcp_dask.geometry.space import Space

FEWEST = 0.5  # multiples of the median region's points
MOST = 4.0
_EXCESS = 1.3  # a region with more than this multiple of its target is cut again, more coarsely
_NEGLIGIBLE = 1e-6  # of the region's largest piece
_PART_SIDE = 1024  # most cells across one part; only those cells are ever allocated
_GRID_SIDE = 1 << 19  # most cells across a region whose parts lie far apart
# Rounding just off the half keeps exact ratios, as on a square lattice, clear of the last digit.
_HALF = 0.5003


@dataclass(frozen=True)
class Pieces:
    """Sorted by region, then by piece. Every region has at least one, and its weights sum to 1.

    Each region has a grid over its box, in which piece ``row * columns + column`` counts from the south-west. One
    with far-flung parts has a huge, nearly empty grid: never allocate ``rows * columns``.
    """

    counts: Ints  # (regions,)
    x: Floats  # (points,)
    y: Floats
    weight: Floats
    piece: Ints
    origin: Floats  # (regions, 2): x, y
    step: Floats  # (regions, 2): x, y
    shape: Ints  # (regions, 2): rows, columns

    def take(self, regions: Ints) -> "Pieces":
        counts = self.counts[regions]
        points = runs(offsets_of(self.counts)[regions], counts)
        by_point = self.x[points], self.y[points], self.weight[points], self.piece[points]
        return Pieces(counts, *by_point, self.origin[regions], self.step[regions], self.shape[regions])


def true_areas(rings: Rings, space: Space) -> Floats:
    """Each polygon's area, scaled at the middle of its box: good enough to size its grid."""
    x, y = _middles(rings)
    return np.abs(rings.signed_areas) * space.area_scale(y, x)


def ground_areas(geometry: np.ndarray, space: Space) -> Floats:
    """Each shapely polygon's area, scaled at its centroid, which makes the error of second order."""
    area = shapely.area(geometry)
    if not space.curved:
        return area
    centres = shapely.centroid(geometry)
    return area * space.area_scale(shapely.get_y(centres), shapely.get_x(centres))


def target_counts(areas: Floats, median_area: float, points_per_region: int) -> Floats:
    """How many points each region should get.

    With n points in a region of side L, the error in its variance goes as L / n^1.5, so equal errors need n
    in proportion to the cube root of the area.
    """
    multiple = np.clip(np.cbrt(areas / median_area), FEWEST, MOST)
    return np.maximum(np.floor(points_per_region * multiple + _HALF), 1)


def cut_to_counts(rings: Rings, space: Space, targets: Floats) -> Pieces:
    """Cut each polygon into about its target number of pieces, near square on the ground."""
    spacing = _first_spacing(rings, space, targets)
    most = np.floor(_EXCESS * targets + _HALF)
    pending = np.arange(len(rings))
    regions = []
    batches = []
    while len(pending):
        batch = cut(rings if len(pending) == len(rings) else rings.take(pending), space, spacing[pending])
        crowded = batch.counts > most[pending]
        regions.append(pending[~crowded])
        batches.append(batch.take(np.flatnonzero(~crowded)))
        pending = pending[crowded]
        spacing[pending] *= np.sqrt(batch.counts[crowded] / targets[pending])
    joined = {name: np.concatenate([vars(batch)[name] for batch in batches]) for name in vars(batches[0])}
    return Pieces(**joined).take(np.argsort(np.concatenate(regions)))


def cut(rings: Rings, space: Space, spacing: Floats) -> Pieces:
    """Cut each polygon with the grid that fills its box and whose cells are nearest to ``spacing`` wide."""
    extent = rings.bounds[:, 2:] - rings.bounds[:, :2]
    cells = np.clip(np.floor(extent * _scales(rings, space) / spacing[:, None] + _HALF), 1, _GRID_SIDE)
    origin = rings.bounds[:, :2]
    step = extent / cells
    shape = cells[:, ::-1].astype(np.int64)
    region, piece, area, u, v = _overlaps(rings, origin, step, shape)
    x = origin[region, 0] + u * step[region, 0]
    y = origin[region, 1] + v * step[region, 1]
    weight = area * space.area_scale(y, x)
    weight /= np.bincount(region, weight)[region]
    return Pieces(np.bincount(region), x, y, weight, piece, origin, step, shape)


def _overlaps(rings: Rings, origin: Floats, step: Floats, shape: Ints) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Region, piece, area and centroid of every piece, in grid coordinates."""
    sizes = np.diff(rings.vertex_offsets)
    origin = np.repeat(origin, sizes, axis=0)
    step = np.repeat(step, sizes, axis=0)
    local = rings.with_coordinates((rings.x - origin[:, 0]) / step[:, 0], (rings.y - origin[:, 1]) / step[:, 1])
    # Part by part, so that the sea between islands costs nothing.
    parts, owner = local.parts()
    found = cover(parts, shape[owner], centroids=True)
    region = owner[found.polygon]
    piece = found.row * shape[region, 1] + found.col
    area = found.fraction
    u = found.x
    v = found.y

    # A polygon thinner than rounding error covers nothing, and still needs a point.
    lost = np.flatnonzero(np.bincount(region, minlength=len(rings)) == 0)
    middle = shape[lost] / 2
    region = np.append(region, lost)
    piece = np.append(piece, shape[lost, 0] // 2 * shape[lost, 1] + shape[lost, 1] // 2)
    area = np.append(area, np.ones(len(lost)))
    u = np.append(u, middle[:, 1])
    v = np.append(v, middle[:, 0])

    # Parts that share a cell make one piece.
    order = np.argsort(region * _GRID_SIDE**2 + piece, kind="stable")
    region = region[order]
    piece = piece[order]
    starts = np.flatnonzero((np.diff(region, prepend=-1) != 0) | (np.diff(piece, prepend=-1) != 0))
    u_moment = np.add.reduceat((area * u)[order], starts)
    v_moment = np.add.reduceat((area * v)[order], starts)
    area = np.add.reduceat(area[order], starts)
    region = region[starts]
    piece = piece[starts]
    u = u_moment / area
    v = v_moment / area
    largest = np.maximum.reduceat(area, offsets_of(np.bincount(region))[:-1])
    kept = area > _NEGLIGIBLE * largest[region]
    return region[kept], piece[kept], area[kept], u[kept], v[kept]


def _scales(rings: Rings, space: Space) -> Floats:
    """Ground distance for a unit of x and of y at each polygon's middle, (polygons, 2)."""
    x, y = _middles(rings)
    return np.column_stack(space.scales(y, x))


def _middles(rings: Rings) -> tuple[Floats, Floats]:
    return rings.bounds[:, [0, 2]].mean(axis=1), rings.bounds[:, [1, 3]].mean(axis=1)


def _first_spacing(rings: Rings, space: Space, targets: Floats) -> Floats:
    """The h that solves ``area / h^2 + outline / h = target``; the second term counts partial cells."""
    parts, owner = rings.parts()
    sides = (parts.bounds[:, 2:] - parts.bounds[:, :2]) * _scales(rings, space)[owner]
    area = true_areas(rings, space)
    boxes = np.bincount(owner, sides.prod(axis=1))
    # A rectangle fills its grid and has no partial cells.
    outline = np.minimum(3 * (1 - area / boxes), 1) * np.bincount(owner, sides.sum(axis=1)) * 0.85
    spacing = (outline + np.sqrt(outline**2 + 4 * area * targets)) / (2 * targets)
    longest = np.maximum.reduceat(sides.max(axis=1), offsets_of(np.bincount(owner))[:-1])
    return np.maximum(spacing, longest / np.minimum(targets, _PART_SIDE))
