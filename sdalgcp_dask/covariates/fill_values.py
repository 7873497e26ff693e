"""Values that stand for "no data" in a layer that does not declare them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats

# NetCDF's default fill is 9.97e36, and the ends of the floating-point types lie beyond it.
_ABSURD = 9e36
_CUSTOMARY = np.array(
    [-999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768, 32767, 65535]
    + [sign * size for sign in (-1, 1) for size in (2**31 - 1, 2**31, 2**32 - 1, 2**63, 1e20, 1e30, 1e35)]
)
_SIGNED_ENDS = (2**15 - 1, 2**15, 2**31 - 1, 2**31)


def survey(values: Floats) -> dict[str, Any]:
    """The suspect values at either end of a block's range, and the range of the rest (NaN if none)."""
    suspects: list[float] = []
    while True:
        ends = _ends(values)
        found = {end for end in ends if _is_suspect(end, values.dtype)}
        if not found:
            return {"suspects": suspects, "range": ends}
        suspects += sorted(found)
        values = values[~(np.isin(values, list(found)) | (np.abs(values) >= _ABSURD))]


def joined(surveys: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The survey of several blocks together."""
    surveys = list(surveys)
    suspects = sorted({value for block in surveys for value in block["suspects"]})
    return {"suspects": suspects, "range": _ends(np.array([block["range"] for block in surveys]))}


def undeclared_fills(surveys: Iterable[dict[str, Any]]) -> tuple[float, ...]:
    """The suspects that are absurd, or that lie far outside the range of all the other values."""
    whole = joined(surveys)
    low, high = whole["range"]
    return tuple(
        value
        for value in whole["suspects"]
        if abs(value) >= _ABSURD or not low - abs(value) / 2 <= value <= high + abs(value) / 2
    )


def packed_fills(surveys: list[dict[str, Any]]) -> tuple[float, ...]:
    """As ``undeclared_fills``, for the stored numbers of a packed layer.

    A packer may stretch the data over the whole type. The lone peak of a skewed variable then lies at one end, and
    is told from a fill by the other values, which reach the opposite end.
    """
    low, high = _ends(np.array([end for block in surveys for end in (*block["range"], *block["suspects"])]))
    is_stretched = any(max(abs(low + end), abs(high - end)) <= 2 for end in _SIGNED_ENDS)
    return () if is_stretched else undeclared_fills(surveys)


def blank(values: Floats, fills: tuple[float, ...]) -> None:
    """Put NaN in place of the fills."""
    for fill in fills:
        values[np.abs(values) >= _ABSURD if abs(fill) >= _ABSURD else values == fill] = np.nan


def _ends(values: Floats) -> list[float]:
    """The least and the greatest value, or NaN if there is none."""
    return [float(end.reduce(values, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax)]


def _is_suspect(value: float, dtype: np.dtype) -> bool:
    return abs(value) >= _ABSURD or value in _CUSTOMARY.astype(dtype) or value in _CUSTOMARY.astype("f4")
