"""The search of a large map, begun by tasks on its patches, so that the driver needs few evaluations of the whole.

A few patches are fitted by themselves, for a first guess. Then every patch is scored there, and Newton steps on the sum
of their scores lead to the start. The patches depend only on the data's size, so the answer is the same on any workers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.inference.estimation import HeadStart, box_of, estimate
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.patches import Pooled, Score, score_patch
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.solvers.choice import engine_for_size
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.stages.regions.pairs import patch_engine

_FEWEST_PATCHES = 6
_PATCHES_FOR_A_PILOT = 12
_PILOT_TOLERANCE = 0.5  # a patch's own standard errors
_MOST_ROUNDS = 4
_SHORT_STEP = 0.1  # in a log parameter, or in the root mean square of the covariate term
_RANK = 1e-6  # of a patch's largest singular value
_WITHOUT_PATCHES = "optimiser: a patch cannot be fitted by itself, so the search runs on the whole map"
_FAILURES = (Breakdown, InputError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class _Patches:
    """What a task needs to set up any patch's likelihood."""

    study: Study
    bounds: Mapping[str, tuple[float, float]]
    guesses: Mapping[str, Sequence[float]]
    basis: Floats  # (p, p): the directions of beta in which the whole design is orthonormal
    beta: Floats
    lifting: float
    prior: Hyperprior | None
    phi: float | None

    def problem(self, regions: slice) -> tuple[Problem, Floats, Bools]:
        """The problem with beta held, the columns in the basis's directions, and which regions are not the halo."""
        study = self.study
        assert study.pairs is not None
        size = study.engine_size
        sparse, members = patch_engine(study.pairs, regions, study.spec.kappa, study.time)
        engine = engine_for_size(sparse, size)
        is_own = (members >= regions.start) & (members < regions.stop)
        columns = study.data.columns[members]
        # The halo's counts belong to other patches.
        counts = study.counts().take(members).without(~is_own[:, None]).beyond(columns @ self.beta)
        problem = Problem(counts, columns[..., :0], self.bounds, lambda tilt: engine, refiner=size.refiner)
        problem = replace(problem, lifting=self.lifting, hyperprior=self.prior, guesses=self.guesses)
        return problem, np.tensordot(columns, self.basis, 1), is_own


def patches_of(study: Study) -> list[slice]:
    """Runs of regions, which their order makes compact. There are none unless the map is large and the model local."""
    size = study.engine_size
    count = size.regions // max(TUNING.sites_in_patch // size.times, TUNING.regions_in_patch)
    is_local = not (
        len(study.design.varying) or study.events or study.design.penalties or study.spec.strata or study.is_joint
    )
    if size.neighbours is None or count < _FEWEST_PATCHES or not is_local:
        return []
    return [slice(*ends) for ends in pairwise(size.regions * index // count for index in range(count + 1))]


def head_start(runner: Runner, study: Study, problem: Problem, phi: float | None) -> HeadStart | None:
    """None on a small map, or where the patches cannot be fitted."""
    box = box_of(problem, phi)
    seen = problem.observations.seen
    runs = [run for run in patches_of(study) if seen[run].any()]
    if not runs:
        return None
    basis = problem.directions(problem.predictor(()), Linearisation())[0]
    sites = problem.observations.first_sites()
    least_squares = basis @ (np.tensordot(sites.location, problem.columns, 2) @ basis) / seen.sum()
    patches = _Patches(
        study, problem.bounds, problem.guesses, basis, least_squares, study.lifting, problem.hyperprior, phi
    )
    if (guess := _first_guess(runner, patches, runs, box)) is None:
        runner.log(_WITHOUT_PATCHES)
        return None
    theta, beta = guess
    for _ in range(_MOST_ROUNDS):
        found = runner.map("patches", _score, runs, replace(patches, beta=beta), theta)
        if None in found:
            runner.log(_WITHOUT_PATCHES)
            return None
        scores, own_sites = zip(*filter(None, found), strict=True)
        for run, own in zip(runs, own_sites, strict=True):
            sites.precision[run] = own.precision
            sites.location[run] = own.location + (problem.columns[run] @ beta) * seen[run]
        pooled = Pooled.of(theta, Score.total(scores), basis)
        step, distance = pooled.step(box, problem.hyperprior)
        beta_step = pooled.beta_step + pooled.drift @ step
        theta = np.clip(theta + step, box.low, box.high)
        beta = beta + beta_step
        runner.log(f"optimiser: {len(runs)} patches were scored {distance:.2g} SE from their maximum")
        is_short = np.abs(step).max() < _SHORT_STEP or distance < 1
        if is_short and np.linalg.norm(np.linalg.solve(basis, beta_step)) < _SHORT_STEP:
            break
    return HeadStart(theta, replace(problem.start(beta), sites=sites), pooled)


def _first_guess(runner: Runner, patches: _Patches, runs: list[slice], box: Box) -> tuple[Floats, Floats] | None:
    """The median of some patches' own parameters, and their pooled beta."""
    count = max(len(runs) // _PATCHES_FOR_A_PILOT, 2)
    chosen = [runs[(2 * index + 1) * len(runs) // (2 * count)] for index in range(count)]
    pilots = list(filter(None, runner.map("pilots", _pilot, chosen, patches, runner.control.max_iterations)))
    if not pilots:
        return None
    thetas, informations, scores = map(np.array, zip(*pilots, strict=True))
    move = np.linalg.lstsq(informations.sum(axis=0), scores.sum(axis=0), rcond=_RANK)[0]
    return np.clip(np.log(np.median(np.exp(thetas), axis=0)), box.low, box.high), patches.beta + patches.basis @ move


def _pilot(regions: slice, patches: _Patches, most: int) -> tuple[Floats, Floats, Floats] | None:
    """A patch's own maximum, and the normal equations of its move in beta. It may not tell all coefficients apart."""
    problem, columns, _ = patches.problem(regions)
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
    problem, columns, is_own = patches.problem(regions)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            score, sites = score_patch(problem, columns, theta)
    except _FAILURES:
        return None
    if not all(np.isfinite(part).all() for part in vars(score).values()):
        return None
    return score, Sites(sites.precision[is_own], sites.location[is_own])
