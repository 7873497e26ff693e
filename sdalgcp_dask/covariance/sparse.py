"""The sparse engine: Vecchia's approximation on the region means, at a cost linear in their number.

With ``A = I - a``, the spatial covariance is ``A^-1 diag(d) A^-T``. An incomplete factor of the posterior precision
gives the log-determinant and the marginal variances, and preconditions the solves, which are exact for this prior.
Inside, regions are in the pattern's order and time is whitened by the Cholesky factor ``L`` of ``R_t``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance import block_kernels, vecchia_kernels
from sdalgcp_dask.covariance.engine import ONE_TIME, Breakdown, Parameters, TimeAxis
from sdalgcp_dask.covariance.matern import jitter
from sdalgcp_dask.covariance.pair_table import PairTable
from sdalgcp_dask.covariance.pattern import Pattern
from sdalgcp_dask.threads import over_ranges, thread_map

_MOST_STEPS = 500


@dataclass(frozen=True)
class Regressions:
    """Each region's regression on its parents at unit variance, each above its derivative in log phi."""

    weights: Floats  # (2, n, m)
    variances: Floats  # (2, n): conditional
    marginal: Floats  # (2, n): R_ii


@dataclass(frozen=True)
class SparseEngine:
    pattern: Pattern
    pairs: PairTable
    kappa: float
    time: TimeAxis = ONE_TIME
    threads: int = 1
    _latest: dict[float, Regressions] = field(default_factory=dict, repr=False)

    def prior(self, parameters: Parameters) -> "SparsePrior":
        phi = parameters["phi"]
        if phi not in self._latest:
            self._latest.clear()
            self._latest[phi] = self.regressions(phi)
        return SparsePrior(self.pattern, self._latest[phi], self.time, parameters, self.threads)

    def regressions(self, phi: float) -> Regressions:
        pattern, extra = self.pattern, jitter(self.kappa)
        value, slope = self.pairs.correlations(phi, self.kappa, self.threads)
        weights, variances = np.zeros((2, *pattern.parents.shape)), np.empty((2, len(pattern.order)))
        layout = pattern.parents, pattern.counts, pattern.row_starts, pattern.slots

        def fill(start: int, stop: int) -> None:
            vecchia_kernels.regress_on_parents(*layout, value, slope, extra, start, stop, weights, variances)

        over_ranges(fill, len(pattern.order), self.threads, size=512)
        own = pattern.row_starts[1:] - 1
        return Regressions(weights, variances, np.stack([value[own], slope[own]]) * (1 + extra))


class SparsePrior:
    def __init__(
        self,
        pattern: Pattern,
        regressions: Regressions,
        time: TimeAxis,
        parameters: Parameters,
        threads: int = 1,
    ) -> None:
        self.pattern, self.threads = pattern, threads
        self.a, self.a_slope = regressions.weights
        self.d, self.d_slope = parameters["sigma2"] * regressions.variances
        marginal = self.leave(parameters["sigma2"] * regressions.marginal.T)
        self.variance: Floats = marginal[:, :1]
        self.variance_slope: Floats = marginal[:, 1:]
        self.time, self.time_slope = time.correlation(parameters)
        self.time_root = np.linalg.cholesky(self.time)

    def enter(self, values: Floats) -> Floats:
        """A copy in the pattern's order."""
        return np.ascontiguousarray(values[self.pattern.order], dtype=float)

    def leave(self, values: Floats) -> Floats:
        out = np.empty(values.shape)
        out[self.pattern.order] = values
        return out

    def across_time(self, matrix: Floats, columns: Floats) -> Floats:
        return columns if len(matrix) == 1 else matrix @ columns

    def add_from_parents(self, weights: Floats, source: Floats, out: Floats, sign: float = 1.0) -> Floats:
        flat = source.reshape(len(out), -1), out.reshape(len(out), -1)
        vecchia_kernels.from_parents(self.pattern.parents, self.pattern.counts, weights, sign, *flat)
        return out

    def add_to_parents(self, weights: Floats, source: Floats, out: Floats, sign: float = 1.0) -> Floats:
        flat = source.reshape(len(out), -1), out.reshape(len(out), -1)
        vecchia_kernels.to_parents(self.pattern.parents, self.pattern.counts, weights, sign, *flat)
        return out

    def solve_down(self, weights: Floats, values: Floats) -> Floats:
        """``(I - weights)^-1 values``, in place."""
        return self.add_from_parents(weights, values, values)

    def solve_up(self, weights: Floats, values: Floats) -> Floats:
        """``(I - weights)^-T values``, in place."""
        return self.add_to_parents(weights, values, values)

    def precision_product(self, columns: Floats) -> Floats:
        innovations = self.add_from_parents(self.a, columns, columns.copy(), -1.0)
        innovations /= self.d[:, None, None]
        return self.add_to_parents(self.a, innovations, innovations.copy(), -1.0)

    def condition(self, precision: Floats) -> "SparsePosterior":
        return SparsePosterior(self, precision)

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        d, d_slope = self.d[:, None], self.d_slope[:, None]
        half = self.solve_up(self.a, self.enter(alpha))
        whole = self.solve_down(self.a, d * half)
        half_slope = self.solve_up(self.a, self.add_to_parents(self.a_slope, half, np.zeros_like(half)))
        slope = self.add_from_parents(self.a_slope, whole, d_slope * half + d * half_slope)
        products = {"sigma2": whole @ self.time, "phi": self.solve_down(self.a, slope) @ self.time}
        if len(self.time) > 1:
            products["nu"] = whole @ self.time_slope
        return {name: self.leave(product) for name, product in products.items()}

    def colour(self, normals: Floats) -> Floats:
        whitened = self.solve_down(self.a, np.sqrt(self.d)[:, None, None] * self.enter(normals))
        return self.leave(self.across_time(self.time_root, whitened))


class SparsePosterior:
    def __init__(self, prior: SparsePrior, precision: Floats) -> None:
        self._prior, self._precision = prior, precision
        ordered = prior.enter(precision)
        self._gradient: dict[str, float] = {}
        if precision.shape[1] == 1:
            self.logdet, variance = self._factorise(ordered)
        else:
            self.logdet, variance = self._factorise_blocks(ordered)
        if not (np.isfinite(self.logdet) and np.isfinite(variance).all()):
            raise Breakdown("the incomplete factor is not positive definite")
        self.variance = prior.leave(variance)

    def _factorise(self, precision: Floats) -> tuple[float, Floats]:
        prior, pattern = self._prior, self._prior.pattern
        model = pattern.parents, pattern.counts, pattern.slots, prior.a, prior.d
        count, most = pattern.parents.shape
        own, cross, variance = precision[:, 0].copy(), np.zeros((count, most + 1)), np.empty(count)
        vecchia_kernels.eliminate(*model, own, cross)
        self._gradient["sigma2"], self._gradient["phi"] = vecchia_kernels.invert(
            *model, prior.a_slope, prior.d_slope, own, cross, variance, np.zeros(cross.shape)
        )
        conditional = prior.d / (1 + prior.d * own)
        scale, weight = conditional[:, None, None], precision[..., None]
        self._observe = lambda columns: weight * columns
        self._precondition = lambda columns: prior.solve_down(cross, scale * prior.solve_up(cross, columns.copy()))
        return float(np.log1p(prior.d * own).sum()), np.maximum(variance, conditional)[:, None]

    def _factorise_blocks(self, precision: Floats) -> tuple[float, Floats]:
        prior, pattern, root = self._prior, self._prior.pattern, self._prior.time_root
        model = pattern.parents, pattern.counts, pattern.slots, prior.a, prior.d
        weighted = root.T * precision[:, None, :]
        observed = weighted @ root
        own, gain, variance = observed.copy(), np.empty(observed.shape), np.empty(observed.shape)
        cross = np.zeros((*pattern.parents.shape, *root.shape))
        logdet = block_kernels.eliminate(*model, own, cross, gain)
        self._gradient["sigma2"], self._gradient["phi"] = block_kernels.invert(
            *model, prior.a_slope, prior.d_slope, own, cross, gain, variance, np.zeros(cross.shape)
        )
        # Nu enters only through the whitened data precision L' W L, and L may change by dR_t L^-T / 2.
        by_root = (variance @ weighted).sum(axis=0) @ prior.time_slope
        self._gradient["nu"] = float(np.trace(np.linalg.solve(root.T, by_root)))

        def precondition(columns: Floats) -> Floats:
            solved = columns.copy()
            block_kernels.solve(pattern.parents, pattern.counts, cross, prior.d, gain, solved)
            return solved

        self._observe, self._precondition = (lambda columns: observed @ columns), precondition
        return logdet, np.maximum(((root @ variance) * root).sum(axis=2), 0)

    def logdet_gradient(self) -> dict[str, float]:
        return self._gradient

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        prior, root, weight = self._prior, self._prior.time_root, self._precision[..., None]
        mean = np.empty(data.shape)

        def solve(group: slice) -> None:
            target = prior.across_time(root.T, prior.enter(weight * data[..., group]))
            guess = None
            if start is not None:
                guess = prior.across_time(np.linalg.inv(root), prior.enter(start[..., group]))
            whitened = _conjugate_gradients(self._apply, self._precondition, target, guess, tolerance)
            mean[prior.pattern.order, :, group] = prior.across_time(root, whitened)

        # The groups do not depend on the threads, so neither does any digit of the result.
        width = data.shape[2]
        size = 32 if width >= 16 or data[..., 0].size < 5000 else max(1, width // 4)
        thread_map(solve, [slice(k, k + size) for k in range(0, width, size)], prior.threads)
        return mean, weight * (data - mean)

    def _apply(self, columns: Floats) -> Floats:
        return self._prior.precision_product(columns) + self._observe(columns)


def _conjugate_gradients(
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
        improved, previous = precondition(residual), error
        error = dots(residual, improved)
        direction *= error / np.maximum(previous, 1e-300)
        direction += improved
    raise Breakdown("conjugate gradients did not converge")
