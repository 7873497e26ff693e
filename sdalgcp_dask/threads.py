"""Runs the driver's kernels on threads. No result depends on how many there are."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int) -> list[_Result]:
    items = list(items)
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(threads, len(items))) as pool:
        return list(pool.map(function, items))


def over_ranges(function: Callable[[int, int], object], count: int, threads: int, size: int = 2048) -> None:
    """Call ``function(start, stop)`` on consecutive ranges that cover ``range(count)``."""
    thread_map(lambda start: function(start, min(start + size, count)), range(0, count, size), threads)
