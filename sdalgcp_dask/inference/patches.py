"""What one patch of a large map says of the parameters, and the sum of that over all patches.

The patches are taken as independent, which loses only what their edges say. So their pooled maximum lies within about a
standard error of the whole map's, and their curvature is nearly its own.

A *move* is a change in the log of a parameter. For a minor variance it is the relative change instead: that adds to a
larger one, so the likelihood is quadratic in it right down to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.families.strata import Stratified
from sdalgcp_dask.inference.derivatives import gradient_and_information
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box, maximise
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.inference.propagation import Solution
from sdalgcp_dask.solvers.engine import SITE_AXES, Corrections
from sdalgcp_dask.spec.components import SIGMA2, variances_among

_STEP = 0.01
_STEP_IN_ERRORS = 0.2  # of a minor variance, if that is longer
_MINOR = 0.2  # of all the variances together
_LEAST_LEFT = 1e-4  # of a minor variance, after one step
_ACCURACY = 3e-3  # standard errors
_INEXACT_ACCURACY = 1e-2
_ROUGH = 3.0
_REACH = 0.15  # a move within which the curvature holds
_LARGEST_GAP = 0.7  # between two informations, as a share of the whole map's
_LARGEST_ERROR = 0.1  # in the curvature, which is twice that in a standard error


@dataclass(frozen=True)
class Score:
    """Derivatives at fixed coefficients, in moves of the d parameters and in p directions of beta."""

    gradient: Floats  # (d,)
    average: Floats  # (d, d): the average information
    observed: Floats  # (d, d): the observed information
    beta_score: Floats  # (p,)
    beta_information: Floats  # (p, p)
    cross: Floats  # (d, p): the derivatives of beta's score


def minor_variances(names: Sequence[str], theta: Floats) -> Bools:
    """The field's is never one, since however small it is, nothing else adds to it over long distances."""
    variances = np.exp(theta) * np.isin(names, variances_among(names))
    return (variances > 0) & (variances < _MINOR * variances.sum()) & (np.array(names) != SIGMA2)


def score_patch(
    problem: Problem, columns: Floats, strata: Stratified | None, basis: Floats, theta: Floats, differences: bool
) -> tuple[Score, Sites]:
    """``problem`` has all the terms in its counts. ``columns`` (n, T, p) are the slopes of the sites' own.

    Without ``differences``, the average information stands for the observed, and beta's score does not move.
    """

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
    observed = average.copy()
    cross = np.zeros((len(theta), len(beta_score)))
    minor = minor_variances(likelihood.names, theta)
    moves = np.maximum(_STEP, minor * _STEP_IN_ERRORS / np.sqrt(np.abs(np.diag(average)) + 1e-30))
    for index, move in enumerate(np.diag(moves) if differences else ()):
        solution = likelihood.solve(theta + np.where(minor, np.log1p(move), move), Linearisation(), accuracy)
        observed[index] = (gradient - gradient_and_information(solution)[0] / (1 + minor * move)) / moves[index]
        cross[index] = (with_strata(solution)[1] - beta_score) / moves[index]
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
    """The quadratic that all patches give in moves from ``theta``, with beta profiled out.

    It is zero but for the ``local`` parameters.
    """

    theta: Floats
    local: Bools
    minor: Bools
    prior: Hyperprior | None
    gradient: Floats
    average: Floats
    observed: Floats
    beta_step: Floats  # to its maximum at theta
    drift: Floats  # (p, d): the derivatives of that maximum

    @classmethod
    def of(cls, problem: Problem, theta: Floats, beta: Floats, score: Score, basis: Floats) -> "Pooled":
        """``basis`` holds the score's directions of beta."""
        local = is_local(problem)
        minor = local.copy()
        minor[local] = minor_variances(list(compress(problem.bounds, local)), theta[local])
        among_all = np.eye(len(theta))[:, local]
        precision = coefficient_precision(problem, theta)
        inverse = np.linalg.pinv(score.beta_information + basis.T @ precision @ basis, hermitian=True)
        beta_step = inverse @ (score.beta_score - precision @ beta @ basis)
        drift = inverse @ score.cross.T
        gradient = among_all @ (score.gradient + score.cross @ beta_step)
        average, observed = (
            among_all @ each @ among_all.T for each in (score.average, score.observed - score.cross @ drift)
        )
        in_beta = basis @ beta_step, basis @ drift @ among_all.T
        return cls(theta, local, minor, problem.hyperprior, gradient, average, observed, *in_beta)

    def move_to(self, theta: Floats) -> Floats:
        return np.where(self.minor, np.expm1(theta - self.theta), theta - self.theta)

    def slopes_at(self, theta: Floats) -> Floats:
        """Of the moves, in the logs."""
        return 1 + self.minor * self.move_to(theta)

    def _at(self, theta: Floats, information: Floats) -> Evaluation:
        move, slopes = self.move_to(theta), self.slopes_at(theta)
        gradient = self.gradient - information @ move
        derivatives = slopes * gradient, slopes * information * slopes[:, None]
        height = float((self.gradient + gradient) @ move / 2)
        return Evaluation(theta, 0, height, 0, 0, *derivatives, *np.zeros((3, 0))).with_prior(self.prior)

    def maximum(self, box: Box) -> tuple[Floats, float]:
        """As far as the quadratic can be trusted, and its distance in standard errors."""
        block = np.ix_(self.local, self.local)
        scales = np.sqrt(np.abs(np.diag(self.average))) + 1e-150
        is_concave = np.linalg.eigvalsh((self.observed / scales / scales[:, None])[block])[0] > 0
        information = self.observed if is_concave else self.average
        is_variance = np.isin(box.names, variances_among(box.names)) & self.local
        largest = np.where(self.minor, np.log(_MINOR * np.exp(self.theta[is_variance]).sum()), self.theta) + 1
        low = np.clip(self.theta + np.where(self.minor, np.log(_LEAST_LEFT), -1), box.low, box.high)
        ends = (np.where(self.local, end, self.theta) for end in (low, np.clip(largest, box.low, box.high)))
        here = self._at(self.theta, information)
        top = maximise(lambda theta, _: self._at(theta, information), here, Box(box.names, *ends), 1e-3, 100).at
        return top.theta, float(np.sqrt(2 * max(top.loglik - here.loglik, 0)))

    def curvature(self, at: Evaluation, box: Box) -> Floats | None:
        """The whole map's observed information at ``at``, or None if the patches cannot vouch for it.

        It is the whole map's average information, plus what the patches' own observed information adds to theirs.
        """
        free = (box.low < box.high) & self.local
        block = np.ix_(free, free)
        is_inside = ((at.theta > box.low) & (at.theta < box.high))[free].all()
        if not is_inside or (np.abs(self.move_to(at.theta)) > _REACH)[free & ~self.minor].any():
            return None
        average, observed = (self._at(at.theta, each).information for each in (self.average, self.observed))
        major = np.ix_(*2 * [~self.minor[free]])
        try:
            widest = max(
                np.linalg.eigvalsh(np.linalg.inv(each[block])[major])[-1] for each in (average, at.information)
            )
            correction, mismatch = (
                np.abs(eigh(gap[block], at.information[block], eigvals_only=True)).max()
                for gap in (observed - average, average - at.information)
            )
        except np.linalg.LinAlgError:
            return None
        # The correction is wrong by about the share by which the patches mistake the average information.
        is_close = max(correction, mismatch) <= _LARGEST_GAP and correction * mismatch <= _LARGEST_ERROR
        if widest * TUNING.least_information > 1 or not is_close:
            return None
        return at.information + observed - average + np.diag(np.abs(at.gradient) * ~self.local) / 2
