"""The region effects, given the whole field of which they are a part.

No count can tell the parts of a sum apart, so this depends on the prior alone. A region's effect shows only in its
level, the generalised least-squares mean of its series. There it is a nugget on a spatial field.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.solvers.engine import Separable


class EffectsGivenField:
    def __init__(self, prior: Separable) -> None:
        weights = np.linalg.solve(prior.time, np.ones(len(prior.time)))
        self._weights = weights / weights.sum()
        self._scale = np.sqrt(weights.sum())  # gives the levels the field's own variance
        nugget = prior.regional * self._scale**2
        self._in_space = prior.in_space().condition(np.full(prior.variance.shape, 1 / nugget))

    @property
    def variance(self) -> Floats:
        """(n,)."""
        return self._in_space.variance[:, 0] / self._scale**2

    def mean(self, field: Floats) -> Floats:
        """(n, k) for fields (n, T, k)."""
        # With no spatial field there is one weight, since any time gives the level.
        levels = self._weights @ field[:, : len(self._weights)]
        return levels - self._in_space.smooth(levels[:, None])[0][:, 0]

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of the effects less that mean, (n, count)."""
        return self._in_space.draw(rng, count)[:, 0] / self._scale
