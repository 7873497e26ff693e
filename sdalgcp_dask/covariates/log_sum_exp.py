"""A region's covariate term, ``log sum_k w_k exp(z_k' beta + beta' V_k beta / 2)``, and its derivatives.

With tilted weights ``c_k`` proportional to the terms of the sum and ``g_k = z_k + V_k beta``, the gradient is
``E_c[g]`` and the Hessian ``Cov_c(g) + E_c[V]``. The sums over parts of a region pool exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, for_kernel
from sdalgcp_dask.covariates.cell_kernels import pool_part, tilted_moments


@dataclass(frozen=True)
class Sums:
    """The term over each of m sets of cells."""

    value: Floats  # (m,)
    gradient: Floats  # (m, q)
    triangle: Floats  # (m, q (q + 1) / 2): the Hessian's lower triangle, row by row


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
    """The term over each run of cells ``offsets[i]:offsets[i + 1]``, none empty, with positive weights.

    It may overwrite ``rows``.
    """
    count = len(offsets) - 1
    size = len(beta)
    sums = Sums(np.empty(count), np.empty((count, size)), np.empty((count, size * (size + 1) // 2)))
    share = np.array(weight, dtype=float)
    exponent = exponents(beta, rows, errors)
    slopes = for_kernel(np.asarray(rows, dtype=float))
    for error in errors:
        slopes += error * _along(beta, error)
    offsets = np.array(offsets, dtype=np.int64)
    tilted_moments(offsets, share, exponent, slopes, sums.value, sums.gradient, sums.triangle)
    for error in errors:
        used = np.flatnonzero(error.any(axis=1))
        for a in used:
            others = used[used <= a]
            products = np.add.reduceat(share * error[a] * error[others], offsets[:-1], axis=1)
            sums.triangle[:, a * (a + 1) // 2 + others] += products.T
    return sums


class Totals:
    """The term of each of n owners at U times, pooled from its parts. It is minus infinity while there is none."""

    def __init__(self, shape: tuple[int, int], size: int) -> None:
        self.value = np.full(shape, -np.inf)
        self.gradient = np.zeros((*shape, size))
        self.hessian = np.zeros((*shape, size, size))

    def add(self, parts: Sums, owner: Ints, first: int) -> None:
        """``parts`` has a leading axis of times, from ``first`` on."""
        value, gradient, triangle = map(for_kernel, (parts.value, parts.gradient, parts.triangle))
        pool_part(np.array(owner, np.int64), first, value, gradient, triangle, self.value, self.gradient, self.hessian)


def _along(beta: Floats, rows: Floats) -> Floats:
    # Not a matrix product, which would start BLAS threads inside every task.
    return np.einsum("q,qk->k", beta, rows)
