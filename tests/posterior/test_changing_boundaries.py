"""Results where districts merge, against a simulated truth."""

import re

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from studies import CRS, SIDE, raster, smooth_noise, squares

import sdalgcp_dask as sda
from sdalgcp_dask.outputs.files import tables as files

CONTROL = sda.Control(points_per_region=16, draws=300)
FORMULA = "cases ~ x + offset(log(pop))"
YEARS = np.arange(2001, 2007)
REFORM = 2004
OLD = gpd.GeoDataFrame({"id": [f"d{k:02d}" for k in range(36)]}, geometry=squares(6), crs=CRS)
# Of the first 24 districts, each pair merges and keeps its first id.
SUCCESSOR = {f"d{k:02d}": f"d{k - k % 2 * (k < 24):02d}" for k in range(36)}


def simulate_rows():
    rng = np.random.default_rng(0)
    field = smooth_noise(OLD.centroid.get_coordinates().to_numpy(), 2 * SIDE, rng, len(YEARS))
    field = 0.6 * field @ np.linalg.cholesky(np.exp(-np.abs(YEARS[:, None] - YEARS) / 12)).T
    rows = OLD.assign(pop=rng.integers(500, 5000, 36), x=rng.normal(size=36))
    rows = rows.merge(pd.DataFrame({"year": YEARS}), how="cross")
    rows["truth"] = 0.04 * np.exp(0.2 * rows["x"] + field.ravel())
    return rows.assign(cases=rng.poisson(rows["pop"] * rows["truth"]))


ROWS = simulate_rows()
LATE = ROWS[ROWS["year"] >= REFORM].assign(id=ROWS["id"].map(SUCCESSOR))
LATE = LATE.dissolve(["id", "year"], {"cases": "sum", "pop": "sum", "x": "mean"}).reset_index()
REPORTED = pd.concat([ROWS[ROWS["year"] < REFORM].drop(columns="truth"), LATE], ignore_index=True)
REPORTED = REPORTED.sample(frac=1, random_state=0)
NEW = LATE.loc[LATE["year"] == REFORM, ["id", "geometry"]]
RENAMED = REPORTED.assign(id=REPORTED["id"].mask(REPORTED.area > 1.5 * SIDE**2, "m" + REPORTED["id"]))


def fit_renamed(rows=RENAMED, **options):
    layer = RENAMED.drop_duplicates("id")[["id", "pop", "x", "geometry"]]
    table = pd.DataFrame(rows[["id", "year", "cases"]])
    return sda.fit(FORMULA, layer, table=table, id="id", time="year", control=CONTROL, **options)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("boundaries") / "study.zarr"


@pytest.fixture(scope="module")
def redrawn(store):
    sda.fit(FORMULA, REPORTED, id="id", time="year", control=CONTROL, store=store)
    return sda.open_fit(store)


@pytest.fixture(scope="module")
def renamed():
    return fit_renamed()


@pytest.fixture(params=["redrawn", "renamed"])
def fit(request):
    yield request.getfixturevalue(request.param)
    plt.close("all")


def test_each_id_comes_once_with_the_polygon_of_each_time(redrawn, tmp_path):
    given = REPORTED.set_index(["id", "year"])
    for result in (redrawn.predict([1.0]), redrawn.check(), redrawn.sample(3).isel(draw=0)):
        assert list(result["region"]) == list(REPORTED["id"].unique())
        frame = sda.to_geodataframe(result).set_index(["region", "time"])
        assert frame.geometry[given.index].geom_equals(given.geometry, align=False).all()
        np.testing.assert_allclose(frame["fitted"][given.index], given["cases"], rtol=0.3, atol=20)
        gone = frame.drop(given.index)
        assert len(gone) == 36
        assert (gone["fitted"].isna() & gone.is_empty & ~gone["in_force"]).all()
    predicted = redrawn.predict()
    assert list(sda.to_geodataframe(predicted.sel(region="d00")).area / SIDE**2) == [1, 1, 1, 2, 2, 2]
    assert sda.to_geodataframe(predicted.sel(region="d00", time=2006)).area.item() == 2 * SIDE**2
    for suffix in (".gpkg", ".geojson"):
        files.write_table(predicted, tmp_path / f"risk{suffix}")
        written = gpd.read_file(tmp_path / f"risk{suffix}").to_crs(CRS)
        np.testing.assert_allclose(written.area.groupby(written["time"]).sum(), 36 * SIDE**2, rtol=1e-4)
    files.write_netcdf(redrawn.sample(3), tmp_path / "sample.nc")
    assert sda.to_xvec(predicted.sel(time=2006)).sizes["geometry"] == 36
    with pytest.raises(sda.InputError, match="boundaries change"):
        sda.to_xvec(predicted)


def test_the_stored_results_point_to_the_polygon_of_each_time(redrawn, store):
    group = xr.open_zarr(store, group="results/default", consolidated=False)
    np.testing.assert_array_equal(group["rate"], redrawn.predict()["rate"])
    np.testing.assert_array_equal(group["boundary_index"] >= 0, group["rate"].notnull())
    rings = np.split(np.column_stack([group["x"], group["y"]]), np.cumsum(group["node_count"].to_numpy())[:-1])
    own = group["boundary_index"].sel(region="d00").to_numpy()
    assert [shapely.Polygon(rings[index]).area / SIDE**2 for index in own] == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("polygons", [OLD, NEW, sda.partition(OLD, resolution=1700)], ids=["old", "new", "grid"])
def test_totals_are_kept_at_each_time_on_any_boundaries(fit, polygons):
    series = fit.aggregate(polygons, [1.0])
    predicted = fit.predict()
    assert all(array.notnull().all() for array in series.data_vars.values())
    np.testing.assert_allclose(series["covered"], 1, rtol=1e-4)
    for name in ("fitted", "observed", "exposure"):
        np.testing.assert_allclose(
            series[name].sum("region"), predicted[name].where(predicted["in_force"]).sum("region")
        )
    np.testing.assert_allclose(series["observed"].sum("region"), ROWS.groupby("year")["cases"].sum())
    drawn = fit.sample()["fitted"].where(predicted["in_force"]).sum("region").mean("draw")
    raw = fit.residuals(polygons)["residual"].sel(kind="raw").sum("cell")
    np.testing.assert_allclose(raw, series["observed"].sum("region") - drawn, atol=1e-3)


def test_the_series_of_a_merged_district_follows_its_truth(fit):
    hidden = {"region": slice("d00", "d23"), "time": slice(REFORM, None)}
    given = ROWS.set_index(["id", "year"])[["truth", "pop"]].rename_axis(["region", "time"]).to_xarray().sel(hidden)
    series = fit.aggregate(OLD, id="id").sel(hidden)
    np.testing.assert_allclose(series["exposure"], given["pop"])
    assert ((series["rate_lower"] < given["truth"]) & (given["truth"] < series["rate_upper"])).mean() > 0.85
    whole = fit.aggregate(NEW, id="id")["rate"].sel(region=[SUCCESSOR[id] for id in series["region"].to_numpy()])
    flat_error = np.log(whole.sel(time=hidden["time"]).to_numpy() / given["truth"]).std()
    assert np.log(series["rate"] / given["truth"]).std() < 0.6 * flat_error


def test_a_surface_averages_to_the_district_in_force(fit):
    surface = fit.predict_surface(125)["rate"].compute()
    frame = sda.to_geodataframe(fit.predict()).query("in_force")
    assert len(frame) == len(REPORTED)
    x, y = np.meshgrid(surface["x"], surface["y"])
    means = [
        surface.sel(time=row.time).to_numpy()[shapely.contains_xy(row.geometry, x, y)].mean()
        for row in frame.itertuples()
    ]
    np.testing.assert_allclose(means, frame["rate"], rtol=0.01)
    at = fit.predict_at(np.column_stack([x[:, 3], y[:, 3]]))["rate"]
    np.testing.assert_allclose(at.T, surface[:, :, 3], rtol=1e-5)


def test_a_map_draws_the_boundaries_of_its_time(fit):
    predicted = fit.predict()["relative_risk"]
    for year, ax in zip(YEARS, fit.plot(), strict=True):
        drawn = ax.collections[0]
        areas = sorted(shapely.Polygon(path.vertices).area for path in drawn.get_paths())
        assert areas == sorted(REPORTED[REPORTED["year"] == year].area)
        own = predicted.sel(time=year)
        np.testing.assert_allclose(drawn.get_array(), own[own["in_force"]])


def test_a_gap_in_the_counts_leaves_one_set_of_districts_in_force():
    lost = (RENAMED["id"] + RENAMED["year"].astype(str)).isin(["d002001", "md022006", "d302003"])
    blank = (RENAMED["id"] == "md04") & (RENAMED["year"] == REFORM)
    fit = fit_renamed(RENAMED.assign(cases=RENAMED["cases"].mask(blank))[~lost])
    in_force = sda.to_geodataframe(fit.predict()).query("in_force")
    assert set(zip(in_force["region"], in_force["time"], strict=True)) == set(
        zip(RENAMED["id"], RENAMED["year"], strict=True)
    )


def test_districts_that_are_counted_twice_are_named():
    with pytest.warns(sda.FitWarning, match="24 polygons lie in regions that overlap"):
        fit_renamed(absent="zero", spatial=False).aggregate(OLD)


def test_small_tasks_and_lazy_samples_change_nothing(redrawn, tune):
    grid = sda.partition(OLD, resolution=1700)
    whole = redrawn.aggregate(grid, [1.2]), redrawn.residuals(grid), redrawn.sample(20)
    tune(draws_in_task=7 * len(YEARS) * CONTROL.draws)
    xr.testing.assert_allclose(redrawn.aggregate(grid, [1.2]), whole[0], rtol=1e-9)
    xr.testing.assert_allclose(redrawn.residuals(grid), whole[1], rtol=1e-9)
    tune(most_eager_draws=0, draws_in_task=2000)
    lazy = redrawn.sample(20)
    assert lazy["fitted"].chunksizes["draw"] == (6, 6, 6, 2)
    xr.testing.assert_allclose(lazy.compute(), whole[2], rtol=1e-5)


def test_a_persistent_field_is_kriged_with_the_variance_of_both_fields():
    """A small square with no count is a region of the model, so the fit itself says what a point there should get."""
    corner = OLD.total_bounds[:2] + 2.3 * SIDE
    places = np.array([corner, corner + 0.4 * SIDE])
    specks = gpd.GeoDataFrame({"id": ["a", "b"]}, geometry=shapely.box(*(places - 0.5).T, *(places + 0.5).T), crs=CRS)
    options = {"table": pd.DataFrame(ROWS[["id", "year", "cases", "pop"]]), "id": "id", "time": "year", "phi": 2000.0}
    options |= {"persistent": True, "nugget": False, "priors": False}
    options["control"] = sda.Control(points_per_region=16, draws=2000)
    rng = np.random.default_rng(1)
    options["table"]["cases"] = rng.poisson(ROWS["cases"] * np.exp(0.25 * rng.normal(size=len(ROWS))))
    exact = sda.fit("cases ~ offset(log(pop))", pd.concat([OLD, specks]), **options).predict().sel(region=["a", "b"])
    fit = sda.fit("cases ~ offset(log(pop))", OLD, **options)
    assert fit.params["estimate"]["sigma2_persistent"] > fit.params["estimate"]["sigma2"]
    found = fit.predict_at(places)
    # Both lie in one region, whose own value sets their level.
    level = found["adjusted_rr"].to_numpy() / exact["adjusted_rr"].to_numpy()
    np.testing.assert_allclose(level[0], level[1], rtol=0.03)
    np.testing.assert_allclose(found["adjusted_rr_se"] / level, exact["adjusted_rr_se"], rtol=0.05)


def test_crossing_boundaries_with_rasters_and_a_nugget_keep_totals_and_give_a_report(tmp_path):
    rng = np.random.default_rng(2)
    layers = {"rasters": {"z": raster(rng.normal(size=(12, 12)), SIDE / 2)}}
    layers["population"] = raster(rng.uniform(1, 9, (12, 12)), SIDE / 2)
    grid = sda.partition(OLD, 5, 4).geometry.to_frame().assign(id=[f"d{k:02d}" for k in range(20)], year=2007, x=0.0)
    rows = pd.concat([REPORTED.query("year in (2003, 2004)"), grid.assign(pop=5000, cases=rng.poisson(200, 20))])
    fit = sda.fit(f"{FORMULA} + z", rows, id="id", time="year", nugget=True, persistent=True, control=CONTROL, **layers)
    for polygons in (OLD, grid):
        series = fit.aggregate(polygons)
        assert series["rate"].notnull().all()
        np.testing.assert_allclose(series["fitted"].sum("region"), fit.predict()["fitted"].sum("region"))
        np.testing.assert_allclose(series["exposure"].sum("region"), rows.groupby("year")["pop"].sum())
    highest = fit.report(tmp_path / "report.html").read_text("utf-8").split("<h2>Highest risks")[1].split("</table>")[0]
    assert len(set(re.findall(r"<tr><th>(d\d\d)</th>", highest))) == 15


def test_a_forecast_is_on_the_last_boundaries_alone():
    fit = sda.fit(FORMULA, REPORTED, id="id", time="year", spatial=False)
    later = LATE.loc[LATE["year"] == REFORM, ["id", "pop", "x"]]
    assert fit.forecast(later.assign(year=2007))["rate"].notnull().sum() == len(NEW)
    with pytest.raises(sda.InputError, match="hold from 2004, so it cannot be made for 2000"):
        fit.forecast(later.assign(year=2000))
    with pytest.raises(sda.InputError, match="had ended by the fit's last time: d01"):
        fit.forecast(later.assign(year=2007).replace({"d00": "d01"}))
