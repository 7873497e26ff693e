"""The kernels of ``block_kernels`` for blocks so small that calling BLAS would cost more than their products.

``size`` is any tuple as long as a block is wide. Its length is known when a kernel is compiled, so the loops unroll.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, inner_kernel, kernel

WIDEST = 4
COLUMNS = 4  # that a solve takes at once
Size = tuple[int, ...]


@inner_kernel
def _gains(
    size: Size, i: int, a: Floats, d: Floats, own: Floats, gain: Floats, cross: Floats, b: Floats, u: Floats
) -> None:
    for p in range(a.shape[1]):
        for t in range(len(size)):
            for s in range(len(size)):
                passed = absorbed = 0.0
                for r in range(len(size)):
                    passed += cross[i, p, t, r] * gain[i, r, s]
                    absorbed += own[i, t, r] * gain[i, r, s]
                b[p, t, s] = a[i, p] * gain[i, t, s] - d[i] * passed
                u[p, t, s] = passed + a[i, p] * absorbed


@kernel
def eliminate(
    size: Size, parents: Ints, counts: Ints, slots: Ints, a: Floats, d: Floats, own: Floats, cross: Floats, gain: Floats
) -> float:
    """Returns the log-determinant."""
    count, most = parents.shape
    times = len(size)
    b, u = np.empty((most, times, times)), np.empty((most, times, times))
    link = np.empty((times, times))
    logdet = 0.0
    for i in range(count - 1, -1, -1):
        for t in range(times):
            for s in range(times):
                gain[i, t, s] = d[i] * (own[i, t, s] + own[i, s, t]) / 2 + (t == s)
        for k in range(times):
            pivot = gain[i, k, k]
            logdet += np.log(pivot)
            gain[i, k, k] = 1.0
            for s in range(times):
                gain[i, k, s] /= pivot
            for t in range(times):
                multiple = gain[i, t, k] * (t != k)
                gain[i, t, k] -= multiple
                for s in range(times):
                    gain[i, t, s] -= multiple * gain[i, k, s]
        _gains(size, i, a, d, own, gain, cross, b, u)
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            weight = a[i, p]
            for t in range(times):
                for s in range(times):
                    link[t, s] = cross[i, p, t, s]
            for t in range(times):
                for s in range(times):
                    total = weight * u[p, t, s]
                    for r in range(times):
                        total += b[p, t, r] * link[s, r]
                    own[parent, t, s] += total
            for q in range(p):
                slot = np.uint64(slots[i, np.uint64(at + q)])
                if slot < counts[parent]:
                    for t in range(times):
                        for s in range(times):
                            total = weight * u[q, t, s]
                            for r in range(times):
                                total += b[q, t, r] * link[s, r]
                            cross[parent, slot, t, s] += total
            at += p
    return logdet


@kernel
def invert(
    size: Size,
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
    count, most = parents.shape
    times = len(size)
    b, u = np.empty((most, times, times)), np.empty((most, times, times))
    times_a, times_u = np.empty((most, times, times)), np.empty((most, times, times))
    for i in range(count):
        _gains(size, i, a, d, own, gain, cross, b, u)
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            for t in range(times):
                for s in range(times):
                    total = 0.0
                    for r in range(times):
                        total += variance[parent, t, r] * u[p, r, s]
                    times_a[p, t, s] = a[i, p] * variance[parent, t, s]
                    times_u[p, t, s] = total
            for q in range(p):
                slot = np.uint64(slots[i, np.uint64(at + q)])
                if slot < counts[parent]:
                    for t in range(times):
                        for s in range(times):
                            for_p = for_q = 0.0
                            for r in range(times):
                                for_p += covariance[parent, slot, r, t] * u[q, r, s]
                                for_q += covariance[parent, slot, t, r] * u[p, r, s]
                            times_u[p, t, s] += for_p
                            times_u[q, t, s] += for_q
                            times_a[p, t, s] += a[i, q] * covariance[parent, slot, s, t]
                            times_a[q, t, s] += a[i, p] * covariance[parent, slot, t, s]
            at += p
        by_d = by_range = 0.0
        for p in range(counts[i]):
            for t in range(times):
                by_range += 2 * a_slope[i, p] * times_u[p, t, t]
                for s in range(times):
                    covariance[i, p, t, s] = times_a[p, t, s] - d[i] * times_u[p, t, s]
                    cross[i, p, t, s] = b[p, t, s]
                    by_d -= u[p, t, s] * times_u[p, t, s]
        for t in range(times):
            for s in range(times):
                total = 0.0
                for p in range(counts[i]):
                    for r in range(times):
                        total += b[p, r, t] * covariance[i, p, r, s] + b[p, r, s] * covariance[i, p, r, t]
                variance[i, t, s] = d[i] * gain[i, t, s] + total / 2
                by_d += gain[i, t, s] * own[i, t, s]
        slopes[0, i] = by_d * d[i]
        slopes[1, i] = by_range + by_d * d_slope[i]


@kernel
def solve(size: Size, parents: Ints, counts: Ints, b: Floats, d: Floats, gain: Floats, columns: Floats) -> None:
    """For exactly ``COLUMNS`` columns."""
    times = len(size)
    row = np.empty((times, COLUMNS))
    for i in range(len(parents) - 1, -1, -1):
        for t in range(times):
            for k in range(COLUMNS):
                row[t, k] = columns[i, t, k]
        for p in range(counts[i] - 1, -1, -1):
            parent = np.uint64(parents[i, p])
            for t in range(times):
                for k in range(COLUMNS):
                    total = 0.0
                    for s in range(times):
                        total += b[i, p, t, s] * row[s, k]
                    columns[parent, t, k] += total
    for i in range(len(parents)):
        for t in range(times):
            for k in range(COLUMNS):
                total = 0.0
                for s in range(times):
                    total += d[i] * gain[i, t, s] * columns[i, s, k]
                row[t, k] = total
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            for t in range(times):
                for k in range(COLUMNS):
                    total = 0.0
                    for s in range(times):
                        total += b[i, p, s, t] * columns[parent, s, k]
                    row[t, k] += total
        for t in range(times):
            for k in range(COLUMNS):
                columns[i, t, k] = row[t, k]
