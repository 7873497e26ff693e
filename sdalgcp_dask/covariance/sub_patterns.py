"""Vecchia's pattern on some of the regions. All its pairs are among those of the whole pattern."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.pair_table import PairTable, PairTile
from sdalgcp_dask.covariance.pattern import Sparsity


def pattern_among(order: Ints, parents: Ints, places: Ints, conditioned: Ints) -> Sparsity:
    """The pattern on sorted ``places`` of a whole order, whose regions are numbered by their rank.

    Those at the places ``conditioned`` keep the parents that are among them, and the others keep none.
    """
    own_place = np.full(len(order) + 1, -1, np.int32)
    own_place[places] = np.arange(len(places))
    found = own_place[parents[conditioned]]
    kept = np.full((len(places), parents.shape[1]), -1, np.int32)
    kept[own_place[conditioned]] = np.take_along_axis(found, np.argsort(found < 0, axis=1, kind="stable"), axis=1)
    return Sparsity.build(np.argsort(np.argsort(order[places])).astype(np.int32), kept)


@dataclass(frozen=True)
class ChosenPairs:
    """A table whose pairs are a pattern's, in another order."""

    table: PairTable
    index: Ints  # of each of the pattern's pairs in the table

    def correlations(self, phi: float, kappa: float, threads: int = 1) -> tuple[Floats, Floats]:
        value, slope = self.table.correlations(phi, kappa, threads)
        return value[self.index], slope[self.index]


def choose_pairs(
    pattern: Sparsity, place: Ints, tiles: Iterable[tuple[Ints, Ints, PairTile]], unit: float
) -> ChosenPairs:
    """Pick a pattern's pairs out of the whole table's tiles, each of which comes after its pairs' two regions.

    ``place`` holds each region's place in the pattern, or -1.
    """
    parts = []
    positions = []
    for left, right, tile in tiles:
        position = np.full(len(left), -1, np.int64)
        weights = np.empty(len(tile.weights), np.float32)
        used = _pick(
            pattern.row_starts, pattern.partners, place, left, right, tile.length, tile.weights, position, weights
        )
        kept = np.flatnonzero(position >= 0)
        parts.append(PairTile(tile.first[kept], tile.length[kept], weights[:used].copy()))
        positions.append(position[kept])
    index = np.empty(len(pattern.partners), np.int64)
    index[np.concatenate(positions)] = np.arange(len(index))
    return ChosenPairs(PairTable(parts, unit), index)


@kernel
def _pick(
    row_starts: Ints,
    partners: Ints,
    place: Ints,
    left: Ints,
    right: Ints,
    length: Ints,
    weights: Floats,
    position: Ints,
    picked: Floats,
) -> int:
    """Fill the ``position`` in the pattern of each pair that it has, and copy their weights. Returns how many."""
    entry = np.full(len(row_starts), -1, np.int64)  # where each place was last listed as a partner
    row = -1
    read = 0
    used = 0
    for pair in range(len(left)):
        if place[left[pair]] >= 0 and place[right[pair]] >= 0:
            if place[left[pair]] != row:
                row = place[left[pair]]
                for listed in range(row_starts[row], row_starts[row + 1]):
                    entry[partners[listed]] = listed
            if entry[place[right[pair]]] >= row_starts[row]:
                position[pair] = entry[place[right[pair]]]
                for k in range(length[pair]):
                    picked[np.uint64(used + k)] = weights[np.uint64(read + k)]
                used += length[pair]
        read += length[pair]
    return used
