"""What a scenario asks for, as new values of the columns and as changes to the layers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import labelled_column, named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.coding import FactorFitter, LayerSummary
from sdalgcp_dask.formula.expressions import Tree, evaluate, is_leaf, names_in
from sdalgcp_dask.formula.language import parse_expression, parse_formula
from sdalgcp_dask.stages.design.rows import steady_values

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
