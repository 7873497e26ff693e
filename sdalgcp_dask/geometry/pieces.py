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
class Grids:
    """One grid over each region's box. Piece ``row * columns + column`` counts from the south-west.

    A region with far-flung parts has a huge, nearly empty grid: never allocate ``rows * columns``.
    """

    origin: Floats  # (regions, 2): x, y
    step: Floats  # (regions, 2): x, y
    shape: Ints  # (regions, 2): rows, columns


@dataclass(frozen=True)
class Pieces:
    """Sorted by region, then by piece. Every region has at least one, and its weights sum to 1."""

    counts: Ints  # (regions,)
    x: Floats  # (points,)
    y: Floats
    weight: Floats
    piece: Ints
    grids: Grids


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
        batches.append(_take(batch, np.flatnonzero(~crowded)))
        pending = pending[crowded]
        spacing[pending] *= np.sqrt(batch.counts[crowded] / targets[pending])
    return _take(_join(batches), np.argsort(np.concatenate(regions)))


def cut(rings: Rings, space: Space, spacing: Floats) -> Pieces:
    """Cut each polygon with the grid that fills its box and whose cells are nearest to ``spacing`` wide."""
    extent = rings.bounds[:, 2:] - rings.bounds[:, :2]
    cells = np.clip(np.floor(extent * _scales(rings, space) / spacing[:, None] + _HALF), 1, _GRID_SIDE)
    grids = Grids(rings.bounds[:, :2], extent / cells, cells[:, ::-1].astype(np.int64))
    region, piece, area, u, v = _overlaps(rings, grids)
    x = grids.origin[region, 0] + u * grids.step[region, 0]
    y = grids.origin[region, 1] + v * grids.step[region, 1]
    weight = area * space.area_scale(y, x)
    weight /= np.bincount(region, weight)[region]
    return Pieces(np.bincount(region), x, y, weight, piece, grids)


def _overlaps(rings: Rings, grids: Grids) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Region, piece, area and centroid of every piece, in grid coordinates."""
    sizes = np.diff(rings.vertex_offsets)
    origin = np.repeat(grids.origin, sizes, axis=0)
    step = np.repeat(grids.step, sizes, axis=0)
    local = rings.with_coordinates((rings.x - origin[:, 0]) / step[:, 0], (rings.y - origin[:, 1]) / step[:, 1])
    # Part by part, so that the sea between islands costs nothing.
    parts, owner = local.parts()
    found = cover(parts, grids.shape[owner], centroids=True)
    region = owner[found.polygon]
    piece = found.row * grids.shape[region, 1] + found.col
    area = found.fraction
    u = found.x
    v = found.y

    # A polygon thinner than rounding error covers nothing, and still needs a point.
    lost = np.flatnonzero(np.bincount(region, minlength=len(rings)) == 0)
    middle = grids.shape[lost] / 2
    region = np.append(region, lost)
    piece = np.append(piece, grids.shape[lost, 0] // 2 * grids.shape[lost, 1] + grids.shape[lost, 1] // 2)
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
    x = rings.bounds[:, [0, 2]].mean(axis=1)
    y = rings.bounds[:, [1, 3]].mean(axis=1)
    return x, y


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


def _take(pieces: Pieces, regions: Ints) -> Pieces:
    counts = pieces.counts[regions]
    points = runs(offsets_of(pieces.counts)[regions], counts)
    grids = Grids(pieces.grids.origin[regions], pieces.grids.step[regions], pieces.grids.shape[regions])
    return Pieces(counts, pieces.x[points], pieces.y[points], pieces.weight[points], pieces.piece[points], grids)


def _join(batches: list[Pieces]) -> Pieces:
    arrays = [piece_arrays(batch) for batch in batches]
    return pieces_from({name: np.concatenate([each[name] for each in arrays]) for name in arrays[0]})


def piece_arrays(pieces: Pieces) -> dict[str, np.ndarray]:
    """The pieces as named arrays, which `pieces_from` reverses."""
    own = {name: getattr(pieces, name) for name in ("counts", "x", "y", "weight", "piece")}
    return own | {name: getattr(pieces.grids, name) for name in ("origin", "step", "shape")}


def pieces_from(arrays: dict[str, np.ndarray]) -> Pieces:
    grids = Grids(arrays["origin"], arrays["step"], arrays["shape"])
    return Pieces(arrays["counts"], arrays["x"], arrays["y"], arrays["weight"], arrays["piece"], grids)
