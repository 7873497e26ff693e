"""A table with a column for each time, each stratum or both, made long."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, compress, permutations
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.strata.ages import names_ages, parse_band
from sdalgcp_dask.inputs.tables.spellings import is_total, spelling_of, spells_time
from sdalgcp_dask.inputs.tables.table import Roles, Table, looks_numeric
from sdalgcp_dask.inputs.times.periods import FOOTNOTE
from sdalgcp_dask.inputs.times.reading import parse_stated

_GAP = r"[\s_.,:-]"
_R_PREFIX = re.compile(r"^[xX](?=\d)")  # R writes X before a number.
_SUPPRESSED = re.compile(r"[<*\u2264]|supp|\[?[cx]\]?$")
_MOST_WORDS = 12
Levels = tuple[str, ...]


@dataclass(frozen=True)
class Headers:
    """``columns`` holds, for each variable, its column at each combination of the levels of ``names``."""

    names: tuple[str, ...]
    columns: dict[str, dict[Levels, Any]]


def read_headers(table: Table, variable: str, roles: Roles, taken: Collection[str], notes: Notes) -> Headers:
    """The headers spell those of the time and the strata that are no column. ``taken`` are the other keys."""
    variables, time, strata = roles.variables, roles.time, roles.strata
    if variable not in variables:
        raise InputError(f"'wide' names {variable!r}, which the formula does not use.{suggestion(variable, variables)}")
    lacking = [name for name in (*time[: len(time) == 1], *strata) if name not in table]
    if not lacking:
        raise InputError(
            f"'wide' makes a column from the headers of {table.what}, so it needs time= or strata= with one new name."
        )
    free = [column for column in table.frame.columns if column not in {*taken, *variables, *time, *strata}]
    free = [column for column in dict.fromkeys(free) if spelling_of(column)]
    # The longer name claims pop_male_0 from pop.
    named: dict[str, dict[Any, str]] = {}
    for name in sorted((name for name in variables if name not in (*time, *strata)), key=len, reverse=True):
        named[name] = {column: rest for column in free if (rest := _without_name(column, name))}
        free = [column for column in free if column not in named[name]]
    bare = {column: _R_PREFIX.sub("", _text_of(column)) for column in free}
    # A table beside the counts may lack some keys. Ages come first, since a bare number may also be a time.
    lacking.sort(key=lambda name: (not names_ages(name), name not in time))
    for names in (each for size in range(len(lacking), 0, -1) for each in combinations(lacking, size)):
        has_strata = not set(names) <= set(time)
        for texts in (named[variable], bare):
            found = _by_levels(texts, names, time, table)
            # Beside columns by stratum, a column with the bare name is their total.
            if variable in table and (texts is bare or not has_strata):
                continue
            others = {name: _by_levels(own, names, time, table) for name, own in named.items()}
            others = {name: own for name, own in others.items() if name not in table or has_strata}
            if texts is bare and has_strata:
                found = _likely_strata(found, names, {levels for own in others.values() for levels in own}, table)
            if not found:
                continue
            columns = {name: own for name, own in others.items() if own.keys() & found.keys()} | {variable: found}
            unread = [each for each in (named[variable] | bare) if each not in found.values()]
            mark = r"\d" if any(map(names_ages, names)) else r"(?:19|20)\d\d"
            if unread := [each for each in unread if re.search(mark, str(each))]:
                notes.add(
                    f"{len(unread):,} columns of {table.what} are not read as {' and '.join(map(repr, names))}, and "
                    f"are left out: {first_few(unread)}."
                )
            return Headers(names, columns)
    if variable in table:
        raise InputError(
            f"{table.what} has a column {variable!r} already, so 'wide' cannot make one. Use another name."
        )
    raise InputError(
        f"'wide' needs columns whose headers are {' and '.join(map(repr, lacking))}, such as {variable}_2010 or "
        f"{variable}_0-4, but {table.what} has {first_few(table.frame.columns, 12)}. For times, give the table's "
        "'time_format', such as 'Year %Y'."
    )


def lengthen(table: Table, headers: Headers, variable: str) -> Table:
    """One row for each row and header. Columns such as pop_2010 and pop_2011 become one too."""
    levels = list(headers.columns[variable])
    size = len(table.frame)
    empty = pd.Series([None] * size, dtype=object)
    stacked = {
        name: pd.concat([table.column(own[each]) if each in own else empty for each in levels], ignore_index=True).array
        for name, own in headers.columns.items()
    }
    used = [column for own in headers.columns.values() for column in own.values()]
    long = replace(table, frame=table.frame.drop(columns=used)).take(np.tile(np.arange(size), len(levels)))
    keys = dict(zip(headers.names, np.array(levels, object).repeat(size, axis=0).T, strict=True))
    by = " and ".join(map(repr, headers.names))
    account = f"wide: {first_few(map(repr, stacked))} from {len(levels):,} columns each, by {by}"
    return long.with_columns(keys | stacked).noting(account)


def _text_of(header: Any) -> str:
    text = spelling_of(header)
    return text if re.search(r"\(y(?:ea)?rs?\)$", text) else FOOTNOTE.sub("", text)


def _without_name(header: Any, name: str) -> str | None:
    """The rest of a header that starts or ends with a name."""
    own = re.escape(name)
    start = rf"{own}{_GAP}+" if name.lower() == "x" else rf"{own}(?:{_GAP}+|(?=[\d<>]))"
    found = re.fullmatch(rf"{start}(.+)|(.+?){_GAP}+{own}", _text_of(header), re.IGNORECASE)
    return (found[1] or found[2]) if found else None


def _holds_counts(column: pd.Series) -> bool:
    """Numbers, or the few marks and bounds of a stratum that is suppressed throughout."""
    cells = pd.unique(column.dropna())
    return any(map(looks_numeric, cells)) or any(_SUPPRESSED.match(str(cell).lower()) for cell in cells[:3])


def _likely_strata(
    found: dict[Levels, Any], names: tuple[str, ...], paired: set[Levels], table: Table
) -> dict[Levels, Any]:
    """Of headers without the variable's name, those that are no column of another kind, such as area or PM10.

    ``paired`` are the levels at which other variables have a column.
    """
    found = {levels: column for levels, column in found.items() if _holds_counts(table.column(column))}
    ages = next((place for place, name in enumerate(names) if names_ages(name)), None)
    if ages is None:
        return {levels: column for levels, column in found.items() if levels in paired or not paired}
    bands = {levels[ages]: band for levels in found if (band := parse_band(levels[ages]))}
    wordings = {level: re.sub(r"\d+", "", level) for level in bands}
    uses = Counter(wordings.values())
    lone = {level for level, band in bands.items() if band.stop - band.start == 1 and uses[wordings[level]] == 1}
    starts = [band.start for level, band in bands.items() if level not in lone]
    odd = {level for level in lone if min(starts, default=0) < bands[level].start <= max(starts, default=0)}
    return {levels: column for levels, column in found.items() if levels[ages] not in odd}


def _by_levels(texts: dict[Any, str], names: tuple[str, ...], time: tuple[str, ...], table: Table) -> dict[Levels, Any]:
    def is_level(text: str, name: str) -> bool:
        if name in time:
            return _is_time(text, table.time_format) and (len(names) == 1 or len(text) > 3)
        if names_ages(name):
            return parse_band(text) is not None or (len(names) > 1 and is_total(text))
        return len(names) == 1 or not re.search(r"\d", text)

    found: dict[Levels, Any] = {}
    for column, text in texts.items():
        readings = [
            tuple(parts[order.index(name)] for name in names)
            for parts in _splits(text, len(names))
            for order in permutations(names)
            if all(map(is_level, parts, order))
        ]
        if not readings:
            continue
        # In "0-4 years male", the years belong to the age.
        levels = max(readings, key=lambda each: list(map(len, compress(each, map(names_ages, names)))))
        if found.setdefault(levels, column) != column:
            raise InputError(
                f"The columns {found[levels]!r} and {column!r} of {table.what} are both {' '.join(levels)}."
            )
    return found


def _splits(text: str, count: int) -> Iterator[Levels]:
    """The ways to cut a header into this many parts: between its words, or after the letters of m0_4."""
    if count == 1:
        yield (text,)
        return
    for cut in list(re.finditer(rf"{_GAP}+|(?<=[a-zA-Z])(?=[\d<])", text))[:_MOST_WORDS]:
        if cut.start() > 0 and cut.end() < len(text):
            yield from ((text[: cut.start()], *rest) for rest in _splits(text[cut.end() :], count - 1))


def _is_time(text: str, time_format: str | None) -> bool:
    if time_format is None or "%" not in time_format:
        return spells_time(text)
    try:
        parse_stated(text, time_format)
    except (ValueError, re.error):
        return False
    return True
