"""Forecasts from earlier times, scored against what happened."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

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
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.fitting.held_out.trials import Origins, score_origins
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.inputs.times.reading import describe_times, time_label
from sdalgcp_dask.spec.components import NUGGET
from sdalgcp_dask.store.keys import fingerprint


def backtest(fit: FitData, origins: Any, horizon: int, window: int | None, refit: bool) -> xr.Dataset:
    require_counts(fit)
    if (times := fit.times) is None or len(times) < 2:
        raise InputError("A backtest needs a fit over several times. Fit with time=, or use cross_validate.")
    refit = checked_value("refit", refit, Flag)
    last_seen = origin_positions(times, origins)
    horizon = limits.whole_number("horizon", horizon, 1, len(times) - 1 - last_seen[0])
    window = None if window is None else limits.whole_number("window", window, 1, limits.TIMES)
    shape = fit.study.polygons.count, len(last_seen), horizon
    require_memory(BYTES_A_SCORE * np.prod(shape, dtype=float), "The backtest's scores", "Use a shorter horizon.")
    labels = tuple(time_label(times[position]) for position in last_seen)
    variables = fit.runner.keep("variables", variables_of(fit))
    plan = Origins(last_seen, labels, horizon, window, fit.facts["formula"], variables)
    _require_history(fit, plan)
    key = fingerprint(METHOD, fit.fingerprint, last_seen, horizon, window, refit)
    stage = score_origins(fit.runner, fit.study, key, plan, refit)
    dataset = _over_origins(fit, plan, gathered_scores(stage, shape, "origin"))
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


def _over_origins(fit: FitData, origins: Origins, arrays: dict[str, Floats]) -> xr.Dataset:
    """From arrays (n, origins, steps). An id has the polygon that it had at the time forecast."""
    assert fit.times is not None
    steps = np.arange(1, origins.horizon + 1)
    target = np.add.outer(origins.last_seen, steps)
    versions = fit.versions[:, np.minimum(target, fit.versions.shape[1] - 1)]
    origin, step = np.indices(target.shape)
    dims = ("origin", "step", "region")
    variables = {
        name: (dims, np.moveaxis(np.where(versions >= 0, array[versions, origin, step], np.nan), 0, 2))
        for name, array in arrays.items()
    }
    times = xr.DataArray(fit.times[np.minimum(target, len(fit.times) - 1)], dims=dims[:2])
    coords = {name: each for name, each in fit.coordinates_at(-1).items() if name != "in_force"}
    coords |= {"origin": fit.times[list(origins.last_seen)], "step": steps}
    coords["time"] = times if target.max() < len(fit.times) else times.where(target < len(fit.times))
    dataset = xr.Dataset(variables, coords, fit.attrs)
    dataset["covered"].attrs = dict(COVERED)
    return describe_variables(dataset, fit.space)
