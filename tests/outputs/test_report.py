"""What the report says, and what makes its maps readable."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredOffsetbox
from studies import CRS, ORIGIN, lattice, panel, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.outputs.plots.maps import colour_scale, ratio_ticks
from sdalgcp_dask.outputs.plots.ticks import thin_ticks
from sdalgcp_dask.outputs.report.blocks import Results, bound_text, probability_text, ratio_text
from sdalgcp_dask.outputs.report.findings import findings, method
from sdalgcp_dask.outputs.report.maps import highest_risks

REGIONS = lattice(5, cases=80)


@pytest.fixture(scope="module")
def fit():
    yield quick_fit(REGIONS, id="id")
    plt.close("all")


def results_of(fit, reference="overall"):
    return Results(fit._data, fit.predict([1], reference), reference)


def test_the_findings_come_first_and_only_raised_risks_are_listed(fit, tmp_path):
    page = fit.report(tmp_path / "report.html", title="<b>Stroke</b>").read_text("utf-8")
    assert "<h1>&lt;b&gt;Stroke&lt;/b&gt;</h1>" in page
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == ["Findings", "Method"]
    contents = re.findall(r'<a href="#(.*?)">(.*?)</a>', page)
    assert contents == re.findall(r'<div id="(.*?)">\s*<h2>(.*?)</h2>', page)
    assert "<th>range in space (m)</th><td>phi (m)</td>" in page
    assert re.search(r"hotspots in \d+ areas. Of these, .* false alarm", page)
    opening = page.split("<h2>Method")[0]
    predicted = fit.predict()
    bounds = predicted["relative_risk_lower"].to_series()
    raised = bounds[bounds > 1].sort_values(ascending=False)
    assert 0 < len(raised) < 15
    assert (
        f"in {len(raised)} of 25 areas, and likely lower in {(predicted['relative_risk_upper'] < 1).sum():d}."
        in opening
    )
    ratio, lower, upper = np.exp(fit.params.loc["x", ["estimate", "lower", "upper"]])
    assert f"rate ratio of x is {ratio:.2f} (95% interval {lower:.2f} to {upper:.2f}) for a rise of 1." in opening
    assert "passes its checks" in opening
    table = html.unescape(page.split("<h2>Highest risks")[1].split("</table>")[0])
    assert re.findall(r"<tr><th>(\d+)</th>", table) == list(raised.index)
    assert "<td>>0.999</td>" in table
    assert "<td>1</td>" not in table


def test_a_poor_model_is_said_to_fail_and_no_raised_risk_gives_no_table():
    flat = quick_fit(REGIONS, "cases ~ offset(log(pop))", spatial=False)
    text = " ".join(findings(results_of(flat, 1.0))[0].lines)
    assert "does not pass" in text
    assert "too narrow" in text
    assert "in none of 25 areas, and likely lower in 25." in text
    assert [block.text for block in highest_risks(results_of(flat, 1.0))] == [
        "No area is likely to have a risk above the given rate, 1."
    ]


def test_a_certain_but_slight_pattern_passes(fit):
    for size, verdict in ((0.016, "passes its checks"), (0.2, "does not pass")):
        results = results_of(fit)
        results.checked.attrs |= {"morans_i": size, "morans_p": 0.001}
        assert verdict in " ".join(findings(results)[0].lines)


def test_red_is_more_cases_on_every_map_and_crowded_ticks_are_thinned():
    for what in ("relative_risk", "pearson", "verdict"):
        red, _, blue, _ = colour_scale(what, np.array([0.5, 2])).colours(0.9)
        assert red > blue
    ax = Figure(figsize=(1.2, 1), layout="constrained").subplots()
    ax.set_xticks(ticks := [0.85, 0.9, 0.95, 1, 1.05], [f"{tick:g}" for tick in ticks])
    ax.set_xlim(0.8, 1.1)
    thin_ticks(ax.figure)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.85", "1"]


def test_a_binomials_report_has_proportions_the_publishers_words_and_a_forecasts_median(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # only the text is read
    monkeypatch.setattr("sdalgcp_dask.outputs.report.blocks.thin_ticks", lambda _: None)
    options = {"id": "id", "time": "year", "family": "binomial", "trials": "pop", "spatial": False}
    series = quick_fit(REGIONS.drop(columns="cases"), "cases ~ x", table=panel(REGIONS, (2001, 2002)), **options)
    ahead = series.forecast(REGIONS[["id"]].assign(year=2003), count_thresholds=30)
    own = {"notes": "<b>Draft</b>", "labels": {"x": "income"}, "forecast": ahead, "hide_below": 0}
    page = series.report(tmp_path / "report.html", **own).read_text("utf-8")
    assert "risk" not in page
    assert all(text in page for text in ("&lt;b&gt;Draft", "odds ratio of income", "median", "cases exceed 30"))
    (drawn,) = series.plot("series", forecast=ahead)[1].containers
    assert drawn.get_label().startswith("median forecast")
    assert drawn.lines[0].get_ydata()[0] in ahead["count_median"]
    assert series.plot("outbreak_probability", forecast=ahead).get_title() == "2003 (forecast)"


def test_the_findings_are_of_the_last_time_that_has_counts():
    table = panel(REGIONS).assign(cases=lambda rows: rows["cases"].where(rows["year"] < 2005))
    series = quick_fit(REGIONS.drop(columns="cases"), table=table, id="id", time="year", spatial=False)
    assert findings(results_of(series))[0].lines[0].startswith("In 2004,")


def test_a_check_that_cannot_be_made_is_not_said_to_find_nothing():
    one = REGIONS[:1].drop(columns="cases")
    series = quick_fit(one, "cases ~ 1", table=panel(one), id="id", time="year", spatial=False)
    assert "too few neighbouring counts" in " ".join(findings(results_of(series))[0].lines)


def test_two_points_of_a_curve_are_not_called_its_range():
    curved = quick_fit(REGIONS, "cases ~ x + I(x**2) + offset(log(pop))", spatial=False)
    (line,) = (line for line in findings(results_of(curved))[0].lines if "ratio of x" in line)
    assert re.fullmatch(r"The rate ratio of x is [^,]+ against [^,]+, and [^,]+ against [^,]+", line)


def test_groups_stay_out_of_the_findings_and_a_binomial_has_odds_ratios():
    regions = REGIONS.assign(district=[f"d{number // 2}" for number in range(25)])
    grouped = sda.fit("cases ~ x + (1 | district)", regions, family="binomial", trials="pop", spatial=False)
    ratios = [line for line in findings(results_of(grouped))[0].lines if "ratio" in line]
    assert [line.split(" is ")[0] for line in ratios] == ["The odds ratio of x"]
    assert not results_of(grouped).leaves_unexplained
    assert [label.get_text() for label in grouped.plot("coefficients").get_yticklabels()] == ["x"]


def test_numbers_are_neither_certain_nor_rounded_into_each_other():
    assert [probability_text(value) for value in (0, 0.5, 0.9996, 1)] == ["<0.001", "0.500", ">0.999", ">0.999"]
    assert ratio_text(1.0012, 1.0004, 1.002) == "1.0012 (95% interval 1.0004 to 1.0020)"
    assert ratio_text(1.2, 1.003, 1.44) == "1.200 (95% interval 1.003 to 1.440)"
    assert ratio_text(0.8, 0.64, 0.9996) == "0.8000 (95% interval 0.6400 to 0.9996)"
    assert [bound_text(bound) for bound in (1.0003, 1.25)] == ["1.0003", "1.25"]


def test_every_scale_of_ratios_has_round_ticks_on_both_sides_of_one():
    for reach in np.exp(np.geomspace(0.02, np.log(1000), 200)):
        ticks = ratio_ticks(reach)
        assert 1 / reach <= ticks[0] < 1 < ticks[-1] <= reach
        assert all(len(f"{tick:g}".strip("0.")) <= 4 for tick in ticks)


@pytest.mark.parametrize("crs", [CRS, "EPSG:4326", "+proj=utm +zone=31 +units=ft"])
def test_the_scale_bar_is_true_to_the_ground(crs):
    regions = REGIONS.to_crs(crs)
    ax = quick_fit(regions, spatial=False).plot()
    (box,) = (artist for artist in ax.artists if isinstance(artist, AnchoredOffsetbox))
    bar, label = box.get_child().get_children()
    assert label.get_text() == "1 km"
    assert np.ptp(bar.get_children()[0].get_xdata()) == pytest.approx(np.ptp(regions.total_bounds[::2]) / 5, rel=0.01)


def test_a_town_of_small_areas_gets_an_inset_and_an_even_map_none(fit):
    assert len(fit.plot().figure.axes) == 2
    town = shapely.transform(REGIONS.geometry, lambda points: ORIGIN + (points - ORIGIN) / 50 + [5000, 900])
    regions = lattice(8)[:50].set_geometry([*REGIONS.geometry, *town], crs=CRS)
    _, inset, _ = quick_fit(regions, spatial=False).plot().figure.axes
    window = shapely.box(*np.transpose([inset.get_xlim(), inset.get_ylim()]).ravel())
    assert window.contains(shapely.union_all(town))
    assert window.area < 1000**2
    assert inset.get_title().startswith("Around ")


def test_priors_are_drawn_in_the_method_and_leave_no_figure_open():
    fit = quick_fit(REGIONS, priors=True)
    before = plt.get_fignums()
    text, _, image = method(results_of(fit))
    assert "have priors" in text.text
    assert image.caption.startswith("Priors")
    assert plt.get_fignums() == before
    assert len(fit.plot("priors")) == 2
    assert (
        f"area {fit.predict()['relative_risk_lower'].argmax('region').item()}," in findings(results_of(fit))[0].lines[1]
    )
