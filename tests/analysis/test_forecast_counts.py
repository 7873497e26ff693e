"""Quantiles, outbreak probabilities and joint draws of new counts."""

import numpy as np
import pandas as pd
import pytest
from small_series import fit_series, series

import sdalgcp_dask as sda

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = series()
IS_PAST = TABLE["date"] < "2023-08"
PAST, LATER = TABLE[IS_PAST], TABLE[~IS_PAST]


@pytest.mark.parametrize("options", [{}, {"family": "negative_binomial"}, {"family": "binomial", "trials": "pop"}])
def test_quantiles_and_outbreak_probabilities_are_those_of_the_draws(options):
    fit = fit_series("x + (1 | code)", PAST, priors=False, **options)
    later = LATER.assign(limit=LATER["x"] + 2)
    found = fit.forecast(later, quantiles=[0.1, 0.5, 0.9], count_thresholds=[12, "limit"], draws=4000)
    draws = found["count_draws"]
    assert abs(draws.quantile([0.1, 0.5, 0.9], "draw") - found["count_quantile"]).max() <= 1
    assert (found["count_quantile"].sel(quantile=0.5) == found["count_median"]).all()
    assert abs((draws > found["outbreak_threshold"]).mean("draw") - found["outbreak_probability"]).max() < 0.03
    np.testing.assert_array_equal(found["outbreak_threshold"].sel(count_threshold="limit").to_series(), later["limit"])
    assert {"count_quantile_0.1", "outbreak_probability_12"} <= set(found.drop_dims("draw").to_dataframe())


@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_totals_vary_as_in_a_fit_with_those_counts_blank(engine):
    study = sda.simulate(16, times=range(7), nu=3, sigma2=0.2, sigma2_persistent=0.1, mean_cases=200, seed=2)
    table = study.table.assign(season=study.table["time"].astype(str).radd("s"))
    table["cases"] = (table["cases"] * np.exp(0.4 * np.sin(2 * table["time"]))).round()
    is_past = table["time"] < 5
    control = sda.Control(engine=engine, points_per_region=4)
    shared = {"id": "id", "time": "time", "priors": False, "control": control}
    formula = study.formula + " + (1 | season)"
    fit = sda.fit(formula, study.regions, table[is_past], **shared)
    blank = sda.fit(formula, study.regions, table.assign(cases=table["cases"].where(is_past)), **shared)
    found = fit.forecast(table[~is_past], draws=3000)["count_draws"]
    wanted = np.random.default_rng(0).poisson(blank.sample(3000)["fitted"].sel(time=found["time"]))
    for axes in (1, 2, (1, 2)):
        spreads = [np.log(np.sum(each, axes)).std(axis=0) for each in (found.to_numpy(), wanted)]
        np.testing.assert_allclose(*spreads, rtol=0.07)


def test_the_endemic_threshold_is_from_the_same_month_of_earlier_years():
    rule = sda.EndemicThreshold(years=2, sds=1.5, at_least=12)
    found = fit_series("1", PAST).forecast(LATER, count_thresholds=rule)
    # The gap took these months of 2021.
    earlier = PAST[PAST["month"].isin([8, 9, 10])].groupby(["code", "month"])["y"]
    wanted = np.maximum(earlier.mean() + 1.5 * earlier.std(), 12)
    np.testing.assert_allclose(found["outbreak_threshold"].to_series(), wanted)
    assert found["outbreak_probability"].dims == ("region", "time")


def test_what_makes_no_sense_is_refused():
    fit = fit_series("1", PAST[PAST["date"] > pd.Timestamp("2022")])
    for options, message in (
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"draws": 0.5}, "draws must be a whole number"),
        ({"count_thresholds": -1}, "takes a count"),
        ({"count_thresholds": "limit"}, "no column 'limit'"),
        ({"count_thresholds": {"year": 3}}, "unknown key 'year'"),
        ({"count_thresholds": sda.EndemicThreshold()}, "two earlier years"),
    ):
        with pytest.raises(sda.InputError, match=message):
            fit.forecast(LATER, **options)
