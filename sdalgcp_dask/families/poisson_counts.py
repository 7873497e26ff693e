"""The distribution and quantiles of a new Poisson count whose log mean ``x`` is uncertain.

A count is below ``a`` exactly when a Gamma(a) variable exceeds its mean. Both that variable and ``x`` are written as
functions of a normal score, and the narrower of the two is integrated over. So the cost does not grow with the count.
"""

import math

import numpy as np
from scipy.special import gammaincc, gammaincinv, ndtr, ndtri, roots_hermitenorm

from sdalgcp_dask.core.arrays import Floats, for_kernel, strict_kernel
from sdalgcp_dask.core.threads import over_ranges

SCORE_STEP = 0.5
_REACH = 4.0
SCORES = np.arange(-_REACH, _REACH + 0.1, SCORE_STEP)
MIDDLE = len(SCORES) // 2
SCORE_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
LEVELS = ndtr(SCORES)  # at which the quantiles of x are needed
_SMALL = 40  # Above this shape, the cube root of a Gamma variable is as good as Gaussian.
_LOG_GAMMA = np.log(gammaincinv(np.arange(1, _SMALL + 1)[:, None], LEVELS))
_LARGEST = 300.0
COUNT_PRECISION = 1e-9  # relative, for counts too large to tell from their neighbours
_NODES, _WEIGHTS = roots_hermitenorm(24)


def count_quantiles(log_quantiles: Floats, levels: Floats, threads: int = 1) -> Floats:
    """The least counts (..., levels) that reach each level, from the quantiles of ``x`` at ``LEVELS`` (..., 17)."""
    rows = for_kernel(np.clip(log_quantiles, -_LARGEST, _LARGEST).reshape(-1, len(LEVELS)))
    out = np.empty((len(rows), len(levels)))
    scores = ndtri(levels)
    over_ranges(lambda start, stop: _fill(rows, levels, scores, out, start, stop), len(rows), threads)
    return out.reshape(*log_quantiles.shape[:-1], len(levels))


@strict_kernel
def _normal_below(score: float) -> float:
    return math.erfc(-score / math.sqrt(2)) / 2


@strict_kernel
def _poisson_below(shape: float, x: float) -> float:
    """``P(Y < shape)`` for the known log mean ``x``."""
    if shape > _SMALL:
        root = math.exp((x - math.log(shape)) / 3)
        return _normal_below((1 - 1 / (9 * shape) - root) * 3 * math.sqrt(shape))
    mean = math.exp(x)
    term = math.exp(-mean)
    total = term
    for count in range(1, int(shape)):
        term *= mean / count
        total += term
    return total


@strict_kernel
def _log_gamma(shape: float, node: int) -> float:
    if shape <= _SMALL:
        return _LOG_GAMMA[int(shape) - 1, node]
    return math.log(shape) + 3 * math.log1p(SCORES[node] / (3 * math.sqrt(shape)) - 1 / (9 * shape))


@strict_kernel
def _value_at(quantiles: Floats, score: float) -> float:
    place = (score + _REACH) / SCORE_STEP
    node = min(max(int(place), 0), len(quantiles) - 2)
    return quantiles[node] + (place - node) * (quantiles[node + 1] - quantiles[node])


@strict_kernel
def _at_most(count: float, quantiles: Floats, spread: float) -> float:
    """``P(Y <= count)``. ``spread`` is about the SD of x, in the tail that matters."""
    shape = count + 1
    total = 0.0
    if spread**2 * shape <= 1:
        for node in range(len(SCORES)):
            total += SCORE_WEIGHTS[node] * _poisson_below(shape, quantiles[node])
        return total
    below = 0
    for node in range(len(SCORES)):
        x = _log_gamma(shape, node)
        while below < len(quantiles) - 2 and quantiles[below + 1] < x:
            below += 1
        share = (x - quantiles[below]) / max(quantiles[below + 1] - quantiles[below], 1e-300)
        total += SCORE_WEIGHTS[node] * _normal_below(SCORES[below] + SCORE_STEP * share)
    return total


@strict_kernel
def _quantile(quantiles: Floats, level: float, score: float) -> float:
    """Widen a bracket around a Gaussian guess, and then halve it."""
    spread = _value_at(quantiles, score + 0.5) - _value_at(quantiles, score - 0.5)
    share = spread / math.sqrt(spread**2 + math.exp(-quantiles[MIDDLE]))
    mean = math.exp(_value_at(quantiles, score * share))
    count = max(np.floor(mean + score * math.sqrt((1 - min(share, 1.0) ** 2) * mean) + 0.5), 0.0)
    step = max(np.floor(math.sqrt(count) / 20), np.floor(COUNT_PRECISION * count), 1.0)
    too_few = -1.0
    enough = np.inf
    for _ in range(2000):
        if _at_most(count, quantiles, spread) >= level:
            enough = count
        else:
            too_few = count
        if enough - too_few <= max(1.0, COUNT_PRECISION * too_few):
            break
        if enough == np.inf:
            count = too_few + step
        elif too_few < 0:
            count = max(enough - step, 0.0)
        else:
            count = np.floor((too_few + enough) / 2)
        step *= 2
    return enough


@strict_kernel
def _fill(rows: Floats, levels: Floats, scores: Floats, out: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        for j in range(len(levels)):
            out[row, j] = np.nan if np.isnan(rows[row]).any() else _quantile(rows[row], levels[j], scores[j])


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
