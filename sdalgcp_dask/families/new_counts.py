"""The distribution of a new count whose rate is uncertain, and its scores against counts that it has not seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import over_ranges
from sdalgcp_dask.families import poisson_counts as predictive
from sdalgcp_dask.families.counts import FamilyCounts, StratumCounts
from sdalgcp_dask.families.family import Family, NewCounts
from sdalgcp_dask.families.marginals import Marginals, lognormal
from sdalgcp_dask.families.observations import INTERVAL, Counts
from sdalgcp_dask.families.poisson_counts import MIDDLE, SCORE_WEIGHTS, SCORES, count_quantiles

_VALUES_AT_ONCE = 500_000
_TAIL = 3e-4  # beyond which the squared probabilities add nothing
_LEVELS = np.array([_TAIL, INTERVAL[0], 0.5, INTERVAL[1], 1 - _TAIL])
_MOST_CASES = 1e14  # NumPy draws no count beyond 64 bits
_MOST_NODES = 128  # on each side of a count


@dataclass(frozen=True)
class CountDistribution:
    """The count of each site, summed over its strata. Sites may have any shape (...), and strata are the last axis.

    A stratum's log rate, or for a binomial its log odds, is the site's latent value plus its offset. A sum of Poisson
    counts is Poisson. In the other families the sum is taken for the family's member with its mean and variance.
    """

    family: Family
    log_exposure: Floats  # (..., S): -inf for a stratum that is left out. For a binomial, the log of the trials
    offsets: Floats  # (..., S)
    dispersion: float = 0.0

    def __getitem__(self, sites: Any) -> "CountDistribution":
        return replace(self, log_exposure=self.log_exposure[sites], offsets=self.offsets[sites])

    def log_rates(self, latent: Floats) -> Floats:
        """Each stratum's log rate or log probability, (..., S)."""
        return self.family.link.log_rate(latent[..., None] + self.offsets)

    def mean(self, latent: Floats) -> Floats:
        return np.exp(self.log_exposure + self.log_rates(latent)).sum(axis=-1)

    def excess(self, latent: Floats) -> Floats:
        """The count's variance is ``mean + excess * mean**2``. This is 0 for a Poisson, and negative for a binomial."""
        if self.family.adds_up:
            return np.zeros(latent.shape)
        log_means = self.log_exposure + self.log_rates(latent)
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.exp(2 * (log_means - logsumexp(log_means, axis=-1, keepdims=True)))
            return np.sum(squares * self.family.excess(self.log_exposure, self.dispersion), axis=-1, where=squares > 0)

    def variance_ratio(self, latent: Floats, mean: Floats) -> Floats:
        """The count's variance over its ``mean``."""
        return np.maximum(1 + self.excess(latent) * mean, 1e-15)

    def below(self, count: Floats, mean: Floats, variance: Floats) -> Floats:
        """``P(Y < count)`` when the latent value is Gaussian. All are (k,), and the variance may be zero."""
        if self.family.adds_up:
            return predictive.below(count, mean + logsumexp(self.log_exposure + self.offsets, axis=-1), variance)
        out = np.where(count > 0, 1.0, 0.0)
        # Strata with no people, or with a baseline of zero, have no cases.
        rows = np.flatnonzero((self.log_exposure + self.offsets != -np.inf).any(axis=-1))
        step = max(_VALUES_AT_ONCE // (len(SCORES) * self.offsets.shape[-1]), 1)
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            log_means = self[part].log_mean_quantiles(mean[part], variance[part])
            out[part] = self[part]._new_counts(log_means, mean[part]).below(count[part])
        return out

    def above(self, thresholds: Floats, mean: Floats, variance: Floats) -> Floats:
        """``P(Y > threshold)`` for thresholds (..., k), with NaN where either is not known."""
        out = np.full(thresholds.shape, np.nan)
        for place in range(thresholds.shape[-1]):
            known = ~np.isnan(thresholds[..., place] + self.mean(mean))
            least = np.floor(thresholds[known, place]) + 1
            out[known, place] = np.clip(1 - self[known].below(least, mean[known], variance[known]), 0, 1)
        return out

    def draw(self, latent: Floats, rng: np.random.Generator) -> Floats:
        """A count for each of the latent values (..., draws), or NaN where its mean is not known."""
        counts = np.zeros(latent.shape)
        for stratum in range(self.offsets.shape[-1]):
            exposure = np.exp(self.log_exposure[..., stratum, None])
            rate = np.exp(self.family.link.log_rate(latent + self.offsets[..., stratum, None]))
            unknown = np.isnan(exposure * rate)
            rate = np.where(unknown, 0, np.minimum(rate, _MOST_CASES / np.maximum(exposure, 1e-100)))
            counts += np.where(unknown, np.nan, self.family.draw(np.nan_to_num(exposure), rate, self.dispersion, rng))
        return counts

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
        law = self.family.law(np.exp(self.log_exposure)[is_open], rate, self.dispersion)
        least, most = law.cdf([low[is_open] - 1, high[is_open]])
        counts = low.copy()
        counts[is_open] = law.ppf(least + rng.random(len(least)) * (most - least))
        return np.fmin(np.fmax(counts, low), high)

    def log_mean_quantiles(self, mean: Floats, variance: Floats) -> Floats:
        """Those (..., 17) of the log of the count's mean, at ``LEVELS``, for a Gaussian latent value."""
        latent = mean[..., None] + np.sqrt(variance)[..., None] * SCORES
        if not self.family.has_trials:
            return latent + logsumexp(self.log_exposure + self.offsets, axis=-1)[..., None]
        means = [self.mean(latent[..., node]) for node in range(len(SCORES))]
        with np.errstate(divide="ignore"):
            return np.log(np.stack(means, axis=-1))

    def quantiles(self, log_means: Floats, latent: Floats, levels: Floats, threads: int = 1) -> Floats:
        """The least counts (..., levels) that reach each level, with NaN where the mean is not known.

        ``log_means`` (..., 17) holds the quantiles of the log of the count's mean at ``LEVELS``, which need
        not be Gaussian. ``latent`` (...) is a typical latent value, and sets only how a binomial's strata compare.
        """
        if self.family.adds_up:
            return count_quantiles(log_means, levels, threads)
        out = np.full((*latent.shape, len(levels)), np.nan)
        out[log_means[..., MIDDLE] == -np.inf] = 0
        usable = np.isfinite(log_means[..., MIDDLE])
        out[usable] = self[usable]._new_counts(log_means[usable], latent[usable]).quantiles(levels)
        return out

    def _new_counts(self, log_means: Floats, latent: Floats) -> NewCounts:
        return self.family.new_counts(log_means, self.excess(latent), np.exp(self.log_exposure).sum(axis=-1))

    def expected(self, mean: Floats, variance: Floats) -> Floats:
        """Each count's mean, for a Gaussian latent value."""
        if self.family.has_trials:
            return np.exp(self.log_mean_quantiles(mean, variance)) @ SCORE_WEIGHTS
        return self.mean(mean + variance / 2)

    def rate_marginals(self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
        """Of the rate (n, T) over all strata, for a Gaussian latent value."""
        if not self.family.has_trials:
            return lognormal(mean, variance, levels, cuts)
        missing = np.full(self.offsets.shape, np.nan)
        totals = Counts(missing[..., 0], missing[..., 0], logsumexp(self.log_exposure, axis=2))
        unseen = FamilyCounts.of(totals, self.family, StratumCounts(missing, missing, np.exp(self.log_exposure)))
        return unseen.given(0.0, self.offsets).marginals(mean, variance, levels, cuts)


def score_counts(
    distribution: CountDistribution, mean: Floats, variance: Floats, observed: Floats
) -> dict[str, Floats]:
    """The prediction and its scores, all (k,). A score is NaN where ``observed`` is."""
    log_means = distribution.log_mean_quantiles(mean, variance)
    least, lower, median, upper, most = distribution.quantiles(log_means, mean, _LEVELS).T
    fitted = distribution.expected(mean, variance)
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    is_exact = ~np.isnan(observed)
    rps = np.full(len(mean), np.nan)
    given = mean, variance, observed, least, most
    rps[is_exact] = _ranked_probability(distribution[is_exact], *(each[is_exact] for each in given))
    return {
        "observed": observed,
        "fitted": fitted,
        "count_lower": lower,
        "count_median": median,
        "count_upper": upper,
        "rps": rps,
        "interval_score": upper - lower + outside / INTERVAL[0],
        "absolute_error": np.abs(observed - median),
        "covered": np.where(is_exact, outside == 0, np.nan),
    }


def _ranked_probability(
    distribution: CountDistribution, mean: Floats, variance: Floats, observed: Floats, least: Floats, most: Floats
) -> Floats:
    """The integral of ``(P(Y <= x) - [observed <= x])^2``. Nearly all of each distribution is in ``least..most``."""

    def at_most(counts: Floats, rows: np.ndarray) -> Floats:
        return distribution[rows].below(counts + 1, mean[rows], variance[rows])

    def total(first: Floats, last: Floats, target: float) -> Floats:
        """Of ``(P(Y <= k) - target)^2``. A long run of whole numbers is interpolated between geometric nodes."""
        sums = np.zeros(len(first))
        rows = np.flatnonzero(first <= last)
        count = first[rows]
        value = (at_most(count, rows) - target) ** 2
        sums[rows] = value
        for left in range(_MOST_NODES, 0, -1):
            goes_on = count < last[rows]
            if not goes_on.any():
                break
            rows = rows[goes_on]
            count = count[goes_on]
            value = value[goes_on]
            geometric = np.round((count + 1) * ((last[rows] + 1) / (count + 1)) ** (1 / left) - 1)
            following = np.clip(geometric, count + 1, last[rows])
            next_value = (at_most(following, rows) - target) ** 2
            sums[rows] += (following - count) * (value + next_value) / 2 + (next_value - value) / 2
            count = following
            value = next_value
        return sums

    whole = np.ceil(observed)
    score = total(np.minimum(least, whole), whole - 1, 0.0) + total(whole, np.maximum(most, whole), 1.0)
    rows = np.flatnonzero(whole > observed)
    score[rows] += (whole - observed)[rows] * (1 - 2 * at_most(whole[rows] - 1, rows))
    return score
