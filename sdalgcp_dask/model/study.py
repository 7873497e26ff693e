"""A study: the stored stages that a likelihood is made of. It is small, so tasks and stored fits can hold one."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariance.engine import Engine, NoField, TimeAxis
from sdalgcp_dask.covariance.parameters import (
    DISPERSION,
    LASTING_NUGGET,
    NU,
    PERSISTENT,
    PHI,
    REGIONAL,
    SIGMA2,
    TAU2,
    THETA,
    Scales,
    bounds_of,
    starts_of,
)
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inference.family_counts import FamilyCounts, StratumCounts
from sdalgcp_dask.inference.likelihood import Anchor, Problem, Tilting
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.inference.predictor import Events, Expansion
from sdalgcp_dask.inference.stratum_effects import StratumEffects
from sdalgcp_dask.inputs.options import Options
from sdalgcp_dask.stages.integration_points import Points
from sdalgcp_dask.stages.layer_values import lay_covariates
from sdalgcp_dask.stages.pairs import Pairs, make_pairs
from sdalgcp_dask.stages.passes import Terms, make_pass
from sdalgcp_dask.stages.polygons import Polygons
from sdalgcp_dask.stages.sizes import EngineSize
from sdalgcp_dask.stages.weights import tilt_points
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

SITE = ("region", "time")  # the dimensions of an array over the counts


@dataclass(frozen=True)
class Study:
    """``data`` holds the counts, exposures and region-level columns: see the store's format."""

    options: Options
    design: Design
    polygons: Polygons
    data: Stage
    points_per_region: int
    points: Points | None  # weighted by area
    pairs: Pairs | None
    terms: Terms | None
    events: Stage | None

    def counts(self, threads: int = 1) -> Counts:
        """The totals over any strata, as if they were Poisson. ``fitted_counts`` has the model's own likelihood."""
        data = self.data.shared()
        return Counts(data["low"], data["high"], data["log_exposure"], threads)

    @property
    def has_strata(self) -> bool:
        return "stratum_low" in self.data.shared().arrays

    def stratum_counts(self) -> StratumCounts | None:
        """A stratum with no certain case has a baseline of zero, and then its counts tell nothing more."""
        if not self.has_strata:
            return None
        data = self.data.shared()
        exposure = np.exp(data["stratum_log_exposure"])
        telling = (data["stratum_low"] > 0).any(axis=(0, 1)) & (exposure > 0)
        low, high = (np.where(telling, data[name], np.nan) for name in ("stratum_low", "stratum_high"))
        return StratumCounts(low, high, exposure)

    def _observations(self, strata: StratumCounts | None, threads: int) -> Counts:
        totals = self.counts(threads)
        is_plain = strata is None and self.options.family == "poisson"
        return totals if is_plain else FamilyCounts.of(totals, self.options.family, strata)

    def fitted_counts(self, posterior: Record, threads: int = 1) -> Counts:
        """The counts in their fitted family, as observations of the ``eta`` that the posterior holds."""
        strata = cached(("strata", self.data), self.stratum_counts) if self.has_strata else None
        offsets = posterior.arrays.get("stratum_offsets")
        return self._observations(strata, threads).given(posterior.attrs.get(DISPERSION, 0.0), offsets)

    def stratum_effects(self) -> StratumEffects | None:
        if (counts := self.stratum_counts()) is None:
            return None
        data = self.data.shared()
        is_logit = self.options.is_binomial
        return StratumEffects(counts, data["stratum_columns"], data["stratum_terms"], len(self.design.names), is_logit)

    @property
    def penalties(self) -> dict[str, Ints]:
        place = {name: index for index, name in enumerate(self.design.names)}
        kept = {each.name: [place[name] for name in each.columns if name in place] for each in self.design.penalties}
        return {name: np.array(columns) for name, columns in kept.items() if columns}

    @property
    def time(self) -> TimeAxis:
        return TimeAxis(self.data.shared()["positions"], self.options.kappa_t)

    @cached_property
    def scales(self) -> Scales:
        if self.points is None or not self.options.spatial:
            return Scales(self.time.positions)
        return Scales.of(self.points.footprints(), self.time.positions, self.engine_size.is_long_series)

    @property
    def parameter_names(self) -> list[str]:
        spatial = self.options.spatial
        over_time = len(self.time.positions) > 1
        by_region = self.design.region_effect is not None
        present = {
            SIGMA2: spatial,
            PHI: spatial,
            TAU2: self.options.nugget or (by_region and not over_time),
            NU: spatial and over_time,
            PERSISTENT: self.options.persistent,
            REGIONAL: (by_region or self.options.region_effects) and over_time,
            DISPERSION: self.options.family == "negative_binomial",
        }
        return [*(name for name, is_present in present.items() if is_present), *self.penalties]

    def label_of(self, parameter: str) -> str:
        """The name under which users see a parameter. At one time, ``(1 | id)`` is fitted as the nugget."""
        if parameter == REGIONAL or (parameter == TAU2 and not self.options.nugget):
            return self.design.region_effect or LASTING_NUGGET
        return THETA if parameter == DISPERSION else parameter

    @property
    def engine_size(self) -> EngineSize:
        order = None if self.pairs is None else self.pairs.layout.order
        neighbours = None if order is None else order.shared()["parents"].shape[1]
        return EngineSize(
            self.polygons.count,
            len(self.time.positions),
            neighbours,
            self.options.kappa_t,
            spatial=self.pairs is not None,
        )

    def expansion(self, runner: Runner, beta: Floats) -> Expansion:
        assert self.terms is not None
        return make_pass(runner, self.terms, beta).filled(self.data.shared()["donor"])

    def pairs_at(self, runner: Runner, tilt: Anchor | None) -> Pairs | None:
        if tilt is None or self.pairs is None or self.terms is None or self.points is None:
            return self.pairs
        coarse = self.terms.covariates
        by_area = None if coarse.by_area is None else coarse.by_area.shared()["by_area"]
        fine = lay_covariates(runner, self.polygons, coarse.sources, by_area, self.points_per_region, resolve=True)
        points = tilt_points(runner, replace(self.terms, covariates=fine), self.points, np.array(tilt))
        return make_pairs(runner, points, self.pairs.layout)

    @property
    def tilting(self) -> Tilting:
        """The weights are the same at all times, so only a covariate term that stays the same can give them."""
        if self.terms is None or not len(self.design.varying):
            return Tilting.NEVER
        if self.options.tilt_spatial:
            return Tilting.ALWAYS
        sources = self.terms.covariates.sources
        is_steady = not sources.over_time and self.terms.columns.shared()["values"].shape[1] == 1
        may_tilt = self.options.lift and is_steady and sources.rasters and self.events is None
        return Tilting.WHERE_SHARP if may_tilt else Tilting.NEVER

    @property
    def proportion(self) -> float:
        """Of a binomial's trials that were cases."""
        counts = self.counts()
        cases = (counts.low + counts.high)[counts.seen].sum() / 2
        return float((cases + 0.5) / (np.exp(counts.log_exposure[counts.seen]).sum() + 1))

    @property
    def lifting(self) -> float:
        """To second order, the link of a region's mean exceeds the mean of the link by this times its variance."""
        if not self.options.lift:
            return 0.0
        return 0.5 - self.proportion if self.options.is_binomial else 0.5

    def engine(self, pairs: Pairs | None, threads: int, one_phi: bool = False) -> Engine:
        if pairs is None:
            return NoField(self.polygons.count)
        return pairs.engine(self.options.kappa, self.time, threads, one_phi, self.engine_size)

    def problem(self, runner: Runner) -> Problem:
        bounds = bounds_of(self.parameter_names, self.scales)
        if self.points is not None and self.pairs is not None:
            # The optimiser needs their room.
            self.points.forget_table()
            self.pairs.points.forget_table()
        events = None
        if self.events is not None:
            own = self.events.shared()
            events = Events(own["counts"], own["total"], own["spread"], own.attrs["constant"])
        strata = self.stratum_effects()
        observations = self._observations(None if strata is None else strata.counts, runner.threads)
        columns = self.data.shared()["columns"]
        if strata is not None:
            columns = np.pad(columns, [(0, 0), (0, 0), (0, strata.free_baselines)])
            observations = observations.given(0.0, strata.offsets(np.zeros(columns.shape[2])))
        return Problem(
            observations,
            columns,
            bounds,
            lru_cache(1)(lambda tilt: self.engine(self.pairs_at(runner, tilt), runner.threads)),
            self.design.varying,
            lru_cache(2)(lambda anchor: self.expansion(runner, np.array(anchor))),
            events,
            self.lifting,
            self.tilting,
            self.engine_size.is_probed,
            self.penalties,
            strata,
        )

    def guesses(self) -> dict[str, list[float]]:
        return starts_of(self.parameter_names, self.scales)
