"""Points that cover the posterior of a few parameters, with weights: adaptive importance sampling on fixed points.

The first points have the moments of a Gaussian at the mode. Later ones come from Gaussians that are fitted to the
points so far, and all are weighted against the mixture of the proposals (Cornuet, Marin, Mira and Robert 2012).

A long range with a large variance fits nearly as well as a shorter one with a smaller, so a vague posterior is a thin,
bent ridge. Measured from that curve it is round enough for a few points to cover, and no volume changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri, softmax

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.newton import Box, best_step
from sdalgcp_dask.inference.priors import PRIOR_SD, Hyperprior
from sdalgcp_dask.inference.search import Optimum

_SEED = 20_170_201
_SHARES = (0.3, 0.3, 0.4)  # of the points, in each round
_WIDENING = 1.15
_MOST_SKEW = 1.0
_PRIOR_SKEW = 1.2  # of a root, over its coefficient of variation
_NODES = (-1.2, -2.6), (1.2, 2.6)  # in standard errors of the range's root, outwards from the mode
_LEAST_ROOT = 0.15  # of that at the mode
_ACCURACY = 0.3  # standard errors
_NEAR = 1.5  # standard errors, from which one Newton step reaches the ridge
_MOST_STEPS = 3


@dataclass(frozen=True)
class WeightedPoints:
    points: Floats  # (k, d)
    weights: Floats  # (k,), summing to 1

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


@dataclass(frozen=True)
class ParameterPosterior:
    """Each covariance parameter's own posterior: a Pearson type III curve in its root."""

    prior: Hyperprior
    box: Box
    mean: Floats
    sd: Floats
    skew: Floats

    @classmethod
    def at_mode(cls, prior: Hyperprior, box: Box, theta: Floats, variances: Floats) -> "ParameterPosterior":
        """From the variances of the logs. One that is unknown leaves the prior's own spread."""
        sd = np.fmin(np.sqrt(variances) * np.abs(prior.root_slopes(theta)), PRIOR_SD)
        roots = prior.roots(theta)
        return cls(prior, box, roots, sd, np.minimum(_PRIOR_SKEW * sd / roots, _MOST_SKEW) * (prior.power < 0))

    def refined(self, logs: WeightedPoints) -> "ParameterPosterior":
        """With the moments of these points. The fewer they count as, the more of the present spread remains."""
        roots = WeightedPoints(self.prior.roots(logs.points), logs.weights)
        sd = np.sqrt(np.diag(roots.covariance) + (self.sd / logs.effective_size) ** 2)
        skew = logs.weights @ ((roots.points - roots.mean) / np.maximum(sd, 1e-300)) ** 3
        # Few points reach the longest ranges, where the posterior falls off as the prior does.
        skew = np.where(self.prior.power < 0, np.maximum(skew, _PRIOR_SKEW * sd / roots.mean), skew)
        return ParameterPosterior(self.prior, self.box, roots.mean, sd, np.clip(skew, -_MOST_SKEW, _MOST_SKEW))

    def quantiles(self, levels: Floats) -> Floats:
        """Of the logs, (levels, parameters)."""
        shares = np.where(self.prior.power >= 0, levels[:, None], 1 - levels[:, None])
        roots = self.mean + self.sd * stats.pearson3.ppf(shares, self.skew)
        return np.clip(self.prior.at_roots(roots), self.box.low, self.box.high)

    def densities(self, logs: Floats) -> Floats:
        """Of the logs, at values (k, parameters)."""
        sd = np.where(self.sd > 0, self.sd, np.nan)
        return stats.pearson3.pdf(self.prior.roots(logs), self.skew, self.mean, sd) * np.abs(
            self.prior.root_slopes(logs)
        )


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


def explore(log_density: Callable[[Floats], Floats], mode: Floats, covariance: Floats, count: int) -> WeightedPoints:
    """``log_density`` takes a round of points (k, d), and gives minus infinity where there is no mass."""
    size = len(mode)
    sequence = stats.qmc.Halton(size, seed=_SEED)
    first, *later = (max(round(share * count / 2), size + 1) for share in _SHARES)
    steps = _whitened(ndtri(sequence.random(first)))
    shape = _WIDENING**2 * covariance
    points = mode + steps @ np.linalg.cholesky(shape).T
    values = log_density(points)
    proposals = [(len(points), stats.multivariate_normal(mode, shape))]
    found = _weighted(points, values, proposals)
    centre = mode
    for pairs in later:
        worth = found.effective_size
        centre = centre + worth / (worth + size) * (found.mean - centre)
        covariance = covariance + worth / (worth + size**2) * (found.covariance - covariance)
        steps = _whitened(ndtri(sequence.random(pairs)))
        shape = _WIDENING**2 * covariance
        added = centre + steps @ np.linalg.cholesky(shape).T
        points = np.vstack([points, added])
        values = np.append(values, log_density(added))
        proposals.append((len(added), stats.multivariate_normal(centre, shape)))
        found = _weighted(points, values, proposals)
    return found


def _whitened(steps: Floats) -> Floats:
    """With their opposites, and exactly the covariance of a standard normal."""
    steps = np.linalg.solve(np.linalg.cholesky(steps.T @ steps / len(steps)), steps.T).T
    return np.vstack([steps, -steps])


def _weighted(points: Floats, values: Floats, proposals: list[tuple[int, stats.rv_continuous]]) -> WeightedPoints:
    proposed = logsumexp([np.log(count) + proposal.logpdf(points) for count, proposal in proposals], axis=0)
    return WeightedPoints(points, softmax(np.maximum(values - proposed, -1e300)))


@dataclass(frozen=True)
class Ridge:
    place: int  # of the range among the parameters
    nodes: Floats  # (k,): logs of the range, ascending
    shifts: Floats  # (k, parameters): of the other parameters' best values there, from the mode

    @classmethod
    def follow(cls, likelihood: Likelihood, mode: Optimum, box: Box, place: int, covariance: Floats) -> "Ridge":
        """``covariance`` is that of the logs of the parameters at the mode."""
        prior = likelihood.problem.hyperprior
        assert prior is not None
        centre = mode.at.theta
        at_mode = likelihood.state
        error = np.sqrt(covariance[place, place]) * prior.root_slopes(centre)[place]
        found = [centre]
        for steps in _NODES:
            roots = np.maximum(
                prior.roots(centre) + error * np.array(steps)[:, None], _LEAST_ROOT * prior.roots(centre)
            )
            nodes = prior.at_roots(roots)[:, place]
            last = centre
            slope = covariance[place] / covariance[place, place]
            for node in np.clip(nodes, box.low[place], box.high[place]):
                if node == last[place]:
                    break
                guess = last + (node - last[place]) * slope
                theta = _summit(likelihood, mode, box.fixing(box.names[place], node), guess)
                slope = (theta - last) / (node - last[place])
                found.append(last := theta)
            likelihood.state = at_mode
        nodes, first = np.unique(np.array(found)[:, place], return_index=True)
        shifts = np.array(found)[first] - centre
        shifts[:, place] = 0
        return cls(place, nodes, shifts)

    def shifts_at(self, straight: Floats) -> Floats:
        """For points (k, parameters) that are measured from the ridge."""
        return make_interp_spline(self.nodes, self.shifts, k=1)(straight[:, self.place])


def _summit(likelihood: Likelihood, mode: Optimum, box: Box, guess: Floats) -> Floats:
    theta = np.clip(guess, box.low, box.high)
    for _ in range(_MOST_STEPS):
        at = likelihood(theta, mode.linearisation, _ACCURACY)
        if not np.isfinite(at.loglik):
            break
        step, gain = best_step(at, at.information + np.diag(np.abs(at.gradient)) / 2, box, 1.5)
        theta = theta + step
        if np.sqrt(2 * gain) < _NEAR:
            break
    return theta
