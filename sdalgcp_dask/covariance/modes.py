"""The posterior when the sites' precision has rank one, ``W_it = w_i v_t``.

With ``K_t = L L'`` and ``L' diag(v) L = U diag(lambda) U'``, the field is ``z M'`` for ``M = L U``. The columns of
``z``, its temporal modes, are then independent, and mode ``k`` is a spatial problem with precisions ``lambda_k w``.

Arrays are (n, width), in the pattern's order. The width is T, padded with zeros to suit the kernels.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, solve_triangular

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance import mode_kernels
from sdalgcp_dask.covariance.engine import Breakdown, without_own_site
from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.covariance.sparse import SparsePrior
from sdalgcp_dask.threads import thread_map

_LANES = 16  # the kernels' loops take this many numbers at a step, and are slow on a remainder
MODES_AT_ONCE = 32
_STIFFEST_IN_SINGLE = 1e7
_ROUNDS = 8  # of matching the margins


def padded_width(times: int) -> int:
    return -(-times // _LANES) * _LANES


class SiteSpace(SparsePrior):
    """The prior's precision ``R^-1 kron K_t^-1``, on padded arrays."""

    @property
    def width(self) -> int:
        return padded_width(len(self.time))

    def padded(self, values: Floats) -> Floats:
        """From (n, T) in the regions' order."""
        out = np.zeros((len(values), self.width))
        out[:, : len(self.time)] = values[self.pattern.order]
        return out

    def unpadded(self, values: Floats) -> Floats:
        return self.leave(values[:, : len(self.time)])

    def square(self, matrix: Floats) -> Floats:
        """A matrix over times, padded."""
        return np.pad(matrix, (0, self.width - len(matrix)))

    @cached_property
    def inverse_root(self) -> Floats:
        """``L^-1``, padded."""
        return self.square(solve_triangular(self.time_root, np.eye(len(self.time)), lower=True))

    @cached_property
    def time_precision(self) -> Floats:
        precision = self.inverse_root.T @ self.inverse_root
        # Far from the diagonal it can decay to denormal numbers, which are slow.
        return np.where(np.abs(precision) < 1e-100, 0, precision)

    @cached_property
    def stiffness_factors(self) -> tuple[Floats, Floats]:
        """The diagonals of the precisions in space and in time. The second is 1 in the padding."""
        linked = self.pattern.parents >= 0
        from_children = (self.a**2 / self.d[:, None])[linked]
        in_space = 1 / self.d + np.bincount(self.pattern.parents[linked], from_children, len(self.d))
        in_time = np.diag(self.time_precision).copy()
        in_time[len(self.time) :] = 1
        return in_space, in_time

    @cached_property
    def stiffness(self) -> Floats:
        """The precision of each site's field given all the rest of the field."""
        return np.outer(*self.stiffness_factors)

    def precision_times(self, values: Floats, scratch: Floats, out: Floats) -> Floats:
        mode_kernels.spatial_precision(self.pattern.parents, self.pattern.counts, self.a, self.d, values, scratch)
        return np.matmul(scratch, self.time_precision, out=out)

    def precision_root_times(self, normals: Floats) -> Floats:
        """From white noise to noise whose covariance is the prior's precision."""
        innovations = normals / np.sqrt(self.d)[:, None]
        return self.add_to_parents(self.a, innovations, innovations.copy(), -1.0) @ self.inverse_root


def rank_one(prior: SiteSpace, precision: Floats) -> tuple[Floats, Floats]:
    """``w`` and ``v`` that keep each region's and each time's sum of ``W / (stiffness + W)``.

    So weak sites are averaged, and a huge count weighs no more than any other that pins the field down.
    """
    in_space, in_time = prior.stiffness_factors
    share = precision / (prior.stiffness + precision)
    wanted = share.sum(axis=1), share.sum(axis=0)
    odds = np.ones(len(in_space)), wanted[1] / len(in_space)
    sums = np.empty(len(in_space)), np.empty(len(in_time))
    totals = len(prior.time), len(in_space)
    for side in (0, 1) * _ROUNDS:
        mode_kernels.saturation_margins(*odds, *sums)
        # Matching the odds of the two sums is exact when a row's shares are equal.
        rest = (totals[side] * (1 + 1e-9) - sums[side]) / (totals[side] * (1 + 1e-9) - wanted[side])
        odds[side][:] *= rest * wanted[side] / np.maximum(sums[side], 1e-300)
    return odds[0] * in_space, odds[1] * in_time


class TemporalModes:
    """The rank-one model nearest to ``reference``, with an incomplete factor for each mode."""

    def __init__(self, prior: SiteSpace, reference: Floats) -> None:
        self.prior = prior
        self.reference = reference
        by_region, by_time = rank_one(prior, reference)
        self.precision: Floats = np.outer(by_region, by_time)
        root = prior.time_root
        strengths, rotation = eigh((root.T * by_time[: len(root)]) @ root, driver="evd")
        self.rotation = prior.square(rotation)
        self.shapes = prior.square(root @ rotation)
        self._factorise(by_region, np.pad(np.maximum(strengths, 0), (0, prior.width - len(root))))
        if not np.isfinite(self.logdet + self.variance.sum()):
            raise Breakdown("the incomplete factor is not positive definite")

    def _factorise(self, by_region: Floats, strengths: Floats) -> None:
        prior = self.prior
        links = prior.pattern.parents, prior.pattern.counts, prior.pattern.slots
        count, most = prior.a.shape
        # Single precision halves the memory and the traffic. It only perturbs a preconditioner.
        self._weights = np.empty((count, most, prior.width), np.float32)
        absorbed = np.empty((count, prior.width))
        variance = np.empty((count, prior.width))
        self._slopes = np.empty((2, prior.width))

        def factorise(first: int) -> None:
            run = slice(first, first + MODES_AT_ONCE)
            own = np.outer(by_region, strengths[run])
            cross = np.zeros((count, most, own.shape[1]))
            mode_kernels.eliminate(*links, prior.a, prior.d, own, cross)
            mode_kernels.posterior_weights(prior.a, prior.d, cross, first, self._weights)
            found = np.empty(own.shape), np.zeros((2, own.shape[1]))
            mode_kernels.invert(*links, prior.a, prior.d, prior.a_slope, prior.d_slope, own, cross, *found)
            variance[:, run], self._slopes[:, run] = found
            absorbed[:, run] = prior.d[:, None] * own

        thread_map(factorise, range(0, prior.width, MODES_AT_ONCE), prior.threads)
        self._conditional = prior.d[:, None] / (1 + absorbed)
        self.logdet = float(np.log1p(absorbed).sum())
        self.variance: Floats = np.maximum(variance, self._conditional) @ (self.shapes**2).T

    @cached_property
    def _duals(self) -> Floats:
        """``M^-1``."""
        return self.rotation.T @ self.prior.inverse_root

    @cached_property
    def cavity_variance(self) -> Floats:
        """Of each site's field, given the other sites."""
        return self.bounded(without_own_site(self.variance, self.precision))

    def bounded(self, cavity_variance: Floats) -> Floats:
        """A cavity is no narrower than if the rest of the field were known, and no wider than the prior."""
        ceiling = 1.1 * self.prior.variance[self.prior.pattern.order]
        return np.minimum(np.maximum(cavity_variance, 1 / self.prior.stiffness), ceiling)

    @cached_property
    def logdet_gradient(self) -> dict[str, float]:
        times = len(self.prior.time)
        duals = self._duals[:times, :times]
        by_time = (duals.T * self._slopes[0, :times]) @ duals
        gradient = {name: float(np.vdot(by_time, slope)) for name, slope in self.prior.time_slopes.items()}
        return gradient | {PHI: float(self._slopes[1].sum())}

    @cached_property
    def solver_type(self) -> type:
        """Single precision is twice as fast, and will do unless a stiff prior would magnify its rounding."""
        in_space, in_time = self.prior.stiffness_factors
        stiffest = in_space.max() * in_time.max() * self.prior.variance.max()
        return np.float32 if stiffest < _STIFFEST_IN_SINGLE else np.float64

    @cached_property
    def _solver_arrays(self) -> tuple[Floats, Floats]:
        # Entries this small would be denormal in products, which is slow.
        shapes = np.where(np.abs(self.shapes) < 1e-15, 0, self.shapes)
        return shapes.astype(self.solver_type), self._conditional.astype(self.solver_type)

    def solve(self, values: Floats, scratch: Floats) -> None:
        """Multiply in place by the factorised posterior covariance. Both arrays are of ``solver_type``."""
        links = self.prior.pattern.parents, self.prior.pattern.counts
        shapes, conditional = self._solver_arrays
        np.matmul(values, shapes, out=scratch)
        mode_kernels.pass_up(*links, self._weights, 1.0, scratch, scratch)
        mode_kernels.pass_down(*links, self._weights, conditional, scratch)
        np.matmul(scratch, shapes.T, out=values)

    def precision_root_times(self, normals: Floats) -> Floats:
        """From white noise to noise whose covariance is the inverse of what ``solve`` multiplies by."""
        # Rotating the noise into the modes makes the result blind to the signs that LAPACK gives them.
        innovations = normals @ self.rotation / np.sqrt(self._conditional)
        out = innovations.copy()
        mode_kernels.pass_up(
            self.prior.pattern.parents, self.prior.pattern.counts, self._weights, -1.0, innovations, out
        )
        return out @ self._duals
