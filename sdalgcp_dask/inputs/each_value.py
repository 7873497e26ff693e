"""The input of one fit for each value of a column, from files that are read once."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.core.settings import keys_of
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inputs.request import Request, SharedLayers, naming, read_request
from sdalgcp_dask.inputs.strata.reading import natural_order
from sdalgcp_dask.inputs.tables.further import open_tables
from sdalgcp_dask.inputs.tables.ids import find_ids
from sdalgcp_dask.inputs.tables.numbers import distinct_cells
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.rows import select_rows
from sdalgcp_dask.inputs.tables.spellings import is_total, spelling_of
from sdalgcp_dask.inputs.tables.table import Roles, Table, TableKeys, listed_keys
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.vectors.reading import Vector, read_vector
from sdalgcp_dask.inputs.vectors.regions import PlacedVector, distinct_regions, labels_of
from sdalgcp_dask.spec.model import ModelArguments

MOST_VALUES = 5000
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")


class EachValue:
    """``arguments`` are those of ``read_request``. ``values`` come in the order in which the rows first have them."""

    def __init__(self, column: object, arguments: Mapping[str, Any]) -> None:
        if not isinstance(column, str) or not column:
            raise InputError(f"Name one column to fit each value of, not {column!r}.")
        self.column = column
        self._arguments = dict(arguments)
        self._id = arguments.get("id")
        self._notes = HeldNotes()  # of every fit
        self._layers = SharedLayers()
        self._placed: PlacedVector | None = None
        wanted = _wanted_columns(column, arguments)
        self._vector = read_vector(arguments["regions"], "the regions", wanted)
        self._keys: TableKeys | None = None  # of the counts' table, which is the first of those that are opened
        self._opened: dict[tuple[int, ...], TableKeys] = {}
        self._time = check_time(arguments.get("time"))
        if arguments.get("table") is None:
            self._table = self._vector.table
            self._usable = np.ones(len(self._table.frame), bool)
        else:
            self._vector = self._place(self._vector)
            variables = [str(parse_formula(arguments["formula"]).response), *wanted]
            claimed = {name: self._vector.what for name in self._vector.table.among(wanted) if name != self._id}
            roles = Roles(self._id, self._time, (), variables, claimed)
            self._opened = open_tables(arguments["table"], roles, self._notes)
            self._keys = next(iter(self._opened.values()))
            wanted |= {*self._keys.where, *filter(None, [self._keys.id])}
            self._table = open_table(self._keys, wanted, "the table", self._notes).recased({column})
            self._usable = self._usable_rows()
        self._codes, self._cells = self._group(self._usable)
        self.values = _as_values(self._cells, self._table)

    def read(self, position: int, notes: Notes, **more: Any) -> Request:
        """The input of the fit of ``values[position]``."""
        for message in self._notes.messages:
            notes.add(message)
        rows = np.flatnonzero(self._codes == position)
        if self._keys is None:
            own: dict[str, Any] = {"regions": self._place(self._vector.take(rows))}
        else:
            part = {"path": self._part(rows), "where": self._where(rows)}
            own = {"regions": self._vector, "table": self._tables(self._opened, part, position)}
        arguments = self._arguments | own | more
        if arguments.get("outcomes") not in (None, self.column):
            return read_model(**arguments, notes=notes)
        request = read_request(**arguments, notes=notes, shared_layers=self._layers)
        # Its position in the list as it was given, before any tables became one.
        return replace(request, data=replace(request.data, main_position=next(iter(self._opened), (0,))[0]))

    def arguments_of(self, position: int) -> dict[str, Any]:
        """The arguments by which one value's rows can be read again, with that value under ``each``."""
        chosen = {self.column: self._cells[position]}
        rows = np.flatnonzero(self._codes == position)
        argument = "regions" if self._keys is None else "table"
        given = self._arguments[argument]
        if isinstance(given, pd.DataFrame) and len(given) == len(self._codes):
            # Only beside a frame is a Series known for one of its columns, and not for values by id.
            own: dict[str, Any] = {argument: given.iloc[rows]}
        elif self._keys is None:
            own = {"regions": self._vector.take(rows)}
        else:
            each = listed_keys(given, "the table")
            paths = {group: [each[place].path for place in group] for group in self._opened}
            listed = {group: replace(each[group[0]], path=own if own[1:] else own[0]) for group, own in paths.items()}
            kept = replace(self._keys, where=self._where(rows)).keeping(chosen)
            own = {"table": self._tables(listed, {"where": kept.where, "as_is": kept.as_is}, position)}
        return self._arguments | own | {"each": chosen}

    def _tables(self, listed: Mapping[tuple[int, ...], TableKeys], main: dict[str, Any], position: int) -> Any:
        """The counts' table with the keys ``main``, and one value's rows of any other that has the column."""
        first, *others = self._opened
        tables = {place: dict(vars(listed[place])) for place in sorted(listed)}
        tables[first] |= main
        for place in (place for place in others if self.column in self._opened[place].path):
            tables[place] = dict(vars(listed[place].keeping({self.column: self._cells[position]})))
        return list(tables.values()) if others else tables[first]

    def _part(self, rows: Ints) -> Table:
        codes = {name: column.iloc[rows] for name, column in self._table.codes.items()}
        return replace(self._table.take(rows), codes=codes, whole=self._all_times)

    @cached_property
    def _all_times(self) -> pd.DataFrame | None:
        """A rare disease may have no row at the first times or the last."""
        table = self._table.recased(self._time).take(np.flatnonzero(self._usable & (self._codes >= 0)))
        if not self._time or not all(name in table for name in self._time):
            return None
        times = pd.DataFrame({name: table.column(name) for name in self._time}).dropna().drop_duplicates()
        return times[~times.map(is_total).any(axis=1)]

    def _where(self, rows: Ints) -> dict[str, Any]:
        """``where`` for one value's rows, which need not have all that it lists: a cancer may be of one sex."""
        assert self._keys is not None
        where = {name: kept for name, kept in self._keys.where.items() if name != self.column}
        table = self._table.take(rows[self._usable[rows]]).recased(where)
        for name, kept in where.items():
            if name in table and pd.api.types.is_list_like(kept):
                codes, cells = distinct_cells(table, name)
                where[name] = cells.tolist() + [""] * bool((codes < 0).any())
        return where

    def _place(self, vector: Vector) -> Vector:
        """With its regions, which are those of the last layer if that had the same ids and polygons."""
        labels = labels_of(vector.table, self._id)
        if labels.has_duplicates or (self._keys is None and self._arguments.get("time") is not None):
            return vector
        if (last := self._placed) is None or not _same_regions(last, vector, self._id):
            notes = HeldNotes()
            regions = distinct_regions(vector, labels, notes)
            last = PlacedVector(vector.table, vector.geometry, vector.crs, vector.origin, regions, notes.messages)
        self._placed = replace(last, table=vector.table)
        return self._placed

    def _usable_rows(self) -> Bools:
        """The rows that ``where`` keeps, but for a sheet's notes and totals, whose text is no value to fit."""
        assert self._keys is not None
        if self.column not in self._table and self.column in self._vector.table:
            raise InputError(f"{self.column!r} is a column of {self._vector.what}. Give it to {self._table.what} too.")
        id = self._keys.id or self._id
        table = self._table.recased({*self._keys.where, *filter(None, [id])})
        positions = np.arange(len(table.frame))
        where = {name: kept for name, kept in self._keys.where.items() if name in table}
        usable = np.isin(positions, select_rows(table, positions, where, HeldNotes())[1])
        if table.ragged is None or id is None or id not in table:
            return usable
        placed = find_ids(table.column(id), labels_of(self._vector.table, self._id).unique(), table.what) >= 0
        codes, cells = distinct_cells(table, self.column)
        strays = usable & ~placed & ~np.isin(codes, codes[placed & (codes >= 0)])
        if placed.any() and (named := pd.unique(codes[strays & (codes >= 0)])).size:
            self._notes.add(
                f"{named.size:,} values of {self.column!r} in {table.what} have no row for any polygon, and are left "
                f"out: {first_few(map(repr, cells[named]))}."
            )
        return usable & ~strays if placed.any() else usable

    def _group(self, usable: Bools) -> tuple[Ints, list[Any]]:
        """Each row's value, or -1, and each value's first cell. Cells that are spelt alike are one value."""
        table = self._table
        codes, cells = distinct_cells(table, self.column)
        spellings = np.array([*(spelling_of(cell) or None for cell in cells), None], dtype=object)
        merged = pd.factorize(spellings)[0][codes]
        if (blank := usable & (merged < 0)).any():
            self._notes.add(
                f"{blank.sum():,} rows of {table.what} have no {self.column!r}, and are in no fit: "
                f"{table.rows_named(blank)}. If a label stands only in the first row of its block, fill it down."
            )
        kept = np.flatnonzero(usable & ~blank)
        # A value keeps the rows that ``where`` drops, so that the account of its reading counts them.
        groups = pd.Index(pd.unique(merged[kept])).get_indexer(pd.Index(merged))
        first = kept[np.unique(groups[kept], return_index=True)[1]]
        if not 0 < len(first) <= MOST_VALUES:
            raise InputError(
                f"{self.column!r} has {len(first):,} values in {table.what}. One call fits from 1 to {MOST_VALUES:,}."
            )
        return groups, cells[codes[first]].tolist()


def read_model(notes: Notes | None = None, **arguments: Any) -> Request:
    """As ``read_request``, but with ``outcomes`` it is the first one's input, with the others as its partners."""
    notes = Notes() if notes is None else notes
    column = ModelArguments(**{key: arguments[key] for key in keys_of(ModelArguments) if key in arguments}).outcomes
    if column is None:
        return read_request(**arguments, notes=notes)
    if column in parse_formula(arguments["formula"]).variables:
        raise InputError(f"Each outcome has its own coefficients already, so leave {column!r} out of the formula.")
    reader = EachValue(column, arguments)
    labels = [value if isinstance(value, int) else spelling_of(value) for value in reader.values]
    if len(labels) < 2:
        raise InputError(f"outcomes needs several values of {column!r}, but there is only {labels[0]!r}.")
    limits.require_at_most(len(labels), limits.OUTCOMES, f"values of {column!r}", "Choose some, or use sda.fit_each.")
    if totals := [label for label in labels if is_total(label)]:
        raise InputError(
            f"The outcome {totals[0]!r} is a total, and would count the others' cases twice. Leave it out."
        )

    def read(**more: Any) -> list[Request]:
        requests = []
        for position in sorted(range(len(labels)), key=lambda position: natural_order(str(labels[position]))):
            with naming(labels[position]):
                requests.append(replace(reader.read(position, HeldNotes(), **more), outcome=labels[position]))
        return requests

    requests = read()
    _require_same_map(requests)
    times = [each.data.times for each in requests if each.data.times is not None]
    if not all(np.array_equal(each, times[0]) for each in times):
        requests = read(all_times=np.unique(np.concatenate(times)))
    first, *others = _with_shared_columns(requests)
    for each in (first, *others):
        everyones = set.intersection(*(set(other.notes.messages) for other in requests))
        for message in each.notes.messages:
            notes.add(message if message in everyones else f"For {each.outcome!r}: {message}")
    return replace(first, notes=notes, partners=tuple(replace(each, notes=notes) for each in others))


def _require_same_map(requests: list[Request]) -> None:
    first = requests[0]
    for other in requests[1:]:
        own, others = first.data.regions, other.data.regions
        if other.data.exists is not None or first.data.exists is not None:
            raise InputError("outcomes needs boundaries that stay the same. Fit each one with sda.fit_each.")
        if not np.array_equal(own.ids, others.ids) or own.rings.digest != others.rings.digest:
            raise InputError(
                f"The outcomes {first.outcome!r} and {other.outcome!r} have different polygons. Give the polygons "
                "once, and the counts as a table."
            )


def _with_shared_columns(requests: list[Request]) -> list[Request]:
    """Where an outcome has no row, it takes the values of each column on which all outcomes agree."""
    shared = {}
    for name in set.intersection(*(set(each.data.columns) for each in requests)):
        values = pd.DataFrame({k: each.data.columns[name].ravel() for k, each in enumerate(requests)})
        if values.isna().any(axis=None):
            usual = reduce(pd.Series.combine_first, (values[k] for k in values))
            if (values.eq(usual, axis=0) | values.isna()).all(axis=None) and values.notna().sum(axis=1).max() > 1:
                shared[name] = usual.to_numpy(requests[0].data.columns[name].dtype).reshape(requests[0].data.site_shape)
    return [replace(each, data=replace(each.data, columns=each.data.columns | shared)) for each in requests]


def _wanted_columns(column: str, arguments: Mapping[str, Any]) -> set[str]:
    formula = parse_formula(arguments["formula"])
    roles = {"the counts": formula.response, "time=": check_time(arguments.get("time"))}
    roles |= {f"{name}=": arguments.get(name) for name in ("id", "strata", "trials")}
    roles |= {"outcomes=": arguments.get("outcomes")} if arguments.get("outcomes") != column else {}
    wanted = {column, *formula.variables, *formula.offset_variables}
    for role, given in roles.items():
        names = [name for name in (given if isinstance(given, list | tuple) else [given]) if isinstance(name, str)]
        if column in names:
            raise InputError(f"Each fit has one value of {column!r}, so that column cannot be {role} too.")
        wanted.update(names)
    return wanted


def _same_regions(one: Vector, other: Vector, id: str | None) -> bool:
    """Whether the rows have the same ids, names and polygons."""
    if not labels_of(one.table, id).equals(labels_of(other.table, id)):
        return False
    names = [name for name in one.table.frame.columns if str(name).lower().endswith(("name", "nm"))]
    if not all(one.table.column(name).equals(other.table.column(name)) for name in names):
        return False
    return bool(shapely.equals_exact(one.geometry, other.geometry).all())


def _as_values(cells: list[Any], table: Table) -> list[Hashable]:
    """A sheet's cells are text, though a column of codes such as 1 and 2 is one of numbers to any reader."""
    values = [spelling_of(cell) if isinstance(cell, bytes) else cell for cell in cells]
    if table.ragged is not None and all(_WHOLE_NUMBER.fullmatch(spelling_of(value)) for value in values):
        return [int(spelling_of(value)) for value in values]
    return values
