"""Which steps of a layer serve each time of the counts, at each lag."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Bools
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.count_periods import ALIKE, CountPeriods, comparable, step_positions, steps_in_period
from sdalgcp_dask.inputs.doubtful_stamps import warn_of_weeks, warn_of_zones
from sdalgcp_dask.inputs.resampling import resampled
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, NUMBER, SECOND, YEAR, Period, Stamps, StepAxis, period_text
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.times import read_times, time_label

RESAMPLINGS = ("mean", "sum")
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
        position = step_positions(
            self.axis, CountPeriods.of(comparable(times, self.axis), self.period, bool(self.resample))
        )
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
    periods = CountPeriods.of(comparable(times, axis), period, bool(resample))
    ahead = max(_FEWEST_AHEAD, len(times) // 4) if wanted.like is None else 0
    sources = [(step, step + 1) for step in range(len(axis.starts))]
    if resample is None:
        _check_lengths(axis, periods, period, what, notes)
        warn_of_weeks(axis, times, period, what, notes)
    else:
        axis, sources = resampled(axis, periods, period, wanted.lags, ahead, what, notes)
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
        return like.resample if period is not None and steps_in_period(axis, period) > ALIKE else None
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
    lengths = (
        f"The steps of {what} are {period_text((axis.unit, axis.step))} apart, and the counts {period_text(period)}"
    )
    if steps_in_period(axis, period) > ALIKE or (np.diff(np.searchsorted(axis.starts, [begin, end]), axis=0) > 1).any():
        raise InputError(
            f"{lengths}. Say how to resample it to the counts' periods, as in "
            '{"path": ..., "resample": "mean"} or "sum"; or select one step for each period.'
        )
    if steps_in_period(axis, period) < 1 / ALIKE and axis.span == axis.step:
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
    times = read_times(Table(pd.DataFrame({"time": [cell]}), f"the mapping of {what}"), "time", notes)
    axis, named = _axis_and_period(stamps, times, None, what)
    axis = axis if len(axis.starts) > 1 or stamps.are_years else StepAxis.of(stamps, period)
    if named is None and times.dtype.kind == "M":
        is_month = isinstance(when, str) and len(when) <= len("2020-01")
        named = (MONTH, 1) if is_month else (SECOND, DAY if len(str(when)) <= len("2020-01-31") else 1)
    periods = CountPeriods.of(comparable(times, axis), named, False)
    found = np.flatnonzero(axis.positions == step_positions(axis, periods)[0])
    inside = np.diff(np.searchsorted(axis.starts, periods.on(axis)[1:]), axis=0).item()
    if not len(found) or (inside > 1 and axis.unit != NUMBER):
        raise InputError(f"'time' must name one step of {what}, but {when} names {inside or 'none'}. It has {axis}.")
    return int(found[0])
