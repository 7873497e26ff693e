"""Array aliases, and the Numba defaults that every kernel shares.

Kernels are serial and release the GIL, so that Dask and the driver can run them on threads. A kernel calls
only kernels of its own file, because Numba's disk cache misses changes in other files.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with sums free to vectorise, and NaN and infinity still honoured."""
    return _compiled(function, fastmath={"reassoc", "contract", "nsz"})


def strict_kernel(function: _Function) -> _Function:
    """Compile with every operation in its written order."""
    return _compiled(function, fastmath=False)


def _compiled(function: _Function, fastmath: set[str] | bool) -> _Function:
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        return cast(_Function, jit(cache=True)(function))
    except RuntimeError:
        # Numba found no folder to write to, as on a read-only install with no home. Each process then compiles anew.
        return cast(_Function, jit(cache=False)(function))


def for_kernel(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other layout."""
    return np.require(array, requirements=["C", "W"])
