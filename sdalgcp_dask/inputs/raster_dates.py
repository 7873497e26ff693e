"""Dates in the names of a raster's files or bands."""

import calendar
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np

_MONTHS = {
    name.lower(): month for month in range(1, 13) for name in (calendar.month_name[month], calendar.month_abbr[month])
}
_FIELDS = {
    "Y": r"(?P<year>(?:1[89]|2[01])\d\d)",
    "m": r"(?P<month>0[1-9]|1[0-2])",
    "d": r"(?P<day>0[1-9]|[12]\d|3[01])",
    "n": r"m?(?P<month>0?[1-9]|1[0-2])(?![a-z])",  # between separators, a zero may be left out
    "e": r"(?P<day>0?[1-9]|[12]\d|3[01])(?![a-z])",
    "H": r"t?(?P<hour>[01]\d|2[0-3])(?:[:.]?(?P<minute>[0-5]\d)(?:[:.]?\d\d)?)?",
    "p": r"(?:d|dk|dekad|pt|pentad)?(?P<part>[1-6])",
    "j": r"(?:doy)?(?P<yday>[0-3]\d\d)",
    "W": r"(?:w|week)(?P<week>[0-5]?\d)",
    "q": r"q(?P<quarter>[1-4])",
    "-": r"[-_./\\ ]",
    "(": r"(?P<mark>[-_./\\ ]?)",
    ")": r"(?P=mark)",
    "~": r"[-_./\\ ]?",
}
# The first form that tells all the names apart is taken.
_FORMS = [
    re.compile(rf"(?<!\d){''.join(_FIELDS[field] for field in form)}(?!\d)")
    for form in ("Y(m)d~H", "Y~m~p", "Y~m~d", "Y-n-e", "Y~j", "Y~W", "Y~q", "Y~m", "Y~n", "Y", "d~m~Y", "m~d~Y", "m~Y")
]
_OTHER_DATE = re.compile(r"\d{4}[-_.\d]*")


def dates_in(names: Sequence[str], may_repeat: bool = False) -> tuple[np.ndarray, list[str]] | None:
    """Each name's date, and what is left of the name. None unless one reading gives every name a date of its own.

    If dates ``may_repeat``, what is left may tell names apart instead, as in "202201_rain" and "202201_heat".
    """
    texts = [re.sub("[a-z]+", _month_number, name.lower()) for name in names]
    readings = []
    for rank, form in enumerate(_FORMS):
        for found in zip(*map(form.finditer, texts), strict=False):
            try:
                dates = np.array(list(_dates(found)), "datetime64[s]")
            except ValueError:
                continue
            rests = [_OTHER_DATE.sub("", form.sub("", each.string)).strip("-_. ") for each in found]
            distinct = len(set(zip(dates, rests, strict=True)) if may_repeat else set(dates))
            if distinct == len(names) and len(set(dates)) >= min(len(names), 2):
                # A later date in a name is that of the period's end, or of the file's making.
                readings.append((may_repeat and len(set(rests)), found[0].start("year"), rank, dates, rests))
    if not readings:
        return None
    best, *others = sorted(readings, key=lambda reading: reading[:3])
    day_first = len(_FORMS) - 3
    if best[2] == day_first and any(each[2] == day_first + 1 and (each[3] != best[3]).any() for each in others):
        return None  # The month may come first too.
    return best[3], best[4]


def _month_number(word: re.Match[str]) -> str:
    return f"{_MONTHS[word[0]]:02}" if word[0] in _MONTHS else word[0]


def _dates(found: Sequence[re.Match[str]]) -> Iterator[datetime]:
    fields = [{key: int(value) for key, value in each.groupdict().items() if value and key != "mark"} for each in found]
    parts = {each["part"] for each in fields if "part" in each}
    if parts and not re.search("[a-z]", found[0][0]) and max(parts) not in (3, 6):
        raise ValueError("These may be days.")
    days_a_part = 5 if parts and (max(parts) > 3 or "p" in found[0][0]) else 10
    for each in fields:
        if "week" in each:
            yield datetime.fromisocalendar(each["year"], each["week"], 1)
        elif "yday" in each:
            yield datetime.strptime(f"{each['year']} {each['yday']}", "%Y %j")
        else:
            month = each.get("month", 3 * each.get("quarter", 1) - 2)
            day = each.get("day", days_a_part * (each.get("part", 1) - 1) + 1)
            yield datetime(each["year"], month, day) + timedelta(
                hours=each.get("hour", 0), minutes=each.get("minute", 0)
            )
