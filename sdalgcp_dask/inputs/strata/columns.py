"""Which columns of a stratified table belong to the region, which to the stratum, and what looks amiss in it."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import first_few
from sdalgcp_dask.inputs.strata.reading import Strata, label_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, spelled_alike
from sdalgcp_dask.inputs.tables.reading import Table
from sdalgcp_dask.inputs.tables.row_sources import Source

_USUAL_ROWS = 5


def rows_by_region(source: Source, name: str, is_exposure: bool) -> Source | None:
    """One row for each region and time, if its strata share this column's value.

    An exposure is a stratum's own unless the table shows otherwise, so it is never lent to a row that lacks one.
    """
    sites = source.region if source.time is None else source.region * (source.time.max() + 1) + source.time
    codes = distinct_cells(source.table, name)[0]
    rows = _one_row_each(codes + 1 if is_exposure else codes, sites)
    if rows is None or (is_exposure and len(rows) == len(sites)):
        return None
    return replace(source.take(rows), stratum=None)


def rows_by_stratum(source: Source, name: str, count: int) -> Source | None:
    """One row for each of the ``count`` strata, in order, if this column depends on the stratum alone."""
    assert source.stratum is not None
    rows = _one_row_each(distinct_cells(source.table, name)[0], source.stratum)
    return source.take(rows) if rows is not None and len(rows) == count else None


def _one_row_each(codes: Ints, groups: Ints) -> Ints | None:
    """For each group that has a value, a row that holds it. None if a group has two. An empty cell's code is -1."""
    given = np.flatnonzero(codes >= 0)
    chosen = np.full(groups.max() + 1, -1)
    chosen[groups[given]] = given
    return chosen[chosen >= 0] if given.size and (codes[chosen[groups[given]]] == codes[given]).all() else None


def doubt_stray_levels(strata: Strata, table: Table) -> None:
    """A slip of the pen makes a stratum of its own, whose baseline then explains its counts away."""
    sizes = strata.has_row.sum(axis=(0, 1))
    for position, name in enumerate(strata.names):
        rows = pd.Series(sizes).groupby([str(label[position]) for label in strata.labels]).sum()
        if (stray := spelled_alike(rows.index) | ((rows == 1) & (rows.median() >= _USUAL_ROWS))).any():
            table.doubt(
                name,
                f"Some levels of {name!r} in {table.what} occur only once, or are spelled much like another: "
                f"{first_few(map(repr, rows.index[stray]))}. Correct any that is a slip.",
            )


def doubt_hidden_strata(strata: Strata, table: Table, response: str) -> None:
    hidden = np.ravel((strata.high > 0).any(axis=(0, 1)) & ~(strata.low > 0).any(axis=(0, 1)))
    if hidden.any():
        table.doubt(
            response,
            f"Every count of {hidden.sum():,} strata may be zero, so they would be fitted with no cases at all: "
            f"{first_few(map(label_text, compress(strata.labels, hidden)))}. If a suppressed count is at least 1, say "
            "so with suppressed=. Otherwise merge these strata with others, or leave them out with 'where'.",
        )
