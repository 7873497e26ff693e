"""A study's likelihood on the driver: its priors, and the parts that tasks compute for it on a large map.

Where a part runs changes no digit.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar, cast

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner, lent
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.inference.likelihood import Problem
from sdalgcp_dask.inference.priors import POWERS, Hyperprior, slope_precision
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.solvers.choice import engine_for_size
from sdalgcp_dask.solvers.engine import ONE_TIME, Engine
from sdalgcp_dask.solvers.series.engine import SeriesCovariance, SeriesEngine
from sdalgcp_dask.solvers.series.site_system import SiteSystem
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.spec.components import NU, PHI, Parameters, Shown, declared, variances_among
from sdalgcp_dask.spec.priors import Priors
from sdalgcp_dask.stages.capacity import require_room
from sdalgcp_dask.stages.regions.pairs import RegressingInTasks, holds_table
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_Result = TypeVar("_Result")
_Prober = Callable[[SiteSystem], Callable[[int], _Result]]
_SHORT_IN_AGE = 0.05  # a range, as a share of the ages' span, that is unlikely to be undercut
_CORRELATION_SD = 1.0  # of Fisher's z for a pair, which gives one beyond 0.96 a chance of 5%


def driver_problem(runner: Runner, study: Study) -> Problem:
    problem = with_priors(runner, study)
    if study.pairs is None or study.pairs.layout.order is None:
        return problem
    engine = lru_cache(1)(lambda tilt: _engine(runner, replace(study, pairs=study.pairs_at(runner, tilt))))
    return replace(problem, engine=engine)


def with_priors(runner: Runner, study: Study) -> Problem:
    """Those that the study has. With partners, it is the problem of all the outcomes."""
    priors = study.spec.priors
    own = [each.problem(runner) for each in study.together]
    if priors is not None:
        own = [replace(each, slope_precision=_slope_precision(each, priors.coefficients)) for each in own]
    problem = JointModel.of(study).problem(runner, own) if study.is_joint else own[0]
    return problem if priors is None else replace(problem, hyperprior=hyperprior_of(study, priors, problem.shown))


def hyperprior_of(study: Study, priors: Priors, parameters: Mapping[str, Shown] | None = None) -> Hyperprior:
    parameters = study.parameters if parameters is None else parameters
    labels = {name: parameters[name].label for name in variances_among(parameters)}
    if unknown := [label for label in priors.sd if label not in labels.values()]:
        raise InputError(
            f"The priors' sd names {first_few(unknown)}, which is no variance of this model. "
            f"Its variances: {first_few(labels.values(), 12) or 'none'}."
        )
    unlikely = {name: priors.sd.get(label, priors.sigma) ** 2 for name, label in labels.items()}
    # The prior of a fixed phi is a constant, whatever its scale.
    unlikely |= {PHI: priors.phi or study.scales.side, NU: priors.nu or np.nan}
    power = np.array([POWERS[declared(name).unit] for name in parameters])
    rate = -np.log(priors.probability) / np.array([unlikely.get(name, _SHORT_IN_AGE) for name in parameters]) ** power
    # A larger matrix gets as near to singular from smaller entries.
    spread = [_CORRELATION_SD * np.sqrt(2 / each.correlated) if each.correlated else 1 for each in parameters.values()]
    return Hyperprior(power, np.where(power == 0, 1 / np.array(spread), rate))


def _slope_precision(problem: Problem, sd: float) -> Floats:
    predictor = problem.predictor((0.0,) * len(problem.varying))
    rows = predictor.at(np.zeros(problem.columns.shape[2]))[1][problem.observations.seen]
    precision = slope_precision(rows, predictor.within, sd)
    if isinstance(strata := problem.strata, StratumEffects):
        own = np.ix_(strata.terms, strata.terms)
        precision[own] = slope_precision(strata.columns[strata.counts.seen], precision[own], sd)
    precision[problem.penalties.places] = 0
    precision[:, problem.penalties.places] = 0
    return precision


def _engine(runner: Runner, study: Study) -> Engine:
    pairs = study.pairs
    size = study.engine_size
    assert pairs is not None
    kappa, time = study.spec.kappa, ONE_TIME if study.is_joint else study.time
    if holds_table(size):
        sparse = cast(SparseEngine, pairs.engine(kappa, time, runner.threads))
    else:
        sparsity = pairs.layout.sparsity_without_pairs()
        sparse = RegressingInTasks(sparsity, kappa=kappa, time=time, threads=runner.threads, pairs=pairs, runner=runner)
    if study.is_joint:
        return JointModel.of(study).engine_in(sparse, runner.threads)
    engine = engine_for_size(sparse, size)
    if isinstance(engine, SeriesEngine) and size.probes_in_tasks:
        return _ProbingInTasks(engine.space, runner, study)
    return engine


@dataclass(frozen=True)
class _ProbingInTasks(SeriesEngine):
    runner: Runner
    study: Study

    def prior(self, parameters: Parameters) -> SeriesCovariance:
        prior = self.space.covariance(_TaskCovariance, parameters)
        prior.engine = self
        return prior


class _TaskCovariance(SeriesCovariance):
    engine: _ProbingInTasks

    def map_probes(self, system: SiteSystem, prober: _Prober[_Result], probes: range) -> Iterator[_Result]:
        runner = self.engine.runner
        study = self.engine.study
        if runner.client is None or not _workers_have_room(runner, study, len(probes)):
            yield from super().map_probes(system, prober, probes)
            return
        arrays = {"reference": self.unpadded(system.modes.reference), "precision": self.unpadded(system.precision)}
        with lent(runner, Record(arrays)) as sites:
            yield from runner.imap("probes", _probe, probes, study, dict(self.parameters), sites, prober)
        runner.clear_workers()


def _workers_have_room(runner: Runner, study: Study, probes: int) -> bool:
    try:
        require_room(runner, 0, study.engine_size.to_probe(probes), 0, "", "Each batch of probes", "")
    except InputError as refusal:
        runner.log(f"optimiser: the probes stay on the driver. {refusal}")
        return False
    return True


def _probe(probe: int, study: Study, parameters: Parameters, sites: Stage, prober: _Prober[_Result]) -> _Result:
    def prepare() -> Callable[[int], _Result]:
        record = sites.read(0)
        prior = cast(SeriesCovariance, study.engine(study.pairs, 1, one_phi=True).prior(parameters))
        prior.pin(record["reference"], np.ones(record["reference"].shape))
        return prober(prior.condition(record["precision"]).system)

    return cached(("prober", sites.key), prepare)(probe)
