"""A fixed number of Slurm jobs, kept in the queue for the length of a run.

dask-jobqueue's own scaling hides sbatch's errors, and does not notice the end of a job with several workers.
"""

import os
import re
import subprocess
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from sdalgcp_dask.errors import ClusterError

_SECONDS_BETWEEN_POLLS = 10.0  # every squeue is a request to the controller that all users share
_SECONDS_TO_RESTART = 20.0  # that a job has to bring back a worker, once it has lost them all
_FAILURES_ALLOWED = 2  # in a row, beyond one for each job
_LINES_OF_LOG = 5


@dataclass
class Job:
    """The names of its workers begin with ``name``. ``cluster`` is the option for a job on another Slurm cluster."""

    name: str
    number: str
    cluster: tuple[str, ...]
    last_seen: float | None = None


class SlurmJobs:
    """``script(name)`` is the batch script of one job, and ``log_of(number)`` the file that takes its errors."""

    def __init__(
        self, count: int, script: Callable[[str], str], log_of: Callable[[str], Path], log: Callable[[str], None]
    ) -> None:
        self._count = count
        self._script = script
        self._log_of = log_of
        self._log = log
        self._jobs: list[Job] = []
        self._failures: list[str] = []  # since a job last brought a worker, or ended after its work
        self._polled = time.monotonic()
        self._lock = threading.Lock()

    def submit(self) -> None:
        while len(self._jobs) < self._count:
            name = f"sdalgcp-{uuid.uuid4().hex[:12]}"
            with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
                file.write(self._script(name))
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
            if now - self._polled < _SECONDS_BETWEEN_POLLS:
                return
            self._polled = now
            self._drop_ended(absent, now)
            self._replace()

    def cancel(self) -> None:
        with self._lock:
            self._count = 0
            self._cancel(self._jobs)
            self._jobs = []

    def _drop_ended(self, absent: list[Job], now: float) -> None:
        unlisted = self._unlisted(absent)
        for job in absent:
            is_silent = job.last_seen is not None and now - job.last_seen > _SECONDS_TO_RESTART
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
                self._log(f"Slurm job {job.number} has ended or lost its workers, and is replaced")

    def _replace(self) -> None:
        # While some job works, the fault may be one node's or may pass, so the run goes on with fewer.
        if len(self._failures) < self._count + _FAILURES_ALLOWED:
            try:
                self.submit()
            except ClusterError as error:
                self._fail(str(error))
        elif not self._jobs:
            raise ClusterError(f"No Slurm job is left after {len(self._failures)} failures. {self._failures[-1]}")

    def _fail(self, message: str) -> None:
        self._failures.append(message)
        self._log(message)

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
            self._log(str(error))

    def _last_words(self, job: Job) -> str:
        path = self._log_of(job.number)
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
