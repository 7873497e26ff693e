"""The loop that forms a cross-basis at every cell."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, kernel

_BLOCK = 512  # cells, whose columns stay in the cache


@kernel
def add_lag(x: Floats, knots: Floats, cubics: Floats, weights: Floats, out: Floats) -> None:
    """Add one lag's share to ``out`` (functions, parts, k): each function of ``x`` (k,) times each weight.

    ``cubics`` (functions, knots + 1, 4) holds the pieces, highest power first, in the distance from the knot below.
    The first piece is measured from the first knot too.
    """
    piece = np.empty(_BLOCK, np.int64)
    distance = np.empty(_BLOCK)
    value = np.empty(_BLOCK)
    for start in range(0, len(x), _BLOCK):
        own = x[start : start + _BLOCK]
        size = len(own)
        piece[:] = 0
        for knot in knots:
            for k in range(size):
                piece[k] += own[k] >= knot
        for k in range(size):
            distance[k] = own[k] - knots[max(piece[k] - 1, 0)]
        for function in range(len(cubics)):
            table = cubics[function]
            for k in range(size):
                row = piece[k]
                step = distance[k]
                value[k] = ((table[row, 0] * step + table[row, 1]) * step + table[row, 2]) * step + table[row, 3]
            for part, weight in enumerate(weights):
                if weight != 0:
                    column = out[function, part, start : start + size]
                    for k in range(size):
                        column[k] += weight * value[k]
