"""Work that memory or disk cannot hold is refused with its estimate, before it starts."""

import subprocess
import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace as Mount

import geopandas as gpd
import numpy as np
import pytest
import shapely
from distributed import Client, Status
from studies import CRS, lattice, monitors, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.core import machine
from sdalgcp_dask.execution.closed_http import PRIVATE_HTTP
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.solvers.choice import Demand
from sdalgcp_dask.stages.capacity import require_room

REGIONS = lattice()
NEEDS = r"needs about [\d,.]+ [MGT]B of memory"


def many_regions(side):
    col, row = np.divmod(np.arange(side * side), side)
    return gpd.GeoDataFrame({"cases": np.ones(len(col))}, geometry=shapely.box(col, row, col + 1, row + 1), crs=CRS)


def leave_free(monkeypatch, size):
    real = machine.room
    monkeypatch.setattr(machine, "room", lambda: replace(real(), shared=size))


def test_a_job_too_large_for_memory_or_disk_is_refused(monkeypatch, tmp_path):
    with pytest.raises(sda.InputError, match=r"needs about [\d.]+ TB of memory.*engine='sparse'"):
        sda.fit("cases ~ 1", many_regions(500), control=sda.Control(engine="dense"))
    monkeypatch.setattr(machine, "free_disk", lambda place: 1000.0)
    with pytest.raises(sda.InputError, match=r"MB of disk.*store="):
        quick_fit(REGIONS, store=tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


def test_each_large_step_asks_for_its_memory(monkeypatch, tmp_path):
    fit = quick_fit(REGIONS, store=tmp_path / "s.zarr")
    REGIONS.to_parquet(tmp_path / "regions.parquet")
    REGIONS[["id", "cases"]].to_csv(tmp_path / "counts.csv")
    cells = sda.partition(REGIONS, 2, 2)
    outlines = REGIONS.drop(columns="cases")
    steps = {
        "Reading regions.parquet": lambda: quick_fit(tmp_path / "regions.parquet"),
        "Reading counts.csv": lambda: quick_fit(outlines, table=tmp_path / "counts.csv", id="id"),
        "Simulating": lambda: sda.simulate(100),
        "Kriging": lambda: sda.krige(monitors(), "z"),
        "Predicting": fit.predict,
        "The profile": fit.profile,
        "A sample": fit.sample,
        "Aggregating": lambda: fit.aggregate(cells),
        "Residuals": fit.residuals,
    }
    leave_free(monkeypatch, 1000)
    for what, step in steps.items():
        with pytest.raises(sda.InputError, match=f"{what}.*{NEEDS}"):
            step()


def test_draws_need_room_only_until_they_are_stored(monkeypatch):
    fit = quick_fit(REGIONS)
    with monkeypatch.context() as patch:
        leave_free(patch, 1e6)
        with pytest.raises(sda.InputError, match=f"Making 20 draws {NEEDS}"):
            fit.sample(20)
    first = fit.sample(20)
    leave_free(monkeypatch, 1e6)
    assert fit.sample(20).identical(first)


def test_a_store_that_is_held_in_memory_counts_as_memory(monkeypatch, tmp_path):
    arguments = open_runner(tmp_path / "s.zarr", None, None), 1e8, Demand(0, 0, 1), 1e8, "", "A job", ""
    leave_free(monkeypatch, 1.5e8)
    for kind, outcome in (("ext4", nullcontext()), ("tmpfs", pytest.raises(sda.InputError, match=r"200\.0 MB of mem"))):
        mounts = [Mount(mountpoint="/", fstype="tmpfs"), Mount(mountpoint=str(tmp_path.resolve()), fstype=kind)]
        monkeypatch.setattr("psutil.disk_partitions", lambda all, mounts=mounts: mounts)
        with outcome:
            require_room(*arguments)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/memory.stat": "anon 300\nfile 600\nshmem 50\n"}),
        (
            "4:memory:/job/step",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "memory/job/memory.stat": "total_rss 300\ntotal_cache 600\ntotal_shmem 50\n",
            },
        ),
    ],
)
def test_a_container_has_its_limit_less_what_cannot_be_reclaimed(line, files, tune, tmp_path):
    groups = {f"sys/fs/cgroup/{name}": text for name, text in (files | {"job/step/memory.max": "max"}).items()}
    for name, text in (groups | {"proc/self/cgroup": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    tune(system_root=tmp_path)
    assert machine.free_memory() == 650


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is enforced on Linux")
def test_the_command_refuses_a_fit_past_its_process_limit(tmp_path):
    many_regions(450).to_parquet(tmp_path / "regions.parquet")
    (tmp_path / "w.toml").write_text('[model]\nformula = "cases ~ 1"\nregions = "regions.parquet"\n')
    command = f'ulimit -d 1800000; exec "{sys.executable}" -m sdalgcp_dask run w.toml'
    done = subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "A fit of 202,500 regions needs about" in done.stderr


def test_workers_are_counted_alone_and_with_the_machine_that_they_share(tmp_path):
    def set_free(size):
        from dataclasses import replace

        from sdalgcp_dask.core import machine

        found = replace(machine.room(), shared=size, held=100e6)
        machine.room = lambda: found

    def set_limit(size, dask_worker):
        dask_worker.memory_manager.memory_limit = size

    options = {"control": sda.Control(points_per_region=16, tile_size=10), "store": tmp_path / "s.zarr"}
    with connect(ClusterSettings(kind="local", workers=2), print) as client:
        client.wait_for_workers(2)
        # Either worker alone would fit in this.
        client.run(set_free, 300e6)
        with pytest.raises(sda.InputError, match=f"{NEEDS} on a machine with 2 workers and the driver"):
            quick_fit(REGIONS, **options)
        client.run(set_free, 8e9)
        client.run(set_limit, 280e6)
        with pytest.raises(sda.InputError, match=f"{NEEDS} on the worker tls://127.0.0.1"):
            quick_fit(REGIONS, **options)
        client.run(set_limit, 2e9)
        assert quick_fit(REGIONS, **options).converged


def test_a_cluster_whose_workers_have_all_paused_is_an_error_and_no_hang(tune, tmp_path):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume
        dask_worker.status = Status.paused

    tune(seconds_between_checks=0.05)
    options = {"processes": False, "n_workers": 1, "protocol": "inproc", "dashboard_address": PRIVATE_HTTP}
    with Client(**options) as client:
        runner = open_runner(tmp_path / "s.zarr", None, client)
        assert runner.map("naps", time.sleep, [0.4]) == [None]
        client.run(pause)
        with pytest.raises(sda.ClusterError, match="paused for lack of memory"):
            runner.map("naps", time.sleep, [0])
