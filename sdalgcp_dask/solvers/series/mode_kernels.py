"""The kernels of ``vecchia_kernels`` for many temporal modes side by side, and the steps of their solver.

The modes run along the last axis, so every inner loop is over them and vectorises. The solver takes them in runs of
``LANES``, and each run passes over the whole map before the next begins.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel
from sdalgcp_dask.covariance.lanes import LANES, load, plus, scaled, store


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
                if slot < counts[parent]:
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
                if slot < counts[parent]:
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
    """Write ``b = a - d u`` for the modes from ``first`` on. ``b`` is (runs, n, m, LANES)."""
    count, most = a.shape
    for run in range(u.shape[2] // LANES):
        own = b[first // LANES + run]
        for i in range(count):
            for p in range(most):
                for k in range(LANES):
                    own[i, p, k] = a[i, p] - d[i] * u[i, p, run * LANES + k]


@kernel
def _gather(values: Floats, run: int, strip: Floats) -> None:
    """Copy one run of modes into ``strip`` (n, LANES), which is small enough to stay in the processor's cache."""
    for i in range(len(strip)):
        store(strip, i * LANES, load(values, i * values.shape[1] + run * LANES))


@kernel
def _scatter(strip: Floats, run: int, values: Floats) -> None:
    for i in range(len(strip)):
        store(values, i * values.shape[1] + run * LANES, load(strip, i * LANES))


@kernel
def empty_lanes(rows: int, dtype: np.dtype) -> Floats:
    """(rows, LANES), with rows that start where the processor's cache lines do."""
    room = np.empty((rows + 1) * LANES, dtype)
    first = (64 - np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[first : first + rows * LANES].reshape(-1, LANES)


@kernel
def _pass_up(parents: Ints, counts: Ints, b: Floats, sign: float, source: Floats, out: Floats) -> None:
    count, most = parents.shape
    for i in range(count - 1, -1, -1):
        row = scaled(sign, load(source, i * LANES))
        # Reading the weights in one direction lets the processor fetch them ahead.
        for p in range(counts[i] - 1, -1, -1):
            at = parents[i, p] * LANES
            store(out, at, plus(load(out, at), scaled(load(b, (i * most + p) * LANES), row)))


@kernel
def less_children(parents: Ints, counts: Ints, b: Floats, values: Floats) -> None:
    """``(I - b)' values`` in each mode, in place."""
    source = empty_lanes(len(values), values.dtype)
    out = empty_lanes(len(values), values.dtype)
    for run in range(len(b)):
        _gather(values, run, source)
        _gather(values, run, out)
        _pass_up(parents, counts, b[run], -1.0, source, out)
        _scatter(out, run, values)


@kernel
def solve(parents: Ints, counts: Ints, b: Floats, scale: Floats, values: Floats) -> None:
    """``(I - b)^-1 diag(scale) (I - b)^-T values`` in each mode, in place."""
    runs, count, most, _ = b.shape
    strip = empty_lanes(len(values), values.dtype)
    for run in range(runs):
        weights = b[run]
        _gather(values, run, strip)
        _pass_up(parents, counts, weights, 1.0, strip, strip)
        for i in range(count):
            row = scaled(load(scale, (i * runs + run) * LANES), load(strip, i * LANES))
            for p in range(counts[i]):
                row = plus(row, scaled(load(weights, (i * most + p) * LANES), load(strip, parents[i, p] * LANES)))
            store(strip, i * LANES, row)
        _scatter(strip, run, values)


@kernel
def spatial_precision(parents: Ints, counts: Ints, a: Floats, d: Floats, values: Floats, out: Floats) -> None:
    """``out = (I - a)' diag(1 / d) (I - a) values``."""
    strip = empty_lanes(len(values), values.dtype)
    for run in range(values.shape[1] // LANES):
        _gather(values, run, strip)
        # In these two orders a row is overwritten only once no other needs it.
        for i in range(len(strip) - 1, -1, -1):
            row = load(strip, i * LANES)
            for p in range(counts[i] - 1, -1, -1):
                row = plus(row, scaled(-a[i, p], load(strip, parents[i, p] * LANES)))
            store(strip, i * LANES, scaled(1 / d[i], row))
        for i in range(len(strip)):
            row = load(strip, i * LANES)
            for p in range(counts[i]):
                at = parents[i, p] * LANES
                store(strip, at, plus(load(strip, at), scaled(-a[i, p], row)))
        _scatter(strip, run, out)


@kernel
def take_columns(order: Ints, columns: Floats, first: int, out: Floats, start: int, stop: int) -> None:
    """``out[k, i, t] = columns[order[i], t, first + k]``, for a range of ``i``."""
    for i in range(start, stop):
        source = columns[order[i], :, first:]
        for k in range(len(out)):
            for t in range(len(source)):
                out[k, i, t] = source[t, k]


@kernel
def put_columns(order: Ints, values: Floats, first: int, columns: Floats, start: int, stop: int) -> None:
    """The reverse."""
    for i in range(start, stop):
        target = columns[order[i], :, first:]
        for k in range(len(values)):
            for t in range(len(target)):
                target[t, k] = values[k, i, t]


@kernel
def add_product(weight: Floats, values: Floats, out: Floats) -> float:
    """``out += weight * values``, all flat. Returns ``values' out``."""
    total = 0.0
    for k in range(len(out)):
        out[k] += weight[k] * values[k]
        total += values[k] * out[k]
    return total


@kernel
def factorise_chains(diagonal: Floats, in_space: Floats, links: Floats, pivots: Floats, below: Floats) -> None:
    """``L diag(pivots) L'`` of each row's tridiagonal matrix, with ``in_space[i] links[t]`` left of its diagonal."""
    for i in range(len(diagonal)):
        pivot = 1.0
        for t in range(len(links)):
            link = in_space[i] * links[t]
            ratio = link / pivot
            pivot = diagonal[i, t] - link * ratio
            below[i, t] = ratio
            pivots[i, t] = pivot


@kernel
def exchange(removed: Floats, scale: Floats, added: Floats, values: Floats, out: Floats) -> None:
    """``out = A diag(scale) R^-1 values`` in each row, where ``added`` and ``removed`` lie below unit diagonals."""
    for i in range(len(values)):
        solved = before = 0.0
        for t in range(values.shape[1]):
            solved = values[i, t] - removed[i, t] * solved
            here = scale[i, t] * solved
            out[i, t] = here + added[i, t] * before
            before = here


@kernel
def exchange_back(removed: Floats, scale: Floats, added: Floats, values: Floats, out: Floats) -> None:
    """The same with the transpose."""
    for i in range(len(values)):
        solved = later = link = 0.0
        for step in range(values.shape[1]):
            t = np.uint64(values.shape[1] - 1 - step)
            value = values[i, t]
            solved = scale[i, t] * (value + later) - link * solved
            later = added[i, t] * value
            link = removed[i, t]
            out[i, t] = solved


@kernel
def banded_product(diagonals: Floats, less: Floats, values: Floats, out: Floats) -> None:
    """``out = values @ (band - outer(less, less))``. ``diagonals[k, t]`` is the band's entry ``(t + k - reach, t)``."""
    reach = len(diagonals) // 2
    width = len(less)
    row = np.zeros(width + 2 * reach)
    for i in range(len(values)):
        total = 0.0
        for t in range(width):
            row[np.uint64(t + reach)] = values[i, t]
            total += values[i, t] * less[t]
        for t in range(width):
            out[i, t] = -total * less[t]
        for k in range(len(diagonals)):
            for t in range(width):
                out[i, t] += diagonals[k, t] * row[np.uint64(t + k)]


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
