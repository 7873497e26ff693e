"""A new count's distribution, against sums over a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

from sdalgcp_dask.families.family import FAMILIES
from sdalgcp_dask.families.new_counts import CountDistribution

SCORES = np.linspace(-7, 7, 1401)
WEIGHTS = special.softmax(-(SCORES**2) / 2)
LEVELS = np.array([0.025, 0.5, 0.975])


def law(family, theta, size, latent):
    if family == "binomial":
        return stats.binom(size, special.expit(latent))
    mean = size * np.exp(latent)
    return stats.poisson(mean) if theta is None else stats.nbinom(theta, theta / (theta + mean))


@pytest.mark.parametrize(
    ("family", "theta"), [("poisson", None), ("negative_binomial", 0.7), ("negative_binomial", 1e6), ("binomial", None)]
)
def test_probabilities_and_quantiles_match_brute_force(family, theta):
    rng = np.random.default_rng(0)
    size = np.exp(rng.uniform(0, 7, 60)).round().astype(int)
    mean = rng.normal(-2, 2, 60)
    sd = np.exp(rng.uniform(-4, 0.5, 60)) * (np.arange(60) > 5)
    counts = CountDistribution(
        FAMILIES[family], np.log(size)[:, None], np.zeros((len(size), 1)), 1 / theta if theta else 0.0
    )
    exact = law(family, theta, size[:, None], mean[:, None] + sd[:, None] * SCORES)
    drawn = law(family, theta, size, mean + sd * rng.normal(size=60)).rvs(random_state=rng).astype(float)
    np.testing.assert_allclose(counts.below(drawn, mean, sd**2), exact.cdf(drawn[:, None] - 1) @ WEIGHTS, atol=1e-4)
    quantiles = counts.quantiles(counts.log_mean_quantiles(mean, sd**2), mean, LEVELS)
    for level, found in zip(LEVELS, quantiles.T, strict=True):
        assert (exact.cdf(found[:, None]) @ WEIGHTS > level - 1e-3).all()
        assert (exact.cdf(found[:, None] - 1) @ WEIGHTS < level + 1e-3).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_baseline_of_zero_gives_no_cases(family):
    counts = CountDistribution(
        FAMILIES[family], np.ones((2, 1)), np.full((2, 1), -np.inf), 0.5 * (family == "negative_binomial")
    )
    latent = np.zeros(2)
    assert counts.below(np.array([0.0, 1.0]), latent, np.ones(2)).tolist() == pytest.approx([0, 1])
    assert not counts.quantiles(counts.log_mean_quantiles(latent, np.ones(2)), latent, LEVELS).any()


@pytest.mark.parametrize(("family", "theta"), [("poisson", None), ("negative_binomial", 3.0), ("binomial", None)])
def test_a_sum_over_strata_is_close_to_their_convolution(family, theta):
    size = np.array([40, 25, 12])
    offsets = np.array([-1.0, 0.0, 1.5])
    counts = np.arange(300.0)
    masses = [1.0]
    for stratum in range(3):
        masses = np.convolve(masses, law(family, theta, size[stratum], offsets[stratum] - 1).pmf(counts))[:300]
    total = CountDistribution(FAMILIES[family], np.log(size)[None], offsets[None], 1 / theta if theta else 0.0)
    latent = np.array([-1.0])
    mean = total.mean(latent)
    assert mean == pytest.approx(masses @ counts)
    assert mean * total.variance_ratio(latent, mean) == pytest.approx(masses @ (counts - mean) ** 2)
    found = total[np.zeros(300, int)].below(counts + 1, np.full(300, -1.0), np.zeros(300))
    np.testing.assert_allclose(found, np.cumsum(masses), atol=0.015)
