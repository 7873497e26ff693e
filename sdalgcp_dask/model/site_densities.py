"""The posterior densities of some regions, cut out so that a task needs nothing else of the fit."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.inference.densities import Densities, Density
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.model.schema import Cavity, Posterior
from sdalgcp_dask.model.vagueness import WIDEST_VARIANCE, EmptyLevels, narrowed_cavities


@dataclass(frozen=True)
class SiteDensities:
    """Of the rate or, if ``empty`` is None, of the adjusted risk. It holds its arrays, which may not fit the cache."""

    posterior: Posterior
    counts: Counts
    known: Bools
    empty: EmptyLevels | None

    def at(self, rows: slice | Ints, stretch: Floats | float = 1.0) -> Densities:
        counts = self.counts.take(rows)
        parts = [self._density(rows, counts, each[rows], stretch) for each in self.posterior.parts(self.empty is None)]
        return Densities(parts, self.posterior.part_weights)

    def _density(self, rows: slice | Ints, counts: Counts, cavity: Cavity, widening: Floats | float) -> Density:
        mean, variance, stretch = cavity.mean, cavity.variance, widening * cavity.stretch
        if self.empty is not None and (empty := self.empty.sites[rows]).any():
            bounded_mean, bounded_variance = self.empty.log_rate(self.posterior, rows)
            mean = np.where(empty, bounded_mean, mean)
            variance = np.where(empty, bounded_variance + self.posterior.tau2, variance)
            stretch = np.where(empty, 1.0, stretch)
            # The bound has used these counts already.
            counts = counts.without(empty)
        if counts.has_heavy_tails:
            mean, variance = narrowed_cavities(counts, mean, variance)
        variance = np.where(counts.seen, variance, np.minimum(variance, WIDEST_VARIANCE / stretch**2))
        base = np.where(self.known[rows], 0.0, np.nan)
        if self.empty is None:
            base = self.posterior.explained[rows]
            counts = counts.beyond(base)
        return Density(counts, mean - base, variance, stretch)
