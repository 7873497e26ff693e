"""A cache in each process, for what many tasks would otherwise read again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from sdalgcp_dask.machine import return_freed_memory

_Value = TypeVar("_Value")

CAPACITY_BYTES = 256 * 2**20
# The newest entries stay whatever their size: a task may need several large ones at once.
_ALWAYS_KEPT = 3
_MOST_ENTRIES = 1024

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_building: dict[Hashable, threading.Lock] = {}
_lock = threading.Lock()


def cached(key: Hashable, build: Callable[[], _Value]) -> _Value:
    """The value under ``key``, built by one thread while the others wait. Callers must not change it."""
    with _lock:
        turn = _building.setdefault(key, threading.Lock())
    try:
        with turn:
            with _lock:
                if key in _entries:
                    _entries.move_to_end(key)
                    return _entries[key][0]
            value = build()
            size = _size_of(value)
            with _lock:
                _entries[key] = value, size
                _evict()
            return value
    finally:
        with _lock:
            _building.pop(key, None)


def forget(key: Hashable) -> None:
    with _lock:
        _entries.pop(key, None)


def clear_cache() -> None:
    with _lock:
        _entries.clear()
    return_freed_memory()


def _evict() -> None:
    held = sum(size for _, size in _entries.values())
    while len(_entries) > _ALWAYS_KEPT and (held > CAPACITY_BYTES or len(_entries) > _MOST_ENTRIES):
        held -= _entries.popitem(last=False)[1][1]


def _size_of(value: Any, depth: int = 5) -> int:
    """The bytes in the arrays that a value holds."""
    if isinstance(size := getattr(value, "nbytes", None), int):
        return size
    if isinstance(value, Mapping):
        members = value.values()
    elif isinstance(value, list | tuple):
        members = value  # type: ignore[assignment]
    else:
        members = getattr(value, "__dict__", {}).values()
    return 64 + (sum(_size_of(member, depth - 1) for member in members) if depth else 0)
