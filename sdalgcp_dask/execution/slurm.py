"""Workers on Slurm: as jobs of their own, or as the tasks of one allocation."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.execution.closed_http import CLOSED_HTTP, CLOSED_HTTP_FLAGS
from sdalgcp_dask.execution.cluster_settings import (
    ClusterSettings,
    StartedCluster,
    Tls,
    security_of,
    wait_for_scheduler_file,
)
from sdalgcp_dask.execution.executors import close_quietly

_FAILURES_ALLOWED = 2  # in a row, beyond one for each job
_LINES_OF_LOG = 5


def _jobqueue() -> Any:
    # Importing it replaces the handler of Ctrl-C with one that exits as if all were well.
    handler = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue.slurm
    except ImportError:
        raise InputError("Slurm needs dask-jobqueue: install this package with its 'slurm' extra.") from None
    finally:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue.slurm


def _network(settings: ClusterSettings) -> dict[str, str | None]:
    """Where the scheduler listens. Dask refuses a host and an interface together."""
    return {"host": settings.host} if settings.host else {"interface": settings.interface}


def submit_jobs(settings: ClusterSettings, stack: ExitStack, log: Callable[[str], None], poll: float) -> StartedCluster:
    import dask

    slurm = _jobqueue()
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on this machine. Add --workers N to run the workflow here instead.")
    logs = Path(settings.log_directory).absolute()
    logs.mkdir(parents=True, exist_ok=True)
    settings = replace(settings, interface=settings.interface or dask.config.get("jobqueue.slurm.interface"))
    # Whoever reaches a scheduler can run code as its owner. The keys go to the workers by a private folder.
    if settings.tls in (None, True):
        keys = Tls.in_folder(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=logs))))
        keys.make()
        settings = replace(settings, tls=keys)
    cluster = _start_scheduler(settings, security_of(settings))
    stack.callback(close_quietly, cluster)
    job = partial(slurm.SLURMJob, shlex.quote(cluster.scheduler_address), **_job_options(settings, logs))
    jobs = SlurmJobs(
        count=-(-(settings.workers or 1) // settings.workers_per_job),
        script=lambda name: job(name=name).job_script(),
        log_of=lambda number: logs / f"sdalgcp-{number}.err",
        log=log,
        poll_seconds=poll,
    )
    stack.callback(jobs.cancel)
    jobs.submit()
    return StartedCluster({"address": cluster}, lambda: jobs.maintain(list(cluster.scheduler.aliases)))


def _start_scheduler(settings: ClusterSettings, security: Any) -> Any:
    from distributed import Scheduler, SpecCluster

    options = CLOSED_HTTP | {"security": security, "protocol": "tls" if security else "tcp", "port": 0}
    options |= _network(settings)
    try:
        return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        raise InputError(f"The scheduler cannot start: {error.__cause__ or error}") from None


def _tls_arguments(tls: Tls | bool | None) -> list[str]:
    if not isinstance(tls, Tls):
        return []
    key = ["--tls-key", tls.key] if tls.key else []
    return ["--protocol", "tls", "--tls-ca-file", tls.ca_file, "--tls-cert", tls.cert, *key]


def _job_options(settings: ClusterSettings, logs: Path) -> dict[str, Any]:
    """dask-jobqueue quotes nothing in the script that it writes, so every text is quoted here."""
    from dask.utils import parse_bytes

    # In the name of a log, Slurm reads % as the start of a pattern.
    stem = str(logs).replace("%", "%%") + "/sdalgcp-%j"
    outputs = [f"--output={shlex.quote(stem + '.out')}", f"--error={shlex.quote(stem + '.err')}"]
    arguments = [*CLOSED_HTTP_FLAGS, *_tls_arguments(settings.tls)]
    texts = {key: getattr(settings, key) for key in ("queue", "account", "walltime", "interface")}
    return {
        "job_name": "sdalgcp",
        "processes": settings.workers_per_job,
        "cores": settings.workers_per_job * settings.threads_per_worker,
        "memory": f"{settings.workers_per_job * parse_bytes(settings.memory or '2GiB')}B",
        **{key: shlex.quote(text) if text else None for key, text in texts.items()},
        "python": shlex.quote(sys.executable),
        "job_script_prologue": list(settings.prologue),
        "job_extra_directives": [*outputs, *settings.directives],
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
    }


def join_allocation(settings: ClusterSettings, stack: ExitStack) -> StartedCluster:
    """Under ``srun``, task 0 becomes the scheduler, task 1 goes on as the driver, and the rest are workers."""
    from distributed import Security

    slurm = _jobqueue()
    if int(os.environ.get("SLURM_NTASKS", 0)) < 3 or "SLURM_STEP_ID" not in os.environ:
        raise InputError("A run inside a Slurm allocation must be started by srun, with at least 3 tasks.")
    if os.environ["SLURM_PROCID"] != "1":
        # The runner ends these tasks by sending this signal to itself.
        handler = signal.signal(signal.SIGINT, lambda *_: sys.exit(0))
        stack.callback(signal.signal, signal.SIGINT, handler)
    # A requeued job keeps its number, and must not find the address or the keys of its last life.
    life = "-".join(os.environ.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
    folder = Path(settings.log_directory, f".keys-{life}").absolute()
    scheduler_file = str(folder / "scheduler.json")
    keys = Tls.in_folder(folder)
    if os.environ["SLURM_PROCID"] == "0":
        folder.mkdir(0o700, parents=True)
        keys.make()
    else:
        wait_for_scheduler_file(scheduler_file, settings.seconds_to_wait)
        if folder.stat().st_uid != os.getuid():
            raise InputError(f"{folder} is another user's. Give a log_directory of your own.")
    if os.environ["SLURM_PROCID"] in ("0", "1"):
        # Either may outlive the other.
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
    security = security_of(replace(settings, tls=keys) if settings.tls in (None, True) else settings) or Security()
    shared = CLOSED_HTTP | {"security": security, "protocol": "tls" if security.require_encryption else "tcp"}
    runner = slurm.SLURMRunner(
        # The runner takes this for a template.
        scheduler_file=scheduler_file.replace("{", "{{").replace("}", "}}"),
        scheduler_options=shared | _network(settings) | {"port": 0},
        worker_options=shared
        | {
            "interface": settings.interface,
            "nthreads": int(os.environ.get("SLURM_CPUS_PER_TASK", 1)),
            "memory_limit": 0,
        },
    )
    stack.callback(_stop_scheduler, runner.scheduler_address, security)
    return StartedCluster({"address": runner.scheduler_address, "security": security})


def _stop_scheduler(address: str, security: Any) -> None:
    """The runner's own way of doing this cannot speak TLS."""
    from distributed import Client

    with suppress(OSError):
        Client(address, security=security, timeout=10, set_as_default=False).shutdown()


@dataclass
class Job:
    """The names of its workers begin with ``name``. ``cluster`` is the option for a job on another Slurm cluster."""

    name: str
    number: str
    cluster: tuple[str, ...]
    last_seen: float | None = None


@dataclass
class SlurmJobs:
    """A fixed number of jobs, kept in the queue for the length of a run.

    dask-jobqueue's own scaling hides sbatch's errors, and does not notice the end of a job with several workers.
    """

    count: int
    script: Callable[[str], str]  # the batch script of a job, from its name
    log_of: Callable[[str], Path]  # the file that takes a job's errors, from its number
    log: Callable[[str], None]
    poll_seconds: float
    restart_seconds: float = 20  # that a job has to bring back a worker, once it has lost them all

    def __post_init__(self) -> None:
        self._jobs: list[Job] = []
        self._failures: list[str] = []  # since a job last brought a worker, or ended after its work
        self._polled = time.monotonic()
        self._lock = threading.Lock()

    def submit(self) -> None:
        while len(self._jobs) < self.count:
            name = f"sdalgcp-{uuid.uuid4().hex[:12]}"
            with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
                file.write(self.script(name))
                file.flush()
                reply = _slurm("sbatch", file.name)
            # The second form is that of --parsable.
            found = re.search(r"(?:batch job |^)(\d+)(?:(?: on cluster |;)(\S+))?$", reply, re.MULTILINE)
            if found is None:
                raise ClusterError(f"sbatch gave no job number: {reply.strip()}")
            self._jobs.append(Job(name, found[1], (f"--clusters={found[2]}",) if found[2] else ()))

    def maintain(self, workers: Collection[str]) -> None:
        """Replace the jobs that have ended, given the names of the present workers. Raises when none can run."""
        with self._lock:
            now = time.monotonic()
            absent = []
            for job in self._jobs:
                if not any(worker.startswith(job.name) for worker in workers):
                    absent.append(job)
                    continue
                if job.last_seen is None:
                    self._failures.clear()
                job.last_seen = now
            if now - self._polled < self.poll_seconds:
                return
            self._polled = now
            self._drop_ended(absent, now)
            self._replace()

    def cancel(self) -> None:
        with self._lock:
            self.count = 0
            self._cancel(self._jobs)
            self._jobs = []

    def _drop_ended(self, absent: list[Job], now: float) -> None:
        unlisted = self._unlisted(absent)
        for job in absent:
            is_silent = job.last_seen is not None and now - job.last_seen > self.restart_seconds
            if job not in unlisted and not is_silent:
                continue
            self._jobs.remove(job)
            if job not in unlisted:
                self._cancel([job])
            if job.last_seen is None:
                self._fail(f"Slurm job {job.number} ended before a worker joined. {self._last_words(job)}")
            else:
                # Otherwise an outage that is long past would end the run at the last job's wall time.
                self._failures.clear()
                self.log(f"Slurm job {job.number} has ended or lost its workers, and is replaced")

    def _replace(self) -> None:
        # While some job works, the fault may be one node's or may pass, so the run goes on with fewer.
        if len(self._failures) < self.count + _FAILURES_ALLOWED:
            try:
                self.submit()
            except ClusterError as error:
                self._fail(str(error))
        elif not self._jobs:
            raise ClusterError(f"No Slurm job is left after {len(self._failures)} failures. {self._failures[-1]}")

    def _fail(self, message: str) -> None:
        self._failures.append(message)
        self.log(message)

    def _unlisted(self, jobs: list[Job]) -> list[Job]:
        if not jobs:
            return []
        try:
            listed = _slurm("squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%A", *jobs[0].cluster)
        except ClusterError:
            # A busy controller says nothing about the jobs.
            return []
        return [job for job in jobs if job.number not in listed.split()]

    def _cancel(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        try:
            _slurm("scancel", *jobs[0].cluster, *(job.number for job in jobs))
        except ClusterError as error:
            self.log(str(error))

    def _last_words(self, job: Job) -> str:
        path = self.log_of(job.number)
        try:
            lines = path.read_text(errors="replace").splitlines()
        except OSError:
            return f"It left no log at {path}. Check that the nodes can write to that folder."
        return "\n".join([f"Its log {path} ends:", *lines[-_LINES_OF_LOG:]])


def _slurm(command: str, *arguments: str) -> str:
    # A user's default filters would hide jobs from these two commands.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run([command, *arguments], capture_output=True, text=True, errors="replace", env=environment)
    except OSError as error:
        raise ClusterError(f"{command} cannot be run: {error}") from None
    if done.returncode:
        raise ClusterError(f"{command} failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout
