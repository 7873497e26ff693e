"""How well predictive distributions, each from a Gaussian latent value, describe counts that they have not seen."""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.count_distribution import CountDistribution
from sdalgcp_dask.inference.observations import INTERVAL

_TAIL = 3e-4  # beyond which the squared probabilities add nothing
_LEVELS = np.array([_TAIL, INTERVAL[0], 0.5, INTERVAL[1], 1 - _TAIL])
_MOST_NODES = 128  # on each side of a count


def score_counts(
    distribution: CountDistribution, mean: Floats, variance: Floats, observed: Floats
) -> dict[str, Floats]:
    """The prediction and its scores, all (k,). A score is NaN where ``observed`` is."""
    log_means = distribution.log_mean_quantiles(mean, variance)
    least, lower, median, upper, most = distribution.quantiles(log_means, mean, _LEVELS).T
    fitted = distribution.expected(mean, variance)
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    is_exact = ~np.isnan(observed)
    rps = np.full(len(mean), np.nan)
    given = mean, variance, observed, least, most
    rps[is_exact] = _ranked_probability(distribution[is_exact], *(each[is_exact] for each in given))
    return {
        "observed": observed,
        "fitted": fitted,
        "count_lower": lower,
        "count_median": median,
        "count_upper": upper,
        "rps": rps,
        "interval_score": upper - lower + outside / INTERVAL[0],
        "absolute_error": np.abs(observed - fitted),
        "covered": np.where(is_exact, outside == 0, np.nan),
    }


def _ranked_probability(
    distribution: CountDistribution, mean: Floats, variance: Floats, observed: Floats, least: Floats, most: Floats
) -> Floats:
    """The integral of ``(P(Y <= x) - [observed <= x])^2``. Nearly all of each distribution is in ``least..most``."""

    def at_most(counts: Floats, rows: np.ndarray) -> Floats:
        return distribution[rows].below(counts + 1, mean[rows], variance[rows])

    def total(first: Floats, last: Floats, target: float) -> Floats:
        """Of ``(P(Y <= k) - target)^2``. A long run of whole numbers is interpolated between geometric nodes."""
        sums = np.zeros(len(first))
        rows = np.flatnonzero(first <= last)
        count = first[rows]
        value = (at_most(count, rows) - target) ** 2
        sums[rows] = value
        for left in range(_MOST_NODES, 0, -1):
            goes_on = count < last[rows]
            if not goes_on.any():
                break
            rows = rows[goes_on]
            count = count[goes_on]
            value = value[goes_on]
            geometric = np.round((count + 1) * ((last[rows] + 1) / (count + 1)) ** (1 / left) - 1)
            following = np.clip(geometric, count + 1, last[rows])
            next_value = (at_most(following, rows) - target) ** 2
            sums[rows] += (following - count) * (value + next_value) / 2 + (next_value - value) / 2
            count = following
            value = next_value
        return sums

    whole = np.ceil(observed)
    score = total(np.minimum(least, whole), whole - 1, 0.0) + total(whole, np.maximum(most, whole), 1.0)
    rows = np.flatnonzero(whole > observed)
    score[rows] += (whole - observed)[rows] * (1 - 2 * at_most(whole[rows] - 1, rows))
    return score
