"""What each ratio is compared with, and what each variable says of itself."""

import html
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ORIGIN, QUICK, SIDE, lattice, panel, quick_fit

import sdalgcp_dask as sda

REGIONS = lattice(6)
HALVES = sda.partition(REGIONS, 2, 1)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(REGIONS, id="id")


def test_expected_counts_give_the_usual_ratio_and_its_exceedance():
    regions = REGIONS.assign(e=REGIONS["pop"] * 0.015)
    fit = quick_fit(regions, "cases ~ x + offset(log(e))")
    found = fit.predict([1.0], "expected")
    np.testing.assert_allclose(found["expected"], regions["e"])
    np.testing.assert_allclose(found["sir"], regions["cases"] / regions["e"])
    np.testing.assert_allclose(found["relative_risk"], found["fitted"] / regions["e"].to_numpy())
    above = (fit.sample(4000)["fitted"] > regions["e"].to_numpy()).mean("draw")
    np.testing.assert_allclose(found["exceedance_relative_risk"][:, 0], above, atol=0.03)
    assert fit.predict()["expected"].sum().item() == pytest.approx(regions["cases"].sum())


def test_every_result_takes_the_reference(fit):
    for result in (
        fit.predict(reference=0.01),
        fit.aggregate(HALVES, reference=0.01),
        fit.predict_at([ORIGIN + 300], reference=0.01),
        fit.predict_surface(1000, reference=0.01),
        fit.sample(3, reference=0.01),
    ):
        np.testing.assert_allclose(result["relative_risk"], result["rate"] / 0.01, rtol=1e-6)
        assert result.attrs["reference_rate"] == 0.01
        assert result["relative_risk"].attrs["reference"] == "the given rate, 0.01"
    # Two lazy maps that differ only in their reference must not share tasks.
    doubled = fit.predict_surface(1000, thresholds=[1], reference=0.02)
    halved = fit.predict_surface(1000, thresholds=[2], reference=0.01)
    np.testing.assert_allclose(doubled["exceedance_relative_risk"], halved["exceedance_relative_risk"])
    ratio = fit.predict_surface(1000, reference=0.01)["relative_risk"] / fit.predict_surface(1000)["relative_risk"]
    np.testing.assert_allclose(ratio, doubled.attrs["overall_rate"] / 0.01, rtol=1e-5)


@pytest.mark.parametrize("reference", ["national", 0, -1.0, np.nan, np.inf, True, None, [1.0]])
def test_a_reference_that_is_no_rate_is_refused(fit, reference):
    with pytest.raises(sda.InputError, match="reference must be"):
        fit.predict(reference=reference)


def test_a_population_taken_for_expected_counts_is_refused(fit):
    with pytest.raises(sda.InputError, match="If the offset is a population"):
        fit.predict(reference="expected")


def test_the_adjusted_risk_averages_one_over_the_predicted_cases(fit):
    found = fit.predict([1, 1.3])
    plain = quick_fit(REGIONS, priors=False)
    predicted = REGIONS["pop"] * np.exp(plain.params["estimate"]["x"] * REGIONS["x"])
    assert np.average(plain.predict()["adjusted_rr"], weights=predicted) == pytest.approx(1)
    assert not [name for name in found if "unexplained" in name]
    assert fit.aggregate(REGIONS.dissolve())["adjusted_rr"].item() == pytest.approx(1)
    draws = fit.sample(4000)["adjusted_rr"]
    np.testing.assert_allclose(draws.mean("draw"), found["adjusted_rr"], rtol=0.02)
    np.testing.assert_allclose(draws.quantile(0.975, "draw"), found["adjusted_rr_upper"], rtol=0.04)
    np.testing.assert_allclose((draws > found["threshold"]).mean("draw").T, found["exceedance"], atol=0.03)


def test_with_no_covariates_the_adjusted_risk_is_the_relative_risk():
    fit = quick_fit(REGIONS, "cases ~ offset(log(pop))", phi=30_000)
    for predict in (fit.predict, partial(fit.predict_at, [ORIGIN + 300]), partial(fit.aggregate, HALVES)):
        found, wanted = predict([1.0], reference=0.01), predict([1.0])
        for suffix in ("", "_se", "_lower", "_upper"):
            np.testing.assert_allclose(found[f"adjusted_rr{suffix}"], wanted[f"relative_risk{suffix}"])
        np.testing.assert_allclose(found["exceedance"], wanted["exceedance_relative_risk"])


@pytest.mark.parametrize("options", [{}, {"confounding": "restricted"}])
def test_a_forecast_has_the_centre_and_the_lift_of_its_fit(options):
    regions = REGIONS.drop(columns="cases")
    table = panel(REGIONS, (1, 2, 3))
    hidden = table.assign(cases=table["cases"].mask(table["year"] == 3))
    options = options | {"id": "id", "time": "year", "phi": 800, "nugget": True, "tilt_spatial": None}
    wanted = quick_fit(regions, table=hidden, **options).predict([1]).sel(time=[3])
    found = quick_fit(regions, table=hidden.dropna(), **options).forecast(hidden[hidden["year"] == 3], thresholds=[1])
    for name in ("adjusted_rr", "adjusted_rr_upper", "exceedance"):
        np.testing.assert_allclose(found[name], wanted[name], rtol=0.005, atol=0.005)


def test_with_priors_no_place_is_surer_than_its_region():
    study = sda.simulate(40, mean_cases=3, seed=2)
    fit = sda.fit(**study.arguments, control=sda.Control(points_per_region=9))
    found = fit.predict_at(study.regions.representative_point()), fit.predict()
    for name in ("rate", "adjusted_rr"):
        of_place, of_region = ((each[f"{name}_upper"] / each[f"{name}_lower"]).to_numpy() for each in found)
        assert (of_place > of_region).all()


def noisy(years=None, **options):
    """A fit to counts with both a smooth field and noise."""
    rng = np.random.default_rng(5)
    table = REGIONS[["id", "x", "pop"]].assign(mean=REGIONS["cases"] + 1.0)
    if years:
        table = table.merge(pd.DataFrame({"year": years}), "cross")
        options["time"] = "year"
    if "strata" in options:
        table = table.merge(pd.DataFrame({"age": ["young", "old"]}), "cross")
        table["pop"] += table["age"] == "old"
    table["cases"] = rng.poisson(table["mean"] * np.resize(rng.lognormal(0, 0.3, 7 * 11), len(table)))
    formula = "cases ~ x" + options.pop("terms", "") + ("" if "trials" in options else " + offset(log(pop))")
    table["pop"] = table["pop"].round()
    return sda.fit(formula, REGIONS[["id", "geometry"]], table, "id", phi=2500, control=QUICK, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"priors": False, "tilt_spatial": False},
        {"confounding": "restricted", "priors": False},
        {"family": "binomial", "trials": "pop", "strata": "age"},
        {"years": [1, 2, 3], "terms": " + (1 | id)", "persistent": True, "priors": False},
    ],
    ids=str,
)
def test_by_default_a_surface_averages_to_each_regions_own_values(options):
    fit = noisy(**options)
    assert fit.params["estimate"]["tau2"] > 0.005
    surface = fit.predict_surface(SIDE / 8, thresholds=[1]).compute()
    places = gpd.GeoSeries.from_xy(*(each.ravel() for each in np.meshgrid(surface["x"], surface["y"])))
    place, region = REGIONS.sindex.query(places, "within")
    pixels = surface.stack(place=["y", "x"]).isel(place=place).assign_coords(region=("place", region))
    wanted = fit.predict([1])
    means = pixels.groupby("region").mean().transpose("region", ...)
    for name in ("rate", "relative_risk", "adjusted_rr"):
        np.testing.assert_allclose(means[name], wanted[name], rtol=0.01)
    above = pixels["exceedance"].isel(threshold=0)
    assert (above.where(pixels["adjusted_rr_lower"] > 1, 1) >= 0.975).all()
    assert (above.where(pixels["adjusted_rr_upper"] < 1, 0) <= 0.025).all()
    at = fit.predict_at(places[place[:3]].set_crs(REGIONS.crs))
    np.testing.assert_allclose(at["adjusted_rr"], pixels["adjusted_rr"].transpose("place", ...)[:3], rtol=1e-4)


def test_the_report_leads_with_relative_risk_and_states_each_reference(fit, tmp_path):
    page = html.unescape(fit.report(tmp_path / "report.html", reference=0.02).read_text())
    captions = [part.split("</figcaption>")[0] for part in page.split("<h2>Maps</h2>")[1].split("<figcaption>")[1:]]
    assert captions[0] == "The relative risk against the given rate, 0.02."
    assert captions[1] == "The probability of exceeding 1, for the relative risk against the given rate, 0.02."
    assert all("against" in caption for caption in captions[:6])
    assert fit.provenance["fingerprint"] in page
    assert f"sdalgcp_dask {sda.__version__}" in page


def test_every_variable_has_units_and_a_long_name_and_every_result_names_its_fit(tmp_path):
    table = panel(REGIONS, times=(2001, 2002))
    table["year"] = np.array(table["year"].astype(str), "datetime64[ns]")
    fit = quick_fit(REGIONS.drop(columns="cases"), table=table, id="id", time="year")
    results = [fit.predict([1]), fit.aggregate(HALVES, [1]), fit.predict_at([ORIGIN + 300], [1]), fit.sample(2)]
    results += [fit.predict_surface(2000, thresholds=[1]), fit.residuals(), fit.check(), fit.profile([2000])]
    for result in results:
        assert result.attrs["sdalgcp_fingerprint"] == fit.provenance["fingerprint"]
        assert result.attrs["sdalgcp_version"] == sda.__version__
        for name, variable in result.drop_vars("spatial_ref", errors="ignore").variables.items():
            assert variable.attrs["long_name"], name
            assert "units" in variable.attrs or variable.dtype.kind != "f", name
    results[0].to_zarr(tmp_path / "p.zarr", consolidated=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "p.zarr", consolidated=False)["time"], results[0]["time"])
