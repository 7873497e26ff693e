"""Series of files and filled regions in a fit, a forecast, a scenario and a workflow file."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from moving_peaks import monthly
from studies import WITH_Z, lattice, raster

import sdalgcp_dask as sda
from sdalgcp_dask.cli.entry import main

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")

STUDY = monthly()
REGIONS = lattice(3)
VALUES = np.random.default_rng(0).normal(size=(30, 30))


def estimates(fit):
    return fit.params["estimate"].to_numpy()


def files(folder, cube):
    """One for each month, stamped at its end."""
    folder.mkdir(parents=True)
    for step in cube:
        end = pd.Timestamp(step.time.item()) + pd.offsets.MonthBegin()
        step.assign_coords(time=end).to_netcdf(folder / f"{end:%y%m}.nc")
    return str(folder / "*.nc")


def test_later_files_are_read_as_the_fits_were(tmp_path):
    table = STUDY.table()
    early, later = table[table["date"] < STUDY.times[-1]], table[table["date"] == STUDY.times[-1]]
    plain = STUDY.fit(STUDY.cube[:-1], early)
    fit = STUDY.fit({"path": files(tmp_path / "past", STUDY.cube[:-1]), "dated": "end"}, early, store=tmp_path / "s")
    assert estimates(fit) == pytest.approx(estimates(plain))
    forecast = sda.open_fit(tmp_path / "s").forecast(later, rasters={"z": files(tmp_path / "next", STUDY.cube[-1:])})
    xr.testing.assert_allclose(forecast["rate"], plain.forecast(later, rasters={"z": STUDY.cube[-1:]})["rate"])
    files(tmp_path / "half", STUDY.cube / 2)
    scenario = fit.scenario({"z": sorted((tmp_path / "half").iterdir())})
    assert float(scenario["total_attributable"]) == pytest.approx(
        float(plain.scenario({"z": "z / 2"})["total_attributable"])
    )


def test_a_workflow_takes_patterns_and_lists_and_its_plan_says_how_they_were_read(tmp_path, capsys):
    folder = tmp_path / "study [1]"
    files(folder / "z", STUDY.cube)
    STUDY.regions.to_parquet(folder / "regions.parquet")
    STUDY.table().to_csv(folder / "cases.csv", index=False)
    (folder / "study.toml").write_text(
        """
        store = "fits.zarr"
        [model]
        formula = "cases ~ z + offset(log(pop))"
        regions = "regions.parquet"
        table = "cases.csv"
        id = "id"
        time = "date"
        spatial = false
        rasters.z = { path = ["z/19*.nc", "z/20*.nc"], dated = "end", fill = "nearest" }
        """
    )
    assert main(["plan", str(folder / "study.toml")]) == 0
    said = capsys.readouterr().out
    for line in ("files: 10, dated by their contents", "stamped at its end", "from 2020-01 to 2020-08", "the nearest"):
        assert line in said
    assert main(["run", str(folder / "study.toml")]) == 0
    plain = STUDY.fit(formula="cases ~ z + offset(log(pop))")
    assert estimates(sda.open_fit(folder / "fits.zarr")) == pytest.approx(estimates(plain))


@pytest.mark.parametrize("tile", [8, 512])
def test_only_a_region_with_no_value_takes_the_nearest_cells(tile):
    """The raster ends before the eastern regions. Half of another region is missing, and is filled from the rest."""
    short = VALUES[:, :20].copy()
    short[:10, 5:10] = np.nan
    by_hand = np.c_[short, np.repeat(short[:, -1:], 10, axis=1)]
    options = {"spatial": False, "control": sda.Control(raster_tile=tile)}
    with pytest.raises(sda.InputError, match='"fill": "nearest"'):
        sda.fit(WITH_Z, REGIONS, rasters={"z": raster(short, 100)}, **options)
    fit = sda.fit(WITH_Z, REGIONS, rasters={"z": {"path": raster(short, 100), "fill": "nearest"}}, **options)
    whole = sda.fit(WITH_Z, REGIONS, rasters={"z": raster(by_hand, 100)}, **options)
    assert estimates(fit) == pytest.approx(estimates(whole))
    found = [
        float(each.scenario({"z": raster(2 * z, 100)})["total_attributable"])
        for each, z in [(fit, short), (whole, by_hand)]
    ]
    assert found[0] == pytest.approx(found[1])
    centres = shapely.get_coordinates(REGIONS.centroid)
    assert np.isfinite(fit.predict_at(centres)["rate"]).all()


def test_a_cube_is_filled_at_each_time_and_in_forecasts():
    levels = STUDY.cube.mean(["x", "y"]).broadcast_like(STUDY.cube).transpose("time", "y", "x")
    holed = levels.where((levels.x > 9) | (levels.time == STUDY.times[4]))
    table = STUDY.table()
    early, later = table[table["date"] < STUDY.times[-1]], table[table["date"] == STUDY.times[-1]]
    fit, plain = STUDY.fit({"path": holed[:-1], "fill": "nearest"}, early), STUDY.fit(levels, early)
    assert estimates(fit) == pytest.approx(estimates(plain))
    xr.testing.assert_allclose(fit.forecast(later, rasters={"z": holed[-1:]})["rate"], plain.forecast(later)["rate"])


def test_financial_years_are_not_taken_for_the_calendars_when_a_cube_is_resampled():
    months = pd.date_range("2012-01-01", periods=48, freq="MS")
    cube = xr.concat([raster(VALUES + step % 5, 100) for step in range(48)], pd.Index(months, name="time"))
    table = REGIONS[["id", "cases"]].merge(pd.DataFrame({"year": ["2012-13", "2013-14", "2014-15"]}), how="cross")
    with pytest.raises(sda.InputError, match="may start in any month"):
        sda.fit(
            WITH_Z,
            REGIONS.drop(columns="cases"),
            table,
            "id",
            "year",
            rasters={"z": {"path": cube, "resample": "mean"}},
        )
