"""Cases under changed exposures. The field, and all that the scenario does not name, stay as they were fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.effects.cases import Cases, Difference, summed_cases
from sdalgcp_dask.analysis.effects.changes import Changes, changed_term, read_changes
from sdalgcp_dask.analysis.effects.events import require_own_effect
from sdalgcp_dask.analysis.effects.ratios import warn_outside_range
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.inputs.times.histories import earlier_values
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.posterior.quantities import named

_BYTES_A_SLOPE = 64


@dataclass(frozen=True)
class Shift:
    """The change in each log rate or logit (n, T, S), and its derivatives (n, T, S, q) in the ``columns``.

    S is 1 unless the change differs between strata.
    """

    value: Floats
    gradient: Floats
    columns: Ints
    local: Floats  # (n, T, slopes): the change in what each of the regions' own slopes loads by


def require_no_feedback(formula: Formula) -> None:
    if formula.past_counts:
        raise InputError(
            "Past counts are terms of this model, so a change would also alter later cases through them, which a "
            "scenario does not follow. Fit without those terms, or compare forecasts of two tables."
        )


def scenario_of(fit: FitData, given: Any) -> xr.Dataset:
    require_no_feedback(parse_formula(fit.facts["formula"], response=fit.study.events is None))
    changes = read_changes(fit, given)
    rates = fit.summaries(adjusted=False)
    counted = np.isfinite(rates[0] * fit.exposure) & (True if fit.in_force is None else fit.in_force)
    shift = _shift_of(fit, changes, counted)
    fit.warn_of_extrapolation()
    root = fit.estimate.posterior.beta_root[shift.columns]
    covariance = fit.record["covariance"][np.ix_(shift.columns, shift.columns)] / fit.estimate.flattening.factor**2
    excess = covariance - root @ root.T
    with np.errstate(all="ignore"):
        cases = _cases(fit, rates, shift).map(lambda array: np.where(counted.T, array.T, 0).T)
        if not np.isfinite(cases.changed_variance).all():
            raise InputError("The scenario takes the rates beyond any number. Check the units of the new values.")
        sums = summed_cases(fit, cases)
        each = Difference.of(sums["site"], excess)
        arrays = named("fitted", _changed_summaries(each, rates)) | named("attributable", each.attributable())
        most = fit.study.family.most_cases(fit.study.data.log_exposure)
        arrays["fitted_upper"] = np.fmax(np.fmin(arrays["fitted_upper"], most), arrays["fitted"])
        dataset = fit.over_regions({name: np.where(counted, array, np.nan) for name, array in arrays.items()})
        total = Difference.of(sums["total"], excess)
        scalars = named("total_attributable", total.attributable()) | named("attributable_fraction", total.fraction())
        is_changed = counted & (np.abs(shift.value) > 1e-12).any(axis=2)
        reported = [scalars[f"total_attributable{part}"].item() for part in ("", "_lower", "_upper")]
        require_own_effect(fit, list(given), shift.columns, is_changed, cases, reported)
        dataset = dataset.assign({name: array[0] for name, array in scalars.items()})
        if fit.times is not None:
            dataset = dataset.assign(_partial_sums(fit, sums, excess, counted))
    dataset.attrs["scenario"] = ", ".join(f"{name} = {_shown(value)}" for name, value in given.items())
    return describe_variables(dataset)


def _shown(value: Any) -> str:
    return str(value) if np.isscalar(value) and "://" not in str(value) else "other values"


def _partial_sums(fit: FitData, sums: Mapping[str, Cases], excess: Floats, counted: Bools) -> dict[str, Any]:
    has_cases = {"region": (fit.by_id(counted.astype(float)) == 1).any(axis=1), "time": counted.any(axis=0)}
    return {
        name: (dim, np.where(is_known, array, np.nan))
        for dim, is_known in has_cases.items()
        for name, array in named(f"{dim}_attributable", Difference.of(sums[dim], excess).attributable()).items()
    }


def _changed_summaries(each: Difference, rates: list[Floats]) -> list[Floats]:
    """The fit's own intervals, moved by the change and widened by its uncertainty."""
    mean, _, lower, upper = rates
    variance = each.changed_variance
    widening = np.sqrt(np.divide(variance, each.variance, out=np.ones_like(variance), where=each.variance > 0))
    bounds = [each.changed * (bound / mean) ** widening for bound in (lower, upper)]
    error = each.changed * np.sqrt(np.expm1(variance))
    return [each.changed, error, np.fmin(bounds[0], each.changed), np.fmax(bounds[1], each.changed)]


def _regional_slopes(fit: FitData) -> Floats:
    return fit.record["estimate"] / fit.estimate.flattening.factor


def _shift_of(fit: FitData, changes: Changes, counted: Bools) -> Shift:
    design = fit.study.design
    data = fit.study.data
    posterior = fit.estimate.posterior
    used = design.columns_using([*changes.columns, *changes.layers])
    fixed = np.setdiff1d(used, design.varying)
    size = _BYTES_A_SLOPE * counted.size * (posterior.beta_root.shape[1] + len(data.strata) * len(used))
    require_memory(size, "The scenario", "Change fewer variables at once.")
    gradient = _changed_columns(fit, changes, fixed)
    value = gradient @ _regional_slopes(fit)[fixed]
    local = np.zeros((*counted.shape, len(design.local_slopes)))
    for place, slope in enumerate(design.local_slopes):
        local[..., place] = gradient[:, :, 0, fixed == design.names.index(slope.column)].sum(axis=2) / slope.scale
    value = value + _of_own_slopes(fit, local, 0)[..., None]
    columns = fixed
    if len(fixed) < len(used):
        inner, slopes = _changed_layers(fit, changes)
        value = value + inner[..., None]
        slopes = np.broadcast_to(slopes[:, :, None], (*value.shape, slopes.shape[2]))
        gradient = np.concatenate([gradient, slopes], axis=3)
        columns = np.append(fixed, design.varying)
    is_present = np.isfinite(data.strata.log_exposure) if value.shape[2] > 1 else np.ones(1, bool)
    if (wrong := counted & (is_present & ~np.isfinite(value)).any(axis=2)).any():
        raise InputError(
            f"The scenario leaves the terms without a value in {wrong.sum():,} rows: {_sites(fit, wrong)}. A new value "
            "there or in its history is missing, is a level that the fit has not seen, or does not suit a term."
        )
    for name, values in changes.columns.items():
        if (variable := Variable(fit, name)).levels is None:
            warn_outside_range(variable, values, "The scenario")
    return Shift(
        np.where(is_present, value, 0), np.where(is_present[..., None], gradient, 0), columns, np.nan_to_num(local)
    )


def _of_own_slopes(fit: FitData, local: Floats, part: int) -> Floats:
    """The change in each log rate that the regions' own slopes give, from one ``part`` of the posterior's series."""
    series = fit.estimate.posterior.series()[part]
    return np.einsum("ntk,nk...->nt...", local, series[:, series.shape[1] - local.shape[2] :])


def _sites(fit: FitData, chosen: Bools) -> str:
    ids = fit.record["region"]
    sites = np.argwhere(chosen)[:6]
    return first_few(f"{ids[i]}" + ("" if fit.times is None else f" at {time_label(fit.times[t])}") for i, t in sites)


def _with_lags(fit: FitData, columns: Mapping[str, Floats], lags: Mapping[str, tuple[int, ...]]) -> dict[str, Floats]:
    return {**columns, **earlier_values(columns, lags, fit.times)}


def _changed_columns(fit: FitData, changes: Changes, columns: Ints) -> Floats:
    """The design's columns under the change, less the actual ones: (n, T, S, q)."""
    design = fit.study.design
    data = fit.study.data
    actual = data.columns[:, :, None, columns]
    if not len(columns):
        return actual
    unchanged = design.variables_of(columns) - changes.columns.keys()
    values = _with_lags(fit, changes.columns | {name: Variable(fit, name).values for name in unchanged}, design.lags)
    by_stratum = data.strata.terms.tolist()
    if own := [position for position, column in enumerate(columns) if column in by_stratum]:
        actual = actual.repeat(len(data.strata), axis=2)
        actual[..., own] = data.strata.columns[..., [by_stratum.index(column) for column in columns[own]]]
    shape = np.broadcast_shapes(actual.shape[:3], *(array.shape for array in values.values()))
    flat = {key: np.broadcast_to(array, shape).ravel() for key, array in values.items()}
    with np.errstate(invalid="ignore"):
        return design.evaluate(flat, columns).reshape(*shape, -1) - actual


def _changed_layers(fit: FitData, changes: Changes) -> tuple[Floats, Floats]:
    """The change in each region's log-sum-exp (n, U) and in its gradient (n, U, q), where U is 1 or T."""
    design = fit.study.design
    data = fit.study.data
    inside = design.variables_of(design.varying)
    columns = {name: values for name, values in changes.columns.items() if name in inside}
    columns |= {name: values for name, (_, values) in changes.operands.items()}
    lags = design.lags
    for name, (layer, values) in changes.operands.items():
        # What never changes also holds at the cube's steps before the table's first.
        if values.shape[1] > 1:
            lags[name] = lags.get(layer, ())
    shape = data.known.shape
    given = {key: np.broadcast_to(values[..., 0], shape) for key, values in _with_lags(fit, columns, lags).items()}
    term = changed_term(fit, changes.layers, given)
    for name in changes.layers:
        warn_outside_range(Variable(fit, name), np.array(term.ranges[name]), "The scenario", term.actual_ranges[name])
    gradient = term.gradient - term.actual_gradient
    # The reported coefficients differ from the posterior's under restricted regression.
    moved = _regional_slopes(fit)[design.varying] - fit.estimate.posterior.beta[design.varying]
    return (term.value - term.actual_value + gradient @ moved)[data.donor], gradient[data.donor]


def _cases(fit: FitData, rates: list[Floats], shift: Shift) -> Cases:
    posterior = fit.estimate.posterior
    rate, error, *_ = rates
    link = fit.study.family.link
    exposure = np.exp(fit.study.data.strata.log_exposure)
    eta = link.of_strata(rate, exposure, np.where(exposure > 0, posterior.stratum_offsets, 0))
    actual_rates, changed_rates = link.rate(eta), link.rate(eta + shift.value)
    actual, changed = exposure * actual_rates, exposure * changed_rates  # (n, T, S), up to a factor
    total = actual.sum(axis=2)
    fitted = rate * fit.exposure
    scale = np.divide(fitted, total, out=np.zeros_like(total), where=total > 0)
    # The slopes of each stratum's cases in the latent value, and their sums.
    before = scale[..., None] * actual * link.pace(actual_rates)
    after = scale[..., None] * changed * link.pace(changed_rates)
    actual_slope = before.sum(axis=2)
    changed_slope = after.sum(axis=2)
    direct = (after[..., None] * shift.gradient).sum(axis=2)
    contrast = np.nan_to_num(after - before * (changed_slope / actual_slope)[..., None])
    moved = direct @ posterior.beta_root[shift.columns] + posterior.offset_slopes(fit.study.data.strata, contrast)
    moved -= changed_slope[..., None] * _of_own_slopes(fit, shift.local, 2)
    slopes = posterior.latent_slopes()
    variance = np.nan_to_num(np.log1p((error / rate) ** 2) * (fitted / actual_slope) ** 2)
    explained = (slopes**2).sum(axis=2)
    # The fit narrows the rates of a level with no cases, whose coefficient is far too vague.
    slopes *= np.sqrt(np.divide(variance, explained, out=np.ones_like(variance), where=explained > variance))[..., None]
    left = np.maximum(variance - explained, 0)
    return Cases(
        actual=fitted,
        changed=fitted * np.divide(changed.sum(axis=2), total, out=np.ones_like(total), where=total > 0),
        actual_slopes=actual_slope[..., None] * slopes,
        changed_slopes=changed_slope[..., None] * slopes + moved,
        direct_slopes=direct,
        levers=changed_slope[..., None] * shift.local,
        actual_variance=actual_slope**2 * left,
        changed_variance=changed_slope**2 * left,
        covariance=actual_slope * changed_slope * left,
    )
