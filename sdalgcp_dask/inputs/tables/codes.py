"""Numbers and signs that stand for "no value" in a column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.tables.numbers import spelled_alike
from sdalgcp_dask.inputs.tables.table import Table

# What agencies and programs write for "no value": runs of one digit, and the ends of integer types.
_SURE_CODES = [
    *(-int(digit * length) for digit in "6789" for length in range(3, 11)),
    *(-int(digit * 9) for digit in "2345"),
    *(-999.9, -999.99, -9999.9, -9999.99, -9998, -32767, -32768, -2147483647, -2147483648),
]
_POSSIBLE_CODES = [-1, -9, -77, -88, -99, -99.9, -99.99, 999.9, 9999.9, 32767, 65535, 2147483647]
_POSSIBLE_CODES += [10**length - 1 for length in range(2, 11)]
_POSSIBLE_CODES += [10**length - less for length in range(3, 11) for less in (2, 3)]
_POSSIBLE_CODES += [int(digit * length) for digit in "78" for length in range(3, 11)]
_ABSURD = 1e20  # Climate models' fill. NetCDF's is 9.97e36, and the least 32-bit float is -3.4e38.
_MANY = 10
_FAR = 3  # times the range of the other values
_NO_LEVEL = re.compile(r"[*.:?\u2026\u2013\u2014-]+|\[[xz]\]|-([6-9])\1{2,}(?:\.0)?")


def find_codes(values: Floats) -> tuple[Bools, Bools]:
    """The values that are surely codes for "no value", and those that may be, judged by the column's other values."""
    absurd = np.isfinite(values) & (np.abs(values) >= _ABSURD)
    sure = _among(values, _SURE_CODES)
    possible = _among(values, _POSSIBLE_CODES)
    others = values[np.isfinite(values) & ~(absurd | sure | possible)]
    if not others.size or not (absurd | sure | possible).any():
        return np.zeros_like(sure), sure
    reach = _FAR * (np.ptp(others) or np.abs(others).max())
    far = (values < others.min() - reach) | (values > others.max() + reach)
    # One negative value among thousands that are not is a code, however wide their range.
    apart = far | (others.min() >= 0)
    certain = (sure & apart) | (absurd & (np.abs(values) > np.sqrt(_ABSURD) * np.abs(others).max()))
    below = values < others.min()
    doubtful = (possible & far) | (sure & below & ~certain) | (possible & apart & (values <= -9))
    # Among values that seldom repeat, a code stands out by repeating.
    outlying = np.abs(values - (others.min() + others.max()) / 2) > np.ptp(others)
    if (suspect := (sure | possible) & ~certain & ((np.abs(values) >= 999) | outlying | (apart & (values < 0)))).any():
        commonest = pd.Series(others).value_counts().iloc[0]
        for code in np.unique(values[suspect]):
            if len(others) >= _MANY * commonest and (values == code).sum() > commonest + 1:
                doubtful |= values == code
    return certain, doubtful


def _among(values: Floats, codes: list[Any]) -> Bools:
    """Whether each value is one of the codes, even after a time as a 32-bit float."""
    known = np.unique([*codes, *np.array(codes, np.float32).tolist()])
    return pd.Index(known).get_indexer(values) >= 0


def codes_named(values: Floats) -> str:
    return first_few(f"{code:.10g}" for code in np.unique(values))


def decoded(values: Floats, table: Table, name: str, notes: Notes) -> Floats:
    """A column's values, with NaN for the sure codes. Those that may be codes are refused."""
    where = f"The column {name!r} of {table.what}"
    if name in table.as_is:
        return values
    certain, doubtful = find_codes(values)
    if doubtful.any():
        table.doubt(
            name,
            f"{where} holds {codes_named(values[doubtful])} in {doubtful.sum():,} rows, apart from its other values. "
            "If that is a code for no value, supply values or remove the rows.",
        )
    if certain.any():
        notes.add(
            f"{where} holds {codes_named(values[certain])} in {certain.sum():,} rows: a code for no value, which is "
            "read as missing."
        )
    return np.where(certain, np.nan, values)


def doubt_coded_levels(values: np.ndarray, table: Table, name: str) -> None:
    """``values`` are a column's categories, as text or as numbers."""
    if values.dtype == object:
        levels = pd.Index(pd.unique(values), dtype=object).dropna()
        if (alike := spelled_alike(levels)).any():
            shown = first_few(map(repr, sorted(levels[alike], key=str.casefold)))
            table.doubt(
                name, f"Some categories {name!r} of {table.what} are spelled much alike: {shown}. Correct any slip."
            )
        found = first_few(repr(level) for level in levels if _NO_LEVEL.fullmatch(level))
    else:
        found = codes_named(values[find_codes(values)[0]])
    if found:
        table.doubt(
            name, f"The categories {name!r} of {table.what} hold {found}, which looks like a code for no value."
        )
