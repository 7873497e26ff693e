"""Plots, pages and workflow files of fits with outcomes, maps by level and local slopes."""

import re

import numpy as np
import pandas as pd
import pytest
from joint_studies import AGES, long_table, squares

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
MAP = squares(4)
CONTROL = sda.Control(points_per_region=4, draws=200)
WORKFLOW = """store = "s.zarr"
[model]
formula = "cases ~ offset(log(pop))"
regions = "regions.parquet"
table = "counts.csv"
id = "id"
outcomes = "disease"
spatial = false
nugget = true
[output]
hide_below = 5
params = "out/params.csv"
regions = "out/risks.csv"
correlations = "out/correlations.csv"
surface = { path = "out/risk.tif", resolution = 1000 }
report = "out/report.html"
atlas = "out/atlas.html"
"""


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="module")
def diseases():
    table = long_table(MAP, 1, diseases=["lung", "oral"], years=[2001, 2002, 2003], people=2000)
    old = table[table["year"] < 2003]
    fit = sda.fit("cases ~ x + offset(log(pop))", MAP, old, "id", time="year", outcomes="disease", control=CONTROL)
    return fit, table[table["year"] == 2003]


def test_a_map_has_a_panel_for_each_outcome(diseases):
    fit, _ = diseases
    axes = fit.plot(time=2001)
    assert [ax.get_title() for ax in axes] == ["lung, 2001", "oral, 2001"]
    for ax, risks in zip(axes, fit.predict()["relative_risk"].sel(time=2001), strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array(), risks)
    assert [label.get_text() for label in fit.plot("coefficients").get_yticklabels()] == ["x[lung]", "x[oral]"]
    assert [label.get_text() for label in fit.plot("correlations").get_yticklabels()] == ["lung and oral"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"what": "series"}, r"outcomes\['lung'\]"), ({"time": [2001, 2002]}, "one time"), ({"by": "sex"}, "one outcome")],
)
def test_a_plot_with_no_room_for_all_outcomes_is_refused(diseases, options, message):
    with pytest.raises(sda.InputError, match=message):
        diseases[0].plot(**options)


def test_the_atlas_has_each_outcome_with_its_own_forecast(diseases, tmp_path):
    fit, later = diseases
    forecasts = {label: part.forecast(later) for label, part in fit.outcomes.items()}
    by_hand = sda.atlas(fit.outcomes, tmp_path / "parts.html", forecast=forecasts, hide_below=0)
    assert (
        fit.atlas(tmp_path / "whole.html", forecast=fit.forecast(later), hide_below=0).read_text()
        == by_hand.read_text()
    )


def test_the_report_maps_each_age_and_each_slope(tmp_path):
    table = long_table(MAP, 2, ages=AGES, slope=0.2, people=4000)
    fit = sda.fit(
        "cases ~ varying(x) + offset(log(pop))", MAP, table, "id", strata="age", vary_by="age", control=CONTROL
    )
    assert [ax.get_title() for ax in fit.plot(by="age")] == list(AGES)
    headings = re.findall("<h2>(.*)</h2>", fit.report(tmp_path / "r.html", hide_below=0).read_text())
    assert {"Maps by level", "Correlations", "Local slopes"} <= set(headings)


def test_a_workflow_writes_all_outcomes_and_no_small_count_shows_in_any(tmp_path):
    table = long_table(MAP, 3, diseases=["lung", "oral"], people=200)
    is_small = table["cases"].between(1, 4) & (table["disease"] == "oral")
    assert is_small.sum() > 2
    files = []
    for name, counts in (("one", table["cases"]), ("other", table["cases"].mask(is_small, table["cases"] % 4 + 1))):
        (folder := tmp_path / name).mkdir()
        MAP.to_parquet(folder / "regions.parquet")
        table.assign(cases=counts).to_csv(folder / "counts.csv", index=False)
        (folder / "w.toml").write_text(WORKFLOW)
        assert main(["run", str(folder / "w.toml")]) == 0
        files.append({path.name: path.read_bytes() for path in (folder / "out").glob("[a-z]*")})
    assert files[0] == files[1]
    assert {"risk-lung.tif", "risk-oral.tif"} < files[0].keys()
    assert set(pd.read_csv(folder / "out/risks.csv")["outcome"]) == {"lung", "oral"}
    assert all(part in files[0]["report.html"] for part in (b"<h3>lung</h3>", b"<h3>oral</h3>", b"lung and oral"))
