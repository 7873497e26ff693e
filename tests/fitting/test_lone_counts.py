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
    fit = sda.fit("cases ~ level + offset(log(pop))", regions, family="negative_binomial", spatial=False, priors=False)
    predicted = fit.predict()
    assert_sound(predicted)
    # Under a flat prior on its logarithm, the mean over theta has a beta prime distribution.
    found = fit.params.loc["theta", "estimate"]
    exact = stats.betaprime(30, found, scale=found)
    lower, upper = (predicted[name][7].item() for name in ("fitted_lower", "fitted_upper"))
    assert exact.ppf(0.025) <= lower < 30 < upper <= exact.ppf(0.975)
    # Below a theta of 1 that distribution has no mean, and the interval is meant to be narrower.
    if found > 1:
        assert lower == pytest.approx(exact.ppf(0.025), rel=0.1)


@pytest.mark.parametrize("family", ["negative_binomial", "binomial"])
def test_a_lone_zero_is_bounded_in_every_family(family):
    regions = lattice(7)
    rng = np.random.default_rng(0)
    regions["cases"] = np.where(regions.index == 7, 0, rng.poisson(30 * rng.gamma(1, 1, 49)))
    regions["level"] = np.where(regions.index == 7, "alone", "rest")
    regions["pop"] = np.where(regions.index == 7, 2, 1000)
    model = {"trials": "pop"} if family == "binomial" else {}
    formula = "cases ~ level" + ("" if model else " + offset(log(pop))")
    predicted = sda.fit(formula, regions, family=family, spatial=False, **model).predict()
    assert_sound(predicted)
    assert predicted["fitted"][7] < 0.7
    assert 1 < predicted["fitted_upper"][7] < 3


def test_a_level_with_no_failures_mirrors_one_with_no_cases():
    regions = lattice(6)
    regions["level"] = np.where(regions.index < 6, "a", "b")
    regions["pop"] = 200
    regions.loc[:5, "cases"] = 0
    cases, failures = (
        sda.fit("cases ~ level", each, family="binomial", trials="pop", spatial=False).predict()
        for each in (regions, regions.assign(cases=200 - regions["cases"]))
    )
    np.testing.assert_allclose(1 - failures["rate"], cases["rate"], rtol=0.02)
    np.testing.assert_allclose(1 - failures["rate_lower"], cases["rate_upper"], rtol=0.02)
