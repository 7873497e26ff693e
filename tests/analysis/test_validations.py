"""Held-out scores equal those of a user's own refits, and nothing that is held out reaches them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from scipy import stats

import sdalgcp_dask as sda
from sdalgcp_dask.analysis.checking.validations import bisect

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

YEARS = [2001, 2002, 2003, 2004, 2005, 2006]
OFFSET = " + offset(log(pop))"
PREDICTION = ["fitted", "count_lower", "count_median", "count_upper"]
REGIONS = sda.simulate(16, seed=1).regions[["id", "geometry"]].assign(district=list("abcd") * 4)


def invented(ages=("all",)):
    rng = np.random.default_rng(3)
    table = pd.MultiIndex.from_product([REGIONS["id"], YEARS, ages], names=["id", "year", "age"]).to_frame(index=False)
    site = table.groupby(["id", "year"]).ngroup()
    table["pop"] = rng.integers(200, 900, len(table))
    table["x"] = rng.normal(size=site.max() + 1)[site]
    effect = rng.normal(0, 0.4, 16)[table.groupby("id").ngroup()] + rng.normal(0, 0.25, site.max() + 1)[site]
    chance = 0.03 * np.exp(0.3 * table["x"] + effect + 0.5 * (table["age"] == "old"))
    table["cases"] = rng.binomial(table["pop"], chance).astype(float)
    return table


def cube():
    west, south, east, north = REGIONS.total_bounds
    coords = {"time": YEARS, "y": np.linspace(north, south, 8), "x": np.linspace(west, east, 8)}
    values = np.random.default_rng(0).normal(size=(6, 8, 8)) + np.arange(6)[:, None, None] / 3
    return xr.DataArray(values, coords).rio.write_crs(REGIONS.crs)


def fitted(terms, table, engine="auto", **options):
    control = sda.Control(points_per_region=4, engine=engine)
    return sda.fit(f"cases ~ {terms}", REGIONS, table, id="id", time="year", control=control, **options)


MODELS = [
    ("scale(x)" + OFFSET, {"engine": "sparse"}),
    ("ns(x, df=2) + lag(x, 1)" + OFFSET, {"family": "negative_binomial", "spatial": False}),
    ("smooth(year) + (1 | id) + (1 | district)", {"family": "binomial", "trials": "pop", "spatial": False}),
    ("age * scale(x)" + OFFSET, {"strata": "age", "spatial": False, "nugget": True}),
    ("ns(heat, df=2)" + OFFSET, {"rasters": {"heat": cube()}, "spatial": False, "nugget": True}),
    ("x" + OFFSET, {"priors": True, "spatial": False, "nugget": True}),
]


def table_for(options):
    return invented(("old", "young") if "strata" in options else ("all",))


@pytest.mark.parametrize(("terms", "options"), MODELS)
def test_a_fold_is_a_fit_with_its_counts_blank(terms, options):
    table = table_for(options)
    scores = fitted(terms, table, **options).cross_validate(folds=2)
    held = scores["region"][scores["fold"] == 1].to_numpy()
    is_held = table["id"].isin(held)
    blank = table.assign(cases=table["cases"].mask(is_held))
    wanted = fitted(terms, blank, suppressed={"": "missing"}, **options).predict(counts=True)
    own = scores.sel(region=held)
    np.testing.assert_allclose(own["fitted"], wanted["fitted"].sel(region=held), rtol=0.01)
    np.testing.assert_allclose(own["count_upper"], wanted["count_upper"].sel(region=held), rtol=0.01, atol=1)
    changed = fitted(terms, table.assign(cases=table["cases"] + 40 * is_held), **options).cross_validate(folds=2)
    xr.testing.assert_equal(changed[PREDICTION].sel(region=held), own[PREDICTION])
    assert changed["log_score"].sel(region=held).mean() < own["log_score"].mean()


@pytest.mark.parametrize(("terms", "options"), MODELS)
def test_an_origin_is_a_forecast_from_the_times_before_it(terms, options):
    table = table_for(options)
    scores = fitted(terms, table, **options).backtest([2004], horizon=2)
    is_later = table["year"] > 2004
    wanted = fitted(terms, table[~is_later], **options).forecast(table[is_later])
    np.testing.assert_allclose(scores["fitted"][0].T, wanted["fitted"], rtol=0.01)
    np.testing.assert_array_equal(scores["observed"][0].T, wanted["observed"])


@pytest.mark.parametrize("refit", [True, False])
def test_later_counts_and_covariates_do_not_reach_a_forecast(refit):
    table = invented()
    other = table.assign(cases=table["cases"] + 30 * (table["year"] > 2004), x=table["x"] + 9 * (table["year"] > 2005))
    found = [
        fitted("smooth(x, k=5)" + OFFSET, each, spatial=False, nugget=True).backtest([2003, 2004], refit=refit)
        for each in (table, other)
    ]
    xr.testing.assert_equal(found[0][PREDICTION], found[1][PREDICTION])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("validated") / "fit.zarr"
    return fitted("x" + OFFSET, invented(), store=path), path


def test_a_window_forgets_older_times():
    table = invented()
    scores = fitted("x" + OFFSET, table, priors=False).backtest([2005, 2004], horizon=2, window=3)
    recent = fitted("x" + OFFSET, table[table["year"].between(2003, 2005)], priors=False)
    wanted = recent.forecast(table[table["year"] == 2006])
    np.testing.assert_allclose(scores["fitted"].sel(origin=2005, step=1), wanted["fitted"][:, 0], rtol=0.01)
    np.testing.assert_array_equal(scores["time"], [[2005, 2006], [2006, np.nan]])
    assert scores["rps"].sel(origin=2005, step=2).isnull().all()


@pytest.mark.parametrize("window", [None, 3])
def test_updates_follow_the_new_counts(window):
    """With no covariance parameter, an update is a refit."""
    fit = fitted("heat" + OFFSET, invented(), spatial=False, rasters={"heat": cube()})
    updated, refitted = (fit.backtest(YEARS[1:5], window=window, refit=refit) for refit in (False, True))
    np.testing.assert_allclose(updated["fitted"], refitted["fitted"], rtol=1e-3)


def test_the_log_score_is_that_of_a_mixture_of_poissons():
    table = invented()
    scores = fitted("1" + OFFSET, table, spatial=False).cross_validate(by="year")
    rest = table[table["year"] != 2001]
    first = table[table["year"] == 2001]
    log_rates = np.log(rest["cases"].sum() / rest["pop"].sum()) + stats.norm.ppf(np.arange(0.0005, 1, 0.001)) / np.sqrt(
        rest["cases"].sum()
    )
    wanted = stats.poisson.pmf(first["cases"], np.outer(np.exp(log_rates), first["pop"])).mean(axis=0)
    np.testing.assert_allclose(scores["log_score"].sel(time=2001), np.log(wanted), atol=0.01)
    np.testing.assert_array_equal(scores["fold"][0], YEARS)


def test_a_suppressed_count_has_the_log_score_of_its_interval():
    table = invented()
    table["cases"] = table["cases"].astype(int).astype(str).mask(table["cases"] < 10, "<10")
    scores = fitted("x" + OFFSET, table, spatial=False, nugget=True, suppressed={"<10": (0, 9)}).cross_validate(2)
    hidden = scores["observed"].isnull()
    assert hidden.sum() == (table["cases"] == "<10").sum() > 0
    assert scores["log_score"].notnull().all()
    assert scores["log_score"].where(hidden).mean() > scores["log_score"].where(~hidden).mean()
    np.testing.assert_array_equal(scores["rps"].isnull(), hidden)


@pytest.mark.parametrize(
    "options", [{}, {"family": "negative_binomial"}, {"family": "binomial", "trials": "pop"}, {"nugget": True}]
)
def test_a_stratum_whose_cases_are_all_held_out_is_scored_by_jeffreys_posterior(options):
    table = invented(("old", "young"))
    is_young = table["age"] == "young"
    table.loc[is_young, "cases"] = np.pad([3, *[0] * 11, 1], (0, is_young.sum() - 13))
    terms = "1" if "trials" in options else "1" + OFFSET
    options = {"spatial": False, "priors": False} | options
    scores = fitted(terms, table, strata="age", **options).cross_validate(by="year")["log_score"]
    assert np.isfinite(scores).all()
    of_old = fitted(terms, table[~is_young], **options).cross_validate(by="year")["log_score"]
    held = table[is_young & (table["year"] == 2001)]
    rest = table[is_young & (table["year"] != 2001)]["pop"].sum()
    people = held["pop"].to_numpy(float)
    if "nugget" in options:
        old = table[~is_young]
        people *= (old["cases"] / old["pop"])[old["year"] == 2001].to_numpy() * old["pop"].sum() / old["cases"].sum()
    wanted = stats.nbinom.logpmf(held["cases"], 0.5, rest / (rest + people))
    found = (scores - of_old).sel(time=2001).to_numpy()
    # The formula is for a known rate. Here each case also says something of its site's own.
    of_a_case = 0.03 if options == {"spatial": False, "priors": False} else 1
    assert (np.abs(found - wanted) < 0.01 + of_a_case * held["cases"]).all()


def test_a_level_that_is_held_out_whole_is_not_scored():
    table = invented()
    fit = fitted("district" + OFFSET, table, spatial=False)
    groups = REGIONS.set_index("id")["district"].eq("a").astype(int) * 2
    groups[groups == 0] = np.arange(12) // 6
    with pytest.warns(UserWarning, match="not scored"):
        scores = fit.cross_validate(by=groups)
    np.testing.assert_array_equal(scores["log_score"].isnull().all("time"), REGIONS["district"] == "a")
    with pytest.raises(sda.InputError, match="No count can be scored"):
        fit.cross_validate(by="district")


def test_folds_resume_and_are_reused_from_the_store(stored):
    fit, path = stored
    first = fit.cross_validate(by="district")
    np.testing.assert_array_equal(first["fold"], REGIONS["district"])
    shutil.rmtree(next(path.glob("stages/folds/*/2")))
    opened = sda.open_fit(path)
    for computed in (1, 1):
        xr.testing.assert_identical(opened.cross_validate(by="district"), first)
        assert opened._data.runner.computed["folds"] == computed


def test_scores_appear_in_comparisons_and_reports(stored, tmp_path):
    fits = {"field": stored[0], "none": fitted("x" + OFFSET, invented(), spatial=False)}
    scores = {label: fit.backtest([2004, 2005], refit=False) for label, fit in fits.items()}
    table = sda.compare(fits)
    assert table["backtest_rps"].to_dict() == pytest.approx(
        {key: each["rps"].mean().item() for key, each in scores.items()}
    )
    gaps = scores["none"]["log_score"] - scores["field"]["log_score"]
    assert table["delta_backtest"].to_dict() == pytest.approx({"field": 0, "none": gaps.mean().item()})
    stored[0].cross_validate(by="district")
    assert sda.compare(fits)["cv_rps"].isna().tolist() == [False, True]
    fits["none"].backtest([2004, 2005], window=2)
    fits["none"].backtest([2004, 2005], refit=False)
    assert sda.compare(fits).attrs["backtest"] == table.attrs["backtest"]
    fits["none"].backtest(2005)
    with pytest.warns(UserWarning, match="'none' has newer scores"):
        sda.compare(fits)
    fits["none"].report(tmp_path / "report.html", hide_below=0)
    assert scores["none"].attrs["held_out"].split(",")[0] in (tmp_path / "report.html").read_text()


def test_blocks_are_compact_and_even():
    centres = np.indices((12, 8)).reshape(2, -1).T.astype(float)
    blocks = bisect(centres, 6)
    assert np.bincount(blocks).tolist() == [16] * 6
    assert max(np.ptp(centres[blocks == each], axis=0).max() for each in range(6)) <= 5


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("cross_validate", {"folds": 1}, "from 2 to 16"),
        ("cross_validate", {"folds": 3, "by": "district"}, "leave folds out"),
        ("cross_validate", {"by": "distrct"}, "district"),
        ("cross_validate", {"by": "age"}, "one value"),
        ("cross_validate", {"by": 3}, "name of a column"),
        ("backtest", {"origins": [1999]}, "the fit's times are"),
        ("backtest", {"origins": []}, "at least one"),
        ("backtest", {"origins": 2006}, "nothing follows"),
        ("backtest", {"origins": 2001}, "2 or more times"),
        ("backtest", {"origins": 2004, "horizon": 0}, "horizon"),
        ("backtest", {"origins": 2004, "refit": "no"}, "True or False"),
    ],
)
def test_bad_requests_are_refused(stored, method, arguments, message):
    with pytest.raises(sda.InputError, match=message):
        getattr(stored[0], method)(**arguments)
