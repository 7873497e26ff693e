"""Workflow files, their outputs and the commands."""

import html.parser
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import xarray as xr
from studies import QUICK, WITH_Z, lattice, monitors, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

WORKFLOWS = Path(__file__).parents[2] / "workflows"
MARKUP = '<script>alert("x")</script>'
BASE = f"""store = "study.zarr"
[control]
points_per_region = 16
[model]
formula = "{WITH_Z}"
regions = "regions.gpkg"
table = "counts.csv"
id = "id"
rasters = {{ z = "z.tif" }}
"""


@pytest.fixture
def folder(tmp_path):
    regions, z = raster_study()
    regions.loc[int(np.argmax(regions["cases"] / regions["pop"])), "id"] = "=1+1"
    regions[["id", "geometry"]].assign(name=MARKUP).to_file(tmp_path / "regions.gpkg")
    regions[["id", "cases", "pop"]].to_csv(tmp_path / "counts.csv", index=False)
    z.rio.to_raster(tmp_path / "z.tif")
    return tmp_path


def run(folder, text, command="run", encoding="utf-8"):
    (folder / "w.toml").write_bytes(text.encode(encoding))
    return main([command, str(folder / "w.toml")])


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.links = []
        self.text = ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_workflow_writes_every_output(folder, capsys):
    sda.partition(lattice(), 2, 2).assign(code=list("abcd")).to_parquet(folder / "districts.parquet")
    monitors().to_file(folder / "places.geojson")
    outputs = """[output]
thresholds = [1.2]
params = "out/params.csv"
regions = "out/risk.csv"
map = "out/map.png"
surface = "out/surface.tif"
resolution = 250
aggregate = "out/districts.gpkg"
aggregate_to = "districts.parquet"
aggregate_id = "code"
points = "out/places.parquet"
points_at = "places.geojson"
samples = "out/draws.nc"
residuals = "out/residuals.csv"
partition = { nrows = 3 }
residual_map = "out/residuals.png"
report = "out/report.html"
"""
    assert run(folder, BASE + outputs) == 0
    printed = capsys.readouterr()
    fit = sda.open_fit(folder / "study.zarr")
    out = folder / "out"
    assert fit.summary() in printed.out
    assert re.search(r"optimiser.*log-likelihood", printed.err)
    assert "\x1b" not in printed.err
    regions, z = raster_study()
    np.testing.assert_allclose(
        pd.read_csv(out / "params.csv", index_col=0), sda.fit(WITH_Z, regions, rasters={"z": z}, control=QUICK).params
    )
    risk = pd.read_csv(out / "risk.csv", dtype={"region": str})
    np.testing.assert_allclose(risk["exceedance_1.2"], fit.predict([1.2])["exceedance"][:, 0])
    assert {"'=1+1", "0001"} <= set(risk["region"])
    assert list(gpd.read_file(out / "districts.gpkg")["region"]) == list("abcd")
    assert gpd.read_parquet(out / "places.parquet")["rate"].count() == 45
    assert xr.load_dataset(out / "draws.nc")["rate"].shape == (1000, 49)
    assert pd.read_csv(out / "residuals.csv")["residual_raw"].count() == 3
    with rasterio.open(out / "surface.tif") as file:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.crs) == ("COG", regions.crs)
        np.testing.assert_array_equal(
            file.read(file.descriptions.index("exceedance_1.2") + 1),
            fit.predict_surface(250, thresholds=1.2)["exceedance"][0],
        )
        origins = [file.tags()]
    origins.append(xr.load_dataset(out / "draws.nc").attrs)
    origins.append(gpd.read_parquet(out / "places.parquet").attrs)
    origins.append(pyogrio.read_info(out / "districts.gpkg")["layer_metadata"])
    for origin in origins:
        assert origin["sdalgcp_fingerprint"] == fit.provenance["fingerprint"]
        assert origin["sdalgcp_version"] == sda.__version__
    page = Page(out / "report.html")
    assert MARKUP in page.text
    assert "script" not in page.tags
    assert len(page.links) >= 6
    assert all(link.startswith(("data:image/png", "#part-")) for link in page.links)

    assert (
        run(folder, BASE + outputs.replace("surface.tif", "surface.zarr"))
        == run(folder, BASE + outputs.replace("surface.tif", "surface.zarr"))
        == 0
    )
    assert "already holds" in capsys.readouterr().err
    assert not list(out.glob(".partial*"))
    assert main(["report", str(folder / "study.zarr"), "--out", str(out / "again.html")]) == 0
    assert main(["status", str(folder / "study.zarr")]) == 0
    assert f"default: {WITH_Z}" in capsys.readouterr().out


def test_the_outputs_take_a_reference_and_the_nugget(tmp_path):
    sda.simulate(40, tau2=0.3, mean_cases=200).regions.to_parquet(tmp_path / "regions.parquet")
    text = """store = "study.zarr"
[model]
formula = "cases ~ x1 + offset(log(pop))"
regions = "regions.parquet"
nugget = true
[output]
reference = 0.002
nugget = false
regions = "risk.geojson"
surface = "surface.zarr"
resolution = 1000
"""
    assert run(tmp_path, text) == 0
    fit = sda.open_fit(tmp_path / "study.zarr")
    risk = gpd.read_file(tmp_path / "risk.geojson")
    np.testing.assert_allclose(risk["relative_risk"], risk["rate"] / 0.002)
    assert json.loads((tmp_path / "risk.geojson").read_bytes())["reference_rate"] == 0.002
    surface = xr.load_dataset(tmp_path / "surface.zarr")
    assert surface.attrs["sdalgcp_fingerprint"] == fit.provenance["fingerprint"]
    np.testing.assert_allclose(surface["relative_risk"], surface["rate"] / 0.002, rtol=1e-5)
    np.testing.assert_array_equal(surface["rate"], fit.predict_surface(1000, nugget=False)["rate"])
    assert not np.allclose(surface["rate"], fit.predict_surface(1000)["rate"], equal_nan=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "nuget = true", "unknown key 'nuget' in [model]. Did you mean 'nugget'?"),
        (BASE + "nugget = 'yes'", "nugget must be True or False"),
        (BASE + "nugget = yes", "not valid TOML"),
        (BASE.replace("counts.csv", "gone.csv"), "there is no file"),
        (BASE.replace("counts.csv", "${NOT_SET}/x.csv"), "not set in the environment"),
        (BASE.replace("formula", "#"), "needs 'formula'"),
        (BASE + "[output]\nregions = 'risk.doc'", "must end in one of"),
        (BASE + "[output]\nregions = 'regions.gpkg'", "would replace an input"),
        (BASE + "[output]\nresolution = 100", "needs surface"),
        (BASE + "[output]\nregions = 'r.csv'\nnugget = true", "needs surface or points"),
        (BASE + "[output]\nregions = 'r.csv'\nreference = 'national'", "reference must be"),
        (BASE + "[output]\nregions = '~nosuchuser/r.parquet'", "~nosuchuser"),
        (BASE + '[output]\nregions = "r\\u0000.parquet"', "NUL"),
        (BASE + f"[output]\nregions = 'new/{'r' * 300}.csv'", "too long"),
        (BASE + "[output]\nregions = 'counts.csv/r.csv'", "not a writable folder"),
        (BASE + "[output]\nregions = 's3://bucket/r.csv'", "must be a local file"),
        (BASE + "[output]\nregions = 'a.csv/r.csv'\nresiduals = 'a.csv'", "another output"),
        (BASE + f"[output]\nsurface = 's.tif'\nresolution = {'9' * 400}", "too large"),
        (BASE + f"[output]\nthresholds = [{'9' * 400}]", "too large"),
        (BASE + "[output]\nsurface = 's.tif'\nresolution = 100\nlike = 'z.tif'", "not both"),
        (BASE + "[output]\nresiduals = 'r.csv'\npartition = { nrows = 99999999999 }", "nrows must be a whole"),
        (BASE + "[output]\nresiduals = 'r.csv'\npartition = 'gone.gpkg'", "there is no file"),
        (BASE + "[output]\nreport = 'r.html'\n[models.a]\n[models.b]", "put {name} in the path"),
        (BASE + "[cluster]\nqueue = 'fast'", "no meaning for a cluster of kind 'local'"),
        (BASE + "[cluster]\nworkers = -1", "workers in [cluster] must be a whole number from 1 to 10,000,000, not -1"),
    ],
)
def test_a_refusal_exits_with_2_and_writes_nothing(folder, capsys, text, message):
    assert run(folder, text) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "study.zarr").exists()


def test_a_fit_that_does_not_converge_exits_with_3(folder):
    assert run(folder, BASE.replace("[model]", "max_iterations = 1\n[model]") + "nugget = true\nkappa = 2.5") == 3


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("latin-1", "\r")])
def test_plan_reads_any_saved_form_and_writes_nothing(folder, capsys, encoding, ending):
    assert run(folder, f"# Région\n{BASE}".replace("\n", ending), "plan", encoding) == 0
    assert {"pairs", "Peak", "49"} <= set(capsys.readouterr().out.split())
    assert not (folder / "study.zarr").exists()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sdalgcp_dask", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "usage: sdalgcp" in ran.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "dask", "numba", "pydantic", "zarr"}


def test_the_demo_recovers_its_truth(tmp_path, capsys):
    assert main(["demo", "--regions", "300", "--out", str(tmp_path)]) == 0
    assert "truth" in capsys.readouterr().out
    slope = sda.open_fit(tmp_path / "demo.zarr").params.loc["x1"]
    assert abs(slope["estimate"] - 0.3) < 3 * slope["se"]
    assert (tmp_path / "map.png").stat().st_size > 20_000


@pytest.mark.parametrize("name", ["liver", "madagascar", "tutorials"])
def test_a_public_data_set_goes_from_its_files_to_a_report(data, name, tmp_path):
    assert main(["run", shutil.copy(WORKFLOWS / f"{name}.toml", tmp_path)]) == 0
    assert "Highest risks" in Page(next((tmp_path / "out" / name).glob("*.html"))).text


@pytest.mark.parametrize("name", ["dengue", "england", "gorillas", "ohio", "spain", "us_counties", "us_excess"])
def test_the_longer_workflows_pass_their_checks(data, name, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sdalgcp_dask.core.machine.free_memory", lambda: 16e9)
    assert main(["plan", shutil.copy(WORKFLOWS / f"{name}.toml", tmp_path)]) == 0
    assert "Peak memory" in capsys.readouterr().out
