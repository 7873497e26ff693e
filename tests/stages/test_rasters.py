"""Raster covariates, population weights and the tilted model."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio import Affine
from scipy import optimize, stats
from studies import CRS, ORIGIN, QUICK, WITH_Z, assert_same, blocks, lattice, quick_fit, raster, raster_study

import sdalgcp_dask as sda


def plain_fit(regions, z, formula=WITH_Z, **options):
    return sda.fit(formula, regions, rasters={"z": z}, spatial=False, **options)


def write(path, values, transform, crs=CRS, **options):
    values = np.array(values, ndmin=3)
    extras = {name: options.pop(name) for name in ("scales", "offsets", "descriptions") if name in options}
    count, height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options) as file:
        file.write(values)
        for name, value in extras.items():
            setattr(file, name, value)
    return path


def test_irregular_regions_match_a_likelihood_built_from_shapely_overlaps():
    study = sda.simulate(40, sigma2=0, seed=2)
    rng = np.random.default_rng(0)
    regions = study.regions
    west, south, east, north = study.regions.total_bounds
    shape = int((north - south) / 900) + 1, int((east - west) / 900) + 1
    z, people = (
        raster(values, 900, west, south, regions.crs) for values in (rng.normal(size=shape), rng.gamma(1, 50, shape))
    )
    x, y = (axis.ravel() for axis in np.meshgrid(z["x"], z["y"]))
    overlap = shapely.area(
        shapely.intersection(regions.geometry.to_numpy()[:, None], shapely.box(x - 450, y - 450, x + 450, y + 450))
    )
    exposure = overlap / 900**2 * people.to_numpy().ravel()
    cells = z.to_numpy().ravel()
    own = regions[["x1"]].to_numpy()

    def mean(beta):
        return (
            exposure * np.exp(beta[0] + beta[1] * cells + beta[2] * own + beta[3] * cells**2 + beta[4] * cells * own)
        ).sum(axis=1)

    regions["cases"] = rng.poisson(mean([-1, 0.8, 0.3, -0.1, 0.2]))

    def minus_loglik(beta):
        return -stats.poisson.logpmf(regions["cases"], mean(beta)).sum()

    fit = plain_fit(regions, z, "cases ~ z * x1 + I(z**2) + offset(log(population))", population=people)
    best = optimize.minimize(minus_loglik, fit.params["estimate"] + 0.02, method="BFGS", jac="3-point").x
    assert np.abs((fit.params["estimate"] - best) / fit.params["se"]).max() < 1e-3
    assert fit.loglik == pytest.approx(-minus_loglik(best), abs=1e-4)
    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, minus_loglik, 1e-4), 1e-4)
    np.testing.assert_allclose(fit.params["se"], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.01)
    np.testing.assert_allclose(fit.predict()["exposure"], exposure.sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"nugget": True, "phi": [1500, 3000, 6000]}])
def test_a_raster_that_is_constant_in_each_region_gives_the_columns_fit(options):
    regions = lattice()
    z = raster(np.kron(regions["x"].to_numpy().reshape(7, 7).T[::-1], np.ones((4, 4))), 250)
    fit = quick_fit(regions, WITH_Z, rasters={"z": z}, **options)
    column = quick_fit(regions, **options)
    np.testing.assert_allclose(fit.params, column.params, rtol=1e-3)
    assert fit.loglik == pytest.approx(column.loglik, abs=1e-6)


def test_every_way_of_saving_a_raster_gives_the_same_fit(tmp_path):
    regions, z = raster_study()
    z = z.copy(data=np.round(z.to_numpy() * 100) / 100)
    values = z.to_numpy()
    transform = z.rio.transform()
    coded = np.round((z.to_numpy() - 1) * 100).astype("int16")
    z.rio.to_raster(tmp_path / "cog.tif", driver="COG")
    z.to_dataset(name="z").to_netcdf(tmp_path / "z.nc")
    z.to_dataset(name="other").to_zarr(tmp_path / "z.zarr", consolidated=False)
    stack = write(tmp_path / "bands.tif", [-values, values], transform, descriptions=("no", "z"))
    sources = [
        z.chunk(9),
        z.isel(y=slice(None, None, -1)),
        z.transpose(),
        z.expand_dims(band=[1]),
        z.pad(x=3, y=2, mode="reflect", reflect_type="odd").assign_coords(
            x=ORIGIN[0] + 200 * np.arange(-2.5, 38), y=ORIGIN[1] + 200 * np.arange(36.5, -2, -1)
        ),
        raster(np.kron(values, np.ones((2, 2))), 100),
        *(tmp_path / name for name in ("cog.tif", "z.nc", "z.zarr")),
        write(tmp_path / "int.tif", coded, transform, nodata=-32768, scales=[0.01], offsets=[1]),
        write(tmp_path / "south.tif", values[::-1], Affine(200, 0, ORIGIN[0], 0, 200, ORIGIN[1])),
        write(tmp_path / "turned.tif", values.T, Affine(0, 200, ORIGIN[0], -200, 0, ORIGIN[1] + 7000)),
        write(tmp_path / "km.tif", values, Affine.scale(1e-3) * transform, "+proj=utm +zone=31 +datum=WGS84 +units=km"),
        stack,
        {"path": stack, "band": 2},
    ]
    expected = plain_fit(regions, z)
    for source in sources:
        assert_same(expected, plain_fit(regions, source), 1e-4)
    assert_same(expected, sda.fit(WITH_Z, regions, rasters=xr.Dataset({"z": z, "spare": z}), spatial=False))
    with pytest.raises(sda.InputError, match="2 bands"):
        sda.fit("cases ~ w", regions, rasters={"w": stack})
    with pytest.raises(sda.InputError, match="vary in time"):
        plain_fit(regions, z.expand_dims(time=[1, 2]))


def test_longitudes_from_0_to_360_wrap_across_the_meridian():
    regions = lattice(6).set_geometry(
        shapely.transform(lattice(6).geometry, lambda xy: (xy - ORIGIN) / 500 - [5.5, 0]), crs=4326
    )
    values = np.random.default_rng(0).normal(size=(20, 360))
    usual = plain_fit(regions, raster(values, 1, -180, -2, 4326))
    assert_same(usual, plain_fit(regions, raster(np.roll(values, 180, axis=1), 1, 0, -2, 4326)))
    moved = regions.set_geometry(regions.translate(180), crs=4326)
    assert_same(usual, plain_fit(moved, raster(np.roll(values, 180, axis=1), 1, -180, -2, 4326)))


def test_another_crs_or_grid_is_aligned():
    regions, z = raster_study()
    waves = []
    for grid in (raster(np.zeros((350, 350)), 20), raster(np.zeros((400, 500)), 2e-4, 2.995, 45.145, 4326)):
        x, y = pyproj.Transformer.from_crs(grid.rio.crs, CRS, always_xy=True).transform(
            *np.meshgrid(grid["x"], grid["y"])
        )
        waves.append(plain_fit(regions, grid.copy(data=np.sin(x / 700) + np.cos(y / 500))))
    assert_same(*waves, 0.01)
    people = raster(np.full((24, 24), 90.0), 300)
    fit = plain_fit(regions, z, population=people)
    assert_same(plain_fit(regions, z), fit, 1e-4)
    with pytest.warns(sda.FitWarning, match="no CRS on the raster"):
        assert_same(fit, plain_fit(regions, raster(z.to_numpy(), 200, crs=None)), 1e-4)
    with pytest.raises(sda.InputError, match="extents do not overlap"):
        plain_fit(regions, raster(z.to_numpy(), 0.01, 3, 45, crs=None))
    with pytest.raises(sda.InputError, match="covers none"):
        plain_fit(regions, raster(z.to_numpy(), 200, crs=32632))


@pytest.mark.parametrize(("fill", "declared"), [(np.nan, False), (-5.0, True), (-3.4e38, False), (-9999, False)])
def test_missing_cells_are_filled_from_their_region(fill, declared):
    regions = lattice()
    whole = raster(np.kron(regions["x"].to_numpy().reshape(7, 7).T[::-1], np.ones((4, 4))), 250)
    holed = whole.copy()
    holed[0, :2] = fill
    fit = plain_fit(regions, holed.rio.write_nodata(fill) if declared else holed)
    assert_same(plain_fit(regions, whole), fit)
    assert "in 1 regions" in fit.summary()
    assert "12.5% of one region's" in fit.summary()
    assert np.isfinite(fit.predict_surface(like=whole)["rate"]).all()
    holed[:4, :4] = fill
    with pytest.raises(sda.InputError, match=r"1 regions have no cell.*'z': 0006"):
        plain_fit(regions, holed.rio.write_nodata(fill) if declared else holed, id="id")


def test_population_gaps_are_zero_and_negative_people_are_refused():
    regions, z = raster_study()
    people = raster(np.full((35, 35), 4.0), 200)
    people[:5, :7] = np.nan
    regions.loc[6, "cases"] = 0
    fit = plain_fit(regions, z, "cases ~ z + offset(log(population))", population=people)
    np.testing.assert_allclose(fit.predict()["exposure"][[5, 6, 13]], [100, 0, 60])
    assert "1 regions have no population" in fit.summary()
    people[20, 20] = -3
    with pytest.raises(sda.InputError, match="negative"):
        plain_fit(regions, z, population=people)


def test_regions_smaller_than_a_cell_get_their_overlap():
    regions = lattice(8)
    values = np.random.default_rng(0).normal(size=(2, 2))
    regions["own"] = blocks(np.kron(values, np.ones((4, 4))), 8)[:, 0]
    assert_same(
        sda.fit("cases ~ own + offset(log(pop))", regions, spatial=False), plain_fit(regions, raster(values, 4000))
    )


def test_a_categorical_raster_is_linear_in_its_class_shares():
    regions, z = raster_study()
    classes = z.copy(data=np.array([10, 20, 40], "uint8")[np.digitize(z, [-0.5, 0.6])])
    fit = plain_fit(
        regions, classes, "cases ~ C(z, ref=20) + offset(log(pop))", population=raster(np.ones((100, 100)), 70)
    )
    assert list(fit.params.index) == ["Intercept", "C(z, ref=20)[T.10]", "C(z, ref=20)[T.40]"]
    shares = np.column_stack([(blocks(classes, 7) == code).mean(axis=1) * regions["pop"] for code in (20, 10, 40)])
    rates = np.exp(fit.params["estimate"].iloc[0] + np.r_[0, fit.params["estimate"][1:]])
    np.testing.assert_allclose(shares.T @ (regions["cases"] / (shares @ rates)), shares.sum(axis=0), rtol=5e-3)


def test_scale_is_fitted_once_and_tiles_change_nothing():
    regions, z = raster_study()
    arguments = {"rasters": {"z": z}, "population": np.exp(-z)}
    fit = quick_fit(regions, "cases ~ scale(z) + offset(log(pop))", **arguments)
    tiled = sda.Control(points_per_region=16, raster_tile=8, tile_size=5)
    assert_same(fit, quick_fit(regions, "cases ~ scale(z) + offset(log(pop))", control=tiled, **arguments))
    slope = quick_fit(regions, WITH_Z, **arguments).params.loc["z", "estimate"]
    assert fit.params.loc["scale(z)", "estimate"] == pytest.approx(slope * z.std().item(), rel=1e-3)


def test_a_term_that_is_not_finite_or_not_identified_is_refused():
    regions, z = raster_study()
    for formula, source, message in [
        ("cases ~ log(z)", z, r"log\(z\) is not finite where z = -"),
        ("cases ~ z", z * 0 + 2, "z is collinear with Intercept"),
        ("cases ~ offset(log(z))", z, "population="),
    ]:
        with pytest.raises(sda.InputError, match=message):
            plain_fit(regions, source, formula)
    with pytest.raises(sda.InputError, match=r"both a column.*and a raster"):
        plain_fit(regions.assign(z=1.0), z)


def test_the_tilted_fit_is_a_fixed_point_of_the_tilted_weights():
    regions, z = raster_study(seed=1)
    fit = quick_fit(regions, WITH_Z, rasters={"z": z}, tilt_spatial=True)
    intercept, slope, sigma2, phi = fit.params["estimate"]
    correlation = sda.correlation(regions, phi, population=np.exp(slope * z), control=QUICK).to_numpy()
    log_mean = intercept + np.log(np.exp(slope * blocks(z, 7)).mean(axis=1)) + sigma2 * (1 - np.diag(correlation)) / 2
    # Laplace's approximation is close at these counts, and shares nothing with the fit.
    counts = regions["cases"].to_numpy()
    trend = np.log(regions["pop"].to_numpy()) + log_mean
    precision = np.linalg.inv(sigma2 * correlation)
    field = np.zeros(49)
    for _ in range(30):
        mean = np.exp(trend + field)
        field += np.linalg.solve(precision + np.diag(mean), counts - mean - precision @ field)
    laplace = stats.poisson.logpmf(counts, mean).sum() - field @ precision @ field / 2
    laplace -= np.linalg.slogdet(np.eye(49) + sigma2 * correlation * mean)[1] / 2
    assert fit.converged
    assert fit.loglik == pytest.approx(laplace, abs=0.03)
    explained = np.log(fit.predict()["rate"] / fit.predict()["adjusted_rr"])
    # The lift is no part of what the covariates explain, and the centre is the same everywhere.
    gap = explained - log_mean + sigma2 * (1 - np.diag(correlation)) / 2
    assert np.median(np.abs(gap - np.median(gap))) < 1e-3 < sigma2 * (1 - np.diag(correlation).max()) / 20


def test_on_equal_squares_without_rasters_tilting_moves_only_the_intercept():
    plain = quick_fit(lattice())
    tilted = quick_fit(lattice(), tilt_spatial=True)
    _, _, sigma2, phi = plain.params["estimate"]
    lift = sigma2 * (1 - float(sda.correlation(lattice(), phi, control=QUICK)[0, 0])) / 2
    np.testing.assert_allclose(tilted.params["estimate"], plain.params["estimate"] - [lift, 0, 0, 0], rtol=1e-4)
