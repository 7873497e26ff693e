"""The field at any place, kriged from the posterior of the nearest region means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.matern import jitter, matern
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.covariance.point_kernels import cross_correlations, table_distances
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.blocks import Blocks
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.space import Space

ALL_REGIONS = 128  # up to this many, every region is a neighbour and the result is exact
_BLOCKS_AT_ONCE = 2048
_PLACES_AT_ONCE = 2048
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class AtPlaces:
    mean: Floats  # (k, T)
    variance: Floats  # (k, T), given beta
    loadings: Floats  # (k, T, p): minus the mean's derivative in beta
    with_region: Floats  # (k, T): the covariance with the mean over the place's own region, given beta


@dataclass(frozen=True)
class LocalField:
    """The region means' posterior, given beta.

    ``products`` gives the sums of products (T, m, m) of m regions' centred draws, and is needed if T > 1.
    """

    points: PointTable
    space: Space
    bounds: Floats
    sigma2: float
    phi: float
    kappa: float
    mean: Floats  # (n, T)
    variance: Floats
    precision: Floats  # of the sites
    loadings: Floats  # (n, T, p)
    neighbours: int
    products: Callable[[Ints], Floats] | None = None

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.points, self.space, self.bounds)

    @cached_property
    def _unit(self) -> float:
        return distance_unit(self.points)

    @cached_property
    def _table(self) -> Floats:
        return matern(self._unit * table_distances(), self.phi, self.kappa)[0]

    @cached_property
    def _everything(self) -> Floats:
        return next(self._covariances(np.arange(len(self.points))[None]))

    def at(self, x: Floats, y: Floats, owner: Ints | None = None) -> AtPlaces:
        """``with_region`` is NaN unless ``owner`` gives the region of each place."""
        times, width = self.loadings.shape[1:]
        shape = (len(x), times)
        found = AtPlaces(np.empty(shape), np.empty(shape), np.empty((*shape, width)), np.full(shape, np.nan))
        table = self.points.offsets, self.points.position, self.points.weight
        for members, regions, covariance in self._groups(x, y):
            inverse_root = _inverse_root(covariance)
            spread = self._spread(regions, covariance)
            mean = self.mean[regions]
            loadings = self.loadings[regions].reshape(len(regions), -1)
            step = min(_PLACES_AT_ONCE, max(_VALUES_AT_ONCE // (times * len(regions)), 1))
            for start in range(0, len(members), step):
                rows = members[start : start + step]
                places = self.space.embed(x[rows], y[rows])
                half = inverse_root @ cross_correlations(*table, regions, places, self._unit, self._table)
                half *= self.sigma2
                weights = half.T @ inverse_root
                unexplained = np.maximum(self.sigma2 - (half**2).sum(axis=0), 0)
                with_regions = weights @ spread
                explained = (with_regions * weights).sum(axis=2).T
                if owner is not None:
                    found.with_region[rows] = self._with_own(with_regions, regions, owner[rows])
                found.mean[rows] = weights @ mean
                found.variance[rows] = np.maximum(unexplained[:, None] + explained, 0)
                found.loadings[rows] = (weights @ loadings).reshape(len(rows), times, width)
        return found

    def _with_own(self, with_regions: Floats, regions: Ints, owner: Ints) -> Floats:
        """From the places' covariances (T, k, m) with a block's regions, that with each one's own, (k, T)."""
        column = np.minimum(np.searchsorted(regions, owner), len(regions) - 1)
        # A sliver can reach a block that does not count it as a neighbour.
        is_near = regions[column] == owner
        return np.where(is_near[:, None], with_regions[:, np.arange(len(owner)), column].T, self.variance[owner])

    def _groups(self, x: Floats, y: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """The places of each block, its regions, and their prior covariance."""
        if len(self.points) <= max(ALL_REGIONS, self.neighbours):
            yield np.arange(len(x)), np.arange(len(self.points)), self._everything
            return
        block = self._blocks.locate(x, y)
        order = np.argsort(block, kind="stable")
        blocks, starts = np.unique(block[order], return_index=True)
        members = np.split(order, starts[1:])
        for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
            batch = slice(start, start + _BLOCKS_AT_ONCE)
            regions = self._blocks.neighbours(blocks[batch], self.neighbours)
            yield from zip(members[batch], regions, self._covariances(regions), strict=True)

    def _covariances(self, regions: Ints) -> Iterator[Floats]:
        size = regions.shape[1]
        count = len(self.points)
        rows, cols = np.tril_indices(size)
        pairs, index = np.unique(regions[:, rows] * count + regions[:, cols], return_inverse=True)
        tile = integrate_pairs(self.points, *np.divmod(pairs, count), self._unit)
        values = self.sigma2 * PairTable([tile], self._unit).correlations(self.phi, self.kappa)[0]
        square = np.empty((size, size), np.int64)
        square[rows, cols] = square[cols, rows] = np.arange(len(rows))
        scale = 1 + max(jitter(self.kappa), 1e-6) * np.eye(size)
        for own in index.reshape(len(regions), -1):
            yield values[own][square] * scale

    def _spread(self, regions: Ints, covariance: Floats) -> Floats:
        """The regions' posterior covariance at each time, (T, m, m)."""
        variance = self.variance[regions]
        if self.products is not None:
            products = self.products(regions).astype(float)
            # Only the correlations are left to the draws, since the variances are known.
            scale = np.sqrt(variance.T / (np.diagonal(products, axis1=1, axis2=2) + 1e-300))
            return products * scale[:, :, None] * scale[:, None, :]
        root = np.sqrt(self.precision[regions])
        half = _inverse_root(np.eye(len(root)) + root * covariance * root.T) @ (root * covariance)
        nearby = covariance - half.T @ half
        # Distant data inform the regions smoothly, so what they explain is taken to be one common term.
        distant = np.sqrt(np.maximum(np.diag(nearby) - variance[:, 0], 0))
        return (nearby - np.outer(distant, distant))[None]


def _inverse_root(matrix: Floats) -> Floats:
    """The inverse of the Cholesky factor, with more jitter if rounding has left the matrix singular."""
    for extra in (0, 1e-5, 1e-4, 1e-3):
        factor, failed = lapack.dpotrf(matrix + np.diag(extra * np.diag(matrix)) if extra else matrix, lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True)[0]
    raise InputError(
        "The field cannot be kriged, because neighbouring regions are almost perfectly correlated. "
        "Fit with a lower kappa or a shorter phi, or merge regions that repeat each other."
    )
