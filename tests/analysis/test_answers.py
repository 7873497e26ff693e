"""Hotspots, ranks, trends and the reference in time, against brute force on ``sample``."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson, rankdata
from stratified_studies import STRATA, by_age_and_sex
from studies import lattice, panel, quick_fit

import sdalgcp_dask as sda

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
YEARS = np.array([2001, 2002, 2004, 2005])


@pytest.fixture(scope="module")
def regions():
    return lattice(6)


@pytest.fixture(scope="module")
def fit(regions):
    return quick_fit(regions, id="id")


@pytest.fixture(scope="module")
def series(regions):
    table = panel(regions)
    table["cases"] = (table["cases"] * 1.2 ** (table["year"] - 2001)).round()
    table.loc[5, "cases"] = np.nan
    return quick_fit(
        regions.drop(columns="cases"), "cases ~ x + year + offset(log(pop))", table=table, id="id", time="year"
    )


@pytest.fixture(scope="module")
def redrawn(regions):
    """The first two squares merge in 2004, and keep the first's id."""
    rows = regions.drop(columns="cases").merge(panel(regions))
    merging = (rows["year"] >= 2004) & rows["id"].isin(["0000", "0001"])
    merged = rows[merging].dissolve("year", {"id": "first", "cases": "sum", "pop": "sum", "x": "mean"}).reset_index()
    return quick_fit(pd.concat([rows[~merging], merged], ignore_index=True), id="id", time="year")


@pytest.mark.parametrize(("threshold", "fdr"), [(1, 0.05), (1.3, 0.1)])
def test_the_list_is_the_longest_within_its_false_discovery_rate(fit, threshold, fdr):
    found = fit.hotspots(threshold, fdr)
    is_high = fit.sample(4000)["relative_risk"].to_numpy() > threshold
    np.testing.assert_allclose(found["probability"], is_high.mean(axis=0), atol=0.03)
    errors = np.sort(1 - found["probability"].to_numpy())
    length = found["flagged"].sum().item()
    assert errors[:length].mean() <= fdr < errors[: length + 1].mean() or errors[length] > 0.5
    assert found["expected_false"] == pytest.approx((~is_high[:, found["flagged"]]).sum(axis=1).mean(), abs=0.05)


def test_an_area_that_is_probably_low_is_never_flagged(fit):
    found = fit.hotspots(fdr=0.45)
    assert (found["flagged"] == (found["probability"] > 0.5)).all()


def test_where_a_few_areas_stand_out_from_a_flat_map_its_noise_is_not_listed():
    regions = lattice(10)
    is_high = regions.index.isin([3, 27, 50, 68, 94])
    regions["cases"] = np.where(
        is_high, 48, np.random.default_rng(0).permutation(poisson(20).ppf(np.r_[0.5:100] / 100))
    )
    fit = quick_fit(regions, "cases ~ 1", nugget=True, spatial=False)
    found = fit.hotspots()
    np.testing.assert_array_equal(found["flagged"], is_high)
    assert found["probability"][~is_high].max() > 0.8
    np.testing.assert_allclose(found["probability"], fit.predict([1])["exceedance_relative_risk"][:, 0])
    assert fit.hotspots(0.3)["flagged"].all()


def test_the_same_holds_for_trials_in_strata():
    regions = lattice(8)[["id", "geometry"]]
    is_high = regions.index.isin([3, 27, 50])
    table = regions[["id"]].merge(pd.DataFrame({"age": ["young", "old"], "chance": [0.06, 0.3]}), how="cross")
    table["cases"] = np.random.default_rng(0).binomial(200, table["chance"] * np.repeat(1 + is_high, 2))
    options = {"id": "id", "strata": "age", "family": "binomial", "trials": "n", "nugget": True, "spatial": False}
    found = quick_fit(regions, "cases ~ 1", table=table.assign(n=200), **options).hotspots(fdr=0.1)
    np.testing.assert_array_equal(found["flagged"], is_high)


def test_a_joint_list_is_the_longest_that_is_wholly_true_in_the_draws(series):
    found = series.hotspots(joint=True, reference="time")
    is_high = series.sample(reference="time")["relative_risk"].to_numpy().reshape(1000, -1) > 1
    order = np.argsort(-found["probability"].to_numpy().ravel())
    length = found["flagged"].sum().item()
    assert found["flagged"].to_numpy().ravel()[order[:length]].all()
    assert is_high[:, order[:length]].all(axis=1).mean() >= 0.95 >= is_high[:, order[: length + 1]].all(axis=1).mean()


def test_clusters_are_the_parts_of_the_flagged_areas_in_order_of_excess(regions):
    fit = quick_fit(regions.assign(cases=np.where(regions.index.isin([0, 1, 8, 22, 34, 35]), 120, 20) + regions.index))
    found = fit.hotspots()
    predicted = fit.predict()
    parts = gpd.GeoSeries([regions[found["flagged"].to_numpy()].buffer(1).union_all()]).explode()
    members = [regions.within(part).to_numpy() for part in parts]
    members.sort(key=lambda own: -(predicted["fitted"] - predicted["expected"])[own].sum().item())
    assert len(members) > 1
    np.testing.assert_array_equal(found["cluster"], sum(place * own for place, own in enumerate(members, 1)))
    assert not fit.hotspots(threshold=50)["cluster"].any()


def test_ranks_are_those_of_the_draws_however_many_times_are_held(series, tune):
    drawn = rankdata(-series.sample()["relative_risk"], axis=1)
    tune(draws_in_task=7000)
    found = series.ranks()
    np.testing.assert_allclose(found["rank"], drawn.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(found["rank_upper"], np.quantile(drawn, 0.975, axis=0), atol=1)
    np.testing.assert_allclose(found["rank_lower"], np.quantile(drawn, 0.025, axis=0), atol=1)


def test_regions_that_the_model_cannot_tell_apart_share_their_ranks(regions):
    found = quick_fit(regions, "cases ~ offset(log(pop))", spatial=False).ranks()
    assert (found["rank_lower"] <= 4).all()
    assert (found["rank_upper"] >= 33).all()


def test_trends_are_the_slopes_of_the_draws(series):
    drawn = series.sample()
    slopes = np.log(drawn["rate"]).polyfit("time", 1)["polyfit_coefficients"].sel(degree=1)
    whole_map = np.polyfit(YEARS, np.log(drawn["fitted"].sum("region")).T, 1)[0]
    change = 100 * np.expm1(slopes.transpose("draw", "region").to_numpy())
    difference = change - 100 * np.expm1(whole_map)[:, None]
    found = series.trends(fdr=0.02)
    np.testing.assert_allclose(found["change"], change.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(found["difference_se"], difference.std(axis=0, ddof=1), atol=1e-3)
    np.testing.assert_allclose(found["probability"], (difference > 0).mean(axis=0), atol=0.005)
    assert found["overall_change"] == pytest.approx(100 * np.expm1(whole_map).mean())
    is_wrong = difference * np.sign(found["difference"].to_numpy()) < 0
    assert 0.005 < is_wrong[:, found["flagged"]].mean() <= found["expected_false"] / found["flagged"].sum() <= 0.02
    assert set(found.dims) == {"region"}


def test_where_a_few_areas_have_their_own_trend_the_rest_are_not_listed(regions):
    table = panel(regions, range(8))
    slopes = np.select([table["id"].isin(["0003", "0020"]), table["id"] == "0033"], [0.25, -0.25])
    table["cases"] = np.random.default_rng(0).poisson(30 * np.exp(slopes * (table["year"] - 3.5)))
    fit = quick_fit(regions[["id", "geometry"]], "cases ~ 1", table=table, id="id", time="year")
    assert np.flatnonzero(fit.trends()["flagged"]).tolist() == [3, 20, 33]


@pytest.mark.parametrize("terms", ["x", "x + (1 | id)"])
def test_where_all_share_one_trend_none_differs_and_dates_count_in_years(regions, terms):
    table = panel(regions).merge(regions[["id", "pop"]])
    table["pop"] *= np.where(table["id"] < "0018", 1.3, 0.8) ** (table["year"] - 2001)
    table["cases"] = (table["pop"] * 0.02 * 1.1 ** (table["year"] - 2001) * (1 + table["id"].astype(int) % 3)).round()
    table["date"] = pd.to_datetime(table["year"].astype(str) + "-07-01")
    options = {"table": table, "id": "id", "time": "date", "spatial": False}
    found = quick_fit(
        regions[["id", "x", "geometry"]], f"cases ~ {terms} + year + offset(log(pop))", **options
    ).trends()
    assert not found["flagged"].any()
    np.testing.assert_allclose(found["change"], found["overall_change"].item(), atol=0.1)
    assert found["overall_change"] == pytest.approx(10, abs=1.5)


def test_a_population_that_ages_makes_no_trend():
    regions, table = by_age_and_sex(4, years=[1, 2, 3])
    table["pop"] *= np.where(table["age"] == "65+", 2.0 ** table["year"], 1)
    table["cases"] = (table["pop"] * np.where(table["age"] == "65+", 0.2, 0.05)).round()
    options = {"table": table, "id": "id", "time": "year", "strata": STRATA, "spatial": False}
    found = quick_fit(regions, "cases ~ year + offset(log(pop))", **options).trends()
    np.testing.assert_allclose(found["change"], 0, atol=0.2)


def test_an_id_keeps_its_series_when_its_boundary_changes(redrawn):
    rates = np.log(redrawn.sample()["rate"])
    found = redrawn.trends()
    for id, times in (("0000", 4), ("0001", 2)):
        slopes = np.polyfit(YEARS[:times], rates.sel(region=id)[:, :times].T, 1)[0]
        assert found["change"].sel(region=id) == pytest.approx(100 * np.expm1(slopes).mean(), abs=1e-3)
    ranks = redrawn.ranks()["rank"]
    np.testing.assert_allclose(ranks.mean("region"), [18.5, 18.5, 18, 18])
    gone = redrawn.hotspots(0.01, joint=True).sel(region="0001")
    assert gone["flagged"].to_numpy().tolist() == [True, True, False, False]
    assert gone["cluster"].to_numpy().tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("name", ["series", "redrawn"])
def test_against_its_own_time_the_whole_map_is_at_one(name, request, regions):
    fit = request.getfixturevalue(name)
    found = fit.predict([1], reference="time")
    whole_map = found["fitted"].sum("region") / found["exposure"].sum("region")
    np.testing.assert_allclose(found["relative_risk"], found["rate"] / whole_map)
    for other in (
        fit.sample(20, reference="time"),
        fit.predict_at(regions.centroid[:3], reference="time"),
        fit.predict_surface(2000, reference="time"),
        fit.aggregate(sda.partition(regions, 2, 1), reference="time"),
    ):
        assert abs(other["rate"] / other["relative_risk"] / whole_map - 1).max() < 1e-5


def test_a_forecast_is_compared_with_the_whole_map_at_its_own_times(series, regions):
    later = regions[["id"]].merge(pd.DataFrame({"year": [2006, 2007]}), how="cross")
    found = series.forecast(later, reference="time")
    np.testing.assert_allclose(found["fitted"].sum("region"), found["expected"].sum("region"))
    np.testing.assert_allclose(found["relative_risk"], found["fitted"] / found["expected"])
    some = series.forecast(later[2:], reference="time")
    np.testing.assert_allclose(some["relative_risk"][1:], found["relative_risk"][1:])
    fit = quick_fit(
        regions[["id", "x", "geometry"]],
        table=panel(regions).assign(pop=lambda rows: 900 + rows.index),
        id="id",
        time="year",
        spatial=False,
    )
    with pytest.raises(sda.InputError, match="a row for every region"):
        fit.forecast(later[2:].assign(pop=1000), reference="time")


def test_answers_are_drawn_at_one_time_with_their_intervals(redrawn):
    import matplotlib.pyplot as plt

    found = redrawn.hotspots(reference="time")
    on_map, intervals = redrawn.plot(found, time=2002)
    assert on_map.get_title().startswith(f"2002: {found['flagged'].sel(time=2002).sum().item()} flagged")
    assert (
        len(on_map.collections[0].get_paths()) == sum(len(each.get_segments()) for each in intervals.collections) == 36
    )
    assert len(redrawn.plot("trends")[0].collections[0].get_paths()) == 35
    assert len(redrawn.plot(redrawn.ranks().expand_dims(outcome=["a"], sex=["f", "m"]))) == 4
    with pytest.raises(sda.InputError, match="its other options"):
        redrawn.plot("hotspots", threshold=2)
    plt.close("all")


@pytest.mark.parametrize("family", [{}, {"family": "negative_binomial"}, {"family": "binomial", "trials": "pop"}])
def test_with_strata_each_has_its_own_rate_at_each_time(family):
    regions, table = by_age_and_sex(4, years=[1, 2, 3], theta=8)
    table["cases"] = np.minimum(table["cases"] * np.where(table["sex"] == "m", table["year"], 1), table["pop"])
    formula = "cases ~ year * C(sex)" + " + offset(log(pop))" * ("trials" not in family)
    fit = quick_fit(regions, formula, table=table, id="id", time="year", strata=STRATA, spatial=False, **family)
    np.testing.assert_allclose(fit.predict(reference="time")["relative_risk"], 1, atol=0.005)
    assert not fit.hotspots(reference="time")["flagged"].any()
    assert fit.ranks()["rank"].notnull().all()
    assert fit.trends()["change"].min() > 10


def test_what_cannot_be_answered_is_refused(fit):
    for call, words in (
        (fit.trends, "two or more times"),
        (lambda: fit.predict(reference="time"), "has no times"),
        (lambda: fit.hotspots(fdr=5), "fdr must be a share"),
        (lambda: fit.hotspots(threshold=[1, 2]), "threshold must be a positive"),
        (lambda: fit.hotspots(joint="yes"), "joint must be True or False"),
    ):
        with pytest.raises(sda.InputError, match=words):
            call()


def test_a_time_with_no_row_for_a_covariate_has_no_answer(regions):
    table = panel(regions).assign(z=lambda rows: np.sin(rows.index)).drop(3)
    options = {"table": table, "id": "id", "time": "year", "spatial": False}
    fit = quick_fit(regions.drop(columns="cases"), "cases ~ z + offset(log(pop))", **options)
    assert np.argwhere(fit.ranks()["rank"].isnull().to_numpy()).tolist() == [[0, 3]]
    assert np.argwhere(~fit.hotspots(0.01, joint=True, reference="time")["flagged"].to_numpy()).tolist() == [[0, 3]]
    assert fit.trends()["difference"].notnull().all()


def test_the_month_in_which_a_seasonal_series_starts_makes_no_trend(regions):
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    table = regions[["id"]].merge(pd.DataFrame({"month": months, "w": np.sin(np.arange(30) * np.pi / 6)}), "cross")
    table["cases"] = np.round(1e4 * np.exp(table["w"]))
    fit = sda.fit("cases ~ w", regions[["id", "geometry"]], table, "id", "month", spatial=False)
    assert abs(fit.trends()["overall_change"]) < 0.2
    with pytest.raises(sda.InputError, match="dated on the first day of a month"):
        fit.forecast(table[table["month"] == months[0]].assign(month=pd.Timestamp("2022-07-31")))
