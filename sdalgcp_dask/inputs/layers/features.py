"""The points, lines and polygons to which a layer gives the distance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes, first_few, number
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.inputs.vectors.crs import require_plausible
from sdalgcp_dask.inputs.vectors.reading import Frame, Vector, read_points, read_polygons, read_vector

DISTANCE_TO = "distance_to"
_STEP_METRES = 1000  # so short a line is straight in any CRS
_FAR = 3  # widths of the map


@dataclass(frozen=True)
class Features:
    """Straight segments (m, 2, 3) in embedded coordinates, along a Hilbert curve. A point is one of no length."""

    segments: Floats
    interior: bytes  # the polygons, in working coordinates, as well-known binary
    count: int
    parts_on_map: int
    length_on_map: float


def is_distance(source: object) -> bool:
    return isinstance(source, dict) and DISTANCE_TO in source


def read_features(source: Any, what: str, frame: Frame, notes: Notes) -> Features:
    vector = read_vector(source, what)
    labels = vector.table.frame.index
    if (empty := ~np.isfinite(shapely.bounds(vector.geometry)).all(axis=1)).any():
        raise InputError(f"{vector.what} has no place in {empty.sum():,} rows: {first_few(labels[empty])}.")
    require_plausible(vector.crs, shapely.total_bounds(vector.geometry), vector.what)
    members, rows = shapely.get_parts(shapely.force_2d(vector.geometry), return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    rows = rows[member]
    dimensions = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
    paths = []
    interior = shapely.Polygon()
    if (is_path := np.isin(dimensions, (0, 1))).any():
        vertices, path = _vertices(parts[is_path], vector.crs or frame.space.crs)
        as_points: Vector = replace(vector.take(rows[is_path][path]), geometry=shapely.points(vertices))
        paths.append(_segments(read_points(as_points, frame, notes)[0], path))
    if (is_area := dimensions == 2).any():
        areas = replace(vector.take(rows[is_area]), geometry=parts[is_area])
        interior = shapely.normalize(shapely.union_all(read_polygons(areas, labels[rows[is_area]], frame, notes)[0]))
        paths.append(_segments(*_vertices(shapely.get_rings(shapely.get_parts(interior)), frame.space.crs)))
    ends, is_first = (np.concatenate(column) for column in zip(*paths, strict=True))
    _doubt_far(vector, ends, interior, frame)
    segments = np.stack([frame.space.embed(*ends[:, end].T).T for end in (0, 1)], axis=1)
    on_map = ((ends.max(axis=1) >= frame.bounds[:2]) & (ends.min(axis=1) <= frame.bounds[2:])).all(axis=1)
    order = np.lexsort((*ends.reshape(-1, 4).T, hilbert_distance(*ends.mean(axis=1).T)))
    length = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    on_map_length = float((length * on_map)[order].sum())
    return Features(segments[order], interior.wkb, len(labels), int((is_first & on_map).sum()), on_map_length)


def _vertices(paths: np.ndarray, crs: pyproj.CRS | None) -> tuple[Floats, np.ndarray]:
    """Of points and lines, with the position of the one that each belongs to."""
    if crs is not None:
        metres = crs.axis_info[0].unit_conversion_factor * (6.4e6 if crs.is_geographic else 1)
        paths = np.where(shapely.length(paths) > 0, paths, shapely.centroid(paths))
        paths = shapely.segmentize(paths, _STEP_METRES / metres)
    return shapely.get_coordinates(paths, return_index=True)


def _segments(vertices: Floats, path: np.ndarray) -> tuple[Floats, Bools]:
    """Their ends (m, 2, 2), and which are the first of a path."""
    is_first, goes_on = np.diff(path, prepend=-1) != 0, np.diff(path, append=-1) == 0
    start = np.flatnonzero(is_first | goes_on)
    return np.stack([vertices[start], vertices[start + goes_on[start]]], axis=1), is_first[start]


def _doubt_far(vector: Vector, ends: Floats, interior: shapely.Geometry, frame: Frame) -> None:
    low, high = frame.bounds[:2], frame.bounds[2:]
    if shapely.contains(interior, shapely.box(*low, *high)):
        raise InputError(f"The polygons of {vector.what} cover the whole map, so the distance to them is always 0.")
    widths = np.maximum(ends.min(axis=1) - high, low - ends.max(axis=1)).max(axis=1).min() / (high - low).max()
    if widths > _FAR:
        vector.table.doubt(
            "geometry",
            f"The nearest part of {vector.what} lies {number(widths)} widths of the map from the regions. Check its "
            "CRS, and whether x and y are swapped.",
        )


def one_cell(frame: Frame) -> Grid:
    """A cell over the whole map, about square on the ground, which each region cuts as finely as it needs."""
    middle = (frame.bounds[:2] + frame.bounds[2:]) / 2
    scales = np.ravel(frame.space.scales(middle[1:], middle[:1]))
    sides = 1.01 * ((frame.bounds[2:] - frame.bounds[:2]) * scales).max() / scales
    (width, height), (west, south) = sides.tolist(), (middle - sides / 2).tolist()
    return Grid((width, 0.0, west, 0.0, height, south), (1, 1), frame.space, frame.space)
