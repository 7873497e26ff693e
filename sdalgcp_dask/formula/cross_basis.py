"""Distributed lags: the products of a basis in the exposure and one in the lag, summed over the lags.

This is the cross-basis of Gasparrini, Armstrong and Kenward (2010).
"""

from collections.abc import Sequence

import numpy as np

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.formula.bases import State, evaluate_basis, fit_basis
from sdalgcp_dask.formula.factors import Factor


def fit_cross_basis(factor: Factor, sample: Floats | None) -> tuple[State, tuple[str, ...]]:
    """The state of a ``lags`` factor and its columns' labels. With no ``sample`` it is linear in the exposure."""
    state: State = {"steps": list(factor.steps), "exposure": None}
    exposure_parts = [""]
    if sample is not None:
        state["exposure"], width = fit_basis(_natural_spline(factor, ""), sample)
        exposure_parts = [f"v{part + 1}." for part in range(width)]
    if factor.options.keys().isdisjoint({"lag_df", "lag_knots"}):
        weights = np.eye(len(factor.steps))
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
    history = np.broadcast_arrays(*history)
    if state["exposure"] is None:
        by_function = [history]
    else:
        by_function = list(zip(*(evaluate_basis("ns", state["exposure"], x) for x in history), strict=True))
    weights = np.array(state["weights"])
    with np.errstate(all="ignore"):
        return [column for by_lag in by_function for column in np.tensordot(weights, np.stack(by_lag), 1)]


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
