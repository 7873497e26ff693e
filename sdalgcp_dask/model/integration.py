"""The posterior at many values of the covariance parameters, each a task."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.control import Control
from sdalgcp_dask.covariance.engine import Breakdown
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.exploration import explore, fewest_points
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.propagation import Solution, State
from sdalgcp_dask.inference.ridge import Ridge
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.model.capacity import require_room
from sdalgcp_dask.model.chosen_priors import with_priors
from sdalgcp_dask.model.components import Arrays, component_of, packed, unpacked
from sdalgcp_dask.model.descriptions import stages_in
from sdalgcp_dask.model.mixing import Mixture
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.stages.sizes import Demand
from sdalgcp_dask.store.cache import cached, forget
from sdalgcp_dask.store.claims import Claims
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_POINTS_EACH = 60  # for each parameter, on a small map
_SITE_POINTS = 2e5  # sites times points, beyond which there are fewer
_FLATTEST = 4.0  # the first proposal's variance for a parameter that has no standard error
MOST_ERROR = 30.0  # times the tolerance, in the sweeps at a point that counts
_MOST_FAILED = 0.25  # of the points. A few far out in the tails may fail, and have no weight to speak of
_BYTES_A_SITE = 40  # of one point in the store


@dataclass(frozen=True)
class Mode:
    """What each point's task starts from."""

    study: Study
    state: Stage
    linearisation: Linearisation
    theta: Floats
    tolerance: float
    control: Control

    @property
    def problem_key(self) -> Hashable:
        return "problem", self.state, self.study.data


def integrate(
    runner: Runner, study: Study, likelihood: Likelihood, optimum: Optimum, covariance: Floats, box: Box
) -> Mixture:
    """``covariance`` is that of the logs of the parameters at the mode, with NaN where it is unknown."""
    problem = likelihood.problem
    free = box.low < box.high
    sites = int(problem.observations.seen.sum())
    size = int(free.sum())
    most = int(max(min(_POINTS_EACH * size, _SITE_POINTS / sites), 2 * fewest_points(size)))
    state = runner.keep("mode", Record(likelihood.state.arrays()))
    mode = Mode(study, state, optimum.linearisation, optimum.at.theta, 0.02 + 1e-3 * np.sqrt(sites), runner.control)
    each = study.engine_size.to_optimise(problem.columns.shape[2])
    disk = _BYTES_A_SITE * problem.observations.seen.size * most
    advice = "Use fewer threads, or leave priors out."
    here = each * runner.threads if runner.client is None else 0
    require_room(runner, here, Demand(0, each, most), disk, state.path, "Integrating over the priors", advice)
    known = np.isfinite(np.diag(covariance))
    covariance = np.where(np.outer(known, known), covariance, np.diag(np.where(known, 0, _FLATTEST)))
    at_mode = likelihood.state
    ridge = Ridge.of(likelihood, optimum, box, covariance)
    likelihood.state = at_mode
    tiles: list[tuple[Stage, int]] = []
    small: list[Arrays] = []
    thetas = []

    def log_density(points: Floats) -> Floats:
        theta = np.tile(mode.theta, (len(points), 1))
        theta[:, free] = points
        theta = ridge.bent(theta)
        key = fingerprint([each.key for each in stages_in(study)], study.options, study.design, state.key, theta)
        stage = runner.stage("posteriors", key, len(theta), _at_point, mode, theta, runner.claims)
        tiles.extend((stage, index) for index in range(len(theta)))
        thetas.append(theta)
        small.extend(unpacked(stage, index, "small") for index in range(len(theta)))
        values = np.array([each["log_density"] for each in small[-len(theta) :]])
        return np.where(np.isnan(values), -np.inf, values)

    explored = explore(log_density, mode.theta[free], ridge.straightened(covariance)[np.ix_(free, free)], most)
    theta = np.vstack(thetas)
    # The cache does not count the table of pairs inside the problem's engine.
    forget(mode.problem_key)
    runner.clear_workers()
    failed = sum(np.isnan(each["log_density"]) for each in small)
    if failed > _MOST_FAILED * len(small):
        raise Breakdown(f"the posterior cannot be computed at {failed} of {len(small)} values of the parameters")
    return Mixture.of(replace(explored, points=theta[:, free]), free, theta, tiles, small)


def _at_point(index: int, mode: Mode, points: Floats, claims: Claims) -> Record:
    def build() -> Problem:
        return with_priors(mode.study.problem(Runner.in_task(mode.state.store, mode.control, claims)), mode.study)

    theta = points[index]
    problem = cached(mode.problem_key, build)
    likelihood = Likelihood(problem, State.from_arrays(mode.state.shared().arrays))
    low, high = np.log(np.reshape(list(problem.bounds.values()), (-1, 2))).T
    if (((theta < low) | (theta > high)) & (theta != mode.theta)).any():
        return packed({}, {"log_density": np.array(-np.inf)})
    failure = packed({}, {"log_density": np.array(np.nan)})
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            solution = likelihood.solve(theta, mode.linearisation, mode.tolerance, in_full=True)
            value = _log_density(likelihood, solution, theta, mode.theta)
    except (Breakdown, np.linalg.LinAlgError):
        return failure
    if not (np.isfinite(value) and solution.error < MOST_ERROR * mode.tolerance):
        return failure
    sites, small = component_of(mode.study, solution)
    return packed(sites, small | {"log_density": np.array(value)})


def _log_density(likelihood: Likelihood, solution: Solution, theta: Floats, mode: Floats) -> float:
    """Of the parameters' posterior, up to a constant. The coefficients are integrated out by Laplace's method."""
    sweep = solution.sweep
    volume = np.log(np.diag(sweep.beta_root)[sweep.model.integrated :]).sum()
    if not likelihood.problem.probed:
        return float(solution.loglik + likelihood.log_prior(theta) + volume)
    # Probes give the gradient far more precisely than a difference of likelihoods, and at the mode it is zero.
    prior = likelihood.problem.hyperprior
    assert prior is not None
    ends = likelihood.derivatives(solution)[0] - sum(prior.gradient_and_information(each)[0] for each in (theta, mode))
    return float(ends @ (theta - mode) / 2 + likelihood.log_prior(theta) + volume)
