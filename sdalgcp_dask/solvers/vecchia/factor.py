"""Vecchia's prior: with ``A = I - a``, the spatial covariance is ``A^-1 diag(d) A^-T``.

Inside, regions are in Vecchia's order and time is whitened by the Cholesky factor ``L`` of ``R_t``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.solvers.engine import Conditioned, TimeAxis, inside_regions
from sdalgcp_dask.solvers.vecchia import vecchia_kernels
from sdalgcp_dask.solvers.vecchia.sparsity import Sparsity
from sdalgcp_dask.spec.components import PHI, Parameters, field_variance


@dataclass(frozen=True)
class Regressions:
    """Each region's regression on its parents at unit variance, each above its derivative in log phi."""

    weights: Floats  # (2, n, m)
    variances: Floats  # (2, n): conditional
    marginal: Floats  # (2, n): R_ii


class VecchiaCovariance(ABC):
    def __init__(
        self,
        sparsity: Sparsity,
        regressions: Regressions,
        time: TimeAxis,
        parameters: Parameters,
        threads: int = 1,
    ) -> None:
        self.sparsity = sparsity
        self.threads = threads
        self.axis = time
        self.parameters = parameters
        self.a, self.a_slope = regressions.weights
        self.d, self.d_slope = field_variance(parameters) * regressions.variances
        marginal = self.leave(field_variance(parameters) * regressions.marginal.T)
        self.variance: Floats = marginal[:, :1]
        self.variance_slope: Floats = marginal[:, 1:]
        self.variance_inside, self.inside_slopes = inside_regions(parameters, self.variance, self.variance_slope)
        self.time, self.time_slopes = time.correlation(parameters)

    @cached_property
    def time_root(self) -> Floats:
        return np.linalg.cholesky(self.time)

    @abstractmethod
    def condition(self, precision: Floats) -> Conditioned: ...

    def enter(self, values: Floats) -> Floats:
        """A copy in Vecchia's order."""
        return np.ascontiguousarray(values[self.sparsity.order], dtype=float)

    def leave(self, values: Floats) -> Floats:
        out = np.empty(values.shape)
        out[self.sparsity.order] = values
        return out

    def across_time(self, matrix: Floats, columns: Floats) -> Floats:
        return columns if len(matrix) == 1 else matrix @ columns

    def add_from_parents(self, weights: Floats, source: Floats, out: Floats, sign: float = 1.0) -> Floats:
        flat = source.reshape(len(out), -1), out.reshape(len(out), -1)
        vecchia_kernels.from_parents(self.sparsity.parents, self.sparsity.counts, weights, sign, *flat)
        return out

    def add_to_parents(self, weights: Floats, source: Floats, out: Floats, sign: float = 1.0) -> Floats:
        flat = source.reshape(len(out), -1), out.reshape(len(out), -1)
        vecchia_kernels.to_parents(self.sparsity.parents, self.sparsity.counts, weights, sign, *flat)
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

    def in_space_times(self, alpha: Floats) -> tuple[Floats, Floats]:
        """The covariance in space times columns (n, k), and the derivative of that in log phi."""
        d = self.d[:, None]
        d_slope = self.d_slope[:, None]
        half = self.solve_up(self.a, self.enter(alpha))
        whole = self.solve_down(self.a, d * half)
        half_slope = self.solve_up(self.a, self.add_to_parents(self.a_slope, half, np.zeros_like(half)))
        slope = self.add_from_parents(self.a_slope, whole, d_slope * half + d * half_slope)
        return self.leave(whole), self.leave(self.solve_down(self.a, slope))

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        whole, slope = self.in_space_times(alpha)
        return {name: whole @ matrix for name, matrix in self.time_slopes.items()} | {PHI: slope @ self.time}

    def colour(self, normals: Floats) -> Floats:
        whitened = self.solve_down(self.a, np.sqrt(self.d)[:, None, None] * self.enter(normals))
        return self.leave(self.across_time(self.time_root, whitened))
