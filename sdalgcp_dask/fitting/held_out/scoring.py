"""A fit that leaves some counts out, and its scores for them. It needs no standard errors, and few digits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.new_counts import score_counts
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.fitting.estimation import maximum_of
from sdalgcp_dask.fitting.integration import MOST_ERROR, integrate
from sdalgcp_dask.fitting.problem import driver_problem
from sdalgcp_dask.inference.estimation import FEW_COUNTS, usual_accuracy
from sdalgcp_dask.inference.likelihood import Effort, Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.propagation import Solution, State
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.joint_recording import joint_posteriors, own_coefficients
from sdalgcp_dask.posterior.mixing import Mixture
from sdalgcp_dask.posterior.recording import posterior_record
from sdalgcp_dask.posterior.schema import EVERY, Posterior
from sdalgcp_dask.posterior.strata import log_scores
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.targets.feedback import Feedback
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE, bound_empty_levels

# What a score's distribution is made of, so that further questions need no fit.
LAW = ("latent_mean", "latent_variance", "log_exposure", "offsets", "dispersion")
_BATCH, _BATCHES, _REPEATS = 8, 16, 4
_MOST_PASSES = 20
_SETTLED = 0.02  # a move of the anchor, in the spread that it adds inside a region


@dataclass(frozen=True)
class Trained:
    posterior: Posterior
    theta: Floats
    linearisation: Linearisation
    state: State
    draw: Callable[[np.random.Generator, int], Floats]  # of the field less its mean, (n, T, count)


def train(runner: Runner, study: Study, notes: Notes) -> Trained:
    """Estimate everything, starting from the study's own counts alone."""
    likelihood = Likelihood(driver_problem(runner, study))
    accuracy = max(_tolerance(likelihood.problem), usual_accuracy(likelihood.problem))
    optimum = maximum_of(runner, study, likelihood, accuracy)
    if not optimum.converged:
        notes.add("The optimiser did not converge, so these scores may be too poor.")
    mixture = integrate(runner, study, likelihood, optimum)
    theta = optimum.at.theta if mixture is None else mixture.typical()
    solution = likelihood.solve(theta, optimum.linearisation, accuracy, in_full=True)
    return _trained(runner, study, solution, theta, optimum.linearisation, mixture)


def _trained(
    runner: Runner,
    study: Study,
    solution: Solution,
    theta: Floats,
    linearisation: Linearisation,
    mixture: Mixture | None = None,
) -> Trained:
    sweep = solution.sweep
    if not study.is_joint:
        record = posterior_record(study, sweep, None)
        record = record if mixture is None else mixture.record(study, record, sweep)
        return Trained(
            Posterior(record, sweep.model.parameters), theta, linearisation, solution.state, sweep.conditioned.draw
        )
    model = JointModel.of(study)
    posterior = joint_posteriors(model, own_coefficients(runner, model, sweep, linearisation.anchor), solution)[
        study.place
    ]

    def draw(rng: np.random.Generator, count: int) -> Floats:
        levels = model.by_time(sweep.conditioned.draw(rng, count))[:, study.place]
        return np.einsum("itl,itlk->itk", posterior.level_weights, levels)

    return Trained(posterior, theta, linearisation, solution.state, draw)


def update(
    runner: Runner,
    study: Study,
    theta: Floats,
    linearisation: Linearisation,
    earlier: State | None,
    shift: int,
    notes: Notes,
) -> Trained:
    """The posterior at fixed covariance parameters. The ``earlier`` state's times began ``shift`` steps sooner."""
    problem = driver_problem(runner, study)
    tolerance = _tolerance(problem)
    varying = problem.varying
    likelihood = Likelihood(problem, _start(problem, linearisation, None if study.is_joint else earlier, shift))
    if not problem.is_exact:
        likelihood(theta, linearisation, 3 * tolerance, Effort.ROUGH_CORRECTIONS)
    for _ in range(_MOST_PASSES):
        solution = likelihood.solve(theta, linearisation, tolerance, in_full=True)
        likelihood.state = solution.state
        sweep = solution.sweep
        move = sweep.beta[varying] - linearisation.anchor
        spread = np.sqrt(abs(move @ sweep.model.predictor.within[np.ix_(varying, varying)] @ move))
        if spread < _SETTLED:
            if solution.error > MOST_ERROR * tolerance:
                notes.add("The posterior did not settle, so these scores may be too poor.")
            return _trained(runner, study, solution, theta, linearisation)
        anchor = linearisation.anchor + move / max(spread, 1.0)
        linearisation = replace(linearisation, anchor=tuple(map(float, anchor)))
    raise InputError("The coefficients of the rasters do not settle. Use refit=True.")


def _tolerance(problem: Problem) -> float:
    """In standard errors."""
    return 0.01 if problem.size <= FEW_COUNTS and problem.is_exact else 0.1


def _start(problem: Problem, linearisation: Linearisation, earlier: State | None, shift: int) -> State:
    """The earlier sites where there were any, and the counts' own elsewhere."""
    fresh = problem.start()
    fresh.beta[problem.varying] = linearisation.anchor
    if earlier is None or len(earlier.beta) != len(fresh.beta):
        return fresh
    times = fresh.sites.precision.shape[1]

    def moved(values: Floats, fill: float = 0.0) -> Floats:
        kept = values[:, shift : shift + times]
        return np.pad(kept, [(0, 0), (0, times - kept.shape[1]), *[(0, 0)] * (kept.ndim - 2)], constant_values=fill)

    precision = moved(earlier.sites.precision)
    had_site = precision > 0
    location = np.where(had_site, moved(earlier.sites.location), fresh.sites.location)
    sites = Sites(np.where(had_site, precision, fresh.sites.precision), location)
    smoothed = None if earlier.smoothed is None else moved(earlier.smoothed)
    corrections = None if problem.is_exact else earlier.corrections
    if corrections is not None:
        corrections = replace(corrections, reference=sites.precision, correction=moved(corrections.correction, 1.0))
    return State(sites, earlier.beta, smoothed, corrections)


def score(
    whole: Study, training: Study, trained: Trained, sites: Bools, notes: Notes, feedback: Feedback | None = None
) -> dict[str, np.ndarray]:
    """The predictions and scores (k,) of some ``sites``, whose counts ``whole`` has and ``training`` lacks.

    Any ``feedback`` is over the last times. Each site's ``place`` is in the array (n, T).
    """
    posterior = trained.posterior
    mean, variance = _latent(training, posterior)
    if feedback is not None:
        mean, variance = _over_histories(training, trained, feedback, mean, variance)
        sites = sites & ~np.isnan(mean)
    mean, variance = mean[sites], variance[sites]
    if (variance > WIDEST_VARIANCE).any():
        notes.add(
            f"The counts that were fitted say almost nothing of some rates. The SD of their logarithm is cut to "
            f"{WIDEST_VARIANCE**0.5:g}."
        )
    variance = np.minimum(variance, WIDEST_VARIANCE)
    counts = whole.new_counts(posterior, seen=True)[sites]
    scores = score_counts(counts, mean, variance, whole.data.exact[sites])
    scores["log_score"] = log_scores(whole, training, posterior, sites, mean, variance)
    law = mean, variance, counts.log_exposure, counts.offsets, np.full(len(mean), counts.dispersion)
    return scores | dict(zip(LAW, law, strict=True)) | {"place": np.flatnonzero(sites)}


def _over_histories(
    training: Study, trained: Trained, feedback: Feedback, mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Each draw of the field is a solve, so it serves several times, with both signs."""
    posterior = trained.posterior
    ahead = np.s_[:, -len(feedback.steps) :]
    rng = np.random.default_rng(0)  # the control's seed is in no key
    field = np.dstack([trained.draw(rng, _BATCH)[ahead].astype(np.float32) for _ in range(_BATCHES)])
    latent = np.dstack([field, -field] * _REPEATS)
    directions = rng.standard_normal((posterior.directions, latent.shape[2]))
    latent += (posterior.jacobian[ahead] - posterior.loadings[ahead]) @ directions
    latent += rng.normal(0, np.sqrt(posterior.tau2), latent.shape)
    latent *= np.sqrt(np.minimum(variance[ahead], WIDEST_VARIANCE) / (latent.var(axis=2) + 1e-30))[..., None]
    latent += np.where(training.data.known[ahead], mean[ahead], np.nan)[..., None]
    beta = posterior.beta[:, None] + posterior.beta_root @ directions
    counts = training.new_counts(posterior)[ahead]
    mean, variance = mean.copy(), variance.copy()
    mean[ahead], variance[ahead] = feedback.moments((mean[ahead], variance[ahead]), latent, beta, counts, rng)
    return mean, variance


def _latent(training: Study, posterior: Posterior) -> tuple[Floats, Floats]:
    """The mean and variance (n, T) where there is no count, as ``Estimate.marginals`` takes them."""
    cavity = posterior.cavity(adjusted=False)
    mean, variance = cavity.mean, cavity.variance * cavity.stretch**2
    levels = bound_empty_levels(training, posterior)
    if not levels.sites.any():
        return mean, variance
    bounded_mean, bounded_variance = levels.log_rate(posterior, EVERY)
    mean = np.where(levels.sites, bounded_mean, mean)
    return mean, np.where(levels.sites, bounded_variance + posterior.tau2, variance)
