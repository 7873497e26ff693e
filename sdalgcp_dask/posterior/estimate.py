"""A study with its posterior, and the marginals of each region's rate and adjusted risk."""

from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.families.marginals import MIXING_LEVELS, Marginals, mixed
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.posterior.data import Unstored
from sdalgcp_dask.posterior.flattening import Flattening
from sdalgcp_dask.posterior.pooling import pooled
from sdalgcp_dask.posterior.schema import EVERY, Cavity, JointPosterior, Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.vagueness import (
    WIDEST_VARIANCE,
    EmptyLevels,
    InnerEffects,
    bound_empty_levels,
    narrowed_cavities,
    restrain_inner_effects,
)
from sdalgcp_dask.spec.components import Parameters
from sdalgcp_dask.stages.regions.pairs import Pairs
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.stage import Stage

BETA_STREAM, FIELD_STREAM, NUGGET_STREAM, CHECK_STREAM = range(4)


@dataclass(frozen=True)
class Density:
    """A Gaussian log rate (n, T) times the likelihood of the counts. ``stretch`` multiplies its SD."""

    counts: Counts
    mean: Floats
    variance: Floats
    stretch: Floats | float

    def marginals(self, levels: Floats, thresholds: Floats) -> Marginals:
        with np.errstate(divide="ignore"):
            cuts = np.broadcast_to(np.log(thresholds), (*self.mean.shape, np.shape(thresholds)[-1]))
        return self.counts.marginals(self.mean, self.variance, levels, cuts, self.stretch)


@dataclass(frozen=True)
class Densities:
    """One density or, with priors, a mixture of several by their ``weights``."""

    parts: list[Density]
    weights: Floats

    def marginals(self, levels: Floats, thresholds: Floats) -> Marginals:
        if len(self.parts) == 1:
            return self.parts[0].marginals(levels, thresholds)
        return mixed([part.marginals(MIXING_LEVELS, thresholds) for part in self.parts], self.weights, levels)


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
    joint: Stage | None = None  # a joint model's ``precision`` over all its cells, and its ``parameters``

    @property
    def posterior(self) -> Posterior:
        return (Posterior if self.joint is None else JointPosterior)(self.stage.shared(), self.parameters)

    @property
    def searched(self) -> Parameters:
        """The parameters of the whole model. In a joint one, ``parameters`` are those of one map that stands for it."""
        return self.parameters if self.joint is None else self.joint.shared().attrs["parameters"]

    @property
    def field_key(self) -> str:
        """Shared by all that have the same draws of the field: the outcomes of a fit, and the views of its strata."""
        stage = self.joint or self.stage
        return stage.origin if isinstance(stage, Unstored) else stage.key

    def among(self, chosen: Bools) -> "Estimate":
        """As if the fit had only these strata (S,), of which some have cases. It stays in memory."""
        study, posterior = pooled(self.study, self.posterior, chosen)
        return replace(
            self,
            study=study,
            stage=Unstored.beside(self.stage, posterior.record),
            overall_rate=study.overall_rate(posterior),
        )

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
