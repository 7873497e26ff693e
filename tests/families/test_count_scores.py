"""Held-out scores against sums over every count, on a fine grid of the latent value."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from sdalgcp_dask.families.family import FAMILIES
from sdalgcp_dask.families.new_counts import CountDistribution, score_counts

MEAN = np.array([-7.0, -4.0, -2.0, -0.5, -4.0, -2.0])
VARIANCE = np.array([1.0, 0.5, 0.02, 0.1, 0.1, 0.05])
OBSERVED = np.array([0.0, 30.0, 120.0, 400.0, 300.0, 2.5])
EXPOSURE = 1000


def cumulative(family, mean, variance, counts):
    scores = np.linspace(-6, 6, 121)
    latent = mean + np.sqrt(variance) * scores[:, None]
    rate = EXPOSURE * np.exp(latent)
    laws = {
        "poisson": stats.poisson(rate),
        "negative_binomial": stats.nbinom(5, 5 / (5 + rate)),
        "binomial": stats.binom(EXPOSURE, expit(latent)),
    }
    return np.average(laws[family].cdf(counts), axis=0, weights=stats.norm.pdf(scores))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_scores_match_brute_force(family):
    dispersion = 0.2 if family == "negative_binomial" else 0.0
    distribution = CountDistribution(
        FAMILIES[family], np.full((len(MEAN), 1), np.log(EXPOSURE)), np.zeros((len(MEAN), 1)), dispersion
    )
    found = score_counts(distribution, MEAN, VARIANCE, OBSERVED)
    for site, count in enumerate(OBSERVED):
        counts = np.arange(max(2 * found["count_upper"][site] + 60, count + 1) * 2)
        below = cumulative(family, MEAN[site], VARIANCE[site], counts)
        reached = np.clip(counts + 1 - count, 0, 1)
        rps = (reached * (1 - below) ** 2 + (1 - reached) * below**2).sum()
        lower, upper = np.searchsorted(below, [0.025, 0.975])
        assert found["rps"][site] == pytest.approx(rps, rel=0.005)
        assert found["fitted"][site] == pytest.approx((1 - below).sum(), rel=0.005)
        assert found["covered"][site] == (lower <= count <= upper)
        interval = upper - lower + 40 * (max(lower - count, 0) + max(count - upper, 0))
        assert found["interval_score"][site] == pytest.approx(interval, rel=0.01)


def test_a_count_that_is_not_known_has_a_prediction_and_no_score():
    distribution = CountDistribution(FAMILIES["poisson"], np.zeros((1, 1)), np.zeros((1, 1)))
    found = score_counts(distribution, np.ones(1), np.ones(1), np.full(1, np.nan))
    assert found["fitted"] == pytest.approx(np.exp(1.5))
    assert np.isnan([found[name] for name in ("rps", "interval_score", "absolute_error", "covered")]).all()
