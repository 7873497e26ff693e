"""Choosing one layer of a raster file or array, and reading windows of it."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few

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
            yield one_layer(self._choose(opened), f"The raster {self.name!r} ({Path(self.path).name})", self)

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


def one_layer(array: xr.DataArray, what: str, file: RasterFile | None = None) -> xr.DataArray:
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
    count = array.sizes["band"]
    wanted = file.name if file.band is None else file.band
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
    scale = array.attrs.get("scale_factor", 1)
    offset = array.attrs.get("add_offset", 0)
    plain = scale == 1 and offset == 0
    values = raw.astype(np.result_type(raw.dtype, np.float32) if plain else float)
    with np.errstate(over="ignore"):
        for key in ("_FillValue", "missing_value", "nodata"):
            for fill in np.atleast_1d(array.attrs[key] if array.attrs.get(key) is not None else []):
                values[raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else fill)] = np.nan
    return values if plain else values * scale + offset
