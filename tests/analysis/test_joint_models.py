"""Outcomes, maps by level, local slopes and large groups, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from joint_studies import AGES, long_table, squares
from scipy.linalg import block_diag
from scipy.special import gammaln

import sdalgcp_dask as sda

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
MAP = squares(5)
YEARS = range(2001, 2005)
QUICK = {"points_per_region": 9, "draws": 2000}


def fitted(terms, table, regions=MAP, control=None, **options):
    offset = "" if "trials" in options else " + offset(log(pop))"
    control = sda.Control(**QUICK | (control or {}))
    return sda.fit(f"cases ~ {terms}{offset}", regions, table, "id", control=control, **options)


def in_space(fit, regions=MAP):
    phi = fit.params.loc["phi", "estimate"]
    return sda.correlation(regions, phi, control=sda.Control(points_per_region=9)).to_numpy()


def laplace(table, trend, covariance):
    """The log-likelihood, and the log rates' mean and covariance, of a Poisson model with many cases."""
    counts, base = table["cases"].to_numpy(), np.log(table["pop"].to_numpy()) + trend
    field = np.zeros(len(counts))
    for _ in range(30):
        mean = np.exp(base + field)
        system = np.eye(len(counts)) + covariance * mean
        field = np.linalg.solve(system, covariance @ (counts - mean + mean * field))
    value = counts @ (base + field) - mean.sum() - gammaln(counts + 1).sum() - field @ (counts - mean) / 2
    return value - np.linalg.slogdet(system)[1] / 2, trend + field, np.linalg.solve(system, covariance)


def between(values, stem, labels, correlation):
    scales = np.sqrt([values[f"{stem}[{label}]"] for label in labels])
    off = values[f"{correlation}[{labels[0]}, {labels[1]}]"]
    return np.outer(scales, scales) * np.array([[1, off], [off, 1]])


@pytest.fixture(scope="module")
def diseases():
    table = long_table(MAP, 1, diseases=["lung", "oral"], people=1e4)
    return table, fitted("x", table, outcomes="disease", priors=False)


@pytest.fixture(scope="module")
def by_age():
    table = long_table(MAP, 2, ages=AGES, people=1e4)
    return table, fitted("x", table, strata="age", vary_by="age", priors=False)


def test_outcomes_agree_with_dense_algebra(diseases):
    table, fit = diseases
    values = fit.params["estimate"]
    space = in_space(fit)
    field = between(values, "sigma2", ["lung", "oral"], "correlation")
    covariance = np.kron(space, field) + np.kron(
        np.eye(25), between(values, "tau2", ["lung", "oral"], "nugget_correlation")
    )
    own = {
        name: table["disease"].map(lambda label, name=name: values[f"{name}[{label}]"]) for name in ("Intercept", "x")
    }
    trend = (own["Intercept"] + own["x"] * table["x"]).to_numpy() + np.kron(1 - np.diag(space), np.diag(field)) / 2
    loglik, mean, _ = laplace(table, trend, covariance)
    assert fit.loglik == pytest.approx(loglik, abs=0.05)
    assert np.log(fit.predict()["rate"].T.to_numpy().ravel()) == pytest.approx(mean, abs=0.003)
    assert fit.correlations["field"].sel(outcome="lung", other="oral") == pytest.approx(
        values["correlation[lung, oral]"]
    )


def test_maps_by_age_agree_with_dense_algebra_and_add_up(by_age):
    table, fit = by_age
    values = fit.params["estimate"]
    middles = np.array([20, 50, 67.5, 85])
    gaps = np.sqrt(3) * np.abs(middles - middles[:, None]) / values["range[age]"]
    field = values["sigma2"] + values["sigma2[age]"] * (1 + gaps) * np.exp(-gaps)
    space = in_space(fit)
    covariance = np.kron(space, field) + np.kron(np.eye(25), values["tau2"] + values["tau2[age]"] * np.eye(4))
    trend = values["Intercept"] + values["x"] * table["x"] + np.log(table["age"].map(fit.baselines["estimate"]))
    loglik, mean, spread = laplace(
        table, trend.to_numpy() + np.kron(1 - np.diag(space), np.diag(field)) / 2, covariance
    )
    assert fit.loglik == pytest.approx(loglik, abs=0.1)
    each = fit.predict(by="age")
    assert np.log(each["rate"].T.to_numpy().ravel()) == pytest.approx(mean, abs=0.005)
    assert (each["rate_se"] / each["rate"]).T.to_numpy().ravel() == pytest.approx(np.sqrt(np.diag(spread)), rel=0.05)
    assert each["fitted"].sum("age").to_numpy() == pytest.approx(fit.predict()["fitted"].to_numpy(), rel=1e-3)


def test_totals_and_standardised_rates_are_those_of_the_levels_draws(by_age):
    _, fit = by_age
    standard = dict(zip(AGES, [5, 1, 1, 3], strict=True))
    drawn = fit.sample(by="age")
    weighted = drawn["rate"].weighted(xr.DataArray(list(standard.values()), {"age": list(AGES)})).mean("age")
    found = fit.predict(standard=standard)
    sampled = fit.sample(standard=standard)["standardised_rate"]
    for name, draws in [
        ("standardised_rate", weighted),
        ("standardised_rate", sampled),
        ("fitted", drawn["fitted"].sum("age")),
    ]:
        assert found[name].to_numpy() == pytest.approx(draws.mean("draw").to_numpy(), rel=0.005)
        assert found[f"{name}_se"].to_numpy() == pytest.approx(draws.std("draw").to_numpy(), rel=0.08)
    whole = fit.aggregate(MAP.dissolve(), standard=standard)["standardised_rate"].item()
    by_level = fit.aggregate(MAP.dissolve(), by="age")["rate"].to_numpy()[:, 0]
    assert whole == pytest.approx(np.average(by_level, weights=list(standard.values())), rel=0.002)


def test_a_site_is_left_out_with_all_its_levels(by_age):
    table, fit = by_age
    score = fit.check()["loo_log_score"].sel(region="r0012").item()
    blank = table.assign(cases=table["cases"].where(table["id"] != "r0012"))
    # The likelihood's maximum hardly moves without one region, so its fall is that region's score.
    assert score == pytest.approx(
        fit.loglik - fitted("x", blank, strata="age", vary_by="age", priors=False).loglik, abs=0.5
    )


@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_local_slopes_and_their_forecast_agree_with_dense_algebra(engine):
    table = long_table(MAP, 3, years=range(2001, 2006), slope=0.2, people=1e4)
    is_old = (table["year"] < 2005).to_numpy()
    fit = fitted("varying(x)", table[is_old], time="year", control={"engine": engine})
    values = fit._data.estimate.searched
    own = {name.partition(":")[2] or name: value for name, value in values.items()}
    space = sda.correlation(MAP, own["phi"], control=sda.Control(points_per_region=9)).to_numpy()
    x = table["x"].to_numpy()
    loading = block_diag(*((x - x[is_old].mean()) / x[is_old].std()).reshape(25, 5, 1))
    of_slopes = own["sigma2[x]"] * space + own["tau2[x]"] * np.eye(25)
    in_time = (
        own["sigma2"] * np.exp(-np.abs(np.subtract.outer(range(5), range(5))) / own["nu"]) + own["sigma2_persistent"]
    )
    covariance = np.kron(space, in_time) + loading @ of_slopes @ loading.T + own["tau2"] * np.eye(125)
    covariance += own["tau2_persistent"] * np.kron(np.eye(25), np.ones((5, 5)))
    beta = fit.params["estimate"]
    trend = beta["Intercept"] + beta["x"] * x + np.repeat(1 - np.diag(space), 5) * in_time[0, 0] / 2
    old = np.ix_(is_old, is_old)
    _, mean, _ = laplace(table[is_old], trend[is_old], covariance[old])
    pull = np.linalg.solve(covariance[old], mean - trend[is_old])
    slopes = beta["x"] + of_slopes @ loading[is_old].T @ pull / x[is_old].std()
    assert fit.slopes("x")["slope"].to_numpy() == pytest.approx(slopes, abs=0.003)

    later = fit.forecast(table[~is_old], draws=2000)
    centre = np.log(later["rate_lower"] * later["rate_upper"]).to_numpy()[:, 0] / 2
    assert centre == pytest.approx(trend[~is_old] + covariance[~is_old][:, is_old] @ pull, abs=0.005)
    design = np.column_stack([np.ones(125), x])
    flat = covariance + 25 * design @ design.T
    noise = np.diag(1 / (table["pop"][is_old] * np.exp(mean)))
    left = flat[np.ix_(~is_old, ~is_old)] - flat[~is_old][:, is_old] @ np.linalg.solve(
        flat[old] + noise, flat[is_old][:, ~is_old]
    )
    width = np.log(later["rate_upper"] / later["rate_lower"]).to_numpy()[:, 0] / 3.92
    assert width == pytest.approx(np.sqrt(np.diag(left)), rel=0.05)
    assert np.log(later["count_draws"]).std("draw").to_numpy()[:, 0] == pytest.approx(width, rel=0.12)


@pytest.mark.parametrize("spatial", [False, True])
def test_a_group_too_large_for_columns_gives_what_columns_give(spatial, monkeypatch):
    regions = squares(8)
    table = long_table(regions, 4, years=[1, 2], slope=0.2)
    options = {"time": "year", "priors": False, "spatial": spatial, "nugget": False, "persistent": False}
    columns = fitted("(x | block)", table, regions, {"engine": "sparse"}, **options)
    monkeypatch.setattr("sdalgcp_dask.core.limits.DESIGN_COLUMNS", 20)
    teams = fitted("(x | block)", table, regions, {"engine": "sparse"}, **options)
    assert len(teams.params) == len(columns.params) - 32
    assert teams.loglik == pytest.approx(columns.loglik, abs=0.05)
    own = columns.params.loc[teams.params.index]
    assert ((teams.params["estimate"] - own["estimate"]) / own["se"]).abs().max() < 0.05
    for name in ("slope", "slope_se", "probability"):
        assert teams.slopes()[name].to_numpy() == pytest.approx(
            columns.slopes()[name].to_numpy(), rel=0.02, abs=0.01 * (name != "slope_se")
        )
    assert teams.predict()["rate_se"].to_numpy() == pytest.approx(columns.predict()["rate_se"].to_numpy(), rel=0.02)


@pytest.mark.parametrize(
    ("side", "levels", "terms", "expected"),
    [
        (20, 30, "(x | g)", {"x": (0.26861, 0.04902), "sigma2[g]": 0.13260, "sigma2[x | g]": 0.06919}),
        (60, 700, "(x | g)", {"x": (0.28779, 0.01525), "sigma2[g]": 0.23383, "sigma2[x | g]": 0.14244}),
        (60, 700, "x + (1 | g) + (1 | h)", {"x": (0.36910, 0.00302), "sigma2[g]": 0.27511, "sigma2[h]": 0.12919}),
    ],
)
def test_groups_agree_with_glmmtmb(side, levels, terms, expected):
    """The figures are those of glmmTMB 1.1.14, with the same formula and a Poisson family."""
    rng = np.random.default_rng(0)
    g, h = rng.integers(0, levels, side**2), rng.integers(0, levels, side**2)
    x = rng.standard_normal(side**2)
    x -= x.mean()
    effect, slope = rng.multivariate_normal([0, 0], [[0.2, 0.05], [0.05, 0.1]], levels)[g].T
    cases = rng.poisson(40 * np.exp(0.3 * x + effect + slope * x + rng.normal(0, 0.3, levels)[h]))
    found = sda.fit(
        f"cases ~ {terms}", squares(side).assign(g=g, h=h, x=x, cases=cases), spatial=False, priors=False
    ).params
    assert found.loc["x", "se"] == pytest.approx(expected["x"][1], rel=0.01)
    for name, value in expected.items():
        assert found.loc[name, "estimate"] == pytest.approx(np.ravel(value)[0], abs=0.1 * found.loc[name, "se"])


def test_a_slopes_interval_allows_for_a_variance_that_the_counts_hardly_tell():
    fit = fitted("varying(x)", long_table(MAP, 9, slope=0.1))
    fixed = fit.scenario({"x": "x + 0.01"})
    at_the_mode = 100 * fixed["attributable_se"] / fixed["fitted"]
    assert 1.1 < (fit.slopes()["slope_se"] / at_the_mode).median() < 2


def test_a_scenario_uses_each_regions_own_slope():
    fit = fitted("varying(x)", long_table(MAP, 9, years=YEARS, slope=0.3, people=2000), time="year", priors=False)
    slopes = fit.slopes()
    found = fit.scenario({"x": "x + 0.1"})
    ratio = found["fitted"] / fit.predict()["fitted"]
    assert np.log(ratio).T.to_numpy() == pytest.approx(np.tile(0.1 * slopes["slope"], (4, 1)), abs=1e-4)
    weakest = abs(slopes["slope"].to_numpy()).argmin()
    error = (found["region_attributable_se"] / found["fitted"].sum("time"))[weakest].item()
    assert error == pytest.approx(0.1 * slopes["slope_se"][weakest].item(), rel=0.05)


def test_the_order_of_rows_the_names_of_outcomes_and_units_change_nothing():
    table = long_table(MAP, 5, diseases="abc", slope=0.2)
    first = fitted("varying(x)", table, outcomes="disease")
    other = table.assign(disease=table["disease"].map({"a": "z", "b": "b", "c": "c"}), x=1000 * table["x"] + 2000)
    second = fitted("varying(x)", other.sample(frac=1, random_state=0), control={"threads": 1}, outcomes="disease")
    assert second.predict()["rate"].sel(outcome="z").to_numpy() == pytest.approx(first.predict()["rate"][0], rel=2e-3)
    assert 1000 * second.slopes()["slope"].sel(outcome="z").to_numpy() == pytest.approx(
        first.slopes()["slope"][0], abs=2e-3
    )


def test_an_outcome_with_no_row_somewhere_is_predicted_from_the_others():
    table = long_table(MAP, 6, diseases="ab", years=YEARS, people=4000)
    lost = (table["disease"] == "b") & ((table["year"] == 2004) | (table["id"] < "r0008"))
    together = fitted("x", table[~lost], outcomes="disease", time="year").predict()["rate"].sel(outcome="b")
    own = table[table["disease"] == "b"]
    alone = fitted("x", own.assign(cases=own["cases"].mask(lost)), time="year").predict()["rate"]
    errors = [np.log(each.to_numpy().ravel() / own["rate"])[lost].std() for each in (together, alone)]
    assert together.notnull().all()
    assert errors[0] < 0.9 * errors[1]


def test_a_joint_fit_is_stored_reused_and_pickled_whole(tmp_path):
    table = long_table(MAP, 7, diseases=[2, 10], sexes="FM", people=60)
    options = {"outcomes": "disease", "strata": "sex", "vary_by": "sex", "store": tmp_path / "s.zarr"}
    fit = fitted("x", table, **options)
    assert list(fit.outcomes) == [2, 10]
    assert fitted("x", table, **options).reused
    with pytest.raises(sda.StoreError, match="rows for 10"):
        fitted("x", table.assign(cases=table["cases"] + (table["disease"] == 10)), **options)
    for other in (sda.open_fit(tmp_path / "s.zarr"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(other.sample(3, by="sex"), fit.sample(3, by="sex"))
        pd.testing.assert_frame_equal(other.params, fit.params)
    stored = xr.open_zarr(tmp_path / "s.zarr", group="results/default")
    assert stored["rate"].to_numpy() == pytest.approx(fit.predict()["rate"].to_numpy())
    assert len(sda.to_geodataframe(fit.predict([1.0], by="sex"))) == len(table)


def test_levels_of_an_ordinary_fit_have_its_baselines():
    table = long_table(MAP, 8, ages=AGES, sexes="FM")
    fit = fitted("x", table, strata=["age", "sex"], family="binomial", trials="pop")
    each = fit.predict(by="sex")
    assert each["fitted"].sum("sex").to_numpy() == pytest.approx(fit.predict()["fitted"].to_numpy(), rel=2e-3)
    assert each["fitted"].sum("region").to_numpy() == pytest.approx(table.groupby("sex")["cases"].sum(), rel=2e-3)


def test_surfaces_of_each_outcome_average_to_their_regions(diseases):
    _, fit = diseases
    surface = fit.predict_surface(125)["rate"].coarsen(x=8, y=8).mean().sortby("y").to_numpy()
    assert surface.reshape(2, 25) == pytest.approx(fit.predict()["rate"].to_numpy(), rel=0.01)
    with pytest.raises(sda.InputError, match="cannot part the nugget"):
        fit.predict_surface(125, nugget=False)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x", {"vary_by": "sex"}, r"Give strata=\['sex'\]"),
        ("x + sex", {"outcomes": "sex"}, "own coefficients already"),
        ("x", {"outcomes": "sex", "strata": "sex"}, "cannot be strata= too"),
        ("x", {"outcomes": "pop"}, "limit is 10"),
        ("x", {"outcomes": "sex", "spatial": False}, "nothing to share"),
        ("x", {"outcomes": "sex", "confounding": "restricted"}, "cannot be used with outcomes"),
        ("varying(x)", {"strata": "sex", "spatial": False}, r"write \(x \| id\)"),
        ("varying(pop)", {"strata": "sex"}, "differs between the strata"),
        ("varying(block)", {"strata": "sex"}, "holds text"),
        ("varying(x):block", {"strata": "sex"}, "cannot be part of an interaction"),
        ("varying(ns(x, df=3))", {"strata": "sex"}, "Only a number"),
        ("varying(x) - x", {"strata": "sex"}, "vary about their mean"),
        ("(0 + x | block)", {"strata": "sex"}, "keeps its own effect"),
        ("(x | id)", {"strata": "sex"}, r"Write varying\(x\)"),
    ],
)
def test_what_cannot_be_honoured_is_refused(terms, options, message):
    with pytest.raises(sda.InputError, match=message):
        fitted(terms, long_table(MAP, sexes="FM"), **options)


def test_valencia(data):
    files = data / "valencia/regions.parquet", data / "valencia/cases.csv"
    fit = sda.fit("obs ~ offset(log(exp))", *files, "id", outcomes="disease", priors=False)
    assert fit.loglik == pytest.approx(-3788.8, abs=2)
    assert fit.correlations["field"].to_numpy()[np.triu_indices(3, 1)] == pytest.approx([0.81, 0.88, 0.89], abs=0.05)
    alone = sda.fit_each("disease", "obs ~ offset(log(exp))", *files, "id", priors=False)
    gains = [fit.outcomes[name].check()["loo_total"] - alone[name].check()["loo_total"] for name in fit.outcomes]
    assert gains == pytest.approx([12.5, 31.6, 36.0], abs=2)


def test_a_groups_slopes_are_reported_for_one_unit():
    table = long_table(MAP, 3, years=YEARS, slope=0.3)
    fit = fitted("(x | block)", table.assign(x=20 * table["x"]), time="year", spatial=False, priors=False)
    rows = fit.params["estimate"]
    expected = [rows["x"] + rows[f"(x | block)[{block}]"] for block in MAP["block"]]
    assert fit.slopes()["slope"].to_numpy() == pytest.approx(expected)
    assert np.sqrt(np.diag(fit.cov)) == pytest.approx(fit.params["se"].to_numpy(), nan_ok=True)


def test_answers_come_by_level(by_age):
    _, fit = by_age
    risks = fit.predict(by="age")["relative_risk"]
    assert (fit.ranks(by="age")["rank"].argmin("region") == risks.argmax("region")).all()
    assert (risks.where(fit.hotspots(by="age")["flagged"]).min("region") > 1).all()


def test_causes_of_death_give_no_life_expectancy():
    table = long_table(MAP, 1, diseases="ab", ages=AGES).assign(pop=2000)
    with pytest.raises(sda.InputError, match="same people"):
        fitted("1", table, outcomes="disease", strata="age", spatial=False, nugget=True).life_expectancy()


def test_a_group_with_a_region_that_has_no_exposure_is_named():
    table = long_table(MAP, 1, diseases="ab").drop(index=1)
    fit = fitted("1", table, outcomes="disease", spatial=False, nugget=True)
    with pytest.warns(sda.FitWarning, match="For 'b': A group is NaN.*b0"):
        fit.aggregate(groups="block")
