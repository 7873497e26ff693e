"""The rows of a table to fit, and the region of each: those that 'where' keeps, less totals, notes and strays."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.tables.ids import find_ids, id_text, loosely
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, is_missing, parse_numbers
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.spellings import is_total, spelling_of, spells_time
from sdalgcp_dask.inputs.tables.table import FILL_DOWN, Roles, Table, TableKeys, looks_numeric, plain_name
from sdalgcp_dask.inputs.tables.wide import lengthen, read_headers

_HIDDEN_COUNT = re.compile(
    r"[<\u2264]=?\s*\d+|\d{1,3}\s*[-\u2013]\s*\d{1,3}|[*.:~-]{1,2}|\[?[csx]\]?|suppressed", re.IGNORECASE
)
_MOST_NOTES = 200
_FEWEST_PARTS = 3  # of a total that is known only by being their sum


def read_region_rows(keys: TableKeys, ids: pd.Index, roles: Roles, notes: Notes) -> tuple[Table, Ints]:
    """The rows to fit, and each one's position among ``ids``."""
    time, response = roles.time, roles.variables[0]
    if not time and (keys.dated or keys.time_format):
        raise InputError(f"The table's {'dated' if keys.dated else 'time_format'!r} needs time=, a name for the times.")
    if keys.count not in (None, response):
        raise InputError(f"'count' must name the counts of the formula, {response!r}, not {keys.count!r}.")
    id = keys.id or roles.id
    wanted = roles.wanted(keys)
    table = open_table(keys, wanted, "the table", notes)
    table = table.recased({name for name in wanted if name == id or name in keys.where or name not in roles.claimed})
    id = keys.id or id_column(table, id)
    if id is None:
        raise InputError(f"Give id=, the column that joins {table.what} to the polygons.")
    if id not in table:
        known = table.frame.columns
        raise InputError(
            f"There is no column {id!r} in {table.what}.{suggestion(id, known)} If the table has its own name for the "
            f'ids, give {{"path": ..., "id": NAME}}.{table.encoding_advice(known)}'
        )
    size = len(table.frame)
    region = _by_position(table, id, ids) if id in table.unlabelled else _by_id(table, id, ids)
    region[_numbered_notes(table, id, region)] = -1
    table.require_even(region >= 0)

    headers = read_headers(table, keys.wide, roles, {id, *keys.where}, notes) if keys.wide else None
    later = {name: value for name, value in keys.where.items() if headers and name in headers.names}
    sooner = {name: value for name, value in keys.where.items() if name not in later}
    every, placed = table, region
    table, region = select_rows(table, region, sooner, notes)
    if table.lists_cases and sooner and time and all(name in table for name in time):
        table = replace(table, unchosen=_unchosen_times(every, placed, sooner, time))
    counts = list(table.among([response]) if headers is None else headers.columns[str(keys.wide)].values())
    table, region = _without_strays(table, region, ids, id, roles, counts, keys.unmatched, notes)
    table.require_even()
    table = table.noting(f"rows: {len(region):,} kept of {size:,}")
    table = table.noting(f"id: {id!r}, with {len(np.unique(region)):,} of the {len(ids):,} regions")
    if headers:
        table = lengthen(table, headers, str(keys.wide))
        table, region = select_rows(table, np.tile(region, len(counts)), later, notes)
    return table, region


def _unchosen_times(table: Table, region: Ints, where: Mapping[str, Any], time: tuple[str, ...]) -> pd.DataFrame:
    """As ``Table.unchosen``, from the rows that have a polygon and a time."""
    table = replace(table, as_is=tuple(where))
    rows = np.arange(len(region))
    fails = pd.DataFrame(
        {name: ~np.isin(rows, select_rows(table, rows, {name: kept}, HeldNotes())[1]) for name, kept in where.items()}
    )
    times = pd.DataFrame({name: table.column(name) for name in time})
    usable = (region >= 0) & fails.any(axis=1) & times.notna().all(axis=1)
    if len(time) == 1:
        usable &= times[time[0]].astype(str).str.contains(r"\d")
    return times.set_axis(pd.MultiIndex.from_frame(fails))[usable.to_numpy()]


def id_column(table: Table, id: str | None) -> str | None:
    """A result of this package calls its ids "region"."""
    return "region" if id not in table and "region" in table else id


def _by_id(table: Table, id: str, ids: pd.Index) -> Ints:
    region = find_ids(table.column(id), ids, table.what)
    codes = table.codes.get(plain_name(id))
    return region if codes is None or (region >= 0).any() else find_ids(codes, ids, table.what)


def _by_position(table: Table, id: str, ids: pd.Index) -> Ints:
    """A dimension with no coordinate has positions, which serve only polygons that are numbered alike."""
    positions = table.column(id).to_numpy(np.int64, copy=True)
    size = positions.max() + 1
    if size != len(ids) or (find_ids(pd.Series(np.arange(size)), ids, table.what) != np.arange(size)).any():
        raise InputError(
            f"The dimension {id!r} of {table.what} has no coordinate, so its {size:,} entries cannot be joined to the "
            f"{len(ids):,} polygons. Label it, as in dataset.assign_coords({id}=ids), or name the variable of ids in "
            "the table's 'id'."
        )
    return positions


def select_rows(table: Table, region: Ints, where: Mapping[str, Any], notes: Notes) -> tuple[Table, Ints]:
    for name, given in where.items():
        codes, cells = distinct_cells(table, name)
        spellings = [*map(spelling_of, cells), ""]
        loose = list(map(loosely, spellings))
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        chosen = np.zeros(len(spellings), bool)
        for value in values or [given]:
            text = spelling_of(value)
            found = np.isin(spellings, text) if text in spellings else np.isin(loose, loosely(text))
            if not found[codes].any():
                known = spellings[:-1]
                raise InputError(
                    f"'where' keeps the rows whose {name!r} is {value!r}, but {table.what} has none. Its values are "
                    f"{first_few(map(repr, known), 12)}.{table.encoding_advice(known)}"
                )
            chosen |= found
        left = f"'where' leaves out rows of {table.what} whose {name!r} is"
        folded = np.array([spelling.casefold() for spelling in spellings])
        if (alike := np.isin(folded, folded[chosen]) & ~chosen).any():
            others = first_few(map(repr, np.array(spellings)[alike].tolist()))
            table.doubt(name, f"{left} {others}. To keep them, list that too.")
        if not chosen[-1] and (blank := (codes < 0) & (region >= 0)).any():
            fault = f"{left} empty: {table.rows_named(blank)}. {FILL_DOWN}"
            if blank.sum() >= (codes >= 0).sum():
                table.doubt(name, fault)
            notes.add(fault)
        kept = np.flatnonzero(chosen[codes])
        table = table.take(kept).noting(f"left out: {len(codes) - len(kept):,} rows whose {name!r} is not {given!r}")
        region = region[kept]
    return table, region


def _without_strays(
    table: Table, region: Ints, ids: pd.Index, id: str, roles: Roles, counts: list[Any], unmatched: str, notes: Notes
) -> tuple[Table, Ints]:
    """Without totals and notes; and without the other rows that have no polygon, if they may be dropped."""
    time, strata = table.among(roles.time), table.among(roles.strata)
    values = [name for name in table.among(dict.fromkeys([*counts, *roles.variables, *time])) if name != id]
    lost = region < 0
    suspect = lost.copy()
    for name in time:
        suspect |= ~_holds(table.column(name), lambda cell: not (is_total(cell) or is_missing(cell)))
    if not suspect.any():
        return table, region
    if lost.all():
        raise _no_polygon(table, lost, id, ids)
    totals = _labelled_totals(table, suspect, id, time)
    prose = lost & ~totals & _notes(table, lost, id, counts, values)
    # Where counts are suppressed or rounded they do not add up, but the populations still do.
    for columns in (counts, *([name] for name in values if name not in (*counts, *time, *strata))):
        totals |= _sums(table, lost & ~totals & ~prose, ~suspect, id, (*time, *strata), columns)
    lost &= ~(totals | prose)
    if lost.any() and unmatched == "refuse":
        table.require_even(lost)
        raise _no_polygon(table, lost, id, ids)
    for rows, kind in ((totals, "are totals"), (prose, "are notes"), (lost, "have no polygon")):
        if rows.any():
            shown = _labels(table, rows, id if rows is lost else None)
            notes.add(f"{rows.sum():,} rows of {table.what} {kind}, and are left out: {shown}.")
            table = table.noting(f"left out: {rows.sum():,} rows that {kind}: {shown}")
    kept = np.flatnonzero(~(totals | prose | lost))
    return table.take(kept), region[kept]


def _numbered_notes(table: Table, id: str, region: Ints) -> list[int]:
    """Rows at the end, such as "1, Provisional figures", whose number is also an id that has its own row above."""
    found: list[int] = []
    if table.ragged is None or table.lists_cases or table.frame.shape[1] < 3 or table.frame.columns[0] != id:
        return found
    texts = table.frame.iloc[:, 1]
    for position in range(len(region) - 1, 0, -1)[:_MOST_NOTES]:
        if region[position] < 0:
            continue
        cells = table.cells_of(position)
        if len(cells) != 2 or not looks_numeric(cells[0]) or region[position] not in region[:position]:
            break
        # A time or a group, in a row whose count is empty, is in other rows too.
        text = str(cells[1])
        if not re.search(r"[^\W\d]{4}", text) or spells_time(text) or (texts == text).sum() != 1:
            break
        found.append(position)
    return found


def _holds(column: pd.Series, test: Any) -> Bools:
    """Whether each cell passes the test, which sees each distinct one once. An empty cell does not."""
    codes, cells = pd.factorize(column)
    return np.array([*(bool(test(cell)) for cell in cells), False])[codes]


def _labels(table: Table, rows: Bools, id: str | None) -> str:
    if id is not None:
        return first_few(map(id_text, table.column(id)[rows].astype(object).fillna("(no id)").unique()), 10)
    starts = (first_few(table.cells_of(position)[:2]) for position in np.flatnonzero(rows))
    return first_few((repr(start[:40]) for start in starts), 3)


def _no_polygon(table: Table, lost: Bools, id: str, ids: pd.Index) -> InputError:
    labels = table.column(id)
    advice = 'To leave their rows out, give {"path": ..., "unmatched": "drop"}.'
    if (blank := lost & labels.isna().to_numpy()).any():
        rows = table.rows_named(blank)
        return InputError(f"The id {id!r} in {table.what} is missing in {rows}. {FILL_DOWN} {advice}")
    strays = [id_text(label) for label in labels[lost].unique()]
    return InputError(
        f"{len(strays):,} ids in the column {id!r} of {table.what} have no polygon: {first_few(strays)}. The polygons' "
        f"ids look like {first_few(ids, 2)}.{'' if lost.all() else ' ' + advice}{table.encoding_advice(strays)}"
    )


def _labelled_totals(table: Table, suspect: Bools, id: str, time: tuple[str, ...]) -> Bools:
    """Rows that say "Total" in a column where no ordinary row does, unlike a column of sexes."""
    totals = np.zeros(len(suspect), bool)
    columns = [table.column(name) for name in (id, *time)]
    for column in [*columns, *(column for _, column in table.frame.items())]:
        if labels := [cell for cell in column[suspect].astype(str).unique() if is_total(cell)]:
            says = column.astype(str).isin(labels).to_numpy()
            totals |= says & ~column.isin(column[says & ~suspect].unique()).to_numpy()
    return totals


def _notes(table: Table, lost: Bools, id: str, counts: list[Any], values: list[Any]) -> Bools:
    """Of the rows with no polygon, those that hold no data, and sentences that a separator has cut up."""
    data = np.full(len(lost), table.lists_cases)
    counted = np.zeros(len(lost), bool)
    counted[lost] = table.lists_cases & (table.frame[lost].notna().sum(axis=1) > 1)
    has_id = _holds(table.column(id)[lost], lambda cell: re.search(r"\w", str(cell)))
    for name in values:
        column = table.column(name)
        numeric = _holds(column[lost], lambda cell: looks_numeric(cell) or isinstance(cell, date))
        data[lost] |= numeric
        if name in counts:
            counted[lost] |= has_id & _holds(column[lost], lambda cell: _HIDDEN_COUNT.fullmatch(str(cell)))
            counted[lost] |= numeric | column[lost].isin(column[~lost].dropna().unique()).to_numpy()
    outside = ~(np.logical_or.accumulate(~lost) & np.logical_or.accumulate(~lost[::-1])[::-1])
    first = table.frame.iloc[:, 0].reset_index(drop=True)
    sentence = np.zeros(len(lost), bool)
    sentence[lost] = _holds(first[lost].astype(str), lambda cell: re.search(r"\w:|\w\s+\w+\s+\w", cell))
    if table.ragged is not None:
        has_word = _holds(first[lost], lambda cell: re.search(r"[^\W\d]{3}", str(cell)))
        sentence[lost] |= (table.ragged[lost] > 0) & has_word
        counted &= table.ragged == 0
    captioned = _holds(table.column(id), lambda cell: re.match(r"[^\W\d][\w ]*:\s", str(cell)))
    if not captioned[~lost].any():
        counted &= ~(captioned & outside)
    return ~counted & (~data | (outside & sentence))


def _sums(table: Table, strays: Bools, ordinary: Bools, id: str, time: tuple[str, ...], columns: list[Any]) -> Bools:
    """The rows of an id, such as a country's, that in these columns always has the sum of the regions' values."""
    if not strays.any() or not columns:
        return np.zeros_like(strays)
    rows = np.flatnonzero(strays | ordinary)
    part = table.take(rows)
    stray = strays[rows]
    when = np.zeros(len(rows), int)
    for name in time:
        codes, cells = distinct_cells(part, name)
        when = pd.factorize(when * (len(cells) + 1) + codes + 1)[0]
    agrees = np.ones(stray.sum(), bool)
    parts = np.zeros(stray.sum())
    for name in columns:
        numbers = parse_numbers(part, name)[0]
        own = np.where(stray, 0, np.nan_to_num(numbers))
        agrees &= np.isclose(numbers[stray], np.bincount(when, own)[when[stray]], rtol=1e-9) & (own >= 0).all()
        parts += np.bincount(when, own > 0)[when[stray]]
    label = distinct_cells(part, id)[0][stray] + 1
    is_sum = (np.bincount(label, ~agrees) == 0) & (np.bincount(label, parts >= _FEWEST_PARTS) > 0)
    found = np.zeros_like(strays)
    found[rows[stray]] = is_sum[label]
    return found
