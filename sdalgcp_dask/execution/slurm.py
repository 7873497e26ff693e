"""Workers on Slurm: as jobs of their own, or as the tasks of one allocation."""

import logging
import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.cluster_settings import (
    PRIVATE_HTTP,
    ClusterSettings,
    scheduler_options,
    security_of,
)
from sdalgcp_dask.execution.executors import close_quietly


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


def submit_jobs(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    import shutil

    from dask.utils import parse_bytes
    from distributed import Security

    slurm = _jobqueue()
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on this machine. Add --workers N to run the workflow here instead.")
    Path(settings.log_directory).mkdir(parents=True, exist_ok=True)
    # Whoever reaches a scheduler can run code as its owner, so a shared network gets TLS by default.
    security = security_of(settings) or (None if settings.tls is False else Security.temporary())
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
        worker_extra_args=["--no-dashboard", "--dashboard-address", PRIVATE_HTTP],
        interface=settings.interface,
        scheduler_options=scheduler_options(settings) | _network(settings),
        security=security,
        log_directory=settings.log_directory,
        shared_temp_directory=settings.log_directory,
        silence_logs=logging.CRITICAL,
    )
    stack.callback(close_quietly, cluster)
    jobs = -(-(settings.workers or 1) // settings.workers_per_job)
    # Unlike a plain scale(), this replaces jobs that are pre-empted or reach their wall time.
    cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
    return {"address": cluster}


def join_allocation(settings: ClusterSettings, stack: ExitStack) -> dict[str, Any]:
    """Under ``srun``, task 0 becomes the scheduler, task 1 goes on as the driver, and the rest are workers."""
    from distributed import Security

    slurm = _jobqueue()
    if int(os.environ.get("SLURM_NTASKS", 0)) < 3 or "SLURM_STEP_ID" not in os.environ:
        raise InputError("A run inside a Slurm allocation must be started by srun, with at least 3 tasks.")
    if os.environ["SLURM_PROCID"] != "1":
        # The runner ends these tasks by sending this signal to itself.
        handler = signal.signal(signal.SIGINT, lambda *_: sys.exit(0))
        stack.callback(signal.signal, signal.SIGINT, handler)
    Path(settings.log_directory).mkdir(parents=True, exist_ok=True)
    # A requeued job keeps its number, and must not find the address of its last life.
    life = "-".join(os.environ.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
    security = security_of(settings) or Security()
    shared = {"security": security, "protocol": "tls" if security.require_encryption else "tcp"}
    runner = slurm.SLURMRunner(
        scheduler_file=os.path.join(settings.log_directory, f"scheduler-{life}.json"),
        scheduler_options=shared | scheduler_options(settings) | _network(settings) | {"port": 0},
        worker_options=shared
        | {
            "interface": settings.interface,
            "nthreads": int(os.environ.get("SLURM_CPUS_PER_TASK", 1)),
            "memory_limit": 0,
            "dashboard_address": PRIVATE_HTTP,
        },
    )
    stack.callback(_stop_scheduler, runner.scheduler_address, security)
    return {"address": runner.scheduler_address, "security": security}


def _stop_scheduler(address: str, security: Any) -> None:
    """The runner's own way of doing this cannot speak TLS."""
    from distributed import Client

    with suppress(OSError):
        Client(address, security=security, timeout=10, set_as_default=False).shutdown()
