"""Cubes as they are downloaded give the very cells of a clean cube, at the counts' times."""

import gzip
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.cli.planning import _with_code
from sdalgcp_dask.errors import HeldNotes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.dates import dates_in, dates_of_files
from sdalgcp_dask.inputs.layers.files import RasterFile
from sdalgcp_dask.inputs.layers.rasters import open_raster
from sdalgcp_dask.inputs.steps.matching import Wanted
from sdalgcp_dask.inputs.vectors.regions import read_regions
from sdalgcp_dask.stages.layers.cubes import Cube, raster_key, store_raster
from sdalgcp_dask.stages.layers.rasters import touched_runs
from sdalgcp_dask.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")

MONTHS = pd.date_range("2021-11-01", periods=5, freq="MS")
LON, LAT = np.meshgrid([10.25, 10.75], [45.75, 45.25])
REGIONS = gpd.GeoDataFrame(
    {"id": range(4)}, geometry=shapely.box(LON - 0.25, LAT - 0.25, LON + 0.25, LAT + 0.25).ravel(), crs=4326
)


def cube(times, values=None):
    """One cell for each region."""
    values = np.random.default_rng(0).gamma(4, 2, (len(times), 2, 2)) if values is None else values
    coords = {"time": times, "lat": LAT[:, 0], "lon": LON[0]}
    return xr.DataArray(np.reshape(values, (-1, 2, 2)), coords, ("time", "lat", "lon"), name="z")


CUBE = cube(MONTHS)


def cells(source, times=MONTHS, dated="start", lag=0, store=None):
    """What is stored for the middle of each region, (times, 2, 2)."""
    regions = read_regions(REGIONS, None, HeldNotes())
    runner = Runner(Store.open(store), sda.Control(), None)
    raster = open_raster("z", source, regions.frame, HeldNotes(), Wanted(np.asarray(times), (lag,), dated=dated))
    runs = touched_runs(raster, shapely.bounds(regions.geometry))
    stored = store_raster(runner, raster, runs, raster_key(runner, raster, runs), HeldNotes())
    layers = [stored.at(time, lag) if isinstance(stored, Cube) else stored for time in range(len(times))]
    return np.reshape([layer.at(*layer.grid.locate(LON.ravel(), LAT.ravel())) for layer in layers], (-1, 2, 2))


def assert_cells(source, wanted, *args, **options):
    np.testing.assert_allclose(cells(source, *args, **options), wanted, rtol=1e-5, atol=1e-5)


def geotiff(path, values, names=None, **options):
    grid = rasterio.Affine(0.5, 0, 10, 0, -0.5, 46)
    with rasterio.open(path, "w", "GTiff", 2, 2, len(values), 4326, grid, "float64", **options) as file:
        file.write(np.asarray(values))
        file.descriptions = names or file.descriptions
    return path


# Grids

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [35.0, 65.0],
    "longitude_of_central_meridian": 3.0,
    "latitude_of_projection_origin": 50.0,
}
ALBERS = LAMBERT | {"grid_mapping_name": "albers_conical_equal_area"}
SINUSOIDAL = {"grid_mapping_name": "sinusoidal"}
EQUAL_AREA = {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "longitude_of_projection_origin": 10.0,
    "latitude_of_projection_origin": 52.0,
    "false_easting": 4321e3,
    "false_northing": 3210e3,
}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -20.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def on_grid(mapping, units="m", metres=1.0, **changes):
    """A Dataset whose cells hold the value of the region that they are in, with axes that only CF's names explain."""
    crs = pyproj.CRS.from_cf(mapping)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(10.5, 45.5)
    steps = np.arange(-30, 30) * (0.04 if crs.is_geographic else 4000)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x + steps, y + steps))
    values = CUBE.to_numpy()[:, (lat < 45.5).astype(int), (lon > 10.5).astype(int)]
    names = (
        ["grid_longitude", "grid_latitude"] if crs.is_geographic else [f"projection_{each}_coordinate" for each in "xy"]
    )
    coords = {
        dim: (dim, (middle + steps) / metres, {"standard_name": name, "units": units})
        for dim, middle, name in zip("ij", (x, y), names, strict=True)
    }
    coords |= {"time": MONTHS, "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    variables = {"z": (("time", "j", "i"), values, {"grid_mapping": "grid"}), "grid": ((), 0, mapping | changes)}
    return xr.Dataset(variables, coords).transpose("i", "time", "j")


@pytest.mark.parametrize(
    ("mapping", "units", "metres", "changes"),
    [
        (LAMBERT, "m", 1, {}),
        (LAMBERT, "US_survey_foot", 1200 / 3937, {}),
        (POLAR, "100 km", 1e5, {}),
        (EQUAL_AREA, "km", 1000, {}),
        (EQUAL_AREA, "km", 1000, {"false_easting": 4321.0, "false_northing": 3210.0}),
        (EQUAL_AREA, "kilometre", 1000, {"crs_wkt": pyproj.CRS(3035).to_wkt()}),
        (ROTATED, "degrees", 1, {}),
    ],
)
def test_a_grid_is_placed_as_cf_says(tmp_path, mapping, units, metres, changes):
    dataset = on_grid(mapping, units, metres, **changes)
    dataset.to_netcdf(tmp_path / "z.nc")
    with xr.open_dataset(tmp_path / "z.nc") as opened:
        for source in (tmp_path / "z.nc", dataset, opened["z"]):
            assert_cells(source, CUBE)


@pytest.mark.parametrize(
    ("mapping", "changes"),
    [
        (LAMBERT | {"standard_parallel": [48.0, 48.0]}, {"standard_parallel": 48.0}),
        (ALBERS | {"standard_parallel": [48.0, 48.0]}, {"standard_parallel": 48.0}),
        (SINUSOIDAL | {"longitude_of_projection_origin": 9.0}, {"longitude_of_central_meridian": 9.0}),
    ],
)
def test_other_ways_to_state_a_projection(mapping, changes):
    dataset = on_grid(mapping, **changes).drop_vars(["lon", "lat"])
    dataset["grid"].attrs.pop("longitude_of_projection_origin", None)
    assert_cells(dataset, CUBE)


def test_a_plan_shows_the_parameters_of_a_crs_with_no_code():
    assert "latitude of false origin 50" in _with_code(pyproj.CRS.from_cf(LAMBERT))


def test_a_crs_must_agree_with_the_cells_own_longitudes_and_latitudes():
    right, wrong = on_grid(LAMBERT), on_grid(LAMBERT, latitude_of_projection_origin=50.2)
    for source in (wrong, {"path": right, "crs": pyproj.CRS.from_cf(wrong["grid"].attrs).to_wkt()}):
        with pytest.raises(sda.InputError, match=r"about 2\d\.\d km from their own longitudes"):
            cells(source)
    assert_cells({"path": right.assign_coords(lat=right["lat"] + 1), "as_is": True}, CUBE)
    assert_cells(right.assign_coords(lon=right["lon"] + 360.02, lat=right["lat"].where(right["lat"] < 46, -999)), CUBE)


def test_a_surface_like_a_grid_in_kilometres_is_in_its_crs():
    like = on_grid(LAMBERT, "km", 1000)
    fit = sda.fit("cases ~ 1", REGIONS.assign(cases=[3, 5, 9, 4]), spatial=False)
    surface = fit.predict_surface(like=like)
    np.testing.assert_allclose(surface["x"], 1000 * like["i"])
    assert surface["rate"].notnull().any()


def test_a_grid_that_lost_its_mapping_is_refused_until_its_crs_is_given():
    array = on_grid(LAMBERT, "km", 1000)["z"]
    with pytest.raises(sda.InputError, match=r"curvilinear.*'crs'"):
        cells(array)
    with pytest.raises(sda.InputError, match="lacks the grid mapping"):
        cells(array.drop_vars(["lon", "lat"]))
    assert_cells({"path": array, "crs": pyproj.CRS.from_cf(LAMBERT).to_wkt()}, CUBE)


def test_longitudes_and_latitudes_beside_the_dimensions_place_a_regular_grid():
    bare = xr.DataArray(CUBE.to_numpy(), {"time": MONTHS}, ("time", "row", "col"))
    assert_cells(bare.assign_coords(XLONG=(("row", "col"), LON), XLAT=(("row", "col"), LAT)), CUBE)
    east, north = ("col", LON[0], {"units": "degrees_east"}), ("row", LAT[:, 0], {"units": "degree_N"})
    assert_cells(bare.assign_coords(a=east, b=north), CUBE)


# Spans of time


def daily(values, edges):
    """Each step's total spread evenly over its days."""
    days = np.diff(edges).astype("timedelta64[D]").astype(int)
    return cube(pd.date_range(edges[0], periods=days.sum()), np.repeat(values / days[:, None, None], days, axis=0))


def parts(*days):
    every = pd.date_range("2021-10-01", "2022-05-01")
    return every[every.day.isin(days)]


EIGHT_DAYS = pd.date_range("2021-01-01", "2021-12-31", freq="8D").append(pd.date_range("2022", periods=18, freq="8D"))
SUNDAYS = pd.date_range("2021-10-03", periods=30, freq="7D")
ONE_DAY = pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("edges", "side", "dated"),
    [
        (parts(1, 11, 21), "first", None),
        (parts(1, 11, 21), "last", None),
        (parts(1, 11, 21), "next", "end"),
        (parts(1, 6, 11, 16, 21, 26), "first", None),
        (parts(1, 16), "last", None),
        (parts(1), "next", "end"),
        (EIGHT_DAYS, "first", None),
        (EIGHT_DAYS, "bounds", None),
        (SUNDAYS, "first", "start"),
        (SUNDAYS, "last", "end"),
        (SUNDAYS, "bounds", None),
    ],
)
def test_steps_are_shared_between_periods_by_their_days(edges, side, dated):
    source = cube({"first": edges[:-1], "last": edges[1:] - ONE_DAY}.get(side, edges[1:]))
    days = daily(source.to_numpy(), edges)
    if side == "bounds":
        source = source.to_dataset().assign(ends=(("time", "end"), np.c_[edges[:-1], edges[1:]]))
        source["time"].attrs["bounds"] = "ends"
    given = {"path": source, "dated": dated, "resample": "sum"}
    assert_cells(given, days.resample(time="MS").sum().sel(time=MONTHS))
    mondays = pd.date_range("2021-12-20", periods=4, freq="7D")
    assert_cells(given, days.sel(time=slice("2021-12-13", None)).resample(time="7D").sum()[:4], mondays, lag=1)


@pytest.mark.parametrize("how", ["mean", "sum", "min", "max"])
@pytest.mark.parametrize(
    ("edges", "dated"),
    [
        (SUNDAYS[:6], "start"),
        (SUNDAYS[:6], "end"),
        (parts(1, 11, 21)[8:16], "start"),
        (parts(1, 11, 21)[8:16], "end"),
        (parts(1)[:6], "end"),
        (parts(1)[:4].append(pd.date_range("2022-02-01", periods=7, freq="7D")), "start"),
        (pd.date_range("2021-10-04", periods=4, freq="7D").append(parts(1)[1:6]), "end"),
    ],
)
def test_days_are_resampled_to_the_span_of_each_count(how, edges, dated, tune):
    tune(cells_at_once=4 * 9)
    days = cube(pd.date_range("2021-09-01", "2022-05-01"))
    wanted = getattr(days.groupby_bins("time", edges, right=False), how)()
    assert_cells(
        {"path": days, "resample": how}, wanted, edges[:-1] if dated == "start" else edges[1:] - ONE_DAY, dated
    )


def test_a_mean_of_months_is_weighted_by_their_days():
    months = cube(pd.date_range("2021-04-01", periods=24, freq="MS"))
    years = [each.weighted(each.time.dt.days_in_month).mean("time") for each in (months[:12], months[12:])]
    assert_cells({"path": months, "resample": "mean"}, years, pd.to_datetime(["2022-03-31", "2023-03-31"]), "end")


def test_a_composite_serves_the_counts_that_start_in_it():
    dekads = cube(parts(1, 11, 21))
    mondays = pd.date_range("2022-01-03", periods=9, freq="7D")
    assert_cells(dekads, dekads.sel(time=mondays, method="ffill"), mondays)


def test_weeks_that_start_a_day_apart_are_matched_by_most_of_their_days():
    weeks = cube(SUNDAYS)
    assert_cells({"path": weeks, "dated": "start"}, weeks[2:6], SUNDAYS[2:6] + ONE_DAY)
    assert_cells({"path": weeks, "dated": "start"}, weeks[2:6], SUNDAYS[3:7] - ONE_DAY, "end")


def test_bounds_that_an_array_lost_are_found_in_its_file_or_asked_for(tmp_path):
    edges = parts(1)[1:7]
    dataset = cube(edges[1:]).to_dataset().assign(ends=(("time", "end"), np.c_[edges[:-1], edges[1:]]))
    dataset["time"].attrs["bounds"] = "ends"
    dataset.to_netcdf(tmp_path / "z.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    with xr.open_dataset(tmp_path / "z.nc") as opened:
        assert_cells(opened["z"][1:], CUBE[1:], MONTHS[1:])
    with pytest.raises(sda.InputError, match=r'bounds that it lacks.*"dated"'):
        cells(dataset["z"])
    assert_cells({"path": dataset["z"], "dated": "end"}, CUBE)


@pytest.mark.parametrize(
    ("attrs", "values"),
    [
        *(({"calendar": name}, [304, 334, 365, 396, 424]) for name in ("365", "NO_LEAP", "365_days", "Gregorian ")),
        *(({"calendar": name}, 300 + 30 * np.arange(5)) for name in ("360", "360-day", "360_DAYS")),
        ({"calendar_type": "THIRTY_DAY_MONTHS"}, 300 + 30 * np.arange(5)),
        ({"units": "Days Since 2021-01-01", "calendar": "proleptic gregorian"}, [304, 334, 365, 396, 424]),
        ({"units": "day as %Y%m%d.%f"}, MONTHS.strftime("%Y%m%d").astype(int) + 14.5),
    ],
)
def test_other_spellings_of_calendars(attrs, values):
    assert_cells(CUBE.assign_coords(time=("time", values, {"units": "days since 2021-01-01"} | attrs)), CUBE)


# Running totals

HOURS = pd.date_range("2022-01-29 01:00", periods=5 * 24, freq="h")
DAYS = pd.date_range("2022-01-30", periods=4)
RAIN = cube(HOURS, np.random.default_rng(1).gamma(0.3, 1, (len(HOURS), 4)))
BY_DAY = RAIN.to_numpy().reshape(5, 24, 2, 2)


@pytest.mark.parametrize("how", ["sum", "max"])
@pytest.mark.parametrize(("restart", "hours"), [("day", [24] * 5), ("month", [72, 48]), ("never", [120])])
def test_running_totals_are_refused_until_they_are_named_and_then_give_their_rises(restart, hours, how, tune):
    tune(cells_at_once=4 * 7)
    runs = np.split(RAIN.to_numpy(), np.cumsum(hours)[:-1])
    running = RAIN.copy(data=np.concatenate([run.cumsum(axis=0) for run in runs]))
    with pytest.raises(sda.InputError, match="running total"):
        cells({"path": running.assign_attrs(GRIB_stepType="accum"), "resample": how}, DAYS)
    assert_cells({"path": running, "resample": how, "running_total": restart}, getattr(BY_DAY[1:], how)(axis=1), DAYS)


def test_what_a_running_total_is_not():
    assert_cells({"path": RAIN.assign_attrs(GRIB_stepType="accum"), "resample": "sum"}, BY_DAY[1:].sum(axis=1), DAYS)
    running = RAIN.copy(data=BY_DAY.cumsum(axis=1).reshape(-1, 2, 2))
    given = {"path": running, "resample": "sum", "dated": "end"}
    with pytest.raises(sda.InputError, match="look like a running total"):
        cells(given, DAYS)
    with pytest.raises(sda.InputError, match="where it should not restart"):
        cells(given | {"running_total": "never"}, DAYS)
    assert_cells(given | {"running_total": False}, BY_DAY[1:].cumsum(axis=1).sum(axis=1), DAYS)
    assert_cells({"path": running[23::24], "running_total": "day"}, BY_DAY[1:].sum(axis=1), DAYS)


@pytest.mark.parametrize("steps", [2, 3])
def test_a_running_total_with_few_steps_a_day_is_refused(steps):
    days = pd.date_range("2022-01-01", periods=14)
    amounts = cube(pd.date_range(days[0], periods=14 * steps + 1, freq=f"{24 // steps}h")[1:])
    by_day = amounts.to_numpy().reshape(14, steps, 2, 2)
    given = {"path": amounts.copy(data=by_day.cumsum(axis=1).reshape(-1, 2, 2)), "resample": "sum", "dated": "end"}
    with pytest.raises(sda.InputError, match="look like a running total"):
        cells(given, days)
    for source in (given | {"running_total": "day"}, given | {"path": amounts}):
        assert_cells(source, by_day.sum(axis=1), days)


def test_totals_that_were_downloaded_for_midnight_alone_end_the_day_before():
    totals = cube(DAYS + pd.Timedelta(days=1), BY_DAY[1:].sum(axis=1)).assign_attrs(GRIB_stepType="accum")
    assert_cells(totals.assign_coords(expver=("time", ["0001"] * 4)), totals, DAYS)
    assert_cells(totals.assign_coords(time=DAYS), totals, DAYS)


# Files and bands


@pytest.mark.parametrize(
    ("form", "frequency"),
    [
        ("chirps-v2.0.%Y.%m.%d.tif", "D"),
        ("MOD11A1.A%Y%j.h18v04.061.20%H30011%m456.tif", "D"),
        ("3B.%Y%m%d-S000000-E235959.V07B.tif", "D"),
        ("CHELSA_pr_%d_%m_%Y_V.2.1.tif", "5D"),
        ("t2m_%Y%m%dT%H%M.tif", "6h"),
        ("X%Y.%m.%d", "MS"),
        ("wc2.1_10m_prec_%Y-%m.tif", "MS"),
        ("pm_10_%Y_%-m.tif", "MS"),
        ("V5GL04.%Y%m-%Y%m.tif", "MS"),
        ("CHELSA_pr_%m_%Y_V.2.1.tif", "MS"),
        ("rain %b %Y", "MS"),
        ("%Y_%B", "MS"),
        ("base1991/%Y/%m/rain.tif", "MS"),
        ("ndvi_%G-W%V.tif", "W-MON"),
        ("ken_ppp_%Y_1km.tif", "YS"),
        ("no2_%-m_%Y.tif", "MS"),
        ("rain_%-d_%-m_%Y.tif", "5D"),
        ("rain_%d-%m-%Y.tif", "MS"),
        ("rain_%m-%d-%Y.tif", "MS"),
        ("%Y/pm25_%m.tif", "MS"),
        ("%Y/rain_%b.tif", "MS"),
        ("%Y/t2m_%m_%d.tif", "D"),
        ("%Y/%m/rain%d.tif", "D"),
        ("%Y/rain_%j.tif", "D"),
        ("%G/rain_week_%V.tif", "W-MON"),
    ],
)
def test_dates_in_names(form, frequency):
    dates = pd.date_range("2021-11-27", periods=14, freq=frequency)
    assert (dates_of_files([date.strftime(form) for date in dates]) == dates).all()


def test_the_counts_settle_whether_a_few_names_are_months_or_days_of_january(tmp_path):
    months = cube(pd.date_range("2022-01-01", periods=3, freq="MS"))
    for number, month in enumerate(months, 1):
        geotiff(tmp_path / f"rain_01-0{number}-2022.tif", [month])
    assert_cells(tmp_path / "*.tif", months, months.time)
    with pytest.raises(sda.InputError, match="no date in"):
        cells(tmp_path / "*.tif", pd.date_range("2022-01-01", periods=3))


def test_dekads_in_names_and_names_that_settle_nothing():
    for form in ("chirps.{:%Y.%m}.{}.tif", "rfe{:%Y_%m}-dk{}.tif", "ea{:%Y%m}{}.tif"):
        dekads = parts(1, 11, 21)
        assert (dates_in([form.format(date, date.day // 10 + 1) for date in dekads])[0] == dekads).all()
    for names in (["a_2020", "b_2020"], ["tile_1", "tile_2"], ["01_02_2020", "01_03_2020"]):
        assert dates_in(names) is None


def test_files_are_dated_by_their_contents_and_each_is_decoded_as_it_says(tmp_path):
    for index, (steps, dim) in enumerate([(slice(3, 5), "valid_time"), (slice(0, 2), "time"), (2, "time")]):
        packing = {"dtype": "int32", "scale_factor": 1e-6 * (index + 1), "add_offset": index, "_FillValue": -1}
        CUBE[steps].rename(time=dim).to_netcdf(tmp_path / f"download_{1990 + index}.nc", encoding={"z": packing})
    assert_cells(tmp_path / "*.nc", CUBE)
    assert_cells({"path": sorted(tmp_path.glob("*.nc"))[::-1], "time": "2022-03"}, CUBE[[4] * 5])


@pytest.mark.parametrize("suffix", [".tif", ".tif.gz", ".nc"])
def test_files_are_dated_by_their_names_and_only_a_new_one_is_read(tmp_path, monkeypatch, suffix):
    days = cube(pd.date_range("2022-01-01", periods=4))

    def download(day, more=0):
        path = tmp_path / f"rain.{day.time.dt.strftime('%Y.%m.%d').item()}{suffix}"
        (day + more).drop_vars("time").to_netcdf(path) if suffix == ".nc" else geotiff(path, [day + more])
        if suffix.endswith(".gz"):
            path.write_bytes(gzip.compress(path.read_bytes()))
        return str(path)

    read = set()
    read_values = RasterFile.read_values
    monkeypatch.setattr(RasterFile, "read_values", lambda file, *args: read.add(file.path) or read_values(file, *args))
    pattern, store = str(tmp_path / f"rain.*{suffix}"), tmp_path / "store"
    for day in days[:3]:
        download(day)
    assert_cells(pattern, days[:3], days.time[:3], store=store)
    read.clear()
    new = {download(days[3]), download(days[1], 5)}
    assert_cells(pattern, days + np.array([0, 5, 0, 0])[:, None, None], days.time, store=store)
    assert read == new


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (CUBE[2:].assign_coords(lon=LON[0] + 0.25), "differ in their grid"),
        (CUBE[2:].assign_attrs(units="K"), "differ in their units"),
        (CUBE[1:], "more than once.*2021-12-01.*a.nc and .*b.nc"),
        (CUBE[2:].rename("t2m"), "different variables: 'z' in a.nc, 't2m' in b.nc"),
        (CUBE[3:], "no step.*2022-01-01"),
        (CUBE[2].drop_vars("time"), "no date in"),
    ],
)
def test_files_that_make_no_cube_are_refused(tmp_path, second, message):
    CUBE[:2].to_netcdf(tmp_path / "a.nc")
    second.to_netcdf(tmp_path / "b.nc")
    with pytest.raises(sda.InputError, match=message):
        cells(tmp_path / "*.nc")


def test_files_may_name_one_variable_in_several_ways(tmp_path):
    for year, name in (("2021", "tp_2021"), ("2022", "TP_2022"), ("2022", "rain")):
        CUBE.sel(time=year).rename(name).to_netcdf(tmp_path / f"{name}.nc")
    assert_cells(tmp_path / "*_202?.nc", CUBE)
    assert_cells({"path": [tmp_path / "tp_2021.nc", tmp_path / "rain.nc"], "as_is": True}, CUBE)
    with pytest.raises(sda.InputError, match=r"has no variable 'rain'.*Every file"):
        cells({"path": tmp_path / "*.nc", "variable": "rain"})


def test_a_second_download_of_a_file_is_named(tmp_path):
    for name in ("z_2021-11", "z_2021-12", "z_2021-12 (1)"):
        geotiff(tmp_path / f"{name}.tif", CUBE[:1])
    with pytest.raises(sda.InputError, match=r"more than once.*z_2021-12 \(1\).tif and .*z_2021-12.tif"):
        cells(tmp_path / "*.tif")


@pytest.mark.parametrize("form", ["{}_{:%Y%m}", "{}_{:%Y_%m_%d}_rain", "Band {}: {:%b %Y}"])
def test_numbered_bands_are_dated(tmp_path, form):
    path = geotiff(tmp_path / "z.tif", CUBE, [form.format(*each) for each in enumerate(MONTHS)])
    with rioxarray.open_rasterio(path) as array:
        for source in (path, array):
            assert_cells(source, CUBE)
    with pytest.raises(sda.InputError, match="leave 'band' out"):
        cells({"path": path, "band": 1})


@pytest.mark.parametrize("band", [1, 3, [3]])
def test_one_dated_band_of_an_array_serves_all_times_only_if_its_date_is_named(tmp_path, band):
    with rioxarray.open_rasterio(geotiff(tmp_path / "z.tif", CUBE, list(MONTHS.strftime("%Y-%m")))) as array:
        with pytest.raises(sda.InputError, match="leave 'band' out"):
            cells(array.sel(band=band))
        step = np.max(band) - 1
        assert_cells({"path": array.sel(band=band), "time": f"{MONTHS[step]:%Y-%m}"}, CUBE[[step] * 5])


def test_one_of_twelve_unnamed_bands_does_not_serve_its_year(tmp_path):
    for year in (2021, 2022):
        geotiff(tmp_path / f"z_{year}.tif", CUBE[[0] * 12])
    given = {"path": tmp_path / "*.tif", "band": 1}
    with pytest.raises(sda.InputError, match="12 unnamed bands"):
        cells(given)
    assert_cells(given | {"as_is": True}, CUBE[[0] * 5])


def test_files_that_are_named_for_different_quantities_make_no_cube(tmp_path):
    rain, heat, early = (geotiff(tmp_path / f"{name}.tif", CUBE[:1]) for name in ("tp_2021", "t2m_2022", "tp_new_2022"))
    with pytest.raises(sda.InputError, match=r"'rain' in tp_2021.tif, 'temperature' in t2m_2022.tif"):
        cells([rain, heat])
    for source in ([rain, early], {"path": [rain, heat], "as_is": True}):
        assert_cells(source, CUBE[[0] * 5])


def test_bands_that_are_months_take_the_year_of_their_file(tmp_path):
    for year, names in (("2021", ["Nov", "Dec"]), ("2022", ["January", "February", "March"])):
        geotiff(tmp_path / f"rain_{year}.tif", CUBE.sel(time=year), names)
    assert_cells(tmp_path / "*.tif", CUBE)


def test_dated_bands_are_a_cube(tmp_path):
    path = geotiff(tmp_path / "z.tif", CUBE / np.arange(1, 6)[:, None, None], list(MONTHS.strftime("X%Y.%m.%d")))
    with rasterio.open(path, "r+") as file:
        file.scales = range(1, 6)
    assert_cells(path, CUBE)
    assert_cells({"path": path, "time": "2021-12"}, CUBE[[1] * 5])
    assert_cells({"path": path, "band": 2}, CUBE[[1]], MONTHS[:1])
    with pytest.raises(sda.InputError, match="leave 'band' out"):
        cells({"path": path, "band": 2})
    names = [f"{month:%Y%m}_{name}" for month in MONTHS for name in ("rain", "z")]
    both = geotiff(tmp_path / "both.tif", np.stack([-CUBE, CUBE], axis=1).reshape(-1, 2, 2), names)
    assert_cells(both, CUBE)
    assert_cells({"path": both, "variable": "rain"}, -CUBE)
    assert_cells({"path": both, "band": "202112_rain"}, -CUBE[[1]], MONTHS[:1])
    with rioxarray.open_rasterio(geotiff(tmp_path / "one.tif", CUBE, names[1::2])) as array:
        assert_cells(array, CUBE)
        assert_cells(array[::-1][:3], CUBE[2:], MONTHS[2:])


def test_grib_messages_are_chosen_by_element_and_dated_by_their_valid_time(tmp_path):
    geotiff(tmp_path / "z.tif", np.concatenate([CUBE + 273, CUBE]))
    options = {"DISCIPLINE": 0, "INPUT_UNIT": "K", "PDS_PDTN": 0, "DATA_ENCODING": "IEEE_FLOATING_POINT"}
    for band in range(10):
        start = MONTHS[band % 5] - pd.Timedelta(hours=6)
        options[f"BAND_{band + 1}_IDS"] = f"CENTER=98 REF_TIME={start:%Y-%m-%dT%H}:00:00Z"
        options[f"BAND_{band + 1}_PDS_TEMPLATE_ASSEMBLED_VALUES"] = (
            f"{'0 0' if band < 5 else '1 1'} 2 0 96 0 0 1 6 103 0 2 255 0 0"
        )
    rasterio.shutil.copy(tmp_path / "z.tif", path := tmp_path / "z.grib", driver="GRIB", **options)
    assert_cells({"path": path, "variable": "tmp"}, CUBE + 273)
    assert_cells({"path": path, "variable": "RH", "time": "2022-01"}, CUBE[[2] * 5])
    with pytest.raises(sda.InputError, match=r"'TMP 2-HTGL', 'RH 2-HTGL'. Choose one with 'variable'"):
        cells(path)


def test_a_grib_total_belongs_to_its_interval_and_not_to_its_end(tmp_path):
    geotiff(tmp_path / "z.tif", CUBE)
    options = {"DISCIPLINE": 0, "PDS_PDTN": 8, "DATA_ENCODING": "IEEE_FLOATING_POINT"}
    for band, month in enumerate(MONTHS, 1):
        end, hours = month + pd.offsets.MonthBegin(), 24 * month.days_in_month
        options[f"BAND_{band}_IDS"] = f"CENTER=98 REF_TIME={month:%Y-%m-%d}T00:00:00Z"
        template = f"1 8 2 0 96 0 0 1 0 1 0 0 255 0 0 {end.year} {end.month} 1 0 0 0 1 0 1 2 1 {hours} 255 0"
        options[f"BAND_{band}_PDS_TEMPLATE_ASSEMBLED_VALUES"] = template
    rasterio.shutil.copy(tmp_path / "z.tif", tmp_path / "z.grib", driver="GRIB", **options)
    assert_cells(tmp_path / "z.grib", CUBE)


def test_bounds_that_begin_together_are_those_of_a_running_total():
    begins = (HOURS - pd.Timedelta(hours=1)).floor("D")
    running = RAIN.copy(data=BY_DAY.cumsum(axis=1).reshape(-1, 2, 2)).to_dataset()
    running = running.assign(ends=(("time", "end"), np.c_[begins, HOURS]))[{"time": slice(11, None, 12)}]
    running["time"].attrs["bounds"] = "ends"
    with pytest.raises(sda.InputError, match="begin together"):
        cells({"path": running, "resample": "sum"}, DAYS)
    assert_cells({"path": running, "resample": "sum", "running_total": "day"}, BY_DAY[1:].sum(axis=1), DAYS)


def test_the_first_step_of_a_forecasts_total_is_its_own_amount_if_its_bounds_say_so():
    ends = MONTHS + pd.offsets.MonthBegin()
    running = cube(ends, CUBE.to_numpy().cumsum(axis=0)).to_dataset()
    running = running.assign(ends=(("time", "end"), np.c_[MONTHS[[0] * 5], ends]))
    running["time"].attrs["bounds"] = "ends"
    for first in (0, 1):
        given = {"path": running.isel(time=slice(first, None)), "running_total": "never"}
        assert_cells(given, CUBE[2 * first :], MONTHS[2 * first :])
    with pytest.raises(sda.InputError, match=r"no step.*2021-12-01"):
        cells(given, MONTHS[1:])


def test_one_file_of_a_pattern_is_still_matched_by_its_date(tmp_path):
    path = geotiff(tmp_path / "z_2021-11.tif", CUBE[:1])
    assert_cells(path, CUBE[[0] * 5])
    with pytest.raises(sda.InputError, match="no step"):
        cells(tmp_path / "z_*.tif")


def test_forecasts_are_dated_by_the_time_that_they_are_for(tmp_path):
    days = cube(pd.date_range("2022-01-01", periods=6))
    starts, leads = days.time.to_numpy()[::3] - ONE_DAY, np.arange(1, 4) * ONE_DAY
    coords = {"time": starts, "step": leads, "valid_time": (("time", "step"), starts[:, None] + leads.astype("m8[ns]"))}
    runs = xr.DataArray(days.to_numpy().reshape(2, 3, 2, 2), coords, ("time", "step", "lat", "lon"), name="z")
    runs = runs.assign_coords(lat=days.lat, lon=days.lon)
    runs.to_netcdf(tmp_path / "z.nc")
    for source in (runs, tmp_path / "z.nc"):
        assert_cells(source, days, days.time)
    assert_cells(runs[1], days[3:], days.time[3:])
    assert_cells(runs[:, 0], days[::3], days.time[::3])


def test_the_final_and_the_preliminary_slice_are_joined(tmp_path):
    slices = [CUBE.where(CUBE.time < MONTHS[3]), (CUBE + (CUBE.time < MONTHS[3])).where(CUBE.time >= MONTHS[2])]
    xr.concat(slices, pd.Index([1, 5], name="expver")).to_netcdf(tmp_path / "z.nc")
    assert_cells(tmp_path / "z.nc", CUBE)
    assert_cells([tmp_path / "z.nc"], CUBE)


def test_an_archive_under_another_name_is_named(tmp_path):
    zipfile.ZipFile(tmp_path / "z.nc", "w").close()
    with pytest.raises(sda.InputError, match="zip archive"):
        cells(tmp_path / "z.nc")
