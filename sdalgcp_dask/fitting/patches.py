"""The search of a large map, begun by tasks on its patches, so that the driver needs few evaluations of the whole.

A few patches are fitted by themselves, for a first guess. Then every patch is scored there, and Newton steps on the sum
of their scores lead to the start. The patches depend only on the data's size, so the answer is the same on any workers.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner, lent
from sdalgcp_dask.families.counts import FamilyCounts
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.fitting.problem import with_priors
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
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.study import Study, joined, without_counts
from sdalgcp_dask.solvers.choice import engine_for_size
from sdalgcp_dask.solvers.engine import ONE_TIME, Breakdown
from sdalgcp_dask.stages.regions.pairs import patch_engine
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_FEWEST_PATCHES = 6
_PATCHES_FOR_A_PILOT = 12
_FEWEST_FOR_A_PILOT = 4  # patches of its size
_PILOT_TOLERANCE = 0.5  # a patch's own standard errors
_MOST_ROUNDS = 6
_LONGEST_REACH = 2.0
_SHORT_STEP = 0.1  # in a log parameter, or in the covariate term
_UNEVEN = 5  # an error in that term that differs among sites passes for noise, and so counts for more
_RANK = 1e-6  # of a patch's largest singular value
_WITHOUT_PATCHES = "optimiser: a patch cannot be fitted by itself, so the search runs on the whole map"
_FAILURES = (Breakdown, InputError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class _Patch:
    problem: Problem  # with beta held
    columns: Floats  # (n, T, p): the slopes of the covariate term
    strata: StratumEffects | None
    is_own: Bools  # and not the halo


@dataclass(frozen=True)
class _Patches:
    """What a task needs to set up any patch's likelihood. The parameters are the local ones."""

    study: Study
    bounds: Mapping[str, tuple[float, float]]
    guesses: Mapping[str, Sequence[float]]
    basis: Floats  # (p, p): the directions of beta
    beta: Floats
    lifting: float
    prior: Hyperprior | None
    phi: float | None
    inner: Stage | None = None  # the value and slopes of the terms that vary inside regions

    def at(self, regions: slice) -> _Patch:
        study = self.study
        assert study.pairs is not None
        size = study.engine_size
        sparse, members = patch_engine(study.pairs, regions, study.spec.kappa, study.time)
        engine = engine_for_size(sparse, size)
        is_own = (members >= regions.start) & (members < regions.stop)
        columns = np.pad(study.data.columns[members], [(0, 0), (0, 0), (0, len(self.beta) - len(study.design.names))])
        trend = columns @ self.beta
        if self.inner is not None:
            inner = self.inner.shared()
            trend += inner["value"][members]
            columns[..., study.design.varying] = inner["gradient"][members]
        whole = study.counts()
        # The halo's counts belong to other patches.
        counts = whole.take(members).without(~is_own[:, None])
        if (strata := study.stratum_effects(whole)) is not None:
            assert isinstance(counts, FamilyCounts)
            every = np.ones(len(study.data.strata), bool)
            strata = replace(strata, counts=counts.strata, columns=strata.columns[members], part_of=(strata, every))
            counts = counts.given(0.0, strata.offsets(self.beta))
        problem = Problem(counts.beyond(trend), columns[..., :0], self.bounds, lambda tilt: engine)
        problem = replace(problem, refiner=size.refiner, lifting=self.lifting, hyperprior=self.prior)
        return _Patch(replace(problem, guesses=self.guesses), columns, strata, is_own)


def patches_of(study: Study) -> list[slice]:
    """Runs of regions, which their order makes compact. There are none unless the map is large and the model local."""
    size = study.engine_size
    count = size.regions // max(TUNING.sites_in_patch // size.times, TUNING.regions_in_patch)
    if size.neighbours is None or count < _FEWEST_PATCHES or study.events or study.is_joint:
        return []
    return [slice(*ends) for ends in pairwise(size.regions * index // count for index in range(count + 1))]


def head_start(runner: Runner, study: Study, problem: Problem, phi: float | None) -> HeadStart | None:
    """None on a small map, or where the patches cannot be fitted."""
    if study.is_joint:
        return _joint_head_start(runner, study, problem, phi)
    box = box_of(problem, phi)
    seen = problem.observations.seen
    runs = [run for run in patches_of(study) if seen[run].any()]
    if not runs:
        return None
    local = is_local(problem)
    theta: Floats = np.zeros(len(local))  # a penalty starts with a variance of 1 and no correlation
    sites = problem.observations.first_sites()
    basis, penalised, beta = _least_squares(problem, theta, sites)
    prior = problem.hyperprior and Hyperprior(problem.hyperprior.power[local], problem.hyperprior.rate[local])
    bounds = dict(compress(problem.bounds.items(), local))
    patches = _Patches(study, bounds, problem.guesses, basis, beta, study.lifting, prior, phi)
    with _expanded(runner, problem, replace(patches, basis=basis[:, penalised:]), beta) as (pilots, predictor):
        guess = _first_guess(runner, pilots, runs)
    if guess is None:
        runner.log(_WITHOUT_PATCHES)
        return None
    theta[local] = np.clip(guess[0], box.low[local], box.high[local])
    beta = beta + _trusted(problem, predictor, guess[1])
    for _ in range(_MOST_ROUNDS):
        with _expanded(runner, problem, patches, beta) as (here, predictor):
            found = runner.map("patches", _score, runs, here, theta[local])
        if None in found:
            runner.log(_WITHOUT_PATCHES)
            return None
        scores, own_sites = zip(*filter(None, found), strict=True)
        trend = predictor.at(beta)[0] * seen
        for run, own in zip(runs, own_sites, strict=True):
            sites.precision[run] = own.precision
            sites.location[run] = own.location + trend[run]
        score = Score.total(scores)
        theta = with_best_penalties(problem, box, theta, beta, score, basis)
        pooled = Pooled.of(problem, theta, beta, score, basis)
        step, distance = pooled.step(box, problem.hyperprior)
        beta_step = pooled.beta_step + pooled.drift @ step
        theta = np.clip(theta + step, box.low, box.high)
        beta = beta + _trusted(problem, predictor, beta_step)
        runner.log(f"optimiser: {len(runs)} patches were scored {distance:.2g} SE from their maximum")
        is_short = np.abs(step).max() < _SHORT_STEP or distance < 1
        move = (predictor.at(beta)[0] - trend)[seen]
        reach = max(abs(move.mean()), _UNEVEN * move.std(), _reach(problem, predictor, beta_step))
        if is_short and reach < _SHORT_STEP:
            break
    linearisation = Linearisation(tuple(beta[problem.varying].tolist()))
    return HeadStart(theta, linearisation, replace(problem.start(beta), sites=sites), pooled)


def _joint_head_start(runner: Runner, study: Study, problem: Problem, phi: float | None) -> HeadStart | None:
    """A joint model's steps are so dear that one small patch's maximum saves most of them. It is the richest patch."""
    size = study.engine_size
    count = size.regions // TUNING.regions_in_pilot
    is_large = problem.size >= TUNING.cells_for_a_pilot and count >= _FEWEST_FOR_A_PILOT
    if not (is_large and size.is_modal) or len(problem.varying):
        return None
    runs = np.array_split(np.arange(size.regions), count)
    cases = np.nansum([each.data.high for each in study.together], axis=(0, 2))
    run = max(runs, key=lambda own: np.sqrt(cases[own]).sum())
    runner.log(f"optimiser: fitting a patch of {len(run):,} regions first")
    assert study.pairs is not None
    space, members = patch_engine(study.pairs, slice(run[0], run[-1] + 1), study.spec.kappa, ONE_TIME)
    in_halo = ~np.isin(members, run)[:, None]
    try:
        parts = joined(
            [without_counts(each.with_data(each.data.in_regions(members)), in_halo) for each in study.together]
        )
        engine = JointModel(parts).engine_in(space, runner.threads)
        own = Likelihood(replace(with_priors(runner, parts[0]), engine=lambda tilt: engine))
        theta = estimate(own, runner.control.max_iterations, phi=phi, accuracy=_PILOT_TOLERANCE).at.theta
    except _FAILURES:
        runner.log(_WITHOUT_PATCHES)
        return None
    return HeadStart(theta, Linearisation(), problem.start(), None)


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
    with lent(runner, Record({"value": expansion.value, "gradient": expansion.gradient})) as inner:
        yield replace(patches, beta=beta, inner=inner), predictor


def _reach(problem: Problem, predictor: Predictor, step: Floats) -> float:
    """How far a step in beta sets apart the log rates inside one site: those of its places, or of its strata."""
    among_places = np.sqrt(abs(step @ predictor.within @ step))
    return float(max(among_places, 0 if problem.strata is None else problem.strata.reach(step)))


def _trusted(problem: Problem, predictor: Predictor, step: Floats) -> Floats:
    return step / max(1.0, _reach(problem, predictor, step) / _LONGEST_REACH)


def _first_guess(runner: Runner, patches: _Patches, runs: list[slice]) -> tuple[Floats, Floats] | None:
    """The median of some patches' own parameters, and their pooled move in beta."""
    count = max(len(runs) // _PATCHES_FOR_A_PILOT, 2)
    chosen = [runs[(2 * index + 1) * len(runs) // (2 * count)] for index in range(count)]
    pilots = list(filter(None, runner.map("pilots", _pilot, chosen, patches, runner.control.max_iterations)))
    if not pilots:
        return None
    thetas, informations, scores = map(np.array, zip(*pilots, strict=True))
    move = np.linalg.lstsq(informations.sum(axis=0), scores.sum(axis=0), rcond=_RANK)[0]
    return np.log(np.median(np.exp(thetas), axis=0)), patches.basis @ move


def _pilot(regions: slice, patches: _Patches, most: int) -> tuple[Floats, Floats, Floats] | None:
    """A patch's own maximum, and the normal equations of its move in beta. It may not tell all coefficients apart."""
    patch = patches.at(regions)
    problem, columns = patch.problem, np.tensordot(patch.columns, patches.basis, 1)
    _, strengths, directions = np.linalg.svd(columns[problem.observations.seen], full_matrices=False)
    told = directions[strengths > _RANK * strengths.max(initial=0)]
    likelihood = Likelihood(replace(problem, columns=np.tensordot(columns, told.T, 1)))
    try:
        at = estimate(likelihood, most, phi=patches.phi, accuracy=_PILOT_TOLERANCE, refine=False).at
    except _FAILURES:
        return None
    information = np.linalg.pinv(at.beta_root @ at.beta_root.T, hermitian=True)
    return at.theta, told.T @ information @ told, told.T @ information @ at.beta


def _score(regions: slice, patches: _Patches, theta: Floats) -> tuple[Score, Sites] | None:
    patch = patches.at(regions)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            score, sites = score_patch(patch.problem, patch.columns, patch.strata, patches.basis, theta)
    except _FAILURES:
        return None
    if not all(np.isfinite(part).all() for part in vars(score).values()):
        return None
    return score, Sites(sites.precision[patch.is_own], sites.location[patch.is_own])
