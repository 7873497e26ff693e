"""Numbers and names in the few bytes that the page needs."""

import base64
import math
import zlib

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.outputs import words

ESTIMATE_DIGITS = 4
COUNT_DIGITS = 12
WITH_INTERVAL = ("", "_lower", "_upper")


def packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 4)).decode()


def packed_integers(integers: Ints) -> str:
    return packed(integers.astype("<i4").tobytes())


def for_json(values: Floats, digits: int = ESTIMATE_DIGITS) -> list[float | None]:
    """Time after time, to some significant figures, with None for what is not finite."""
    return [_shortened(value, digits) if math.isfinite(value) else None for value in values.T.ravel().tolist()]


def ranges_for_json(low: Floats, high: Floats) -> dict[int, list[float | None]]:
    low, high = low.T.ravel(), high.T.ravel()
    cells = np.flatnonzero(np.isfinite(low)).tolist()
    return {cell: for_json(np.array([low[cell], high[cell]]), COUNT_DIGITS) for cell in cells}


def _shortened(value: float, digits: int) -> float:
    if value >= 10 ** (digits - 2):
        digits = len(str(int(value))) + 2  # the page shows every whole digit, and a count's first decimal
    text = f"{value:.{digits}g}"
    # The page rounds again, and could round a final 5 the wrong way.
    short = float(f"{value:.{digits + 3}g}" if text.endswith("5") else text)
    if short == 1:
        short = round(value, words.decimals_beside_one(value) + 1)
    return int(short) if short.is_integer() and abs(short) < 1e15 else short
