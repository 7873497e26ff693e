"""Which columns of a stratified table belong to the region, which to the stratum, and what looks amiss in it."""

from dataclasses import replace
from itertools import compress, permutations

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.age_bands import parse_band
from sdalgcp_dask.inputs.joining import Source
from sdalgcp_dask.inputs.numbers import distinct_cells
from sdalgcp_dask.inputs.strata import Strata, label_text

_LEAST_CASES = 30  # A smaller count may well be the sum of the others by chance.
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


def warn_of_doubtful_strata(strata: Strata, formula: Formula, notes: Notes) -> None:
    _warn_of_stray_levels(strata, notes)
    _warn_of_summed_levels(strata, notes)
    _warn_of_nested_bands(strata, notes)
    _warn_of_hidden_strata(strata, notes)
    exposures = formula.offset_variables
    if exposures and len(strata.labels) > 1 and strata.columns.keys().isdisjoint(exposures):
        notes.add(
            f"The exposure in {formula.offset_label} is the same in every stratum of a region. If it is the "
            "region's total, rates are not per person: give each stratum's own population."
        )


def _warn_of_stray_levels(strata: Strata, notes: Notes) -> None:
    """A slip of the pen makes a stratum of its own, whose baseline then explains its counts away."""
    sizes = strata.has_row.sum(axis=(0, 1))
    for position, name in enumerate(strata.names):
        rows = pd.Series(sizes).groupby([str(label[position]) for label in strata.labels]).sum()
        alike = rows.index.str.casefold().str.replace(" ", "").str.replace("\u2013", "-").duplicated(keep=False)
        if (stray := alike | ((rows == 1) & (rows.median() >= _USUAL_ROWS))).any():
            notes.add(
                f"Some levels of {name!r} occur only once, or are spelled much like another, and each is fitted as a "
                f"stratum of its own: {first_few(map(repr, rows.index[stray]))}. Correct any that is a slip."
            )


def _warn_of_summed_levels(strata: Strata, notes: Notes) -> None:
    """A code such as 0 or 9 may stand for both sexes."""
    counts = np.nansum(strata.low, axis=1)
    for position, name in enumerate(strata.names):
        codes, levels = pd.factorize(np.array([label[position] for label in strata.labels], dtype=object))
        by_level = counts @ (codes[:, None] == np.arange(len(levels)))
        top = by_level.sum(axis=0).argmax()
        if len(levels) > 2 and by_level[:, top].sum() >= _LEAST_CASES and (2 * by_level[:, top] == counts.sum(1)).all():
            notes.add(
                f"The counts whose {name!r} is {levels[top]!r} are the sums of all the others, and it is fitted as a "
                "stratum. If it is their total, every case counts twice: leave it out with the table's 'where'."
            )


def _warn_of_nested_bands(strata: Strata, notes: Notes) -> None:
    """A table may give a subtotal such as 0-64 beside its parts. Bands that differ by region or time are no fault."""
    seen = ~np.isnan(strata.low)
    for position, name in enumerate(strata.names):
        bands = {index: band for index, label in enumerate(strata.labels) if (band := parse_band(label[position]))}
        others = [label[:position] + label[position + 1 :] for label in strata.labels]
        wide = [
            strata.labels[outer][position]
            for outer, inner in permutations(bands, 2)
            if others[outer] == others[inner]
            and bands[outer].holds(bands[inner])
            and (seen[..., outer] & seen[..., inner]).any()
        ]
        if wide:
            notes.add(
                f"Some bands of {name!r} include others, and each is fitted as a stratum: "
                f"{first_few(map(repr, dict.fromkeys(wide)))}. If they are subtotals, their cases count twice: leave "
                "them out with the table's 'where'."
            )


def _warn_of_hidden_strata(strata: Strata, notes: Notes) -> None:
    hidden = np.ravel((strata.high > 0).any(axis=(0, 1)) & ~(strata.low > 0).any(axis=(0, 1)))
    if hidden.any():
        notes.add(
            f"Every count of {hidden.sum():,} strata may be zero, so they are fitted with no cases at all: "
            f"{first_few(map(label_text, compress(strata.labels, hidden)))}. Fitted counts and rates are then too low "
            "by the cases that are suppressed there. If a suppressed count is at least 1, say so with suppressed=."
        )
