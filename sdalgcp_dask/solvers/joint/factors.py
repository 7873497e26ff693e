"""Three ways to the posterior of a joint model's nodes, whose precision is ``S^-1 kron I`` plus what the sites add.

The dense one is exact. The other two give exact means, by conjugate gradients, and approximate variances.
"""

from abc import ABC, abstractmethod
from itertools import combinations

import numpy as np
from scipy.linalg import lapack, lu_factor

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import thread_map
from sdalgcp_dask.covariance.lanes import LANES
from sdalgcp_dask.solvers.conjugate_gradients import conjugate_gradients
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.solvers.joint.sites import JointSites, times, turned
from sdalgcp_dask.solvers.joint.teams import Linking, column_of
from sdalgcp_dask.solvers.series import mode_kernels
from sdalgcp_dask.solvers.series.modes import ModeFactors
from sdalgcp_dask.solvers.series.site_space import padded_width
from sdalgcp_dask.solvers.vecchia.engine import SparseCovariance, in_groups
from sdalgcp_dask.solvers.vecchia.incomplete_factors import Blocks, ScalarFactor, SmallBlocks
from sdalgcp_dask.solvers.vecchia.small_block_kernels import COLUMNS, WIDEST

_SAMPLED_VALUES = 4e6  # of the regions whose sites choose the modes
_VALUES_AT_ONCE = 4_000_000


class Factor(ABC):
    """It may work in rotated channels, which are those of its ``sites``."""

    sites: JointSites
    logdet: float  # of I + (S kron I) H' F H, before any corrections
    _by_range: float
    error_share = 0.0  # of the corrections, that may be left in it

    @abstractmethod
    def covariance(self, rows: slice, observed: Floats) -> tuple[Floats, float]:
        """Among the channels of each of these regions' links, and their correction to the log-determinant."""

    @abstractmethod
    def mean(self, target: Floats, guess: Floats | None, tolerance: float) -> Floats:
        """The posterior covariance times ``target`` (nodes, width, k)."""

    def by_range(self) -> float:
        """The log-determinant's derivative in log phi, once every region's ``covariance`` has been asked for."""
        return self._by_range

    def absorbed(self, rows: slice, covariance: Floats, observed: Floats) -> Floats:
        """``covariance @ observed``, summed over these regions."""
        return np.tensordot(covariance, observed, ((0, 2), (0, 2)))

    def turned(self, maps: Floats) -> Floats:
        """The same maps from its own channels."""
        return maps

    def unturned(self, products: Floats) -> Floats:
        return products


class DenseFactor(Factor):
    def __init__(self, sites: JointSites, links: Ints, matrix: Floats, slope: Floats) -> None:
        self.sites = sites
        width = sites.loading.shape[2] // links.shape[1]
        self._places = (width * links[..., None] + np.arange(width)).reshape(len(links), -1)
        size = width * len(matrix)
        observed = np.zeros((size, size))
        np.add.at(observed, (self._places[:, :, None], self._places[:, None]), sites.of_regions(slice(None))[2])
        system = np.eye(size) + (matrix @ observed.reshape(len(matrix), -1)).reshape(size, size)
        factor = lu_factor(system, check_finite=False)
        self.logdet = float(np.log(np.abs(np.diag(factor[0]))).sum())
        passed = lapack.dgetri(*factor)[0].reshape(size, len(matrix), width)
        self._covariance = (matrix @ passed).reshape(size, size)
        moved = (slope @ observed.reshape(len(matrix), -1)).reshape(size, size)
        self._by_range = float(np.vdot(passed.reshape(size, size).T, moved))

    def covariance(self, rows: slice, observed: Floats) -> tuple[Floats, float]:
        return self._covariance[self._places[rows, :, None], self._places[rows, None]], 0.0

    def mean(self, target: Floats, guess: Floats | None, tolerance: float) -> Floats:
        return (self._covariance @ target.reshape(-1, target.shape[2])).reshape(target.shape)


class LinkedFactor(Factor):
    """An incomplete factor with a block for each node. The sites join a region's links to each other."""

    def __init__(self, sites: JointSites, prior: SparseCovariance, linking: Linking) -> None:
        self.sites = sites
        self._prior = prior
        self._places = places = linking.places
        self._observed = sites.of_regions(slice(None))[2]
        size, most = prior.sparsity.parents.shape
        width = self._observed.shape[1] // places.shape[1]
        observed = self._observed.reshape(len(places), -1, width, places.shape[1], width)
        own = np.zeros((size, width, width))
        for link, nodes in enumerate(places.T):
            np.add.at(own, nodes, observed[:, link, :, link])
        cross = np.zeros((size, most, width, width))
        pairs = {}
        for one, other in combinations(range(places.shape[1]), 2):
            is_child = (places[:, one] > places[:, other])[:, None, None]
            child, parent = np.sort(places[:, [one, other]])[:, ::-1].T
            column = column_of(prior.sparsity, child, parent)
            kept = column < most
            pairs[one, other] = is_child[kept], kept, (child[kept], column[kept])
            block = observed[:, one, :, other]
            np.add.at(cross, pairs[one, other][2], np.where(is_child, turned(block), block)[kept])
        self._factor = _factorised(prior, own, cross)
        variance, covariance, self._by_range = self._factor.selected()
        self.logdet = self._factor.logdet
        found = np.zeros(observed.shape)
        for link, nodes in enumerate(places.T):
            found[:, link, :, link] = variance[nodes]
        for (one, other), (is_child, kept, entries) in pairs.items():
            block = np.where(is_child, turned(covariance[entries]), covariance[entries])
            found[kept, one, :, other], found[kept, other, :, one] = block, turned(block)
        self._covariance = found.reshape(self._observed.shape)
        self._own = own if places.shape[1] == 1 else None
        self._members = linking.members

    def covariance(self, rows: slice, observed: Floats) -> tuple[Floats, float]:
        return self._covariance[rows], 0.0

    def _apply(self, columns: Floats) -> Floats:
        if self._own is not None:
            return self._prior.precision_product(columns) + times(self._own, columns)
        seen = self._observed @ columns[self._places].reshape(len(self._places), -1, columns.shape[2])
        seen = (self._members @ seen.reshape(self._places.size, -1)).reshape(columns.shape)
        return self._prior.precision_product(columns) + seen

    def mean(self, target: Floats, guess: Floats | None, tolerance: float) -> Floats:
        def solve(own: Floats, start: Floats | None) -> Floats:
            return conjugate_gradients(self._apply, self._factor.solve, own, start, tolerance)

        return in_groups(self._prior, solve, target, guess, width=COLUMNS if target.shape[2] <= 2 * COLUMNS else LANES)


def _factorised(prior: SparseCovariance, own: Floats, cross: Floats) -> ScalarFactor | Blocks:
    if own.shape[1] == 1:
        return ScalarFactor(prior, own[:, 0], cross[..., 0, 0])
    return (SmallBlocks if own.shape[1] <= WIDEST else Blocks)(prior, own.copy(), cross)


class ModalFactor(Factor):
    """For many channels. They are rotated into modes, in which the sites of a typical region are independent.

    Each mode is then a problem in space alone. A region's own sites are put back whole, against what the modes say
    of it without them. That misses only what two regions' departures from the typical have in common.
    """

    error_share = 0.05

    def __init__(self, sites: JointSites, prior: SparseCovariance, rotation: Floats | None) -> None:
        self._prior = prior
        count = len(sites.precision)
        size = sites.loading.shape[2]
        self.rotation = _modes_of(sites) if rotation is None else rotation
        self.sites = sites.rotated(self.rotation)
        step = max(_VALUES_AT_ONCE // (size * (1 + sites.own_loading.shape[2]) + sites.loading[0].size // 8), 1)
        runs = [slice(start, start + step) for start in range(0, count, step)]
        seen = np.maximum(np.concatenate(thread_map(self.sites.observed_diagonal, runs, prior.threads)), 0)
        self._padding = (0, 0), (0, padded_width(size) - size)
        self._modes = ModeFactors(prior, np.pad(prior.enter(seen), self._padding))
        self._variance = prior.leave(self._modes.variance[:, :size])
        self.logdet = self._modes.logdet
        # Each mode's precision in a region without that region's sites, which is at least the prior's.
        self._cavity = np.maximum(1 / self._variance - seen, 0.5 / prior.variance)
        self._corrected = np.empty(seen.shape)

    def covariance(self, rows: slice, observed: Floats) -> tuple[Floats, float]:
        found = observed.copy()
        diagonal = np.s_[:, range(found.shape[1]), range(found.shape[1])]
        found[diagonal] += self._cavity[rows]
        correction = -float(np.log(found[diagonal]).sum())
        for matrix in found:
            # LAPACK works on the transpose in place, and fills one triangle.
            factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if failed:
                raise Breakdown("a region's precision is not positive definite")
            correction += 2 * np.log(factor.diagonal()).sum()
            lapack.dpotri(factor, overwrite_c=True)
        self._corrected[rows] = found[diagonal]
        found += turned(found)
        found[diagonal] = self._corrected[rows]
        return found, correction

    def absorbed(self, rows: slice, covariance: Floats, observed: Floats) -> Floats:
        return len(covariance) * np.eye(covariance.shape[1]) - np.einsum("ijk,ik->jk", covariance, self._cavity[rows])

    def by_range(self) -> float:
        """That of the modes, with sites that would give each region the variances that its whole block does."""
        seen = np.maximum(1 / self._corrected - self._cavity, 0)
        return float(ModeFactors(self._prior, np.pad(self._prior.enter(seen), self._padding)).slopes[1].sum())

    def mean(self, target: Floats, guess: Floats | None, tolerance: float) -> Floats:
        prior = self._prior
        size = target.shape[1]
        links = prior.sparsity.parents, prior.sparsity.counts

        def enter(column: Floats) -> Floats:
            return np.pad(prior.enter(column @ self.rotation), self._padding)[..., None]

        def apply(column: Floats) -> Floats:
            out = np.empty(column.shape)
            mode_kernels.spatial_precision(*links, prior.a, prior.d, column[..., 0], out[..., 0])
            out[:, :size] += self.sites.observe(prior.leave(column[:, :size]))[prior.sparsity.order]
            return out

        def precondition(column: Floats) -> Floats:
            out = column.copy()
            self._modes.solve(out[..., 0])
            return out

        def solve(k: int) -> Floats:
            start = None if guess is None else enter(guess[..., k])
            found = conjugate_gradients(apply, precondition, enter(target[..., k]), start, tolerance)
            return prior.leave(found[:, :size, 0]) @ self.rotation.T

        return np.stack(thread_map(solve, range(target.shape[2]), prior.threads), axis=2)

    def turned(self, maps: Floats) -> Floats:
        return maps @ self.rotation

    def unturned(self, products: Floats) -> Floats:
        return self.rotation @ products @ self.rotation.T


def _modes_of(sites: JointSites) -> Floats:
    """The eigenvectors of the mean of ``H' F H`` over regions that are spread across the map, each scaled alike."""
    count, size = len(sites.precision), sites.loading.shape[2]
    observed = sites.of_regions(np.unique(np.linspace(0, count - 1, int(_SAMPLED_VALUES / size**2) + 2).astype(int)))[2]
    return np.linalg.eigh(np.tensordot(1 / (1 + np.trace(observed, axis1=1, axis2=2)), observed, 1))[1]
