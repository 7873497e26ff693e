"""Distributed lags: the products of a basis in the exposure and one in the lag, summed over the lags.

This is the cross-basis of Gasparrini, Armstrong and Kenward (2010).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, for_kernel
from sdalgcp_dask.formula.bases import State, evaluate_basis, fit_basis
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.lag_kernels import add_lag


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
    from scipy.interpolate import CubicSpline

    values = np.transpose(evaluate_basis("ns", {"knots": knots, "degree": 3}, np.array(knots)))
    spline = CubicSpline(knots, values, bc_type="natural")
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
