"""A study: the stored stages that a likelihood is made of. It is small, so tasks and stored fits can hold one."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.counts import FamilyCounts, StratumCounts
from sdalgcp_dask.families.family import FAMILIES, Family
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inference.likelihood import Anchor, Problem, Tilting
from sdalgcp_dask.inference.predictor import Events, Expansion
from sdalgcp_dask.posterior.data import StudyData, Unstored
from sdalgcp_dask.posterior.schema import EVERY, Posterior
from sdalgcp_dask.solvers.choice import EngineSize
from sdalgcp_dask.solvers.engine import Engine, NoField, TimeAxis
from sdalgcp_dask.spec.components import (
    DISPERSION,
    NUGGET,
    PARAMETERS,
    REGION_EFFECTS,
    SHAPE,
    Component,
    Scales,
    Shown,
    bounds_of,
    declared,
    starts_of,
)
from sdalgcp_dask.spec.model import ModelSpec
from sdalgcp_dask.stages.design.passes import Terms, make_pass
from sdalgcp_dask.stages.layers.values import lay_covariates
from sdalgcp_dask.stages.regions.pairs import Pairs, make_pairs
from sdalgcp_dask.stages.regions.points import Points
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.stages.regions.weights import tilt_points
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage


@dataclass(frozen=True)
class Study:
    spec: ModelSpec
    design: Design
    polygons: Polygons
    stage: Stage  # of ``data``
    points_per_region: int
    points: Points | None  # weighted by area
    pairs: Pairs | None
    terms: Terms | None
    events: Stage | None

    @property
    def data(self) -> StudyData:
        return StudyData(self.stage.shared())

    def with_data(self, record: Record) -> "Study":
        """It stays in memory."""
        return replace(self, stage=Unstored.beside(self.stage, record))

    @property
    def family(self) -> Family:
        return FAMILIES[self.spec.family]

    def totals(self, threads: int = 1) -> Counts:
        """Over the strata, as if they were Poisson."""
        data = self.data
        return Counts(data.low, data.high, data.log_exposure, threads)

    def counts(self, posterior: Posterior | None = None, threads: int = 1) -> Counts:
        """In their family and strata, as observations of the ``eta`` that a posterior holds."""
        counts = self.totals(threads)
        strata = self.data.strata
        if strata.names:
            counts = FamilyCounts.of(counts, self.family, cached(("strata", self.stage.path), self._telling_counts))
        elif not self.family.adds_up:
            counts = FamilyCounts.of(
                counts, self.family, StratumCounts(strata.low, strata.high, np.exp(strata.log_exposure))
            )
        return counts if posterior is None else counts.given(posterior.dispersion, posterior.stratum_offsets)

    def _telling_counts(self) -> StratumCounts:
        """A stratum with no certain case has a baseline of zero, and then its counts tell nothing more."""
        strata = self.data.strata
        exposure = np.exp(strata.log_exposure)
        telling = strata.has_cases & (exposure > 0)
        return StratumCounts(np.where(telling, strata.low, np.nan), np.where(telling, strata.high, np.nan), exposure)

    def new_counts(self, posterior: Posterior, rows: slice | Ints = EVERY, *, seen: bool = False) -> CountDistribution:
        """Of the counts (regions, T), summed over all strata or only over those that are ``seen``."""
        strata = self.data.strata
        log_exposure = strata.log_exposure[rows]
        if seen:
            log_exposure = np.where(np.isnan(strata.low[rows]), -np.inf, log_exposure)
        return CountDistribution(self.family, log_exposure, posterior.stratum_offsets[rows], posterior.dispersion)

    @property
    def penalties(self) -> dict[str, Ints]:
        place = {name: index for index, name in enumerate(self.design.names)}
        kept = {each.name: [place[name] for name in each.columns if name in place] for each in self.design.penalties}
        return {name: np.array(columns) for name, columns in kept.items() if columns}

    @property
    def time(self) -> TimeAxis:
        return TimeAxis(self.data.positions, self.spec.kappa_t, has_chain=self.spec.is_markov)

    @cached_property
    def scales(self) -> Scales:
        if self.points is None or not self.spec.spatial:
            return Scales(self.time.positions)
        return Scales.of(self.points.footprints(), self.time.positions, self.engine_size.is_long_series)

    @property
    def components(self) -> dict[Component, str]:
        """With the name under which users see each one's variance. At one time, ``(1 | id)`` is the nugget."""
        labels = {each: each.label or each.variance for each in self.spec.components}
        over_time = len(self.data.positions) > 1
        if not over_time:
            labels.pop(REGION_EFFECTS, None)
        if (label := self.design.region_effect) is not None:
            labels = labels | {REGION_EFFECTS: label} if over_time else {NUGGET: label} | labels
        return labels

    @property
    def parameters(self) -> dict[str, Shown]:
        """How users see each one, under its name in the solvers."""
        shown = {each.variance: Shown(label) for each, label in self.components.items()}
        for name in chain.from_iterable(each.ranges for each in self.components):
            if declared(name).unit != "time" or len(self.data.positions) > 1:
                shown[name] = Shown(name)
        if (label := self.family.dispersion_label) is not None:
            shown[DISPERSION if self.family.is_noise else SHAPE] = Shown(label, self.family.dispersion_power)
        in_order = {name: shown[name] for name in PARAMETERS if name in shown}
        return in_order | {name: Shown(name) for name in self.penalties}

    @property
    def parameter_names(self) -> list[str]:
        return list(self.parameters)

    def label_of(self, parameter: str) -> str:
        return self.parameters[parameter].label

    @property
    def engine_size(self) -> EngineSize:
        order = None if self.pairs is None else self.pairs.layout.order
        neighbours = None if order is None else order.shared()["parents"].shape[1]
        return EngineSize(
            self.polygons.count,
            len(self.time.positions),
            neighbours,
            self.spec.is_markov,
            spatial=self.pairs is not None,
        )

    def expansion(self, runner: Runner, beta: Floats) -> Expansion:
        assert self.terms is not None
        return make_pass(runner, self.terms, beta).filled(self.data.donor)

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
        if self.spec.tilt_spatial:
            return Tilting.ALWAYS
        sources = self.terms.covariates.sources
        is_steady = not sources.over_time and self.terms.columns.shared()["values"].shape[1] == 1
        may_tilt = self.spec.lift and is_steady and sources.rasters and self.events is None
        return Tilting.WHERE_SHARP if may_tilt else Tilting.NEVER

    @property
    def crude_rate(self) -> float:
        """Of the whole map, kept off 0 and 1."""
        counts = self.totals()
        cases = (counts.low + counts.high)[counts.seen].sum() / 2
        return float((cases + 0.5) / (np.exp(counts.log_exposure[counts.seen]).sum() + 1))

    @property
    def lifting(self) -> float:
        """The share of the variance inside a region that its ``eta`` gains."""
        return self.family.link.lifting(self.crude_rate) if self.spec.lift else 0.0

    def engine(self, pairs: Pairs | None, threads: int, one_phi: bool = False) -> Engine:
        if pairs is None:
            return NoField(self.polygons.count)
        return pairs.engine(self.spec.kappa, self.time, threads, one_phi, self.engine_size)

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
        observations = self.counts(threads=runner.threads)
        columns = self.data.columns
        strata = None
        if self.spec.strata and isinstance(observations, FamilyCounts):
            own_strata = self.data.strata
            width = len(self.design.names)
            strata = StratumEffects(observations.strata, own_strata.columns, own_strata.terms, width, self.family.link)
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
            self.engine_size.refiner,
            self.penalties,
            strata,
            guesses=starts_of(self.parameter_names, self.scales),
            shown=self.parameters,
        )
