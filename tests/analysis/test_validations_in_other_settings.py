"""Validation on a cluster, on a long series, with a population that varies, and where boundaries change."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from distributed import Client

import sdalgcp_dask as sda
from sdalgcp_dask.store.claims import prune_store

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CONTROL = sda.Control(points_per_region=4)


@pytest.fixture(scope="module")
def study():
    return sda.simulate(16, times=[1, 2, 3, 4], seed=1)


def test_a_cluster_gives_the_same_scores_and_a_prune_spares_them(study, tmp_path):
    here = sda.fit(**study.arguments, control=CONTROL)
    wanted = here.cross_validate(2), here.backtest([2, 3], refit=False)
    sda.fit(**study.arguments, control=CONTROL, store=tmp_path / "fit.zarr")
    fit = sda.open_fit(tmp_path / "fit.zarr")
    with Client(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None):
        found = fit.cross_validate(2), fit.backtest([2, 3], refit=False)
    for each, expected in zip(found, wanted, strict=True):
        xr.testing.assert_allclose(each, expected)
    prune_store(fit._data.runner.store, dry_run=False)
    assert {"cv_rps", "backtest_rps"} <= set(sda.compare({"pruned": sda.open_fit(tmp_path / "fit.zarr")}))


def test_updates_of_a_long_series_do_not_depend_on_where_they_start():
    arguments = sda.simulate(60, times=44, mean_cases=2, nu=5).arguments
    table = arguments["table"]
    table["time"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * table["time"].rank(method="dense"), "D")
    weeks = np.unique(table["time"])
    control = sda.Control(points_per_region=4, engine="sparse")
    fit = sda.fit(**arguments, control=control)
    assert fit._data.study.engine_size.is_probed
    stepped = fit.backtest(weeks[38:42], refit=False)
    leapt = fit.backtest([str(weeks[38])[:10], weeks[41]], refit=False)
    np.testing.assert_allclose(leapt["fitted"], stepped["fitted"][[0, -1]], rtol=0.005)
    early = sda.fit(**arguments | {"table": table[table["time"] <= weeks[38]]}, control=control)
    wanted = early.forecast(table[table["time"] == weeks[39]])
    np.testing.assert_allclose(stepped["fitted"][0, 0], wanted["fitted"][:, 0], rtol=0.01)


def test_a_population_that_varies_gives_the_later_exposures(study):
    west, south, east, north = study.regions.total_bounds
    coords = {"time": [1, 2, 3, 4], "y": np.linspace(north, south, 12), "x": np.linspace(west, east, 12)}
    people = xr.DataArray(np.random.default_rng(0).uniform(50, 500, (4, 12, 12)), coords)
    formula = "cases ~ x1 + offset(log(population))"
    arguments = study.arguments | {"formula": formula, "population": people.rio.write_crs(study.regions.crs)}
    arguments |= {"control": CONTROL, "spatial": False, "nugget": True}
    is_old = study.table["time"] < 4
    wanted = sda.fit(**arguments | {"table": study.table[is_old]}).forecast(study.table[~is_old])
    fit = sda.fit(**arguments)
    np.testing.assert_allclose(wanted["exposure"][:, 0], fit.predict()["exposure"][:, 3])
    np.testing.assert_allclose(fit.backtest(3)["fitted"][0, 0], wanted["fitted"][:, 0], rtol=0.01)


def test_an_id_is_scored_on_the_polygon_that_it_had(study):
    layer = study.regions.merge(study.table)
    first, second = study.regions["id"][:2]
    is_later = layer["time"] > 2
    layer.loc[is_later & (layer["id"] == first), "geometry"] = study.regions[:2].union_all()
    layer = layer[~(is_later & (layer["id"] == second))]
    fit = sda.fit("cases ~ x1 + offset(log(pop))", layer, id="id", time="time", control=CONTROL)
    observed = fit.predict()["observed"]
    np.testing.assert_array_equal(fit.backtest(2, horizon=2)["observed"][0].T, observed[:, 2:])
    scores = fit.cross_validate(2)
    np.testing.assert_array_equal(scores["observed"], observed)
    np.testing.assert_array_equal(scores["rps"].isnull(), observed.isnull())
