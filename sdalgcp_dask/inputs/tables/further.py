"""The tables of a list beside that of the counts, such as one of people, joined on the keys that they share."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few
from sdalgcp_dask.inputs.strata.ages import Band, age_bands, parse_band, parts_of
from sdalgcp_dask.inputs.strata.reading import Label, level_text, read_strata, rows_of_single_strata
from sdalgcp_dask.inputs.tables.codes import decoded
from sdalgcp_dask.inputs.tables.ids import find_ids
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, parse_numbers
from sdalgcp_dask.inputs.tables.reading import layout_of, open_table, stacked
from sdalgcp_dask.inputs.tables.row_sources import Lookup, Source, differing_columns
from sdalgcp_dask.inputs.tables.rows import id_column, read_region_rows, select_rows
from sdalgcp_dask.inputs.tables.table import Roles, Table, TableKeys, listed_keys
from sdalgcp_dask.inputs.times.parts import names_years
from sdalgcp_dask.inputs.times.periods import Times
from sdalgcp_dask.inputs.times.reading import read_periods, time_label

_OLDEST_CASE = 125  # Above are codes for an unknown age.
_YEAR_NAMES = ("year", "ano", "a\u00f1o", "ann\u00e9e", "annee", "anno", "jahr", "jaar")


@dataclass(frozen=True)
class _Axis:
    """A code for each row of a table, and for each of the counts' regions, times or strata."""

    names: tuple[str, ...]
    rows: Ints
    cells: Ints


@dataclass(frozen=True)
class _StratumAxis(_Axis):
    own: Ints  # each row's stratum, in the table's own levels
    parts: Ints  # how many of those make up each code


@dataclass(frozen=True)
class FurtherTable:
    """``owner`` is each row's position among the distinct ids, if the table has ids."""

    table: Table
    owner: Ints | None
    roles: Roles
    has_their_levels: bool = False  # the counts come from a list of cases, which was grouped by this table's ages

    @classmethod
    def read(cls, given: TableKeys, main: TableKeys, ids: pd.Index, roles: Roles, notes: Notes) -> "FurtherTable":
        table = given.path
        if given.count is not None:
            raise InputError(f"'count' is for the table of the counts {roles.variables[0]!r}, not for {table.what}.")
        owner = None
        if given.id is not None or given.wide is not None or id_column(table, roles.id) in table:
            # People who live off the map do no harm, and those who are missing from it are refused later.
            table, owner = read_region_rows(replace(given, unmatched="drop"), ids, roles, notes)
        else:
            table = select_rows(table, np.arange(len(table.frame)), given.where, notes)[0]
            table.require_even()
        if not any(name in table for name in roles.variables if name not in (roles.id, *roles.time, *roles.strata)):
            notes.add(f"The formula uses no column of {table.what}.")
        table, kept = rows_of_single_strata(table, table.among(roles.strata), notes)
        return cls(table, None if owner is None else owner[kept], roles, main.count is not None)

    def levels(self, name: str) -> list[str]:
        return [str(level) for (level,) in read_strata(self.table, (name,))[0]]

    def with_its_bands(self, cases: Table) -> Table:
        """A list of cases, with each age replaced by the narrowest band of this table that holds it."""
        for name in cases.among(self.table.among(self.roles.strata)):
            levels = self.levels(name)
            bands = self._bands(name)
            spelled = {level.casefold(): level for level in levels}
            codes, cells = distinct_cells(cases, name)
            found: list[Any] = []
            for text in map(level_text, cells):
                age = None if text.startswith("#") else _age_of_case(text)
                holders = (level for band, level in bands if age and (band == age or band.holds(age)))
                found.append(text if text in levels else spelled.get(text.casefold()) or next(holders, text))
            if found != list(map(level_text, cells)):
                cases = cases.with_columns({name: np.array([*found, None], object)[codes]})
                cases = cases.noting(f"{name!r}: grouped as in {self.table.what}")
        return cases

    def summed_into_its_bands(
        self, counts: Source, labels: tuple[Label, ...], absent_is_zero: bool
    ) -> tuple[Source, tuple[Label, ...]]:
        """Counts whose ages are finer than this table's, and their strata."""
        names = self.roles.strata
        response, *variables = self.roles.variables
        for name in self.table.among(names):
            ages = [str(label[names.index(name)]) for label in labels]
            if not (bands := self._bands_around(name, list(dict.fromkeys(ages)), absent_is_zero)):
                continue
            wider = np.array([bands[age] for age in ages])[counts.stratum]
            table = counts.table.with_columns({name: wider})
            labels, stratum = read_strata(table, names)
            counts = replace(counts, table=table, stratum=stratum)
            _, first, cell, sizes = np.unique(counts.cells, return_index=True, return_inverse=True, return_counts=True)
            cases = decoded(parse_numbers(table, response)[0], table, response, HeldNotes())
            is_whole = absent_is_zero or (sizes == pd.Series(bands).value_counts()[wider[first]].to_numpy()).all()
            codes = (distinct_cells(table, each)[0] for each in variables if each in table)
            if not (is_whole and (cases >= 0).all() and all((each == each[first][cell]).all() for each in codes)):
                raise InputError(
                    f"{table.what} has finer ages than {self.table.what}, and cannot be summed into its bands: some "
                    "counts are absent, hidden or missing, or a covariate differs by age. Give both the same bands, "
                    'or absent="zero" if that is what an absent row means.'
                )
            counts = counts.take(first)
            table = counts.table.with_columns({response: np.bincount(cell, cases)})
            counts = replace(counts, table=table.noting(f"{name!r}: summed into the bands of {self.table.what}"))
        return counts, labels

    def _bands(self, name: str) -> list[tuple[Band, str]]:
        """The levels that are ages, the narrowest first."""
        levels = self.levels(name)
        bands = [(band, level) for level, band in zip(levels, age_bands(name, levels), strict=True) if band]
        return sorted(bands, key=lambda each: (each[0].stop - each[0].start, -each[0].start))

    def _bands_around(self, name: str, ages: list[str], may_have_gaps: bool) -> dict[str, str]:
        """The narrowest band that holds each of the ages, if each has one, none overlap and some share a band."""
        theirs = age_bands(name, ages)
        known = sorted(filter(None, theirs))
        if len(known) < len(ages) or any(earlier.stop > later.start for earlier, later in pairwise(known)):
            return {}
        bands = [each for each in self._bands(name) if may_have_gaps or parts_of(each[0], known)]
        found = {
            age: level
            for band, level in reversed(bands)
            for age, own in zip(ages, theirs, strict=True)
            if own and (band == own or band.holds(own))
        }
        return found if len(set(found.values())) < len(found) == len(ages) else {}

    def further_strata(self, labels: Sequence[Label], chosen: Collection[str]) -> list[Label]:
        """Those that have people here, and no row among the counts. The columns ``chosen`` by 'where' gain no level."""
        names = self.roles.strata
        if not names or not all(name in self.table for name in names):
            return []
        columns = []
        for name, levels in zip(names, zip(*read_strata(self.table, names)[0], strict=True), strict=True):
            meant = self._meanings(name, labels)
            columns.append([meant.get(str(level), None if name in chosen else level) for level in levels])
        found: Iterable[tuple[Any, ...]] = zip(*columns, strict=True)
        return [label for label in dict.fromkeys(found) if label not in labels and None not in label]

    def _meanings(self, name: str, labels: Sequence[Label]) -> dict[str, Any]:
        """The counts' level that each of this table's is, or is a part of. None for a band that is not needed."""
        theirs = list(dict.fromkeys(label[self.roles.strata.index(name)] for label in labels))
        levels = self.levels(name)
        bands = age_bands(name, levels)
        meant: dict[str, Any] = {}
        their_bands = age_bands(name, theirs)
        # Where the counts' ages are lower bounds, 5 is not the same as this table's 5.
        wide = sum(each.stop - each.start > 1 for each in filter(None, their_bands))
        are_wide = not self.has_their_levels and 2 * wide > len(theirs)
        for level, band in zip(theirs, their_bands, strict=True):
            same = [each for each in levels if each == str(level)]
            same = same or [each for each in levels if each.casefold() == str(level).casefold()]
            parts = [levels[part] for part in parts_of(band, bands)] if band else []
            if not (parts := (parts or same) if are_wide else (same or parts)):
                raise InputError(
                    f"{self.table.what} has no rows whose {name!r} is {level!r}. It has {first_few(levels, 12)}. "
                    "If these are the same under other names, spell them alike in both tables. To leave out counts "
                    f'that have no people, list the levels to keep in their table\'s "where": {{"{name}": [...]}}.'
                )
            meant |= dict.fromkeys(parts, level)
        used = [band for level, band in zip(levels, bands, strict=True) if band and level in meant]
        for level, band in zip(levels, bands, strict=True):
            if band and any(band.start < other.stop and other.start < band.stop for other in used):
                meant.setdefault(level, None)
        return meant

    def lookup(
        self, owners: Ints, times: Times | None, labels: Sequence[Label], polygons: Source | None, notes: Notes
    ) -> Lookup:
        """``owners`` is each region's position among the distinct ids."""
        table = self.table
        ages = self._by_stratum(labels)
        axes = [self._by_region(owners, polygons), self._by_time(times, notes), ages]
        shared = [axis for axis in axes if axis is not None]
        if not shared:
            raise InputError(
                f"{table.what} shares no key with the counts. Give it the id, the time or a stratum. If it has its own "
                'name for the ids, give {"path": ..., "id": NAME}.'
            )
        rows = np.flatnonzero(np.all([np.isin(axis.rows, axis.cells) for axis in shared], axis=0))
        sizes = [max(axis.rows.max(), axis.cells.max()) + 1 for axis in shared]
        keys = np.ravel_multi_index([axis.rows[rows] for axis in shared], sizes)
        joined_on = tuple(name for axis in shared for name in axis.names)
        names = first_few(map(repr, joined_on))
        if not rows.size:
            raise InputError(f"No row of {table.what} has the same {names} as any count.")
        table = table.take(rows).noting(f"joined: on {names}, with {len(rows):,} of its {len(table.frame):,} rows")
        distinct = keys if ages is None else keys * (ages.own.max() + 1) + ages.own[rows]
        if pd.Index(distinct).has_duplicates:
            varying = [name for name in differing_columns(table, distinct) if name not in self.roles.variables]
            raise InputError(
                f"{table.what} has several rows for one {names}"
                f"{f', which differ in {first_few(map(repr, varying), 3)}' if varying else ''}. Keep one with the "
                "table's 'where', or name that column in strata= or time=."
            )
        entry, known = pd.factorize(keys)
        cells = np.ix_(*(np.zeros(1, int) if axis is None else axis.cells for axis in axes))
        grid = np.broadcast_arrays(*(each for each, axis in zip(cells, axes, strict=True) if axis is not None))
        entries = pd.Index(known).get_indexer(np.ravel_multi_index(grid, sizes).ravel()).reshape(grid[0].shape)
        lookup = Lookup(table, entries, axes[1] is not None, ages is not None, joined_on)
        if ages is None or ages.parts.max() == 1:
            return lookup
        keyed = (*self.roles.exposures, self.roles.id, *self.roles.time, *self.roles.strata)
        if others := [name for name in self.roles.variables if name in table and name not in keyed]:
            raise InputError(
                f"{table.what} has finer ages than the counts, and {others[0]!r} cannot be summed over them."
            )
        parts = ages.parts[np.unravel_index(known, sizes)[-1]]
        return replace(lookup, table=table.noting("ages: summed into the counts' bands"), entry=entry, parts=parts)

    def _by_region(self, owners: Ints, polygons: Source | None) -> "_Axis | None":
        """By id; or by a column that the polygons have too, such as that of their districts."""
        if self.owner is not None:
            return _Axis((self.roles.id or "region",), self.owner, owners)
        taken = (*self.roles.time, *self.roles.strata, "geometry")
        own = [name for name in self.table.frame.columns if name not in taken]
        if polygons is None or not (shared := polygons.table.among(own)):
            return None
        name = min(shared, key=lambda name: name in self.roles.variables)
        codes, cells = distinct_cells(polygons.table, name)
        theirs = np.empty(len(owners), np.int64)
        theirs[polygons.region] = np.where(codes < 0, len(cells), codes)
        return _Axis((name,), find_ids(self.table.column(name), pd.Index(cells), self.table.what), theirs)

    def _by_time(self, times: Times | None, notes: Notes) -> "_Axis | None":
        """By the same times; or by years, each of which serves the periods whose middle it holds."""
        table = self.table
        names = self.roles.time
        if not all(name in table for name in names):
            names = tuple(name for name in table.frame.columns if isinstance(name, str) and names_years(name))
            names = tuple(name for name in names if name in self.roles.time or name.lower() in _YEAR_NAMES)[:1]
        if times is None or not names:
            return None
        own = read_periods(table, names, notes).values
        theirs = times.values
        are_years = own.dtype.kind == "i" and own.min() > 1000 and own.max() < 3000
        if are_years and theirs.dtype.kind == "M":
            half = np.diff(theirs).min() // 2 if len(theirs) > 1 else np.timedelta64(0, "s")
            is_weekly = half == np.timedelta64(84, "h")
            middles = theirs + is_weekly * half * {"start": 1, "end": -1, None: 0}[times.dated]
            theirs = middles.astype("datetime64[Y]").astype(np.int64) + 1970
        elif are_years and names != self.roles.time:
            theirs = np.floor(theirs).astype(np.int64)
        cells, distinct = pd.factorize(theirs)
        is_alike = (own.dtype.kind == "M") == (theirs.dtype.kind == "M")
        if not is_alike or ((rows := pd.Index(distinct).get_indexer(own)) < 0).all():
            raise InputError(
                f"{table.what} has none of the counts' times: {first_few(map(time_label, np.unique(own)), 3)}, against "
                f"{first_few(map(time_label, times.values), 3)}."
            )
        return _Axis(names, rows, cells)

    def _by_stratum(self, labels: Sequence[Label]) -> "_StratumAxis | None":
        names = self.table.among(self.roles.strata)
        if not names:
            return None
        meant = [self._meanings(name, labels) for name in names]
        columns = [self.roles.strata.index(name) for name in names]
        cells, theirs = pd.factorize(pd.Series([tuple(label[column] for column in columns) for label in labels]))
        places = {label: place for place, label in enumerate(theirs)}
        own, stratum = read_strata(self.table, names)
        found = np.array([places.get(tuple(map(dict.get, meant, map(str, label))), -1) for label in own])
        uses = [Counter(each.values()) for each in meant]
        parts = [prod(each[level] for each, level in zip(uses, label, strict=True)) for label in theirs]
        return _StratumAxis(names, found[stratum], cells, stratum, np.array(parts))


def _age_of_case(text: str) -> Band | None:
    try:
        years = np.floor(float(text))
    except ValueError:
        return parse_band(text)
    return Band(years, years + 1) if 0 <= years < _OLDEST_CASE else None


def open_tables(source: Any, roles: Roles, notes: Notes) -> dict[tuple[int, ...], TableKeys]:
    """The tables of a list by their positions, opened, with that of the counts first. One alone is left as it is.

    Those with the same columns and keys, such as a file for each year, become one.
    """
    listed = listed_keys(source, "the table")
    if len(listed) == 1:
        return {(0,): listed[0]}
    tables = []
    for position, each in enumerate(listed):
        wanted = roles.wanted(each)
        table = open_table(each, {*wanted, *_YEAR_NAMES}, f"table {position + 1}", notes)
        tables.append(table.recased(wanted.difference(roles.claimed)))
    kinds = [(repr(replace(each, path=None)), layout_of(table)) for each, table in zip(listed, tables, strict=True)]
    groups = [tuple(place for place, own in enumerate(kinds) if own == kind) for kind in dict.fromkeys(kinds)]
    opened = {group: replace(listed[group[0]], path=stacked([tables[place] for place in group])) for group in groups}

    def merit(position: tuple[int, ...]) -> tuple[bool, bool, bool]:
        each = opened[position]
        has_counts = roles.variables[0] in (each.count, each.wide) or roles.variables[0] in each.path
        has_times = each.wide is not None or all(name in each.path for name in roles.time)
        return has_counts, has_times, id_column(each.path, each.id or roles.id) in each.path

    return {position: opened[position] for position in sorted(opened, key=merit, reverse=True)}
