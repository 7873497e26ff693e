"""Covariates at monitors and over zones."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from studies import CRS, ORIGIN, QUICK, WITH_Z, assert_same, lattice, monitors, quick_fit, raster, squares

import sdalgcp_dask as sda


def ordinary_kriging(covariance, cross, values, sigma2):
    """The textbook system with a Lagrange multiplier."""
    size = len(values)
    system = np.block([[covariance, np.ones((size, 1))], [np.ones((1, size)), 0]])
    target = np.vstack([cross, np.ones(cross.shape[1])])
    weights = np.linalg.solve(system, target)
    return values @ weights[:size], sigma2 - (weights * target).sum(axis=0)


@pytest.mark.parametrize(("count", "engine", "error"), [(45, "dense", 1e-3), (600, "dense", 0.1), (600, "sparse", 0.1)])
def test_points_match_the_textbook(count, engine, error):
    seen = monitors(count=count)
    places = shapely.get_coordinates(seen.geometry)
    values = seen["z"].to_numpy()
    model = sda.krige(seen, "z", control=sda.Control(engine=engine))
    distance = cdist(places, places)
    estimate = model.params["estimate"].to_numpy()

    def covariance(sigma2, phi, tau2):
        return sigma2 * np.exp(-distance / phi) + tau2 * np.eye(count)

    def loglik(mean, *others):
        return stats.multivariate_normal.logpdf(values, np.full(count, mean), covariance(*others))

    assert model.loglik == pytest.approx(loglik(*estimate), abs=1e-3 if engine == "dense" else 0.3)
    if count < 100:
        best = optimize.minimize(lambda at: -loglik(at[0], *np.exp(at[1:])), [3, 0, 8, -2], method="Nelder-Mead")
        assert model.loglik == pytest.approx(-best.fun, abs=1e-3)
    wanted = ORIGIN + np.random.default_rng(0).uniform(-500, 7500, (400, 2))
    cross = estimate[1] * np.exp(-cdist(places, wanted) / estimate[2])
    mean, variance = ordinary_kriging(covariance(*estimate[1:]), cross, values, estimate[1])
    found = model.predict(wanted)
    assert np.abs((found["mean"] - mean) / np.sqrt(variance)).max() < 2 * error
    np.testing.assert_allclose(found["sd"], np.sqrt(variance), rtol=error / 5)


def test_zones_use_the_double_integral():
    zones = lattice(5).assign(z=lambda d: np.log(d["cases"] / d["pop"]) - 0.3 * d["x"])
    model = sda.krige(zones, "z", control=QUICK)
    _, sigma2, phi, tau2 = model.params["estimate"]
    points = sda.candidate_points(zones, control=QUICK)
    places = np.column_stack([points["x"], points["y"]])
    wanted = ORIGIN + np.array([[700.0, 900], [4100, 2500], [6000, 0]])
    average = (points["region"].to_numpy() == np.arange(25)[:, None]) * points["weight"].to_numpy()
    covariance = sigma2 * average @ np.exp(-cdist(places, places) / phi) @ average.T + tau2 * np.eye(25)
    mean, variance = ordinary_kriging(
        covariance, sigma2 * average @ np.exp(-cdist(places, wanted) / phi), zones["z"].to_numpy(), sigma2
    )
    np.testing.assert_allclose(model.predict(wanted)["mean"], mean, atol=1e-4)
    np.testing.assert_allclose(model.predict(wanted)["variance"], variance, rtol=1e-3)


def test_the_plug_in_is_the_fit_to_a_raster_of_the_mean_and_berkson_adds_its_variance():
    regions = lattice()
    seen = monitors()
    grid = raster(np.zeros((28, 28)), 250)
    surface = sda.krige(seen, "z").predict_surface(like=grid).compute()
    plug_in = quick_fit(regions, WITH_Z, covariates={"z": seen}, berkson=False)
    assert_same(plug_in, quick_fit(regions, WITH_Z, rasters={"z": surface["mean"]}), 1e-3)

    berkson = quick_fit(regions, WITH_Z, covariates={"z": seen}, spatial=False)
    intercept, slope = berkson.params["estimate"]
    cells = np.exp(intercept + slope * surface["mean"] + slope**2 * surface["variance"] / 2).coarsen(x=4, y=4).mean()
    mean = cells.to_numpy()[::-1].T.ravel() * regions["pop"]
    assert berkson.loglik == pytest.approx(stats.poisson.logpmf(regions["cases"], mean).sum(), abs=1e-3)
    assert "z is kriged from 45 points" in berkson.summary()


def test_messy_monitors_are_fitted(tmp_path):
    regions = lattice()
    seen = monitors()
    clean = quick_fit(regions, WITH_Z, covariates={"z": seen})
    messy = pd.concat([seen, seen[:3], seen[5:7].assign(z=np.nan)], ignore_index=True).sample(frac=1, random_state=0)
    fit = quick_fit(regions, WITH_Z, covariates={"z": messy.to_crs(4326)})
    assert_same(clean, fit, 1e-3)
    assert "3 rows of the covariate 'z' are exact duplicates" in fit.summary()
    assert "missing in 2 rows" in fit.summary()

    pd.DataFrame({"east": seen.geometry.x, "north": seen.geometry.y, "value": seen["z"]}).to_csv(
        tmp_path / "m.csv", sep=";", decimal=","
    )
    table = {"path": tmp_path / "m.csv", "x": "east", "y": "north", "crs": CRS, "column": "value"}
    assert_same(clean, quick_fit(regions, WITH_Z, covariates={"z": table}))

    with open(tmp_path / "m.csv", "a") as file:
        file.write("Total;1;2;3\n")
    with pytest.raises(sda.InputError, match="looks like a total"):
        quick_fit(regions, WITH_Z, covariates={"z": table})

    beyond = gpd.GeoDataFrame({"z": [2.0]}, geometry=[shapely.Point(ORIGIN - 2000)], crs=CRS)
    crowded = pd.concat([seen, seen[:8].assign(z=lambda d: d["z"] + 0.3), beyond], ignore_index=True)
    for engine in ("dense", "sparse"):
        fit = sda.fit(
            WITH_Z, regions, covariates={"z": crowded}, control=sda.Control(engine=engine, points_per_region=9)
        )
        assert fit.converged
        assert "kriged from 54 points" in fit.summary()


def test_what_cannot_be_kriged_is_refused():
    for formula, seen, message in [
        ("cases ~ log(z)", monitors(), "Transform the observations"),
        ("cases ~ z", monitors()[:3], "at least 4"),
        ("cases ~ z", monitors().rename(columns={"z": "Z"}), "Did you mean 'Z'"),
        ("cases ~ z", monitors().set_crs(32601, allow_override=True), "far from the regions|no place"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            quick_fit(lattice(), formula, covariates={"z": seen})


def test_one_formula_mixes_every_kind_of_covariate():
    regions = lattice(8).assign(kind=np.tile(["a", "b"], 32))
    rng = np.random.default_rng(0)
    zones = gpd.GeoDataFrame(
        {"w": rng.normal(size=16) + np.arange(16) / 3},
        geometry=shapely.transform(squares(4), lambda xy: 2 * xy - ORIGIN),
        crs=CRS,
    )
    arguments = {
        "rasters": {"r": raster(rng.gamma(2, 1, (20, 20)), 400), "cover": raster(rng.integers(1, 3, (11, 11)), 750)},
        "covariates": {"z": monitors(8), "w": zones},
        "population": raster(rng.gamma(3, 10, (16, 16)), 500),
    }
    formula = "cases ~ x + log(r) + C(cover) + z * kind + w + offset(log(pop))"
    dense, sparse = (
        sda.fit(formula, regions, **arguments, control=sda.Control(engine=each, points_per_region=9))
        for each in ("dense", "sparse")
    )
    assert_same(dense, sparse, 0.02)
    assert np.isfinite(sparse.predict_surface(500)["rate_upper"]).all()


@pytest.mark.parametrize("last", ["", "Total"])
def test_a_table_of_monitors_may_end_in_an_empty_cell_but_not_in_a_total(last, tmp_path):
    sites = monitors()
    table = sites.get_coordinates().assign(note=["seen"] * (len(sites) - 1) + [last], z=sites["z"])
    table.to_csv(tmp_path / "monitors.csv", index=False)
    source = {"path": tmp_path / "monitors.csv", "x": "x", "y": "y", "crs": sites.crs}
    if last:
        with pytest.raises(sda.InputError, match="looks like a total"):
            sda.krige(source, "z")
    else:
        assert sda.krige(source, "z").loglik == pytest.approx(sda.krige(sites, "z").loglik)
