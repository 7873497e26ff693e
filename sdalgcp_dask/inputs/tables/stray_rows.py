"""The rows of a table that are no region's own: totals, notes, and ids that have no polygon."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, is_missing, parse_numbers
from sdalgcp_dask.inputs.tables.reading import Table, looks_numeric
from sdalgcp_dask.inputs.tables.spellings import spells_time

_TOTAL = re.compile(
    r"(?:.*\W)?(?:(?:sub)?totals?|totale|totaal|totalt|insgesamt|gesamt|summe|razem|og\u00f3\u0142em|celkem"
    r"|\u0438\u0442\u043e\u0433\u043e|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1)(?:\W.*)?"
    r"|(?:sum|overall|ensemble|all|all (?!saints|hallows|souls)\w+)\W*",
    re.IGNORECASE,
)
_HIDDEN_COUNT = re.compile(
    r"[<\u2264]=?\s*\d+|\d{1,3}\s*[-\u2013]\s*\d{1,3}|[*.:~-]{1,2}|\[?[csx]\]?|suppressed", re.IGNORECASE
)
FILL_DOWN = "If a label stands only in the first row of its block, as in merged cells, fill it down."
_MOST_NOTES = 200
_FEWEST_PARTS = 3  # of a total that is known only by being their sum


def without_strays(
    table: Table,
    region: Ints,
    ids: pd.Index,
    id: str,
    time: tuple[str, ...],
    strata: tuple[str, ...],
    counts: list[Any],
    values: list[Any],
    unmatched: str,
    notes: Notes,
) -> tuple[Table, Ints]:
    """Without totals and notes; and without the other rows that have no polygon, if they may be dropped."""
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


def numbered_notes(table: Table, id: str, region: Ints) -> list[int]:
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


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 80 and bool(_TOTAL.fullmatch(cell.strip()))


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
        return InputError(
            f"The id {id!r} in {table.what} is missing in {table.rows_named(blank)}. {FILL_DOWN} {advice}"
        )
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
        labels = [cell for cell in column[suspect].astype(str).unique() if is_total(cell)]
        if labels:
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
        sentence[lost] |= (table.ragged[lost] > 0) & _holds(
            first[lost], lambda cell: re.search(r"[^\W\d]{3}", str(cell))
        )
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
