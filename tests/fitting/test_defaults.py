"""The model that a call with no options gets."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.special import expit, logit
from studies import FORMULA, PUBLISHED, QUICK, SIDE, WITH_Z, assert_same, lattice, panel, raster, raster_study, squares

import sdalgcp_dask as sda
from sdalgcp_dask.core import machine
from sdalgcp_dask.families.family import FAMILIES, NegativeBinomial
from sdalgcp_dask.solvers.choice import EngineSize
from sdalgcp_dask.stages.capacity import WORKER

REGIONS = lattice(5)
TABLE = panel(REGIONS)
OVER_TIME = {"table": TABLE, "time": "year"}
BY_SEX = TABLE.query("year < 2003").rename(columns={"year": "sex"}).assign(people=lambda rows: 500.0 + rows.index)


def default_fit(formula=FORMULA, regions=REGIONS, **options):
    return sda.fit(formula, regions, **{"id": "id", "control": QUICK, **options})


@pytest.mark.parametrize(
    ("formula", "options", "variances"),
    [
        (FORMULA, {}, "sigma2 phi tau2"),
        (FORMULA, {"nugget": False}, "sigma2 phi"),
        (FORMULA, {"family": "negative_binomial"}, "sigma2 phi theta"),
        (FORMULA + " + (1 | id)", {}, "sigma2 phi sigma2[id]"),
        ("cases ~ x", {"family": "binomial", "trials": "pop"}, "sigma2 phi tau2"),
        (
            "cases ~ x + offset(log(people))",
            {"table": BY_SEX, "strata": "sex", "family": "negative_binomial"},
            "sigma2 phi tau2 theta",
        ),
        (FORMULA, OVER_TIME, "sigma2 phi tau2 nu sigma2_persistent tau2_persistent"),
        (FORMULA + " + (1 | id)", OVER_TIME, "sigma2 phi tau2 nu sigma2_persistent sigma2[id]"),
        (FORMULA, OVER_TIME | {"persistent": True}, "sigma2 phi tau2 nu sigma2_persistent"),
        (FORMULA, OVER_TIME | PUBLISHED, "sigma2 phi nu"),
        (FORMULA, {"table": TABLE.query("year == 2001"), "time": "year"}, "sigma2 phi tau2"),
        (FORMULA, OVER_TIME | {"spatial": False}, ""),
    ],
)
def test_each_part_is_there_unless_another_term_is_it(formula, options, variances):
    regions = REGIONS.drop(columns="cases") if "table" in options else REGIONS
    fit = default_fit(formula, regions, **options)
    assert list(fit.params.index[2:]) == variances.split()
    assert fit.converged
    assert not fit.warnings
    assert ("posterior medians" in fit.summary()) == (bool(variances) and "priors" not in options)


def test_the_likelihood_and_its_profile_are_those_without_priors():
    regions = lattice(8)
    fit, plain = (default_fit(regions=regions, priors=each) for each in (None, False))
    assert fit.loglik == pytest.approx(plain.loglik, abs=0.05)
    assert fit.aic == pytest.approx(10 - 2 * fit.loglik)
    grid = [1000.0, 2500.0, 8000.0]
    np.testing.assert_allclose(fit.profile(grid)["deviance"], plain.profile(grid)["deviance"], atol=0.01)
    on_grid = default_fit(regions=regions, phi=grid)
    np.testing.assert_allclose(on_grid.profile()["loglik"], plain.profile(grid)["loglik"], atol=0.01)
    assert (
        sda.compare({"default": fit, "none": default_fit(regions=regions, spatial=False)})["aic"].idxmin() == "default"
    )


def test_priors_do_not_lose_a_comparison_by_being_scored_more_strictly():
    arguments = sda.simulate(60, seed=4).arguments | {"control": QUICK}
    table = sda.compare({name: sda.fit(**arguments, priors=name == "with") for name in ("with", "without")})
    assert table["delta_loo"].min() > -1


def test_an_effect_has_the_interval_of_its_coefficient():
    fit = default_fit()
    found = fit.effect("x", -2, 0)
    ends = [found[f"rate_ratio_{end}"].item() for end in ("upper", "lower")]
    np.testing.assert_allclose(np.log(ends), -2 * fit.params.loc["x", ["lower", "upper"]])


def test_the_unit_of_distance_changes_only_phi():
    fit = default_fit(regions=REGIONS.set_crs(None, allow_override=True))
    scaled = REGIONS.set_geometry(REGIONS.scale(8, 8, origin=(0, 0))).set_crs(None, allow_override=True)
    assert_same(fit, default_fit(regions=scaled), 1e-3, np.where(fit.params.index == "phi", 1 / 8, 1))


def rough_truth(link):
    """Counts in 900 squares, from a field whose range is their side. Returns the arguments of a fit."""
    rng = np.random.default_rng(0)
    lags = np.fft.fftfreq(480) * 480
    spectrum = np.sqrt(np.maximum(np.fft.fft2(np.exp(-np.hypot.outer(lags, lags) / 8)).real, 0))
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(480, 480))) * spectrum).real[:240, :240]
    x = rng.normal(size=900)
    inside = (field - field.mean()).reshape(30, 8, 30, 8).transpose(2, 0, 1, 3).reshape(900, -1)
    rate = link(-1 + x[:, None] + inside).mean(axis=1)
    cases = rng.binomial(2000, rate) if link is expit else rng.poisson(2000 * rate)
    regions = gpd.GeoDataFrame({"x": x, "pop": 2000, "cases": cases}, geometry=squares(30))
    control = sda.Control(engine="sparse", points_per_region=16, neighbours=12)
    return {"regions": regions, "id": None, "phi": SIDE, "nugget": False, "control": control}


def test_the_lift_gives_the_intercept_of_a_place():
    arguments = rough_truth(np.exp)
    lifted, plain = (default_fit(**arguments, tilt_spatial=each).params["estimate"] for each in (None, False))
    # The mean correlation inside a square whose side is the range is 0.612.
    assert plain["Intercept"] - lifted["Intercept"] == pytest.approx(lifted["sigma2"] * (1 - 0.612) / 2, rel=0.1)
    assert lifted["Intercept"] == pytest.approx(-1, abs=0.06)


def test_a_binomial_slope_is_that_of_a_place():
    arguments = rough_truth(expit) | {"family": "binomial", "trials": "pop"}
    fit, plain = (default_fit("cases ~ x", **arguments, tilt_spatial=each) for each in (None, False))
    assert plain.params.loc["x", "upper"] < 1
    assert fit.params.loc["x", "lower"] < 1 < fit.params.loc["x", "upper"]
    assert np.log(fit.effect("x", 1, 0)["rate_ratio"]).item() == pytest.approx(fit.params.loc["x", "estimate"])
    np.testing.assert_allclose(logit(fit.predict()["rate"]), logit(plain.predict()["rate"]), atol=0.005)


def test_a_binomials_draws_are_of_a_place_and_its_scenarios_of_regions():
    arguments = rough_truth(expit) | {"family": "binomial", "trials": "pop"}
    fit, plain = (default_fit("cases ~ x", **arguments, tilt_spatial=each) for each in (None, False))
    slope = fit.params.loc["x"]
    assert fit.sample()["beta"].sel(term="x").mean() == pytest.approx(slope["estimate"], abs=slope["se"] / 4)
    ours, theirs = (each.scenario({"x": "x - 0.5"}) for each in (fit, plain))
    for name in ("total_attributable", "total_attributable_upper"):
        assert ours[name].item() == pytest.approx(theirs[name].item(), rel=0.01)


def test_doubt_about_the_intercept_is_none_about_an_adjusted_risk():
    fit = sda.fit(**sda.simulate(40, mean_cases=1000, seed=1).arguments, control=QUICK)
    draws = fit.sample(1000)
    left = np.log(draws["rate"]) - np.log(draws["rate"]).mean("region")
    assert fit.params.loc["Intercept", "se"] > 3 * left.std("draw").median()
    found = fit.predict()
    assert (found["adjusted_rr_se"] / found["adjusted_rr"]).median() < 1.2 * left.std("draw").median()


def test_the_ranges_that_the_priors_chose_are_the_fits_own(tmp_path):
    chosen = default_fit(**OVER_TIME, store=tmp_path / "s.zarr")
    assert f"phi below {SIDE / 2:g} m, and to nu below 0.5" in " ".join(chosen.summary().split())
    stated = default_fit(**OVER_TIME, store=tmp_path / "s.zarr", priors=sda.Priors(phi=SIDE / 2, nu=0.5))
    assert stated.provenance["fingerprint"] == chosen.provenance["fingerprint"]


def test_a_group_with_a_level_for_each_count_is_the_nugget():
    table = TABLE.query("year < 2003").assign(row=lambda rows: rows.index)
    assert "tau2" not in default_fit(f"{FORMULA} + (1 | row)", table=table, time="year", priors=False).params.index


@pytest.mark.parametrize(("effect", "is_weighted"), [(0.1, False), (1.2, True)])
def test_only_a_sharp_raster_weights_the_correlation(effect, is_weighted):
    regions, z = raster_study(effect=effect)
    fit = default_fit(WITH_Z, regions, rasters={"z": z})
    assert ("weighted by the covariates" in fit.summary()) == is_weighted
    forced = default_fit(WITH_Z, regions, rasters={"z": z}, tilt_spatial=True)
    assert_same(fit, forced, 0.1)


def test_weights_that_the_package_chose_refuse_no_forecast():
    regions, z = raster_study(5, effect=1.2)
    table = regions[["id", "cases"]].merge(TABLE[["year"]].drop_duplicates()[:2], how="cross")
    fit = default_fit(WITH_Z, regions.drop(columns="cases"), table=table, time="year", rasters={"z": z})
    assert "weighted by the covariates" in fit.summary()
    later = regions[["id"]].assign(year=2003)
    raised = (
        fit.forecast(later, rasters={"z": raster(z.to_numpy() + 0.1, SIDE / 5)})["rate"] / fit.forecast(later)["rate"]
    )
    np.testing.assert_allclose(np.log(raised), 0.1 * fit.params.loc["z", "estimate"], rtol=0.1)


def test_a_forecast_carries_no_more_doubt_than_a_missing_count():
    """Three times of a small map hardly fix nu, and a forecast decays at its typical value alone."""
    regions = REGIONS.drop(columns="cases")
    is_later = TABLE["year"] == 2005
    found = default_fit(regions=regions, table=TABLE[~is_later], time="year").forecast(TABLE[is_later])
    hidden = TABLE.assign(cases=TABLE["cases"].mask(is_later))
    exact = default_fit(regions=regions, table=hidden, time="year").predict().sel(time=[2005])
    assert (abs(found["rate"] - exact["rate"]) / exact["rate_se"]).max() < 0.25
    np.testing.assert_allclose(found["rate_se"], exact["rate_se"], rtol=0.15)


def test_a_point_pattern_gets_the_same_model():
    events = gpd.GeoSeries(shapely.points(np.random.default_rng(0).beta(2, 2, (300, 2))))
    fit = sda.fit_points("~ 1", events, shapely.box(0, 0, 1, 1), resolution=1 / 8)
    assert list(fit.params.index) == ["Intercept", "sigma2", "phi", "tau2"]
    assert "with its variance inside regions" in fit.summary()
    assert fit.predict()["fitted"].sum().item() == pytest.approx(300, rel=0.02)


def test_a_level_with_no_cases_is_bounded_and_named_though_its_prior_keeps_it_finite():
    is_empty = np.arange(len(REGIONS)) < 12
    regions = REGIONS.drop(columns="cases").assign(kind=np.where(is_empty, "b", "a"))
    table = TABLE.assign(cases=np.where(np.repeat(is_empty, 4), 0, TABLE["cases"]))
    with pytest.warns(sda.FitWarning, match=r"barely identify kind\[T.b\]"):
        fit = default_fit("cases ~ kind + offset(log(pop))", regions, table=table, time="year")
    later = fit.forecast(regions[["id"]].assign(year=2006))
    # After no cases, a total of 10 has a chance of 1 in 20,000.
    assert fit.predict()["fitted_upper"][is_empty].sum() < 10
    assert later["fitted"][is_empty].sum() < 1


@pytest.mark.parametrize("room_for", [0, 2])
def test_the_priors_are_integrated_in_the_memory_that_there_is(monkeypatch, room_for):
    control = sda.Control(points_per_region=4, threads=8)
    roomy = default_fit(control=control)
    monkeypatch.setattr(EngineSize, "to_optimise", lambda size, columns: 1e10)
    monkeypatch.setattr(machine, "free_memory", lambda: WORKER + (room_for + 0.5) * 1e10)
    tight = default_fit(control=control)
    assert ("posteriors" in tight.provenance["tasks_run"]) == bool(room_for)
    assert_same(tight, roomy)


def test_a_range_in_the_wrong_unit_is_named_and_the_summary_states_the_priors():
    with pytest.warns(sda.FitWarning, match="The priors' phi is 2 m, far below"):
        fit = sda.fit(**sda.simulate(30).arguments, priors=sda.Priors(sigma=0.7, phi=2))
    assert "a chance of 0.05 to an SD above 0.7, and to phi below 2 m." in fit.summary()


def test_a_familys_parameter_need_not_act_as_noise(monkeypatch):
    class Shaped(NegativeBinomial):
        is_noise = False

    monkeypatch.setitem(FAMILIES, "shaped", Shaped())
    regions = sda.simulate(200, sigma2=0, family="negative_binomial", seed=2).regions
    fits = [
        default_fit("cases ~ x1 + offset(log(pop))", regions, family=name, spatial=False, priors=False)
        for name in ("shaped", "negative_binomial")
    ]
    assert_same(*fits, 1e-3)
    assert "tau2" in default_fit(family="shaped").params.index


@pytest.mark.parametrize("name", ["theta", "tau2_persistent"])
def test_a_term_cannot_take_a_parameters_name(name):
    with pytest.raises(sda.InputError, match=f"The term {name} has the name"):
        default_fit(f"cases ~ {name}", REGIONS.assign(**{name: REGIONS["x"]}), family="negative_binomial")
