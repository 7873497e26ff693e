"""A cube whose steps are in several files, or in the bands of one."""

import glob
import os
import re
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.layers.dates import dates_of_files
from sdalgcp_dask.inputs.layers.files import VARIABLE, RasterFile, unreadable
from sdalgcp_dask.inputs.layers.grids import mapping_of
from sdalgcp_dask.inputs.layers.selection import own_bounds, own_time
from sdalgcp_dask.inputs.steps.axes import Stamps, read_stamps
from sdalgcp_dask.inputs.tables.reading import existing_path

_DATE = re.compile(r"(?<!\d)(19|20)\d\d[-_.\d]*")  # in a variable's name, as in "pop_2020"
# Other words in files' names, such as "stable" and "provisional", may well change within a series.
_QUANTITIES = {
    word: words.split()[0]
    for words in (
        *("rain rainfall tp pr ppt prcp prec precip precipitation", "temperature t2m tas tavg temp tmean"),
        *("tmax tasmax tmmx", "tmin tasmin tmmn", "humidity rh hurs", "dewpoint d2m tdmean", "wind sfcwind"),
        *("ndvi", "evi", "pm25", "pm10", "no2", "so2", "o3"),
    )
    for word in words.split()
}


@dataclass(frozen=True)
class Series:
    """Step i is in ``files[owners[i]]``, at ``places[i]``: a position in a dataset, or else a band's number."""

    files: tuple[RasterFile, ...]
    owners: Ints
    places: Ints

    def read_steps(self, steps: Ints, rows: slice, cols: slice) -> Floats:
        """Decoded, since each file may be packed in its own way."""
        windows = []
        for owner, own in groupby(steps, self.owners.__getitem__):
            windows += self.files[owner].read_values(self.places[list(own)], rows, cols)
        return np.stack(windows)


def paths_in(source: Any, what: str) -> list[str]:
    """The files that a path, a pattern or a list of those names."""
    if isinstance(source, list | tuple) and source:
        return list(dict.fromkeys(path for each in source for path in paths_in(each, what)))
    if isinstance(source, str) and ("://" in source or source.startswith("/vsi")):
        return [source]
    if not is_pattern(source):
        return [str(existing_path(source, what).absolute())]
    if not (found := glob.glob(os.path.expanduser(source), recursive=True)):
        raise InputError(f"{what}: no file matches {source}.")
    return sorted(map(os.path.abspath, found))


def is_pattern(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike) and "://" not in str(source)
    return is_path and glob.has_magic(str(source)) and not os.path.exists(os.path.expanduser(source))


def places_of(file: RasterFile, array: xr.DataArray) -> Ints:
    steps = len(array) if array.ndim == 3 else 1
    return np.arange(steps) if file.is_dataset else np.atleast_1d(array["band"].to_numpy())


def open_series(files: list[RasterFile], notes: Notes, by_month: bool, as_is: bool) -> tuple[Series, Stamps, str]:
    """The series and its times, from no more than the files' headers; and how they are dated."""
    named = dates_of_files([file.path for file in files], by_month)
    turns = iter(enumerate(files))

    def steps_of(opened: xr.Dataset) -> xr.Dataset:
        index, file = next(turns)
        return _steps(file, opened, None if named is None else named[index : index + 1], notes).assign(owner=index)

    with files[0].opening() as options, unreadable(f"A file of the raster {files[0].name!r}"):
        paths = [file.address for file in files]
        joining: dict[str, Any] = {"combine": "nested", "concat_dim": "step", "data_vars": "all"}
        with xr.open_mfdataset(paths, chunks=-1, preprocess=steps_of, **joining, **options) as opened:
            steps = opened.load()
    _require_alike(steps, files)
    if not as_is:
        _require_one_variable(steps, files)
    spans = None if steps["begin"].isnull().any() else (steps["begin"].to_numpy(), steps["end"].to_numpy())
    stamps = Stamps(steps["time"].to_numpy(), str(steps["calendar"].to_numpy()[0]) or None, spans)
    series = Series(tuple(files), steps["owner"].to_numpy(), steps["place"].to_numpy())
    return series, stamps, "their names" if steps["by_name"].any() else "their contents"


def _steps(file: RasterFile, opened: xr.Dataset, named: np.ndarray | None, notes: Notes) -> xr.Dataset:
    """What one file says of its steps, and all that must agree between files."""
    array = file.layer(opened)
    if (time := own_time(array)) is not None:
        stamps = read_stamps(time, file.what, notes)
    elif named is not None:
        stamps = Stamps.of(named)
    else:
        raise InputError(
            f"There is no date in {file.what}, and the files' names do not give each a date of its own, as "
            "rain_2020-01.tif and rain_2020-02.tif would. If they are tiles of one map, join them in a VRT."
        )
    begin, end = [each.values for each in own_bounds(array, file.what, notes)] or [np.nan * stamps.values] * 2
    along = {"time": stamps.values, "begin": begin, "end": end, "place": places_of(file, array)}
    mapping = {key: value for key, value in mapping_of(array).items() if key != "GeoTransform"}
    corners = [array[dim].to_numpy()[[0, -1]] for dim in array.dims[-2:]]
    own = {
        "by_name": time is None,
        "holds": _DATE.sub("", array.attrs.get(VARIABLE, "")).lower(),
        "calendar": stamps.calendar or "",
        "units": str(array.attrs.get("units", "")),
        "CRS": str(mapping.get("crs_wkt") or sorted(map(str, mapping.items()))),
        "size": str(array.shape[-2:]),
        "corners": ("corner", np.concatenate(corners).astype(float)),
        "cell": min(np.ptp(ends) / size for ends, size in zip(corners, array.shape[-2:], strict=True)),
    }
    return xr.Dataset({name: ("step", values) for name, values in along.items()} | own)


def _require_one_variable(steps: xr.Dataset, files: list[RasterFile]) -> None:
    owners = {name: owner for name, owner in zip(steps["holds"].values, steps["owner"].values, strict=True) if name}
    if not owners:
        words = [re.findall(r"[a-z\d]+", _DATE.sub(" ", file.label.lower())) for file in files]
        named = ([_QUANTITIES[word] for word in own if word in _QUANTITIES] for own in words)
        owners = {own[0]: owner for owner, own in enumerate(named) if len(set(own)) == 1}
    if len(owners) > 1:
        held = first_few(f"{str(name)!r} in {files[owner].label}" for name, owner in owners.items())
        raise InputError(
            f"The files of the raster {files[0].name!r} hold different variables: {held}. Name the files of one; or, "
            'if they are one quantity under several names, give "as_is": true.'
        )


def _require_alike(steps: xr.Dataset, files: list[RasterFile]) -> None:
    first = steps.isel(step=0)
    differences = {name: steps[name] != first[name] for name in ("size", "CRS", "units", "calendar")}
    differences["grid"] = (abs(steps["corners"] - first["corners"]) > 0.02 * first["cell"]).any("corner")
    for name, differs in differences.items():
        if differs.any():
            other = files[int(steps["owner"][differs.argmax("step")])]
            raise InputError(
                f"The files of the raster {other.name!r} must be alike, but {files[0].label} and "
                f"{other.label} differ in their {name}."
            )
