"""A table with a column for each time, made long."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.periods import FOOTNOTE
from sdalgcp_dask.inputs.spellings import spelling_of, spells_time
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import parse_stated


def time_headers(table: Table, variable: str, taken: Collection[str], notes: Notes) -> dict[Any, str]:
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


def lengthen(table: Table, headers: dict[Any, str], variable: str, time: str, variables: list[str]) -> Table:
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
        if spells_time(spelling):
            return spelling
    return None
