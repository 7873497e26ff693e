import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit
from small_series import MONTHS, REGIONS, fit_series, series, squares

import sdalgcp_dask as sda
from sdalgcp_dask.errors import FitWarning, InputError

TABLE = series().assign(capped=lambda rows: np.minimum(rows["x"], 11))
X = TABLE["x"].to_numpy().reshape(REGIONS, -1)
CAP = {"x": "minimum(x, 11)"}


@pytest.fixture(scope="module")
def lagged():
    return fit_series("lags(x, 0, 1) + district", TABLE)


def coefficient_draws(fit):
    return np.random.default_rng(0).multivariate_normal(fit.params["estimate"], fit.cov, 10_000).T


def assert_like_draws(found, name, draws):
    spread = draws.std(axis=-1)
    assert (np.abs(found[name] - draws.mean(axis=-1)) < 0.05 * spread).all()
    np.testing.assert_allclose(found[f"{name}_se"], spread, rtol=0.04)
    for suffix, level in (("_lower", 0.025), ("_upper", 0.975)):
        assert (np.abs(found[name + suffix] - np.quantile(draws, level, axis=-1)) < 0.15 * spread).all()


def test_cases_and_intervals_match_draws_of_the_coefficients(lagged):
    intercept, now, before, *districts = coefficient_draws(lagged)
    level = intercept + np.tile([0 * intercept, *districts], (3, 1))[:, None]
    kept = np.flatnonzero(np.isin(MONTHS - 1, MONTHS))

    def cases(x):
        return 1000 * np.exp(level + x[:, kept, None] * now + x[:, kept - 1, None] * before)

    actual = cases(X)
    changed = cases(np.minimum(X, 11))
    whole = lagged.scenario(CAP)
    found = whole.isel(time=kept)
    assert_like_draws(found, "fitted", changed)
    assert_like_draws(found, "region_attributable", (actual - changed).sum(axis=1))
    assert_like_draws(found, "time_attributable", (actual - changed).sum(axis=0))
    assert_like_draws(found, "total_attributable", (actual - changed).sum(axis=(0, 1)))
    assert_like_draws(found, "attributable_fraction", 1 - changed.sum(axis=(0, 1)) / actual.sum(axis=(0, 1)))
    region = found.isel(region=0)
    is_changed = region["attributable"].to_numpy() != 0
    assert_like_draws(region.isel(time=is_changed), "attributable", (actual - changed)[0, is_changed])
    assert whole["attributable"].drop_isel(time=kept).isnull().all()


def test_no_change_gives_the_fit_itself(lagged):
    found = lagged.scenario({"x": "x"})
    predicted = lagged.predict()
    for suffix in ("", "_se", "_lower", "_upper"):
        np.testing.assert_allclose(found[f"fitted{suffix}"], predicted[f"fitted{suffix}"], rtol=1e-6)
        assert abs(found[f"total_attributable{suffix}"]) < 1e-4


def test_every_way_to_give_a_column_agrees(lagged):
    expected = lagged.scenario(CAP)
    by_label = TABLE.set_index(["code", "date"])["capped"].iloc[::-1]
    cube = by_label.rename_axis(["region", "time"]).to_xarray().T
    for value in ("capped", "1 * capped", TABLE["capped"].iloc[::-1], TABLE["capped"].to_numpy(), by_label, cube):
        assert lagged.scenario({"x": value}).equals(expected)
    by_region = lagged.scenario({"x": "urban"})
    assert lagged.scenario({"x": squares().set_index("code")["urban"].iloc[::-1]}).equals(by_region)


def test_a_change_may_hold_in_one_district(lagged):
    found = lagged.scenario({"x": "x - (district == 'b')"})["region_attributable"]
    assert (found != 0).to_numpy().tolist() == (squares()["district"] == "b").tolist()


def test_a_category_can_be_set_to_a_level(lagged):
    ratio = lagged.scenario({"district": "a"})["fitted"] / lagged.predict()["fitted"]
    np.testing.assert_allclose(ratio[1, 5], np.exp(-lagged.params.loc["district[T.b]", "estimate"]))


@pytest.mark.parametrize("options", [{}, {"nugget": False}, {"confounding": "restricted"}])
def test_with_a_field_a_uniform_change_has_the_coefficients_interval(options):
    fit = sda.fit(**sda.simulate(40, seed=2).arguments, priors=False, **options)
    found = fit.scenario({"x1": "x1 - 0.5"})
    fractions = [found[f"attributable_fraction{suffix}"] for suffix in ("", "_lower", "_upper")]
    expected = 1 - np.exp(-0.5 * fit.params.loc["x1", ["estimate", "lower", "upper"]])
    np.testing.assert_allclose(fractions, expected, rtol=1e-5)
    np.testing.assert_allclose(found["fitted"] + found["attributable"], fit.predict()["fitted"])


def test_a_binomial_changes_the_odds():
    table = TABLE.assign(pop=80.0)
    fit = fit_series("x", table, family="binomial", trials="pop")
    intercept, slope = coefficient_draws(fit)
    actual = expit(intercept + X[..., None] * slope)
    found = fit.scenario({"x": 8})
    assert_like_draws(found, "total_attributable", 80 * (actual - expit(intercept + 8 * slope)).sum(axis=(0, 1)))
    assert (fit.scenario({"x": 90 * np.sign(slope.mean())})["fitted_upper"] <= 80 + 1e-9).all()
    with pytest.raises(InputError, match="part of the exposure"):
        fit.scenario({"pop": 10})


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "trials": "pop"}])
def test_strata_add_up_to_their_separate_fits(options):
    other = TABLE.assign(x=X[::-1].ravel(), y=3 * TABLE["y"].to_numpy().reshape(X.shape)[::-1].ravel(), pop=400.0)
    parts = {"f": TABLE, "m": other}
    table = pd.concat(part.assign(sex=sex) for sex, part in parts.items())
    found = fit_series("lag(x, 1):sex", table, strata="sex", **options).scenario(CAP)
    apart = [fit_series("lag(x, 1)", part, **options).scenario(CAP) for part in parts.values()]
    np.testing.assert_allclose(found["attributable"], sum(each["attributable"] for each in apart), rtol=2e-3, atol=1e-9)
    expected = np.hypot(*(each["total_attributable_se"] for each in apart))
    np.testing.assert_allclose(found["total_attributable_se"], expected, rtol=0.02)


def test_a_value_outside_the_data_gets_a_warning(lagged):
    with pytest.warns(FitWarning, match="takes 'x' to 25, outside the range of the data"):
        lagged.scenario({"x": 25})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "maps variables to their new values"),
        ({"xx": 1}, "Did you mean 'x'"),
        ({"pop": 1}, "part of the exposure"),
        ({"x": None}, "finite numbers"),
        ({"x": "caped"}, "Did you mean 'capped'"),
        ({"x": "log(x - 10)"}, "without a value in"),
        ({"x": "lag(x, 1)"}, "plain arithmetic"),
        ({"x": "open('f')"}, "not allowed"),
        ({"x": "warm.tif"}, "not a raster"),
        ({"x": xr.DataArray(np.ones((2, 2)), dims=("y", "x"))}, "is a column in this fit"),
        ({"x": [1, 2]}, "is a column in this fit"),
        ({"x": pd.Series({"r00": 1.0})}, "lack the region"),
        ({"x": pd.Series(np.ones(1000))}, "numbered by row"),
        ({"x": 1e6}, "beyond any number"),
        ({"district": "z"}, "levels of 'district'"),
    ],
)
def test_refusals(lagged, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        lagged.scenario(changes)
