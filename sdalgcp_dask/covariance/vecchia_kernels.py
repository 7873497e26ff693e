"""Kernels of the sparse engine for one time. ``Pattern`` explains ``parents``, ``counts`` and ``slots``.

The prior is ``x_i = a_i' x_P + sqrt(d_i) e_i``, with ``P`` the parents of ``i``. Eliminating regions from the finest
up passes each one's information ``C`` (at first the diagonal ``W``) to its parents. With ``c = C_Pi``::

    g = 1 / (1 + d C_ii),    b = g (a - d c),    u = g (C_ii a + c),    C_PP += a u' + c b'

where entries off the pattern are dropped. The posterior is then ``x_i = b_i' x_P + sqrt(d_i g_i) e_i``, and
``log det(I + K W) = -sum log g``. This is the incomplete Cholesky factor of ``K^-1 + W``, written so that nothing is
divided by ``d``, which is nearly zero for a repeated polygon.
"""

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.lanes import LANES, load, plus, scaled, store

_WIDE = 8  # columns from which it pays to vectorise across them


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
    factor = np.empty((most + 1, most + 1))
    change = np.empty((most + 1, most + 1))
    scale = np.empty(most + 1)
    a = np.empty(most + 1)
    rest = np.empty(most + 1)
    for i in range(start, stop):
        size = counts[i]
        at = 0
        for p in range(size + 1):
            region = parents[i, p] if p < size else i
            row = row_starts[region]
            own = row_starts[region + 1] - 1
            for q in range(p):
                pair = np.uint64(row + (slots[i, np.uint64(at + q)] if p < size else q))
                factor[p, q] = value[pair]
                change[p, q] = slope[pair]
            at += p
            factor[p, p] = value[own] * (1 + jitter)
            change[p, p] = slope[own] * (1 + jitter)
        pivot = 0.0
        for q in range(size + 1):
            pivot = factor[q, q]
            for k in range(q):
                pivot -= factor[q, k] * factor[q, k]
            pivot = max(pivot, jitter * factor[q, q] / 2)
            scale[q] = 1 / np.sqrt(pivot)
            # Rows go in twos, which halves the loads. An odd last row is done twice.
            for p in range(q + 1, size + 1, 2):
                one = np.uint64(p)
                two = np.uint64(min(p + 1, size))
                first = factor[one, q]
                second = factor[two, q]
                for k in range(q):
                    first -= factor[one, k] * factor[q, k]
                    second -= factor[two, k] * factor[q, k]
                factor[one, q] = first * scale[q]
                factor[two, q] = second * scale[q]
        for p in range(size):
            a[p] = factor[size, p]
        _back_substitute(factor, scale, size, a)
        a[size] = -1.0
        for p in range(size + 1):
            total = change[p, p] * a[p]
            for q in range(p):
                total += change[p, q] * a[q]
                rest[q] -= change[p, q] * a[p]
            rest[p] = -total
        variances[0, i] = pivot
        variances[1, i] = 0.0
        for p in range(size + 1):
            variances[1, i] -= a[p] * rest[p]
        for p in range(size):
            total = rest[p]
            for q in range(p):
                total -= factor[p, q] * rest[q]
            rest[p] = total * scale[p]
        _back_substitute(factor, scale, size, rest)
        for p in range(size):
            weights[0, i, p] = a[p]
            weights[1, i, p] = rest[p]


@kernel
def _back_substitute(factor: Floats, scale: Floats, size: int, vector: Floats) -> None:
    for p in range(size - 1, -1, -1):
        solved = vector[p] * scale[p]
        vector[p] = solved
        for q in range(p):
            vector[q] -= factor[p, q] * solved


@kernel
def eliminate(
    parents: Ints, counts: Ints, slots: Ints, a: Floats, d: Floats, own: Floats, cross: Floats, weights: Floats
) -> None:
    """Turn ``own`` from ``W`` into ``C_ii``, and fill ``weights`` with ``b``. ``cross`` (n, m + 1) ends as ``u``.

    The last column of ``cross`` takes what is dropped, which spares the inner loop a branch.
    """
    count, most = parents.shape
    b = np.empty(most)
    u = np.empty(most)
    for i in range(count - 1, -1, -1):
        own[i] = max(own[i], 0.0)
        g = 1 / (1 + d[i] * own[i])
        for p in range(counts[i]):
            b[p] = g * (a[i, p] - d[i] * cross[i, p])
            u[p] = g * (own[i] * a[i, p] + cross[i, p])
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            weight = a[i, p]
            link = cross[i, p]
            own[parent] += weight * u[p] + link * b[p]
            for q in range(p):
                cross[parent, np.uint64(min(slots[i, np.uint64(at + q)], most))] += weight * u[q] + link * b[q]
            weights[i, p] = b[p]
            cross[i, p] = u[p]
            at += p
        cross[i, most] = 0.0


@kernel
def invert(
    parents: Ints,
    counts: Ints,
    slots: Ints,
    d: Floats,
    a_slope: Floats,
    d_slope: Floats,
    own: Floats,
    cross: Floats,
    weights: Floats,
    variance: Floats,
) -> tuple[float, float]:
    """Takahashi's recursion on the pattern: fill ``variance``, and turn ``cross`` into the covariances with parents.

    It is the exact adjoint of ``eliminate``, so it also returns the derivatives of the log-determinant in log sigma2
    and log phi.
    """
    count, most = parents.shape
    b = np.empty(most)
    u = np.empty(most)
    times_b = np.empty(most)
    times_u = np.empty(most)
    by_variance = by_range = 0.0
    for i in range(count):
        g = 1 / (1 + d[i] * own[i])
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            b_p = weights[i, p]
            u_p = cross[i, p]
            sum_b = variance[parent] * b_p
            sum_u = variance[parent] * u_p
            for q in range(p):
                entry = cross[parent, np.uint64(min(slots[i, np.uint64(at + q)], most))]
                sum_b += entry * b[q]
                sum_u += entry * u[q]
                times_b[q] += entry * b_p
                times_u[q] += entry * u_p
            b[p] = b_p
            u[p] = u_p
            times_b[p] = sum_b
            times_u[p] = sum_u
            at += p
        total = d[i] * g
        by_d = g * own[i]
        for p in range(counts[i]):
            cross[i, p] = times_b[p]
            total += b[p] * times_b[p]
            by_d -= u[p] * times_u[p]
            by_range += 2 * times_u[p] * a_slope[i, p]
        variance[i] = total
        by_variance += by_d * d[i]
        by_range += by_d * d_slope[i]
    return by_variance, by_range


@kernel
def from_parents(parents: Ints, counts: Ints, weights: Floats, sign: float, source: Floats, out: Floats) -> None:
    """``out += sign * weights @ source`` for columns (n, k). If ``out`` is ``source``, a triangular solve."""
    width = out.shape[1]
    row = np.empty(width)
    for i in range(len(parents)):
        if width % LANES == 0:
            for first in range(0, width, LANES):
                lanes = load(out, i * width + first)
                for p in range(counts[i]):
                    lanes = plus(lanes, scaled(sign * weights[i, p], load(source, parents[i, p] * width + first)))
                store(out, i * width + first, lanes)
            continue
        if width < _WIDE:
            for column in range(width):
                total = 0.0
                for p in range(counts[i]):
                    total += weights[i, p] * source[np.uint64(parents[i, p]), column]
                out[i, column] += sign * total
            continue
        for column in range(width):
            row[column] = out[i, column]
        for p in range(counts[i]):
            weight = sign * weights[i, p]
            parent = np.uint64(parents[i, p])
            for column in range(width):
                row[column] += weight * source[parent, column]
        for column in range(width):
            out[i, column] = row[column]


@kernel
def to_parents(parents: Ints, counts: Ints, weights: Floats, sign: float, source: Floats, out: Floats) -> None:
    """``out += sign * weights' @ source`` for columns (n, k). If ``out`` is ``source``, a triangular solve."""
    width = out.shape[1]
    row = np.empty(width)
    for i in range(len(parents) - 1, -1, -1):
        if width % LANES == 0:
            for first in range(0, width, LANES):
                lanes = scaled(sign, load(source, i * width + first))
                for p in range(counts[i] - 1, -1, -1):
                    at = parents[i, p] * width + first
                    store(out, at, plus(load(out, at), scaled(weights[i, p], lanes)))
            continue
        if width < _WIDE:
            for column in range(width):
                value = sign * source[i, column]
                for p in range(counts[i]):
                    out[np.uint64(parents[i, p]), column] += weights[i, p] * value
            continue
        for column in range(width):
            row[column] = sign * source[i, column]
        for p in range(counts[i]):
            weight = weights[i, p]
            parent = np.uint64(parents[i, p])
            for column in range(width):
                out[parent, column] += weight * row[column]
