"""Keeping BLAS from starting threads of its own inside tasks."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

_lock = threading.Lock()
_holders = 0
_limits: list[Any] = []


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> Any:
    """Finding the BLAS libraries is slow, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread(unless: bool = False) -> Iterator[None]:
    """The limit is one for the whole process, so it is lifted only when the last task leaves."""
    global _holders
    if unless:
        yield
        return
    with _lock:
        controller = _controller(len(sys.modules))
        if any(library.num_threads != 1 for library in controller.select(user_api="blas").lib_controllers):
            _limits.append(controller.limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _limits and not _holders:
                _limits.pop().restore_original_limits()
