"""The kernels of ``vecchia_kernels`` for many temporal modes side by side, and the steps of their solver.

The modes run along the last axis, so every inner loop is over them and vectorises.
"""

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints, kernel


@kernel
def eliminate(parents: Ints, counts: Ints, slots: Ints, a: Floats, d: Floats, own: Floats, cross: Floats) -> None:
    """Turn ``own`` (n, k) from ``W`` into ``C_ii``. ``cross`` (n, m, k) starts at zero and ends as ``u``."""
    count, most = parents.shape
    width = own.shape[1]
    b = np.empty((most, width))
    u = np.empty((most, width))
    link = np.empty((most, width))
    gain = np.empty(width)
    for i in range(count - 1, -1, -1):
        for k in range(width):
            own[i, k] = max(own[i, k], 0.0)
            gain[k] = 1 / (1 + d[i] * own[i, k])
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            weight = a[i, p]
            for k in range(width):
                link[p, k] = cross[i, p, k]
            for k in range(width):
                u[p, k] = gain[k] * (own[i, k] * weight + link[p, k])
            for k in range(width):
                b[p, k] = weight - d[i] * u[p, k]
            for k in range(width):
                own[parent, k] += weight * u[p, k] + link[p, k] * b[p, k]
            for q in range(p):
                slot = np.uint64(slots[i, np.uint64(at + q)])
                if slot < most:
                    for k in range(width):
                        cross[parent, slot, k] += weight * u[q, k] + link[p, k] * b[q, k]
            for k in range(width):
                cross[i, p, k] = u[p, k]
            at += p


@kernel
def invert(
    parents: Ints,
    counts: Ints,
    slots: Ints,
    a: Floats,
    d: Floats,
    a_slope: Floats,
    d_slope: Floats,
    own: Floats,
    cross: Floats,
    variance: Floats,
    slopes: Floats,
) -> None:
    """Takahashi's recursion. Adds each mode's derivatives in its log variance and in log phi to ``slopes`` (2, k)."""
    count, most = parents.shape
    width = own.shape[1]
    u = np.empty((most, width))
    times_a = np.empty((most, width))
    times_u = np.empty((most, width))
    total = np.empty(width)
    by_d = np.empty(width)
    for i in range(count):
        at = 0
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            a_p = a[i, p]
            for k in range(width):
                u[p, k] = cross[i, p, k]
            for k in range(width):
                times_a[p, k] = variance[parent, k] * a_p
            for k in range(width):
                times_u[p, k] = variance[parent, k] * u[p, k]
            for q in range(p):
                slot = np.uint64(slots[i, np.uint64(at + q)])
                if slot < most:
                    a_q = a[i, q]
                    for k in range(width):
                        times_a[p, k] += cross[parent, slot, k] * a_q
                        times_u[p, k] += cross[parent, slot, k] * u[q, k]
                    for k in range(width):
                        times_a[q, k] += cross[parent, slot, k] * a_p
                        times_u[q, k] += cross[parent, slot, k] * u[p, k]
            at += p
        for k in range(width):
            gain = 1 / (1 + d[i] * own[i, k])
            total[k] = d[i] * gain
            by_d[k] = gain * own[i, k]
        for p in range(counts[i]):
            for k in range(width):
                cross[i, p, k] = times_a[p, k] - d[i] * times_u[p, k]
            for k in range(width):
                total[k] += (a[i, p] - d[i] * u[p, k]) * cross[i, p, k]
            for k in range(width):
                by_d[k] -= u[p, k] * times_u[p, k]
            for k in range(width):
                slopes[1, k] += 2 * times_u[p, k] * a_slope[i, p]
        for k in range(width):
            variance[i, k] = total[k]
            slopes[0, k] += by_d[k] * d[i]
            slopes[1, k] += by_d[k] * d_slope[i]


@kernel
def posterior_weights(a: Floats, d: Floats, u: Floats, first: int, b: Floats) -> None:
    """Write ``b = a - d u`` for a run of modes that starts at ``first``."""
    count, most = a.shape
    for i in range(count):
        for p in range(most):
            for k in range(u.shape[2]):
                b[i, p, np.uint64(first + k)] = a[i, p] - d[i] * u[i, p, k]


@kernel
def pass_up(parents: Ints, counts: Ints, b: Floats, sign: float, source: Floats, out: Floats) -> None:
    """``out += sign * b' source`` in each mode. If ``out`` is ``source``, a triangular solve."""
    width = out.shape[1]
    row = np.empty(width, out.dtype)
    for i in range(len(parents) - 1, -1, -1):
        for k in range(width):
            row[k] = sign * source[i, k]
        for p in range(counts[i]):
            parent = np.uint64(parents[i, p])
            for k in range(width):
                out[parent, k] += b[i, p, k] * row[k]


@kernel
def pass_down(parents: Ints, counts: Ints, b: Floats, scale: Floats, values: Floats) -> None:
    """``(I - b)^-1 (scale * values)`` in each mode, in place."""
    width = values.shape[1]
    row = np.empty(width, values.dtype)
    for i in range(len(parents)):
        for k in range(width):
            row[k] = scale[i, k] * values[i, k]
        # Parents go in twos, which halves the traffic on the row.
        for p in range(0, counts[i] - 1, 2):
            one = np.uint64(parents[i, p])
            two = np.uint64(parents[i, p + 1])
            for k in range(width):
                row[k] += b[i, p, k] * values[one, k] + b[i, p + 1, k] * values[two, k]
        if counts[i] % 2:
            last = counts[i] - 1
            one = np.uint64(parents[i, last])
            for k in range(width):
                row[k] += b[i, last, k] * values[one, k]
        for k in range(width):
            values[i, k] = row[k]


@kernel
def spatial_precision(parents: Ints, counts: Ints, a: Floats, d: Floats, values: Floats, out: Floats) -> None:
    """``out = (I - a)' diag(1 / d) (I - a) values``, in one pass."""
    width = values.shape[1]
    row = np.empty(width)
    for i in range(len(parents)):
        for k in range(width):
            row[k] = values[i, k]
        for p in range(0, counts[i] - 1, 2):
            one = np.uint64(parents[i, p])
            two = np.uint64(parents[i, p + 1])
            a_one = a[i, p]
            a_two = a[i, p + 1]
            for k in range(width):
                row[k] -= a_one * values[one, k] + a_two * values[two, k]
        if counts[i] % 2:
            one = np.uint64(parents[i, counts[i] - 1])
            a_one = a[i, counts[i] - 1]
            for k in range(width):
                row[k] -= a_one * values[one, k]
        scale = 1 / d[i]
        for k in range(width):
            row[k] *= scale
        for k in range(width):
            out[i, k] = row[k]
        for p in range(counts[i]):
            one = np.uint64(parents[i, p])
            a_one = a[i, p]
            for k in range(width):
                out[one, k] -= a_one * row[k]


@kernel
def add_product(weight: Floats, values: Floats, out: Floats) -> float:
    """``out += weight * values``, all flat. Returns ``values' out``."""
    total = 0.0
    for k in range(len(out)):
        out[k] += weight[k] * values[k]
        total += values[k] * out[k]
    return total


@kernel
def multiply(scale: Floats, values: Floats, out: Floats, partner: Floats) -> float:
    """``out = scale * values``, all flat, and of any precisions. Returns ``partner' out``."""
    total = 0.0
    for k in range(len(out)):
        product = scale[k] * values[k]
        out[k] = product
        total += partner[k] * product
    return total


@kernel
def turn(decay: float, improved: Floats, direction: Floats) -> None:
    for k in range(len(direction)):
        direction[k] = decay * direction[k] + improved[k]


@kernel
def advance(step: float, direction: Floats, image: Floats, solution: Floats, residual: Floats) -> None:
    """One step of conjugate gradients, all flat."""
    for k in range(len(solution)):
        solution[k] += step * direction[k]
    for k in range(len(solution)):
        residual[k] -= step * image[k]


@kernel
def saturation_margins(rows: Floats, cols: Floats, by_row: Floats, by_col: Floats) -> None:
    """With ``s = r c / (1 + r c)`` for each row's ``r`` and column's ``c``, sum ``s`` along each."""
    by_col[:] = 0.0
    for i in range(len(rows)):
        total = 0.0
        for t in range(len(cols)):
            share = rows[i] * cols[t] / (1 + rows[i] * cols[t])
            total += share
            by_col[t] += share
        by_row[i] = total


@kernel
def add_outer(rows: Floats, cols: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        for t in range(len(cols)):
            out[i, t] += rows[i] * cols[t]
