"""Array aliases, and the Numba defaults that every kernel shares.

Kernels are serial and release the GIL, so that Dask and the driver can run them on threads. A kernel calls
only kernels of its own file, because Numba's disk cache misses changes in other files.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FREE_SUMS = {"reassoc", "contract", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile with sums free to vectorise, and NaN and infinity still honoured."""
    return _compiled(function, fastmath=_FREE_SUMS)


def strict_kernel(function: _Function) -> _Function:
    """Compile with every operation in its written order."""
    return _compiled(function, fastmath=False)


def inner_kernel(function: _Function) -> _Function:
    """As ``kernel``, for one that only kernels call. It compiles sooner, since Python needs no way in."""
    jit = register_jitable(error_model="numpy", fastmath=_FREE_SUMS, no_cfunc_wrapper=True)
    return cast(_Function, jit(function))


def _compiled(function: _Function, fastmath: set[str] | bool) -> _Function:
    # No kernel is called from C, and a wrapper for that takes time to compile.
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True)
    try:
        return cast(_Function, jit(cache=True)(function))
    except RuntimeError:
        # Numba found no folder to write to, as on a read-only install with no home. Each process then compiles anew.
        return cast(_Function, jit(cache=False)(function))


class _FirstCompilation(event.Listener):
    def __init__(self, log: Callable[[str], None]) -> None:
        self._log = log
        self._has_told = False

    def on_start(self, started: event.Event) -> None:
        if not self._has_told and str(started.data["dispatcher"].py_func.__module__).startswith("sdalgcp_dask."):
            self._has_told = True
            self._log("Compiling code on its first use, which takes some seconds")

    def on_end(self, ended: event.Event) -> None:
        pass


def telling_of_compiling(log: Callable[[str], None]) -> AbstractContextManager[object]:
    """Logs one line if this process compiles any kernel meanwhile. Loading one from the cache does not count."""
    return event.install_listener("numba:compile", _FirstCompilation(log))


def for_kernel(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other layout."""
    return np.require(array, requirements=["C", "W"])
