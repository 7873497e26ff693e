"""The range of numbers that the package takes. Outside it, the refusal comes before the work."""

from math import inf
from numbers import Integral, Real
from typing import Any

from sdalgcp_dask.errors import InputError

FORMULA_CHARACTERS = 10_000
FORMULA_DEPTH = 30  # brackets within brackets
EXPRESSION_OPERATIONS = 200  # inside one term
DESIGN_COLUMNS = 500
POLYNOMIAL_DEGREE = 10
KAPPA = (0.05, 50.0)
PHI_GRID = 1_000
TIMES = 4_000
THRESHOLDS = 200
CELLS = 5_000_000  # of a partition
REGION_TIMES = 100_000_000
POINTS = 500_000_000
PIXELS = 10_000_000_000


def require_at_most(count: float, limit: int, what: str, advice: str) -> None:
    """Refuse ``count`` things, named in the plural by ``what``, if that is past the limit."""
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
        raise InputError(f"Too many {what}: {shown}, and the limit is {limit:,}. {advice}")


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)
