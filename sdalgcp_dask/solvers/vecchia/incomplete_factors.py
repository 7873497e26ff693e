"""Incomplete factors of the posterior precision under Vecchia's prior, in its order and whitened time."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property, thread_pool
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.solvers.vecchia import block_kernels, small_block_kernels, vecchia_kernels
from sdalgcp_dask.solvers.vecchia.factor import VecchiaCovariance
from sdalgcp_dask.spec.components import PHI, SIGMA2, field_variance


@dataclass(frozen=True)
class Inverse:
    variance: Floats  # (n, T)
    logdet_gradient: dict[str, float]


class ScalarFactor:
    def __init__(self, prior: VecchiaCovariance, precision: Floats, cross: Floats | float = 0.0) -> None:
        """``cross`` (n, m) is any precision that the sites add between a region and its parents."""
        self._prior = prior
        self._precision = precision
        sparsity = prior.sparsity
        self._links = sparsity.parents, sparsity.counts, sparsity.slots
        count, most = sparsity.parents.shape
        self._own = precision[:, 0].copy()
        self._cross = np.zeros((count, most + vecchia_kernels.SPARE))
        self._cross[:, :most] = cross
        self._b = np.empty((count, most))
        vecchia_kernels.eliminate(*self._links, prior.a, prior.d, self._own, self._cross, self._b)
        self._conditional = prior.d / (1 + prior.d * self._own)
        self.logdet = float(np.log1p(prior.d * self._own).sum())

    @cached_property
    def inverse(self) -> Inverse:
        return self._invert()[0]

    def selected(self) -> tuple[Floats, Floats, float]:
        """As ``Blocks`` gives them."""
        inverse, covariance = self._invert()
        return inverse.variance[..., None], covariance[..., None, None], inverse.logdet_gradient[PHI]

    def _invert(self) -> tuple[Inverse, Floats]:
        """Only once, since the covariances with the parents take the place of its input."""
        prior = self._prior
        cross = self._cross
        variance = np.empty(len(self._own))
        del self._cross
        by_variance, by_range = vecchia_kernels.invert(
            *self._links, prior.d, prior.a_slope, prior.d_slope, self._own, cross, self._b, variance
        )
        return Inverse(np.maximum(variance, self._conditional)[:, None], {SIGMA2: by_variance, PHI: by_range}), cross

    def observe(self, columns: Floats) -> Floats:
        """Multiply by the sites' precision."""
        return self._precision[..., None] * columns

    def solve(self, columns: Floats) -> Floats:
        half = self._prior.solve_up(self._b, columns.copy())
        half *= self._conditional[:, None, None]
        return self._prior.solve_down(self._b, half)


class Blocks:
    """A factor with a block in place of each number. Each wave of regions is shared among the threads."""

    def __init__(self, prior: VecchiaCovariance, own: Floats, cross: Floats) -> None:
        """The sites' precision in each region (n, T, T) and with its parents (n, m, T, T). Both are overwritten."""
        self._prior = prior
        sparsity = prior.sparsity
        self._links = sparsity.parents, sparsity.counts, sparsity.slots
        self._own = own
        self._gain = np.empty(own.shape)
        self._cross = cross
        self.logdet = self._eliminate()

    def selected(self) -> tuple[Floats, Floats, float]:
        """The variances, the covariances with the parents, and the log-determinant's derivative in log phi."""
        variance, covariance, (_, by_range) = self._invert()
        return variance, covariance, by_range

    def _lanes(self, wave: Ints) -> int:
        _, most, times, _ = self._cross.shape
        work = len(wave) * most**2 * (times**2 + 16)
        return int(np.clip(work / TUNING.worth_a_thread, 1, self._prior.threads))

    def _eliminate(self) -> float:
        prior = self._prior
        waves = self._prior.sparsity.waves
        logdets = np.empty(len(self._own))
        b, u = np.empty((2, max(map(len, waves)), *self._cross.shape[1:]))
        state = self._own, self._cross

        def absorb(wave: Ints, lanes: int, lane: int) -> None:
            own = slice(len(wave) * lane // lanes, len(wave) * (lane + 1) // lanes)
            block_kernels.absorb(wave[own], prior.a, prior.d, *state, self._gain, logdets, b[own], u[own])

        def pass_up(wave: Ints, lanes: int, lane: int) -> None:
            block_kernels.pass_up(wave, *self._links, prior.a, *state, b, u, lane, lanes)

        with thread_pool(prior.threads) as run:
            for wave in reversed(waves):
                lanes = self._lanes(wave)
                for step in (absorb, pass_up):
                    run(partial(step, wave, lanes), range(lanes))
        return float(logdets.sum())

    def _invert(self) -> tuple[Floats, Floats, list[float]]:
        """With both of the log-determinant's derivatives. ``cross`` ends as ``b``, which ``solve`` needs."""
        prior = self._prior
        slopes = np.empty((2, len(self._own)))
        variance = np.empty(self._own.shape)
        covariance = np.zeros(self._cross.shape)
        model = *self._links, prior.a, prior.d, prior.a_slope, prior.d_slope

        def invert(regions: Ints) -> None:
            block_kernels.invert(regions, *model, self._own, self._cross, self._gain, variance, covariance, slopes)

        with thread_pool(prior.threads) as run:
            for wave in prior.sparsity.waves:
                run(invert, np.array_split(wave, self._lanes(wave)))
        return variance, covariance, slopes.sum(axis=1).tolist()

    def solve(self, columns: Floats) -> Floats:
        solved = columns.copy()
        block_kernels.solve(*self._links[:2], self._cross, self._prior.d, self._gain, solved)
        return solved


class SmallBlocks(Blocks):
    """The same on one thread, for blocks of at most ``small_block_kernels.WIDEST`` rows."""

    def _eliminate(self) -> float:
        self._size = (0,) * self._own.shape[1]
        state = self._own, self._cross, self._gain
        return small_block_kernels.eliminate(self._size, *self._links, self._prior.a, self._prior.d, *state)

    def _invert(self) -> tuple[Floats, Floats, list[float]]:
        prior = self._prior
        variance, covariance, slopes = (
            np.empty(self._own.shape),
            np.zeros(self._cross.shape),
            np.empty((2, len(prior.d))),
        )
        model = *self._links, prior.a, prior.d, prior.a_slope, prior.d_slope
        small_block_kernels.invert(self._size, *model, self._own, self._cross, self._gain, variance, covariance, slopes)
        return variance, covariance, slopes.sum(axis=1).tolist()

    def solve(self, columns: Floats) -> Floats:
        if columns.shape[2] != small_block_kernels.COLUMNS:
            return super().solve(columns)
        solved = columns.copy()
        small_block_kernels.solve(self._size, *self._links[:2], self._cross, self._prior.d, self._gain, solved)
        return solved


class BlockFactor(Blocks):
    """For the times of a short series."""

    def __init__(self, prior: VecchiaCovariance, precision: Floats, withheld: Floats | None = None) -> None:
        """A region's precision over its times is diagonal, less the outer product of its row of ``withheld``."""
        root = prior.time_root
        weighted = root.T * precision[:, None, :]
        if withheld is not None:
            weighted -= (withheld @ root)[:, :, None] * withheld[:, None, :]
        self._observed = weighted @ root
        super().__init__(prior, self._observed.copy(), np.zeros((*prior.sparsity.parents.shape, *root.shape)))
        variance, _, (by_variance, by_range) = self._invert()
        # Time enters only through the whitened data precision L' W L, and L may change by dR_t L^-T / 2.
        by_root = (variance @ weighted).sum(axis=0)
        gradient = {
            name: float(np.trace(np.linalg.solve(root.T, by_root @ slope)))
            for name, slope in prior.time_slopes.items()
            if name != SIGMA2
        }
        gradient |= {SIGMA2: by_variance - field_variance(gradient), PHI: by_range}
        self.inverse = Inverse(np.maximum(((root @ variance) * root).sum(axis=2), 0), gradient)
        if withheld is not None:
            # Each region's posterior covariance over its times, times its row.
            self.with_withheld: Floats = np.einsum("its,is->it", variance, withheld @ root) @ root.T

    def observe(self, columns: Floats) -> Floats:
        return self._observed @ columns
