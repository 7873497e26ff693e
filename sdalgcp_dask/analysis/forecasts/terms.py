"""What the model reads at new times, and the covariates' term that it gives, over all the strata of each region."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import has_any, population_at_times, term_at_times
from sdalgcp_dask.analysis.forecasts.table import LaterTable
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.sources import NamedRasters
from sdalgcp_dask.errors import InputError, Notes, first_few, number
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import evaluate, lagged
from sdalgcp_dask.inputs.request import POPULATION
from sdalgcp_dask.inputs.times.histories import earlier_values, step_numbers
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.posterior.strata import stratum_totals
from sdalgcp_dask.posterior.targets.feedback import Feedback, past_counts_of, stand_in
from sdalgcp_dask.posterior.targets.later import LaterField, later_field, later_levels
from sdalgcp_dask.stages.design.rows import steady_values

_ROUNDING = 1e-6


def _lacks(table: LaterTable, names: Collection[str], term: str) -> InputError:
    return InputError(
        f"The forecast needs {first_few(map(repr, sorted(names)))} at the new times, for {term}, but {table.what} has "
        "no such column. Only what never changed over the fit's times carries over."
    )


def later_log_exposure(fit: FitData, table: LaterTable) -> Floats:
    """(n, H, S), with NaN where there is no row and nothing carries over. A binomial's exposure is its trials."""
    formula = table.formula
    names = formula.offset_variables
    shape = table.has_cell.shape
    values = _with_population(fit, table, names)
    if absent := [name for name in names if name not in values]:
        # A fit keeps its exposures, but not always the variables behind them.
        usual = steady_values(fit.study.data.strata.log_exposure) if len(absent) == len(names) else None
        if usual is None:
            raise _lacks(table, absent, formula.offset_label)
        return np.broadcast_to(usual[:, None], shape)
    for name in names:
        _require_value(table, name, values[name])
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


def _later_inputs(fit: FitData, table: LaterTable) -> dict[str, Floats]:
    """The design's columns and their lags, (n, H, S), under the keys that it reads. What is not given is left out."""
    design = fit.study.design
    values = _with_population(fit, table, design.variables_of())
    inputs = {name: values[name] for name, steps in design.inputs_of() if steps == 0 and name in values}
    for name, each in inputs.items():
        _require_value(table, name, each)
    for name, steps in design.lags.items():
        if name in table.formula.past_counts:
            inputs |= {key: stand_in(each) for key, each in _past_counts(fit, table, name, steps).items()}
        elif name not in design.layers:
            inputs |= _required_history(fit, table, name, steps)
    return inputs


def warn_of_far_values(fit: FitData, table: LaterTable, notes: Notes) -> None:
    """A value that lies further from the fitted range than that is wide may be in other units. Time is expected to."""
    time = fit.facts["reading"]["time"]
    for name, fitted in kept_variables(fit.record).items():
        is_level = name in fit.study.design.vocabulary or table.formula.is_categorical(name)
        if name in time or name not in table.values or is_level:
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


def _require_value(table: LaterTable, name: str, values: Floats) -> None:
    if (missing := table.has_cell & np.isnan(values)).any():
        raise InputError(
            f"{name!r}, in the term {table.formula.uses_of(name)[0].label}, is missing for {table.what} in "
            f"{table.named(missing)}."
        )


def _history(fit: FitData, table: LaterTable, name: str, steps: tuple[int, ...], new: Floats) -> dict[str, Floats]:
    """A column's earlier values, from the fit's own times and from the ``new`` ones."""
    assert fit.times is not None
    regions, _, strata = table.has_cell.shape
    old = np.broadcast_to(kept_variables(fit.record)[name], (regions, len(fit.times), strata))
    times = np.concatenate([fit.times, table.times])
    order = np.argsort(times)
    places = np.argsort(order)
    numbers = step_numbers(times[order])[places[: len(fit.times)]]
    if not np.array_equal(np.diff(numbers), np.diff(step_numbers(fit.times))):
        raise InputError(f"The lags of {name!r} count the fit's steps of time, but the new times fall between them.")
    values = np.concatenate([old, np.broadcast_to(new, table.has_cell.shape)], axis=1)
    earlier = earlier_values({name: values[:, order]}, {name: steps}, times[order])
    return {key: each[:, places[len(fit.times) :]] for key, each in earlier.items()}


def _required_history(fit: FitData, table: LaterTable, name: str, steps: tuple[int, ...]) -> dict[str, Floats]:
    history = _history(fit, table, name, steps, table.values.get(name, np.array(np.nan)))
    for step in steps:
        if (missing := table.has_cell & np.isnan(history[lagged(name, step)])).any():
            raise InputError(
                f"The forecast needs {name!r} at lag {step}, which neither the fit nor {table.what} has, for "
                f"{table.named(missing)}. Give that column, with rows for every time since the fit's last."
            )
    return history


def _past_counts(fit: FitData, table: LaterTable, name: str, steps: tuple[int, ...]) -> dict[str, Floats]:
    """With stand-ins at the new times, whatever counts the table has, and NaN for a count that the fit lacks."""
    return _history(fit, table, name, steps, stand_in(kept_variables(fit.record)[name][:, -1:]))


def _feedback(fit: FitData, table: LaterTable, inputs: Mapping[str, Floats]) -> Feedback | None:
    """None unless some step needs a count of another new time."""
    assert fit.times is not None
    design = fit.study.design
    lags = sorted({lag for name in table.formula.past_counts for lag in design.lags[name]})
    if not lags:
        return None
    times = np.union1d(fit.times, table.times)
    numbers = step_numbers(times)
    steps = numbers[np.searchsorted(times, table.times)]
    needed = np.subtract.outer(steps, lags)
    if (absent := ~np.isin(needed, numbers).all(axis=1)).any():
        raise InputError(
            f"The forecast for {time_label(table.times[absent][0])} needs the counts of earlier times, which neither "
            f"the fit nor {table.what} has. Give rows for every time since the fit's last."
        )
    if not np.isin(needed, steps).any():
        return None
    keys = _keys_of(design, design.columns_using(table.formula.past_counts))
    regional = {key: _of_regions(table, key, inputs[key]) for key in keys}
    return Feedback(fit.study, past_counts_of(fit.study, table.formula), regional, steps)


def _lacks_past_count(fit: FitData, table: LaterTable, notes: Notes) -> Bools:
    lacking = np.zeros(table.has_row.shape, bool)
    for name in table.formula.past_counts:
        for values in _past_counts(fit, table, name, fit.study.design.lags[name]).values():
            lacking |= np.isnan(values[..., 0])
    if (lost := lacking & table.has_row).any():
        notes.add(
            f"A past count that the forecast needs is missing in {table.named(lost)}. These are NaN, and so are the "
            "later times that need them."
        )
    return lacking


@dataclass(frozen=True)
class LaterTrend:
    """``b`` at the estimates, with NaN where it cannot be known. With strata it is that of the crude rate."""

    value: Floats  # (n, H)
    jacobian: Floats  # (n, H, p): in the coefficients of the columns that a region's strata share
    slopes: Floats  # (n, H, D): in the posterior's standard directions
    new_levels: list[tuple[float, Ints]]  # each group's variance, and numbers (n, H) for its unseen levels, or -1
    offsets: Floats  # (n, H, S): each stratum's own term, less ``value``
    feedback: Feedback | None

    @property
    def variance(self) -> Floats | float:
        return sum(variance * (level >= 0) for variance, level in self.new_levels)


def later_trend(
    fit: FitData, table: LaterTable, log_exposure: Floats, rasters: NamedRasters | None, notes: Notes
) -> tuple[LaterTrend, LaterField]:
    """The strata are mixed by ``log_exposure`` (n, H, S). In a binomial, their weights also depend on the field."""
    design = fit.study.design
    posterior = fit.estimate.posterior
    inputs = _later_inputs(fit, table)
    feedback = _feedback(fit, table, inputs)
    _require_seen_levels(design, table, inputs)
    _require_same_large_groups(fit, table)
    by_stratum = fit.study.data.strata.terms
    shared = np.setdiff1d(np.arange(len(design.names)), by_stratum)
    regional = {key: _of_regions(table, key, inputs[key]) for key in _keys_of(design, shared) & inputs.keys()}
    fixed = np.setdiff1d(shared, design.varying)
    jacobian = np.zeros((*table.has_row.shape, len(design.names)))
    jacobian[..., fixed] = _columns(fit, table, regional, fixed, table.has_row)
    value = np.where(_lacks_past_count(fit, table, notes), np.nan, jacobian @ posterior.beta)
    if len(design.varying):
        inner, jacobian[..., design.varying] = _inner_term(fit, table, regional, rasters, notes)
        value += inner
    new_levels = _new_levels(fit, table, inputs)
    slopes = jacobian @ posterior.beta_root
    trend = LaterTrend(value, jacobian, slopes, new_levels, np.zeros(log_exposure.shape), feedback)
    if not fit.study.spec.strata:
        return trend, later_field(fit.runner, fit.estimate, table.positions, jacobian)
    columns = _columns(fit, table, inputs, by_stratum, table.has_cell)
    return _over_strata(fit, trend, columns, log_exposure, table.positions)


def _keys_of(design: Design, columns: Ints | list[int]) -> set[str]:
    return {lagged(*each) for each in design.inputs_of(columns)}


def _of_regions(table: LaterTable, key: str, values: Floats) -> Floats:
    """(n, H), from a variable (n, H, S) that the strata of a region share."""
    given = np.where(table.has_cell | ~table.has_row[..., None], values, np.nan)
    shared: Floats = np.fmax.reduce(given, axis=2)
    if (differs := np.fmin.reduce(given, axis=2) < shared).any():
        raise InputError(
            f"{key!r} was the same in all the strata of a region when it was fitted, but in {table.what} it differs "
            f"between them, in {table.named(differs)}."
        )
    return shared


def _columns(fit: FitData, table: LaterTable, inputs: Mapping[str, Floats], chosen: Ints, needed: np.ndarray) -> Floats:
    """Some of the design's columns, along a last axis. They must be finite where they are ``needed``."""
    design = fit.study.design
    columns = np.empty((*needed.shape, len(chosen)))
    is_given = np.array([_keys_of(design, [j]) <= inputs.keys() for j in chosen], bool)
    evaluated = design.evaluate({key: values.ravel() for key, values in inputs.items()}, chosen[is_given])
    evaluated = np.broadcast_to(evaluated, (needed.size, is_given.sum()))
    columns[..., is_given] = evaluated.reshape(*needed.shape, is_given.sum())
    for place in np.flatnonzero(~is_given):
        columns[..., place] = _carried_column(fit, table, int(chosen[place]))[:, None]
    is_finite = np.isfinite(columns)
    if (wrong := needed & ~is_finite.all(axis=-1)).any():
        name = design.names[chosen[np.argmin(is_finite[wrong][0])]]
        raise InputError(f"The term {name} is not finite in {table.named(wrong)}.")
    return np.where(is_finite, columns, np.nan)


def _over_strata(
    fit: FitData, trend: LaterTrend, columns: Floats, log_exposure: Floats, positions: Floats
) -> tuple[LaterTrend, LaterField]:
    """Add the baselines, and the ``columns`` (n, H, S, r) that differ between strata."""
    posterior = fit.estimate.posterior
    terms = fit.study.data.strata.terms
    columns = np.where((log_exposure == -np.inf)[..., None], np.nan_to_num(columns), columns)
    offsets = posterior.baselines + columns @ posterior.beta[terms]
    exposure = np.exp(log_exposure)
    # Where nobody is at risk, the rate is that of the whole map's mix.
    is_empty = exposure @ np.isfinite(posterior.baselines) == 0
    shares = np.where(is_empty[..., None], stratum_totals(fit.estimate)[1], exposure)
    with np.errstate(divide="ignore"):
        logs = offsets + np.log(shares / shares.sum(axis=2, keepdims=True))
    shift = logsumexp(logs, axis=2)
    parts = np.exp(logs - shift[..., None])
    given = fit.runner, fit.estimate, positions, trend.jacobian
    if len(fit.study.levels) == 1:
        field = later_field(*given)
    else:
        level = fit.study.level_of_strata
        field, departures = later_levels(*given, parts @ np.eye(len(fit.study.levels))[level])
        offsets = offsets + departures[..., level]
        parts = parts * np.exp(departures[..., level])
    weights = fit.study.family.link.parts_in_crude(parts, (trend.value + field.mean)[..., None] + offsets)
    slopes = trend.slopes + weights @ posterior.baseline_root
    slopes += np.einsum("nhs,nhsr->nhr", weights, columns) @ posterior.beta_root[terms]
    return replace(trend, value=trend.value + shift, slopes=slopes, offsets=offsets - shift[..., None]), field


def _require_seen_levels(design: Design, table: LaterTable, inputs: Mapping[str, Floats]) -> None:
    for coding in design.codings:
        if coding.kind == "C" and {lagged(*each) for each in coding.inputs} <= inputs.keys():
            levels = np.broadcast_to(evaluate(coding.tree, inputs), table.has_cell.shape)
            if (unseen := table.has_cell & ~np.isin(levels, coding.state["levels"])).any():
                raise InputError(
                    f"{coding.label} has the level {first_few(f'{level:.15g}' for level in np.unique(levels[unseen]))}"
                    f", which the fit has not seen, in {table.named(unseen)}. Its levels are "
                    f"{first_few(coding.parts, 12)}."
                )


def _require_same_large_groups(fit: FitData, table: LaterTable) -> None:
    """Their effects are kept by region, and not by level."""
    for place, coding in enumerate(fit.study.design.large_codings):
        if {name for name, _ in coding.inputs} <= table.values.keys():
            fitted = fit.study.data.groups[:, -1:, [place]]
            if (moved := table.has_cell & (coding.group_codes(table.values) != fitted)).any():
                raise InputError(
                    f"{coding.label} has so many levels that a region must keep its own for a forecast, but it differs "
                    f"in {table.named(moved)}. Fit again with the later counts left blank."
                )


def _new_levels(fit: FitData, table: LaterTable, inputs: Mapping[str, Floats]) -> list[tuple[float, Ints]]:
    """A new level of a group has an effect of its own, of which the fit knows only the variance."""
    design = fit.study.design
    by_stratum = fit.study.data.strata.terms
    names = {design.names[j] for j in by_stratum}
    differing = {penalty.name for penalty in design.penalties if names.intersection(penalty.columns)}
    differing |= {group.variance for group in design.sloped_groups}
    if absent := design.variables_of(design.group_columns) - inputs.keys():
        raise _lacks(table, absent, "its group")
    trees = {coding.state["variance"]: coding.tree[1:] for coding in design.codings if coding.kind == "group"}
    found = []
    for name, unseen in design.unseen_levels(inputs).items():
        if name in differing and (unseen & table.has_cell).any():
            raise InputError(
                f"The group of {name} differs between the strata of a region, and has a new level in "
                f"{table.named(unseen & table.has_cell)}. To forecast these, fit again with their counts left blank."
            )
        is_new = unseen & (table.has_cell | ~table.has_row[..., None])
        labels = np.column_stack(
            [np.broadcast_to(evaluate(tree, inputs), is_new.shape)[is_new] for tree in trees[name]]
        )
        level = np.full(is_new.shape, -1)
        level[is_new] = np.unique(np.nan_to_num(labels), axis=0, return_inverse=True)[1].ravel()
        found.append((fit.estimate.parameters[name], level.max(axis=2)))
    return found


def _carried_column(fit: FitData, table: LaterTable, column: int) -> Floats:
    """A term whose variables the fit did not keep, such as a population raster's totals, carries over whole."""
    design = fit.study.design
    data = fit.study.data
    names = design.variables_of([column])
    usual = None
    may_carry = names.isdisjoint(kept_variables(fit.record)) and not fit.study.spec.strata
    if may_carry and names.isdisjoint(table.values):
        usual = steady_values(np.where(data.known, data.columns[..., column], np.nan))
    if usual is None:
        raise _lacks(table, names - table.values.keys(), f"the term {design.names[column]}")
    return usual


def _inner_term(
    fit: FitData, table: LaterTable, inputs: Mapping[str, Floats], rasters: NamedRasters | None, notes: Notes
) -> tuple[Floats, Floats]:
    """The log-sum-exp over each region's cells, and its gradient."""
    study = fit.study
    assert study.terms is not None
    posterior = fit.estimate.posterior
    stored = study.terms.columns.shared()
    names = list(stored.attrs["variables"])
    old = stored["values"]
    is_steady = old.shape[1] == 1
    values = np.empty((*table.has_row.shape, len(names)))
    for index, name in enumerate(names):
        if name not in inputs and not is_steady:
            raise _lacks(table, [name], f"its interaction with {first_few(study.design.layers)}")
        values[..., index] = inputs.get(name, old[..., index])
    unknown = np.isnan(values).any(axis=2)
    has_rasters = has_any(rasters)
    is_same = is_steady and (values == old)[~unknown].all()
    if is_same and not has_rasters and not study.terms.covariates.sources.over_time:
        value = posterior.inner_value
        gradient = posterior.inner_gradient
    elif study.spec.tilt_spatial:
        of_table = f"{table.what} changes {first_few(names)}, with which a layer interacts"
        change = "rasters= changes a layer" if has_rasters else of_table
        raise InputError(f"tilt_spatial=True needs weights that are the same at all times, but {change}.")
    else:
        value, gradient = term_at_times(fit, table.times, values, rasters, notes)
    return np.where(unknown, np.nan, value), gradient
