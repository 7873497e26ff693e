"""What people call a period, which its first day or its first year does not tell."""

import re

import numpy as np
import pandas as pd

from sdalgcp_dask.inputs.times.periods import PER_YEAR, Periods, find_periods

_UNITS = {"week": "week ", "dekad": "dekad ", "quarter": "Q", "half_year": "H"}
# Bare numbers, and what the parts of a time in several columns were joined to.
_CODE = re.compile(r"[\d.,]+|\d{4}-(?:week|dek)\d\d")


def given_names(periods: Periods, texts: list[str]) -> np.ndarray | None:
    """The texts themselves, with codes such as 202305 spelled out. A month's first day names it well enough."""
    if periods.kind == "month":
        return None
    names = np.array(texts, object)
    for place in np.flatnonzero([bool(_CODE.fullmatch(text)) for text in texts]):
        year, number = periods.year[place], periods.number[place]
        names[place] = f"{year} {_UNITS[periods.kind]}{number}" if periods.kind in _UNITS else f"{year}-{number:02}"
    return names


def counted_names(kind: str, starts: np.ndarray) -> np.ndarray | None:
    """For cases that were counted by a kind of period."""
    kind = kind.rpartition("_")[2]
    if kind not in _UNITS:
        return None
    return np.array([f"{year} {_UNITS[kind]}{number}" for year, number in (_place(kind, day) for day in starts)])


def _place(kind: str, start: np.datetime64) -> tuple[int, int]:
    """A period's year, and its number in that year. A week belongs to the year of its fourth day."""
    day = pd.Timestamp(start) + pd.Timedelta(days=3)
    if kind == "week":
        return day.year, (day.day_of_year - 1) // 7 + 1
    return day.year, (3 * (day.month - 1) + day.day // 10) * PER_YEAR[kind] // PER_YEAR["dekad"] + 1


def name_like(name: str, named: np.generic, time: np.generic) -> str:
    """A name for ``time`` in the manner of another time's, or "" if there is no telling."""
    periods = find_periods([name], "financial_year" if isinstance(named, np.integer) else None)
    if periods is not None and periods.kind == "financial_quarter":
        year, quarter = divmod(round(4 * float(time)), 4)
        return _years_on(name, year - int(periods.year[0]))[:-1] + str(quarter + 1)
    if not isinstance(time, np.datetime64):
        return _years_on(name, int(years)) if (years := float(time) - float(named)).is_integer() else ""
    if periods is None or periods.kind not in _UNITS:
        return ""
    year, number = _place(periods.kind, time)
    width = 2 if re.search(r"[^\s\d]\d\d(?!\d)", name) else 1
    return re.sub(r"\d+", lambda old: str(year) if len(old[0]) == 4 else f"{number:0{width}}", name)


def _years_on(name: str, years: int) -> str:
    return re.sub(r"\d{4}|\d\d", lambda old: str(int(old[0]) + years + 100 * (len(old[0]) == 2))[-len(old[0]) :], name)
