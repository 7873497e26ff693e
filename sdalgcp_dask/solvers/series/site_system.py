"""Solves with the posterior precision ``H = K^-1 + W`` over all regions and times, by conjugate gradients.

The preconditioner is the modes' covariance, with each region's own chain over time exchanged for that of ``H``. Both
chains are taken as tridiagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.solvers.series import mode_kernels
from sdalgcp_dask.solvers.series.modes import TemporalModes
from sdalgcp_dask.solvers.series.site_space import SiteSpace

_MOST_STEPS = 2000


@dataclass(frozen=True)
class Solved:
    solution: Floats
    residual: Floats
    steps: list[float]  # the length of each
    errors: list[float]  # the residual's square in the preconditioner's norm, before each step and at the end

    def log_quadrature(self) -> float:
        """Lanczos's ``g' log(S) g``, where ``S`` is the preconditioned system and ``g`` its target."""
        if not self.steps:
            return 0.0
        steps = np.array(self.steps)
        decay = (np.array(self.errors[1:]) / self.errors[:-1])[:-1]
        diagonal = 1 / steps + np.append(0, decay / steps[:-1])
        nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(decay) / steps[:-1])
        return float(self.errors[0] * vectors[0] ** 2 @ np.log(nodes))


class SiteSystem:
    """Arrays are padded, as in ``site_space``."""

    def __init__(self, modes: TemporalModes, prior: SiteSpace, precision: Floats) -> None:
        self.modes = modes
        self.prior = prior
        self.precision = precision
        self.diagonal: Floats = self.prior.stiffness + precision
        pivots, self._own = prior.chain_factors(precision, modes.solver_type)
        modal_pivots, self._modal = prior.chain_factors(modes.precision, modes.solver_type)
        self._scale: Floats = np.sqrt(modal_pivots / pivots).astype(modes.solver_type)

    @cached_property
    def preconditioner_logdet(self) -> float:
        """Less that of the prior's precision."""
        return self.modes.logdet - 2 * float(np.log(self._scale, dtype=float).sum())

    def target_like(self, modal: Floats) -> Floats:
        """From noise whose covariance is the modes' precision, to noise with the preconditioner's."""
        out = np.empty(modal.shape)
        mode_kernels.exchange(self._modal, 1 / self._scale.astype(float), self._own, modal, out)
        return out

    def solution_like(self, modal: Floats) -> Floats:
        """From a draw of the modes' posterior to one of the preconditioner's."""
        out = np.empty(modal.shape)
        mode_kernels.exchange_back(self._own, self._scale, self._modal, modal, out)
        return out

    def _precondition(self, residual: Floats, scratch: Floats, out: Floats) -> float:
        values, spare = scratch
        mode_kernels.exchange(self._own, self._scale, self._modal, residual, values)
        self.modes.solve(values, spare)
        mode_kernels.exchange_back(self._own, self._scale, self._modal, values, out)
        return float(np.vdot(residual, out))

    def _apply(self, values: Floats, scratch: Floats, out: Floats) -> float:
        self.prior.precision_times(values, scratch, out)
        return mode_kernels.add_product(self.precision.ravel(), values.ravel(), out.ravel())

    def solve(
        self, target: Floats, error: float, guess: Floats | None = None, share: float = 0.0, misfit: float = 0.0
    ) -> Solved:
        """Solve until the error in the norm of ``H`` is ``error``.

        A smoother lowers a penalised sum of squares, which is ``misfit`` for a solution of zero. It may also stop when
        the error is a ``share`` of the root of what is left of that.
        """
        scratch, image, direction = (np.empty(target.shape) for _ in range(3))
        in_modes: Floats = np.empty((2, *target.shape), self.modes.solver_type)
        solution = np.zeros(target.shape) if guess is None else guess
        residual = target.copy()
        if guess is not None:
            self._apply(guess, scratch, image)
            residual -= image
            misfit -= float(np.vdot(guess, target) + np.vdot(guess, residual))
        steps: list[float] = []
        errors = [self._precondition(residual, in_modes, direction)]
        while np.isfinite(errors[-1]) and len(steps) < _MOST_STEPS:
            if errors[-1] <= max(error**2, share**2 * misfit, 1e-26 * errors[0]):
                return Solved(solution, residual, steps, errors)
            steps.append(errors[-1] / self._apply(direction, scratch, image))
            mode_kernels.advance(steps[-1], direction.ravel(), image.ravel(), solution.ravel(), residual.ravel())
            misfit -= steps[-1] * errors[-1]
            errors.append(self._precondition(residual, in_modes, image))
            mode_kernels.turn(errors[-1] / errors[-2], image.ravel(), direction.ravel())
        raise Breakdown("conjugate gradients did not converge")
