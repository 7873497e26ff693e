"""Clusters that lose their workers or never get any. Slurm is a mock here, and real in cluster/rehearsal."""

import json
import os
import shlex
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import mock_slurm
import pytest
import yaml
from distributed import Client, LocalCluster, Security

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.core import machine
from sdalgcp_dask.execution import cluster as clusters
from sdalgcp_dask.execution.closed_http import LOOPBACK, PRIVATE_HTTP
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.execution.slurm import SlurmJobs
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.solvers.choice import Demand
from sdalgcp_dask.stages import capacity

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm and control groups are Linux's")
EXAMPLES = Path(__file__).parents[2] / "cluster"
connect = partial(clusters.connect, poll_seconds=0.1)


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


def assert_private(client):
    """Neither a client without the run's keys nor a browser gets an answer from the cluster that a test started."""
    address = client.scheduler.address
    assert address.startswith("tls://127.0.0.1")
    with pytest.raises(OSError):
        Client(address, security=Security.temporary(), timeout=2, set_as_default=False)

    def http_sockets(server):
        return sum(each.fileno() >= 0 for each in server.http_server._sockets.values())

    assert client.run_on_scheduler(lambda dask_scheduler: http_sockets(dask_scheduler)) == 0
    assert set(client.run(lambda dask_worker: http_sockets(dask_worker)).values()) == {0}


def assert_keys_are_private(logs):
    (keys,) = logs.glob(".keys-*")
    assert [path.stat().st_mode & 0o777 for path in (keys, keys / "key")] == [0o700, 0o600]


def test_a_local_cluster_is_its_owners_and_its_dashboard_answers_only_to_its_link():
    messages = []
    with connect(ClusterSettings(kind="local", workers=1), print) as client:
        assert_private(client)
    with connect(ClusterSettings(kind="local", workers=1, dashboard="0"), messages.append):
        link = urlsplit(messages[-1].removeprefix("Dashboard: "))
        assert link.hostname == LOOPBACK

        def status(path):
            browser = HTTPConnection(link.netloc, timeout=30)
            browser.request("GET", path)
            return browser.getresponse().status

        assert status(link.path) == 200
        assert {status(path) for path in ("/", "/status", "/sitemap.json", "/info/main/workers.html")} == {404}


def test_an_allocation_makes_its_own_private_keys_and_removes_them(tmp_path, monkeypatch):
    for name, value in {"JOB_ID": "7", "STEP_ID": "0", "NTASKS": "3", "PROCID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    given = {"kind": "slurm-allocation", "interface": "lo", "timeout": 90, "log_directory": str(tmp_path / "{logs}")}
    script = f"""from sdalgcp_dask.execution.cluster import ClusterSettings, connect
with connect(ClusterSettings(**{given!r}), print): pass"""
    tasks = [subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"SLURM_PROCID": n}) for n in "02"]
    try:
        with connect(ClusterSettings(**given), print) as client:
            assert_private(client)
            assert_keys_are_private(tmp_path / "{logs}")
            assert client.submit(abs, -1).result(timeout=90) == 1
        assert tasks[0].wait(60) == 0
    finally:
        for task in tasks:
            task.kill()
    assert not os.listdir(tmp_path / "{logs}")


@pytest.mark.parametrize("key", ["queue", "account", "walltime", "interface", "host", "log_directory", "directives"])
@pytest.mark.parametrize("ending", ["\n", "\r"])
def test_a_line_break_in_a_slurm_setting_is_refused_by_plan(key, ending, tmp_path, capsys):
    text = f"a{ending}touch made"
    model = '[model]\nformula = "y ~ 1"\nregions = "r.gpkg"\n[cluster]\nkind = "slurm"\n'
    (tmp_path / "w.toml").write_text(f"{model}{key} = {json.dumps([text] if key == 'directives' else text)}")
    assert main(["plan", str(tmp_path / "w.toml")]) == 2
    assert f"as {key}. Leave out any line break" in capsys.readouterr().err


def test_each_slurm_setting_is_one_word_of_the_script(settings, install, tmp_path):
    install("sbatch", f'cp "$1" {tmp_path}/script; exit 1')
    text = "Ann's $(lab) --exclusive; #2"
    with pytest.raises(sda.ClusterError), connect(replace(settings, queue=text, account=text, walltime=text), print):
        pass
    lines = [shlex.split(line) for line in (tmp_path / "script").read_text().splitlines()]
    assert all(["#SBATCH", flag, text] in lines for flag in ("-p", "-A", "-t"))


def test_the_wait_for_a_scheduler_lasts_as_long_as_the_timeout():
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    settings = ClusterSettings(kind="address", address=f"tcp://{LOOPBACK}:{port}", timeout=60)
    private = {"host": LOOPBACK, "protocol": "tcp", "dashboard_address": PRIVATE_HTTP, "scheduler_port": port}
    started = []
    late = threading.Timer(2.5, lambda: started.append(LocalCluster(n_workers=1, processes=False, **private)))
    late.start()
    try:
        with connect(settings, print, attempt_seconds=1) as client:
            assert client.submit(abs, -1).result() == 1
    finally:
        late.join()
        started[0].close()


def test_the_timeout_of_the_file_holds_for_a_scheduler_given_by_a_flag(tmp_path, capsys):
    sda.simulate(12).regions.to_parquet(tmp_path / "r.parquet")
    (tmp_path / "w.toml").write_text('[model]\nformula = "cases ~ 1"\nregions = "r.parquet"\n[cluster]\ntimeout = 1')
    assert main(["run", str(tmp_path / "w.toml"), "--scheduler-file", str(tmp_path / "none.json")]) == 1
    assert "did not appear in 1 s" in capsys.readouterr().err


def test_a_job_of_two_workers_is_replaced_in_a_folder_with_spaces(settings, queue, tmp_path):
    logs = tmp_path / "Ann's study #2 at 100%j"
    messages = []
    with connect(replace(settings, workers=2, workers_per_job=2, log_directory=str(logs)), messages.append) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1")
        (first,) = os.listdir(queue)
        assert_private(client)
        assert_keys_are_private(logs)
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


def test_a_silent_job_is_replaced_but_not_one_that_squeue_cannot_report(queue, install, tmp_path):
    install("squeue", "exit 1")
    jobs = SlurmJobs(1, lambda name: f"#SBATCH -e /dev/null\nsleep 60 # {name}", tmp_path.joinpath, print, 0)
    jobs.submit()
    (first,) = queue.iterdir()
    jobs.maintain([first.read_text().split()[-1] + "-0"])
    jobs.maintain([])
    assert list(queue.iterdir()) == [first]
    jobs.restart_seconds = 0
    jobs.maintain([])
    (second,) = queue.iterdir()
    assert second != first


def test_an_outage_of_sbatch_that_has_passed_does_not_end_the_run(tmp_path, install):
    names = []
    install("squeue", "true")
    install("sbatch", "echo Submitted batch job $$")
    jobs = SlurmJobs(2, lambda name: names.append(name) or "", tmp_path.joinpath, print, 0)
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
def test_tasks_are_added_up_under_the_limit_that_they_share(limited, is_refused, tmp_path, monkeypatch, tune):
    for name in limited:
        group = tmp_path / "sys/fs/cgroup" / name
        group.mkdir(parents=True)
        (group / "memory.max").write_text(str(3 * 10**8))
        (group / "memory.stat").write_text("anon 0\n")
    own = tmp_path / "proc/self/cgroup"
    own.parent.mkdir(parents=True)
    tune(system_root=tmp_path)
    workers = {}
    for task in (2, 3):
        own.write_text(f"0::/job/task_{task}")
        workers[task] = replace(machine.room(), process=-task, held=1e9), 1
    own.write_text("0::/login")
    monkeypatch.setattr(capacity, "ask_workers", lambda *_: workers)
    arguments = open_runner("memory://tasks.zarr", None, None), 0, Demand(2e8, 0, 2), 0, "", "A fit", ""
    if is_refused:
        with pytest.raises(sda.InputError, match=r"400\.0 MB of memory .* 2 workers, and 300\.0 MB is free"):
            capacity.require_room(*arguments)
    else:
        capacity.require_room(*arguments)


def test_the_kubernetes_job_needs_keys_and_lets_signals_reach_its_driver():
    job, settings, _ = yaml.safe_load_all((EXAMPLES / "kubernetes" / "job.yaml").read_text())
    assert yaml.safe_load(settings["data"]["distributed.yaml"])["distributed"]["comm"]["require-encryption"]
    driver = job["spec"]["job"]["spec"]
    for pod in (driver, *(part["spec"] for part in job["spec"]["cluster"]["spec"].values())):
        assert {"name": "settings", "mountPath": "/etc/dask"} in pod["containers"][0]["volumeMounts"]
    assert driver["containers"][0]["command"][0] == "sdalgcp"


def test_the_kubernetes_job_can_fail_and_can_write_to_its_volume():
    job = next(yaml.safe_load_all((EXAMPLES / "kubernetes" / "job.yaml").read_text()))["spec"]
    driver = job["job"]["spec"]
    # The operator removes the cluster when the pod's phase is Failed, which no pod that restarts ever reaches.
    assert driver["restartPolicy"] == "Never"
    for pod in (driver, job["cluster"]["spec"]["worker"]["spec"]):
        assert pod["securityContext"]["fsGroup"] == pod["securityContext"]["runAsGroup"]
        assert f"USER {pod['securityContext']['runAsUser']}" in (EXAMPLES / "kubernetes" / "Dockerfile").read_text()
