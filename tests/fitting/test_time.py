"""Counts over time, and suppressed counts."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from studies import FORMULA, QUICK, assert_same, blocks, lattice, monitors, panel, quick_fit, raster, raster_study

import sdalgcp_dask as sda

REGIONS = lattice(6).drop(columns="cases")
TABLE = panel(REGIONS)


def over_time(table=TABLE, regions=REGIONS, formula=FORMULA, **options):
    return quick_fit(regions, formula, table=table, id="id", time="year", **options)


@pytest.fixture(scope="module")
def fit():
    return over_time()


def test_the_likelihood_is_that_of_the_kronecker_covariance(fit):
    intercept, slope, sigma2, phi, nu = fit.params["estimate"]
    years = np.unique(TABLE["year"])
    counts = TABLE["cases"].to_numpy()
    covariance = sigma2 * np.kron(
        sda.correlation(REGIONS, phi, control=QUICK), np.exp(-np.abs(years[:, None] - years) / nu)
    )
    trend = np.repeat(np.log(REGIONS["pop"]) + intercept + slope * REGIONS["x"], 4).to_numpy()
    field = np.zeros(144)
    precision = np.linalg.inv(covariance)
    for _ in range(40):
        mean = np.exp(trend + field)
        field += np.linalg.solve(precision + np.diag(mean), counts - mean - precision @ field)
    laplace = (
        stats.poisson.logpmf(counts, mean).sum()
        - (field @ precision @ field + np.linalg.slogdet(np.eye(144) + covariance * mean)[1]) / 2
    )
    assert fit.loglik == pytest.approx(laplace, abs=0.1)


def test_every_form_of_the_table_gives_the_same_fit(fit):
    assert_same(fit, over_time(TABLE.sample(frac=1, random_state=0), REGIONS[::-1]))
    assert_same(fit, over_time(None, REGIONS.merge(TABLE)))
    assert_same(fit, quick_fit(REGIONS.merge(TABLE), time="year"))
    assert_same(fit, over_time(TABLE.set_index(["id", "year"]).to_xarray().rename(id="region")))
    assert_same(fit, over_time(control=sda.Control(engine="sparse", points_per_region=16)), 0.01)


@pytest.mark.parametrize(
    "spelling", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ"]
)
def test_dates_give_nu_in_days(fit, spelling):
    dates = pd.Timestamp("2020-01-05") + pd.to_timedelta(7 * (TABLE["year"] - 2001), "D")
    dated = over_time(TABLE.assign(year=dates if spelling is None else dates.dt.strftime(spelling)))
    assert_same(dated, fit, 1e-4, scale=np.array([1, 1, 1, 1, 7]))
    assert dated.predict()["time"][1] == np.datetime64("2020-01-12")
    assert "nu (days)" in dated.summary()


def test_bad_times_are_refused():
    for table, message in [
        (TABLE.assign(year=[f"0{year - 2000}/06/2020" for year in TABLE["year"]]), "ambiguous"),
        (TABLE.assign(year=TABLE["year"].where(TABLE.index != 4)), "missing in data rows 5"),
        (pd.concat([TABLE, TABLE[:1]]), "repeated in 1 rows.*at one time: 0000"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            over_time(table)


def test_one_time_gives_the_spatial_fit():
    once = TABLE[TABLE["year"] == 2002]
    assert_same(over_time(once), quick_fit(REGIONS, table=once, id="id"))
    assert over_time(once).predict()["rate"].dims == ("region", "time")


def test_absent_rows_and_future_times_are_predicted_with_wider_intervals(fit):
    future = pd.DataFrame({"id": REGIONS["id"], "year": 2007, "cases": np.nan})
    forecast = over_time(pd.concat([TABLE, future]))
    np.testing.assert_allclose(forecast.params, fit.params, rtol=2e-3)
    width = np.log(forecast.predict()["rate_upper"] / forecast.predict()["rate_lower"])
    assert (width.sel(time=2007) > width.sel(time=2005)).all()
    absent = over_time(TABLE.drop([5, 30]))
    blank = over_time(TABLE.assign(cases=TABLE["cases"].drop([5, 30])))
    np.testing.assert_allclose(absent.predict()["fitted"], blank.predict()["fitted"])
    assert "2 region-times have no row" in absent.summary()
    cube = REGIONS[["id", "x", "pop"]].merge(TABLE).drop([5, 30]).set_index(["id", "year"]).to_xarray()
    assert_same(absent, over_time(cube, REGIONS[["id", "geometry"]]))


def test_every_result_gains_the_time_dimension(tmp_path):
    z = raster_study(6)[1]
    table = TABLE.assign(trend=TABLE["year"] - 2003)
    layers = {"rasters": {"r": z}, "covariates": {"z": monitors(6)}, "population": raster(np.ones((6, 6)), 1000)}
    fit = over_time(table, formula="cases ~ x + z + r * trend + offset(log(pop))", nugget=True, **layers)
    cells = sda.partition(REGIONS, 2, 5)
    surface = fit.predict_surface(like=z, thresholds=[1]).compute()
    assert surface["exceedance"].dims == ("threshold", "time", "y", "x")
    explained = np.log(surface["rate"] / surface["adjusted_rr"]).to_numpy()
    beta = fit.params["estimate"]
    left = explained[3] - explained[0] - 4 * (beta["trend"] + beta["r:trend"] * z.to_numpy())
    # What is left makes each region add up, and is the same all over it.
    np.testing.assert_allclose(np.ptp(blocks(left, 6), axis=1), 0, atol=1e-4)
    np.testing.assert_allclose(left, 0, atol=0.1)
    np.testing.assert_allclose(fit.aggregate(cells)["fitted"].sum("region"), fit.predict()["fitted"].sum("region"))
    assert fit.residuals(cells)["residual"].shape == (3, 10, 4)
    assert fit.check()["pit"].shape == fit.sample(1)["rate"].shape[1:] == (36, 4)
    assert len(sda.to_geodataframe(fit.predict())) == 144
    assert [ax.get_title() for ax in fit.plot()] == ["2001", "2002", "2004", "2005"]
    assert fit.plot("adjusted_rr", time=2004, resolution=500).get_title() == "2004"
    page = fit.report(tmp_path / "r.html", hide_below=0).read_text()
    assert "at 4 times" in page
    listed = re.findall(r"<tr>\s*<th[^>]*>([^<]+)</th>\s*<td", page.split("<h2>Highest risks")[1].split("<h2>")[0])
    peaks = fit.predict()["relative_risk_lower"].max("time").to_series()
    assert listed == [str(region) for region in peaks[peaks > 1].nlargest(15).index]
    with pytest.raises(sda.InputError, match="varies in time"):
        over_time(table, formula="cases ~ r * trend", rasters={"r": z}, tilt_spatial=True)


def test_a_space_time_surface_has_the_exact_variance(fit):
    stored = fit._data
    _, _, sigma2, phi, nu = fit.params["estimate"]
    points = sda.candidate_points(REGIONS, control=QUICK)
    place = np.array([502_300.0, 5_003_100.0])
    cross = (
        (np.exp(-np.hypot(points["x"] - place[0], points["y"] - place[1]) / phi) * points["weight"])
        .groupby("region")
        .sum()
    )
    time = np.exp(-np.abs(stored.times[:, None] - stored.times) / nu)
    noise = 1 / stored.estimate.stage.read(0)["precision"][stored.places].ravel()
    cross = sigma2 * np.kron(cross.to_numpy(), time)
    variance = sigma2 - np.diag(
        cross
        @ np.linalg.solve(
            sigma2 * np.kron(sda.correlation(REGIONS, phi, control=QUICK), time) + np.diag(noise), cross.T
        )
    )
    found = fit.predict_at(place)
    np.testing.assert_allclose(
        np.log(found["adjusted_rr_upper"] / found["adjusted_rr_lower"])[0] / 3.92, np.sqrt(variance), rtol=0.015
    )


def test_a_series_too_large_for_the_machine_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("sdalgcp_dask.core.machine.free_memory", lambda: 5e8)
    regions = lattice(22).drop(columns="cases")
    table = pd.DataFrame({"id": np.repeat(regions["id"], 1000), "year": np.tile(np.arange(1000), 484), "cases": 1})
    with pytest.raises(sda.InputError, match=r"1,000 times needs about [\d,.]+ [MG]B of memory.*group the times"):
        over_time(table, regions)


def test_suppressed_counts_are_intervals_in_the_likelihood():
    regions = lattice(cases=4, sd=0)
    hidden = regions["cases"].between(1, 4)
    exposure = regions["pop"]

    def minus_loglik(beta):
        count = stats.poisson(exposure * np.exp(beta[0] + beta[1] * regions["x"]))
        return -np.where(hidden, np.log(count.cdf(4) - count.cdf(0)), count.logpmf(regions["cases"])).sum()

    best = optimize.minimize(minus_loglik, [-5.6, 0.4], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    for mark, suppressed in [
        ("1-4", None),
        ("*", (1, 4)),
        ("Suppressed", (1, 4)),
        ("<5", (1, 4)),
        ("1 \u2013 4", (0, 9)),
    ]:
        fit = sda.fit(
            FORMULA,
            regions.assign(cases=regions["cases"].astype(object).mask(hidden, mark)),
            spatial=False,
            suppressed=suppressed,
        )
        np.testing.assert_allclose(fit.params["estimate"], best.x, atol=1e-6)
        assert fit.loglik == pytest.approx(-best.fun)
    mean = (exposure * np.exp(best.x[0] + best.x[1] * regions["x"])).to_numpy()[hidden, None]
    chances = stats.poisson.pmf([1, 2, 3, 4], mean)
    imputed = chances @ [1, 2, 3, 4] / chances.sum(axis=1)
    np.testing.assert_allclose(fit.check()["observed"][hidden.to_numpy()], imputed)
    assert fit.predict().attrs["overall_rate"] == pytest.approx(
        (imputed.sum() + regions["cases"][~hidden].sum()) / exposure.sum()
    )
    with pytest.raises(sda.InputError, match=r"suppressed=\(low, high\)"):
        sda.fit(FORMULA, regions.assign(cases=regions["cases"].astype(object).mask(hidden, "*")))


def test_suppression_over_time_stays_near_the_full_fit(fit):
    hidden = over_time(TABLE.assign(cases=TABLE["cases"].astype(object).mask(TABLE["cases"] < 10, "<10")))
    assert np.abs((hidden.params["estimate"] - fit.params["estimate"]) / fit.params["se"]).max() < 1
    assert f"{(TABLE['cases'] < 10).sum()} counts suppressed" in hidden.summary()
    assert np.isfinite(hidden.residuals()["residual"]).all()
