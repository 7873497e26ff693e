"""Dates in the names of a raster's files or bands."""

import calendar
import os
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np

from sdalgcp_dask.errors import without_credentials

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
    "W": r"(?:w|week[-_ ]?)(?P<week>[0-5]?\d)",
    "q": r"q(?P<quarter>[1-4])",
    "-": r"[-_./\\ ]",
    "(": r"(?P<mark>[-_./\\ ]?)",
    ")": r"(?P=mark)",
    "~": r"[-_./\\ ]?",
    "^": r"(?<![a-z])",
}
_YEAR_FIRST = ("Y(m)d~H", "Y~m~p", "Y~m~d", "Y-n-e", "Y~j", "Y~W", "Y~q", "Y~m", "Y~n", "Y")
_EITHER_FIRST = ("d~m~Y", "m~d~Y", "^e-n-Y", "^n-e-Y")
# The first form that tells all the names apart is taken.
_FORMS = {
    form: re.compile(rf"(?<!\d){''.join(_FIELDS[field] for field in form)}(?!\d)")
    for form in (*_YEAR_FIRST, *_EITHER_FIRST, "m~Y", "^n-Y")
}
_SERIAL = re.compile(r"^(?:band|layer|b|x)?[-_. ]?(?:(?!0\d)\d+(?:[-_.: ]+|$))+")  # as in "0_201901"
_COPY = re.compile(r" ?\(\d+\)")  # a browser's mark on a second download
# The end of what all names begin with, where that belongs to their dates.
_DATE_BEGINS = re.compile(r"(?:(?<![a-z\d])(?:\d\d[-_.]|(?:w|wk|week|q|quarter|dk|dekad|pentad)[-_ ]?))?\d*$")
_OTHER_DATE = re.compile(r"\d{4}[-_.\d]*")


def dates_in(
    names: Sequence[str], may_repeat: bool = False, by_month: bool = False
) -> tuple[np.ndarray, list[str]] | None:
    """Each name's date, and what is left of the name. None unless one reading gives every name a date of its own.

    If dates ``may_repeat``, what is left may tell names apart instead, as in "202201_rain" and "202201_heat".
    If the counts are ``by_month``, "01-02-2022" and "01-03-2022" are months and not days of January.
    """
    texts = list(map(_with_month_numbers, names))
    readings = []
    for form, pattern in _FORMS.items():
        for found in zip(*map(pattern.finditer, texts), strict=False):
            try:
                dates = np.array(list(_dates(found)), "datetime64[s]")
            except ValueError:
                continue
            whole = [_OTHER_DATE.sub("", pattern.sub("", each.string)).strip("-_. ") for each in found]
            for rests in sorted((whole, [_SERIAL.sub("", rest) for rest in whole]), key=lambda each: len(set(each))):
                distinct = len(set(zip(dates, rests, strict=True)) if may_repeat else set(dates))
                if distinct == len(names) and len(set(dates)) >= min(len(names), 2):
                    # A later date in a name is that of the period's end, or of the file's making.
                    readings.append(((may_repeat and len(set(rests)), found[0].start("year")), form, dates, rests))
    if not readings:
        return None
    merit, form, dates, rests = min(readings, key=lambda reading: reading[0])
    rivals = [each[2:] for each in readings if each[0][0] == merit[0] and {form, each[1]} <= set(_EITHER_FIRST)]
    if all((other == dates).all() for other, _ in rivals):
        return dates, rests
    return next((each for each in rivals if _are_months(each[0], 2 if by_month else 13)), None)


def _are_months(dates: np.ndarray, fewest: int) -> bool:
    """Whether they are the first days of so many months in a row."""
    months = np.unique(dates.astype("datetime64[M]"))
    return bool(np.isin(dates, months).all() and (np.diff(months).astype(int) == 1).all() and len(months) >= fewest)


def dates_of_files(paths: Sequence[str], by_month: bool = False) -> np.ndarray | None:
    """From their names, their folders, or both, as in "2019/rain_01.tif". Copies of a file share its date."""
    originals, which = np.unique([_COPY.sub("", _with_month_numbers(path)) for path in paths], return_inverse=True)
    folders, names = zip(*(os.path.split(without_credentials(path)) for path in originals), strict=True)
    shared = len(_DATE_BEGINS.sub("", os.path.commonprefix(names)))  # noqa: RUF071
    joined = [f"{folder}/{name[shared:]}" for folder, name in zip(folders, names, strict=True)]
    found = next(filter(None, (dates_in(each, by_month=by_month) for each in (names, list(originals), joined))), None)
    return None if found is None else found[0][which]


def with_year_of(path: str, names: list[str]) -> list[str]:
    """Bands that are named by their months alone take the one year in their file's name, or else in its folder's."""
    folder, file = os.path.split(without_credentials(path))
    years = set(_FORMS["Y"].findall(file) or _FORMS["Y"].findall(os.path.basename(folder)))
    if len(years) != 1 or any(map(_FORMS["Y"].search, names)):
        return names
    return [_with_month_numbers(name, f"{min(years)}-") for name in names]


def _with_month_numbers(name: str, prefix: str = "") -> str:
    return re.sub(
        "[a-z]+", lambda word: f"{prefix}{_MONTHS[word[0]]:02}" if word[0] in _MONTHS else word[0], name.lower()
    )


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
