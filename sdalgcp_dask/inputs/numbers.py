"""Numbers as people write them. What could be read in two ways is refused."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.tables import Table

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\\n"}
_SPACES = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", f",{_SPACES}"), ",": str.maketrans(",", ".", f".{_SPACES}")}


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _tidy(text: str) -> str:
    return text.strip().lower().replace("\u2212", "-")


def _marks_of(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    return {marks for cell in cells if isinstance(cell, str) and len(marks := _marks_of(_tidy(cell))) == 1}


def _decimal_mark(table: Table, name: str, texts: list[str]) -> str:
    proven = _proven_marks(texts)
    if len(proven) == 2:
        examples = [next(text for text in texts if _marks_of(text) == mark) for mark in ".,"]
        raise InputError(f"{name!r} in {table.what} mixes decimal points and commas: {first_few(examples)}.")
    numbers = [text for text in texts if _marks_of(text)]
    doubtful = [text for text in numbers if "." in text or "," in text]
    if proven or not doubtful:
        return proven.pop() if proven else "."
    others = table.frame.select_dtypes(["object", "string"]).head(2000).to_numpy().ravel()
    if len(proven := _proven_marks(others)) == 1:
        return proven.pop()
    # A column of 1.234 and 987 may well be whole numbers with dots between the thousands.
    grouped_by_dots = len(doubtful) < len(numbers) and "." in doubtful[0]
    usual = table.delimiter == "," or (table.delimiter != ";" and "." in doubtful[0])
    if proven or grouped_by_dots or not usual or len({"." in text for text in doubtful}) > 1:
        raise InputError(
            f"{name!r} in {table.what} is ambiguous: in {first_few(doubtful, 3)} the mark may be a decimal mark or a "
            "thousands separator. Save the numbers without thousands separators and with another count of decimals."
        )
    return "."


def parse_numbers(table: Table, name: str) -> tuple[Floats, np.ndarray]:
    """A column's numbers, NaN where there is none, and its other text, None where there is none."""
    column = table.column(name)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), np.full(len(column), None)
    try:
        codes, cells = pd.factorize(column.astype(object))
    except TypeError:
        raise InputError(f"{name!r} in {table.what} holds lists or other objects, not numbers.") from None
    mark = _decimal_mark(table, name, [_tidy(cell) for cell in cells if isinstance(cell, str)])
    numbers = np.full(len(cells) + 1, np.nan)
    texts = np.full(len(cells) + 1, None)
    for index, cell in enumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_):
            numbers[index] = float(cell)
        elif _PATTERNS[mark].fullmatch(text := _tidy(str(cell))):
            numbers[index] = float(text.translate(_TO_PLAIN[mark]))
        elif not is_missing(text):
            texts[index] = str(cell).strip()
    return numbers[codes], texts[codes]


def read_numbers(table: Table, name: str) -> Floats:
    numbers, texts = parse_numbers(table, name)
    if (wrong := np.flatnonzero(pd.notna(texts))).size:
        raise InputError(
            f"{name!r} in {table.what} must hold numbers, but has {first_few(map(repr, texts[wrong]))} "
            f"in data rows {first_few(wrong + 1)}."
        )
    return numbers


def read_variable(table: Table, name: str, categorical: bool) -> np.ndarray:
    """Floats, or text with None for what is missing. ``categorical`` says that the formula asks for levels."""
    column = table.column(name)
    if column.dtype.kind in "mM":
        raise InputError(f"{name!r} in {table.what} holds dates. Add a column of numbers for the formula.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.array([None if pd.isna(cell) else str(cell) for cell in column], dtype=object)
    numbers, texts = parse_numbers(table, name)
    words = texts[pd.notna(texts)]
    if not len(words):
        return numbers
    kinds = {word.lower() for word in set(words)}
    if kinds <= {"true", "false"} and np.isnan(numbers).all():
        return np.array([np.nan if text is None else float(text.lower() == "true") for text in texts])
    # One stray word, or a unit on each number, must not turn a numeric column into hundreds of levels.
    dressed = all(re.fullmatch(r"[^\w]{0,2}[\d.,\s]+[^\w]{0,2}", word) for word in kinds)
    if not categorical and (dressed or np.isfinite(numbers).sum() >= len(words)):
        read_numbers(table, name)
    # As a level, "None" or "NA" is a word like any other.
    absent = column.isna().to_numpy() | column.astype(str).str.strip().isin(["", "NA", "NaN", "#N/A"]).to_numpy()
    levels = column.astype(str).str.strip().to_numpy(object, copy=True)
    levels[absent] = None
    return levels
