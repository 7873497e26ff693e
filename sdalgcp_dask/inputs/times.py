"""A column of times: numbers, or dates in any unambiguous spelling."""

import re
from datetime import date

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.numbers import is_missing, parse_numbers
from sdalgcp_dask.inputs.tables import Table

_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4})(\D.*)?")


def read_times(table: Table, name: str) -> np.ndarray:
    """Integers, floats or ``datetime64[s]``, none missing."""
    column = table.column(name)
    where = f"The times {name!r} in {table.what}"
    codes, cells = pd.factorize(column.astype(object))
    missing = np.append([is_missing(cell) for cell in cells], True).astype(bool)[codes]
    if missing.any():
        raise InputError(f"{where} are missing in data rows {first_few(np.flatnonzero(missing) + 1)}.")
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if all(isinstance(cell, date | pd.Period) for cell in cells):
        return _stamps([cell.start_time if isinstance(cell, pd.Period) else cell for cell in cells])[codes]
    numbers, texts = parse_numbers(table, name)
    if not pd.isna(texts).all():
        return _parse_dates([str(cell).strip() for cell in cells], where)[codes]
    if not np.isfinite(numbers).all():
        raise InputError(f"{where} must be finite.")
    if (numbers != np.round(numbers)).any():
        return numbers
    whole = numbers.astype(np.int64)
    # As plain numbers, 201912 and 202001 would be 89 apart.
    for pattern, first, last in (("%Y%m%d", 19000101, 21001231), ("%Y%m", 190001, 210012)):
        if first <= whole.min() and whole.max() <= last:
            stamps = pd.to_datetime(whole.astype(str), format=pattern, errors="coerce")
            if not stamps.isna().any():
                return stamps.to_numpy("datetime64[s]")
    return whole


def positions_of(times: np.ndarray) -> Floats:
    """The times as numbers; dates in days."""
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D")
    return times.astype(float)


def time_label(value: object) -> str:
    return str(value).removesuffix(".000000000").removesuffix("T00:00:00")


def _stamps(cells: list[object]) -> np.ndarray:
    stamps = [pd.Timestamp(cell) for cell in cells]
    return np.array([stamp.tz_convert(None) if stamp.tz else stamp for stamp in stamps], dtype="datetime64[s]")


def _parse_dates(texts: list[str], where: str) -> np.ndarray:
    advice = "Write dates as 2024-01-31."
    parts = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    day_first, month_first = (any(int(found[side]) > 12 for found in parts) for side in (1, 2))
    if day_first == month_first and any(int(found[1]) != int(found[2]) for found in parts):
        raise InputError(
            f"{where} are ambiguous: in {first_few(texts, 3)} the day or the month may come first. {advice}"
        )
    stamps = []
    for text in texts:
        if not re.search(r"\d{4}", text) or re.fullmatch(r"\d{4}/\d\d|\d{4}[-/]\d{4}", text):
            raise InputError(f"{where} are ambiguous: {text!r} is no number, and no date with one full year. {advice}")
        try:
            first = day_first and bool(_YEAR_LAST.fullmatch(text))
            stamps.append(pd.to_datetime(text, dayfirst=first, format="mixed"))
        except (ValueError, OverflowError):
            raise InputError(f"{where} hold {text!r}, which is no number or date. {advice}") from None
    return _stamps(stamps)
