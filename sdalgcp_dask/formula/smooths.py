"""Penalised cubic splines, written so that their coefficients are independent and share one variance.

A spline is given by its values at the knots, and its penalty is the integral of its squared second derivative: the
bases that mgcv calls "cr" and, with a period, "cc".
"""

from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.bases import State
from sdalgcp_dask.formula.factors import Factor

LINE = "linear"  # the label of the column that is not penalised
_KNOTS = 10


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


def _spline(knots: Floats, values: Floats, period: float | None) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="periodic" if period else "natural")


def _evaluate(knots: Floats, values: Floats, period: float | None, x: Floats) -> Floats:
    spline = _spline(knots, values, period)
    if period:
        return spline(x)
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(knots[[0, -1]], 1)[(x > inside).astype(int)]


def _penalty(knots: Floats, values: Floats, period: float | None) -> Floats:
    """The integrals of the products of second derivatives. Those are linear between knots, so Simpson is exact."""
    spline = _spline(knots, values, period)
    widths = np.diff(knots)
    total = np.zeros((values.shape[1], values.shape[1]))
    for weight, places in ((1, knots[:-1]), (4, knots[:-1] + widths / 2), (1, knots[1:])):
        curvature = spline(places, 2)
        total += weight / 6 * (curvature.T * widths) @ curvature
    return total
