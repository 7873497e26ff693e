"""The prior's precision over all regions and times of a long series.

Arrays are (n, width), in Vecchia's order. The width is T, padded with zeros to suit the kernels.

In whitened time, one direction is a constant series. A region's coordinate along it is its level, and the rest are its
contrasts. Region effects leave the contrasts alone, and are a nugget on the levels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from sdalgcp_dask.core.arrays import Floats, for_kernel
from sdalgcp_dask.core.threads import cached_property, over_ranges
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariance.lanes import LANES
from sdalgcp_dask.solvers.conjugate_gradients import conjugate_gradients
from sdalgcp_dask.solvers.series import mode_kernels
from sdalgcp_dask.solvers.series.chain import inverse_and_logdet
from sdalgcp_dask.solvers.vecchia.engine import SparseCovariance
from sdalgcp_dask.solvers.vecchia.incomplete_factors import ScalarFactor
from sdalgcp_dask.spec.components import PERSISTENT, field_variance

_LEVEL_ERROR = 1e-8  # of a solve inside other solves
_NEGLIGIBLE = 1e-11  # of the diagonal
_BAND_COST = 6  # of one diagonal, in columns of a dense product
_LINKED = 0.999
_SITES_IN_COPY = 32_768


def padded_width(times: int) -> int:
    return -(-times // LANES) * LANES


class Levels:
    """The regions' levels (n,), whose covariance is the field's in space plus ``nugget``."""

    def __init__(self, prior: "SiteSpace") -> None:
        self._prior = prior.in_space()
        constant = prior.inverse_root.sum(axis=1)
        self.direction: Floats = constant / np.linalg.norm(constant)  # in whitened time
        self.weights: Floats = self.direction @ prior.inverse_root  # from a series to its level
        self.nugget = prior.regional * float(constant @ constant)
        self._factor = ScalarFactor(self._prior, np.full((len(prior.d), 1), 1 / self.nugget))
        # The log-determinant of the whole prior's covariance, less terms that decoupling leaves as they are.
        self.logdet: float = self._factor.logdet

    @cached_property
    def stiffness(self) -> Floats:
        """The diagonal of their precision."""
        prior = self._prior
        least = 1 / (prior.enter(prior.variance)[:, 0] + self.nugget)
        return np.maximum((1 - self._factor.inverse.variance[:, 0] / self.nugget) / self.nugget, least)

    def precision_times(self, levels: Floats) -> Floats:
        if len(levels) <= TUNING.most_in_matrix:
            return self._precision @ levels
        # Solving for the nugget's part of the levels is accurate whether that is nearly all of them or nearly none.
        target = self._prior.precision_product(levels[:, None, None])
        return conjugate_gradients(self._apply, self._factor.solve, target, None, _LEVEL_ERROR).ravel() / self.nugget

    def precision_root_times(self, normals: Floats, spare: Floats) -> Floats:
        """From two sets of white noise to noise whose covariance is their precision."""
        prior = self._prior
        return self.precision_times(prior.solve_down(prior.a, np.sqrt(prior.d) * normals) + self.nugget**0.5 * spare)

    @cached_property
    def _precision(self) -> Floats:
        prior = self._prior
        root = prior.solve_down(prior.a, np.diag(np.sqrt(prior.d)))
        return inverse_and_logdet(root @ root.T + self.nugget * np.eye(len(root)))[0]

    def _apply(self, columns: Floats) -> Floats:
        return self._prior.precision_product(columns) + columns / self.nugget


class SiteSpace(SparseCovariance):
    """Without region effects the precision is ``R^-1 kron K_t^-1``."""

    @property
    def width(self) -> int:
        return padded_width(len(self.time))

    def padded(self, values: Floats) -> Floats:
        """From (n, T) in the regions' order."""
        out = np.zeros((len(values), self.width))
        out[:, : len(self.time)] = values[self.sparsity.order]
        return out

    def unpadded(self, values: Floats) -> Floats:
        return self.leave(values[:, : len(self.time)])

    def padded_columns(self, columns: Floats, run: slice) -> Floats:
        """From a run of the columns (n, T, k), one padded array after another."""
        out = np.zeros((run.stop - run.start, len(columns), self.width))
        self._over_regions(partial(mode_kernels.take_columns, self.sparsity.order, for_kernel(columns), run.start, out))
        return out

    def unpad_columns(self, values: Floats, out: Floats, first: int) -> None:
        """The reverse, into the columns of ``out`` from ``first`` on."""
        self._over_regions(partial(mode_kernels.put_columns, self.sparsity.order, values, first, out))

    def _over_regions(self, copy: Callable[[int, int], None]) -> None:
        over_ranges(copy, len(self.d), self.threads, size=max(_SITES_IN_COPY // self.width, 1))

    def square(self, matrix: Floats) -> Floats:
        """A matrix over times, padded."""
        return np.pad(matrix, (0, self.width - len(matrix)))

    @cached_property
    def inverse_root(self) -> Floats:
        """``L^-1``, padded."""
        return self.square(solve_triangular(self.time_root, np.eye(len(self.time)), lower=True))

    @cached_property
    def levels(self) -> Levels | None:
        return Levels(self) if self.regional else None

    @cached_property
    def _product_root(self) -> Floats:
        """The part of ``L^-1`` whose precision is a product of one in space and one in time."""
        if self.levels is None:
            return self.inverse_root
        return self.inverse_root - np.outer(self.levels.direction, self.levels.weights)

    @cached_property
    def time_precision(self) -> Floats:
        precision = self._product_root.T @ self._product_root
        # Far from the diagonal it can decay to denormal numbers, which are slow.
        return np.where(np.abs(precision) < 1e-100, 0, precision)

    @cached_property
    def _band(self) -> tuple[Floats, Floats] | None:
        """``time_precision`` as a narrow band less one outer product, if it is so. A Markov chain's is."""
        whitened = self.inverse_root.sum(axis=1)
        information = whitened @ whitened  # on a constant series
        lasting = information * self.parameters.get(PERSISTENT, 0.0) / field_variance(self.parameters)
        taken = lasting / max(1 - lasting, 1e-9) + (self.levels is not None)
        less = np.sqrt(taken / information) * (whitened @ self.inverse_root)
        band = self.time_precision + np.outer(less, less)
        # Beside large region effects, even a tiny entry would stiffen the levels.
        least = _NEGLIGIBLE * np.diag(band) / (1 + self.regional / field_variance(self.parameters))
        rows, columns = np.nonzero(np.abs(band) > least)
        reach = int(np.abs(rows - columns).max())
        if _BAND_COST * (2 * reach + 1) > self.width:
            return None
        padded = np.pad(band, [(reach, reach), (0, 0)])
        return np.array([np.diagonal(padded, -k) for k in range(2 * reach + 1)]), less

    @cached_property
    def time_links(self) -> Floats:
        """The precision's entry between each time and the one before, shrunk until the diagonal outweighs them."""
        links = np.append(0, np.diagonal(self.time_precision, -1))
        room = np.minimum(self.stiffness_factors[1] / (np.abs(links) + np.abs(np.roll(links, -1)) + 1e-100), 1)
        return _LINKED * links * np.minimum(room, np.roll(room, 1))

    def chain_factors(self, precision: Floats, dtype: type) -> tuple[Floats, Floats]:
        """The pivots and the subdiagonal of each region's own chain over time, given the other regions."""
        pivots = np.empty(precision.shape)
        below: Floats = np.empty(precision.shape, dtype)
        mode_kernels.factorise_chains(
            self.stiffness + precision, self.stiffness_factors[0], self.time_links, pivots, below
        )
        return pivots, below

    @cached_property
    def stiffness_factors(self) -> tuple[Floats, Floats]:
        """The diagonals of the precisions in space and in time. The second is 1 in the padding."""
        linked = self.sparsity.parents >= 0
        from_children = (self.a**2 / self.d[:, None])[linked]
        in_space = 1 / self.d + np.bincount(self.sparsity.parents[linked], from_children, len(self.d))
        in_time = np.diag(self.time_precision).copy()
        in_time[len(self.time) :] = 1
        return in_space, in_time

    @cached_property
    def stiffness(self) -> Floats:
        """The precision of each site's field given all the rest of the field."""
        stiffness = np.outer(*self.stiffness_factors)
        if self.levels is not None:
            stiffness += np.outer(self.levels.stiffness, self.levels.weights**2)
        return stiffness

    def precision_times(self, values: Floats, scratch: Floats, out: Floats) -> Floats:
        mode_kernels.spatial_precision(self.sparsity.parents, self.sparsity.counts, self.a, self.d, values, scratch)
        if self._band is None:
            np.matmul(scratch, self.time_precision, out=out)
        else:
            mode_kernels.banded_product(*self._band, scratch, out)
        if (levels := self.levels) is not None:
            mode_kernels.add_outer(levels.precision_times(values @ levels.weights), levels.weights, out)
        return out

    def precision_root_times(self, normals: Floats, spare: Floats | None) -> Floats:
        """From white noise to noise whose covariance is the precision. Region effects need ``spare`` noise (1, n)."""
        innovations = normals / np.sqrt(self.d)[:, None]
        out = self.add_to_parents(self.a, innovations, innovations.copy(), -1.0) @ self._product_root
        if (levels := self.levels) is not None:
            assert spare is not None
            in_levels = levels.precision_root_times(normals @ levels.direction, spare[0])
            mode_kernels.add_outer(in_levels, levels.weights, out)
        return out

    def decoupled(self, weights: Floats) -> "SiteSpace":
        """A like prior, in which a series' mean under ``weights`` (T,) is independent of the departures from it.

        Both keep their own covariances. The derivatives stay those of this prior.
        """
        assert self.levels is not None
        other = SiteSpace(self.sparsity, self.regressions, self.axis, self.parameters, self.threads)
        mean = (weights + 1e-100) / (weights + 1e-100).sum() @ self.time_root
        other.time_root = self.time_root - mean + np.linalg.norm(mean) * self.levels.direction[: len(mean)]
        other.inverse_root = self.square(np.linalg.inv(other.time_root))
        other._band = self._band  # the departures' precision is the same
        return other
