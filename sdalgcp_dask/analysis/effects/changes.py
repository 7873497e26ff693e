"""What a scenario asks for in the columns and the layers, and the covariates' term over the cells under that change."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import labelled_column, named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import require_near_range, store_new_raster, with_sources
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.sources import RasterSource
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.coding import FactorFitter, LayerSummary
from sdalgcp_dask.formula.expressions import Tree, evaluate, inputs_of, is_leaf, names_in
from sdalgcp_dask.formula.language import parse_expression, parse_formula
from sdalgcp_dask.inputs.steps.matching import Wanted
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.stages.design.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.stages.design.rows import steady_values
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.distances import Distance
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.values import Sources

_FILE = re.compile(r".*://.*|.*\.(?:tiff?|vrt|img|asc|nc4?|zarr|zip|gri?b2?|h5)(?:/|\.gz)?", re.IGNORECASE)


@dataclass
class Changes:
    """Columns are (n, T, S), with a length of 1 where they never change."""

    columns: dict[str, Floats] = field(default_factory=dict)
    layers: dict[str, Any] = field(default_factory=dict)  # a tree, or a raster as it was given
    operands: dict[str, tuple[str, Floats]] = field(default_factory=dict)  # of those trees: a layer and the values


def read_changes(fit: FitData, given: Any) -> Changes:
    if not isinstance(given, Mapping) or not given:
        raise InputError('A scenario maps variables to their new values, as in {"pm10": "minimum(pm10, 10)"}.')
    exposure = {*parse_formula(fit.facts["formula"], response=fit.study.events is None).offset_variables}
    changes = Changes()
    for name, value in given.items():
        if name in exposure or name == fit.study.spec.trials:
            raise InputError(f"{name!r} is part of the exposure, which a scenario keeps as it is.")
        variable = Variable.named(fit, name)
        if variable.is_layer:
            changes.layers[name] = _layer_change(variable, value, changes)
        else:
            changes.columns[name] = _new_column(variable, value)
    return changes


def is_file(value: Any) -> bool:
    if isinstance(value, list) and value:
        return all(map(is_file, value))
    return isinstance(value, PathLike | Mapping) or (isinstance(value, str) and bool(_FILE.fullmatch(value)))


def _layer_change(variable: Variable, value: Any, changes: Changes) -> Any:
    if isinstance(value, Real | np.bool_):
        return ("number", float(variable.encode(value, "The scenario")[0]))
    if is_file(value) or isinstance(value, xr.DataArray | xr.Dataset):
        return value
    if not isinstance(value, str):
        raise InputError(f"{variable.name!r} varies inside the regions, so give a number, an expression or a raster.")
    tree, numbers = _resolved(variable.fit, value)
    # The expression reads a column's actual values, even if the scenario changes that column too.
    aliases = {name: f"{name} (for {variable.name})" for name in numbers}
    for name, values in numbers.items():
        if values.shape[2] > 1:
            raise InputError(f"{name!r} differs between strata, which share the values of {variable.name!r}.")
        usual = steady_values(values[..., 0])
        changes.operands[aliases[name]] = variable.name, values if usual is None else usual[:, None, None]
    return _renamed(tree, aliases)


def _renamed(tree: Tree, names: Mapping[str, str]) -> Tree:
    if tree[0] == "name":
        return ("name", names.get(tree[1], tree[1]))
    return tree if is_leaf(tree) else (tree[0], *(_renamed(operand, names) for operand in tree[1:]))


def _new_column(variable: Variable, value: Any) -> Floats:
    fit = variable.fit
    name = variable.name
    if is_file(value) or isinstance(value, xr.Dataset):
        raise InputError(
            f"{name!r} is a column in this fit, so give a number, an expression or a column, not a raster."
        )
    if isinstance(value, pd.Series | xr.DataArray | np.ndarray | list) and np.ndim(value):
        values = _encoded(variable, labelled_column(fit, value, name))
    elif not isinstance(value, str) or value in variable.design.vocabulary.get(name, ()):
        values = variable.encode(value, "The scenario")[:1, None, None]
    elif name in variable.design.vocabulary:
        advice = f" Nor is it one of the levels of {name!r}: {first_few(variable.design.vocabulary[name], 12)}."
        values = _encoded(variable, _actual_column(fit, value, advice))
    else:
        tree, numbers = _resolved(fit, value)
        if layers := set(names_in(tree)) & set(variable.design.layers):
            raise InputError(f"{name!r} is a column, so it cannot be made from the layer {first_few(sorted(layers))}.")
        values = np.atleast_3d(evaluate(tree, numbers)).astype(float)
    actual = variable.known_values
    if values.shape[2] > 1 and (actual is None or actual.shape[2] == 1):
        raise InputError(f"The strata of a region share {name!r}, but its new values differ between them.")
    return values if actual is None else np.where(np.isnan(actual), np.nan, values)


def _encoded(variable: Variable, values: np.ndarray) -> Floats:
    codes, distinct = pd.factorize(values.ravel())
    numbers = variable.encode(list(distinct), "The scenario") if len(distinct) else np.zeros(0)
    return np.append(numbers, np.nan)[codes].reshape(values.shape)


def _actual_column(fit: FitData, name: str, advice: str = "") -> np.ndarray:
    variable = Variable(fit, name)
    if name not in variable.design.variables_of():
        return named_column(fit, name, advice)
    return variable.decode(variable.values) if name in variable.design.vocabulary else variable.values


def _resolved(fit: FitData, text: str) -> tuple[Tree, dict[str, Floats]]:
    """An expression as a tree of plain arithmetic, and the columns that it reads."""
    formula = parse_expression(text)
    layers = dict.fromkeys(fit.study.design.layers, LayerSummary(np.zeros(0)))
    columns = {name: _actual_column(fit, name) for name in formula.variables if name not in layers}
    fitter = FactorFitter(formula, columns, layers, None)
    tree = fitter.resolve(formula.factors[0].tree, text)
    return tree, {name: fitter.columns[name].reshape(values.shape) for name, values in columns.items()}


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


def _replacement(fit: FitData, name: str, source: RasterSource, lags: tuple[int, ...]) -> Layer | Cube | Distance:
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
