"""Forecasts and held-out scores of fits with outcomes, maps by level and large groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from joint_studies import fields, long_table, squares

import sdalgcp_dask as sda
from sdalgcp_dask.core import limits

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
MAP = squares(4)
CONTROL = sda.Control(points_per_region=4, draws=500)


def fitted(terms, table, regions=MAP, **options):
    return sda.fit(f"cases ~ {terms} + offset(log(pop))", regions, table, "id", time="year", control=CONTROL, **options)


def blank(table, year):
    return table.assign(cases=table["cases"].where(table["year"] < year))


def test_a_forecast_follows_the_new_mix_of_levels_as_a_fit_with_blank_counts_does():
    table = long_table(MAP, 2, sexes="fm", years=range(4), people=5000)
    rng = np.random.default_rng(0)
    lasting = fields(MAP, 2, rng)[pd.Index(MAP["id"]).get_indexer(table["id"]), (table["sex"] == "m") * 1]
    table["cases"] = rng.poisson(table["pop"] * table["rate"] * np.exp(0.6 * lasting))
    table.loc[(table["year"] == 3) & (table["sex"] == "m") & (table["id"] < "r0008"), ["pop", "cases"]] = 0
    options = {"strata": "sex", "vary_by": "sex", "priors": False, "phi": 3000}
    found = fitted("1", table[table["year"] < 3], **options).forecast(table[table["year"] == 3]).sel(time=3)
    expected = fitted("1", blank(table, 3), **options).predict().sel(time=3)
    for name in ("rate", "rate_lower", "rate_upper"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.04)


@pytest.fixture(scope="module")
def unrelated():
    tables = [long_table(MAP, seed, years=range(4), people=4000).assign(cause=name) for seed, name in enumerate("ab")]
    table = pd.concat(tables)
    return table, fitted("x", table[table["year"] < 3], outcomes="cause", phi=3000)


def test_the_outcomes_draws_are_as_alike_as_with_blank_counts(unrelated):
    table, fit = unrelated
    found = fit.forecast(table[table["year"] == 3], draws=1000)["count_draws"]
    expected = fitted("x", blank(table, 3), outcomes="cause", phi=3000).sample(1000, counts=True)["count"].sel(time=3)
    alike = [xr.corr(each[0], each[1], "draw").mean().item() for each in (found, expected)]
    assert alike[0] == pytest.approx(alike[1], abs=0.06)


def test_compare_scores_all_the_outcomes(unrelated):
    _, fit = unrelated
    scores = fit.cross_validate(2)["log_score"]
    assert sda.compare({"joint": fit})["cv_log_score"].item() == pytest.approx(scores.mean().item())


def test_an_outcome_takes_its_own_forecast_and_no_other(unrelated):
    table, fit = unrelated
    a, b = fit.outcomes.values()
    own = a.forecast(table[table["year"] == 3])
    assert len(np.ravel(a.plot(own))) > 1
    with pytest.raises(sda.InputError, match="another fit"):
        b.plot(own)


def test_each_of_many_fits_of_outcomes_forecasts_its_own_rows():
    women = long_table(MAP, 1, diseases="ab", years=range(3)).assign(sex="f")
    table = pd.concat([women, women.assign(sex="m", cases=3 * women["cases"])])
    old, new = table[table["year"] < 2], table[table["year"] == 2]
    fits = sda.fit_each(
        "sex", "cases ~ offset(log(pop))", MAP, old, "id", time="year", outcomes="disease", spatial=False, nugget=True
    )
    assert fits["m"].forecast(new)["observed"].sum() == new.loc[new["sex"] == "m", "cases"].sum()


def test_a_backtest_takes_no_knots_from_another_outcomes_later_counts():
    table = long_table(MAP, 1, diseases="ab", years=range(5), people=2000)
    later = (table["disease"] == "b") & (table["year"] > 2)
    scores = [
        fitted("ns(log1p(lag(cases, 1)), df=2)", each, outcomes="disease", spatial=False, nugget=True, persistent=False)
        .outcomes["a"]
        .backtest([2])["log_score"]
        for each in (table, table.assign(cases=table["cases"].mask(later, 5 * table["cases"])))
    ]
    np.testing.assert_allclose(*scores, atol=1e-6)


def test_a_large_group_keeps_each_outcomes_labels_and_refuses_a_move(monkeypatch):
    regions = squares(8)
    table = long_table(regions, 4, years=range(3), people=4000).merge(regions[["id", "block"]])
    effects = np.random.default_rng(0).normal(0, 0.8, 16)[table.groupby("block").ngroup()]
    table["cases"] = np.random.default_rng(1).poisson(table["pop"] * 0.03 * np.exp(effects))
    other = table.assign(cause="b", block="z" + table["block"])[table["block"] != "b0"]
    table = pd.concat([table.assign(cause="a"), other])
    monkeypatch.setattr(limits, "DESIGN_COLUMNS", 10)
    fit = fitted(
        "(1 | block)",
        table[table["year"] < 2],
        regions.drop(columns="block"),
        outcomes="cause",
        spatial=False,
        nugget=True,
    )
    new = table[table["year"] == 2]
    forecast = fit.forecast(new)
    assert (np.log(forecast["fitted"] / forecast["observed"]).std(["region", "time"]) < 0.2).all()
    xr.testing.assert_allclose(fit.forecast(new.drop(columns="block"))["rate"], forecast["rate"])
    with pytest.raises(sda.InputError, match="must keep its own"):
        fit.forecast(new.assign(block=new.groupby("cause")["block"].transform(np.roll, 20)))
