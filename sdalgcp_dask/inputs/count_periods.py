"""The periods that the counts' times stand for, and where they fall among a layer's steps."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, NUMBER, SECOND, YEAR, Period, Stamps, StepAxis
from sdalgcp_dask.inputs.step_spans import Spans, ends_of, in_seconds, spans_of, with_longer_periods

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
    def of(
        cls, stamps: Stamps, period: Period | None, dated: str | None = None, is_exact: bool = False
    ) -> "CountPeriods":
        """A year is the calendar's, unless it is ``dated`` or has to be ``is_exact``, as it has for resampling."""
        unit, length = period or (NUMBER if stamps.calendar is None else SECOND, 1)
        if dated is None and unit == SECOND and length % DAY:
            dated = "start"
        spans = spans_of(stamps, (unit, length), dated if period else "start")
        if (unit, length) == (MONTH, YEAR) and not (is_exact or dated == "end"):
            spans = stamps.months // YEAR * YEAR, stamps.months // YEAR * YEAR + YEAR
        elif stamps.calendar is not None and (unit == MONTH or length >= DAY) and stamps.period() == period:
            spans = with_longer_periods(spans, unit, stamps.calendar, dated)
        if is_exact or dated == "end":
            stamps = Stamps.of_months(spans[0]) if unit == MONTH else Stamps(spans[0], stamps.calendar)
        return cls(stamps, unit, *spans)

    def in_calendar(self, calendar: str | None) -> Spans:
        """Beginnings and ends, in seconds or numbers. NaN for no such date."""
        if calendar is None or self.unit == MONTH:
            return in_seconds((self.begin, self.end), self.unit, calendar)
        shift = self.stamps.seconds_in(calendar) - self.stamps.values
        return self.begin + shift, self.end + shift

    def on(self, axis: StepAxis) -> tuple[Floats, Floats, Floats]:
        """Each period's own stamp, beginning and end, in the axis's unit and calendar. NaN for no such date."""
        if axis.calendar is None:
            return self.stamps.values, self.begin, self.end
        if axis.unit == MONTH:
            own = self.stamps.months
            return (own, self.begin, self.end) if self.unit == MONTH else (own, own, own + 1)
        return self.stamps.seconds_in(axis.calendar), *self.in_calendar(axis.calendar)


def comparable(times: np.ndarray, axis: StepAxis) -> Stamps:
    stamps = Stamps.of(times)
    return stamps.as_years() if axis.calendar is not None and stamps.are_years else stamps


def step_positions(axis: StepAxis, periods: CountPeriods) -> Ints:
    """The position of the step whose label holds each stamp, or else that starts in its period, or would do so."""
    starts = np.array(axis.starts)
    own, begin, end = periods.on(axis)
    ends = starts + axis.span
    if axis.unit == SECOND and axis.span == axis.step > DAY:
        ends = ends_of(Stamps(starts, axis.calendar), axis.step)
        # Weeks that start on another day than the counts' serve the week that most of them is in.
        own = np.where(end - begin > axis.step / ALIKE, begin + np.minimum(end - begin, axis.step) / 2, own)
    before = np.maximum(np.searchsorted(starts, own, side="right") - 1, 0)
    holds = (starts[before] <= own) & (own < ends[before])
    first = np.minimum(np.searchsorted(starts, begin), len(starts) - 1)
    within = (begin <= starts[first]) & (starts[first] < end) & (axis.unit != NUMBER)
    further = np.floor((np.nan_to_num(begin) - starts[before] - axis.span) / axis.step).astype(np.int64) + 1
    absent = axis.positions[before] + np.maximum(further, 1)
    is_lost = ~(own >= starts[0]) | np.isin(absent, axis.positions)
    return np.select([holds, within, is_lost], [axis.positions[before], axis.positions[first], -1], absent)


def steps_in_period(axis: StepAxis, period: Period) -> float:
    """How many of the axis's steps a period lasts."""
    return period[1] * _SECONDS[period[0]] / (axis.step * _SECONDS[axis.unit])
