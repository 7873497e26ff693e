"""The distribution of each rate: its mean, SD, quantiles and tails, from a Gaussian or from a density on a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from sdalgcp_dask.core.arrays import Bools, Floats, for_kernel, kernel
from sdalgcp_dask.core.threads import over_ranges

GRID_NODES = 160
_MIXING_REACH = 4.0
MIXING_LEVELS = ndtr(np.arange(-_MIXING_REACH, _MIXING_REACH + 1))
_HALVINGS = 22
_LARGEST = 300.0


@dataclass(frozen=True)
class Marginals:
    """The distribution of each rate."""

    mean: Floats  # (n, T)
    sd: Floats
    log_quantiles: Floats  # (n, T, levels)
    tails: Floats  # (n, T, cuts)


def lognormal(mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
    """The marginals of a Gaussian log rate."""
    sd = np.sqrt(variance)[..., None]
    with np.errstate(all="ignore"):
        centre = np.exp(mean + variance / 2)
        tails = ndtr((mean[..., None] - cuts) / np.maximum(sd, 1e-300))
        tails[(sd == 0) & (mean[..., None] == cuts)] = 0
        return Marginals(centre, centre * np.sqrt(np.expm1(variance)), mean[..., None] + sd * ndtri(levels), tails)


def stretched(nodes: Floats, density: Floats, stretch: Floats) -> Floats:
    """Nodes (k, m) that give the same shape and mean, and ``stretch`` (k,) times the SD."""
    if (stretch == 1).all():
        return nodes
    centre = np.average(nodes, axis=1, weights=density, keepdims=True)
    return np.where(stretch[:, None] == 1, nodes, centre + (nodes - centre) * stretch[:, None])


def fill_from_grids(
    found: Marginals,
    used: Bools,
    grid: Callable[[slice], tuple[Floats, Floats]],
    levels: Floats,
    cuts: Floats,
    threads: int,
) -> None:
    """Overwrite the ``used`` sites. For a run of them, ``grid`` gives log rates and the density at even nodes."""
    size = int(used.sum())
    asked = np.array(levels, dtype=float)
    cuts = for_kernel(cuts[used].astype(float))
    moments = np.empty((size, 2))
    quantiles = np.empty((size, len(levels)))
    tails = np.empty(cuts.shape)

    def fill(start: int, stop: int) -> None:
        run = slice(start, stop)
        logs, density = grid(run)
        _moments(np.exp(np.minimum(logs, _LARGEST)), density, moments[run])
        _quantiles_and_tails(logs, density, asked, cuts[run], quantiles[run], tails[run])

    over_ranges(fill, size, threads, size=512)
    found.mean[used], found.sd[used] = moments.T
    found.log_quantiles[used] = quantiles
    found.tails[used] = tails


@kernel
def _moments(values: Floats, density: Floats, out: Floats) -> None:
    for i in range(len(values)):
        total = 0.0
        centre = 0.0
        spread = 0.0
        for k in range(values.shape[1]):
            total += density[i, k]
        for k in range(values.shape[1]):
            centre += density[i, k] * values[i, k] / total
        for k in range(values.shape[1]):
            spread += density[i, k] * (values[i, k] - centre) ** 2 / total
        out[i, 0] = centre
        out[i, 1] = math.sqrt(spread)


@kernel
def _quantiles_and_tails(
    logs: Floats, densities: Floats, levels: Floats, cuts: Floats, quantiles: Floats, tails: Floats
) -> None:
    """``levels`` ascend, and so does each row of ``logs``."""
    size = logs.shape[1]
    below = np.empty(size)
    below[0] = 0.0
    for i in range(len(logs)):
        density = densities[i]
        for k in range(1, size):
            below[k] = below[k - 1] + (density[k - 1] + density[k]) / 2
        # The end correction takes the running trapezoid sum to fourth order.
        for k in range(1, size - 1):
            below[k] -= (density[k + 1] - density[k - 1]) / 24
        k = 0
        for j in range(len(levels)):
            wanted = levels[j] * below[-1]
            while k < size - 2 and below[k + 1] < wanted:
                k += 1
            share = (wanted - below[k]) / (below[k + 1] - below[k])
            lean = (density[k + 1] - density[k]) / (density[k + 1] + density[k])
            within = 2 * share / (1 - lean + math.sqrt(max((1 - lean) ** 2 + 4 * lean * share, 0.0)) + 1e-300)
            quantiles[i, j] = logs[i, k] + within * (logs[i, k + 1] - logs[i, k])
        for j in range(cuts.shape[1]):
            k = 0
            while k < size - 2 and logs[i, k + 1] <= cuts[i, j]:
                k += 1
            within = min(max((cuts[i, j] - logs[i, k]) / (logs[i, k + 1] - logs[i, k] + 1e-300), 0.0), 1.0)
            lean = (density[k + 1] - density[k]) / (density[k + 1] + density[k] + 1e-300)
            mass = below[k] + (below[k + 1] - below[k]) * within * (1 - lean + lean * within)
            tails[i, j] = min(max(1 - mass / below[-1], 0.0), 1.0)


def mixed(parts: list[Marginals], weights: Floats, levels: Floats) -> Marginals:
    """A mixture of distributions whose quantiles are those at ``MIXING_LEVELS``."""
    mean = np.tensordot(weights, [part.mean for part in parts], 1)
    variance = np.tensordot(weights, [part.sd**2 + (part.mean - mean) ** 2 for part in parts], 1)
    known = np.stack([part.log_quantiles for part in parts], axis=2).reshape(mean.size, len(parts), len(MIXING_LEVELS))
    quantiles = _mixed_quantiles(known, for_kernel(weights), np.array(levels, dtype=float))
    tails = np.tensordot(weights, [part.tails for part in parts], 1)
    return Marginals(mean, np.sqrt(variance), quantiles.reshape(*mean.shape, len(levels)), tails)


@kernel
def _mixed_quantiles(known: Floats, weights: Floats, levels: Floats) -> Floats:
    """By bisection. Each part's normal score is linear between its ``known`` quantiles (sites, parts, levels)."""
    out = np.empty((len(known), len(levels)))
    last = known.shape[2] - 2
    for i in range(len(known)):
        for j in range(len(levels)):
            low = np.inf
            high = -np.inf
            for part in range(len(weights)):
                low = min(low, known[i, part, 0])
                high = max(high, known[i, part, -1])
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                below = 0.0
                for part in range(len(weights)):
                    k = 0
                    while k < last and known[i, part, k + 1] < middle:
                        k += 1
                    within = (middle - known[i, part, k]) / (known[i, part, k + 1] - known[i, part, k] + 1e-300)
                    below += weights[part] * math.erfc((_MIXING_REACH - k - within) / math.sqrt(2)) / 2
                if below < levels[j]:
                    low = middle
                else:
                    high = middle
            out[i, j] = (low + high) / 2
    return out
