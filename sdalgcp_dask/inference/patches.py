"""What one patch of a large map says of the parameters, and the sum of that over all patches.

The patches are taken as independent, which loses only what their edges say. So their pooled maximum lies within about a
standard error of the whole map's, and their curvature is nearly its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import eigh

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.families.observations import Sites
from sdalgcp_dask.inference.derivatives import gradient_and_information
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box, best_step
from sdalgcp_dask.inference.priors import Hyperprior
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


def score_patch(problem: Problem, columns: Floats, theta: Floats) -> tuple[Score, Sites]:
    """``problem`` has the covariate term in its exposure, and ``columns`` (n, T, p) are that term's derivatives."""
    likelihood = Likelihood(problem)
    accuracy = _ACCURACY if problem.is_exact else _INEXACT_ACCURACY
    if not problem.is_exact:
        # Differences are precise only while the solver's approximation is held still.
        state = likelihood.solve(theta, Linearisation(), _ROUGH).state
        likelihood.state = replace(state, corrections=Corrections.none_at(state.sites.precision))
    solution = likelihood.solve(theta, Linearisation(), accuracy)
    likelihood.state = solution.state
    gradient, average = gradient_and_information(solution)
    beta_score = np.tensordot(solution.sweep.alpha, columns, SITE_AXES)
    beta_information = solution.sweep.conditioned.weighted_products(columns)
    observed = np.empty(average.shape)
    cross = np.empty((len(theta), len(beta_score)))
    for index, step in enumerate(_STEP * np.eye(len(theta))):
        solution = likelihood.solve(theta + step, Linearisation(), accuracy)
        observed[index] = (gradient - gradient_and_information(solution)[0]) / _STEP
        cross[index] = (np.tensordot(solution.sweep.alpha, columns, SITE_AXES) - beta_score) / _STEP
    score = Score(gradient, average, (observed + observed.T) / 2, beta_score, beta_information, cross)
    return score, likelihood.state.sites


@dataclass(frozen=True)
class Pooled:
    """The quadratic that all patches give at ``theta``, with beta profiled out."""

    theta: Floats
    gradient: Floats
    average: Floats
    observed: Floats
    beta_step: Floats  # to its maximum at theta
    drift: Floats  # (p, d): the derivatives of that maximum

    @classmethod
    def of(cls, theta: Floats, score: Score, basis: Floats) -> "Pooled":
        """``basis`` holds the score's directions of beta."""
        inverse = np.linalg.pinv(score.beta_information, hermitian=True)
        beta_step = inverse @ score.beta_score
        drift = inverse @ score.cross.T
        gradient = score.gradient + score.cross @ beta_step
        observed = score.observed - score.cross @ drift
        return cls(theta, gradient, score.average, observed, basis @ beta_step, basis @ drift)

    def step(self, box: Box, prior: Hyperprior | None) -> tuple[Floats, float]:
        """Newton's step, and its length in standard errors."""
        nothing = np.zeros(0)
        information = self.observed if np.linalg.eigvalsh(self.observed)[0] > 0 else self.average
        at = Evaluation(self.theta, 0, 0, 0, 0, self.gradient, information, nothing, nothing, nothing).with_prior(prior)
        step, gain = best_step(at, at.information, box, 1.0)
        return step, float(np.sqrt(2 * gain))

    def curvature(self, at: Evaluation, box: Box) -> Floats | None:
        """The whole map's observed information at ``at``, or None if the patches cannot vouch for it.

        It is the whole map's average information, plus what the patches' own observed information adds to theirs.
        """
        free = box.low < box.high
        block = np.ix_(free, free)
        is_inside = ((at.theta > box.low) & (at.theta < box.high))[free].all()
        if not is_inside or (np.abs(at.theta - self.theta) > _REACH).any():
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
        return at.information + excess
