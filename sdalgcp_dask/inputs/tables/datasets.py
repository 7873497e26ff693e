"""An xarray Dataset as rows, with its CF attributes applied."""

import re
from collections.abc import Collection
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.layers.values import declared_coding
from sdalgcp_dask.inputs.tables.sheets import BYTES_A_CELL

_CALENDAR_STEPS = re.compile(r"\s*(month|year)s?\s+since\s+(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?.*", re.IGNORECASE)


def open_dataset(path: Path) -> xr.Dataset:
    """Lazily, with no index, since an index is read whole. Times are left as numbers."""
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.suffix.lower() == ".zarr" else {}
    return xr.open_dataset(path, decode_times=False, create_default_indexes=False, **options)


def used_part(dataset: xr.Dataset, wanted: Collection[str], what: str) -> xr.Dataset:
    """The wanted variables, if they fit in memory as rows."""
    recased = {name.lower() for name in wanted if name not in dataset.variables}
    used = [name for name in dataset.data_vars if name in wanted or str(name).lower() in recased]
    part = dataset[used] if used else dataset
    cells = prod(part.sizes.values()) * len({*part.variables, *part.dims})
    require_memory(BYTES_A_CELL * cells, f"Reading {what}", "Select the regions and times to fit.")
    return part


def with_dates(dataset: xr.Dataset, what: str) -> xr.Dataset:
    """xarray decodes all CF times but months and years, whose lengths vary."""
    for name, variable in dataset.variables.items():
        since = _CALENDAR_STEPS.fullmatch(str(variable.attrs.get("units", "")))
        if since is None or variable.attrs.get("calendar") == "360_day":
            continue
        steps = variable.to_numpy() * (12 if since[1].lower() == "year" else 1)
        if not np.isfinite(steps).all():
            raise InputError(f"The times {name!r} in {what} have missing values.")
        origin = np.datetime64(f"{int(since[2]):04}-{int(since[3] or 1):02}")
        months = origin + np.floor(steps).astype(int)
        seconds = 86400 * (30 * (steps % 1) + min(int(since[4] or 1), 28) - 1)
        dates = months.astype("datetime64[s]") + np.round(seconds).astype(int)
        dataset = dataset.assign({name: (variable.dims, dates)})
    return xr.decode_cf(dataset, mask_and_scale=False)


def dataset_rows(dataset: xr.Dataset, what: str, notes: Notes) -> pd.DataFrame:
    # decode_cf takes the attributes off the Dataset that it is given.
    decoded = xr.decode_cf(
        dataset.copy(), decode_times=False, decode_timedelta=False, decode_coords=False, concat_characters=False
    )
    frame = decoded.to_dataframe().reset_index()
    for name, variable in decoded.data_vars.items():
        if variable.dtype.kind not in "iuf":
            continue
        ends = declared_coding(variable).valid or (-np.inf, np.inf)
        low, high = np.array(ends, np.result_type(variable.dtype, np.float32))
        if (invalid := (frame[name] < low) | (frame[name] > high)).any():
            frame[name] = frame[name].mask(invalid)
            notes.add(f"{invalid.sum():,} values of {name!r} in {what} are outside its valid range, and are missing.")
    return frame
