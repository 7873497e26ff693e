"""Polynomial and spline bases, plain and penalised. Each is fitted once, to plain numbers, and evaluated anywhere.

A spline is given by its values at the knots, and its penalty is the integral of its squared second derivative: the
bases that mgcv calls "cr" and, with a period, "cc".
"""

from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.factors import Factor

State = dict[str, Any]
LINE = "linear"  # the label of the column that is not penalised
_KNOTS = 10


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


def fit_smooth(factor: Factor, sample: Floats) -> tuple[State, tuple[str, ...]]:
    """The state of a ``smooth`` factor and its columns' labels, from the smoothest to the roughest."""
    from scipy.linalg import null_space

    period = factor.options.get("period")
    knots = _place_knots(factor, sample)
    free = len(knots) - 1 if period else len(knots)
    cardinal = np.eye(free)[np.arange(len(knots)) % free]  # the last knot of a cycle is its first
    distinct, repeats = np.unique(sample, return_counts=True)
    shares = repeats / len(sample)
    basis = _evaluate(knots, cardinal, period, distinct)
    centred = null_space((shares @ basis)[None])
    roughness, shapes = np.linalg.eigh(centred.T @ _penalty(knots, cardinal, period) @ centred)
    first = 0 if period else 1  # a straight line has no roughness
    if roughness[first] < 1e-13 * roughness[-1]:
        raise InputError(f"{factor.label}: the values are too unevenly spread. Lower k, or smooth their logarithm.")
    curves = centred @ shapes[:, first:] / np.sqrt(roughness[first:])
    curves /= np.sqrt(shares @ np.square(basis @ curves).sum(axis=1))
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    curves *= np.sign(np.exp(np.linspace(0, 1, free)) @ curves + 1e-300)
    values = cardinal @ curves
    parts = tuple(str(part + 1) for part in range(values.shape[1]))
    if not period:
        values = np.column_stack([knots - sample.mean(), values])
        parts = (LINE, *parts)
    return {"knots": knots.tolist(), "values": values.tolist(), "period": period}, parts


def evaluate_smooth(state: State, x: Floats) -> list[Floats]:
    """The columns, each shaped as ``x`` (k,). Beyond the outer knots they are straight, or repeat."""
    with np.errstate(all="ignore"):
        return list(_evaluate(np.array(state["knots"]), np.array(state["values"]), state["period"], x).T)


def _place_knots(factor: Factor, sample: Floats) -> Floats:
    period = factor.options.get("period")
    distinct = np.unique(sample % period if period else sample)
    if len(distinct) < 3:
        where = " within its period" if period else ""
        raise InputError(f"{factor.label} needs at least 3 distinct values{where}. Use a plain term, or C().")
    most = len(distinct) + 1 if period else len(distinct)
    count = factor.options.get("k", min(_KNOTS, most))
    if count > most:
        raise InputError(f"{factor.label} has only {len(distinct)} distinct values, so k can be at most {most}.")
    return np.linspace(0, period, count) if period else np.quantile(distinct, np.linspace(0, 1, count))


def _cardinal_spline(knots: Floats, values: Floats, period: float | None) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="periodic" if period else "natural")


def _evaluate(knots: Floats, values: Floats, period: float | None, x: Floats) -> Floats:
    spline = _cardinal_spline(knots, values, period)
    if period:
        return spline(x)
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(knots[[0, -1]], 1)[(x > inside).astype(int)]


def _penalty(knots: Floats, values: Floats, period: float | None) -> Floats:
    """The integrals of the products of second derivatives. Those are linear between knots, so Simpson is exact."""
    spline = _cardinal_spline(knots, values, period)
    widths = np.diff(knots)
    total = np.zeros((values.shape[1], values.shape[1]))
    for weight, places in ((1, knots[:-1]), (4, knots[:-1] + widths / 2), (1, knots[1:])):
        curvature = spline(places, 2)
        total += weight / 6 * (curvature.T * widths) @ curvature
    return total
