"""The region and the time of each row, in the polygons' own columns and in a table."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.boundaries import doubt_shared_polygons, regions_over_time, rows_of
from sdalgcp_dask.inputs.further_tables import FurtherTable, Keys, open_tables
from sdalgcp_dask.inputs.period_lengths import skipped_times
from sdalgcp_dask.inputs.periods import Times
from sdalgcp_dask.inputs.placed_polygons import PlacedVector
from sdalgcp_dask.inputs.regions import Regions, labels_of, make_regions, require_distinct
from sdalgcp_dask.inputs.row_sources import Lookup, Source, advice_on_repeats
from sdalgcp_dask.inputs.strata import Label, read_strata, rows_of_single_strata, with_strata
from sdalgcp_dask.inputs.table_keys import TableKeys
from sdalgcp_dask.inputs.table_rows import read_region_rows
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import check_for_codes, read_periods, read_times, time_label
from sdalgcp_dask.inputs.vectors import Vector

_FEW_ROWS = 3  # at one time, beside which another time may well have none


@dataclass(frozen=True)
class Joined:
    """``main`` holds the counts' rows. ``sources`` are it, any further tables, and last the polygons' columns."""

    regions: Regions
    periods: Times | None
    main: Source
    polygons: Source
    exists: Bools | None = None
    strata: tuple[Label, ...] = ()
    further: tuple[Lookup, ...] = ()
    main_position: int = 0  # in a list of tables

    @property
    def sources(self) -> list[Source | Lookup]:
        return [self.main] if self.main is self.polygons else [self.main, *self.further, self.polygons]

    @property
    def times(self) -> np.ndarray | None:
        return None if self.periods is None else self.periods.values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.regions), 1 if self.times is None else len(self.times)


def join(vector: Vector, table: Any, keys: Keys, notes: Notes, fills_absent: bool = False) -> Joined:
    """If it ``fills_absent``, a time or a stratum that has no row at all gets a place too."""
    id, time, strata, variables = keys.id, keys.time, keys.strata, keys.variables
    if table is None and strata:
        rows, kept = rows_of_single_strata(vector.table, strata, notes)
        vector = replace(vector, table=rows, geometry=vector.geometry[kept])
    labels = labels_of(vector.table, id)
    if table is None and (time or strata):
        return _from_repeated_polygons(vector, labels, keys, notes, fills_absent)
    has_times = bool(time) and all(name in vector.table for name in time)
    is_dated = id is not None and has_times and labels.has_duplicates
    if not is_dated:
        advice = " For a row at each time, give time=, the name of a column of these polygons."
        advice += " For a row for each age or sex, give strata=." if table is None else ""
        advice += " Else keep one row each."
        require_distinct(labels, id, vector.what, advice)
    if table is None:
        regions = distinct_regions(vector, labels, notes)
        own = Source(vector.table, regions.places)
        return Joined(regions, None, own, own)

    ids = labels.unique()
    claimed = {name for name in (*variables, *time) if name in vector.table or name in keys.claimed}
    keys = replace(keys, claimed=claimed - {*time} if is_dated else claimed)
    opened = open_tables(table, keys, notes)
    given, *others = opened.values()
    further = [FurtherTable.read(each, given, ids, keys, notes) for each in others]
    rows, owner = read_region_rows(given, ids, id, time, variables, keys.claimed, notes, strata)
    fills_absent |= rows.lists_cases
    groups: tuple[Label, ...] = ()
    stratum = None
    if strata:
        for each in further if rows.lists_cases else ():
            rows = each.with_its_bands(rows)
        rows, kept = rows_of_single_strata(rows, strata, notes)
        owner = owner[kept]
        groups, stratum = read_strata(rows, strata)
        for each in further if fills_absent else ():
            groups, stratum = with_strata(groups, stratum, each.further_strata(groups))
    periods, when = _times_of(rows, time, len(ids), notes, fills_absent) if time else (None, None)
    by_id = Source(rows, owner, when, stratum)
    if rows.lists_cases:
        by_id = by_id.counted(variables[0], [name for name in variables if time != (name,)])
    _require_one_row_each(by_id, ids, given.id or id, variables)
    if is_dated and periods is not None:
        joined = _with_dated_polygons(vector, labels, str(id), time, strata, by_id, periods, given, notes)
    else:
        regions = distinct_regions(vector, labels, notes)
        main = replace(by_id, region=regions.places[by_id.region])
        joined = Joined(regions, periods, main, Source(vector.table, regions.places))
    owners = ids.get_indexer(joined.regions.ids)
    lookups = tuple(each.lookup(owners, periods, groups, joined.polygons, notes) for each in further)
    return replace(joined, strata=groups, further=lookups, main_position=next(iter(opened)))


def distinct_regions(vector: Vector, labels: pd.Index, notes: Notes) -> Regions:
    if isinstance(vector, PlacedVector):
        return vector.take_regions(notes)
    regions = make_regions(vector, labels, notes)
    doubt_shared_polygons(vector, labels)
    return regions


def _times_of(table: Table, time: tuple[str, ...], regions: int, notes: Notes, fills: bool) -> tuple[Times, Ints]:
    """The distinct times in order, and each row's position among them."""
    each = read_periods(table, time, notes)
    first = np.flatnonzero(~pd.Index(each.values).duplicated())
    periods = each.take(first[np.argsort(each.values[first])])
    advice = "Group them into longer periods" + ", as with the 'time_format' 'week'" * table.lists_cases
    limits.require_at_most(len(first), limits.TIMES, "times", f"{advice}.")
    check_for_codes(periods.values, table, time)
    if periods.doubt is not None and periods.values.dtype.kind == "M":
        notes.add(f"The times {' and '.join(time)!r} in {table.what}: {periods.doubt}")
    if fills and time[0] not in table.as_is:
        periods = _with_empty_times(periods, each.values, table, time, notes)
    _require_size(regions, periods.values)
    return periods, np.searchsorted(periods.values, each.values)


def _with_empty_times(periods: Times, each: np.ndarray, table: Table, time: tuple[str, ...], notes: Notes) -> Times:
    """A time with no case anywhere has no row, and without it every rate would be too high."""
    times = periods.values
    if table.whole is not None:
        times = np.union1d(times, read_times(replace(table, frame=table.whole, lines=None, ragged=None), time, notes))
    skipped = skipped_times(times, periods.step)
    times = np.union1d(times, skipped)
    if not (empty := np.setdiff1d(times, periods.values)).size:
        return periods
    found = f"{len(empty):,} times have no row at all in {table.what}: {first_few(map(time_label, empty))}."
    if skipped.size and not table.lists_cases and np.unique(each, return_counts=True)[1].min() > _FEW_ROWS:
        table.doubt(time[0], f"{found} If they had no cases, give each a row, or they would be left out.")
    limits.require_at_most(len(times), limits.TIMES, "times", "Check the first and the last, or use longer periods.")
    notes.add(f'{found} They are fitted with no cases. If they were not observed, give "as_is": ["{time[0]}"].')
    nearest = np.minimum(np.searchsorted(periods.values, times), len(periods.values) - 1)
    return replace(periods.take(nearest), values=times)


def _require_size(regions: int, times: np.ndarray) -> None:
    limits.require_at_most(regions * len(times), limits.REGION_TIMES, "region-times", "Use fewer times.")


def _from_repeated_polygons(vector: Vector, labels: pd.Index, keys: Keys, notes: Notes, fills: bool) -> Joined:
    id, strata, variables = keys.id, keys.strata, keys.variables
    times, when = _times_of(vector.table, keys.time, 1, notes, fills) if keys.time else (None, None)
    groups, stratum = read_strata(vector.table, strata) if strata else ((), None)
    if id is not None:
        owner, ids = pd.factorize(labels)
        _require_one_row_each(Source(vector.table, owner, when, stratum), ids, id, variables)
    regions, region = regions_over_time(vector, labels, id, notes)
    if times is None:
        require_distinct(regions.ids, id, vector.what, " The strata of a region must have the same polygon.")
    else:
        _require_size(len(regions), times.values)
    own = Source(vector.table, region, when, stratum)
    if id is None:
        _require_one_row_each(own, regions.ids, id, variables)
    joined = Joined(regions, times, own, own, strata=groups)
    return replace(joined, exists=own.covers(joined.shape)) if regions.ids.has_duplicates else joined


def _with_dated_polygons(
    vector: Vector,
    labels: pd.Index,
    id: str,
    time: tuple[str, ...],
    strata: tuple[str, ...],
    by_id: Source,
    periods: Times,
    keys: TableKeys,
    notes: Notes,
) -> Joined:
    """The polygons have a row for each id and time, and each row of the table takes the one of its own time."""
    owner, ids = pd.factorize(labels)
    table = by_id.table
    times = periods.values
    dated = read_times(replace(vector.table, time_format=keys.time_format), time, notes)
    when = pd.Index(times).get_indexer(dated)
    used = np.flatnonzero(when >= 0)
    if not used.size:
        raise InputError(
            f"{vector.what} and {table.what} share no time: {first_few(map(time_label, np.unique(dated)), 3)}, "
            f"against {first_few(map(time_label, times), 3)}."
        )
    if len(used) < len(when):
        notes.add(f"{len(when) - len(used):,} rows of {vector.what} are at times that {table.what} lacks: left out.")
    vector = rows_of(vector, used)
    _require_one_row_each(Source(vector.table, owner[used], when[used]), ids, id, ())
    regions, region = regions_over_time(vector, labels[used], id, notes)
    _require_size(len(regions), times)
    in_force = np.full((len(ids), len(times)), -1)
    in_force[owner[used], when[used]] = region
    assert by_id.time is not None
    placed = in_force[by_id.region, by_id.time]

    lost = placed < 0
    if table.padded:
        # A Dataset has an entry for every id and time, whether or not it exists.
        entries = table.frame.drop(columns=[id, *time, *strata, "region"], errors="ignore")
        lost &= entries.notna().any(axis=1).to_numpy()
    if lost.any():
        pairs = zip(ids[by_id.region[lost]], times[by_id.time[lost]], strict=True)
        shown = first_few(f"{label} at {time_label(moment)}" for label, moment in pairs)
        fault = f"{lost.sum():,} rows of {table.what} have no polygon at their time"
        if keys.unmatched == "refuse":
            raise InputError(
                f"{fault}: {shown}. Give {vector.what} a row for each id and time, or to leave these rows out, give "
                '{"path": ..., "unmatched": "drop"}.'
            )
        notes.add(f"{fault}, and are left out: {shown}.")
        table = table.noting(f"left out: {lost.sum():,} rows that have no polygon at their time: {shown}")
    kept = np.flatnonzero(placed >= 0)
    own = Source(vector.table, region, when[used])
    joined = Joined(regions, periods, replace(by_id, table=table, region=placed).take(kept), own)
    exists = own.covers(joined.shape)
    return joined if exists.all() else replace(joined, exists=exists)


def _require_one_row_each(source: Source, ids: pd.Index, id: str | None, variables: Collection[str]) -> None:
    keys = source.cells
    if not (repeated := pd.Index(keys).duplicated()).any():
        return
    raise InputError(
        f"The id {id!r} is repeated in {repeated.sum():,} rows of {source.table.what}"
        f"{'' if source.time is None else ' at one time'}{'' if source.stratum is None else ' in one stratum'}: "
        f"{first_few(ids[pd.unique(source.region[repeated])[:6]])}. "
        f"{advice_on_repeats(source.table, keys, variables, source.by_time)}"
    )
