"""Vecchia's order and sparsity, with a node for each team of regions that share the levels of a group.

A team comes just before its coarsest member, so it is eliminated at its own scale, as a nugget would be. The prior does
not link it to any region. The extra pairs only hold what the sites, and the elimination of finer nodes, put there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.solvers.vecchia.factor import Regressions
from sdalgcp_dask.solvers.vecchia.sparsity import Sparsity

_EXTRA = 12  # parents
_FAINT = 0.03  # weight of a parent, below which it passes little on
_PASSED = 0.7  # the share of an influence that a step up keeps, since the counts on the way take the rest
_NEEDED = 1e30  # the score of a pair that must be kept


def members_of(links: Ints) -> csr_array:
    """The matrix that adds up each node's entries, from those of all regions' links in turn."""
    return csr_array((np.ones(links.size), (links.ravel(), np.arange(links.size))))


def find_teams(*codes: Ints) -> tuple[Ints, list[Ints]]:
    """From each outcome's level of each cell (n, cells): each region's team, and each level's place among its team's.

    Each outcome has its own codes, and its own places.
    """
    count = len(codes[0])
    own = [np.unique(each, return_inverse=True)[1].reshape(each.shape) for each in codes]
    starts = np.cumsum([count, *(each.max() + 1 for each in own)])
    levels = np.hstack([start + each for start, each in zip(starts, own, strict=False)])
    regions = np.repeat(np.arange(count), levels.shape[1])
    team = connected_components(coo_array((np.ones(levels.size), (regions, levels.ravel())), (starts[-1],) * 2))[1]
    of_regions, *of_levels = np.split(team, starts[:-1])
    return of_regions, [_ranks_within(teams, 0 * teams)[each] for teams, each in zip(of_levels, own, strict=True)]


def _ranks_within(rows: Ints, values: Floats | Ints) -> Ints:
    """The rank of each value among those of its row, from the least."""
    order = np.lexsort((values, rows))
    ranks = np.empty(len(rows), int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return ranks


@dataclass(frozen=True)
class Linking:
    sparsity: Sparsity
    places: Ints  # (n, links): of each region's nodes in the order
    space: SparseEngine | None
    moved: Ints | None = None  # (n, m): the new column of each of the regions' own parents, in their own order

    @classmethod
    def of(cls, links: Ints, space: SparseEngine | None, phi: float) -> "Linking":
        count, size = len(links), int(links.max()) + 1
        own = Sparsity.build(np.arange(count), np.full((count, 1), -1, np.int32)) if space is None else space.sparsity
        rank = np.argsort(own.order)
        if size == count:
            return cls(own, rank[:, None], space)
        first = np.full(size, np.inf)
        np.minimum.at(first, links, rank[:, None] - 0.5 * (links >= count))
        order = np.lexsort((-np.bincount(links.ravel()), first)).astype(np.int32)
        places = np.argsort(order)[links]
        ordered = places[own.order]
        child, column = np.nonzero(own.parents >= 0)
        parent = own.parents[child, column]
        weights = np.zeros(own.parents.shape) if space is None else np.abs(space.regressions(phi).weights[0])
        scores = _scores(ordered, size, child, parent, weights[child, column])
        rows, columns = _strongest(scores, own.parents.shape[1] + _EXTRA)
        parents = np.full((size, own.parents.shape[1] + _EXTRA), -1, np.int32)
        parents[rows, _ranks_within(rows, columns)] = columns
        sparsity = Sparsity.build(order, parents)
        moved = np.full(own.parents.shape, parents.shape[1])
        moved[child, column] = column_of(sparsity, ordered[child, 0], ordered[parent, 0])
        return cls(sparsity, places, space, moved)

    @cached_property
    def members(self) -> csr_array:
        return members_of(self.places)

    def regressions(self, phi: float) -> Regressions:
        size, most = self.sparsity.parents.shape
        if self.space is not None and self.moved is None:
            return self.space.regressions_at(phi)
        weights = np.zeros((2, size, most + 1))
        variances, marginal = np.ones((2, 2, size)) * [[1], [0]]
        if self.space is not None:
            own = self.space.regressions_at(phi)
            rows = self.places[self.space.sparsity.order, 0]
            weights[:, rows[:, None], self.moved] = own.weights
            variances[:, rows], marginal[:, rows] = own.variances, own.marginal
        return Regressions(np.ascontiguousarray(weights[..., :most]), variances, marginal)


def column_of(sparsity: Sparsity, child: Ints, parent: Ints) -> Ints:
    """Where each parent is among its child's, or one past the last if it is none of them."""
    size, most = sparsity.parents.shape
    keys = (np.where(sparsity.parents < 0, size, sparsity.parents) + (size + 1) * np.arange(size)[:, None]).ravel()
    wanted = parent + (size + 1) * child
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[found] == wanted, found % most, most)


def _scores(places: Ints, size: int, child: Ints, parent: Ints, weights: Floats) -> coo_array:
    """How much each pair of nodes would share. ``places`` has its rows in the regions' own order."""
    count = len(places)
    is_strong = weights > _FAINT
    step = csr_array((_PASSED * weights[is_strong], (child[is_strong], parent[is_strong])), (count, count))
    own, *teams = (csr_array((np.ones(count), (np.arange(count), each)), (count, size)) for each in places.T)
    members = sum(teams[1:], start=teams[0])
    linked = csr_array((np.ones(len(child)), (child, parent)), (count, count))
    reach = eye_array(count) + step + step @ step + _FAINT**2 * linked
    shared = members.T @ (reach @ own + members + step @ members)
    needed = (members + linked @ own).T @ own
    return (shared + shared.T + _NEEDED * (needed + needed.T)).tocoo()


def _strongest(scores: coo_array, most: int) -> tuple[Ints, Ints]:
    """Each node's best pairs with those before it."""
    rows, columns, values = (each[scores.row > scores.col] for each in (scores.row, scores.col, scores.data))
    kept = _ranks_within(rows, -values) < most
    return rows[kept], columns[kept]
