"""Where a count falls in its predictive distribution, and whether such residuals are spatially correlated."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincc, gammaincinv, ndtr, roots_hermitenorm

from sdalgcp_dask.arrays import Bools, Floats, Ints, kernel

_NODES, _WEIGHTS = roots_hermitenorm(24)
_NEIGHBOURS = 6


def below(count: Floats, mean: Floats, variance: Floats) -> Floats:
    """``P(Y < count)`` for a Poisson whose log mean is Gaussian, all (k,).

    It is the chance that a Gamma(count) variable exceeds the mean. The narrower of the two is integrated over.
    """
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


def transform_bounds(low: Floats, high: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The predictive probability below each count or interval, and up to its end."""
    return below(low, mean, variance), below(high + 1, mean, variance)


def neighbour_links(centres: Floats, seen: Bools) -> Ints:
    """Each observed region-time and its nearest observed regions then, as places among the observed (2, links)."""
    place = np.cumsum(seen).reshape(seen.shape) - 1
    links = [np.zeros((2, 0), int)]
    for time in range(seen.shape[1]):
        regions = np.flatnonzero(seen[:, time])
        if (count := min(_NEIGHBOURS, (len(regions) - 1) // 2)) > 0:
            nearest = KDTree(centres[regions]).query(centres[regions], count + 1)[1]
            pairs = place[regions, time][np.stack([np.repeat(np.arange(len(regions)), count + 1), nearest.ravel()])]
            links.append(pairs[:, pairs[0] != pairs[1]])
    return np.ascontiguousarray(np.hstack(links))


def morans_test(values: Floats, links: Ints, rng: np.random.Generator) -> tuple[float, float]:
    """Moran's I, and the share of permutations that reach it."""
    centred = values - values.mean()
    if not links.size or not centred.any():
        return np.nan, np.nan
    observed = _cross_products(centred, links)
    count = 999 if len(values) <= 50_000 else 199
    reached = sum(_cross_products(rng.permutation(centred), links) >= observed for _ in range(count))
    return float(observed / links.shape[1] / np.mean(centred**2)), (reached + 1) / (count + 1)


@kernel
def _cross_products(values: Floats, links: Ints) -> float:
    total = 0.0
    for link in range(links.shape[1]):
        total += values[links[0, link]] * values[links[1, link]]
    return total
