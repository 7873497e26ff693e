"""The region, the time and the stratum of each row, in the polygons' own columns and in a table."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.strata.reading import Label, read_strata, rows_of_single_strata, with_strata
from sdalgcp_dask.inputs.tables.counts import Interval
from sdalgcp_dask.inputs.tables.further import FurtherTable, open_tables
from sdalgcp_dask.inputs.tables.row_sources import (
    Lookup,
    Source,
    advice_on_repeats,
    doubt_counted_rows,
    doubt_shared_cases,
)
from sdalgcp_dask.inputs.tables.rows import read_region_rows
from sdalgcp_dask.inputs.tables.table import Roles
from sdalgcp_dask.inputs.times.lengths import times_of
from sdalgcp_dask.inputs.times.periods import Times
from sdalgcp_dask.inputs.times.reading import read_times, time_label
from sdalgcp_dask.inputs.vectors.reading import Vector
from sdalgcp_dask.inputs.vectors.regions import (
    Regions,
    distinct_regions,
    labels_of,
    regions_over_time,
    require_distinct,
)


@dataclass(frozen=True)
class Joined:
    """``main`` holds the counts' rows. ``sources`` are it, any further tables, and last the polygons' columns."""

    regions: Regions
    periods: Times | None
    main: Source
    polygons: Source
    exists: Bools | None = None
    strata: tuple[Label, ...] = ((),)
    further: tuple[Lookup, ...] = ()
    main_position: int = 0  # in a list of tables

    @property
    def sources(self) -> list[Source | Lookup]:
        return [self.main] if self.main is self.polygons else [self.main, *self.further, self.polygons]

    @property
    def times(self) -> np.ndarray | None:
        return None if self.periods is None else self.periods.values

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.regions), 1 if self.times is None else len(self.times), len(self.strata)

    @property
    def has_polygon(self) -> Bools:
        """(n, T)."""
        return replace(self.polygons, stratum=None).covers((*self.shape[:2], 1))[..., 0]


def join(vector: Vector, table: Any, roles: Roles, notes: Notes, absent: Interval | None = None) -> Joined:
    """If ``absent`` rows have a count, a time or a stratum that has no row at all gets a place too."""
    fills_absent = absent is not None
    id, time, strata, variables = roles.id, roles.time, roles.strata, roles.variables
    if table is None and strata:
        rows, kept = rows_of_single_strata(vector.table, strata, notes)
        vector = replace(vector, table=rows, geometry=vector.geometry[kept])
    labels = labels_of(vector.table, id)
    if table is None and (time or strata):
        return _from_repeated_polygons(vector, labels, roles, notes, fills_absent)
    is_dated = id is not None and bool(time) and vector.table.among(time) == time and labels.has_duplicates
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
    claimed = {**dict.fromkeys(vector.table.among((*variables, *time)), vector.what), **roles.claimed}
    names = {*variables, *time}.difference(time if is_dated else ())
    roles = replace(roles, claimed={name: source for name, source in claimed.items() if name in names})
    opened = open_tables(table, roles, notes)
    given, *others = opened.values()
    further = [FurtherTable.read(each, given, ids, roles, notes) for each in others]
    rows, owner = read_region_rows(given, ids, roles, notes)
    fills_absent |= rows.lists_cases
    groups: tuple[Label, ...] = ((),)
    stratum = None
    if strata:
        for each in further if rows.lists_cases else ():
            rows = each.with_its_bands(rows)
        rows, kept = rows_of_single_strata(rows, strata, notes)
        owner = owner[kept]
        groups, stratum = read_strata(rows, strata)
    periods, when = times_of(rows, time, variables[0], notes, fills_absent) if time else (None, None)
    if periods is not None:
        _require_size(len(ids), periods.values)
    by_id = Source(rows, owner, when, stratum)
    if rows.lists_cases:
        cells = len(ids) * len(groups) * (1 if periods is None else len(periods.values))
        cases, by_id = by_id, by_id.counted(variables[0], [name for name in variables if time != (name,)])
        doubt_counted_rows(cases, variables[0], cells, (*variables, *time, *strata, *given.where))
        doubt_shared_cases(rows, time, variables[0])
    _require_one_row_each(by_id, ids, given.id or id, variables)
    for each in further if strata else ():
        by_id, groups = each.summed_into_its_bands(by_id, groups, rows.lists_cases or absent == (0, 0))
    for each in further if fills_absent else ():
        if by_id.stratum is not None:
            groups, stratum = with_strata(groups, by_id.stratum, each.further_strata(groups, given.where))
            by_id = replace(by_id, stratum=stratum)
    if is_dated and periods is not None:
        joined = _with_dated_polygons(vector, labels, roles, by_id, periods, given.unmatched, notes)
    else:
        regions = distinct_regions(vector, labels, notes)
        main = replace(by_id, region=regions.places[by_id.region])
        joined = Joined(regions, periods, main, Source(vector.table, regions.places))
    owners = ids.get_indexer(joined.regions.ids)
    lookups = tuple(each.lookup(owners, periods, groups, joined.polygons, notes) for each in further)
    return replace(joined, strata=groups, further=lookups, main_position=next(iter(opened))[0])


def _require_size(regions: int, times: np.ndarray) -> None:
    limits.require_at_most(regions * len(times), limits.REGION_TIMES, "region-times", "Use fewer times.")


def _from_repeated_polygons(vector: Vector, labels: pd.Index, roles: Roles, notes: Notes, fills: bool) -> Joined:
    id, strata, variables = roles.id, roles.strata, roles.variables
    times, when = times_of(vector.table, roles.time, variables[0], notes, fills) if roles.time else (None, None)
    groups, stratum = read_strata(vector.table, strata) if strata else (((),), None)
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
    return replace(joined, exists=joined.has_polygon) if regions.ids.has_duplicates else joined


def _with_dated_polygons(
    vector: Vector, labels: pd.Index, roles: Roles, by_id: Source, periods: Times, unmatched: str, notes: Notes
) -> Joined:
    """The polygons have a row for each id and time, and each row of the table takes the one of its own time."""
    id, time = str(roles.id), roles.time
    owner, ids = pd.factorize(labels)
    table = by_id.table
    times = periods.values
    dated = read_times(replace(vector.table, time_format=table.time_format), time, notes)
    when = pd.Index(times).get_indexer(dated)
    used = np.flatnonzero(when >= 0)
    if not used.size:
        raise InputError(
            f"{vector.what} and {table.what} share no time: {first_few(map(time_label, np.unique(dated)), 3)}, "
            f"against {first_few(map(time_label, times), 3)}."
        )
    if len(used) < len(when):
        notes.add(f"{len(when) - len(used):,} rows of {vector.what} are at times that {table.what} lacks: left out.")
    vector = vector.take(used)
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
        entries = table.frame.drop(columns=[id, *time, *roles.strata, "region"], errors="ignore")
        lost &= entries.notna().any(axis=1).to_numpy()
    if lost.any():
        pairs = zip(ids[by_id.region[lost]], times[by_id.time[lost]], strict=True)
        shown = first_few(f"{label} at {time_label(moment)}" for label, moment in pairs)
        fault = f"{lost.sum():,} rows of {table.what} have no polygon at their time"
        if unmatched == "refuse":
            raise InputError(
                f"{fault}: {shown}. Give {vector.what} a row for each id and time, or to leave these rows out, give "
                '{"path": ..., "unmatched": "drop"}.'
            )
        notes.add(f"{fault}, and are left out: {shown}.")
        table = table.noting(f"left out: {lost.sum():,} rows that have no polygon at their time: {shown}")
    kept = np.flatnonzero(placed >= 0)
    own = Source(vector.table, region, when[used])
    joined = Joined(regions, periods, replace(by_id, table=table, region=placed).take(kept), own)
    return joined if joined.has_polygon.all() else replace(joined, exists=joined.has_polygon)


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
