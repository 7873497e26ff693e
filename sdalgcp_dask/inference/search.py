"""The search for the maximum: a start, passes over the cells, a grid of phi, and the tilted fixed point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import (
    DISPERSION,
    FIELD_VARIANCES,
    PERSISTENT,
    PHI,
    REGIONAL,
    SIGMA2,
    variances_among,
)
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Linearisation, Probing, Tilting
from sdalgcp_dask.inference.newton import Box, Maximum, best_step, maximise
from sdalgcp_dask.inference.patch_scores import Pooled
from sdalgcp_dask.inference.propagation import State

_MOST_PASSES = 40
_LONGEST_MOVE = 3.0  # of beta between passes, in standard deviations of the covariate term inside a region
_FAINT = 3.0  # information on the log of a variance
_PROBED_TOLERANCE = 0.03  # standard errors, which is below the probes' own error
_LARGE_TOLERANCE = 0.03  # standard errors, on a map so large that each evaluation counts
_LEAP_TOLERANCE = 0.07  # standard errors, which is what a calibration aims for
_LONGEST_LEAP = 1.5  # standard errors
_NEAR = 0.03  # a move of a log parameter that leaves a calibration good
_NEAR_IN_ERRORS = 0.5
_MOST_CALIBRATIONS = 4
_SETTLED = 0.01  # standard errors
_SHARP = 0.4  # the SD of the covariate term inside a region, beyond which its weights change the intervals
_MODE_TOLERANCE = 0.03  # standard errors: with priors, the mode is only where the posterior is centred
_FEW_COUNTS = 5000
_LEAST_SCORE = 0.05  # standard errors


@dataclass(frozen=True)
class Optimum:
    at: Evaluation
    linearisation: Linearisation
    converged: bool
    pooled: Pooled | None = None  # the patches' curvature, if the search began there


def _tolerance_for(counts: int) -> float:
    """In standard errors. The last digits cost more as the map grows, and mean no more."""
    if counts <= _FEW_COUNTS:
        return 1e-5
    if counts <= 20_000:
        return 1e-3
    return 0.01 if counts <= 90_000 else _LARGE_TOLERANCE


def _is_near(at: Evaluation, theta: Floats, box: Box) -> bool:
    """Whether a calibration at ``at`` is still good at ``theta``."""
    move = np.abs(theta - at.theta) * box.identified(theta)
    in_errors = move * np.sqrt(np.abs(np.diag(at.information)))
    return bool(((move < _NEAR) | (in_errors < _NEAR_IN_ERRORS)).all())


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
    """``guesses`` lists starting values for each range. ``most`` limits each run of Newton steps.

    ``label`` gives the name under which ``log`` shows a parameter.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        guesses: Mapping[str, Sequence[float]],
        most: int,
        log: Callable[[str], None] = lambda message: None,
        label: Callable[[str], str] = str,
    ) -> None:
        self.likelihood = likelihood
        self.guesses = guesses
        self.most = most
        self.log = log
        self._label = label
        self._steps = 0
        self._pooled: Pooled | None = None
        self.problem = problem = likelihood.problem
        self.box = Box(likelihood.names, *np.log(np.reshape(list(problem.bounds.values()), (-1, 2))).T)
        self.size = int(problem.observations.seen.sum())
        self.tolerance = _tolerance_for(self.size) * (1 if likelihood.names else 0.01)
        self.rough = 0.01 * np.sqrt(self.size) + 0.05
        if problem.hyperprior is not None and likelihood.names:
            self.tolerance = _MODE_TOLERANCE
        if problem.probed:
            self.tolerance = _PROBED_TOLERANCE

    def run(self, box: Box, start: Optimum | None = None) -> Optimum:
        if start is None:
            linearisation = Linearisation((0.0,) * len(self.problem.varying))
            at = self._first_guess(box, linearisation)
        else:
            linearisation = start.linearisation
            at = self._evaluate(np.clip(start.at.theta, box.low, box.high), linearisation, self.rough)
        if self.problem.probed:
            return self._settle_probes(at, linearisation, box, is_first=start is None)
        return self._settle(at, linearisation, box, self.tolerance)

    def approach(self, box: Box, tolerance: float) -> Optimum:
        """A rough maximum, with no calibration."""
        linearisation = Linearisation((0.0,) * len(self.problem.varying))
        return self._settle(self._first_guess(box, linearisation), linearisation, box, tolerance)

    def finish(self, box: Box, theta: Floats, state: State, pooled: Pooled) -> Optimum:
        """From the patches' maximum and their sites. A run that resumes has better sites already."""
        if self.likelihood.state.smoothed is None:
            self.likelihood.state = state
        self._pooled = pooled
        linearisation = Linearisation()
        if self.problem.probed:
            at = self._calibrate(theta, linearisation, self.tolerance)
            optimum = self._leap(at, box) or self._settle_calibrations(at, linearisation, box)
        else:
            optimum = self._settle(
                self._evaluate(theta, linearisation, self.tolerance), linearisation, box, self.tolerance
            )
        return replace(optimum, pooled=pooled)

    def _observed(self, at: Evaluation, box: Box) -> Floats | None:
        return None if self._pooled is None else self._pooled.curvature(at, box)

    def _leap(self, at: Evaluation, box: Box) -> Optimum | None:
        """The maximum, if one Newton step from a calibration reaches it. That spares an evaluation on few probes."""
        if (curvature := self._observed(at, box)) is None:
            return None
        step, gain = best_step(at, curvature, box, 1.0)
        if not _is_near(at, at.theta + step, box) or np.sqrt(2 * gain) > _LONGEST_LEAP:
            return None
        top = self._evaluate(at.theta + step, Linearisation(), self.tolerance, Probing.LIKELIHOOD)
        distance = np.sqrt(2 * best_step(top, curvature, box, 1.0)[1])
        self._report_step(top, distance)
        return Optimum(top, Linearisation(), True) if max(distance, top.error) < _LEAP_TOLERANCE else None

    def _settle(self, at: Evaluation, linearisation: Linearisation, box: Box, tolerance: float) -> Optimum:
        optimum = self._settle_passes(at, linearisation, box, tolerance)
        if self.problem.tilting is Tilting.ALWAYS:
            return self._settle_tilt(optimum, box, tolerance)
        if self.problem.tilting is Tilting.WHERE_SHARP and linearisation.tilt is None:
            # The coefficients move too little with the weights for a second round to matter.
            is_sharp = self._move(optimum.at, np.zeros(len(self.problem.varying)))[1] > _SHARP
            return self._tilted(optimum, box, tolerance) if is_sharp else optimum
        return optimum

    def _settle_probes(self, at: Evaluation, linearisation: Linearisation, box: Box, is_first: bool) -> Optimum:
        """Climb on few probes, calibrate them where the climb ends, and repeat until it ends near the calibration."""
        rough = max(self.rough, 1.0)
        optimum = self._settle(at, linearisation, box, rough)
        if is_first:
            at = self._evaluate(optimum.at.theta, optimum.linearisation, self.rough, Probing.ROUGH_CALIBRATION)
            optimum = self._settle(at, optimum.linearisation, box, rough / 4)
        at = self._calibrate(optimum.at.theta, optimum.linearisation, self.rough / 10)
        return self._settle_calibrations(at, optimum.linearisation, box)

    def _calibrate(self, theta: Floats, linearisation: Linearisation, tolerance: float) -> Evaluation:
        self.log("optimiser: calibrating the probes")
        return self._evaluate(theta, linearisation, tolerance, Probing.CALIBRATION)

    def _settle_calibrations(self, at: Evaluation, linearisation: Linearisation, box: Box) -> Optimum:
        """From a first calibration at ``at``."""
        optimum = self._settle(at, linearisation, box, self.tolerance)
        for _ in range(_MOST_CALIBRATIONS - 1):
            if _is_near(at, optimum.at.theta, box):
                break
            at = self._calibrate(optimum.at.theta, optimum.linearisation, self.rough / 10)
            optimum = self._settle(at, optimum.linearisation, box, self.tolerance)
        optimum = replace(optimum, converged=optimum.converged and _is_near(at, optimum.at.theta, box))
        at = self._evaluate(optimum.at.theta, optimum.linearisation, self.tolerance / 3, Probing.LIKELIHOOD)
        return replace(optimum, at=at)

    def greatest_loglik(self, optimum: Optimum, box: Box) -> float:
        """The likelihood's own maximum, which lies near the posterior mode if there are priors."""
        problem = self.problem
        if problem.slope_precision is None:
            return optimum.at.loglik
        if self.size <= _FEW_COUNTS and not problem.probed:
            plain = Likelihood(replace(problem, hyperprior=None, slope_precision=None), self.likelihood.state)
            at = Search(plain, self.guesses, self.most).run(box, optimum).at
        else:
            # On a large map the priors move the maximum so little that one Newton step says how high it is.
            at = optimum.at.with_prior(problem.hyperprior, -1)
            at = replace(at, loglik=at.loglik + float(at.beta @ problem.slope_precision @ at.beta) / 2)
        return at.loglik + best_step(at, at.information + np.diag(np.abs(at.gradient)) / 2, box, 6.0)[1]

    def resume(self, theta: Floats, linearisation: Linearisation) -> Optimum:
        """A start at a maximum that is already known."""
        return Optimum(self._evaluate(theta, linearisation, self.rough), linearisation, True)

    def over_grid(self, grid: Sequence[float], start: Optimum | None = None) -> list[Optimum]:
        """The maximum at each fixed phi, found by working outwards from the middle or from ``start``."""
        logs = np.log(grid)
        maxima = dict[int, Optimum]()
        centre = np.median(logs) if start is None else start.at.theta[self.box.names.index(PHI)]
        first = int(np.argmin(np.abs(logs - centre)))
        for node in [*range(first, len(grid)), *range(first - 1, -1, -1)]:
            neighbour = maxima.get(node - 1 if node > first else node + 1, start)
            maxima[node] = self.run(self.box.fixing(PHI, logs[node]), neighbour)
        return [maxima[node] for node in range(len(grid))]

    def _evaluate(
        self, theta: Floats, linearisation: Linearisation, tolerance: float, probing: Probing = Probing.USUAL
    ) -> Evaluation:
        at = self.likelihood(theta, linearisation, tolerance, probing)
        if not np.isfinite(at.loglik):
            raise InputError(
                "The likelihood cannot be computed for these data. Look for a wrong offset, a covariate with "
                "extreme values, or a fixed phi in the wrong unit."
            )
        return at

    def _first_guess(self, box: Box, linearisation: Linearisation) -> Evaluation:
        variances = variances_among(box.names)
        values = {name: options[len(options) // 2] for name, options in self.guesses.items()}
        values |= dict.fromkeys(variances, self._spare_variance() / max(len(variances), 1))
        theta = np.clip(np.log([values[name] for name in box.names]), box.low, box.high)
        at = self._evaluate(theta, linearisation, self.rough)
        # A long series sees the same map many times over, and needs no search for a start.
        return at if self.problem.probed else self._scan(at, linearisation, box)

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

    def _scan(self, at: Evaluation, linearisation: Linearisation, box: Box) -> Evaluation:
        """Try each guess at phi, and keep the one that promises most once the variances have moved."""
        if PHI not in box.names or box.low[where := box.names.index(PHI)] == box.high[where]:
            return at
        trials = [at]
        for guess in np.clip(np.log(self.guesses[PHI]), box.low[where], box.high[where]):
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

    def _climb(self, at: Evaluation, linearisation: Linearisation, box: Box, tolerance: float) -> Maximum:
        def evaluate(theta: Floats, accuracy: float) -> Evaluation:
            return self.likelihood(theta, linearisation, accuracy)

        observed = partial(self._observed, box=box)

        def climb_from(start: Evaluation) -> Maximum:
            return maximise(evaluate, start, box, tolerance, self.most, self._report_step, observed)

        top = climb_from(at)
        if self.problem.hyperprior is not None:
            # Priors keep every variance from zero.
            return top
        for variances in ((REGIONAL,), (PERSISTENT,), FIELD_VARIANCES, variances_among(box.names)):
            # A variance that the data hardly show may be a local maximum, below the model without it.
            chosen = np.isin(box.names, variances) & (top.at.theta > box.low)
            if chosen.any() and (np.diag(top.at.information)[chosen] < _FAINT).all():
                without = self.likelihood(np.where(chosen, box.low, top.at.theta), linearisation, self.rough)
                if without.loglik > top.at.loglik:
                    top = climb_from(without)
        if (theta := _revived(top.at, box)) is not None:
            again = self.likelihood(theta, linearisation, self.rough)
            top = max(top, climb_from(again), key=lambda each: each.at.loglik) if np.isfinite(again.loglik) else top
        if box.field_is_absent(top.at.theta):
            # A variance at zero for one range may leave zero for another.
            other = self._scan(top.at, linearisation, box)
            own = box.names.index(SIGMA2)
            if other.gradient[own] > 0:
                theta = np.where(np.arange(len(other.theta)) == own, np.log(0.01), other.theta)
                other_top = climb_from(self._evaluate(theta, linearisation, self.rough))
                top = max(top, other_top, key=lambda each: each.at.loglik)
        return top

    def _report_step(self, at: Evaluation, distance: float) -> None:
        self._steps += 1
        # Users know the dispersion by its inverse.
        shown = np.exp(np.where(np.isin(self.box.names, DISPERSION), -at.theta, at.theta))
        values = [f"{self._label(name)} {value:.4g}" for name, value in zip(self.box.names, shown, strict=True)]
        parts = [f"log-likelihood {at.loglik:.3f}", *values, f"{distance:.2g} SE from the maximum"]
        self.log(f"optimiser step {self._steps}: {', '.join(parts)}")

    def _settle_passes(self, at: Evaluation, linearisation: Linearisation, box: Box, tolerance: float) -> Optimum:
        """Maximise on the expansion, move its anchor there, and repeat until the move no longer matters."""
        varying = self.problem.varying
        if not len(varying):
            top = self._climb(at, linearisation, box, tolerance)
            return Optimum(top.at, linearisation, top.converged)
        for _ in range(_MOST_PASSES):
            errors, spread = self._move(at, linearisation.anchor)
            near = spread < 0.05 and spread * errors < 0.1
            top = self._climb(at, linearisation, box, tolerance if near else max(self.rough, 0.1))
            errors, spread = self._move(top.at, linearisation.anchor)
            # The expansion's slope is off by the square of the move, and its curvature by the move.
            if near and spread < 0.01 and errors * spread < max(tolerance, 1e-4):
                return Optimum(top.at, linearisation, top.converged)
            move = (top.at.beta[varying] - linearisation.anchor) / max(1.0, spread / _LONGEST_MOVE)
            linearisation = self._next_anchor(top.at.theta, linearisation, move, check=spread > 0.3)
            at = self._evaluate(top.at.theta, linearisation, self.rough)
        return Optimum(at, linearisation, False)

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

    def _settle_tilt(self, optimum: Optimum, box: Box, tolerance: float) -> Optimum:
        for _ in range(_MOST_PASSES):
            if optimum.linearisation.tilt is not None and self._move(optimum.at, optimum.linearisation.tilt)[0] < max(
                _SETTLED, tolerance
            ):
                return optimum
            optimum = self._tilted(optimum, box, tolerance)
        return replace(optimum, converged=False)

    def _tilted(self, optimum: Optimum, box: Box, tolerance: float) -> Optimum:
        """The maximum with the correlation weighted at these coefficients."""
        anchor = tuple(map(float, optimum.at.beta[self.problem.varying]))
        linearisation = Linearisation(anchor, tilt=anchor)
        at = self._evaluate(optimum.at.theta, linearisation, self.rough)
        return self._settle_passes(at, linearisation, box, tolerance)
