"""Keeping a map in one piece across the antimeridian."""

import numpy as np
import pyproj
import shapely

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.space import Space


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
    jumps = np.round(np.diff(x, prepend=x[0]) / turn)
    jumps[offsets] = 0
    # A ring that reaches from seam to seam, as Antarctica's does, is drawn for the flat map already.
    spans = np.maximum.reduceat(x, offsets) - np.minimum.reduceat(x, offsets)
    steps = np.abs(np.diff(x, prepend=x[0]))
    steps[offsets] = 0
    along_edge = np.maximum.reduceat(steps, offsets) >= turn * (1 - 1e-9)
    jumps[np.repeat(along_edge & (spans >= turn * (1 - 1e-9)), sizes)] = 0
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
