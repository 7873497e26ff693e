"""Past counts as terms: their columns, the histories that forecasts simulate, and what must not see them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_series import REGIONS, fit_series, squares

import sdalgcp_dask as sda
from sdalgcp_dask.api.atlases import protected_fits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TERMS = "log1p(lag(y, 1)) + log1p(lag(nearby(y), 1))"
FAMILY = {"family": "negative_binomial"}
LAST = 36


def epidemic():
    rng = np.random.default_rng(2)
    counts = [np.full(REGIONS, 8)]
    for _ in range(LAST + 3):
        counts.append(rng.poisson(2 * (1 + counts[-1]) ** 0.6 * rng.gamma(4, 1 / 4, REGIONS)))
    index = pd.MultiIndex.from_product([range(LAST + 4), squares()["code"]], names=["date", "code"])
    return pd.DataFrame({"y": np.ravel(counts), "pop": 1000.0}, index).reset_index()


def nearby(counts):
    centres = np.column_stack([np.arange(REGIONS) % 4, np.arange(REGIONS) // 4])
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    weights = (distance > 0) / np.maximum(distance, np.sort(distance)[:, [3]]) ** 2
    return counts @ weights.T / weights.sum(axis=1)


TABLE = epidemic()
PAST, LATER = TABLE[TABLE["date"] <= LAST], TABLE[TABLE["date"] > LAST]


@pytest.fixture(scope="module")
def fit():
    return fit_series(TERMS, PAST, **FAMILY)


def test_the_terms_are_those_of_columns_made_by_hand(fit):
    counts = PAST["y"].to_numpy().reshape(-1, REGIONS)[:-1]
    table = PAST[PAST["date"] > 0].assign(own=counts.ravel(), near=nearby(counts).ravel())
    by_hand = fit_series("log1p(own) + log1p(near)", table, **FAMILY)
    np.testing.assert_allclose(fit.params["estimate"], by_hand.params["estimate"], rtol=1e-3, atol=1e-4)


def test_each_draw_follows_its_own_history(fit):
    found = fit.forecast(LATER, quantiles=[0.05, 0.95], draws=4000)
    draws = found["count_draws"].to_numpy()
    intercept, own, near, theta = fit.params["estimate"]
    rng = np.random.default_rng(0)
    counts = np.tile(PAST["y"].to_numpy()[-REGIONS:], (4000, 1))
    for _ in range(3):
        mean = 1000 * np.exp(intercept + own * np.log1p(counts) + near * np.log1p(nearby(counts)))
        counts = rng.poisson(mean * rng.gamma(theta, 1 / theta, mean.shape))
    np.testing.assert_allclose(draws[..., 2].mean(axis=0), counts.mean(axis=0), rtol=0.08)
    np.testing.assert_allclose(found["fitted"], draws.mean(axis=0), rtol=0.08)
    wanted = np.moveaxis(np.quantile(draws, [0.05, 0.95], axis=0), 0, 2)
    np.testing.assert_allclose(found["count_quantile"], wanted, rtol=0.1, atol=1)
    assert np.corrcoef(draws[:, 0, 1], draws[:, 0, 2])[0, 1] > 0.4
    xr.testing.assert_equal(fit.forecast(LATER.assign(y=0))["fitted"], found["fitted"])


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_is_the_forecast_and_sees_no_later_count(fit, refit):
    terms = TERMS.replace("log1p(lag(y, 1))", "scale(log1p(lag(y, 1)))")
    tables = TABLE, TABLE.assign(y=np.where(TABLE["date"] > LAST, 3 * TABLE["y"] + 5, TABLE["y"]))
    found, other = (fit_series(terms, table, **FAMILY).backtest(LAST, 3, refit=refit)["fitted"] for table in tables)
    np.testing.assert_allclose(found, other, rtol=1e-9)
    np.testing.assert_allclose(found[0].T, fit.forecast(LATER)["fitted"], rtol=0.07)


def test_a_missing_last_count_leaves_only_its_own_region_unknown():
    fit = fit_series(TERMS, PAST.assign(y=PAST["y"].mask(PAST.index == PAST.index[-1])), **FAMILY)
    with pytest.warns(UserWarning, match="past count that the forecast needs is missing in 1 rows"):
        found = fit.forecast(LATER, draws=20)
    for name in ("count_median", "count_draws"):
        assert found[name].isnull().any("time").to_numpy().reshape(-1, REGIONS)[0].tolist() == [False] * 11 + [True]


def test_a_hidden_count_does_not_reach_a_page_through_its_lag():
    forecasts = []
    for small in (1, 4):
        fit = fit_series("scale(lag(y, 1))", PAST.assign(y=PAST["y"].mask(PAST["y"].between(1, 4), small)), **FAMILY)
        twin = protected_fits({"": fit}, 5)[""]
        forecasts.append(xr.concat([twin.predict()["rate"], twin.forecast(LATER)["rate"]], "time"))
    xr.testing.assert_equal(*forecasts)
    assert forecasts[0].sel(time=1).notnull().all()


def test_what_would_see_the_count_itself_is_refused(fit):
    with pytest.raises(sda.InputError, match="seen through its lag"):
        fit.cross_validate()
    with pytest.raises(sda.InputError, match="rows for every time"):
        fit.forecast(LATER[LATER["date"] > LAST + 1])
    for terms, message in (("nearby(y)", "on both sides"), ("lag(nearby(pop), 1)", "takes the counts alone")):
        with pytest.raises(sda.InputError, match=message):
            fit_series(terms, PAST)


def ahead(steps):
    return pd.concat([LATER[LATER["date"] == LAST + 1].assign(date=LAST + 1 + step) for step in range(steps)])


def test_a_steep_term_does_not_explode():
    found = fit_series("lag(y, 1)", PAST, **FAMILY).forecast(ahead(12), draws=500)
    assert found["count_draws"].max() < 20 * PAST["y"].max()
    assert found["fitted"].max() < PAST["y"].max()


def test_a_logarithm_lets_an_epidemic_pass_its_record_but_not_run_away():
    growing = PAST.assign(y=np.random.default_rng(0).poisson(20 * 1.2 ** PAST["date"]))
    fit = fit_series("log1p(lag(y, 1))", growing)
    np.testing.assert_allclose(fit.forecast(LATER)["count_median"][:, -1], 20 * 1.2 ** (LAST + 3), rtol=0.05)
    with pytest.warns(UserWarning, match="over 30 times the highest count"):
        fit.forecast(ahead(22))
    with pytest.raises(sda.InputError, match="over 1,000 times the highest count"):
        fit.forecast(ahead(42))


def test_a_scenario_is_refused_since_it_would_leave_out_the_spread():
    with pytest.raises(sda.InputError, match="would also alter later cases"):
        fit_series("x + log1p(lag(y, 1))").scenario({"x": 10})


def test_leave_one_out_scores_are_not_given(fit):
    plain = fit_series("1", PAST.assign(y=PAST["y"].where(PAST["date"] > 0)), **FAMILY)
    table = sda.compare({"lags": fit, "plain": plain})
    np.testing.assert_array_equal(table["delta_loo"], [np.nan, 0])
    assert table["aic"].idxmin() == "lags"
    assert np.isnan(fit.check()["loo_total"])
