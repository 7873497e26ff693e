"""A nugget beside a negative binomial's dispersion. The counts fix their sum well, and its split hardly at all.

In the logs of the two, that ridge is curved, so a straight step along it falls off it.
"""

from collections.abc import Sequence

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.covariance.parameters import DISPERSION, TAU2

_SPLIT_SHARE = 1e-3  # of the information on the sum, which is about what England's counts give


def noise_pair(names: Sequence[str], free: Bools) -> Bools:
    """Marks the two if both are ``free``, and else nothing."""
    pair = np.isin(names, (TAU2, DISPERSION)) & free
    return pair & (pair.sum() == 2)


def stepped(theta: Floats, step: Floats, pair: Bools) -> Floats:
    """``theta + step``, bent so that the log of the pair's sum moves in proportion to the step."""
    if not pair.any():
        return theta + step
    shares = _shares(theta, pair)
    overshoot = np.log(shares @ np.exp(step[pair])) - shares @ step[pair]
    return theta + step - overshoot * pair


def sum_and_split(theta: Floats, pair: Bools) -> Floats:
    """Directions as columns: each parameter's own, but for the pair one that moves their sum and one that keeps it."""
    directions = np.eye(len(theta))
    if pair.any():
        first, second = _shares(theta, pair)
        directions[np.ix_(pair, pair)] = [[1, second], [1, -first]]
    return directions


def split_information(theta: Floats, information: Floats, pair: Bools) -> Floats:
    """A first guess at the curvature of the split, which the average information puts at zero."""
    if not pair.any():
        return np.zeros(information.shape)
    logit = np.zeros(len(theta))
    logit[pair] = 1, -1
    evenness = 4 * _shares(theta, pair).prod()
    return _SPLIT_SHARE * abs(pair @ information @ pair) * evenness**2 * np.outer(logit, logit)


def _shares(theta: Floats, pair: Bools) -> Floats:
    return np.exp(theta[pair] - np.logaddexp.reduce(theta[pair]))
