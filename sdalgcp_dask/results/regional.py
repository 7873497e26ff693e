"""Predictions for the regions themselves."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.model.posterior import summaries_of
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.references import Reference, ReferenceChoice, choose_reference, unexplained_source
from sdalgcp_dask.results.variables import SUFFIXES


def observed_counts(fit: FitData) -> Floats:
    """(n, T), with NaN for a missing count and the expected count for a suppressed one."""
    posterior = fit.estimate.posterior.shared()
    return fit.study.counts().imputed(posterior["cavity_mean"], posterior["cavity_variance"])


def regional_summaries(fit: FitData, adjusted: bool) -> list[Floats]:
    """Of the rate or of the adjusted risk, each (n, T), in the order of ``SUFFIXES``."""
    summaries = [fit.record[("adjusted_rr" if adjusted else "rate") + suffix].copy() for suffix in SUFFIXES]
    # A stored fit holds these as the plain Gaussian posterior gives them.
    if len(rows := np.flatnonzero(fit.estimate.restrained(adjusted).any(axis=1))):
        found = fit.estimate.marginals(rows, adjusted, INTERVAL, np.zeros(0), fit.runner.threads)
        for stored, values in zip(summaries, summaries_of(found), strict=True):
            stored[rows] = values
    return summaries


def predict_regions(fit: FitData, thresholds: Floats, reference: ReferenceChoice = "overall") -> xr.Dataset:
    against = choose_reference(fit, reference)
    counts = fit.study.counts()
    size = counts.low.size * (500 + 96 * len(thresholds))
    require_memory(size, f"Predicting {counts.low.size:,} counts", "Ask for fewer thresholds at once.")
    fit.warn_of_extrapolation()

    def exceedance(adjusted: bool, cuts: Floats) -> Floats:
        return fit.estimate.marginals(slice(None), adjusted, np.zeros(0), cuts, fit.runner.threads).tails

    summaries = {adjusted: regional_summaries(fit, adjusted) for adjusted in (False, True)}
    observed = np.where(counts.low == counts.high, counts.low, np.nan)
    arrays = predicted_arrays(fit, summaries, exceedance, observed, fit.exposure, thresholds, against)
    return against.stated_in(fit.over_regions(arrays, thresholds))


def predicted_arrays(
    fit: FitData,
    summaries: dict[bool, list[Floats]],
    exceedance: Callable[[bool, Floats], Floats],
    observed: Floats,
    exposure: Floats,
    thresholds: Floats,
    reference: Reference,
) -> dict[str, Floats]:
    """The variables of ``predict``, for any areas.

    ``summaries`` and ``exceedance`` give those of the adjusted risk for True, and those of the rate for False.
    """
    from_adjusted, centre = unexplained_source(fit, regional_summaries(fit, True)[0])
    arrays = _scaled("rate", summaries[False], 1.0)
    arrays |= _scaled("relative_risk", summaries[False], 1 / reference.rate)
    arrays |= _scaled("adjusted_rr", summaries[True], 1.0)
    arrays |= _scaled("fitted", summaries[False], exposure)
    if len(thresholds):
        arrays["exceedance"] = exceedance(True, thresholds)
        arrays["exceedance_relative_risk"] = exceedance(False, thresholds * reference.rate)
    expected = exposure * reference.rate
    sir = np.divide(observed, expected, out=np.full(expected.shape, np.nan), where=expected > 0)
    arrays |= {"observed": observed, "exposure": exposure, "expected": expected, "sir": sir}
    arrays |= _scaled("unexplained_rr", summaries[from_adjusted], 1 / centre)
    if len(thresholds):
        arrays["exceedance_unexplained_rr"] = exceedance(from_adjusted, thresholds * centre)
    return arrays


def _scaled(name: str, summaries: Sequence[Floats], scale: Floats | float) -> dict[str, Floats]:
    arrays = {name + suffix: values * scale for suffix, values in zip(SUFFIXES, summaries, strict=True)}
    # The mean of a very skewed rate can pass its quantile, and so can rounding where there is no spread.
    arrays[f"{name}_lower"] = np.minimum(arrays[f"{name}_lower"], arrays[name])
    arrays[f"{name}_upper"] = np.maximum(arrays[f"{name}_upper"], arrays[name])
    return arrays
