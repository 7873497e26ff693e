"""A region's covariate term against brute force and finite differences."""

import numpy as np
import pytest
from scipy.special import logsumexp

from sdalgcp_dask.covariates.log_sum_exp import Sums, Totals, log_sum_exp

OFFSETS = np.array([0, 1, 8, 30])
LOWER = (slice(None), *np.tril_indices(3))


def cells(kriged):
    rng = np.random.default_rng(kriged)
    errors = [0.3 * rng.normal(size=(3, 30)) for _ in range(kriged)]
    return rng.normal(size=3), rng.gamma(1, 1, 30), rng.normal(size=(3, 30)), errors


def differences(function, at, step=1e-4):
    return np.stack([function(at + move) - function(at - move) for move in step * np.eye(len(at))], -1) / (2 * step)


@pytest.mark.parametrize("kriged", [0, 1, 2])
def test_the_term_and_its_derivatives_match_brute_force(kriged):
    beta, weight, rows, errors = cells(kriged)

    def brute(at):
        terms = np.log(weight) + at @ rows + sum((at @ error) ** 2 / 2 for error in errors)
        return np.array([logsumexp(part) for part in np.split(terms, OFFSETS[1:-1])])

    sums = log_sum_exp(beta, OFFSETS, weight, rows.copy(), errors)
    np.testing.assert_allclose(sums.value, brute(beta), rtol=1e-12)
    np.testing.assert_allclose(sums.gradient, differences(brute, beta), atol=1e-7)
    np.testing.assert_allclose(sums.triangle, differences(lambda at: differences(brute, at), beta)[LOWER], atol=1e-6)


def test_a_covariate_far_from_zero_neither_overflows_nor_loses_its_spread():
    beta, weight, rows, _ = cells(0)
    near = log_sum_exp(beta, OFFSETS, weight, rows.copy())
    far = log_sum_exp(beta, OFFSETS, weight, rows + 1e6)
    np.testing.assert_allclose(far.value - 1e6 * beta.sum(), near.value, atol=1e-8)
    np.testing.assert_allclose(far.triangle, near.triangle, atol=1e-8)


def test_parts_pool_to_the_whole_and_an_owner_of_nothing_has_no_mass():
    beta, weight, rows, errors = cells(1)
    whole = log_sum_exp(beta, OFFSETS, weight, rows.copy(), errors)
    parts = log_sum_exp(beta, np.array([0, 1, 3, 8, 9, 20, 30]), weight, rows, errors)
    pooled = Totals((4, 2), 3)
    pooled.add(Sums(parts.value[None], parts.gradient[None], parts.triangle[None]), np.array([3, 0, 0, 1, 1, 1]), 1)
    hessian = pooled.hessian[[3, 0, 1], 1]
    np.testing.assert_allclose(pooled.value[[3, 0, 1], 1], whole.value, atol=1e-12)
    np.testing.assert_allclose(pooled.gradient[[3, 0, 1], 1], whole.gradient, atol=1e-12)
    np.testing.assert_allclose(hessian[LOWER], whole.triangle, atol=1e-12)
    np.testing.assert_array_equal(hessian, hessian.transpose(0, 2, 1))
    assert np.isneginf(pooled.value[2]).all()
    assert np.isneginf(pooled.value[:, 0]).all()
