"""A backtest's scores against the package scoringrules, its plot, and the tables for hubs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from small_series import fit_series, series, squares

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = series().assign(limit=lambda table: table["x"] + 2)
ORIGINS = ["2023-04-01", "2023-07-01"]
IS_PAST = TABLE["date"] <= ORIGINS[1]
ALPHAS = np.array([0.05, 0.1, 0.2, 0.5])


def interval_scores(observed, quantiles):
    ends = quantiles[..., :4], quantiles[..., :4:-1]
    widths = scoringrules.interval_score(observed, *ends, ALPHAS, backend="numpy")
    return (np.abs(observed - quantiles[..., 4]) / 2 + widths @ ALPHAS / 2) / 4.5


@pytest.fixture(scope="module")
def scores():
    return fit_series("x", TABLE, family="negative_binomial").backtest(ORIGINS, 3, count_thresholds=["limit", 12])


@pytest.fixture(scope="module")
def fit():
    return fit_series("x", TABLE[IS_PAST], family="negative_binomial")


def test_the_scores_are_those_of_scoringrules(scores):
    observed, quantiles = scores["observed"].to_numpy(), scores["count_quantile"].to_numpy()
    np.testing.assert_allclose(scores["wis"], interval_scores(observed, quantiles))
    levels = scores["quantile"].to_numpy()
    np.testing.assert_allclose(scores["wis"], scoringrules.crps_quantile(observed, quantiles, levels, backend="numpy"))
    happened = (scores["observed"] > scores["outbreak_threshold"]).to_numpy().astype(float)
    chances = scores["outbreak_probability"].to_numpy()
    np.testing.assert_allclose(scores["brier"], scoringrules.brier_score(happened, chances, backend="numpy"))
    np.testing.assert_array_equal(scores["absolute_error"], abs(scores["observed"] - scores["count_median"]))


def test_the_backtest_scores_the_forecast(scores, fit):
    ahead = fit.forecast(TABLE[~IS_PAST], count_thresholds=["limit", 12], draws=4000)
    last = scores.isel(origin=1).transpose("region", "step", ...)
    np.testing.assert_allclose(last["outbreak_probability"], ahead["outbreak_probability"], atol=0.005)
    draws = np.moveaxis(ahead["count_draws"].to_numpy(), 0, 2)
    ranked = scoringrules.crps_ensemble(last["observed"].to_numpy(), draws, backend="numpy")
    np.testing.assert_allclose(last["rps"], ranked, rtol=0.05, atol=0.05)


def test_the_baseline_repeats_last_year(scores):
    counts = TABLE.pivot(index="code", columns="date", values="y")
    seen = counts.loc[:, : ORIGINS[0]]
    changes = np.hstack([seen[[day]].to_numpy() - seen[[ago]].to_numpy() for day, ago in a_year_apart(seen.columns)])
    spread = np.quantile(np.hstack([changes, -changes]), scores["quantile"], axis=1).T
    naive = np.maximum(counts[[pd.Timestamp("2022-06")]].to_numpy() + spread, 0)
    june = scores.isel(origin=0, step=1)
    np.testing.assert_allclose(june["baseline_wis"], interval_scores(june["observed"].to_numpy(), naive))
    np.testing.assert_allclose(june["baseline_error"], abs(counts["2023-06-01"] - counts["2022-06-01"]))


def a_year_apart(days):
    return [(day, ago) for day in days if (ago := day - pd.DateOffset(years=1)) in days]


def test_suppressed_counts_stay_in_the_calibration():
    hidden = TABLE.assign(y=TABLE["y"].astype(str).mask(TABLE["y"].between(1, 12), "*"))
    exact, found = (
        fit_series("x", table, **options).backtest(ORIGINS, 3, count_thresholds=[0, 8, 12])
        for table, options in ((TABLE, {}), (hidden, {"suppressed": (1, 12)}))
    )
    assert found["pit"].count() == exact["pit"].count() > found["observed"].count()
    np.testing.assert_array_equal(found["outbreak"][..., [0, 2]], exact["outbreak"][..., [0, 2]])
    assert found["brier"][..., 1].count() == found["observed"].count()


def test_the_counts_are_no_threshold_since_that_would_publish_them(fit):
    with pytest.raises(sda.InputError, match="the counts themselves"):
        fit.backtest("2023-04-01", count_thresholds="y")
    with pytest.raises(sda.InputError, match="the counts themselves"):
        fit.forecast(TABLE[~IS_PAST], count_thresholds="y")


def test_calibration_has_a_panel_for_the_counts_and_each_threshold(scores):
    assert len(sda.plot_calibration(scores).axes) == 3
    assert len(sda.plot_calibration(scores.sel(step=1, count_threshold="12")).axes) == 2
    plt.close("all")


def test_a_hubs_table(fit):
    ahead = fit.forecast(TABLE[~IS_PAST], quantiles=[0.25, 0.5], draws=3)
    table = fit.to_hubverse(ahead, "inc case")
    assert table.iloc[3].tolist()[:-1] == ["2023-07-31", "inc case", 2, "r00", "2023-09-30", "quantile", "0.5"]
    assert table["value"][3] == ahead["count_median"][0, 1]
    assert (
        table.query("output_type == 'sample' and output_type_id == '2'")["value"].sum() == ahead["count_draws"][2].sum()
    )
    own = fit.to_hubverse(ahead, "inc case", "2023-08-31", columns={"reference_date": "origin_date", "target": ""})
    assert list(own)[:2] == ["origin_date", "horizon"]
    assert own["horizon"].unique().tolist() == [0, 1, 2]
    with pytest.raises(sda.InputError, match="has neither"):
        fit.to_hubverse(fit.forecast(TABLE[~IS_PAST]), "inc case")


def test_a_workflow_writes_the_forecast_its_calibration_and_a_hubs_file(fit, tmp_path):
    squares().to_parquet(tmp_path / "regions.parquet")
    TABLE[IS_PAST].to_csv(tmp_path / "past.csv", index=False)
    TABLE[~IS_PAST].to_csv(tmp_path / "later.csv", index=False)
    (tmp_path / "w.toml").write_text("""
        store = "s.zarr"
        [model]
        formula = "y ~ x + offset(log(pop))"
        regions = "regions.parquet"
        table = "past.csv"
        id = "code"
        time = "date"
        family = "negative_binomial"
        spatial = false
        [output]
        forecast_table = "later.csv"
        count_thresholds = ["limit", { years = 2 }]
        quantiles = [0.1, 0.5]
        forecast = "forecast.csv"
        hub = { path = "hub.parquet", target = "cases", draws = 2, reference_date = 2023-07-31 }
        backtest = { path = "calibration.png", origins = "2023-04" }
    """)
    assert main(["run", str(tmp_path / "w.toml")]) == 0
    wanted = fit.to_hubverse(fit.forecast(TABLE[~IS_PAST], quantiles=[0.1, 0.5], draws=2), "cases")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "hub.parquet"), wanted)
    assert {"count_quantile_0.1", "outbreak_probability_limit"} <= set(pd.read_csv(tmp_path / "forecast.csv"))
    assert (tmp_path / "calibration.png").exists()


def test_weeks_are_named_by_their_last_day():
    weeks = TABLE.assign(date=pd.Timestamp("2024-01-07") + pd.to_timedelta(7 * TABLE.groupby("code").cumcount(), "D"))
    fit = fit_series("1", weeks[IS_PAST])
    ahead = fit.forecast(weeks[~IS_PAST], quantiles=[0.5])
    with pytest.raises(sda.InputError, match="last day of each period"):
        fit.to_hubverse(ahead, "cases")
    for dated, days in (("start", ["2024-09-21", "2024-09-28"]), ("end", ["2024-09-15", "2024-09-22"])):
        row = fit.to_hubverse(ahead, "cases", dated=dated).iloc[0]
        assert row[["reference_date", "target_end_date", "horizon"]].tolist() == [*days, 1]


def test_rare_alerts_are_pooled_and_not_left_out_of_the_calibration():
    chances = np.append(np.full(100, 0.05), np.linspace(0.5, 1, 12))
    values = {"outbreak_probability": chances, "outbreak": chances > 0.4, "brier": chances, "pit": chances}
    scores = xr.Dataset({name: ("region", 1.0 * each) for name, each in values.items()}, {"step": 1})
    assert sda.plot_calibration(scores).axes[1].lines[0].get_xydata()[0, 1] == 1
