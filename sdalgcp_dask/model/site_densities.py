"""The posterior densities of some regions, cut out so that a task needs nothing else of the fit."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariance.parameters import DISPERSION, TAU2
from sdalgcp_dask.inference.densities import Densities, Density
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.model.vagueness import WIDEST_VARIANCE, EmptyLevels, narrowed_cavities
from sdalgcp_dask.store.records import Record


@dataclass(frozen=True)
class SiteDensities:
    """Of the rate or, if ``empty`` is None, of the adjusted risk. It holds its arrays, which may not fit the cache."""

    posterior: Record
    counts: Counts
    known: Bools
    parameters: dict[str, float]
    empty: EmptyLevels | None

    def at(self, rows: slice | Ints, stretch: Floats | float = 1.0) -> Densities:
        posterior = self.posterior
        counts = self.counts.take(rows)
        prefix = adjusted_cavity(posterior) if self.empty is None else "cavity_over_beta"
        if f"{prefix}_parts" in posterior.arrays:
            parts = [
                self._density(rows, counts, mean, variance, own * stretch)
                for mean, variance, own in posterior[f"{prefix}_parts"][:, :, rows].astype(float)
            ]
            return Densities(parts, posterior["part_weights"])
        if f"{prefix}_stretch" in posterior.arrays:
            stretch = stretch * posterior[f"{prefix}_stretch"][rows]
        cavity = posterior[f"{prefix}_mean"][rows], posterior[f"{prefix}_variance"][rows]
        return Densities([self._density(rows, counts, *cavity, stretch)])

    def _density(
        self, rows: slice | Ints, counts: Counts, mean: Floats, variance: Floats, stretch: Floats | float
    ) -> Density:
        """From one cavity for each site."""
        if self.empty is not None and (empty := self.empty.sites[rows]).any():
            bounded_mean, bounded_variance = self.empty.log_rate(self.posterior, rows)
            mean = np.where(empty, bounded_mean, mean)
            variance = np.where(empty, bounded_variance + self.parameters.get(TAU2, 0.0), variance)
            stretch = np.where(empty, 1.0, stretch)
            # The bound has used these counts already.
            counts = counts.without(empty)
        if DISPERSION in self.parameters:
            mean, variance = narrowed_cavities(counts, mean, variance)
        variance = np.where(counts.seen, variance, np.minimum(variance, WIDEST_VARIANCE / stretch**2))
        base = np.where(self.known[rows], 0.0, np.nan)
        if self.empty is None:
            base = self.posterior["explained"][rows]
            counts = counts.beyond(base)
        return Density(counts, mean - base, variance, stretch)


def adjusted_cavity(posterior: Record) -> str:
    """The name of the cavity given beta, which in a plain fit is the one that leaves each count out."""
    return "cavity_given_beta" if "cavity_given_beta_mean" in posterior.arrays else "cavity"
