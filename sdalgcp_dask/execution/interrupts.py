"""Threads whose long tasks stop early, once an error or Ctrl-C means that nobody waits for them."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    """A thread cannot be interrupted, so a long task calls this between its steps."""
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
