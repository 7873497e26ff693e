"""How long the counts' periods last, and which of them have no row at all."""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.periods import Times
from sdalgcp_dask.inputs.times import positions_of, time_label

_ALIKE = 1.2  # a ratio of lengths, which months stay within
_UNLIKE = 1.5  # and one of gaps, which dekads stay within
_MOST_STEPS = 1_000_000


def change_of_length(data: ModelData, times: Times) -> str | None:
    """The fault, if some periods are longer than others and the exposure does not say so."""
    lengths = _lengths_from_gaps(times) if times.lengths is None else times.lengths
    unlike = _UNLIKE if times.lengths is None else _ALIKE
    if not (lengths > unlike * np.fmin.reduce(lengths)).any():
        return None
    cells = data.by_stratum()
    exposure = cells.exposure()
    is_seen = (exposure > 0) & np.isfinite(exposure) & ~np.isnan(cells.low)
    rows, people, cases = (
        np.where(is_seen, each, 0).swapaxes(0, 1).reshape(len(lengths), -1).sum(axis=1)
        for each in (1, exposure, cells.low)
    )
    lengths = np.where(rows > 0, lengths, np.nan)
    short = lengths <= _ALIKE * np.fmin.reduce(lengths)
    long = lengths > unlike * np.fmin.reduce(lengths)
    if not long.any():
        return None

    def follows(amounts: Floats, units: Floats) -> bool:
        """Whether amounts per unit are nearer to the ratio of the lengths than to being equal."""
        ratio = lengths[long].mean() / lengths[short].mean()
        return bool(amounts[long].sum() * units[short].sum() > ratio**0.5 * amounts[short].sum() * units[long].sum())

    # A gap of several whole periods may as well be periods that were not counted.
    may_skip = times.lengths is None and _grid(times.values)[2] == 1
    if follows(people, rows) or (may_skip and not follows(cases, people)):
        return None
    first, second = sorted((int(long.argmax()), int(short.argmax())))
    unit = "days" if times.values.dtype.kind == "M" else "years"
    return (
        f"The counts' periods change their length, from {lengths[first]:g} {unit} at {time_label(times.values[first])} "
        f"to {lengths[second]:g} at {time_label(times.values[second])}, which would pass for a change in risk. Give "
        f"the offset person-time, as in offset(log(pop * {unit})), with a column of each period's {unit}."
    )


def _lengths_from_gaps(times: Times) -> Floats:
    """A gap between dates is a length if the gap before or after it is alike. Otherwise NaN."""
    if times.values.dtype.kind != "M" or len(times.values) < 3:
        return np.full(len(times.values), np.nan)
    gaps = np.diff(positions_of(times.values))
    alike = np.abs(np.diff(np.log(gaps))) < np.log(_ALIKE)
    lengths = np.where(np.append(alike, False) | np.append(False, alike), gaps, np.nan)
    return np.insert(lengths, 0 if times.dated == "end" else len(lengths), np.nan)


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
