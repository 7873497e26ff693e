"""The range of numbers that the package takes. Outside it, the refusal comes before the work."""

from typing import Annotated, Any

from sdalgcp_dask.core.settings import Positive, checked_value, whole
from sdalgcp_dask.errors import InputError

FORMULA_CHARACTERS = 10_000
FORMULA_DEPTH = 30  # brackets within brackets
EXPRESSION_OPERATIONS = 200  # inside one term
DESIGN_COLUMNS = 500
OUTCOMES = 10  # or levels that are not ages, whose correlations are all free
AGES = 30  # bands that each have a map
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
    return checked_value(name, value, Annotated[int, whole(low, high)])


def positive_number(value: Any, name: str) -> float:
    return checked_value(name, value, Positive)
