"""Results by stratum and in each family: against statsmodels with no field, and against the truth with one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from stratified_studies import STRATA, by_age_and_sex
from studies import FORMULA, QUICK

import sdalgcp_dask as sda
from sdalgcp_dask.errors import InputError

REGIONS, TABLE = by_age_and_sex()
INTERACTION = "cases ~ x * C(sex) + offset(log(pop))"
STANDARD = {"Under 15": 0.16, "15-64": 0.645, "65+": 0.195}  # the European one


def fit_table(table=TABLE, formula=FORMULA, **options):
    return sda.fit(formula, REGIONS, table, "id", **{"strata": STRATA, "spatial": False} | options)


def regression(table, family):
    """The design has a dummy for each stratum, then x and its interaction with sex."""
    rows = table.merge(REGIONS[["id", "x"]])
    dummies = pd.get_dummies(rows["age"] + " " + rows["sex"], dtype=float)
    design = dummies.assign(x=rows["x"], male=rows["x"] * (rows["sex"] == "m"))
    if family == "binomial":
        outcomes = np.column_stack([rows["cases"], rows["pop"] - rows["cases"]])
        return design, sm.GLM(outcomes, design, sm.families.Binomial()).fit()
    kind = sm.Poisson if family == "poisson" else sm.NegativeBinomial
    model = kind(rows["cases"], design, exposure=rows["pop"])
    return design, model.fit(disp=0, method="bfgs", maxiter=500, gtol=1e-7)


@pytest.fixture(scope="module", params=["poisson", "negative_binomial", "binomial"])
def pair(request):
    family = request.param
    table = by_age_and_sex(rate=0.03, theta=4 if family == "negative_binomial" else None)[1]
    if family == "binomial":
        fit = fit_table(table, "cases ~ x * C(sex)", family=family, trials="pop")
    else:
        fit = fit_table(table, INTERACTION, family=family, priors=False)
    return family, table, fit, *regression(table, family)


@pytest.fixture(scope="module")
def with_field(tmp_path_factory):
    study = sda.simulate(60, strata={"0-39": 1, "40-64": 4, "65+": 20}, mean_cases=40, seed=3)
    store = tmp_path_factory.mktemp("strata") / "store.zarr"
    return study, sda.fit(**study.arguments, control=QUICK, store=store), store


def test_estimates_agree_with_statsmodels(pair):
    family, _, fit, _, other = pair
    ours = fit.params.loc[["x", "x:C(sex)[T.m]"]]
    np.testing.assert_allclose(ours["estimate"], other.params[["x", "male"]], atol=1e-4)
    np.testing.assert_allclose(ours["se"], other.bse[["x", "male"]], rtol=0.01)
    assert fit.loglik == pytest.approx(other.llf, abs=1e-3)
    assert fit.aic == pytest.approx(-2 * other.llf + 2 * len(other.params), abs=1e-2)
    intercepts = np.log(fit.baselines["estimate"]) + fit.params.loc["Intercept", "estimate"]
    np.testing.assert_allclose(intercepts, other.params[list(map(" ".join, intercepts.index))], atol=1e-3)
    if family == "negative_binomial":
        assert fit.params.loc["theta", "estimate"] == pytest.approx(1 / other.params["alpha"], rel=1e-3)


def test_standardised_rates_and_baselines_match_draws_from_statsmodels(pair):
    family, table, fit, design, other = pair
    names = design.columns
    covariance = other.cov_params().loc[names, names]
    draws = np.random.default_rng(0).multivariate_normal(other.params[names], covariance, 20_000).T
    values = np.exp(design.to_numpy() @ draws)
    rates = values / (1 + values) if family == "binomial" else values
    wanted = (rates * table[["age"]].map(STANDARD.get).to_numpy() / 2).reshape(len(REGIONS), 6, -1).sum(axis=1)
    found = fit.predict(standard="esp2013")
    spread = wanted.std(axis=1)
    np.testing.assert_allclose(found["standardised_rate_se"], spread, rtol=0.03)
    bounds = np.quantile(wanted, [0.025, 0.975], axis=1)
    for suffix, values in {"": wanted.mean(axis=1), "_lower": bounds[0], "_upper": bounds[1]}.items():
        assert (abs(found["standardised_rate" + suffix] - values) < 0.15 * spread).all()

    shares = table.groupby(table["age"] + " " + table["sex"])["pop"].sum()[names[:6]] / table["pop"].sum()
    relative = pd.Series((draws[:6] - np.log(shares.to_numpy() @ np.exp(draws[:6]))).std(axis=1), names[:6])
    ours = fit.baselines
    np.testing.assert_allclose(ours["se"] / ours["estimate"], relative[list(map(" ".join, ours.index))], rtol=0.03)


def test_checks_and_intervals_follow_the_family(pair):
    family, table, fit, design, other = pair
    values = np.exp(design @ other.params[design.columns])
    mean = table["pop"] * (values / (1 + values) if family == "binomial" else values)
    excess = -1 / table["pop"] if family == "binomial" else other.params.get("alpha", 0)
    totals = table.assign(mean=mean, variance=mean + excess * mean**2).groupby("id").sum(numeric_only=True)
    sd = np.sqrt(totals["variance"])
    checked = fit.check()
    pearson = (totals["cases"] - totals["mean"]) / sd
    np.testing.assert_allclose(checked["pearson"], pearson, atol=0.04)
    np.testing.assert_allclose(checked["pit"], stats.norm.cdf(pearson), atol=0.08)
    predicted = fit.predict(counts=True)
    width = predicted["count_upper"] - predicted["count_lower"]
    np.testing.assert_allclose(width, 3.92 * np.hypot(sd.to_numpy(), predicted["fitted_se"]), rtol=0.06)
    # With an even intensity, a region's point-process residual is its Pearson residual times its side.
    residuals = fit.residuals(REGIONS)["residual"].sel(kind="pearson")
    np.testing.assert_allclose(residuals / 1000, pearson, atol=0.06)


def test_expected_counts_are_indirectly_standardised():
    fit = fit_table(formula="cases ~ offset(log(pop))")
    groups = TABLE.groupby(STRATA)
    rates = groups["cases"].transform("sum") / groups["pop"].transform("sum")
    expected = (TABLE["pop"] * rates).groupby(TABLE["id"]).sum()
    found = fit.predict([1.0])
    np.testing.assert_allclose(found["expected"], expected)
    np.testing.assert_allclose(found["sir"], TABLE.groupby("id")["cases"].sum() / expected)
    np.testing.assert_allclose(found["relative_risk"], 1, atol=0.002)
    np.testing.assert_allclose(found["exceedance_relative_risk"], 0.5, atol=0.02)
    np.testing.assert_allclose(found["adjusted_rr"], found["relative_risk"])
    np.testing.assert_allclose(fit.predict(reference=2 * found.attrs["overall_rate"])["expected"], 2 * expected)
    with pytest.raises(sda.InputError, match="takes the offset for expected counts"):
        fit.predict(reference="expected")
    national = {"Under 15": 0.001, "15-64": 0.01, "65+": 0.1}
    external = (TABLE["pop"] * TABLE["age"].map(national)).groupby(TABLE["id"]).sum()
    np.testing.assert_allclose(fit.predict(reference=national)["expected"], external)


def test_missing_strata_are_compared_like_with_like():
    table = TABLE.assign(cases=TABLE["cases"].mask(TABLE.index.isin([4, 5])))
    fit = fit_table(table)
    seen = table.dropna()
    rates = seen.groupby(STRATA)["cases"].sum() / seen.groupby(STRATA)["pop"].sum()
    expected = (table.set_index(STRATA)["pop"][:6] * rates).loc[pd.MultiIndex.from_frame(table[STRATA][:6])]
    first = fit.predict().isel(region=0)
    assert np.isnan(first["observed"])
    assert first["expected"] == pytest.approx(expected.sum())
    assert first["sir"] == pytest.approx(table["cases"][:4].sum() / expected[:4].sum())
    checked = fit.check()
    assert checked["fitted"].sum() == pytest.approx(seen["cases"].sum(), rel=0.002)
    assert abs(fit.residuals()["residual"].sel(kind="raw").item()) < 5


def test_a_stratum_with_no_cases_has_the_exact_upper_bound():
    is_empty = (TABLE["age"] == "Under 15") & (TABLE["sex"] == "f")
    table = TABLE.assign(cases=TABLE["cases"].mask(is_empty, 0))
    fit = fit_table(table, "cases ~ offset(log(pop))")
    row = fit.baselines.loc["Under 15", "f"]
    bound = stats.gamma.ppf(0.975, 1) / table["pop"][is_empty].sum()
    assert row["estimate"] == row["lower"] == 0
    assert row["upper"] == pytest.approx(bound * table["pop"].sum() / table["cases"].sum(), rel=1e-3)
    alone = fit.predict(standard={label: float(label == ("Under 15", "f")) for label in fit.baselines.index})
    np.testing.assert_allclose(alone["standardised_rate"], 0, atol=1e-100)
    np.testing.assert_allclose(alone["standardised_rate_upper"], bound, rtol=1e-3)


def test_row_order_changes_nothing_and_one_moved_case_does():
    fit = fit_table()
    shuffled = fit_table(TABLE.sample(frac=1, random_state=0))
    xr.testing.assert_identical(shuffled.predict(standard="who2000"), fit.predict(standard="who2000"))
    moved = TABLE.assign(cases=TABLE["cases"] + (TABLE.index == 0) - (TABLE.index == 5))
    assert fit_table(moved).provenance["fingerprint"] != fit.provenance["fingerprint"]


def test_compare_takes_families_but_not_other_strata():
    table = by_age_and_sex(theta=2)[1]
    fits = {family: fit_table(table, family=family) for family in ("poisson", "negative_binomial")}
    compared = sda.compare(fits)
    assert compared["aic"].idxmin() == compared["loo"].idxmax() == "negative_binomial"
    summed = fit_table(table.groupby("id", as_index=False)[["cases", "pop"]].sum(), strata=None)
    with pytest.raises(InputError, match="different strata"):
        sda.compare({"by stratum": fits["poisson"], "summed": summed})
    for asked in (lambda: summed.baselines, lambda: summed.predict(standard="esp2013")):
        with pytest.raises(InputError, match="needs a fit with strata"):
            asked()


def test_a_binomial_refuses_references_that_are_no_probability():
    fit = fit_table(formula="cases ~ x", family="binomial", trials="pop")
    for reference in ("expected", 2.0):
        with pytest.raises(InputError, match="binomial"):
            fit.predict(reference=reference)


def test_a_simulated_truth_is_recovered(with_field):
    study, fit, _ = with_field
    baselines = fit.baselines
    assert (abs(baselines["estimate"] - study.truth.baselines) < 3 * baselines["se"]).all()
    people = study.table.pivot(index="id", columns="stratum", values="pop")
    level = np.exp(study.truth.log_rate) / (people @ study.truth.baselines / people.sum(axis=1)).to_numpy()
    truth = level * (study.truth.baselines @ [0.465, 0.34, 0.195])
    found = fit.predict(standard="esp2013")
    assert ((found["standardised_rate_lower"] < truth) & (truth < found["standardised_rate_upper"])).mean() > 0.88


def test_draws_aggregates_and_the_store_agree_with_predict(with_field):
    study, fit, store = with_field
    found = fit.predict([1.0])
    np.testing.assert_allclose(found["relative_risk"], found["fitted"] / found["expected"])
    risks = fit.sample(1000)["relative_risk"]
    np.testing.assert_allclose((risks > 1).mean("draw"), found["exceedance_relative_risk"][:, 0], atol=0.06)
    np.testing.assert_allclose(
        fit.aggregate(study.regions, [1.0])["exceedance_relative_risk"][:, 0], (risks > 1).mean("draw"), atol=0.06
    )
    halves = np.arange(60) % 2
    totals = fit.aggregate(study.regions.dissolve(halves))
    expected = np.bincount(halves, found["expected"])
    np.testing.assert_allclose(totals["expected"], expected, rtol=1e-6)
    np.testing.assert_allclose(totals["relative_risk"], np.bincount(halves, found["fitted"]) / expected, rtol=1e-6)
    stored = xr.open_zarr(store, group="results/default")
    np.testing.assert_allclose(stored["expected"], found["expected"])
    np.testing.assert_allclose(stored["baseline_upper"], fit.baselines["upper"])
    pd.testing.assert_frame_equal(sda.open_fit(store).baselines, fit.baselines)
    assert sda.fit(**study.arguments, control=QUICK, store=store).reused


def test_simulated_counts_have_their_familys_variance():
    common = {"sigma2": 0, "beta": (-1.0,), "times": 100}
    for options, excess in (({"family": "negative_binomial", "theta": 2}, 0.5), ({"family": "binomial"}, None)):
        study = sda.simulate(40, **common, **options)
        rows = study.table.merge(study.regions[["id", "pop"]])
        mean = rows["pop"] * np.exp(study.truth.log_rate.to_numpy().ravel())
        variance = mean + mean**2 * (excess or -1 / rows["pop"])
        assert ((rows["cases"] - mean) ** 2 / variance).mean() == pytest.approx(1, abs=0.1)


def test_the_misfit_by_stratum_is_pearsons_and_fails_the_report(tmp_path):
    is_raised = (TABLE["id"] < TABLE["id"].sort_values().iloc[len(TABLE) // 2]) & (TABLE["age"] == "65+")
    table = TABLE.assign(cases=TABLE["cases"] * (1 + is_raised))
    fit = fit_table(table, "cases ~ offset(log(pop))")
    checked = fit.check()
    means = table["pop"] * fit.baselines["estimate"].loc[pd.MultiIndex.from_frame(table[STRATA])].to_numpy()
    expected = means * (
        table["cases"].groupby(table["id"]).transform("sum") / means.groupby(table["id"]).transform("sum")
    )
    assert checked.attrs["strata_chi2"] == pytest.approx(((table["cases"] - expected) ** 2 / expected).sum())
    assert checked.attrs["strata_chi2_expected"] == pytest.approx(36 * 5, rel=0.03)
    assert checked.attrs["strata_p"] < 0.01
    page = fit.report(tmp_path / "r.html", hide_below=0).read_text("utf-8")
    assert "does not pass all its checks" in page
    assert "The map differs between the strata" in page


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_strata_that_share_a_map_raise_few_alarms_even_with_small_counts(family):
    options = {"family": family, "priors": False} | ({"trials": "pop"} if family == "binomial" else {})
    formula = INTERACTION.split(" + offset")[0] if family == "binomial" else INTERACTION
    found = []
    for seed in range(12):
        regions, table = by_age_and_sex(seed=seed, rate=0.001, theta=4 if family == "negative_binomial" else None)
        found.append(
            sda.fit(formula, regions, table, "id", strata=STRATA, spatial=False, **options).check().attrs["strata_p"]
        )
    assert (np.array(found) < 0.05).sum() <= 2
    assert 0.3 < np.mean(found) < 0.8
