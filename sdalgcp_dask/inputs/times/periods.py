"""Times that are a year and a number: weeks, months, quarters and financial years."""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.tables.sheets import RAISED_DIGITS

PER_YEAR = {"week": 53, "dekad": 36, "month": 12, "quarter": 4, "half_year": 2}
MONDAY = 0
SUNDAY = 6
WEEKDAYS = {"iso_week": MONDAY, "mmwr_week": SUNDAY}  # on which each calendar's weeks start
STEPS = dict.fromkeys(("week", *WEEKDAYS), np.timedelta64(7, "D")) | {
    kind: np.timedelta64(months, "M") for kind, months in (("month", 1), ("quarter", 3), ("half_year", 6), ("year", 12))
}
KINDS = (*PER_YEAR, *WEEKDAYS, "financial_year")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
# In Spanish, Portuguese, French, Italian, German and Dutch, without accents.
_OTHER_MONTHS = (
    "enero janeiro janvier gennaio januari janner",
    "febrero fevereiro fevrier febbraio februari",
    "marzo marco mars maerz maart",
    "abril avril aprile",
    "mayo maio maggio mei",
    "junio junho juin giugno",
    "julio julho juillet luglio",
    "agosto aout augustus",
    "septiembre setiembre setembro septembre settembre",
    "octubre outubro octobre ottobre oktober",
    "noviembre novembro novembre",
    "diciembre dezembro decembre dicembre dezember",
)
FOOTNOTE = re.compile(
    rf"\s*(?:[*\u2020{RAISED_DIGITS}]+|[\[(][a-z][\w ]*[\])]|provisional|revised)$|(?<=\d{{4}})\s*[rpe]$", re.IGNORECASE
)

_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"[-_/.,\s]*"
_DASH = r"\s*(?:[-_/\u2013\u2014]|to)\s*"
UNIT_WORDS = {
    "week": "w|wk|week|kw|ew|epi ?week|se|semana|semaine|woche|s(?=[0-9]{2})",
    "dekad": "dek|dekad",
    "month": "m|month",
    "quarter": "q|qtr|quarter|quartal|t|k",
    "half_year": "h|s",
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
class Times:
    """Integers, floats or ``datetime64[s]``, with what is known of the periods that they stand for."""

    values: np.ndarray
    dated: str | None = None  # "start" or "end": the day of its period that each date names
    lengths: Floats | None = None  # if the times state them: in days, or in years beside numbers
    doubt: str | None = None  # why the dates may be some days off, though their gaps are right
    step: np.timedelta64 | None = None  # from one period to the next, in days or months, if their kind is known
    days: np.ndarray | None = None  # of cases that are counted by longer periods
    names: np.ndarray | None = None  # as they were given, such as "2006-07", or "" for a time that had no row

    def take(self, positions: Ints) -> "Times":
        lengths = None if self.lengths is None else self.lengths[positions]
        days = None if self.days is None else self.days[positions]
        names = None if self.names is None else self.names[positions]
        return replace(self, values=self.values[positions], lengths=lengths, days=days, names=names)


@dataclass(frozen=True)
class Periods:
    """``doubt`` names another reading that the values allow. Weeks start on one of ``weekdays``, the likelier first."""

    kind: str
    year: Ints
    number: Ints
    doubt: str | None = None
    weekdays: tuple[int, ...] = ()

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

    def times(self) -> Times:
        """The first days, or the first years of spans of years."""
        if self.kind == "week" and self.number.min() == 0 and len(self.weekdays) != 1:
            return _weeks_from_zero(self.year, self.number)
        if self.kind == "week":
            return replace(_week_starts(self.year, self.number, self.weekdays), step=STEPS["week"])
        if self.kind == "financial_quarter":
            return Times(self.year + (self.number - 1) / 4)
        if self.kind == "financial_year":
            spans = _spans(self.year, self.number)
            if np.ptp(spans) == 0:
                return Times(
                    self.year, doubt="Years such as 2006-07 may start in any month, so give each one's first day."
                )
            # 2006-08 is three years beside 2009-13, and two beside 2008-12.
            adjoin = np.isin((self.year + spans)[spans > 0], self.year).any()
            return Times(self.year + spans / 2, lengths=spans + float(not adjoin))
        months, dekads = np.divmod(36 // PER_YEAR[self.kind] * (self.number - 1), 3)
        firsts = (12 * (self.year - 1970) + months).astype("datetime64[M]").astype("datetime64[D]")
        return Times((firsts + 10 * dekads).astype("datetime64[s]"), "start", step=STEPS.get(self.kind))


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


def month_number(word: str) -> int | None:
    """Of a month's name, or of three or more letters that begin only one month's."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", word.lower()))
    found = [
        number
        for number, (english, others) in enumerate(zip(MONTHS, _OTHER_MONTHS, strict=True), 1)
        if f" {plain}" in f" {english} {others}"
    ]
    return found[0] if len(found) == 1 and len(plain) >= 3 else None


def is_period(text: str) -> bool:
    patterns = [_PAIR, _FINANCIAL_QUARTER, _ONE_YEAR, *(pattern for _, pattern in _NAMED)]
    return any(pattern.fullmatch(text) for pattern in patterns)


def find_periods(texts: list[str], kind: str | None = None, named_for: str | None = None) -> Periods | None:
    """The periods that all these texts spell: of the given kind, or else of the kind that they show.

    Bare numbers are of the kind that their column is ``named_for``, if they can be.
    """
    if kind in WEEKDAYS:
        weeks = find_periods(texts, "week")
        return weeks and replace(weeks, weekdays=(WEEKDAYS[kind],))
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
            if named_for is not None and pattern is not _DECIMAL and _can_be(named_for, year, number):
                return Periods(named_for, year, number)
            if pattern is _PAIR:
                return _from_pair(year, number, texts)
            return _from_run(year, number, digits) if pattern is _RUN else _from_decimal(year, number, digits)
    return None


def _can_be(kind: str, year: Ints, number: Ints) -> bool:
    """A month 13 is a fault in a column of months, but quarters may be named by their first months."""
    if kind == "financial_year":
        return bool((_spans(year, number) == 1).all())
    return kind in ("week", "month") or Periods(kind, year, number).is_valid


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


def _months(year: Ints, number: Ints, is_one_number: bool = False) -> Periods:
    doubt = None
    if (_spans(year, number) == 1).all():
        if len(set(year)) > 2:
            return Periods("financial_year", year, number)
        doubt = "financial_year"
    elif number.max() < 12 and len(set(number)) > 1:
        if np.ptp(year) and number.min() == 1:
            doubt = "quarter" if number.max() == 4 else "week"
        elif is_one_number and not np.ptp(year):
            doubt = "week"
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
        doubtful = could_be_months and len(set(year)) < 3 and not texts[0].upper().startswith("FY")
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
        return _months(year, number, is_one_number=True)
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
    for kind in ("quarter", "half_year") if max(map(len, digits)) == 1 else ():
        if number.max() == PER_YEAR[kind] and _rolls_over(year, number, PER_YEAR[kind]):
            return Periods(kind, year, number)
    if number.max() <= 12 and max(map(len, digits)) == 2:
        return Periods("month", year, number)
    consecutive = np.isin(100 * year + number + 1, 100 * year + number).mean() > 0.5
    weekly = consecutive or _rolls_over(year, number, 52) or _rolls_over(year, number, 53)
    return _weeks(year, number) if weekly else None


def first_week(year: int, weekday: int) -> date:
    """In the ISO, MMWR and DHIS2 calendars alike, week 1 is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    return fourth - timedelta((fourth.weekday() - weekday) % 7)


def _weeks_from_zero(year: Ints, week: Ints) -> Times:
    """As %W and %U count them: week 0 holds the days before a year's first Monday or Sunday."""
    new_year, next_year = ((each - 1970).astype("datetime64[Y]").astype("datetime64[D]") for each in (year, year + 1))
    for weekday in ("Mon", "Sun"):
        first = np.busday_offset(new_year, 0, roll="forward", weekmask=weekday)
        starts = np.maximum(first + 7 * (week - 1), new_year)
        if (starts < next_year).all() and (first > new_year)[week == 0].all():
            days = np.minimum(first + 7 * week, next_year) - starts
            return Times(starts.astype("datetime64[s]"), "start", days.astype(float))
    raise ValueError("week 0 is the days before a year's first Monday or Sunday, and some of these years have none")


def _week_starts(year: Ints, week: Ints, weekdays: tuple[int, ...]) -> Times:
    """By the likeliest calendar whose 53rd weeks are those of the data."""
    years = range(year.min(), year.max() + 1)
    long = set(year[week == 53].tolist())
    short = (set(year[week == 52].tolist()) & set((year[week == 1] - 1).tolist())) - long

    def weeks_in(each: int, weekday: int) -> int:
        return (first_week(each + 1, weekday) - first_week(each, weekday)).days // 7

    def dates(starts: list[date]) -> np.ndarray:
        days = np.array(starts, "datetime64[D]")[year - years[0]] + 7 * (week - 1)
        return days.astype("datetime64[s]")

    def odd_years(weekday: int) -> list[int]:
        return sorted(each for each in long | short if (each in long) != (weeks_in(each, weekday) == 53))

    choices = weekdays or (MONDAY, SUNDAY)
    usual = choices[0]
    if len(choices) == 1 and (week.min() == 0 or long.intersection(odd_years(usual))):
        raise ValueError(f"that calendar has no week {0 if week.min() == 0 else 53} in some of these years")
    fitting = [weekday for weekday in choices if len(choices) == 1 or not odd_years(weekday)]
    advice = "Give the table's 'time_format' as 'iso_week' or 'mmwr_week', or give dates."
    if fitting:
        starts, *others = (dates([first_week(each, weekday) for each in years]) for weekday in fitting)
        if weekdays or not others or not (apart := abs(starts - others[0]) > np.timedelta64(1, "D")).any():
            return Times(starts, "start")
        return Times(starts, "start", doubt=f"ISO and MMWR weeks are six days apart in {year[apart][0]}. {advice}")
    firsts = [first_week(years[0], usual)]
    for each in years[:-1]:
        weeks = 53 if each in long else 52 if each in short else weeks_in(each, usual)
        firsts.append(firsts[-1] + timedelta(weeks=weeks))
    doubt = (
        f"The weeks of {first_few(odd_years(usual))} do not end as in the calendar. Each week is taken to follow the "
        f"one before, so later dates may be a week off. {advice}"
    )
    return Times(dates(firsts), "start", doubt=doubt)
