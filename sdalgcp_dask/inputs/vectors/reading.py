"""Layers of polygons or points: read, checked, repaired and brought into one coordinate space."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from shapely import GeometryType

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few, suggestion
from sdalgcp_dask.geometry.rings import polygon_parts
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.tables.numbers import read_numbers
from sdalgcp_dask.inputs.tables.reading import TEXT_SUFFIXES, existing_path, read_table
from sdalgcp_dask.inputs.tables.sheets import SHEET_SUFFIXES
from sdalgcp_dask.inputs.tables.table import Table, table_keys
from sdalgcp_dask.inputs.vectors.crs import (
    as_crs,
    looks_like_degrees,
    reproject,
    require_plausible,
    resolve_crs,
    show_bounds,
    space_of,
    unwrap,
    with_true_distances,
)
from sdalgcp_dask.inputs.vectors.files import Origin, read_cube, read_vector_file

_POINTS = (GeometryType.POINT, GeometryType.MULTIPOINT)
_POLYGONS = (GeometryType.POLYGON, GeometryType.MULTIPOLYGON, GeometryType.GEOMETRYCOLLECTION)
_SUMMARY_LABELS = ("total", "totals", "grand total", "sum")
_TABLE_KEYS = ("sheet", "separator", "decimal", "time_format", "dated")
_SPECIFICATION = ("path", "layer", "x", "y", "crs", "encoding", "as_is", *_TABLE_KEYS)


@dataclass(frozen=True)
class Vector:
    """A layer as it was read: each row of the table has a geometry."""

    table: Table
    geometry: np.ndarray
    crs: pyproj.CRS | None
    origin: Origin

    @property
    def what(self) -> str:
        return self.table.what

    @property
    def has_points(self) -> bool:
        return bool(np.isin(shapely.get_type_id(self.geometry), _POINTS).any())

    def take(self, positions: Ints) -> "Vector":
        return replace(self, table=self.table.take(positions), geometry=self.geometry[positions])


@dataclass(frozen=True)
class Frame:
    """The space of the regions, and their extent in it, which other layers are brought to."""

    space: Space
    bounds: Floats


def read_vector(source: Any, what: str, wanted: Collection[str] = ()) -> Vector:
    """A frame, a geometry, an xvec cube or a path; or a mapping of ``path`` with the keys that settle its reading.

    ``wanted`` names the columns that will be used, where they are known.
    """
    if isinstance(source, Vector):  # read once, for many fits
        return source
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _from_table(read_cube(source, what, wanted))
    if isinstance(source, Mapping):
        return _from_specification(source, what, wanted)
    if isinstance(source, shapely.Geometry):
        source = gpd.GeoSeries([source])
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, pd.DataFrame):
        return _from_table(Table(source, what))
    return _from_file(existing_path(source, what))


def _from_table(table: Table) -> Vector:
    frame = table.frame
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError(f"There is no geometry in {table.what}. Give a GeoDataFrame or a vector file.")
    if not len(frame):
        raise InputError(f"There are no rows in {table.what}.")
    return Vector(table, np.asarray(frame.geometry.array, dtype=object), as_crs(frame.crs, table.what), Origin())


def _from_file(path: Path, layer: str | None = None, encoding: str | None = None) -> Vector:
    if path.suffix.lower() in (*TEXT_SUFFIXES, *SHEET_SUFFIXES):
        raise InputError(
            f"{path.name} is a table. For points, name its coordinates: "
            f'{{"path": "{path.name}", "x": "lon", "y": "lat", "crs": "EPSG:4326"}}.'
        )
    frame, origin = read_vector_file(path, layer, encoding)
    return replace(_from_table(Table(frame, path.name)), origin=origin)


def _from_specification(given: Mapping[str, Any], what: str, wanted: Collection[str]) -> Vector:
    for key in given.keys() - set(_SPECIFICATION):
        raise InputError(f"{what}: unknown key {key!r}.{suggestion(key, _SPECIFICATION)}")
    if "path" not in given or ("x" in given) != ("y" in given):
        raise InputError(f"{what}: give 'path', and for a table of points also 'x', 'y' and 'crs'.")
    crs = as_crs(given.get("crs"), what)
    if "x" in given:
        names = {*wanted, str(given["x"]), str(given["y"])}
        keys = {key: given[key] for key in ("path", "encoding", "as_is", *_TABLE_KEYS) if key in given}
        remarks = HeldNotes()  # They wait until the layer is placed, where the call's own notes are at hand.
        table = read_table(keys, names, what, remarks).recased(names)
        if any(str(cell).lower() in _SUMMARY_LABELS for cell in table.frame.tail(1).to_numpy().flat):
            raise InputError(f"The last row of {table.what} looks like a total, not a place. Remove it.")
        points = shapely.points(read_numbers(table, given["x"]), read_numbers(table, given["y"]))
        return Vector(table, points, crs, Origin(remarks=tuple(remarks.messages)))
    for key in given.keys() & {"sheet", "separator"}:
        raise InputError(f"{what}: {key!r} is for a table of points, with 'x' and 'y'. Leave it out.")
    if isinstance(given["path"], str | PathLike):
        vector = _from_file(existing_path(given["path"], what), given.get("layer"), given.get("encoding"))
    elif unused := given.keys() & {"layer", "encoding"}:
        raise InputError(f"{what}: {unused.pop()!r} is for a file. Leave it out.")
    else:
        vector = read_vector(given["path"], what, wanted)
    if crs is not None and vector.crs is not None and not crs.equals(vector.crs, ignore_axis_order=True):
        raise InputError(f"{vector.what} has the CRS {vector.crs.name}, not {crs.name}. Leave 'crs' out.")
    stated = table_keys({key: given.get(key) for key in ("path", "decimal", "time_format", "dated", "as_is")}, what)
    return replace(vector, table=vector.table.read_with(stated), crs=crs or vector.crs)


def _refuse_geometry(vector: Vector, labels: Any, wrong: Bools, fault: str) -> None:
    if wrong.any():
        rows = f"{wrong.sum():,} rows: {first_few(labels[wrong])}"
        raise InputError(f"The geometry of {vector.what} is {fault} in {rows}.")


def _require_kinds(vector: Vector, labels: Any, kinds: tuple[int, ...], name: str) -> np.ndarray:
    geometry = vector.geometry
    empty = shapely.is_missing(geometry) | shapely.is_empty(geometry)
    finite = np.isfinite(shapely.bounds(geometry)).all(axis=1) & np.isfinite(shapely.length(geometry))
    other = ~np.isin(shapely.get_type_id(geometry), kinds)
    for wrong, fault in ((empty, "empty"), (other, f"not a {name}"), (~finite, "missing a coordinate")):
        _refuse_geometry(vector, labels, wrong, fault)
    return shapely.force_2d(geometry) if shapely.has_z(geometry).any() else geometry


def _place(vector: Vector, geometry: np.ndarray, frame: Frame | None, notes: Notes) -> tuple[np.ndarray, Space]:
    bounds = shapely.total_bounds(geometry)
    require_plausible(vector.crs, bounds, vector.what)
    for remark in vector.origin.remarks:
        notes.add(remark)
    if frame is None:
        space = with_true_distances(space_of(vector.crs, geometry), geometry, vector.what, notes)
    else:
        space = frame.space
        crs = resolve_crs(vector.crs, bounds, space, frame.bounds, vector.what, notes)
        geometry = reproject(geometry, crs, space, vector.what)
    return unwrap(geometry, space), space


def read_polygons(vector: Vector, labels: Any, frame: Frame | None, notes: Notes) -> tuple[np.ndarray, Space]:
    """Valid polygons in working coordinates: those of ``frame``, or else their own."""
    geometry = _require_kinds(vector, labels, _POLYGONS, "polygon").copy()
    mixed = shapely.get_type_id(geometry) == GeometryType.GEOMETRYCOLLECTION
    geometry[mixed] = [polygon_parts(shape) for shape in geometry[mixed]]
    _refuse_geometry(vector, labels, shapely.is_empty(geometry), "not a polygon")
    geometry, space = _place(vector, geometry, frame, notes)
    invalid = ~shapely.is_valid(geometry)
    mended = shapely.make_valid(geometry[invalid], method="structure", keep_collapsed=False)
    geometry[invalid] = [polygon_parts(shape) for shape in mended]
    if (flat := ~(shapely.area(geometry) > 0)).any():
        raise InputError(f"{flat.sum():,} polygons of {vector.what} have no area: {first_few(labels[flat])}.")
    if invalid.any():
        notes.add(f"Repaired {invalid.sum():,} invalid polygons of {vector.what}: {first_few(labels[invalid])}.")
    if frame is None and space.crs is None and looks_like_degrees(geometry, vector.origin.is_topojson):
        vector.table.doubt(
            "geometry",
            f"There is no CRS on {vector.what}, whose coordinates look like degrees of longitude and latitude "
            f"({show_bounds(shapely.total_bounds(geometry))}). As a plane, they would stretch distances from east to "
            'west. If they are degrees, give {"path": ..., "crs": "EPSG:4326"}, or use .set_crs(4326).',
        )
    return geometry, space


def read_points(vector: Vector, frame: Frame | None, notes: Notes) -> tuple[Floats, Space]:
    """Working coordinates (k, 2): those of ``frame``, or else the points' own."""
    geometry = _require_kinds(vector, vector.table.frame.index, _POINTS, "point")
    if (several := shapely.get_num_coordinates(geometry) > 1).any():
        raise InputError(
            f"{several.sum():,} rows of {vector.what} hold several points: "
            f"{first_few(vector.table.frame.index[several])}. Give each point a row."
        )
    if (shapely.get_type_id(geometry) == GeometryType.MULTIPOINT).any():
        geometry = shapely.points(shapely.get_coordinates(geometry))
    geometry, space = _place(vector, geometry, frame, notes)
    return shapely.get_coordinates(geometry), space
