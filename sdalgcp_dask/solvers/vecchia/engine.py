"""The sparse engine: Vecchia's approximation on the region means, at a cost linear in their number.

An incomplete factor of the posterior precision gives the log-determinant and the marginal variances. It also
preconditions the solves, which are exact for this prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import call
from typing import TypeVar

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property, over_ranges, thread_map
from sdalgcp_dask.covariance.lanes import LANES
from sdalgcp_dask.covariance.matern import jitter
from sdalgcp_dask.covariance.pair_table import Correlations
from sdalgcp_dask.solvers.conjugate_gradients import conjugate_gradients
from sdalgcp_dask.solvers.engine import ONE_TIME, Breakdown, Conditioned, TimeAxis, column_batches, products_in_time
from sdalgcp_dask.solvers.folding import FoldedSites, effect_products, effect_traces
from sdalgcp_dask.solvers.vecchia import regression_kernels
from sdalgcp_dask.solvers.vecchia.factor import Regressions, VecchiaCovariance
from sdalgcp_dask.solvers.vecchia.incomplete_factors import BlockFactor, ScalarFactor
from sdalgcp_dask.solvers.vecchia.sparsity import Sparsity
from sdalgcp_dask.spec.components import PHI, REGIONAL, Parameters

_WORTH_ALL_LANES = 8  # columns

_Covariance = TypeVar("_Covariance", bound=VecchiaCovariance)


@dataclass(frozen=True)
class SparseEngine:
    sparsity: Sparsity
    pairs: Correlations
    kappa: float
    time: TimeAxis = ONE_TIME
    threads: int = 1
    _latest: dict[float, Regressions] = field(default_factory=dict, repr=False)

    def prior(self, parameters: Parameters) -> "SparseCovariance":
        return self.covariance(SparseCovariance, parameters)

    def covariance(self, kind: type[_Covariance], parameters: Parameters) -> _Covariance:
        """The engines for long series build their own kinds on the same regressions."""
        return kind(self.sparsity, self.regressions_at(parameters[PHI]), self.time, parameters, self.threads)

    def regressions_at(self, phi: float) -> Regressions:
        # Threads may share the engine, so the memo is read only once.
        if (found := self._latest.get(phi)) is None:
            self._latest.clear()
            found = self._latest[phi] = self.regressions(phi)
        return found

    def regressions(self, phi: float) -> Regressions:
        sparsity = self.sparsity
        extra = jitter(self.kappa)
        value, slope = self.pairs.correlations(phi, self.kappa, self.threads)
        weights = np.zeros((2, *sparsity.parents.shape))
        variances = np.empty((2, len(sparsity.order)))
        layout = sparsity.parents, sparsity.counts, sparsity.row_starts, sparsity.slots

        def fill(start: int, stop: int) -> None:
            regression_kernels.regress_on_parents(*layout, value, slope, extra, start, stop, weights, variances)

        over_ranges(fill, len(sparsity.order), self.threads, size=512)
        own = sparsity.row_starts[1:] - 1
        return Regressions(weights, variances, np.stack([value[own], slope[own]]) * (1 + extra))


class SparseCovariance(VecchiaCovariance):
    """Vecchia's prior and the region effects. The engines of long series condition it in their own ways."""

    def __init__(
        self, sparsity: Sparsity, regressions: Regressions, time: TimeAxis, parameters: Parameters, threads: int = 1
    ) -> None:
        super().__init__(sparsity, regressions, time, parameters, threads)
        self.regressions = regressions
        self.regional = parameters.get(REGIONAL, 0.0)
        self.spatial_variance: Floats = self.variance
        self.variance = self.spatial_variance + self.regional

    def condition(self, precision: Floats) -> Conditioned:
        return (FoldedConditioned if self.regional else SparseConditioned)(self, precision)

    def in_space(self) -> "SparseCovariance":
        parameters = {name: value for name, value in self.parameters.items() if name != REGIONAL}
        return SparseCovariance(self.sparsity, self.regressions, ONE_TIME, parameters, self.threads)

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        return super().derivative_products(alpha) | effect_products(self.regional, alpha)

    def derivative_traces(self, columns: Floats) -> dict[str, float]:
        d = self.d[:, None, None]
        by_time = np.zeros(self.time.shape)
        by_range = np.zeros(self.time.shape)
        for batch in column_batches(columns):
            half = self.solve_up(self.a, self.enter(batch))
            slope = self.solve_up(self.a, self.add_to_parents(self.a_slope, half, np.zeros_like(half)))
            by_time += products_in_time(half, d * half)
            by_range += products_in_time(half, self.d_slope[:, None, None] * half + 2 * d * slope)
        traces = {name: float(np.vdot(by_time, slope)) for name, slope in self.time_slopes.items()}
        return traces | {PHI: float(np.vdot(by_range, self.time))} | effect_traces(self.regional, columns)


class SparseConditioned(Conditioned):
    prior: SparseCovariance

    def __init__(self, prior: SparseCovariance, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._factor = self._factorise(prior.enter(precision))
        self.logdet = self._factor.logdet
        if not np.isfinite(self.logdet):
            raise Breakdown("the incomplete factor is not positive definite")

    def _factorise(self, precision: Floats) -> ScalarFactor | BlockFactor:
        return (ScalarFactor if precision.shape[1] == 1 else BlockFactor)(self.prior, precision)

    @cached_property
    def variance(self) -> Floats:
        if not np.isfinite(variance := self._factor.inverse.variance).all():
            raise Breakdown("the incomplete factor is not positive definite")
        return self.prior.leave(variance)

    def logdet_gradient(self) -> dict[str, float]:
        return self._factor.inverse.logdet_gradient

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        prior = self.prior
        root = self.prior.time_root
        weight = self.precision[..., None]

        def solve(weighted: Floats, guess: Floats | None) -> Floats:
            if guess is not None:
                guess = prior.across_time(np.linalg.inv(root), guess)
            target = prior.across_time(root.T, weighted)
            return prior.across_time(
                root, conjugate_gradients(self._apply, self._factor.solve, target, guess, tolerance)
            )

        # The variances are wanted next, and their recursion is serial: it runs beside the solves.
        mean = in_groups(prior, solve, weight * data, start, lambda: self.variance)
        return mean, weight * (data - mean)

    def _apply(self, columns: Floats) -> Floats:
        return self.prior.precision_product(columns) + self._factor.observe(columns)


def in_groups(
    prior: VecchiaCovariance,
    solve: Callable[[Floats, Floats | None], Floats],
    target: Floats,
    guess: Floats | None,
    beside: Callable[[], object] = lambda: None,
    width: int | None = None,
) -> Floats:
    """``solve`` for a few of the columns (n, T, k) on each thread, in Vecchia's order. A spare one runs ``beside``.

    With a ``width``, every group is filled up to it.
    """
    solved = np.empty(target.shape)

    def of_group(group: slice) -> None:
        own = prior.enter(target[..., group])
        start = None if guess is None else _in_lanes(prior.enter(guess[..., group]), width)
        solved[prior.sparsity.order, :, group] = solve(_in_lanes(own, width), start)[..., : own.shape[2]]

    # The groups do not depend on the threads, so neither does any digit of the result.
    count = target.shape[2]
    size = width or (LANES if count >= _WORTH_ALL_LANES or target[..., 0].size < 5000 else max(1, count // 4))
    jobs = [partial(of_group, slice(k, k + size)) for k in range(0, count, size)]
    thread_map(call, [beside] * (prior.threads > 1) + jobs, prior.threads)
    return solved


def _in_lanes(columns: Floats, width: int | None) -> Floats:
    """Filled up with zeros, by default if the kernels for a full set of lanes are then the quicker."""
    count = columns.shape[2]
    width = width or (LANES if count >= _WORTH_ALL_LANES else count)
    return columns if width == count else np.pad(columns, ((0, 0), (0, 0), (0, width - count)))


class FoldedConditioned(SparseConditioned):
    """With region effects, which are folded into each region's block of the sites."""

    _factor: BlockFactor

    def __init__(self, prior: SparseCovariance, precision: Floats) -> None:
        self._folded = FoldedSites(prior.regional, precision)
        super().__init__(prior, precision)
        self.logdet += self._folded.logdet
        self._with_withheld = prior.leave(self._factor.with_withheld)

    def _factorise(self, precision: Floats) -> BlockFactor:
        return BlockFactor(self.prior, precision, self.prior.enter(self._folded.withheld))

    @cached_property
    def variance(self) -> Floats:
        return self._folded.variance(super().variance, self._with_withheld)

    def logdet_gradient(self) -> dict[str, float]:
        return super().logdet_gradient() | {REGIONAL: self._folded.logdet_slope(self._with_withheld)}

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        # A guess at the sum does not say how it splits, so the solve starts from nothing.
        mean = super().smooth(data - self._folded.effects(data), None, tolerance)[0]
        mean += self._folded.effects(data - mean)
        return mean, self.precision[..., None] * (data - mean)
