"""The runner for code that is itself a task."""

import threading

import numpy as np
from distributed import Client

from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.claims import held_claims
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store


def _tile(index):
    return Record({"thread": np.array([threading.get_ident()], dtype=np.uint64)})


def _nested(item, store, claims):
    runner = Runner.in_task(store, Control(progress=True, threads=4), claims)
    stage = runner.stage("nested", f"key{item}", 3, _tile)
    threads = {int(store.read(stage.tile_path(index))["thread"][0]) for index in range(3)}
    return threads == {threading.get_ident()}


def test_a_task_makes_stages_in_its_own_thread_on_a_cluster_of_one_thread(tmp_path, capsys):
    store = Store.open(tmp_path / "s.zarr")
    with (
        Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None, protocol="inproc") as client,
        held_claims(store, "run-") as claims,
    ):
        claims.renew()
        holder = store.attributes(claims.path)
        runner = Runner(store, Control(progress=False), client)
        assert runner.map("outer", _nested, range(2), store, claims) == [True, True]
        assert len(store.children(claims.path)) == 2
        assert store.attributes(claims.path) == holder
    assert store.children("claims") == []
    assert "nested" not in capsys.readouterr().err


def test_a_task_that_is_given_threads_runs_its_own_tasks_together():
    runner = Runner.in_task(Store.open(None), Control())
    runner.threads = 2
    both = threading.Barrier(2, timeout=20)
    assert sorted(runner.map("inner", lambda _: both.wait(), range(2))) == [0, 1]
