"""The search for the maximum: a start, passes over the cells, a grid of phi, and the tilted fixed point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Setting
from sdalgcp_dask.inference.newton import Box, Maximum, best_step, maximise

_MOST_PASSES = 40
_LONGEST_MOVE = 3.0  # of beta between passes, in standard deviations of the covariate term inside a region
_FAINT = 3.0  # information on the log of a variance
_SETTLED = 0.01  # standard errors


@dataclass(frozen=True)
class Found:
    at: Evaluation
    setting: Setting
    converged: bool


class Search:
    """``guesses`` lists starting values for each range. ``most`` limits each run of Newton steps."""

    def __init__(
        self,
        likelihood: Likelihood,
        guesses: Mapping[str, Sequence[float]],
        most: int,
        log: Callable[[str], None] = lambda message: None,
    ) -> None:
        self.likelihood, self.guesses, self.most, self.log = likelihood, guesses, most, log
        self.problem = problem = likelihood.problem
        self.box = Box(likelihood.names, *np.log(np.reshape(list(problem.bounds.values()), (-1, 2))).T)
        self.size = int(problem.observations.seen.sum())
        self.tolerance = (1e-5 if self.size <= 5000 else 1e-3) * (1 if likelihood.names else 0.01)
        self.rough = 0.01 * np.sqrt(self.size) + 0.05

    def run(self, box: Box, start: Found | None = None) -> Found:
        if start is None:
            setting = Setting((0.0,) * len(self.problem.varying))
            at = self._first_guess(box, setting)
        else:
            setting = start.setting
            at = self._evaluate(np.clip(start.at.theta, box.low, box.high), setting, self.rough)
        found = self._settle_passes(at, setting, box)
        return self._settle_tilt(found, box) if self.problem.tilted and len(self.problem.varying) else found

    def resume(self, theta: Floats, setting: Setting) -> Found:
        """A start at a maximum that is already known."""
        return Found(self._evaluate(theta, setting, self.rough), setting, True)

    def over_grid(self, grid: Sequence[float], start: Found | None = None) -> list[Found]:
        """The maximum at each fixed phi, found by working outwards from the middle or from ``start``."""
        logs, found = np.log(grid), dict[int, Found]()
        centre = np.median(logs) if start is None else start.at.theta[self.box.names.index("phi")]
        first = int(np.argmin(np.abs(logs - centre)))
        for node in [*range(first, len(grid)), *range(first - 1, -1, -1)]:
            neighbour = found.get(node - 1 if node > first else node + 1, start)
            found[node] = self.run(self.box.fixing("phi", logs[node]), neighbour)
        return [found[node] for node in range(len(grid))]

    def _evaluate(self, theta: Floats, setting: Setting, tolerance: float) -> Evaluation:
        at = self.likelihood(theta, setting, tolerance)
        if not np.isfinite(at.loglik):
            raise InputError(
                "The likelihood cannot be computed for these data. Look for a wrong offset, a covariate with "
                "extreme values, or a fixed phi in the wrong unit."
            )
        return at

    def _first_guess(self, box: Box, setting: Setting) -> Evaluation:
        variances = [name for name in box.names if name in ("sigma2", "tau2")]
        values = {name: options[len(options) // 2] for name, options in self.guesses.items()}
        values |= dict.fromkeys(variances, self._spare_variance() / max(len(variances), 1))
        theta = np.clip(np.log([values[name] for name in box.names]), box.low, box.high)
        return self._scan(self._evaluate(theta, setting, self.rough), setting, box)

    def _spare_variance(self) -> float:
        """What a least-squares fit to the first sites leaves, beyond their own noise."""
        seen, sites = self.problem.observations.seen, self.problem.observations.first_sites()
        noise, columns = 1 / sites.precision[seen], self.problem.columns[seen]
        root = 1 / np.sqrt(noise + 0.1)
        columns = columns * root[:, None] / (np.abs(columns).max(axis=0) + 1e-300)
        target = sites.location[seen] * root
        residual = (target - columns @ np.linalg.lstsq(columns, target)[0]) / root
        return float(np.clip(np.average(residual**2 - noise, weights=root**4), 0.1, 10))

    def _scan(self, at: Evaluation, setting: Setting, box: Box) -> Evaluation:
        """Try each guess at phi, and keep the one that promises most once the variances have moved."""
        if "phi" not in box.names or box.low[where := box.names.index("phi")] == box.high[where]:
            return at
        trials = [at]
        for guess in np.clip(np.log(self.guesses["phi"]), box.low[where], box.high[where]):
            if guess != at.theta[where]:
                theta = np.where(np.arange(len(at.theta)) == where, guess, at.theta)
                trials.append(self.likelihood(theta, setting, self.rough))

        def promise(trial: Evaluation) -> float:
            if not np.isfinite(trial.loglik):
                return -np.inf
            if box.field_is_absent(trial.theta):
                own = box.names.index("sigma2")
                return float(trial.gradient[own] / np.sqrt(abs(trial.information[own, own]) + 1e-300))
            return trial.loglik + best_step(trial, trial.information, box.fixing("phi", trial.theta[where]), 1.0)[1]

        return max(trials, key=promise)

    def _climb(self, at: Evaluation, setting: Setting, box: Box, tolerance: float) -> Maximum:
        def evaluate(theta: Floats, accuracy: float) -> Evaluation:
            trial = self.likelihood(theta, setting, accuracy)
            values = ", ".join(f"{name} {value:.4g}" for name, value in zip(box.names, np.exp(theta), strict=True))
            self.log(f"optimiser: log-likelihood {trial.loglik:.3f}  {values}")
            return trial

        top = maximise(evaluate, at, box, tolerance, self.most)
        for variances in (("sigma2",), ("sigma2", "tau2")):
            # A variance that the data hardly show may be a local maximum, below the model without it.
            chosen = np.isin(box.names, variances) & (top.at.theta > box.low)
            if chosen.any() and (np.diag(top.at.information)[chosen] < _FAINT).all():
                without = self.likelihood(np.where(chosen, box.low, top.at.theta), setting, self.rough)
                if without.loglik > top.at.loglik:
                    top = maximise(evaluate, without, box, tolerance, self.most)
        if box.field_is_absent(top.at.theta):
            # A variance at zero for one range may leave zero for another.
            other, own = self._scan(top.at, setting, box), box.names.index("sigma2")
            if other.gradient[own] > 0:
                theta = np.where(np.arange(len(other.theta)) == own, np.log(0.01), other.theta)
                again = maximise(evaluate, self._evaluate(theta, setting, self.rough), box, tolerance, self.most)
                top = max(top, again, key=lambda each: each.at.loglik)
        return top

    def _settle_passes(self, at: Evaluation, setting: Setting, box: Box) -> Found:
        """Maximise on the expansion, move its anchor there, and repeat until the move no longer matters."""
        varying = self.problem.varying
        if not len(varying):
            top = self._climb(at, setting, box, self.tolerance)
            return Found(top.at, setting, top.converged)
        for _ in range(_MOST_PASSES):
            errors, spread = self._move(at, setting.anchor)
            near = spread < 0.05 and spread * errors < 0.1
            top = self._climb(at, setting, box, self.tolerance if near else max(self.rough, 0.1))
            errors, spread = self._move(top.at, setting.anchor)
            # The expansion's slope is off by the square of the move, and its curvature by the move.
            if near and spread < 0.01 and errors * spread < max(self.tolerance, 1e-4):
                return Found(top.at, setting, top.converged)
            move = (top.at.beta[varying] - setting.anchor) / max(1.0, spread / _LONGEST_MOVE)
            setting = self._next_anchor(top.at.theta, setting, move, check=spread > 0.3)
            at = self._evaluate(top.at.theta, setting, self.rough)
        return Found(at, setting, False)

    def _next_anchor(self, theta: Floats, setting: Setting, move: Floats, check: bool) -> Setting:
        """A long move is shortened until the true likelihood gains by it."""
        before = self.likelihood(theta, replace(setting, held=True), self.rough).loglik if check else -np.inf
        for _ in range(6):
            moved = replace(setting, anchor=tuple(map(float, setting.anchor + move)))
            if not check or self.likelihood(theta, replace(moved, held=True), self.rough).loglik > before - self.rough:
                break
            move = move / 3
        return moved

    def _move(self, at: Evaluation, anchor: Sequence[float]) -> tuple[float, float]:
        """How far beta is from an anchor: in standard errors, and in the spread that it adds inside a region."""
        varying = self.problem.varying
        shift = at.beta[varying] - anchor
        errors = np.abs(shift) / np.linalg.norm(at.beta_root[varying], axis=1)
        return float(errors.max()), float(np.sqrt(abs(shift @ at.within[np.ix_(varying, varying)] @ shift)))

    def _settle_tilt(self, found: Found, box: Box) -> Found:
        for _ in range(_MOST_PASSES):
            if found.setting.tilt is not None and self._move(found.at, found.setting.tilt)[0] < _SETTLED:
                return found
            anchor = tuple(map(float, found.at.beta[self.problem.varying]))
            setting = Setting(anchor, tilt=anchor)
            found = self._settle_passes(self._evaluate(found.at.theta, setting, self.rough), setting, box)
        return replace(found, converged=False)
