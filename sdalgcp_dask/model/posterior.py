"""A study with its posterior, and the marginals of each region's rate and adjusted risk."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.inference.count_distribution import CountDistribution
from sdalgcp_dask.inference.marginals import Marginals
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.model.flattening import Flattening
from sdalgcp_dask.model.schema import EVERY, Posterior
from sdalgcp_dask.model.site_densities import SiteDensities
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.model.vagueness import (
    WIDEST_VARIANCE,
    EmptyLevels,
    InnerEffects,
    bound_empty_levels,
    restrain_inner_effects,
)
from sdalgcp_dask.stages.pairs import Pairs
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.stage import Stage

BETA_STREAM, FIELD_STREAM, NUGGET_STREAM, CHECK_STREAM = range(4)


@dataclass(frozen=True)
class Estimate:
    """Small, like the study, so that prediction tasks can carry it."""

    study: Study
    pairs: Pairs | None  # weighted by the covariates, if the fit tilted them
    stage: Stage  # of the ``posterior``
    outlines: Stage
    parameters: dict[str, float]
    overall_rate: float
    seed: int
    flattening: Flattening

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.stage.shared(), self.parameters)

    def counts(self, threads: int = 1) -> Counts:
        return self.study.counts(self.posterior, threads)

    def new_counts(self, rows: slice | Ints = EVERY, *, seen: bool = False) -> CountDistribution:
        return self.study.new_counts(self.posterior, rows, seen=seen)

    def empty_levels(self) -> EmptyLevels:
        return cached(("empty", self.stage), lambda: bound_empty_levels(self.study, self.posterior))

    def inner_effects(self) -> InnerEffects:
        return cached(("inner", self.stage), lambda: restrain_inner_effects(self.study, self.posterior))

    def extrapolated(self, adjusted: bool) -> Bools:
        """The sites (n, T) that have no count, and a log rate too vague to have a usable mean."""
        variance = self.posterior.cavity_variance if adjusted else self.posterior.cavity(False).variance
        return self.study.data.known & ~self.study.data.seen & (variance > WIDEST_VARIANCE)

    def restrained(self, adjusted: bool) -> Bools:
        """The sites (n, T) whose ``marginals`` are narrower than the plain posterior's."""
        return self.extrapolated(adjusted) | (False if adjusted else self.empty_levels().sites)

    def marginals(
        self,
        rows: slice | Ints,
        adjusted: bool,
        levels: Floats,
        thresholds: Floats,
        threads: int = 1,
        stretch: Floats | float = 1.0,
    ) -> Marginals:
        """Of the rate, or of the adjusted relative risk, in some regions. NaN where it cannot be known.

        ``thresholds`` is (k,) or (rows, T, k). ``stretch`` multiplies the SD of each logarithm.
        """
        return self.site_densities(adjusted, threads).at(rows, stretch).marginals(levels, thresholds)

    def site_densities(self, adjusted: bool, threads: int = 1) -> SiteDensities:
        empty = None if adjusted else self.empty_levels()
        return SiteDensities(self.posterior, self.counts(threads), self.study.data.known, empty)


def summaries_of(found: Marginals) -> list[Floats]:
    """The mean, the SD and the two bounds of an interval, which is widened to hold the mean if that is very skewed."""
    with np.errstate(over="ignore"):
        lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
    return [found.mean, found.sd, np.minimum(lower, found.mean), np.maximum(upper, found.mean)]
