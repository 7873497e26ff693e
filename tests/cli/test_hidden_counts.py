"""One hide_below covers every file of a workflow, and the commands' pages hide small counts unasked."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from studies import FORMULA, lattice, panel

from sdalgcp_dask.analysis import protection
from sdalgcp_dask.cli import main

REGIONS = lattice(4).drop(columns="cases").assign(district=np.repeat(["west", "east"], 8))
MODEL = f"""store = "s.zarr"
[model]
formula = "{FORMULA}"
regions = "regions.parquet"
table = "counts.csv"
id = "id"
time = "year"
each = "sex"
spatial = false
nugget = false
persistent = false
priors = false
[output]
regions = "out/{{name}}.csv"
atlas = "out/atlas.html"
"""
FULL_ATLAS = """{ path = "out/atlas.html", groups = "district", places = "places.csv", count_thresholds = 20 }"""
EVERYTHING = """hide_below = 5
notes = ["A draft"]
labels = { x = "income" }
params = "out/{name}-params.csv"
effects = "out/{name}-effects.csv"
scenario = { path = "out/{name}-scenario.csv", changes = { x = 0 } }
forecast = "out/{name}-later.csv"
forecast_table = "later.csv"
aggregate = "out/{name}-areas.csv"
aggregate_to = "regions.parquet"
residuals = "out/{name}-residuals.csv"
cross_validation = { path = "out/{name}-folds.csv", folds = 2 }
surface = { path = "out/{name}.tif", resolution = 1000 }
"""


def files_of(folder, text, changed):
    """Where ``changed``, each of the men's small counts is another."""
    men, women = (panel(REGIONS, (2001, 2002, 2003), seed) for seed in (0, 1))
    few = men["cases"] // 8
    counts = {"Men": few.mask(changed & few.between(1, 4), few % 4 + 1), "Women": women["cases"] + 5}
    counts["All"] = counts["Men"] + counts["Women"]
    table = pd.concat(men.assign(sex=sex, cases=cases) for sex, cases in counts.items())
    folder.mkdir()
    REGIONS.to_parquet(folder / "regions.parquet")
    table[table["year"] < 2003].to_csv(folder / "counts.csv", index=False)
    table[table["year"] == 2003].to_csv(folder / "later.csv", index=False)
    (folder / "places.csv").write_text("town,id\nHeadingley,0003\n")
    (folder / "w.toml").write_text(text)
    assert main(["run", str(folder / "w.toml")]) == 0
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir() if path.is_file()}


def test_no_file_depends_on_a_small_count(tmp_path):
    text = MODEL.replace('"out/atlas.html"', FULL_ATLAS) + EVERYTHING
    first, second = (files_of(tmp_path / str(changed), text, changed) for changed in (False, True))
    assert all(part in first["atlas.html"] for part in (b"A draft", b"uses income", b"west", b"cases exceed 20"))
    assert len(first) == 28
    assert [name for name in first if first[name] != second[name]] == []
    men, everyone = (pd.read_csv(tmp_path / f"True/out/{name}.csv")["observed"] for name in ("Men", "All"))
    assert 0 < men.isna().sum() < len(men)
    assert not men.between(1, 4).any()
    np.testing.assert_array_equal(men.isna(), everyone.isna())


def test_plan_counts_the_second_fit_and_a_run_says_if_it_did_not_converge(tmp_path, monkeypatch, capsys):
    earlier = files_of(tmp_path / "run", MODEL, False)["atlas.html"]
    workflow = tmp_path / "run/w.toml"
    workflow.write_text(MODEL + "hide_below = 10")
    assert main(["plan", str(workflow)]) == 0
    assert "Hiding counts below 10: a second optimiser" in capsys.readouterr().out
    estimate = protection.estimate_study

    def stuck(*given):
        return [replace(outcome, facts=outcome.facts | {"converged": False}) for outcome in estimate(*given)]

    monkeypatch.setattr(protection, "estimate_study", stuck)
    assert main(["run", str(workflow)]) == 3
    assert (tmp_path / "run/out/atlas.html").read_bytes() == earlier


def test_a_later_page_of_one_value_is_protected_as_in_its_set(tmp_path):
    together = files_of(tmp_path / "run", MODEL, False)["atlas.html"]
    assert main(["atlas", str(tmp_path / "run/s.zarr"), "--name", "All", "--out", str(tmp_path / "all.html")]) == 0
    (ranges,) = re.findall(rb'"ranges":\{".*?\}', (tmp_path / "all.html").read_bytes())
    assert ranges in together


def test_a_stored_fits_atlas_reads_its_groups_from_the_regions_file(tmp_path):
    files_of(tmp_path / "run", MODEL, False)
    flags = ["--name", "Men", "--groups", "district", "--notes", "A draft", "--label", "x", "income"]
    assert main(["atlas", str(tmp_path / "run/s.zarr"), "--out", str(tmp_path / "a.html"), *flags]) == 0
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(part in page for part in ('"districts"', '"west"', "A draft", "uses income"))


def test_pages_hide_small_counts_unasked_and_tables_do_not(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # only the text is read
    folder = tmp_path / "run"
    files = files_of(
        folder, MODEL.replace('"out/atlas.html"', '["out/a.html", {path = "out/b.html", hide_below = 0}]'), False
    )
    assert b"any count of 1 to 4" in files["a.html"]
    assert b"any count of 1 to" not in files["b.html"]
    assert pd.read_csv(folder / "out/Men.csv")["observed"].between(1, 4).any()
    for command in ("atlas", "report"):
        page = folder / f"{command}.html"
        start = [command, str(folder / "s.zarr"), "--name", "Men", "--out", str(page)]
        for flags, top in (([], 4), (["--hide-below", "10"], 9)):
            assert main([*start, *flags]) == 0
            assert f"any count of 1 to {top} " in page.read_text("utf-8")
        assert main([*start, "--hide-below", "0"]) == 0
        assert "any count of 1 to" not in page.read_text("utf-8")
