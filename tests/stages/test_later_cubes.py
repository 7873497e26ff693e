"""Cubes that are given to a forecast or a scenario, and single steps of a file."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from moving_peaks import SIDE, CubeStudy, monthly

import sdalgcp_dask as sda

STUDY = monthly()


def rows_at(*times):
    return pd.MultiIndex.from_product([range(12), pd.to_datetime(times)], names=["id", "date"]).to_frame(index=False)


def at_times(cube, *times):
    return cube[: len(times)].assign_coords(time=pd.to_datetime(times))


@pytest.fixture(scope="module")
def fit():
    """Its last month is August 2020."""
    return STUDY.fit()


def test_a_forecast_refuses_a_cube_in_other_units(fit):
    cube = at_times(STUDY.cube, "2020-09")
    assert np.isfinite(fit.forecast(rows_at("2020-09"), rasters={"z": cube})["rate"]).all()
    with pytest.raises(sda.InputError, match=r"'z' was fitted from .* far outside that range"):
        fit.forecast(rows_at("2020-09"), rasters={"z": cube + 32})
    meant = fit.forecast(rows_at("2020-09"), rasters={"z": {"path": cube + 32, "as_is": True}})
    assert np.isfinite(meant["rate"]).all()


def test_a_scenario_refuses_a_cube_in_other_units(fit):
    with pytest.raises(sda.InputError, match="Check its units"):
        fit.scenario({"z": STUDY.cube + 32})
    with pytest.warns(sda.FitWarning, match="extrapolation"):
        fit.scenario({"z": {"path": STUDY.cube + 32, "as_is": True}})


def test_a_forecast_tells_of_missing_cells(fit):
    cube = at_times(STUDY.cube, "2020-09")
    with pytest.warns(sda.FitWarning, match="missing cells were filled .* in 1 regions"):
        fit.forecast(rows_at("2020-09"), rasters={"z": cube.where((cube.x > 2) | (cube.y > 2))})


def test_monitors_that_all_agree_give_that_value_everywhere():
    levels = STUDY.cube.mean(["x", "y"]).to_numpy()
    places = gpd.points_from_xy([1, 9, 17, 4] * 10, [2, 16, 3, 9] * 10)
    seen = gpd.GeoDataFrame({"z": levels.repeat(4), "date": STUDY.times.repeat(4)}, geometry=places)
    fit = STUDY.fit(rasters=None, covariates={"z": seen})
    wanted = STUDY.maximum(STUDY.lagged(levels[:, None].repeat(SIDE**2, axis=1)))
    assert fit.params["estimate"].to_numpy() == pytest.approx(wanted, abs=1e-6)


def test_new_times_without_a_history_have_no_forecast(fit):
    months = ["2021-06", "2021-07", "2021-08"]
    rasters = {"z": at_times(STUDY.cube, *months)}
    with pytest.warns(sda.FitWarning, match="lacking for 2021-06-01, 2021-07-01. Those times have no forecast"):
        found = fit.forecast(rows_at(*months), rasters=rasters)
    assert found["fitted"][:, :2].isnull().all()
    alone = fit.forecast(rows_at(months[-1]), rasters=rasters)
    assert found["rate"].to_numpy()[:, 2:] == pytest.approx(alone["rate"].to_numpy())


def test_lags_keep_the_fits_length_in_a_cube_with_gaps(fit):
    rasters = {"z": at_times(STUDY.cube, "2021-01", "2021-03", "2021-05")}
    with pytest.raises(sda.InputError, match="lacking for 2021-05-01"):
        fit.forecast(rows_at("2021-05"), rasters=rasters)


def test_another_cube_is_resampled_as_the_fits_was():
    study = CubeStudy(pd.date_range("2021-01-04", periods=6, freq="W-MON"))
    days = study.cube.reindex(time=pd.date_range("2021-01-04", periods=42), method="ffill")
    fit = study.fit({"path": days, "resample": "sum"})
    same = fit.scenario({"z": days})
    assert float(same["total_attributable"]) == pytest.approx(0, abs=1e-6)
    with pytest.warns(sda.FitWarning, match="fit took the sum"):
        fit.scenario({"z": {"path": days * 7, "resample": "mean"}})


def test_a_step_of_a_geotiff_is_read_from_its_own_band(tmp_path):
    path = tmp_path / "z.tif"
    transform = rasterio.Affine(1, 0, 0, 0, -1, SIDE)
    with rasterio.open(path, "w", "GTiff", SIDE, SIDE, 2, dtype="float64", transform=transform) as file:
        file.write(STUDY.cube.to_numpy()[:2, ::-1])
        file.update_tags(NETCDF_DIM_EXTRA="{time}", NETCDF_DIM_time_DEF="{2,6}", NETCDF_DIM_time_VALUES="{2019,2020}")
    for step, year in enumerate([2019, 2020]):
        options = {"formula": "cases ~ z", "store": tmp_path / "fits.zarr", "name": f"of{year}"}
        chosen = STUDY.fit({"path": path, "time": year}, **options)
        flat = STUDY.fit(STUDY.cube[step], formula="cases ~ z")
        assert chosen.params["estimate"].to_numpy() == pytest.approx(flat.params["estimate"].to_numpy(), abs=1e-6)
