"""What the names of the columns of times say; and times in several columns, such as year and month, written as one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, is_missing
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.periods import (
    MONDAY,
    PER_YEAR,
    SUNDAY,
    UNIT_WORDS,
    WEEKDAYS,
    month_number,
    without_footnotes,
)

_NAMES = {
    "month": "months?|mon|mth|mm|mes|m\u00eas|mese|mois|monat|maand",
    "week": "weeks?|wk|ww|kw|ew|se|semana|semaine|settimana|(?:kalender|melde)?woche",
    "dekad": "dekads?",
    "quarter": "quarters?|qtr|quartal|trimestre|kwartaal",
    "half_year": "half|halfyear|semester|semestre|halbjahr",
    "day": "days?|dd|dia|d\u00eda|jour|giorno|tag|dag",
}
_BEFORE_UNIT = "(?:epi|iso|mmwr|cdc)?(?:year|yr|yyyy|ano|jahr)?"
_YEARS = re.compile("years?|yr|fy|season|ano|a\u00f1o|anio|anno|ann\u00e9e|annee|jahr|jaar|\u00e5r|rok")
_DHIS2_NAMES = ("pe", "periodid", "periodcode")  # whose weeks always have a W
_LETTERS = {"month": "", "week": "week", "dekad": "dek", "quarter": "Q", "half_year": "H", "day": ""}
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


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _units_named(name: str) -> list[str]:
    words = words_of(name)
    return [
        unit for unit, own in _NAMES.items() if any(re.fullmatch(f"{_BEFORE_UNIT}(?:{own})", word) for word in words)
    ]


def names_years(name: str) -> bool:
    return any(map(_YEARS.fullmatch, words_of(name))) and not _units_named(name)


def names_time(name: str) -> bool:
    return names_years(name) or bool(_units_named(name))


def period_named(name: str) -> str | None:
    """The kind of period that a column of codes such as 202401 is named for."""
    units = ["month"] if name.lower() in _DHIS2_NAMES else _units_named(name)
    if len(units) == 1 and units[0] in PER_YEAR:
        return units[0]
    return "financial_year" if names_years(name) else None


def weekdays_named(name: str) -> tuple[int, ...]:
    """The days on which a column's weeks may start, the likelier first. Epidemiological weeks are mostly MMWR's."""
    words = " ".join(words_of(name))
    for pattern, weekdays in (
        (r"mmwr|\bcdc", (SUNDAY,)),
        (r"\biso|\bkw\b|woche", (MONDAY,)),
        (r"\bepi|\bew\b|\bse\b", (SUNDAY, MONDAY)),
    ):
        if re.search(pattern, words):
            return weekdays
    return ()


def day_named(name: str) -> str | None:
    """The day of its period that a column of dates such as week_ending is named for."""
    words = " ".join(words_of(name))
    if re.search(r"\b(?:week)?end(?:ing|ed|date)?\b", words):
        return "end"
    return "start" if re.search(r"\b(?:week)?(?:start|begin|commenc)", words) else None


def as_one_column(table: Table, names: Sequence[str], notes: Notes) -> Table:
    """The same rows with one column, which spells their times as 2024-01, 2024-week01, 2024-Q1 or 2024-01-31."""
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
    if columns == 2 and table.time_format in (*PER_YEAR, *WEEKDAYS):
        return "week" if table.time_format in WEEKDAYS else str(table.time_format)
    units = _units_named(name)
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
    if unit == "month" and (number := month_number(lowered)):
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
