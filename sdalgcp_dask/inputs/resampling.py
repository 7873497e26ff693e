"""Grouping a layer's short steps into the counts' periods."""

import numpy as np

from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.count_periods import ALIKE, CountPeriods, steps_in_period
from sdalgcp_dask.inputs.doubtful_stamps import warn_of_resampling
from sdalgcp_dask.inputs.step_axes import MONTH, Period, Stamps, StepAxis


def resampled(
    axis: StepAxis,
    counted: CountPeriods,
    period: Period | None,
    lags: tuple[int, ...],
    ahead: int,
    what: str,
    notes: Notes,
) -> tuple[StepAxis, list[tuple[int, int]]]:
    """The counts' periods, with those before and after them, that the steps fill; and the steps of each.

    Only a fit keeps periods ``ahead``.
    """
    if period is None:
        raise InputError(f"The counts have one time, whose length is not known, so {what} cannot be resampled to it.")
    if steps_in_period(axis, period) < 1 / ALIKE:
        raise InputError(f"The steps of {what} are longer than the counts' periods, so leave 'resample' out.")
    unit, length = period
    warn_of_resampling(axis, counted.begin[0], period, what, notes)
    earlier = counted.begin[:, None] - length * np.arange(1, lags[-1] + 1)
    earlier = earlier[earlier >= np.append(-np.inf, counted.end[:-1])[:, None]]
    begin = np.unique(np.concatenate([counted.begin, earlier, counted.end[-1] + length * np.arange(ahead)]))
    stamps = Stamps.of_months(begin) if unit == MONTH else Stamps(begin, counted.stamps.calendar)
    _, first, end = CountPeriods.of(stamps, period, True).on(axis)
    starts = np.array(axis.starts)
    low, high = np.searchsorted(starts, [first, end])
    # Whether a step follows the one before it, for each place between steps.
    joined = np.concatenate([[False], np.diff(axis.positions) == 1, [False]])
    breaks = np.cumsum(~joined)
    last = np.maximum(high - 1, 0)
    is_whole = (high > low) & (breaks[last] == breaks[low])
    is_whole &= joined[low] | (starts[np.minimum(low, len(starts) - 1)] - first < axis.step)
    is_whole &= joined[high] | (end - starts[last] <= np.diff(starts)[joined[1:-1]].max(initial=axis.step))
    made = StepAxis(unit, stamps.calendar, tuple(begin.tolist()), length, length)
    needed = np.isin(begin, counted.begin) & (lags[0] == 0)
    # After the fit, a period with no step at all may be in the stored cube.
    short = np.flatnonzero(needed & ~is_whole & ((ahead > 0) | (high > low)))
    if short.size or not is_whole.any():
        shown = first_few(f"{made.label(begin[each])} ({high[each] - low[each]} steps)" for each in short)
        raise InputError(
            f"Resampling needs every step of a period, but {what} lacks some in {shown or 'all of them'}. It has "
            f"{axis}. Add the missing steps, or leave out those counts."
        )
    whole = np.flatnonzero(is_whole)
    return made.take(whole.tolist()), list(zip(low[whole].tolist(), high[whole].tolist(), strict=True))
