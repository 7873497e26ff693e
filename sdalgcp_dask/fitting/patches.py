"""The search of a large map, begun by tasks on its patches, so that the driver needs few evaluations of the whole.

A few patches are fitted by themselves, for a first guess. Then every patch is scored there, and Newton steps on the sum
of their scores lead to the start. The patches depend only on the data's size, so the answer is the same on any workers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from itertools import compress, pairwise
from typing import Any, cast

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner, lent, make_tile
from sdalgcp_dask.families.counts import FamilyCounts
from sdalgcp_dask.families.observations import Counts, Sites
from sdalgcp_dask.families.strata import Stratified
from sdalgcp_dask.inference.estimation import HeadStart, box_of, estimate
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.patches import (
    Pooled,
    Score,
    coefficient_precision,
    is_local,
    score_patch,
    with_best_penalties,
)
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.inference.stacking import StackedObservations
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.study import Study, joined
from sdalgcp_dask.solvers.choice import EngineSize, engine_for_size
from sdalgcp_dask.solvers.engine import ONE_TIME, Breakdown, Engine, NoField
from sdalgcp_dask.stages.capacity import map_in_room
from sdalgcp_dask.stages.regions.pairs import patch_engine
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_PATCHES_FOR_A_PILOT = 12
_FEWEST_FOR_A_PILOT = 4  # patches of its size
_PILOT_TOLERANCE = 0.5  # a patch's own standard errors
_MOST_ROUNDS = 6
_LONGEST_REACH = 2.0
_SHORT_STEP = 0.1  # in a log parameter, or in the covariate term
_UNSEEN = 1.5  # a patch's own standard errors
_NEAR_ON_AVERAGE = 3.0  # standard errors, of which a step on the average information leaves about a third
_UNEVEN = 5  # an error in that term that differs among sites passes for noise, and so counts for more
_RANK = 1e-6  # of a patch's largest singular value
_WITHOUT_PATCHES = "optimiser: a patch cannot be fitted by itself, so the search runs on the whole map"
_FAILURES = (Breakdown, InputError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class _Patch:
    problem: Problem  # with beta held
    columns: Floats  # (n, T, p): the slopes of the covariate term
    strata: Stratified | None
    is_own: Bools  # and not the halo


@dataclass(frozen=True)
class _Patches:
    """What a task needs to set up any patch's likelihood. The parameters are the local ones."""

    study: Study
    key: str  # of all that a result depends on, but for the basis and beta
    bounds: Mapping[str, tuple[float, float]]
    guesses: Mapping[str, Sequence[float]]
    basis: Floats  # (p, p): the directions of beta
    beta: Floats
    lifting: float | Floats
    prior: Hyperprior | None
    phi: float | None
    inner: Stage | None = None  # the value and slopes of the terms that vary inside regions

    def at(self, regions: slice) -> _Patch:
        study = self.study
        assert study.pairs is not None
        size = study.engine_size
        time = ONE_TIME if study.is_joint else study.time
        sparse, members = patch_engine(study.pairs, regions, study.spec.kappa, time)
        is_own = (members >= regions.start) & (members < regions.stop)
        own = [_among(each, members, is_own) for each in study.together]
        engine: Engine
        if study.is_joint:
            model = JointModel(joined([each.with_data(each.data.in_regions(members)) for each in study.together]))
            whole, engine = JointModel.of(study).stacked(own), model.engine_in(sparse, 1)
        else:
            whole, engine = own[0], engine_for_size(sparse, size)
        columns, strata = whole.columns, whole.strata
        trend = columns @ self.beta
        if self.inner is not None:
            inner = self.inner.shared()
            trend += inner["value"][members]
            columns[..., whole.varying] = inner["gradient"][members]
        counts = cast(Counts | StackedObservations, whole.observations)
        counts = counts.given(0.0, None if strata is None else strata.offsets(self.beta)).beyond(trend)
        problem = Problem(counts, columns[..., :0], self.bounds, lambda tilt: engine, dispersed=whole.dispersed)
        problem = replace(problem, refiner=size.refiner, lifting=self.lifting, hyperprior=self.prior)
        return _Patch(replace(problem, guesses=self.guesses), columns, strata, is_own)


def _among(study: Study, members: Ints, is_own: Bools) -> Problem:
    """One outcome's counts and terms in a patch. The halo's counts belong to other patches."""
    whole = study.counts()
    counts = whole.take(members).without(~is_own[:, None])
    columns = study.data.columns[members]
    if (strata := study.stratum_effects(whole)) is not None:
        assert isinstance(counts, FamilyCounts)
        every = np.ones(len(study.data.strata), bool)
        strata = replace(strata, counts=counts.strata, columns=strata.columns[members], part_of=(strata, every))
        columns = np.pad(columns, [(0, 0), (0, 0), (0, strata.free_baselines)])
    return Problem(counts, columns, {}, lambda tilt: NoField(0), study.design.varying, strata=strata)


def _runs(seen: Bools, count: int) -> list[slice]:
    """Of so many runs of regions, those that have a count. The regions' order makes them compact."""
    edges = pairwise(len(seen) * index // count for index in range(count + 1))
    return [slice(start, stop) for start, stop in edges if seen[start:stop].any()]


def _side_by_side(
    runner: Runner, kind: str, task: Callable[..., Record], runs: list[slice], patches: _Patches, *args: Any
) -> list[Record]:
    """A stage, so that a stopped run keeps them. The record of a patch that fails is empty."""
    counts = sum(each.data.strata.low.size for each in patches.study.together)
    memory = patches.study.engine_size.to_fit_part(runs[0].stop - runs[0].start, len(patches.beta), counts)
    key = fingerprint(patches.key, patches.basis, patches.beta, [(run.start, run.stop) for run in runs], args)
    stage = runner.open_stage(Stage(runner.store, kind, key, len(runs)))
    map_in_room(runner, memory, kind, make_tile, stage.missing(), stage, _of_run, (task, runs, patches, *args))
    return list(stage.read_each())


def _of_run(index: int, task: Callable[..., Record], runs: list[slice], patches: _Patches, *args: Any) -> Record:
    patch = patches.at(runs[index])
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            record = task(patch, patches, *args)
    except _FAILURES:
        return Record({})
    return record if all(np.isfinite(part).all() for part in record.arrays.values()) else Record({})


def _pilots_of(size: EngineSize, seen: Bools) -> list[slice]:
    """Spread over the map. A modal model's steps are so dear that pilots pay even where it has no patches."""
    count = size.regions // max(TUNING.sites_in_patch // size.times, TUNING.regions_in_pilot)
    is_dear = size.is_modal and seen.sum() >= TUNING.cells_for_a_pilot and count >= _FEWEST_FOR_A_PILOT
    if not (is_dear or size.patches):
        return []
    runs = _runs(seen, count)
    chosen = min(max(len(runs) // _PATCHES_FOR_A_PILOT, 2), len(runs))
    return [runs[(2 * index + 1) * len(runs) // (2 * chosen)] for index in range(chosen)]


def head_start(runner: Runner, study: Study, problem: Problem, phi: float | None) -> HeadStart | None:
    """None on a small map, for a point pattern, or where the patches cannot be fitted."""
    size = study.engine_size
    seen = problem.observations.seen
    if study.events or not (pilots := _pilots_of(size, seen)):
        return None
    box = box_of(problem, phi)
    local = is_local(problem)
    theta: Floats = np.zeros(len(local))  # a penalty starts with a variance of 1 and no correlation
    basis, penalised, beta = _least_squares(problem, theta, problem.observations.first_sites())
    prior = problem.hyperprior and Hyperprior(problem.hyperprior.power[local], problem.hyperprior.rate[local])
    bounds = dict(compress(problem.bounds.items(), local))
    assert study.pairs is not None
    inputs = [(each.stage.key, each.spec, each.design) for each in study.together]
    key = fingerprint(inputs, study.pairs.stage.key, bounds, phi, library_versions())
    patches = _Patches(study, key, bounds, problem.guesses, basis, beta, problem.lifting, prior, phi)
    with _expanded(runner, problem, replace(patches, basis=basis[:, penalised:]), beta) as (unpenalised, predictor):
        guess = _first_guess(runner, unpenalised, pilots)
    if guess is None:
        runner.log(_WITHOUT_PATCHES)
        return None
    theta[local] = np.clip(guess[0], box.low[local], box.high[local])
    beta = beta + _trusted(problem, predictor, guess[1])
    if size.patches:
        return _pooled_maximum(runner, problem, replace(patches, beta=beta), _runs(seen, size.patches), theta)
    return HeadStart(theta, Linearisation(tuple(beta[problem.varying].tolist())), problem.start(beta), None)


def _pooled_maximum(
    runner: Runner, problem: Problem, patches: _Patches, runs: list[slice], theta: Floats
) -> HeadStart | None:
    box = box_of(problem, patches.phi)
    seen = problem.observations.seen
    sites = problem.observations.first_sites()
    beta, basis = patches.beta, patches.basis
    # A joint model has too many parameters to difference, and its standard errors need none.
    differences = not patches.study.is_joint
    before = np.inf
    for count in range(1, _MOST_ROUNDS + 1):
        with _expanded(runner, problem, patches, beta) as (here, predictor):
            found = _side_by_side(runner, "patches", _score, runs, here, theta[is_local(problem)], differences)
        if not all(each.arrays for each in found):
            runner.log(_WITHOUT_PATCHES)
            return None
        trend = predictor.at(beta)[0] * seen
        for run, own in zip(runs, found, strict=True):
            sites.precision[run] = own["precision"]
            sites.location[run] = own["location"] + trend[run]
        score = Score(*(np.sum([each[part.name] for each in found], axis=0) for part in fields(Score)))
        pooled = Pooled.of(problem, with_best_penalties(problem, box, theta, beta, score, basis), beta, score, basis)
        theta, distance = pooled.maximum(box)
        move = pooled.move_to(theta)
        beta_step = pooled.beta_step + pooled.drift @ move
        beta = beta + _trusted(problem, predictor, beta_step)
        runner.log(f"optimiser: round {count} of {len(runs)} patches moved the start by {distance:.2g} SE")
        # A minor variance's curvature holds over what one patch cannot tell apart.
        is_unseen = pooled.minor & (move**2 * np.diag(pooled.average) < _UNSEEN**2 * len(runs))
        is_near = distance < (1 if differences else _NEAR_ON_AVERAGE) or distance > before
        before = distance
        is_short = is_near or (differences and ((np.abs(move) < _SHORT_STEP) | is_unseen).all())
        shift = (predictor.at(beta)[0] - trend)[seen]
        if (
            is_short
            and max(abs(shift.mean()), _UNEVEN * shift.std(), _reach(problem, predictor, beta_step)) < _SHORT_STEP
        ):
            break
    linearisation = Linearisation(tuple(beta[problem.varying].tolist()))
    return HeadStart(theta, linearisation, replace(problem.start(beta), sites=sites), pooled if differences else None)


def _least_squares(problem: Problem, theta: Floats, sites: Sites) -> tuple[Floats, int, Floats]:
    """Beta's directions, how many of them are penalised, and its fit to the first sites."""
    linearisation = Linearisation((0.0,) * len(problem.varying))
    predictor = problem.predictor(linearisation.anchor)
    basis, penalised = problem.directions(predictor, linearisation)
    seen = problem.observations.seen
    # Terms that vary inside regions stay at zero, where their pass was made.
    moving = basis * ~np.isin(np.arange(len(basis)), problem.varying)[:, None]
    rows = problem.columns[seen] @ moving
    normal = rows.T @ rows + moving.T @ coefficient_precision(problem, theta) @ moving
    return basis, penalised, moving @ np.linalg.lstsq(normal, sites.location[seen] @ rows, rcond=_RANK**2)[0]


@contextmanager
def _expanded(
    runner: Runner, problem: Problem, patches: _Patches, beta: Floats
) -> Iterator[tuple[_Patches, Predictor]]:
    """The patches at ``beta``, after any pass over the cells there."""
    predictor = problem.predictor(tuple(beta[problem.varying].tolist()))
    if (expansion := predictor.expansion) is None:
        yield replace(patches, beta=beta), predictor
        return
    arrays = {"value": expansion.value, "gradient": expansion.gradient}
    with lent(runner, Record(arrays)) as inner:
        yield replace(patches, key=fingerprint(patches.key, arrays), beta=beta, inner=inner), predictor


def _reach(problem: Problem, predictor: Predictor, step: Floats) -> float:
    """How far a step in beta sets apart the log rates inside one site: those of its places, or of its strata."""
    among_places = np.sqrt(abs(step @ predictor.within @ step))
    return float(max(among_places, 0 if problem.strata is None else problem.strata.reach(step)))


def _trusted(problem: Problem, predictor: Predictor, step: Floats) -> Floats:
    return step / max(1.0, _reach(problem, predictor, step) / _LONGEST_REACH)


def _first_guess(runner: Runner, patches: _Patches, runs: list[slice]) -> tuple[Floats, Floats] | None:
    """The median of some patches' own parameters, and their pooled move in beta."""
    found = _side_by_side(runner, "pilots", _pilot, runs, patches, runner.control.max_iterations)
    if not (pilots := [each for each in found if each.arrays]):
        return None
    runner.log(f"optimiser: {len(pilots)} of {len(runs)} pilots gave a first guess")
    thetas, informations, scores = (np.array([each[name] for each in pilots]) for name in ("theta", "normal", "score"))
    move = np.linalg.lstsq(informations.sum(axis=0), scores.sum(axis=0), rcond=_RANK)[0]
    return np.log(np.median(np.exp(thetas), axis=0)), patches.basis @ move


def _pilot(patch: _Patch, patches: _Patches, most: int) -> Record:
    """A patch's own maximum, and the normal equations of its move in beta. It may not tell all coefficients apart."""
    problem, columns = patch.problem, np.tensordot(patch.columns, patches.basis, 1)
    _, strengths, directions = np.linalg.svd(columns[problem.observations.seen], full_matrices=False)
    told = directions[strengths > _RANK * strengths.max(initial=0)]
    likelihood = Likelihood(replace(problem, columns=np.tensordot(columns, told.T, 1)))
    at = estimate(likelihood, most, phi=patches.phi, accuracy=_PILOT_TOLERANCE, refine=False).at
    information = told.T @ np.linalg.pinv(at.beta_root @ at.beta_root.T, hermitian=True)
    return Record({"theta": at.theta, "normal": information @ told, "score": information @ at.beta})


def _score(patch: _Patch, patches: _Patches, theta: Floats, differences: bool) -> Record:
    score, sites = score_patch(patch.problem, patch.columns, patch.strata, patches.basis, theta, differences)
    return Record(vars(score) | {name: values[patch.is_own] for name, values in vars(sites).items()})
