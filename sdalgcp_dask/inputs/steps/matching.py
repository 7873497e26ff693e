"""Which steps of a layer serve each time of the counts at each lag, as they are or resampled to the counts' periods."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.steps.axes import DAY, MONTH, NUMBER, SECOND, WEEK, YEAR, Period, Stamps, StepAxis, period_text
from sdalgcp_dask.inputs.steps.spans import (
    ALIKE,
    CountPeriods,
    Spans,
    comparable,
    moved,
    step_positions,
    step_spans,
    steps_in_period,
    with_spans,
)
from sdalgcp_dask.inputs.times.reading import spelled_times, time_label

_MONDAY = 4  # in days from 1 January 1970, which was a Thursday
_ZONE_STEP = 900  # seconds
_SAY = 'Say which, as in {"path": ..., "dated": "start"} or "end".'
_COMPOSITES = (5, 7, 8, 10, 14, 15, 16)  # steps of so many days last until the next, and are not single days
_FEWEST_AHEAD = 12
# How the weighted steps of a period are combined.
RESAMPLINGS = {"mean": np.add, "sum": np.add, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Timing:
    """``chosen[j][t]`` is the step of ``axis`` that serves time t at ``lags[j]``, or -1 if there is none."""

    axis: StepAxis
    period: Period | None  # of the counts
    lags: tuple[int, ...]
    chosen: tuple[tuple[int, ...], ...] = ()
    resample: str | None = None
    dated: str | None = None  # "start" or "end": what the counts' dates name, if that is known
    steps_dated: str | None = None  # the same of the layer's stamps, if its mapping says so

    def __str__(self) -> str:
        made = "" if self.resample is None else f", each the {self.resample} of its period"
        return f"{self.axis}{made}"

    @property
    def is_served(self) -> Bools:
        """The times that have a full history."""
        return np.min(self.chosen, axis=0) >= 0

    def periods(self, times: np.ndarray) -> CountPeriods:
        dated = None if times.dtype.kind != "M" else self.dated
        return CountPeriods.of(comparable(times, self.axis), self.period, dated, self.resample is not None)

    def at(self, times: np.ndarray) -> "Timing":
        """The same steps, matched to these times."""
        position = step_positions(self.axis, self.periods(times))
        chosen = pd.Index(self.axis.positions).get_indexer((position - np.array(self.lags)[:, None]).ravel())
        return replace(self, chosen=tuple(map(tuple, chosen.reshape(len(self.lags), -1).tolist())))


@dataclass(frozen=True)
class Wanted:
    """What a fit asks of a layer. Later times, for a forecast, follow the fit's own timing, which is ``like``."""

    times: np.ndarray | None = None
    lags: tuple[int, ...] = (0,)
    columns: tuple[str, ...] = ()  # that hold the times
    like: Timing | None = None
    may_be_flat: bool = False  # one map then serves every lag
    dated: str | None = "start"  # as in Timing

    @classmethod
    def by(
        cls, formula: Formula, name: str, times: np.ndarray | None, columns: tuple[str, ...], dated: str | None
    ) -> "Wanted":
        lags = tuple(steps for used, steps in formula.inputs if used == name) or (0,)
        return cls(times, lags, columns, dated=dated)

    def require_no_lags(self, what: str) -> None:
        if self.lags != (0,) and self.like is None and not self.may_be_flat:
            raise InputError(f"The formula has lags of {what}, which does not vary in time.")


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


@dataclass(frozen=True)
class Schedule:
    """Step i of the timing is made of ``sources[i]``."""

    timing: Timing
    sources: tuple[Blend, ...]


def with_dating(stamps: Stamps, dated: object, what: str) -> Stamps:
    """The steps with their spans, if ``dated`` says which end of them the stamps are."""
    if dated not in (None, "start", "end"):
        raise InputError(f"'dated' of {what} must be 'start' or 'end', not {dated!r}.")
    if dated is None or stamps.spans is not None:
        return stamps
    if stamps.calendar is None:
        raise InputError(f"'dated' needs dates, but the times of {what} are plain numbers.")
    return stamps if (period := stamps.period()) is None else with_spans(stamps, step_spans(stamps, period, str(dated)))


def match_steps(
    stamps: Stamps, wanted: Wanted, resample: object, what: str, notes: Notes, dated: str | None = None
) -> Schedule:
    """``stamps`` are in ascending order. Some steps after the last time are kept too, for forecasts."""
    times = wanted.times
    if times is None:
        raise InputError(
            f"The fit has no time=, so {what} cannot vary in time. Name the counts' times, or choose one slice, as in "
            '{"path": ..., "time": "2020-01"}.'
        )
    if resample not in (None, *RESAMPLINGS):
        raise InputError(f"'resample' of {what} must be one of {first_few(map(repr, RESAMPLINGS))}, not {resample!r}.")
    like = wanted.like
    stamps = with_dating(stamps, dated, what)
    if stamps.are_years and times.dtype.kind == "M":
        stamps = stamps.as_years()
    axis, period = _axis_and_period(stamps, times, like, what)
    if like is not None:
        axis = _in_steps_of(like, axis, stamps)
        resample = _resampling_like(like, resample, axis, period, what, notes)
        dated = dated or (like.steps_dated if stamps.calendar else None)
    own = axis.unit, axis.step
    if stamps.spans is None and (dated or (resample is None and _lasts_longer(axis, period, like))):
        if dated is None:
            require_known_days(stamps, own, what, f"The steps of {what} are longer than the counts' periods")
        stamps = with_spans(stamps, step_spans(stamps, own, dated))
        axis = StepAxis.of(stamps, own)
    require_same_zone(stamps, Stamps.of(times), period, what)
    how = None if resample is None else str(resample)
    timing = Timing(axis, period, wanted.lags, (), how, wanted.dated if like is None else like.dated, dated)
    if like is None:
        _require_known_periods(timing, times, what)
    ahead = max(_FEWEST_AHEAD, len(times) // 4) if like is None else 0
    if how is None:
        _check_lengths(axis, timing.periods(times), period, what, notes)
        sources = [Blend(step) for step in range(len(axis.starts))]
    elif period is None:
        raise InputError(f"The counts have one time, whose length is not known, so {what} cannot be resampled to it.")
    else:
        if stamps.spans is None:
            if _is_multiple(axis, period) and axis.step > period[1]:
                raise InputError(
                    f"The steps of {what} are {period_text(own)} apart, which is longer than the counts' periods. "
                    "Leave 'resample' out; or, if each lasts until the next, say that it is 'dated' by its start."
                )
            require_known_days(stamps, own, what, "Resampling needs the span of each step")
        axis, sources = _resampled(timing, step_spans(stamps, own), times, period, ahead, what)
    timing = replace(timing, axis=axis).at(times)
    if like is None:
        _require_steps(timing, times, what)
    elif wanted.lags != (0,):
        _require_same_lags(like.axis, axis, what)
    used = np.setdiff1d(timing.chosen, [-1]).tolist()
    if not used:
        raise InputError(f"No step of {what} serves {first_few(map(time_label, times))}. It has {axis}.")
    kept = [*used, *range(used[-1] + 1, min(used[-1] + 1 + ahead, len(sources)))]
    chosen = pd.Index(kept).get_indexer(np.ravel(timing.chosen)).reshape(len(timing.lags), -1)
    timing = replace(timing, axis=axis.take(kept), chosen=tuple(map(tuple, chosen.tolist())))
    return Schedule(timing, tuple(sources[step] for step in kept))


def _axis_and_period(
    stamps: Stamps, times: np.ndarray, like: Timing | None, what: str
) -> tuple[StepAxis, Period | None]:
    counted = Stamps.of(times)
    period = counted.period()
    if stamps.calendar is not None and counted.are_years:
        period = MONTH, YEAR
    elif stamps.are_years and counted.calendar is not None:
        stamps = stamps.as_years()
    elif (stamps.calendar is None) != (counted.calendar is None):
        kinds = ("plain numbers", "dates")[:: 1 if stamps.calendar is None else -1]
        raise InputError(
            f"The times of {what} are {kinds[0]}, but those of the counts, such as {time_label(times[0])}, are "
            f"{kinds[1]}. Give both as dates, or both as numbers."
        )
    if period is not None and period[0] == MONTH and period[1] % YEAR == 0:
        period = MONTH, YEAR  # Censuses are of one year each, however far apart.
    own = stamps.period()
    if like is not None and (like.axis.calendar is None) == (stamps.calendar is None):
        period = like.period or period
        own = own or (like.axis.unit, like.axis.step)
    return StepAxis.of(stamps, own or period or (NUMBER if stamps.calendar is None else SECOND, 1)), period


def _in_steps_of(like: Timing, axis: StepAxis, stamps: Stamps) -> StepAxis:
    """A few steps with gaps, such as those of January and March, would otherwise pass for longer steps."""
    known = like.axis
    is_multiple = axis.unit == known.unit and axis.step > known.step and axis.step % known.step == 0
    if not is_multiple or like.lags == (0,) or axis.calendar != stamps.calendar:
        return axis
    return StepAxis.of(stamps, (known.unit, known.step))


def _lasts_longer(axis: StepAxis, period: Period | None, like: Timing | None) -> bool:
    """Whether the steps are composites of several days, each of which serves several of the counts' periods."""
    is_composite = axis.unit == SECOND and axis.step / DAY in _COMPOSITES
    is_known = len(axis.starts) > 2 if like is None else like.axis.span == like.axis.step == axis.step
    return is_composite and is_known and period is not None and steps_in_period(axis, period) < 1


def _require_known_periods(timing: Timing, times: np.ndarray, what: str) -> None:
    """Where it matters which end of its period a count's date is."""
    axis, period = timing.axis, timing.period
    if timing.dated is not None or period is None or times.dtype.kind != "M":
        return
    counted = Stamps.of(times)
    is_weekly = period == (SECOND, WEEK) and axis.unit == SECOND and 1 / ALIKE <= steps_in_period(axis, period) <= ALIKE
    if timing.resample is not None:
        require_known_days(counted, period, "the table", f"Resampling {what} needs the span of each count")
    elif is_weekly and not np.isin(counted.seconds_in(str(axis.calendar)) // DAY * DAY, axis.starts).any():
        require_known_days(counted, period, "the table", f"The weeks of {what} are dated on another weekday")


def _is_multiple(axis: StepAxis, period: Period) -> bool:
    return axis.unit == period[0] and axis.step % period[1] == 0


def _resampling_like(
    like: Timing, stated: object, axis: StepAxis, period: Period | None, what: str, notes: Notes
) -> object:
    """A later cube is resampled as the fit's was, unless its steps are the counts' periods already."""
    if stated is None:
        return None if period is None or _is_multiple(axis, period) else like.resample
    if like.resample not in (None, stated):
        notes.add(f"The fit took the {like.resample} over each period, but {what} now takes the {stated}.")
    return stated


def _require_same_lags(known: StepAxis, axis: StepAxis, what: str) -> None:
    if not 1 / ALIKE <= steps_in_period(axis, (known.unit, known.step)) <= ALIKE:
        raise InputError(
            f"In the fit, a lag is a step of {period_text((known.unit, known.step))}, but {what} now has {axis}. Give "
            "it the same steps."
        )


def _check_lengths(axis: StepAxis, periods: CountPeriods, period: Period | None, what: str, notes: Notes) -> None:
    if period is None or axis.unit == NUMBER:
        return
    _, begin, end = periods.on(axis)
    apart = period_text((axis.unit, axis.step))
    lengths = f"The steps of {what} are {apart} apart, and the counts {period_text(period)}"
    if steps_in_period(axis, period) > ALIKE or (np.diff(np.searchsorted(axis.starts, [begin, end]), axis=0) > 1).any():
        raise InputError(
            f"{lengths}. Say how to resample it to the counts' periods, as in "
            '{"path": ..., "resample": "mean"} or "sum", "min" or "max"; or select one step for each period.'
        )
    if steps_in_period(axis, period) < 1 and axis.span == axis.step:
        notes.add(f"{lengths}. Each count takes the step that its date falls in, and a lag is one of those steps.")


def _require_steps(timing: Timing, times: np.ndarray, what: str) -> None:
    if timing.lags[0] == 0 and (missing := np.array(timing.chosen[0]) < 0).any():
        raise InputError(
            f"There is no step of {what} for {missing.sum():,} of the counts' times: "
            f"{first_few(map(time_label, times[missing]))}. It has {timing.axis}. Add those steps, or leave out the "
            "counts."
        )
    if not timing.is_served.any():
        raise InputError(f"No count has a history of {timing.lags[-1]} steps in {what}, which has {timing.axis}.")


def find_slice(stamps: Stamps, when: object, what: str, notes: Notes) -> int:
    """The one step that a year, a month, a date or a number names."""
    period = stamps.period() or (NUMBER if stamps.calendar is None else SECOND, DAY)
    cell = when if isinstance(when, date | np.datetime64) else str(when)
    times = spelled_times([cell], f"the mapping of {what}", notes)
    axis, named = _axis_and_period(stamps, times, None, what)
    axis = axis if len(axis.starts) > 1 or stamps.are_years else StepAxis.of(stamps, period)
    if named is None and times.dtype.kind == "M":
        is_month = isinstance(when, str) and len(when) <= len("2020-01")
        named = (MONTH, 1) if is_month else (SECOND, DAY if len(str(when)) <= len("2020-01-31") else 1)
    periods = CountPeriods.of(comparable(times, axis), named)
    found = np.flatnonzero(axis.positions == step_positions(axis, periods)[0])
    inside = np.diff(np.searchsorted(axis.starts, periods.on(axis)[1:]), axis=0).item()
    if not len(found) or (inside > 1 and axis.unit != NUMBER):
        raise InputError(f"'time' must name one step of {what}, but {when} names {inside or 'none'}. It has {axis}.")
    return int(found[0])


def require_no_lost_bounds(stamps: Stamps, what: str) -> None:
    """Without the bounds that it declares, a stamp between two periods may end the one or start the other."""
    period = stamps.period()
    if stamps.calendar is None or period is None or (stamps.values % DAY).any():
        return
    if period[0] != MONTH or (stamps.days_of_month == 1).all():
        raise InputError(
            f"The times of {what} declare bounds that it lacks, so each may start or end its step. {_SAY} Or give the "
            "Dataset or the file that holds the bounds."
        )


def require_same_zone(own: Stamps, counted: Stamps, period: Period | None, what: str) -> None:
    """East of Greenwich, local midnight falls on the day before in UTC."""
    if period is not None and period[0] == SECOND and period[1] < 0.9 * DAY:
        return
    steps, counts = None if own.spans else _late_hour(own), _late_hour(counted)
    if steps and not counts:
        raise InputError(
            f"The steps of {what} are stamped {steps}. That may be the start of the next day, as local midnight is in "
            f"UTC, or near the end of the same day. {_SAY}"
        )
    if counts and not steps:
        raise InputError(
            f"The counts are stamped {counts}, which may be the next day's local midnight in UTC. To match them to "
            f"{what}, give plain dates."
        )


def _late_hour(stamps: Stamps) -> str | None:
    """The first time of day after noon, among steps of about a day or more."""
    values = stamps.values
    if stamps.calendar is None or np.diff(values).min(initial=DAY) < 0.9 * DAY:
        return None
    late = values[(values % DAY > DAY / 2) & (values % _ZONE_STEP == 0)]
    return "{}:{:02}".format(*divmod(int(late[0] % DAY // 60), 60)) if len(late) else None


def require_known_days(stamps: Stamps, period: Period, whose: str, purpose: str) -> None:
    """A week is named by its last day about as often as by its first, unless that is a Monday. A year may be too."""
    if period[0] == SECOND and period[1] % WEEK == 0:
        is_clear = stamps.values[0] // DAY % 7 == _MONDAY
    elif period == (MONTH, YEAR):
        is_clear = (stamps.months[0] % YEAR, stamps.days_of_month[0]) in ((0, 1), (11, 30), (11, 31))
    else:
        return
    if not is_clear:
        raise InputError(f"{purpose}, but each date of {whose} may be the first day of its period or the last. {_SAY}")


def _resampled(
    timing: Timing, spans: Spans, times: np.ndarray, period: Period, ahead: int, what: str
) -> tuple[StepAxis, list[Blend]]:
    """The counts' periods, with those before and after them, that the steps fill; and the steps of each.

    A step that straddles two periods is shared between them by its time in each. Only a fit keeps periods ``ahead``.
    """
    axis, lags = timing.axis, timing.lags
    counted = timing.periods(times)
    periods = _with_neighbours(counted, period, lags[-1], ahead)
    begin, end = periods.in_calendar(axis.calendar)
    low = np.searchsorted(spans[1], begin, side="right")
    high = np.searchsorted(spans[0], end)
    blends = {}
    for index in np.flatnonzero(high > low).tolist():
        first, last = (each[low[index] : high[index]] for each in spans)
        shared = np.minimum(last, end[index]) - np.maximum(first, begin[index])
        if np.isclose(shared.sum(), end[index] - begin[index]):
            whole = {"mean": shared.sum(), "sum": last - first}.get(str(timing.resample), shared)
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
