"""The times of a layer that varies in time, as steps in its own calendar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.times.reading import spelled_times, time_label

MONTH = "month"
SECOND = "second"
NUMBER = "number"
DAY = 86400
WEEK = 7 * DAY
YEAR = 12
REAL_CALENDAR = "proleptic_gregorian"
_REAL_CALENDARS = ("standard", "gregorian", REAL_CALENDAR)
# CF's names, by the other ways in which files spell them once all but letters and digits are gone.
_CALENDARS = {
    "standard": r"(gregorian|standard|mixed.*|none)?",
    REAL_CALENDAR: r"prolep.*|iso.*",
    "noleap": r"noleap.*|365(days?)?",
    "all_leap": r"allleap|366(days?)?",
    "360_day": r"360(days?)?|thirtydaymonths|uniform30day",
}
_PARTS = {15: "half a month", 10: "1 dekad", 5: "1 pentad"}  # by their days. A month's last part takes what is left
_EPOCH = "seconds since 1970-01-01"
_DIGITS = 6  # to which plain numbers must agree
_USUAL = 0.8  # the share of gaps that makes one of them the step, though some are shorter

Period = tuple[str, float]  # a unit, and a length in it


@dataclass(frozen=True)
class Stamps:
    """Times as months or seconds since 1970 in one calendar, or as plain numbers if there is no calendar."""

    values: Floats  # seconds, or the numbers
    calendar: str | None
    spans: tuple[Floats, Floats] | None = None  # where each step begins and ends, if that is stated

    @classmethod
    def of(cls, times: np.ndarray) -> "Stamps":
        if times.dtype.kind == "M":
            return cls(times.astype("datetime64[s]").astype(np.int64).astype(float), REAL_CALENDAR)
        return cls(np.round(times.astype(float), _DIGITS), None)

    @classmethod
    def of_months(cls, months: Floats) -> "Stamps":
        return cls.of(months.astype(np.int64).astype("datetime64[M]"))

    @property
    def are_years(self) -> bool:
        values = self.values
        return self.calendar is None and bool(((values == np.round(values)) & (values > 1500) & (values < 2500)).all())

    def take(self, steps: Ints) -> "Stamps":
        return Stamps(self.values[steps], self.calendar, self.spans and (self.spans[0][steps], self.spans[1][steps]))

    def label(self, value: float) -> str:
        return f"{value:.15g}" if self.calendar is None else _date_label(value, self.calendar)

    def as_years(self) -> "Stamps":
        return Stamps.of_months(YEAR * (self.values - 1970))

    @cached_property
    def _dates(self) -> Any:
        return cftime.num2date(self.values.astype(np.int64), _EPOCH, str(self.calendar))

    @cached_property
    def months(self) -> Floats:
        return np.array([YEAR * (date.year - 1970) + date.month - 1 for date in self._dates], float)

    @cached_property
    def days_of_month(self) -> Ints:
        return np.array([date.day for date in self._dates])

    def parts(self, days: int) -> Ints:
        """The number of the dekad, pentad or half of a month that each time is in."""
        count = 30 // days
        return count * self.months.astype(np.int64) + np.minimum((self.days_of_month - 1) // days, count - 1)

    def are_parts(self, length: float) -> bool:
        """Whether periods of this length are parts of months, with each time on the same day of its part."""
        if self.calendar is None or (days := length / DAY) not in _PARTS:
            return False
        is_last = np.array([date.day == date.daysinmonth for date in self._dates])
        return not np.ptp(np.where(is_last, days - 1, (self.days_of_month - 1) % days))

    def seconds_in(self, calendar: str) -> Floats:
        """The same labels in another calendar, with NaN for a date that it lacks."""
        if calendar == self.calendar:
            return self.values
        seconds = np.full(len(self.values), np.nan)
        for index, date in enumerate(self._dates):
            if date.day <= cftime.datetime(date.year, date.month, 1, calendar=calendar).daysinmonth:
                seconds[index] = cftime.date2num(_in_calendar(date, calendar), _EPOCH, calendar)
        return seconds

    def period(self) -> Period | None:
        """The step between sorted times: months if they keep their place in the month. One time has none."""
        if len(self.values) < 2:
            return None
        if self.spans is not None:
            return Stamps(self.spans[0], self.calendar).period()
        gaps = np.diff(self.values)
        if self.calendar is None:
            return NUMBER, _usual_gap(np.round(gaps, _DIGITS))
        if gaps.min() >= 27 * DAY and np.ptp(self.days_of_month) <= 3 and np.diff(self.months).all():
            return MONTH, _usual_gap(np.diff(self.months))
        for part in _PARTS if gaps.min() >= 3 * DAY else ():
            if self.are_parts(part * DAY) and np.diff(self.parts(part)).min() == 1:
                return SECOND, part * DAY
        if gaps.min() >= 0.9 * DAY and (days := np.diff(self.values // DAY)).all():
            return SECOND, DAY * _usual_gap(days)
        return SECOND, _usual_gap(gaps)


def _date_label(seconds: float, calendar: str) -> str:
    return time_label(cftime.num2date(int(seconds), _EPOCH, calendar).isoformat())


def _in_calendar(date: Any, calendar: str) -> Any:
    return cftime.datetime(date.year, date.month, date.day, date.hour, date.minute, date.second, calendar=calendar)


def _usual_gap(gaps: Floats) -> float:
    values, counts = np.unique(gaps, return_counts=True)
    is_regular = np.allclose(values / values[0], np.round(values / values[0]))
    return float(values[counts.argmax()] if counts.max() >= _USUAL * len(gaps) and not is_regular else values[0])


@dataclass(frozen=True)
class StepAxis:
    """Steps in ascending order. Each is the label of ``span`` from its start: a year, a month, a day or an instant.

    A ``span`` as long as the ``step`` says that each is known to last until the next.
    """

    unit: str
    calendar: str | None
    starts: tuple[float, ...]
    step: float
    span: float

    @classmethod
    def of(cls, stamps: Stamps, period: Period) -> "StepAxis":
        unit, step = period
        if unit == NUMBER:
            return cls(unit, None, tuple(stamps.values.tolist()), step, 10.0**-_DIGITS / 2)
        label = YEAR if unit == MONTH else DAY
        span = label if step % label == 0 else 1
        starts = (stamps.months if unit == MONTH else stamps.values) // span * span
        is_spanned = stamps.spans is not None and span != YEAR
        return cls(unit, stamps.calendar, tuple(starts.tolist()), step, step if is_spanned else span)

    @cached_property
    def positions(self) -> Ints:
        """Each step's number, counting those that are missing."""
        gaps = np.maximum(np.round(np.diff(self.starts) / self.step), 1)
        return np.append(0, np.cumsum(gaps)).astype(np.int64)

    def take(self, steps: Sequence[int]) -> "StepAxis":
        return replace(self, starts=tuple(self.starts[step] for step in steps))

    def label(self, start: float) -> str:
        if self.unit == NUMBER:
            return f"{start:.15g}"
        if self.unit == MONTH:
            return str(np.datetime64(int(start), "M"))[: 4 if self.span == YEAR and start % YEAR == 0 else 7]
        return _date_label(start, str(self.calendar))

    def __str__(self) -> str:
        calendar = "" if self.calendar in (None, REAL_CALENDAR) else f", in the {self.calendar} calendar"
        ends = f"from {self.label(self.starts[0])} to {self.label(self.starts[-1])}"
        step = period_text((self.unit, self.step))
        if self.unit == SECOND and Stamps(np.array(self.starts), self.calendar).are_parts(self.step):
            step = _PARTS[int(self.step // DAY)]
        return f"{len(self.starts):,} steps of {step}, {ends}{calendar}"


def period_text(period: Period) -> str:
    unit, length = period
    if unit == NUMBER:
        return f"{length:g}"
    names = {YEAR: "year", 1: "month"} if unit == MONTH else {WEEK: "week", DAY: "day", 3600: "hour", 1: "second"}
    size = next(size for size in names if length % size == 0)
    return f"{length / size:g} {names[size]}{'s' * (length != size)}"


def local_dates(own: pd.Index, counted: np.ndarray | None) -> np.ndarray | None:
    """Days or longer steps in a time zone keep their local dates, if the counts have plain dates. Otherwise None."""
    if not isinstance(own, pd.DatetimeIndex) or own.tz is None or own.hasnans:
        return None
    if counted is not None and counted.dtype.kind == "M" and (Stamps.of(counted).values % DAY).any():
        return None
    local = own.tz_localize(None)
    return local.to_numpy("datetime64[s]") if local.normalize().nunique() == own.nunique() else None


def read_stamps(coordinate: xr.DataArray, what: str, notes: Notes, counted: np.ndarray | None = None) -> Stamps:
    """From a coordinate that is decoded, that has CF's units, or that is spelled as a table's times may be."""
    values = coordinate.to_numpy()
    if (local := local_dates(coordinate.to_index(), counted)) is not None:
        values = local
    if pd.isna(values).any():
        raise InputError(f"Some times of {what} are missing.")
    if is_coded(coordinate) and values.dtype.kind in "iuf":
        stated = coordinate.attrs.get("calendar", coordinate.attrs.get("calendar_type", "standard"))
        values = _decoded(values, str(coordinate.attrs["units"]), _calendar(str(stated)), what)
    if isinstance(values[0], cftime.datetime):
        calendar = REAL_CALENDAR if values[0].calendar in _REAL_CALENDARS else values[0].calendar
        dates = [_in_calendar(date, calendar) for date in values]
        return Stamps(np.asarray(cftime.date2num(dates, _EPOCH, calendar), float), calendar)
    return Stamps.of(values if values.dtype.kind == "M" else spelled_times(values, what, notes))


def is_coded(coordinate: xr.DataArray) -> bool:
    """Whether its units are CF's, as in "days since 2000-01-01", or CDO's "day as %Y%m%d.%f"."""
    return bool(re.search(r" since |^day as %Y%m%d", str(coordinate.attrs.get("units")), re.IGNORECASE))


def _calendar(stated: str) -> str:
    plain = re.sub(r"[\W_]|calendar", "", stated.lower())
    return next((name for name, spellings in _CALENDARS.items() if re.fullmatch(spellings, plain)), plain)


def _decoded(values: np.ndarray, units: str, calendar: str, what: str) -> np.ndarray:
    units = re.sub(" since ", " since ", units, flags=re.IGNORECASE)
    unit, _, origin = units.partition(" since ")
    months = {"month": 1, "year": YEAR}.get(unit.strip().lower().removesuffix("s"))
    try:
        if not origin:
            codes = map(int, values)
            days = [cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=calendar) for day in codes]
            return np.array(days) + pd.to_timedelta(values % 1, "D").round("min").to_pytimedelta()
        if months is None:
            return np.asarray(cftime.num2date(values.astype(float), units, calendar))
        # CF's month is a twelfth of a year, but files that count in months mean the calendar's.
        first = cftime.num2date(0, f"days since {origin}", calendar)
    except (ValueError, OverflowError) as error:
        raise InputError(f"The times of {what}, in {units!r}, cannot be read: {error}") from None
    whole = np.floor(values + 1e-6).astype(np.int64)
    return (YEAR * (first.year - 1970) + first.month - 1 + months * whole).astype("datetime64[M]")
