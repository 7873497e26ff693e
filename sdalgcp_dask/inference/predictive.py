"""Where a Poisson count falls in its predictive distribution."""

import numpy as np
from scipy.special import gammaincc, gammaincinv, ndtr, roots_hermitenorm

from sdalgcp_dask.arrays import Floats

_NODES, _WEIGHTS = roots_hermitenorm(24)


def below(count: Floats, mean: Floats, variance: Floats) -> Floats:
    """``P(Y < count)`` for a Poisson whose log mean is Gaussian, all (k,).

    It is the chance that a Gamma(count) variable exceeds the mean. The narrower of the two is integrated over.
    """
    if not variance.any():
        return np.where(count > 0, gammaincc(np.maximum(count, 1), np.exp(mean)), 0.0)
    out = np.zeros(len(count))
    sd = np.sqrt(variance)
    narrow = (count > 0) & (variance * count <= 1)
    wide = variance * count > 1
    shapes, shape = np.unique(count[wide], return_inverse=True)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        if weight > 1e-10:
            out[narrow] += weight * gammaincc(count[narrow], np.exp(mean[narrow] + node * sd[narrow]))
            out[wide] += weight * ndtr(
                (np.log(gammaincinv(shapes, ndtr(node)) + 1e-300)[shape] - mean[wide]) / sd[wide]
            )
    return out
