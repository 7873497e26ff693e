"""A raster as it is given: its source, its grid and the steps that a fit needs, without reading its cells."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.layers.dates import dates_in
from sdalgcp_dask.inputs.layers.features import DISTANCE_TO, Features, is_distance, one_cell, read_features
from sdalgcp_dask.inputs.layers.files import (
    UNNAMED_BANDS,
    FileBand,
    RasterFile,
    has_unapplied_mask,
    read_window,
    with_companions,
)
from sdalgcp_dask.inputs.layers.grids import grid_of, require_own_positions
from sdalgcp_dask.inputs.layers.selection import ONE_OF_SEVERAL, bounds_name, maps_of, one_layer, own_bounds, own_time
from sdalgcp_dask.inputs.layers.series import Series, is_pattern, open_series, paths_in, places_of
from sdalgcp_dask.inputs.layers.values import CellCoding, declared_coding
from sdalgcp_dask.inputs.steps.axes import DAY, MONTH, SECOND, Stamps, StepAxis, read_stamps
from sdalgcp_dask.inputs.steps.matching import (
    Schedule,
    Wanted,
    find_slice,
    match_steps,
    require_no_lost_bounds,
    with_dating,
)
from sdalgcp_dask.inputs.steps.running_totals import SAY_RESTART, known_amounts, with_differences
from sdalgcp_dask.inputs.steps.spans import with_bounds
from sdalgcp_dask.inputs.vectors.reading import Frame

_TIME_KEYS = ("time", "resample", "dated", "running_total")
_KEYS = ("path", "band", "variable", "crs", "fill", "as_is", *_TIME_KEYS)
_PARTS_OF_A_PERIOD = (12, 28, 29, 30, 31, 36, 52, 53, 365, 366)  # of a year or a month
Cells = RasterFile | Series | xr.DataArray  # where a raster has them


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
    source: Cells | Features
    grid: Grid
    declared: CellCoding
    attrs: dict[Any, Any]
    band: FileBand | None = None  # of one map that GDAL reads
    fill: str | None = None  # what stands in for cells that it lacks
    running_total: object = None  # as its mapping has it
    account: tuple[str, ...] = ()  # how it was understood
    has_grib_times: bool = False  # its stamps are those of the messages that it came from
    is_population: bool = False
    per_area: float | None = None  # of a density: the people in a unit of area where its value is 1
    coding: CellCoding | None = None
    remarks: tuple[str, ...] = ()  # the warnings of that pass
    schedule: Schedule | None = None  # of a cube, which is a raster that varies in time
    order: Ints | None = None  # where the source has each of its steps, in order of time
    restarts: Bools | None = None  # the steps that start a running total, as its bounds of time say
    slabs: list[SlabReview] = field(default_factory=list)  # of a cube
    fills: tuple[float, ...] = ()  # that it does not declare

    @property
    def what(self) -> str:
        return f"the raster {self.name!r}"

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a cube, with the steps that are used."""
        if isinstance(self.source, Features):
            return (self.source.count,)
        return self.grid.shape if self.schedule is None else (len(self.schedule.sources), *self.grid.shape)

    @property
    def files(self) -> tuple[RasterFile, ...]:
        source = self.source
        return source.files if isinstance(source, Series) else (source,) if isinstance(source, RasterFile) else ()

    @property
    def units(self) -> str | None:
        stated = [value for key, value in self.attrs.items() if str(key).lower() in ("units", "unit")]
        return next((value for value in stated if isinstance(value, str) and value), None)

    @property
    def titles(self) -> list[str]:
        """Whatever it is called."""
        names = [self.attrs.get(key) for key in ("long_name", "standard_name", "name")]
        return [name for name in names if isinstance(name, str)] + [file.label for file in self.files[:1]]

    @property
    def is_called_a_total(self) -> bool:
        return self.attrs.get("GRIB_stepType") == "accum" or "cumul" in " ".join(self.titles).lower()

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        """The array, or that of its first file."""
        if isinstance(self.source, xr.DataArray):
            yield self.source
        else:
            with self.files[0].open() as array:
                yield array

    def read(self, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        """The stored numbers of a window, and the cells that a mask hides."""
        if self.band is not None:
            return self.band.read(rows, cols)
        with self.open() as array:
            return read_window(array, rows, cols), None

    def read_steps(self, steps: Ints, rows: slice, cols: slice) -> np.ndarray:
        with self.open() as array:
            return read_window(array, steps, rows, cols)

    def saying(self, *lines: str) -> "Raster":
        return replace(self, account=(*self.account, *lines))


def open_raster(name: str, source: Any, frame: Frame, notes: Notes, wanted: Wanted | None = None) -> Raster:
    """``source`` is an array, a path, a pattern or a list, or a mapping that has one as its ``path``."""
    wanted = wanted or Wanted()
    if is_distance(source):
        wanted.require_no_lags(f"the distance {name!r}")
        return _distance(name, source, frame, notes)
    given = _mapping(name, source)
    raster = open_grid(name, given, frame, notes, wanted.columns)
    if given.get("fill") not in (None, "nearest"):
        raise InputError(f"'fill' of {raster.what} must be 'nearest', not {given['fill']!r}.")
    if given.get("fill"):
        raster = replace(raster, fill="nearest").saying("missing cells: a region with no value takes the nearest")
    keys = [key for key in _TIME_KEYS if given.get(key) not in (None, False)]
    if "time" in keys and (others := [key for key in keys if key not in ("time", "dated")]):
        raise InputError(f"'time' chooses one step of {raster.what}, which leaves nothing for {others[0]!r} to do.")
    raster, stamps = _with_steps(raster, given, wanted, notes)
    if stamps is not None:
        raster, stamps = _in_order(raster, stamps, given)
    elif keys:
        raise InputError(f"{keys[0]!r} needs a dimension of times, which {raster.what} lacks.")
    if stamps is not None and "time" not in keys:
        return _scheduled(raster, stamps, given, wanted, notes)
    wanted.require_no_lags(raster.what)
    if stamps is None:
        return _at_step(raster, 0)
    assert raster.order is not None
    step = find_slice(with_dating(stamps, given.get("dated"), raster.what), given["time"], raster.what, notes)
    return _at_step(raster, int(raster.order[step])).saying(f"times: the step of {given['time']}, at all times")


def _distance(name: str, given: dict[str, Any], frame: Frame, notes: Notes) -> Raster:
    for key in given.keys() - {DISTANCE_TO}:
        raise InputError(
            f"The distance {name!r} takes no key {key!r}. Those for reading a file go inside, as in "
            '{"distance_to": {"path": ..., "layer": "roads"}}.'
        )
    features = read_features(given[DISTANCE_TO], f"the sources of {name!r}", frame, notes)
    account = f"values: the distance in {frame.space.unit} to the nearest of {features.count:,} features"
    return Raster(name, features, one_cell(frame), CellCoding(), {}, account=(account,))


def _mapping(name: str, source: Any) -> dict[str, Any]:
    given = source if isinstance(source, dict) else {"path": source}
    if is_distance(given):
        raise InputError(f"{name!r} needs a raster with cells, which a distance lacks.")
    for key in given.keys() - set(_KEYS):
        raise InputError(f"the raster {name!r}: unknown key {key!r}.{suggestion(key, (*_KEYS, DISTANCE_TO))}")
    return given


def open_grid(name: str, source: Any, frame: Frame, notes: Notes, time_names: tuple[str, ...] = ()) -> Raster:
    """As ``open_raster``, without reading or choosing any times."""
    given = _mapping(name, source)
    if isinstance(given.get("path"), xr.Dataset | xr.DataArray):
        return _described(name, array := _given_array(name, given, time_names), array, given, frame, notes)
    paths = paths_in(given.get("path"), f"the raster {name!r}")
    files = tuple(RasterFile(path, name, given.get("band"), given.get("variable"), time_names) for path in paths)
    with files[0].open() as array:
        places = places_of(files[0], array)
        is_whole = len(files) == 1 and files[0].is_dataset
        series = Series(files, np.zeros_like(places), places)
        raster = _described(name, files[0] if is_whole else series, array, given, frame, notes)
    if is_whole:
        return raster
    # A series decodes its own cells.
    coding = raster.declared
    if not files[0].is_dataset:
        band = FileBand.of(files[0].address, int(places[0]))
        coding = band.coding
        if band.alpha is not None:
            notes.add(f"The raster {name!r} has an alpha band, number {band.alpha}: cells where that is 0 are missing.")
    return replace(raster, declared=CellCoding(stored_packing=coding.stored_packing))


def _given_array(name: str, given: dict[str, Any], time_names: tuple[str, ...]) -> xr.DataArray:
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
    if has_unapplied_mask(source):
        raise InputError(
            f"The file of {what} has a mask or an alpha band, which the array lacks. Give the file's path, or open it "
            "with masked=True. If the masked cells are data, give the array's .drop_encoding()."
        )
    if not {"scales", "offsets"}.isdisjoint(source.attrs):
        raise InputError(
            f"Each band of {what} is packed in its own way, which the array ignores. Give the file's path."
        )
    return one_layer(with_companions(source), f"The raster {name!r}", time_names)


def _described(
    name: str, source: Cells, array: xr.DataArray, given: dict[str, Any], frame: Frame, notes: Notes
) -> Raster:
    first = source.files[0] if isinstance(source, Series) else source
    what = first.what if isinstance(first, RasterFile) else f"the raster {name!r}"
    if array.ndim == 3 and not len(array):
        raise InputError(f"T{what[1:]} has no times. Check how they were selected.")
    grid = grid_of(one_map := array[0] if array.ndim == 3 else array, given.get("crs"), frame, what, notes)
    if not given.get("as_is"):
        require_own_positions(one_map, grid, what)
    raster = Raster(name, source, grid, declared_coding(array), array.attrs | {"name": array.name})
    # Resampling drops the coordinates that ECMWF's files have along their times.
    is_raw = any(key in array.coords and array[key].dims == array.dims[:1] for key in ("expver", "step"))
    raster.has_grib_times = is_raw or "GRIB_VALID_TIME" in array.attrs
    cell = f"{math.hypot(*grid.affine[0::3]):.6g} by {math.hypot(*grid.affine[1::3]):.6g}"
    rows, cols = grid.shape
    cells = f"cells: {cols:,} along {array.dims[-1]!r} and {rows:,} along {array.dims[-2]!r}, each {cell}"
    return raster.saying(cells, *([f"units: {raster.units}"] if raster.units else []))


def _with_steps(raster: Raster, given: dict[str, Any], wanted: Wanted, notes: Notes) -> tuple[Raster, Stamps | None]:
    """With its times as the source has them, or None for one map that serves all of a fit's times."""
    what, files = raster.what, raster.files
    is_asked = any(given.get(key) for key in _TIME_KEYS) or (wanted.like is not None and not wanted.may_be_flat)
    has_times = wanted.times is not None and len(wanted.times) > 1
    # A pattern is matched to the counts' times even while it names only one file.
    is_asked |= has_times and (isinstance(given["path"], list | tuple) or is_pattern(given["path"]))
    with raster.open() as array:
        if array.attrs.get(ONE_OF_SEVERAL) and has_times and not given.get("time"):
            raise InputError(
                f"The bands of {what} are dated, so leave 'band' out to match them to the counts' times. To use one "
                'at all times, name its date, as in {"path": ..., "time": "2020-01"}.'
            )
        if len(files) <= 1 and array.ndim == 3 and (len(array) > 1 or is_asked):
            stamps = read_stamps(time := array[array.dims[0]], what, notes, wanted.times)
            if bounds := own_bounds(array, what, notes):
                return raster, replace(stamps, spans=(bounds[0].values, bounds[1].values))
            if bounds_name(time) is not None and not given.get("dated"):
                require_no_lost_bounds(stamps.take(np.argsort(stamps.values)), what)
            return raster, stamps
        is_dated = files and (own_time(array) is not None or dates_in([files[0].label]))
    if len(files) <= 1 and not (is_asked and is_dated):
        return raster.saying(*["times: one map serves them all"] * has_times), None
    period = None if wanted.times is None else Stamps.of(wanted.times).period()
    series, stamps, origin = open_series(list(files), notes, period == (MONTH, 1), bool(given.get("as_is")))
    raster = replace(raster, source=series, declared=CellCoding(stored_packing=raster.declared.stored_packing))
    return raster.saying(f"files: {len(files):,}, dated by {origin}"), stamps


def _in_order(raster: Raster, stamps: Stamps, given: dict[str, Any]) -> tuple[Raster, Stamps]:
    """Sorted, and with the spans that any bounds give."""
    order = np.argsort(stamps.values if stamps.spans is None else stamps.spans[1])
    raster, stamps = replace(raster, order=order), stamps.take(order)
    if (repeated := np.diff(stamps.values) == 0).any():
        shown = first_few(map(stamps.label, np.unique(stamps.values[1:][repeated])))
        if len(raster.files) > 1 and isinstance(series := raster.source, Series):
            owners = np.unique(series.owners[order[stamps.values == stamps.values[1:][repeated][0]]])
            shown += f". The first is in {' and '.join(series.files[each].path for each in owners[:2])}"
        raise InputError(f"Some times occur more than once in {raster.what}: {shown}.")
    if stamps.spans is None:
        return raster, stamps
    begin, end = stamps.spans
    if (np.diff(begin) == 0).any():
        if given.get("running_total") is None and given.get("time") is None:
            raise InputError(f"Several steps of {raster.what} begin together, as in a running total. {SAY_RESTART}")
        # The first total may be over earlier steps too, which the cube lacks.
        is_one_step = end[0] - begin[0] < 1.5 * (end[1] - end[0])
        raster = replace(raster, restarts=np.append(is_one_step, begin[1:] >= end[:-1]))
        begin = np.append(begin[0] if is_one_step else 2 * end[0] - end[1], np.maximum(begin[1:], end[:-1]))
    return raster.saying("steps: as its bounds of time say"), with_bounds(replace(stamps, spans=None), begin, end)


def _scheduled(raster: Raster, stamps: Stamps, given: dict[str, Any], wanted: Wanted, notes: Notes) -> Raster:
    what, dated, restart = raster.what, given.get("dated"), given.get("running_total")
    unit, length = stamps.period() or (None, 0)
    # A total, a mean or an extreme is stamped when it is over. Days that were made from hours are dated afresh.
    is_interval = restart or raster.attrs.get("GRIB_stepType") in ("accum", "avg", "max", "min")
    is_original = length < DAY or restart == "day" or (length == DAY and raster.has_grib_times)
    is_late = unit == SECOND and is_interval and is_original
    if stamps.spans is None and (side := dated or (is_late and "end")):
        stamps = with_dating(stamps, side, what)
        raster = raster.saying(f"steps: each is stamped at its {side}")
    if restart:
        known, continues = known_amounts(stamps, restart, raster.restarts, what)
        schedule = match_steps(stamps.take(known), wanted, given.get("resample"), what, notes, dated)
        schedule = with_differences(schedule, known, continues)
        when = "never restarts" if restart == "never" else f"restarts each {restart}"
        raster = raster.saying(f"values: the rises of a running total, which {when}")
    else:
        schedule = match_steps(stamps, wanted, given.get("resample"), what, notes, dated)
    served = [step for step in schedule.timing.chosen[0] if step >= 0]
    is_coarse = wanted.like is None and len(set(served)) < len(served)
    if is_coarse and (bands := raster.attrs.get(UNNAMED_BANDS)) in _PARTS_OF_A_PERIOD and not given.get("as_is"):
        raise InputError(
            f"One band of each file of {what} would serve several of the counts' times, but its {bands} unnamed bands "
            "may be times too. Give each band a date in its name, such as 2020-01, and leave 'band' out; or, if that "
            'band is meant, give "as_is": true.'
        )
    if schedule.timing.resample is not None and (period := stamps.period()):
        raster = raster.saying(f"its own times: {StepAxis.of(stamps, period)}")
    return replace(raster, schedule=schedule, running_total=restart).saying(f"times: {schedule.timing}")


def _at_step(raster: Raster, step: int) -> Raster:
    """One map, from a source that may have others."""
    source = raster.source
    assert not isinstance(source, Features)
    if isinstance(source, xr.DataArray):
        return replace(raster, source=source[step] if source.ndim == 3 else source)
    if isinstance(source, Series):
        source, step = source.files[source.owners[step]], int(source.places[step])
    if not source.is_dataset:
        band = FileBand.of(source.address, step)
        return replace(raster, source=source, band=band, declared=band.coding)
    with source.open() as array:
        source = replace(source, step=step if array.ndim == 3 else None)
        return replace(raster, source=source, declared=declared_coding(array))


def named_sources(sources: Any, what: str) -> dict[str, Any]:
    """The entries of ``rasters`` or ``covariates``."""
    if isinstance(sources, xr.Dataset):
        sources = maps_of(sources)
    if sources is not None and not (isinstance(sources, Mapping) and all(isinstance(key, str) for key in sources)):
        raise InputError(f"{what} must map each name in the formula to its layer, as in {{'no2': 'no2.tif'}}.")
    return dict(sources or {})
