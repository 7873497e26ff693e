"""Small lattices and engines built without a store, for tests of the numerical modules."""

import numpy as np

from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.geometry.ordering import order_and_neighbours
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.solvers.dense import DenseEngine, triangle_pairs
from sdalgcp_dask.solvers.engine import ONE_TIME
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.solvers.vecchia.sparsity import Sparsity


def uneven_lattice(side, per_side=3, seed=0):
    """Points in side x side rectangles of uneven size, about one unit across."""
    rng = np.random.default_rng(seed)
    xs, ys = (np.cumsum(np.r_[0, rng.lognormal(-0.1, 0.5, side)]) for _ in range(2))
    inside = (np.arange(per_side) + 0.5) / per_side
    x = (xs[:-1, None] + np.diff(xs)[:, None] * inside)[:, None, :, None]
    y = (ys[:-1, None] + np.diff(ys)[:, None] * inside)[None, :, None, :]
    x, y = (axis.ravel() for axis in np.broadcast_arrays(x, y))
    offsets = np.arange(side * side + 1) * per_side**2
    return PointTable(offsets, np.stack([x, y, 0 * x]), np.full(len(x), 1 / per_side**2))


def brute_force(points, correlation):
    """R from every pair of points."""
    distance = np.linalg.norm(points.position.T[:, None] - points.position.T, axis=2)
    weighted = correlation(distance) * points.weight * points.weight[:, None]
    starts = points.offsets[:-1]
    return np.add.reduceat(np.add.reduceat(weighted, starts, axis=0), starts, axis=1)


def pair_table(points, left, right):
    unit = distance_unit(points)
    return PairTable([integrate_pairs(points, left, right, unit)], unit)


def dense_engine(points, kappa=0.5, time=ONE_TIME):
    return DenseEngine(len(points), pair_table(points, *triangle_pairs(0, len(points))), kappa, time)


def sparse_engine(points, kappa=0.5, time=ONE_TIME, neighbours=30, threads=1):
    sparsity = Sparsity.build(*order_and_neighbours(points.centres, neighbours))
    return SparseEngine(sparsity, pair_table(points, *sparsity.pairs(0, len(points))), kappa, time, threads)
