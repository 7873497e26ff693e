"""A fit's counts by stratum: the part of a region that has counts, and the strata that have no cases."""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.families.counts import FamilyCounts
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.schema import EVERY, Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE
from sdalgcp_dask.store.cache import cached

# After no cases, Jeffreys' posterior of the expected number is Gamma(1/2): half the square of a standard normal.
_NORMAL = np.arange(0.125, 12, 0.25)
_LOG_CASES = np.log(_NORMAL**2 / 2)
_LOG_WEIGHTS = log_softmax(-(_NORMAL**2) / 2)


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


def offsets_less_baselines(
    study: Study, posterior: Posterior, stratum: int, rows: slice | Ints = slice(None)
) -> Floats:
    """The offset (regions, T) that this stratum would have with a baseline of 1."""
    data = study.data
    known = int(np.argmax(posterior.baselines))
    columns = data.strata.columns[rows]
    contrast = (columns[:, :, stratum] - columns[:, :, known]) @ posterior.beta[data.strata.terms]
    return posterior.stratum_offsets[rows, :, known] - posterior.baselines[known] + contrast


def log_scores(
    whole: Study, training: Study, posterior: Posterior, sites: Bools, mean: Floats, variance: Floats
) -> Floats:
    """The log probability (k,) of the counts of held-out ``sites``, whose latent values have this mean and variance.

    A stratum with no cases in ``training`` is scored given the strata that have some, with its baseline integrated
    over Jeffreys' posterior. One that has no counts there at all is left out.
    """
    counts = whole.counts(posterior).take((sites, None))

    def log_mass(chosen: Bools, offsets: Floats) -> Floats:
        assert isinstance(counts, FamilyCounts)
        low, high = (np.where(chosen, bound, np.nan) for bound in (counts.strata.low, counts.strata.high))
        some = replace(counts, strata=replace(counts.strata, low=low, high=high), offsets=offsets)
        return some.moments(mean[:, None], variance[:, None]).log_mass[:, 0]

    if (has_cases := np.isfinite(posterior.baselines)).all():
        return counts.moments(mean[:, None], variance[:, None]).log_mass[:, 0]
    offsets = posterior.stratum_offsets[sites, None]
    of_others = log_mass(has_cases, offsets)
    scores = of_others.copy()
    log_fitted = _log_fitted(training, posterior)
    for stratum in np.flatnonzero(~has_cases).tolist():
        unit = offsets_less_baselines(training, posterior, stratum)
        if np.isfinite(log_expected := logsumexp(log_fitted[..., stratum] + unit)):
            is_own = np.arange(len(has_cases)) == stratum
            nodes = [np.where(is_own, unit[sites, None, None] + each - log_expected, offsets) for each in _LOG_CASES]
            joint = np.column_stack([log_mass(has_cases | is_own, each) for each in nodes])
            scores += logsumexp(joint + _LOG_WEIGHTS, axis=1) - of_others
    return scores


def _log_fitted(study: Study, posterior: Posterior) -> Floats:
    """The log of each count's posterior mean (n, T, S) before its stratum's offset, or minus infinity if unseen."""
    mean, variance = posterior.cavity_mean, posterior.cavity_variance
    moments = study.counts(posterior).moments(mean, variance)
    spread = np.minimum(variance / (1 + variance * moments.sites.precision), WIDEST_VARIANCE)
    log_rate = mean + variance * moments.slope + spread / 2
    data = study.data
    return np.where(~data.strata.seen, -np.inf, data.strata.log_exposure + log_rate[..., None])
