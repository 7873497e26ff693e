"""The span of time that each step of a layer, or each period of the counts, covers."""

from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.inputs.steps.axes import DAY, MONTH, NUMBER, SECOND, WEEK, YEAR, Period, Stamps, StepAxis

Spans = tuple[Floats, Floats]  # beginnings and ends, in the unit of the period: months, seconds or plain numbers
ALIKE = 1.2  # a ratio of two periods' lengths
_SECONDS = {MONTH: 30.44 * DAY, SECOND: 1.0, NUMBER: 1.0}


def moved(starts: Stamps, length: float, steps: int | Ints) -> Floats:
    """The start of the period so many steps on, in seconds or numbers. Dekads and their like keep to the month."""
    if not starts.are_parts(length):
        return starts.values + length * steps
    days = int(length // DAY)
    months, part = np.divmod(starts.parts(days) + steps, 30 // days)
    return Stamps.of_months(months.ravel()).seconds_in(str(starts.calendar)).reshape(part.shape) + part * length


def ends_of(starts: Stamps, length: float) -> Floats:
    """Each period lasts until the next one, unless some are missing between them."""
    usual = moved(starts, length, 1)
    if starts.calendar is not None and length > DAY:
        years = starts.months // YEAR * YEAR
        first, last = (Stamps.of_months(each).seconds_in(starts.calendar) for each in (years, years + YEAR))
        if not ((starts.values - first) % length).any() and (length != WEEK or np.ptp(years)):
            usual = np.minimum(usual, last)  # Composites of 8 or 16 days start afresh each year.
    following = np.append(starts.values[1:], np.inf)
    return np.where(following < usual + length / 2, following, usual)


def spans_of(stamps: Stamps, period: Period, dated: str | None) -> Spans:
    """A date names the first day of its period, or the last if it is ``dated`` "end". A time of day names an instant.

    With no ``dated``, a time anywhere in a calendar's own period, such as a quarter or a dekad, names that.
    """
    unit, length = period
    begin = stamps.values
    if unit == MONTH:
        begin = stamps.months - (length - 1) * (dated == "end")
        if dated is None and not YEAR % length and (stamps.days_of_month > 1).any():
            begin = begin // length * length
        return begin, begin + length
    if unit == NUMBER:
        return begin, ends_of(stamps, length)
    if stamps.are_parts(length):
        begin = moved(stamps, length, 0)
    elif dated == "end":
        end = begin if length % DAY else begin // DAY * DAY + DAY
        earlier = np.append(-np.inf, end[:-1])
        return np.where(end - earlier < 1.5 * length, earlier, end - length), end
    elif not length % DAY:
        begin = begin // DAY * DAY
    elif dated is None and not DAY % length:
        begin = begin // length * length
    return begin, ends_of(Stamps(begin, stamps.calendar), length)


def in_seconds(spans: Spans, unit: str, calendar: str | None) -> Spans:
    if unit != MONTH:
        return spans
    begin, end = (Stamps.of_months(each).seconds_in(str(calendar)) for each in spans)
    return begin, end


def with_longer_periods(spans: Spans, unit: str, calendar: str, dated: str | None) -> Spans:
    """Among shorter periods, a run of whole months, quarters or years keeps its length."""
    begin, end = spans
    edges = end if dated == "end" else begin
    dates = Stamps.of_months(edges) if unit == MONTH else Stamps(edges, calendar)
    for months in (1, 3, YEAR):
        is_first = (dates.days_of_month == 1) & (dates.months % months == 0)
        is_whole: Bools = np.pad(is_first[:-1] & is_first[1:] & (np.diff(dates.months) == months), 1)
        is_whole &= np.roll(is_whole, 1) | np.roll(is_whole, -1)
        is_whole[[0, -1]] = is_whole[[1, -2]]
        before, after = in_seconds((dates.months - months, dates.months + months), MONTH, calendar)
        if dated == "end":
            begin = np.where(is_whole[:-1], dates.months - months if unit == MONTH else before, begin)
        else:
            end = np.where(is_whole[1:], dates.months + months if unit == MONTH else after, end)
    return begin, end


def step_spans(stamps: Stamps, period: Period, dated: str | None = None) -> Spans:
    """Of a layer's steps, in seconds or numbers. Unlike a count's date, a stamp may be the step's last instant."""
    if stamps.spans is not None:
        return stamps.spans
    unit, length = period
    if unit == MONTH:
        period = MONTH, min(length, YEAR)
    if dated is not None and unit != NUMBER and (unit == MONTH or length >= DAY):
        is_calendar = unit == MONTH or stamps.are_parts(length)
        if dated == "start":
            stamps = Stamps(_nearest_midnight(stamps.values), stamps.calendar)
        elif length == DAY or (is_calendar and (stamps.days_of_month == 1).any()):
            stamps = Stamps(_nearest_midnight(stamps.values + 1) - DAY, stamps.calendar)
    return in_seconds(spans_of(stamps, period, dated), unit, stamps.calendar)


def with_spans(stamps: Stamps, spans: Spans) -> Stamps:
    """The steps under their beginnings; or under their middles, if they are years, which may begin in any month."""
    known = replace(stamps, values=spans[0], spans=spans)
    unit, length = known.period() or (NUMBER, 0)
    is_year = (unit == MONTH and length >= YEAR) or (spans[1] - spans[0] >= 360 * DAY).all()
    return replace(known, values=(spans[0] + spans[1] - 1) // 2) if is_year else known


def with_bounds(stamps: Stamps, begin: Floats, end: Floats) -> Stamps:
    """A day that runs from 09:00 counts as the day that holds most of it, and a bound may be a step's last moment."""
    if stamps.calendar is None or len(begin) < 2:
        return stamps
    if np.diff(begin).min() >= 0.9 * DAY:
        begin, end = _nearest_midnight(begin), _nearest_midnight(end)
    starts = Stamps(begin, stamps.calendar)
    period = starts.period()
    if period is None or ((end == begin).all() and period[0] == MONTH):
        return stamps
    usual = step_spans(starts, period, "start")[1]
    return with_spans(stamps, (begin, np.where(np.abs(usual - end) <= DAY, usual, end)))


def _nearest_midnight(seconds: Floats) -> Floats:
    """Noon goes to the start of its day."""
    return (seconds + DAY / 2 - 1) // DAY * DAY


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
