"""Predictions for the regions themselves."""

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.variables import SUFFIXES, scaled_summaries


def observed_counts(fit: FitData) -> Floats:
    """(n, T), with NaN for a missing count and the expected count for a suppressed one."""
    posterior = fit.estimate.posterior.shared()
    return fit.study.counts().imputed(posterior["cavity_mean"], posterior["cavity_variance"])


def predict_regions(fit: FitData, thresholds: Floats) -> xr.Dataset:
    estimate = fit.estimate
    record = fit.record
    counts = fit.study.counts()
    size = counts.low.size * (400 + 64 * len(thresholds))
    require_memory(size, f"Predicting {counts.low.size:,} counts", "Ask for fewer thresholds at once.")
    rate, adjusted_rr = ([record[name + suffix] for suffix in SUFFIXES] for name in ("rate", "adjusted_rr"))
    arrays = scaled_summaries(rate, adjusted_rr, estimate.overall_rate, fit.exposure)
    if len(thresholds):
        for name, adjusted in (("exceedance", True), ("exceedance_relative_risk", False)):
            cuts = thresholds * (1 if adjusted else estimate.overall_rate)
            arrays[name] = estimate.marginals(slice(None), adjusted, np.zeros(0), cuts, fit.runner.threads).tails
    arrays |= {"observed": np.where(counts.low == counts.high, counts.low, np.nan), "exposure": fit.exposure}
    return fit.over_regions(arrays, thresholds)
