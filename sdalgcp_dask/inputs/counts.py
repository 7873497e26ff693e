"""The column of counts: numbers, flags, intervals, marks of suppression and gaps."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.codes import codes_named, find_codes
from sdalgcp_dask.inputs.flags import SIGNS, split_flags, warn_of_flags
from sdalgcp_dask.inputs.ids import id_text
from sdalgcp_dask.inputs.numbers import distinct_cells, parse_cells
from sdalgcp_dask.inputs.tables import Table

_MARK = re.compile(
    rf"[{SIGNS}.:~\u2026\u2013\u2014-]+(?: [a-z]{{1,2}})?|[\[(]?[csx][\])]?|[\[(](?:[a-z]|low)[\])]|supp\w*\.?"
    r"|censored|masked|redacted|withheld|confidential|dsu|np|n\.p\.|n\.?d\.?"
)
_SELDOM_SUPPRESSED = ("[x]", "[z]", "[w]", ".")  # the UK's "not available", "not applicable" and "none"; SAS's missing
_UNAVAILABLE = re.compile(
    r"(?:data )?(?:not (?:available|applicable|reported|collected|known|recorded)|missing|unavailable)"
    r"|no data(?: available)?|unknown|n\.\s?a\.?"
)
_UNDER = r"<|\uff1c|(?:less|fewer) than|under|below"
_AT_MOST = r"<=|=<|\u2264|\u2266|\u2a7d|up to|at most|no more than|(?:less|fewer) than or equal to"
_BOUNDS = {  # how far below the stated number each ends
    re.compile(rf"(?:{_UNDER})\s*(\d+)"): 1,
    re.compile(rf"(?:{_AT_MOST})\s*(\d+)"): 0,
    re.compile(r"(\d+) (?:or|and|&) (?:fewer|less|under|below)"): 0,
}
_BETWEEN = re.compile(
    r"(?:between |from |de |von )?(\d+)\s*(?:[-~\u2010-\u2014\u2212]|to|through|and|a|\u00e0|bis|\.\.)\s*(\d+)"
)
_DRESSING = re.compile(rf"^[\[(]|[\])]$|[{SIGNS}]+$| (?:cases?|deaths?|events?)\b")
_LARGEST = 1e12
_WIDEST = 10_000
_PAIR = f"two whole numbers (low, high) from 0 to {_WIDEST:,}, such as (1, 4)"

Namer = Callable[[Bools], str]
Interval = tuple[float, float]
MISSING: Interval = (np.nan, np.nan)


@dataclass(frozen=True)
class Marks:
    """What ``suppressed=`` says: one interval for every mark, or a meaning for each."""

    every: Interval | None = None
    each: Mapping[str, Interval] | None = None

    def meaning_of(self, cell: Any) -> Interval | None:
        if not self.each:
            return None
        text = id_text(cell)
        if re.fullmatch(r"-?\d+\.0+", text):
            text = text.partition(".")[0]
        by_case = {mark.lower(): meaning for mark, meaning in self.each.items()}
        return self.each.get(text) or by_case.get(text.lower())


@dataclass(frozen=True)
class Counts:
    """The least and greatest value of each row's count, NaN where it is missing; and each mark's meaning in words."""

    low: Floats
    high: Floats
    account: tuple[str, ...]


def _pair(value: Any) -> Interval | None:
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) else []
    whole = len(ends) == 2 and all(isinstance(end, Real) and float(end).is_integer() for end in ends)
    return (int(ends[0]), int(ends[1])) if whole and 0 <= ends[0] <= ends[1] <= _WIDEST else None


def check_suppressed(suppressed: Any) -> Marks:
    if suppressed is None:
        return Marks()
    if isinstance(suppressed, Mapping):
        return Marks(each={id_text(mark): _check_meaning(mark, meaning) for mark, meaning in suppressed.items()})
    if (pair := _pair(suppressed)) is None:
        raise InputError(f"suppressed must be {_PAIR}, or a mapping of marks to meanings, not {suppressed!r}.")
    return Marks(pair)


def _check_meaning(mark: Any, meaning: Any) -> Interval:
    if isinstance(meaning, str) and meaning == "missing":
        return MISSING
    if isinstance(meaning, Real) and not isinstance(meaning, bool) and 0 <= float(meaning) <= _LARGEST:
        return float(meaning), float(meaning)
    if (pair := _pair(meaning)) is None:
        raise InputError(f"In suppressed, {mark!r} must stand for a count, 'missing', or {_PAIR}; not {meaning!r}.")
    return pair


def check_absent(absent: Any) -> Interval | None:
    """The count of a region-time with no row, or None if it is missing."""
    if isinstance(absent, str) and absent in ("missing", "zero"):
        return None if absent == "missing" else (0, 0)
    if (pair := _pair(absent)) is None:
        raise InputError(f"absent must be 'missing', 'zero' or {_PAIR}, not {absent!r}.")
    return pair


def describe_interval(interval: Interval) -> str:
    low, high = interval
    if np.isnan(low):
        return "missing"
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def read_counts(table: Table, name: str, marks: Marks, named: Namer, notes: Notes) -> Counts:
    """``named`` lists the ids of chosen rows."""
    where = f"The counts {name!r} in {table.what}"
    if table.column(name).dtype.kind in "mM":
        raise InputError(f"{where} are dates.")
    codes, distinct = distinct_cells(table, name)
    cells = [*distinct, ""]
    codes = np.where(codes < 0, len(distinct), codes)
    sizes = np.bincount(codes, minlength=len(cells))
    meanings = {index: meaning for index, cell in enumerate(cells) if (meaning := marks.meaning_of(cell))}
    bare, flags = split_flags(["" if index in meanings else cell for index, cell in enumerate(cells)])
    numbers, texts = parse_cells(table, name, pd.Index(bare, dtype=object))
    numbers = np.where(np.abs(numbers - np.round(np.nan_to_num(numbers))) < 1e-6, np.round(numbers), numbers)
    _check_numbers(numbers[codes], where, named, notes)

    words = {int(index): texts[index].lower() for index in np.flatnonzero(pd.notna(texts))}
    for index, word in words.items():
        try:
            meanings[index] = _interval(word, marks)
        except ValueError as fault:
            raise InputError(
                f"{where} hold {str(cells[index]).strip()!r} in {sizes[index]:,} rows ({named(codes == index)}): "
                f"{fault}{table.encoding_advice([cells[index]])}"
            ) from None
    ends = np.column_stack([numbers, numbers])
    account = []
    for index, meaning in meanings.items():
        ends[index] = meaning
        if sizes[index]:
            account.append(f"mark {id_text(cells[index])!r}: {sizes[index]:,} rows, {describe_interval(meaning)}")
    for flag in dict.fromkeys(flags.values()):
        size = sum(sizes[index] for index in flags if flags[index] == flag)
        account.append(f"flag {flag!r}: {size:,} rows, the number before it")
    warn_of_flags(flags, sizes, f"{where} have", notes)
    if empty := int(sizes[[index for index in np.flatnonzero(np.isnan(numbers)) if index not in meanings]].sum()):
        account.append(f"empty: {empty:,} rows, missing")
    _warn_of_marks(list(words.values()), marks, (numbers == 0).any(), empty, where, notes)
    return Counts(ends[codes, 0], ends[codes, 1], tuple(account))


def _check_numbers(counts: Floats, where: str, named: Namer, notes: Notes) -> None:
    def as_code(chosen: Bools) -> str:
        code = counts[chosen][0]
        return f'If {code:.10g} is a code, say what it stands for, as in suppressed={{"{id_text(code)}": "missing"}}.'

    for wrong, fault in ((counts < 0, "negative"), (counts > _LARGEST, f"infinite or above {_LARGEST:g}")):
        if wrong.any():
            raise InputError(f"{where} are {fault} in {wrong.sum():,} rows: {named(wrong)}. {as_code(wrong)}")
    if (doubtful := find_codes(counts)[1]).any():
        notes.add(
            f"{where} hold {codes_named(counts[doubtful])} in {doubtful.sum():,} rows, far above the others, and "
            f"that is fitted as a count. {as_code(doubtful)}"
        )
    if fractional := int((counts % 1 > 0).sum()):
        notes.add(f"{where} are fractional in {fractional:,} rows, and are fitted as they are.")


def _warn_of_marks(words: list[str], marks: Marks, has_zeros: bool, empty: int, where: str, notes: Notes) -> None:
    if marks.every is None and has_zeros and any(_upper_bound(word) is not None for word in words):
        how = "suppressed=(1, 4)" if marks.each is None else "its meaning in suppressed"
        notes.add(f"{where} show zeros, yet a bound such as '<5' is read as from 0. For 1 to 4, give {how}.")
    if marks.every is None:
        return
    shared = [word for word in dict.fromkeys(words) if _MARK.fullmatch(word)]
    if len(shared) > 1:
        notes.add(
            f"{where} hold {len(shared)} marks, {first_few(map(repr, shared), 10)}, which are all read as "
            f"{describe_interval(marks.every)}. If one means 'not available' or zero, give each its meaning, as in "
            f"suppressed={{{shared[0]!r}: {marks.every}, {shared[1]!r}: 'missing'}}."
        )
    elif shared and (shared[0] in _SELDOM_SUPPRESSED or any(_upper_bound(word) is not None for word in words)):
        notes.add(
            f"{where} hold the mark {shared[0]!r}, which is read as {describe_interval(marks.every)}. If it means "
            f"'not available' or zero, say so, as in suppressed={{{shared[0]!r}: 'missing'}}."
        )
    if not words and empty:
        notes.add(
            f"{where} hold no mark of suppression, so the {empty:,} empty ones are missing, not suppressed. "
            f"If they are suppressed, give suppressed={{'': {marks.every}}}."
        )


def _undressed(text: str) -> str:
    return _DRESSING.sub("", " ".join(text.split())).strip()


def _upper_bound(text: str) -> int | None:
    for pattern, less in _BOUNDS.items():
        if match := pattern.fullmatch(_undressed(text)):
            return int(match[1]) - less
    return None


def _interval(text: str, marks: Marks) -> Interval:
    every = marks.every
    each = f"suppressed={{{text!r}: ...}} takes (low, high), a count or 'missing'"
    if (bound := _upper_bound(text)) is not None:
        # Agencies that print zeros mean 1 to 4 by "<5", which only `suppressed` can say.
        interval = (every[0] if every is not None and every[0] <= bound else 0, bound)
    elif between := _BETWEEN.fullmatch(_undressed(text)):
        interval = (int(between[1]), int(between[2]))
    elif _UNAVAILABLE.fullmatch(_undressed(text)):
        return MISSING
    elif not _MARK.fullmatch(text):
        raise ValueError(
            f"that is no number, no interval such as <5 or 1-9, and no mark such as *. For a mark, {each}."
        )
    elif every is not None:
        return every
    elif marks.each is not None:
        raise ValueError(f"suppressed does not say what this mark stands for: {each}.")
    else:
        raise ValueError(f"say what this mark stands for with suppressed=(low, high). For one mark, {each}.")
    if not interval[0] <= interval[1] <= _WIDEST:
        raise ValueError(f"an interval must hold a count, and end at {_WIDEST:,} or below.")
    return interval
