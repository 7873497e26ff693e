"""Numbers, levels and flags as people write them. What could be read in two ways is refused."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.tables.sheets import RAISED_DIGITS, TEXT
from sdalgcp_dask.inputs.tables.table import Table, looks_numeric

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\\n"}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian forms of ASCII
_SPACES = " '\u2019\u00a0\u202f\u2009"
SIGNS = r"*\u2020\u2021\u00a7#^"
# A letter that may be a multiplier, or a slip for a digit, is no flag.
_FLAGGED = re.compile(
    rf"([-\u2212]?\d(?:[\d.,'\s]*\d)?)\s*([{SIGNS}{RAISED_DIGITS}\u1d2c-\u1d61\u02b0-\u02b8]+\)?"
    r"|[\[(](?:[a-z][\w ,.]*|\d\d?)[\])]|(?<=\s)\d\)"
    r"|(?<=\s)(?!(?:k|m|mn|bn|th)$)[a-z]{1,2}|[abcdefpru]|provisional|revised|estimated?)",
    re.IGNORECASE,
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", f",{_SPACES}"), ",": str.maketrans(",", ".", f".{_SPACES}")}
# Spellings with one reading, which are converted in bulk. Three decimals may be a group of thousands.
_WHOLE = r"-?[0-9]{1,15}"
_CERTAIN = {mark: rf"-?[0-9]+[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}})(?:[eE][-+]?[0-9]{{1,2}})?" for mark in ".,"}


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _tidy(text: str) -> str:
    return re.sub(r"^\u2013(?=[\d.,])|\u2212", "-", text.translate(_FULL_WIDTH).strip().lower())


def _marks_of(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    return {marks for cell in cells if isinstance(cell, str) and len(marks := _marks_of(_tidy(cell))) == 1}


def _decimal_mark(table: Table, name: str, texts: list[str]) -> str:
    if table.decimal is not None:
        return table.decimal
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
    usual = table.delimiter == ","
    if proven or grouped_by_dots or not usual or len({"." in text for text in doubtful}) > 1:
        raise InputError(
            f"{name!r} in {table.what} is ambiguous: in {first_few(doubtful, 3)} the mark may be a decimal mark or a "
            "thousands separator. Give the table's 'decimal', as '.' or ','."
        )
    return "."


def parse_numbers(table: Table, name: str) -> tuple[Floats, np.ndarray]:
    """A column's numbers, NaN where there is none, and its other text, None where there is none."""
    column = table.column(name)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), np.full(len(column), None)
    codes, cells = distinct_cells(table, name)
    numbers, texts = parse_cells(table, name, cells)
    return np.append(numbers, np.nan)[codes], np.append(texts, np.array(None))[codes]


def distinct_cells(table: Table, name: str) -> tuple[Ints, pd.Index]:
    """Each row's position among the column's distinct cells, or -1 if it is empty, and those cells."""
    try:
        return pd.factorize(table.column(name))
    except TypeError:
        raise InputError(f"{name!r} in {table.what} holds lists or other objects, not numbers.") from None


def parse_cells(table: Table, name: str, cells: pd.Index) -> tuple[Floats, np.ndarray]:
    """As ``parse_numbers``, for the distinct cells of a column."""
    numbers = np.full(len(cells), np.nan)
    texts = np.full(len(cells), None)
    evidence = []
    if cells.inferred_type == "string":
        spelled = pd.Series(cells, dtype=TEXT)
        for pattern in (_WHOLE, *(_CERTAIN[mark] for mark in table.decimal or ".,")):
            plain = spelled.str.fullmatch(pattern).to_numpy(bool)
            converted = spelled[plain].str.replace(",", ".", regex=False).astype("float64[pyarrow]")
            numbers[plain] = converted.to_numpy(float)
            evidence += spelled[plain][:1].tolist()
    others = np.flatnonzero(np.isnan(numbers))
    rest = cells[others].tolist()
    mark = _decimal_mark(table, name, [_tidy(cell) for cell in (*evidence, *rest) if isinstance(cell, str)])
    for index, cell in zip(others, rest, strict=True):
        if isinstance(cell, Real | Decimal | np.bool_):
            numbers[index] = float(cell)
        elif _PATTERNS[mark].fullmatch(text := _tidy(str(cell))):
            numbers[index] = float(text.translate(_TO_PLAIN[mark]))
        elif not is_missing(text):
            texts[index] = str(cell).strip()
    return numbers, texts


def read_numbers(table: Table, name: str) -> Floats:
    numbers, texts = parse_numbers(table, name)
    if (wrong := pd.notna(texts)).any():
        raise InputError(
            f"{name!r} in {table.what} must hold numbers, but has {first_few(map(repr, texts[wrong]))} "
            f"in {table.rows_named(wrong)}."
        )
    return numbers


def spelled_alike(levels: pd.Index) -> Bools:
    """The levels that differ from another only in case, spacing, the kind of dash or a final full stop."""
    plain = levels.astype(str).str.normalize("NFKC").str.casefold().str.replace("\u2013", "-")
    return np.asarray(plain.str.replace(r"\s|(?<=\w)\.$", "", regex=True).duplicated(keep=False))


def keeps_na(table: Table, name: str, texts: Iterable[str]) -> bool:
    """Whether the text NA is a level, as it is among codes such as EU and AF. R writes it for a missing value."""
    is_code = [bool(re.fullmatch("[A-Z]{2,4}", text)) for text in texts if text not in ("NA", "")]
    return table.ragged is None or name in table.as_is or (bool(is_code) and all(is_code))


def read_variable(table: Table, name: str, categorical: bool) -> np.ndarray:
    """Floats, or text with None for what is missing. ``categorical`` says that the formula asks for levels."""
    column = table.column(name)
    if column.dtype.kind in "mM":
        raise InputError(f"{name!r} in {table.what} holds dates. Add a column of numbers for the formula.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.array([*map(str, column.cat.categories), None], dtype=object)[column.cat.codes]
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
    # As a level, "None" is a word like any other.
    spelled = column.astype(str).str.strip().str.normalize("NFC")
    blanks = ["", "NaN", "#N/A", *([] if keeps_na(table, name, set(words)) else ["NA"])]
    absent = column.isna().to_numpy() | spelled.isin(blanks).to_numpy()
    levels = spelled.to_numpy(object, copy=True)
    levels[absent] = None
    return levels


def split_flags(cells: list[Any]) -> tuple[list[Any], dict[int, str]]:
    """The cells without their flags, and the flag at each position that has one."""
    flagged = [isinstance(cell, str) and _FLAGGED.fullmatch(cell.strip()) for cell in cells]
    bare = [match[1] if match else cell for match, cell in zip(flagged, cells, strict=True)]
    return bare, {index: match[2] for index, match in enumerate(flagged) if match}


def warn_of_flags(flags: dict[int, str], sizes: Ints, subject: str, notes: Notes) -> None:
    """``sizes`` counts the rows of each cell, and ``subject`` starts the sentence."""
    if flags:
        notes.add(
            f"{subject} a flag after the number in {sizes[list(flags)].sum():,} rows: "
            f"{first_few(map(repr, dict.fromkeys(flags.values())))}. The numbers are fitted as they are."
        )


def without_flags(table: Table, name: str, is_numeric: bool, where: str, notes: Notes) -> Table:
    """Unless the column is known to be numeric, most rows must be bare numbers, since 1a and 2b may be categories."""
    column = table.column(name)
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return table
    codes, cells = distinct_cells(table, name)
    # Most cells end in a digit, and a long column is sifted in bulk.
    suspects = np.flatnonzero(~cells.astype(str).str.contains("[0-9]$"))
    bare, flags = split_flags(cells[suspects].tolist())
    if not flags:
        return table
    sizes = np.bincount(codes[codes >= 0], minlength=len(cells))
    if not is_numeric and 2 * sizes[[looks_numeric(cell) for cell in cells]].sum() < sizes.sum():
        return table
    warn_of_flags(flags, sizes[suspects], f"{where} has", notes)
    mended = np.array([*cells, None], dtype=object)
    mended[suspects] = bare
    return table.with_columns({name: mended[codes]})
