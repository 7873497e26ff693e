"""How long the counts' periods last, and which of them have no row at all."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.periods import Times
from sdalgcp_dask.inputs.times import positions_of, time_label

_ALIKE = 1.2  # a ratio of lengths, which months stay within
_UNLIKE = 1.5  # and one of gaps, which dekads stay within
_LEAST_CASES = 30  # in one period, for its rate to show how long it is
_NEARBY = 7  # periods, centred on one
_MOST_STEPS = 1_000_000


def change_of_length(data: ModelData, times: Times) -> str | None:
    """The fault, if some periods are longer than others and the exposure does not say so."""
    spans = _gaps(times) if times.lengths is None else times.lengths
    unlike = _UNLIKE if times.lengths is None else _ALIKE
    if not (spans > unlike * np.fmin.reduce(spans)).any():
        return None
    cells = data.by_stratum()
    exposure = cells.exposure()
    is_seen = (exposure > 0) & np.isfinite(exposure) & ~np.isnan(cells.low)
    rows, people, cases = (
        np.where(is_seen, each, 0).swapaxes(0, 1).reshape(len(spans), -1).sum(axis=1)
        for each in (1, exposure, cells.low)
    )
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
