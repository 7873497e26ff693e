"""The column of counts: numbers, flags, intervals, marks of suppression and gaps."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.tables.codes import codes_named, find_codes
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import (
    SIGNS,
    distinct_cells,
    is_missing,
    parse_cells,
    split_flags,
    warn_of_flags,
)
from sdalgcp_dask.inputs.tables.table import Table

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
_HIGHEST_THRESHOLD = 20  # below which agencies hide counts
_PAIR = f"two whole numbers (low, high) from 0 to {_WIDEST:,}, such as (1, 4)"

Namer = Callable[[Bools], str]
Interval = tuple[float, float]
MISSING: Interval = (np.nan, np.nan)


@dataclass(frozen=True)
class Marks:
    """What ``suppressed=`` says: one interval for every mark, or a meaning for each."""

    every: Interval | None = None
    each: Mapping[str, Interval] | None = None
    shows_zeros: bool = False  # so that "<5" is 1 to 4

    def meaning_of(self, cell: Any) -> Interval | None:
        if not self.each:
            return None
        text = id_text(cell)
        if re.fullmatch(r"-?\d+\.0+", text):
            text = text.partition(".")[0]
        by_case = {mark.lower(): meaning for mark, meaning in self.each.items()}
        return self.each.get(text) or by_case.get(text.lower()) or (self.each.get("") if is_missing(text) else None)


def _pair(value: Any) -> Interval | None:
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) else []
    whole = len(ends) == 2 and all(isinstance(end, Real) and float(end).is_integer() for end in ends)
    return (int(ends[0]), int(ends[1])) if whole and 0 <= ends[0] <= ends[1] <= _WIDEST else None


def check_suppressed(suppressed: Any) -> Marks:
    if isinstance(suppressed, Mapping):
        return Marks(each={id_text(mark): _check_meaning(mark, meaning) for mark, meaning in suppressed.items()})
    if (pair := _pair(suppressed)) is None and suppressed is not None:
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
    if (pair := _pair(absent)) is None and absent is not None:
        raise InputError(f"absent must be 'missing', 'zero' or {_PAIR}, not {absent!r}.")
    return pair


def describe_interval(interval: Interval) -> str:
    low, high = interval
    if np.isnan(low):
        return "missing"
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def read_counts(
    table: Table, name: str, marks: Marks, named: Namer, notes: Notes, when: Ints | None
) -> tuple[Floats, list[str]]:
    """The least and the greatest value (2, rows) of each count, NaN if it is missing; and each mark's meaning in words.

    ``named`` lists the ids of chosen rows. ``when`` is each row's time, if empty cells need judging.
    """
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
    _check_numbers(numbers[codes], table, name, named, notes)
    if (numbers == 0).any() or any(sizes[index] and meaning == (0, 0) for index, meaning in meanings.items()):
        marks = replace(marks, shows_zeros=True)

    words = {int(index): texts[index].lower() for index in np.flatnonzero(pd.notna(texts))}
    for index, word in words.items():
        try:
            meanings[index] = _interval(word, marks)
        except ValueError as fault:
            raise InputError(
                f"{where} hold {str(cells[index]).strip()!r} in {sizes[index]:,} rows ({named(codes == index)}): "
                f"{fault}{table.encoding_advice([cells[index]])}"
            ) from None
    _require_one_meaning(list(words.values()), marks, where)
    blanks = [int(index) for index in np.flatnonzero(np.isnan(numbers)) if index not in meanings]
    if when is not None and sizes[blanks].any():
        is_blank = np.isin(codes, blanks)
        # A time with no count at all is one to predict.
        hidden = int((is_blank & np.isin(when, when[~is_blank])).sum())
        lows = np.array([meanings.get(index, (number,))[0] for index, number in enumerate(numbers)])[codes]
        if meaning := _meaning_of_blanks(lows, hidden, None if words else marks.every, where, notes):
            meanings |= dict.fromkeys(blanks, meaning)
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
    if empty := int(sizes[[index for index in blanks if index not in meanings]].sum()):
        account.append(f"empty: {empty:,} rows, missing")
    return ends[codes].T, account


def _check_numbers(counts: Floats, table: Table, name: str, named: Namer, notes: Notes) -> None:
    where = f"The counts {name!r} in {table.what}"

    def as_code(chosen: Bools) -> str:
        code = counts[chosen][0]
        return f'If {code:.10g} is a code, say what it stands for, as in suppressed={{"{id_text(code)}": "missing"}}.'

    for wrong, fault in ((counts < 0, "negative"), (counts > _LARGEST, f"infinite or above {_LARGEST:g}")):
        if wrong.any():
            raise InputError(f"{where} are {fault} in {wrong.sum():,} rows: {named(wrong)}. {as_code(wrong)}")
    if not table.lists_cases and (doubtful := find_codes(counts)[1]).any():
        table.doubt(
            name,
            f"{where} hold {codes_named(counts[doubtful])} in {doubtful.sum():,} rows, apart from the others: "
            f"{named(doubtful)}. {as_code(doubtful)}",
        )
    if fractional := int((counts % 1 > 0).sum()):
        notes.add(f"{where} are fractional in {fractional:,} rows, and are fitted as they are.")


def _require_one_meaning(words: list[str], marks: Marks, where: str) -> None:
    """One interval cannot serve marks of which some probably mean "not available" or zero."""
    shared = [word for word in dict.fromkeys(words) if _MARK.fullmatch(word)]
    if marks.every is None or not shared:
        return
    if len(shared) > 1 or shared[0] in _SELDOM_SUPPRESSED or any(_upper_bound(word) is not None for word in words):
        raise InputError(
            f"{where} hold {first_few(map(repr, dict.fromkeys(words)), 10)}, and the mark {shared[-1]!r} may mean 'not "
            f"available' or zero. Give each mark its meaning, as in suppressed={{{shared[-1]!r}: 'missing'}} or "
            f"suppressed={{{shared[-1]!r}: {marks.every}}}."
        )


def hidden_below(counts: Floats, unknown: int) -> int | None:
    """The least positive count, if the counts stop there so sharply that the ``unknown`` ones must be smaller."""
    least = counts[counts > 0].min(initial=np.inf)
    if unknown < 2 or least > _HIGHEST_THRESHOLD or least % 1:
        return None
    at, above, further = ((counts == least + step).sum() for step in range(3))
    expected = at**2 / max(at, above)  # of the next count down
    if (counts == 0).any():
        is_cut = least > 2 and above + further > 0 and 3 < at + above + further <= 8 * unknown
    else:
        is_cut = expected >= 1.5 if least == 1 else above > 0 and expected >= 5
    return int(least) if is_cut and 3 * unknown >= expected else None


def _meaning_of_blanks(
    counts: Floats, blanks: int, unused: Interval | None, where: str, notes: Notes
) -> Interval | None:
    """``unused`` is the interval of ``suppressed=``, if no mark stands for it."""
    least = hidden_below(counts, blanks)
    if blanks and unused is not None and ((counts >= max(unused[0], 1)) & (counts <= unused[1])).any():
        notes.add(f"{where} show counts of {describe_interval(unused)}, so the {blanks:,} empty ones are missing.")
        unused = None
    if least is not None and unused is not None:
        notes.add(f"{where} hold no mark, so the {blanks:,} empty ones are read as {describe_interval(unused)}.")
        return unused
    if least is None and (unused is None or not blanks):
        return None
    guess = unused or (int((counts == 0).any()), int(least or 0) - 1)
    raise InputError(
        f"{where} are empty in {blanks:,} rows, and none is {describe_interval(guess)}. If the empty ones are that, "
        f"give suppressed={{'': {guess if any(guess) else 0}}}. If they are unknown, give "
        "suppressed={'': 'missing'}."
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
        interval = (every[0] if every is not None and every[0] <= bound else min(int(marks.shows_zeros), bound), bound)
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
