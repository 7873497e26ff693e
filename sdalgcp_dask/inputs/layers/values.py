"""From the numbers that a raster stores to its cells' values: packing, nodata, masks and CF's valid range."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Bools, Floats

FILL_KEYS = ("_FillValue", "missing_value", "nodata")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Packing:
    """``value = stored * scale + offset``."""

    scale: float = 1.0
    offset: float = 0.0

    def pack(self, values: Floats) -> Floats:
        return np.round((values.astype(float) - self.offset) / self.scale)


_UNPACKED = Packing()


@dataclass(frozen=True)
class CellCoding:
    fills: tuple[float, ...] = ()  # stored numbers that mean nodata
    packing: Packing = _UNPACKED  # that is still to be undone
    unsigned: bool = False  # integers that are stored as signed, as NetCDF-3 must
    valid: tuple[float, float] | None = None  # in unpacked units, as are the next two
    codes: tuple[float, ...] = ()  # further values that mean nodata
    tolerance: float = 0.0  # of a match with one of the codes
    stored_packing: Packing | None = None  # of the file's numbers, even if a library has undone it

    def decode(self, stored: np.ndarray, hidden: Bools | None = None) -> Floats:
        """The cells' values, with NaN for no data. ``hidden`` holds the cells that the file's mask hides."""
        stored = stored.view(np.uint8) if stored.dtype.kind == "b" else stored
        fills = _as_stored(self.fills, stored.dtype, self.unsigned)
        attrs: dict[str, Any] = {"_Unsigned": "true"} if self.unsigned else {}
        if len(fills):
            attrs["_FillValue"] = fills[0]
        if self.packing != _UNPACKED:
            # As Python floats, which make xarray unpack in double precision.
            attrs |= {"scale_factor": self.packing.scale, "add_offset": self.packing.offset}
        decoded = xr.decode_cf(
            xr.Dataset({"cells": (("time", "y", "x")[-stored.ndim :], stored, attrs)}), decode_times=False
        )
        values = decoded["cells"].to_numpy()
        values = values.astype(np.result_type(values.dtype, np.float32))
        if len(fills) > 1:  # xarray would warn of each window.
            values[np.isin(stored, fills[1:])] = np.nan
        if hidden is not None:
            values[hidden] = np.nan
        values[self.is_invalid(values)] = np.nan
        with np.errstate(over="ignore"):
            for code in self.codes:
                values[np.abs(values - values.dtype.type(code)) <= self.tolerance] = np.nan
        return values

    def is_invalid(self, values: Floats) -> Bools:
        if self.valid is None:
            return np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            low, high = np.array(self.valid, values.dtype)
        return (values < low) | (values > high)


def declared_coding(array: xr.DataArray) -> CellCoding:
    """All that the array's attributes say, whether or not xarray has decoded it."""
    described = {**array.encoding, **array.attrs}
    packing = _packing_in(described)
    dtype = np.dtype(array.dtype if array.dtype.kind != "f" else array.encoding.get("dtype", array.dtype))
    unsigned = dtype.kind == "i" and str(described.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype
    is_packed = packing != _UNPACKED and packing.scale != 0
    # Half a step of the packing keeps rounding from moving a value across a limit.
    margin = abs(packing.scale) / 2 if is_packed and dtype.kind in "iu" else 0.0
    codes = []
    if margin:
        # Some writers state the fill in unpacked units, which the stored type cannot hold.
        fills = [fill for key in FILL_KEYS for fill in numbers_in(described.get(key))]
        codes = [fill for fill in fills if not len(_as_stored((fill,), dtype, unsigned))]
    return CellCoding(
        fills=tuple(sorted({fill for key in FILL_KEYS for fill in numbers_in(array.attrs.get(key))})),
        packing=_packing_in(array.attrs),
        unsigned=unsigned and array.dtype.kind == "i",
        valid=_valid_range(array, packing, dtype, unsigned, margin),
        codes=tuple(codes),
        tolerance=margin,
        stored_packing=packing if is_packed else None,
    )


def numbers_in(attribute: Any) -> list[float]:
    """The numbers of an attribute, other than NaN. GDAL gives a list of them as text."""
    if attribute is None:
        return []
    items = _NUMBER.findall(attribute) if isinstance(attribute, str) else np.ravel(attribute).tolist()
    return [item for item in map(float, items) if not np.isnan(item)]


def _packing_in(attrs: dict[Any, Any]) -> Packing:
    scale = numbers_in(attrs.get("scale_factor")) or [1.0]
    offset = numbers_in(attrs.get("add_offset")) or [0.0]
    return Packing(scale[0], offset[0])


def _as_stored(fills: tuple[float, ...], dtype: np.dtype, unsigned: bool) -> np.ndarray:
    """Those of the fills that this type can hold."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.unique(np.array(fills).astype(dtype))
    bits = 8 * dtype.itemsize
    low = -(2 ** (bits - 1)) if unsigned else np.iinfo(dtype).min
    high = 2**bits - 1 if unsigned else np.iinfo(dtype).max
    # A 64-bit limit is rounded up when it is held as a float.
    whole = [min(int(fill), high) for fill in fills if fill.is_integer() and low <= fill <= float(high)]
    return np.unique(np.array([fill % 2**bits for fill in whole], np.uint64).astype(dtype))


def _valid_range(
    array: xr.DataArray, packing: Packing, dtype: np.dtype, unsigned: bool, margin: float
) -> tuple[float, float] | None:
    stated = [array.attrs[key] for key in RANGE_KEYS if numbers_in(array.attrs.get(key))]
    limits = np.array(numbers_in(array.attrs.get("valid_range")))
    if len(limits) != 2:
        low = numbers_in(array.attrs.get("valid_min")) or [-np.inf]
        high = numbers_in(array.attrs.get("valid_max")) or [np.inf]
        limits = np.array([low[0], high[0]])
    finite = np.isfinite(limits)
    if not finite.any():
        return None
    if margin:
        # GDAL's attributes have no type of their own.
        is_typed = "rasterio_dtype" not in array.encoding
        as_floats = is_typed and all(np.asarray(each).dtype.kind == "f" for each in stated)
        if not _is_in_stored_units(limits[finite], packing, dtype, as_floats):
            return limits[0] - margin, limits[1] + margin
    if unsigned:
        limits[finite & (limits < 0)] += 2 ** (8 * dtype.itemsize)
    ends = np.sort(limits * packing.scale + packing.offset)
    return float(ends[0] - margin), float(ends[1] + margin)


def _is_in_stored_units(limits: Floats, packing: Packing, dtype: np.dtype, as_floats: bool) -> bool:
    """CF states the range of packed integers in their own type. Limits that are floats are unpacked values."""
    if (limits != np.round(limits)).any():
        return False
    # Unless, taken so, they lie far beyond anything that the type can hold.
    return not as_floats or bool(np.abs(packing.pack(limits)).max() > 10 * np.iinfo(dtype).max)
