"""Running a function over items, on local threads or on a cluster: all in order, or as attempts that may fail."""

import operator
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from sdalgcp_dask import __version__
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.execution.blas import one_blas_thread

# Enough queued tasks to keep every thread busy, and few enough results to hold at once.
_RESULTS_PER_THREAD = 4
_MOST_STALLED_CHECKS = 3
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_SECONDS_BETWEEN_LOOKS = 0.01
_SECONDS_BETWEEN_COUNTS = 5


@dataclass(frozen=True)
class Call:
    """``task(item, *args)``. Dask does not look inside it, so no argument is mistaken for a key."""

    task: Callable[..., Any]
    args: tuple[Any, ...]
    version: str = __version__

    def __call__(self, item: Any) -> Any:
        if self.version != __version__:
            raise InputError(f"A worker runs sdalgcp_dask {__version__}, and the client {self.version}.")
        with one_blas_thread():
            return self.task(item, *self.args)


def active_client() -> Any:
    """The default distributed client, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        return None
    return None if client.asynchronous else client


def on_threads(
    threads: int, label: str, call: Call, items: Sequence[Any], advance: Callable[[], None], *, stream: bool
) -> Iterator[Any]:
    from dask.threaded import get

    def run(item: Any) -> Any:
        result = call(item)
        advance()
        return result

    if len(items) == 1:
        yield run(items[0])
        return
    step = threads * _RESULTS_PER_THREAD if stream else max(1, len(items))
    for start in range(0, len(items), step):
        graph = {(label, i): (partial(run, item),) for i, item in enumerate(items[start : start + step], start)}
        with abandonable_pool(threads) as pool:
            results = deque(get(graph, list(graph), pool=pool))
        while results:
            yield results.popleft()


def on_cluster(
    client: Any,
    label: str,
    call: Call,
    items: Sequence[Any],
    advance: Callable[[], None],
    log: Callable[[str], None],
    *,
    stream: bool,
) -> Iterator[Any]:
    token = uuid.uuid4().hex
    queue = iter(enumerate(items))
    pending: deque[Any] = deque()
    try:
        with cluster_failures(client, label):
            window = _RESULTS_PER_THREAD * max(2, sum(client.nthreads().values())) if stream else len(items)
            # A stream's items may be large, so they go to the scheduler one by one.
            at_once = 1 if stream else window
            while True:
                while len(pending) < window and (batch := list(islice(queue, at_once))):
                    keys = [f"{label.replace(' ', '_')}-{token}-{index}" for index, _ in batch]
                    jobs = [partial(call, item) for _, item in batch]
                    pending.extend(client.map(operator.call, jobs, key=keys, priority=-batch[0][0]))
                if not pending:
                    return
                result = _result(client, pending, log)
                pending.popleft()
                advance()
                yield result
    finally:
        _cancel(client, list(pending))


def _cancel(client: Any, futures: list[Any]) -> None:
    if futures and client.status == "running":
        with suppress(OSError, CancelledError):
            client.cancel(futures)


def _result(client: Any, pending: deque[Any], log: Callable[[str], None]) -> Any:
    """The first pending result. A later task's failure is raised without waiting for it."""
    stalled = 0
    while True:
        try:
            return pending[0].result(timeout=TUNING.seconds_between_checks)
        except TimeoutError:
            if pending[0].status == "error":
                raise
        for future in pending:
            if future.status == "error":
                future.result()
        if not client.nthreads():
            log("Waiting for workers")
        states = client.run(_is_stalled, on_error="ignore")
        stalled = (stalled + 1) * (bool(states) and all(states.values()))
        if stalled == _MOST_STALLED_CHECKS:
            raise ClusterError(
                "Every worker has paused for lack of memory. Give them more, and run again with the same store."
            )


def _is_stalled(dask_worker: Any) -> bool:
    return dask_worker.status.name == "paused" and not dask_worker.state.executing


@contextmanager
def cluster_failures(client: Any, label: str) -> Iterator[None]:
    """Turn the ways in which a cluster fails into one error that says what to do."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    lost = f"The scheduler was lost during '{label}'. Run again with the same store to carry on."
    try:
        yield
    except KilledWorker:
        raise ClusterError(
            f"Workers died repeatedly on one task of '{label}', most often for lack of memory. Give them "
            "more, or lower tile_size or raster_tile, and run again with the same store."
        ) from None
    except (CancelledError, CommClosedError):
        raise ClusterError(lost) from None
    except InputError:
        raise
    except Exception:
        if client.status != "running":
            raise ClusterError(lost) from None
        raise


def close_quietly(closable: Any) -> None:
    # After a lost scheduler, closing can fail too, and would hide the first error.
    with suppress(Exception):
        closable.close()


def stop_if_abandoned() -> None:
    """A thread cannot be interrupted, so a long task asks between its steps whether anybody still waits for it."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise KeyboardInterrupt


@contextmanager
def abandonable_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving it waits for the running tasks, so none writes after an error has been raised."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, "sdalgcp", _abandoned.set, (abandoned,))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def attempts_on_threads(threads: int, call: Call, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Long tasks, a few at a time: each item's position and result, as its task ends."""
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
                    key = f"{label}-{token}-{position}"
                    running[position] = client.submit(operator.call, partial(call, item), key=key)
                for position in [position for position, future in running.items() if future.done()]:
                    yield position, _result_or_death(running.pop(position))
                time.sleep(_SECONDS_BETWEEN_LOOKS)
    finally:
        _cancel(client, list(running.values()))


def _result_or_death(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return ClusterError("Workers died repeatedly on it, most often for lack of memory. Give them more.")
