"""A fit's counts in their family and strata: their distribution, and the part of a region that has counts."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariance.parameters import DISPERSION
from sdalgcp_dask.inference.count_distribution import CountDistribution
from sdalgcp_dask.inference.family_counts import FamilyCounts
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.store.cache import cached

EVERY = slice(None)


def count_distribution(estimate: Estimate, rows: slice | Ints = EVERY, *, seen: bool = False) -> CountDistribution:
    """Of the counts (regions, T), summed over all strata or only over those that are ``seen``."""
    options = estimate.study.options
    data = estimate.study.data.shared()
    dispersion = estimate.parameters.get(DISPERSION, 0.0)
    if not options.strata:
        return CountDistribution.without_strata(options.family, data["log_exposure"][rows], dispersion)
    log_exposure = data["stratum_log_exposure"][rows]
    if seen:
        log_exposure = np.where(np.isnan(data["stratum_low"][rows]), -np.inf, log_exposure)
    offsets = estimate.posterior.shared()["stratum_offsets"][rows]
    return CountDistribution(options.family, log_exposure, offsets, dispersion)


def typical_latent(estimate: Estimate, rows: slice | Ints = EVERY) -> Floats:
    """The posterior mean (regions, T) of the latent value, with the nugget."""
    posterior = estimate.posterior.shared()
    return posterior["trend"][rows] + posterior["field"][rows] + estimate.tau2 * posterior["alpha"][rows]


def latent_slopes(estimate: Estimate, rows: slice | Ints = EVERY) -> Floats:
    """The derivatives (regions, T, D) of the latent value in the coefficients' standard coordinates."""
    posterior = estimate.posterior.shared()
    passed = 1 - estimate.tau2 * posterior["precision"][rows]
    return passed[..., None] * (posterior["jacobian"][rows] - posterior["loadings"][rows])


def offset_slopes(estimate: Estimate, contrast: Floats, rows: slice | Ints = EVERY) -> Floats:
    """The same for the strata's offsets, summed with a ``contrast`` (regions, T, S) that adds up to zero."""
    data = estimate.study.data.shared()
    posterior = estimate.posterior.shared()
    terms = np.einsum("nts,ntsr->ntr", contrast, data["stratum_columns"][rows])
    return contrast @ posterior["baseline_root"] + terms @ posterior["beta_root"][data["stratum_terms"]]


def seen_share(estimate: Estimate, rows: slice | Ints = EVERY) -> Floats:
    """The share (regions, T) of the fitted cases that falls in strata with a count. It is 1 if none has one."""
    data = estimate.study.data.shared()
    share = np.ones(data["low"][rows].shape)
    if (partial := partly_seen(estimate, rows)).any():
        latent = typical_latent(estimate, rows)[partial]
        whole = count_distribution(estimate, rows)[partial].mean(latent)
        part = count_distribution(estimate, rows, seen=True)[partial].mean(latent)
        share[partial] = np.divide(part, whole, out=np.ones(len(part)), where=whole > 0)
    return share


def partly_seen(estimate: Estimate, rows: slice | Ints = EVERY) -> Bools:
    """The sites (regions, T) where some strata have a count, and others have people but none."""
    data = estimate.study.data.shared()
    seen = ~np.isnan(data["low"][rows])
    if not estimate.study.options.strata:
        return np.zeros_like(seen)
    return seen & (np.isnan(data["stratum_low"][rows]) & (data["stratum_log_exposure"][rows] > -np.inf)).any(axis=2)


def stratum_totals(estimate: Estimate) -> tuple[Floats, Floats]:
    """Each stratum's cases (S,), with suppressed counts at their expected values, and the exposure behind them."""
    return cached(("stratum totals", estimate.posterior), lambda: _stratum_totals(estimate))


def _stratum_totals(estimate: Estimate) -> tuple[Floats, Floats]:
    data = estimate.study.data.shared()
    low = data["stratum_low"]
    posterior = estimate.posterior.shared()
    counts = estimate.counts()
    assert isinstance(counts, FamilyCounts)
    cases = np.nansum(counts.imputed_by_stratum(posterior["cavity_mean"], posterior["cavity_variance"]), axis=(0, 1))
    return cases, np.exp(data["stratum_log_exposure"]).sum(axis=(0, 1), where=~np.isnan(low))


def mixed_rates(log_exposure: Floats, stratum_rates: Floats, otherwise: float) -> Floats:
    """The rate of people (..., S) who have these rates (S,), or ``otherwise`` where there is nobody."""
    exposure = np.exp(log_exposure)
    total = exposure.sum(axis=-1)
    return np.divide(exposure @ stratum_rates, total, out=np.full(total.shape, otherwise), where=total > 0)
