"""Which rows of a table are the regions' own: not totals, notes or other groups. And a wide table made long."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.ids import find_ids, id_text, loosely
from sdalgcp_dask.inputs.numbers import distinct_cells, is_missing, parse_numbers
from sdalgcp_dask.inputs.periods import FOOTNOTE, is_period
from sdalgcp_dask.inputs.sheets import plain_name
from sdalgcp_dask.inputs.table_keys import TableKeys
from sdalgcp_dask.inputs.tables import Table, looks_numeric, open_table
from sdalgcp_dask.inputs.times import parse_stated, time_label

_TOTAL = re.compile(
    r"(?:.*\W)?(?:(?:sub)?totals?|totale|totaal|totalt|insgesamt|gesamt|summe|razem|og\u00f3\u0142em|celkem"
    r"|\u0438\u0442\u043e\u0433\u043e|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1)(?:\W.*)?"
    r"|(?:sum|overall|ensemble|all|all (?!saints|hallows|souls)\w+)\W*",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d+(?:[-/.]\d+){{0,2}}(?:[T ]\d\d:[\d:.]+Z?)?|(?:\d\d?[- ])?{_MONTH}[- ]?(?:\d\d?,? )?\d\d(?:\d\d)?",
    re.IGNORECASE,
)
_HIDDEN_COUNT = re.compile(
    r"[<\u2264]=?\s*\d+|\d{1,3}\s*[-\u2013]\s*\d{1,3}|[*.:~-]{1,2}|\[?[csx]\]?|suppressed", re.IGNORECASE
)
FILL_DOWN = "If a label stands only in the first row of its block, as in merged cells, fill it down."
_MOST_NOTES = 200
_FEWEST_PARTS = 3  # of a total that is known only by being their sum


def read_region_rows(
    keys: TableKeys,
    ids: pd.Index,
    id: str | None,
    time: tuple[str, ...],
    variables: list[str],
    claimed: Collection[str],
    notes: Notes,
    strata: tuple[str, ...] = (),
) -> tuple[Table, Ints]:
    """The rows to fit, and each one's position among ``ids``.

    The counts are the first of ``variables``. The names in ``claimed`` have another source too.
    """
    if not time and (keys.wide or keys.time_format):
        raise InputError(f"The table's {'wide' if keys.wide else 'time_format'!r} needs time=, a name for the times.")
    if keys.wide and len(time) > 1:
        raise InputError("The table's 'wide' makes one column of times from the headers, so time= takes one name.")
    id = keys.id or id
    wanted = {*variables, *keys.where, *filter(None, [id]), *time, *strata}
    table = open_table(keys, wanted, "the table", notes)
    table = table.recased({name for name in wanted if name == id or name in keys.where or name not in claimed})
    if keys.id is None and id not in table and "region" in table:
        id = "region"
    if id is None:
        raise InputError(f"Give id=, the column that joins {table.what} to the polygons.")
    if id not in table:
        known = table.frame.columns
        raise InputError(
            f"There is no column {id!r} in {table.what}.{suggestion(id, known)} If the table has its own name for the "
            f'ids, give {{"path": ..., "id": NAME}}.{table.encoding_advice(known)}'
        )
    size = len(table.frame)
    region = _by_position(table, id, ids, notes) if id in table.unlabelled else _by_id(table, id, ids)
    region[_numbered_notes(table, id, region)] = -1
    table.require_even(region >= 0)

    headers = _time_headers(table, keys.wide, {id, *keys.where, *variables, *strata}, notes) if keys.wide else {}
    later = {name: value for name, value in keys.where.items() if headers and name in time}
    sooner = {name: value for name, value in keys.where.items() if name not in later}
    table, region = select_rows(table, region, sooner, notes)
    counts = list(headers) or [name for name in variables[:1] if name in table]
    values = [name for name in dict.fromkeys([*counts, *variables, *time]) if name in table and name != id]
    when = () if headers else tuple(name for name in time if name in table)
    groups = tuple(name for name in strata if name in table)
    table, region = _without_strays(table, region, ids, id, when, groups, counts, values, keys.unmatched, notes)
    table.require_even()
    table = table.noting(f"rows: {len(region):,} kept of {size:,}")
    table = table.noting(f"id: {id!r}, with {len(np.unique(region)):,} of the {len(ids):,} regions")
    if headers:
        table = _lengthen(table, headers, str(keys.wide), time[0], variables)
        table, region = select_rows(table, np.tile(region, len(headers)), later, notes)
    return table, region


def _by_id(table: Table, id: str, ids: pd.Index) -> Ints:
    region = find_ids(table.column(id), ids, table.what)
    codes = table.codes.get(plain_name(id))
    return region if codes is None or (region >= 0).any() else find_ids(codes, ids, table.what)


def _by_position(table: Table, id: str, ids: pd.Index, notes: Notes) -> Ints:
    """A dimension with no coordinate has positions, which are not ids."""
    positions = table.column(id).to_numpy(np.int64, copy=True)
    size = positions.max() + 1
    as_ids = find_ids(pd.Series(np.arange(size)), ids, table.what)
    fault = f"The dimension {id!r} of {table.what} has no coordinate"
    advice = f"Label it, as in dataset.assign_coords({id}=ids), or name the variable of ids in the table's 'id'."
    if size != len(ids):
        raise InputError(f"{fault}, and {size:,} entries for {len(ids):,} polygons. {advice}")
    if (as_ids == np.arange(size)).all():
        return positions
    if (as_ids >= 0).all():
        raise InputError(f"{fault}, so its order may be that of the polygons or that of their ids. {advice}")
    table.corrections.append(f"The positions along {id!r} in {table.what} are not taken for ids.")
    notes.add(f"{fault}, so it is joined to the polygons by position. {advice}")
    return positions


def _numbered_notes(table: Table, id: str, region: Ints) -> list[int]:
    """Rows at the end, such as "1, Provisional figures", whose number is also an id that has its own row above."""
    found: list[int] = []
    if table.ragged is None or table.frame.shape[1] < 3 or table.frame.columns[0] != id:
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
        if not re.search(r"[^\W\d]{4}", text) or _is_time(text) or (texts == text).sum() != 1:
            break
        found.append(position)
    return found


def _is_time(text: str) -> bool:
    return bool(_DATE.fullmatch(text)) or is_period(text)


def spelling_of(cell: Any) -> str:
    return time_label(pd.Timestamp(cell).isoformat()) if isinstance(cell, date | np.datetime64) else id_text(cell)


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
            notes.add(
                f"{left} {first_few(map(repr, np.array(spellings)[alike].tolist()))}. To keep them, list that too."
            )
        if not chosen[-1] and (blank := (codes < 0) & (region >= 0)).any():
            notes.add(f"{left} empty: {table.rows_named(blank)}. {FILL_DOWN}")
        kept = np.flatnonzero(chosen[codes])
        table = table.take(kept).noting(f"left out: {len(codes) - len(kept):,} rows whose {name!r} is not {given!r}")
        region = region[kept]
    return table, region


def _holds(column: pd.Series, test: Any) -> Bools:
    """Whether each cell passes the test, which sees each distinct one once. An empty cell does not."""
    codes, cells = pd.factorize(column)
    return np.array([*(bool(test(cell)) for cell in cells), False])[codes]


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 80 and bool(_TOTAL.fullmatch(cell.strip()))


def _without_strays(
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
    data = np.zeros(len(lost), bool)
    counted = np.zeros(len(lost), bool)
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


def _time_in(header: Any, variable: str, time_format: str | None) -> str | None:
    """The time that a header spells, alone or after the variable's name. R writes X before a number."""
    text = FOOTNOTE.sub("", spelling_of(header))
    for spelling in (text, re.sub(rf"^(?:{re.escape(variable)}|x(?=\d{{4}}))[\s_.-]*", "", text, flags=re.IGNORECASE)):
        if time_format is not None and "%" in time_format:
            try:
                parse_stated(spelling, time_format)
            except (ValueError, re.error):
                continue
            return spelling
        if _is_time(spelling):
            return spelling
    return None


def _time_headers(table: Table, variable: str, taken: Collection[str], notes: Notes) -> dict[Any, str]:
    """The time of each column that holds the variable."""
    others = [name for name in table.frame.columns if name not in taken]
    headers = {name: time for name in others if (time := _time_in(name, variable, table.time_format))}
    if not headers:
        raise InputError(
            f"'wide' needs columns whose headers are times, but {table.what} has {first_few(table.frame.columns, 12)}. "
            "Give the table's 'time_format', such as 'Year %Y'."
        )
    unread = [name for name in others if name not in headers and not any(_time_in(name, each, None) for each in taken)]
    if dated := [name for name in unread if re.search(r"(?:19|20)\d\d", str(name))]:
        notes.add(
            f"{len(dated):,} columns of {table.what} are not read as times, and are left out: {first_few(dated)}."
        )
    return headers


def _lengthen(table: Table, headers: dict[Any, str], variable: str, time: str, variables: list[str]) -> Table:
    """One row for each row and time. Columns such as pop_2010 and pop_2011 become one too."""
    for name in (variable, time):
        if name in table:
            raise InputError(
                f"{table.what} has a column {name!r} already, so 'wide' cannot make one. Use another name."
            )
    if variable not in variables:
        raise InputError(f"'wide' names {variable!r}, which the formula does not use.{suggestion(variable, variables)}")
    groups = {variable: list(headers)}
    for name in variables:
        named = [column for column in table.frame.columns if str(column).startswith(name) and column not in headers]
        own = {_time_in(column, name, table.time_format): column for column in named}
        if name != variable and name not in table and all(each in own for each in headers.values()):
            groups[name] = [own[each] for each in headers.values()]
    stacked = {name: pd.concat(map(table.column, columns), ignore_index=True) for name, columns in groups.items()}
    size = len(table.frame)
    narrow = replace(table, frame=table.frame.drop(columns=[each for group in groups.values() for each in group]))
    long = narrow.take(np.tile(np.arange(size), len(headers)))
    times = pd.Categorical(list(headers.values())).repeat(size)
    frame = long.frame.assign(**{time: times}, **{name: column.array for name, column in stacked.items()})
    return replace(long, frame=frame).noting(f"wide: {variable!r} from {len(headers):,} columns")
