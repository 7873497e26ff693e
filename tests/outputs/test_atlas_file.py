"""What the atlas's file holds, and what it must not."""

import base64
import re
import zlib

import numpy as np
import pandas as pd
import pytest
import shapely
from browsing import embedded
from studies import FORMULA, lattice, panel, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.geometry.rings import Rings, offsets_of
from sdalgcp_dask.outputs.atlas.outlines import snap_to_grid

REGIONS = lattice(4, cases=60)


@pytest.fixture(scope="module")
def series():
    regions = REGIONS.drop(columns="cases")
    return quick_fit(regions, table=panel(regions), id="id", time="year", spatial=False)


def layer_of(fit, tmp_path, **options):
    return embedded(fit.atlas(tmp_path / "atlas.html", **{"hide_below": 0} | options))["layers"][0]


def test_rounding_keeps_a_bound_on_its_side_of_one_and_every_digit_that_the_page_shows(series, tmp_path):
    predicted = series.predict()
    layer = layer_of(series, tmp_path, reference=predicted["rate_lower"].item(0) / 1.00002, per=1e6)
    assert layer["values"]["verdict"][0] == 1
    assert layer["values"]["relative_risk_lower"][0] == 1.00002
    np.testing.assert_allclose(layer["values"]["rate"], 1e6 * predicted["rate"].T.to_numpy().ravel(), atol=0.01)


@pytest.mark.parametrize(
    ("formula", "message"), [("cases ~ x", "no offset"), ("cases ~ offset(log(e))", "seems to be an expected count")]
)
def test_rates_for_a_unit_that_the_offset_cannot_count_are_warned_of(formula, message, tmp_path):
    fit = quick_fit(REGIONS.assign(e=REGIONS["cases"].mean()), formula, spatial=False)
    with pytest.warns(sda.FitWarning, match=message):
        fit.atlas(tmp_path / "atlas.html", unit="people")


def test_a_missing_count_keeps_its_estimate_and_has_no_range(tmp_path):
    fit = quick_fit(REGIONS.assign(cases=REGIONS["cases"].mask(REGIONS.index == 2)), spatial=False)
    layer = layer_of(fit, tmp_path, hide_below=2)
    assert layer["values"]["observed"][2] is None
    assert layer["ranges"] == {}
    np.testing.assert_allclose(layer["values"]["relative_risk"], fit.predict()["relative_risk"], rtol=1e-3)


def test_the_whole_maps_series_is_fitted_over_expected_against_the_stated_reference(series, tmp_path):
    layer = layer_of(series, tmp_path, reference=0.01, outcome="deaths", unit="people", per=1000)
    totals = series.predict(reference=0.01)[["fitted", "expected"]].sum("region")
    np.testing.assert_allclose(layer["whole"]["risk"], totals["fitted"] / totals["expected"], rtol=1e-3)
    assert layer["reference"] == "a fixed rate (10 deaths per 1,000 people)"
    assert layer["positions"] == [0, 0.25, 0.75, 1]


def test_a_binomials_rate_is_a_probability(tmp_path):
    fit = sda.fit("cases ~ x", REGIONS, family="binomial", trials="pop", spatial=False)
    layer = layer_of(fit, tmp_path)
    assert "each proportion" in layer["about"]["What is allowed for"]
    assert not re.search(r"\brisk", (tmp_path / "atlas.html").read_text("utf-8").split("<body")[1].split("<script")[0])
    assert layer["rates"][0]["label"] == "Probability, per 100 trials"
    np.testing.assert_allclose(layer["values"]["rate"], 100 * fit.predict()["rate"], rtol=1e-3)


def test_strata_give_standardised_rates_in_the_atlas_and_the_report(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # only the text is read
    young = REGIONS[["id", "pop"]].assign(age="young", pop=REGIONS["pop"] + 1, cases=REGIONS["cases"] // 3)
    table = pd.concat([young, REGIONS[["id", "pop", "cases"]].assign(age="old")])
    fit = quick_fit(REGIONS.drop(columns=["cases", "pop"]), table=table, id="id", strata="age", spatial=False)
    standard = {"young": 3, "old": 1}
    layer = layer_of(fit, tmp_path, standard=standard, unit="people")
    wanted = 1e5 * fit.predict(standard=standard)["standardised_rate_lower"]
    np.testing.assert_allclose(layer["values"]["standardised_rate_lower"], wanted, rtol=1e-3)
    assert layer["reference"].endswith("mix of age")
    page = fit.report(tmp_path / "report.html", standard=standard, hide_below=0).read_text("utf-8")
    assert f"<tr><th>age old</th><td>{fit.baselines.loc['old', 'estimate']:.4g}" in page
    assert "standardised rate per 100" in page


def test_a_suppressed_or_missing_stratum_leaves_a_range(tmp_path):
    young = REGIONS[["id", "pop"]].assign(age="young", cases=["1-4", None, "1-4", *[10] * 13])
    old = REGIONS[["id", "pop"]].assign(age="old", pop=REGIONS["pop"] + 1, cases=[50, 40, 2, *[30] * 13])
    table = pd.concat([young, old])
    fit = quick_fit(REGIONS.drop(columns=["cases", "pop"]), table=table, id="id", strata="age", spatial=False)
    layer = layer_of(fit, tmp_path, hide_below=5)
    assert layer["ranges"] == {"0": [51, 54], "1": [40, None], "2": [2, 8]}
    assert layer["whole"]["observed"] == [51 + 40 + 2 + 13 * 40]


def test_districts_trends_and_life_expectancies_tell_nothing_of_the_hidden_counts(tmp_path):
    regions = REGIONS.drop(columns=["cases", "pop"]).assign(district=np.repeat(["north", "south"], 8))
    rates = {"0-39": 0.001, "40-79": 0.012, "80+": 0.12}
    table = pd.MultiIndex.from_product([regions["id"], [2001, 2002], rates], names=["id", "year", "age"]).to_frame(
        False
    )
    table["pop"] = np.random.default_rng(0).integers(800, 1200, len(table))
    deaths = np.random.default_rng(1).poisson(table["pop"] * table["age"].map(rates))
    pages = []
    asked = {"groups": "district", "results": ["trends", "life_expectancy"]}
    for small in (1, 4):
        counts = table.assign(deaths=np.where((deaths > 0) & (deaths < 5), small, deaths))
        options = {"table": counts, "id": "id", "time": "year", "strata": "age", "spatial": False}
        fit = quick_fit(regions, "deaths ~ x + C(year) + offset(log(pop))", **options)
        pages.append(fit.atlas(tmp_path / "atlas.html", **asked).read_text("utf-8"))
    assert pages[0] == pages[1]
    layer = embedded(tmp_path / "atlas.html")["layers"][0]
    assert [result["name"] for result in layer["results"]] == ["trend", "life_expectancy"]
    assert layer["allowance"] == ""
    unhidden = layer_of(fit, tmp_path, **asked)
    for own, groups in ((unhidden, None), (unhidden["groups"], "district")):
        years = fit.life_expectancy(groups=groups)["life_expectancy"].T.to_numpy().ravel()
        np.testing.assert_allclose(own["values"]["life_expectancy"], years, atol=0.01)
        assert "direct" not in own["values"]
    north = [layer["ranges"].get(str(area), [layer["values"]["observed"][area]] * 2) for area in range(8)]
    assert layer["groups"]["ranges"]["0"] == np.sum(north, axis=0).tolist()
    assert layer_of(fit, tmp_path, results=[])["results"] == []
    assert [result["name"] for result in layer_of(fit, tmp_path, outcome="deaths")["results"]] == ["trend"]


@pytest.mark.parametrize("term", ["year", "log1p(lag(cases, 1))"])
def test_a_forecast_and_its_endemic_threshold_tell_nothing_of_the_hidden_counts(term, tmp_path):
    regions = REGIONS.drop(columns="cases")
    table = panel(regions, range(2001, 2007))
    counts = np.random.default_rng(0).poisson(5, len(table))
    pages = []
    for small in (1, 4):
        rows = table.assign(cases=np.where((counts > 0) & (counts < 5), small, counts))
        options = {"table": rows.query("year < 2005"), "id": "id", "time": "year", "spatial": False}
        fit = quick_fit(regions, f"cases ~ {term} + offset(log(pop))", **options)
        ahead = fit.forecast(rows.query("year >= 2005"), count_thresholds=sda.EndemicThreshold())
        pages.append(fit.atlas(tmp_path / "atlas.html", forecast=ahead).read_text("utf-8"))
    assert pages[0] == pages[1]


def test_months_with_no_counts_do_not_make_a_season_a_trend(tmp_path):
    regions = REGIONS.drop(columns="cases")
    months = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", "2022-03-01"])
    table = panel(regions).assign(year=np.tile(months, 16))
    table["cases"] = table["cases"].mask(table["year"] == months[-1])
    assert layer_of(quick_fit(regions, table=table, id="id", time="year"), tmp_path)["results"] == []


def test_a_forecast_of_some_areas_is_no_figure_of_the_whole_map(tmp_path):
    regions = REGIONS.drop(columns="cases")
    table = panel(regions).assign(pop=lambda rows: 1000 + rows.index)
    fit = quick_fit(regions.drop(columns="pop"), table=table, id="id", time="year", spatial=False)
    later = pd.concat([regions[["id", "pop"]].assign(year=2006), regions[["id", "pop"]][:1].assign(year=2007)])
    layer = layer_of(fit, tmp_path, forecast=fit.forecast(later))
    assert [risk is None for risk in layer["whole"]["risk"][-2:]] == [False, True]
    assert layer["values"]["relative_risk"][-16] > 0
    assert layer["sameTime"]["values"]["relative_risk"][-16] is None


def test_a_group_keeps_its_outline_when_areas_merge_inside_it(tmp_path):
    merged = REGIONS.assign(id=REGIONS["id"].replace({"0001": "0000", "0008": "0004"})).dissolve("id", aggfunc="sum")
    rows = pd.concat([REGIONS.assign(year=2001), merged.reset_index().assign(year=2002)], ignore_index=True)
    fit = quick_fit(rows, id="id", time="year", spatial=False)
    columns = pd.Series(np.repeat(list("abcd"), 4), REGIONS["id"], name="parish")
    groups = layer_of(fit, tmp_path, groups=columns, labels={"parish": "parish"})["groups"]
    assert np.equal(*np.take(groups["boundaries"], groups["boundariesAt"], axis=0)).tolist() == [1, 0, 0, 1]
    assert groups["noun"] == "parishes"


def test_a_column_of_places_that_is_left_out_is_named_and_the_counts_are_never_names(series, tmp_path):
    places = pd.DataFrame({"id": ["0003", "0004"], "town": "Mainz", "zip": [55116, 55118], "cases": ["3", "unknown"]})
    with pytest.warns(sda.FitWarning, match="zip, cases"):
        names = embedded(series.atlas(tmp_path / "atlas.html", places=places))["places"]["names"]
    assert zlib.decompress(base64.b64decode(names)) == b"Mainz"


def test_places_outside_the_map_and_labels_of_no_variable_are_warned_of(series, tmp_path):
    (tmp_path / "places.csv").write_text("town,area\nLeeds,3\nLeeds,4\nCardiff,99\n")
    with pytest.warns(sda.FitWarning, match="1 places are in no area"):
        places = embedded(series.atlas(tmp_path / "atlas.html", places=tmp_path / "places.csv"))["places"]
    assert places["codes"] == ["0003", "0004"]
    with pytest.warns(sda.FitWarning, match="label of 'z'"):
        series.atlas(tmp_path / "atlas.html", labels={"z": "height"})


def test_one_of_many_fits_is_titled_by_its_value(tmp_path):
    table = REGIONS[["id", "cases"]].assign(cause="Stomach cancer")
    fits = sda.fit_each("cause", FORMULA, REGIONS.drop(columns="cases"), table=table, id="id", spatial=False)
    page = fits["Stomach cancer"].atlas(tmp_path / "atlas.html").read_text("utf-8")
    assert "<h1>Disease map: Stomach cancer</h1>" in page


def test_a_daily_series_has_rates_a_day_unless_its_unit_has_a_time(tmp_path):
    table = panel(REGIONS).assign(year=np.tile(pd.date_range("2020-03-01", periods=4), 16))
    fit = quick_fit(REGIONS.drop(columns="cases"), table=table, id="id", time="year", spatial=False)
    layer = layer_of(fit, tmp_path, unit="people")
    assert layer["timePhrases"][0] == "on 2020-03-01"
    assert layer["reference"].endswith("people a day)")
    assert layer_of(fit, tmp_path, unit="person-years")["reference"].endswith("person-years)")


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "+proj=utm +zone=60 +units=ft"])
def test_outlines_are_in_metres_on_the_ground_even_across_the_antimeridian(crs, tmp_path):
    astride = "+proj=tmerc +lon_0=179.98 +x_0=500000 +datum=WGS84"
    regions = REGIONS.set_crs(astride, allow_override=True).to_crs(crs)
    packed = embedded(quick_fit(regions, spatial=False).atlas(tmp_path / "atlas.html"))["outlines"]
    x, y = (np.frombuffer(zlib.decompress(base64.b64decode(packed[name])), "<i4").cumsum() for name in "xy")
    area = shapely.convex_hull(shapely.multipoints(np.column_stack([x, y]) * packed["step"])).area
    assert area == pytest.approx(16e6, rel=0.01)


def test_coarser_outlines_leave_no_gap_or_overlap():
    seeds = shapely.multipoints(np.random.default_rng(0).random((40, 2)) ** 3)
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), shapely.box(0, 0, 1, 1))
    edges = shapely.segmentize(shapely.union_all(shapely.boundary(cells), grid_size=1e-9), 2e-4)
    rings = Rings.from_shapely(shapely.get_parts(shapely.polygonize(shapely.get_parts(edges))))
    step, grid, sizes = snap_to_grid(rings, len(rings.x) // 4)
    assert len(grid) <= len(rings.x) // 4
    snapped = Rings(*grid.T.astype(float), offsets_of(sizes), rings.polygon_offsets, rings.is_hole)
    np.testing.assert_allclose(snapped.signed_areas * step**2, rings.signed_areas, rtol=0.03)
    # Each edge inside the map is walked once in each direction, so those that are left over make the outer ring.
    ends = np.delete(np.arange(len(grid)), snapped.ring_offsets[:-1])
    walked = {(*grid[end - 1], *grid[end]) for end in ends}
    outer = np.array([edge for edge in walked if edge[2:] + edge[:2] not in walked]).reshape(-1, 2) * step
    assert np.minimum(outer, 1 - outer).min(axis=1).max() < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"title": 3}, "title must be"),
        ({"outcome": None}, "outcome must be"),
        ({"unit": "per 100,000"}, "per=100000"),
        ({"per": -1}, "per must be"),
        ({"hide_below": True}, "hide_below must be"),
        ({"standard": "esp2013"}, "strata"),
        ({"forecast": pd.DataFrame()}, "fit.forecast"),
        ({"notes": 3}, "notes must be"),
        ({"labels": ["x"]}, "labels must be"),
        ({"results": ["trend"]}, "results must be"),
        ({"results": ["life_expectancy"]}, "strata"),
        ({"groups": "district"}, "district"),
        ({"groups": "cases"}, "cannot be the counts"),
        ({"places": {"Leeds": "E01"}}, "holds the ids"),
        ({"places": REGIONS[["id", "cases", "pop"]]}, "one of names"),
        ({"places": REGIONS[["id", "cases"]]}, "one of names"),
        ({"path": "atlas.pdf"}, "must end in"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(series, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sda.InputError, match=message):
        series.atlas(**{"path": "atlas.html"} | options)
    assert not list(tmp_path.iterdir())


def test_what_cannot_share_an_atlas_is_refused(series, tmp_path, tune):
    path = tmp_path / "atlas.html"
    ahead = series.forecast(REGIONS[["id"]].assign(year=2006))
    other = quick_fit(REGIONS.to_crs(4326), spatial=False)
    refusals = {
        "same reference": lambda: series.atlas(path, forecast=ahead, reference=0.01),
        "another fit": lambda: other.atlas(path, forecast=ahead),
        "keys are among": lambda: sda.atlas({"a": series}, path, forecast=ahead),
        "same CRS": lambda: sda.atlas({"a": series, "b": other}, path),
        "read the same": lambda: sda.atlas({1: series, "1": series}, path),
        "must be a Fit": lambda: sda.atlas({}, path),
    }
    for message, call in refusals.items():
        with pytest.raises(sda.InputError, match=message):
            call()
    tune(most_area_times=63)
    with pytest.raises(sda.InputError, match="Too many area-times"):
        series.atlas(path)


def test_fits_on_the_same_polygons_share_outlines_and_others_get_their_own(series, tmp_path):
    fits = {"a": series, "b": quick_fit(REGIONS[:6], spatial=False), "c": series}
    layers = embedded(sda.atlas(fits, tmp_path / "atlas.html"))["layers"]
    shapes = [sorted(layer["boundaries"][0]) for layer in layers]
    assert shapes == [list(range(16)), list(range(16, 22)), list(range(16))]
