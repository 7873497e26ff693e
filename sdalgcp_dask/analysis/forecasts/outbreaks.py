"""The counts above which there is an outbreak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, TypeAlias

import numpy as np
import xarray as xr
from pydantic import Field

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import Settings, checked, keys_of, takes, whole
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inputs.times.reading import DAYS_IN_YEAR

_NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), takes("a number that is not negative")]


@dataclass(frozen=True, kw_only=True)
class EndemicThreshold(Settings):
    """An outbreak threshold from a region's own counts at the same time of earlier years: their mean plus some SDs.

    Give it as ``count_thresholds``. It reads only the counts that the forecast sees, and needs two of them.

    Parameters
    ----------
    years : int
        How many years to take, from the latest that was seen.
    sds : float
        How many standard deviations to add to the mean.
    at_least : float
        The lowest threshold, so that a single case in a quiet region is no outbreak.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> study = sda.simulate(20, times=range(2015, 2021))
    >>> fit = sda.fit(**study.arguments, spatial=False)
    >>> later = study.regions[["id"]].assign(time=2021)
    >>> fit.forecast(later, count_thresholds=sda.EndemicThreshold(years=5))["outbreak_threshold"].shape
    (20, 1)
    """

    years: Annotated[int, whole(2, 100)] = 5
    sds: _NotNegative = 2.0
    at_least: _NotNegative = 0.0

    def __str__(self) -> str:
        floor = f", at least {self.at_least:g}" if self.at_least else ""
        return f"mean + {self.sds:g} SD of {self.years} years{floor}"


Threshold: TypeAlias = float | str | EndemicThreshold
CountThresholds: TypeAlias = Threshold | Sequence[Threshold]


@dataclass(frozen=True)
class Thresholds:
    """Results have a dimension for them only if they were given as a list."""

    each: tuple[Threshold, ...] = ()
    is_list: bool = False

    @classmethod
    def of(cls, given: Any) -> "Thresholds":
        if given is None:
            return cls()
        is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
        each = tuple(dict.fromkeys(map(_checked_threshold, given if is_list else [given])))
        limits.require_at_most(len(each), limits.THRESHOLDS, "count_thresholds", "Ask for fewer at once.")
        return cls(each, is_list)

    @property
    def columns(self) -> list[str]:
        return [each for each in self.each if isinstance(each, str)]

    def dataset(self, dims: tuple[str, ...], arrays: Mapping[str, Floats]) -> xr.Dataset:
        """From arrays whose last axis is the thresholds'."""
        found = xr.Dataset({name: ((*dims, "count_threshold"), array) for name, array in arrays.items()})
        if not self.is_list:
            return found.isel(count_threshold=0)
        labels = [f"{each:.12g}" if isinstance(each, float) else str(each) for each in self.each]
        are_numbers = all(isinstance(each, float) for each in self.each)
        return found.assign_coords(count_threshold=list(self.each) if are_numbers else labels)

    def at(self, fit: FitData, times: np.ndarray, seen: int, columns: Mapping[str, np.ndarray]) -> Floats:
        """(n, H, k), for a forecast that sees the first ``seen`` of the fit's times. Columns are (n, H, S)."""
        if (response := parse_formula(fit.facts["formula"]).response) in self.columns:
            raise InputError(f"count_thresholds cannot be {response!r}, which is the column of the counts themselves.")
        values = np.empty((len(fit.ids), len(times), len(self.each)))
        for place, each in enumerate(self.each):
            if isinstance(each, EndemicThreshold):
                values[..., place] = _endemic(each, fit, times, seen)
            else:
                values[..., place] = _of_regions(each, columns[each]) if isinstance(each, str) else each
        return values


def _checked_threshold(given: Any) -> Threshold:
    if isinstance(given, str | EndemicThreshold):
        return given
    if isinstance(given, Mapping):
        return EndemicThreshold(**checked(dict(given), keys_of(EndemicThreshold), "count_thresholds"))
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < np.inf:
        return float(given)
    shown = repr(given) if np.ndim(given) == 0 else f"a {type(given).__name__}"
    raise InputError(
        f"count_thresholds takes a count, the name of a column, an EndemicThreshold, or a list of these, not {shown}."
    )


def _of_regions(name: str, values: np.ndarray) -> Floats:
    if values.dtype == object or (values < 0).any() or np.isinf(values).any():
        raise InputError(f"The thresholds in {name!r} must be counts, and not text, negative or infinite.")
    shared: Floats = np.fmax.reduce(values, axis=2)
    if (np.fmin.reduce(values, axis=2) < shared).any():
        raise InputError(f"{name!r} differs between strata, but a threshold is one for the region's whole count.")
    return shared


def known_counts(fit: FitData) -> Floats:
    """(n, T), with the middle of any interval. They include those that served only as the history of others."""
    data = fit.study.data
    history = kept_variables(fit.record).get(str(parse_formula(fit.facts["formula"]).response))
    return (data.low + data.high) / 2 if history is None else np.broadcast_to(history[..., 0], data.low.shape)


def same_season(past: np.ndarray, time: Any) -> np.ndarray:
    """The places among the ``past`` times of those a whole number of years before ``time``, the latest first.

    Plain numbers count as years.
    """
    is_dated = past.dtype.kind == "M"
    ago = (time - past) / np.timedelta64(1, "D") / DAYS_IN_YEAR if is_dated else time - past
    years = np.arange(1, np.round(ago.max()) + 1)
    nearest = np.abs(ago - years[:, None]).argmin(axis=1)
    half_step = min(-np.diff(ago).max(), 1) / 2 if len(past) > 1 else 0.01
    return nearest[np.abs(ago[nearest] - years) <= half_step + 1e-9]


def _endemic(rule: EndemicThreshold, fit: FitData, times: np.ndarray, seen: int) -> Floats:
    assert fit.times is not None
    if fit.times.dtype.kind != "M" and not 1000 < fit.times[0] <= fit.times[-1] < 3000:
        raise InputError("An endemic threshold needs times that are dates or years. Give the thresholds as a column.")
    counts = known_counts(fit)
    values = np.full((len(counts), len(times)), np.nan)
    for step, time in enumerate(times):
        past = np.ma.masked_invalid(counts[:, same_season(fit.times[:seen], time)[: rule.years]])
        if len(rows := np.flatnonzero(past.count(axis=1) > 1)):
            values[rows, step] = past[rows].mean(axis=1) + rule.sds * past[rows].std(axis=1, ddof=1)
    if np.isnan(values).all():
        raise InputError("An endemic threshold needs counts at the same time of two earlier years, which none has.")
    return np.maximum(values, rule.at_least)
