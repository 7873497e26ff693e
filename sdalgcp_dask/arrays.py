"""Array aliases, and the Numba defaults that every kernel shares.

Kernels are serial and release the GIL, so that Dask and the driver can run them on threads. A kernel calls
only kernels of its own file, because Numba's disk cache misses changes in other files.
"""

from collections.abc import Callable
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
    fast = {"reassoc", "contract", "nsz"}
    return cast(_Function, numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=fast)(function))


def strict_kernel(function: _Function) -> _Function:
    """Compile with every operation in its written order."""
    return cast(_Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def for_kernel(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other layout."""
    return np.require(array, requirements=["C", "W"])
