"""The counts' distinct times, with those that have no row at all; and whether their periods change in length."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.exposure import exposed_counts
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.parts import names_time
from sdalgcp_dask.inputs.times.periods import Times
from sdalgcp_dask.inputs.times.reading import check_for_codes, positions_of, read_periods, time_label

_ALIKE = 1.2  # a ratio of lengths, which months stay within
_UNLIKE = 1.5  # and one of gaps, which dekads stay within
_LEAST_CASES = 30  # in one period, for its rate to show how long it is
_NEARBY = 7  # periods, centred on one
_MOST_STEPS = 1_000_000
_FEW_ROWS = 3  # at one time, beside which another time may well have none
_STRAY_SHARE = 0.02  # of the cases, at each end of a list
_MANY_CASES = 30
_PLAIN_SHARE = 0.2  # of a period, that a list does not reach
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
        if every.days is not None and len(periods.values) > 1:
            _doubt_partial_periods(every.take(np.flatnonzero(_at_chosen_times(every.values, table))), table, counts)
    return periods, np.searchsorted(periods.values, each)


def _grid(times: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The times in months if that loses nothing; the longest step that reaches all; and the least gap in such steps."""
    if times.dtype.kind == "M" and (times.astype("datetime64[M]") == times).all():
        times = times.astype("datetime64[M]")
    gaps = np.diff(times.astype(np.int64))
    step = int(np.gcd.reduce(gaps))
    return times, step, gaps.min() / step


def skipped_times(times: np.ndarray, known_step: np.timedelta64 | None) -> np.ndarray:
    """The times that a regular series lacks between its first and its last."""
    if known_step is not None:
        first, last = times[[0, -1]].astype(f"datetime64[{np.datetime_data(known_step.dtype)[0]}]")
        return np.setdiff1d(np.arange(first, last, known_step).astype(times.dtype), times)
    if len(times) < 3 or times.dtype.kind == "f":
        return times[:0]
    own, step, least_gap = _grid(times)
    # Dekads and the last days of months are whole days apart, but are no daily series.
    if least_gap > 7 or np.ptp(own.astype(np.int64)) // step > _MOST_STEPS:
        return times[:0]
    return np.setdiff1d(np.arange(own[0], own[-1], step).astype(times.dtype), times)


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
    names = None if periods.names is None else np.where(np.isin(times, empty), "", periods.names[nearest])
    return replace(periods.take(nearest), values=times, names=names)


def _doubt_partial_periods(cases: Times, table: Table, counts: str) -> None:
    """An outbreak fades in and out, but a list that was cut inside a period stops at its full rate."""
    assert cases.days is not None and cases.step is not None
    for verb, day, sign in (("starts", cases.days.min(), 1), ("ends", cases.days.max(), -1)):
        start = cases.values[cases.days == day][0].astype(f"datetime64[{np.datetime_data(cases.step.dtype)[0]}]")
        period = np.arange(start, start + cases.step, dtype="datetime64[D]")
        lacking = np.count_nonzero(sign * (period - day).astype(int) < 0)
        inward = sign * (cases.days - day).astype(int)
        daily = np.bincount(inward[inward < 2 * len(period)])
        # Weekends, and dates that stand for their week or month, leave gaps inside the list too.
        longest_gap = np.diff(np.unique(inward)[: np.count_nonzero(daily) + 1]).max(initial=0)
        is_plain = lacking > max(_PLAIN_SHARE * len(period), longest_gap) and daily[:lacking].sum() >= _MANY_CASES
        if is_plain and 2 * daily[: max(lacking // 4, 2)].mean() > daily.mean():
            table.doubt(
                counts,
                f"The list of cases in {table.what} {verb} abruptly on {day}, so it lacks {lacking} days of the period "
                f"from {period[0]} to {period[-1]}, which would pass for a low risk. Remove that period's cases.",
            )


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
    is_early = place <= before[after <= first].max(initial=-1)
    return is_early | (place >= after[before >= last].min(initial=len(grid)))


def change_of_length(data: ModelData, times: Times) -> str | None:
    """The fault, if some periods are longer than others and the exposure does not say so."""
    spans = _gaps(times) if times.lengths is None else times.lengths
    unlike = _UNLIKE if times.lengths is None else _ALIKE
    if not (spans > unlike * np.fmin.reduce(spans)).any():
        return None
    exposure, seen = exposed_counts(data)
    rows, people, cases = (np.where(seen, each, 0).sum(axis=(0, 2)) for each in (1, exposure, data.low))
    lengths = np.where(rows > 0, _lengths_among(spans, cases, people) if times.lengths is None else spans, np.nan)
    least = np.fmin.reduce(lengths)
    short = lengths <= _ALIKE * least
    long = lengths > unlike * least

    def follows(amounts: Floats, units: Floats, long: Bools, short: Bools) -> bool:
        """Whether amounts per unit are nearer to the ratio of the lengths than to being equal."""
        ratio = np.median(spans[long]) / spans[short].mean()
        return bool(amounts[long].sum() * units[short].sum() > ratio**0.5 * amounts[short].sum() * units[long].sum())

    if not long.any() or follows(people, rows, long, short):
        return None
    # Long gaps may as well be periods that were not counted. Near short ones, a season or a trend does not mislead.
    if times.lengths is None and _are_whole_steps_apart(times.values):
        wide = (spans > unlike * least) & (rows > 0)
        meeting = wide & maximum_filter1d(short, _NEARBY), short & maximum_filter1d(wide, _NEARBY)
        if not follows(cases, people, long, short) or (meeting[0].any() and not follows(cases, people, *meeting)):
            return None
    first, second = sorted((int(long.argmax()), int(short.argmax())))
    unit = "days" if times.values.dtype.kind == "M" else "years"
    return (
        f"The counts' periods change their length, from {lengths[first]:g} {unit} at {time_label(times.values[first])} "
        f"to {lengths[second]:g} at {time_label(times.values[second])}, which would pass for a change in risk. Give "
        f"the offset person-time, as in offset(log(pop * {unit})), with a column of each period's {unit}."
    )


def _gaps(times: Times) -> Floats:
    """In days, from each period's date to the next one's, or from the one before if the dates end their periods."""
    if times.values.dtype.kind != "M" or len(times.values) < 3:
        return np.full(len(times.values), np.nan)
    gaps = np.diff(positions_of(times.values))
    return np.insert(gaps, 0 if times.dated == "end" else len(gaps), np.nan)


def _lengths_among(gaps: Floats, cases: Floats, people: Floats) -> Floats:
    """A gap is a length if the one before or after it is alike, or if its rate is as many times its neighbours'."""
    alike = np.abs(np.diff(np.log(gaps))) < np.log(_ALIKE)
    in_run = np.append(alike, False) | np.append(False, alike)
    rates = cases / np.where(people > 0, people, np.inf)
    nearby = maximum_filter1d(np.where(in_run, rates, 0), _NEARBY)
    ratios = gaps / gaps[in_run].min(initial=np.inf)
    is_long = (cases >= _LEAST_CASES) & (nearby > 0) & (ratios > _UNLIKE) & (rates > nearby * ratios**0.75)
    return np.where(in_run | is_long, gaps, np.nan)


def _are_whole_steps_apart(dates: np.ndarray) -> bool:
    """Months may be dated by their first day, their last, or any other that they share."""
    shifts = (np.timedelta64(-1, "D"), dates[0] - dates[0].astype("datetime64[M]"))
    return any(_grid(dates - shift)[2] == 1 for shift in shifts)
