"""The climb to a maximum: a start, Newton's steps, passes over the cells, and the tilted fixed point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inference.likelihood import Effort, Evaluation, Likelihood, Linearisation, Problem, Tilting
from sdalgcp_dask.inference.newton import Box, Maximum, best_step, maximise
from sdalgcp_dask.inference.patches import Pooled
from sdalgcp_dask.spec.components import (
    FIELD_VARIANCES,
    PERSISTENT,
    PHI,
    REGIONAL,
    SIGMA2,
    Shown,
    governed_by,
    variances_among,
)

_MOST_PASSES = 40
_LONGEST_MOVE = 3.0  # of beta between passes, in standard deviations of the covariate term inside a region
_FAINT = 3.0  # information on the log of a variance
_SETTLED = 0.01  # standard errors
_SHARP = 0.4  # the SD of the covariate term inside a region, beyond which its weights change the intervals
_LEAST_SCORE = 0.05  # standard errors
_SHORTER = 1.5  # in the log of a range


@dataclass(frozen=True)
class Optimum:
    at: Evaluation
    linearisation: Linearisation
    converged: bool
    box: Box
    pooled: Pooled | None = None  # the patches' curvature, if the search began there
    profile: list[float] | None = None  # the likelihood on a grid of phi


class Report:
    """Tells the log of each step."""

    def __init__(self, problem: Problem, log: Callable[[str], None]) -> None:
        self.log = log
        self._shown = [problem.shown.get(name, Shown(name)) for name in problem.bounds]
        self._steps = 0

    def step(self, at: Evaluation, distance: float) -> None:
        self._steps += 1
        logs = zip(self._shown, at.theta, strict=True)
        # Among more than two, the search's parameters are not the correlations that are reported.
        values = [f"{each.label} {each.at(log):.4g}" for each, log in logs if each.correlated <= 2]
        parts = [f"log-likelihood {at.loglik:.3f}", *values, f"{distance:.2g} SE from the maximum"]
        self.log(f"optimiser step {self._steps}: {', '.join(parts)}")


def _revived(at: Evaluation, box: Box) -> Floats | None:
    """The parameters after a Newton step on its own scale in each tiny variance that would rise, or None.

    On the log scale the likelihood is flat there, so a climb stops even though other parameters have made room.
    """
    information = np.abs(np.diag(at.information)) + 1e-300
    rising = np.isin(box.names, variances_among(box.names)) & ~np.isin(box.names, FIELD_VARIANCES)
    rising &= (at.gradient > 10 * information) & (at.gradient > _LEAST_SCORE * np.sqrt(information))
    if not rising.any():
        return None
    moved = at.theta + np.log(np.where(rising, at.gradient / information, 1))
    return np.where(rising, np.minimum(moved, 0), at.theta)


class Search:
    """Within ``box``, to ``tolerance`` standard errors. ``most`` limits each run of Newton steps."""

    def __init__(
        self,
        likelihood: Likelihood,
        box: Box,
        tolerance: float,
        most: int,
        report: Report,
        pooled: Pooled | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        self.box = box
        self.tolerance = tolerance
        self.most = most
        self.report = report
        self.pooled = pooled
        self.rough = self.problem.rough_accuracy
        self._has_tried_inside = False

    def afresh(self) -> Optimum:
        linearisation = Linearisation((0.0,) * len(self.problem.varying))
        return self._settle(self._first_guess(linearisation), linearisation, self.tolerance)

    def after(self, start: Optimum) -> Optimum:
        return self._settle(self._at(start), start.linearisation, self.tolerance)

    def from_near(self, theta: Floats, linearisation: Linearisation) -> Optimum:
        """From the patches' maximum."""
        return self._settle(self._evaluate(theta, linearisation, self.tolerance), linearisation, self.tolerance)

    def _at(self, start: Optimum) -> Evaluation:
        return self._evaluate(np.clip(start.at.theta, self.box.low, self.box.high), start.linearisation, self.rough)

    def _optimum(self, at: Evaluation, linearisation: Linearisation, converged: bool) -> Optimum:
        return Optimum(at, linearisation, converged, self.box, self.pooled)

    def _observed(self, at: Evaluation) -> Floats | None:
        return None if self.pooled is None else self.pooled.curvature(at, self.box)

    def _settle(self, at: Evaluation, linearisation: Linearisation, tolerance: float) -> Optimum:
        optimum = self._settle_passes(at, linearisation, tolerance)
        if self.problem.tilting is Tilting.ALWAYS:
            return self._settle_tilt(optimum, tolerance)
        if self.problem.tilting is Tilting.WHERE_SHARP and linearisation.tilt is None:
            # The coefficients move too little with the weights for a second round to matter.
            is_sharp = self._move(optimum.at, np.zeros(len(self.problem.varying)))[1] > _SHARP
            return self._tilted(optimum, tolerance) if is_sharp else optimum
        return optimum

    def _evaluate(
        self, theta: Floats, linearisation: Linearisation, tolerance: float, effort: Effort = Effort.USUAL
    ) -> Evaluation:
        at = self.likelihood(theta, linearisation, tolerance, effort)
        if not np.isfinite(at.loglik):
            raise InputError(
                "The likelihood cannot be computed for these data. Look for a wrong offset, a covariate with "
                "extreme values, or a fixed phi in the wrong unit."
            )
        return at

    def _usual_start(self) -> Floats:
        box = self.box
        variances = variances_among(box.names)
        values = {name: options[len(options) // 2] for name, options in self.problem.guesses.items()}
        values |= dict.fromkeys(variances, self._spare_variance() / max(len(variances), 1))
        return np.clip(np.log([values[name] for name in box.names]), box.low, box.high)

    def _first_guess(self, linearisation: Linearisation) -> Evaluation:
        at = self._evaluate(self._usual_start(), linearisation, self.rough)
        # A solver is inexact on a long series, which sees the same map so often that it needs no search for a start.
        return self._scan(at, linearisation) if self.problem.is_exact else at

    def _spare_variance(self) -> float:
        """What a least-squares fit to the first sites leaves, beyond their own noise."""
        seen = self.problem.observations.seen
        sites = self.problem.observations.first_sites()
        noise = 1 / sites.precision[seen]
        columns = self.problem.columns[seen]
        root = 1 / np.sqrt(noise + 0.1)
        columns = columns * root[:, None] / (np.abs(columns).max(axis=0) + 1e-300)
        target = sites.location[seen] * root
        residual = (target - columns @ np.linalg.lstsq(columns, target)[0]) / root
        return float(np.clip(np.average(residual**2 - noise, weights=root**4), 0.1, 10))

    def _scan(self, at: Evaluation, linearisation: Linearisation) -> Evaluation:
        """Try each guess at phi, and keep the one that promises most once the variances have moved."""
        box = self.box
        if PHI not in box.names or box.low[where := box.names.index(PHI)] == box.high[where]:
            return at
        trials = [at]
        for guess in np.clip(np.log(self.problem.guesses[PHI]), box.low[where], box.high[where]):
            if guess != at.theta[where]:
                theta = np.where(np.arange(len(at.theta)) == where, guess, at.theta)
                trials.append(self.likelihood(theta, linearisation, self.rough))

        def promise(trial: Evaluation) -> float:
            if not np.isfinite(trial.loglik):
                return -np.inf
            if box.field_is_absent(trial.theta):
                own = box.names.index(SIGMA2)
                return float(trial.gradient[own] / np.sqrt(abs(trial.information[own, own]) + 1e-300))
            return trial.loglik + best_step(trial, trial.information, box.fixing(PHI, trial.theta[where]), 1.0)[1]

        return max(trials, key=promise)

    def _inside(self, theta: Floats) -> Floats | None:
        """A second start, if a range is at its bound. The likelihood is flat there, so no slope leads back."""
        box = self.box
        at_bound = (theta <= box.low) | (theta >= box.high)
        is_stuck = at_bound & box.identified(theta) & np.array([bool(governed_by(name)) for name in box.names], bool)
        if self._has_tried_inside or not is_stuck.any():
            return None
        self._has_tried_inside = True
        # The first climb slid from the usual start, so one that slid upwards begins lower.
        start = np.maximum(self._usual_start() - _SHORTER * (is_stuck & (theta >= box.high)), box.low)
        return np.where(at_bound, start, theta)

    def _maximise(self, start: Evaluation, linearisation: Linearisation, tolerance: float) -> Maximum:
        def evaluate(theta: Floats, accuracy: float) -> Evaluation:
            return self.likelihood(theta, linearisation, accuracy)

        return maximise(evaluate, start, self.box, tolerance, self.most, self.report.step, self._observed)

    def _climb(self, at: Evaluation, linearisation: Linearisation, tolerance: float) -> Maximum:
        box = self.box

        def climb_from(start: Evaluation) -> Maximum:
            return self._maximise(start, linearisation, tolerance)

        def or_from(top: Maximum, theta: Floats | None) -> Maximum:
            """The higher of ``top`` and the end of a second climb."""
            if theta is None or not np.isfinite((again := self.likelihood(theta, linearisation, self.rough)).loglik):
                return top
            return max(top, climb_from(again), key=lambda each: each.at.loglik)

        top = climb_from(at)
        if self.problem.hyperprior is not None:
            # Priors keep every variance from zero.
            return or_from(top, self._inside(top.at.theta))
        for variances in ((REGIONAL,), (PERSISTENT,), FIELD_VARIANCES, variances_among(box.names)):
            # A variance that the data hardly show may be a local maximum, below the model without it.
            chosen = np.isin(box.names, variances) & (top.at.theta > box.low)
            if chosen.any() and (np.diag(top.at.information)[chosen] < _FAINT).all():
                without = self.likelihood(np.where(chosen, box.low, top.at.theta), linearisation, self.rough)
                if without.loglik > top.at.loglik:
                    top = climb_from(without)
        top = or_from(top, _revived(top.at, box))
        if box.field_is_absent(top.at.theta):
            # A variance at zero for one range may leave zero for another.
            other = self._scan(top.at, linearisation)
            own = box.names.index(SIGMA2)
            if other.gradient[own] > 0:
                theta = np.where(np.arange(len(other.theta)) == own, np.log(0.01), other.theta)
                other_top = climb_from(self._evaluate(theta, linearisation, self.rough))
                top = max(top, other_top, key=lambda each: each.at.loglik)
        return or_from(top, self._inside(top.at.theta))

    def _settle_passes(self, at: Evaluation, linearisation: Linearisation, tolerance: float) -> Optimum:
        """Maximise on the expansion, move its anchor there, and repeat until the move no longer matters."""
        varying = self.problem.varying
        if not len(varying):
            top = self._climb(at, linearisation, tolerance)
            return self._optimum(top.at, linearisation, top.converged)
        for _ in range(_MOST_PASSES):
            errors, spread = self._move(at, linearisation.anchor)
            near = spread < 0.05 and spread * errors < 0.1
            top = self._climb(at, linearisation, tolerance if near else max(self.rough, 0.1))
            errors, spread = self._move(top.at, linearisation.anchor)
            # The expansion's slope is off by the square of the move, and its curvature by the move.
            if near and spread < 0.01 and errors * spread < max(tolerance, 1e-4):
                return self._optimum(top.at, linearisation, top.converged)
            move = (top.at.beta[varying] - linearisation.anchor) / max(1.0, spread / _LONGEST_MOVE)
            linearisation = self._next_anchor(top.at.theta, linearisation, move, check=spread > 0.3)
            at = self._evaluate(top.at.theta, linearisation, self.rough)
        return self._optimum(at, linearisation, False)

    def _next_anchor(self, theta: Floats, linearisation: Linearisation, move: Floats, check: bool) -> Linearisation:
        """A long move is shortened until the true likelihood gains by it."""
        before = self.likelihood(theta, replace(linearisation, held=True), self.rough).loglik if check else -np.inf
        for _ in range(6):
            moved = replace(linearisation, anchor=tuple(map(float, linearisation.anchor + move)))
            if not check or self.likelihood(theta, replace(moved, held=True), self.rough).loglik > before - self.rough:
                break
            move = move / 3
        return moved

    def _move(self, at: Evaluation, anchor: Sequence[float] | Floats) -> tuple[float, float]:
        """How far beta is from an anchor: in standard errors, and in the spread that it adds inside a region."""
        varying = self.problem.varying
        shift = at.beta[varying] - anchor
        errors = np.abs(shift) / np.linalg.norm(at.beta_root[varying], axis=1)
        return float(errors.max()), float(np.sqrt(abs(shift @ at.within[np.ix_(varying, varying)] @ shift)))

    def _settle_tilt(self, optimum: Optimum, tolerance: float) -> Optimum:
        for _ in range(_MOST_PASSES):
            if optimum.linearisation.tilt is not None and self._move(optimum.at, optimum.linearisation.tilt)[0] < max(
                _SETTLED, tolerance
            ):
                return optimum
            optimum = self._tilted(optimum, tolerance)
        return replace(optimum, converged=False)

    def _tilted(self, optimum: Optimum, tolerance: float) -> Optimum:
        """The maximum with the correlation weighted at these coefficients."""
        anchor = tuple(map(float, optimum.at.beta[self.problem.varying]))
        linearisation = Linearisation(anchor, tilt=anchor)
        at = self._evaluate(optimum.at.theta, linearisation, self.rough)
        return self._settle_passes(at, linearisation, tolerance)
