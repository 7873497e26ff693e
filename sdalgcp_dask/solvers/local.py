"""The field at any place, kriged from the posterior of the nearest region means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.far_points import with_far_points
from sdalgcp_dask.covariance.matern import jitter, matern
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.covariance.point_kernels import cross_correlations, table_distances
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import Blocks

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
class OwnEffects:
    """The part of the region means that is each region's own. It is constant inside the region, and is not kriged.

    ``products`` gives sums of products (2, T, m, m) of m regions' centred draws: those of the means at each time with
    the effects, and those of the effects with each other.
    """

    mean: Floats  # (n, 1 or T)
    loadings: Floats  # (n, 1 or T, p)
    draws: int
    products: Callable[[Ints], Floats]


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
    effects: OwnEffects | None = None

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
        """``with_region`` is NaN unless ``owner`` gives the region of each place. Region effects need it."""
        times, width = self.loadings.shape[1:]
        shape = (len(x), times)
        found = AtPlaces(np.empty(shape), np.empty(shape), np.empty((*shape, width)), np.empty(shape))
        table = self.points.offsets, self.points.position, self.points.weight
        for members, regions, covariance in self._groups(x, y):
            inverse_root = _inverse_root(covariance)
            mean = self.mean[regions]
            loadings = self.loadings[regions]
            if self.effects is None:
                moments = partial(self._moments, self._spread(regions, covariance))
            else:
                moments = partial(self._moments_with_effects, *self._spread_without_effects(regions))
                mean = mean - self.effects.mean[regions]
                loadings = loadings - self.effects.loadings[regions]
            loadings = loadings.reshape(len(regions), -1)
            step = min(_PLACES_AT_ONCE, max(_VALUES_AT_ONCE // (times * len(regions)), 1))
            for start in range(0, len(members), step):
                rows = members[start : start + step]
                places = self.space.embed(x[rows], y[rows])
                half = inverse_root @ cross_correlations(*table, regions, places, self._unit, self._table)
                half *= self.sigma2
                weights = half.T @ inverse_root
                unexplained = np.maximum(self.sigma2 - (half**2).sum(axis=0), 0)
                explained, found.with_region[rows] = moments(weights, regions, None if owner is None else owner[rows])
                found.mean[rows] = weights @ mean
                found.variance[rows] = np.maximum(unexplained[:, None] + explained, 0)
                found.loadings[rows] = (weights @ loadings).reshape(len(rows), times, width)
        if self.effects is not None:
            found.mean[:] += self.effects.mean[owner]
            found.loadings[:] += self.effects.loadings[owner]
        return found

    def _moments(self, spread: Floats, weights: Floats, regions: Ints, owner: Ints | None) -> tuple[Floats, Floats]:
        """The variance of the kriged values (k, T), and their covariance with the means of their own regions."""
        with_regions = weights @ spread
        variance = (with_regions * weights).sum(axis=2).T
        if owner is None:
            return variance, np.full(variance.shape, np.nan)
        column, is_near = _find(regions, owner)
        with_own = with_regions[:, np.arange(len(owner)), column].T
        return variance, np.where(is_near[:, None], with_own, self.variance[owner])

    def _moments_with_effects(
        self, spread: Floats, with_means: Floats, weights: Floats, regions: Ints, owner: Ints | None
    ) -> tuple[Floats, Floats]:
        """The same for a region's mean, whose variance is known, plus the spatial field's departure from its own."""
        assert owner is not None
        column, is_near = _find(regions, owner)
        contrasts = weights.copy()
        contrasts[np.arange(len(owner)), np.where(is_near, column, weights.argmax(axis=1))] -= 1
        departure = (contrasts @ spread * contrasts).sum(axis=2).T
        shared = np.einsum("km,tmk->kt", contrasts, with_means[:, :, column]) * is_near[:, None]
        return self.variance[owner] + 2 * shared + departure, self.variance[owner] + shared

    def _spread_without_effects(self, regions: Ints) -> tuple[Floats, Floats]:
        """The covariance (T, m, m) of the regions' means less their effects: with itself, and with the whole means."""
        assert self.effects is not None
        assert self.products is not None
        whole = self.products(regions).astype(float) / self.effects.draws
        with_effects = self.effects.products(regions).astype(float) / self.effects.draws
        with_whole = whole - with_effects[0].transpose(0, 2, 1)
        scale = np.sqrt(self.variance[regions].T / (np.diagonal(whole, axis1=1, axis2=2) + 1e-300))
        return with_whole - with_effects[0] + with_effects[1], with_whole * scale[:, None, :]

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
        points, left, right = self.points, *np.divmod(pairs, count)
        if count > TUNING.most_with_all_points:
            points, left, right = with_far_points(points, left, right)
        tile = integrate_pairs(points, left, right, self._unit)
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


def _find(regions: Ints, owner: Ints) -> tuple[Ints, Bools]:
    """Where each owner is among a block's regions, and whether it is. A sliver can reach a block that leaves it out."""
    column = np.minimum(np.searchsorted(regions, owner), len(regions) - 1)
    return column, regions[column] == owner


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
