"""The answers as keys of a workflow file."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

WORKFLOWS = Path(__file__).parents[2] / "workflows"
MODEL = """
store = "fit.zarr"
[model]
formula = "cases ~ x1 + offset(log(pop))"
regions = "regions.parquet"
table = "deaths.csv"
id = "id"
time = "time"
strata = "stratum"
spatial = false
[output]
"""


@pytest.fixture
def run(tmp_path):
    rates = {"0-39": 1, "40-64": 6, "65-84": 40, "85+": 200}
    study = sda.simulate(12, beta=[-3.5, 0.1], sigma2=0, mean_cases=200, strata=rates, times=2)
    study.regions.assign(half=np.arange(12) // 6).to_parquet(tmp_path / "regions.parquet")
    study.table.to_csv(tmp_path / "deaths.csv", index=False)

    def run(outputs):
        (tmp_path / "w.toml").write_text(MODEL + outputs)
        return main(["run", str(tmp_path / "w.toml")])

    return run


def test_each_answer_is_written_with_its_own_keys(run, tmp_path):
    outputs = """
    fdr = 0.1
    hotspots = { path = "hotspots.nc", threshold = 1.05, reference = "time" }
    ranks = "ranks.csv"
    trends = "trends.csv"
    aggregate = { path = "halves.gpkg", groups = "half", against = 1, standard = "esp2013" }
    life_expectancy = [{ path = "years.csv", age = 65, groups = "half" }, "years.png"]
    """
    assert run(outputs) == 0
    fit = sda.open_fit(tmp_path / "fit.zarr")
    assert xr.load_dataset(tmp_path / "hotspots.nc")["flagged"].equals(
        fit.hotspots(1.05, 0.1, reference="time")["flagged"]
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "trends.csv")["change"], fit.trends()["change"])
    assert len(pd.read_csv(tmp_path / "ranks.csv")) == 24
    halves = gpd.read_file(tmp_path / "halves.gpkg").query("time == 1")
    assert halves.area.sum() == pytest.approx(gpd.read_parquet(tmp_path / "regions.parquet").area.sum())
    assert halves["ratio"].iloc[1] == 1
    years = fit.life_expectancy(65, groups="half")["life_expectancy"].to_numpy().ravel()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "years.csv")["life_expectancy"], years)
    assert (tmp_path / "years.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ('aggregate = "a.csv"', "either aggregate_to"),
        ('aggregate = { path = "a.csv", groups = "halve" }', "no column"),
        ('life_expectancy = { path = "a.csv", by = "sex" }', "besides age"),
        ('hotspots = { path = "a.csv", fdr = 5 }', "must be a share"),
        ('atlas = "a.html"\ncount_thresholds = 5', "needs forecast_table"),
        ('report = { path = "a.html", count_thresholds = 5 }', "needs forecast_table"),
    ],
)
def test_an_answer_that_cannot_be_given_is_refused_before_the_fit(run, tmp_path, capsys, outputs, words):
    assert run(outputs) != 0
    assert words in capsys.readouterr().err
    assert not (tmp_path / "fit.zarr").exists()


def test_an_atlas_is_refused_its_results_before_the_fit_and_leaves_thresholds_to_a_backtest(run, tmp_path, capsys):
    outputs = """
    count_thresholds = 5
    backtest = { path = "scores.csv", origins = 1 }
    atlas = { path = "a.html", results = ["life_expectancy"] }
    """
    deaths = tmp_path / "deaths.csv"
    deaths.write_text(deaths.read_text().replace("0-39", "20-39"))
    assert run(outputs) != 0
    assert "The output atlas cannot be made" in capsys.readouterr().err
    assert not (tmp_path / "fit.zarr").exists()


def test_new_yorks_first_cluster_lies_in_that_of_the_scan_statistic(data, tmp_path):
    assert main(["run", shutil.copy(WORKFLOWS / "new_york.toml", tmp_path)]) == 0
    found = gpd.read_file(tmp_path / "out/new_york/hotspots.gpkg").query("cluster == 1")
    centre = gpd.GeoSeries.from_xy([-75.9898], [42.0838], crs=4326).to_crs(found.crs)[0]
    assert len(found) > 10
    assert found.distance(centre).max() < 7700


def test_swedens_workflow_passes_its_checks(data, tmp_path):
    assert main(["plan", shutil.copy(WORKFLOWS / "sweden.toml", tmp_path)]) == 0
