"""Starting or joining a Dask cluster for the length of one run."""

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.execution.cluster_settings import (
    LOOPBACK,
    ClusterSettings,
    dashboard_address,
    scheduler_options,
    security_of,
)
from sdalgcp_dask.execution.executors import close_quietly
from sdalgcp_dask.execution.slurm import join_allocation, submit_jobs

_DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Pre-emption kills workers through no fault of the task that they hold.
    "distributed.scheduler.allowed-failures": 6,
}


@contextmanager
def connect(settings: ClusterSettings, log: Callable[[str], None]) -> Iterator[Any]:
    """A client, or None for local threads. Whatever is started here is stopped on the way out."""
    if settings.kind == "threads":
        yield None
        return
    import dask
    from distributed import Client

    start = {"local": _local, "address": _address, "slurm": submit_jobs, "slurm-allocation": join_allocation}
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
        stack.callback(close_quietly, client)
        _wait_for_a_worker(client, settings, wait, log)
        if settings.dashboard:
            log(f"Dashboard: {client.dashboard_link}")
        yield client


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
    deadline = time.monotonic() + wait
    told = False
    while not client.nthreads():
        if time.monotonic() > deadline:
            logs = f" The jobs' logs are in {settings.log_directory}." if settings.kind == "slurm" else ""
            raise ClusterError(f"No worker joined the scheduler within {wait:g} s.{logs}")
        if not told:
            log("Waiting for workers")
            told = True
        time.sleep(0.2)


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
            host=LOOPBACK,
            protocol="tcp",
            dashboard_address=dashboard_address(settings),
            scheduler_kwargs=scheduler_options(settings),
            silence_logs=False if os.environ.get("SDALGCP_DEBUG") else logging.CRITICAL,
        )
        stack.callback(close_quietly, cluster)
    return {"address": cluster}


def _address(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    if settings.scheduler_file is None:
        return {"address": settings.address, "security": security_of(settings)}
    # Dask would wait for the file for ever.
    deadline = time.monotonic() + (wait := settings.timeout or 60)
    while not os.path.exists(settings.scheduler_file):
        if time.monotonic() > deadline:
            raise ClusterError(f"The scheduler file {settings.scheduler_file} did not appear in {wait:g} s.")
        time.sleep(0.2)
    return {"scheduler_file": settings.scheduler_file, "security": security_of(settings)}
