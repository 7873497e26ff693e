"""A column of times: numbers, periods, or dates in any unambiguous spelling."""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.tables.codes import find_codes
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, is_missing, parse_cells
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.names import counted_names, given_names
from sdalgcp_dask.inputs.times.parts import as_one_column, day_named, period_named, weekdays_named
from sdalgcp_dask.inputs.times.periods import (
    KINDS,
    MONDAY,
    MONTHS,
    PER_YEAR,
    STEPS,
    SUNDAY,
    Periods,
    Times,
    find_periods,
    month_number,
    without_footnotes,
)
from sdalgcp_dask.inputs.times.spans import find_spans

DAYS_IN_YEAR = 365.25
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4})(\D.*)?")
_QUARTER = re.compile(r"\d{4}-?Q\d|\dQ-?\d{4}", re.IGNORECASE)
_PERIOD_DAYS = {
    re.compile(r"\d{4}"): 365,
    _QUARTER: 91,
    re.compile(r"\d{4}\W\d\d?|\d\d?\W\d{4}|\d{4}\D{3,}|\D{3,}\d{4}"): 30,
}
_SPELLINGS_OF_A_TIME = 3
_LAST_YEAR = 2200
_JUMP = 40  # times the least step. Codes of weeks jump by 48 at a new year.
_NUMERIC_FORMATS = ("number", "excel")
_EXCEL_ORIGIN = np.datetime64("1899-12-30", "s")
_EXCEL_DAYS = (32874, 51136)  # 1990 to 2040
_ADVICE = "Write dates as 2024-01-31, or give the table's 'time_format', such as '%d/%m/%y', '%b-%y' or 'week'."
_FOR_CASES = " To count such cases by month, give both, as in ['%d/%m/%y', 'month']."
_FOR_NUMBERS = "For plain numbers, give the table's 'time_format' as 'number'."
_FREQUENCIES = {"week": "W-SUN", "iso_week": "W-SUN", "mmwr_week": "W-SAT", "month": "M", "quarter": "Q", "year": "Y"}


@dataclass(frozen=True)
class _Column:
    table: Table
    name: str
    notes: Notes

    @property
    def where(self) -> str:
        return f"The times {self.name!r} in {self.table.what}"

    def doubt(self, fault: str) -> None:
        """For a fault that 'time_format' settles."""
        if self.name not in self.table.as_is:
            raise InputError(f"{self.where} {fault}")


def read_times(table: Table, name: str | tuple[str, ...], notes: Notes | None = None) -> np.ndarray:
    """Integers, floats or ``datetime64[s]``, none missing. Several names are the parts of each time."""
    return read_periods(table, (name,) if isinstance(name, str) else name, Notes() if notes is None else notes).values


def spelled_times(cells: Any, what: str, notes: Notes) -> np.ndarray:
    """Times that come from no table, read as a column of one would be."""
    return read_times(Table(pd.DataFrame({"time": cells}), what, as_is=("time",)), "time", notes)


def read_periods(table: Table, names: tuple[str, ...], notes: Notes) -> Times:
    if len(names) > 1:
        table = as_one_column(table, names, notes)
        names = (table.frame.columns[0],)
    column = _Column(table, names[0], notes)
    codes, cells = distinct_cells(table, column.name)
    if len(cells) > _SPELLINGS_OF_A_TIME * limits.TIMES and not table.lists_cases:
        limits.require_at_most(len(cells), limits.TIMES, "times", "Group them into longer periods.")
    missing = np.append([is_missing(cell) for cell in cells], True).astype(bool)[codes]
    if missing.any():
        raise InputError(f"{column.where} are missing in {table.rows_named(missing)}.")
    times = _from_case_dates(cells, column) if table.lists_cases else _from_cells(cells, column)
    if table.dated is not None and times.values.dtype.kind != "M":
        raise InputError(f"{column.where} are numbers, such as {cells[0]}, and 'dated' is for dates. Leave it out.")
    if table.dated == "end" and times.dated == "start":
        raise InputError(
            f"{column.where} are read as whole periods, so they have no day for 'dated' to name. Leave it out."
        )
    if times.dated is None and times.values.dtype.kind == "M":
        times = replace(times, dated=table.dated or day_named(column.name))
    return times.take(codes)


def _from_case_dates(cells: pd.Index, column: _Column) -> Times:
    """A case counts on its day, or in the period that 'time_format' names."""
    kind = column.table.time_format
    if column.table.counted_by is not None:
        if (kind := column.table.counted_by) not in _FREQUENCIES:
            raise InputError(f"Cases can be counted by {', '.join(_FREQUENCIES)}; not by {kind!r}.")
        times = _from_cells(cells, column)
    elif kind in _FREQUENCIES and not find_periods(list(map(id_text, cells)), kind):
        times = _from_cells(cells, replace(column, table=replace(column.table, time_format=None)))
    else:
        times, kind = _from_cells(cells, column), None
    if kind not in (None, "year") and times.values.dtype.kind != "M":
        if not _EXCEL_DAYS[0] <= times.values.min() <= times.values.max() <= _EXCEL_DAYS[1]:
            raise InputError(
                f"{column.where}, such as {cells[0]}, are no dates, so they cannot be counted by {kind}. If they are "
                f"codes, give the 'time_format' with their pattern, as in ['%d%m%Y', {kind!r}]."
            )
        times = Times(_from_excel(times.values))
    if times.values.dtype.kind != "M" or (kind is None and times.dated is not None):
        return times
    periods = pd.DatetimeIndex(times.values).to_period(_FREQUENCIES.get(str(kind), "D"))
    starts = periods.start_time.to_numpy("datetime64[s]")
    if not kind:
        return Times(starts)
    days = times.values.astype("datetime64[D]")
    return Times(starts, "start", step=STEPS[kind], days=days, names=counted_names(kind, starts))


def _from_cells(cells: pd.Index, column: _Column) -> Times:
    table, where, notes = column.table, column.where, column.notes
    if cells.dtype.kind == "m":
        return Times((cells / pd.Timedelta(days=1)).to_numpy(float))
    if all(isinstance(cell, pd.Period) for cell in cells):
        names = None if cells[0].freqstr == "M" else np.array(list(map(str, cells)))
        return Times(_stamps([cell.start_time for cell in cells], column), "start", names=names)
    if all(isinstance(cell, date) for cell in cells):
        return Times(_stamps(list(cells), column))
    if all(hasattr(cell, "calendar") for cell in cells):
        return Times(_from_model_calendar(list(cells), where, notes))
    given = [id_text(cell) for cell in cells]
    texts = without_footnotes(given, where, notes)
    if texts != given:
        cells = pd.Index(texts)
    if table.time_format in (None, *KINDS) and (spans := find_spans(texts)):
        firsts, days = zip(*spans, strict=True)
        return Times(np.array(firsts, "datetime64[s]"), "start", np.array(days, float), names=np.array(texts))
    if table.time_format not in (None, *_NUMERIC_FORMATS):
        return _as_stated(texts, str(table.time_format), column)
    numbers, words = parse_cells(table, column.name, cells)
    if pd.isna(words).all():
        return _from_numbers(numbers, texts, column)
    if table.time_format is not None:
        raise InputError(
            f"{where} hold {first_few(words[pd.notna(words)], 3)}, but the 'time_format' is {table.time_format!r}."
        )
    if periods := find_periods(texts, named_for=period_named(column.name)):
        return _from_periods(periods, texts, column)
    return Times(_parse_dates(texts, column), lengths=_stated_lengths(texts))


def _stated_lengths(texts: list[str]) -> Floats | None:
    """In days, if the texts are a mixture of years, quarters and months."""
    days = [next((days for pattern, days in _PERIOD_DAYS.items() if pattern.fullmatch(text)), 0) for text in texts]
    return np.array(days, float) if 0 < min(days) < max(days) else None


def check_for_codes(times: np.ndarray, table: Table, names: tuple[str, ...]) -> None:
    """Among sorted times, 9999 or 0 beside years may stand for all of them, or for an unknown one."""
    if times.dtype.kind == "M":
        certain = times >= np.datetime64("9999")
        doubtful = np.zeros_like(certain)
    else:
        certain, doubtful = find_codes(times.astype(float))
        doubtful[0] |= len(times) > 2 and times[0] == 0 and 1900 <= times[1] <= times[-1] <= _LAST_YEAR
    where = f"The times {' and '.join(names)!r} in {table.what}"
    advice = "If it stands for a total or an unknown time, remove its rows."
    if certain.any():
        raise InputError(f"{where} hold {time_label(times[certain][0])}, which is no time. {advice}")
    if doubtful.any():
        table.doubt(names[0], f"{where} hold {times[doubtful][0]}, far from the others. {advice}")


def positions_of(times: np.ndarray) -> Floats:
    """The times as numbers; dates in days."""
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D")
    return times.astype(float)


def time_label(value: object) -> str:
    return str(value).removesuffix(".000000000").removesuffix("T00:00:00")


def describe_times(times: np.ndarray) -> str:
    """The first of the sorted times, and their step."""
    if len(times) == 1:
        return f"1, {time_label(times[0])}"
    text = f"{len(times):,}, from {first_few(map(time_label, times[:3]))} to {time_label(times[-1])}"
    gaps = np.diff(positions_of(times))
    unit = " days" if times.dtype.kind == "M" else ""
    if np.allclose(gaps, gaps[0]):
        weekday = f", on {pd.Timestamp(times[0]).day_name()}s" if unit and gaps[0] % 7 == 0 else ""
        return f"{text}, in steps of {gaps[0]:g}{unit}{weekday}"
    return f"{text}, in steps of {gaps.min():g} to {gaps.max():g}{unit}"


def _stamps(cells: list[Any], column: _Column) -> np.ndarray:
    stamps = [pd.Timestamp(cell) for cell in cells]
    # Local midnights are dates, and a case counts on its local day.
    if column.table.lists_cases or all(stamp == stamp.normalize() for stamp in stamps):
        stamps = [stamp.tz_localize(None) for stamp in stamps]
    if zoned := [stamp for stamp in stamps if stamp.utcoffset()]:
        column.notes.add(
            f"{column.where} are converted to UTC, so {zoned[0]} is labelled {zoned[0].tz_convert(None)}. To keep "
            "local times, drop the zone, as with .dt.tz_localize(None)."
        )
    return np.array([stamp.tz_convert(None) if stamp.tz else stamp for stamp in stamps], dtype="datetime64[s]")


def _from_numbers(numbers: Floats, texts: list[str], column: _Column) -> Times:
    table, where = column.table, column.where
    if not np.isfinite(numbers).all():
        raise InputError(f"{where} must be finite.")
    is_whole = (numbers == np.round(numbers)).all()
    plain = numbers.astype(np.int64) if is_whole else numbers
    if table.time_format == "number":
        return Times(plain)
    if table.time_format == "excel":
        return Times(_from_excel(numbers))
    if table.ragged is not None and _EXCEL_DAYS[0] <= plain.min() and plain.max() <= _EXCEL_DAYS[1]:
        column.notes.add(f"{where}, such as {texts[0]}, are read as a spreadsheet's dates. {_FOR_NUMBERS}")
        return Times(_from_excel(numbers))
    if is_whole and plain.min() >= 19000101 and plain.max() <= 21001231:
        stamps = pd.to_datetime(plain.astype(str), format="%Y%m%d", errors="coerce")
        if not stamps.isna().any():
            return Times(stamps.to_numpy("datetime64[s]"))
    # As plain numbers, 202352 and 202401 would be 49 apart.
    named = period_named(column.name)
    periods = find_periods(list(map(str, plain)) if is_whole else texts, named_for=named)
    if periods is None:
        if is_whole:
            _doubt_codes(numbers.astype(np.int64), texts, column)
        return Times(plain)
    is_settled = periods.kind == named != "financial_year" or (periods.kind == "month" and plain.min() >= 190001)
    if not periods.is_valid or is_settled:
        return _from_periods(periods, texts, column)
    if periods.kind == "week" and periods.number.max() == 13 and (periods.number == 1).any():
        column.doubt(
            f"may be weeks, or months with {texts[periods.number.argmax()]} for a year's total. Remove that total, or "
            "give the table's 'time_format' as 'week'."
        )
    if periods.agrees_with(numbers):
        return Times(plain)
    if _may_be_days(plain):
        column.doubt(
            f"are ambiguous: {first_few(texts, 3)} may be {_plural(periods.kind)} or days. Give the table's "
            f"'time_format' as {periods.kind!r} or '%y%m%d'."
        )
    times = _from_periods(periods, texts, column)
    column.notes.add(f"{where}, such as {first_few(texts, 3)}, are read as {_plural(periods.kind)}. {_FOR_NUMBERS}")
    return times


def _from_excel(days: Floats) -> np.ndarray:
    return np.asarray(_EXCEL_ORIGIN + np.round(86400 * days).astype(np.int64))


def _may_be_days(codes: np.ndarray) -> bool:
    """191230 and 200106 are a week apart as days, and 89 years as weeks."""
    days = pd.to_datetime(codes.astype(str), format="%y%m%d", errors="coerce")
    return bool(codes.min() > 99999 and not days.isna().any() and np.diff(np.unique(codes // 100)).max(initial=0) > 50)


def _doubt_codes(numbers: Ints, texts: list[str], column: _Column) -> None:
    """Whole numbers that seem not to be spaced as the times that they stand for."""
    ordered = np.unique(numbers)
    if len(ordered) < 3 or np.any(find_codes(ordered.astype(float))):
        return
    gaps = np.diff(ordered)
    jump = f"jump from {ordered[gaps.argmax()]} to {ordered[gaps.argmax() + 1]}"
    if ordered[0] == 1 and ordered[-1] in (12, 52, 53) and gaps.max() > 3 and (gaps > 1).sum() == 1:
        column.doubt(
            f'{jump}. If they run over a new year, name the year too, as in time=["year", "week"]. {_FOR_NUMBERS}'
        )
    is_padded = any(re.fullmatch(r"0\d{3,}", text) for text in texts)
    is_day_number = _EXCEL_DAYS[0] <= ordered[0] and ordered[-1] <= _EXCEL_DAYS[1]
    is_jumpy = ordered[-1] > _LAST_YEAR and gaps.max() >= _JUMP * gaps.min() and not is_day_number
    if is_jumpy or (is_padded and np.ptp(gaps) > 0):
        column.doubt(
            f"{jump}. If they are codes, give their 'time_format', such as '%m%Y', '%d%m%Y' or '%Y%j'. {_FOR_NUMBERS}"
        )


def _plural(kind: str) -> str:
    return kind.replace("_", " ") + "s"


def _from_periods(periods: Periods, texts: list[str], column: _Column) -> Times:
    where = column.where
    if not periods.is_valid:
        is_too_high = periods.number.max() > PER_YEAR[periods.kind]
        wrong = texts[periods.number.argmax() if is_too_high else periods.number.argmin()]
        raise InputError(
            f"{where} are {_plural(periods.kind)}, but {wrong!r} is none. If it stands for a total or an unknown time, "
            "remove its rows."
        )
    if periods.doubt is not None:
        column.doubt(
            f"are ambiguous: {first_few(texts, 3)} may be {_plural(periods.kind)} or {_plural(periods.doubt)}. Give "
            f"the table's 'time_format' as {periods.kind!r} or {periods.doubt!r}."
        )
    as_iso = (MONDAY, SUNDAY) if re.fullmatch(r"\d{4}-?W\d\d?", texts[0]) else ()
    try:
        times = replace(periods, weekdays=periods.weekdays or weekdays_named(column.name) or as_iso).times()
    except ValueError as fault:
        raise InputError(f"{where} cannot be placed: {fault}. Give dates, or another 'time_format'.") from None
    return replace(times, names=given_names(periods, texts))


def _as_stated(texts: list[str], time_format: str, column: _Column) -> Times:
    where = column.where
    if time_format in KINDS:
        if (periods := find_periods(texts, time_format)) is None:
            raise InputError(f"{where}, such as {first_few(texts, 3)}, are not all {_plural(time_format)}.")
        return _from_periods(periods, texts, column)
    if "%" not in time_format:
        raise InputError(
            f"'time_format' must be a pattern such as '%d/%m/%Y', or one of {', '.join((*KINDS, *_NUMERIC_FORMATS))}; "
            f"not {time_format!r}."
        )
    if time_format == "%Y.%m" and (periods := find_periods(texts, "month")):
        return _from_periods(periods, texts, column)
    # As a number, 01122024 has lost its first digit, and would pass for 11 February.
    width = len(date(2000, 1, 1).strftime(time_format)) if re.fullmatch("(?:%[dmyY])+", time_format) else 0
    stamps = []
    for text in texts:
        try:
            is_short = len(text) == width - 1 and not time_format.startswith("%Y")
            stamps.append(parse_stated("0" * is_short + text, time_format))
        except (ValueError, re.error) as error:
            raise InputError(f"{where} hold {text!r}, which does not fit the 'time_format': {error}.") from None
    names_day = re.search("%[djuwaAcx]", time_format)
    return Times(_stamps(stamps, column), None if names_day else "start")


def parse_stated(text: str, pattern: str) -> datetime:
    """As ``strptime``, which ignores a week's number unless it is given a weekday too."""
    if re.search("%[VUW]", pattern) and not re.search("%[uwaA]", pattern):
        text += " 0" if "%U" in pattern else " 1"
        if "%V" in pattern:
            return datetime.strptime(text, pattern.replace("%Y", "%G") + " %w")
        start = datetime.strptime(text, pattern + " %w")
        # Week 0 starts on 1 January, not with the last week of the year before.
        year = datetime.strptime(text[:-2], pattern).year
        return max(start, datetime(year, 1, 1))
    return datetime.strptime(text, pattern)


def _from_model_calendar(cells: list[Any], where: str, notes: Notes) -> np.ndarray:
    """Real dates if they have about the same gaps. A 360-day year has a 30 February and no 31 March."""
    first = min(cells)
    days = np.array([(cell - first).total_seconds() / 86400 for cell in cells])
    order = np.argsort(days)
    try:
        dates = np.array([cell.isoformat() for cell in cells], "datetime64[s]")
        if np.allclose(np.diff(positions_of(dates[order])), np.diff(days[order]), rtol=0.15):
            return dates
    except ValueError:
        pass  # No such real date.
    notes.add(f"{where} are in the {first.calendar} calendar, so they are counted in days from {first}.")
    return days


def _in_english(text: str) -> str:
    spaced = re.sub(r"^(\d{4})(?=[^\W\d]{3})", r"\1 ", text).replace(" de ", " ")
    return re.sub(r"([^\W\d_]+)\.?", lambda word: MONTHS[n - 1] if (n := month_number(word[1])) else word[0], spaced)


def _parse_dates(texts: list[str], column: _Column) -> np.ndarray:
    where = column.where
    advice = _ADVICE + _FOR_CASES * column.table.lists_cases
    parts = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(found[1]) > 12 for found in parts)
    month_first = any(int(found[2]) > 12 for found in parts)
    if day_first == month_first and any(int(found[1]) != int(found[2]) for found in parts):
        raise InputError(
            f"{where} are ambiguous: in {first_few(texts, 3)} the day or the month may come first. {advice}"
        )
    stamps = []
    for text in texts:
        if not re.search(r"\d{4}", text) or re.fullmatch(r"\d{4}/\d\d|\d{4}[-/]\d{4}", text):
            raise InputError(f"{where} are ambiguous: {text!r} is no number, and no date with one full year. {advice}")
        try:
            if re.fullmatch(r"\d{4}-\d\d-\d\d|\d{4}-?W\d\d-?\d", text):
                stamps.append(date.fromisoformat(text))
            elif _QUARTER.fullmatch(text):
                stamps.append(pd.Period(text).start_time)
            else:
                first = day_first and bool(_YEAR_LAST.fullmatch(text))
                stamps.append(pd.to_datetime(_in_english(text), dayfirst=first, format="mixed"))
        except (ValueError, OverflowError):
            raise InputError(f"{where} hold {text!r}, which is no number or date. {advice}") from None
    return _stamps(stamps, column)
