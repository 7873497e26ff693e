"""Results are finite, their means lie in their intervals, and regions, points, surfaces and aggregates agree."""

import numpy as np
import pytest
import shapely
from scipy import stats
from sound_results import assert_sound
from studies import FORMULA, ORIGIN, PUBLISHED, SIDE, blocks, lattice, monitors, panel, quick_fit, raster

import sdalgcp_dask as sda

ACROSS = 6  # regions
CELLS = 12  # across a region


def means_by_region(surface, regions, weight=None):
    """The weighted mean of a map over each region, and its number of pixels, by shapely's own test of containment."""
    x, y = np.meshgrid(surface["x"], surface["y"])
    weight = np.ones(x.shape) if weight is None else np.nan_to_num(weight)
    values = surface.to_numpy()
    used = (weight > 0) & ~np.isnan(values)
    region, pixel = shapely.STRtree(shapely.points(x[used], y[used])).query(regions.geometry, "contains")
    weight = weight[used][pixel]
    totals = np.bincount(region, weight * values[used][pixel], len(regions))
    with np.errstate(invalid="ignore"):
        return totals / np.bincount(region, weight, len(regions)), np.bincount(region, minlength=len(regions))


def hard_study(seed):
    """A lattice whose regions hold whole cells, with one kind of hard data and a random choice of options."""
    rng = np.random.default_rng([seed, 14])
    regions = lattice(ACROSS, seed, cases=rng.choice([1, 25, 2000]), sd=rng.choice([0.3, 1.2]))
    shape = (ACROSS * CELLS, ACROSS * CELLS)
    regions["level"] = np.where(np.arange(len(regions)) % 6 == 0, rng.choice(["a", "c"]), "b")
    odd = regions["level"] != "b"
    terms = ["x"]
    rasters = {}
    options = {"nugget": rng.random() < 0.4, "spatial": rng.random() < 0.85}
    match seed % 8:
        case 0:
            rasters["cover"] = raster(np.where(rng.random(shape) < 0.01, rng.choice([0.0, 2.0]), 1.0), SIDE / CELLS)
            terms.append("C(cover)")
        case 1:
            regions.loc[odd, "cases"] = 0
            terms.append("level")
        case 2:
            regions["cases"] = np.where(odd, "<5", regions["cases"].astype(str))
            terms.append("level")
        case 3:
            table = panel(regions, seed=seed)
            table.loc[table["year"] == rng.choice([2001, 2004]), "cases"] = 0
            regions = regions.drop(columns="cases")
            options |= {"table": table, "time": "year"}
            terms.append("C(year)")
        case 4:
            regions["cases"] = rng.poisson(25 * np.exp(rng.normal(size=len(regions))))
        case 5:
            regions["cases"] = regions["cases"].where(regions.index != 3)
            regions.loc[3, "x"] = 60
        case 6:
            options["covariates"] = {"z": monitors(ACROSS, seed=seed)}
            terms.append("z")
    if seed % 8 != 6 and rng.random() < 0.5:
        values = rng.normal(size=shape) + np.linspace(-2, 2, shape[0])
        rasters["w"] = raster(np.where(rng.random(shape) < 0.02, np.nan, values), SIDE / CELLS)
        terms.append(rng.choice(["w", "w + w:x"]))
    if rng.random() < 0.4:
        options["population"] = raster(np.exp(2 * rng.normal(size=shape)), SIDE / CELLS)
    if options["spatial"]:
        options["tilt_spatial"] = rng.random() < 0.3
        options["kappa"] = rng.choice([0.5, 0.5, 1.5])
        options["confounding"] = "restricted" if seed % 8 == 7 and not options["tilt_spatial"] else "none"
    control = sda.Control(points_per_region=16, draws=200, engine=str(rng.choice(["dense", "sparse"])))
    options |= {"rasters": rasters or None, "id": "id", "control": control}
    return f"cases ~ {' + '.join(terms)} + offset(log(pop))", regions, options


@pytest.mark.parametrize("seed", range(16))
def test_results_of_hard_data_are_sound_and_agree(seed):
    formula, regions, options = hard_study(seed)
    fit = sda.fit(formula, regions, **options)
    grid = raster(np.ones((ACROSS * CELLS,) * 2), SIDE / CELLS)
    predicted = fit.predict([1.0])
    surface = fit.predict_surface(like=grid, thresholds=[1.0], nugget=True).compute()
    bare = fit.predict_surface(SIDE / 2).compute()
    halves = fit.aggregate(sda.partition(regions, 2, 1), [1.0])
    cut = fit.aggregate(sda.partition(regions, 5, 4))
    for result in (predicted, surface, bare, halves, cut, fit.sample(20), fit.residuals()):
        assert_sound(result)
    np.testing.assert_allclose(halves["fitted"].sum("region"), predicted["fitted"].sum("region"), rtol=1e-6)
    np.testing.assert_allclose(cut["fitted"].sum("region"), predicted["fitted"].sum("region"), rtol=1e-6)

    people = blocks(options.get("population", grid), ACROSS)
    for time in range(predicted.sizes.get("time", 1)):
        at_time = {"time": time} if "time" in predicted.dims else {}
        for name in ("rate", "relative_risk"):
            means = np.average(blocks(surface[name].isel(at_time), ACROSS), axis=1, weights=people)
            np.testing.assert_allclose(means, predicted[name].isel(at_time), rtol=0.02)

    diagonal = np.arange(0, ACROSS * CELLS, 7)
    points = fit.predict_at(np.column_stack([grid["x"][diagonal], grid["y"][diagonal]]), [1.0], nugget=True)
    for name in ("rate", "rate_upper", "adjusted_rr"):
        np.testing.assert_allclose(points[name].T, surface[name].to_numpy()[..., diagonal, diagonal], rtol=1e-4)


@pytest.mark.parametrize("tilted", [False, True])
def test_the_surface_of_a_rough_field_adds_up_on_irregular_regions(tilted):
    study = sda.simulate(150, sigma2=1.5, phi=4000, mean_cases=200, seed=2)
    # These counts follow the mean of the field's exponential, as real ones would.
    intensity = means_by_region(np.exp(study.truth.field), study.regions)[0] * np.exp(-6 + 0.3 * study.regions["x1"])
    study.regions["cases"] = np.random.default_rng(0).poisson(study.regions["pop"] * intensity)
    options = PUBLISHED | {"phi": 4000, "tilt_spatial": tilted}
    fit = sda.fit(**study.arguments, **options, control=sda.Control(points_per_region=25))
    predicted = fit.predict()
    surface = fit.predict_surface(100)["rate"].compute()
    means, pixels = means_by_region(surface, study.regions)
    np.testing.assert_allclose(means[pixels >= 100], predicted["rate"][pixels >= 100], rtol=0.03)
    assert np.nansum(means * study.regions["pop"]) == pytest.approx(predicted["fitted"].sum().item(), rel=0.005)
    # The field still shapes each region, and the truth lies in the intervals.
    truth = study.truth.field[::3, ::3]
    found = fit.predict_surface(like=truth).compute()
    inside = found["rate"].notnull().to_numpy()
    x, y = (axis[inside] for axis in np.meshgrid(truth["x"], truth["y"]))
    place, region = shapely.STRtree(study.regions.geometry).query(shapely.points(x, y), "within")
    true_rate = np.exp(-6 + 0.3 * study.regions["x1"].to_numpy()[region] + truth.to_numpy()[inside][place])
    rate, lower, upper = (found[name].to_numpy()[inside][place] for name in ("rate", "rate_lower", "rate_upper"))
    regional = predicted["rate"].to_numpy()[region]
    assert np.corrcoef(np.log(rate / regional), np.log(true_rate / regional))[0, 1] > 0.3
    # The intervals hold sigma2 at its estimate, which scales their width.
    nominal = 2 * stats.norm.cdf(1.96 * np.sqrt(fit.params["estimate"]["sigma2"] / 1.5)) - 1
    assert np.mean((lower < true_rate) & (true_rate < upper)) == pytest.approx(nominal, abs=0.03)
    # A wrong sigma2 would move that target with it, and intervals that are shifted can still cover.
    assert fit.params["estimate"]["sigma2"] == pytest.approx(1.5, rel=0.15)
    assert 0.01 < np.mean(true_rate < lower) < 0.06
    assert 0.01 < np.mean(true_rate > upper) < 0.06


def test_a_field_that_stands_in_for_noise_shows_each_regions_value_and_says_why():
    study = sda.simulate(100)
    noise = np.random.default_rng(0).normal(size=100)
    rate = np.exp(study.truth.log_rate.to_numpy() + noise)
    regions = study.regions.assign(cases=np.random.default_rng(1).poisson(study.regions["pop"] * rate))
    fit = quick_fit(regions, study.formula)
    with pytest.warns(sda.FitWarning, match="stands in for independent noise"):
        points = fit.predict_at(regions.representative_point(), [1.2])
    predicted = fit.predict([1.2])
    for name in points.data_vars:
        np.testing.assert_allclose(points[name], predicted[name], rtol=1e-9)


@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_with_no_cases_gets_nearly_jeffreys_posterior(empty):
    regions = lattice()
    regions["level"] = np.where(regions.index < 8, empty, "b")
    regions.loc[:7, "cases"] = 0
    fit = quick_fit(regions, "cases ~ level + offset(log(pop))", spatial=False)
    assert "barely identify" in " ".join(fit.warnings)
    jeffreys = stats.gamma(0.5)
    level = fit.predict().isel(region=slice(8)).sum()
    together = fit.aggregate(regions[:8].dissolve()).squeeze()
    for found in (level, together):
        assert found["fitted"].item() == pytest.approx(jeffreys.mean(), rel=0.2)
        assert found["fitted_upper"].item() == pytest.approx(jeffreys.ppf(0.975), rel=0.2)
    others = fit.predict()["fitted"][8:].sum().item()
    assert others == pytest.approx(regions["cases"].sum(), rel=1e-3)


def test_a_rare_class_is_named_and_stays_near_its_regions_value():
    regions = lattice(seed=1)
    named = 0
    for seed in range(4):
        cover = raster((np.random.default_rng(seed).random((70, 70)) < 0.01).astype(float), SIDE / 10)
        fit = quick_fit(regions, "cases ~ x + C(cover) + offset(log(pop))", rasters={"cover": cover})
        surface = fit.predict_surface(like=cover).compute()
        assert_sound(surface)
        assert surface["relative_risk"].max() < 30 * fit.predict()["relative_risk"].max()
        is_vague = fit.params["se"].iloc[2] > 2.1
        assert is_vague == any("barely identify C(cover)" in message for message in fit.warnings)
        named += is_vague
    assert named


def test_a_common_class_with_no_cases_stays_low():
    rng = np.random.default_rng(0)
    regions = lattice()
    dry = np.repeat(rng.uniform(0.02, 1, (7, 7)), 10, axis=0).repeat(10, axis=1) > rng.random((70, 70))
    # Cases fall faster than the dry share does, so the estimate for water runs off to minus infinity.
    regions["cases"] = rng.poisson(0.05 * regions["pop"] * blocks(dry, 7).mean(axis=1) ** 1.3)
    water = raster(1.0 - dry, SIDE / 10)
    fit = quick_fit(regions, "cases ~ C(water) + offset(log(pop))", rasters={"water": water}, spatial=False)
    surface = fit.predict_surface(like=water).compute()
    assert_sound(surface)
    assert 1e-4 < surface["relative_risk_upper"].to_numpy()[~dry].max() < 0.1


def test_a_missing_count_far_outside_the_data_is_named():
    regions = lattice().astype({"cases": float})
    regions.loc[3, ["cases", "x"]] = np.nan, 300
    with pytest.warns(sda.FitWarning, match="almost nothing of the rate behind 1 missing counts, in 0003"):
        assert_sound(quick_fit(regions, id="id").predict())


def test_with_a_nugget_a_pinpoint_region_has_its_own_interval():
    regions = lattice(cases=300)
    regions["cases"] = np.random.default_rng(0).poisson(regions["cases"] * np.exp(np.sin(np.arange(49) ** 2) / 2))
    centre = ORIGIN + 3.3 * SIDE
    regions.loc[0, "geometry"] = shapely.box(*(centre - 0.5), *(centre + 0.5))
    fit = quick_fit(regions, FORMULA, nugget=True, phi=3 * SIDE)
    point = fit.predict_at([centre], nugget=True).isel(point=0)
    own = fit.predict().isel(region=0)
    for name in ("rate", "rate_se", "rate_upper", "adjusted_rr", "adjusted_rr_se"):
        assert point[name].item() == pytest.approx(own[name].item(), rel=0.02)
    assert fit.predict_at([centre], nugget=False)["rate"].item() != pytest.approx(own["rate"].item(), rel=0.05)
    with pytest.raises(sda.InputError, match="nugget must be True or False"):
        fit.predict_at([centre], nugget="no")
