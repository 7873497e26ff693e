"""Published pages give no small count away."""

import hashlib
import re
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from browsing import embedded
from scipy.spatial.distance import cdist
from scipy.stats import kstest
from stores.released_calls import unpack
from studies import (
    CRS,
    FORMULA,
    ORIGIN,
    PUBLISHED,
    QUICK,
    SIDE,
    WITH_Z,
    always_saving,
    lattice,
    panel,
    quick_fit,
    raster_study,
)

import sdalgcp_dask as sda
from sdalgcp_dask.analysis import protection
from sdalgcp_dask.analysis.disclosure import public_counts
from sdalgcp_dask.api.atlases import protected_fits
from sdalgcp_dask.api.point_pattern import read_pattern_request
from sdalgcp_dask.cli.entry import main

FLAT = PUBLISHED | {"spatial": False}
REGIONS = lattice(5, cases=5)
AREAS = REGIONS.drop(columns="cases")


def others(counts):
    """Every small count changes to another."""
    return np.where((counts > 0) & (counts < 5), counts % 4 + 1, counts)


def changed(table):
    return table.assign(cases=others(table["cases"]))


def atlas_of(fits, folder, **options):
    return sda.atlas(fits, folder / "atlas.html", **options).read_text("utf-8")


def fit_of(counts, regions=REGIONS, **options):
    return quick_fit(regions.assign(cases=counts), id="id", **FLAT | options)


@pytest.fixture
def refits(monkeypatch):
    made = []
    estimate = protection.estimate_study
    monkeypatch.setattr(protection, "estimate_study", lambda *given: made.append(1) or estimate(*given))
    return made


@pytest.fixture
def plotted_numbers(monkeypatch):
    """A figure is saved as a hash of the numbers in it, which is quicker than drawing it, and more exacting."""

    def save(figure, file, **_):
        for artist in figure.findobj():
            for getter in ("get_xydata", "get_array", "get_offsets", "get_text", "get_facecolor"):
                if hasattr(artist, getter):
                    file.write(hashlib.md5(str(np.asarray(getattr(artist, getter)()).tolist()).encode()).digest()[:2])

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", save)


def worked_back(layer, regions):
    """A reader's counts. At the mode, the log risks are a constant plus the covariance times (counts - fitted).

    The reader tries ranges, and finds the constant and the scale that best give the counts that are shown.
    """
    values = pd.DataFrame(layer["values"], dtype=float)
    is_shown = regions["cases"].eq(0) | regions["cases"].ge(5)
    fitted = values["relative_risk"] * values["expected"]
    logs = np.log(values["relative_risk"] * values["relative_risk_lower"] * values["relative_risk_upper"]) / 3
    places = shapely.get_coordinates(regions.centroid)[:, None] + SIDE * (np.indices((3, 3)).reshape(2, 9).T - 1) / 3
    distances = cdist(*[places.reshape(-1, 2)] * 2).reshape(len(regions), 9, len(regions), 9)
    tries = []
    for phi in SIDE * np.geomspace(0.3, 10, 25):
        given = np.column_stack([logs, np.ones(len(logs)), 1 / (fitted + 1)])
        columns = np.linalg.solve(np.exp(-distances / phi).mean(axis=(1, 3)), given)
        scales, misfit, *_ = np.linalg.lstsq(columns[is_shown], (regions["cases"] - fitted)[is_shown])
        tries.append((misfit[0], fitted + columns @ scales))
    return np.clip(np.rint(min(tries, key=lambda each: each[0])[1]), 1, 4)[~is_shown]


def test_a_linear_solve_works_the_counts_back_from_the_full_fit_but_only_guesses_by_default(tmp_path):
    regions = lattice(12, cases=3, sd=0.7)
    small = regions["cases"].between(1, 4)
    # These counts are dealt at random, so nothing but a leak does better than one in four.
    regions.loc[small, "cases"] = np.random.default_rng(1).permutation(np.arange(small.sum()) % 4 + 1)
    fit = quick_fit(regions, "cases ~ offset(log(pop))", **PUBLISHED)
    right = {}
    for limit in (0, 5):
        layer = embedded(fit.atlas(tmp_path / "atlas.html", hide_below=limit))["layers"][0]
        right[limit] = (worked_back(layer, regions) == regions["cases"][small]).mean()
    assert right[0] > 0.95
    assert right[5] < 0.25 + 2 * np.sqrt(0.25 * 0.75 / small.sum())


def test_the_page_is_that_of_a_fit_to_intervals_and_keeps_zeros(tmp_path):
    counts = REGIONS["cases"].mask(REGIONS.index == 12, 0)
    page = embedded(quick_fit(REGIONS.assign(cases=counts), **PUBLISHED).atlas(tmp_path / "atlas.html"))
    assert "any count of 1 to 4 is given only as that range" in (tmp_path / "atlas.html").read_text("utf-8")
    by_hand = quick_fit(REGIONS.assign(cases=counts.astype(object).mask(counts.between(1, 4), "1-4")), **PUBLISHED)
    assert page == embedded(by_hand.atlas(tmp_path / "atlas.html", hide_below=0))
    (layer,) = page["layers"]
    assert 0 in layer["values"]["observed"]
    assert layer["values"]["observed"] == [None if 0 < count < 5 else count for count in counts]
    assert layer["ranges"] == {str(row): [1, 4] for row in np.flatnonzero(counts.between(1, 4))}


def by_age():
    rng = np.random.default_rng(0)
    return pd.concat(
        [REGIONS[["id"]].assign(age=age, pop=REGIONS["pop"] + age, cases=rng.poisson(age, 25)) for age in (1, 3, 8)]
    )


def series():
    return panel(AREAS).assign(cases=lambda rows: rows["cases"] // 5)


def with_raster(change):
    regions, z = raster_study(5)
    return quick_fit(change(regions.assign(cases=regions["cases"] // 8)), WITH_Z, rasters={"z": z}, **FLAT)


MODELS = {
    "default": lambda change: sda.fit(FORMULA, change(REGIONS), control=QUICK),
    "profile": lambda change: quick_fit(change(REGIONS), phi=[1000, 2000, 4000], **PUBLISHED),
    "negative binomial": lambda change: quick_fit(change(REGIONS), family="negative_binomial", **FLAT),
    "binomial": lambda change: quick_fit(
        change(REGIONS).assign(n=np.maximum(2 * REGIONS["cases"], 4).where(REGIONS["cases"] > 4, 4)),
        "cases ~ x",
        family="binomial",
        trials="n",
        **FLAT,
    ),
    "strata": lambda change: quick_fit(
        AREAS.drop(columns="pop"), table=change(by_age()), id="id", strata="age", **FLAT
    ),
    "time": lambda change: quick_fit(AREAS, table=change(series()), id="id", time="year", **FLAT),
    "raster": with_raster,
}


@pytest.mark.parametrize("model", MODELS)
def test_data_that_differ_only_in_hidden_counts_give_the_same_pages(model, tmp_path, plotted_numbers):
    fits = [MODELS[model](change) for change in (lambda table: table, changed)]
    assert len({atlas_of(fit, tmp_path, hide_below=0) for fit in fits}) == 2
    assert len({atlas_of(fit, tmp_path) for fit in fits}) == 1
    reports = {fit.report(tmp_path / "report.html").read_text("utf-8") for fit in fits}
    assert len(reports) == 1
    assert fits[0].provenance["fingerprint"] not in reports.pop()


def test_the_report_has_no_warning_or_score_that_saw_the_counts(tmp_path, plotted_numbers):
    with pytest.warns(sda.FitWarning, match="flag"):
        fit = fit_of(REGIONS["cases"].astype(str).mask(REGIONS.index == 0, "3 p"))
    fit.cross_validate(2)
    full, public = (fit.report(tmp_path / "r.html", hide_below=limit).read_text("utf-8") for limit in (0, 5))
    for section in ("<h2>Warnings", "<h2>Held-out scores"):
        assert section in full
        assert section not in public
    assert "any count of 1 to 4" in public
    assert "any count of 1 to 4" not in full


def test_the_reports_table_gives_a_raised_small_count_as_a_range_with_no_ratio(tmp_path, plotted_numbers):
    fit = fit_of(MEN % 4 + 1, REGIONS.assign(pop=100.0))
    page = fit.report(tmp_path / "report.html", reference=1e-4).read_text("utf-8")
    rows = re.findall(r"<tr><th>\d{4}</th><td>(.*?)</td><td>.*?</td><td>(.*?)</td>", page)
    assert rows == [("1 to 4", "-")] * 15
    assert "Observed over expected" not in page


def test_a_point_patterns_pages_tell_neither_where_nor_how_many_events_are_in_a_cell(tmp_path, plotted_numbers):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, 25)
    z = raster_study(5)[1]
    window = gpd.GeoSeries([shapely.box(*ORIGIN, *ORIGIN + 5 * SIDE)], crs=CRS)
    pages = set()
    for each in (counts, others(counts)):
        places = np.repeat(REGIONS.bounds.to_numpy()[:, :2], each, axis=0) + rng.uniform(0, SIDE, (each.sum(), 2))
        events = gpd.GeoSeries(shapely.points(places), crs=CRS)
        fit = sda.fit_points("~ z", events, window, rasters={"z": z}, resolution=SIDE, spatial=False)
        pages.add(atlas_of(fit, tmp_path) + fit.report(tmp_path / "report.html").read_text("utf-8"))
    assert len(pages) == 1


def test_the_default_size_of_a_cell_does_not_tell_how_many_events_there_are():
    events = gpd.GeoSeries(shapely.points(np.random.default_rng(0).uniform(0, 1000, (230, 2))), crs=CRS)
    window = gpd.GeoSeries([shapely.box(0, 0, 1000, 1000)], crs=CRS)
    first, second = (read_pattern_request("~ 1", events[:n], window, spatial=False).data.regions for n in (229, 230))
    np.testing.assert_array_equal(first.rings.bounds, second.rings.bounds)


def test_a_count_out_of_one_trial_is_hidden_even_if_it_is_zero(tmp_path):
    rows = panel(AREAS, (2001, 2002, 2003)).assign(n=lambda rows: np.where(rows.index < 6, 1, 500))
    pages = set()
    for first in (0, 1):
        rows.loc[:5, "cases"] = (first + np.arange(6)) % 2
        options = {"id": "id", "time": "year", "family": "binomial", "trials": "n", **FLAT}
        fit = quick_fit(AREAS, "cases ~ x", table=rows[rows["year"] < 2003], **options)
        pages.add(atlas_of(fit, tmp_path, forecast=fit.forecast(rows[rows["year"] == 2003])))
    assert len(pages) == 1
    assert embedded(tmp_path / "atlas.html")["layers"][0]["ranges"]["0"] == [0, 1]
    with pytest.raises(sda.InputError, match="single trial"):
        atlas_of(fit_of(MEN % 2, REGIONS.assign(n=1), formula="cases ~ 1", family="binomial", trials="n"), tmp_path)


def test_a_page_is_refused_if_most_hidden_counts_could_be_all_their_trials(tmp_path):
    trials = np.resize([2, 3, 4], len(REGIONS))
    options = {"formula": "cases ~ 1", "family": "binomial", "trials": "n"}
    rng = np.random.default_rng(0)
    with pytest.raises(sda.InputError, match="so few trials"):
        atlas_of(fit_of(rng.binomial(trials, 0.7), REGIONS.assign(n=trials), **options), tmp_path)
    assert atlas_of(fit_of(1 * (np.arange(len(trials)) < 2), REGIONS.assign(n=trials), **options), tmp_path)


def test_a_forecast_comes_from_the_protected_fit_and_hides_its_own_small_counts(tmp_path):
    later = REGIONS[["id", "cases"]].assign(year=2006)
    pages = set()
    for change in (lambda table: table, changed):
        fit = MODELS["time"](change)
        ahead = fit.forecast(change(later))
        pages.add(atlas_of(fit, tmp_path, forecast=ahead))
    assert len(pages) == 1
    values = embedded(tmp_path / "atlas.html")["layers"][0]["values"]
    assert values["observed"][-25:] == [None if 0 < count < 5 else count for count in later["cases"]]
    np.testing.assert_allclose(values["relative_risk"][-25:], ahead["relative_risk"][:, 0], rtol=0.2)
    with pytest.raises(sda.InputError, match="made again"):
        atlas_of(fit, tmp_path, forecast=xr.Dataset(ahead.data_vars, ahead.coords, ahead.attrs))


MEN = REGIONS["cases"].to_numpy()
WOMEN = lattice(5, seed=1, cases=9)["cases"].to_numpy()


@pytest.mark.parametrize("arrives", ["raw", "<5"])
@pytest.mark.parametrize("unknown", [0, np.arange(25) % 8 == 0])
def test_all_less_women_does_not_give_men(arrives, unknown, tmp_path):
    pages = set()
    for men, women in ((MEN, WOMEN), (others(MEN), WOMEN if np.any(unknown) else others(WOMEN))):
        counts = {"All": men + women + unknown, "Men": men, "Women": women, "Other": WOMEN[::-1] + 5}
        if arrives == "<5":
            counts = {name: np.where(each < 5, "<5", each.astype(str)) for name, each in counts.items()}
        fits = {name: fit_of(each) for name, each in counts.items()}
        fits["Women"] = quick_fit(REGIONS.assign(cases=counts["Women"])[::-1], id="id", **FLAT)
        pages.add(atlas_of(fits, tmp_path))
        everyone, _, _, other = embedded(tmp_path / "atlas.html")["layers"]
        assert not other["ranges"]
        for row in np.flatnonzero((men > 0) & (men < 5)):
            low, high = everyone["ranges"][str(row)]
            assert low <= (men + women + unknown)[row] <= high
            assert high - low >= 3
    assert len(pages) == 1 or (arrives == "<5" and np.any(unknown))


def test_fits_that_add_up_in_two_ways_leave_each_small_count_free():
    parts = np.random.default_rng(0).integers(20, 90, (2, 2, 25))
    parts[0, :, 7] = 1
    margins = [*parts.sum(axis=0), *parts.sum(axis=1), parts.sum(axis=(0, 1))]
    found = public_counts([fit_of(each)._data for each in margins], 4)
    is_open = np.array([(each.known[0] < each.known[1]).sum() for each in found])
    # The young, one sex and all: moving a case in and out of that corner changes no count that is shown.
    assert is_open[[2, 3, 4]].tolist() == [1, 0, 1]
    assert is_open[:2].sum() == 1


def test_a_group_that_has_no_fit_of_its_own_is_hidden_too(tmp_path):
    women = WOMEN + 5
    pages = {atlas_of({"All": fit_of(men + women), "Women": fit_of(women)}, tmp_path) for men in (MEN, others(MEN))}
    assert len(pages) == 1


def test_a_total_without_strata_does_not_give_a_stratum_away(tmp_path):
    pages = set()
    for table in (by_age(), changed(by_age())):
        stratified = quick_fit(AREAS.drop(columns="pop"), table=table, id="id", strata="age", **FLAT)
        pages.add(
            atlas_of({"By age": stratified, "Crude": fit_of(table.groupby("id")["cases"].sum().values)}, tmp_path)
        )
    assert len(pages) == 1


@pytest.mark.parametrize("strata", [(None, None), ("age", None), ("age", "age")])
def test_a_total_over_the_years_does_not_give_a_year_away(strata, tmp_path):
    def fit_by(table, time, strata):
        rows = table.groupby(["id", *filter(None, [time, strata])], as_index=False)[["cases", "pop"]].sum()
        return quick_fit(AREAS.drop(columns="pop"), table=rows, id="id", time=time, strata=strata, **FLAT)

    later = by_age().assign(year=2002, cases=lambda rows: rows["cases"] + 5)
    earlier = by_age().assign(year=2001, cases=lambda rows: rows["cases"] * (rows["age"] == 3))
    pages = set()
    for table in (pd.concat([earlier, later]), pd.concat([changed(earlier), later])):
        fits = {"By year": fit_by(table, "year", strata[0]), "All years": fit_by(table, None, strata[1])}
        pages.add(atlas_of(fits, tmp_path))
    assert len(pages) == 1


def test_the_same_cases_divided_in_another_way_do_not_give_a_stratum_away():
    ages = by_age().assign(cases=lambda rows: rows["cases"] + 20 * (rows["age"] > 1))
    total = ages.groupby("id")["cases"].sum().to_numpy()
    sexes = pd.concat(
        [AREAS[["id"]].assign(sex=sex, pop=AREAS["pop"] + sex, cases=(total + sex) // 2) for sex in (0, 1)]
    )
    fits = [
        quick_fit(AREAS.drop(columns="pop"), table=table, id="id", strata=strata, **FLAT)._data
        for table, strata in ((ages, "age"), (sexes, "sex"))
    ]
    first, second = (twin.hiding for twin in protection.protected(fits, 5))
    assert (first.low < first.high).any()
    np.testing.assert_array_equal([first.low, first.high], [second.low, second.high])


def test_the_total_of_many_rare_causes_keeps_its_rate():
    regions = lattice(30)
    causes = np.random.default_rng(0).poisson(regions["pop"] / 2000, (8, 900))
    fits = [fit_of(counts, regions)._data for counts in (causes.sum(axis=0), *causes)]
    total = protection.protected(fits, 5)[0]
    assert (total.hiding.high - total.hiding.low).mean() > 6
    assert total.estimate.overall_rate == pytest.approx(fits[0].estimate.overall_rate, rel=0.04)


def test_there_is_no_second_fit_without_a_small_count(tmp_path, refits):
    atlas_of(fit_of(np.where(MEN < 5, 0, MEN)), tmp_path)
    atlas_of(fit_of(np.where(MEN < 5, "<5", MEN.astype(str))), tmp_path)
    atlas_of(fit_of(MEN), tmp_path, hide_below=0)
    assert not refits


def test_the_second_fit_is_stored_and_spared_until_its_fit_is_replaced(tmp_path, refits):
    store = tmp_path / "s.zarr"
    page = atlas_of(quick_fit(REGIONS, store=store, **PUBLISHED), tmp_path)
    assert main(["prune", str(store)]) == 0
    assert atlas_of(sda.open_fit(store), tmp_path) == page
    assert atlas_of(sda.open_fit(store, control=sda.Control(seed=7)), tmp_path) == page
    assert len(refits) == 1
    (posterior,) = protection.protected([sda.open_fit(store)._data], 5)
    shutil.rmtree(store / posterior.estimate.stage.path)
    assert atlas_of(sda.open_fit(store), tmp_path) == page
    assert len(refits) == 2
    quick_fit(REGIONS.assign(cases=MEN + 5), store=store, overwrite=True, **FLAT)
    assert main(["prune", str(store)]) == 0
    assert not [path for path in (store / "stages/protected").iterdir() if path.is_dir()]


def test_a_store_that_cannot_be_written_gives_the_same_page(tmp_path, refits):
    fit = quick_fit(REGIONS, store=tmp_path / "s.zarr", **PUBLISHED)
    opened = sda.open_fit(always_saving(shutil.make_archive(str(tmp_path / "s"), "zip", tmp_path / "s.zarr")))
    assert atlas_of(opened, tmp_path) == atlas_of(opened, tmp_path) == atlas_of(fit, tmp_path)
    assert len(refits) == 2


@pytest.mark.parametrize("name", ["rasters", "events", "years"])
def test_a_fit_of_an_earlier_release_is_protected(name, tmp_path, refits):
    released = unpack("3f3db96", tmp_path)
    layer = embedded(sda.open_fit(released, name).atlas(tmp_path / "atlas.html", hide_below=20))["layers"][0]
    assert refits
    assert layer["isConverged"]
    assert [1, 19] in layer["ranges"].values()
    assert not set(layer["values"]["observed"]) & set(range(1, 20))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_true_model_stays_calibrated_when_most_of_its_strata_are_hidden(family):
    regions = lattice(16)[["id", "geometry"]]
    rng = np.random.default_rng(0)
    draw, options = {
        "poisson": (lambda: rng.poisson(1, 256), {}),
        "negative_binomial": (lambda: rng.negative_binomial(3, 0.75, 256), {}),
        "binomial": (lambda: rng.binomial(10, 0.1, 256), {"trials": "n"}),
    }[family]
    table = pd.concat(regions[["id"]].assign(age=age, n=10, cases=draw()) for age in range(12))
    fit = quick_fit(regions, "cases ~ 1", table=table, id="id", strata="age", family=family, **FLAT | options)
    assert kstest(protected_fits({"": fit}, 5)[""].check()["pit"], "uniform").pvalue > 0.01


def test_the_lowest_limit_still_hides_a_one(tmp_path):
    layer = embedded(fit_of(MEN).atlas(tmp_path / "atlas.html", hide_below=2))["layers"][0]
    assert layer["ranges"] == {str(row): [1, 2] for row in np.flatnonzero(np.isin(MEN, [1, 2]))}


@pytest.mark.parametrize("limit", [1, -1, 2.5, "5", True, 10_001])
def test_a_limit_that_cannot_be_kept_is_refused(limit, tmp_path):
    with pytest.raises(sda.InputError, match="hide_below must be"):
        fit_of(MEN).report(tmp_path / "report.html", hide_below=limit)
    assert not list(tmp_path.iterdir())
