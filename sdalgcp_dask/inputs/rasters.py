"""Placing a raster's grid among the regions, without reading its cells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.covariates.grid import Grid, reproject
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.crs import require_plausible, resolve_crs
from sdalgcp_dask.inputs.doubtful_stamps import warn_of_lost_bounds
from sdalgcp_dask.inputs.raster_files import (
    Band,
    RasterFile,
    describe_band,
    has_unapplied_mask,
    maps_of,
    one_layer,
    read_window,
)
from sdalgcp_dask.inputs.raster_values import CellCoding, declared_coding
from sdalgcp_dask.inputs.step_axes import read_stamps
from sdalgcp_dask.inputs.step_matching import Schedule, Wanted, find_slice, match_steps
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.inputs.vectors import Frame

_KEYS = ("path", "band", "variable", "crs", "time", "resample")


@dataclass(frozen=True)
class SlabReview:
    """What some steps of a cube hold."""

    key: str  # of their content
    stamp: str | None  # of the state of their files, where that can be known
    found: dict[str, list[Any]]  # their hash and their surveys


@dataclass
class Raster:
    """Whether what a raster declares changes any cell is known only after a pass over it.

    The pass that makes its key therefore sets ``coding``, ``remarks``, ``slabs`` and ``fills``.
    """

    name: str
    source: RasterFile | xr.DataArray
    grid: Grid
    declared: CellCoding
    band: Band | None = None  # of a file that GDAL reads
    units: str | None = None
    title: str = ""
    is_population: bool = False
    per_area: float | None = None  # of a density: the people in a unit of area where its value is 1
    coding: CellCoding | None = None
    remarks: tuple[str, ...] = ()  # the warnings of that pass
    schedule: Schedule | None = None  # of a cube, which is a raster that varies in time
    order: Ints | None = None  # where the source has each of its steps, in order of time
    slabs: list[SlabReview] = field(default_factory=list)  # of a cube
    fills: tuple[float, ...] = ()  # that a cube does not declare

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a cube, with the steps that are used."""
        return self.grid.shape if self.schedule is None else (len(self.schedule.sources), *self.grid.shape)

    @property
    def account(self) -> list[str]:
        """How its times were understood."""
        if self.schedule is None:
            return []
        timing = self.schedule.timing
        made = "" if timing.resample is None else f", each the {timing.resample} of its period"
        return [f"times: {timing.axis}{made}"]

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        if isinstance(self.source, RasterFile):
            with self.source.open() as array:
                yield array
        else:
            yield self.source

    def read(self, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        """The stored numbers of a window, and the cells that a mask hides."""
        if self.band is not None:
            return self.band.read(rows, cols)
        with self.open() as array:
            return read_window(array, rows, cols), None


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
        across = corner[0, 1] - corner[0, 0]
        down = corner[1, 0] - corner[0, 0]
        rows += [float(across), float(down), float(corner[0, 0] - (across + down) / 2)]
    return stored if np.allclose(rows, stored, rtol=1e-7, atol=1e-7 * abs(stored[0])) else tuple(rows)


def open_raster(name: str, source: Any, frame: Frame, notes: Notes, wanted: Wanted | None = None) -> Raster:
    """``source`` is an array or a path, or a mapping that has one as its ``path``, with the keys that settle it."""
    wanted = wanted or Wanted()
    raster = open_grid(name, source, frame, notes, wanted.columns)
    with raster.open() as array:
        return _over_time(raster, array, source if isinstance(source, dict) else {}, wanted, notes)


def open_grid(name: str, source: Any, frame: Frame, notes: Notes, time_names: tuple[str, ...] = ()) -> Raster:
    """As ``open_raster``, without reading or choosing any times."""
    given = source if isinstance(source, dict) else {"path": source}
    for key in given.keys() - set(_KEYS):
        raise InputError(f"the raster {name!r}: unknown key {key!r}.{suggestion(key, _KEYS)}")
    is_array = isinstance(given.get("path"), xr.Dataset | xr.DataArray)
    return (_from_array if is_array else _from_file)(name, given, frame, notes, time_names)


def _from_array(name: str, given: dict[str, Any], frame: Frame, notes: Notes, time_names: tuple[str, ...]) -> Raster:
    what = f"the raster {name!r}"
    source = given["path"]
    if "band" in given or ("variable" in given and isinstance(source, xr.DataArray)):
        raise InputError(f"{what} is an array, so choose its band or variable by indexing it.")
    if isinstance(source, xr.Dataset):
        maps = maps_of(source)
        chosen = given.get("variable") or (next(iter(maps)) if len(maps) == 1 else name)
        if chosen not in maps:
            raise InputError(f"The Dataset of {what} has the variables {first_few(maps)}. Choose one.")
        source = maps[chosen]
    array = one_layer(source, f"The raster {name!r}", time_names=time_names)
    grid = _grid(_first_step(array), given.get("crs"), frame, what, notes)
    if has_unapplied_mask(source):
        notes.add(
            f"The file of {what} has a mask or an alpha band, which the array lacks, so masked cells are read as "
            "data. Give the file's path, or open it with masked=True."
        )
    return Raster(name, array, grid, declared_coding(array), None, _units(array), _title(array))


def _from_file(name: str, given: dict[str, Any], frame: Frame, notes: Notes, time_names: tuple[str, ...]) -> Raster:
    what = f"the raster {name!r}"
    path = given.get("path")
    if not (isinstance(path, str) and ("://" in path or path.startswith("/vsi"))):
        path = str(existing_path(path, what).absolute())
    file = RasterFile(path, name, given.get("band"), given.get("variable"), time_names)
    with file.open() as array:
        grid = _grid(_first_step(array), given.get("crs"), frame, f"{what} ({Path(path).name})", notes)
        band, described = (None, array) if file.is_dataset else describe_band(array)
    if band is not None and band.alpha is not None:
        notes.add(f"The raster {name!r} has an alpha band, number {band.alpha}: cells where that is 0 are missing.")
    declared = declared_coding(described)
    return Raster(name, file, grid, declared, band, _units(array), _title(array))


def _first_step(array: xr.DataArray) -> xr.DataArray:
    if array.ndim == 3 and not len(array):
        raise InputError(f"The raster {array.name or ''} has no times. Check how they were selected.")
    return array[0] if array.ndim == 3 else array


def _over_time(raster: Raster, array: xr.DataArray, given: dict[str, Any], wanted: Wanted, notes: Notes) -> Raster:
    """The raster as one slice, or with the steps that the fit needs. A single step serves all of a fit's times."""
    what = f"the raster {raster.name!r}"
    keys = sorted(key for key in ("time", "resample") if given.get(key) is not None)
    if len(keys) == 2:
        raise InputError(f"'time' chooses one step of {what}, which leaves nothing to 'resample'. Give one of them.")
    if array.ndim == 2 and keys:
        raise InputError(f"{keys[0]!r} needs a dimension of times, which {what} lacks.")
    step = 0
    if array.ndim == 3 and (len(array) > 1 or keys or (wanted.like is not None and not wanted.may_be_flat)):
        stamps = read_stamps(array[array.dims[0]], what, notes, wanted.times)
        order = np.argsort(stamps.values)
        stamps = replace(stamps, values=stamps.values[order])
        warn_of_lost_bounds(array[array.dims[0]], stamps, what, notes)
        if keys != ["time"]:
            return replace(
                raster, schedule=match_steps(stamps, wanted, given.get("resample"), what, notes), order=order
            )
        step = int(order[find_slice(stamps, given["time"], what, notes)])
    wanted.require_no_lags(what)
    if array.ndim == 2:
        return raster
    source = raster.source
    if not isinstance(source, RasterFile):
        return replace(raster, source=array[step])
    # GDAL keeps each step in a band.
    band = raster.band and replace(raster.band, index=step + 1)
    return replace(raster, source=replace(source, step=step), band=band)


def _units(array: xr.DataArray) -> str | None:
    stated = [value for key, value in array.attrs.items() if str(key).lower() in ("units", "unit")]
    return next((value for value in stated if isinstance(value, str)), None)


def _title(array: xr.DataArray) -> str:
    names = (array.attrs.get(key) for key in ("long_name", "standard_name"))
    return next((name for name in names if isinstance(name, str)), "")


def _grid(array: xr.DataArray, stated: Any, frame: Frame, what: str, notes: Notes) -> Grid:
    a, b, c, d, e, f = affine = _affine(array, what[0].upper() + what[1:])
    rows, cols = array.shape
    x = [c, c + a * cols, c + b * rows, c + a * cols + b * rows]
    y = [f, f + d * cols, f + e * rows, f + d * cols + e * rows]
    bounds = (min(x), min(y), max(x), max(y))
    crs = array.rio.crs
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
    if own.wraps:
        # Longitudes are counted about the regions' middle, and the raster is moved by whole turns to meet them.
        centre = np.reshape(frame.bounds, (2, 2)).mean(axis=0)
        middle = float(reproject(centre[:1], centre[1:], frame.space, own)[0][0])
        own = own if same or not np.isfinite(middle) else Space(own.wkt, middle)
        affine = (a, b, c - own.turn * round(((bounds[0] + bounds[2]) / 2 - own.centre) / own.turn), d, e, f)
    return Grid(affine, (rows, cols), own, frame.space)


def named_sources(sources: Any, what: str) -> dict[str, Any]:
    """The entries of ``rasters`` or ``covariates``."""
    if isinstance(sources, xr.Dataset):
        sources = maps_of(sources)
    if sources is not None and not (isinstance(sources, Mapping) and all(isinstance(key, str) for key in sources)):
        raise InputError(f"{what} must map each name in the formula to its layer, as in {{'no2': 'no2.tif'}}.")
    return dict(sources or {})
