"""The posterior at many values of the covariance parameters, each a task, if their uncertainty changes the answer."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.runner import Runner, lent
from sdalgcp_dask.fitting.problem import with_priors
from sdalgcp_dask.inference.exploration import ParameterPosterior, Ridge, WeightedPoints, explore
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.priors import PRIOR_SD
from sdalgcp_dask.inference.propagation import State
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.posterior.mixing import Mixture, Solved
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.solvers.choice import posterior_points
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.spec.components import governed_by, variances_among
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.capacity import map_in_room, most_at_once
from sdalgcp_dask.store.cache import cached, forget
from sdalgcp_dask.store.claims import Claims
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

MOST_ERROR = 30.0  # times the tolerance, in the sweeps at a point that counts
_MOST_FAILED = 0.25  # of the points. A few far out in the tails may fail, and have no weight to speak of


@dataclass(frozen=True)
class _Mode:
    """What each point's task starts from."""

    study: Study
    state: Stage
    linearisation: Linearisation
    tolerance: float
    control: Control
    claims: Claims

    @property
    def problem_key(self) -> Hashable:
        return "problem", self.state, self.study.stage


def integrate(runner: Runner, study: Study, likelihood: Likelihood, mode: Optimum) -> Mixture | None:
    """None without priors, or if the Gaussian at the mode gives the same answers."""
    problem = likelihood.problem
    prior = problem.hyperprior
    if prior is None or not study.engine_size.may_integrate:
        return None
    centre = mode.at.theta
    box = mode.box
    free = box.low < box.high
    slopes = prior.root_slopes(centre)
    covariance = _covariance(mode.at.information, slopes, box)
    if not (np.diag(covariance) * _shares(box.names, centre) > TUNING.vague_sd**2).any():
        return None
    count = posterior_points(int(free.sum()))
    require_memory(study.engine_size.to_integrate(int(free.sum())), "Integrating over the priors", "Give priors=False.")
    ridges, straightened = _ridges(likelihood, mode, covariance)
    solved: list[Solved | None] = []
    thetas = []
    possible: list[bool] = []

    def log_density(roots: Floats) -> Floats:
        is_possible = (roots > 0).all(axis=1)
        straight = np.where(free, prior.at_roots(roots[is_possible] @ np.eye(len(free))[free]), centre)
        bent = straight + sum(ridge.shifts_at(straight) for ridge in ridges)
        # The likelihood is flat beyond the bounds.
        thetas.append(np.clip(bent, box.low, box.high))
        found = _side_by_side(runner, problem, thetas[-1], start)
        solved.extend(found)
        possible.extend(np.ravel(is_possible))
        values = np.full(len(roots), -np.inf)
        values[is_possible] = [-np.inf if each is None else each.log_marginal for each in found]
        values[is_possible] += (prior.log_densities(bent) - np.log(np.abs(prior.root_slopes(straight))))[:, free].sum(
            axis=1
        )
        return values

    with lent(runner, Record(likelihood.state.arrays())) as state:
        tolerance = 0.1 + 0.003 * np.sqrt(problem.size)
        start = _Mode(study, state, mode.linearisation, tolerance, runner.control, runner.claims)
        in_roots = (straightened * slopes * slopes[:, None])[np.ix_(free, free)]
        weights = explore(log_density, prior.roots(centre)[free], in_roots, count).weights
    # The cache does not count the table of pairs inside the problem's engine.
    forget(start.problem_key)
    runner.clear_workers()
    if (failed := solved.count(None)) > _MOST_FAILED * len(solved):
        raise Breakdown(f"the posterior cannot be computed at {failed} of {len(solved)} values of the parameters")
    logs = WeightedPoints(np.vstack(thetas), weights[possible])
    parameters = ParameterPosterior.at_mode(prior, box, centre, np.diag(covariance)).refined(logs)
    return Mixture.of(parameters, logs, solved)


def _covariance(information: Floats, slopes: Floats, box: Box) -> Floats:
    """Of the logs, and zero for those that are fixed. In no direction is it wider than the prior's."""
    free = box.low < box.high
    block = np.ix_(free, free)
    scale = slopes * slopes[:, None]
    values, vectors = np.linalg.eigh((information / scale)[block])
    covariance = np.zeros(information.shape)
    covariance[block] = vectors / np.maximum(values, PRIOR_SD**-2) @ vectors.T / scale[block]
    return covariance


def _shares(names: tuple[str, ...], theta: Floats) -> Floats:
    """Of the whole variance, that each parameter governs."""
    variances = np.exp(theta) * np.isin(names, variances_among(names))
    governed = [variances[np.isin(names, governed_by(name) or name)].sum() for name in names]
    return np.array(governed) / variances.sum()


def _ridges(likelihood: Likelihood, mode: Optimum, covariance: Floats) -> tuple[list[Ridge], Floats]:
    """That of each vague range given those before it, and the covariance of the logs when measured from them."""
    box = mode.box
    ridges = []
    own = np.zeros(len(covariance))
    for place, name in enumerate(box.names):
        if governed_by(name) and (variance := covariance[place, place]) > TUNING.vague_sd**2:
            ridges.append(Ridge.follow(likelihood, mode, box, place, covariance))
            own[place] = variance
            covariance = covariance - np.outer(covariance[place], covariance[place]) / variance
            box = box.fixing(name, mode.at.theta[place])
    return ridges, covariance + np.diag(own)


def _side_by_side(runner: Runner, problem: Problem, thetas: Floats, mode: _Mode) -> list[Solved | None]:
    memory = mode.study.engine_size.to_optimise(problem.columns.shape[2])
    if most_at_once(runner, memory) == 0:
        # A task would build a second problem beside the driver's.
        return [_at_point(problem, theta, mode) for theta in thetas]
    return map_in_room(runner, memory, "posteriors", _in_task, list(thetas), mode)


def _in_task(theta: Floats, mode: _Mode) -> Solved | None:
    def build() -> Problem:
        runner = Runner.in_task(mode.state.store, mode.control, mode.claims)
        return with_priors(runner, mode.study)

    return _at_point(cached(mode.problem_key, build), theta, mode)


def _at_point(problem: Problem, theta: Floats, mode: _Mode) -> Solved | None:
    likelihood = Likelihood(problem, State.from_arrays(mode.state.shared().arrays))
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            solution = likelihood.solve(theta, mode.linearisation, mode.tolerance, in_full=True)
            solved = Solved.of(mode.study, solution)
    except (Breakdown, np.linalg.LinAlgError):
        return None
    return solved if np.isfinite(solved.log_marginal) and solution.error < MOST_ERROR * mode.tolerance else None
