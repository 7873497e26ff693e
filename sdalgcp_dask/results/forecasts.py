"""Predictions for new times, from a stored fit."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inference.new_counts import LEVELS, count_quantiles
from sdalgcp_dask.inference.observations import INTERVAL, Marginals, lognormal
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.model.posterior import Estimate, summaries_of
from sdalgcp_dask.model.vagueness import WIDEST_VARIANCE
from sdalgcp_dask.prediction.later_field import LaterField, later_field
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.later_table import read_later_table
from sdalgcp_dask.results.later_terms import later_log_exposure, later_predictor
from sdalgcp_dask.results.references import ReferenceChoice, choose_reference
from sdalgcp_dask.results.regional import (
    count_arrays,
    lognormal_summaries,
    persistent_arrays,
    predicted_arrays,
    summary_arrays,
)
from sdalgcp_dask.results.variables import describe_variables


def forecast(
    fit: FitData, source: Any, rasters: Any, thresholds: Floats, reference: ReferenceChoice, id: str | None, time: Any
) -> xr.Dataset:
    _require_forecastable(fit, rasters)
    against = choose_reference(fit, reference)
    estimate = fit.estimate
    posterior = estimate.posterior.shared()
    notes = Notes()
    formula = parse_formula(fit.facts["formula"])
    table = read_later_table(fit, formula, source, id, time, notes)
    require_memory(table.has_row.size * 96 * len(thresholds), "The forecast", "Ask for fewer thresholds at once.")
    log_exposure = later_log_exposure(fit, formula, table)
    term, jacobian = later_predictor(fit, formula, table)
    field = later_field(fit.runner, estimate, table.positions)

    # Restricted regression gives part of the field to the covariates.
    adjusted_mean = field.mean - jacobian @ posterior["shift"] if posterior["shift"].any() else field.mean
    logs = {False: _log_rate(estimate, term, jacobian, field), True: (adjusted_mean, field.variance + estimate.tau2)}
    if (vague := table.has_row & (logs[False][1] > WIDEST_VARIANCE)).any():
        notes.add(
            f"The data say almost nothing of the rate in {table.named(vague)}. The SD of its logarithm is cut to "
            f"{WIDEST_VARIANCE**0.5:g} there, so do not rely on these rates. Look for covariates far outside the "
            "range that was fitted."
        )

    def marginals(adjusted: bool, levels: Floats, cuts: Floats) -> Marginals:
        mean, variance = logs[adjusted]
        log_cuts = np.broadcast_to(np.log(cuts), (*mean.shape, len(cuts)))
        return lognormal(mean, np.minimum(variance, WIDEST_VARIANCE), levels, log_cuts)

    def exceedance(adjusted: bool, cuts: Floats) -> Floats:
        return marginals(adjusted, np.zeros(0), cuts).tails

    summaries = {adjusted: summaries_of(marginals(adjusted, INTERVAL, np.zeros(0))) for adjusted in logs}
    arrays = predicted_arrays(fit, summaries, exceedance, table.observed, np.exp(log_exposure), thresholds, against)
    if field.changing_variance is not None:
        changing = lognormal_summaries(field.mean - posterior["persistent_mean"][:, None], field.changing_variance)
        arrays |= persistent_arrays(estimate) | summary_arrays("changing_rr", changing)
    log_means = marginals(False, LEVELS, np.zeros(0)).log_quantiles + log_exposure[..., None]
    arrays |= count_arrays(count_quantiles(log_means, INTERVAL, fit.runner.threads))
    return against.stated_in(_dataset(fit, arrays, table.times, thresholds))


def _require_forecastable(fit: FitData, rasters: Any) -> None:
    if fit.times is None:
        raise InputError("A forecast needs a fit over time. Fit with time=.")
    if len(fit.times) == 1 and fit.study.options.spatial:
        raise InputError("A fit to one time says nothing of how the field changes, so it cannot forecast.")
    if rasters is not None and (not isinstance(rasters, dict) or rasters):
        raise InputError(
            "rasters= cannot be used: a fit's rasters are the same at all times, and the forecast takes them from the "
            "store. Leave it out. For a covariate that changes, fit its value in each region as a column of the table."
        )


def _log_rate(estimate: Estimate, term: Floats, jacobian: Floats, field: LaterField) -> tuple[Floats, Floats]:
    """The mean and variance, with the nugget and with beta integrated out."""
    slopes = jacobian @ estimate.posterior.shared()["beta_root"] - field.loadings
    levels = estimate.empty_levels()
    spread = (slopes**2).sum(axis=2)
    narrowed = ((slopes @ levels.narrowing) ** 2).sum(axis=2)
    # A level with no cases is bounded as it is at the fit's own times.
    is_empty = (spread > WIDEST_VARIANCE) & (narrowed < spread / 2)
    mean = term + field.lift + field.mean + is_empty * (slopes @ levels.move)
    return mean, field.variance + estimate.tau2 + np.where(is_empty, narrowed, spread)


def _dataset(fit: FitData, arrays: dict[str, Floats], times: np.ndarray, thresholds: Floats) -> xr.Dataset:
    """On the boundaries of the fit's last time."""
    dims = ("region", "time", "threshold")
    variables = {name: (dims[: array.ndim], fit.by_id(array, -1)) for name, array in arrays.items()}
    coords = fit.coordinates_at(-1) | {"time": times} | ({"threshold": thresholds} if len(thresholds) else {})
    return describe_variables(xr.Dataset(variables, coords, fit.dataset({}, {}).attrs), fit.space)
