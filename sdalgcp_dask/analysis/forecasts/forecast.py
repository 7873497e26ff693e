"""Predictions for new times, from a stored fit."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from sdalgcp_dask.analysis.disclosure import single_trials
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import has_any
from sdalgcp_dask.analysis.forecasts.table import LaterTable, read_later_table
from sdalgcp_dask.analysis.forecasts.terms import LaterTrend, later_log_exposure, later_trend, warn_of_far_values
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.regional import count_arrays, field_part_arrays, lognormal_summaries
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import HeldNotes, InputError, Notes
from sdalgcp_dask.families.marginals import Marginals, lognormal
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.families.poisson_counts import LEVELS
from sdalgcp_dask.posterior.estimate import Estimate, summaries_of
from sdalgcp_dask.posterior.quantities import Ratio, quantities
from sdalgcp_dask.posterior.targets.later import LaterField, later_field
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE

_RECIPE = "sdalgcp_forecast"


def forecast(
    fit: FitData, source: Any, rasters: Any, thresholds: Floats, reference: ReferenceChoice, id: str | None, time: Any
) -> xr.Dataset:
    _require_forecastable(fit, rasters)
    choose_reference(fit, reference)
    notes = Notes()
    table = read_later_table(fit, source, id, time, notes)
    dataset = _forecast(fit, thresholds, notes, table, rasters, reference)
    # Unlike an attribute, this goes into no file.
    dataset.encoding[_RECIPE] = partial(_forecast, table=table, rasters=rasters, reference=reference)
    return dataset


def forecast_again(fit: FitData, made: xr.Dataset) -> xr.Dataset:
    """A forecast as a protected fit gives it, from the table and the rasters that it was made of."""
    assert fit.hiding is not None
    recipe: Callable[..., xr.Dataset] | None = made.encoding.get(_RECIPE)
    if recipe is not None:
        return recipe(fit, np.zeros(0), HeldNotes()).sel(time=made["time"].to_numpy())
    if fit.hiding.original is None and not (fit.study.spec.strata or fit.study.family.has_trials):
        return made.assign(observed=made["observed"].copy(data=fit.hiding.shown(made["observed"].to_numpy())))
    raise InputError(
        "To hide small counts, the forecast is made again, which one from a file cannot be. Pass the Dataset just as "
        "fit.forecast() returns it."
    )


def _forecast(
    fit: FitData, thresholds: Floats, notes: Notes, table: LaterTable, rasters: Any, reference: ReferenceChoice
) -> xr.Dataset:
    against = choose_reference(fit, reference)
    estimate = fit.estimate
    posterior = estimate.posterior
    require_memory(table.has_row.size * 96 * len(thresholds), "The forecast", "Ask for fewer thresholds at once.")
    by_stratum = later_log_exposure(fit, table)
    log_exposure = logsumexp(by_stratum, axis=2)
    field = later_field(fit.runner, estimate, table.positions)
    trend = later_trend(fit, table, by_stratum, rasters, field.mean, notes)
    warn_of_far_values(fit, table, notes)
    counts = CountDistribution(fit.study.family, by_stratum, trend.offsets, posterior.dispersion)

    # Restricted regression gives part of the field to the covariates.
    adjusted_mean = field.mean - trend.jacobian @ posterior.shift if posterior.shift.any() else field.mean
    adjusted = adjusted_mean + posterior.lift, field.variance + posterior.tau2
    logs = {False: _latent(estimate, trend, field), True: adjusted}
    if (vague := table.has_row & (logs[False][1] > WIDEST_VARIANCE)).any():
        notes.add(
            f"The data say almost nothing of the rate in {table.named(vague)}. The SD of its logarithm is cut to "
            f"{WIDEST_VARIANCE**0.5:g} there, so do not rely on these rates. Look for covariates far outside the "
            "range that was fitted."
        )

    def marginals(adjusted: bool, levels: Floats, cuts: Floats) -> Marginals:
        mean, variance = logs[adjusted]
        variance = np.minimum(variance, WIDEST_VARIANCE)
        with np.errstate(divide="ignore"):
            log_cuts = np.broadcast_to(np.log(cuts), (*mean.shape, cuts.shape[-1]))
        return (lognormal if adjusted else counts.rate_marginals)(mean, variance, levels, log_cuts)

    def tails(ratio: Ratio) -> Floats:
        return marginals(ratio.of_adjusted, np.zeros(0), ratio.cuts(thresholds)).tails

    summaries = cache(lambda adjusted: summaries_of(marginals(adjusted, INTERVAL, np.zeros(0))))
    ratios = [ratio.over(by_stratum) for ratio in ratios_of(fit, against)]
    # A stratum with nobody in it needs no count.
    shown = table.counts
    if fit.hiding is not None:
        shown = np.where(single_trials(fit, by_stratum), np.nan, fit.hiding.shown(shown))
    observed = np.where(np.isnan(shown) & (by_stratum == -np.inf), 0, shown).sum(axis=2)
    observed[np.isnan(shown).all(axis=2)] = np.nan
    arrays = quantities(ratios, summaries, tails if len(thresholds) else None, (observed, np.exp(log_exposure)))
    arrays |= field_part_arrays(
        posterior, lambda: lognormal_summaries(field.mean - posterior.persistent_mean[:, None], field.changing_variance)
    )
    log_means = marginals(False, LEVELS, np.zeros(0)).log_quantiles + log_exposure[..., None]
    arrays |= count_arrays(counts.quantiles(log_means, logs[False][0], INTERVAL, fit.runner.threads))
    # On the boundaries of the fit's last time.
    by_id = {name: fit.by_id(array, -1) for name, array in arrays.items()}
    return with_reference(fit.over_polygons(by_id, fit.coordinates_at(-1) | {"time": table.times}, thresholds), against)


def _require_forecastable(fit: FitData, rasters: Any) -> None:
    if fit.times is None:
        raise InputError("A forecast needs a fit over time. Fit with time=.")
    if len(fit.times) == 1 and fit.study.spec.spatial:
        raise InputError("A fit to one time says nothing of how the field changes, so it cannot forecast.")
    if has_any(rasters) and not len(fit.study.design.varying):
        raise InputError("rasters= cannot be used, since the fit's formula has no raster. Leave it out.")


def _latent(estimate: Estimate, trend: LaterTrend, field: LaterField) -> tuple[Floats, Floats]:
    """The mean and variance of the log rate or the log odds, with the nugget and with beta integrated out."""
    slopes = trend.slopes - field.loadings
    levels = estimate.empty_levels()
    spread = (slopes**2).sum(axis=2)
    narrowed = ((slopes @ levels.narrowing) ** 2).sum(axis=2)
    # A level with no cases is bounded as it is at the fit's own times.
    is_empty = narrowed < spread / 2
    mean = trend.value + field.lift + field.mean + is_empty * (slopes @ levels.move)
    return mean, field.variance + estimate.posterior.tau2 + trend.variance + np.where(is_empty, narrowed, spread)
