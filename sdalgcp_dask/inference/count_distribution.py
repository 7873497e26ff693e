"""The distribution of a new count in each family, given a rate that is uncertain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference import beta_counts, predictive
from sdalgcp_dask.inference.new_counts import MIDDLE, SCORES, count_quantiles
from sdalgcp_dask.threads import over_ranges

_VALUES_AT_ONCE = 500_000
NEARLY_ONE = 1 - 1e-15


@dataclass(frozen=True)
class CountDistribution:
    """The count of each site, summed over its strata. Sites may have any shape (...), and strata are the last axis.

    A stratum's log rate, or for a binomial its log odds, is the site's latent value plus its offset. A sum of Poisson
    counts is Poisson. In the other families the sum is taken for the family's member with its mean and variance.
    """

    family: str
    log_exposure: Floats  # (..., S): -inf for a stratum that is left out. For a binomial, the log of the trials
    offsets: Floats  # (..., S)
    dispersion: float = 0.0  # 1 / theta

    @classmethod
    def without_strata(cls, family: str, log_exposure: Floats, dispersion: float = 0.0) -> "CountDistribution":
        return cls(family, log_exposure[..., None], np.zeros((*log_exposure.shape, 1)), dispersion)

    def __getitem__(self, sites: Any) -> "CountDistribution":
        return replace(self, log_exposure=self.log_exposure[sites], offsets=self.offsets[sites])

    @property
    def _is_poisson(self) -> bool:
        return self.family != "binomial" and not self.dispersion

    def log_rates(self, latent: Floats) -> Floats:
        """Each stratum's log rate or log probability, (..., S)."""
        values = latent[..., None] + self.offsets
        return log_expit(values) if self.family == "binomial" else values

    def mean(self, latent: Floats) -> Floats:
        return np.exp(self.log_exposure + self.log_rates(latent)).sum(axis=-1)

    def excess(self, latent: Floats) -> Floats:
        """The count's variance is ``mean + excess * mean**2``. This is 0 for a Poisson, and negative for a binomial."""
        if self._is_poisson:
            return np.zeros(latent.shape)
        log_means = self.log_exposure + self.log_rates(latent)
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.exp(2 * (log_means - logsumexp(log_means, axis=-1, keepdims=True)))
            each = -np.exp(-self.log_exposure) if self.family == "binomial" else self.dispersion
            return np.sum(squares * each, axis=-1, where=squares > 0)

    def variance_ratio(self, latent: Floats, mean: Floats) -> Floats:
        """The count's variance over its ``mean``."""
        return np.maximum(1 + self.excess(latent) * mean, 1e-15)

    def below(self, count: Floats, mean: Floats, variance: Floats) -> Floats:
        """``P(Y < count)`` when the latent value is Gaussian. All are (k,), and the variance may be zero."""
        if self._is_poisson:
            return predictive.below(count, mean + logsumexp(self.log_exposure + self.offsets, axis=-1), variance)
        out = np.where(count > 0, 1.0, 0.0)
        # Strata with no people, or with a baseline of zero, have no cases.
        rows = np.flatnonzero((self.log_exposure + self.offsets != -np.inf).any(axis=-1))
        step = max(_VALUES_AT_ONCE // (len(SCORES) * self.offsets.shape[-1]), 1)
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            log_means = self[part].log_mean_quantiles(mean[part], variance[part])
            out[part] = self[part]._mixture(log_means, mean[part]).below(count[part])
        return out

    def transform_bounds(self, low: Floats, high: Floats, mean: Floats, variance: Floats, threads: int = 1) -> Floats:
        """The predictive probability (2, k) below each count or interval, and up to its end."""
        bounds = np.empty((2, len(low)))

        def fill(start: int, stop: int) -> None:
            part = slice(start, stop)
            bounds[0, part] = self[part].below(low[part], mean[part], variance[part])
            bounds[1, part] = self[part].below(high[part] + 1, mean[part], variance[part])

        over_ranges(fill, len(low), threads, size=65_536)
        return bounds

    def drawn_within(self, low: Floats, high: Floats, latent: Floats, rng: np.random.Generator) -> Floats:
        """Each stratum's count (..., S), drawn inside its bounds."""
        is_open = low < high
        rate = np.exp(self.log_rates(latent))[is_open]
        exposure = np.exp(self.log_exposure)[is_open]
        if self.family == "binomial":
            law = stats.binom(np.rint(exposure), rate)
        elif self.dispersion:
            law = stats.nbinom(1 / self.dispersion, 1 / (1 + self.dispersion * exposure * rate))
        else:
            law = stats.poisson(exposure * rate)
        least, most = law.cdf([low[is_open] - 1, high[is_open]])
        counts = low.copy()
        counts[is_open] = law.ppf(least + rng.random(len(least)) * (most - least))
        return np.fmin(np.fmax(counts, low), high)

    def log_mean_quantiles(self, mean: Floats, variance: Floats) -> Floats:
        """Those (..., 17) of the log of the count's mean, at ``new_counts.LEVELS``, for a Gaussian latent value."""
        latent = mean[..., None] + np.sqrt(variance)[..., None] * SCORES
        if self.family != "binomial":
            return latent + logsumexp(self.log_exposure + self.offsets, axis=-1)[..., None]
        trials = np.exp(self.log_exposure)
        means = [(trials * expit(latent[..., [node]] + self.offsets)).sum(axis=-1) for node in range(len(SCORES))]
        with np.errstate(divide="ignore"):
            return np.log(np.stack(means, axis=-1))

    def quantiles(self, log_means: Floats, latent: Floats, levels: Floats, threads: int = 1) -> Floats:
        """The least counts (..., levels) that reach each level, with NaN where the mean is not known.

        ``log_means`` (..., 17) holds the quantiles of the log of the count's mean at ``new_counts.LEVELS``, which need
        not be Gaussian. ``latent`` (...) is a typical latent value, and sets only how a binomial's strata compare.
        """
        if self._is_poisson:
            return count_quantiles(log_means, levels, threads)
        out = np.full((*latent.shape, len(levels)), np.nan)
        out[log_means[..., MIDDLE] == -np.inf] = 0
        usable = np.isfinite(log_means[..., MIDDLE])
        out[usable] = self[usable]._mixture(log_means[usable], latent[usable]).quantiles(levels)
        return out

    def _mixture(self, log_means: Floats, latent: Floats) -> beta_counts.Mixture:
        with np.errstate(divide="ignore"):
            size = 1 / np.abs(self.excess(latent))
        if self.family != "binomial":
            return beta_counts.Mixture(False, size, log_means - np.log(size)[:, None])
        size = np.ceil(np.minimum(size, np.exp(self.log_exposure).sum(axis=-1)) * (1 - 1e-12))
        log_chance = np.minimum(log_means - np.log(size)[:, None], np.log(NEARLY_ONE))
        return beta_counts.Mixture(True, size, log_chance - np.log(-np.expm1(log_chance)))
