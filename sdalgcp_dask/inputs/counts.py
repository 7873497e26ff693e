"""The column of counts: numbers, intervals, marks of suppression and gaps."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.numbers import parse_numbers
from sdalgcp_dask.inputs.tables import Table

_MARK = re.compile(r"[*.:~#\u2020\u2026\u2013\u2014-]+|[\[(]?[csx][\])]?|supp\w*\.?|censored|masked|redacted|withheld")
_BELOW = re.compile(r"(<=|\u2264|<)\s*(\d+)")
_BETWEEN = re.compile(r"(\d+)\s*(?:-|\u2013|\u2014|to|\.\.)\s*(\d+)")
_LARGEST = 1e12
_WIDEST = 10_000

Namer = Callable[[Bools], str]


def check_suppressed(suppressed: Any) -> tuple[int, int] | None:
    if suppressed is None:
        return None
    ends = list(suppressed) if isinstance(suppressed, list | tuple | np.ndarray) else []
    whole = len(ends) == 2 and all(isinstance(end, Real) and float(end).is_integer() for end in ends)
    if not whole or not 0 <= ends[0] <= ends[1] <= _WIDEST:
        raise InputError(
            f"suppressed must be two whole numbers (low, high) from 0 to {_WIDEST:,}, such as (1, 4), "
            f"not {suppressed!r}."
        )
    return int(ends[0]), int(ends[1])


def read_counts(
    table: Table, name: str, suppressed: tuple[int, int] | None, named: Namer, notes: Notes
) -> tuple[Floats, Floats]:
    """The least and greatest value of each count, NaN where it is missing. ``named`` lists the ids of chosen rows."""
    if table.column(name).dtype.kind in "mM":
        raise InputError(f"The counts {name!r} in {table.what} are dates.")
    low, texts = parse_numbers(table, name)
    where = f"The counts {name!r} in {table.what}"
    for wrong, fault in ((low < 0, "negative"), (low > _LARGEST, f"infinite or above {_LARGEST:g}")):
        if wrong.any():
            raise InputError(f"{where} are {fault} in {wrong.sum():,} rows: {named(wrong)}.")
    whole = np.abs(low - np.round(low)) < 1e-6
    low = np.where(whole, np.round(low), low)
    if fractional := int((~whole & ~np.isnan(low)).sum()):
        notes.add(f"{where} are fractional in {fractional:,} rows, and are fitted as they are.")
    high = low.copy()
    kinds = pd.unique(texts[pd.notna(texts)])
    for text in kinds:
        rows = texts == text
        try:
            low[rows], high[rows] = _interval(text.lower(), suppressed)
        except ValueError as fault:
            raise InputError(f"{where} hold {text!r} in {rows.sum():,} rows ({named(rows)}): {fault}") from None
    if suppressed is None and ((low == 0) & (high == 0)).any() and any(map(_BELOW.fullmatch, kinds)):
        notes.add(
            f"{where} show zeros, yet a bound such as '<5' is read as from 0. For 1 to 4, give suppressed=(1, 4)."
        )
    if suppressed is not None and not len(kinds) and np.isnan(low).any():
        notes.add(
            f"{where} hold no mark of suppression, so the {np.isnan(low).sum():,} empty ones are missing, not "
            "suppressed. Write '*' for a suppressed count."
        )
    return low, high


def _interval(text: str, suppressed: tuple[int, int] | None) -> tuple[int, int]:
    if below := _BELOW.fullmatch(text):
        # Agencies that print zeros mean 1 to 4 by "<5", which only `suppressed` can say.
        high = int(below[2]) - (below[1] == "<")
        low = suppressed[0] if suppressed is not None and suppressed[0] <= high else 0
    elif between := _BETWEEN.fullmatch(text):
        low = int(between[1])
        high = int(between[2])
    elif not _MARK.fullmatch(text):
        raise ValueError("that is no number, no interval such as <5 or 1-9, and no mark such as * or Suppressed.")
    elif suppressed is None:
        raise ValueError("say what this mark stands for with suppressed=(low, high), or leave a missing count empty.")
    else:
        low, high = suppressed
    if not low <= high <= _WIDEST:
        raise ValueError(f"an interval must hold a count, and end at {_WIDEST:,} or below.")
    return low, high
