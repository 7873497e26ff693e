"""The commands replace only their own files, and only with something as good."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import rasterio
from studies import FORMULA, lattice

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

REGIONS = lattice(4)
MODEL = f"""store = "s.zarr"
[control]
points_per_region = 9
[model]
formula = "{FORMULA}"
regions = "regions.parquet"
id = "id"
"""
PLAIN = MODEL + "spatial = false\n"
OUTPUTS = {
    "p.csv": "params",
    "r.gpkg": "regions",
    "r.geojson": "regions",
    "r.parquet": "regions",
    "m.png": "map",
    "s.tif": "surface",
    "map.zarr": "surface",
    "d.nc": "samples",
    "a.html": "atlas",
}


@pytest.fixture
def folder(tmp_path):
    REGIONS.to_parquet(tmp_path / "regions.parquet")
    return tmp_path


def run(folder, text, *flags, command="run"):
    (folder / "w.toml").write_text(text)
    return main([command, str(folder / "w.toml"), *flags])


def writing(name):
    size = "resolution = 1000" if OUTPUTS[name] == "surface" else ""
    return f'{PLAIN}[output]\n{OUTPUTS[name]} = "{name}"\n{size}'


def edit(path):
    if path.suffix == ".gpkg":
        gpd.read_file(path).assign(checked=True).to_file(path)
    elif path.is_dir():
        (path / "notes.txt").write_text("mine")
    else:
        path.write_bytes(path.read_bytes() + b"mine")


def content(path):
    return {file: file.read_bytes() for file in (path, *path.rglob("*")) if file.is_file()}


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_is_replaced_until_it_is_edited(folder, name, capsys):
    assert run(folder, writing(name)) == run(folder, writing(name)) == 0
    edit(folder / name)
    edited = content(folder / name)
    assert run(folder, "overwrite = true\n" + writing(name)) == run(folder, writing(name), command="plan") == 2
    assert "has changed since sdalgcp wrote it" in capsys.readouterr().err
    assert content(folder / name) == edited
    assert run(folder, writing(name), "--overwrite") == run(folder, writing(name)) == 0
    assert content(folder / name) != edited


@pytest.mark.parametrize("name", ["p.csv", "r.gpkg", "s.tif", "s.tif.ovr", "s.tif.aux.xml"])
def test_a_users_file_is_refused_before_the_fit(folder, name, capsys):
    (folder / name).write_text("<PAMDataset><SRS>mine</SRS></PAMDataset>")
    assert run(folder, writing(name if name in OUTPUTS else "s.tif")) == 2
    assert f"{name} is not on record" in capsys.readouterr().err
    assert "mine" in (folder / name).read_text()
    assert not (folder / "s.zarr").exists()


def test_in_a_geopackage_only_the_outputs_own_layer_counts(folder, capsys):
    path = folder / "r.gpkg"
    REGIONS.to_file(path, layer="R")
    assert run(folder, writing("r.gpkg")) == 2
    assert "The layer 'r'" in capsys.readouterr().err
    path.unlink()
    REGIONS.to_file(path, layer="clinics")
    assert run(folder, writing("r.gpkg")) == 0
    with closing(sqlite3.connect(path, isolation_level=None)) as gis:
        gis.execute("CREATE TABLE layer_styles (style TEXT)")
    assert run(folder, writing("r.gpkg")) == 0
    assert {"clinics", "r"} <= set(gpd.list_layers(path)["name"])


def test_looking_at_a_geotiff_and_moving_the_study_need_no_flag(folder, tmp_path_factory):
    assert run(folder, writing("s.tif")) == 0
    with rasterio.open(folder / "s.tif") as file:
        file.stats()
    assert (folder / "s.tif.aux.xml").exists()
    moved = shutil.copytree(folder, tmp_path_factory.mktemp("elsewhere") / "study")
    assert run(moved, writing("s.tif")) == 0


@pytest.mark.parametrize("command", ["report", "atlas"])
def test_a_page_replaces_no_input_and_no_users_file(folder, command):
    assert run(folder, PLAIN) == 0
    start = [command, str(folder / "s.zarr"), "--out"]
    for name in ("regions.parquet", "s.zarr/zarr.json"):
        before = content(folder / name)
        assert main([*start, str(folder / name), "--overwrite"]) == 2
        assert content(folder / name) == before
    (page := folder / "index.html").write_text("mine")
    assert main([*start, str(page)]) == 2
    assert page.read_text() == "mine"
    assert main([*start, str(page), "--overwrite"]) == main([*start, str(page)]) == 0


@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_run_that_is_stopped_as_it_replaces_a_file_needs_no_flag(folder, monkeypatch, is_in_place):
    text = PLAIN + '[output]\nregions = "r.csv"\n'
    assert run(folder, text) == 0
    replace = Path.replace

    def stop(partial, path):
        if Path(path).name != "r.csv":
            return replace(partial, path)
        if is_in_place:
            replace(partial, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", stop)
        assert run(folder, text + "thresholds = [1]") == run(folder, text + "thresholds = [2]") == 130
    assert run(folder, text) == 0


def test_the_demo_leaves_a_users_file(tmp_path):
    (tmp_path / "map.png").write_text("mine")
    assert main(["demo", "--regions", "20", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "map.png").read_text() == "mine"


def test_a_fit_that_does_not_converge_replaces_no_output(folder, capsys):
    assert run(folder, writing("p.csv")) == 0
    good = content(folder / "p.csv")
    stuck = MODEL.replace("[model]", "max_iterations = 1\n[model]") + "nugget = true\nkappa = 2.5\n"
    assert run(folder, stuck + '[output]\nparams = ["p.csv", "new.csv"]', "--overwrite") == 3
    assert "p.csv is left as it was" in capsys.readouterr().err
    assert content(folder / "p.csv") == good
    assert (folder / "new.csv").exists()


def test_a_refused_value_leaves_the_atlas_that_has_it(folder, capsys):
    REGIONS.drop(columns="cases").to_parquet(folder / "regions.parquet")
    causes = pd.concat(REGIONS[["id", "cases"]].assign(cause=cause) for cause in ("lung", "skin"))
    causes.to_csv(folder / "causes.csv", index=False)
    text = PLAIN + 'table = "causes.csv"\neach = "cause"\n[output]\natlas = "a.html"\nparams = "{name}.csv"'
    assert run(folder, text) == 0
    whole, lung = content(folder / "a.html"), content(folder / "lung.csv")
    causes.assign(cases=(causes["cases"] + 9).where(causes["cause"] == "lung", -1)).to_csv(folder / "causes.csv")
    assert run(folder, text, "--overwrite") == 2
    assert "would lack skin" in capsys.readouterr().err
    assert run(folder, text.replace("s.zarr", "partial.zarr")) == 2
    assert main(["atlas", str(folder / "partial.zarr"), "--out", str(folder / "a.html")]) == 2
    assert content(folder / "a.html") == whole
    assert content(folder / "lung.csv") != lung


def test_a_report_from_python_replaces_no_input_and_counts_its_hidden_cases(tmp_path):
    study = sda.simulate(30, mean_cases=1, seed=1)
    study.regions.to_parquet(source := tmp_path / "in.parquet")
    fit = sda.fit(study.formula, source, spatial=False)
    with pytest.raises(sda.InputError, match="would replace an input"):
        fit.report(source)
    least = study.regions["cases"].where(study.regions["cases"] > 4, study.regions["cases"].clip(0, 1)).sum()
    assert f"at least {least:.0f} cases" in fit.report(tmp_path / "r.html").read_text("utf-8")
