"""Choosing one layer of a raster file or array, and reading windows of it."""

import os
import re
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.raster_values import FILL_KEYS, RANGE_KEYS, numbers_in

_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))
_TIME_NAME = re.compile(r"t|.*time.*|.*date.*|days?|weeks?|months?|years?|period", re.IGNORECASE)
_MASK_NAME = re.compile(r"alpha|mask|opacity|transparen|valid|^band[ _]?\d+$", re.IGNORECASE)
# netCDF4 and HDF5 are not thread-safe, and xarray's own lock covers only the reading of cells.
_NETCDF_LOCK = threading.RLock()
# rioxarray swaps the process's warning filters while it opens a file. So tasks read through rasterio, and calls that
# describe a file take turns.
_RIOXARRAY_LOCK = threading.Lock()


@dataclass(frozen=True)
class Band:
    """One band of a file that GDAL reads."""

    path: str
    index: int
    alpha: int | None  # the index of the alpha band
    has_mask: bool

    def read(self, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        """The stored numbers, and the cells that a mask or an alpha band hides."""
        import rasterio

        with _reading(self.path), rasterio.open(self.path, sharing=False) as file:
            window = rows.indices(file.height)[:2], cols.indices(file.width)[:2]
            masks = [file.read_masks(self.index, window=window)] if self.has_mask else []
            if self.alpha is not None:
                # GDAL's own mask heeds only an alpha band of bytes or 16 bits, in a file with no nodata.
                masks.append(file.read(self.alpha, window=window))
            hidden = np.logical_or.reduce([mask == 0 for mask in masks]) if masks else None
            return file.read(self.index, window=window), hidden


@dataclass(frozen=True)
class RasterFile:
    """One layer of a file. Small, so that tasks carry it and open the file themselves."""

    path: str
    name: str
    band: int | str | None = None
    variable: str | None = None
    time_names: tuple[str, ...] = ()  # further names that the dimension of time may have
    step: int | None = None  # the one time that is chosen

    @property
    def is_dataset(self) -> bool:
        return Path(self.path).suffix.lower() in (".nc", ".nc4", ".zarr") or os.path.isdir(self.path)

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        is_netcdf = self.is_dataset and not os.path.isdir(self.path)
        with _NETCDF_LOCK if is_netcdf else nullcontext(), self._open_whole() as opened:
            what = f"The raster {self.name!r} ({Path(self.path).name})"
            array = one_layer(self._choose(opened), what, self, self.time_names)
            yield array if self.step is None else array[self.step]

    def _open_whole(self) -> Any:
        import rioxarray

        try:
            if not self.is_dataset:
                with _RIOXARRAY_LOCK:
                    return rioxarray.open_rasterio(self.path, cache=False, lock=False)
            options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if os.path.isdir(self.path) else {}
            # Decoding times would swap the warning filters too.
            return xr.open_dataset(self.path, decode_coords="all", decode_times=False, cache=False, **options)
        except Exception as error:  # Each format's library has its own classes of error.
            raise InputError(f"{self.path} cannot be read as a raster: {error}") from None

    def _choose(self, opened: xr.Dataset | xr.DataArray) -> xr.DataArray:
        if isinstance(opened, xr.DataArray):
            if self.variable is not None:
                raise InputError(f"{self.path} has bands, not variables. Choose one with 'band'.")
            return opened
        maps = list(maps_of(opened))
        chosen = self.variable or (maps[0] if len(maps) == 1 else self.name)
        if chosen not in maps:
            raise InputError(f"{self.path} has the variables {first_few(maps)}. Choose one with 'variable'.")
        return maps_of(opened)[str(chosen)]


def maps_of(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """A Dataset's rasters, with its CRS. A time that has bounds moves to their middle, since it may be at their end."""
    bounds = {dim: (dataset[dim].encoding | dataset[dim].attrs).get("bounds") for dim in dataset.dims}
    coords = {name: dataset[name].variable for name in ("spatial_ref", "crs") if name in dataset.data_vars}
    for dim, name in bounds.items():
        if name in dataset.variables and _is_time(dataset[dim], ()):
            ends = dataset[name].transpose(dim, ...).to_numpy()
            attrs = {key: value for key, value in dataset[dim].attrs.items() if key != "bounds"}
            coords[str(dim)] = xr.Variable([dim], ends[:, 0] + (ends[:, 1] - ends[:, 0]) / 2, attrs)
    return {
        str(name): array.assign_coords({key: each for key, each in coords.items() if set(each.dims) <= set(array.dims)})
        for name, array in dataset.data_vars.items()
        if array.ndim >= 2 and name not in bounds.values()
    }


def _is_time(coordinate: xr.DataArray, names: tuple[str, ...]) -> bool:
    is_dated = coordinate.dtype.kind == "M" or " since " in str(coordinate.attrs.get("units"))
    return is_dated or coordinate.name in names or bool(_TIME_NAME.fullmatch(str(coordinate.name)))


def one_layer(
    array: xr.DataArray, what: str, file: RasterFile | None = None, time_names: tuple[str, ...] = ()
) -> xr.DataArray:
    """The array over (y, x) alone, or over (time, y, x) if it has a dimension of labelled times."""
    import rioxarray

    lowered = {str(dim).lower(): dim for dim in array.dims}
    named = [(lowered[y], lowered[x]) for x, y in _AXES if x in lowered and y in lowered]
    try:
        axes: tuple[Hashable, ...] = named[0] if named else (array.rio.y_dim, array.rio.x_dim)
    except rioxarray.exceptions.RioXarrayError:
        raise InputError(f"{what} needs dimensions x and y, or lon and lat, not {first_few(array.dims)}.") from None
    if file is not None and file.band is not None and "band" not in array.dims:
        raise InputError(f"{what} has no bands to choose from.")
    others = [dim for dim in array.dims if dim not in axes]
    times = [dim for dim in others if dim in array.coords and _is_time(array[dim], time_names)]
    axes = (*sorted(times, key=array.sizes.__getitem__)[-1:], *axes)
    for dim in [dim for dim in others if dim not in axes]:
        if dim == "band" and file is not None and (array.sizes[dim] > 1 or file.band is not None):
            array = _choose_band(array, file, what)
        elif array.sizes[dim] == 1:
            array = array.isel({dim: 0}, drop=True)
        elif dim == "band":
            raise InputError(f"{what} has {array.sizes[dim]} bands. Choose one, as with .sel(band=1).")
        else:
            raise InputError(
                f"{what} varies over {dim!r}. Choose one slice of that. To vary in time, a raster needs one dimension "
                "named time, with its dates as the coordinate."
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
    elif file.band is None and count == 2 and not file.is_dataset and _ends_with_alpha(array):
        index = 0
    else:
        raise InputError(f'{what} has {count} bands. Choose one by number or name: {{"path": ..., "band": 1}}.')
    names = {"scales": "scale_factor", "offsets": "add_offset", "units": "units"}
    by_band = [key for key in names if key in array.attrs and np.shape(array.attrs[key]) == (count,)]
    own = {names[key]: array.attrs[key][index] for key in by_band}
    chosen = array.isel(band=index, drop=True).assign_attrs(own)
    chosen.encoding = chosen.encoding | {"band": index + 1}
    return chosen


def _ends_with_alpha(array: xr.DataArray) -> bool:
    import rasterio

    with rasterio.open(array.encoding["source"], sharing=False) as file:
        return file.count in _alpha_bands(file)


def _alpha_bands(file: Any) -> list[int]:
    """GDAL calls the fourth of four bands of bytes alpha unless told otherwise, so a band's own name overrules it."""
    bands = enumerate(zip(file.colorinterp, file.descriptions, strict=True), 1)
    return [index for index, (kind, name) in bands if kind.name == "alpha" and _MASK_NAME.search(name or "alpha")]


def has_unapplied_mask(array: xr.DataArray) -> bool:
    """Whether rioxarray opened the array without ``masked=True``, from a file with a mask or an alpha band."""
    source = array.encoding.get("source")
    if "rasterio_dtype" not in array.encoding or "dtype" in array.encoding or not os.path.isfile(str(source)):
        return False
    import rasterio

    with suppress(OSError), rasterio.open(source, sharing=False) as file:
        return bool(_alpha_bands(file)) or [rasterio.enums.MaskFlags.per_dataset] in file.mask_flag_enums
    return False


def describe_band(array: xr.DataArray) -> tuple[Band, xr.DataArray]:
    """The band behind a layer that rioxarray opened, and the layer with that band's attributes, not the first's."""
    import rasterio
    from rasterio.enums import MaskFlags

    index = array.encoding.get("band", 1)
    with rasterio.open(array.encoding["source"], sharing=False) as file:
        alphas = [band for band in _alpha_bands(file) if band != index]
        without_mask = {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} & set(file.mask_flag_enums[index - 1])
        band = Band(file.name, index, alphas[0] if alphas else None, has_mask=not without_mask)
        tags = file.tags() | file.tags(index)
        nodata = file.nodatavals[index - 1]
    fills = [tags.get(key) for key in FILL_KEYS] if nodata is None else [nodata]
    own = {key: value for key, value in array.attrs.items() if key not in (*FILL_KEYS, *RANGE_KEYS)}
    own |= {key: tags[key] for key in RANGE_KEYS if key in tags}
    own["_FillValue"] = [number for fill in fills for number in numbers_in(fill)]
    described = array.copy(deep=False)
    described.attrs = own
    return band, described


def read_window(array: xr.DataArray, *window: slice | Ints) -> np.ndarray:
    """The numbers as the array holds them."""
    with _reading(array.encoding.get("source", array.name)):
        return array.variable[window].to_numpy()


@contextmanager
def _reading(source: object) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(f"The raster {source} is damaged: {error}") from None
