"""Pruning frees what no fit needs, whoever else is at work and wherever it is stopped."""

import json
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from studies import WITH_Z, assert_same, lattice, quick_fit, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.store.claims import PRUNE, held_claims, prune_store
from sdalgcp_dask.store.store import Store

OLD = lattice()
REGIONS, Z = raster_study()

KILLED_PRUNE = """
import os, signal, sys
from sdalgcp_dask.store.claims import prune_store
from sdalgcp_dask.store.store import Store

unlink = os.unlink
removed = []

def unlink_until_killed(path, **options):
    unlink(path, **options)
    removed.append(path)
    if len(removed) == 30:
        os.kill(os.getpid(), signal.SIGKILL)

os.unlink = unlink_until_killed
prune_store(Store.open(sys.argv[1]), dry_run=False)
"""


def results(fit):
    cells = sda.partition(REGIONS, ncols=2)
    return [fit.predict(), fit.sample(3), fit.aggregate(cells), fit.predict_surface(1500).compute()]


def files(store):
    return {path.relative_to(store) for path in store.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def cluttered(tmp_path_factory):
    store = tmp_path_factory.mktemp("cluttered") / "s.zarr"
    quick_fit(OLD, store=store).sample(3)
    return store, results(quick_fit(REGIONS, WITH_Z, rasters={"z": Z}, store=store, overwrite=True))


@pytest.fixture
def store(cluttered, tmp_path):
    return shutil.copytree(cluttered[0], tmp_path / "s.zarr")


def test_a_prune_frees_a_replaced_fit_even_if_it_is_killed_half_way(store, cluttered, capsys):
    before = files(store)
    assert main(["prune", str(store), "--dry-run"]) == 0
    assert "Would remove" in capsys.readouterr().out
    assert files(store) == before
    assert subprocess.run([sys.executable, "-c", KILLED_PRUNE, store]).returncode == -signal.SIGKILL
    assert list(store.glob("claims/prune-*"))
    assert len(before - files(store)) == 30
    xr.testing.assert_identical(sda.open_fit(store).sample(3), cluttered[1][1])
    assert main(["prune", str(store)]) == 0
    assert len(list(store.glob("stages/sums/*/"))) < len(list(cluttered[0].glob("stages/sums/*/")))
    assert len(list(store.glob("stages/posterior/*/"))) == len(list(store.glob("stages/draws/*/"))) == 1
    assert prune_store(Store.open(store), dry_run=True).sizes == {}
    for found, expected in zip(results(sda.open_fit(store)), cluttered[1], strict=True):
        xr.testing.assert_identical(found, expected)
    assert quick_fit(REGIONS, WITH_Z, rasters={"z": Z}, store=store).provenance == sda.open_fit(store).provenance


def test_a_run_loses_nothing_to_a_prune_after_each_of_its_stages(store, monkeypatch):
    expected = quick_fit(OLD)
    filled_stage = Runner.filled_stage
    spared = []

    def fill_and_prune(*arguments):
        stage = filled_stage(*arguments)
        spared.extend(prune_store(Store.open(store), dry_run=False).spared)
        return stage

    monkeypatch.setattr(Runner, "filled_stage", fill_and_prune)
    fit = quick_fit(OLD, store=store, name="second")
    assert_same(fit, expected, 1e-12)
    assert any(path.startswith("stages/data") for path in spared)
    xr.testing.assert_allclose(fit.sample(3), expected.sample(3))


def test_a_run_waits_for_a_live_prune_and_not_for_a_killed_one(store):
    dead = subprocess.Popen([sys.executable, "-S", "-c", ""])
    dead.wait()
    with ThreadPoolExecutor(1) as pool, held_claims(Store.open(store), PRUNE) as notice:
        notice.renew()
        run = pool.submit(quick_fit, OLD, store=store, name="second", spatial=False)
        while not run.done() and not list(store.glob("claims/run-*/*/")):
            time.sleep(0.02)
        time.sleep(0.3)
        assert len(list(store.glob("claims/run-*/*/"))) == 1
        holder = Store.open(store).attributes(notice.path)
        Store.open(store).put_attributes(notice.path, holder | {"process": dead.pid})
        assert run.result(120).converged
        assert notice.path in prune_store(Store.open(store), dry_run=True).sizes


def test_a_replaced_fit_says_that_it_was_pruned(store):
    replaced = sda.open_fit(store)
    quick_fit(OLD, store=store, spatial=False, overwrite=True)
    prune_store(Store.open(store), dry_run=False)
    with pytest.raises(sda.StoreError, match="replaced and then pruned"):
        replaced.sample(3)


def test_nothing_goes_while_a_fit_is_damaged(store, capsys):
    version = json.loads((store / "fits/default/zarr.json").read_text())["attributes"]["current"]
    (store / "fits/default" / version / "zarr.json").write_bytes(b"")
    before = files(store)
    assert main(["prune", str(store)]) == 2
    assert "Nothing was removed" in capsys.readouterr().err
    assert files(store) == before
