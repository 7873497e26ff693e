"""The times of the counts' rows, and those that were observed though they have no row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.period_lengths import skipped_times
from sdalgcp_dask.inputs.periods import Times
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.time_parts import names_time
from sdalgcp_dask.inputs.times import check_for_codes, read_periods, time_label

_FEW_ROWS = 3  # at one time, beside which another time may well have none
_STRAY_SHARE = 0.02  # of the cases, at each end of a list
_MANY_CASES = 30
_HALF_YEAR = np.timedelta64(183, "D")  # A first case may come months before its outbreak.


def times_of(table: Table, time: tuple[str, ...], counts: str, notes: Notes, fills: bool) -> tuple[Times, Ints]:
    """The distinct times in order, and each row's position among them."""
    fills = fills and time[0] not in table.as_is
    size = len(table.frame)
    every = read_periods(_with_other_rows(table, time) if fills else table, time, notes)
    each = every.values[:size]
    periods = every.take(np.unique(each, return_index=True)[1])
    advice = "Group them into longer periods" + ", as with the 'time_format' 'week'" * table.lists_cases
    limits.require_at_most(len(periods.values), limits.TIMES, "times", f"{advice}.")
    check_for_codes(periods.values, table, time)
    if periods.doubt is not None and periods.values.dtype.kind == "M":
        notes.add(f"The times {' and '.join(time)!r} in {table.what}: {periods.doubt}")
    if fills:
        periods = _with_empty_times(periods, every.values, table, time, counts, notes)
    return periods, np.searchsorted(periods.values, each)


def _with_other_rows(table: Table, time: tuple[str, ...]) -> Table:
    """The table's own times, then those that 'where' left out, then those of the whole that it is a part of."""
    others = [frame for frame in (table.unchosen, table.whole) if frame is not None]
    own = pd.DataFrame({name: table.column(name) for name in time})
    return replace(table, frame=pd.concat([own, *others], ignore_index=True)) if others else table


def _with_empty_times(
    periods: Times, every: np.ndarray, table: Table, time: tuple[str, ...], counts: str, notes: Notes
) -> Times:
    """A time with no case anywhere has no row, and without it every rate would be too high."""
    size = len(table.frame)
    own = every[:size]
    is_observed = _at_chosen_times(every, table)
    if table.lists_cases:
        stray = _far_from_the_rest(every[is_observed], periods.step)
        if stray[:size].any():
            table.doubt(
                counts,
                f"A few cases of {table.what} are dated far from the rest, and all the time between would count as "
                f"having none: {first_few(map(time_label, np.unique(own[stray[:size]])))}, in "
                f"{table.rows_named(stray[:size])}. Correct or remove any that is a slip.",
            )
        is_observed[np.flatnonzero(is_observed)[size:][stray[size:]]] = False
    times = np.unique(every[is_observed])
    skipped = skipped_times(times, periods.step)
    # A gap that 'where' made, as by choosing the summers, was not observed.
    made = np.searchsorted(times, np.setdiff1d(every, times))
    skipped = skipped[~np.isin(np.searchsorted(times, skipped), made)]
    times = np.union1d(times, skipped)
    if not (empty := np.setdiff1d(times, periods.values)).size:
        return periods
    found = f"{len(empty):,} times have no row at all in {table.what}: {first_few(map(time_label, empty))}."
    if skipped.size and not table.lists_cases and np.unique(own, return_counts=True)[1].min() > _FEW_ROWS:
        table.doubt(time[0], f"{found} If they had no cases, give each a row, or they would be left out.")
    limits.require_at_most(len(times), limits.TIMES, "times", "Check the first and the last, or use longer periods.")
    notes.add(f'{found} They are fitted with no cases. If they were not observed, give "as_is": ["{time[0]}"].')
    nearest = np.minimum(np.searchsorted(periods.values, times), len(periods.values) - 1)
    return replace(periods.take(nearest), values=times)


def _at_chosen_times(every: np.ndarray, table: Table) -> Bools:
    """Another disease's cases show when the list was kept. Those of a year that 'where' leaves out do not."""
    chosen = np.ones(len(every), bool)
    if table.unchosen is None:
        return chosen
    size = len(table.frame)
    rows = slice(size, size + len(table.unchosen))
    for name in table.unchosen.index.names:
        fails = table.unchosen.index.get_level_values(name).to_numpy(bool)
        kept = np.unique(np.concatenate([every[:size], every[rows][~fails]]))
        # A change from one wave or season to the next may fall inside a period.
        first, last = kept[[1, -2]] if len(kept) > 2 else kept[[0, -1]]
        if names_time(str(name)) or not (fails & (first <= every[rows]) & (every[rows] <= last)).any():
            chosen[rows] &= ~fails
    return chosen


def _far_from_the_rest(each: np.ndarray, step: np.timedelta64 | None) -> Bools:
    """The few cases beyond a gap that is over half as long as the rest of the list, and would have held many."""
    times = np.unique(each)
    grid = np.union1d(times, skipped_times(times, step))
    place = np.searchsorted(grid, each)
    ordered = np.sort(place)
    few = min(max(int(_STRAY_SHARE * len(each)), 2), len(each) // 10)
    first, last = ordered[[few, -few - 1]]
    span = last - first + 1
    empty = np.diff(ordered) - 1
    is_far = (2 * empty > span) & (empty * len(each) >= _MANY_CASES * span)
    is_far &= np.diff(grid[ordered]) > (_HALF_YEAR if grid.dtype.kind == "M" else 2)
    before, after = ordered[:-1][is_far], ordered[1:][is_far]
    far: Bools = (place <= before[after <= first].max(initial=-1)) | (
        place >= after[before >= last].min(initial=len(grid))
    )
    return far
