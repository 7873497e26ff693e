"""Predictions for new times, from a stored fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from sdalgcp_dask.analysis.disclosure import single_trials
from sdalgcp_dask.analysis.fit_data import NO_THRESHOLDS, FitData
from sdalgcp_dask.analysis.forecasts.outbreaks import Thresholds
from sdalgcp_dask.analysis.forecasts.outlook import Outlook, outlook_of, require_forecastable
from sdalgcp_dask.analysis.forecasts.table import LaterTable, read_later_table
from sdalgcp_dask.analysis.references import (
    ReferenceChoice,
    TimeReference,
    at_later_times,
    choose_reference,
    ratios_of,
    with_reference,
)
from sdalgcp_dask.analysis.regional import count_arrays, field_part_arrays, lognormal_summaries
from sdalgcp_dask.analysis.variables import Meaning, describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import HeldNotes, InputError, Notes
from sdalgcp_dask.families.marginals import Marginals, lognormal
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.families.poisson_counts import LEVELS
from sdalgcp_dask.posterior.estimate import summaries_of
from sdalgcp_dask.posterior.quantities import Ratio, quantities
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE

_RECIPE = "sdalgcp_forecast"
MEANINGS = {
    "outbreak_probability": Meaning("probability that the count exceeds the outbreak threshold"),
    "outbreak_threshold": Meaning("count above which there is an outbreak", "count"),
    "count_threshold": Meaning("outbreak threshold, as it was given", None),
    "count_quantile": Meaning("new count, quantile", "count"),
    "count_draws": Meaning("new count, joint draw", "count"),
    "quantile": Meaning("probability of the quantile"),
}


@dataclass(frozen=True)
class Wanted:
    """What a forecast gives beyond its summaries."""

    thresholds: Floats
    reference: ReferenceChoice
    quantiles: Floats
    count_thresholds: Thresholds
    draws: int


def check_quantiles(quantiles: Any) -> Floats:
    values = np.atleast_1d(np.asarray(() if quantiles is None else quantiles))
    if values.dtype.kind != "f" or values.ndim != 1 or not ((values > 0) & (values < 1)).all():
        raise InputError(f"quantiles must lie between 0 and 1, such as [0.05, 0.95], not {quantiles!r}.")
    limits.require_at_most(len(values), limits.THRESHOLDS, "quantiles", "Ask for draws.")
    return np.array(list(dict.fromkeys(values.tolist())), dtype=float)


def check_draws(draws: Any) -> int:
    return limits.whole_number("draws", 0 if draws is None else draws, 0, 1_000_000)


def forecast(fit: FitData, source: Any, rasters: Any, wanted: Wanted, id: str | None, time: Any) -> xr.Dataset:
    require_forecastable(fit, rasters)
    choose_reference(fit, wanted.reference)
    notes = Notes()
    table = read_later_table(fit, source, id, time, notes, wanted.count_thresholds.columns)
    dataset = _forecast(fit, notes, table, rasters, wanted)
    # Unlike an attribute, this goes into no file.
    for_pages = replace(wanted, thresholds=NO_THRESHOLDS, draws=0)
    dataset.encoding[_RECIPE] = partial(_forecast, table=table, rasters=rasters, wanted=for_pages)
    return dataset


def forecast_again(fit: FitData, made: xr.Dataset) -> xr.Dataset:
    """A forecast as a protected fit gives it, from the table and the rasters that it was made of."""
    assert fit.hiding is not None
    recipe: Callable[..., xr.Dataset] | None = made.encoding.get(_RECIPE)
    if recipe is not None:
        return recipe(fit, HeldNotes()).sel(time=made["time"].to_numpy())
    if fit.hiding.original is None and not (fit.study.spec.strata or fit.study.family.has_trials):
        return made.assign(observed=made["observed"].copy(data=fit.hiding.shown(made["observed"].to_numpy())))
    raise InputError(
        "To hide small counts, the forecast is made again, which one from a file cannot be. Pass the Dataset just as "
        "fit.forecast() returns it."
    )


def _forecast(fit: FitData, notes: Notes, table: LaterTable, rasters: Any, wanted: Wanted) -> xr.Dataset:
    thresholds = wanted.thresholds
    against = choose_reference(fit, wanted.reference)
    posterior = fit.estimate.posterior
    each = 96 * len(thresholds) + 32 * (len(wanted.quantiles) + len(wanted.count_thresholds.each)) + 24 * wanted.draws
    require_memory(table.has_row.size * each, "The forecast", "Ask for fewer thresholds, quantiles or draws at once.")
    outlook = outlook_of(fit, table, rasters, notes)
    field, counts = outlook.field, outlook.counts
    by_stratum = counts.log_exposure
    log_exposure = logsumexp(by_stratum, axis=2)

    # Restricted regression gives part of the field to the covariates.
    adjusted_mean = field.mean - outlook.trend.jacobian @ posterior.shift if posterior.shift.any() else field.mean
    adjusted = adjusted_mean + posterior.lift[:, -1:], field.variance + posterior.tau2
    logs = {False: (outlook.mean, outlook.variance), True: adjusted}

    def marginals(adjusted: bool, levels: Floats, cuts: Floats) -> Marginals:
        mean, variance = logs[adjusted]
        variance = np.minimum(variance, WIDEST_VARIANCE)
        with np.errstate(divide="ignore"):
            log_cuts = np.broadcast_to(np.log(cuts), (*mean.shape, cuts.shape[-1]))
        return (lognormal if adjusted else counts.rate_marginals)(mean, variance, levels, log_cuts)

    def tails(ratio: Ratio) -> Floats:
        return marginals(ratio.of_adjusted, np.zeros(0), ratio.cuts(thresholds)).tails

    summaries = cache(lambda adjusted: summaries_of(marginals(adjusted, INTERVAL, np.zeros(0))))
    if isinstance(against, TimeReference):
        against = at_later_times(fit, by_stratum, summaries(False)[0], counts.log_rates(outlook.mean))
    ratios = [ratio.over(by_stratum) for ratio in ratios_of(fit, against)]
    # A stratum with nobody in it needs no count.
    shown = table.counts
    if fit.hiding is not None:
        shown = np.where(single_trials(fit, by_stratum), np.nan, fit.hiding.shown(shown))
    observed = np.where(np.isnan(shown) & (by_stratum == -np.inf), 0, shown).sum(axis=2)
    observed[np.isnan(shown).all(axis=2)] = np.nan
    arrays = quantities(ratios, summaries, tails if len(thresholds) else None, (observed, np.exp(log_exposure)))
    arrays |= field_part_arrays(posterior, lambda: lognormal_summaries(field.changing_mean, field.changing_variance))
    log_means = marginals(False, LEVELS, np.zeros(0)).log_quantiles + log_exposure[..., None]
    levels = np.concatenate([INTERVAL, [0.5], wanted.quantiles])
    found = counts.quantiles(log_means, outlook.mean, levels, fit.runner.threads)
    arrays |= count_arrays(found) | {"count_median": found[..., 2]}
    # On the boundaries of the fit's last time.
    by_id = {name: fit.by_id(array, -1) for name, array in arrays.items()}
    dataset = fit.over_polygons(by_id, fit.coordinates_at(-1) | {"time": table.times}, thresholds)
    if len(wanted.quantiles):
        dataset["count_quantile"] = ("region", "time", "quantile"), fit.by_id(found[..., 3:], -1)
        dataset.coords["quantile"] = wanted.quantiles
    if wanted.count_thresholds.each:
        dataset.update(_outbreaks(outlook, wanted.count_thresholds, notes))
    if wanted.draws:
        draws = np.concatenate([block for _, block in outlook.count_blocks(wanted.draws)])
        dataset["count_draws"] = ("draw", "region", "time"), np.moveaxis(fit.by_id(draws, -1), 2, 0)
        dataset.coords["draw"] = np.arange(wanted.draws)
    return with_reference(describe_variables(dataset, own=MEANINGS), against)


def _outbreaks(outlook: Outlook, thresholds: Thresholds, notes: Notes) -> xr.Dataset:
    fit, table = outlook.fit, outlook.table
    cuts = thresholds.at(fit, table.times, fit.n_times, table.values)
    if (lacking := table.has_row & np.isnan(cuts).any(axis=2)).any():
        notes.add(f"There is no threshold, and so no outbreak probability, in {table.named(lacking)}.")
    chances = outlook.counts.above(cuts, outlook.mean, outlook.variance)
    arrays = {"outbreak_probability": chances, "outbreak_threshold": cuts}
    return thresholds.dataset(("region", "time"), {name: fit.by_id(each, -1) for name, each in arrays.items()})
