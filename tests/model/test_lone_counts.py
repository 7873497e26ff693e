import numpy as np
import pytest
from scipy import stats
from sound_results import assert_sound
from studies import lattice

import sdalgcp_dask as sda


@pytest.mark.parametrize("theta", [0.4, 1.7, 4])
def test_a_negative_binomial_count_with_a_level_of_its_own_has_a_rate(theta):
    regions = lattice(7)
    rng = np.random.default_rng(0)
    regions["cases"] = np.where(regions.index == 7, 30, rng.poisson(30 * rng.gamma(theta, 1 / theta, 49)))
    regions["level"] = np.where(regions.index == 7, "alone", "rest")
    fit = sda.fit("cases ~ level + offset(log(pop))", regions, family="negative_binomial", spatial=False)
    predicted = fit.predict()
    assert_sound(predicted)
    # Under a flat prior on its logarithm, the mean over theta has a beta prime distribution.
    found = fit.params.loc["theta", "estimate"]
    exact = stats.betaprime(30, found, scale=found)
    assert predicted["fitted_lower"][7].item() == pytest.approx(exact.ppf(0.025), rel=0.1)
