"""The examples in the manual run, and its links lead somewhere."""

import os
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_a_pages_examples_run_and_draw_its_figures(page, tmp_path, monkeypatch):
    figures = os.environ.get("SDALGCP_FIGURES") and Path(os.environ["SDALGCP_FIGURES"]).resolve()
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    plt.close("all")
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(images/(.+?)\)", page.read_text("utf-8")))
    for name in drawn if figures else ():
        shutil.copy(name, figures)


def test_the_workflow_example_runs(tmp_path):
    sda.simulate(60).regions.to_parquet(tmp_path / "regions.parquet")
    (tmp_path / "w.toml").write_text(blocks(ROOT / "docs/workflows.md", "toml")[0])
    assert main(["run", str(tmp_path / "w.toml")]) == 0
    assert (tmp_path / "risk.gpkg").exists()


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text("utf-8").lower()
