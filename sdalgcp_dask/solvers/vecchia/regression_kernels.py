"""Each region's regression on its parents, for sixteen regions at a time.

Arrays end in an axis of lanes, one for each region. A matrix holds its lower triangle row after row, with the region
itself last. A region that has too few parents is given others that are independent of everything.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, inner_kernel, kernel
from sdalgcp_dask.covariance.lanes import LANES, load, plus, scaled, store


@kernel
def regress_on_parents(
    parents: Ints,
    counts: Ints,
    row_starts: Ints,
    slots: Ints,
    value: Floats,
    slope: Floats,
    jitter: float,
    start: int,
    stop: int,
    weights: Floats,
    variances: Floats,
) -> None:
    """Fill ``a`` and ``d`` from the pairs' correlations, each above its derivative: (2, n, m) and (2, n)."""
    most = parents.shape[1]
    factor = np.empty(((most + 1) * (most + 2) // 2, LANES))
    change = np.empty(factor.shape)
    scale = np.empty((most + 1, LANES))
    a = np.empty((most + 1, LANES))
    rest = np.empty((most + 1, LANES))
    for first in range(start, stop, LANES):
        for lane in range(LANES):
            _gather(
                parents,
                counts,
                row_starts,
                slots,
                value,
                slope,
                jitter,
                min(first + lane, stop - 1),
                lane,
                factor,
                change,
            )
        _factorise(factor, scale, jitter)
        for p in range(most):
            store(a, p * LANES, load(factor, _row(most) + p * LANES))
        _back_substitute(factor, scale, a)
        for lane in range(LANES):
            a[most, lane] = -1.0
        _negative_product(change, a, rest)
        for lane in range(min(LANES, stop - first)):
            total = 0.0
            for p in range(most + 1):
                total -= a[p, lane] * rest[p, lane]
            variances[0, first + lane] = factor[-1, lane]
            variances[1, first + lane] = total
        _forward_substitute(factor, scale, rest)
        _back_substitute(factor, scale, rest)
        for lane in range(min(LANES, stop - first)):
            for p in range(most):
                weights[0, first + lane, p] = a[p, lane]
                weights[1, first + lane, p] = rest[p, lane]


@inner_kernel
def _row(p: int) -> int:
    """The flat index at which a row starts."""
    return p * (p + 1) // 2 * LANES


@inner_kernel
def _gather(
    parents: Ints,
    counts: Ints,
    row_starts: Ints,
    slots: Ints,
    value: Floats,
    slope: Floats,
    jitter: float,
    region: int,
    lane: int,
    factor: Floats,
    change: Floats,
) -> None:
    """Fill one lane with the correlations among a region and its parents, and with their derivatives."""
    most = parents.shape[1]
    size = counts[region]
    entry = 0
    for p in range(most + 1):
        if size <= p < most:
            for q in range(p + 1):
                factor[entry + q, lane] = q == p
                change[entry + q, lane] = 0.0
        else:
            member = parents[region, p] if p < most else region
            row = row_starts[member]
            own = row_starts[member + 1] - 1
            for q in range(min(p, size)):
                pair = np.uint64(row + (slots[region, np.uint64(entry - p + q)] if p < most else q))
                factor[np.uint64(entry + q), np.uint64(lane)] = value[pair]
                change[np.uint64(entry + q), np.uint64(lane)] = slope[pair]
            for q in range(size, p):
                factor[entry + q, lane] = change[entry + q, lane] = 0.0
            factor[entry + p, lane] = value[own] * (1 + jitter)
            change[entry + p, lane] = slope[own] * (1 + jitter)
        entry += p + 1


@inner_kernel
def _factorise(factor: Floats, scale: Floats, jitter: float) -> None:
    """Cholesky's factor in place, but with the pivots on the diagonal. ``scale`` is one over their roots."""
    size = len(scale)
    for q in range(size):
        own = _row(q)
        diagonal = own // LANES + q
        pivot = load(factor, diagonal * LANES)
        for k in range(0, q * LANES, LANES):
            pivot = plus(pivot, scaled(scaled(-1.0, load(factor, own + k)), load(factor, own + k)))
        store(scale, q * LANES, pivot)
        for lane in range(scale.shape[1]):
            factor[diagonal, lane] = max(scale[q, lane], jitter * factor[diagonal, lane] / 2)
            scale[q, lane] = 1 / np.sqrt(factor[diagonal, lane])
        # Rows go in twos, which saves loads. An odd last row is done twice.
        for p in range(q + 1, size, 2):
            one = _row(p)
            two = _row(min(p + 1, size - 1))
            first = load(factor, one + q * LANES)
            second = load(factor, two + q * LANES)
            for k in range(0, q * LANES, LANES):
                shared = scaled(-1.0, load(factor, own + k))
                first = plus(first, scaled(shared, load(factor, one + k)))
                second = plus(second, scaled(shared, load(factor, two + k)))
            store(factor, one + q * LANES, scaled(load(scale, q * LANES), first))
            store(factor, two + q * LANES, scaled(load(scale, q * LANES), second))


@inner_kernel
def _negative_product(matrix: Floats, vector: Floats, out: Floats) -> None:
    """``out = -matrix @ vector``, for a symmetric matrix."""
    for p in range(len(vector)):
        own = scaled(-1.0, load(vector, p * LANES))
        total = scaled(own, load(matrix, _row(p) + p * LANES))
        for q in range(0, p * LANES, LANES):
            entry = load(matrix, _row(p) + q)
            total = plus(total, scaled(scaled(-1.0, entry), load(vector, q)))
            store(out, q, plus(load(out, q), scaled(entry, own)))
        store(out, p * LANES, total)


@inner_kernel
def _forward_substitute(factor: Floats, scale: Floats, vector: Floats) -> None:
    """Solve with the parents' block of the factor, in place."""
    for p in range(len(vector) - 1):
        total = load(vector, p * LANES)
        for q in range(0, p * LANES, LANES):
            total = plus(total, scaled(scaled(-1.0, load(factor, _row(p) + q)), load(vector, q)))
        store(vector, p * LANES, scaled(load(scale, p * LANES), total))


@inner_kernel
def _back_substitute(factor: Floats, scale: Floats, vector: Floats) -> None:
    """The same with its transpose."""
    for p in range(len(vector) - 2, -1, -1):
        solved = scaled(load(scale, p * LANES), load(vector, p * LANES))
        store(vector, p * LANES, solved)
        for q in range(0, p * LANES, LANES):
            store(vector, q, plus(load(vector, q), scaled(scaled(-1.0, solved), load(factor, _row(p) + q))))
