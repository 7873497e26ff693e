"""Which pairs of regions the sparse engine needs, and where each one is kept."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.pair_table import PairTable, PairTile
from sdalgcp_dask.errors import InputError

_WAVE = 128  # most regions in a wave


@dataclass(frozen=True)
class Sparsity:
    """Regions are numbered by their place in ``order``, and each has a row of pairs.

    A row holds the region's parents, then the coarser regions with which it shares a child, then itself. The pair of
    parents ``p > q`` of region ``i`` is entry ``slots[i, p (p - 1) / 2 + q]`` in the row of parent ``p``. So a slot
    below that row's count of parents means that one is a parent of the other: the pair is *on the sparsity*.
    """

    order: Ints  # (n,) int32
    parents: Ints  # (n, m) int32, padded with -1
    counts: Ints  # (n,) int32: parents of each region
    row_starts: Ints  # (n + 1,) int64
    partners: Ints  # (pairs,) int32
    slots: Ints  # (n, m (m - 1) / 2) uint16

    @classmethod
    def build(cls, order: Ints, parents: Ints) -> "Sparsity":
        count, most = parents.shape
        counts = (parents >= 0).sum(axis=1, dtype=np.int32)
        child_starts = np.zeros(count + 1, np.int64)
        np.cumsum(np.bincount(parents[parents >= 0], minlength=count), out=child_starts[1:])
        links = np.empty(child_starts[-1], np.int64)
        _list_children(parents, child_starts[:-1].copy(), links)
        slots = np.zeros((count, most * (most - 1) // 2), np.uint16)
        row_starts = np.zeros(count + 1, np.int64)
        partners = np.empty(count * (3 * most + 1), np.int32)
        while not _fill_rows(parents, counts, child_starts, links, np.full(count, -1), row_starts, partners, slots):
            partners = np.empty(2 * len(partners), np.int32)
        if np.diff(row_starts).max() > 2**16:
            raise InputError("The regions are too unevenly spread for so many neighbours. Lower `neighbours`.")
        return cls(order, parents, counts, row_starts, partners[: row_starts[-1]], slots)

    @cached_property
    def waves(self) -> list[Ints]:
        """Short lists of regions whose parents all lie in earlier lists, so that each can be shared among threads."""
        depth = np.zeros(len(self.order), np.int64)
        _fill_depths(self.parents, self.counts, depth)
        generations = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
        return [wave for each in generations for wave in np.array_split(each, -(-len(each) // _WAVE))]

    def pairs(self, start: int, stop: int) -> tuple[Ints, Ints]:
        """The two regions of each pair in a run of rows, in the regions' own numbering."""
        bounds = self.row_starts[start : stop + 1]
        left = np.repeat(self.order[start:stop], np.diff(bounds))
        return left, self.order[self.partners[bounds[0] : bounds[-1]]]


@kernel
def _list_children(parents: Ints, cursor: Ints, links: Ints) -> None:
    """Group the flat indices of ``parents`` by the parent that they name."""
    count, most = parents.shape
    for child in range(count):
        for p in range(most):
            parent = parents[child, p]
            if parent >= 0:
                links[cursor[parent]] = child * most + p
                cursor[parent] += 1


@kernel
def _fill_rows(
    parents: Ints,
    counts: Ints,
    child_starts: Ints,
    links: Ints,
    entry: Ints,
    row_starts: Ints,
    partners: Ints,
    slots: Ints,
) -> bool:
    """Returns False if ``partners`` is too short. ``entry`` is where each region was last listed there, or -1."""
    count, most = parents.shape
    used = 0
    for region in range(count):
        start = used
        if used + most + 1 > len(partners):
            return False
        for p in range(counts[region]):
            partners[used] = parents[region, p]
            entry[parents[region, p]] = used
            used += 1
        for link in range(child_starts[region], child_starts[region + 1]):
            child, p = divmod(links[link], most)
            if used + most + 1 > len(partners):
                return False
            for q in range(p):
                other = parents[child, q]
                if entry[other] < start:
                    partners[used] = other
                    entry[other] = used
                    used += 1
                slots[child, p * (p - 1) // 2 + q] = entry[other] - start
        partners[used] = region
        used += 1
        row_starts[region + 1] = used
    return True


@kernel
def _fill_depths(parents: Ints, counts: Ints, depth: Ints) -> None:
    for child in range(len(parents)):
        for p in range(counts[child]):
            depth[child] = max(depth[child], depth[parents[child, p]] + 1)


def sparsity_among(order: Ints, parents: Ints, places: Ints, conditioned: Ints) -> Sparsity:
    """The sparsity on sorted ``places`` of a whole order, whose regions are numbered by their rank.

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
    """A table whose pairs are a sparsity's, in another order."""

    table: PairTable
    index: Ints  # of each of the sparsity's pairs in the table

    def correlations(self, phi: float, kappa: float, threads: int = 1) -> tuple[Floats, Floats]:
        value, slope = self.table.correlations(phi, kappa, threads)
        return value[self.index], slope[self.index]


def choose_pairs(
    sparsity: Sparsity, place: Ints, tiles: Iterable[tuple[Ints, Ints, PairTile]], unit: float
) -> ChosenPairs:
    """Pick a sparsity's pairs out of the whole table's tiles, each of which comes after its pairs' two regions.

    ``place`` holds each region's place in the sparsity, or -1.
    """
    parts = []
    positions = []
    for left, right, tile in tiles:
        position = np.full(len(left), -1, np.int64)
        weights = np.empty(len(tile.weights), np.float32)
        used = _pick(
            sparsity.row_starts, sparsity.partners, place, left, right, tile.length, tile.weights, position, weights
        )
        kept = np.flatnonzero(position >= 0)
        parts.append(PairTile(tile.first[kept], tile.length[kept], weights[:used].copy()))
        positions.append(position[kept])
    index = np.empty(len(sparsity.partners), np.int64)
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
    """Fill the ``position`` in the sparsity of each pair that it has, and copy their weights. Returns how many."""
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
