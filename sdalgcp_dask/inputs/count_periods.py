"""The periods that the counts' times stand for, and where they fall among a layer's steps."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, NUMBER, SECOND, YEAR, Period, Stamps, StepAxis

ALIKE = 1.2  # a ratio of two periods' lengths
_SECONDS = {MONTH: 30.44 * DAY, SECOND: 1.0, NUMBER: 1.0}


@dataclass(frozen=True)
class CountPeriods:
    """The counts' periods, from ``begin`` to before ``end``, in the unit of their length."""

    stamps: Stamps
    unit: str
    begin: Floats
    end: Floats

    @classmethod
    def of(cls, stamps: Stamps, period: Period | None, may_start_late: bool) -> "CountPeriods":
        """A date on the first of a month starts its quarter; and its year, if that ``may_start_late``."""
        unit, length = period or (NUMBER if stamps.calendar is None else SECOND, 1)
        begin = stamps.values
        if unit == MONTH:
            are_starts = (stamps.days_of_month == 1).all() and (length != YEAR or may_start_late)
            begin = stamps.months if are_starts or YEAR % length else stamps.months // length * length
        elif unit == SECOND and length % DAY == 0:
            begin = begin // DAY * DAY
        gaps = np.diff(begin, append=np.inf)
        return cls(stamps, unit, begin, begin + np.where(gaps < 1.5 * length, gaps, length))

    def on(self, axis: StepAxis) -> tuple[Floats, Floats, Floats]:
        """Each period's own stamp, beginning and end, in the axis's unit and calendar. NaN for no such date."""
        if axis.calendar is None:
            return self.stamps.values, self.begin, self.end
        if axis.unit == MONTH:
            own = self.stamps.months
            return (own, self.begin, self.end) if self.unit == MONTH else (own, own, own + 1)
        own = self.stamps.seconds_in(axis.calendar)
        if self.unit == MONTH:
            begin, end = (Stamps.of_months(each).seconds_in(axis.calendar) for each in (self.begin, self.end))
            return own, begin, end
        shift = own - self.stamps.values
        return own, self.begin + shift, self.end + shift


def comparable(times: np.ndarray, axis: StepAxis) -> Stamps:
    stamps = Stamps.of(times)
    return stamps.as_years() if axis.calendar is not None and stamps.are_years else stamps


def step_positions(axis: StepAxis, periods: CountPeriods) -> Ints:
    """The position of the step whose label holds each stamp, or else that starts in its period, or would do so."""
    starts = np.array(axis.starts)
    own, begin, end = periods.on(axis)
    before = np.maximum(np.searchsorted(starts, own, side="right") - 1, 0)
    holds = (starts[before] <= own) & (own < starts[before] + axis.span)
    first = np.minimum(np.searchsorted(starts, begin), len(starts) - 1)
    within = (begin <= starts[first]) & (starts[first] < end) & (axis.unit != NUMBER)
    further = np.floor((np.nan_to_num(begin) - starts[before] - axis.span) / axis.step).astype(np.int64) + 1
    absent = axis.positions[before] + np.maximum(further, 1)
    is_lost = ~(own >= starts[0]) | np.isin(absent, axis.positions)
    return np.select([holds, within, is_lost], [axis.positions[before], axis.positions[first], -1], absent)


def steps_in_period(axis: StepAxis, period: Period) -> float:
    """How many of the axis's steps a period lasts."""
    return period[1] * _SECONDS[period[0]] / (axis.step * _SECONDS[axis.unit])
