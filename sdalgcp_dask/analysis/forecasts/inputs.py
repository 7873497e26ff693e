"""What the model reads at new times: the exposure, and each variable with its history."""

from collections.abc import Collection

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import population_at_times
from sdalgcp_dask.analysis.forecasts.table import LaterTable
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few, number
from sdalgcp_dask.fitting.stored.inputs import kept_variables
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.request import POPULATION
from sdalgcp_dask.inputs.times.histories import earlier_values, step_numbers
from sdalgcp_dask.stages.design.rows import steady_values

_ROUNDING = 1e-6


def lacks(table: LaterTable, names: Collection[str], term: str) -> InputError:
    return InputError(
        f"The forecast needs {first_few(map(repr, sorted(names)))} at the new times, for {term}, but {table.what} has "
        "no such column. Only what never changed over the fit's times carries over."
    )


def later_log_exposure(fit: FitData, formula: Formula, table: LaterTable) -> Floats:
    """(n, H, S), with NaN where there is no row and nothing carries over. A binomial's exposure is its trials."""
    names = formula.offset_variables
    shape = table.has_cell.shape
    values = _with_population(fit, table, names)
    if absent := [name for name in names if name not in values]:
        # A fit keeps its exposures, but not always the variables behind them.
        usual = steady_values(fit.estimate.new_counts().log_exposure) if len(absent) == len(names) else None
        if usual is None:
            raise lacks(table, absent, formula.offset_label)
        return np.broadcast_to(usual[:, None], shape)
    for name in names:
        _require_value(table, name, values[name], formula)
    log_exposure = np.broadcast_to(formula.offset(values), shape).astype(float)
    if (wrong := table.has_cell & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {table.named(wrong)}."
        )
    trials = fit.study.spec.trials
    if trials is not None and (wrong := np.abs(values[trials] - np.round(values[trials])) > _ROUNDING).any():
        raise InputError(f"The trials {trials!r} must be whole numbers, but are not in {table.named(wrong)}.")
    # As in a fit, a stratum with neither a row nor an exposure has nobody in it.
    return np.where(np.isnan(log_exposure) & table.has_row[..., None], -np.inf, log_exposure)


def later_inputs(fit: FitData, formula: Formula, table: LaterTable) -> dict[str, Floats]:
    """The design's columns and their lags, (n, H, S), under the keys that it reads. What is not given is left out."""
    design = fit.study.design
    values = _with_population(fit, table, design.variables_of())
    inputs = {name: values[name] for name, steps in design.inputs_of() if steps == 0 and name in values}
    for name, each in inputs.items():
        _require_value(table, name, each, formula)
    for name, steps in design.lags.items():
        if name not in design.layers:
            inputs |= _history(fit, table, name, steps)
    return inputs


def warn_of_far_values(fit: FitData, formula: Formula, table: LaterTable, notes: Notes) -> None:
    """A value that lies further from the fitted range than that is wide may be in other units. Time is expected to."""
    time = fit.facts["reading"]["time"]
    for name, fitted in kept_variables(fit.record).items():
        if (
            name in time
            or name not in table.values
            or name in fit.study.design.vocabulary
            or formula.is_categorical(name)
        ):
            continue
        low = float(np.nanmin(fitted))
        high = float(np.nanmax(fitted))
        if (far := np.abs(table.values[name] - (low + high) / 2) > 1.5 * (high - low)).any():
            notes.add(
                f"{name!r} was fitted from {number(low)} to {number(high)}, but lies far outside that range in "
                f"{table.named(far)}. Check its units, and do not rely on these forecasts."
            )


def _with_population(fit: FitData, table: LaterTable, needed: Collection[str]) -> dict[str, Floats]:
    """The table's variables, and the totals of a population that varies in time."""
    terms = fit.study.terms
    varies = terms is not None and terms.covariates.sources.people is not None
    if not varies or POPULATION in table.values or POPULATION not in needed:
        return table.values
    totals = population_at_times(fit, table.times)[..., None]
    if (unknown := table.has_cell & np.isnan(totals)).any():
        raise InputError(
            f"The fit's population has no step for {table.named(unknown)}. Give {table.what} a column "
            f"{POPULATION!r}, with each region's total."
        )
    return table.values | {POPULATION: np.broadcast_to(totals, table.has_cell.shape)}


def _require_value(table: LaterTable, name: str, values: Floats, formula: Formula) -> None:
    if (missing := table.has_cell & np.isnan(values)).any():
        raise InputError(
            f"{name!r}, in the term {formula.uses_of(name)[0].label}, is missing for {table.what} in "
            f"{table.named(missing)}."
        )


def _history(fit: FitData, table: LaterTable, name: str, steps: tuple[int, ...]) -> dict[str, Floats]:
    """A column's earlier values, from the fit's own times and from the new ones."""
    assert fit.times is not None
    regions, _, strata = shape = table.has_cell.shape
    old = np.broadcast_to(kept_variables(fit.record)[name], (regions, len(fit.times), strata))
    new = table.values.get(name, np.full(shape, np.nan))
    times = np.concatenate([fit.times, table.times])
    order = np.argsort(times)
    places = np.argsort(order)
    numbers = step_numbers(times[order])[places[: len(fit.times)]]
    if not np.array_equal(np.diff(numbers), np.diff(step_numbers(fit.times))):
        raise InputError(f"The lags of {name!r} count the fit's steps of time, but the new times fall between them.")
    earlier = earlier_values({name: np.concatenate([old, new], axis=1)[:, order]}, {name: steps}, times[order])
    history = {key: values[:, places[len(fit.times) :]] for key, values in earlier.items()}
    for step in steps:
        if (missing := table.has_cell & np.isnan(history[lagged(name, step)])).any():
            raise InputError(
                f"The forecast needs {name!r} at lag {step}, which neither the fit nor {table.what} has, for "
                f"{table.named(missing)}. Give that column, with rows for every time since the fit's last."
            )
    return history
