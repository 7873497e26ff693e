"""Loops over every cell of a tile."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel

# An overlap this close to 1 is a whole cell.
WHOLE = 1 - 1e-11


@kernel
def find_runs(
    polygon: Ints,
    row: Ints,
    col: Ints,
    fraction: Floats,
    least: Floats,
    split: Ints,
    first: Ints,
    length: Ints,
) -> int:
    """Join neighbouring whole cells of polygons that are not split, and leave out overlaps below ``least``.

    Fills each run's ``first`` entry and ``length``, and returns the number of runs.
    """
    count = 0
    is_open = False
    for k in range(len(fraction)):
        owner = polygon[k]
        whole = fraction[k] > WHOLE and split[owner] == 1
        if whole and is_open and col[k] == col[k - 1] + 1 and row[k] == row[k - 1] and owner == polygon[k - 1]:
            length[count - 1] += 1
        elif fraction[k] > least[owner]:
            first[count] = k
            length[count] = 1
            count += 1
        is_open = whole
    return count


@kernel
def join_pieces(
    region: Ints,
    x: Floats,
    y: Floats,
    mass: Floats,
    origin: Floats,
    step: Floats,
    shape: Ints,
    runs: Ints,
    sums: Floats,
) -> int:
    """Join successive cells that lie in one piece of their region's own grid, or nearest to it.

    Fills each run's first cell and piece (2, k), and its mass and first moments (3, k). Returns the number of runs.
    """
    run = -1
    for k in range(len(mass)):
        own = np.uint64(region[k])
        col = min(max(np.floor((x[k] - origin[own, 0]) / step[own, 0]), 0), shape[own, 1] - 1)
        row = min(max(np.floor((y[k] - origin[own, 1]) / step[own, 1]), 0), shape[own, 0] - 1)
        piece = int(row) * shape[own, 1] + int(col)
        if run < 0 or piece != runs[1, run] or region[k] != region[k - 1]:
            run += 1
            runs[0, run] = k
            runs[1, run] = piece
            sums[0, run] = sums[1, run] = sums[2, run] = 0.0
        sums[0, run] += mass[k]
        sums[1, run] += mass[k] * x[k]
        sums[2, run] += mass[k] * y[k]
    return run + 1


@kernel
def tilted_moments(
    offsets: Ints, share: Floats, exponent: Floats, rows: Floats, value: Floats, mean: Floats, spread: Floats
) -> None:
    """For each segment, ``log sum w exp(exponent)`` and the tilted mean and covariance of ``rows`` (q, k).

    ``share`` comes in as the positive weights and leaves as the tilted ones; ``rows`` leaves centred. A covariance is
    given as its lower triangle, row by row.
    """
    for segment in range(len(offsets) - 1):
        start = offsets[segment]
        stop = offsets[segment + 1]
        weights = share[start:stop]
        exponents = exponent[start:stop]
        top = exponents[0]
        for k in range(len(weights)):
            top = max(top, exponents[k])
        total = 0.0
        for k in range(len(weights)):
            weights[k] *= np.exp(exponents[k] - top)
            total += weights[k]
        value[segment] = top + np.log(total)
        for k in range(len(weights)):
            weights[k] /= total
        for a in range(rows.shape[0]):
            one = rows[a, start:stop]
            # Sums about the first cell keep the precision of a covariate that is far from zero.
            origin = one[0]
            for k in range(len(weights)):
                one[k] -= origin
            centre = 0.0
            for k in range(len(weights)):
                centre += weights[k] * one[k]
            for k in range(len(weights)):
                one[k] -= centre
            mean[segment, a] = origin + centre
            for b in range(a + 1):
                other = rows[b, start:stop]
                product = 0.0
                for k in range(len(weights)):
                    product += weights[k] * one[k] * other[k]
                spread[segment, a * (a + 1) // 2 + b] = product


@kernel
def pool_part(
    owner: Ints,
    first: int,
    value: Floats,
    gradient: Floats,
    triangle: Floats,
    all_value: Floats,
    all_gradient: Floats,
    all_hessian: Floats,
) -> None:
    """Add the sums (times, m, ...) over parts of these owners to their totals (n, U, ...), from time ``first`` on."""
    for part in range(len(owner)):
        for step in range(len(value)):
            if value[step, part] == -np.inf:
                continue
            own = owner[part]
            time = first + step
            before = all_value[own, time]
            share = 1.0
            all_value[own, time] = value[step, part]
            if before != -np.inf:
                all_value[own, time] = np.logaddexp(before, value[step, part])
                share = np.exp(value[step, part] - all_value[own, time])
            size = gradient.shape[2]
            for a in range(size):
                apart = (gradient[step, part, a] - all_gradient[own, time, a]) * share * (1 - share)
                for b in range(a + 1):
                    within = (1 - share) * all_hessian[own, time, a, b] + share * triangle[
                        step, part, a * (a + 1) // 2 + b
                    ]
                    total = within + apart * (gradient[step, part, b] - all_gradient[own, time, b])
                    all_hessian[own, time, a, b] = total
                    all_hessian[own, time, b, a] = total
            for a in range(size):
                all_gradient[own, time, a] += share * (gradient[step, part, a] - all_gradient[own, time, a])
