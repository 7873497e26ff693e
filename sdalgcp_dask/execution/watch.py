"""The watch over a cluster's workers. Without it, Dask keeps tasks waiting for a worker for ever."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.execution.cluster_settings import ClusterSettings, StartedCluster

_SECONDS_BETWEEN_LOOKS = 1.0


class WorkerWatch:
    """Has lost workers replaced, and ends a run whose tasks have had no worker for the timeout."""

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
    def in_background(self) -> Iterator[None]:
        stop = threading.Event()
        self._served = time.monotonic()
        threading.Thread(target=self._watch, args=(stop,), name="sdalgcp-watch", daemon=True).start()
        try:
            yield
        except (ClusterError, CancelledError):
            if self._failure is None:
                raise
            raise ClusterError(f"{self._failure}\nRun again with the same store to carry on.") from None
        finally:
            stop.set()

    def _watch(self, stop: threading.Event) -> None:
        from distributed import Future

        while not stop.wait(_SECONDS_BETWEEN_LOOKS):
            # The run itself reports a lost scheduler.
            with suppress(OSError, RuntimeError, CancelledError):
                self._failure = self._failure or self._look()
                if self._failure is not None:
                    # This wakes the driver. A closed client would send the rest of the work to its own threads.
                    self._client.cancel([Future(key, self._client) for key in list(self._client.futures)])

    def _look(self) -> ClusterError | None:
        try:
            if self._has_workers() or not self._client.futures:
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
