"""Long tasks that run a few at a time, of which any may fail without stopping the others."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, as_completed
from contextlib import suppress
from functools import partial
from typing import Any

from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.execution.executors import Call, call_job, cluster_failures
from sdalgcp_dask.execution.interrupts import abandonable_pool

_SECONDS_BETWEEN_LOOKS = 0.01
_SECONDS_BETWEEN_COUNTS = 5


def attempts_on_threads(threads: int, call: Call, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Each item's position and result, as its task ends."""
    with abandonable_pool(threads) as pool:
        positions = {pool.submit(call, item): position for position, item in enumerate(items)}
        for future in as_completed(positions):
            yield positions[future], future.result()


def attempts_on_cluster(
    client: Any, label: str, call: Call, items: Sequence[Any], at_once: Callable[[], int]
) -> Iterator[tuple[int, Any]]:
    """As on threads. The result of a task that kills its workers is a ``ClusterError``.

    No more tasks are submitted than ``at_once`` says can run, since Dask blames a worker's death on those that
    wait there too.
    """
    token = uuid.uuid4().hex
    waiting = deque(enumerate(items))
    running: dict[int, Any] = {}
    next_count = 0.0
    try:
        with cluster_failures(client, label):
            while waiting or running:
                if time.monotonic() >= next_count:
                    places = max(at_once(), 1)
                    next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
                while waiting and len(running) < places:
                    position, item = waiting.popleft()
                    running[position] = client.submit(call_job, partial(call, item), key=f"{label}-{token}-{position}")
                for position in [position for position, future in running.items() if future.done()]:
                    yield position, _result_or_death(running.pop(position))
                time.sleep(_SECONDS_BETWEEN_LOOKS)
    finally:
        if running and client.status == "running":
            with suppress(OSError, CancelledError):
                client.cancel(list(running.values()))


def _result_or_death(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return ClusterError("Workers died repeatedly on it, most often for lack of memory. Give them more.")
