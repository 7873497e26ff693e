"""One layer of a raster file, and the reading of windows of it."""

import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few, without_credentials
from sdalgcp_dask.inputs.layers.dates import dates_in, with_year_of
from sdalgcp_dask.inputs.layers.selection import ONE_OF_SEVERAL, bounded, bounds_name, is_time, maps_of, one_layer
from sdalgcp_dask.inputs.layers.values import FILL_KEYS, RANGE_KEYS, CellCoding, declared_coding
from sdalgcp_dask.inputs.steps.axes import is_coded

UNNAMED_BANDS = "unnamed bands of the file"  # an attribute of a layer that is one of them: their number
VARIABLE = "variable of the file"  # an attribute of a layer whose file names what it holds
_DATASETS = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")  # GDAL reads the rest
_MASK_NAME = re.compile(r"alpha|mask|opacity|transparen|valid|^band[ _]?\d+$", re.IGNORECASE)
_GRIB_TOTAL = re.compile(r"precipitation|snowfall|runoff|evaporation|\[(J/|W\*?s)", re.IGNORECASE)
# netCDF4 and HDF5 are not thread-safe, and xarray's own lock covers only the reading of cells.
_NETCDF_LOCK = threading.RLock()
# rioxarray swaps the process's warning filters while it opens a file. So tasks read through rasterio, and calls that
# describe a file take turns.
_RIOXARRAY_LOCK = threading.RLock()


@contextmanager
def _gdal(path: str) -> Iterator[Any]:
    import rasterio

    # GRIB's kelvins stay kelvins, as they do in NetCDF.
    options = {"GRIB_NORMALIZE_UNITS": "NO", "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
    with _reading(path), rasterio.Env(**options), rasterio.open(path, sharing=False) as file:
        yield file


@dataclass(frozen=True)
class FileBand:
    """One band of a file that GDAL reads."""

    path: str = field(repr=False)  # A worker logs a failed task's arguments, and a URL may hold a token.
    index: int
    alpha: int | None  # the index of the alpha band
    has_mask: bool
    coding: CellCoding

    @classmethod
    def of(cls, path: str, index: int) -> "FileBand":
        with _gdal(path) as file:
            return cls.each(file, path, [index])[0]

    @classmethod
    def each(cls, file: Any, path: str, indexes: list[int]) -> list["FileBand"]:
        """Every band has its own nodata, scale and range."""
        alphas, masks = _alpha_bands(file), file.mask_flag_enums
        bands = []
        for index in indexes:
            tags = file.tags() | file.tags(index)
            nodata = file.nodatavals[index - 1]
            keys = *RANGE_KEYS, "_Unsigned", *(FILL_KEYS if nodata is None else ())
            attrs = {"nodata": nodata, "scale_factor": file.scales[index - 1], "add_offset": file.offsets[index - 1]}
            attrs |= {key: tags[key] for key in keys if key in tags}
            described = xr.DataArray(np.zeros(0, file.dtypes[index - 1]), attrs=attrs)
            described.encoding["rasterio_dtype"] = described.dtype
            has_mask = {flag.name for flag in masks[index - 1]}.isdisjoint(("all_valid", "nodata", "alpha"))
            alpha = next((band for band in alphas if band != index), None)
            bands.append(cls(path, index, alpha, has_mask, declared_coding(described)))
        return bands

    def read(self, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        """The stored numbers, and the cells that a mask or an alpha band hides."""
        with _gdal(self.path) as file:
            return self.read_from(file, rows, cols)

    def read_from(self, file: Any, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        window = rows.indices(file.height)[:2], cols.indices(file.width)[:2]
        masks = [file.read_masks(self.index, window=window)] if self.has_mask else []
        if self.alpha is not None:
            # GDAL's own mask heeds only an alpha band of bytes or 16 bits, in a file with no nodata.
            masks.append(alpha := file.read(self.alpha, window=window))
            is_default = file.count == 4 and alpha.dtype == np.uint8 and not file.descriptions[self.alpha - 1]
            if is_default and 2 * np.count_nonzero(alpha == 255) < np.count_nonzero(alpha):
                raise InputError(
                    f"Band 4 of {Path(without_credentials(self.path)).name} is marked as alpha, which would hide the "
                    "cells where it is 0, but it seems to hold data. Give it a description in the file: 'alpha' if "
                    "it is a mask, and else its own name."
                )
        hidden = np.logical_or.reduce([mask == 0 for mask in masks]) if masks else None
        return file.read(self.index, window=window), hidden


@dataclass(frozen=True)
class RasterFile:
    """One layer of a file. Small, so that tasks carry it and open the file themselves.

    A layer that GDAL reads has the numbers of its bands in the coordinate ``band``.
    """

    path: str = field(repr=False)
    name: str
    band: int | str | None = None
    variable: str | None = None
    time_names: tuple[str, ...] = ()  # further names that the dimension of time may have
    step: int | None = None  # the one time of a dataset that is chosen

    @property
    def label(self) -> str:
        return Path(without_credentials(self.path)).name

    @property
    def is_dataset(self) -> bool:
        return Path(self.label).suffix.lower() in _DATASETS or os.path.isdir(self.path)

    @property
    def address(self) -> str:
        return f"gzip://{self.path}" if self.path.endswith(".gz") and os.path.isfile(self.path) else self.path

    @property
    def what(self) -> str:
        return f"the raster {self.name!r} ({self.label})"

    @property
    def subject(self) -> str:
        """``what``, at the start of a sentence."""
        return f"T{self.what[1:]}"

    @contextmanager
    def opening(self) -> Iterator[dict[str, Any]]:
        """xarray's options for a file of this kind, while no other thread opens one."""
        # Decoding times would swap the warning filters too.
        options: dict[str, Any] = {"decode_coords": "all", "decode_times": False, "cache": False}
        if not self.is_dataset:
            options |= {"engine": "rasterio", "mask_and_scale": False, "lock": False}
        elif os.path.isdir(self.path):
            options |= {"engine": "zarr", "consolidated": False}
        with nullcontext() if os.path.isdir(self.path) else _NETCDF_LOCK if self.is_dataset else _RIOXARRAY_LOCK:
            yield options

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        with self.opening() as options:
            with unreadable(self.path):
                opened = xr.open_dataset(self.address, **options)
            with opened:
                array = self.layer(opened)
                yield array if self.step is None else array[self.step]

    def layer(self, opened: xr.Dataset) -> xr.DataArray:
        what = self.subject
        maps = maps_of(opened)
        if not self.is_dataset and len(maps) == 1:
            return one_layer(self._of_bands(next(iter(maps.values()))), what, self.time_names)
        chosen = self.variable or (next(iter(maps)) if len(maps) == 1 else self.name)
        if chosen not in maps and self.variable:
            raise self._lacks_variable(maps)
        if chosen not in maps:
            raise InputError(f"{self.path} has the variables {first_few(maps)}. Choose one with 'variable'.")
        array = maps[chosen].assign_attrs({VARIABLE: chosen})
        if "band" in array.dims and (array.sizes["band"] > 1 or self.band is not None):
            names = [str(name) for name in np.atleast_1d(array.attrs.get("long_name", []))]
            array = array.isel(band=self._one_band(names, array.sizes["band"]))
        elif self.band is not None:
            raise InputError(f"{what} has no bands to choose from.")
        return one_layer(array, what, self.time_names)

    def _lacks_variable(self, held: Iterable[str]) -> InputError:
        return InputError(
            f"{self.subject} has no variable {self.variable!r}, only {first_few(map(repr, held), 12)}. Every file "
            "that 'path' names must have it."
        )

    def _of_bands(self, array: xr.DataArray) -> xr.DataArray:
        """One band, or the dated bands of one variable."""
        dim = array.dims[0]
        array = array.assign_coords(band=(dim, np.arange(1, len(array) + 1)))
        with _gdal(self.address) as file:
            names = [name or "" for name in file.descriptions]
            units = file.units
            messages = [file.tags(index) for index in file.indexes] if file.driver == "GRIB" else []
            is_alone = file.count == 1 or (file.count == 2 and _alpha_bands(file) == [2])
        is_named = self.band is None and self.variable is None and self.name in names
        dated = None if is_named else dates_in(with_year_of(self.path, names), may_repeat=True)
        if messages:
            chosen, kind = self._bands_of_variable(list(map(_grib_label, messages)), names)
            array = _as_grib_says(array[chosen].assign_attrs({VARIABLE: kind}), [messages[index] for index in chosen])
        elif dated and len(set(dated[1])) < len(names):
            chosen, kind = self._bands_of_variable(dated[1], names)
            array = array[chosen].assign_coords(time=(dim, dated[0][chosen])).swap_dims({dim: "time"})
            array = array.assign_attrs({VARIABLE: kind})
        elif self.variable is not None:
            raise InputError(f"{self.path} has bands, not variables. Choose one with 'band'.")
        elif dim == "band":
            index = 0 if self.band is None and is_alone else self._one_band(names, len(names))
            array = array[index].assign_attrs({UNNAMED_BANDS: 0 if any(names) else len(names)}, long_name=names[index])
        if array.ndim == 3 and self.band is not None:
            is_chosen = array["band"].to_numpy() == self._one_band(names, len(names)) + 1
            array = array[is_chosen].assign_attrs({ONE_OF_SEVERAL: len(array) > 1})
        unit = units[np.ravel(array["band"])[0] - 1] if array.size else None
        return array.assign_attrs(units=unit) if unit else array

    def _bands_of_variable(self, labels: list[str], names: list[str]) -> tuple[list[int], str]:
        kinds = list(dict.fromkeys(labels))
        wanted = (self.variable or self.name).lower()
        found = [kind for kind in kinds if wanted in (kind.lower(), kind.lower().split(" ")[0])]
        if self.variable is None and len(kinds) == 1:
            found = kinds
        elif self.variable is None and self.band is not None:
            found = [labels[self._one_band(names, len(names))]]
        if not found and self.variable:
            raise self._lacks_variable(kinds)
        if len(found) != 1:
            shown = first_few(map(repr, kinds), 12)
            raise InputError(f"{self.subject} has dated bands of {shown}. Choose one with 'variable'.")
        return [index for index, label in enumerate(labels) if label == found[0]], found[0]

    def _one_band(self, names: list[str], count: int) -> int:
        wanted = self.name if self.band is None else self.band
        if isinstance(wanted, int) and 1 <= wanted <= count:
            return wanted - 1
        if len(names) == count and names.count(str(wanted)) == 1:
            return names.index(str(wanted))
        raise InputError(
            f'{self.subject} has {count} bands. Choose one by number or name: {{"path": ..., "band": 1}}. If they are '
            "times, give each band a date in its name, such as 2020-01."
        )

    def read_steps(self, steps: Ints, rows: slice, cols: slice) -> np.ndarray:
        """The numbers of a dataset's window, as its array holds them."""
        with self.open() as array:
            return read_window(array, steps, rows, cols)

    def read_values(self, places: Ints, rows: slice, cols: slice) -> list[Floats]:
        """A window of some steps of a dataset, or else of some bands, decoded as this very file says."""
        if self.is_dataset:
            with self.open() as array:
                stored = read_window(array, places, rows, cols) if array.ndim == 3 else [read_window(array, rows, cols)]
                return list(map(declared_coding(array).decode, stored))
        with _gdal(self.address) as file:
            bands = FileBand.each(file, self.address, places.tolist())
            return [band.coding.decode(*band.read_from(file, rows, cols)) for band in bands]


def _grib_label(message: dict[str, str]) -> str:
    """Its element and its level. GDAL adds a total's hours to its element."""
    element = re.sub(r"(?<=PCP)\d+$", "", message["GRIB_ELEMENT"])
    return f"{message['GRIB_COMMENT'] if element == 'unknown' else element} {message['GRIB_SHORT_NAME']}"


def _as_grib_says(array: xr.DataArray, messages: list[dict[str, str]]) -> xr.DataArray:
    """Dated by the time that each message is for, and described in cfgrib's words."""
    made, lead, valid = (
        np.array([int(each[f"GRIB_{key}"].split()[0]) for each in messages])
        for key in ("REF_TIME", "FORECAST_SECONDS", "VALID_TIME")
    )
    # A total or a mean is valid at the end of its interval, and leads to the start.
    times = {"time": valid} if (made + lead >= valid).any() else bounded("time", made + lead, valid)
    array = array.assign_coords({key: ("band", each.astype("datetime64[s]")) for key, each in times.items()})
    title = messages[0].get("GRIB_COMMENT", "")
    attrs = {"long_name": title, "units": messages[0].get("GRIB_UNIT", "").strip("[]")}
    # In the first edition, GDAL tells a total from an instant only by its name.
    is_total = _GRIB_TOTAL.search(title) and "rate" not in title
    return array.swap_dims(band="time").assign_attrs(attrs, GRIB_stepType="accum" if is_total else "instant")


def _alpha_bands(file: Any) -> list[int]:
    """GDAL calls the fourth of four bands of bytes alpha unless told otherwise, so a band's own name overrules it."""
    bands = enumerate(zip(file.colorinterp, file.descriptions, strict=True), 1)
    return [index for index, (kind, name) in bands if kind.name == "alpha" and _MASK_NAME.search(name or "alpha")]


def has_unapplied_mask(array: xr.DataArray) -> bool:
    """Whether rioxarray opened the array without ``masked=True``, from a file with a mask or an alpha band."""
    source = array.encoding.get("source")
    if "rasterio_dtype" not in array.encoding or "dtype" in array.encoding or not os.path.isfile(str(source)):
        return False
    with suppress(InputError), _gdal(str(source)) as file:
        masks = [[flag.name for flag in each] for each in file.mask_flag_enums]
        return bool(_alpha_bands(file)) or ["per_dataset"] in masks
    return False


def with_companions(array: xr.DataArray) -> xr.DataArray:
    """An array that is taken from a Dataset leaves its grid mapping and its bounds behind. Its file still has them."""
    times = [array[dim] for dim in array.dims if dim in array.coords and is_time(array[dim])]
    declared = filter(None, (array.attrs.get("grid_mapping"), *map(bounds_name, times)))
    names = [name for name in declared if name not in array.coords]
    source = str(array.encoding.get("source"))
    origin = RasterFile(source, "")
    if not names or "rasterio_dtype" in array.encoding or not origin.is_dataset or not os.path.exists(source):
        return array
    with origin.opening() as options, unreadable(source):
        options |= {"decode_times": not any(map(is_coded, times)), "decode_coords": False}
        with xr.open_dataset(source, **options) as file:
            found = {name: file[name].load() for name in names if name in file.variables}
    whole = array.to_dataset(name="cells")
    for name, each in found.items():
        shared = {time.name: time.to_numpy() for time in times if time.name in each.dims}
        if all(each.get_index(dim).is_unique and np.isin(own, each[dim]).all() for dim, own in shared.items()):
            whole[name] = each.sel(shared).variable
    return maps_of(whole)["cells"].rename(array.name)


def read_window(array: xr.DataArray, *window: slice | Ints) -> np.ndarray:
    """The numbers as the array holds them. Steps that follow each other are read as one slice."""
    first = window[0]
    if not isinstance(first, slice) and (np.diff(first) == 1).all():
        window = slice(int(first[0]), int(first[-1]) + 1), *window[1:]
    with _reading(array.encoding.get("source", array.name)):
        return array.variable[window].compute(scheduler="synchronous").to_numpy()


@contextmanager
def unreadable(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own classes of error.
        raise InputError(
            f"{path} cannot be read as a raster. If it is a zip archive, as some downloads are under any name, unpack "
            f"it first. The library says: {error}"
        ) from None


@contextmanager
def _reading(source: object) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(f"The raster {source} is damaged: {error}") from None
