"""The manual's examples run and show what it says they show, and its links lead somewhere."""

import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from arviz_stats import summary

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCREENSHOTS = {"atlas.png"}  # taken in a browser, and so drawn by no example
CLAIMS = {}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def images(page):
    return set(re.findall(r"\((?:docs/)?images/(.+?)\)", page.read_text("utf-8")))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def claims(check):
    """``check_NAME`` tests what docs/NAME.md says of its examples, on their variables and their output."""
    CLAIMS[ROOT / "docs" / f"{check.__name__.removeprefix('check_')}.md"] = check
    return check


@claims
def check_first_map(page, printed):
    assert page.counties[["SID74", "BIR74"]].sum().tolist() == [667, 329_962]
    assert (page.counties["SID74"] == 0).sum() == 13
    assert page.fit.params.loc["sigma2", "estimate"] == pytest.approx(0.27, abs=0.005)
    assert page.fit.params.loc["phi", "estimate"] == pytest.approx(95_000, abs=5_000)
    ratio = page.adjusted.effect("nonwhite", at=10).to_dataframe().round(2).iloc[0]
    assert ratio[["rate_ratio", "rate_ratio_lower", "rate_ratio_upper"]].tolist() == [1.21, 1.14, 1.29]
    assert page.adjusted.params.loc["sigma2", "estimate"] == pytest.approx(0.03, abs=0.005)


@claims
def check_boundaries(page, printed):
    assert page.predicted.sizes["region"] == 60
    assert page.predicted["rate"].notnull().equals(page.predicted["in_force"])
    assert page.series["rate"].notnull().all()
    assert np.allclose(page.series["fitted"].sum("region"), page.predicted["fitted"].sum("region"))
    assert np.allclose(page.series["observed"].sum("region"), page.reported.groupby("time")["cases"].sum())


@claims
def check_checking(page, printed):
    assert page.flat.check()["morans_p"] < 0.01 < page.fit.check()["morans_p"]
    assert page.flat.check()["coverage_95"] < 0.9 < page.fit.check()["coverage_95"]


@claims
def check_covariates(page, printed):
    assert page.raster.params.loc["z", "lower"] < 1 < page.raster.params.loc["z", "upper"]
    assert page.areal.params.loc["z", "lower"] > 1.4
    assert abs(page.from_monitors.params.loc["z", "estimate"] - 0.8) < 0.15


@claims
def check_impact(page, printed):
    assert (page.excess["time_excess_lower"] > 0).values.tolist() == [False, False, True]
    assert page.fit.effects()["contrast"][0].startswith("0 against")


@claims
def check_input(page, printed):
    assert "1 rows of export.csv are totals" in page.fit.warnings[0]


@claims
def check_maps(page, printed):
    national = page.fit.predict(reference=0.002)
    assert np.allclose(national["relative_risk"], national["fitted"] / national["expected"])
    assert np.isclose(page.districts["fitted"].sum(), national["fitted"].sum())


@claims
def check_points(page, printed):
    assert sda.compare(page.fits)["aic"].idxmin() == "height"
    assert page.fits["intercept"].check()["morans_p"] < 0.01 < page.fits["height"].check()["morans_p"]


@claims
def check_store(page, printed):
    assert np.allclose(page.results["relative_risk"], page.fit.predict()["relative_risk"])
    assert summary(page.draws, var_names=["beta"], kind="stats").shape[0] == 2


@claims
def check_terms(page, printed):
    assert page.restricted.params.loc["east", "se"] < page.usual.params.loc["east", "se"] / 3
    assert np.allclose(page.restricted.predict()["rate"], page.usual.predict()["rate"])


@claims
def check_forecasts(page, printed):
    assert (
        page.scores["wis"].mean(["origin", "region"]) < page.scores["baseline_wis"].mean(["origin", "region"])
    ).all()
    observed = page.ahead["observed"]
    assert ((page.ahead["count_lower"] <= observed) & (observed <= page.ahead["count_upper"])).mean() > 0.85


TUTORIALS = sorted({page for page in PAGES if blocks(page, "python")} | CLAIMS.keys())


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_give_what_it_shows(page, tmp_path, monkeypatch, capsys):
    figures = os.environ.get("SDALGCP_FIGURES") and Path(os.environ["SDALGCP_FIGURES"]).resolve()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))  # libpysal makes a folder there
    variables = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), variables)
    plt.close("all")
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == images(page) - SCREENSHOTS
    for name in drawn if figures else ():
        shutil.copy(name, figures)
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in " ".join(printed.split())
    if page in CLAIMS:
        CLAIMS[page](SimpleNamespace(**variables), printed)


def test_the_workflow_example_runs(tmp_path):
    sda.simulate(60).regions.to_parquet(tmp_path / "regions.parquet")
    (tmp_path / "w.toml").write_text(blocks(ROOT / "docs/workflows.md", "toml")[0])
    assert main(["run", str(tmp_path / "w.toml")]) == 0
    assert (tmp_path / "risk.gpkg").exists()


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            assert not anchor or anchor in anchors(linked), f"{page.name}: {target}#{anchor}"


def test_the_modules_that_the_architecture_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert len(named) > 30
    assert [name for name in named if not any(ROOT.glob(f"[st]*/**/{name}")) and not (ROOT / name).exists()] == []


def test_the_readme_lists_every_page_and_every_image_is_shown():
    listed = set(re.findall(r"\(docs/(\w+)\.md\)", PAGES[0].read_text("utf-8")))
    assert listed == {page.stem for page in PAGES[1:]} - {"index"}
    assert set().union(*map(images, PAGES)) == {path.name for path in (ROOT / "docs/images").iterdir()}


def test_the_reference_has_every_public_name_and_member():
    reference = (ROOT / "docs/interface.md").read_text("utf-8")
    assert set(re.findall(r"^\.\. auto\w+:: sdalgcp_dask\.(\w+)", reference, re.MULTILINE)) == set(sda.__all__)
    assert [name for name in dir(sda.Fit) if not name.startswith("_") and f"`{name}`" not in reference] == []
