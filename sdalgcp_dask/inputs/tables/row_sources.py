"""Tables whose rows have been placed among the regions, times and strata, and why several rows may share a place."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import HeldNotes, InputError, first_few
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, parse_numbers
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.parts import words_of
from sdalgcp_dask.inputs.times.periods import Times
from sdalgcp_dask.inputs.times.reading import read_periods

_MOST_GROUPS = 200  # values of a column that is named as the reason why rows repeat
_COUNT = re.compile(
    "n|counts?|cnt|freq|frequency|cases|deaths|events|observed|obs|anzahl|f(?:\u00e4|ae)lle|fallzahl|aantal|antal"
    "|casos|casi|cas|[o\u00f3]bitos|muertes|defunciones|d[e\u00e9]c[e\u00e8]s|cantidad|quantidade|effectif"
)
_FILLER = re.compile(
    "case|death|fall|of|de|no|nb|num|number|numero|nombre|new|total|confirmed|confirmados|reported|daily|weekly"
)
_FEWEST_CELLS = 10
_FULL = 0.9  # a share of the regions, times and strata
_BEYOND_CHANCE = 3  # standard deviations
_SUM_THE_ROWS = (
    "If a row may stand for several cases, sum the rows by region, time and stratum, leave 'count' out, and give "
    'absent="zero".'
)


@dataclass(frozen=True)
class Source:
    """A table whose rows belong to regions, and to times and strata unless those are None."""

    table: Table
    region: Ints
    time: Ints | None = None
    stratum: Ints | None = None

    @property
    def by_time(self) -> bool:
        return self.time is not None

    @property
    def by_stratum(self) -> bool:
        return self.stratum is not None

    @property
    def cells(self) -> Ints:
        """A number for each row's region, time and stratum."""
        cells = self.region
        for axis in (self.time, self.stratum):
            cells = cells if axis is None else cells * (axis.max() + 1) + axis
        return cells

    def take(self, positions: Ints) -> "Source":
        time = None if self.time is None else self.time[positions]
        stratum = None if self.stratum is None else self.stratum[positions]
        return Source(self.table.take(positions), self.region[positions], time, stratum)

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The rows' values as (n, T, S), repeated along an axis that they lack."""
        own = shape[0], shape[1] if self.by_time else 1, shape[2] if self.by_stratum else 1
        out = np.full(own, None if values.dtype == object else np.nan)
        out[self.region, 0 if self.time is None else self.time, 0 if self.stratum is None else self.stratum] = values
        return out if own == shape else np.broadcast_to(out, shape).copy()

    def covers(self, shape: tuple[int, ...]) -> Bools:
        return self.spread(np.ones(len(self.region)), shape) == 1

    def counted(self, name: str, variables: Collection[str]) -> "Source":
        """From a row for each case, a row for each region, time and stratum that has any, with their number."""
        table = self.table
        if name in table:
            raise InputError(
                f"{table.what} has a column {name!r} already, so 'count' cannot make one. "
                "If it holds counts, sum the rows by region, time and stratum, "
                'leave that key out, and give absent="zero".'
            )
        _, first, cell, sizes = np.unique(self.cells, return_index=True, return_inverse=True, return_counts=True)
        for column in table.among(variables):
            codes = distinct_cells(table, column)[0]
            if (differs := codes != codes[first][cell]).any():
                raise InputError(
                    f"{column!r} differs between cases of {table.what} that are counted together: "
                    f"{table.rows_named(differs)}. Name it in strata=, or leave it out of the formula."
                )
        rows = self.take(first)
        table = rows.table.with_columns({name: sizes})
        return replace(rows, table=table.noting(f"count: {len(cell):,} cases, a row each, are counted into {name!r}"))


@dataclass(frozen=True)
class Lookup:
    """A table that has only some of the keys, so that one entry may serve many regions, times or strata.

    ``entries`` is (n, T, S), with one place along an axis that the table lacks, and -1 where it has nothing. An entry
    is a row; or with ``parts``, the sum of the rows whose ``entry`` it is, which must be that many.
    """

    table: Table
    entries: Ints
    by_time: bool
    by_stratum: bool
    keys: tuple[str, ...] = ()  # the columns on which it is joined
    entry: Ints | None = None
    parts: Ints | None = None

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if self.entry is not None:
            values = np.where(np.bincount(self.entry) == self.parts, np.bincount(self.entry, values), np.nan)
        found = np.append(values, np.array([None if values.dtype == object else np.nan]))[self.entries]
        return np.broadcast_to(found, shape).copy()


def differing_columns(table: Table, cells: Ints) -> dict[str, list[str]]:
    """The columns, with their values, in which rows of one cell differ. Those with the fewest values come first."""
    repeated = pd.unique(cells[pd.Index(cells).duplicated()])
    rows = np.flatnonzero(np.isin(cells, repeated[:_MOST_GROUPS]))
    sample = table.frame.iloc[rows].astype(str)
    varying = [
        (str(name), list(own.unique())) for name, own in sample.items() if own.groupby(cells[rows]).nunique().max() > 1
    ]
    return dict(sorted(varying, key=lambda each: len(each[1])))


def advice_on_repeats(table: Table, cells: Ints, variables: Collection[str], has_time: bool) -> str:
    varying = differing_columns(table, cells)
    as_cases = 'If each row is one case, give {"path": ..., "count": NAME}.'
    if not varying:
        return f"The rows are copies of each other: remove the copies. {as_cases}"
    groups = [name for name, values in varying.items() if name not in variables and len(values) <= _MOST_GROUPS]
    found = f"They differ in {first_few(map(repr, groups), 3)}. " if groups else ""
    column, value = (f'"{groups[0]}"', f'"{varying[groups[0]][0]}"') if groups else ("column", "value")
    as_times = "" if has_time else "If they are times, name their column in time=. "
    return (
        f"{found}{as_times}If they are groups such as ages or sexes, name all such columns in strata=. If they are "
        f"outcomes such as causes, fit them jointly with outcomes={column}, or each alone with "
        f"sda.fit_each({column}, ...) (each = in a workflow file), or keep "
        f'one with table={{"path": ..., "where": {{{column}: {value}}}}}. {as_cases}'
    )


def doubt_counted_rows(rows: Source, counts: str, cells: int, used: Collection[str]) -> None:
    """A list of cases may hold counts already. ``cells`` counts all places, and ``used`` columns have other roles."""
    table = rows.table
    for name in table.frame.columns.drop_duplicates(keep=False):
        words = [word for word in words_of(str(name)) if not _FILLER.fullmatch(word)]
        if name in used or not words or not all(map(_COUNT.fullmatch, words)):
            continue
        values = parse_numbers(table, name)[0]
        values = values[np.isfinite(values)]
        # A case's own number never repeats, and a tumour's stage N starts at 0.
        if len(np.unique(values)) < len(values) and values.max() > 1 and (name != "N" or values.min() > 0):
            table.doubt(
                name, f"Each row of {table.what} is counted as one case, but {name!r} holds counts. {_SUM_THE_ROWS}"
            )
    sizes = np.unique(rows.cells, return_counts=True)[1]
    if len(sizes) >= max(_FEWEST_CELLS, _FULL * cells) and not np.ptp(sizes):
        fault = f"Each row of {table.what} is counted as one case, but that makes every count {sizes[0]}."
        table.doubt(counts, f"{fault} {_SUM_THE_ROWS}")


def doubt_shared_cases(table: Table, time: tuple[str, ...], counts: str) -> None:
    """Different cases may have equal rows. But then two files' numbers of each row differ as Poisson counts do."""
    if table.parts is None:
        return
    rows = pd.util.hash_pandas_object(table.frame.astype(str), index=any(table.frame.index.names)).to_numpy()
    times = read_periods(table, time, HeldNotes()) if time else Times(np.zeros(len(rows)))
    when = times.values if times.days is None else times.days
    files = {part: (rows[table.parts == part], when[table.parts == part]) for part in np.unique(table.parts)}
    for one, other in combinations(files, 2):
        pair = files[one], files[other]
        first, last = max(own.min() for _, own in pair), min(own.max() for _, own in pair)
        ours, theirs = (each[(first <= own) & (own <= last)] for each, own in pair)
        kinds = np.unique(np.concatenate([ours, theirs]), return_inverse=True)[1]
        sums, gaps = np.bincount(kinds), np.bincount(kinds, np.repeat([1, -1], [len(ours), len(theirs)]))
        if sums.sum() - gaps @ gaps > max(sums.sum() / 2, _BEYOND_CHANCE * np.sqrt(2 * sums @ (sums - 1))):
            table.doubt(
                counts,
                f"Files {one + 1} and {other + 1} of {table.what} share {(sums - abs(gaps)).sum() / 2:,.0f} rows, as "
                "downloads that overlap do, so those cases would count twice. Remove them from one file.",
            )
