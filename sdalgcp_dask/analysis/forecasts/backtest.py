"""Forecasts from earlier times, scored against what happened."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import named_column
from sdalgcp_dask.analysis.checking.validations import (
    BACKTEST,
    BYTES_A_SCORE,
    COVERED,
    Validation,
    gathered_scores,
    remember,
    require_counts,
    variables_of,
)
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.forecast import MEANINGS
from sdalgcp_dask.analysis.forecasts.outbreaks import Thresholds, known_counts, same_season
from sdalgcp_dask.analysis.forecasts.scores import naive_quantiles, weighted_interval_score
from sdalgcp_dask.analysis.variables import Meaning, describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.fitting.held_out.scoring import LAW
from sdalgcp_dask.fitting.held_out.trials import SCORES, Origins, score_origins
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.inputs.times.histories import step_numbers
from sdalgcp_dask.inputs.times.reading import describe_times, time_label
from sdalgcp_dask.spec.components import NUGGET
from sdalgcp_dask.store.keys import fingerprint

_DIMS = ("origin", "step", "region")
_MEANINGS = {
    "wis": Meaning("weighted interval score", "count"),
    "baseline_wis": Meaning("weighted interval score of the seasonal naive forecast", "count"),
    "baseline_error": Meaning("absolute error of the seasonal naive forecast", "count"),
    "outbreak": Meaning("whether the count exceeded the outbreak threshold"),
    "brier": Meaning("Brier score of the outbreak probability"),
    "pit": Meaning("probability of a lower count, with ties broken at random"),
}


def backtest(
    fit: FitData, origins: Any, horizon: int, window: int | None, refit: bool, levels: Floats, thresholds: Thresholds
) -> xr.Dataset:
    require_counts(fit)
    if (times := fit.times) is None or len(times) < 2:
        raise InputError("A backtest needs a fit over several times. Fit with time=, or use cross_validate.")
    refit = checked_value("refit", refit, Flag)
    last_seen = origin_positions(times, origins)
    horizon = limits.whole_number("horizon", horizon, 1, len(times) - 1 - last_seen[0])
    window = None if window is None else limits.whole_number("window", window, 1, limits.TIMES)
    shape = fit.study.polygons.count, len(last_seen), horizon
    if not len(levels):
        raise InputError("The weighted interval score needs at least one of the quantiles.")
    each = BYTES_A_SCORE + 32 * (len(levels) + 3 * len(thresholds.each) + len(fit.study.data.strata))
    require_memory(each * np.prod(shape, dtype=float), "The backtest's scores", "Use a shorter horizon.")
    labels = tuple(time_label(times[position]) for position in last_seen)
    variables = [fit.runner.keep("variables", variables_of(part)) for part in fit.whole.parts]
    own = variables.pop(fit.study.place)
    plan = Origins(last_seen, labels, horizon, window, fit.facts["formula"], own, tuple(variables))
    _require_history(fit, plan)
    cuts = _thresholds(fit, plan, thresholds)
    key = fingerprint(METHOD, SCORES, fit.fingerprint, last_seen, horizon, window, refit)
    stage = score_origins(fit.runner, fit.study, key, plan, refit)
    arrays = gathered_scores(stage, shape, "origin")
    law = [arrays.pop(name) for name in LAW]
    observed = arrays["observed"]
    # To leave out the counts that are intervals would leave out the small ones, and so skew the calibration.
    bounds = np.take([fit.study.data.low, fit.study.data.high], _targets(plan), axis=2, mode="clip")
    bounds[:, np.isnan(arrays["log_score"])] = np.nan
    quantiles, chances, arrays["pit"] = _predictive(fit, law, bounds, levels, cuts)
    arrays["wis"] = weighted_interval_score(observed, quantiles, levels)
    naive = _seasonal_naive(fit, plan, np.append(levels, 0.5))
    arrays["baseline_wis"] = weighted_interval_score(observed, naive[..., :-1], levels)
    arrays["baseline_error"] = np.abs(observed - naive[..., -1])
    dataset = _over_origins(fit, plan, arrays)
    dataset["count_quantile"] = (*_DIMS, "quantile"), _by_id(fit, plan, quantiles)
    dataset.coords["quantile"] = levels
    if thresholds.each:
        outbreak = np.select([bounds[0, ..., None] > cuts, bounds[1, ..., None] <= cuts], [1, 0], np.nan)
        found = {"outbreak_probability": chances, "outbreak_threshold": cuts, "outbreak": outbreak}
        found["brier"] = (chances - outbreak) ** 2
        dataset.update(thresholds.dataset(_DIMS, {name: _by_id(fit, plan, each) for name, each in found.items()}))
    dataset = describe_variables(dataset, fit.space, own=MEANINGS | _MEANINGS)
    span = labels[0] if len(labels) == 1 else f"{len(labels)} origins, {labels[0]} to {labels[-1]}"
    description = f"{'1 step' if horizon == 1 else f'1 to {horizon} steps'} ahead of {span}"
    description += "" if window is None else f", on the last {window} times"
    description += "" if refit else ", with the first origin's parameters"
    remember(fit, Validation(BACKTEST, description, fingerprint(labels, horizon), stage))
    return dataset.assign_attrs(held_out=description)


def origin_positions(times: np.ndarray, origins: Any) -> tuple[int, ...]:
    """Those of the origins among the fit's times, in order."""
    origins = np.atleast_1d(origins) if isinstance(origins, xr.DataArray | np.ndarray) else origins
    given = list(origins) if pd.api.types.is_list_like(origins) else [origins]
    if not given:
        raise InputError("origins needs at least one time: the last that a forecast may see.")
    known = pd.Index(times)
    found = [known.get_indexer([_as_time(origin, times)])[0] for origin in given]
    if unknown := [str(origin) for origin, position in zip(given, found, strict=True) if position < 0]:
        raise InputError(f"origins has {first_few(unknown)}, but the fit's times are {describe_times(times)}.")
    if max(found) == len(times) - 1:
        raise InputError(
            f"An origin is the last time seen, and nothing follows {time_label(times[-1])} to score. For later times, "
            "use forecast."
        )
    return tuple(sorted(set(map(int, found))))


def _as_time(origin: Any, times: np.ndarray) -> Any:
    """Of the times' own type, or None."""
    if isinstance(origin, bool):
        return None
    try:
        if times.dtype.kind != "M":
            return float(origin)
        return origin.start_time if isinstance(origin, pd.Period) else pd.Timestamp(str(origin))
    except (TypeError, ValueError):
        return None


def _require_history(fit: FitData, origins: Origins) -> None:
    """One time cannot tell what stays in a region from what changes."""
    study = fit.study
    fewest = 2 if study.components.keys() - {NUGGET} else 1
    counted = study.data.seen.any(axis=0)
    if short := [label for number, label in enumerate(origins.labels) if counted[origins.seen(number)].sum() < fewest]:
        raise InputError(
            f"A forecast of this model needs counts at {fewest} or more times, which the origin {first_few(short)} "
            "does not have. Use later origins, or a longer window."
        )


def _ahead(fit: FitData, origins: Origins) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each origin's number, how many times it sees, and the places of those that it forecasts."""
    for number, last in enumerate(origins.last_seen):
        yield number, last + 1, np.arange(last + 1, min(last + 1 + origins.horizon, fit.n_times))


def _thresholds(fit: FitData, origins: Origins, thresholds: Thresholds) -> Floats:
    """(n, origins, steps, k)."""
    assert fit.times is not None
    shape = len(fit.ids), len(origins.last_seen), origins.horizon
    columns = {name: named_column(fit, name) for name in thresholds.columns}
    cuts = np.full((*shape, len(thresholds.each)), np.nan)
    for number, seen, ahead in _ahead(fit, origins):
        later = {name: each.take(ahead, axis=1, mode="clip") for name, each in columns.items()}
        cuts[:, number, : len(ahead)] = thresholds.at(fit, fit.times[ahead], seen, later)
    return cuts


def _predictive(
    fit: FitData, law: list[Floats], bounds: Floats, levels: Floats, cuts: Floats
) -> tuple[Floats, Floats, Floats]:
    """The quantiles, the chances of passing the ``cuts``, and the transform of the counts within ``bounds``."""
    means, variances, log_exposure, offsets, dispersions = law
    quantiles, chances = np.full((*means.shape, len(levels)), np.nan), np.full(cuts.shape, np.nan)
    pit = np.random.default_rng(fit.estimate.seed).random(means.shape) + 0 * bounds[0]
    for dispersion in np.unique(dispersions[~np.isnan(dispersions)]):
        own = dispersions == dispersion
        counts = CountDistribution(fit.study.family, log_exposure[own], offsets[own], float(dispersion))
        mean, variance, (low, high) = means[own], variances[own], bounds[:, own]
        quantiles[own] = counts.quantiles(counts.log_mean_quantiles(mean, variance), mean, levels, fit.runner.threads)
        chances[own] = counts.above(cuts[own], mean, variance)
        below, up_to = counts.transform_bounds(low, high, mean, variance, fit.runner.threads)
        pit[own] = below + pit[own] * (up_to - below)
    return quantiles, chances, pit


def _seasonal_naive(fit: FitData, origins: Origins, levels: Floats) -> Floats:
    """The quantiles (n, origins, steps, levels) of the latest year's count at that time, or else of the last count."""
    assert fit.times is not None
    counts = known_counts(fit)
    steps = step_numbers(fit.times)
    quantiles = np.full((len(counts), len(origins.last_seen), origins.horizon, len(levels)), np.nan)
    for number, seen, ahead in _ahead(fit, origins):
        for step, time in enumerate(ahead):
            source = next(iter(same_season(fit.times[:seen], fit.times[time])), seen - 1)
            quantiles[:, number, step] = naive_quantiles(counts[:, :seen], steps, source, time, levels)
    return quantiles


def _targets(origins: Origins) -> np.ndarray:
    return np.add.outer(origins.last_seen, np.arange(1, origins.horizon + 1))


def _by_id(fit: FitData, origins: Origins, array: Floats) -> Floats:
    """From (n, origins, steps, ...) to ``_DIMS``. An id has the polygon that it had at the time forecast."""
    target = _targets(origins)
    versions = fit.versions[:, np.minimum(target, fit.versions.shape[1] - 1)]
    values = array[(versions, *np.indices(target.shape))]
    values[versions < 0] = np.nan
    return np.moveaxis(values, 0, 2)


def _over_origins(fit: FitData, origins: Origins, arrays: dict[str, Floats]) -> xr.Dataset:
    assert fit.times is not None
    target = _targets(origins)
    variables = {name: (_DIMS, _by_id(fit, origins, array)) for name, array in arrays.items()}
    times = xr.DataArray(fit.times[np.minimum(target, len(fit.times) - 1)], dims=_DIMS[:2])
    coords = {name: each for name, each in fit.coordinates_at(-1).items() if name != "in_force"}
    coords |= {"origin": fit.times[list(origins.last_seen)], "step": np.arange(1, origins.horizon + 1)}
    coords["time"] = times if target.max() < len(fit.times) else times.where(target < len(fit.times))
    dataset = xr.Dataset(variables, coords, fit.attrs)
    dataset["covered"].attrs = dict(COVERED)
    return dataset
