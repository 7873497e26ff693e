"""Times that are a year and a number: weeks, months, quarters and financial years."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.sheets import RAISED_DIGITS

PER_YEAR = {"week": 53, "month": 12, "quarter": 4, "half_year": 2}
KINDS = (*PER_YEAR, "financial_year")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
FOOTNOTE = re.compile(
    rf"\s*(?:[*\u2020{RAISED_DIGITS}]+|[\[(][a-z][\w ]*[\])]|provisional|revised)$|(?<=\d{{4}})\s*[rpe]$", re.IGNORECASE
)

_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"[-_/.,\s]*"
_DASH = r"\s*(?:[-_/\u2013\u2014]|to)\s*"
UNIT_WORDS = {
    "week": "w|wk|week|kw|ew|epi ?week|se|semana|semaine|woche",
    "month": "m|month",
    "quarter": "q|qtr|quarter|quartal|t|k",
    "half_year": "h",
}
_NAMED = [
    (kind, re.compile(pattern, re.IGNORECASE))
    for kind, words in UNIT_WORDS.items()
    for pattern in (
        rf"{_YEAR}{_GAP}(?:{words}){_GAP}(?P<number>\d\d?)",
        rf"(?:{words}){_GAP}(?P<number>\d\d?)(?:{_GAP}| of ){_YEAR}",
        rf"(?P<number>\d)(?:st|nd|rd|th|\.)?\s*(?:{words}){_GAP}{_YEAR}",
    )
]
_PAIR = re.compile(rf"(?:FY\s*)?{_YEAR}(?:{_DASH}|\s+)(?P<number>\d\d?|[12]\d{{3}})", re.IGNORECASE)
_FINANCIAL_QUARTER = re.compile(rf"(?:FY\s*)?{_YEAR}{_DASH}\d\d(?:\d\d)?{_GAP}Q(?P<number>[1-4])", re.IGNORECASE)
_ONE_YEAR = re.compile(rf"(?:FY|Y|YR|Year)\s*{_YEAR}(?P<number>)", re.IGNORECASE)
_RUN = re.compile(r"(?P<year>(?:19|20)\d\d|2100)(?P<number>\d\d?)(?:[.,]0+)?")
_DECIMAL = re.compile(r"(?P<year>(?:19|20)\d\d)[.,](?P<number>\d\d?)")


@dataclass(frozen=True)
class Periods:
    """``doubt`` names another reading that the values allow."""

    kind: str
    year: Ints
    number: Ints
    doubt: str | None = None

    @property
    def is_valid(self) -> bool:
        if self.kind == "week" and self.number.min() == 0:
            return bool(self.number.max() <= PER_YEAR["week"])
        if self.kind in PER_YEAR:
            return bool(((self.number >= 1) & (self.number <= PER_YEAR[self.kind])).all())
        return True

    def agrees_with(self, numbers: Floats) -> bool:
        """Whether the codes, taken as plain numbers, are spaced as the periods are."""
        if self.kind in PER_YEAR and np.ptp(self.year):
            return False
        steps = self.number if self.kind in PER_YEAR else self.year
        return bool(np.allclose((numbers - numbers.min()) * np.ptp(steps), (steps - steps.min()) * np.ptp(numbers)))

    def times(self) -> tuple[np.ndarray, str | None]:
        """The first days, or the first years of spans of years; and what had to be assumed, if anything."""
        if self.kind == "week" and self.number.min() == 0:
            return _weeks_from_zero(self.year, self.number)
        if self.kind == "week":
            return _week_starts(self.year, self.number)
        if self.kind == "financial_quarter":
            return self.year + (self.number - 1) / 4, None
        if self.kind == "financial_year":
            spans = _spans(self.year, self.number)
            return (self.year if np.ptp(spans) == 0 else self.year + spans / 2), None
        months = 12 * (self.year - 1970) + 12 // PER_YEAR[self.kind] * (self.number - 1)
        return months.astype("datetime64[M]").astype("datetime64[s]"), None


def _spans(year: Ints, end: Ints) -> Ints:
    return np.where(end > 99, end - year, (end - year) % 100)


def _parts(pattern: re.Pattern[str], texts: list[str]) -> tuple[Ints, list[str]] | None:
    matches = [match for text in texts if (match := pattern.fullmatch(text))]
    if len(matches) < len(texts):
        return None
    return np.array([int(match["year"]) for match in matches]), [match["number"] for match in matches]


def _numbers(digits: list[str]) -> Ints:
    return np.array([int(each) for each in digits])


def without_footnotes(texts: list[str], where: str, notes: Notes) -> list[str]:
    if flagged := [text for text in texts if FOOTNOTE.search(text)]:
        notes.add(f"{where} are read without the flags of {len(flagged):,} of them: {first_few(flagged)}.")
    return [FOOTNOTE.sub("", text) for text in texts]


def is_period(text: str) -> bool:
    patterns = [_PAIR, _FINANCIAL_QUARTER, _ONE_YEAR, *(pattern for _, pattern in _NAMED)]
    return any(pattern.fullmatch(text) for pattern in patterns)


def find_periods(texts: list[str], kind: str | None = None) -> Periods | None:
    """The periods that all these texts spell: of the given kind, or else of the kind that they show."""
    for named, pattern in _NAMED:
        if kind in (None, named) and (parts := _parts(pattern, texts)):
            return Periods(named, parts[0], _numbers(parts[1]))
    if kind in (None, "quarter") and (parts := _parts(_FINANCIAL_QUARTER, texts)):
        return Periods("financial_quarter", parts[0], _numbers(parts[1]))
    if kind in (None, "financial_year") and (parts := _parts(_ONE_YEAR, texts)):
        return Periods("financial_year", parts[0], parts[0] + 1)
    for pattern in (_PAIR, _RUN, _DECIMAL):
        if parts := _parts(pattern, texts):
            year, digits = parts
            number = _decimal_numbers(year, digits) if pattern is _DECIMAL else _numbers(digits)
            if kind is not None:
                return Periods(kind, year, number)
            if pattern is _PAIR:
                return _from_pair(year, number, texts)
            return _from_run(year, number, digits) if pattern is _RUN else _from_decimal(year, number, digits)
    return None


def _decimal_numbers(year: Ints, digits: list[str]) -> Ints:
    """A spreadsheet shows 2022.10 as 2022.1, so the other values must tell October from January."""
    if any(len(each) == 2 and each[0] == "0" for each in digits):
        return _numbers([each.ljust(2, "0") for each in digits])
    number = _numbers(digits)
    if number.max() > 12:
        return np.where(number <= 5, 10 * number, number) if not np.isin(number, (6, 7, 8, 9)).any() else number
    for position in np.flatnonzero(number == 1):
        beside = set(number[year == year[position]])
        if beside & {9, 11} and not beside & {2, 10}:
            number[position] = 10
    return number


def _rolls_over(year: Ints, number: Ints, last: int) -> bool:
    """Whether some year's period ``last`` is followed by the next year's first."""
    return bool(np.isin(year[number == last] + 1, year[number == 1]).any())


def _months(year: Ints, number: Ints) -> Periods:
    doubt = None
    if (_spans(year, number) == 1).all():
        doubt = "financial_year"
    elif np.ptp(year) and number.max() < 12 and number.min() == 1 and len(set(number)) > 1:
        doubt = "quarter" if number.max() == 4 else "week"
    return Periods("month", year, number, doubt)


def _weeks(year: Ints, number: Ints) -> Periods | None:
    """Up to 12, a 0 may as well be a year's total, or its unknown month."""
    return Periods("week", year, number) if 12 < number.max() <= PER_YEAR["week"] else None


def _from_pair(year: Ints, number: Ints, texts: list[str]) -> Periods | None:
    """Such as 2006-07, 2006/2007 or 2023-49."""
    spans = _spans(year, number)
    could_be_months = Periods("month", year, number).is_valid
    if (number > 99).all():
        return Periods("financial_year", year, number) if (spans >= 0).all() else None
    if (spans == 1).all() and not all(re.fullmatch(r"\d{4}-\d\d", text) for text in texts):
        doubtful = could_be_months and not texts[0].upper().startswith("FY")
        return Periods("financial_year", year, number, "month" if doubtful else None)
    if could_be_months:
        return _months(year, number)
    if np.ptp(spans) == 0 and 1 <= spans[0] <= 10:
        return Periods("financial_year", year, number)
    return _weeks(year, number)


def _from_run(year: Ints, number: Ints, digits: list[str]) -> Periods | None:
    """Such as 202352, 200607 or 20204."""
    lengths = {len(each) for each in digits}
    if lengths == {1}:
        for kind in ("half_year", "quarter"):
            if (periods := Periods(kind, year, number)).is_valid and _rolls_over(year, number, PER_YEAR[kind]):
                return periods
        return None
    if Periods("month", year, number).is_valid:
        return _months(year, number)
    if lengths == {2} and (_spans(year, number) == 1).all():
        return Periods("financial_year", year, number)
    if lengths == {2} and (odd := _with_odd_code(year, number)):
        return odd
    return _weeks(year, number)


def _with_odd_code(year: Ints, number: Ints) -> Periods | None:
    """Months or weeks that are not valid, since 99, or month 00, stands for a whole year or an unknown time."""
    others = number[(number != 99) & (number != 0)]
    if len(others) < 3 or others.max() > PER_YEAR["week"]:
        return None
    kind = "month" if others.max() <= PER_YEAR["month"] else "week"
    return Periods(kind, year, number) if number.max() == 99 or (kind == "month" and np.ptp(year)) else None


def _from_decimal(year: Ints, number: Ints, digits: list[str]) -> Periods | None:
    """Such as 2022.12, unless the digits may well be a fraction of the year."""
    if number.min() < 1:
        return None
    if number.max() == 4 and _rolls_over(year, number, 4) and max(map(len, digits)) == 1:
        return Periods("quarter", year, number, "number")
    if number.max() == 2 and _rolls_over(year, number, 2) and max(map(len, digits)) == 1:
        return Periods("half_year", year, number, "number")
    if number.max() <= 12 and max(map(len, digits)) == 2:
        return Periods("month", year, number)
    consecutive = np.isin(100 * year + number + 1, 100 * year + number).mean() > 0.5
    weekly = consecutive or _rolls_over(year, number, 52) or _rolls_over(year, number, 53)
    return Periods("week", year, number) if weekly and 12 < number.max() <= 53 else None


def _iso_start(year: int) -> date:
    return date.fromisocalendar(year, 1, 1)


def _sunday_start(year: int) -> date:
    """Epidemiological weeks run from Sunday, and the first is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    return fourth - timedelta(fourth.isoweekday() % 7)


def _weeks_from_zero(year: Ints, week: Ints) -> tuple[np.ndarray, str]:
    """As %W and %U count them: week 0 holds the days before a year's first Monday or Sunday."""
    new_year = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    for weekday in ("Monday", "Sunday"):
        first = np.busday_offset(new_year, 0, roll="forward", weekmask=weekday[:3])
        starts = np.maximum(first + 7 * (week - 1), new_year)
        in_year = starts.astype("datetime64[Y]") == new_year
        if in_year.all() and (first > new_year)[week == 0].all():
            return starts.astype("datetime64[s]"), f"Week 0 is read as the days before a year's first {weekday}."
    raise ValueError("week 0 is the days before a year's first Monday or Sunday, and some of these years have none")


def _week_starts(year: Ints, week: Ints) -> tuple[np.ndarray, str | None]:
    """By the first calendar whose 53rd weeks are those of the data."""
    years = range(year.min(), year.max() + 1)
    long = set(year[week == 53].tolist())
    short = (set(year[week == 52].tolist()) & set((year[week == 1] - 1).tolist())) - long

    def weeks_in(each: int, start: Callable[[int], date]) -> int:
        return (start(each + 1) - start(each)).days // 7

    def dates(starts: list[date]) -> np.ndarray:
        days = np.array(starts, "datetime64[D]")[year - years[0]] + 7 * (week - 1)
        return days.astype("datetime64[s]")

    for start in (_iso_start, _sunday_start):
        if all(weeks_in(each, start) == 53 for each in long) and all(weeks_in(each, start) == 52 for each in short):
            return dates([start(each) for each in years]), None
    starts = [_iso_start(years[0])]
    for each in years[:-1]:
        length = 53 if each in long else 52 if each in short else weeks_in(each, _iso_start)
        starts.append(starts[-1] + timedelta(weeks=length))
    odd = sorted(each for each in long | short if (each in long) != (weeks_in(each, _iso_start) == 53))
    assumed = (
        f"The weeks of {', '.join(map(str, odd))} do not end as in the ISO calendar. Each week is taken to follow the "
        "one before, so later dates are shifted. If a 53rd week is just absent, give a 'time_format' such as '%G-W%V'."
    )
    return dates(starts), assumed
