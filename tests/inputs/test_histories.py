"""Lags of columns. The reference figures are from dlnm 2.4.10, on `series()` with a group for each unbroken run."""

import re

import numpy as np
import pandas as pd
import pytest
from small_series import MONTHS, fit_series, series, squares

import sdalgcp_dask as sda
from sdalgcp_dask.errors import FitWarning, InputError
from sdalgcp_dask.formula.design import fit_design
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inputs.times.histories import earlier_values


def earlier(table, steps):
    """By the calendar, with pandas."""
    moved = table[["code", "x"]].assign(date=table["date"] + pd.DateOffset(months=steps))
    return table[["code", "date"]].merge(moved, how="left")["x"].to_numpy()


def test_a_cross_basis_matches_dlnm():
    # cb <- crossbasis(d$x, lag=3, argvar=list(fun="ns", df=3), arglag=list(fun="ns", knots=1), group=d$run)
    # crosspred(cb, glm(y ~ cb + offset(log(pop)), poisson, d), at=c(5, 16), cen=10)
    with pytest.warns(FitWarning, match="72 counts lack a full history of 'x'"):
        fit = fit_series("lags(x, 0, 3, df=3, lag_knots=[1])")
    effect = fit.effect("x", [5, 16], 10)
    by_lag = effect.sel(value=16)
    assert fit.loglik == pytest.approx(-1480.472, abs=1e-3)
    np.testing.assert_allclose(np.log(effect["rate_ratio"]), [0.1227610, 0.7484078], atol=1e-5)
    np.testing.assert_allclose(effect["rate_ratio_se"] / effect["rate_ratio"], [0.0687848, 0.0948791], rtol=1e-4)
    np.testing.assert_allclose(np.log(by_lag["rate_ratio_by_lag"]), [0.410506, 0.209951, 0.093864, 0.034087], atol=1e-5)
    errors = by_lag["rate_ratio_by_lag_se"] / by_lag["rate_ratio_by_lag"]
    np.testing.assert_allclose(errors, [0.0398508, 0.0351709, 0.0323809, 0.0463116], rtol=1e-4)


def test_a_spline_in_the_lag_matches_dlnm():
    # crossbasis(d$x, lag=c(1, 6), argvar=list(fun="lin"), arglag=list(fun="ns", df=4), group=d$run)
    fit = fit_series("lags(x, 1, 6, lag_df=4)")
    by_lag = fit.effect("x", 16, 10)["rate_ratio_by_lag"][0]
    assert fit.loglik == pytest.approx(-1214.573, abs=1e-3)
    assert by_lag["lag"].to_numpy().tolist() == [1, 2, 3, 4, 5, 6]
    expected = [0.158898, 0.027842, -0.046514, -0.051524, -0.039589, -0.031326]
    np.testing.assert_allclose(np.log(by_lag), expected, atol=1e-5)


def test_a_cross_basis_is_the_plain_spline_at_each_lag_even_beyond_the_knots():
    columns = {"x": series()["x"].to_numpy()}
    values = {"x": np.linspace(-20, 40, 1300), "x[t-1]": np.linspace(30, -5, 1300)}
    found = fit_design(parse_formula("y ~ 0 + lags(x, 0, 1, df=4)"), columns, {}).evaluate(values)
    plain = fit_design(parse_formula("y ~ 0 + ns(x, df=4)"), columns, {})
    for lag, x in enumerate(values.values()):
        np.testing.assert_allclose(found[:, lag::2], plain.evaluate({"x": x}), atol=1e-10)


def test_lags_equal_columns_made_by_hand_whatever_is_absent():
    table = series().drop(index=[50, 51]).sample(frac=1, random_state=0).reset_index(drop=True)
    table.loc[7, "x"] = np.nan
    table.loc[table["date"] < "2020-03", ["y", "pop"]] = np.nan
    by_hand = table.assign(x1=earlier(table, 1), x2=earlier(table, 2)).dropna()
    found = fit_series("lags(sqrt(x), 0, 1) + lag(x > 10, 2):urban", table)
    expected = fit_series("sqrt(x) + sqrt(x1) + I(x2 > 10):urban", by_hand)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)


def test_lags_work_with_strata_and_with_text():
    first = series().assign(sex="f")
    second = first.assign(sex="m", x=first["x"].to_numpy()[::-1], y=first["y"] // 2)
    table = pd.concat([each.assign(x1=earlier(each, 1)) for each in (first, second)])
    table["kind"] = np.where(table["x"] > 10, "high", "low")
    by_hand = table.dropna().assign(kind1=lambda rows: np.where(rows["x1"] > 10, "high", "low"))
    found = fit_series("lag(x):sex + lag(kind, 1)", table, strata="sex")
    expected = fit_series("x1:sex + kind1", by_hand, strata="sex")
    np.testing.assert_allclose(found.params.iloc[1:], expected.params.iloc[1:], rtol=1e-4)


@pytest.mark.parametrize(
    "times",
    [
        2000 + MONTHS,
        2000 + MONTHS / 4,
        1900 + 5 * MONTHS,
        np.datetime64("2020-02-20") + MONTHS,
        np.datetime64("2020-11-02") + 7 * MONTHS,
        np.datetime64("2020-01") + MONTHS,
        (np.datetime64("2020-02") + MONTHS).astype("datetime64[D]") - 1,
        np.datetime64("2020-01") + 3 * MONTHS,
        np.datetime64("1990") + MONTHS,
    ],
)
def test_steps_are_the_tables_own_and_stop_at_a_gap(times):
    times = times.astype("datetime64[s]") if times.dtype.kind == "M" else times
    found = earlier_values({"x": MONTHS[None].astype(float)}, {"x": (2,)}, times)["x[t-2]"][0]
    np.testing.assert_array_equal(found, np.where(np.isin(MONTHS - 2, MONTHS), MONTHS - 2, np.nan))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lags(x, 0, 30)", "No count has a full history"),
        ("lags(x, 3)", "the first and the last lag"),
        ("lags(x, 3, 1)", "the first and the last lag"),
        ("lag(x, -1)", "whole number of steps back"),
        ("lag(x, 1.5)", "whole number of steps back"),
        ("lags(x, 0, 1000000000, lag_df=3)", "the limit is 400"),
        ("lags(x, 0, 2, lag_df=4)", "only 3 lags"),
        ("lags(x, 0, 3, lag_knots=[5])", "inside the values' range"),
        ("lags(x, 0, 3, df=2, knots=[9])", "not both"),
        ("x + offset(lag(x, 1))", "cannot be lagged"),
        ("lags(y, 0, 1)", "on both sides"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(InputError, match=re.escape(message)):
        fit_series(terms)


def test_lags_need_times():
    with pytest.raises(InputError, match="needs time="):
        sda.fit("y ~ lag(urban, 1)", squares().assign(y=3), spatial=False)
