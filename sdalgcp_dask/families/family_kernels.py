"""One-dimensional integrals of a Gaussian times a product of likelihoods, one for each stratum, in any family.

``parts`` is (sites, strata, 4): each count's least and greatest value (NaN if it is missing), its offset and its size.
With ``z = x + offset``, a count ``y`` has the log probability ``y z - exp(z)`` if it is Poisson, and otherwise
``y z - N log(1 + exp(z))``, apart from a constant. ``N`` is the size for a binomial, and ``y`` plus the size for a
negative binomial. The rule is that of ``count_kernels``, which is quicker for one Poisson count.
"""

import math

import numpy as np

from sdalgcp_dask.core.arrays import Floats, kernel, strict_kernel

POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(3)
_LOW, _HIGH, _OFFSET, _SIZE = range(4)
_MEAN, _REST, _PEAK, _SLOPE, _BEND = range(5)  # what is kept of each stratum: three at the mode, and two at a node
_DROP = 28.0  # in log density, at which the tails end
_NO_SPREAD = 1e-14
_LARGEST = 300.0
_STIRLING = 30.0


@strict_kernel
def _stirling_remainder(x: float) -> float:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


@strict_kernel
def _constant(family: int, count: float, size: float) -> float:
    constant = -math.lgamma(count + 1)
    if family == POISSON:
        return constant
    if family == BINOMIAL:
        return constant + math.lgamma(size + 1) - math.lgamma(size - count + 1)
    if size < _STIRLING:
        return constant + math.lgamma(count + size) - math.lgamma(size)
    # Near the Poisson limit, that difference would lose every digit.
    rising = (size + count - 0.5) * math.log1p(count / size) - count + count * math.log(size)
    return constant + rising + (_stirling_remainder(size + count) - _stirling_remainder(size))


@kernel
def _interval(family: int, low: float, high: float, size: float, odds: float) -> tuple[float, float, float, float]:
    """The likeliest count from low to high, the interval's probability over that count's, and its mean and variance."""
    # In every family, P(y + 1) / P(y) = (start + growth y) / (y + 1).
    start = odds
    growth = 0.0
    if family == BINOMIAL:
        start = size * odds
        growth = -odds
    elif family == NEGATIVE_BINOMIAL:
        growth = odds / (1 + odds)
        start = size * growth
    top = min(max(np.floor((start - 1) / max(1 - growth, 1e-300)) + 1, low), high)
    total = 1.0
    first = 0.0
    second = 0.0
    for direction in (-1.0, 1.0):
        count = top
        term = 1.0
        while low <= count + direction <= high and term > 1e-20:
            if direction > 0:
                term *= (start + growth * count) / (count + 1)
            else:
                term *= count / (start + growth * (count - 1))
            count += direction
            total += term
            first += term * (count - top)
            second += term * (count - top) ** 2
    return top, total, top + first / total, second / total - (first / total) ** 2


@kernel
def _likelihood(family: int, low: float, high: float, size: float, z: float) -> tuple[float, float, float]:
    """``log P(low <= Y <= high)``, its slope in z, and minus its curvature. An exact count's lacks its constant."""
    odds = math.exp(min(z, _LARGEST))
    rest = 1 / (1 + odds)
    share = odds * rest
    top = low
    mean = low
    spread = 0.0
    value = 0.0
    if low < high:
        top, total, mean, spread = _interval(family, low, high, size, odds)
        value = _constant(family, top, size) + math.log(total)
    value += top * z
    if family == POISSON:
        return value - odds, mean - odds, max(odds - spread, 0.0)
    softplus = math.log1p(odds) + max(z - _LARGEST, 0.0)
    if family == BINOMIAL:
        return value - size * softplus, mean * rest - (size - mean) * share, max(size * share * rest - spread, 0.0)
    bend = ((mean + size) * share - rest * spread) * rest
    return value - (top + size) * softplus, mean * rest - size * share, max(bend, 0.0)


@kernel
def _settle_at(family: int, site: Floats, x: float, kept: Floats) -> tuple[float, float]:
    """Make ``x`` the point from which ``_change`` measures. Returns the slope and the bend there."""
    slope = 0.0
    bend = 0.0
    for s in range(len(site)):
        if not math.isnan(site[s, _LOW]):
            z = x + site[s, _OFFSET]
            found = _likelihood(family, site[s, _LOW], site[s, _HIGH], site[s, _SIZE], z)
            kept[s, _PEAK], kept[s, _SLOPE], kept[s, _BEND] = found
            odds = math.exp(min(z, _LARGEST))
            kept[s, _REST] = 1 / (1 + odds)
            kept[s, _MEAN] = odds if family == POISSON else odds * kept[s, _REST]
            slope += kept[s, _SLOPE]
            bend += kept[s, _BEND]
    return slope, bend


@kernel
def _mode(family: int, site: Floats, mean: float, variance: float, kept: Floats) -> tuple[float, float, float]:
    """Newton's method inside a bracket. Returns the mode, and the likelihood's slope and bend there."""
    kept[:] = 0.0
    x = mean
    below = -np.inf
    above = np.inf
    reach = 2.0
    slope, bend = _settle_at(family, site, x, kept)
    for _ in range(400 if variance >= _NO_SPREAD else 0):
        step = (variance * slope + mean - x) / (1 + variance * bend)
        if not step * step * (1 / variance + bend) > 1e-8:
            break
        if step > 0:
            below = x
        else:
            above = x
        if abs(step) > reach:
            step = math.copysign(reach, step)
            reach *= 2
        x = x + step if below < x + step < above else (below + above) / 2
        slope, bend = _settle_at(family, site, x, kept)
    return x, slope, bend


@kernel
def _change(family: int, site: Floats, mode: float, shift: float, kept: Floats) -> tuple[float, float, float]:
    """The log likelihood at ``mode + shift`` less that at the mode, without cancellation; its slope; and its bend."""
    rise = math.expm1(min(shift, _LARGEST))
    growth = rise + 1 if shift > -1 else math.exp(shift)
    value = 0.0
    slopes = 0.0
    bends = 0.0
    for s in range(len(site)):
        count = site[s, _LOW]
        if math.isnan(count):
            continue
        mean = kept[s, _MEAN]
        if count < site[s, _HIGH]:
            own, slope, bend = _likelihood(
                family, count, site[s, _HIGH], site[s, _SIZE], mode + shift + site[s, _OFFSET]
            )
            value += own - kept[s, _PEAK]
        elif family == POISSON:
            value += count * shift - mean * rise
            bend = mean * growth
            slope = count - bend
        else:
            size = site[s, _SIZE] if family == BINOMIAL else site[s, _SIZE] + count
            total = kept[s, _REST] + mean * growth
            value += count * shift - size * (math.log1p(mean * rise) if total > 0.5 else math.log(total))
            slope = count - size * mean * growth / total
            bend = size * (mean * growth / total) * (kept[s, _REST] / total)
        kept[s, _SLOPE] = slope
        kept[s, _BEND] = bend
        slopes += slope
        bends += bend
    return value, slopes, bends


@kernel
def integrate(
    family: int, parts: Floats, mean: Floats, variance: Floats, out: Floats, each: Floats, start: int, stop: int
) -> None:
    """Fill ``out`` (3, k) as ``count_kernels`` does, and ``each`` (2, k, strata) with mean slopes and bends."""
    kept = np.empty((parts.shape[1], 5))
    for i in range(start, stop):
        site = parts[i]
        v = variance[i]
        mode, slope0, bend0 = _mode(family, site, mean[i], v, kept)
        peak = 0.0
        sharpest = 0.0
        for s in range(len(site)):
            is_exact = site[s, _LOW] == site[s, _HIGH]
            peak += kept[s, _PEAK] + (_constant(family, site[s, _LOW], site[s, _SIZE]) if is_exact else 0.0)
            sharpest += site[s, _HIGH] if site[s, _LOW] < site[s, _HIGH] else 0.0
            each[0, i, s] = kept[s, _SLOPE]
            each[1, i, s] = kept[s, _BEND]
        if v < _NO_SPREAD:
            out[0, i] = peak
            out[1, i] = slope0
            out[2, i] = bend0
            continue
        step = max(1 / math.sqrt((1 / v + max(bend0, sharpest)) / 0.56 + 7), 2e-3 / math.sqrt(1 / v + bend0))
        pull = (mode - mean[i]) / v
        mass = 1.0
        first = 0.0
        second = 0.0
        slopes = 0.0
        squares = 0.0
        bends = bend0
        for direction in (-step, step):
            for node in range(1, 20_000):
                shift = node * direction
                value, slope, bend = _change(family, site, mode, shift, kept)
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
                for s in range(len(site)):
                    each[0, i, s] += density * kept[s, _SLOPE]
                    each[1, i, s] += density * kept[s, _BEND]
        for s in range(len(site)):
            each[0, i, s] /= mass
            each[1, i, s] /= mass
        out[0, i] = peak - pull * (mode - mean[i]) / 2 + math.log(mass * step / math.sqrt(2 * math.pi * v))
        if v * bend0 < 0.5:
            curvature = (bends - squares) / mass + (slopes / mass) ** 2
            out[1, i] = slope0 + slopes / mass
            out[2, i] = curvature / (1 - curvature * v)
        else:
            out[1, i] = pull + first / mass / v
            out[2, i] = 1 / (second / mass - (first / mass) ** 2) - 1 / v


@kernel
def _reach(family: int, site: Floats, kept: Floats, mode: float, pull: float, variance: float, shift: float) -> float:
    """How far from the mode, in the direction of ``shift``, the density dies out, and the squared rate's mean too."""
    lift = 2.0 if shift > 0 and family != BINOMIAL else 0.0
    inside = 0.0
    outside = np.inf
    for _ in range(80):
        if _change(family, site, mode, shift, kept)[0] - shift * (pull + shift / (2 * variance) - lift) > -18:
            inside = shift
        else:
            outside = shift
        if abs(outside - inside) < 0.15 * abs(shift):
            break
        shift = 2 * shift if outside == np.inf else (inside + outside) / 2
    return outside


@kernel
def lay_grid(family: int, parts: Floats, mean: Floats, variance: Floats, nodes: Floats, density: Floats) -> None:
    """Fill even ``nodes`` (k, m) that cover each product, and its ``density`` there up to a factor."""
    kept = np.empty((parts.shape[1], 5))
    for i in range(len(mean)):
        site = parts[i]
        v = variance[i]
        mode, _, bend = _mode(family, site, mean[i], v, kept)
        pull = (mode - mean[i]) / v
        guess = 6.2 / math.sqrt(1 / v + bend)
        left = _reach(family, site, kept, mode, pull, v, -guess)
        step = (_reach(family, site, kept, mode, pull, v, guess) - left) / (nodes.shape[1] - 1)
        for k in range(nodes.shape[1]):
            shift = left + k * step
            nodes[i, k] = mode + shift
            density[i, k] = math.exp(_change(family, site, mode, shift, kept)[0] - shift * (pull + shift / (2 * v)))


@kernel
def log_probability(logits: Floats, offsets: Floats, shares: Floats) -> Floats:
    """Of a success over all strata, at ``logits`` (k, m), for strata (k, S) with these shares of the trials."""
    out = np.empty(logits.shape)
    for i in range(len(logits)):
        against = np.exp(np.minimum(-offsets[i], _LARGEST))
        for k in range(logits.shape[1]):
            inverse_odds = math.exp(min(-logits[i, k], _LARGEST))
            total = 0.0
            for s in range(len(against)):
                total += shares[i, s] / (1 + inverse_odds * against[s])
            out[i, k] = min(math.log(total), 0.0)
    return out


@kernel
def expected_counts(family: int, parts: Floats, nodes: Floats, density: Floats) -> Floats:
    """Each count (k, strata) given its interval, averaged over the grid."""
    out = parts[:, :, _LOW].copy()
    for i in range(len(parts)):
        for s in range(parts.shape[1]):
            low, high, offset, size = parts[i, s]
            if low < high:
                total = 0.0
                for k in range(nodes.shape[1]):
                    odds = math.exp(min(nodes[i, k] + offset, _LARGEST))
                    total += density[i, k] * _interval(family, low, high, size, odds)[2]
                out[i, s] = total / density[i].sum()
    return out
