"""Binomial and negative binomial counts whose log odds ``x`` are uncertain.

Such a count is below ``a`` exactly when the logit of a Beta(a, b) variable exceeds ``x``. Here ``b`` is the negative
binomial's size, or the binomial's trials less ``a - 1``. The narrower of the two variables is integrated over.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, expit, log_expit, ndtr, ndtri, softmax

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families.poisson_counts import COUNT_PRECISION, MIDDLE, SCORE_STEP, SCORE_WEIGHTS, SCORES

_STRETCHED = np.linspace(-4.5, 4.5, 37)  # The hyperbolic sines of these reach far into a small shape's tail.
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class OddsCounts:
    is_binomial: bool
    size: Floats  # (k,)
    log_odds: Floats  # (k, 17): the quantiles of x at ``LEVELS``

    def _take(self, rows: Ints) -> "OddsCounts":
        return OddsCounts(self.is_binomial, self.size[rows], self.log_odds[rows])

    @property
    def _spread(self) -> Floats:
        """About the SD of x."""
        return (self.log_odds[:, MIDDLE + 2] - self.log_odds[:, MIDDLE - 2]) / (4 * SCORE_STEP)

    def below(self, count: Floats) -> Floats:
        """``P(Y < count)``, (k,)."""
        other = self.size - count + 1 if self.is_binomial else self.size
        out = np.where(count > 0, 1.0, 0.0)
        rows = np.flatnonzero((count > 0) & (other > 0))
        spread = self._spread[rows]
        is_wide = spread**2 > 1 / np.maximum(count[rows], 1) + 1 / np.maximum(other[rows], 1)
        for chosen, integral, nodes in (
            (rows[spread == 0], _over_odds, [MIDDLE]),
            (rows[(spread != 0) & ~is_wide], _over_odds, slice(None)),
            (rows[is_wide], _over_beta, slice(None)),
        ):
            out[chosen] = integral(count[chosen, None], other[chosen, None], self.log_odds[chosen][:, nodes])
        return out

    def quantiles(self, levels: Floats) -> Floats:
        """The least counts (k, levels) that reach each level."""
        return np.column_stack([self._quantile(level) for level in levels])

    def _guess(self, score: float) -> Floats:
        """Share the normal score between x and the count's own noise, and take that for a gamma variable."""
        spread = self._spread
        middle = np.clip(self.log_odds[:, MIDDLE], -_LARGEST_LOG, _LARGEST_LOG)
        noise = (2 * np.cosh(middle) + 2 if self.is_binomial else np.exp(-middle) + 1) / self.size
        share = spread / np.sqrt(spread**2 + noise)
        odds = np.exp(np.clip(middle + score * share * spread, -_LARGEST_LOG, _LARGEST_LOG))
        mean = self.size * (odds / (1 + odds) if self.is_binomial else odds)
        variation = (1 / (1 + odds) if self.is_binomial else 1 + odds) / mean / 9
        root = 1 - variation + score * np.sqrt((1 - share**2) * variation)
        return np.round(mean * np.maximum(root, 0) ** 3)

    def _quantile(self, level: float) -> Floats:
        """Widen a bracket around the guess, and then halve it."""
        count = self._guess(float(ndtri(level)))
        step = np.maximum(np.floor(count / 100), 1)
        too_few = np.full(len(count), -1.0)
        enough = self.size.copy() if self.is_binomial else np.full(len(count), np.inf)
        while (rows := np.flatnonzero(enough - too_few > np.maximum(1, COUNT_PRECISION * too_few))).size:
            tried = np.clip(count[rows], too_few[rows] + 1, enough[rows] - 1)
            reached = self._take(rows).below(tried + 1) >= level
            enough[rows[reached]] = tried[reached]
            too_few[rows[~reached]] = tried[~reached]
            middle = np.floor((too_few[rows] + enough[rows]) / 2)
            down = np.maximum(tried - step[rows], middle)
            count[rows] = np.where(reached, down, np.minimum(tried + step[rows], middle))
            step[rows] *= 2
            # A tail that is too heavy for any float has no quantile.
            too_few[rows[tried > np.exp(_LARGEST_LOG)]] = np.nan
        return enough


def _over_odds(first: Floats, second: Floats, log_odds: Floats) -> Floats:
    chances = betainc(second, first, expit(-log_odds))
    return chances[:, 0] if chances.shape[1] == 1 else chances @ SCORE_WEIGHTS


def _over_beta(first: Floats, second: Floats, log_odds: Floats) -> Floats:
    """The trapezium rule, on a grid that is finest at the mode of the Beta variable's logit."""
    scale = np.sqrt(1 / np.maximum(first, 1) + 1 / np.maximum(second, 1))
    points = np.log(first / second) + scale * np.sinh(_STRETCHED)
    weights = softmax(first * log_expit(points) + second * log_expit(-points) + np.log(np.cosh(_STRETCHED)), axis=1)
    node = np.zeros(points.shape, np.intp)
    for inner in log_odds.T[1:-1]:
        node += inner[:, None] < points
    lower = np.take_along_axis(log_odds, node, axis=1)
    width = np.maximum(np.take_along_axis(log_odds, node + 1, axis=1) - lower, 1e-200)
    return (weights * ndtr(SCORES[node] + SCORE_STEP * (points - lower) / width)).sum(axis=1)
