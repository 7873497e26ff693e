"""Flags that agencies print after a number, such as p for provisional."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.numbers import distinct_cells
from sdalgcp_dask.inputs.sheets import RAISED_DIGITS
from sdalgcp_dask.inputs.tables import Table, looks_numeric

SIGNS = r"*\u2020\u2021\u00a7#^"
# A letter that may be a multiplier, or a slip for a digit, is no flag.
_FLAGGED = re.compile(
    rf"([-\u2212]?\d(?:[\d.,'\s]*\d)?)\s*([{SIGNS}{RAISED_DIGITS}\u1d2c-\u1d61\u02b0-\u02b8]+\)?"
    r"|[\[(](?:[a-z][\w ,.]*|\d\d?)[\])]|(?<=\s)\d\)"
    r"|(?<=\s)(?!(?:k|m|mn|bn|th)$)[a-z]{1,2}|[abcdefpru]|provisional|revised|estimated?)",
    re.IGNORECASE,
)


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
    return replace(table, frame=table.frame.assign(**{name: mended[codes]}))
