"""A study: the stored stages that a likelihood is made of. It is small, so tasks and stored fits can hold one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.counts import FamilyCounts, StratumCounts
from sdalgcp_dask.families.family import FAMILIES, Family
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inference.likelihood import Anchor, Problem, Tilting
from sdalgcp_dask.inference.penalties import Penalties
from sdalgcp_dask.inference.predictor import Events, Expansion
from sdalgcp_dask.inputs.strata.levels import levels_of
from sdalgcp_dask.posterior.data import StudyData, Unstored
from sdalgcp_dask.posterior.schema import EVERY, Posterior
from sdalgcp_dask.solvers.choice import EngineSize, JointSize
from sdalgcp_dask.solvers.engine import Engine, NoField, TimeAxis
from sdalgcp_dask.solvers.joint.teams import find_teams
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
from sdalgcp_dask.spec.terms import Levels, Term, cell_nugget, terms_of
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
    # With ``outcomes``: its own, its place among them, and the others' studies in order.
    outcome: str | int | None = None
    place: int = 0
    partners: tuple["Study", ...] = ()
    levels_of: Levels | None = None  # the whole study, if this one has only some of its strata

    @property
    def together(self) -> tuple["Study", ...]:
        """Those of all the outcomes, each with the others as its partners."""
        return joined([*self.partners[: self.place], self, *self.partners[self.place :]])

    @property
    def width(self) -> int:
        """Of the designs of all the outcomes, with the baselines that need a solve."""
        return sum(len(each.design.names) + len(each.levels) - 1 for each in self.together)

    def about(self, message: str) -> str:
        return message if self.outcome is None else f"For {self.outcome!r}: {message}"

    @property
    def is_joint(self) -> bool:
        design = self.design
        return bool(self.spec.outcomes or self.spec.vary_by or design.slopes or design.large_groups)

    @cached_property
    def levels(self) -> Levels:
        strata = self.data.strata
        return self.levels_of or levels_of(self.spec.vary_by, strata.names, strata.labels)

    @cached_property
    def level_of_strata(self) -> Ints:
        """(S,)."""
        strata = self.data.strata
        if self.spec.vary_by is None:
            return np.zeros(len(strata), int)
        column = strata.names.index(self.spec.vary_by)
        return np.array([self.levels.place_of(str(label[column])) for label in strata.labels])

    @cached_property
    def random_terms(self) -> list[Term]:
        """Of a joint model."""
        design = self.design
        given = self.components, self.time.positions, self.spec.kappa_t, self.levels
        return terms_of(*given, design.slopes, design.large_groups, self.spec.outcomes is None)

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
    def penalties(self) -> Penalties:
        place = {name: index for index, name in enumerate(self.design.names)}
        kept = {each.name: [place[name] for name in each.columns if name in place] for each in self.design.penalties}
        correlations = {
            group.correlation_of(slope)[0]: (group.variance, group.variance_of(slope))
            for group in self.design.sloped_groups
            for slope in group.slopes
        }
        return Penalties({name: np.array(columns) for name, columns in kept.items() if columns}, correlations)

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

    @cached_property
    def parameters(self) -> dict[str, Shown]:
        """How users see each one, under its name in the solvers."""
        if self.is_joint:
            shown = {name: each for term in self.random_terms for name, each in term.parameters.items()}
            shown |= cell_nugget(self.components, self.levels, self.spec.outcomes is None)
        else:
            shown = {each.variance: Shown(label) for each, label in self.components.items()}
            for name in chain.from_iterable(each.ranges for each in self.components):
                if declared(name).unit != "time" or len(self.data.positions) > 1:
                    shown[name] = Shown(name)
        if (label := self.family.dispersion_label) is not None:
            shown[DISPERSION if self.family.is_noise else SHAPE] = Shown(label, self.family.dispersion_power)
        if not self.is_joint:
            shown = {name: shown[name] for name in PARAMETERS if name in shown}
        shown |= {name: Shown(name) for name in self.penalties.columns}
        for group in self.design.sloped_groups:
            for slope in group.slopes:
                shown[group.variance_of(slope)] = Shown(group.variance_of(slope), scale=slope.scale**-2)
                shown |= dict([group.correlation_of(slope)])
        return shown

    @property
    def parameter_names(self) -> list[str]:
        return list(self.parameters)

    def label_of(self, parameter: str) -> str:
        return self.parameters[parameter].label

    @property
    def engine_size(self) -> EngineSize:
        order = None if self.pairs is None else self.pairs.layout.order
        neighbours = None if order is None else order.shared()["parents"].shape[1]
        count, times = self.polygons.count, len(self.time.positions)
        if not self.is_joint:
            return EngineSize(count, times, neighbours, self.spec.is_markov, spatial=self.pairs is not None)
        shape = 1 + len(self.partners), len(self.levels), times
        return JointSize.of(count, shape, neighbours, self.random_terms, self.levels_in_teams)

    def teams(self, group: int) -> tuple[Ints, Ints]:
        """Of a large group: each region's team, and each outcome's places in it, (outcomes, n, T)."""
        alike = [each for each in self.together if len(each.design.large_groups) == len(self.design.large_groups)]
        codes = np.array([each.data.groups[..., group] for each in alike])
        team, places = find_teams(*codes)
        sizes = [len(each.design.large_codings[group].parts) for each in alike]
        # Where a team has one level, a region whose level is known only from another outcome's rows has that one.
        return team, np.array(places) * np.any(places, where=codes < np.array(sizes)[:, None, None])

    @cached_property
    def levels_in_teams(self) -> list[int]:
        """The most that one team has, for each large group."""
        return [int(self.teams(term.group)[1].max()) + 1 for term in self.random_terms if term.group is not None]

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
        if self.terms is None or not len(self.design.varying) or self.partners:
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

    def overall_rate(self, posterior: Posterior) -> float:
        """All cases, over the exposure of the counts that are seen."""
        cases = np.nansum(self.counts(posterior).imputed(posterior.cavity_mean, posterior.cavity_variance))
        strata = self.data.strata
        return float(cases / np.exp(strata.log_exposure[strata.seen]).sum())

    @property
    def lifting(self) -> float:
        """The share of the variance inside a region that its ``eta`` gains."""
        return self.family.link.lifting(self.crude_rate) if self.spec.lift else 0.0

    def engine(self, pairs: Pairs | None, threads: int, one_phi: bool = False) -> Engine:
        if pairs is None:
            return NoField(self.polygons.count)
        return pairs.engine(self.spec.kappa, self.time, threads, one_phi, self.engine_size)

    def stratum_effects(self, counts: Counts) -> StratumEffects | None:
        if not self.spec.strata or not isinstance(counts, FamilyCounts):
            return None
        strata = self.data.strata
        effects = StratumEffects(counts.strata, strata.columns, strata.terms, len(self.design.names), self.family.link)
        return replace(effects, levels=self.level_of_strata) if self.spec.vary_by else effects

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
        if (strata := self.stratum_effects(observations)) is not None:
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


def joined(studies: Sequence[Study]) -> tuple[Study, ...]:
    """Each with the others as its partners."""
    alone = [replace(study, partners=()) for study in studies]
    if len(alone) == 1:
        return tuple(studies)
    return tuple(replace(study, place=k, partners=(*alone[:k], *alone[k + 1 :])) for k, study in enumerate(alone))


def without_counts(study: Study, held: Bools) -> Study:
    """With the counts of these sites (n, T) missing, in every stratum."""
    strata = study.data.strata
    low, high = (np.where(held[..., None], np.nan, bound) for bound in (strata.low, strata.high))
    return study.with_data(study.data.with_counts(low, high))
