"""Cubes whose steps hold a total since some earlier moment, as ERA5-Land's rain does, and not their own amounts."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.steps.axes import DAY, YEAR, Stamps
from sdalgcp_dask.inputs.steps.matching import Schedule
from sdalgcp_dask.inputs.steps.spans import step_spans

RESTARTS = ("day", "month", "year", "never")
SAY_RESTART = (
    'Say when the accumulation restarts, as in {"path": ..., "running_total": "day"} for ERA5-Land, or "month", '
    '"year" or "never". If each step holds its own value, give false.'
)
_SHORTEST_RUN = 4  # steps between two restarts
_FEWEST_RISES = 8
_FEWEST_FALLS = 10
_FEWEST_RESTARTS = 3  # where nothing else suggests a total
_NOISE = 1e-3  # of the totals' range: packing lets a total fall a little


def known_amounts(stamps: Stamps, restart: object, stated: Bools | None, what: str) -> tuple[Ints, Bools]:
    """The steps whose own amount can be worked out, and whether each continues the total of the step before it.

    ``stated`` marks the steps that start a total, where bounds of time say so.
    """
    period = stamps.period()
    if restart not in RESTARTS or period is None or (stamps.calendar is None and restart != "never"):
        raise InputError(
            f"'running_total' of {what} says when its total restarts, so it needs several dates, and must be one of "
            f"{first_few(map(repr, RESTARTS))} or false. It is {restart!r}."
        )
    begin, end = step_spans(stamps, period)
    restarts = (begin % DAY == 0) & (restart != "never")
    if restart in ("month", "year"):
        dates = Stamps(begin, stamps.calendar)
        restarts &= (dates.days_of_month == 1) & ((restart == "month") | (dates.months % YEAR == 0))
    if stated is not None:
        restarts |= stated
    known = np.flatnonzero(restarts | np.append(False, begin[1:] == end[:-1]))
    if not len(known):
        raise InputError(f"No step of {what} follows another, so its running total gives no amounts.")
    return known, ~restarts[known]


def with_differences(schedule: Schedule, known: Ints, continues: Bools) -> Schedule:
    """From a schedule of the ``known`` steps alone to one of all the steps."""
    blends = [
        replace(blend, first=int(known[blend.first]), continues=tuple(continues[blend.steps].tolist()))
        for blend in schedule.sources
    ]
    return replace(schedule, sources=tuple(blends))


def require_amounts(totals: Floats, is_likely: bool, what: str) -> None:
    """``totals`` are over the map at each step, or NaN if unread. Amounts fall about as often as they rise."""
    changes = _changes(totals)
    falls = np.flatnonzero(changes < -_NOISE)
    rises = (changes > _NOISE).sum()
    is_running = rises >= max(_FEWEST_RISES, 2 * len(falls)) and (np.diff(falls) >= _SHORTEST_RUN).all()
    # With two or three steps a day, a total shows itself by falling only at one of them.
    is_running |= is_likely and len(falls) >= _FEWEST_FALLS and np.gcd.reduce(np.diff(falls)) in (2, 3)
    if is_running and (is_likely or len(falls) >= _FEWEST_RESTARTS):
        raise InputError(
            f"The values of {what} look like a running total: they rise from step to step, and fall only "
            f"{len(falls):,} times in {np.isfinite(changes).sum():,}. {SAY_RESTART}"
        )


def require_restarts(totals: Floats, schedule: Schedule, what: str) -> None:
    """A total that loses most of its value has restarted."""
    steps = np.array(
        [step for each in schedule.sources for step, go in zip(each.steps, each.continues, strict=True) if go], int
    )
    fell = (_changes(totals)[steps - 1] < -0.05) & (np.abs(totals[steps]) < np.abs(totals[steps - 1]) / 2)
    if fell.any():
        raise InputError(
            f"The running total of {what} falls at {fell.sum():,} steps where it should not restart. Check "
            "'running_total', and whether its stamps are 'dated' by the start of their steps or by the end."
        )


def _changes(totals: Floats) -> Floats:
    """As shares of the range. Evaporation is counted downwards, so its total grows in the other direction."""
    size = np.fmax.reduce(totals) - np.fmin.reduce(totals)
    return np.diff(totals) / (size or 1) * (-1 if np.nansum(totals) < 0 else 1)
