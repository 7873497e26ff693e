"""Starting or joining a Dask cluster for the length of one run, and watching that it has workers."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sdalgcp_dask.core.internals import held_futures, is_refused_handshake
from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.execution.closed_http import CLOSED_HTTP, LOOPBACK, PRIVATE_HTTP, open_dashboard
from sdalgcp_dask.execution.cluster_settings import (
    ClusterSettings,
    StartedCluster,
    security_of,
    wait_for_scheduler_file,
)
from sdalgcp_dask.execution.executors import close_quietly
from sdalgcp_dask.execution.slurm import join_allocation, submit_jobs

_DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Pre-emption kills workers through no fault of the task that they hold.
    "distributed.scheduler.allowed-failures": 6,
}


@contextmanager
def connect(
    settings: ClusterSettings, log: Callable[[str], None], *, poll_seconds: float = 10, attempt_seconds: float = 30
) -> Iterator[Any]:
    """A client, or None for local threads. Whatever is started here is stopped on the way out.

    ``poll_seconds`` pass between requests to Slurm's controller, which all users share.
    """
    if settings.kind == "threads":
        yield None
        return
    import dask
    import distributed  # noqa: F401  (its loggers must exist to be silenced)

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        stack.enter_context(_dask_silenced())
        cluster = _start(settings, stack, log, poll_seconds)
        client = _client(cluster, settings, attempt_seconds)
        stack.callback(close_quietly, client)
        watch = WorkerWatch(client, cluster, settings)
        watch.wait_for_a_worker(log)
        if settings.dashboard:
            log(f"Dashboard: {client.run_on_scheduler(open_dashboard, settings.dashboard)}")
        with watch.in_background(min(poll_seconds, 1)):
            yield client


def _client(cluster: StartedCluster, settings: ClusterSettings, attempt_seconds: float) -> Any:
    """The wait is made of short attempts, because a client also takes its timeout to notice a lost scheduler."""
    from distributed import Client

    # A scheduler of our own is known to be there, however short the wait for its workers.
    patience = settings.seconds_to_wait if settings.kind == "address" else attempt_seconds
    deadline = time.monotonic() + patience
    while True:
        try:
            return Client(**cluster.arguments, timeout=min(max(deadline - time.monotonic(), 1), attempt_seconds))
        except (OSError, ValueError, RuntimeError) as error:
            may_pass = isinstance(error, OSError) and not is_refused_handshake(error)
            if not may_pass or time.monotonic() >= deadline:
                where = settings.address or settings.scheduler_file or "the new cluster"
                raise ClusterError(f"No scheduler answers at {where}: {error.__cause__ or error}") from None
        time.sleep(0.2)


def _start(settings: ClusterSettings, stack: ExitStack, log: Callable[[str], None], poll: float) -> StartedCluster:
    if settings.kind == "slurm":
        return submit_jobs(settings, stack, log, poll)
    if settings.kind == "slurm-allocation":
        return join_allocation(settings, stack)
    return _local(settings, stack) if settings.kind == "local" else _address(settings)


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


def _local(settings: ClusterSettings, stack: ExitStack) -> StartedCluster:
    from distributed import LocalCluster, Security

    with _children_deaf_to_interrupts():
        cluster = LocalCluster(
            n_workers=settings.worker_count,
            threads_per_worker=settings.threads_per_worker,
            memory_limit=settings.memory or 0,
            host=LOOPBACK,
            # Every user of a machine reaches its loopback.
            protocol="tls",
            security=Security.temporary(),
            dashboard_address=PRIVATE_HTTP,
            scheduler_kwargs=CLOSED_HTTP,
            preload=CLOSED_HTTP["preload"],
            silence_logs=False if os.environ.get("SDALGCP_DEBUG") else logging.CRITICAL,
        )
        stack.callback(close_quietly, cluster)
    return StartedCluster({"address": cluster})


def _address(settings: ClusterSettings) -> StartedCluster:
    if settings.scheduler_file is None:
        return StartedCluster({"address": settings.address, "security": security_of(settings)})
    wait_for_scheduler_file(settings.scheduler_file, settings.seconds_to_wait)
    return StartedCluster({"scheduler_file": settings.scheduler_file, "security": security_of(settings)})


class WorkerWatch:
    """Has lost workers replaced, and ends a run that has had none for the timeout. Dask would wait for ever."""

    def __init__(self, client: Any, cluster: StartedCluster, settings: ClusterSettings) -> None:
        self._client = client
        self._cluster = cluster
        self._settings = settings
        self._served = time.monotonic()
        self._failure: ClusterError | None = None

    def wait_for_a_worker(self, log: Callable[[str], None]) -> None:
        if self._has_workers():
            return
        log("Waiting for workers")
        while not self._has_workers():
            self._require_time_left("No worker joined the scheduler within {:g} s.")
            time.sleep(0.2)

    @contextmanager
    def in_background(self, seconds: float) -> Iterator[None]:
        stop = threading.Event()
        self._served = time.monotonic()
        threading.Thread(target=self._watch, args=(stop, seconds), name="sdalgcp-watch", daemon=True).start()
        try:
            yield
        except (ClusterError, CancelledError):
            if self._failure is None:
                raise
            raise ClusterError(f"{self._failure}\nRun again with the same store to carry on.") from None
        finally:
            stop.set()

    def _watch(self, stop: threading.Event, seconds: float) -> None:
        while not stop.wait(seconds):
            # The run itself reports a lost scheduler.
            with suppress(OSError, RuntimeError, CancelledError):
                self._failure = self._failure or self._look()
                if self._failure is not None:
                    # This wakes the driver. A closed client would send the rest of the work to its own threads.
                    self._client.cancel(held_futures(self._client))

    def _look(self) -> ClusterError | None:
        try:
            if self._has_workers() or not held_futures(self._client):
                self._served = time.monotonic()
            self._require_time_left("Every worker was lost, and none joined within {:g} s.")
        except ClusterError as error:
            return error
        return None

    def _has_workers(self) -> bool:
        workers = self._client.nthreads()
        self._cluster.maintain()
        return bool(workers)

    def _require_time_left(self, message: str) -> None:
        settings = self._settings
        if time.monotonic() - self._served > settings.seconds_to_wait:
            logs = f" The jobs' logs are in {settings.log_directory}." if settings.kind == "slurm" else ""
            raise ClusterError(message.format(settings.seconds_to_wait) + logs)
