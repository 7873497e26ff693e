"""The region and the time of each row, in the polygons' own columns and in a table."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.boundaries import regions_over_time, rows_of, warn_of_shared_polygons
from sdalgcp_dask.inputs.placed_polygons import PlacedVector
from sdalgcp_dask.inputs.regions import Regions, labels_of, make_regions, require_distinct
from sdalgcp_dask.inputs.strata import Label, read_strata, rows_of_single_strata
from sdalgcp_dask.inputs.table_keys import TableKeys, table_keys
from sdalgcp_dask.inputs.table_rows import read_region_rows
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import check_for_codes, read_times, time_label
from sdalgcp_dask.inputs.vectors import Vector

_MOST_GROUPS = 200  # values of a column that is named as the reason why rows repeat


@dataclass(frozen=True)
class Source:
    """A table whose rows belong to regions, and to times and strata unless those are None."""

    table: Table
    region: Ints
    time: Ints | None = None
    stratum: Ints | None = None

    def take(self, positions: Ints) -> "Source":
        time = None if self.time is None else self.time[positions]
        stratum = None if self.stratum is None else self.stratum[positions]
        return Source(self.table.take(positions), self.region[positions], time, stratum)

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The rows' values over regions and times, and over strata if the rows have them."""
        out = np.full(shape, None if values.dtype == object else np.nan)
        if self.stratum is not None:
            out[self.region, 0 if self.time is None else self.time, self.stratum] = values
        elif self.time is None:
            out[self.region] = values[:, None]
        else:
            out[self.region, self.time] = values
        return out

    def covers(self, shape: tuple[int, ...]) -> Bools:
        source = self if len(shape) == 3 else replace(self, stratum=None)
        return source.spread(np.ones(len(self.region)), shape) == 1


@dataclass(frozen=True)
class Joined:
    """``sources`` are the table, if there is one, and the polygons' columns."""

    regions: Regions
    times: np.ndarray | None
    sources: list[Source]
    exists: Bools | None = None
    strata: tuple[Label, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.regions), 1 if self.times is None else len(self.times)


def join(
    vector: Vector,
    table: Any,
    id: str | None,
    time: tuple[str, ...],
    variables: list[str],
    elsewhere: Collection[str],
    notes: Notes,
    strata: tuple[str, ...] = (),
) -> Joined:
    """The counts are the first of ``variables``, and those in ``elsewhere`` are no columns."""
    if table is None and strata:
        rows, kept = rows_of_single_strata(vector.table, strata, notes)
        vector = replace(vector, table=rows, geometry=vector.geometry[kept])
    labels = labels_of(vector.table, id)
    if table is None and (time or strata):
        return _from_repeated_polygons(vector, labels, id, time, strata, variables, notes)
    has_times = bool(time) and all(name in vector.table for name in time)
    is_dated = id is not None and has_times and labels.has_duplicates
    if not is_dated:
        advice = " For a row at each time, give time=, the name of a column of these polygons."
        advice += " For a row for each age or sex, give strata=." if table is None else ""
        advice += " Else keep one row each."
        require_distinct(labels, id, vector.what, advice)
    if table is None:
        regions = distinct_regions(vector, labels, notes)
        return Joined(regions, None, [Source(vector.table, regions.places)])

    keys = table_keys(table, "the table")
    ids = labels.unique()
    claimed = {name for name in (*variables, *time) if name in vector.table or name in elsewhere}
    claimed -= {*time} if is_dated else set()
    rows, owner = read_region_rows(keys, ids, id, time, variables, claimed, notes, strata)
    if strata:
        rows, kept = rows_of_single_strata(rows, strata, notes)
        owner = owner[kept]
    groups, stratum = read_strata(rows, strata) if strata else ((), None)
    times, when = _times_of(rows, time, len(ids), notes) if time else (None, None)
    by_id = Source(rows, owner, when, stratum)
    _require_one_row_each(by_id, ids, keys.id or id, variables)
    if is_dated and times is not None:
        joined = _with_dated_polygons(vector, labels, str(id), time, strata, by_id, times, keys, notes)
        return replace(joined, strata=groups)
    regions = distinct_regions(vector, labels, notes)
    sources = [replace(by_id, region=regions.places[owner]), Source(vector.table, regions.places)]
    return Joined(regions, times, sources, strata=groups)


def distinct_regions(vector: Vector, labels: pd.Index, notes: Notes) -> Regions:
    if isinstance(vector, PlacedVector):
        return vector.take_regions(notes)
    regions = make_regions(vector, labels, notes)
    warn_of_shared_polygons(vector, labels, notes)
    return regions


def _times_of(table: Table, time: tuple[str, ...], regions: int, notes: Notes) -> tuple[np.ndarray, Ints]:
    """The distinct times in order, and each row's position among them."""
    each = read_times(table, time, notes)
    times = np.sort(pd.unique(each))
    limits.require_at_most(len(times), limits.TIMES, "times", "Group them into longer periods.")
    _require_size(regions, times)
    check_for_codes(times, f"The times {' and '.join(time)!r} in {table.what}", notes)
    return times, np.searchsorted(times, each)


def _require_size(regions: int, times: np.ndarray) -> None:
    limits.require_at_most(regions * len(times), limits.REGION_TIMES, "region-times", "Use fewer times.")


def _from_repeated_polygons(
    vector: Vector,
    labels: pd.Index,
    id: str | None,
    time: tuple[str, ...],
    strata: tuple[str, ...],
    variables: list[str],
    notes: Notes,
) -> Joined:
    times, when = _times_of(vector.table, time, 1, notes) if time else (None, None)
    groups, stratum = read_strata(vector.table, strata) if strata else ((), None)
    if id is not None:
        owner, ids = pd.factorize(labels)
        _require_one_row_each(Source(vector.table, owner, when, stratum), ids, id, variables)
    regions, region = regions_over_time(vector, labels, id, notes)
    if times is None:
        require_distinct(regions.ids, id, vector.what, " The strata of a region must have the same polygon.")
    else:
        _require_size(len(regions), times)
    own = Source(vector.table, region, when, stratum)
    if id is None:
        _require_one_row_each(own, regions.ids, id, variables)
    joined = Joined(regions, times, [own], strata=groups)
    return replace(joined, exists=own.covers(joined.shape)) if regions.ids.has_duplicates else joined


def _with_dated_polygons(
    vector: Vector,
    labels: pd.Index,
    id: str,
    time: tuple[str, ...],
    strata: tuple[str, ...],
    by_id: Source,
    times: np.ndarray,
    keys: TableKeys,
    notes: Notes,
) -> Joined:
    """The polygons have a row for each id and time, and each row of the table takes the one of its own time."""
    owner, ids = pd.factorize(labels)
    table = by_id.table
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
    joined = Joined(regions, times, [replace(by_id, table=table, region=placed).take(kept), own])
    exists = own.covers(joined.shape)
    return joined if exists.all() else replace(joined, exists=exists)


def _require_one_row_each(source: Source, ids: pd.Index, id: str | None, variables: Collection[str]) -> None:
    keys = source.region if source.time is None else source.region + len(ids) * source.time
    if source.stratum is not None:
        keys = keys * (source.stratum.max() + 1) + source.stratum
    if not (repeated := pd.Index(keys).duplicated()).any():
        return
    raise InputError(
        f"The id {id!r} is repeated in {repeated.sum():,} rows of {source.table.what}"
        f"{'' if source.time is None else ' at one time'}{'' if source.stratum is None else ' in one stratum'}: "
        f"{first_few(ids[pd.unique(source.region[repeated])[:6]])}. "
        f"{_advice_on_repeats(source, keys, pd.unique(keys[repeated]), variables)}"
    )


def _advice_on_repeats(source: Source, keys: Ints, repeated: Ints, variables: Collection[str]) -> str:
    """Name the columns in which the rows of one region differ."""
    rows = np.flatnonzero(np.isin(keys, repeated[:_MOST_GROUPS]))
    sample = source.table.frame.iloc[rows].astype(str)
    varying = {name: column for name, column in sample.items() if column.groupby(keys[rows]).nunique().max() > 1}
    if not varying:
        return "The rows are copies of each other: remove the copies."
    sizes = {name: column.nunique() for name, column in varying.items() if name not in variables}
    groups = sorted((name for name in sizes if sizes[name] <= _MOST_GROUPS), key=sizes.__getitem__)
    found = ""
    where = "{column: value}"
    column = "column"
    if groups:
        values = varying[groups[0]].unique()
        found = f"They differ in {first_few(map(repr, groups), 3)}. "
        column = f'"{groups[0]}"'
        where = f'{{"{groups[0]}": "{values[0]}"}}'
    as_times = "If they are times, name their column in time=. " if source.time is None else ""
    return (
        f"{found}{as_times}If they are groups such as ages or sexes, name all such columns in strata=. If they are "
        f"outcomes such as causes, fit each with sda.fit_each({column}, ...) (each = in a workflow file), or keep "
        f'one with table={{"path": ..., "where": {where}}}.'
    )
