"""The posterior when the sites' precision has rank one, ``W_it = w_i v_t``.

With ``K_t = L L'`` and ``L' diag(v) L = U diag(lambda) U'``, the field is ``z M'`` for ``M = L U``. The columns of
``z``, its temporal modes, are then independent, and mode ``k`` is a spatial problem with precisions ``lambda_k w``.

With region effects, the model's prior is altered so that the last mode is a constant series. They are then that mode's
nugget. Arrays are padded, as in ``site_space``.
"""

import numpy as np
from scipy.linalg import eigh

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property, thread_map
from sdalgcp_dask.covariance.lanes import LANES
from sdalgcp_dask.solvers.engine import Breakdown, without_own_site
from sdalgcp_dask.solvers.folding import FoldedSites
from sdalgcp_dask.solvers.series import mode_kernels
from sdalgcp_dask.solvers.series.site_space import SiteSpace
from sdalgcp_dask.solvers.vecchia.factor import VecchiaCovariance
from sdalgcp_dask.spec.components import PHI, REGIONAL

MODES_AT_ONCE = 32
_STIFFEST_IN_SINGLE = 1e7
_ROUNDS = 8  # of matching the margins


def rank_one(prior: SiteSpace, precision: Floats) -> tuple[Floats, Floats]:
    """``w`` and ``v`` that keep each region's and each time's sum of ``W / (stiffness + W)``.

    So weak sites are averaged, and a huge count weighs no more than any other that pins the field down.
    """
    in_space, in_time = prior.stiffness_factors
    share = precision / (np.outer(in_space, in_time) + precision)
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


def _find_modes(prior: SiteSpace, by_time: Floats) -> tuple[Floats, Floats]:
    """``lambda`` and ``U``."""
    seen = (prior.time_root.T * by_time) @ prior.time_root
    if prior.levels is None:
        return eigh(seen, driver="evd")
    # The constant series is an eigenvector already. Raising its eigenvalue puts it last, and parts it from any equals.
    direction = prior.levels.direction[: len(seen)]
    raised = np.trace(seen) + 1e-100
    strengths, rotation = eigh(seen + raised * np.outer(direction, direction), driver="evd")
    strengths[-1] = direction @ seen @ direction
    rotation[:, -1] = direction
    return strengths, rotation


class ModeFactors:
    """An incomplete factor for each of many problems in space that share a prior."""

    def __init__(self, prior: VecchiaCovariance, seen: Floats) -> None:
        """``seen`` (n, a multiple of ``LANES``) holds the precision of each one's sites, and is overwritten."""
        self._links = prior.sparsity.parents, prior.sparsity.counts
        width = seen.shape[1]
        links = *self._links, prior.sparsity.slots
        count, most = prior.a.shape
        runs = width // LANES
        # Single precision halves the memory and the traffic. It only perturbs a preconditioner.
        self.weights = mode_kernels.empty_lanes(count * most * runs, np.dtype(np.float32)).reshape(
            runs, count, most, -1
        )
        absorbed = seen
        variance = np.empty((count, width))
        self.slopes = np.empty((2, width))

        def factorise(first: int) -> None:
            run = slice(first, first + MODES_AT_ONCE)
            own = seen[:, run].copy()
            cross = np.zeros((count, most, own.shape[1]))
            mode_kernels.eliminate(*links, prior.a, prior.d, own, cross)
            mode_kernels.posterior_weights(prior.a, prior.d, cross, first, self.weights)
            found = np.empty(own.shape), np.zeros((2, own.shape[1]))
            mode_kernels.invert(*links, prior.a, prior.d, prior.a_slope, prior.d_slope, own, cross, *found)
            variance[:, run], self.slopes[:, run] = found
            absorbed[:, run] = prior.d[:, None] * own

        thread_map(factorise, range(0, width, MODES_AT_ONCE), prior.threads)
        self.conditional = prior.d[:, None] / (1 + absorbed)
        self.logdet = float(np.log1p(absorbed).sum())
        self.variance: Floats = np.maximum(variance, self.conditional)

    def solve(self, values: Floats) -> None:
        """Multiply each in place by its factorised posterior covariance."""
        mode_kernels.solve(*self._links, self.weights, self.conditional, values)


class TemporalModes:
    """The rank-one model nearest to ``reference``, with an incomplete factor for each mode.

    ``logdet`` is that of the model's posterior precision, less that of the true prior's precision.
    """

    def __init__(self, prior: SiteSpace, reference: Floats) -> None:
        self.prior = prior
        self.reference = reference
        by_region, by_time = rank_one(prior, reference)
        self.precision: Floats = np.outer(by_region, by_time)
        times = len(prior.time)
        self.model_prior = prior.decoupled(by_time[:times]) if prior.regional else prior
        strengths, rotation = _find_modes(self.model_prior, by_time[:times])
        self.rotation = prior.square(rotation)
        self.shapes = prior.square(self.model_prior.time_root @ rotation)
        self._last = slice(times - 1, times)
        seen = np.outer(by_region, np.pad(np.maximum(strengths, 0), (0, prior.width - times)))
        self._folded = None
        if (levels := self.model_prior.levels) is not None:
            self._level_precision = seen[:, times - 1].copy()
            self._folded = FoldedSites(levels.nugget, self._level_precision[:, None])
            self._passed = self._folded.conditional / levels.nugget
            seen[:, self._last] *= self._passed
        self._factorise(seen)
        if not np.isfinite(self.logdet + self.variance.sum()):
            raise Breakdown("the incomplete factor is not positive definite")

    def _factorise(self, seen: Floats) -> None:
        """``seen`` holds the precision of each mode's sites, and is overwritten."""
        prior = self.prior
        factors = ModeFactors(prior, seen)
        self._weights, self._slopes, self._conditional = factors.weights, factors.slopes, factors.conditional
        self.logdet = factors.logdet
        variance = factors.variance
        self._effect_slope = {}
        if (folded := self._folded) is not None:
            with_withheld = variance[:, self._last] * folded.withheld
            variance[:, self._last] = folded.variance(variance[:, self._last], with_withheld)
            self._effect_slope[REGIONAL] = folded.logdet_slope(with_withheld)
            assert prior.levels is not None
            assert self.model_prior.levels is not None
            self.logdet += folded.logdet + prior.levels.logdet - self.model_prior.levels.logdet
        self.variance: Floats = variance @ (self.shapes**2).T

    @cached_property
    def _duals(self) -> Floats:
        """``M^-1``."""
        return self.rotation.T @ self.model_prior.inverse_root

    @cached_property
    def cavity_variance(self) -> Floats:
        """Of each site's field, given the other sites."""
        return self.bounded(without_own_site(self.variance, self.precision))

    def bounded(self, cavity_variance: Floats) -> Floats:
        """A cavity is no narrower than if the rest of the field were known, and no wider than the prior."""
        ceiling = 1.1 * self.prior.variance[self.prior.sparsity.order]
        return np.minimum(np.maximum(cavity_variance, 1 / self.prior.stiffness), ceiling)

    @cached_property
    def logdet_gradient(self) -> dict[str, float]:
        times = len(self.prior.time)
        duals = self._duals[:times, :times]
        by_time = (duals.T * self._slopes[0, :times]) @ duals
        gradient = {name: float(np.vdot(by_time, slope)) for name, slope in self.prior.time_slopes.items()}
        return gradient | {PHI: float(self._slopes[1].sum())} | self._effect_slope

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
        links = self.prior.sparsity.parents, self.prior.sparsity.counts
        shapes, conditional = self._solver_arrays
        np.matmul(values, shapes, out=scratch)
        level = scratch[:, self._last]
        if self._folded is not None:
            in_effects = self._folded.conditional * level
            level *= self._passed
        mode_kernels.solve(*links, self._weights, conditional, scratch)
        if self._folded is not None:
            level[:] = self._passed * level + in_effects
        np.matmul(scratch, shapes.T, out=values)

    def precision_root_times(self, normals: Floats, spare: Floats | None) -> Floats:
        """From white noise to noise whose covariance is the inverse of what ``solve`` multiplies by.

        Region effects need ``spare`` noise (2, n).
        """
        # Rotating the noise into the modes makes the result blind to the signs that LAPACK gives them.
        out = normals @ self.rotation / np.sqrt(self._conditional)
        mode_kernels.less_children(self.prior.sparsity.parents, self.prior.sparsity.counts, self._weights, out)
        if (levels := self.model_prior.levels) is not None:
            assert spare is not None
            from_prior = levels.precision_root_times(normals @ levels.direction, spare[0])
            out[:, self._last.start] = from_prior + np.sqrt(self._level_precision) * spare[1]
        return out @ self._duals
