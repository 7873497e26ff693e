"""Where tasks run, and what that means for Dask's scheduler."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.machine import available_threads

LOOPBACK = "127.0.0.1"
# Dask starts an HTTP server beside every scheduler and worker, and binds it to every interface by default.
PRIVATE_HTTP = f"{LOOPBACK}:0"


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

    @property
    def seconds_to_wait(self) -> float:
        """For a worker, at the start or after the last was lost. Jobs may stand in a queue for hours."""
        return self.timeout or (24 * 3600 if self.kind == "slurm" else 120)


@dataclass(frozen=True)
class StartedCluster:
    """The arguments of its client, and what to call now and then so that lost workers are replaced."""

    arguments: dict[str, Any]
    maintain: Callable[[], None] = lambda: None


def wait_for_scheduler_file(path: str, seconds: float) -> None:
    """Dask would wait for the file for ever."""
    deadline = time.monotonic() + seconds
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            raise ClusterError(f"The scheduler file {path} did not appear in {seconds:g} s.")
        time.sleep(0.2)


def security_of(settings: ClusterSettings) -> Any:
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


def scheduler_options(settings: ClusterSettings) -> dict[str, Any]:
    return {"dashboard": settings.dashboard is not None, "dashboard_address": dashboard_address(settings)}


def dashboard_address(settings: ClusterSettings) -> str:
    """A bare port stays on loopback."""
    host, _, port = (settings.dashboard or PRIVATE_HTTP).rpartition(":")
    return f"{host or LOOPBACK}:{port}"
