"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.solvers.engine import Breakdown

_MOST_STEPS = 500


def conjugate_gradients(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    target: Floats,
    guess: Floats | None,
    tolerance: float,
) -> Floats:
    """Solve for each column of ``target`` (n, T, k), to a relative error in the system's own norm."""

    def dots(left: Floats, right: Floats) -> Floats:
        return np.einsum("itk,itk->k", left, right)

    solution = np.zeros(target.shape) if guess is None else guess
    residual = target.copy() if guess is None else target - apply(guess)
    direction = precondition(residual)
    error = dots(residual, direction)
    enough = tolerance**2 * np.maximum(np.abs(dots(target, solution)), error) + 1e-280
    for _ in range(_MOST_STEPS):
        if not np.isfinite(error).all():
            break
        if (error <= enough).all():
            return solution
        image = apply(direction)
        step = error / np.maximum(dots(direction, image), 1e-300)
        solution += step * direction
        residual -= step * image
        improved = precondition(residual)
        previous = error
        error = dots(residual, improved)
        direction *= error / np.maximum(previous, 1e-300)
        direction += improved
    raise Breakdown("conjugate gradients did not converge")
