"""Combining a layer's steps into the counts' periods."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.steps.axes import MONTH, Period, Stamps, StepAxis
from sdalgcp_dask.inputs.steps.spans import CountPeriods, Spans, moved

# How the weighted steps of a period are combined.
RESAMPLINGS = {"mean": np.add, "sum": np.add, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Blend:
    """The source's steps from ``first`` on, in order of time, with a weight for each.

    A step that ``continues`` a running total counts less the step before it.
    """

    first: int
    weights: tuple[float, ...] = (1.0,)
    continues: tuple[bool, ...] = ()

    @property
    def steps(self) -> range:
        return range(self.first, self.first + len(self.weights))

    @property
    def read(self) -> range:
        """The steps that it takes to work out."""
        return range(self.first - any(self.continues[:1]), self.steps.stop)


def resampled(
    axis: StepAxis,
    spans: Spans,
    counted: CountPeriods,
    period: Period,
    how: str,
    lags: tuple[int, ...],
    ahead: int,
    what: str,
) -> tuple[StepAxis, list[Blend]]:
    """The counts' periods, with those before and after them, that the steps fill; and the steps of each.

    A step that straddles two periods is shared between them by its time in each. Only a fit keeps periods ``ahead``.
    """
    periods = _with_neighbours(counted, period, lags[-1], ahead)
    begin, end = periods.in_calendar(axis.calendar)
    low = np.searchsorted(spans[1], begin, side="right")
    high = np.searchsorted(spans[0], end)
    blends = {}
    for index in np.flatnonzero(high > low).tolist():
        first, last = (each[low[index] : high[index]] for each in spans)
        shared = np.minimum(last, end[index]) - np.maximum(first, begin[index])
        if np.isclose(shared.sum(), end[index] - begin[index]):
            whole = {"mean": shared.sum(), "sum": last - first}.get(how, shared)
            blends[index] = Blend(int(low[index]), tuple((shared / whole).tolist()))
    made = StepAxis(period[0], counted.stamps.calendar, tuple(periods.begin.tolist()), period[1], period[1])
    # After the fit, a period with no step at all may be in the stored cube.
    needed = np.isin(periods.begin, counted.begin) & (lags[0] == 0) & ((ahead > 0) | (high > low))
    short = [index for index in np.flatnonzero(needed) if index not in blends]
    if short or not blends:
        shown = first_few(f"{made.label(periods.begin[each])} ({high[each] - low[each]} steps)" for each in short)
        raise InputError(
            f"Resampling needs every step of a period, but {what} lacks some in {shown or 'all of them'}. It has "
            f"{axis}. Add the missing steps, or leave out those counts."
        )
    return made.take(list(blends)), list(blends.values())


def _with_neighbours(counted: CountPeriods, period: Period, lag: int, ahead: int) -> CountPeriods:
    """With so many periods before each run of the counts' own, and after the last."""
    unit, length = period
    calendar = None if unit == MONTH else counted.stamps.calendar
    earlier = moved(Stamps(counted.begin, calendar), length, -np.arange(1, lag + 1)[:, None])
    earlier = earlier[earlier >= np.append(-np.inf, counted.end[:-1])]
    later = moved(Stamps(counted.end[-1:], calendar), length, np.arange(ahead))
    more = np.setdiff1d(np.append(earlier, later), counted.begin)
    ends = moved(Stamps(more, calendar), length, 1) if len(more) else more
    begin, end = np.append(counted.begin, more), np.append(counted.end, ends)
    order = np.argsort(begin)
    stamps = Stamps.of_months(begin[order]) if unit == MONTH else Stamps(begin[order], calendar)
    return CountPeriods(stamps, unit, begin[order], end[order])
