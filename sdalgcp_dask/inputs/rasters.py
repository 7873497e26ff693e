"""Opening a raster, from a file or an array, without reading its cells."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariates.grid import Grid, reproject
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.crs import require_plausible, resolve_crs
from sdalgcp_dask.inputs.tables import existing_path, suggestion
from sdalgcp_dask.inputs.vectors import Frame

_KEYS = ("path", "band", "variable", "crs")
_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


@dataclass(frozen=True)
class RasterFile:
    """One band of a file. Small, so that tasks carry it and open the file themselves."""

    path: str
    name: str
    band: int | str | None = None
    variable: str | None = None

    @property
    def is_dataset(self) -> bool:
        return Path(self.path).suffix.lower() in (".nc", ".nc4", ".zarr") or os.path.isdir(self.path)

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        import rioxarray

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self.is_dataset:
                    engine = "zarr" if os.path.isdir(self.path) else None
                    opened: Any = xr.open_dataset(self.path, engine=engine, decode_coords="all", cache=False)
                else:
                    opened = rioxarray.open_rasterio(self.path, cache=False, lock=False)
        except Exception as error:  # Each format's library has its own classes of error.
            raise InputError(f"{self.path} cannot be read as a raster: {error}") from None
        with opened:
            yield _one_layer(self._choose(opened), f"The raster {self.name!r} ({Path(self.path).name})", self)

    def _choose(self, opened: xr.Dataset | xr.DataArray) -> xr.DataArray:
        if isinstance(opened, xr.DataArray):
            if self.variable is not None:
                raise InputError(f"{self.path} has bands, not variables. Choose one with 'band'.")
            return opened
        maps = [name for name, array in opened.data_vars.items() if array.ndim >= 2]
        chosen = self.variable or (maps[0] if len(maps) == 1 else self.name)
        if chosen not in maps:
            raise InputError(f"{self.path} has the variables {first_few(maps)}. Choose one with 'variable'.")
        array = opened[chosen]
        return array.assign_coords({name: opened[name] for name in ("spatial_ref", "crs") if name in opened.data_vars})


@dataclass(frozen=True)
class Raster:
    name: str
    source: RasterFile | xr.DataArray
    grid: Grid

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        if isinstance(self.source, RasterFile):
            with self.source.open() as array:
                yield array
        else:
            yield self.source


def _one_layer(array: xr.DataArray, what: str, file: RasterFile | None = None) -> xr.DataArray:
    """The array over (y, x) alone."""
    import rioxarray

    lowered = {str(dim).lower(): dim for dim in array.dims}
    named = [(lowered[y], lowered[x]) for x, y in _AXES if x in lowered and y in lowered]
    try:
        axes = named[0] if named else (array.rio.y_dim, array.rio.x_dim)
    except rioxarray.exceptions.RioXarrayError:
        raise InputError(f"{what} needs dimensions x and y, or lon and lat, not {first_few(array.dims)}.") from None
    if file is not None and file.band is not None and "band" not in array.dims:
        raise InputError(f"{what} has no bands to choose from.")
    for dim in [dim for dim in array.dims if dim not in axes]:
        if dim == "band" and file is not None and (array.sizes[dim] > 1 or file.band is not None):
            array = _choose_band(array, file, what)
        elif array.sizes[dim] == 1:
            array = array.isel({dim: 0}, drop=True)
        elif dim == "band":
            raise InputError(f"{what} has {array.sizes[dim]} bands. Choose one, as with .sel(band=1).")
        else:
            raise InputError(
                f"{what} varies over {dim!r}. Rasters that vary in time are not supported: choose one slice."
            )
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold numbers, not {array.dtype}.")
    return array.transpose(*axes)


def _choose_band(array: xr.DataArray, file: RasterFile, what: str) -> xr.DataArray:
    count, wanted = array.sizes["band"], file.name if file.band is None else file.band
    labels = [str(label) for label in np.atleast_1d(array.attrs.get("long_name", []))]
    if isinstance(wanted, int) and 1 <= wanted <= count:
        index = wanted - 1
    elif len(labels) == count and labels.count(str(wanted)) == 1:
        index = labels.index(str(wanted))
    else:
        raise InputError(f'{what} has {count} bands. Choose one by number or name: {{"path": ..., "band": 1}}.')
    own = {key: array.attrs[f"{key}s"][index] for key in ("scale", "offset") if f"{key}s" in array.attrs}
    renamed = {"scale_factor" if key == "scale" else "add_offset": value for key, value in own.items()}
    return array.isel(band=index, drop=True).assign_attrs(renamed)


def read_window(array: xr.DataArray, rows: slice, cols: slice) -> Floats:
    """The cells' true values, with NaN for declared nodata."""
    try:
        raw = np.asarray(array.variable[rows, cols].values)
    except (OSError, RuntimeError) as error:
        raise InputError(f"The raster {array.encoding.get('source', array.name)} is damaged: {error}") from None
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    plain = scale == 1 and offset == 0
    values = raw.astype(np.result_type(raw.dtype, np.float32) if plain else float)
    with np.errstate(over="ignore"):
        for key in ("_FillValue", "missing_value", "nodata"):
            for fill in np.atleast_1d(array.attrs[key] if array.attrs.get(key) is not None else []):
                values[raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else fill)] = np.nan
    return values if plain else values * scale + offset


def _affine(array: xr.DataArray, what: str) -> tuple[float, ...]:
    """From the coordinates, which follow slicing and sorting; from the transform if they cannot place the cells."""
    mapping = array.coords.get(array.rio.grid_mapping)
    text = None if mapping is None else mapping.attrs.get("GeoTransform")
    stored = None
    if text is not None:
        c, a, b, f, d, e = map(float, text.split())
        stored = (a, b, c, d, e, f)
    if stored is not None and (stored[1] or stored[3] or any(dim not in array.coords for dim in array.dims)):
        return _follow_corner(array, stored)
    sides = []
    for dim, known in zip(array.dims[::-1], (stored[0], stored[4]) if stored else (None, None), strict=True):
        if dim not in array.coords or (array.sizes[dim] == 1 and known is None):
            raise InputError(f"{what} has no coordinates that place its cells along {dim!r}.")
        centres = array[dim].to_numpy().astype(float)
        step = known if len(centres) == 1 else (centres[-1] - centres[0]) / (len(centres) - 1)
        if not step or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() <= 0.02 * abs(step):
            raise InputError(f"{what} is not evenly spaced along {dim!r}. Sort it, or resample it to a regular grid.")
        sides.append((float(step), float(centres[0] - step / 2)))
    return sides[0][0], 0.0, sides[0][1], 0.0, *sides[1]


def _follow_corner(array: xr.DataArray, stored: tuple[float, ...]) -> tuple[float, ...]:
    """A rotated raster's 2-D coordinates, where it has them, show whether it has been sliced."""
    if not all(name in array.coords and array[name].ndim == 2 for name in ("xc", "yc")) or min(array.shape) < 2:
        return stored
    rows = []
    for name in ("xc", "yc"):
        corner = array[name].transpose(*array.dims)[:2, :2].to_numpy()
        across, down = corner[0, 1] - corner[0, 0], corner[1, 0] - corner[0, 0]
        rows += [float(across), float(down), float(corner[0, 0] - (across + down) / 2)]
    return stored if np.allclose(rows, stored, rtol=1e-7, atol=1e-7 * abs(stored[0])) else tuple(rows)


def open_raster(name: str, source: Any, frame: Frame, notes: Notes) -> Raster:
    """``source`` is a DataArray, a path, or a mapping of ``path`` with ``band``, ``variable`` or ``crs``."""
    what, given = f"the raster {name!r}", dict(source) if isinstance(source, dict) else {"path": source}
    for key in given.keys() - set(_KEYS):
        raise InputError(f"{what}: unknown key {key!r}.{suggestion(key, _KEYS)}")
    if isinstance(source, xr.Dataset) and len(source.data_vars) == 1:
        source = source[next(iter(source.data_vars))]
    if isinstance(source, xr.DataArray):
        array = _one_layer(source, f"The raster {name!r}")
        return Raster(name, array, _grid(array, None, frame, what, notes))
    path = given.get("path")
    if not (isinstance(path, str) and ("://" in path or path.startswith("/vsi"))):
        path = str(existing_path(path, what).absolute())
    file = RasterFile(path, name, given.get("band"), given.get("variable"))
    with file.open() as array:
        return Raster(name, file, _grid(array, given.get("crs"), frame, f"{what} ({Path(path).name})", notes))


def _grid(array: xr.DataArray, stated: Any, frame: Frame, what: str, notes: Notes) -> Grid:
    a, b, c, d, e, f = affine = _affine(array, what[0].upper() + what[1:])
    rows, cols = array.shape
    x, y = (
        [c, c + a * cols, c + b * rows, c + a * cols + b * rows],
        [f, f + d * cols, f + e * rows, f + d * cols + e * rows],
    )
    bounds, crs = (min(x), min(y), max(x), max(y)), array.rio.crs
    if stated is not None and crs is not None and crs != stated:
        raise InputError(f"{what} has the CRS {crs}, not {stated}. Leave 'crs' out.")
    crs = stated or (crs.to_wkt() if crs else None)
    if crs is None and str(array.dims[1]).lower() in ("lon", "longitude") and frame.space.crs is not None:
        crs = "EPSG:4326"
        notes.add(f"There is no CRS on {what}: assumed WGS 84, since its axes are longitude and latitude.")
    crs = resolve_crs(crs, bounds, frame.space, frame.bounds, what, notes)
    inset = (abs(a) + abs(b), abs(d) + abs(e))
    require_plausible(
        crs, (bounds[0] + inset[0], bounds[1] + inset[1], bounds[2] - inset[0], bounds[3] - inset[1]), what
    )
    same = crs is None or crs.equals(frame.space.crs, ignore_axis_order=True)
    own = frame.space if crs is None or same else Space(crs.to_wkt())
    if own.curved:
        # Longitudes are counted about the regions' middle, and the raster is moved by whole turns to meet them.
        centre = np.reshape(frame.bounds, (2, 2)).mean(axis=0)
        middle = float(reproject(centre[:1], centre[1:], frame.space, own)[0][0])
        own = own if same or not np.isfinite(middle) else Space(own.wkt, middle)
        affine = (a, b, c - own.turn * round(((bounds[0] + bounds[2]) / 2 - own.centre) / own.turn), d, e, f)
    return Grid(affine, (rows, cols), own, frame.space)


def named_sources(sources: Any, what: str) -> dict[str, Any]:
    """The entries of ``rasters`` or ``covariates``."""
    if isinstance(sources, xr.Dataset):
        mappings = {name: sources[name] for name in ("spatial_ref", "crs") if name in sources.data_vars}
        sources = {name: array.assign_coords(mappings) for name, array in sources.data_vars.items() if array.ndim >= 2}
    if sources is not None and not (isinstance(sources, Mapping) and all(isinstance(key, str) for key in sources)):
        raise InputError(f"{what} must map each name in the formula to its layer, as in {{'no2': 'no2.tif'}}.")
    return dict(sources or {})
