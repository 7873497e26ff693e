"""A column of times: numbers, periods, or dates in any unambiguous spelling."""

import re
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.codes import find_codes
from sdalgcp_dask.inputs.ids import id_text
from sdalgcp_dask.inputs.numbers import distinct_cells, is_missing, parse_cells
from sdalgcp_dask.inputs.periods import KINDS, PER_YEAR, Periods, find_periods, without_footnotes
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.time_parts import as_one_column

_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4})(\D.*)?")
_SPELLINGS_OF_A_TIME = 3
_LAST_YEAR = 2200
_JUMP = 40  # times the least step. Codes of weeks jump by 48 at a new year.
_NUMERIC_FORMATS = ("number", "excel")
_EXCEL_ORIGIN = np.datetime64("1899-12-30", "s")
_EXCEL_DAYS = (32874, 51136)  # 1990 to 2040
_ADVICE = "Write dates as 2024-01-31, or give the table's 'time_format', such as '%d/%m/%y', '%b-%y' or 'week'."


def read_times(table: Table, name: str | tuple[str, ...], notes: Notes | None = None) -> np.ndarray:
    """Integers, floats or ``datetime64[s]``, none missing. Several names are the parts of each time."""
    notes = Notes() if notes is None else notes
    if isinstance(name, tuple):
        if len(name) == 1:
            return read_times(table, name[0], notes)
        table = as_one_column(table, name, notes)
        return read_times(table, table.frame.columns[0], notes)
    column = table.column(name)
    where = f"The times {name!r} in {table.what}"
    codes, cells = distinct_cells(table, name)
    if len(cells) > _SPELLINGS_OF_A_TIME * limits.TIMES:
        limits.require_at_most(len(cells), limits.TIMES, "times", "Group them into longer periods.")
    missing = np.append([is_missing(cell) for cell in cells], True).astype(bool)[codes]
    if missing.any():
        raise InputError(f"{where} are missing in {table.rows_named(missing)}.")
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if all(isinstance(cell, date | pd.Period) for cell in cells):
        starts = [cell.start_time if isinstance(cell, pd.Period) else cell for cell in cells]
        return _stamps(starts, where, notes)[codes]
    if all(hasattr(cell, "calendar") for cell in cells):
        return _from_model_calendar(list(cells), where, notes)[codes]
    given = [id_text(cell) for cell in cells]
    texts = without_footnotes(given, where, notes)
    if texts != given:
        cells = pd.Index(texts)
    if table.time_format not in (None, *_NUMERIC_FORMATS):
        return _as_stated(texts, str(table.time_format), where, notes)[codes]
    numbers, words = parse_cells(table, name, cells)
    if pd.isna(words).all():
        return _from_numbers(numbers, texts, table, where, notes)[codes]
    if table.time_format is not None:
        raise InputError(
            f"{where} hold {first_few(words[pd.notna(words)], 3)}, but the 'time_format' is {table.time_format!r}."
        )
    if periods := find_periods(texts):
        return _from_periods(periods, texts, where, notes)[codes]
    return _parse_dates(texts, where, notes)[codes]


def check_for_codes(times: np.ndarray, where: str, notes: Notes) -> None:
    """Among sorted times, 9999 or 0 beside years may stand for all of them, or for an unknown one."""
    if times.dtype.kind == "M":
        certain = times >= np.datetime64("9999")
        doubtful = np.zeros_like(certain)
    else:
        certain, doubtful = find_codes(times.astype(float))
        doubtful[0] |= len(times) > 2 and times[0] == 0 and 1900 <= times[1] <= times[-1] <= _LAST_YEAR
    advice = "a total or an unknown time, remove its rows."
    if certain.any():
        raise InputError(f"{where} hold {time_label(times[certain][0])}, which is no time. If it stands for {advice}")
    if doubtful.any():
        notes.add(f"{where} hold {times[doubtful][0]}, which is fitted as a time. If it stands for {advice}")


def positions_of(times: np.ndarray) -> Floats:
    """The times as numbers; dates in days."""
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D")
    return times.astype(float)


def time_label(value: object) -> str:
    return str(value).removesuffix(".000000000").removesuffix("T00:00:00")


def describe_times(times: np.ndarray) -> str:
    """The first of the sorted times, and their step."""
    text = f"{len(times):,}, from {first_few(map(time_label, times[:3]))} to {time_label(times[-1])}"
    if len(times) == 1:
        return f"1, {time_label(times[0])}"
    gaps = np.diff(positions_of(times))
    unit = " days" if times.dtype.kind == "M" else ""
    if np.allclose(gaps, gaps[0]):
        return f"{text}, in steps of {gaps[0]:g}{unit}"
    return f"{text}, in steps of {gaps.min():g} to {gaps.max():g}{unit}"


def _stamps(cells: list[Any], where: str, notes: Notes) -> np.ndarray:
    stamps = [pd.Timestamp(cell) for cell in cells]
    if zoned := [stamp for stamp in stamps if stamp.utcoffset()]:
        notes.add(
            f"{where} are converted to UTC, so {zoned[0]} is labelled {zoned[0].tz_convert(None)}. To keep local "
            "times, drop the zone, as with .dt.tz_localize(None)."
        )
    return np.array([stamp.tz_convert(None) if stamp.tz else stamp for stamp in stamps], dtype="datetime64[s]")


def _from_numbers(numbers: Floats, texts: list[str], table: Table, where: str, notes: Notes) -> np.ndarray:
    if not np.isfinite(numbers).all():
        raise InputError(f"{where} must be finite.")
    is_whole = (numbers == np.round(numbers)).all()
    plain = numbers.astype(np.int64) if is_whole else numbers
    if table.time_format == "number":
        return plain
    if table.time_format == "excel":
        return _EXCEL_ORIGIN + np.round(86400 * numbers).astype(np.int64)
    if table.ragged is not None and _EXCEL_DAYS[0] <= plain.min() and plain.max() <= _EXCEL_DAYS[1]:
        notes.add(f"{where} look like a spreadsheet's day numbers. For dates, give the 'time_format' as 'excel'.")
    if is_whole and plain.min() >= 19000101 and plain.max() <= 21001231:
        stamps = pd.to_datetime(plain.astype(str), format="%Y%m%d", errors="coerce")
        if not stamps.isna().any():
            return stamps.to_numpy("datetime64[s]")
    # As plain numbers, 202352 and 202401 would be 49 apart.
    periods = find_periods(list(map(str, plain)) if is_whole else texts)
    if periods is None:
        if is_whole:
            _warn_of_codes(numbers.astype(np.int64), texts, where, notes)
        return plain
    if not periods.is_valid:
        return _from_periods(periods, texts, where, notes)
    is_year_and_month = periods.kind == "month" and plain.min() >= 190001
    if not is_year_and_month and periods.agrees_with(numbers):
        return plain
    if not is_year_and_month and periods.doubt is None:
        notes.add(
            f"{where}, such as {first_few(texts, 3)}, are read as {_plural(periods.kind)}. For plain numbers, give "
            "the table's 'time_format' as 'number', and for days a pattern such as '%y%m%d'."
        )
    if periods.kind == "week" and periods.number.max() == 13:
        notes.add(f"{where} may be months, with {texts[periods.number.argmax()]} for a year's total. If so, remove it.")
    return _from_periods(periods, texts, where, notes)


def _warn_of_codes(numbers: Ints, texts: list[str], where: str, notes: Notes) -> None:
    """Of whole numbers that seem not to be spaced as the times that they stand for."""
    ordered = np.unique(numbers)
    if len(ordered) < 3 or np.any(find_codes(ordered.astype(float))):
        return
    gaps = np.diff(ordered)
    jump = f"jump from {ordered[gaps.argmax()]} to {ordered[gaps.argmax() + 1]}"
    if ordered[0] == 1 and ordered[-1] in (12, 52, 53) and gaps.max() > 3 and (gaps > 1).sum() == 1:
        notes.add(f'{where} {jump}. If they run over a new year, name the year too, as in time=["year", "week"].')
    is_padded = any(re.fullmatch(r"0\d{3,}", text) for text in texts)
    if (ordered[-1] > _LAST_YEAR and gaps.max() >= _JUMP * gaps.min()) or (is_padded and np.ptp(gaps) > 0):
        notes.add(
            f"{where} are read as plain numbers, which {jump}. If they are codes, give the table's 'time_format', "
            "such as '%m%Y', '%d%m%Y' or '%Y%j'; and else 'number'."
        )


def _plural(kind: str) -> str:
    return kind.replace("_", " ") + "s"


def _from_periods(periods: Periods, texts: list[str], where: str, notes: Notes) -> np.ndarray:
    if not periods.is_valid:
        is_too_high = periods.number.max() > PER_YEAR[periods.kind]
        wrong = texts[periods.number.argmax() if is_too_high else periods.number.argmin()]
        raise InputError(
            f"{where} are {_plural(periods.kind)}, but {wrong!r} is none. If it stands for a total or an unknown time, "
            "remove its rows."
        )
    if periods.doubt is not None:
        notes.add(
            f"{where} are ambiguous: {first_few(texts, 3)} are read as {_plural(periods.kind)}, but may be "
            f"{_plural(periods.doubt)}. Give the table's 'time_format' as {periods.kind!r} or {periods.doubt!r}."
        )
    try:
        times, assumed = periods.times()
    except ValueError as fault:
        raise InputError(f"{where} cannot be placed: {fault}. Leave out the rows of week 0, or give dates.") from None
    if assumed is not None:
        notes.add(f"{where}: {assumed}")
    return times


def _as_stated(texts: list[str], time_format: str, where: str, notes: Notes) -> np.ndarray:
    if time_format in KINDS:
        if (periods := find_periods(texts, time_format)) is None:
            raise InputError(f"{where}, such as {first_few(texts, 3)}, are not all {_plural(time_format)}.")
        return _from_periods(periods, texts, where, notes)
    if "%" not in time_format:
        raise InputError(
            f"'time_format' must be a pattern such as '%d/%m/%Y', or one of {', '.join((*KINDS, *_NUMERIC_FORMATS))}; "
            f"not {time_format!r}."
        )
    if time_format == "%Y.%m" and (periods := find_periods(texts, "month")):
        return _from_periods(periods, texts, where, notes)
    stamps = []
    for text in texts:
        try:
            stamps.append(parse_stated(text, time_format))
        except (ValueError, re.error) as error:
            raise InputError(f"{where} hold {text!r}, which does not fit the 'time_format': {error}.") from None
    return _stamps(stamps, where, notes)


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


def _parse_dates(texts: list[str], where: str, notes: Notes) -> np.ndarray:
    parts = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(found[1]) > 12 for found in parts)
    month_first = any(int(found[2]) > 12 for found in parts)
    if day_first == month_first and any(int(found[1]) != int(found[2]) for found in parts):
        raise InputError(
            f"{where} are ambiguous: in {first_few(texts, 3)} the day or the month may come first. {_ADVICE}"
        )
    stamps = []
    for text in texts:
        if not re.search(r"\d{4}", text) or re.fullmatch(r"\d{4}/\d\d|\d{4}[-/]\d{4}", text):
            raise InputError(f"{where} are ambiguous: {text!r} is no number, and no date with one full year. {_ADVICE}")
        try:
            if re.fullmatch(r"\d{4}-\d\d-\d\d|\d{4}-?W\d\d-?\d", text):
                stamps.append(date.fromisoformat(text))
            else:
                first = day_first and bool(_YEAR_LAST.fullmatch(text))
                stamps.append(pd.to_datetime(text, dayfirst=first, format="mixed"))
        except (ValueError, OverflowError):
            raise InputError(f"{where} hold {text!r}, which is no number or date. {_ADVICE}") from None
    return _stamps(stamps, where, notes)
