"""A binomial fit's surfaces. The field acts on the logit, and the places' probabilities average to their region's."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.inference.count_distribution import NEARLY_ONE
from sdalgcp_dask.inference.marginals import Marginals, lognormal

_NODES, _WEIGHTS = hermegauss(32)
_MOST_STEPS = 50
_LEAST_SLOPE = 0.3  # which damps Newton's steps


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


def logit_normal(mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
    """The marginals of a probability. As everywhere, the quantiles and ``cuts`` are logarithms."""
    odds = lognormal(mean, variance, levels, logit(np.minimum(np.exp(cuts), 1)))
    centre, spread = _moments(mean, np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        return Marginals(centre, np.sqrt(spread), -np.logaddexp(0, -odds.log_quantiles), odds.tails)


def matching_shift(mean: Floats, variance: Floats, mass: Floats, owner: Ints, wanted: Floats) -> Floats:
    """What to add to the logits (k, T) of each region's nodes, so that their probabilities average to ``wanted``."""
    sd = np.sqrt(variance)

    def average(values: Floats) -> Floats:
        totals = np.zeros(wanted.shape)
        np.add.at(totals, owner, mass * values)
        return totals

    target = _logit(wanted)
    shift = target - average(mean)
    for _ in range(_MOST_STEPS):
        probability, spread = _moments(mean + shift[owner], sd)
        found = np.clip(average(probability), 1e-300, NEARLY_ONE)
        slope = average(probability * (1 - probability) - spread) / (found * (1 - found))
        step = (target - logit(found)) / np.maximum(slope, _LEAST_SLOPE)
        shift += step
        if not (np.abs(step) > 1e-7).any():
            break
    return shift


def _logit(probability: Floats) -> Floats:
    return logit(np.clip(probability, 1e-300, NEARLY_ONE))
