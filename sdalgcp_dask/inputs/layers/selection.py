"""From an array or a Dataset as it was downloaded to one layer, over (y, x) or (time, y, x)."""

import re
import uuid
from collections.abc import Hashable

import numpy as np
import xarray as xr

from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.layers.dates import dates_in
from sdalgcp_dask.inputs.layers.grids import is_mapping, is_position, map_dims
from sdalgcp_dask.inputs.steps.axes import Stamps, is_coded, read_stamps

ONE_OF_SEVERAL = "one of several dates"  # an attribute of a layer whose band was chosen
_TIME_NAME = re.compile(r"t|.*time.*|.*date.*|days?|weeks?|months?|years?|period", re.IGNORECASE)
_BOUNDS = ("step begins", "step ends")  # the coordinates that hold a time's bounds
_CHUNK = 512  # cells a side, where slices have to be combined lazily


def bounds_name(coordinate: xr.DataArray) -> str | None:
    return (coordinate.encoding | coordinate.attrs).get("bounds")


def maps_of(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """A Dataset's rasters, each with the CRS, the positions and the bounds of time that lie beside it."""
    beside = [name for name, each in dataset.data_vars.items() if is_mapping(each) or name == "crs"]
    if not any(is_mapping(each) or is_position(each) for each in map(dataset.__getitem__, (*beside, *dataset.coords))):
        beside += [name for name, each in dataset.data_vars.items() if is_position(each)]
    dataset = dataset.set_coords(beside)
    bounds = {key: bounds_name(coordinate) for key, coordinate in dataset.coords.items()}
    for key, name in bounds.items():
        if name in dataset.variables and is_time(time := dataset[key]):
            begin, end = np.moveaxis(dataset.variables[name].transpose(*time.dims, ...).to_numpy(), -1, 0)
            attrs = {each: value for each, value in time.attrs.items() if each != "bounds"}
            moved = bounded(key, begin, end)
            dataset = dataset.assign_coords({each: (time.dims, values, attrs) for each, values in moved.items()})
    return {
        str(name): array for name, array in dataset.data_vars.items() if array.ndim >= 2 and name not in bounds.values()
    }


def bounded(name: Hashable, begin: np.ndarray, end: np.ndarray) -> dict[Hashable, np.ndarray]:
    """The coordinates of times with these bounds. A stamp may be at either end, so it moves to the middle."""
    return {name: begin + (end - begin) / 2, _BOUNDS[0]: begin, _BOUNDS[1]: end}


def is_time(coordinate: xr.DataArray, names: tuple[str, ...] = ()) -> bool:
    is_dated = coordinate.dtype.kind == "M" or is_coded(coordinate)
    return is_dated or coordinate.name in names or bool(_TIME_NAME.fullmatch(str(coordinate.name)))


def one_layer(array: xr.DataArray, what: str, time_names: tuple[str, ...] = ()) -> xr.DataArray:
    """The array over (y, x) alone, or over (time, y, x) if it has a dimension of labelled times."""
    axes = map_dims(array, what)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold numbers, not {array.dtype}.")
    array = _by_valid_time(_without_versions(_with_dated_bands(array), axes), axes)
    others = [dim for dim in array.dims if dim not in axes]
    times = [dim for dim in others if dim in array.coords and is_time(array[dim], time_names)]
    axes = (*sorted(times, key=array.sizes.__getitem__)[-1:], *axes)
    for dim in [dim for dim in others if dim not in axes]:
        if array.sizes[dim] == 1:
            array = array.isel({dim: 0})
        elif dim == "band":
            raise InputError(f"{what} has {array.sizes[dim]} bands. Choose one, as with .sel(band=1).")
        else:
            raise InputError(
                f"{what} varies over {dim!r}. Choose one slice of that. To vary in time, a raster needs one dimension "
                "named time, with its dates as the coordinate."
            )
    return array.transpose(*axes)


def _with_dated_bands(array: xr.DataArray) -> xr.DataArray:
    """rioxarray keeps the names of a file's bands in an attribute."""
    names = [str(name) for name in np.atleast_1d(array.attrs.get("long_name", []))]
    if "band" not in array.coords or len(names) < 2 or not np.isin(array["band"], range(1, len(names) + 1)).all():
        return array
    if (found := dates_in(names)) is None or len(set(found[1])) > 1:
        return array
    if not array["band"].ndim and array.ndim == 2:
        array = array.expand_dims("band")
    if "band" not in array.indexes:
        return array
    array = array.assign_attrs({ONE_OF_SEVERAL: array.sizes["band"] == 1})
    return array.assign_coords(time=("band", found[0][array["band"].to_numpy() - 1])).swap_dims(band="time")


def _lazy(array: xr.DataArray, axes: tuple[Hashable, ...]) -> xr.DataArray:
    sizes = {dim: _CHUNK if dim in axes else "auto" for dim in array.dims}
    return array if array.chunks else array.chunk(sizes, token=uuid.uuid4().hex)


def _without_versions(array: xr.DataArray, axes: tuple[Hashable, ...]) -> xr.DataArray:
    """ERA5 has each date in one of two slices: the final one, or else the preliminary."""
    if array.sizes.get("expver") != 2:
        return array
    final, early = (_lazy(array, axes).isel(expver=index, drop=True) for index in (0, 1))
    is_absent = final.isnull() | (final == array.attrs.get("_FillValue", np.nan))
    return final.copy(data=early.where(is_absent, final).data)


def _by_valid_time(array: xr.DataArray, axes: tuple[Hashable, ...]) -> xr.DataArray:
    """A forecast is dated by its start and its lead, and has the time that it is for in another coordinate."""
    named = (name for name, each in array.coords.items() if each.attrs.get("standard_name") == "time")
    name = "valid_time" if "valid_time" in array.coords else next((each for each in named if each not in _BOUNDS), None)
    if name is None or name in array.dims or not (dims := array[name].dims) or set(dims) & set(axes):
        return array
    array = array.isel({dim: 0 for dim in dims[1:] if array.sizes[dim] == 1})
    if len(dims := array[name].dims) == 1:
        return array.swap_dims({dims[0]: name})
    stacked = _lazy(array, axes).stack(steps=dims, create_index=False).swap_dims(steps=name)
    stacked.encoding = array.encoding
    return stacked


def own_time(array: xr.DataArray) -> xr.DataArray | None:
    """The times of a layer's steps, or the one date that a single map carries."""
    if array.ndim == 3:
        return array[array.dims[0]]
    dated = {name: each for name, each in array.coords.items() if each.dtype.kind == "M" or is_coded(each)}
    name = next((name for name in ("valid_time", *dated) if name in dated and name not in _BOUNDS), None)
    return None if name is None or dated[name].ndim else _along_time(dated[name])


def _along_time(coordinate: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(np.atleast_1d(coordinate.to_numpy()), dims="time", attrs=coordinate.attrs)


def own_bounds(array: xr.DataArray, what: str, notes: Notes) -> list[Stamps]:
    """Where each step begins, and where it ends; or nothing, if the layer does not say."""
    names = [name for name in _BOUNDS if name in array.coords]
    return [read_stamps(_along_time(array[name]), what, notes) for name in names]
