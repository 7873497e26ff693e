"""Times as readers know them: by the names that they were given, and with what sets some apart."""

import calendar
import re
from typing import NamedTuple

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.inputs.times.names import name_like
from sdalgcp_dask.inputs.times.reading import time_label

_STEP_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31), "quarter": (90, 92), "year": (365, 366)}
_GAP = 3.5  # times the usual step, so that a weekend is none


class Period(NamedTuple):
    label: str  # in links and tables, such as "2008-09" for a month
    name: str  # such as "Sep 2008"
    phrase: str  # such as "in Sep 2008"


def periods_of(fit: FitData, times: np.ndarray | None = None) -> list[Period]:
    """Of the fit's times, or of these. One that the fit lacks, such as a forecast's, is named like the fit's last."""
    if fit.times is None:
        return []
    times = fit.times if times is None else times
    names = fit.facts["reading"].get("time_names", ())
    given = {time: name for time, name in zip(fit.times.astype(times.dtype), names, strict=False) if name}
    last = max(given, default=None)
    weekly = "the week ending" if fit.facts["reading"].get("dated") == "end" else "the week of"
    on = f"in {weekly}" if step_of(fit.times) == "week" else "on"
    periods = []
    for time, label in zip(times, _labels(np.concatenate([times, fit.times])), strict=False):
        if last is not None and (name := given.get(time) or name_like(given[last], last, time)):
            periods.append(Period(name, name, f"in {name}"))
        elif month := re.fullmatch(r"(\d{4})-(\d\d)", label):
            # In a sentence, "2008-09" would read as a pair of years.
            name = f"{calendar.month_abbr[int(month[2])]} {month[1]}"
            periods.append(Period(label, name, f"in {name}"))
        else:
            periods.append(Period(label, label, f"{on if re.match(r'[0-9]{4}-', label) else 'in'} {label}"))
    return periods


def marked_names(fit: FitData, times: np.ndarray) -> list[str]:
    """The names of some times, which say if one has no counts or is a forecast's."""
    assert fit.times is not None
    marks = np.where(np.isin(times, fit.times), " (no counts)", " (forecast)")
    marks[np.isin(times, fit.times[counted_times(fit)])] = ""
    return [period.name + mark for period, mark in zip(periods_of(fit, times), marks, strict=True)]


def _labels(times: np.ndarray) -> list[str]:
    """Dates that all start a year or a month are named by it."""
    if times.dtype.kind != "M":
        return [time_label(time).removesuffix(".0") for time in times]
    for unit in ("Y", "M") if np.ptp(times) else ():
        if (times.astype(f"datetime64[{unit}]") == times).all():
            return np.datetime_as_string(times, unit).tolist()
    return [time_label(time) for time in times.astype("datetime64[s]")]


def step_of(times: np.ndarray | None) -> str:
    """Such as "week", for dates that are a week apart: the time that a rate covers."""
    if times is None or times.dtype.kind != "M" or len(times) < 2:
        return ""
    days = np.diff(times).min() / np.timedelta64(1, "D")
    return next((name for name, (least, most) in _STEP_DAYS.items() if least <= days <= most), "")


def counted_times(fit: FitData) -> Bools:
    """Whether each time has any count. The risks of one with none are only predicted."""
    return fit.study.data.seen.any(axis=0)


def follows_gap(times: np.ndarray) -> Bools:
    """A line through a gap in the times would look like a stretch that is well known."""
    steps = np.diff(times).astype(float)
    return np.append(False, steps > _GAP * np.median(steps) if len(steps) else steps > 0)
