"""Points that cover the posterior of a few parameters, with weights: adaptive importance sampling on fixed points.

The first points have exactly the mean and covariance of the Gaussian at the mode, which is enough for a large map.
Where the posterior is skewed, more come from heavy-tailed proposals fitted to the points so far, and all are weighted
against the mixture of the proposals (Cornuet, Marin, Mira and Robert 2012).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri, softmax

from sdalgcp_dask.arrays import Floats

_SEED = 20_170_201
_DEGREES = 3.0  # of freedom of the later proposals: a long range with a large variance makes a far tail
_SHARES = (0.25, 0.3, 0.45)  # of the later points, in each round
_WIDENINGS = (1.1, 1.0, 1.0)
_NEARLY_GAUSSIAN = 0.15  # the SD of the log weights, beyond a shift of the mode
NARROW = 0.3  # the SD of a logarithm, beyond which the first points cannot show that its tails are Gaussian
_WIDTH = 1.5  # of the kernel behind quantiles, for one point
_LEAST_WEIGHT = 1e-5
_SMALL_SHIFT = 0.4  # standard deviations


@dataclass(frozen=True)
class WeightedPoints:
    points: Floats  # (k, d)
    weights: Floats  # (k,), summing to 1
    is_gaussian: bool = False

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @cached_property
    def covariance(self) -> Floats:
        centred = self.points - self.mean
        return centred.T * self.weights @ centred

    def density(self, index: int, values: Floats) -> Floats:
        """Of one parameter, smoothed by kernels that keep its mean and variance."""
        width = 1.0 if self.is_gaussian else self.effective_size**-0.2
        centres = self.mean[index] + np.sqrt(1 - width**2) * (self.points[:, index] - self.mean[index])
        return stats.norm.pdf(values[:, None], centres, width * np.sqrt(self.covariance[index, index])) @ self.weights

    def quantiles(self, index: int, scores: Floats) -> Floats:
        """Of one parameter, at these normal scores: a local quadratic through the points' own normal quantile plot."""
        if self.is_gaussian:
            return self.mean[index] + scores * np.sqrt(self.covariance[index, index])
        order = np.argsort(self.points[:, index])
        weights = self.weights[order]
        own = ndtri(np.clip(np.cumsum(weights) - weights / 2, 1e-9, 1 - 1e-9))
        width = _WIDTH * self.effective_size**-0.2
        found = []
        for score in scores:
            root = np.sqrt(weights * stats.norm.pdf(own, score, width))
            rows = root[:, None] * np.vander(own - score, 3)
            found.append(np.linalg.lstsq(rows, root * self.points[order, index])[0][-1])
        # Where few points have weight in a tail, the curve must not run beyond them.
        reached = self.points[self.weights > _LEAST_WEIGHT, index]
        return np.clip(found, reached.min(), reached.max())


@dataclass(frozen=True)
class NormalMixture:
    weights: Floats
    means: Floats
    sds: Floats

    def quantile(self, level: float) -> float:
        own = self.means + ndtri(level) * self.sds
        if np.ptp(own) <= 1e-9 * self.sds.max():
            return float(own[0])
        sds = np.maximum(self.sds, 1e-300)
        margin = np.ptp(own)
        bracket = own.min() - margin, own.max() + margin
        return float(brentq(lambda x: self.weights @ ndtr((x - self.means) / sds) - level, *bracket, xtol=margin / 1e9))


def fewest_points(size: int) -> int:
    """Twice the number of coefficients of a quadratic."""
    return (size + 1) * (size + 2)


def explore(log_density: Callable[[Floats], Floats], mode: Floats, covariance: Floats, most: int) -> WeightedPoints:
    """``log_density`` takes a round of points (k, d), and gives minus infinity where there is no mass."""
    size = len(mode)
    if not size:
        log_density(np.zeros((1, 0)))
        return WeightedPoints(np.zeros((1, 0)), np.ones(1), True)
    sequence = stats.qmc.Halton(size + 1, seed=_SEED)
    scores = ndtri(sequence.random(fewest_points(size) // 2)[:, :size])
    scores = np.vstack([scores, -scores])
    scores = np.linalg.solve(np.linalg.cholesky(scores.T @ scores / len(scores)), scores.T).T
    points = mode + scores @ np.linalg.cholesky(covariance).T
    values = log_density(points)
    proposals = [(len(points), stats.multivariate_normal(mode, covariance))]
    found = _weighted(points, values, proposals)
    if np.diag(covariance).max() < NARROW**2 and _is_gaussian(scores, values + (scores**2).sum(axis=1) / 2):
        return WeightedPoints(points, found.weights, True)
    centre = mode
    for share, widening in zip(_SHARES, _WIDENINGS, strict=True):
        trust = found.effective_size / (found.effective_size + size + 2)
        centre = centre + trust * (found.mean - centre)
        covariance = covariance + trust * (found.covariance - covariance)
        uniform = sequence.random(max(round(share * (most - len(scores)) / 2), 1))
        steps = ndtri(uniform[:, :size]) * np.sqrt(_DEGREES / stats.chi2.ppf(uniform[:, size:], _DEGREES))
        shape = widening**2 * covariance
        steps = steps @ np.linalg.cholesky(shape).T
        added = np.vstack([centre + steps, centre - steps])
        points = np.vstack([points, added])
        values = np.append(values, log_density(added))
        proposals.append((len(added), stats.multivariate_t(centre, shape, _DEGREES)))
        found = _weighted(points, values, proposals)
    return found


def _weighted(points: Floats, values: Floats, proposals: list[tuple[int, stats.rv_continuous]]) -> WeightedPoints:
    proposed = logsumexp([np.log(count) + proposal.logpdf(points) for count, proposal in proposals], axis=0)
    return WeightedPoints(points, softmax(np.maximum(values - proposed, -1e300)))


def _is_gaussian(scores: Floats, log_weights: Floats) -> bool:
    if not np.isfinite(log_weights).all():
        return False
    shift = scores.T @ log_weights / len(scores)
    return bool(np.linalg.norm(shift) < _SMALL_SHIFT and np.std(log_weights - scores @ shift) < _NEARLY_GAUSSIAN)
