"""Polynomial and spline bases. Each is fitted once, to a state of plain numbers, and evaluated anywhere."""

from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.factors import Factor

State = dict[str, Any]


def fit_basis(factor: Factor, sample: Floats) -> tuple[State, int]:
    """The state of a ``poly``, ``bs`` or ``ns`` factor, and its number of columns."""
    state = _fit_polynomial(factor, sample) if factor.kind == "poly" else _fit_spline(factor, sample)
    return state, len(evaluate_basis(factor.kind, state, sample[:1]))


def evaluate_basis(kind: str, state: State, x: Floats) -> list[Floats]:
    """The basis's columns, each shaped as ``x`` (k,)."""
    with np.errstate(all="ignore"):
        return _polynomial(state, x) if kind == "poly" else list(_spline(state, x, natural=kind == "ns").T)


def _fit_polynomial(factor: Factor, sample: Floats) -> State:
    """The three-term recurrence of the polynomials that are orthonormal over the sample."""
    degree = factor.options.get("degree", 1)
    if len(np.unique(sample)) <= degree:
        raise InputError(f"{factor.label} needs more than {degree} distinct values.")
    if factor.options.get("raw"):
        return {"degree": degree}
    state: State = {"constant": len(sample) ** -0.5, "shifts": [], "norms": []}
    previous = np.zeros_like(sample)
    current = np.full_like(sample, state["constant"])
    norm = 0.0
    for _ in range(degree):
        shift = float(np.sum(sample * current**2))
        following = (sample - shift) * current - norm * previous
        norm = float(np.linalg.norm(following))
        previous = current
        current = following / norm
        state["shifts"].append(shift)
        state["norms"].append(norm)
    return state


def _polynomial(state: State, x: Floats) -> list[Floats]:
    if "degree" in state:
        return [x**power for power in range(1, state["degree"] + 1)]
    columns = [np.zeros(1), np.full(1, state["constant"])]
    last_norm = 0.0
    for shift, norm in zip(state["shifts"], state["norms"], strict=True):
        columns.append(((x - shift) * columns[-1] - last_norm * columns[-2]) / norm)
        last_norm = norm
    return columns[2:]


def _fit_spline(factor: Factor, sample: Floats) -> State:
    degree = factor.options.get("degree", 3)
    if "knots" in factor.options:
        inner = np.sort(np.asarray(factor.options["knots"], dtype=float))
    else:
        fewest = 1 if factor.kind == "ns" else degree
        if factor.options["df"] < fewest:
            raise InputError(f"{factor.label}: df must be at least {fewest}.")
        inner = np.quantile(sample, np.linspace(0, 1, factor.options["df"] - fewest + 2)[1:-1])
    knots = np.r_[sample.min(), inner, sample.max()]
    if np.any(np.diff(knots) <= 0):
        raise InputError(
            f"{factor.label}: the knots must differ and lie inside the values' range, {knots[0]:g} to "
            f"{knots[-1]:g}. Lower df, or give knots=[...]."
        )
    return {"knots": knots.tolist(), "degree": degree}


def _spline(state: State, x: Floats, *, natural: bool) -> Floats:
    """B-splines less the first, (k, columns). Natural ones are straight beyond the outer knots."""
    from scipy.interpolate import BSpline

    low = state["knots"][0]
    high = state["knots"][-1]
    degree = state["degree"]
    knots = np.pad((np.asarray(state["knots"]) - low) / (high - low), degree, mode="edge")
    x = (x - low) / (high - low)
    coefficients = np.eye(len(knots) - degree - 1)[:, 1:]
    if not natural:
        return BSpline(knots, coefficients, degree)(x)
    end_curvatures = BSpline(knots, coefficients, degree)([0.0, 1.0], nu=2)
    without_curvature = np.linalg.qr(end_curvatures.T, mode="complete")[0][:, 2:]
    spline = BSpline(knots, coefficients @ without_curvature, degree)
    inside = np.clip(x, 0, 1)
    return spline(inside) + (x - inside)[:, None] * spline([0.0, 1.0], nu=1)[(x > 1).astype(int)]
