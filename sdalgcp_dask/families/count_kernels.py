"""One-dimensional integrals of a Gaussian times the Poisson likelihood of a count, or of an interval of counts.

Here ``x`` is the log of the expected count. The integrands are smooth and log-concave, so the trapezoid rule on steps
out from the mode converges geometrically, however skewed they are.
"""

import math

import numpy as np

from sdalgcp_dask.core.arrays import Floats, kernel

_DROP = 28.0  # in log density, at which the tails end
_NO_SPREAD = 1e-14
_LARGEST = 300.0


@kernel
def _likelihood(low: float, high: float, x: float) -> tuple[float, float, float]:
    """``log P(low <= Y <= high)``, its slope in x, and minus its curvature."""
    mu = math.exp(min(x, _LARGEST))
    if low == high:
        return low * x - mu - math.lgamma(low + 1), low - mu, mu
    top = min(max(np.floor(mu), low), high)
    total = 1.0
    at_low = 1.0
    at_high = 1.0
    count = top
    while count > low and at_low > 1e-30:
        at_low *= count / mu
        total = total + at_low
        count = count - 1
    count = top
    while count < high and at_high > 1e-30:
        at_high *= mu / (count + 1)
        total = total + at_high
        count = count + 1
    enters = low * at_low / total
    leaves = mu * at_high / total
    bend = (enters - leaves) ** 2 - enters * (low - mu) + leaves * (high + 1 - mu)
    # Far above the interval that difference cancels, and the top count is all that matters.
    bend = mu if mu > 1e4 * (high + 1) else max(bend, 0.0)
    return top * x - mu - math.lgamma(top + 1) + math.log(total), enters - leaves, bend


@kernel
def _mode(low: float, high: float, mean: float, variance: float) -> float:
    """Newton's method from above the mode, where the slope is concave."""
    x = max(mean, min(mean + variance * low, math.log(high + 1e-300)))
    if x > 0:
        x = min(x, max(math.log(high + 1 + max(mean, 0.0) / variance), 0.0))
    for _ in range(100):
        _, slope, bend = _likelihood(low, high, x)
        step = (variance * slope + mean - x) / (1 + variance * bend)
        x += min(step, 2.0)
        if step * step * (1 / variance + bend) < 1e-10:
            break
    return x


@kernel
def _change(low: float, high: float, mode: float, mu: float, peak: float, shift: float) -> tuple[float, float, float]:
    """As ``_likelihood`` at ``mode + shift``, less its value at the mode, and without cancellation for large counts."""
    if low == high:
        rise = mu * math.expm1(shift) if shift < 20 else math.exp(min(mode + shift, _LARGEST))
        return low * shift - rise, low - mu - rise, mu + rise
    value, slope, bend = _likelihood(low, high, mode + shift)
    return value - peak, slope, bend


@kernel
def integrate(low: Floats, high: Floats, mean: Floats, variance: Floats, out: Floats, start: int, stop: int) -> None:
    """Fill ``out`` (3, k): the log integral, its slope in the mean, and the precision of the matching site."""
    for i in range(start, stop):
        m = mean[i]
        v = variance[i]
        if v < _NO_SPREAD:
            out[0, i], out[1, i], out[2, i] = _likelihood(low[i], high[i], m)
            continue
        mode = _mode(low[i], high[i], m, v)
        peak, slope0, bend0 = _likelihood(low[i], high[i], mode)
        sharpest = bend0 if low[i] == high[i] else max(bend0, high[i])
        step = max(1 / math.sqrt((1 / v + sharpest) / 0.56 + 7), 2e-3 / math.sqrt(1 / v + bend0))
        mu = math.exp(min(mode, _LARGEST))
        pull = (mode - m) / v
        mass = 1.0
        first = 0.0
        second = 0.0
        slopes = 0.0
        squares = 0.0
        bends = bend0
        for direction in (-step, step):
            for node in range(1, 20_000):
                shift = node * direction
                value, slope, bend = _change(low[i], high[i], mode, mu, peak, shift)
                value -= shift * (pull + shift / (2 * v))
                if not value > -_DROP:
                    break
                density = math.exp(value)
                mass += density
                first += density * shift
                second += density * shift * shift
                slopes += density * (slope - slope0)
                squares += density * (slope - slope0) ** 2
                bends += density * bend
        out[0, i] = peak - pull * (mode - m) / 2 + math.log(mass * step / math.sqrt(2 * math.pi * v))
        # Moments of x cancel where the count says little, and moments of the slope where it says much.
        if v * bend0 < 0.5:
            curvature = (bends - squares) / mass + (slopes / mass) ** 2
            out[1, i] = slope0 + slopes / mass
            out[2, i] = curvature / (1 - curvature * v)
        else:
            out[1, i] = pull + first / mass / v
            out[2, i] = 1 / (second / mass - (first / mass) ** 2) - 1 / v


@kernel
def _reach(low: float, high: float, mode: float, pull: float, variance: float, shift: float, lift: float) -> float:
    """How far from the mode, in the direction of ``shift``, the density times ``exp(lift x)`` dies out."""
    peak = _likelihood(low, high, mode)[0]
    mu = math.exp(min(mode, _LARGEST))
    inside = 0.0
    outside = np.inf
    for _ in range(80):
        value = _change(low, high, mode, mu, peak, shift)[0] - shift * (pull + shift / (2 * variance) - lift)
        if value > -18:
            inside = shift
        else:
            outside = shift
        if abs(outside - inside) < 0.15 * abs(shift):
            break
        shift = 2 * shift if outside == np.inf else (inside + outside) / 2
    return outside


@kernel
def lay_grid(low: Floats, high: Floats, mean: Floats, variance: Floats, nodes: Floats, density: Floats) -> None:
    """Fill even ``nodes`` (k, m) that cover each product, and its ``density`` there up to a factor."""
    for i in range(len(mean)):
        v = variance[i]
        mode = _mode(low[i], high[i], mean[i], v)
        peak, _, bend = _likelihood(low[i], high[i], mode)
        mu = math.exp(min(mode, _LARGEST))
        pull = (mode - mean[i]) / v
        guess = 6.2 / math.sqrt(1 / v + bend)
        left = _reach(low[i], high[i], mode, pull, v, -guess, 0.0)
        right = _reach(low[i], high[i], mode, pull, v, guess, 2.0)
        step = (right - left) / (nodes.shape[1] - 1)
        for k in range(nodes.shape[1]):
            shift = left + k * step
            value = _change(low[i], high[i], mode, mu, peak, shift)[0]
            nodes[i, k] = mode + shift
            density[i, k] = math.exp(value - shift * (pull + shift / (2 * v)))
