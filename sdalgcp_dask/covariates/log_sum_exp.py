"""A region's covariate term, ``log sum_k w_k exp(z_k' beta + beta' V_k beta / 2)``, and its derivatives.

With tilted weights ``c_k`` proportional to the terms of the sum and ``g_k = z_k + V_k beta``, the gradient is
``E_c[g]`` and the Hessian ``Cov_c(g) + E_c[V]``. The sums over parts of a region pool exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariates.cell_kernels import tilted_moments


@dataclass(frozen=True)
class Sums:
    """The term over each of m sets of cells."""

    value: Floats  # (m,)
    gradient: Floats  # (m, q)
    hessian: Floats  # (m, q, q)


def exponents(beta: Floats, rows: Floats, errors: Sequence[Floats] = ()) -> Floats:
    """Each cell's ``z' beta + beta' V beta / 2``, (k,).

    ``rows`` is (q, k). Each of ``errors`` (q, k) is the change in the rows for one standard deviation of a
    kriged covariate, so that ``V`` is the sum of their outer products.
    """
    exponent = _along(beta, rows)
    for error in errors:
        exponent += _along(beta, error) ** 2 / 2
    return exponent


def log_sum_exp(beta: Floats, offsets: Ints, weight: Floats, rows: Floats, errors: Sequence[Floats] = ()) -> Sums:
    """The term over each run of cells ``offsets[i]:offsets[i + 1]``, none empty, with positive weights."""
    count = len(offsets) - 1
    size = len(beta)
    sums = Sums(np.empty(count), np.empty((count, size)), np.empty((count, size, size)))
    share = np.array(weight, dtype=float)
    slopes = np.array(rows, dtype=float, order="C")
    for error in errors:
        slopes += error * _along(beta, error)
    offsets = np.array(offsets, dtype=np.int64)
    exponent = exponents(beta, rows, errors)
    tilted_moments(offsets, share, exponent, slopes, sums.value, sums.gradient, sums.hessian)
    for error in errors:
        used = np.flatnonzero(error.any(axis=1))
        for a in used:
            sums.hessian[:, a, used] += np.add.reduceat(share * error[a] * error[used], offsets[:-1], axis=1).T
    return sums


def pool(parts: Sequence[Sums], owner: Ints, count: int) -> Sums:
    """Join sums by ``owner``, which follows the parts end to end. An owner of nothing gets NaN."""
    value = np.concatenate([part.value for part in parts])
    gradient = np.concatenate([part.gradient for part in parts])
    hessian = np.concatenate([part.hessian for part in parts])
    order = np.lexsort([-value, owner])
    value = value[order]
    gradient = gradient[order]
    hessian = hessian[order]
    owners, starts, sizes = np.unique(owner[order], return_index=True, return_counts=True)

    def spread_out(array: Floats) -> Floats:
        return np.repeat(array, sizes, axis=0)

    share = np.exp(value - spread_out(value[starts]))
    total = np.add.reduceat(share, starts)
    share /= spread_out(total)
    deviation = gradient - spread_out(gradient[starts])
    shift = np.add.reduceat(share[:, None] * deviation, starts)
    deviation -= spread_out(shift)
    hessian += deviation[:, :, None] * deviation[:, None, :]

    pooled = Sums(*(np.full((count, *array.shape[1:]), np.nan) for array in (value, gradient, hessian)))
    pooled.value[owners] = value[starts] + np.log(total)
    pooled.gradient[owners] = gradient[starts] + shift
    pooled.hessian[owners] = np.add.reduceat(share[:, None, None] * hessian, starts)
    return pooled


def _along(beta: Floats, rows: Floats) -> Floats:
    # Not a matrix product, which would start BLAS threads inside every task.
    return np.einsum("q,qk->k", beta, rows)
