"""The covariates' term over each region's cells, when the layers are not as they were in the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import require_near_range, store_new_raster, with_sources
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.sources import RasterSource
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.expressions import Tree, inputs_of, names_in
from sdalgcp_dask.inputs.steps.matching import Wanted
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.stages.design.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.sources import Sources


@dataclass(frozen=True)
class ChangedTerm:
    """The log-sum-exp at the estimates (n, U) and its gradient (n, U, q), changed and actual, over the same cells."""

    value: Floats
    gradient: Floats
    ranges: dict[str, tuple[float, float]]  # of each layer's values
    actual_value: Floats
    actual_gradient: Floats
    actual_ranges: dict[str, tuple[float, float]]


def changed_term(
    fit: FitData, changes: Mapping[str, Tree | RasterSource], columns: Mapping[str, Floats] | None = None
) -> ChangedTerm:
    """``changes`` gives a layer an expression, or another raster or cube, at every lag.

    ``columns`` holds encoded values (n, T) by their lagged keys: those that change, and those that an expression names.
    """
    terms = fit.study.terms
    assert terms is not None
    sources = terms.covariates.sources
    trees: dict[str, Tree] = {}
    for name, change in changes.items():
        lags = tuple(sorted(lag for used, lag in terms.design.inputs_of() if used == name))
        if isinstance(change, tuple):
            trees[name] = change
            sources = _with_lags(fit, sources, change, lags)
        else:
            other = f"{name} (changed)"
            trees[name] = ("name", other)
            sources = sources.with_layer(other, _replacement(fit, name, change, lags))
    actual = with_sources(fit, terms, sources)
    changed = replace(_with_columns(fit, actual, columns or {}), changes=trees)
    beta = fit.estimate.posterior.beta[terms.design.varying]
    before = _sums(fit, actual, beta)
    _require_values(fit, before[0], changes)
    term = ChangedTerm(*_sums(fit, changed, beta), *before)
    for name, change in changes.items():
        if not isinstance(change, tuple):
            require_near_range(name, change, term.ranges[name], term.actual_ranges[name])
    return term


def _sums(fit: FitData, terms: Terms, beta: Floats) -> tuple[Floats, Floats, dict[str, tuple[float, float]]]:
    found = make_pass(fit.runner, terms, beta, with_ranges=True)
    donor = fit.study.data.donor
    return found.expansion.value[donor], found.expansion.gradient[donor], found.ranges


def _with_lags(fit: FitData, sources: Sources, tree: Tree, lags: tuple[int, ...]) -> Sources:
    """The sources, with each layer that the expression names read at these lags too."""
    if any(steps for _, steps in inputs_of(tree)):
        raise InputError("The change of a raster or covariate applies at every lag, so it cannot use lag() itself.")
    for name in names_in(tree):
        if (layer := sources.over_time.get(name)) is not None and not set(lags) <= set(layer.timing.lags):
            assert fit.times is not None
            timing = replace(layer.timing, lags=tuple(sorted({*lags, *layer.timing.lags}))).at(np.asarray(fit.times))
            sources = sources.with_layer(name, replace(layer, timing=timing))
    return sources


def _replacement(fit: FitData, name: str, source: RasterSource, lags: tuple[int, ...]) -> Layer | Cube:
    assert fit.study.terms is not None
    own = fit.study.terms.covariates.sources.over_time.get(name)
    times = None if fit.times is None else np.asarray(fit.times)
    layer = store_new_raster(fit, name, source, Wanted(times, lags, like=own and own.timing, may_be_flat=True), Notes())
    if isinstance(layer, Cube) and times is not None:
        needed = fit.study.data.known.any(axis=0)
        if (short := needed & ~layer.has_step.all(axis=0)).any():
            raise InputError(
                f"The other cube of {name!r} lacks a step that is needed at "
                f"{first_few(map(time_label, times[short]))}. It must hold those times"
                f"{f' and the {lags[-1]} steps before each' if lags[-1] else ''}."
            )
    return layer


def _with_columns(fit: FitData, terms: Terms, columns: Mapping[str, Floats]) -> Terms:
    if not columns:
        return terms
    own = terms.columns.shared()
    values = dict(zip(own.attrs["variables"], np.moveaxis(own["values"], 2, 0), strict=True)) | dict(columns)
    stacked = np.stack(np.broadcast_arrays(*values.values()), axis=2).astype(float)
    return replace(terms, columns=keep_columns(fit.runner, list(values), stacked))


def _require_values(fit: FitData, value: Floats, changes: Mapping[str, object]) -> None:
    if (lost := np.isnan(value) & fit.study.data.known).any():
        ids = fit.ids[lost.any(axis=1)]
        raise InputError(
            f"The change of {first_few(map(repr, changes))} has no value in any cell of {len(ids):,} regions, at some "
            f"time or lag: {first_few(ids)}. Fill or extend what it is made from."
        )
