"""Polynomial, spline and lag bases. Each is fitted once, to plain numbers, and evaluated anywhere.

A penalised spline is given by its values at the knots, and its penalty is the integral of its squared second
derivative: the bases that mgcv calls "cr" and, with a period, "cc". Distributed lags are the cross-basis of Gasparrini,
Armstrong and Kenward (2010): the products of a basis in the exposure and one in the lag, summed over the lags.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, for_kernel
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.lag_kernels import add_lag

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


def fit_cross_basis(factor: Factor, sample: Floats | None) -> tuple[State, tuple[str, ...]]:
    """The state of a ``lags`` factor and its columns' labels. With no ``sample`` it is linear in the exposure."""
    state: State = {"steps": list(factor.steps), "exposure": None}
    exposure_parts = [""]
    if sample is not None:
        state["exposure"], width = fit_basis(_natural_spline(factor, ""), sample)
        exposure_parts = [f"v{part + 1}." for part in range(width)]
    if factor.options.keys().isdisjoint({"lag_df", "lag_knots"}):
        weights: Floats = np.eye(len(factor.steps))
        lag_parts = [f"lag{step}" for step in factor.steps]
    else:
        weights = _lag_spline(factor)
        lag_parts = [f"l{part + 1}" for part in range(len(weights))]
    width = len(exposure_parts) * len(lag_parts)
    limits.require_at_most(width, limits.DESIGN_COLUMNS, "design columns", f"Give {factor.label} a small lag_df.")
    state["weights"] = weights.tolist()
    return state, tuple(exposure + lag for exposure in exposure_parts for lag in lag_parts)


def evaluate_cross_basis(state: State, history: Sequence[Floats]) -> list[Floats]:
    """The columns, each (k,), from the exposure (k,) at each of the state's steps."""
    length = max(map(len, history))
    history = [x if len(x) == length else np.repeat(x, length) for x in history]
    weights = np.array(state["weights"])
    if state["exposure"] is None:
        with np.errstate(invalid="ignore"):
            return list(history if np.array_equal(weights, np.eye(len(history))) else weights @ np.stack(history))
    knots = tuple(state["exposure"]["knots"])
    cubics = _cubic_pieces(knots)
    columns = np.zeros((len(cubics), len(weights), length))
    for x, own in zip(history, weights.T, strict=True):
        add_lag(for_kernel(np.asarray(x, dtype=float)), np.array(knots), cubics, for_kernel(own), columns)
    return [column for by_part in columns for column in by_part]


@lru_cache(64)
def _cubic_pieces(knots: tuple[float, ...]) -> Floats:
    """The natural splines on these knots as ``add_lag`` takes them, with a straight piece at each end."""
    values = np.transpose(evaluate_basis("ns", {"knots": knots, "degree": 3}, np.array(knots)))
    spline = _cardinal_spline(np.array(knots), values, None)
    pieces = np.pad(spline.c, [(0, 0), (1, 1), (0, 0)])
    pieces[2, [0, -1]] = spline([knots[0], knots[-1]], 1)
    pieces[3, [0, -1]] = values[[0, -1]]
    return for_kernel(pieces.T)


def _natural_spline(factor: Factor, prefix: str) -> Factor:
    options = {name: factor.options[prefix + name] for name in ("df", "knots") if prefix + name in factor.options}
    return Factor(factor.label, "ns", factor.tree, options)


def _lag_spline(factor: Factor) -> Floats:
    """A constant and a natural spline, (columns, lags). ``lag_df`` counts the constant."""
    steps = np.array(factor.steps, dtype=float)
    constant = np.ones_like(steps)
    spline = _natural_spline(factor, "lag_")
    if "df" in spline.options:
        spline.options["df"] -= 1
        if spline.options["df"] == 0:
            return constant[None]
    state, _ = fit_basis(spline, steps)
    return np.array([constant, *evaluate_basis("ns", state, steps)])
