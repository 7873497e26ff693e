"""The double integral over pairs of regions, in a form that serves every phi and kappa."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, for_kernel
from sdalgcp_dask.core.threads import thread_map
from sdalgcp_dask.covariance import pair_kernels
from sdalgcp_dask.covariance.distance_grid import BINS, moments_to_weights, node_distances
from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.geometry.point_table import PointTable


@dataclass(frozen=True)
class PairTile:
    """For each pair, the distribution of its point-to-point distances as weights on a run of grid nodes."""

    first: Ints  # (pairs,) int16: the first node
    length: Ints  # (pairs,) int16: the number of nodes
    weights: Floats  # (length.sum(),) float32


def integrate_pairs(points: PointTable, left: Ints, right: Ints, unit: float) -> PairTile:
    """The tile for regions ``left[k]`` and ``right[k]``."""
    left = np.ascontiguousarray(left, np.int32)
    right = np.ascontiguousarray(right, np.int32)
    first = np.empty(len(left), np.int16)
    length = np.empty(len(left), np.int16)
    table = for_kernel(points.offsets), for_kernel(points.position), for_kernel(points.weight)
    pieces = [np.empty(0, np.float32)]
    done = 0
    while done < len(left):
        room = np.empty(16 * (len(left) - done) + 2 * BINS, np.float32)
        rest = slice(done, None)
        pairs, used = pair_kernels.integrate(
            *table,
            left[rest],
            right[rest],
            float(unit),
            moments_to_weights(),
            first[rest],
            length[rest],
            room,
        )
        pieces.append(room[:used])
        done += pairs
    return PairTile(first, length, np.concatenate(pieces))


class Correlations(Protocol):
    def correlations(self, phi: float, kappa: float, threads: int = 1) -> tuple[Floats, Floats]:
        """Each pair's ``R``, and its derivative in ``log(phi)``."""


@dataclass(frozen=True)
class PairTable:
    """Consecutive tiles of one list of pairs."""

    tiles: Sequence[PairTile]
    unit: float

    def correlations(self, phi: float, kappa: float, threads: int = 1) -> tuple[Floats, Floats]:
        at_nodes = matern(node_distances(self.unit), phi, kappa)
        starts = np.cumsum([0, *(len(tile.first) for tile in self.tiles)])
        value = np.empty(starts[-1])
        slope = np.empty(starts[-1])

        def fill(index: int) -> None:
            tile = self.tiles[index]
            span = slice(starts[index], starts[index + 1])
            pair_kernels.contract(tile.first, tile.length, tile.weights, *at_nodes, value[span], slope[span])

        thread_map(fill, range(len(self.tiles)), threads)
        return value, slope
