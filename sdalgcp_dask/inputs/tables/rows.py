"""The rows of a table that are to be fitted, and the region of each."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.tables.ids import find_ids, loosely
from sdalgcp_dask.inputs.tables.keys import TableKeys
from sdalgcp_dask.inputs.tables.numbers import distinct_cells
from sdalgcp_dask.inputs.tables.reading import Table, open_table
from sdalgcp_dask.inputs.tables.sheets import plain_name
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.inputs.tables.stray_rows import FILL_DOWN, numbered_notes, without_strays
from sdalgcp_dask.inputs.tables.wide import lengthen, read_headers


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
    if not time and (keys.dated or keys.time_format):
        raise InputError(f"The table's {'dated' if keys.dated else 'time_format'!r} needs time=, a name for the times.")
    if keys.count not in (None, variables[0]):
        raise InputError(f"'count' must name the counts of the formula, {variables[0]!r}, not {keys.count!r}.")
    id = keys.id or id
    wanted = {*variables, *keys.where, *filter(None, [id]), *time, *strata}
    table = open_table(keys, wanted, "the table", notes)
    table = table.recased({name for name in wanted if name == id or name in keys.where or name not in claimed})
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
    region[numbered_notes(table, id, region)] = -1
    table.require_even(region >= 0)

    headers = read_headers(table, keys.wide, variables, time, strata, {id, *keys.where}, notes) if keys.wide else None
    later = {name: value for name, value in keys.where.items() if headers and name in headers.names}
    sooner = {name: value for name, value in keys.where.items() if name not in later}
    every, placed = table, region
    table, region = select_rows(table, region, sooner, notes)
    if table.lists_cases and sooner and time and all(name in table for name in time):
        table = replace(table, unchosen=_unchosen_times(every, placed, sooner, time))
    counts = [name for name in variables[:1] if name in table]
    counts = counts if headers is None else list(headers.columns[str(keys.wide)].values())
    values = [name for name in dict.fromkeys([*counts, *variables, *time]) if name in table and name != id]
    when = tuple(name for name in time if name in table)
    groups = tuple(name for name in strata if name in table)
    table, region = without_strays(table, region, ids, id, when, groups, counts, values, keys.unmatched, notes)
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
