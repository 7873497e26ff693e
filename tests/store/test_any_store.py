"""Every kind of Zarr store gives the same fit, and so does one that can only be read, or a pickle."""

import copy
import gc
import json
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from studies import assert_same, lattice, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

REGIONS = lattice()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "study.zarr"
    quick_fit(REGIONS, store=path)
    return path


@pytest.fixture(scope="module")
def plain(folder, tmp_path_factory):
    return sda.open_fit(folder, scratch=tmp_path_factory.mktemp("scratch"))


def session(path):
    icechunk = pytest.importorskip("icechunk")
    return icechunk.Repository.open_or_create(icechunk.local_filesystem_storage(str(path))).writable_session("main")


def object_store(path):
    return zarr.storage.ObjectStore(pytest.importorskip("obstore").store.LocalStore(path, mkdir=True))


STORES = {
    "memory": lambda path: zarr.storage.MemoryStore(),
    "wrapped": lambda path: zarr.storage.WrapperStore(zarr.storage.LocalStore(path)),
    "fsspec": lambda path: zarr.storage.FsspecStore.from_url(f"memory://{path}"),
    "obstore": object_store,
    "icechunk": lambda path: session(path).store,
}


@pytest.mark.parametrize("kind", STORES)
def test_any_store_fits_reuses_replaces_and_serves_results(kind, plain, tmp_path):
    store = STORES[kind](tmp_path / "s")
    quick_fit(REGIONS, store=store, spatial=False)
    with pytest.raises(sda.StoreError, match="spatial was False"):
        quick_fit(REGIONS, store=store)
    fit = quick_fit(REGIONS, store=store, overwrite=True)
    assert_same(plain, fit, 1e-12)
    assert quick_fit(REGIONS, store=store).provenance == fit.provenance
    xr.testing.assert_allclose(sda.open_fit(store).sample(3), plain.sample(3))
    results = xr.open_zarr(store, group="results/default", consolidated=kind != "icechunk")
    np.testing.assert_array_equal(results["rate"], fit.predict()["rate"])
    if kind in ("wrapped", "obstore"):
        assert (tmp_path / "s").stat().st_mode & 0o777 == 0o700


def test_a_committed_icechunk_session_still_samples(plain, tmp_path):
    writing = session(tmp_path)
    fit = quick_fit(REGIONS, store=writing.store)
    writing.commit("Fit")
    for each in (fit, sda.open_fit(session(tmp_path).store)):
        xr.testing.assert_allclose(each.sample(3), plain.sample(3))


@pytest.mark.parametrize("kind", ["read-only", "zip", "zip of the folder", "ZipStore"])
def test_a_store_that_cannot_be_written_still_gives_everything(kind, folder, plain, tmp_path):
    inside = (folder.parent, folder.name) if kind == "zip of the folder" else (folder,)
    archive = shutil.make_archive(tmp_path / "study", "zip", *inside)
    others = {"read-only": zarr.storage.LocalStore(folder, read_only=True), "ZipStore": zarr.storage.ZipStore(archive)}
    store = others.get(kind, archive)
    before = sorted(folder.rglob("*"))
    halves = sda.partition(REGIONS, ncols=2)
    for fit in (sda.open_fit(store), quick_fit(REGIONS, store=store)):
        xr.testing.assert_allclose(fit.aggregate(halves), plain.aggregate(halves))
    if kind == "zip":
        assert fit.report(tmp_path / "report.html").stat().st_size > 10_000
    with pytest.raises(sda.StoreError, match="cannot be written"):
        quick_fit(REGIONS, store=store, name="another")
    assert sorted(folder.rglob("*")) == before


def test_a_cluster_refuses_a_store_that_it_cannot_share(tmp_path):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **local):
        with pytest.raises(sda.StoreError, match=r"cannot share .* this process's memory"):
            quick_fit(REGIONS, store=zarr.storage.MemoryStore())
        with pytest.raises(sda.StoreError, match=r"cannot share .* copy of its own"):
            quick_fit(REGIONS, store=zarr.storage.WrapperStore(zarr.storage.MemoryStore()))
        with pytest.raises(sda.StoreError, match=r"cannot share .* Icechunk session"):
            quick_fit(REGIONS, store=session(tmp_path).store)


def test_the_folder_of_an_icechunk_repository_points_to_its_session(tmp_path):
    session(tmp_path)
    with pytest.raises(sda.StoreError, match="Icechunk session's"):
        sda.open_fit(tmp_path)


def test_a_fit_with_no_store_outlives_the_original(plain):
    fit = quick_fit(REGIONS)
    pickled = pickle.dumps(fit)
    twin = copy.deepcopy(fit)
    del fit
    xr.testing.assert_allclose(twin.sample(3), plain.sample(3))
    del twin
    gc.collect()
    xr.testing.assert_allclose(pickle.loads(pickled).sample(300), plain.sample(300))


@pytest.mark.parametrize("left", [b"", bytes(300), b'{"zarr_format":3,"node_ty'])
def test_a_root_that_a_power_cut_emptied_is_made_again(left, folder, plain, tmp_path):
    store = shutil.copytree(folder, tmp_path / "cut.zarr")
    (store / "zarr.json").write_bytes(left)
    assert sda.open_fit(store).params.equals(plain.params)
    assert main(["status", str(store)]) == 0
    quick_fit(REGIONS, store=store)
    assert json.loads((store / "zarr.json").read_text()) == json.loads((folder / "zarr.json").read_text())


def test_a_foreign_store_with_an_empty_root_is_left_alone(tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "zarr.json").touch()
    with pytest.raises(sda.StoreError, match="something other"):
        quick_fit(REGIONS, store=tmp_path)


@pytest.mark.parametrize("store", [None, "study.zarr", zarr.storage.MemoryStore()])
def test_storage_options_need_a_url(store):
    with pytest.raises(sda.InputError, match="given as a URL") as refusal:
        quick_fit(REGIONS, store=store, storage_options={"secret": "hunter2"})
    assert "hunter2" not in str(refusal.value)
