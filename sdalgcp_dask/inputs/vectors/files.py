"""One layer of a vector file, an archive or an xvec cube, read if it fits in memory."""

import zipfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.tables.reading import read_table
from sdalgcp_dask.inputs.tables.table import Table

_PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".pq")
_FEATHER_SUFFIXES = (".feather", ".arrow")
_ARCHIVED_SUFFIXES = (".shp", ".gpkg", ".geojson", ".topojson", ".json", ".fgb", ".gml", ".kml", ".tab", ".gdb")
# The memory that a layer takes once it is read and checked:
_MEMORY_OVER_ARROW = 15  # over the size of a compressed Arrow or Parquet file
_MEMORY_OVER_FILE = 7  # over the size of its data, unpacked
_BYTES_A_SHAPE = 300  # besides its vertices
_SAMPLE_ROWS = 64
_NAME_ENCODING = 'Name its encoding, as in {"path": ..., "encoding": "cp1250"}.'
_POSITION = "position of the geometry"


@dataclass(frozen=True)
class Origin:
    """What a layer's file says of it, besides its rows."""

    fid: str | None = None  # the column that holds the format's own feature ids
    is_topojson: bool = False
    remarks: tuple[str, ...] = ()  # warnings


@dataclass(frozen=True)
class _Layer:
    source: str  # as GDAL names it
    name: str | None
    size: float | None  # in bytes, unless the layer shares its file


def read_vector_file(path: Path, layer: str | None, encoding: str | None) -> tuple[gpd.GeoDataFrame, Origin]:
    try:
        if path.suffix.lower() in (*_PARQUET_SUFFIXES, *_FEATHER_SUFFIXES):
            if encoding is not None:
                raise InputError(f"The text of {path.name} is always UTF-8. Leave 'encoding' out.")
            return _read_arrow(path), Origin()
        return _read_layer(_choose_layer(path, layer), encoding, path.name)
    except InputError:
        raise
    except UnicodeError:
        raise InputError(f"The text of {path.name} is not {encoding or 'UTF-8'}. {_NAME_ENCODING}") from None
    except Exception as error:  # Each format's library has its own classes of error.
        raise InputError(f"{path.name} cannot be read as a vector file: {error}") from None


def _require_room(size: float, what: str) -> None:
    require_memory(size, f"Reading {what}", "Simplify its outlines, or drop its unused columns.")


def _read_arrow(path: Path) -> gpd.GeoDataFrame:
    import pyarrow.parquet as pq

    _require_room(_MEMORY_OVER_ARROW * path.stat().st_size, path.name)
    if path.suffix.lower() in _FEATHER_SUFFIXES:
        _require_room(_feather_memory(path), path.name)
        return gpd.read_feather(path)
    for part in sorted(path.rglob("*.parquet")) if path.is_dir() else [path]:
        with pq.ParquetFile(part) as file:
            rows = file.metadata.num_rows
            groups = range(file.num_row_groups)
            unpacked = sum(file.metadata.row_group(group).total_byte_size for group in groups)
            _require_room(_MEMORY_OVER_FILE * unpacked + _BYTES_A_SHAPE * rows, path.name)
            # A polygon that many rows repeat is stored once, so only rows that have been read show its cost.
            if (sample := next(file.iter_batches(_SAMPLE_ROWS), None)) is not None:
                _require_room(rows * (3 * sample.nbytes / len(sample) + _BYTES_A_SHAPE), path.name)
    return gpd.read_parquet(path)


def _feather_memory(path: Path) -> float:
    """Judged by the first batch of rows, since the file does not state its unpacked size."""
    import pyarrow as pa

    with pa.memory_map(str(path)) as source:
        file = pa.ipc.open_file(source)
        if not file.num_record_batches:
            return 0
        first = file.get_batch(0)
        return file.num_record_batches * (3 * first.nbytes + _BYTES_A_SHAPE * len(first))


def _choose_layer(path: Path, wanted: str | None) -> _Layer:
    layers = _layers_in_archive(path) if path.suffix.lower() == ".zip" else []
    layers = layers or _layers_in(str(path), _size_with_columns(path))
    if wanted is None and len(layers) <= 1:
        return layers[0] if layers else _Layer(str(path), None, _size_with_columns(path))
    names = [layer.name for layer in layers]
    if len(set(names)) < len(names):
        # Folders of one archive may hold layers of one name.
        names = [layer.source.removeprefix(f"/vsizip/{path}/") for layer in layers]
    chosen = [layer for layer, name in zip(layers, names, strict=True) if str(name).lower() == str(wanted).lower()]
    if isinstance(wanted, int):
        return _Layer(str(path), pyogrio.list_layers(path)[wanted, 0], None)
    if wanted is None or not chosen:
        raise InputError(f'{path.name} has the layers {first_few(names)}. Choose one: {{"path": ..., "layer": ...}}.')
    return next((layer for layer in chosen if layer.name == wanted), chosen[0])


def _size_with_columns(path: Path) -> float | None:
    if path.is_dir():
        return None
    columns = path.with_suffix(".dbf")
    return path.stat().st_size + (columns.stat().st_size if path.suffix == ".shp" and columns.exists() else 0)


def _layers_in(source: str, size: float | None) -> list[_Layer]:
    if size is not None and source.lower().endswith("json"):
        # GDAL parses such a file even to list its layers.
        _require_room(_MEMORY_OVER_FILE * size, PurePosixPath(source).name)
    found = pyogrio.list_layers(source)
    return [_Layer(source, name, size if len(found) == 1 else None) for name, kind in found if kind is not None]


def _layers_in_archive(path: Path) -> list[_Layer]:
    """GDAL looks only at the top of an archive, and agencies zip a folder."""
    sizes: dict[PurePosixPath, int] = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            member = PurePosixPath(entry.filename)
            if not any(part.startswith(("__MACOSX", ".")) for part in member.parts):
                member = member.parent if member.parent.suffix.lower() == ".gdb" else member
                sizes[member] = sizes.get(member, 0) + entry.file_size
    members = [member for member in sizes if member.suffix.lower() in _ARCHIVED_SUFFIXES]
    # Shapefiles at the top are the archive's layers, whatever else comes with them.
    members = [member for member in members if member.suffix.lower() == ".shp" and len(member.parts) == 1] or members
    layers = []
    for member in members:
        size = sum(size for other, size in sizes.items() if other.with_suffix("") == member.with_suffix(""))
        try:
            layers += _layers_in(f"/vsizip/{path}/{member}", size)
        except pyogrio.errors.DataSourceError:
            # Archives carry metadata and notes under such suffixes too.
            if member.suffix.lower() not in (".json", ".tab", ".gml"):
                raise
    return layers


def _read_layer(layer: _Layer, encoding: str | None, what: str) -> tuple[gpd.GeoDataFrame, Origin]:
    options: dict[str, Any] = {"layer": layer.name, "encoding": encoding}
    if layer.size is not None:
        _require_room(_MEMORY_OVER_FILE * layer.size, what)
    info = pyogrio.read_info(layer.source, force_feature_count=layer.size is None, **options)
    if layer.size is None:
        _require_room(_sampled_memory(layer.source, info, options), f"the layer {layer.name!r} of {what}")
    fid = info["fid_column"] if info["fid_column"] and info["fid_column"] not in info["fields"] else None
    frame = gpd.read_file(layer.source, fid_as_index=fid is not None, **options)
    if fid is not None:
        frame = frame.assign(**{fid: frame.index.to_numpy()}).reset_index(drop=True)
    return frame, Origin(fid, info["driver"] == "TopoJSON")


def _sampled_memory(source: str, info: dict[str, Any], options: dict[str, Any]) -> float:
    """From a few rows at the start, the middle and the end of the layer."""
    rows = info["features"]
    starts = {0, rows // 2, max(rows - _SAMPLE_ROWS, 0)} if info["capabilities"]["fast_set_next_by_index"] else {0}
    sample = pd.concat(
        gpd.read_file(source, skip_features=start, max_features=_SAMPLE_ROWS, **options) for start in starts
    )
    size = 16 * shapely.get_num_coordinates(sample.geometry.array).sum() + sample.memory_usage(deep=True).sum()
    return rows * (_MEMORY_OVER_FILE * size / max(len(sample), 1) + _BYTES_A_SHAPE)


def read_cube(cube: xr.Dataset | xr.DataArray, what: str, wanted: Collection[str]) -> Table:
    """Variables that are not ``wanted`` are left out if they would add rows. The frame is a GeoDataFrame."""
    if isinstance(cube, xr.DataArray):
        cube = cube.to_dataset(name=cube.name or "value")
    name = _geometry_name(cube, what)
    dim = cube[name].dims[0]
    crs = getattr(cube.xindexes.get(name), "crs", None) or cube[name].attrs.get("crs")
    shapes = cube[name].to_numpy()
    used = [variable for key, variable in cube.variables.items() if key in wanted]
    dims = {dim, *(each for variable in used for each in variable.dims)} if wanted else set(cube.dims)
    plain = cube.drop_dims(set(cube.dims) - dims).drop_vars(name)
    along = {key: each for key, each in plain.coords.items() if each.dims == (dim,)}
    labels = next((along[key].to_numpy() for key in (dim, "region") if key in along), None)
    plain = plain.assign({_POSITION: (dim, np.arange(len(shapes)))})
    table = read_table(plain, [*map(str, plain.variables)], what)
    positions = table.frame[_POSITION].to_numpy()
    columns = table.frame.drop(columns=[_POSITION, name, "geometry"], errors="ignore")
    frame = gpd.GeoDataFrame(columns, geometry=shapes[positions], crs=crs)
    return replace(table, frame=frame.set_axis(positions if labels is None else labels[positions]))


def _geometry_name(cube: xr.Dataset, what: str) -> str:
    names = [
        str(name)
        for name, coordinate in cube.coords.items()
        if coordinate.ndim == 1 and coordinate.dtype.kind == "O" and shapely.is_geometry(coordinate.to_numpy()).any()
    ]
    if not names:
        raise InputError(
            f"There is no geometry in {what}. A cube needs a coordinate of shapely geometries, as xvec makes. "
            "If it is in CF's encoding, call .xvec.decode_cf() first."
        )
    if len(names) > 1:
        raise InputError(f"{what} has several coordinates of geometries: {first_few(names)}. Select or drop one.")
    return names[0]
