"""The one way to a maximum, for fits, folds, origins, profiles, kriging and the pilots of patches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.likelihood import Effort, Evaluation, Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.newton import Box, best_step
from sdalgcp_dask.inference.patches import Pooled
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.inference.propagation import State
from sdalgcp_dask.inference.search import Optimum, Report, Search
from sdalgcp_dask.spec.components import PHI

FEW_COUNTS = 5000
_COARSE = 0.03  # standard errors: for a mode that only centres a posterior, an inexact solver, or a very large map
_COARSEST = 0.07  # standard errors, which is what a solver's corrections aim for
_VAST = 500_000  # counts, from which that will do for an exact solver too
_LONGEST_LEAP = 1.5  # standard errors
_NEAR = 0.03  # a move of a log parameter that leaves the corrections good
_NEAR_IN_ERRORS = 0.5
_MOST_CORRECTIONS = 4


@dataclass(frozen=True)
class HeadStart:
    """The patches' maximum, with their sites and their curvature."""

    theta: Floats
    linearisation: Linearisation
    state: State
    pooled: Pooled | None


def estimate(
    likelihood: Likelihood,
    most: int,
    *,
    phi: float | None = None,
    start: Optimum | HeadStart | None = None,
    accuracy: float | None = None,
    refine: bool = True,
    log: Callable[[str], None] = lambda message: None,
) -> Optimum:
    """The maximum, or with priors the mode, to ``accuracy`` standard errors and in at most ``most`` steps a climb.

    ``phi`` fixes the range. ``refine`` corrects a solver that is not exact.
    """
    problem = likelihood.problem
    kind = _CorrectedSearch if refine and not problem.is_exact else Search
    pooled = start.pooled if isinstance(start, HeadStart) else None
    tolerance = accuracy or usual_accuracy(problem)
    search = kind(likelihood, box_of(problem, phi), tolerance, most, Report(problem, log), pooled)
    if not isinstance(start, HeadStart):
        return search.afresh() if start is None else search.after(start)
    # A run that resumes has better sites already.
    if likelihood.state.smoothed is None:
        likelihood.state = start.state
    return search.from_near(start.theta, start.linearisation)


def over_grid(maximum: Callable[..., Optimum], grid: Sequence[float], start: Optimum | None = None) -> list[Optimum]:
    """``maximum(phi=, start=)`` at each value, working outwards from ``start`` or from the middle."""
    logs = np.log(grid)
    centre = np.median(logs) if start is None else start.at.theta[start.box.names.index(PHI)]
    first = int(np.argmin(np.abs(logs - centre)))
    nodes: dict[int, Optimum] = {}
    for node in [*range(first, len(grid)), *range(first - 1, -1, -1)]:
        nodes[node] = maximum(phi=grid[node], start=nodes.get(node - 1 if node > first else node + 1, start))
    return [nodes[node] for node in range(len(grid))]


def box_of(problem: Problem, phi: float | None = None) -> Box:
    box = Box(tuple(problem.bounds), *np.log(np.reshape(list(problem.bounds.values()), (-1, 2))).T)
    return box if phi is None else box.fixing(PHI, np.log(phi))


def usual_accuracy(problem: Problem) -> float:
    """In standard errors. The last digits cost more as the map grows, and mean no more."""
    if problem.is_exact and problem.bounds and problem.size > _VAST:
        return _COARSEST
    if not problem.is_exact or (problem.hyperprior is not None and problem.bounds):
        return _COARSE
    steps = ((FEW_COUNTS, 1e-5), (20_000, 1e-3), (90_000, 0.01), (np.inf, _COARSE))
    return next(accuracy for most, accuracy in steps if problem.size <= most) * (1 if problem.bounds else 0.01)


def known_optimum(likelihood: Likelihood, theta: Floats, linearisation: Linearisation) -> Optimum:
    """A start at a maximum that was found before."""
    at = likelihood(theta, linearisation, likelihood.problem.rough_accuracy)
    return Optimum(at, linearisation, True, box_of(likelihood.problem))


def greatest_loglik(likelihood: Likelihood, mode: Optimum, most: int, phi: Any) -> float:
    """The likelihood's own maximum, which lies near the posterior mode if there are priors."""
    problem = likelihood.problem
    if problem.slope_precision is None:
        return mode.at.loglik
    if problem.size <= FEW_COUNTS and problem.is_exact:
        plain = Likelihood(replace(problem, hyperprior=None, slope_precision=None), likelihood.state)
        at = estimate(plain, most, phi=phi, start=mode).at
    else:
        # On a large map the priors move the maximum so little that one Newton step says how high it is.
        at = mode.at.with_prior(problem.hyperprior, -1)
        at = replace(at, loglik=at.loglik + float(at.beta @ problem.slope_precision @ at.beta) / 2)
    return at.loglik + best_step(at, at.information + np.diag(np.abs(at.gradient)) / 2, mode.box, 6.0)[1]


def with_height_from(measured: Evaluation, near: Evaluation, prior: Hyperprior | None) -> Evaluation:
    """The gradients carry a likelihood over a short move more precisely than probes could measure it again."""
    start, end = measured.with_prior(prior, -1), near.with_prior(prior, -1)
    move = end.theta - start.theta
    # The trapezium is on the parameters' own scale, where a small variance's move is short too.
    rise = float(start.gradient @ np.expm1(move) - end.gradient @ np.expm1(-move)) / 2
    return replace(end, loglik=start.loglik + rise, loglik_se=start.loglik_se).with_prior(prior)


class _CorrectedSearch(Search):
    """Climb on a solver that is not exact, correct it where the climb ends, and repeat until it ends near there."""

    def afresh(self) -> Optimum:
        linearisation = Linearisation((0.0,) * len(self.problem.varying))
        rough = max(self.rough, 1.0)
        optimum = self._settle(self._first_guess(linearisation), linearisation, rough)
        at = self._evaluate(optimum.at.theta, optimum.linearisation, self.rough, Effort.ROUGH_CORRECTIONS)
        return self._corrected(self._settle(at, optimum.linearisation, rough / 4))

    def after(self, start: Optimum) -> Optimum:
        return self._corrected(self._settle(self._at(start), start.linearisation, max(self.rough, 1.0)))

    def from_near(self, theta: Floats, linearisation: Linearisation) -> Optimum:
        at = self._correct(theta, linearisation, self.tolerance)
        return self._leap(at, linearisation) or self._from_corrections(at, linearisation)

    def _correct(self, theta: Floats, linearisation: Linearisation, tolerance: float) -> Evaluation:
        self.report.log("optimiser: measuring the solver's error")
        return self._evaluate(theta, linearisation, tolerance, Effort.CORRECTIONS)

    def _corrected(self, optimum: Optimum) -> Optimum:
        at = self._correct(optimum.at.theta, optimum.linearisation, self.rough / 10)
        return self._from_corrections(at, optimum.linearisation)

    def _from_corrections(self, at: Evaluation, linearisation: Linearisation) -> Optimum:
        optimum = self._settle(at, linearisation, self.tolerance)
        for _ in range(_MOST_CORRECTIONS - 1):
            if self._is_near(at, optimum.at.theta):
                break
            at = self._correct(optimum.at.theta, optimum.linearisation, self.rough / 10)
            optimum = self._settle(at, optimum.linearisation, self.tolerance)
        top = self._evaluate(optimum.at.theta, optimum.linearisation, self.tolerance / 3, Effort.LIKELIHOOD)
        return replace(optimum, at=top, converged=optimum.converged and self._is_near(at, optimum.at.theta))

    def _leap(self, at: Evaluation, linearisation: Linearisation) -> Optimum | None:
        """The maximum, if it is near. One Newton step on the patches' curvature often reaches it."""
        if len(self.problem.varying) or (curvature := self._observed(at)) is None:
            return None
        step, gain = best_step(at, curvature, self.box, 1.0)
        if not self._is_near(at, at.theta + step) or np.sqrt(2 * gain) > _LONGEST_LEAP:
            return None
        landed = self._evaluate(at.theta + step, linearisation, self.tolerance, Effort.LIKELIHOOD)
        top = self._maximise(landed, linearisation, _COARSEST)
        if not (top.converged and self._is_near(at, top.at.theta)):
            return None
        return self._optimum(with_height_from(landed, top.at, self.problem.hyperprior), linearisation, True)

    def _is_near(self, at: Evaluation, theta: Floats) -> bool:
        """Whether the corrections at ``at`` are still good at ``theta``."""
        move = np.abs(theta - at.theta) * self.box.identified(theta)
        in_errors = move * np.sqrt(np.abs(np.diag(at.information)))
        return bool(((move < _NEAR) | (in_errors < _NEAR_IN_ERRORS)).all())
