"""The max-min order of regions, and each region's nearest earlier neighbours.

Both search a binary tree of boxes over runs of consecutive regions, which is tight when the regions come in a
space-filling order. Any other order gives a valid answer more slowly.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, inner_kernel, kernel
from sdalgcp_dask.core.threads import thread_map

_LEAF = 16
_RUN = 2048


@dataclass(frozen=True)
class Ranking:
    """Each region's rank in the max-min order, and the tree's boxes with the earliest rank in each."""

    sites: Floats
    low: Floats
    high: Floats
    earliest: Floats
    rank: Ints

    @classmethod
    def of(cls, centres: Floats) -> "Ranking":
        sites = _snap(centres)
        low = _fold(sites, np.minimum, np.inf)
        high = _fold(sites, np.maximum, -np.inf)
        start = int(np.argmin(((2 * sites - low[1] - high[1]) ** 2).sum(axis=1)))
        rank = np.empty(len(sites), np.int32)
        _max_min_ranks(sites, low, high, start, np.full(len(sites), 1e300), np.full(len(low), 1e300), rank)
        return cls(sites, low, high, _fold(rank[:, None].astype(float), np.minimum, np.inf).ravel(), rank)

    def nearest_earlier(self, run: slice, neighbours: int) -> Ints:
        """For a run of regions, the nearest among those of lower rank: coarsest first, and padded with -1."""
        start, stop, _ = run.indices(len(self.rank))
        parents = np.full((stop - start, max(min(neighbours, len(self.rank) - 1), 1)), -1, np.int32)
        _nearest_earlier(self.sites, self.low, self.high, self.earliest, self.rank, start, stop, parents)
        return parents


def order_and_neighbours(centres: Floats, neighbours: int, threads: int = 1) -> tuple[Ints, Ints]:
    """Order the regions so that each comes after the ones that it is conditioned on.

    Returns ``order`` (n,), the region at each place, and ``parents`` (n, m): the places of its nearest regions
    among those before it in the max-min order, coarsest first and padded with -1. Places follow the map as far as
    the parents allow, which keeps the sparse engine's memory access local.
    """
    ranking = Ranking.of(centres)
    runs = [slice(start, start + _RUN) for start in range(0, len(centres), _RUN)]
    return parents_first(
        np.concatenate(thread_map(lambda run: ranking.nearest_earlier(run, neighbours), runs, threads))
    )


def parents_first(parents: Ints) -> tuple[Ints, Ints]:
    """From each region's nearest earlier regions, the result of ``order_and_neighbours``."""
    count = len(parents)
    order = np.empty(count, np.int32)
    place = np.full(count + 1, -1, np.int32)
    _parents_first(parents, order, place)
    return order, place[parents[order]]


def _snap(centres: Floats) -> Floats:
    """Whole-number coordinates, so that ties on a lattice break the same way in any unit."""
    shifted = centres - centres.min(axis=0)
    return np.ascontiguousarray(np.round(shifted / (shifted.max() or 1.0) * (np.pi * 5e6)))


def _fold(values: Floats, combine: np.ufunc, empty: float) -> Floats:
    """Reduce runs of rows into a tree: node 1 is the root, and node k has children 2k and 2k + 1."""
    runs = combine.reduceat(values, np.arange(0, len(values), _LEAF))
    width = 1 << (len(runs) - 1).bit_length()
    tree = np.full((2 * width, values.shape[1]), empty)
    tree[width : width + len(runs)] = runs
    while width > 1:
        tree[width // 2 : width] = combine(tree[width : 2 * width : 2], tree[width + 1 : 2 * width : 2])
        width //= 2
    return tree


@inner_kernel
def _gap(sites: Floats, site: int, low: Floats, high: Floats, node: int) -> float:
    """The squared distance from a site to a box."""
    total = 0.0
    for axis in range(3):
        total += max(low[node, axis] - sites[site, axis], sites[site, axis] - high[node, axis], 0.0) ** 2
    return total


@kernel
def _max_min_ranks(
    sites: Floats, low: Floats, high: Floats, chosen: int, distance: Floats, farthest: Floats, rank: Ints
) -> None:
    """``farthest`` holds the largest ``distance`` under each node, and is negative once all there are chosen."""
    count = len(sites)
    leaves = len(low) // 2
    stack = np.empty(256, np.int64)
    for step in range(count):
        rank[chosen] = step
        distance[chosen] = -1.0
        own = leaves + chosen // _LEAF
        stack[0] = 1
        stack[1] = own
        depth = 2
        while depth > 0:
            depth -= 1
            node = stack[depth]
            if node < 0:
                farthest[-node] = max(farthest[-2 * node], farthest[1 - 2 * node])
            elif node != own and step > 0 and _gap(sites, chosen, low, high, node) >= farthest[node]:
                continue
            elif node < leaves:
                stack[depth] = -node
                stack[depth + 1] = 2 * node
                stack[depth + 2] = 2 * node + 1
                depth += 3
            else:
                largest = -1.0
                for site in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, count)):
                    distance[site] = min(distance[site], _gap(sites, chosen, sites, sites, site))
                    largest = max(largest, distance[site])
                farthest[node] = largest
        # Repeated sites lie at distance zero, where the search above stops short of the chosen one's leaf.
        while own > 1:
            own //= 2
            farthest[own] = max(farthest[2 * own], farthest[2 * own + 1])
        node = 1
        while node < leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        chosen = (node - leaves) * _LEAF
        while distance[chosen] != farthest[node]:
            chosen += 1


@kernel
def _nearest_earlier(
    sites: Floats,
    low: Floats,
    high: Floats,
    earliest: Floats,
    rank: Ints,
    start: int,
    stop: int,
    parents: Ints,
) -> None:
    count = len(sites)
    leaves = len(low) // 2
    most = parents.shape[1]
    distances = np.empty(most + 1)
    found = np.empty(most + 1, np.int64)
    stack = np.empty(128, np.int64)
    for site in range(start, stop):
        held = 0
        bound = 1e300
        stack[0] = 1
        depth = 1
        while depth > 0:
            depth -= 1
            node = stack[depth]
            if earliest[node] >= rank[site] or _gap(sites, site, low, high, node) >= bound:
                continue
            if node < leaves:
                right_first = _gap(sites, site, low, high, 2 * node + 1) < _gap(sites, site, low, high, 2 * node)
                stack[depth] = 2 * node + 1 - right_first
                stack[depth + 1] = 2 * node + right_first
                depth += 2
                continue
            for other in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, count)):
                if rank[other] >= rank[site]:
                    continue
                distance = _gap(sites, site, sites, sites, other)
                slot = held
                while slot > 0 and distances[slot - 1] > distance:
                    distances[slot] = distances[slot - 1]
                    found[slot] = found[slot - 1]
                    slot -= 1
                distances[slot] = distance
                found[slot] = other
                held = min(held + 1, most)
                if held == most:
                    bound = distances[most - 1]
        for k in range(held):
            slot = 0
            for j in range(held):
                slot += rank[found[j]] < rank[found[k]]
            parents[site - start, slot] = found[k]


@kernel
def _parents_first(parents: Ints, order: Ints, place: Ints) -> None:
    """Walk the regions as they come, placing each one's parents before it."""
    count, most = parents.shape
    stack = np.empty(count, np.int64)
    placed = 0
    for root in range(count):
        stack[0] = root
        depth = int(place[root] < 0)
        while depth > 0:
            site = stack[depth - 1]
            waiting = -1
            for k in range(most):
                if parents[site, k] >= 0 and place[parents[site, k]] < 0:
                    waiting = parents[site, k]
                    break
            if waiting >= 0:
                stack[depth] = waiting
                depth += 1
            else:
                place[site] = placed
                order[placed] = site
                placed = placed + 1
                depth = depth - 1
