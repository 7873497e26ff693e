"""A cache in each process, for what many tasks would otherwise read again."""

import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import cachetools

from sdalgcp_dask.core.machine import return_freed_memory

_Value = TypeVar("_Value")

CAPACITY_BYTES = 256 * 2**20
# The newest entries stay whatever their size: a task may need several large ones at once.
_ALWAYS_KEPT = 3
_MOST_ENTRIES = 1024


def size_of(value: Any, depth: int = 5) -> int:
    """The bytes in the arrays that a value holds."""
    if isinstance(size := getattr(value, "nbytes", None), int):
        return size
    if isinstance(value, Mapping):
        members = value.values()
    elif isinstance(value, list | tuple):
        members = value  # type: ignore[assignment]
    else:
        members = getattr(value, "__dict__", {}).values()
    return 64 + (sum(size_of(member, depth - 1) for member in members) if depth else 0)


def _charge(value: Any) -> int:
    """An entry's size, bounded so that the cache always holds a few and never holds too many."""
    return min(max(size_of(value), CAPACITY_BYTES // _MOST_ENTRIES), CAPACITY_BYTES // _ALWAYS_KEPT)


_entries = cachetools.LRUCache[Hashable, Any](CAPACITY_BYTES, getsizeof=_charge)
_turn = threading.Condition()


@cachetools.cached(_entries, key=lambda key, build: key, condition=_turn)
def _built(key: Hashable, build: Callable[[], Any]) -> Any:
    return build()


def cached(key: Hashable, build: Callable[[], _Value]) -> _Value:
    """The value under ``key``, built by one thread while the others wait. Callers must not change it."""
    return _built(key, build)


def forget(key: Hashable) -> None:
    with _turn:
        _entries.pop(key, None)


def clear_cache() -> None:
    with _turn:
        _entries.clear()
    return_freed_memory()
