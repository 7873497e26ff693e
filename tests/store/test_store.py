"""The store: reuse, refusal, damage, resuming, sharing and old formats."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from studies import WITH_Z, always_saving, assert_same, lattice, quick_fit, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.store.store import Store

REGIONS = lattice()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_xarray_reads_a_store_without_the_package(store):
    fit = quick_fit(REGIONS, id="id", store=store, name="first")
    fits = xr.open_datatree(store, engine="zarr")["fits/first"]
    stored = fits[fits.attrs["current"]].to_dataset()
    np.testing.assert_array_equal(stored["estimate"].sel(parameter="x"), fit.params.loc["x", "estimate"])
    np.testing.assert_array_equal(stored["rate"].sortby("region")[:, 0], fit.predict()["rate"])
    assert stored.attrs["control"]["seed"] == 0
    assert stored.attrs["versions"]["numpy"] == np.__version__
    everything = xr.open_datatree(store, engine="zarr", consolidated=False).load()
    assert sum(tile["x"].size for tile in everything["stages/points"].leaves) == 49 * 16


def test_a_second_formula_reuses_the_tiles_and_the_same_one_the_fit(store):
    first = quick_fit(REGIONS, store=store)
    second = quick_fit(REGIONS[::-1], "cases ~ offset(log(pop))", store=store, name="second", kappa=1.5)
    assert first.provenance["tasks_run"]["pairs"] > 0
    assert second.provenance["tasks_run"]["pairs"] == second.provenance["tasks_run"]["points"] == 0
    before = contents(store)
    assert quick_fit(REGIONS, store=store).provenance == first.provenance == sda.open_fit(store).provenance
    with pytest.raises(sda.InputError, match="overwrite=True"):
        quick_fit(REGIONS.assign(cases=REGIONS["cases"] + 1), store=store)
    assert contents(store) == before
    assert quick_fit(REGIONS, nugget=True, store=store, overwrite=True).params.equals(sda.open_fit(store).params)
    assert np.isfinite(first.sample(2)["rate"]).all()
    with pytest.raises(sda.InputError, match="Its fits: 'default', 'second'"):
        sda.open_fit(store, "third")


def test_a_changed_raster_is_noticed_with_the_same_name_size_and_time(store, tmp_path):
    regions, z = raster_study()
    path = tmp_path / "z.tif"
    z.rio.to_raster(path)
    first = quick_fit(regions, WITH_Z, rasters={"z": path}, store=store)
    before = path.stat()
    (-z).rio.to_raster(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(sda.InputError, match="other inputs"):
        quick_fit(regions, WITH_Z, rasters={"z": path}, store=store)
    second = quick_fit(regions, WITH_Z, rasters={"z": path}, store=store, overwrite=True)
    assert second.params.loc["z", "estimate"] == pytest.approx(-first.params.loc["z", "estimate"])
    path.unlink()
    assert np.isfinite(sda.open_fit(store).predict_surface(500)["rate"]).all()


@pytest.mark.parametrize("damage", ["delete", "zero", "truncate"])
@pytest.mark.parametrize("chunk", ["pairs/*/0/weights/c.0", "points/*/0/x/c.0", "posterior/*/0/field/c.0.0"])
def test_a_damaged_chunk_is_reported_or_recomputed(store, chunk, damage):
    first = quick_fit(REGIONS, store=store)
    (path,) = store.glob(f"stages/{chunk}")
    whole = path.read_bytes()
    path.unlink()
    if damage != "delete":
        path.write_bytes(bytes(len(whole)) if damage == "zero" else whole[:-9])
    with pytest.raises(sda.InputError, match="is damaged at stages/"):
        sda.open_fit(store).profile([2000.0])
    assert_same(first, quick_fit(REGIONS, store=store), 1e-12)
    assert path.read_bytes() == whole


def test_a_stopped_optimiser_resumes_and_the_old_fit_stays_until_then(store, monkeypatch):
    regions, z = raster_study()
    old = quick_fit(REGIONS, store=store)
    write = Store.write_checkpoint
    writes = []
    stop = None

    def counted(*arguments):
        writes.append(arguments)
        if len(writes) == stop:
            raise KeyboardInterrupt
        write(*arguments)

    def refit(path):
        return quick_fit(regions, WITH_Z, rasters={"z": z}, store=always_saving(path), overwrite=True)

    monkeypatch.setattr(Store, "write_checkpoint", counted)
    whole = refit(store.with_name("whole.zarr"))
    needed = len(writes)
    stop = needed + needed // 2
    with pytest.raises(KeyboardInterrupt):
        refit(store)
    assert sda.open_fit(store).params.equals(old.params)
    assert_same(whole, refit(store), 1e-10)
    assert len(writes) == 2 * needed + 1, "only the evaluation that was not saved is made again"


@pytest.mark.parametrize("options", [{}, {"priors": True}, {"nugget": True, "family": "negative_binomial"}])
def test_a_run_stopped_at_its_very_end_resumes_to_the_same_digits(store, monkeypatch, caplog, options):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    regions = lattice(5, seed=1)
    whole = quick_fit(regions, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sdalgcp_dask.fitting.job.with_outcomes", interrupt)
        quick_fit(regions, store=always_saving(store), **options)
    with caplog.at_level("INFO", "sdalgcp_dask"):
        resumed = quick_fit(regions, store=store, **options)
    assert "optimiser: resuming" in caplog.text
    assert resumed.params.equals(whole.params)
    xr.testing.assert_identical(resumed.predict(), whole.predict())


def test_runs_that_share_a_store_finish_or_are_refused(store):
    def run(name, nugget):
        try:
            return quick_fit(REGIONS, store=store, name=name, nugget=nugget)
        except sda.InputError as refusal:
            return str(refusal)

    with ThreadPoolExecutor(4) as pool:
        one, twin, *rivals = pool.map(run, ["same", "same", "rival", "rival"], [False, False, False, True])
    assert_same(one, twin, 1e-12)
    (winner,) = [each for each in rivals if not isinstance(each, str)]
    assert winner.params.equals(sda.open_fit(store, "rival").params)


def test_a_run_removes_old_partial_tiles_and_spares_a_live_runs(store):
    quick_fit(REGIONS, store=store)
    (stage,) = store.glob("stages/pairs/*/")
    for name in (".partial-old", ".partial-live"):
        (stage / name).mkdir()
    os.utime(stage / ".partial-old", (0, 0))
    quick_fit(REGIONS, store=store, name="second")
    assert [path.name for path in stage.glob(".partial-*")] == [".partial-live"]


def test_foreign_and_newer_stores_are_left_alone(store, tmp_path):
    xr.Dataset({"a": ("x", [1])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    (tmp_path / "notes.txt").write_text("keep")
    quick_fit(REGIONS, store=store)
    root = json.loads((store / "zarr.json").read_text())
    (store / "zarr.json").write_text(json.dumps(root | {"attributes": {"sdalgcp_format": 99}}))
    before = contents(tmp_path)
    for place, message in [
        ("theirs.zarr", "something other"),
        ("notes.txt", "something other"),
        (".", "something other"),
        ("study.zarr", "format 99"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            quick_fit(REGIONS, store=tmp_path / place, overwrite=True)
    assert contents(tmp_path) == before


def test_a_store_behind_a_url_works_and_refuses_credentials():
    assert_same(quick_fit(REGIONS), quick_fit(REGIONS, store="memory://studies/one.zarr"), 1e-12)
    assert sda.open_fit("memory://studies/one.zarr").sample(3).sizes["draw"] == 3
    with pytest.raises(sda.InputError, match="holds credentials") as refusal:
        quick_fit(REGIONS, store="memory://user:hunter2@studies/two.zarr")
    assert "hunter2" not in str(refusal.value)
