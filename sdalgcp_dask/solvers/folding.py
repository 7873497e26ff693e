"""An effect for each region, independent in space and constant in time: the term ``variance I kron 11'`` of ``K``."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.spec.components import REGIONAL


def effect_products(variance: float, alpha: Floats) -> dict[str, Floats]:
    """Their part of ``Covariance.derivative_products``."""
    if not variance:
        return {}
    return {REGIONAL: np.repeat(variance * alpha.sum(axis=1, keepdims=True), alpha.shape[1], axis=1)}


def effect_traces(variance: float, columns: Floats) -> dict[str, float]:
    """Their part of ``Covariance.derivative_traces``."""
    return {REGIONAL: variance * float((columns.sum(axis=1) ** 2).sum())} if variance else {}


class FoldedSites:
    """The sites (n, T) with each region's effect integrated out, by the formula of Sherman and Morrison.

    The rest of the field then sees a region through ``diag(w) - c w w'``, where ``w`` holds its sites' precisions and
    ``c`` is the effect's variance given that rest.
    """

    def __init__(self, variance: float, precision: Floats) -> None:
        self._precision = precision
        self._strength = variance * precision.sum(axis=1, keepdims=True)
        self.conditional: Floats = variance / (1 + self._strength)  # c, (n, 1)
        self.withheld: Floats = np.sqrt(self.conditional) * precision
        self.logdet = float(np.log1p(self._strength).sum())

    def effects(self, residuals: Floats) -> Floats:
        """Their mean (n, 1, k), given what the rest of the field leaves of the data (n, T, k)."""
        return (self.conditional * self._precision)[:, None, :] @ residuals

    def variance(self, rest: Floats, with_withheld: Floats) -> Floats:
        """Of the sum, from the rest's variance and its covariance with its own sum weighted by ``withheld``."""
        crossed = 2 * np.sqrt(self.conditional) * with_withheld
        return np.maximum(rest - crossed + self.conditional * self._spread(with_withheld), 0) + self.conditional

    def logdet_slope(self, with_withheld: Floats) -> float:
        """In the log of the effects' variance."""
        return float(((self._strength - self._spread(with_withheld)) / (1 + self._strength)).sum())

    def _spread(self, with_withheld: Floats) -> Floats:
        return (self.withheld * with_withheld).sum(axis=1, keepdims=True)
