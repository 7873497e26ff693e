"""A fit's counts by stratum: the part of a region that has counts."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.inference.family_counts import FamilyCounts
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.model.schema import EVERY
from sdalgcp_dask.store.cache import cached


def offset_slopes(estimate: Estimate, contrast: Floats, rows: slice | Ints = EVERY) -> Floats:
    """The slopes in u of the strata's offsets, summed with a ``contrast`` (regions, T, S) that adds up to zero."""
    data = estimate.study.data
    posterior = estimate.posterior
    terms = np.einsum("nts,ntsr->ntr", contrast, data.strata.columns[rows])
    return contrast @ posterior.baseline_root + terms @ posterior.beta_root[data.strata.terms]


def seen_share(estimate: Estimate, rows: slice | Ints = EVERY) -> Floats:
    """The share (regions, T) of the fitted cases that falls in strata with a count. It is 1 if none has one."""
    data = estimate.study.data
    share = np.ones(data.low[rows].shape)
    if (partial := partly_seen(estimate, rows)).any():
        latent = estimate.posterior.latent(rows)[partial]
        whole = estimate.new_counts(rows)[partial].mean(latent)
        part = estimate.new_counts(rows, seen=True)[partial].mean(latent)
        share[partial] = np.divide(part, whole, out=np.ones(len(part)), where=whole > 0)
    return share


def partly_seen(estimate: Estimate, rows: slice | Ints = EVERY) -> Bools:
    """The sites (regions, T) where some strata have a count, and others have people but none."""
    data = estimate.study.data
    lacking = np.isnan(data.strata.low[rows]) & (data.strata.log_exposure[rows] > -np.inf)
    return ~np.isnan(data.low[rows]) & lacking.any(axis=2)


def stratum_totals(estimate: Estimate) -> tuple[Floats, Floats]:
    """Each stratum's cases (S,), with suppressed counts at their expected values, and the exposure behind them."""
    return cached(("stratum totals", estimate.stage), lambda: _stratum_totals(estimate))


def _stratum_totals(estimate: Estimate) -> tuple[Floats, Floats]:
    data = estimate.study.data
    low = data.strata.low
    posterior = estimate.posterior
    counts = estimate.counts()
    assert isinstance(counts, FamilyCounts)
    cases = np.nansum(counts.imputed_by_stratum(posterior.cavity_mean, posterior.cavity_variance), axis=(0, 1))
    return cases, np.exp(data.strata.log_exposure).sum(axis=(0, 1), where=~np.isnan(low))
