"""Intervals of new counts, and the test of spatial correlation for many counts."""

import numpy as np
import pytest
from scipy import stats

from sdalgcp_dask.analysis.checking.checks import morans_test, morans_test_by_moments, neighbour_links
from sdalgcp_dask.families.observations import INTERVAL, Counts
from sdalgcp_dask.families.poisson_counts import LEVELS, count_quantiles


def test_the_bounds_are_the_quantiles_of_a_brute_force_mixture():
    rng = np.random.default_rng(0)
    mean = rng.uniform(-4, 10, (300, 1))
    sd = np.exp(rng.uniform(-6, 1.2, mean.shape))
    seen = rng.poisson(np.exp(np.minimum(mean + sd * rng.normal(size=mean.shape), 11))).astype(float)
    seen[::2] = np.nan
    logs = Counts(seen, seen, np.zeros(mean.shape)).marginals(mean, sd**2, LEVELS, np.zeros((300, 1, 0))).log_quantiles
    bounds = count_quantiles(logs, INTERVAL)[:, 0]
    for index, own in enumerate(bounds):
        first, last = logs[index, 0, [0, -1]]
        x = np.linspace(2 * first - last, 2 * last - first, 6001)
        density = stats.norm.logpdf(x, mean[index], sd[index])
        density += np.nan_to_num(seen[index] * x - np.exp(x))
        weight = np.exp(density - density.max())
        reached, short = (stats.poisson.cdf(own[:, None] - less, np.exp(x)) @ weight / weight.sum() for less in (0, 1))
        assert (reached > INTERVAL - 1e-3).all(), index
        assert (short < INTERVAL + 1e-3).all(), index


def test_known_zero_unknown_and_huge_means():
    means = np.array([1e-3, 0.7, 12, 39, 250, 1e6, 1e15])
    logs = np.repeat(np.append(np.log(means), [-np.inf, np.nan, 800])[:, None], len(LEVELS), axis=1)
    bounds = count_quantiles(logs, INTERVAL)
    np.testing.assert_array_equal(bounds[:6], stats.poisson.ppf(INTERVAL, means[:6, None]))
    np.testing.assert_allclose(bounds[6], 1e15 + np.array([-1.96, 1.96]) * np.sqrt(1e15), rtol=3e-9)
    np.testing.assert_array_equal(bounds[7:9], [[0, 0], [np.nan, np.nan]])
    assert (bounds[9] > 1e100).all()


@pytest.mark.parametrize("seed", range(2))
def test_morans_moments_give_the_p_value_of_permutations(seed):
    rng = np.random.default_rng(seed)
    centres = rng.random((120, 2))
    seen = np.repeat(rng.random((120, 3)) < 0.9, 2, axis=1)
    values = rng.standard_t(6, seen.sum())
    links = neighbour_links(centres, seen)
    permuted = np.mean([morans_test(values, links, rng) for _ in range(20)], axis=0)
    found = morans_test_by_moments(values, centres, seen)
    assert found[0] == pytest.approx(permuted[0])
    assert found[1] == pytest.approx(permuted[1], abs=0.012)
