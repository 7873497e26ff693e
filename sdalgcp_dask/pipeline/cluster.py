"""Starting or joining a Dask cluster for the length of one run."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.pipeline.threads import available_threads

_LOOPBACK = "127.0.0.1"
# Dask starts an HTTP server beside every scheduler and worker, and binds it to every interface by default.
_PRIVATE_HTTP = f"{_LOOPBACK}:0"
_DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Pre-emption kills workers through no fault of the task that they hold.
    "distributed.scheduler.allowed-failures": 6,
}


@dataclass(frozen=True)
class Tls:
    ca_file: str
    cert: str
    key: str | None = None


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    """Where tasks run: ``threads``, ``local``, ``address``, ``slurm`` or ``slurm-allocation``."""

    kind: str = "threads"
    workers: int | None = None
    threads_per_worker: int = 1
    memory: str | None = None
    dashboard: str | None = None
    address: str | None = None
    scheduler_file: str | None = None
    timeout: float | None = None
    tls: Tls | bool | None = None
    interface: str | None = None
    host: str | None = None
    workers_per_job: int = 1
    queue: str | None = None
    account: str | None = None
    walltime: str = "01:00:00"
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    log_directory: str = "slurm-logs"

    @property
    def worker_count(self) -> int:
        return self.workers or max(1, available_threads() // self.threads_per_worker)


@contextmanager
def connect(settings: ClusterSettings, log: Callable[[str], None]) -> Iterator[Any]:
    """A client, or None for local threads. Whatever is started here is stopped on the way out."""
    if settings.kind == "threads":
        yield None
        return
    import dask
    from distributed import Client

    start = {"local": _local, "address": _address, "slurm": _slurm, "slurm-allocation": _allocation}
    wait = settings.timeout or (24 * 3600 if settings.kind == "slurm" else 120)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        stack.enter_context(_dask_silenced())
        arguments = start[settings.kind](settings, stack)
        try:
            client = Client(**arguments, timeout=min(wait, 30))
        except (OSError, ValueError, RuntimeError) as error:
            where = settings.address or settings.scheduler_file or "the new cluster"
            raise ClusterError(f"No scheduler answers at {where}: {error.__cause__ or error}") from None
        stack.callback(_close, client)
        _wait_for_a_worker(client, settings, wait, log)
        if settings.dashboard:
            log(f"Dashboard: {client.dashboard_link}")
        yield client


def _close(closable: Any) -> None:
    # After a lost scheduler, closing can fail too, and would hide the first error.
    with suppress(Exception):
        closable.close()


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs a traceback for each failed task and lost connection. The run reports them itself."""
    loggers = [] if os.environ.get("SDALGCP_DEBUG") else ["distributed", "tornado", "asyncio"]
    names = [name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] in loggers]
    levels = {name: logging.getLogger(name).level for name in names}
    for name in levels:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def _wait_for_a_worker(client: Any, settings: ClusterSettings, wait: float, log: Callable[[str], None]) -> None:
    deadline, told = time.monotonic() + wait, False
    while not client.nthreads():
        if time.monotonic() > deadline:
            logs = f" The jobs' logs are in {settings.log_directory}." if settings.kind == "slurm" else ""
            raise ClusterError(f"No worker joined the scheduler within {wait:g} s.{logs}")
        if not told:
            log("Waiting for workers")
            told = True
        time.sleep(0.2)


def _security(settings: ClusterSettings) -> Any:
    """None leaves the matter to Dask's own configuration."""
    if not isinstance(settings.tls, Tls):
        return None
    from distributed import Security

    tls = settings.tls
    files = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", tls.cert), ("key", tls.key))
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)


def _scheduler_options(settings: ClusterSettings) -> dict[str, Any]:
    return {"dashboard": settings.dashboard is not None, "dashboard_address": _dashboard_address(settings)}


def _dashboard_address(settings: ClusterSettings) -> str:
    """A bare port stays on loopback."""
    host, _, port = (settings.dashboard or _PRIVATE_HTTP).rpartition(":")
    return f"{host or _LOOPBACK}:{port}"


@contextmanager
def _children_deaf_to_interrupts() -> Iterator[None]:
    """Ctrl-C reaches a whole process group. Workers started here leave it to the driver to stop them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting the tracker unblocks the signal, so it must not happen inside.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    from distributed import LocalCluster

    with _children_deaf_to_interrupts():
        cluster = LocalCluster(
            n_workers=settings.worker_count,
            threads_per_worker=settings.threads_per_worker,
            memory_limit=settings.memory or 0,
            host=_LOOPBACK,
            protocol="tcp",
            dashboard_address=_dashboard_address(settings),
            scheduler_kwargs=_scheduler_options(settings),
            silence_logs=False if os.environ.get("SDALGCP_DEBUG") else logging.CRITICAL,
        )
        stack.callback(_close, cluster)
    return {"address": cluster}


def _address(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    if settings.scheduler_file is None:
        return {"address": settings.address, "security": _security(settings)}
    # Dask would wait for the file for ever.
    deadline = time.monotonic() + (wait := settings.timeout or 60)
    while not os.path.exists(settings.scheduler_file):
        if time.monotonic() > deadline:
            raise ClusterError(f"The scheduler file {settings.scheduler_file} did not appear in {wait:g} s.")
        time.sleep(0.2)
    return {"scheduler_file": settings.scheduler_file, "security": _security(settings)}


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


def _network(settings: ClusterSettings) -> dict[str, str]:
    chosen = {"host": settings.host, "interface": settings.interface}
    return {key: value for key, value in chosen.items() if value}


def _slurm(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    import shutil

    from dask.utils import parse_bytes
    from distributed import Security

    slurm = _jobqueue()
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on this machine. Add --workers N to run the workflow here instead.")
    Path(settings.log_directory).mkdir(parents=True, exist_ok=True)
    # Whoever reaches a scheduler can run code as its owner, so a shared network gets TLS by default.
    security = _security(settings) or (None if settings.tls is False else Security.temporary())
    cluster = slurm.SLURMCluster(
        job_name="sdalgcp",
        processes=settings.workers_per_job,
        cores=settings.workers_per_job * settings.threads_per_worker,
        memory=f"{settings.workers_per_job * parse_bytes(settings.memory or '2GiB')}B",
        queue=settings.queue,
        account=settings.account,
        walltime=settings.walltime,
        job_script_prologue=list(settings.prologue),
        job_extra_directives=list(settings.directives),
        worker_extra_args=["--no-dashboard", "--dashboard-address", _PRIVATE_HTTP],
        interface=settings.interface,
        scheduler_options=_scheduler_options(settings) | _network(settings),
        security=security,
        log_directory=settings.log_directory,
        shared_temp_directory=settings.log_directory,
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_close, cluster)
    jobs = -(-(settings.workers or 1) // settings.workers_per_job)
    # Unlike a plain scale(), this replaces jobs that are pre-empted or reach their wall time.
    cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
    return {"address": cluster}


def _allocation(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    """Under ``srun``, task 0 becomes the scheduler, task 1 goes on as the driver, and the rest are workers."""
    from distributed import Security

    slurm = _jobqueue()
    if int(os.environ.get("SLURM_NTASKS", 0)) < 3 or "SLURM_STEP_ID" not in os.environ:
        raise InputError("A run inside a Slurm allocation must be started by srun, with at least 3 tasks.")
    if os.environ["SLURM_PROCID"] != "1":
        # The runner ends these tasks by sending this signal to itself.
        signal.signal(signal.SIGINT, lambda *_: sys.exit(0))
    Path(settings.log_directory).mkdir(parents=True, exist_ok=True)
    # A requeued job keeps its number, and must not find the address of its last life.
    life = "-".join(os.environ.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
    security = _security(settings) or Security()
    shared = {"security": security, "protocol": "tls" if security.require_encryption else "tcp"}
    runner = slurm.SLURMRunner(
        scheduler_file=os.path.join(settings.log_directory, f"scheduler-{life}.json"),
        scheduler_options=shared | _scheduler_options(settings) | _network(settings) | {"port": 0},
        worker_options=shared
        | {
            "interface": settings.interface,
            "nthreads": int(os.environ.get("SLURM_CPUS_PER_TASK", 1)),
            "memory_limit": 0,
            "dashboard_address": _PRIVATE_HTTP,
        },
    )
    stack.callback(_stop_scheduler, runner.scheduler_address, security)
    return {"address": runner.scheduler_address, "security": security}


def _stop_scheduler(address: str, security: Any) -> None:
    """The runner's own way of doing this cannot speak TLS."""
    from distributed import Client

    with suppress(OSError):
        Client(address, security=security, timeout=10, set_as_default=False).shutdown()
