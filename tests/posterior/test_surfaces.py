"""Draws, surfaces and aggregation."""

import dask
import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from studies import CRS, FORMULA, ORIGIN, PUBLISHED, WITH_Z, blocks, lattice, quick_fit, raster, raster_study, squares

import sdalgcp_dask as sda
from sdalgcp_dask.geometry.containment import contained, owners
from sdalgcp_dask.geometry.rings import Rings


@pytest.fixture(scope="module")
def study():
    regions, z = raster_study()
    people = np.exp(-z / 2)
    return regions, z, people, quick_fit(regions, WITH_Z, id="id", rasters={"z": z}, population=people, nugget=True)


def dense_kriging(fit, regions, control, places, design):
    """The mean and SD of the field, and the SD of the log rate, from all regions and the fit's Gaussian sites."""
    stored = fit._data
    values = fit.params["estimate"]
    posterior = stored.estimate.posterior
    precision, alpha, field = (
        each[stored.places, 0] for each in (posterior.precision, posterior.alpha, posterior.field)
    )
    points = sda.candidate_points(regions, control=control)
    nodes = np.column_stack([points["x"], points["y"]])
    starts = np.flatnonzero(np.diff(points["region"], prepend=-1))
    cross = values["sigma2"] * np.add.reduceat(
        np.exp(-cdist(places, nodes) / values["phi"]) * points["weight"].to_numpy(), starts, axis=1
    )
    covariance = values["sigma2"] * sda.correlation(regions, values["phi"], control=control).to_numpy()
    inverse = np.linalg.inv(covariance + np.diag(1 / precision))
    sites = field + alpha / precision
    weights = cross @ inverse
    variance = values["sigma2"] - (weights * cross).sum(axis=1)
    slope = design[shapely.STRtree(regions.geometry).query(shapely.points(places), "within")[1]] - weights @ design
    by_beta = ((slope @ np.linalg.inv(design.T @ inverse @ design)) * slope).sum(axis=1)
    return weights @ sites, np.sqrt(variance), np.sqrt(variance + by_beta)


def log_moments(found, name):
    low = np.log(found[f"{name}_lower"])
    high = np.log(found[f"{name}_upper"])
    return (low + high) / 2, (high - low) / (2 * 1.959964)


@pytest.mark.parametrize(
    ("count", "cases", "mean_error", "sd_error"),
    [(60, 20, 1e-3, 1e-3), (2000, 20, 0.25, 0.03), (2000, 0.5, 0.25, 0.03)],
)
def test_the_surface_matches_dense_kriging(count, cases, mean_error, sd_error):
    simulation = sda.simulate(count, mean_cases=cases, seed=4)
    control = sda.Control(points_per_region=9)
    regions = simulation.regions
    fit = sda.fit(**simulation.arguments, control=control, **PUBLISHED)
    places = shapely.get_coordinates(regions.sample_points(max(600 // count, 2), rng=0))
    mean, sd, rate_sd = dense_kriging(fit, regions, control, places, np.column_stack([np.ones(count), regions["x1"]]))
    found = fit.predict_at(places)
    # Each region's level is its own value's, so the kriging gives only the contrasts inside it.
    gap = (log_moments(found, "adjusted_rr")[0].to_numpy() - mean).reshape(count, -1)
    assert np.abs((gap - gap.mean(axis=1, keepdims=True)).ravel() / sd).max() < mean_error
    np.testing.assert_allclose(log_moments(found, "adjusted_rr")[1], sd, rtol=sd_error)
    np.testing.assert_allclose(log_moments(found, "rate")[1], rate_sd, rtol=sd_error)


def test_surfaces_are_lazy_clipped_and_the_same_in_any_chunks(tmp_path):
    simulation = sda.simulate(300, seed=1)
    sda.fit(**simulation.arguments, control=sda.Control(points_per_region=9), store=tmp_path / "s.zarr")
    fit = sda.open_fit(tmp_path / "s.zarr")
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        lazy = fit.predict_surface(500, thresholds=[1.0, 2.0], chunks=37)
    surface = fit.predict_surface(500, thresholds=[1.0, 2.0]).compute()
    xr.testing.assert_allclose(lazy.compute(), surface, rtol=1e-6)
    x, y = np.meshgrid(surface["x"], surface["y"])
    inside = shapely.contains_xy(simulation.regions.union_all(), x, y)
    np.testing.assert_array_equal(surface["rate"].notnull(), inside)
    at = fit.predict_at(gpd.GeoSeries.from_xy(x[inside], y[inside], crs=simulation.regions.crs).to_crs(4326), [1.0])
    np.testing.assert_allclose(at["exceedance"][:, 0], surface["exceedance"][0].to_numpy()[inside], atol=1e-4)
    lazy["relative_risk"].rio.to_raster(tmp_path / "risk.tif")
    lazy.to_zarr(tmp_path / "risk.zarr", consolidated=False)
    for written in (
        rioxarray.open_rasterio(tmp_path / "risk.tif")[0],
        xr.open_zarr(tmp_path / "risk.zarr", consolidated=False, decode_coords="all")["relative_risk"],
    ):
        assert written.rio.crs == simulation.regions.crs
        np.testing.assert_allclose(written["x"], surface["x"])
        np.testing.assert_allclose(written, surface["relative_risk"], rtol=1e-6)


def test_each_pixel_uses_its_own_covariate(study):
    _, z, _, fit = study
    surface = fit.predict_surface(like=z)
    left = np.log(surface["rate"] / surface["adjusted_rr"]).to_numpy() - fit.params["estimate"]["z"] * z.to_numpy()
    # What is left is each region's own level.
    np.testing.assert_allclose(np.ptp(blocks(left, 7), axis=1), 0, atol=1e-5)
    assert np.ptp(left) < 0.1


def test_grids_that_make_no_sense_are_refused(study):
    fit = study[3]
    for options, message in [
        ({"resolution": 1e-3}, r"7,000,000 x 7,000,000 pixels needs about [\d,.]+ TB of disk"),
        ({"resolution": 1e5}, "whole map"),
        ({"resolution": 10, "like": study[1]}, "not both"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            fit.predict_surface(**options)
    with pytest.warns(sda.FitWarning, match="1 points lie outside"):
        assert list(fit.predict_at([ORIGIN - 5, ORIGIN])["rate"].isnull()) == [True, False]


@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_draws_have_the_predicted_marginals_and_extend_the_stored_ones(engine):
    fit = sda.fit(FORMULA, lattice(cases=2, sd=1), nugget=True, control=sda.Control(engine=engine, points_per_region=9))
    few = fit.sample(7)
    draws = fit.sample(8000)
    predicted = fit.predict()
    xr.testing.assert_allclose(few, draws.isel(draw=slice(7)), rtol=1e-5)
    for name in ("rate", "adjusted_rr", "fitted"):
        assert np.abs((draws[name].mean("draw") - predicted[name]) / predicted[f"{name}_se"]).max() < 0.05
        np.testing.assert_allclose((draws[name] < predicted[f"{name}_lower"]).mean("draw"), 0.025, atol=0.008)
    # A flat prior on the intercept makes the total count's posterior that of a Poisson mean.
    total = draws["fitted"].sum("region")
    cases = predicted["observed"].sum().item()
    assert total.mean().item() == pytest.approx(cases, rel=0.01)
    assert total.std().item() == pytest.approx(np.sqrt(cases), rel=0.06)


def test_aggregating_to_the_regions_gives_predict(study):
    regions, _, _, fit = study
    found = fit.aggregate(regions.to_crs(4326), [1.1], id="id")
    predicted = fit.predict([1.1])
    for name in ("rate", "relative_risk", "adjusted_rr", "fitted"):
        np.testing.assert_allclose(found[name], predicted[name], rtol=1e-3)
        np.testing.assert_allclose(
            found[f"{name}_se"], predicted[f"{name}_se"], rtol=0.12, atol=1e-4 * predicted[name].max()
        )
    np.testing.assert_allclose(found["exceedance"], predicted["exceedance"], atol=0.06)
    assert list(found["region"]) == list(regions["id"])


def test_any_partition_keeps_the_total_and_shares_by_the_tilted_density(study):
    regions, z, people, fit = study
    total = fit.predict()["fitted"].sum().item()
    found = fit.aggregate(sda.partition(regions, resolution=1730))
    assert found["fitted"].sum().item() == pytest.approx(total, rel=1e-9)
    assert found["observed"].sum().item() == pytest.approx(regions["cases"].sum())
    assert found["exposure"].sum().item() == pytest.approx(regions["pop"].sum())
    strip = gpd.GeoSeries([shapely.box(*ORIGIN, *(ORIGIN + np.array([400, 1000]))), shapely.box(0, 0, 1, 1)], crs=CRS)
    with pytest.warns(sda.FitWarning, match="1 polygons overlap no region"):
        part = fit.aggregate(strip)
    density = blocks(people * np.exp(fit.params["estimate"]["z"] * z), 7)[0].reshape(5, 5)
    assert part["fitted"][0].item() == pytest.approx(
        fit.predict()["fitted"][0].item() * density[:, :2].sum() / density.sum(), rel=2e-3
    )
    assert np.isnan(part["fitted"][1])


def test_geometry_follows_sorting_selection_and_zarr(study, tmp_path):
    regions, _, _, fit = study
    chosen = fit.predict([1.2]).sortby("rate").isel(region=slice(3, 20, 2))
    chosen.to_zarr(tmp_path / "p.zarr", consolidated=False)
    frame = sda.to_geodataframe(xr.open_zarr(tmp_path / "p.zarr", consolidated=False))
    assert frame.crs == regions.crs
    assert list(frame.geometry) == list(regions.set_index("id").geometry[frame["region"]])
    np.testing.assert_array_equal(frame["exceedance_1.2"], chosen["exceedance"][:, 0])
    assert sda.to_geodataframe(chosen.isel(region=2)).geometry[0] == frame.geometry[2]


def test_points_in_polygons_match_shapely_and_an_edge_counts_once():
    from shapes import awkward_polygons

    shapes = awkward_polygons()
    x, y = np.random.default_rng(0).uniform(-5, 25, (2, 3000))
    expected = shapely.STRtree(shapes).query(shapely.points(x, y), "within")
    assert set(zip(*contained(Rings.from_shapely(shapes), x, y), strict=True)) == set(zip(*expected, strict=True))
    x, y = (ORIGIN + 500 * np.argwhere(np.ones((7, 7)))).T
    assert sorted(contained(Rings.from_shapely(squares(3)), x, y)[0]) == list(range(49))
    nested = Rings.from_shapely([shapely.box(0, 0, 9, 9), shapely.box(1, 1, 2, 2)])
    assert list(owners(nested, np.array([1.5, 5, 11]), np.array([1.5, 5, 5]))) == [1, 0, -1]


def test_a_population_raster_may_differ_from_the_covariates_grid(study):
    regions, z, _, _ = study
    fit = quick_fit(regions, WITH_Z, rasters={"z": z}, population=raster(np.arange(1.0, 82).reshape(9, 9), 800))
    assert fit.aggregate(sda.partition(regions, 3, 2))["fitted"].sum().item() == pytest.approx(
        fit.predict()["fitted"].sum().item()
    )
