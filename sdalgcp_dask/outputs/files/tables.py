"""Results as files, in the format that a path's ending names. A failed run leaves the last good file in place.

The writer of each format of table writes to ``partial``, which is to take the place of ``path``.
"""

import io
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from sdalgcp_dask.analysis.frames import to_geodataframe
from sdalgcp_dask.core.machine import require_disk
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.outputs.files.destinations import GEOTIFF_SUFFIXES, failures_named, written_whole

_SQLITE_HEADER = b"SQLite format 3\0"
# A minus sign starts a formula too, unless all that follows is a number. The last four signs are the full-width ones.
_SPREADSHEET_FORMULA = re.compile(r"[\t\r\n]|\s*([=+@\uff1d\uff0b\uff20\uff0d]|-(?![\d.]*([eE][-+]?\d+)?\Z))")
# GeoPackage and SQLite keep these prefixes for their own tables, and GDAL refuses a name that starts with punctuation.
_RESERVED_LAYER = re.compile(r"gpkg|sqlite_|rtree_|\W", re.IGNORECASE)
TABLE_SUFFIXES = (".gpkg", ".parquet", ".csv", ".geojson")
SURFACE_SUFFIXES = (*GEOTIFF_SUFFIXES, ".zarr")


def write_table(dataset: xr.Dataset, path: Path) -> None:
    frame = to_geodataframe(dataset)
    with written_whole(path, TABLE_SUFFIXES) as partial, failures_named(path):
        if partial.suffix == ".csv":
            write_csv(frame, partial)
        elif partial.suffix == ".parquet":
            frame.to_parquet(partial)
        elif partial.suffix == ".geojson":
            write_geojson(frame, partial, path)
        else:
            write_geopackage(frame, partial, path)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        dataset.to_netcdf(partial, engine="netcdf4")


def write_surface(surface: xr.Dataset, path: Path) -> None:
    from sdalgcp_dask.outputs.files.surfaces import GDAL_ERRORS, write_cog, write_zarr

    with written_whole(path, SURFACE_SUFFIXES) as partial, failures_named(path, *GDAL_ERRORS):
        as_zarr = partial.suffix == ".zarr"
        size = surface.nbytes if as_zarr else 2 * surface.nbytes
        require_disk(size, partial, f"Writing {path.name}", "Use a coarser resolution.")
        # The pixels go to disk first, so that no process holds them all.
        pixels = partial.with_suffix(".zarr")
        write_zarr(surface, pixels, path)
        if not as_zarr:
            write_cog(surface, pixels, partial)


def write_csv(frame: pd.DataFrame, partial: Path) -> None:
    table = frame.drop(columns="geometry", errors="ignore").rename(columns=_as_text)
    for name in table.select_dtypes(["object", "string", "category"]):
        table[name] = pd.Series([_as_text(cell) for cell in table[name]], table.index, object)
    # Rows end as RFC 4180 has it. With any other ending, a cell that holds a carriage return is left unquoted.
    table.to_csv(partial, index=False, lineterminator="\r\n")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell) else cell


def write_geojson(frame: gpd.GeoDataFrame, partial: Path, path: Path) -> None:
    """RFC 7946: WGS 84, anticlockwise shells, a cut at the antimeridian, and null for what JSON has no number for."""
    # Given an empty set of members, GDAL writes a stray comma.
    options = {"FOREIGN_MEMBERS_COLLECTION": json.dumps(frame.attrs)} if frame.attrs else {}
    frame = frame.copy()
    for name in frame.select_dtypes("floating"):
        frame[name] = frame[name].where(np.isfinite(frame[name]))
    if frame.crs is None or frame.crs.geodetic_crs is None:
        Notes().add(
            f"{path.name} keeps the map's own coordinates, since no CRS places them on the Earth. Other programs will "
            "take them for longitude and latitude. Give the regions a CRS, or write a .gpkg."
        )
        frame.geometry = frame.orient_polygons()
    else:
        options["RFC7946"] = "YES"
        if frame.crs.is_geographic:
            frame.geometry = _in_first_turn(frame.geometry)
    # GDAL's GeoJSON driver ignores failed writes, so it writes to memory.
    content = io.BytesIO()
    pyogrio.write_dataframe(frame, content, layer=path.stem, driver="GeoJSON", layer_options=options)
    partial.write_bytes(content.getbuffer())


def _in_first_turn(geometry: gpd.GeoSeries) -> gpd.GeoSeries:
    """Shapes wholly beyond 180 degrees, moved back by a turn. GDAL would drop the part of one that passes 360."""
    turn = Space(geometry.crs.to_wkt()).turn
    shapes = geometry.to_numpy().copy()
    west, _, east, _ = shapely.bounds(shapes).T
    turns = np.select([west > turn / 2, east < -turn / 2], [1, -1])
    coordinates, owner = shapely.get_coordinates(shapes, return_index=True)
    coordinates[:, 0] -= turn * turns[owner]
    return gpd.GeoSeries(shapely.set_coordinates(shapes, coordinates), geometry.index, geometry.crs)


def write_geopackage(frame: gpd.GeoDataFrame, partial: Path, path: Path) -> None:
    """Replace the layer that is named after the file, in a copy that has all the file's other layers."""
    layer = layer_name(path)
    origin = {name: str(value) for name, value in frame.attrs.items()}
    others = set()
    if is_database(path):
        _require_closed(path)
        shutil.copyfile(path, partial)
        others = _layers(partial)
    pyogrio.write_dataframe(
        frame, partial, layer=layer, driver="GPKG", layer_metadata=origin or None, layer_options={"OVERWRITE": "YES"}
    )
    # GDAL builds the index and saves the metadata as it closes the file, and does not report a failure there.
    written = pyogrio.read_info(partial, layer=layer, force_feature_count=True)
    has_rows = written["features"] == len(frame) and written["capabilities"]["fast_spatial_filter"]
    has_origin = origin.items() <= (written["layer_metadata"] or {}).items()
    if not (has_rows and has_origin and others <= _layers(partial)):
        raise OSError("the new GeoPackage is incomplete")


def layer_name(path: Path) -> str:
    return f"layer_{path.stem}" if _RESERVED_LAYER.match(path.stem) else path.stem


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER


def _require_closed(path: Path) -> None:
    """Another program's journal holds changes that a copy would lose, and would corrupt the file that replaced it."""
    try:
        # Opening and closing a database settles a journal that a crash has left.
        _layers(path)
    except sqlite3.Error as error:
        raise InputError(f"{path} cannot be opened as a GeoPackage ({error}), so it is left alone.") from None
    real = path.resolve()
    log = Path(f"{real}-wal")
    journal = Path(f"{real}-journal")
    if log.exists() or (journal.exists() and journal.stat().st_size):
        raise InputError(f"{path} is open in another program, so it is left alone. Close it there, and run again.")


def _layers(path: Path) -> set[str]:
    """The names of a GeoPackage's vector, raster and attribute layers. Case means nothing in them."""
    with closing(sqlite3.connect(path)) as database:
        return {name.lower() for (name,) in database.execute("SELECT table_name FROM gpkg_contents")}
