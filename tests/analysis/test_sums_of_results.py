"""Results that add up regions, against the same sums taken by hand."""

import numpy as np
import pytest
from scipy.special import expit
from stratified_studies import by_age_and_sex
from studies import SIDE

import sdalgcp_dask as sda

STANDARD = {"Under 15": 0.2, "15-64": 0.5, "65+": 0.3}


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_districts_standardised_rate_weights_each_age_by_its_own_people(family):
    regions, table = by_age_and_sex(rate=0.04)
    table = table[table["sex"] == "f"]
    # Where x is high there are more old people, so the mean of the regions' standardised rates would be wrong.
    x = regions["x"].to_numpy()[:, None]
    factor = np.where((x > 0) == [False, False, True], 5, 1).ravel()
    table = table.assign(cases=table["cases"] * factor, pop=table["pop"] * factor)
    model = {"family": family, "trials": "pop"} if family == "binomial" else {}
    formula = "cases ~ x" + ("" if model else " + offset(log(pop))")
    fit = sda.fit(formula, regions, table, id="id", strata="age", spatial=False, **model)
    found = fit.aggregate(regions[:12].dissolve(), standard=STANDARD).squeeze()

    design = np.column_stack([np.tile(np.eye(3), (len(x), 1)), x.repeat(3)])
    people = table["pop"].to_numpy()
    inverse_link = expit if model else np.exp
    beta = np.array([-3.0, -3, -2, 0])
    for _ in range(30):
        rates = inverse_link(design @ beta)
        information = design.T * (people * rates * (1 - rates if model else 1)) @ design
        beta += np.linalg.solve(information, design.T @ (table["cases"].to_numpy() - people * rates))
    betas = np.random.default_rng(0).multivariate_normal(beta, np.linalg.inv(information), 20_000)
    own = people.reshape(-1, 3)[:12]
    by_age = (inverse_link(betas @ design.T).reshape(len(betas), -1, 3)[:, :12] * own).sum(axis=1) / own.sum(axis=0)
    draws = by_age @ list(STANDARD.values())
    assert found["standardised_rate"] == pytest.approx(draws.mean(), abs=0.1 * draws.std())
    assert found["standardised_rate_se"] == pytest.approx(draws.std(), rel=0.08)
    assert found["standardised_rate_upper"] == pytest.approx(np.quantile(draws, 0.975), abs=0.3 * draws.std())


def test_only_a_fit_with_strata_standardises_polygons():
    study = sda.simulate(30)
    with pytest.raises(sda.InputError, match="standard= needs a fit with strata"):
        sda.fit(**study.arguments, spatial=False).aggregate(study.regions, standard="esp2013")


@pytest.mark.parametrize("nugget", [False, True])
def test_the_total_of_a_scenario_allows_for_the_fields_correlation(nugget):
    study = sda.simulate(60, sigma2=0.6, phi=8 * SIDE, mean_cases=4, times=[1, 2], seed=1)
    fit = sda.fit(**study.arguments, nugget=nugget)
    # With next to no cases left, the attributable cases are the fitted ones.
    found = fit.scenario({"x1": -30 / fit.params.loc["x1", "estimate"]})
    total = fit.sample(2000)["fitted"].sum(["region", "time"])
    assert found["total_attributable"] == pytest.approx(total.mean().item(), rel=0.01)
    assert found["total_attributable_se"] == pytest.approx(total.std().item(), rel=0.1)
    by_region = fit.sample(2000)["fitted"].sum("time").std("draw")
    np.testing.assert_allclose(found["region_attributable_se"], by_region, rtol=0.15)
