"""The rules for layers whose coordinate systems differ, are missing or do not keep distances, and for the seam."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import shapely

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.space import Space

Bounds = Sequence[float] | Floats  # west, south, east, north
_MOST_SCALE_ERROR = 0.02  # of a projection that is taken for a plane
_SAMPLE = 500


def as_crs(crs: Any, what: str) -> pyproj.CRS | None:
    """A map's CRS, or None for no CRS and for the placeholders that files hold instead of one."""
    if crs is None or (not isinstance(crs, int) and not crs):
        return None
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{what}: {crs!r} is not a known CRS. Give one such as 'EPSG:4326'.") from None
    # A GeoPackage has "Undefined geographic SRS". But "undefined" alone is pyproj's name for any CRS from CF.
    if parsed.is_engineering or parsed.name.lower().startswith("undefined "):
        return None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"{what}: the CRS {parsed.name} is neither longitude-latitude nor projected.")
    return parsed


def crs_name(crs: pyproj.CRS) -> str:
    if crs.name == "undefined":
        return str(crs.to_cf().get("grid_mapping_name", "unnamed"))
    return crs.name if crs.name != "unknown" else crs.srs[:80]


def show_bounds(bounds: Bounds) -> str:
    west, south, east, north = bounds
    return f"x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g}"


def require_plausible(crs: pyproj.CRS | None, bounds: Bounds, what: str) -> None:
    """Refuse coordinates that cannot be the longitudes and latitudes that their CRS says they are."""
    if crs is None or not crs.is_geographic:
        return
    turn = Space(crs.to_wkt()).turn * (1 + 1e-6)
    if max(abs(bounds[1]), abs(bounds[3])) > turn / 4 or max(abs(bounds[0]), abs(bounds[2])) > 1.5 * turn:
        raise InputError(
            f"{what}: the CRS, {crs_name(crs)}, is longitude-latitude, but the coordinates are not "
            f"({show_bounds(bounds)}). Set the true CRS, or check whether x and y are swapped."
        )


def extents_overlap(first: Bounds, second: Bounds, turn: float = np.inf) -> bool:
    """Whether two extents meet, allowing for longitudes that differ by a whole ``turn``."""
    x0, x1 = sorted(first[::2])
    y0, y1 = sorted(first[1::2])
    shifts = (0.0, turn, -turn) if np.isfinite(turn) else (0.0,)
    across = any(x0 + shift <= second[2] and second[0] <= x1 + shift for shift in shifts)
    return bool(across and y0 <= second[3] and second[1] <= y1)


def resolve_crs(
    layer_crs: Any, layer_bounds: Bounds, space: Space, bounds: Bounds | None, what: str, notes: Notes
) -> pyproj.CRS | None:
    """The CRS to read a layer in, beside regions with this space and these bounds.

    None means that the regions have no CRS, and that the layer's coordinates are to be taken as theirs.
    """
    crs = as_crs(layer_crs, what)
    if (crs is None) == (space.crs is None):
        return crs
    known = crs or space.crs
    assert known is not None
    lacking, other = (what, "the regions") if crs is None else ("the regions", what)
    if bounds is not None and not extents_overlap(layer_bounds, bounds, Space(known.to_wkt()).turn):
        raise InputError(
            f"There is no CRS on {lacking}, and it cannot be that of {other}, {crs_name(known)}, because the "
            f"extents do not overlap: {show_bounds(layer_bounds)} against the regions' "
            f"{show_bounds(bounds)}. Set the CRS of {lacking}."
        )
    notes.add(f"There is no CRS on {lacking}: assumed that of {other}, {crs_name(known)}.")
    return space.crs


def reproject(geometry: np.ndarray, crs: pyproj.CRS | None, space: Space, what: str) -> np.ndarray:
    """Shapely geometries moved from ``crs`` to the space's CRS."""
    if crs is None or space.crs is None or crs.equals(space.crs, ignore_axis_order=True):
        return geometry
    if shapely.get_dimensions(geometry[0]):
        # A straight edge bends in another CRS.
        geometry = unwrap(geometry, space_of(crs, geometry))
        geometry = shapely.segmentize(geometry, np.maximum(shapely.length(geometry) / 64, 1e-12))
    try:
        transformer = pyproj.Transformer.from_crs(crs, space.crs, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{what}: no way leads from {crs_name(crs)} to {crs_name(space.crs)}.") from error

    def move(xy: Floats) -> Floats:
        moved = np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
        if not np.isfinite(moved).all():
            raise InputError(f"{what}: some coordinates have no place in the regions' CRS. Check the CRS.")
        return moved

    return shapely.transform(geometry, move)


def with_true_distances(space: Space, geometry: np.ndarray, what: str, notes: Notes) -> Space:
    """The space, marked as distorted if its scale is off by over 2% in some direction, somewhere on the layer."""
    if space.crs is None or space.curved:
        return space
    x, y = _sample_places(geometry).T
    try:
        tangents = space.tangents(x, y)
    except pyproj.exceptions.ProjError:  # The projection has no inverse.
        tangents = np.full((2, 3, len(x)), np.nan)
    on_map = np.isfinite(tangents).all(axis=(0, 1))
    if on_map.mean() < 0.5:
        notes.add(
            f"The coordinates of {what} cannot be placed on the globe by their CRS, {crs_name(space.crs)}, and are "
            "taken as a plane. Check the CRS."
        )
        return space
    # The least and the greatest true length of a unit step, over all its directions.
    lengths = np.linalg.svd(tangents[:, :, on_map].T, compute_uv=False)
    if (np.abs(1 - lengths) <= _MOST_SCALE_ERROR * lengths).all():
        return space
    x = x[on_map]
    y = y[on_map]
    middle = np.argmin(np.hypot(x - np.median(x), y - np.median(y)))
    return Space(space.wkt, float(x[middle]), float(y[middle]))


def _sample_places(geometry: np.ndarray) -> Floats:
    """Places (k, 2) across a layer and around its rim, whatever the order of its rows."""
    bounds = shapely.bounds(geometry)
    centres = (bounds[:, :2] + bounds[:, 2:]) / 2
    order = np.lexsort((*bounds.T, *centres.T))
    reaches = np.column_stack([bounds, centres.sum(axis=1), centres[:, 0] - centres[:, 1]])[order]
    chosen = order[np.r_[0 : len(order) : -(-len(order) // _SAMPLE), reaches.argmin(axis=0), reaches.argmax(axis=0)]]
    rim = shapely.convex_hull(shapely.geometrycollections(geometry[chosen]))
    return np.unique(np.concatenate([centres[chosen], shapely.get_coordinates(rim)]), axis=0)


def looks_like_degrees(polygons: np.ndarray, is_topojson: bool) -> bool:
    """Whether polygons with no CRS seem to be real outlines in longitude and latitude, not a drawing on a plane."""
    west, south, east, north = shapely.total_bounds(polygons)
    if west < -180.001 or east > 360.001 or max(abs(south), abs(north)) > 90.001:
        return False
    if is_topojson:
        return True
    # A drawing starts at the origin, is centred on it or fills a box of whole numbers.
    size = max(east - west, north - south)
    starts_at_origin = max(abs(west), abs(south)) < 0.05 * size
    is_centred = max(abs(west + east), abs(south + north)) < 0.02 * size
    fills_box = all(float(side).is_integer() for side in (west, south, east, north))
    if east - west < 300 and (starts_at_origin or is_centred or fills_box):
        return False
    areas = shapely.area(polygons)
    boxes = shapely.area(shapely.envelope(polygons))
    equal = np.abs(areas - np.median(areas)) <= 1e-7 * areas
    is_lattice = (areas >= boxes * (1 - 1e-9)).mean() >= 0.5 or (equal.sum() > 1 and equal.mean() >= 0.5)
    return not is_lattice


def space_of(crs: pyproj.CRS | None, geometry: np.ndarray) -> Space:
    """The space whose seam lies in the widest stretch of longitude that the points or polygons leave free."""
    space = Space(None if crs is None else crs.to_wkt())
    if not space.wraps:
        return space
    turn = space.turn
    west, _, east, _ = shapely.total_bounds(geometry)
    centre = (west + east) / 2
    if east - west > turn / 2:
        if shapely.get_dimensions(geometry[0]) == 0:
            starts = ends = shapely.get_x(geometry)
        else:
            x, offsets = _continuous_rings(geometry, turn)
            starts = np.minimum.reduceat(x, offsets)
            ends = np.maximum.reduceat(x, offsets)
        seam = _middle_of_widest_gap(starts % turn, starts % turn + ends - starts, turn)
        if seam is not None and west < west + (seam - west) % turn < east:
            centre = (seam + turn / 2) % turn
    return Space(space.wkt, float(centre))


def _middle_of_widest_gap(starts: Floats, ends: Floats, turn: float) -> float | None:
    order = np.argsort(starts)
    reach = np.maximum(np.maximum.accumulate(ends[order]), ends.max() - turn)
    gaps = np.append(starts[order][1:], starts.min() + turn) - reach
    widest = np.argmax(gaps)
    return float(reach[widest] + gaps[widest] / 2) if gaps[widest] > 1e-9 * turn else None


def _continuous_rings(polygons: np.ndarray, turn: float) -> tuple[Floats, Ints]:
    """Every vertex's x with no jump inside a ring, and the position of each ring's first vertex."""
    rings = shapely.get_rings(shapely.get_parts(polygons))
    sizes = shapely.get_num_coordinates(rings)
    sizes = sizes[sizes > 0]
    offsets = np.cumsum(sizes) - sizes
    x = shapely.get_coordinates(polygons)[:, 0]
    steps = np.diff(x, prepend=x[0])
    steps[offsets] = 0
    jumps = np.round(steps / turn)
    # A ring that reaches from seam to seam, as Antarctica's does, is drawn for the flat map already.
    along_edge = np.maximum.reduceat(np.abs(steps), offsets) >= turn * (1 - 1e-9)
    jumps[np.repeat(along_edge, sizes)] = 0
    if np.any(np.add.reduceat(jumps, offsets)):
        raise InputError("A polygon winds around a pole. Project the layer to a polar CRS first.")
    return x - turn * np.cumsum(jumps), offsets


def unwrap(geometry: np.ndarray, space: Space) -> np.ndarray:
    """Points or polygons in working coordinates; the same array if none has to move."""
    if not space.wraps:
        return geometry
    west, _, east, _ = shapely.total_bounds(geometry)
    if max(abs(west - space.centre), abs(east - space.centre)) <= space.turn / 4:
        return geometry
    xy = shapely.get_coordinates(geometry)
    if shapely.get_dimensions(geometry[0]) == 0:
        x = space.unwrap(xy[:, 0])
    else:
        x, offsets = _continuous_rings(geometry, space.turn)
        middles = (np.minimum.reduceat(x, offsets) + np.maximum.reduceat(x, offsets)) / 2
        turns = np.round((middles - space.centre) / space.turn)
        x = x - space.turn * np.repeat(turns, np.diff(offsets, append=len(x)))
    if np.array_equal(x, xy[:, 0]):
        return geometry
    return shapely.set_coordinates(geometry.copy(), np.column_stack([x, xy[:, 1]]))
