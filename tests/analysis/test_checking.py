"""Point patterns, residuals, leave-one-out scores and comparison."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import special, stats
from studies import CRS, FORMULA, ORIGIN, QUICK, assert_same, lattice, monitors, quick_fit, raster

import sdalgcp_dask as sda

WINDOW = gpd.GeoSeries([shapely.box(*ORIGIN, *(ORIGIN + 7000))], crs=CRS)
Z = raster(np.add.outer(np.sin(np.arange(35) / 4), np.linspace(-1, 1, 35)), 200)
COARSE = {"resolution": 700, "control": sda.Control(points_per_region=4, draws=400)}


def events(seed=0, expected=500, intensity=None):
    rng = np.random.default_rng(seed)
    shape = np.exp(Z.to_numpy()) if intensity is None else intensity
    cell = np.repeat(np.arange(35**2), rng.poisson(expected * shape / shape.sum()).ravel())
    places = ORIGIN + 200 * (np.column_stack([cell % 35, 34 - cell // 35]) + rng.random((len(cell), 2)))
    return gpd.GeoSeries(shapely.points(places), crs=CRS)


def values_at(grid, points):
    return np.array([grid.sel(x=point.x, y=point.y, method="nearest").item() for point in points])


@pytest.mark.parametrize("resolution", [7000, 1130, 310])
def test_a_poisson_process_has_its_exact_likelihood_whatever_the_cells(resolution):
    points = events()
    cells = Z.to_numpy().ravel()
    fit = sda.fit_points("~ z", points, WINDOW, {"z": Z}, spatial=False, resolution=resolution)
    total = values_at(Z, points).sum()
    design = np.column_stack([np.ones(len(cells)), cells])
    beta = np.array([-11.5, 0])
    for _ in range(30):
        mean = 200**2 * np.exp(design @ beta)
        information = design.T * mean @ design
        beta += np.linalg.solve(information, [len(points), total] - mean @ design)
    assert np.abs((fit.params["estimate"] - beta) / fit.params["se"]).max() < 1e-4
    np.testing.assert_allclose(fit.cov, np.linalg.inv(information), rtol=5e-3)
    assert fit.loglik == pytest.approx(beta @ [len(points), total] - mean.sum(), abs=1e-4)


def test_residuals_of_events_match_their_definition():
    points = events(expected=4000)
    fit = sda.fit_points("~ z", points, WINDOW, {"z": Z}, spatial=False, resolution=1130)
    found = fit.residuals(sda.partition(WINDOW, 5, 1))
    draws = fit.sample()["beta"].to_numpy()
    at_events = np.exp(draws[:, :1] + draws[:, 1:] * values_at(Z, points))
    row = ((ORIGIN[1] + 7000 - points.y) // 1400).to_numpy()
    at_cells = np.exp(draws[:, :1, None] + draws[:, 1:, None] * Z.to_numpy().reshape(5, -1))
    for kind, power in {"raw": 1, "inverse": 0, "pearson": 0.5}.items():
        exact = at_events ** (power - 1) @ (row[:, None] == np.arange(5)) - 200**2 * (at_cells**power).sum(axis=2)
        own = found.sel(kind=kind)
        assert np.abs((own["residual"] - exact.mean(axis=0)) / exact.std(axis=0)).max() < 0.02
        np.testing.assert_allclose(own["residual_se"], exact.std(axis=0), rtol=0.01)
    np.testing.assert_allclose(found["residual"].sum("cell"), fit.residuals()["residual"][:, 0], rtol=1e-6)


def test_residuals_of_counts_match_their_definition():
    regions = lattice().assign(cases=lambda d: d["cases"].where(d.index != 3))
    fit = quick_fit(regions)
    found = fit.residuals(sda.partition(regions, ncols=2))
    fitted = fit.sample()["fitted"].to_numpy()
    west = np.clip((ORIGIN[0] + 3500 - regions.bounds["minx"].to_numpy()) / 1000, 0, 1)
    for kind, power in {"raw": 1, "inverse": 0, "pearson": 0.5}.items():
        each = np.nan_to_num((regions["cases"].to_numpy() / fitted - 1) * (fitted / 1e6) ** power * 1e6)
        exact = each @ np.column_stack([west, 1 - west])
        np.testing.assert_allclose(found["residual"].sel(kind=kind), exact.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(found["residual_upper"].sel(kind=kind), np.quantile(exact, 0.975, axis=0), rtol=1e-5)


def test_a_covariate_that_is_left_out_shows_in_the_residuals():
    cells = sda.partition(WINDOW, 5, 5)
    without = sda.fit_points("~ 1", events(), WINDOW, spatial=False, **COARSE).residuals(cells)
    means = Z.coarsen(x=7, y=7).mean().to_numpy().ravel()
    assert np.corrcoef(without["residual"].sel(kind="pearson"), means)[0, 1] > 0.8


def test_population_kriging_and_a_field_combine_and_nothing_is_infinite():
    people = np.ones((35, 35))
    people[:9, :12] = 0
    points = events(intensity=people * np.exp(Z.to_numpy()))
    arguments = {"covariates": {"z": monitors()}, "population": raster(people, 200), **COARSE}
    fit = sda.fit_points("~ z", points, WINDOW, **arguments)
    far = gpd.GeoSeries([*sda.partition(WINDOW, 6, 6).geometry, shapely.box(0, 0, 1, 1)], crs=CRS)
    found = fit.residuals(far)
    assert fit.converged
    assert np.isfinite(found.to_dataarray()).all()
    assert (found["residual"].isel(cell=[0, 36]) == 0).all()
    assert abs(fit.residuals()["residual"][0, 0]) < fit.residuals()["residual_se"][0, 0] / 3
    with pytest.raises(sda.InputError, match="events lie where the population is zero"):
        sda.fit_points("~ z", events(), WINDOW, **arguments)


def test_events_outside_are_refused_and_those_on_edges_count_once():
    corners = shapely.points(ORIGIN + 1750 * np.argwhere(np.ones((5, 5))))
    points = gpd.GeoSeries([*corners, *corners[:3]], crs=CRS)
    fit = sda.fit_points("~ 1", points, WINDOW, spatial=False, resolution=1750)
    assert np.exp(fit.params["estimate"].item()) * 7000**2 == pytest.approx(28)
    assert fit.residuals(sda.partition(WINDOW, 2, 4))["residual"][0].sum().item() == pytest.approx(
        fit.residuals()["residual"][0, 0].item()
    )
    with pytest.raises(sda.InputError, match="5 of 28 events lie outside"):
        sda.fit_points("~ 1", points.translate(10), WINDOW)
    with pytest.raises(sda.InputError, match="tilt_spatial"):
        sda.fit_points("~ z", points, WINDOW, {"z": Z}, tilt_spatial=True)


def test_events_come_from_a_table_in_any_crs(tmp_path):
    points = events()
    points.to_crs(4326).get_coordinates().to_csv(tmp_path / "events.csv")
    table = {"path": tmp_path / "events.csv", "x": "x", "y": "y", "crs": "EPSG:4326"}
    assert_same(*(sda.fit_points("~ z", each, WINDOW, {"z": Z}, spatial=False, **COARSE) for each in (points, table)))


@pytest.mark.parametrize("options", [{"nrows": 3}, {"nrows": 4, "ncols": 7}, {"resolution": 1.7}, {"resolution": 100}])
def test_a_partition_covers_the_window_from_the_north_west(options):
    window = shapely.Point(0, 0).buffer(5).difference(shapely.Point(1, 0).buffer(2)).union(shapely.box(8, 8, 9, 9))
    cells = sda.partition(window, **options)
    assert cells.area.sum() == pytest.approx(window.area)
    assert cells.union_all().symmetric_difference(window).area < 1e-9
    assert cells[["row", "col"]].apply(tuple, axis=1).is_monotonic_increasing
    assert cells.bounds["maxy"][0] == 9


def test_leave_one_out_scores_match_leaving_regions_out():
    regions = lattice(4, seed=3, cases=3, sd=1)
    fit = quick_fit(regions)
    rng = np.random.default_rng(0)
    intercept, slope, sigma2, phi = fit.params["estimate"]
    covariance = sigma2 * sda.correlation(regions, phi, control=QUICK).to_numpy()
    counts = regions["cases"].to_numpy()
    trend = (np.log(regions["pop"]) + intercept + slope * regions["x"]).to_numpy()

    def log_evidence(kept):
        """By importance sampling about the mode."""
        prior = covariance[np.ix_(kept, kept)]
        field = np.zeros(len(kept))
        for _ in range(50):
            curvature = np.linalg.inv(prior) + np.diag(np.exp(trend[kept] + field))
            field += (
                np.linalg.solve(curvature, counts[kept] - np.exp(trend[kept] + field) - np.linalg.solve(prior, field))
                / 2
            )
        proposal = stats.multivariate_t(field, np.linalg.inv(curvature), df=20, seed=rng)
        draws = proposal.rvs(60_000)
        joint = stats.poisson.logpmf(counts[kept], np.exp(trend[kept] + draws)).sum(axis=1) + stats.multivariate_normal(
            cov=prior
        ).logpdf(draws)
        return special.logsumexp(joint - proposal.logpdf(draws))

    exact = log_evidence(np.arange(16)) - np.array([log_evidence(np.delete(np.arange(16), left)) for left in range(16)])
    np.testing.assert_allclose(fit.check()["loo_log_score"], exact, atol=0.02)


def test_checks_tell_a_good_model_from_a_bad_one():
    regions = lattice(14)
    fits = {"field": quick_fit(regions), "none": sda.fit(FORMULA, regions, spatial=False)}
    good, bad = (fit.check() for fit in fits.values())
    assert stats.kstest(good["pit"], "uniform").pvalue > 0.01 > stats.kstest(bad["pit"], "uniform").pvalue
    assert good["morans_p"] > 0.01 > bad["morans_p"]
    np.testing.assert_allclose(bad["pearson"], (regions["cases"] - bad["fitted"]) / np.sqrt(bad["fitted"]))
    table = sda.compare(fits)
    difference = bad["loo_log_score"] - good["loo_log_score"]
    np.testing.assert_allclose(
        table.loc["none", ["delta_loo", "delta_loo_se"]].astype(float), [difference.sum(), 14 * difference.std()]
    )
    assert list(table["delta_aic"]) == [0, fits["none"].aic - fits["field"].aic]
    with pytest.raises(sda.InputError, match="different data"):
        sda.compare(fits | {"other": sda.fit(FORMULA, lattice(14, seed=1), spatial=False)})


PUBLISHED_POINTS = {"nugget": False, "priors": False, "tilt_spatial": False}


def gorillas(data, formula, **options):
    folder = data / "gorillas"
    rasters = {name: folder / f"{name}.tif" for name in ("elevation", "vegetation") if name in formula}
    return sda.fit_points(formula, folder / "nests.gpkg", folder / "boundary.gpkg", rasters, **options)


def test_gorillas_without_a_field(data):
    elevation = gorillas(data, "~ elevation", spatial=False).params
    assert np.abs((elevation["estimate"] - [-3.776, 0.004170]) / elevation["se"]).max() < 0.1
    fit = gorillas(data, "~ 0 + C(vegetation)", spatial=False)
    np.testing.assert_allclose(np.exp(fit.params["estimate"]), [66.16, 8.268, 4.981, 85.99, 36.80, 50.51], rtol=2e-3)
    assert fit.residuals()["residual_se"][0, 0].item() == pytest.approx(25.4, rel=0.07)
    published = {
        (1, 2): [[(45.4, 17.9), (5.40, 1.06), (15.9, 2.88)], [(-41.7, 10.2), (-4.81, 0.46), (-14.6, 1.70)]],
        (3, 1): [
            [(69.0, 8.38), (2.80, 0.80), (11.4, 1.97)],
            [(-24.3, 16.9), (2.89, 0.78), (4.21, 2.36)],
            [(-47.1, 5.06), (-5.46, 0.055), (-15.4, 0.97)],
        ],
    }
    for shape, table in published.items():
        mean, sd = np.transpose(table)
        found = fit.residuals(sda.partition(data / "gorillas/boundary.gpkg", *shape))["residual"]
        assert np.abs((found - mean) / sd).max() < 1


@pytest.mark.parametrize("formula", ["~ 1", "~ elevation"])
def test_gorillas_with_a_field(data, formula):
    fit = gorillas(data, formula, **PUBLISHED_POINTS)
    cells = sda.partition(data / "gorillas/boundary.gpkg", resolution=0.5)
    whole = fit.residuals().sel(kind="raw")
    assert abs(whole["residual"]) < whole["residual_se"] / 3
    spread = [
        each.residuals(cells)["residual"].sel(kind="raw").std()
        for each in (fit, gorillas(data, "~ C(vegetation)", spatial=False))
    ]
    assert spread[0] < spread[1] / 4
    finer = gorillas(data, formula, resolution=np.sqrt(19.87 / 8 / 647) / 2, **PUBLISHED_POINTS).params
    terms = fit.params[:-2]
    assert np.abs((finer["estimate"][:-2] - terms["estimate"]) / terms["se"]).max() < 0.25
