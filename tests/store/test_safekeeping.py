"""Nothing that is stored is lost, and nobody else gets at it or at its credentials."""

import json
import os
import pickle
import shutil
import stat
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from studies import FORMULA, QUICK, WITH_Z, lattice, quick_fit, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.errors import without_credentials
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

REGIONS = lattice(5)
PLAIN = {"spatial": False, "nugget": False}
STUCK = {"nugget": True, "kappa": 2.5, "priors": False, "control": sda.Control(points_per_region=16, max_iterations=1)}
TABLE = pd.concat([lattice(5, seed)[["id", "cases"]].assign(kind=kind) for seed, kind in enumerate("abc")])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def each(table, **options):
    return sda.fit_each("kind", FORMULA, REGIONS.drop(columns="cases"), table, id="id", **{"control": QUICK, **options})


def test_a_fit_that_did_not_converge_replaces_no_good_one(store):
    good = quick_fit(REGIONS, store=store, **PLAIN)
    results = contents(store / "results")
    with pytest.warns(sda.FitWarning, match="keeps its earlier fit 'default'"):
        stuck = quick_fit(REGIONS, store=store, overwrite=True, **STUCK)
    assert not stuck.converged
    assert sda.open_fit(store, "default~unconverged").params.equals(stuck.params)
    assert main(["prune", str(store)]) == 0
    xr.testing.assert_identical(sda.open_fit(store).predict(), good.predict())
    assert contents(store / "results") == results
    assert not (store / "fits/default~unconverged").exists()


def test_the_command_keeps_a_good_fit_and_exits_with_3(store, tmp_path):
    good = quick_fit(REGIONS, store=store, **PLAIN)
    REGIONS.to_parquet(tmp_path / "r.parquet")
    (tmp_path / "w.toml").write_text(
        f'store = "s.zarr"\n[control]\nmax_iterations = 1\n[model]\nformula = "{FORMULA}"\nregions = "r.parquet"\n'
        "nugget = true\nkappa = 2.5\npriors = false\n"
    )
    assert main(["run", str(tmp_path / "w.toml"), "--overwrite"]) == 3
    assert sda.open_fit(store).params.equals(good.params)


def test_a_set_loses_no_member_to_one_that_is_not_whole(store):
    first = each(TABLE, store=store, **PLAIN)
    partial_table = TABLE[TABLE["kind"] != "c"].assign(cases=lambda rows: rows["cases"].mask(rows["kind"] == "b", -1))
    assert list(each(partial_table, store=store, overwrite=True, **PLAIN)) == ["a"]
    with pytest.warns(sda.FitWarning, match="kind = 'b' is not from the set's last call"):
        assert list(sda.open_each(store)) == ["a", "b", "c"]
    assert not any(fit.converged for fit in each(TABLE, store=store, overwrite=True, **STUCK).values())
    opened = sda.open_each(store)
    assert all(opened[kind].params.equals(first[kind].params) for kind in "abc")
    each(TABLE[TABLE["kind"] != "c"], store=store, **PLAIN)
    assert list(sda.open_each(store)) == ["a", "b"]


@pytest.mark.parametrize("lost", ["fits/default/zarr.json", "fits/**/zarr.json", "fits/default/*/zarr.json"])
def test_a_prune_leaves_a_fit_whose_metadata_is_lost(store, lost, capsys):
    quick_fit(REGIONS, store=store, **PLAIN)
    for path in list(store.glob(lost)):
        path.unlink()
    before = contents(store)
    assert main(["prune", str(store)]) == 2
    assert {path: content for path, content in contents(store).items() if path in before} == before
    assert main(["status", str(store), "--json"]) == 0
    assert "damaged" in json.loads(capsys.readouterr().out)["fits"][0]["error"]


def test_a_fit_whose_pointer_is_lost_is_mended_and_not_taken_for_a_free_name(store):
    first = quick_fit(REGIONS, store=store, **PLAIN)
    (store / "fits/default/zarr.json").unlink()
    with pytest.raises(sda.StoreError, match="damaged or unfinished"):
        quick_fit(REGIONS, "cases ~ 1", store=store, **PLAIN)
    assert quick_fit(REGIONS, store=store, **PLAIN).params.equals(first.params)
    assert main(["prune", str(store)]) == 0


def test_an_overwrite_outlasts_a_rival_in_a_store_that_is_no_folder(store, monkeypatch):
    """The rival writes into the results as they are removed, and removes them as they are written."""
    rmdir, rename = os.rmdir, os.replace
    races = set()

    def rival_writes(path, **options):
        if Path(path) == store / "results/default" and "write" not in races:
            races.add("write")
            (store / "results/default/rate").mkdir()
        rmdir(path, **options)

    def rival_removes(source, target, **options):
        if Path(target).match("results/default/rate/zarr.json") and "removal" not in races:
            races.add("removal")
            shutil.rmtree(Path(target).parent)
        rename(source, target, **options)

    given = zarr.storage.WrapperStore(zarr.storage.LocalStore(store))
    quick_fit(REGIONS, "cases ~ 1", store=given, **PLAIN)
    monkeypatch.setattr(os, "rmdir", rival_writes)
    monkeypatch.setattr(os, "replace", rival_removes)
    fit = quick_fit(REGIONS, store=given, overwrite=True, **PLAIN)
    assert races == {"write", "removal"}
    np.testing.assert_array_equal(xr.open_zarr(store, group="results/default")["rate"], fit.predict()["rate"])


def modes(folder):
    return {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in [folder, *folder.rglob("*")]}


@pytest.mark.parametrize(("made", "expected"), [(None, 0o700), (0o755, 0o700), (0o2770, 0o2770), (0o750, 0o750)])
def test_a_new_store_is_private_unless_its_folder_was_made_for_a_team(store, tmp_path, made, expected):
    if made:
        store.mkdir()
        store.chmod(made)
    quick_fit(REGIONS, store=store, **PLAIN)
    assert modes(store) == {(True, expected), (False, expected & 0o666)}
    sda.open_fit(store, scratch=tmp_path / "scratch").aggregate(sda.partition(REGIONS, ncols=2))
    assert modes(tmp_path / "scratch") == {(True, 0o700), (False, 0o600)}


def test_the_manuals_way_shares_a_store_that_exists(store):
    quick_fit(REGIONS, store=store, **PLAIN)
    subprocess.run("chmod -R g+rwX . && find . -type d -exec chmod g+s {} +", shell=True, cwd=store, check=True)
    quick_fit(REGIONS, "cases ~ 1", store=store, name="second", **PLAIN)
    assert modes(store) == {(True, 0o2770), (False, 0o660)}


@pytest.mark.parametrize(
    "address",
    [
        lambda path: path.as_uri(),
        lambda path: f"dir::{path}",
        lambda path: f"dir://{path.name}::file://{path.parent}",
        lambda path: zarr.storage.FsspecStore.from_url(f"file://{path}"),
    ],
)
def test_a_folder_can_be_named_as_fsspec_names_it(address, tmp_path):
    path = tmp_path / "a study.zarr"
    options = {"storage_options": {"auto_mkdir": True}} if isinstance(address(path), str) else {}
    fit = quick_fit(REGIONS, store=address(path), **options, **PLAIN)
    assert sda.open_fit(path).params.equals(fit.params)
    assert stat.S_IMODE(path.stat().st_mode) == 0o700


@pytest.mark.parametrize("url", ["dir::memory://{}", "simplecache::file://{}"])
def test_a_chain_of_file_systems_takes_a_record(url, store):
    Store.open(url.format(store)).publish_fit("a", Record({"x": np.ones(2)}), overwrite=False)
    assert Store.open(url.format(store)).fit_names() == ["a"]
    assert "memory" in url or stat.S_IMODE(store.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://hunter2@127.0.0.1/a.tif?key=hunter2", "https://127.0.0.1/a.tif"),
        ("no file s3:/me:hun@ter/2@bucket/a.csv.", "no file s3:/bucket/a.csv."),
        ("ftp://me@example.org:hunter2@127.0.0.1/a", "ftp://127.0.0.1/a"),
        ("The raster 'z' (a.tif?sig=hunter2&se=1) is bad", "The raster 'z' (a.tif) is bad"),
        ("'/vsicurl?url=http%3A%2F%2Fme%3Ahunter2%40h': no", "'/vsicurl': no"),
        ("PG:host=h password=hunter2 user=me", "PG:host=h password= user=me"),
        ("abfs://box@account/a at tcp://127.0.0.1:80/a@b. Did you mean 'x'?", None),
    ],
)
def test_credentials_are_taken_out_of_text(text, shown):
    assert without_credentials(text) == (shown or text)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The address of a folder on loopback, with a password. GDAL holds the GIL, so the server is a process."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    command = [sys.executable, "-um", "http.server", "0", "--bind", "127.0.0.1", "--directory", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        yield f"http://me:hunter2@127.0.0.1:{server.stdout.readline().split()[5]}"
        server.terminate()


@pytest.mark.parametrize("argument", ["regions", "table", "rasters", "covariates", "population", "store"])
def test_no_refusal_echoes_the_credentials_of_a_url(argument, served):
    url = f"{served}/missing.tif?token=hunter2"
    given = {argument: {"z": url} if argument in ("rasters", "covariates") else url}
    formula = WITH_Z if argument in ("rasters", "covariates") else FORMULA
    with pytest.raises(sda.InputError, match=r"missing\.tif|holds credentials|not a URL") as refusal:
        sda.fit(formula, **{"regions": REGIONS, "id": "id", **given})
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


def test_a_fit_holds_no_credentials_of_its_raster(served, store, tmp_path, caplog, recwarn):
    regions, z = raster_study(4)
    xr.DataArray(z.to_numpy(), z.drop_vars("spatial_ref").coords).rio.to_raster(tmp_path / "z.tif")
    with caplog.at_level("DEBUG", "sdalgcp_dask"):
        fit = quick_fit(regions, WITH_Z, rasters={"z": f"{served}/z.tif?token=hunter2"}, store=store, **PLAIN)
    assert any("(z.tif)" in message for message in fit.warnings)
    said = caplog.text + fit.summary() + "".join(str(each.message) for each in recwarn)
    assert b"hunter2" not in b"".join([said.encode(), pickle.dumps(fit), *contents(store).values()])


def test_a_pickle_takes_along_the_tiles_of_a_store_that_may_hide_a_secret(store):
    given = zarr.storage.WrapperStore(zarr.storage.LocalStore(store))
    given.secret = "hunter2"
    fit = quick_fit(REGIONS, store=given)
    expected = fit.sample(3).load()
    pickled = pickle.dumps(fit)
    shutil.rmtree(store)
    assert b"hunter2" not in pickled
    xr.testing.assert_identical(pickle.loads(pickled).sample(3), expected)
