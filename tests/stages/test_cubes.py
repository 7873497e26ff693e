"""Fits with rasters that vary in time, against a plain sum over all cells."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from moving_peaks import SIDE, CubeStudy, monthly

import sdalgcp_dask as sda
from sdalgcp_dask.analysis.effects.changes import changed_term
from sdalgcp_dask.analysis.forecasts.layers import term_at_times
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.layers import files as raster_files
from sdalgcp_dask.stages.layers import cube_slabs
from sdalgcp_dask.store.claims import prune_store
from sdalgcp_dask.store.store import Store

STUDY = monthly()
ROWS = STUDY.lagged(STUDY.cube)


def estimates(fit):
    return fit.params["estimate"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return STUDY.fit()


@pytest.fixture(scope="module")
def early():
    """A fit of all but the last two months, whose cube has the first of those."""
    table = STUDY.table()
    return STUDY.fit(STUDY.cube[:-1], table[table["date"] < STUDY.times[-2]])


def test_lags_enter_cell_by_cell(fit):
    assert estimates(fit) == pytest.approx(STUDY.maximum(ROWS), abs=1e-6)
    assert not fit.warnings


def test_tiles_stretches_chunks_and_order_change_nothing(fit, tune):
    tune(times_in_task=3)
    shuffled = STUDY.cube[np.random.default_rng(0).permutation(10)].transpose("x", "time", "y")
    other = STUDY.fit(shuffled.chunk(time=4, x=7, y=11), control=sda.Control(raster_tile=8, tile_size=5))
    assert other.provenance["fingerprint"] == fit.provenance["fingerprint"]
    assert estimates(other) == pytest.approx(estimates(fit), abs=1e-10)


def test_packed_files_with_missing_cells_are_read_step_by_step(tmp_path):
    cube = STUDY.cube.round(2).where(np.random.default_rng(1).random(STUDY.cube.shape) > 0.03)
    cube.to_netcdf(tmp_path / "z.nc", encoding={"z": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}})
    wanted = STUDY.maximum(STUDY.lagged(cube))
    with pytest.warns(sda.FitWarning, match="Missing cells"):
        assert estimates(STUDY.fit(tmp_path / "z.nc")) == pytest.approx(wanted, abs=1e-6)
    with pytest.warns(sda.FitWarning) as caught:
        assert estimates(STUDY.fit(cube.fillna(-9999))) == pytest.approx(wanted, abs=1e-6)
    assert any("holds -9999" in str(each.message) for each in caught)
    with pytest.raises(sda.InputError, match=r"no cell with a value.* at 2020-08-01"):
        STUDY.fit(cube.where(cube.time < STUDY.times[-1]))


def test_lags_do_not_cross_a_gap():
    study = CubeStudy(pd.date_range("2006-08-27", periods=5).append(pd.date_range("2013-06-01", periods=6)))
    with pytest.warns(sda.FitWarning, match="24 counts lack a full history of 'z'.*2013-06-01, 2013-06-02"):
        fit = study.fit(study.cube.assign_coords(time=study.times + pd.Timedelta(hours=12)))
    assert estimates(fit) == pytest.approx(study.maximum(study.lagged(study.cube), [0, 1, 2, 5, 6, 7, 8]), abs=1e-6)
    rates = fit.predict_at([[5.0, 5.0]])["rate"].to_numpy()[0]
    assert np.flatnonzero(np.isnan(rates)).tolist() == [3, 4]


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_days_are_resampled_to_months(how, fit, tune):
    tune(cells_at_once=12 * SIDE**2)
    days = pd.date_range("2019-10-20", "2020-09-10")
    noise = xr.DataArray(np.random.default_rng(0).normal(size=len(days)), {"time": days})
    month = days.to_period("M").to_timestamp()
    noise -= noise.to_series().groupby(month).transform("mean").to_numpy()
    daily = STUDY.cube.reindex(time=month, fill_value=0).assign_coords(time=days) + noise
    daily = daily.chunk(time=20) if how == "mean" else daily / days.days_in_month.to_numpy()[:, None, None]
    assert estimates(STUDY.fit({"path": daily, "resample": how})) == pytest.approx(estimates(fit), abs=1e-8)


def test_the_population_may_vary_too():
    people = (1 + STUDY.cube[::-1] ** 2).assign_coords(time=STUDY.times)
    flat = people.to_numpy()[2:].reshape(8, -1)
    fit = STUDY.fit(
        formula="cases ~ lags(z, 0, 2) + offset(log(population))",
        population=people,
        control=sda.Control(points_per_region=4),
    )
    totals = STUDY.areas @ flat.T
    beta = estimates(fit)
    assert beta == pytest.approx(STUDY.maximum(ROWS, people=flat, exposure=totals), abs=1e-6)
    west = np.array([shapely.box(0.3, 0.2, 7, 17.1)])
    found = fit.aggregate(gpd.GeoDataFrame(geometry=west))
    cases = STUDY.areas_in(west) @ (flat * np.exp(beta[0] + ROWS @ beta[1:])).T
    assert found["fitted"].to_numpy() == pytest.approx(cases, rel=0.003)
    assert found["exposure"].to_numpy() == pytest.approx(STUDY.areas_in(west) @ flat.T, rel=1e-6)


def test_a_cube_interacts_with_a_lagged_column():
    wet = np.random.default_rng(2).normal(size=8)
    table = STUDY.table().assign(wet=np.tile(wet, 12))
    with pytest.warns(sda.FitWarning, match="full history of 'wet'"):
        fit = STUDY.fit(table=table, formula="cases ~ z + lag(z, 2):lag(wet, 1) + offset(log(pop))")
    rows = np.stack([ROWS[..., 0], ROWS[..., 2] * np.roll(wet, 1)[:, None]], axis=2)
    assert estimates(fit) == pytest.approx(STUDY.maximum(rows, slice(1, None)), abs=1e-6)


def test_a_surface_follows_the_cube_at_each_time(fit):
    beta = estimates(fit)
    surface = fit.predict_surface(like=STUDY.cube)["rate"].to_numpy()
    wanted = np.exp(beta[0] + ROWS @ beta[1:]).reshape(surface.shape)
    assert surface[:, :17] == pytest.approx(wanted[:, :17], rel=0.003)


def test_a_surface_with_a_field_averages_to_its_regions():
    whole = gpd.GeoDataFrame(
        {"id": np.arange(9)}, geometry=sda.partition(shapely.box(0, 0, 18, 18), 3, 3).geometry.array
    )
    table = STUDY.table().query("id < 9 and date < '2020-04'")
    people = (1 + STUDY.cube[::-1] ** 2).assign_coords(time=STUDY.times)
    control = sda.Control(points_per_region=9, draws=100)
    fit = sda.fit(
        "cases ~ lag(z, 1)",
        whole,
        table,
        id="id",
        time="date",
        rasters={"z": STUDY.cube},
        population=people,
        phi=6,
        control=control,
    )
    rate = fit.predict_surface(like=STUDY.cube)["rate"].to_numpy().reshape(3, -1)
    weight = STUDY.areas_in(whole.geometry.to_numpy())[:, None] * people[2:5].to_numpy().reshape(3, -1)
    assert (weight * rate).sum(axis=2) / weight.sum(axis=2) == pytest.approx(fit.predict()["rate"].to_numpy(), rel=0.01)


def test_only_a_new_month_is_read_and_stored(tmp_path, monkeypatch):
    cube = tmp_path / "z.zarr"
    store = tmp_path / "fit.zarr"
    table = STUDY.table()
    STUDY.cube[:-1].to_zarr(cube, encoding={"z": {"chunks": (1, 9, 18)}}, consolidated=False)
    STUDY.fit(cube, table[table["date"] < STUDY.times[-1]], store=store)
    prune_store(Store.open(store), dry_run=False)
    STUDY.cube[-1:].to_zarr(cube, append_dim="time", consolidated=False)
    steps_read = []
    read = raster_files.read_window
    monkeypatch.setattr(
        raster_files, "read_window", lambda array, *window: steps_read.append(list(window[0])) or read(array, *window)
    )
    longer = STUDY.fit(cube, store=store, overwrite=True)
    assert steps_read == [[9]] * 2
    assert longer.provenance["tasks_run"]["raster"] == 1
    assert longer.provenance["tasks_run"]["cells"] == 0
    assert estimates(longer) == pytest.approx(STUDY.maximum(ROWS), abs=1e-6)

    revised = STUDY.cube.copy()
    revised[4] += 1
    revised[4:5].drop_vars(["time", "x", "y"]).to_zarr(cube, region={"time": slice(4, 5)}, consolidated=False)
    with pytest.raises(sda.StoreError, match=r"rasters\.z"):
        STUDY.fit(cube, store=store)
    again = STUDY.fit(cube, store=store, overwrite=True)
    assert again.provenance["tasks_run"]["raster"] == 1
    assert estimates(again) == pytest.approx(STUDY.maximum(STUDY.lagged(revised)), abs=1e-6)
    prune_store(Store.open(store), dry_run=False)
    assert len(list(store.glob(f"stages/{cube_slabs.RECEIPTS}/*/"))) >= 10
    assert np.isfinite(sda.open_fit(store).predict_at([[5.0, 5.0]])["rate"]).all()


@pytest.mark.parametrize("change", ["expression", "cube", "map"])
def test_a_change_applies_at_every_lag(change, fit):
    capped = np.minimum(STUDY.cube, 1.0) if change != "map" else STUDY.cube[0].drop_vars("time")
    given = ("minimum", ("name", "z"), ("number", 1.0)) if change == "expression" else capped
    found = changed_term(fit._data, {"z": given})
    values = capped.broadcast_like(STUDY.cube).transpose("time", ...)
    value, gradient = STUDY.term(STUDY.lagged(values), estimates(fit)[1:])
    assert fit._data.by_id(found.value) == pytest.approx(value)
    assert fit._data.by_id(found.gradient) == pytest.approx(gradient)
    assert found.ranges["z"] == pytest.approx((float(values.min()), float(values.max())))
    assert found.actual_ranges["z"] == pytest.approx((ROWS.min(), ROWS.max()))


def test_new_times_take_their_history_from_the_stored_cube(early):
    times = STUDY.times[-2:].to_numpy()
    columns = np.zeros((12, 1, 0))
    wanted, gradient = STUDY.term(ROWS[-2:], estimates(early)[1:])
    first = term_at_times(early._data, times[:1], columns, None, Notes())[0]
    assert early._data.by_id(first) == pytest.approx(wanted[:, :1])
    both = term_at_times(early._data, times, columns, {"z": STUDY.cube[-1:]}, Notes())
    assert early._data.by_id(both[0]) == pytest.approx(wanted)
    assert early._data.by_id(both[1]) == pytest.approx(gradient)
    with pytest.raises(sda.InputError, match="no step of 'z' for 2020-08-01"):
        term_at_times(early._data, times, columns, None, Notes())


@pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
def test_monitors_are_kriged_at_each_time():
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, SIDE, (2, 15))
    places = gpd.points_from_xy(x, y)
    days = [
        gpd.GeoDataFrame({"z": np.sin(x / 4 + step) + rng.normal(0, 0.1, 15), "date": time}, geometry=places)
        for step, time in enumerate(STUDY.times[1:4])
    ]
    table = STUDY.table().query("date < '2020-03'")
    options = {"formula": "cases ~ lag(z, 1) + offset(log(pop))", "rasters": None, "berkson": False}
    fit = STUDY.fit(table=table, covariates={"z": pd.concat(days)}, **options)
    points = np.array([[2.0, 3.0], [3.0, 4.0]])
    rates = fit.predict_at(points)["rate"].to_numpy()
    for time, day in enumerate(days[:2]):
        kriged = sda.krige(day, "z").predict(points)["mean"].to_numpy()
        assert np.diff(np.log(rates[:, time])) == pytest.approx(estimates(fit)[1] * np.diff(kriged), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cube": STUDY.cube.drop_isel(time=5)}, "no step of the raster 'z' for 1 of the counts' times: 2020-04-01"),
        ({"cube": STUDY.cube[0]}, "lags of the raster 'z', which does not vary in time"),
        ({"cube": STUDY.cube[[0, 1, 1]]}, "more than once"),
        ({"cube": STUDY.cube.assign_coords(time=np.arange(10))}, "plain numbers"),
        ({"cube": {"path": STUDY.cube, "resample": "median"}}, "'mean', 'sum', 'min', 'max'"),
        ({"spatial": True, "tilt_spatial": True}, "z varies in time"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sda.InputError, match=message):
        STUDY.fit(**options)


def test_one_slice_is_a_flat_raster(tmp_path):
    STUDY.cube.to_netcdf(tmp_path / "z.nc")
    flat = STUDY.fit(STUDY.cube[3], formula="cases ~ z")
    chosen = STUDY.fit({"path": tmp_path / "z.nc", "time": "2020-02"}, formula="cases ~ z")
    assert chosen.provenance["fingerprint"] == flat.provenance["fingerprint"]
