"""Clusters that lose their workers or never get any. Slurm is a mock here, and real in cluster/rehearsal."""

import os
import shlex
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import mock_slurm
import pytest
import yaml
from distributed import LocalCluster

import sdalgcp_dask as sda
from sdalgcp_dask import machine
from sdalgcp_dask.execution import slurm_jobs, watch
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import LOOPBACK, PRIVATE_HTTP, ClusterSettings
from sdalgcp_dask.model import capacity
from sdalgcp_dask.model.fit_job import open_runner
from sdalgcp_dask.stages.sizes import Demand

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm and control groups are Linux's")
EXAMPLES = Path(__file__).parents[2] / "cluster"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(slurm_jobs, "_SECONDS_BETWEEN_POLLS", 0.1)
    monkeypatch.setattr(watch, "_SECONDS_BETWEEN_LOOKS", 0.1)


@pytest.fixture
def install(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def command(name, text):
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)

    return command


@pytest.fixture
def queue(tmp_path, install):
    """The folder of the mock's jobs."""
    state = tmp_path / "queue"
    state.mkdir()
    for name in ("sbatch", "squeue", "scancel"):
        install(name, shlex.join(["exec", sys.executable, "-IS", mock_slurm.__file__, str(state), name]) + ' "$@"')
    yield state
    mock_slurm.scancel(state, *os.listdir(state))


@pytest.fixture
def settings(tmp_path, queue):
    return ClusterSettings(kind="slurm", interface="lo", timeout=90, log_directory=str(tmp_path / "logs"))


def test_a_job_of_two_workers_is_replaced_in_a_folder_with_spaces(settings, queue, tmp_path):
    logs = tmp_path / "Ann's study #2 at 100%j"
    messages = []
    with connect(replace(settings, workers=2, workers_per_job=2, log_directory=str(logs)), messages.append) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1")
        (first,) = os.listdir(queue)
        mock_slurm.scancel(queue, first)
        assert client.submit(abs, -1).result(timeout=90) == 1
        (second,) = os.listdir(queue)
    assert f"Slurm job {first} has ended or lost its workers, and is replaced" in messages
    assert set(os.listdir(logs)) == {f"sdalgcp-{first}.err", f"sdalgcp-{second}.err"}, "the keys are removed"
    assert not os.listdir(queue)


def test_a_rejected_job_shows_the_message_of_sbatch(settings):
    with pytest.raises(sda.ClusterError, match="Invalid partition name"), connect(replace(settings, queue="x"), print):
        pass


def test_jobs_that_bring_no_worker_are_given_up_with_their_log(settings):
    broken = replace(settings, tls=False, prologue=("echo 'module: no python/9' >&2", "exit 1"))
    with pytest.raises(sda.ClusterError, match=r"(?s)after 3 failures.*no python/9"), connect(broken, print):
        pass


def test_jobs_that_stay_in_the_queue_are_cancelled_at_the_timeout(settings, queue):
    waiting = replace(settings, tls=False, workers=3, timeout=0.5, prologue=("sleep 60",))
    with pytest.raises(sda.ClusterError, match=r"No worker joined .* 0\.5 s"), connect(waiting, print):
        pass
    assert not os.listdir(queue)


def test_a_silent_job_is_replaced_but_not_one_that_squeue_cannot_report(queue, install, tmp_path, monkeypatch):
    monkeypatch.setattr(slurm_jobs, "_SECONDS_BETWEEN_POLLS", 0)
    install("squeue", "exit 1")
    jobs = slurm_jobs.SlurmJobs(1, lambda name: f"#SBATCH -e /dev/null\nsleep 60 # {name}", tmp_path.joinpath, print)
    jobs.submit()
    (first,) = queue.iterdir()
    jobs.maintain([first.read_text().split()[-1] + "-0"])
    jobs.maintain([])
    assert list(queue.iterdir()) == [first]
    monkeypatch.setattr(slurm_jobs, "_SECONDS_TO_RESTART", 0)
    jobs.maintain([])
    (second,) = queue.iterdir()
    assert second != first


def test_an_outage_of_sbatch_that_has_passed_does_not_end_the_run(tmp_path, install, monkeypatch):
    monkeypatch.setattr(slurm_jobs, "_SECONDS_BETWEEN_POLLS", 0)
    names = []
    install("squeue", "true")
    install("sbatch", "echo Submitted batch job $$")
    jobs = slurm_jobs.SlurmJobs(2, lambda name: names.append(name) or "", tmp_path.joinpath, print)
    jobs.submit()
    jobs.maintain(names)
    install("sbatch", "echo 'Unable to contact the controller' >&2; exit 1")
    for _ in range(6):
        jobs.maintain(names[:1])
    tried = len(names)
    install("sbatch", "echo Submitted batch job $$")
    jobs.maintain([])
    assert len(names) == tried + 2


def test_the_timeout_ends_a_run_that_has_lost_every_worker(tmp_path):
    private = {"host": LOOPBACK, "protocol": "tcp", "dashboard_address": PRIVATE_HTTP}
    with LocalCluster(n_workers=1, processes=False, **private) as cluster:
        settings = ClusterSettings(kind="address", address=cluster.scheduler_address, timeout=5)
        with pytest.raises(sda.ClusterError, match="Every worker was lost"), connect(settings, print) as client:
            cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)
            open_runner(tmp_path / "s.zarr", None, client).map("signs", abs, [-1, -2])


# Three tasks. Like srun, it gives the worst status of any, and ends them all at a bad one unless told not to.
SRUN = """
kills=1
while [[ $1 == --* ]]; do [ "$1" = --kill-on-bad-exit=0 ] && kills=0; shift; done
worst=0
for rank in 2 1 0; do
    SLURM_PROCID=$rank "$@"; code=$?
    ((code > worst)) && worst=$code
    ((code && kills)) && break
done
exit $worst
"""


@pytest.mark.parametrize("status", [0, 3])
def test_an_allocation_outlives_a_worker_and_ends_with_the_status_of_the_driver(install, tmp_path, status):
    install("srun", SRUN)
    install("sdalgcp", f'case $SLURM_PROCID in 2) kill -9 $$;; 1) echo "fitted $2"; exit {status};; esac')
    command = ["bash", EXAMPLES / "slurm" / "allocation.sbatch", "my study.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, "fitted my study.toml\n")
    assert os.listdir(tmp_path) == ["bin"]


@pytest.mark.parametrize(("limited", "is_refused"), [(["job"], True), (["job/task_2", "job/task_3"], False)])
def test_tasks_are_added_up_under_the_limit_that_they_share(limited, is_refused, tmp_path, monkeypatch):
    for group in limited:
        (tmp_path / group).mkdir(parents=True)
        (tmp_path / group / "memory.max").write_text(str(3 * 10**8))
        (tmp_path / group / "memory.stat").write_text("anon 0\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    workers = {}
    for task in (2, 3):
        (tmp_path / "own").write_text(f"0::/job/task_{task}")
        workers[task] = replace(machine.room(), process=-task, held=1e9), 1
    (tmp_path / "own").write_text("0::/login")
    monkeypatch.setattr(capacity, "ask_workers", lambda *_: workers)
    arguments = open_runner("memory://tasks.zarr", None, None), 0, Demand(2e8, 0, 2), 0, "", "A fit", ""
    if is_refused:
        with pytest.raises(sda.InputError, match=r"400\.0 MB of memory .* 2 workers, and 300\.0 MB is free"):
            capacity.require_room(*arguments)
    else:
        capacity.require_room(*arguments)


def test_the_kubernetes_job_can_fail_and_can_write_to_its_volume():
    job = next(yaml.safe_load_all((EXAMPLES / "kubernetes" / "job.yaml").read_text()))["spec"]
    driver = job["job"]["spec"]
    # The operator removes the cluster when the pod's phase is Failed, which no pod that restarts ever reaches.
    assert driver["restartPolicy"] == "Never"
    for pod in (driver, job["cluster"]["spec"]["worker"]["spec"]):
        assert pod["securityContext"]["fsGroup"] == pod["securityContext"]["runAsGroup"]
        assert f"USER {pod['securityContext']['runAsUser']}" in (EXAMPLES / "kubernetes" / "Dockerfile").read_text()
