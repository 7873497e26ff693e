"""What one patch of a large map says of the parameters, and the sum of that over all patches.

The patches are taken as independent, which loses only what their edges say. So their pooled maximum lies within about a
standard error of the whole map's, and their curvature is nearly its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.families.strata import Stratified
from sdalgcp_dask.inference.derivatives import gradient_and_information
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box, best_step
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.inference.propagation import Solution
from sdalgcp_dask.solvers.engine import SITE_AXES, Corrections

_STEP = 0.01
_ACCURACY = 3e-3  # standard errors
_INEXACT_ACCURACY = 1e-2
_ROUGH = 3.0
_REACH = 0.15  # a move of a log parameter within which the curvature holds
_LARGEST_GAP = 0.7  # between two informations, as a share of the whole map's
_LARGEST_ERROR = 0.1  # in the curvature, which is twice that in a standard error


@dataclass(frozen=True)
class Score:
    """Derivatives at fixed coefficients, in the logs of the d parameters and in p directions of beta."""

    gradient: Floats  # (d,)
    average: Floats  # (d, d): the average information
    observed: Floats  # (d, d): the observed information
    beta_score: Floats  # (p,)
    beta_information: Floats  # (p, p)
    cross: Floats  # (d, p): the derivatives of beta's score

    @classmethod
    def total(cls, scores: Sequence["Score"]) -> "Score":
        return cls(*(np.sum([getattr(score, entry.name) for score in scores], axis=0) for entry in fields(cls)))


def score_patch(
    problem: Problem, columns: Floats, strata: Stratified | None, basis: Floats, theta: Floats
) -> tuple[Score, Sites]:
    """``problem`` has all the terms in its counts. ``columns`` (n, T, p) are the slopes of the sites' own."""

    def with_strata(solution: Solution) -> tuple[Floats, Floats, Floats]:
        """In the basis's directions: the columns, beta's score, and its information inside the sites."""
        slopes = columns.copy()
        score, information = np.zeros(columns.shape[2]), np.zeros(2 * columns.shape[2:])
        if strata is not None:
            split = strata.split(solution.moments)
            slopes[..., strata.own] += split.split_columns
            score[strata.own] = split.split_score
            information[np.ix_(strata.own, strata.own)] = split.split_information
        score += np.tensordot(solution.sweep.alpha, slopes, SITE_AXES)
        return np.tensordot(slopes, basis, 1), score @ basis, basis.T @ information @ basis

    likelihood = Likelihood(problem)
    accuracy = _ACCURACY if problem.is_exact else _INEXACT_ACCURACY
    if not problem.is_exact:
        # Differences are precise only while the solver's approximation is held still.
        state = likelihood.solve(theta, Linearisation(), _ROUGH).state
        likelihood.state = replace(state, corrections=Corrections.none_at(state.sites.precision))
    solution = likelihood.solve(theta, Linearisation(), accuracy)
    likelihood.state = solution.state
    gradient, average = gradient_and_information(solution)
    slopes, beta_score, beta_information = with_strata(solution)
    beta_information += solution.sweep.conditioned.weighted_products(slopes)
    observed = np.empty(average.shape)
    cross = np.empty((len(theta), len(beta_score)))
    for index, step in enumerate(_STEP * np.eye(len(theta))):
        solution = likelihood.solve(theta + step, Linearisation(), accuracy)
        observed[index] = (gradient - gradient_and_information(solution)[0]) / _STEP
        cross[index] = (with_strata(solution)[1] - beta_score) / _STEP
    score = Score(gradient, average, (observed + observed.T) / 2, beta_score, beta_information, cross)
    return score, likelihood.state.sites


def is_local(problem: Problem) -> Bools:
    """Marks the parameters that a patch can score. A penalty's belong to coefficients that all the patches share."""
    return ~np.isin(list(problem.bounds), list(problem.penalties))


def coefficient_precision(problem: Problem, theta: Floats) -> Floats:
    """(p, p): of beta's priors and penalties."""
    precision = np.zeros(2 * problem.columns.shape[2:])
    covariance = problem.penalties.covariance(dict(zip(problem.bounds, np.exp(theta), strict=True)))
    precision[np.ix_(problem.penalties.places, problem.penalties.places)] = np.linalg.inv(covariance)
    return precision if problem.slope_precision is None else precision + problem.slope_precision


def with_best_penalties(problem: Problem, box: Box, theta: Floats, beta: Floats, score: Score, basis: Floats) -> Floats:
    """``theta``, with the penalties' parameters at their maximum under the score's quadratic in beta."""
    free = ~is_local(problem)
    if not free.any():
        return theta
    penalised = slice(len(problem.penalties.places))  # these directions come first

    def loss(values: Floats) -> float:
        trial = theta.copy()
        trial[free] = values
        precision = coefficient_precision(problem, trial)
        pull = score.beta_score - precision @ beta @ basis
        prior = basis.T @ precision @ basis
        whole = score.beta_information + prior
        narrowing = (
            np.linalg.slogdet(whole[penalised, penalised])[1] - np.linalg.slogdet(prior[penalised, penalised])[1]
        )
        deviance = beta @ precision @ beta - pull @ np.linalg.solve(whole, pull) + narrowing
        return float(deviance / 2 - (problem.hyperprior.penalty(trial)[0] if problem.hyperprior else 0))

    best = theta.copy()
    bounds = np.column_stack([box.low, box.high])[free]
    best[free] = minimize(loss, theta[free], method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5}).x
    return best


@dataclass(frozen=True)
class Pooled:
    """The quadratic that all patches give at ``theta``, with beta profiled out. It is zero but for the ``local``."""

    theta: Floats
    local: Bools
    gradient: Floats
    average: Floats
    observed: Floats
    beta_step: Floats  # to its maximum at theta
    drift: Floats  # (p, d): the derivatives of that maximum

    @classmethod
    def of(cls, problem: Problem, theta: Floats, beta: Floats, score: Score, basis: Floats) -> "Pooled":
        """``basis`` holds the score's directions of beta."""
        local = is_local(problem)
        among_all = np.eye(len(theta))[:, local]
        precision = coefficient_precision(problem, theta)
        inverse = np.linalg.pinv(score.beta_information + basis.T @ precision @ basis, hermitian=True)
        beta_step = inverse @ (score.beta_score - precision @ beta @ basis)
        drift = inverse @ score.cross.T
        gradient = among_all @ (score.gradient + score.cross @ beta_step)
        average, observed = (
            among_all @ each @ among_all.T for each in (score.average, score.observed - score.cross @ drift)
        )
        return cls(theta, local, gradient, average, observed, basis @ beta_step, basis @ drift @ among_all.T)

    def step(self, box: Box, prior: Hyperprior | None) -> tuple[Floats, float]:
        """Newton's step, and its length in standard errors."""
        nothing = np.zeros(0)
        information = (
            self.observed if np.linalg.eigvalsh(self.observed[self.local][:, self.local])[0] > 0 else self.average
        )
        at = Evaluation(self.theta, 0, 0, 0, 0, self.gradient, information, nothing, nothing, nothing).with_prior(prior)
        low, high = (np.where(self.local, bound, self.theta) for bound in (box.low, box.high))
        step, gain = best_step(at, at.information, replace(box, low=low, high=high), 1.0)
        return step, float(np.sqrt(2 * gain))

    def curvature(self, at: Evaluation, box: Box) -> Floats | None:
        """The whole map's observed information at ``at``, or None if the patches cannot vouch for it.

        It is the whole map's average information, plus what the patches' own observed information adds to theirs.
        """
        free = (box.low < box.high) & self.local
        block = np.ix_(free, free)
        is_inside = ((at.theta > box.low) & (at.theta < box.high))[free].all()
        if not is_inside or (np.abs(at.theta - self.theta) > _REACH)[free].any():
            return None
        least = min(np.linalg.eigvalsh(each[block])[0] for each in (self.average, at.information))
        if least < TUNING.least_information:
            return None
        excess = self.observed - self.average
        correction, mismatch = (
            np.abs(eigh(gap[block], at.information[block], eigvals_only=True)).max()
            for gap in (excess, self.average - at.information)
        )
        # The correction is wrong by about the share by which the patches mistake the average information.
        if max(correction, mismatch) > _LARGEST_GAP or correction * mismatch > _LARGEST_ERROR:
            return None
        return at.information + excess + np.diag(np.abs(at.gradient) * ~self.local) / 2
