"""The covariate term and the exposure at new times."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import evaluate, names_in
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.model.reading import steady_values
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.later_table import LaterTable
from sdalgcp_dask.stages.passes import keep_columns, make_pass


def later_log_exposure(fit: FitData, formula: Formula, table: LaterTable) -> Floats:
    """(n, H), with NaN where a region has no row and nothing carries over."""
    names = formula.offset_variables
    shape = table.has_row.shape
    if absent := [name for name in names if name not in table.values]:
        # A fit of the first release has its exposures, but not the variables behind them.
        usual = steady_values(fit.study.counts().log_exposure) if len(absent) == len(names) else None
        if usual is None:
            raise _lacks(table, absent, formula.offset_label)
        return np.broadcast_to(usual[:, None], shape)
    _require_values(table, names, formula)
    log_exposure = np.broadcast_to(formula.offset(table.values), shape).astype(float)
    if (wrong := table.has_row & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {table.named(wrong)}."
        )
    return log_exposure


def later_predictor(fit: FitData, formula: Formula, table: LaterTable) -> tuple[Floats, Floats]:
    """``b`` at the estimates (n, H) and its Jacobian (n, H, p), with NaN where they cannot be known."""
    design = fit.study.design
    beta = fit.estimate.posterior.shared()["beta"]
    shape = table.has_row.shape
    _require_values(table, [name for name in formula.variables if name in table.values], formula)
    _require_seen_levels(design, table)
    jacobian = np.zeros((*shape, len(beta)))
    fixed = np.setdiff1d(np.arange(len(beta)), design.varying)
    given = [j for j in fixed if design.variables_of([j]) <= table.values.keys()]
    flat = {name: values.ravel() for name, values in table.values.items()}
    columns = np.broadcast_to(design.evaluate(flat, given), (table.has_row.size, len(given)))
    jacobian[..., given] = columns.reshape(*shape, len(given))
    for j in np.setdiff1d(fixed, given):
        jacobian[..., j] = _carried_column(fit, table, int(j))[:, None]
    is_finite = np.isfinite(jacobian)
    if (wrong := table.has_row & ~is_finite.all(axis=2)).any():
        name = design.names[int(np.argmin(is_finite[wrong][0]))]
        raise InputError(f"The term {name} is not finite in {table.named(wrong)}.")
    jacobian[~is_finite] = np.nan
    value = jacobian @ beta
    if len(design.varying):
        inner, jacobian[..., design.varying] = _inner_term(fit, table)
        value += inner
    return value, jacobian


def _lacks(table: LaterTable, names: Collection[str], term: str) -> InputError:
    return InputError(
        f"The forecast needs {first_few(map(repr, sorted(names)))} at the new times, for {term}, but {table.what} has "
        "no such column. Only what never changed over the fit's times carries over."
    )


def _require_values(table: LaterTable, names: Collection[str], formula: Formula) -> None:
    for name in names:
        if (missing := table.has_row & np.isnan(table.values[name])).any():
            raise InputError(
                f"{name!r}, in the term {formula.uses_of(name)[0].label}, is missing for {table.what} in "
                f"{table.named(missing)}."
            )


def _require_seen_levels(design: Design, table: LaterTable) -> None:
    for coding in design.codings:
        if coding.kind == "C" and set(names_in(coding.tree)) <= table.values.keys():
            levels = np.broadcast_to(evaluate(coding.tree, table.values), table.has_row.shape)
            if (unseen := table.has_row & ~np.isin(levels, coding.state["levels"])).any():
                raise InputError(
                    f"{coding.label} has the level {first_few(f'{level:.15g}' for level in np.unique(levels[unseen]))}"
                    f", which the fit has not seen, in {table.named(unseen)}. Its levels are "
                    f"{first_few(coding.parts, 12)}."
                )


def _carried_column(fit: FitData, table: LaterTable, column: int) -> Floats:
    """A fit of the first release has its design, but not the variables behind it."""
    design = fit.study.design
    data = fit.study.data.shared()
    names = design.variables_of([column])
    usual = None
    if "reading" not in fit.facts and names.isdisjoint(table.values):
        usual = steady_values(np.where(data["known"], data["columns"][..., column], np.nan))
    if usual is None:
        raise _lacks(table, names - table.values.keys(), f"the term {design.names[column]}")
    return usual


def _inner_term(fit: FitData, table: LaterTable) -> tuple[Floats, Floats]:
    """The log-sum-exp over each region's cells, and its gradient. Only an interaction can change them."""
    study = fit.study
    terms = study.terms
    assert terms is not None
    posterior = fit.estimate.posterior.shared()
    stored = terms.columns.shared()
    names = list(stored.attrs["variables"])
    old = stored["values"]
    is_steady = old.shape[1] == 1
    values = np.empty((*table.has_row.shape, len(names)))
    for index, name in enumerate(names):
        if name not in table.values and not is_steady:
            raise _lacks(table, [name], f"its interaction with {first_few(study.design.layers)}")
        values[..., index] = table.values.get(name, old[..., index])
    unknown = np.isnan(values).any(axis=2)
    if is_steady and (values == old)[~unknown].all():
        value = posterior["inner_value"]
        gradient = posterior["inner_gradient"]
    elif study.options.tilt_spatial:
        raise InputError(
            f"tilt_spatial=True needs weights that are the same at all times, but {table.what} changes "
            f"{first_few(names)}, with which a layer interacts."
        )
    else:
        later = replace(terms, columns=keep_columns(fit.runner, names, values))
        expansion = make_pass(fit.runner, later, posterior["beta"][study.design.varying]).expansion
        value = expansion.value
        gradient = expansion.gradient
    return np.where(unknown, np.nan, value), gradient
