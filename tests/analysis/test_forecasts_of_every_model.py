"""A forecast equals the prediction of a fit that has the new times with their counts left blank."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CONTROL = sda.Control(points_per_region=4)
YEARS = [2001, 2002, 2003, 2004, 2005, 2006]
LAST = 2004
OFFSET = " + offset(log(pop))"


def invented(strata=False):
    regions = sda.simulate(16, seed=1).regions[["id", "geometry"]]
    rng = np.random.default_rng(3)
    levels = {"id": regions["id"].to_numpy(), "year": YEARS, "age": ["old", "young"] if strata else ["all"]}
    table = xr.Dataset(coords=levels).assign(pop=(tuple(levels), np.zeros([*map(len, levels.values())])))
    table = table.to_dataframe().reset_index()
    site = table.groupby(["id", "year"]).ngroup()
    table["pop"] = rng.integers(200, 900, len(table))
    table["x"] = rng.normal(size=site.max() + 1)[site]
    table["season"] = "s" + table["year"].astype(str)
    effect = rng.normal(0, 0.4, 16)[table.groupby("id").ngroup()] + rng.normal(0, 0.3, 6)[table["year"] - 2001]
    chance = 0.03 * np.exp(0.3 * table["x"] + effect + rng.normal(0, 0.25, len(table)) + 0.5 * (table["age"] == "old"))
    table["cases"] = rng.binomial(table["pop"], chance).astype(float)
    return regions, table


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x" + OFFSET, {"family": "negative_binomial"}),
        ("x", {"family": "binomial", "trials": "pop"}),
        ("x * age" + OFFSET, {"strata": "age"}),
        ("x", {"strata": "age", "family": "binomial", "trials": "pop"}),
        ("lags(x, 0, 1) + (1 | id)" + OFFSET, {"spatial": False}),
        ("x + (1 | season)" + OFFSET, {"nugget": False, "persistent": False}),
        ("1" + OFFSET, {"strata": "age"}),
    ],
)
def test_a_forecast_is_the_prediction_of_blank_counts(terms, options):
    regions, table = invented("strata" in options)
    if "strata" in options:
        table = table[(table["id"] != regions["id"][0]) | (table["age"] == "old")]
    is_old = table["year"] <= LAST
    # The two are equal at given parameters. With priors, a forecast takes typical ones.
    shared = {"id": "id", "time": "year", "control": CONTROL, "priors": False, **options}
    fit = sda.fit(f"cases ~ {terms}", regions, table[is_old], **shared)
    blank = sda.fit(f"cases ~ {terms}", regions, table.assign(cases=table["cases"].where(is_old)), **shared)
    found = fit.forecast(table[~is_old].sample(frac=1, random_state=0), thresholds=[1.2])
    wanted = blank.predict([1.2], counts=True).sel(time=found["time"])
    for name in ("rate", "rate_se", "relative_risk", "fitted_upper", "expected", "adjusted_rr"):
        np.testing.assert_allclose(found[name], wanted[name], rtol=0.02, err_msg=name)
    np.testing.assert_allclose(found["exceedance_relative_risk"], wanted["exceedance_relative_risk"], atol=0.01)
    np.testing.assert_allclose(found["count_upper"], wanted["count_upper"], atol=1, rtol=0.01)
    assert found["observed"].sum() == table["cases"][~is_old].sum()


def test_a_smooth_trend_goes_on_straight():
    regions, table = invented()
    formula = "cases ~ smooth(year)" + OFFSET
    fit = sda.fit(formula, regions, table, id="id", time="year", spatial=False)
    later = table.assign(year=table["year"] + 6)
    found = fit.forecast(later).isel(region=0)
    medians = np.log(found["rate_lower"] * found["rate_upper"]) / 2
    np.testing.assert_allclose(np.diff(medians, 2), 0, atol=1e-9)
    assert (np.diff(found["rate_se"] / found["rate"]) > 0).all()


def test_new_steps_of_a_cube_are_used():
    regions, table = invented()
    west, south, east, north = regions.total_bounds
    coords = {"time": YEARS, "y": np.linspace(north, south, 12), "x": np.linspace(west, east, 12)}
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(6, 12, 12)), coords).rio.write_crs(regions.crs)
    is_old = table["year"] <= LAST
    shared = {"id": "id", "time": "year", "spatial": False, "control": CONTROL}
    formula = "cases ~ lags(heat, 0, 1)" + OFFSET
    fit = sda.fit(formula, regions, table[is_old], rasters={"heat": cube[:4]}, **shared)
    blank = sda.fit(
        formula, regions, table.assign(cases=table["cases"].where(is_old)), rasters={"heat": cube}, **shared
    )
    found = fit.forecast(table[~is_old], {"heat": cube[4:]})
    np.testing.assert_allclose(found["rate"], blank.predict()["rate"].sel(time=found["time"]), rtol=1e-3)
    with pytest.raises(InputError, match="no step of 'heat'"):
        fit.forecast(table[~is_old])


def test_what_cannot_be_known_is_refused():
    regions, table = invented(strata=True)
    later = table[table["year"] > LAST]
    formula = "cases ~ lag(x, 1)" + OFFSET
    fit = sda.fit(formula, regions, table[table["year"] <= LAST], id="id", time="year", strata="age", spatial=False)
    assert fit.forecast(later[later["year"] == 2005].drop(columns="x"))["rate"].notnull().all()
    with pytest.warns(UserWarning, match="Check its units"):
        fit.forecast({"path": later.assign(x=later["x"] + 273), "as_is": ["x"]})
    for wrong, message in (
        (later.assign(x=later["x"] + 273), "Check its units"),
        (later[later["year"] == 2006], "'x' at lag 1"),
        (later.drop(columns="age"), "needs a row for each"),
        (later.replace({"age": {"old": "older"}}), "stratum 'older'"),
        (later.assign(x=np.arange(len(later))), "differs between them"),
        (later.drop(columns="pop"), "needs 'pop'"),
    ):
        with pytest.raises(InputError, match=message):
            fit.forecast(wrong)
