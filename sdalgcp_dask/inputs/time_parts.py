"""Times that come in several columns, such as a year and a month, written as one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.ids import id_text
from sdalgcp_dask.inputs.numbers import distinct_cells, is_missing
from sdalgcp_dask.inputs.periods import MONTHS, PER_YEAR, UNIT_WORDS, without_footnotes
from sdalgcp_dask.inputs.tables import Table

_NAMES = {
    "month": "months?|mon|mth|mm|mes|m\u00eas|mese|mois|monat|maand",
    "week": "(?:epi|iso|mmwr)?weeks?|wk|kw|ew|semana|semaine|settimana|(?:kalender|melde)?woche",
    "quarter": "quarters?|qtr|quartal|trimestre|kwartaal",
    "half_year": "half|halfyear|semester|semestre|halbjahr",
    "day": "days?|dd|dia|d\u00eda|jour|giorno|tag|dag",
}
_LETTERS = {"month": "", "week": "W", "quarter": "Q", "half_year": "H", "day": ""}
_YEAR = re.compile(r"[12]\d{3}")
_FINANCIAL_YEAR = re.compile(r"(?:FY\s*)?[12]\d{3}[-/\u2013]\d\d(?:\d\d)?", re.IGNORECASE)


def check_time(time: Any) -> tuple[str, ...]:
    """The columns that ``time=`` names."""
    if time is None:
        return ()
    names = tuple(time) if isinstance(time, list | tuple) else (time,)
    if not all(isinstance(name, str) for name in names) or not 1 <= len(set(names)) == len(names) <= 3:
        raise InputError(
            f'time must be the name of a column, or two or three names such as ["year", "month"]; not {time!r}.'
        )
    return names


def as_one_column(table: Table, names: Sequence[str], notes: Notes) -> Table:
    """The same rows with one column, which spells their times as 2024-01, 2024-W01, 2024-Q1 or 2024-01-31."""
    codes = {}
    texts = {}
    for name in names:
        codes[name], texts[name] = _distinct_texts(table, name, notes)
    year = _year_column(texts, table.what)
    units = {name: _unit_of(name, texts[name], table, len(names)) for name in names if name != year}
    if sorted(units.values()) not in (["day", "month"], *([unit] for unit in PER_YEAR)):
        raise InputError(
            f"The times in {table.what} are a year and a month, week or quarter, or else a year, a month and a day. "
            f"But {' and '.join(f'{name!r} counts {unit}s' for name, unit in units.items())}. Give a column of dates."
        )
    if not all(map(_YEAR.fullmatch, texts[year])) and list(units.values()) != ["quarter"]:
        raise InputError(
            f"{year!r} in {table.what} holds financial years, and it is not known when they start. Give a column of "
            "calendar years, or of dates."
        )
    parts = [texts[year]]
    ordered = sorted(units, key=lambda name: units[name] == "day")
    for name in ordered:
        parts.append([_spelled(text, units[name], name, table.what) for text in texts[name]])
    positions = [codes[name] for name in (year, *ordered)]
    sizes = [len(part) for part in parts]
    rows, distinct = pd.factorize(np.ravel_multi_index(positions, sizes))
    chosen = [np.array(part)[each] for part, each in zip(parts, np.unravel_index(distinct, sizes), strict=True)]
    spellings, labels = pd.factorize(pd.Index(map("-".join, zip(*chosen, strict=True))))
    frame = pd.DataFrame({" and ".join(names): pd.Categorical.from_codes(spellings[rows], labels)})
    unit = units[ordered[-1]]
    return replace(table, frame=frame, time_format=table.time_format or ("%Y-%m-%d" if unit == "day" else unit))


def _distinct_texts(table: Table, name: str, notes: Notes) -> tuple[Ints, list[str]]:
    where = f"The times {name!r} in {table.what}"
    codes, cells = distinct_cells(table, name)
    missing = np.array([*map(is_missing, cells), True])[codes]
    if missing.any():
        raise InputError(f"{where} are missing in {table.rows_named(missing)}.")
    texts = without_footnotes([id_text(cell) for cell in cells], where, notes)
    return codes, [re.sub(r"\.0+$", "", text) for text in texts]


def _year_column(texts: dict[str, list[str]], what: str) -> str:
    for name, own in texts.items():
        if all(_YEAR.fullmatch(text) or _FINANCIAL_YEAR.fullmatch(text) for text in own):
            return name
    name = next(iter(texts))
    odd = [text for text in texts[name] if not _YEAR.fullmatch(text)]
    raise InputError(
        f"One of the times {first_few(map(repr, texts))} in {what} must hold years of four digits, but {name!r} has "
        f"{first_few(map(repr, odd), 3)}."
    )


def _unit_of(name: str, texts: list[str], table: Table, columns: int) -> str:
    """What a column counts. Its range proves nothing: 1 to 12 may be a year's first weeks."""
    if columns == 2 and table.time_format in PER_YEAR:
        return str(table.time_format)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    units = [unit for unit, pattern in _NAMES.items() if any(re.fullmatch(pattern, word) for word in words)]
    if not units and not any(text.isdecimal() for text in texts):
        units = [unit for unit in PER_YEAR if all(_number_in(text, unit) for text in texts)]
    if len(units) == 1:
        return units[0]
    advice = "Name the columns 'month' and 'day'."
    if columns == 2:
        advice = "Give the table's 'time_format' as 'month', 'week', 'quarter' or 'half_year', or name the column so."
    raise InputError(f"It is not clear what {name!r} in {table.what} counts: it has {first_few(texts, 3)}. {advice}")


def _number_in(text: str, unit: str) -> int | None:
    """Of 3, Q3, Week 3, 3rd quarter or March."""
    lowered = text.lower().rstrip(".")
    if unit == "month" and len(lowered) >= 3:
        for number, month in enumerate(MONTHS, 1):
            if month.startswith(lowered):
                return number
    word = rf"(?:{UNIT_WORDS.get(unit, unit)})?"
    found = re.fullmatch(rf"{word}[-_.\s]*(\d\d?)(?:st|nd|rd|th|\.)?\s*{word}", lowered)
    return int(found[1]) if found else None


def _spelled(text: str, unit: str, name: str, what: str) -> str:
    number = _number_in(text, unit)
    if number is None:
        raise InputError(f"{name!r} in {what} counts {unit}s, but holds {text!r}. Give each one's number in the year.")
    width = 1 if unit in ("quarter", "half_year") else 2
    return f"{_LETTERS[unit]}{number:0{width}}"
