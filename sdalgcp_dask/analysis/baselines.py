"""Each stratum's rate relative to all."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.strata.reading import Label
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.strata import offsets_less_baselines, stratum_totals

_FARTHEST = 60.0  # of a log baseline from 0


def strata_of(fit: FitData, asked: str) -> tuple[tuple[str, ...], list[Label]]:
    """The strata's columns and labels. ``asked`` names what needs them."""
    if not (names := fit.study.spec.strata):
        raise InputError(f"{asked} needs a fit with strata=, such as age bands. This fit has one count for a region.")
    return names, fit.study.data.strata.labels


def baseline_table(fit: FitData) -> pd.DataFrame:
    names, labels = strata_of(fit, "A table of baselines")
    posterior = fit.estimate.posterior
    factor = fit.estimate.flattening.factor
    logs = factor * posterior.baselines
    errors = np.where(np.isfinite(logs), factor * np.linalg.norm(posterior.baseline_root, axis=1), np.nan)
    cases, exposure = stratum_totals(fit.estimate)
    with np.errstate(over="ignore"):
        columns = {
            "estimate": np.exp(logs),
            "se": np.exp(logs) * errors,
            "lower": np.exp(logs - Z95 * np.nan_to_num(errors)),
            "upper": np.where(np.isfinite(logs), np.exp(logs + Z95 * errors), empty_bounds(fit.estimate) ** factor),
            "cases": cases,
            "exposure": exposure,
        }
    index = pd.MultiIndex.from_tuples(labels, names=names)
    return pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0))


def empty_bounds(estimate: Estimate) -> Floats:
    """For each stratum with no cases, the baseline at which so few have a chance of 2.5%. It is 0 for the others."""
    baselines = estimate.posterior.baselines
    bounds = np.zeros(len(baselines))
    for stratum in np.flatnonzero(np.isinf(baselines)).tolist():
        bounds[stratum] = _empty_bound(estimate, stratum)
    return bounds


def _empty_bound(estimate: Estimate, stratum: int) -> float:
    high = estimate.study.data.strata.high[..., stratum]
    seen = ~np.isnan(high)
    whole = estimate.new_counts()
    log_exposure = whole.log_exposure[seen][:, [stratum]]
    counts = replace(whole, log_exposure=log_exposure, offsets=np.zeros(log_exposure.shape))
    offsets = offsets_less_baselines(estimate.study, estimate.posterior, stratum)
    latent = (estimate.posterior.latent() + offsets)[seen]

    def surprise(log_baseline: float) -> float:
        chances = counts.below(high[seen] + 1, latent + log_baseline, np.zeros(len(latent)))
        return float(np.log(np.maximum(chances, 1e-300)).sum() - np.log(INTERVAL[0]))

    return np.inf if surprise(_FARTHEST) > 0 else float(np.exp(brentq(surprise, -_FARTHEST, _FARTHEST, xtol=1e-8)))
