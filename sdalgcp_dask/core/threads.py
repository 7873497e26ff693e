"""Runs the driver's kernels on threads. No result depends on how many there are."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class cached_property(functools.cached_property[_Result]):
    """As in Python 3.12. In 3.11 all instances share a lock, so that tasks on threads would take turns."""

    def __init__(self, function: Callable[[Any], _Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@contextmanager
def thread_pool(threads: int) -> Iterator[Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]]:
    """Gives a ``thread_map`` that keeps its threads from one call to the next."""
    with ThreadPoolExecutor(threads) as pool:

        def run(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
            items = list(items)
            return list(map(function, items) if threads == 1 or len(items) <= 1 else pool.map(function, items))

        yield run


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int) -> list[_Result]:
    with thread_pool(threads) as run:
        return run(function, items)


def thread_stream(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int) -> Iterator[_Result]:
    """As ``thread_map``, holding only one item for each thread. The calling thread takes them from ``items``."""
    with ThreadPoolExecutor(threads) as pool:
        pending = deque[Future[_Result]]()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) == threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def over_ranges(function: Callable[[int, int], object], count: int, threads: int, size: int = 2048) -> None:
    """Call ``function(start, stop)`` on consecutive ranges that cover ``range(count)``."""
    thread_map(lambda start: function(start, min(start + size, count)), range(0, count, size), threads)
