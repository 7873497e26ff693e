"""Which steps of a layer serve each time of the counts, at each lag."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.doubtful_stamps import warn_of_resampling, warn_of_weeks, warn_of_zones
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, NUMBER, SECOND, YEAR, Period, Stamps, StepAxis, period_text
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import read_times, time_label

RESAMPLINGS = ("mean", "sum")
_SECONDS = {MONTH: 30.44 * DAY, SECOND: 1.0, NUMBER: 1.0}
_ALIKE = 1.2  # a ratio of two periods' lengths
_FEWEST_AHEAD = 12


@dataclass(frozen=True)
class Timing:
    """``chosen[j][t]`` is the step of ``axis`` that serves time t at ``lags[j]``, or -1 if there is none."""

    axis: StepAxis
    period: Period | None  # of the counts
    lags: tuple[int, ...]
    chosen: tuple[tuple[int, ...], ...] = ()
    resample: str | None = None

    @property
    def is_served(self) -> Bools:
        """The times that have a full history."""
        return np.min(self.chosen, axis=0) >= 0

    def at(self, times: np.ndarray) -> "Timing":
        """The same steps, matched to these times."""
        position = _positions(self.axis, _Periods.of(_comparable(times, self.axis), self.period, bool(self.resample)))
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
    is_steady: bool = False  # the fit can use nothing that varies in time

    @classmethod
    def by(
        cls, formula: Formula, name: str, times: np.ndarray | None, columns: tuple[str, ...], is_steady: bool = False
    ) -> "Wanted":
        lags = tuple(steps for used, steps in formula.inputs if used == name) or (0,)
        return cls(times, lags, columns, is_steady=is_steady)

    def require_no_lags(self, what: str) -> None:
        if self.lags != (0,) and self.like is None and not self.may_be_flat:
            raise InputError(f"The formula has lags of {what}, which does not vary in time.")


@dataclass(frozen=True)
class Schedule:
    """Step i of the timing is made of the source's steps ``sources[i][0]:sources[i][1]``, in order of time."""

    timing: Timing
    sources: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class _Periods:
    """The counts' periods, from ``begin`` to before ``end``, in the unit of their length."""

    stamps: Stamps
    unit: str
    begin: Floats
    end: Floats

    @classmethod
    def of(cls, stamps: Stamps, period: Period | None, may_start_late: bool) -> "_Periods":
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


def _comparable(times: np.ndarray, axis: StepAxis) -> Stamps:
    stamps = Stamps.of(times)
    return stamps.as_years() if axis.calendar is not None and stamps.are_years else stamps


def _positions(axis: StepAxis, periods: _Periods) -> Ints:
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


def match_steps(stamps: Stamps, wanted: Wanted, resample: object, what: str, notes: Notes) -> Schedule:
    """``stamps`` are in ascending order. Some steps after the last time are kept too, for forecasts."""
    times = wanted.times
    if times is None:
        raise InputError(
            f"The fit has no time=, so {what} cannot vary in time. Name the counts' times, or choose one slice, as in "
            '{"path": ..., "time": "2020-01"}.'
        )
    if resample is not None and resample not in RESAMPLINGS:
        raise InputError(f"'resample' of {what} must be 'mean' or 'sum', not {resample!r}.")
    axis, period = _axis_and_period(stamps, times, wanted.like, what)
    warn_of_zones(stamps, Stamps.of(times), period, what, notes)
    if wanted.like is not None:
        axis = _in_steps_of(wanted.like, axis, stamps)
        resample = _resampling_like(wanted.like, resample, axis, period, what, notes)
    periods = _Periods.of(_comparable(times, axis), period, bool(resample))
    ahead = max(_FEWEST_AHEAD, len(times) // 4) if wanted.like is None else 0
    sources = [(step, step + 1) for step in range(len(axis.starts))]
    if resample is None:
        _check_lengths(axis, periods, period, what, notes)
        warn_of_weeks(axis, times, period, what, notes)
    else:
        axis, sources = _resampled(axis, periods, period, wanted, ahead, what, notes)
    timing = Timing(axis, period, wanted.lags, resample=None if resample is None else str(resample)).at(times)
    if wanted.like is None:
        _require_steps(timing, times, what)
    elif wanted.lags != (0,):
        _require_same_lags(wanted.like.axis, axis, what)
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


def _resampling_like(
    like: Timing, stated: object, axis: StepAxis, period: Period | None, what: str, notes: Notes
) -> object:
    """A later cube with short steps is resampled as the fit's was, unless it says otherwise."""
    if stated is None:
        return like.resample if period is not None and _ratio(axis, period) > _ALIKE else None
    if like.resample not in (None, stated):
        notes.add(f"The fit took the {like.resample} over each period, but {what} now takes the {stated}.")
    return stated


def _require_same_lags(known: StepAxis, axis: StepAxis, what: str) -> None:
    if not 1 / _ALIKE <= _ratio(axis, (known.unit, known.step)) <= _ALIKE:
        raise InputError(
            f"In the fit, a lag is a step of {period_text((known.unit, known.step))}, but {what} now has {axis}. Give "
            "it the same steps."
        )


def _ratio(axis: StepAxis, period: Period) -> float:
    """How many of the axis's steps a period lasts."""
    return period[1] * _SECONDS[period[0]] / (axis.step * _SECONDS[axis.unit])


def _check_lengths(axis: StepAxis, periods: _Periods, period: Period | None, what: str, notes: Notes) -> None:
    if period is None or axis.unit == NUMBER:
        return
    _, begin, end = periods.on(axis)
    lengths = (
        f"The steps of {what} are {period_text((axis.unit, axis.step))} apart, and the counts {period_text(period)}"
    )
    if _ratio(axis, period) > _ALIKE or (np.diff(np.searchsorted(axis.starts, [begin, end]), axis=0) > 1).any():
        raise InputError(
            f"{lengths}. Say how to resample it to the counts' periods, as in "
            '{"path": ..., "resample": "mean"} or "sum"; or select one step for each period.'
        )
    if _ratio(axis, period) < 1 / _ALIKE and axis.span == axis.step:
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


def _resampled(
    axis: StepAxis, counted: _Periods, period: Period | None, wanted: Wanted, ahead: int, what: str, notes: Notes
) -> tuple[StepAxis, list[tuple[int, int]]]:
    """The counts' periods, with those before and after them, that the steps fill; and the steps of each."""
    if period is None:
        raise InputError(f"The counts have one time, whose length is not known, so {what} cannot be resampled to it.")
    if _ratio(axis, period) < 1 / _ALIKE:
        raise InputError(f"The steps of {what} are longer than the counts' periods, so leave 'resample' out.")
    unit, length = period
    warn_of_resampling(axis, counted.begin[0], period, what, notes)
    earlier = counted.begin[:, None] - length * np.arange(1, wanted.lags[-1] + 1)
    earlier = earlier[earlier >= np.append(-np.inf, counted.end[:-1])[:, None]]
    begin = np.unique(np.concatenate([counted.begin, earlier, counted.end[-1] + length * np.arange(ahead)]))
    stamps = Stamps.of_months(begin) if unit == MONTH else Stamps(begin, counted.stamps.calendar)
    _, first, end = _Periods.of(stamps, period, True).on(axis)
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
    needed = np.isin(begin, counted.begin) & (wanted.lags[0] == 0)
    if (
        short := np.flatnonzero(needed & ~is_whole & ((wanted.like is None) | (high > low)))
    ).size or not is_whole.any():
        shown = first_few(f"{made.label(begin[each])} ({high[each] - low[each]} steps)" for each in short)
        raise InputError(
            f"Resampling needs every step of a period, but {what} lacks some in {shown or 'all of them'}. It has "
            f"{axis}. Add the missing steps, or leave out those counts."
        )
    whole = np.flatnonzero(is_whole)
    return made.take(whole.tolist()), list(zip(low[whole].tolist(), high[whole].tolist(), strict=True))


def find_slice(stamps: Stamps, when: object, what: str, notes: Notes) -> int:
    """The one step that a year, a month, a date or a number names."""
    period = stamps.period() or (NUMBER if stamps.calendar is None else SECOND, DAY)
    cell = when if isinstance(when, date | np.datetime64) else str(when)
    times = read_times(Table(pd.DataFrame({"time": [cell]}), f"the mapping of {what}"), "time", notes)
    axis, named = _axis_and_period(stamps, times, None, what)
    axis = axis if len(axis.starts) > 1 or stamps.are_years else StepAxis.of(stamps, period)
    if named is None and times.dtype.kind == "M":
        is_month = isinstance(when, str) and len(when) <= len("2020-01")
        named = (MONTH, 1) if is_month else (SECOND, DAY if len(str(when)) <= len("2020-01-31") else 1)
    periods = _Periods.of(_comparable(times, axis), named, False)
    found = np.flatnonzero(axis.positions == _positions(axis, periods)[0])
    inside = np.diff(np.searchsorted(axis.starts, periods.on(axis)[1:]), axis=0).item()
    if not len(found) or (inside > 1 and axis.unit != NUMBER):
        raise InputError(f"'time' must name one step of {what}, but {when} names {inside or 'none'}. It has {axis}.")
    return int(found[0])
