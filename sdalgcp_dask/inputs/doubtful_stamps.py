"""Warnings of times whose labels may stand for another period than the one that they are matched to."""

import numpy as np
import xarray as xr

from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, SECOND, YEAR, Period, Stamps, StepAxis
from sdalgcp_dask.inputs.times import time_label

_WEEK = 7 * DAY
_MONDAY = 4  # in days from 1 January 1970, which was a Thursday
_ZONE_STEP = 900  # seconds


def warn_of_lost_bounds(coordinate: xr.DataArray, stamps: Stamps, what: str, notes: Notes) -> None:
    """Without its bounds, a stamp between two periods may end the one or start the other."""
    if "bounds" not in coordinate.encoding | coordinate.attrs or stamps.calendar is None:
        return
    period = stamps.period()
    if period is None or (stamps.values % DAY).any() or (period[0] == MONTH and (stamps.days_of_month > 1).any()):
        return
    notes.add(
        f"The times of {what} declare bounds that it lacks, so each is taken as the start of its step. If it is the "
        "end, every step is matched one late. Give the Dataset or the file that holds the bounds."
    )


def warn_of_zones(own: Stamps, counted: Stamps, period: Period | None, what: str, notes: Notes) -> None:
    """East of Greenwich, local midnight falls on the day before in UTC."""
    if period is not None and period[0] == SECOND and period[1] < 0.9 * DAY:
        return
    late_steps = _late_stamps(own)
    late_counts = _late_stamps(counted)
    if bool(len(late_steps)) != bool(len(late_counts)):
        hour, minute = divmod(int(np.append(late_steps, late_counts)[0] % DAY // 60), 60)
        notes.add(
            f"Times of {what if len(late_steps) else 'the counts'} are stamped {hour}:{minute:02}, and {what} is "
            "matched to the counts by those dates. If they are local midnights converted to UTC, they are a day early: "
            "give local times with no zone."
        )


def _late_stamps(stamps: Stamps) -> np.ndarray:
    """The stamps after noon, among steps of about a day or more."""
    values = stamps.values
    if stamps.calendar is None or np.diff(values).min(initial=DAY) < 0.9 * DAY:
        return values[:0]
    late: np.ndarray = values[(values % DAY > DAY / 2) & (values % _ZONE_STEP == 0)]
    return late


def warn_of_weeks(axis: StepAxis, times: np.ndarray, period: Period | None, what: str, notes: Notes) -> None:
    """Weeks are named by their last day about as often as by their first, unless that is a Monday."""
    if period != (SECOND, _WEEK) or axis.unit != SECOND or axis.step != _WEEK or axis.calendar is None:
        return
    day = Stamps.of(times).seconds_in(axis.calendar) // DAY * DAY
    if not _is_monday(Stamps.of(times).values[0]) and not np.isin(day, axis.starts).any():
        notes.add(
            f"The weeks of {what} are dated on another weekday than the counts', such as {time_label(times[0])}. Each "
            "count takes the step in the seven days from its date. If that date ends its week, move it to the start."
        )


def warn_of_resampling(axis: StepAxis, first: float, period: Period, what: str, notes: Notes) -> None:
    """``first`` is the beginning of the counts' first period."""
    unit, length = period
    if (period == (SECOND, _WEEK) and not _is_monday(first)) or (period == (MONTH, YEAR) and first % YEAR):
        notes.add(
            f"To resample {what}, each of the counts' dates is taken as the first day of its period. "
            "If it is the last or the middle, move the dates to the first."
        )
    if axis.unit == SECOND and axis.step > DAY and (unit == MONTH or length % axis.step):
        notes.add(f"The steps of {what} straddle the counts' periods. Each goes whole to the period of its date.")


def _is_monday(seconds: float) -> bool:
    return seconds // DAY % 7 == _MONDAY
