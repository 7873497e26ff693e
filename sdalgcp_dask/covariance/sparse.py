"""The sparse engine: Vecchia's approximation on the region means, at a cost linear in their number.

An incomplete factor of the posterior precision gives the log-determinant and the marginal variances. It also
preconditions the solves, which are exact for this prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import call

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance import vecchia_kernels
from sdalgcp_dask.covariance.conjugate_gradients import conjugate_gradients
from sdalgcp_dask.covariance.engine import ONE_TIME, Breakdown, Parameters, Posterior, TimeAxis
from sdalgcp_dask.covariance.incomplete_factors import BlockFactor, ScalarFactor
from sdalgcp_dask.covariance.matern import jitter
from sdalgcp_dask.covariance.pair_table import Correlations
from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.covariance.pattern import Pattern
from sdalgcp_dask.covariance.vecchia import Regressions, VecchiaPrior
from sdalgcp_dask.threads import over_ranges, thread_map


@dataclass(frozen=True)
class SparseEngine:
    pattern: Pattern
    pairs: Correlations
    kappa: float
    time: TimeAxis = ONE_TIME
    threads: int = 1
    _latest: dict[float, Regressions] = field(default_factory=dict, repr=False)

    def prior(self, parameters: Parameters) -> "SparsePrior":
        return SparsePrior(self.pattern, self.regressions_at(parameters), self.time, parameters, self.threads)

    def regressions_at(self, parameters: Parameters) -> Regressions:
        phi = parameters[PHI]
        if phi not in self._latest:
            self._latest.clear()
            self._latest[phi] = self.regressions(phi)
        return self._latest[phi]

    def regressions(self, phi: float) -> Regressions:
        pattern = self.pattern
        extra = jitter(self.kappa)
        value, slope = self.pairs.correlations(phi, self.kappa, self.threads)
        weights = np.zeros((2, *pattern.parents.shape))
        variances = np.empty((2, len(pattern.order)))
        layout = pattern.parents, pattern.counts, pattern.row_starts, pattern.slots

        def fill(start: int, stop: int) -> None:
            vecchia_kernels.regress_on_parents(*layout, value, slope, extra, start, stop, weights, variances)

        over_ranges(fill, len(pattern.order), self.threads, size=512)
        own = pattern.row_starts[1:] - 1
        return Regressions(weights, variances, np.stack([value[own], slope[own]]) * (1 + extra))


class SparsePrior(VecchiaPrior):
    def condition(self, precision: Floats) -> "SparsePosterior":
        return SparsePosterior(self, precision)


class SparsePosterior(Posterior):
    prior: SparsePrior

    def __init__(self, prior: SparsePrior, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._factor = (ScalarFactor if precision.shape[1] == 1 else BlockFactor)(prior, prior.enter(precision))
        self.logdet = self._factor.logdet
        if not np.isfinite(self.logdet):
            raise Breakdown("the incomplete factor is not positive definite")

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
        mean = np.empty(data.shape)

        def solve(group: slice) -> None:
            target = prior.across_time(root.T, prior.enter(weight * data[..., group]))
            guess = None
            if start is not None:
                guess = prior.across_time(np.linalg.inv(root), prior.enter(start[..., group]))
            whitened = conjugate_gradients(self._apply, self._factor.solve, target, guess, tolerance)
            mean[prior.pattern.order, :, group] = prior.across_time(root, whitened)

        # The groups do not depend on the threads, so neither does any digit of the result.
        width = data.shape[2]
        size = 32 if width >= 16 or data[..., 0].size < 5000 else max(1, width // 4)
        jobs: list[Callable[[], object]] = [partial(solve, slice(k, k + size)) for k in range(0, width, size)]
        if prior.threads > 1:
            # The variances are wanted next, and their recursion is serial: it runs beside the solves.
            jobs.insert(0, lambda: self.variance)
        thread_map(call, jobs, prior.threads)
        return mean, weight * (data - mean)

    def _apply(self, columns: Floats) -> Floats:
        return self.prior.precision_product(columns) + self._factor.observe(columns)
