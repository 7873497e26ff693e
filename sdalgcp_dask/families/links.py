"""How ``eta`` becomes a rate: by the exponential, or for a probability by the logistic function."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, log_expit, logit

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families.marginals import Marginals, lognormal

NEARLY_ONE = 1 - 1e-15
_TINY = 1e-300
_CERTAIN = 30.0  # a logit
_NODES, _WEIGHTS = hermegauss(32)
_MOST_STEPS = 50
_LEAST_SLOPE = 0.3  # which damps Newton's steps


class Link:
    """The logarithm. Intensities add up inside a region, so its rate is the mean of its places' rates."""

    measure = "rate"  # what exp(eta) is
    highest = np.inf  # rate

    def of(self, rate: Floats) -> Floats:
        return np.log(np.maximum(rate, _TINY))

    def from_log(self, log_rate: Floats) -> Floats:
        return log_rate

    def log_rate(self, eta: Floats) -> Floats:
        return eta

    def rate(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def pace(self, rate: Floats) -> Floats:
        """The derivative of the log rate in ``eta``."""
        return np.ones_like(rate)

    def lifting(self, rate: float) -> float:
        """To second order, the link of a region's mean exceeds the mean of the link by this times its variance."""
        return 0.5

    def marginals(self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
        """Of the rate, for a Gaussian ``eta``. As everywhere, the quantiles and ``cuts`` are logarithms."""
        return lognormal(mean, variance, levels, cuts)

    def parts_in_crude(self, shares: Floats, eta: Floats) -> Floats:
        """Each stratum's part (n, T, S) in a change of the crude rate's link, from its share of ``exp(eta)``."""
        return shares

    def of_strata(self, rate: Floats, exposure: Floats, offsets: Floats) -> Floats:
        """The strata's ``eta`` (n, T, S) at their offsets, under which their crude rate is ``rate``, up to a factor."""
        return offsets

    def matching_shift(self, mean: Floats, variance: Floats, mass: Floats, owner: Ints, wanted: Floats) -> Floats:
        """What to add to ``eta`` (k, T) at each region's nodes, so that their rates average ``wanted``.

        Only a link with a ``highest`` rate needs it. Other rates are just scaled.
        """
        raise NotImplementedError


class Logit(Link):
    measure = "odds"
    highest = 1.0

    def of(self, rate: Floats) -> Floats:
        return super().of(rate) - np.log(np.maximum(1 - rate, 1e-16))

    def from_log(self, log_rate: Floats) -> Floats:
        return logit(np.minimum(np.exp(log_rate), NEARLY_ONE))

    def log_rate(self, eta: Floats) -> Floats:
        return log_expit(eta)

    def rate(self, eta: Floats) -> Floats:
        return expit(eta)

    def pace(self, rate: Floats) -> Floats:
        return 1 - rate

    def lifting(self, rate: float) -> float:
        return 0.5 - rate

    def marginals(self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
        odds = lognormal(mean, variance, levels, logit(np.minimum(np.exp(cuts), 1)))
        centre, spread = _moments(mean, np.sqrt(variance))
        with np.errstate(invalid="ignore"):
            return Marginals(centre, np.sqrt(spread), -np.logaddexp(0, -odds.log_quantiles), odds.tails)

    def parts_in_crude(self, shares: Floats, eta: Floats) -> Floats:
        weights = shares * expit(-np.minimum(eta, _CERTAIN)) ** 2
        return weights / weights.sum(axis=2, keepdims=True)

    def of_strata(self, rate: Floats, exposure: Floats, offsets: Floats) -> Floats:
        logits = logit(rate)[..., None] + offsets
        for _ in range(_MOST_STEPS):
            each = expit(logits)
            excess = (exposure * (each - rate[..., None])).sum(axis=2)
            step = np.nan_to_num(excess / (exposure * each * (1 - each)).sum(axis=2))
            if np.abs(step).max() < 1e-10:
                break
            logits -= np.clip(step, -1, 1)[..., None]
        return logits

    def matching_shift(self, mean: Floats, variance: Floats, mass: Floats, owner: Ints, wanted: Floats) -> Floats:
        sd = np.sqrt(variance)

        def average(values: Floats) -> Floats:
            totals = np.zeros(wanted.shape)
            np.add.at(totals, owner, mass * values)
            return totals

        target = logit(np.clip(wanted, _TINY, NEARLY_ONE))
        shift = target - average(mean)
        for _ in range(_MOST_STEPS):
            probability, spread = _moments(mean + shift[owner], sd)
            found = np.clip(average(probability), _TINY, NEARLY_ONE)
            slope = average(probability * (1 - probability) - spread) / (found * (1 - found))
            step = (target - logit(found)) / np.maximum(slope, _LEAST_SLOPE)
            shift += step
            if not (np.abs(step) > 1e-7).any():
                break
        return shift


LOG = Link()


def _moments(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of the probability whose logit is Gaussian."""
    middle = expit(mean)
    first = np.zeros(mean.shape)
    second = np.zeros(mean.shape)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        change = expit(mean + sd * node) - middle
        first += weight * change
        second += weight * change**2
    return middle + first, np.maximum(second - first**2, 0)
