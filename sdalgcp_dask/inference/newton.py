"""Bounded Newton steps in a trust region, on the average information with a secant correction.

In the logs of the two, that ridge is curved, so a straight step along it falls off it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.inference.likelihood import Evaluation
from sdalgcp_dask.spec.components import DISPERSION, FIELD_VARIANCES, TAU2, governed_by, variances_among

_SPLIT_SHARE = 1e-3  # of the information on the sum, which is about what England's counts give
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 6.0
_ROUNDING = 1e-9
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
        return self._all_at_zero(theta, FIELD_VARIANCES)

    def _all_at_zero(self, theta: Floats, variances: tuple[str, ...]) -> bool:
        chosen = np.isin(self.names, variances)
        return bool(chosen.any() and (theta <= self.low)[chosen].all())

    def identified(self, theta: Floats) -> Bools:
        """Ranges mean nothing once the field's variance is zero."""
        idle = np.array([self._all_at_zero(theta, governed_by(name)) for name in self.names], dtype=bool)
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
    free = box.movable(at)
    step = np.zeros(len(at.theta))
    while free.any():
        slope = at.gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = _within_radius(slope, curvature[np.ix_(free, free)], radius)
        room = np.clip(at.theta + step, box.low, box.high) - at.theta
        blocked = free & (np.abs(room - step) > 1e-12)
        if not blocked.any():
            break
        first = np.argmin(np.where(blocked, room / np.where(blocked, step, 1), np.inf))
        step[first] = room[first]
        free[first] = False
    gain = float(at.gradient @ step - step @ curvature @ step / 2)
    if gain < 0 and radius > 1e-6:
        return best_step(at, curvature, box, radius / 4)
    return step, max(gain, 0.0)


def _within_radius(slope: Floats, curvature: Floats, radius: float) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(values, 1e-100)
    along = vectors.T @ slope
    low = 0.0
    high = float(np.linalg.norm(slope)) / radius
    if np.linalg.norm(along / values) <= radius:
        return vectors @ (along / values)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(along / (values + middle)) > radius else (low, middle)
    return vectors @ (along / (values + high))


def _curvature(at: Evaluation, box: Box, secants: list[tuple[Floats, Floats]], observed: Floats | None) -> Floats:
    """BFGS updates of the information, damped so that the curvature along a step falls at most tenfold."""
    information = observed
    if information is None:
        # On the log scale the curvature has a term of the gradient's size, which is all that is left near a boundary.
        information = at.information + np.diag(np.abs(at.gradient)) / 2
        information += split_information(at.theta, at.information, noise_pair(box.names, box.movable(at)))
    for step, change in secants:
        image = information @ step
        modelled = step @ image
        seen = step @ change
        if modelled <= 0:
            continue
        if seen < modelled / 10:
            change = image + (change - image) * 0.9 * modelled / (modelled - seen)
        information = information - np.outer(image, image) / modelled + np.outer(change, change) / (step @ change)
    return information


def _vanishing(at: Evaluation, box: Box) -> Floats | None:
    """The parameters with a variance at its floor, if on its own scale the likelihood rises straight to zero."""
    falling = (-at.gradient > 4 * np.diag(at.information)) & (at.theta > box.low)
    falling &= np.isin(box.names, variances_among(box.names)) & (at.gradient > -0.5)
    return np.where(falling, box.low, at.theta) if falling.any() else None


def _moved(theta: Floats, step: Floats, box: Box) -> Floats:
    """After the step, with a parameter that ends a rounding error from its bound put on it."""
    low = box.low + _ROUNDING
    high = box.high - _ROUNDING
    reached = theta + step
    bent = stepped(theta, step, noise_pair(box.names, (reached > low) & (reached < high)))
    return np.where(bent < low, box.low, np.where(bent > high, box.high, bent))


def maximise(
    evaluate: Callable[[Floats, float], Evaluation],
    at: Evaluation,
    box: Box,
    tolerance: float,
    most: int,
    report: Callable[[Evaluation, float], None] = lambda at, distance: None,
    observed: Callable[[Evaluation], Floats | None] = lambda at: None,
) -> Maximum:
    """Climb from ``at`` until the next step is shorter than ``tolerance`` standard errors.

    ``report`` hears of each point that is reached, and of its distance from the maximum in standard errors.
    ``observed`` gives the observed information, where that is known.
    """
    moved = True
    radius = _FIRST_RADIUS
    secants = list[tuple[Floats, Floats]]()
    for iteration in range(most + 1):
        if (floor := _vanishing(at, box)) is not None:
            trial = evaluate(floor, at.tolerance)
            no_worse = trial.loglik > at.loglik - at.tolerance / 10 - at.loglik_se
            if no_worse and (trial.gradient[floor != at.theta] <= 0).all():
                at = trial
                secants = []
        curvature = _curvature(at, box, secants, observed(at))
        distance = np.sqrt(2 * best_step(at, curvature, box, max(radius, 1.0))[1])
        if at.tolerance > max(tolerance, distance / 3):
            finer = evaluate(at.theta, max(tolerance / 3, distance / 30))
            if not np.isfinite(finer.loglik):
                break
            at = finer
            curvature = _curvature(at, box, secants, observed(at))
            distance = np.sqrt(2 * best_step(at, curvature, box, max(radius, 1.0))[1])
        if moved:
            report(at, distance)
        if distance < tolerance and at.tolerance <= tolerance:
            return Maximum(at, at.error < max(tolerance, 1e-2))
        if radius < 1e-7 or iteration == most:
            # Rounding can stop the search this close to the top, where nothing that is reported would change.
            return Maximum(at, radius < 1e-7 and max(distance, at.error) < 1e-2)
        step, predicted = best_step(at, curvature, box, radius)
        theta = _moved(at.theta, step, box)
        trial = evaluate(theta, max(tolerance / 3, np.sqrt(2 * predicted) / 30))
        length = float(np.linalg.norm(step))
        gain = -np.inf
        if trial.error < max(10 * trial.tolerance, 1e-2):
            gain = trial.loglik - at.loglik
            noise = (at.tolerance + trial.tolerance) / 10 + 1e-9
            # An inexact solver gives the gradient far more precisely than a small difference of likelihoods.
            is_noisy = at.loglik_se > 0 and (length < _SECANT_REACH or abs(gain) < 2 * at.loglik_se)
            if is_noisy or max(predicted, abs(gain)) < noise:
                gain = float((at.gradient + trial.gradient) @ step) / 2
            if length < _SECANT_REACH:
                secants = [*secants, (step, at.gradient - trial.gradient)][-len(step) :]
        moved = gain > 0
        if moved:
            secants = secants if length < _SECANT_REACH else []
            at = trial
        if gain < predicted / 5:
            radius = length / (2 if gain > 0 else 3)
        elif length > 0.9 * radius:
            radius = min(2 * radius, _LARGEST_RADIUS)
    return Maximum(at, False)


def noise_pair(names: Sequence[str], free: Bools) -> Bools:
    """Marks the two if both are ``free``, and else nothing."""
    pair = np.isin(names, (TAU2, DISPERSION)) & free
    return pair & (pair.sum() == 2)


def stepped(theta: Floats, step: Floats, pair: Bools) -> Floats:
    """``theta + step``, bent so that the log of the pair's sum moves in proportion to the step."""
    if not pair.any():
        return theta + step
    shares = _shares(theta, pair)
    overshoot = np.log(shares @ np.exp(step[pair])) - shares @ step[pair]
    return theta + step - overshoot * pair


def sum_and_split(theta: Floats, pair: Bools) -> Floats:
    """Directions as columns: each parameter's own, but for the pair one that moves their sum and one that keeps it."""
    directions = np.eye(len(theta))
    if pair.any():
        first, second = _shares(theta, pair)
        directions[np.ix_(pair, pair)] = [[1, second], [1, -first]]
    return directions


def split_information(theta: Floats, information: Floats, pair: Bools) -> Floats:
    """A first guess at the curvature of the split, which the average information puts at zero."""
    if not pair.any():
        return np.zeros(information.shape)
    logit = np.zeros(len(theta))
    logit[pair] = 1, -1
    evenness = 4 * _shares(theta, pair).prod()
    return _SPLIT_SHARE * abs(pair @ information @ pair) * evenness**2 * np.outer(logit, logit)


def _shares(theta: Floats, pair: Bools) -> Floats:
    return np.exp(theta[pair] - np.logaddexp.reduce(theta[pair]))
