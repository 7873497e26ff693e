import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from small_series import fit_series, series

import sdalgcp_dask as sda
from sdalgcp_dask.errors import FitWarning, InputError
from sdalgcp_dask.outputs.plots.panels import plot_effects


@pytest.fixture(scope="module")
def plain():
    return fit_series("x * urban + district + C(month)")


@pytest.fixture(scope="module")
def curved():
    return fit_series("lags(log(x), 0, 2, df=2) + ns(date, df=3)")


def as_first_released(fit):
    """That version did not keep the variables' values."""
    data = fit._data
    facts = data.facts | {"variables": []}
    return sda.Fit(data.runner, data.name, replace(data.record, attrs=facts))


def test_an_increment_goes_through_an_interaction(plain):
    weights = np.array([10, 10 * 3])
    names = ["x", "x:urban"]
    centre = weights @ plain.params.loc[names, "estimate"]
    error = np.sqrt(weights @ plain.cov.loc[names, names] @ weights)
    effect = plain.effect("x", at=10, where={"urban": 3})
    found = [effect[f"rate_ratio{suffix}"].item() for suffix in ("", "_lower", "_upper")]
    np.testing.assert_allclose(np.log(found), centre + np.array([0, -1.959964, 1.959964]) * error, rtol=1e-6)
    assert effect.attrs["where"] == "urban = 3"


def test_defaults_suit_the_kind_of_variable(plain, curved):
    line = plain.effect("x")
    assert line["value"].to_numpy().tolist() == [1]
    assert line.attrs["reference"] == 0
    levels = plain.effect("district")
    expected = plain.params.loc["district[T.c]", ["estimate", "lower"]]
    np.testing.assert_allclose(np.log(levels.sel(value="c")[["rate_ratio", "rate_ratio_lower"]].to_array()), expected)
    assert levels["rate_ratio"].sel(value="a") == 1
    curve = curved.effect("x")
    x = series()["x"]
    assert curve["value"][[0, -1]].to_numpy().tolist() == [x.min(), x.max()]
    assert curve.attrs["reference"] == x.quantile(interpolation="lower")
    np.testing.assert_allclose(curve["rate_ratio_by_lag"].prod("lag"), curve["rate_ratio"])


def test_dates_are_given_and_returned_as_dates(curved):
    whole = curved.effect("date", reference="2020-06-01")
    one = curved.effect("date", at=np.datetime64("2022-03-01"), reference="2020-06-01")
    assert whole["rate_ratio"].sel(value="2020-06-01") == 1
    assert one["rate_ratio"].item() == pytest.approx(whole["rate_ratio"].sel(value="2022-03-01").item())


def test_a_curve_warns_beyond_the_data(curved):
    with pytest.warns(FitWarning, match="takes 'x' to 40, outside the range"):
        curved.effect("x", at=40)
    with pytest.raises(InputError, match="has no value where x is -1"):
        curved.effect("x", at=-1)


def test_the_main_effects_agree_with_effect(plain):
    table = plain.effects().set_index("contrast")
    assert table.loc["d against a", "upper"] == plain.effect("district", "d")["rate_ratio_upper"].item()
    assert table.loc["a rise of 1, where urban = 4", "rate_ratio"] == plain.effect("x")["rate_ratio"].item()
    assert "month" not in set(table["variable"])


def test_the_summary_shows_ratios_and_folds_dummies(plain):
    lines = plain.summary().splitlines()
    ratio = np.exp(plain.params.loc["district[T.b]", "estimate"])
    assert f"{ratio:.4g} (" in next(line for line in lines if line.startswith("district[T.b]"))
    assert [line.split() for line in lines if line.startswith("C(")] == [["C(month)", "(11", "columns)", "<1e-16"]]


def test_a_binomial_has_odds_ratios():
    fit = fit_series("x", family="binomial", trials="pop")
    assert "odds ratio" in fit.summary()
    assert "binomial, out of pop" in fit.summary()
    assert fit.effect("x")["rate_ratio"].attrs["long_name"].startswith("odds ratio")


def test_a_stored_fit_keeps_its_variables(tmp_path):
    fit = fit_series("ns(x, df=2):district", store=tmp_path / "store")
    opened = sda.open_fit(tmp_path / "store")
    assert opened.effect("x").identical(fit.effect("x"))
    assert opened.scenario({"x": "x / 2"}).identical(fit.scenario({"x": "x / 2"}))
    with pytest.raises(InputError, match="does not have its table"):
        opened.scenario({"x": "urban"})


def test_an_old_store_serves_what_its_design_shows(plain, curved):
    changes = {"x": "minimum(x, 11)", "district": "a"}
    assert as_first_released(plain).scenario(changes).equals(plain.scenario(changes))
    assert as_first_released(curved).effect("x", 12, 10).equals(curved.effect("x", 12, 10))
    with pytest.raises(InputError, match="lacks the values"):
        as_first_released(curved).effect("x")


def test_the_plot_draws_each_effect(curved):
    axes = plot_effects(curved._data, None, Figure)
    assert [ax.get_title("left") for ax in axes] == ["x, all lags", "x, by lag", "date"]
    values, ratios = axes[0].lines[0].get_data()
    np.testing.assert_allclose(ratios, curved.effect("x", values)["rate_ratio"])
    np.testing.assert_allclose(values[[0, -1]], series()["x"].quantile([0.01, 0.99]))
    assert plot_effects(fit_series("x")._data, None, Figure).shape == (1,)


def test_each_level_of_an_interacting_category_has_its_row_and_panel():
    fit = fit_series("x * district")
    found = fit.effects().set_index("contrast")["rate_ratio"]
    slopes = fit.params["estimate"]
    assert found["a rise of 1, where district = b"] == pytest.approx(np.exp(slopes["x"] + slopes["x:district[T.b]"]))
    assert "x\nwhere district = d" in [ax.get_title("left") for ax in plot_effects(fit._data, None, Figure)]


def test_a_term_made_of_two_columns_is_listed_as_one_quantity():
    fit = fit_series("I(x / pop)")
    (row,) = fit.effects().itertuples()
    assert (row.variable, row.contrast) == ("I(x / pop)", "a rise of 0.001")
    assert row.upper == pytest.approx(np.exp(0.001 * fit.params.loc["I(x / pop)", "upper"]))


def test_the_reference_may_be_the_value_of_least_risk():
    table = series()
    table["y"] = np.round(100 * np.exp(0.05 * (table["x"] - 11) ** 2))
    effect = fit_series("x + I(x**2)", table).effect("x", reference="min")
    assert effect.attrs["reference"] == pytest.approx(11, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "urbn"}, "Did you mean 'urban'"),
        ({"variable": "pop"}, "No term of the formula uses 'pop'"),
        ({"variable": "district", "at": "z"}, "no level of 'district'"),
        ({"variable": "month", "reference": 13}, "no level of 'month'"),
        ({"variable": "x", "at": [1, np.nan]}, "finite numbers"),
        ({"variable": "x", "at": "high"}, "finite numbers"),
        ({"variable": "x", "at": []}, "a list of them"),
        ({"variable": "x", "reference": [1, 2]}, "one value"),
        ({"variable": "x", "where": {"district": "a"}}, "does not interact"),
    ],
)
def test_refusals(plain, arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        plain.effect(**arguments)


def test_contrasts_reach_the_few_values_at_which_a_term_acts():
    table = series()
    limit = round(table["x"].quantile(0.96), 1)
    table["y"] = np.round(1000 * np.where(table["x"] > limit, 2, 1))
    (row,) = fit_series(f"I(x > {limit})", table).effects().itertuples()
    assert row.rate_ratio == pytest.approx(2, rel=1e-3)
    table["y"] = np.round(1000 * np.exp(np.maximum(table["x"] - limit, 0)))
    (row,) = fit_series(f"maximum(x - {limit}, 0)", table).effects().itertuples()
    assert row.rate_ratio == pytest.approx(table["y"].max() / 1000, rel=1e-3)
