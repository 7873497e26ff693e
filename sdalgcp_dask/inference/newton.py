"""Bounded Newton steps in a trust region, on the average information with a secant correction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.inference.likelihood import Evaluation

_FIRST_RADIUS, _LARGEST_RADIUS = 1.5, 6.0
_SECANT_REACH = 0.8  # longer steps say little about the curvature here


@dataclass(frozen=True)
class Box:
    """Bounds on the logs of the parameters. A fixed parameter has equal bounds."""

    names: tuple[str, ...]
    low: Floats
    high: Floats

    def fixing(self, name: str, value: float) -> "Box":
        here = np.array(self.names) == name
        return Box(self.names, np.where(here, value, self.low), np.where(here, value, self.high))

    def field_is_absent(self, theta: Floats) -> bool:
        return "sigma2" in self.names and bool((theta <= self.low)[self.names.index("sigma2")])

    def identified(self, theta: Floats) -> Bools:
        """Ranges mean nothing once the field's variance is zero."""
        idle = np.isin(self.names, ("phi", "nu")) & self.field_is_absent(theta)
        return (self.low < self.high) & ~idle

    def movable(self, at: Evaluation) -> Bools:
        pressed = ((at.theta <= self.low) & (at.gradient <= 0)) | ((at.theta >= self.high) & (at.gradient >= 0))
        return self.identified(at.theta) & ~pressed


@dataclass(frozen=True)
class Maximum:
    at: Evaluation
    converged: bool


def best_step(at: Evaluation, curvature: Floats, box: Box, radius: float) -> tuple[Floats, float]:
    """The step that the quadratic model prefers, and the gain that it predicts."""
    free, step = box.movable(at), np.zeros(len(at.theta))
    while free.any():
        slope = at.gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = _within_radius(slope, curvature[np.ix_(free, free)], radius)
        room = np.clip(at.theta + step, box.low, box.high) - at.theta
        blocked = free & (np.abs(room - step) > 1e-12)
        if not blocked.any():
            break
        first = np.argmin(np.where(blocked, room / np.where(blocked, step, 1), np.inf))
        step[first], free[first] = room[first], False
    gain = float(at.gradient @ step - step @ curvature @ step / 2)
    if gain < 0 and radius > 1e-6:
        return best_step(at, curvature, box, radius / 4)
    return step, max(gain, 0.0)


def _within_radius(slope: Floats, curvature: Floats, radius: float) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    values, along = np.maximum(values, 1e-100), vectors.T @ slope
    low, high = 0.0, float(np.linalg.norm(slope)) / radius
    if np.linalg.norm(along / values) <= radius:
        return vectors @ (along / values)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(along / (values + middle)) > radius else (low, middle)
    return vectors @ (along / (values + high))


def _curvature(at: Evaluation, secants: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS updates of the information, damped so that the curvature along a step falls at most tenfold."""
    # On the log scale the curvature has a term of the gradient's size, which is all that is left near a boundary.
    information = at.information + np.diag(np.abs(at.gradient)) / 2
    for step, change in secants:
        image = information @ step
        modelled, seen = step @ image, step @ change
        if modelled <= 0:
            continue
        if seen < modelled / 10:
            change = image + (change - image) * 0.9 * modelled / (modelled - seen)
        information = information - np.outer(image, image) / modelled + np.outer(change, change) / (step @ change)
    return information


def _vanishing(at: Evaluation, box: Box) -> Floats | None:
    """The parameters with a variance at its floor, if on its own scale the likelihood rises straight to zero."""
    falling = (-at.gradient > 4 * np.diag(at.information)) & (at.theta > box.low)
    falling &= np.isin(box.names, ("sigma2", "tau2")) & (at.gradient > -0.5)
    return np.where(falling, box.low, at.theta) if falling.any() else None


def maximise(
    evaluate: Callable[[Floats, float], Evaluation], at: Evaluation, box: Box, tolerance: float, most: int
) -> Maximum:
    """Climb from ``at`` until the next step is shorter than ``tolerance`` standard errors."""
    radius, secants = _FIRST_RADIUS, list[tuple[Floats, Floats]]()
    for iteration in range(most + 1):
        if (floor := _vanishing(at, box)) is not None:
            trial = evaluate(floor, at.tolerance)
            if trial.loglik > at.loglik - at.tolerance / 10 and (trial.gradient[floor != at.theta] <= 0).all():
                at, secants = trial, []
        curvature = _curvature(at, secants)
        distance = np.sqrt(2 * best_step(at, curvature, box, max(radius, 1.0))[1])
        if at.tolerance > max(tolerance, distance / 3):
            finer = evaluate(at.theta, max(tolerance / 3, distance / 30))
            if not np.isfinite(finer.loglik):
                break
            at, curvature = finer, _curvature(finer, secants)
            distance = np.sqrt(2 * best_step(at, curvature, box, max(radius, 1.0))[1])
        if distance < tolerance and at.tolerance <= tolerance:
            return Maximum(at, at.error < max(tolerance, 1e-2))
        if radius < 1e-7 or iteration == most:
            # Rounding can stop the search this close to the top, where nothing that is reported would change.
            return Maximum(at, radius < 1e-7 and max(distance, at.error) < 1e-2)
        step, predicted = best_step(at, curvature, box, radius)
        theta = at.theta + step
        theta = np.where(theta < box.low + 1e-9, box.low, np.where(theta > box.high - 1e-9, box.high, theta))
        trial = evaluate(theta, max(tolerance / 3, np.sqrt(2 * predicted) / 30))
        length, gain = float(np.linalg.norm(step)), -np.inf
        if trial.error < max(10 * trial.tolerance, 1e-2):
            gain = trial.loglik - at.loglik
            noise = (at.tolerance + trial.tolerance) / 10 + 1e-9
            if max(predicted, abs(gain)) < noise:
                gain = float((at.gradient + trial.gradient) @ step) / 2
            if length < _SECANT_REACH:
                secants = [*secants, (step, at.gradient - trial.gradient)][-len(step) :]
        if gain > 0:
            secants = secants if length < _SECANT_REACH else []
            at = trial
        if gain < predicted / 5:
            radius = length / (2 if gain > 0 else 3)
        elif length > 0.9 * radius:
            radius = min(2 * radius, _LARGEST_RADIUS)
    return Maximum(at, False)
