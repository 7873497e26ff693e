"""Kernels of the sparse engine for one time. ``Sparsity`` explains ``parents``, ``counts`` and ``slots``.

The prior is ``x_i = a_i' x_P + sqrt(d_i) e_i``, with ``P`` the parents of ``i``. Eliminating regions from the finest
up passes each one's information ``C`` (at first the diagonal ``W``) to its parents. With ``c = C_Pi``::

    g = 1 / (1 + d C_ii),    b = g (a - d c),    u = g (C_ii a + c),    C_PP += a u' + c b'

where the pairs that are not kept are dropped. The posterior is then ``x_i = b_i' x_P + sqrt(d_i g_i) e_i``, and
``log det(I + K W) = -sum log g``. This is the incomplete Cholesky factor of ``K^-1 + W``, written so that nothing is
divided by ``d``, which is nearly zero for a repeated polygon.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.lanes import LANES, load, plus, scaled, store

SPARE = 4
_WIDE = 8  # columns from which it pays to vectorise across them


@kernel
def eliminate(
    parents: Ints, counts: Ints, slots: Ints, a: Floats, d: Floats, own: Floats, cross: Floats, weights: Floats
) -> None:
    """Turn ``own`` from ``W`` into ``C_ii``, and fill ``weights`` with ``b``. ``cross`` (n, m + SPARE) ends as ``u``.

    The columns after a row's parents take what is dropped, which saves a branch. With several, no addition waits.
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
            kept = counts[parent]
            for q in range(p):
                slot = np.uint64(min(slots[i, np.uint64(at + q)], kept + (q & (SPARE - 1))))
                cross[parent, slot] += weight * u[q] + link * b[q]
            weights[i, p] = b[p]
            cross[i, p] = u[p]
            at += p
        cross[i, counts[i]] = 0.0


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
    """Takahashi's recursion on the sparsity: fill ``variance``, and turn ``cross`` into the covariances with parents.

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
            kept = counts[parent]
            for q in range(p):
                entry = cross[parent, np.uint64(min(slots[i, np.uint64(at + q)], kept))]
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
