"""The kernels of ``vecchia_kernels`` with a T x T block in place of each number.

Time is whitened, so the prior of a region given its parents has covariance ``d I``. A block in the row of region ``i``
has the parent's times down and the times of ``i`` across. ``regions`` all belong to one wave.

A product of two blocks is too small for BLAS, so the blocks that meet the same one are stacked first.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.lanes import LANES, load, plus, scaled, store


@kernel
def _add(target: Floats, scale: float, source: Floats) -> None:
    to = target.reshape(-1)
    values = source.reshape(-1)
    for k in range(len(to)):
        to[k] += scale * values[k]


@kernel
def _on_sparsity(slots: Ints, p: int, kept: int, found: Ints) -> int:
    """List the parents before ``p`` that are also its own parents, above their slots. Returns their number."""
    count = 0
    for q in range(p):
        found[0, count] = q
        found[1, count] = slots[p * (p - 1) // 2 + q]
        count += found[1, count] < kept
    return count


@kernel
def _gains(a: Floats, d: float, own: Floats, gain: Floats, cross: Floats, b: Floats, u: Floats) -> None:
    """``b`` and ``u`` (m, T, T) of one region."""
    most, times, _ = cross.shape
    np.dot(cross.reshape(-1, times), gain, u.reshape(-1, times))
    absorbed = np.dot(own, gain)
    for p in range(most):
        for t in range(times):
            for s in range(times):
                b[p, t, s] = a[p] * gain[t, s] - d * u[p, t, s]
                u[p, t, s] += a[p] * absorbed[t, s]


@kernel
def _invert_shifted(d: float, own: Floats, gain: Floats) -> float:
    """Fill ``gain`` with ``(I + d own)^-1`` by Gauss-Jordan steps, and return the log-determinant of ``I + d own``."""
    times = len(own)
    logdet = 0.0
    for t in range(times):
        for s in range(times):
            gain[t, s] = d * (own[t, s] + own[s, t]) / 2 + (t == s)
    for k in range(times):
        pivot = gain[k, k]
        logdet += np.log(pivot)
        gain[k, k] = 1.0
        for s in range(times):
            gain[k, s] /= pivot
        for t in range(times):
            if t != k:
                multiple = gain[t, k]
                gain[t, k] = 0.0
                for s in range(times):
                    gain[t, s] -= multiple * gain[k, s]
    return logdet


@kernel
def absorb(
    regions: Ints, a: Floats, d: Floats, own: Floats, cross: Floats, gain: Floats, logdets: Floats, b: Floats, u: Floats
) -> None:
    """The first half of ``eliminate``: fill ``gain`` (n, T, T), ``logdets`` (n,), and ``b`` and ``u`` (k, m, T, T)."""
    for k, i in enumerate(regions):
        logdets[i] = _invert_shifted(d[i], own[i], gain[i])
        _gains(a[i], d[i], own[i], gain[i], cross[i], b[k], u[k])


@kernel
def pass_up(
    regions: Ints,
    parents: Ints,
    counts: Ints,
    slots: Ints,
    a: Floats,
    own: Floats,
    cross: Floats,
    b: Floats,
    u: Floats,
    lane: int,
    lanes: int,
) -> None:
    """The second half: update ``own`` (n, T, T) and ``cross`` (n, m, T, T) of the parents in one lane.

    Each parent is in one lane, so lanes can run side by side, and their number changes no sum.
    """
    count, most, times, _ = cross.shape
    area = times * times
    found = np.empty((2, most), np.int64)
    flat_own = own.reshape(count, area)
    flat_cross = cross.reshape(count, most, area)
    flat_b = b.reshape(len(b), most, area)
    flat_u = u.reshape(len(u), most, area)
    stack = np.empty((most, area))
    products = np.empty((most, area))
    tall_stack = stack.reshape(-1, times)
    tall_products = products.reshape(-1, times)
    for k, i in enumerate(regions):
        for p in range(counts[i]):
            parent = parents[i, p]
            weight = a[i, p]
            if parent % lanes != lane:
                continue
            shared = _on_sparsity(slots[i], p, counts[parent], found)
            found[0, shared] = p
            rows = (shared + 1) * times
            for j in range(shared + 1):
                q = found[0, j]
                for entry in range(area):
                    stack[j, entry] = flat_b[k, q, entry]
            np.dot(tall_stack[:rows], cross[i, p].T, tall_products[:rows])
            for j in range(shared):
                q = found[0, j]
                slot = found[1, j]
                for entry in range(area):
                    flat_cross[parent, slot, entry] += products[j, entry] + weight * flat_u[k, q, entry]
            for entry in range(area):
                flat_own[parent, entry] += products[shared, entry] + weight * flat_u[k, p, entry]


@kernel
def invert(
    regions: Ints,
    parents: Ints,
    counts: Ints,
    slots: Ints,
    a: Floats,
    d: Floats,
    a_slope: Floats,
    d_slope: Floats,
    own: Floats,
    cross: Floats,
    gain: Floats,
    variance: Floats,
    covariance: Floats,
    slopes: Floats,
) -> None:
    """Takahashi's recursion, with each region's part of the two derivatives in ``slopes`` (2, n).

    Since ``b = a - d u``, one product with each block serves both.
    """
    count, most, times, _ = cross.shape
    shape = (most, times, times)
    area = times * times
    b = np.empty(shape)
    u = np.empty(shape)
    product = np.empty((times, times))
    times_u = np.empty(shape)
    times_a = np.empty((most, area))
    turned_a = np.empty((most, area))
    flat_times_u = times_u.reshape(most, area)
    flat_u = u.reshape(most, area)
    found = np.empty((2, most), np.int64)
    flat_covariance = covariance.reshape(count, most, area)
    flat_variance = variance.reshape(count, area)
    stack = np.empty((most, area))
    others = np.empty((most, area))
    tall_stack = stack.reshape(-1, times)
    tall_others = others.reshape(-1, times)
    for i in regions:
        _gains(a[i], d[i], own[i], gain[i], cross[i], b, u)
        for p in range(counts[i]):
            parent = parents[i, p]
            a_p = a[i, p]
            shared = _on_sparsity(slots[i], p, counts[parent], found)
            for k in range(area):
                stack[shared, k] = flat_variance[parent, k]
                others[shared, k] = flat_u[p, k]
            for k in range(area):
                times_a[p, k] = a_p * stack[shared, k]
                turned_a[p, k] = 0.0
            for j in range(shared):
                q = found[0, j]
                slot = found[1, j]
                a_q = a[i, found[0, j]]
                for k in range(area):
                    stack[j, k] = flat_covariance[parent, slot, k]
                    others[j, k] = flat_u[q, k]
                for k in range(area):
                    times_a[q, k] += a_p * stack[j, k]
                    turned_a[p, k] += a_q * stack[j, k]
            rows = shared * times
            np.dot(tall_stack[: rows + times].T, tall_others[: rows + times], times_u[p])
            if shared:
                np.dot(tall_stack[:rows], u[p], tall_others[:rows])
            for j in range(shared):
                q = found[0, j]
                for k in range(area):
                    flat_times_u[q, k] += others[j, k]
        by_d = by_range = 0.0
        for p in range(counts[i]):
            for t in range(times):
                by_range += 2 * a_slope[i, p] * times_u[p, t, t]
                for s in range(times):
                    k = t * times + s
                    covariance[i, p, t, s] = times_a[p, k] + turned_a[p, s * times + t] - d[i] * times_u[p, t, s]
                    cross[i, p, t, s] = b[p, t, s]
                    by_d -= flat_u[p, k] * flat_times_u[p, k]
        np.dot(cross[i].reshape(-1, times).T, covariance[i].reshape(-1, times), product)
        for t in range(times):
            for s in range(times):
                variance[i, t, s] = d[i] * gain[i, t, s] + (product[t, s] + product[s, t]) / 2
                by_d += gain[i, t, s] * own[i, t, s]
        slopes[0, i] = by_d * d[i]
        slopes[1, i] = by_range + by_d * d_slope[i]


@kernel
def _solve_in_lanes(parents: Ints, counts: Ints, b: Floats, d: Floats, gain: Floats, columns: Floats) -> None:
    """``solve`` for exactly ``LANES`` columns."""
    count, steps, _ = columns.shape
    own = np.empty((steps, LANES))
    for i in range(count - 1, -1, -1):
        for p in range(counts[i] - 1, -1, -1):
            for t in range(steps - 1, -1, -1):
                at = (parents[i, p] * steps + t) * LANES
                total = load(columns, at)
                for s in range(steps):
                    total = plus(total, scaled(b[i, p, t, s], load(columns, (i * steps + s) * LANES)))
                store(columns, at, total)
    for i in range(count):
        for t in range(steps):
            total = scaled(0.0, load(columns, i * steps * LANES))
            for s in range(steps):
                total = plus(total, scaled(d[i] * gain[i, t, s], load(columns, (i * steps + s) * LANES)))
            store(own, t * LANES, total)
        for p in range(counts[i]):
            for t in range(steps):
                total = load(own, t * LANES)
                for s in range(steps):
                    total = plus(total, scaled(b[i, p, s, t], load(columns, (parents[i, p] * steps + s) * LANES)))
                store(own, t * LANES, total)
        for t in range(steps):
            store(columns, (i * steps + t) * LANES, load(own, t * LANES))


@kernel
def solve(parents: Ints, counts: Ints, b: Floats, d: Floats, gain: Floats, columns: Floats) -> None:
    """Multiply columns (n, T, k) in place by the factorised posterior covariance."""
    count, times, width = columns.shape
    if width == LANES:
        _solve_in_lanes(parents, counts, b, d, gain, columns)
        return
    most = parents.shape[1]
    stacked = np.zeros((most, times, width))
    product = np.empty((times, width))
    for i in range(count - 1, -1, -1):
        np.dot(b[i].reshape(-1, times), columns[i], stacked.reshape(-1, width))
        for p in range(counts[i]):
            _add(columns[parents[i, p]], 1.0, stacked[p])
    for i in range(count):
        for p in range(counts[i]):
            for t in range(times):
                for column in range(width):
                    stacked[p, t, column] = columns[parents[i, p], t, column]
        np.dot(gain[i], columns[i], product)
        np.dot(b[i].reshape(-1, times).T, stacked.reshape(-1, width), columns[i])
        _add(columns[i], d[i], product)
