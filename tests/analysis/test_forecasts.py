"""Forecasts against fits whose future counts are missing; intervals of counts; the two fields; and lazy results."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from studies import SIDE, lattice, quick_fit, raster, smooth_noise

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.fitting.stored import migration

REGIONS = lattice(5).drop(columns="cases").assign(kind=np.resize(["town", "farm", "07"], 25))
TIMES = np.array([1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 14])
NEW = [6, 12, 14]
FORMULA = "cases ~ x + heat + offset(log(pop))"
DENSE = sda.Control(engine="dense", points_per_region=9)
SPARSE = sda.Control(engine="sparse", points_per_region=9, draws=400)
Z = raster(np.random.default_rng(1).normal(size=(10, 10)), SIDE / 2)


def series(changing=0.5, staying=0.6):
    rng = np.random.default_rng(3)
    fields = smooth_noise(shapely.get_coordinates(REGIONS.centroid), 2 * SIDE, rng, len(TIMES) + 1)
    memory = np.linalg.cholesky(np.exp(-np.abs(TIMES[:, None] - TIMES) / 3))
    heat = rng.normal(size=(25, len(TIMES))) + TIMES / 4
    log_rate = 0.3 * heat + changing * fields[:, 1:] @ memory.T + staying * fields[:, :1]
    log_rate += 0.4 * REGIONS[["x"]].to_numpy() + 0.5 * changing * rng.normal(size=heat.shape)
    cases = rng.poisson(0.008 * REGIONS[["pop"]].to_numpy() * np.exp(log_rate))
    index = pd.MultiIndex.from_product([REGIONS["id"], TIMES], names=["id", "t"])
    return pd.DataFrame({"cases": cases.ravel(), "heat": heat.ravel()}, index).reset_index()


TABLE = series()
PAST = TABLE[~TABLE["t"].isin(NEW)]
FUTURE = TABLE[TABLE["t"].isin(NEW)].drop(columns="cases")


def over_time(table=PAST, formula=FORMULA, control=DENSE, regions=REGIONS, **options):
    return quick_fit(regions, formula, table=table, id="id", time="t", control=control, **options)


@pytest.fixture(scope="module")
def fit():
    return over_time(persistent=True, nugget=True)


def assert_agree(found, exact, means, errors):
    assert set(found.variables) == {*exact.variables, "count_median"}
    for name in {"rate", "fitted", "adjusted_rr", "changing_rr", "persistent_rr"} & set(exact):
        assert (abs(found[name] - exact[name]) / (exact[f"{name}_se"] + 1e-9)).max() < means, name
        np.testing.assert_allclose(found[f"{name}_se"], exact[f"{name}_se"], rtol=errors, err_msg=name)
    np.testing.assert_allclose(found["exceedance_relative_risk"], exact["exceedance_relative_risk"], atol=errors / 3)
    np.testing.assert_allclose(found["count_upper"], exact["count_upper"], rtol=errors, atol=1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"persistent": True, "nugget": True}),
        (FORMULA, {"kappa_t": 2.5, "confounding": "restricted"}),
        ("cases ~ kind + t + z * heat + x:heat + offset(log(pop))", {"rasters": {"z": Z}, "phi": 2000}),
        ("cases ~ z * x + heat + offset(log(pop))", {"rasters": {"z": Z}, "tilt_spatial": True, "phi": 2000}),
        ("cases ~ 1", {"spatial": False, "nugget": True}),
    ],
)
def test_a_forecast_is_a_fit_with_those_counts_missing(formula, options):
    found = over_time(PAST, formula, **options).forecast(FUTURE, thresholds=[1.3])
    exact = over_time(pd.concat([PAST, FUTURE]), formula, **options).predict([1.3], counts=True).sel(time=NEW)
    assert_agree(found, exact, 0.03, 0.07)


@pytest.mark.parametrize(("engine", "persistent"), [("blocks", True), ("series", False), ("series", True)])
def test_the_sparse_engines_forecast_as_the_dense_one(engine, persistent, tune):
    exact = over_time(pd.concat([PAST, FUTURE]), persistent=persistent, nugget=True).predict([1.3], counts=True)
    if engine == "series":
        tune(most_block_work=0)
    sparse = over_time(control=SPARSE, persistent=persistent, nugget=True)
    assert ("for long series" in sparse.summary()) == (engine == "series")
    assert ("with a persistent field" in sparse.summary()) == persistent
    assert_agree(sparse.forecast(FUTURE, thresholds=[1.3]), exact.sel(time=NEW), 0.1, 0.1)


def test_a_markov_forecast_is_exact_and_needs_no_draws():
    later = FUTURE.query("t > 6")
    plain = over_time(nugget=True)
    found = plain.forecast(later, thresholds=[1.3], reference=0.01)
    assert "draws" not in plain._data.runner.computed
    exact = over_time(pd.concat([PAST, later]), nugget=True).predict([1.3], 0.01, counts=True)
    assert_agree(found, exact.sel(time=[12, 14]), 1e-3, 1e-3)


def test_the_two_fields_are_those_of_dense_algebra(fit):
    estimate = fit.params["estimate"]
    stored = fit._data.estimate.posterior
    precision, alpha = (each[fit._data.places].ravel() for each in (stored.precision, stored.alpha))
    space = sda.correlation(REGIONS, estimate["phi"], control=DENSE).to_numpy()
    times = np.unique(PAST["t"])
    covariances = {
        "persistent_rr": estimate["sigma2_persistent"] * np.kron(space, np.ones((9, 9))),
        "changing_rr": estimate["sigma2"] * np.kron(space, np.exp(-np.abs(times[:, None] - times) / estimate["nu"])),
    }
    marginal = sum(covariances.values()) + np.diag(1 / precision)
    predicted = fit.predict()
    assert predicted["persistent_rr"].dims == ("region",)
    for name, covariance in covariances.items():
        sd = np.sqrt(np.diag(covariance - covariance @ np.linalg.solve(marginal, covariance)))
        lower, upper, mean = (
            np.log(predicted[name + end].broadcast_like(predicted["rate"])).to_numpy().ravel()
            for end in ("_lower", "_upper", "")
        )
        np.testing.assert_allclose((lower + upper) / 2, covariance @ alpha, atol=1e-4)
        np.testing.assert_allclose((upper - lower) / 3.92, sd, rtol=0.05)
        np.testing.assert_allclose(mean, covariance @ alpha + sd**2 / 2, atol=0.005)


def test_intervals_of_counts_match_simulated_counts(fit):
    predicted = fit.predict(counts=True)
    counts = np.random.default_rng(0).poisson(fit.sample(8000)["fitted"])
    for name, level in (("count_lower", 0.025), ("count_upper", 0.975)):
        bound = predicted[name].to_numpy()
        assert (counts <= bound).mean(axis=0).min() > level - 0.007
        assert (counts < bound).mean(axis=0).max() < level + 0.007
        assert predicted[name].attrs["units"] == "count"
    assert "count_lower" not in fit.predict()
    with pytest.raises(sda.InputError, match="counts must be True or False"):
        fit.predict(counts="yes")


def test_a_large_result_is_lazy_with_the_same_values(fit, tune):
    eager = fit.predict([1.0, 2.0], counts=True)
    tune(most_eager_sites=100, sites_in_chunk=60)
    lazy = fit.predict([1.0, 2.0], counts=True)
    assert all(isinstance(array.data, da.Array) for array in lazy.data_vars.values() if "time" in array.dims)
    assert lazy["count_upper"].data.npartitions > 1
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), eager)


def test_changing_a_result_leaves_the_fit_alone(fit):
    before = fit.predict().copy(deep=True)
    for array in fit.predict().data_vars.values():
        array *= 0
    xr.testing.assert_identical(fit.predict(), before)


def test_every_form_of_the_table_gives_the_same_forecast(fit, tmp_path):
    plain = fit.forecast(FUTURE)
    FUTURE.assign(id=FUTURE["id"].astype(int)).to_csv(tmp_path / "f.csv", sep=";", decimal=",", index=False)
    for table in (
        FUTURE.sample(frac=1, random_state=0),
        FUTURE.merge(REGIONS[["id"]].assign(pop=[f"{people:.0f} (p)" for people in REGIONS["pop"]])),
        FUTURE.set_index(["id", "t"]).to_xarray(),
        tmp_path / "f.csv",
        {"path": TABLE.drop(columns="cases").rename(columns={"id": "code"}), "id": "code", "where": {"t": NEW}},
    ):
        xr.testing.assert_allclose(fit.forecast(table), plain)
    counted = fit.forecast(TABLE[TABLE["t"].isin(NEW)])
    xr.testing.assert_equal(counted["rate"], plain["rate"])
    assert counted["observed"].sum() == TABLE["cases"].sum() - PAST["cases"].sum()
    doubled = fit.forecast(FUTURE.merge(REGIONS[["id"]].assign(pop=2 * REGIONS["pop"])))
    np.testing.assert_allclose(doubled["fitted"], 2 * plain["fitted"])
    with pytest.warns(sda.FitWarning, match="1 region-times have no row"):
        partial = fit.forecast(FUTURE[1:])
    assert partial["count_upper"].isnull().sum() == partial["rate"].isnull().sum() == 1


def test_a_stored_fit_forecasts_with_or_without_its_reading(tmp_path):
    formula = "cases ~ x + kind + heat + offset(log(pop))"
    expected = over_time(formula=formula, store=tmp_path / "s.zarr").forecast(FUTURE)
    opened = sda.open_fit(tmp_path / "s.zarr")
    xr.testing.assert_identical(opened.forecast(FUTURE), expected)
    opened._data.facts["reading"] = migration._FACTS["reading"]
    with pytest.raises(sda.InputError, match="without the names of its columns"):
        opened.forecast(FUTURE)
    xr.testing.assert_allclose(opened.forecast(FUTURE, id="id", time="t"), expected)
    with pytest.raises(sda.InputError, match="needs 'heat'"):
        opened.forecast(FUTURE[["id", "t"]], id="id", time="t")


@pytest.mark.parametrize("spelling", ["%G%V", "%G-%V", "%Y-%m-%d"])
def test_new_times_are_read_as_the_fits_were(spelling):
    def dated(table):
        return table.assign(t=(pd.Timestamp("2023-10-30") + pd.to_timedelta(7 * table["t"], "D")).dt.strftime(spelling))

    options = {"formula": "cases ~ t + heat", "spatial": False}
    later = FUTURE.query("t > 6")
    found = over_time(dated(PAST), **options).forecast(dated(later))
    assert found["time"].dt.strftime("%F").to_numpy().tolist() == ["2024-01-22", "2024-02-05"]
    np.testing.assert_allclose(found["rate"], over_time(**options).forecast(later)["rate"], rtol=1e-6)


def test_a_year_and_a_month_are_times_and_terms():
    table = TABLE.assign(year=2020 + TABLE["t"] // 12, month=TABLE["t"] % 12 + 1)
    options = {"id": "id", "time": ["year", "month"], "spatial": False}
    fitted = sda.fit("cases ~ C(month)", REGIONS, table.query("t < 12"), **options)
    found = fitted.forecast(table.query("t == 14"))
    march = table.query("t == 2")["cases"]
    np.testing.assert_allclose(found["rate"], march.mean() * np.exp(0.5 / march.sum()), rtol=1e-6)
    with pytest.raises(sda.InputError, match=r"C\(month\) has the level 1, which the fit has not seen"):
        fitted.forecast(table.query("t == 12"))


def test_an_id_is_forecast_on_its_last_polygon():
    rows = REGIONS.merge(PAST)
    rows = rows[(rows["id"] != "0001") | (rows["t"] < 8)].copy()
    rows.loc[(rows["id"] == "0000") & (rows["t"] >= 8), "geometry"] = merged = REGIONS[:2].union_all()
    later = FUTURE.query("t > 6 and id != '0001'")
    found = over_time(None, regions=rows).forecast(later, thresholds=[1.3])
    last = rows.query("t == 11").drop(columns=["t", "cases", "heat"]).merge(later)
    exact = over_time(None, regions=pd.concat([rows, last])).predict(counts=True).sel(time=[12, 14])
    np.testing.assert_allclose(found["rate"], exact["rate"], rtol=1e-3)
    assert found["rate"].sel(region="0001").isnull().all()
    assert sda.to_geodataframe(found).geometry[0].equals(merged)


def test_what_a_forecast_lacks_is_named(fit):
    changing = over_time(PAST.assign(people=100 + PAST["t"]), "cases ~ kind + offset(log(people))", spatial=False)
    ready = FUTURE.assign(people=100.0)
    for model, table, message in [
        (fit, FUTURE.drop(columns="heat"), "needs 'heat' at the new times"),
        (fit, FUTURE.assign(heat=FUTURE["heat"].mask(FUTURE.index == 10)), "'heat'.* missing .*0000 at 12"),
        (fit, FUTURE.assign(heat="warm"), "must hold numbers"),
        (fit, FUTURE.assign(heat=FUTURE["heat"].mask(FUTURE.index == 10, np.inf)), "heat is not finite"),
        (fit, TABLE, "times that the fit has too: 1, 2"),
        (fit, pd.concat([FUTURE, FUTURE[:1]]), "more than one row.*0000 at 6"),
        (fit, FUTURE.replace({"id": {"0003": "9999"}}), "no polygon: 9999"),
        (fit, FUTURE.query("t == 6").assign(t="2024-01-01"), "the fit's run from 1 to 11"),
        (changing, FUTURE, r"needs 'people' at the new times, for offset\(log\(people\)\)"),
        (changing, FUTURE.assign(people=-1), "exposure .* is negative"),
        (changing, ready.assign(kind="port"), "level port, which the fit has not seen"),
        (quick_fit(lattice(4), spatial=False), FUTURE, "needs a fit over time"),
        (over_time(PAST.query("t == 1")), FUTURE, "one time"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            model.forecast(table)
    assert changing.forecast(ready.assign(kind="07"))["rate"].std() < 1e-12
    with pytest.raises(sda.InputError, match="has no raster"):
        fit.forecast(FUTURE, {"z": Z})


def test_a_variance_at_zero_has_its_own_message():
    still = TABLE.assign(cases=TABLE.groupby("id")["cases"].transform("first"))
    summary = over_time(still, "cases ~ 1", persistent=True).summary()
    assert "sigma2 is at zero" in summary
    assert "sigma2_persistent is at zero" not in summary
    swings = TABLE.assign(cases=np.where((TABLE["id"] < "0012") ^ (np.arange(300) % 2 == 0), 10, 30))
    assert "sigma2_persistent is at zero" in over_time(swings, "cases ~ 1", persistent=True).summary()
    flat = over_time(TABLE.assign(cases=5), "cases ~ 1", persistent=True)
    assert flat.summary().count("is at zero") == 2
    np.testing.assert_allclose(flat.forecast(FUTURE.query("t == 6").assign(t=15))["rate"], 5, rtol=0.01)


def test_a_workflow_writes_a_forecast_and_intervals_of_counts(fit, tmp_path):
    REGIONS.to_parquet(tmp_path / "regions.parquet")
    PAST.rename(columns={"id": "code"}).to_csv(tmp_path / "past.csv", index=False)
    FUTURE.rename(columns={"id": "code"}).to_csv(tmp_path / "future.csv", index=False)
    (tmp_path / "w.toml").write_text(f"""
        [model]
        formula = "{FORMULA}"
        regions = "regions.parquet"
        table = {{ path = "past.csv", id = "code" }}
        id = "id"
        time = "t"
        nugget = true
        persistent = true
        priors = false
        tilt_spatial = false
        [control]
        points_per_region = 9
        [output]
        regions = "fitted.csv"
        counts = true
        forecast = "forecast.csv"
        forecast_table = "future.csv"
    """)
    assert main(["run", str(tmp_path / "w.toml")]) == 0
    for name, expected in (("fitted.csv", fit.predict(counts=True)), ("forecast.csv", fit.forecast(FUTURE))):
        written = pd.read_csv(tmp_path / name)
        np.testing.assert_array_equal(written["count_upper"], expected["count_upper"].to_numpy().ravel())
        np.testing.assert_allclose(written["persistent_rr"].unique(), expected["persistent_rr"], rtol=1e-6)
