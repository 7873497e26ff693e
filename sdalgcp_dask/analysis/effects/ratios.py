"""Rate ratios between values of one variable, through all of its terms, and a table of every variable's main ones."""

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.summary import ratio_name
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.expressions import names_in
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.quantities import named

_CURVE_POINTS = 101
_MOST_VALUES = 100_000  # over all lags
_LISTED_LEVELS = 9
_CENTILES = (0.1, 0.9)
_CENTRAL = (0.01, 0.99)
_MISSED = 3  # times the centiles' largest log ratio
_FLAT = 0.02  # of the largest log ratio
_AVERAGE = "the average level"
_Row = tuple[str, str, float, float, float]


def effect_of(fit: FitData, name: Any, at: Any = None, reference: Any = None, where: Any = None) -> xr.Dataset:
    variable = Variable.named(fit, name)
    base = _reference(variable, reference, where)
    values = _default_values(variable, base) if at is None else variable.encode(at, "at")
    if not variable.is_linear and variable.levels is None:
        warn_outside_range(variable, values if base is None else np.append(values, base), "The effect")
    return effect_at(variable, values, base, where)


def effect_at(variable: Variable, values: Floats, base: float | None, where: Any = None) -> xr.Dataset:
    """A group has no ``base``: its levels are compared with their average."""
    fit = variable.fit
    limits.require_at_most(len(values) * len(variable.keys), _MOST_VALUES, "values and lags", "Ask for fewer at once.")
    held = _held_values(variable, where)
    comparison = _Comparison(variable, held, base)
    arrays = comparison.ratios("rate_ratio", values, list(variable.keys))
    variables: dict[str, Any] = {name: ("value", array) for name, array in arrays.items()}
    coords = {"value": ("value", variable.decode(values), {"long_name": variable.name})}
    if list(variable.keys) != [0]:
        by_lag = [comparison.ratios("rate_ratio_by_lag", values, [steps]) for steps in variable.keys]
        variables |= {name: (("value", "lag"), np.column_stack([each[name] for each in by_lag])) for name in by_lag[0]}
        coords["lag"] = ("lag", np.array(list(variable.keys)), {})
    is_number = variable.decode(np.zeros(1)).dtype.kind == "f"
    attrs = {
        "variable": variable.name,
        "reference": _AVERAGE if base is None else base if is_number else variable.text(base),
        "where": ", ".join(f"{other.name} = {other.text(value)}" for other, value in held.items()),
        "measure": ratio_name(fit),
        "formula": fit.facts["formula"],
    }
    return describe_variables(xr.Dataset(variables, coords, attrs | fit.stamp), measure=fit.study.family.link.measure)


class _Comparison:
    """The design's rows at values of one variable less those at its base, with the other variables held."""

    def __init__(self, variable: Variable, held: Mapping[Variable, float], base: float | None) -> None:
        design = variable.design
        given = {variable.name, *(other.name for other in held)}
        self.variable = variable
        self.base = base
        # A group such as (1 | a:b) averages out unless b is chosen.
        self.columns = [j for j in variable.columns if design.variables_of([j]) <= given]
        self.inputs = {key: np.array([value]) for other, value in held.items() for key in other.keys.values()}
        if not self.columns:
            others = first_few(sorted(design.variables_of(variable.columns) - given))
            raise InputError(f"{variable.name!r} has an effect only within a level of {others}. Choose one by where=.")

    def _rows(self, values: Floats, lags: list[int]) -> Floats:
        variable = self.variable
        rest = values if self.base is None else np.full(len(values), self.base)
        own = {key: values if steps in lags else rest for steps, key in variable.keys.items()}
        rows = variable.design.evaluate(self.inputs | own, self.columns)
        if (wrong := ~np.isfinite(rows)).any():
            row, column = np.argwhere(wrong)[0]
            term = variable.design.names[self.columns[column]]
            raise InputError(f"The term {term} has no value where {variable.name} is {variable.text(values[row])}.")
        return rows

    def logs(self, values: Floats) -> Floats:
        """The log ratios over all lags, up to a constant. They are not finite where a term has no value."""
        own = dict.fromkeys(self.variable.keys.values(), values)
        with np.errstate(all="ignore"):
            rows = self.variable.design.evaluate(self.inputs | own, self.columns)
            return rows @ self.variable.fit.record["estimate"][self.columns]

    def ratios(self, name: str, values: Floats, lags: list[int]) -> dict[str, Floats]:
        """With the variable at ``values`` for these lags, and at its base for the others."""
        at_base = 0.0 if self.base is None else self._rows(np.array([self.base]), lags)
        contrasts = self._rows(values, lags) - at_base
        record = self.variable.fit.record
        covariance = record["covariance"][np.ix_(self.columns, self.columns)]
        centre = contrasts @ record["estimate"][self.columns]
        error = np.sqrt(np.maximum((contrasts @ covariance * contrasts).sum(axis=1), 0))
        # A contrast of one coefficient has that one's interval, which priors can skew.
        own = np.sort([contrasts @ record[end][self.columns] for end in ("lower", "upper")], axis=0)
        is_single = (np.count_nonzero(contrasts, axis=1) == 1) & np.isfinite(own).all(axis=0)
        bounds = np.where(is_single, own, [centre - Z95 * error, centre + Z95 * error])
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(centre)
            return named(name, [ratio, ratio * error, *np.exp(bounds)])


def _one_value(variable: Variable, given: Any, what: str) -> float:
    if np.ndim(given):
        raise InputError(f"{what} must be one value of {variable.name!r}, not a list.")
    return float(variable.encode(given, what)[0])


def _reference(variable: Variable, given: Any, where: Any) -> float | None:
    if isinstance(given, str) and given == "min" and variable.levels is None:
        values = central_values(variable)
        return float(values[effect_at(variable, values, variable.usual, where)["rate_ratio"].to_numpy().argmin()])
    if given is not None:
        return _one_value(variable, given, "reference")
    if variable.is_group:
        return None
    return 0.0 if variable.is_linear else variable.usual


def _increment(sample: Floats) -> float:
    """The power of ten that is nearest to the SD; at least 1 if the values are whole."""
    increment = 10.0 ** np.round(np.log10(sample.std() or 1))
    return float(max(increment, 1.0) if (sample % 1 == 0).all() else increment)


def _curve_values(variable: Variable) -> Floats:
    """Values that span the data's range: the data's own if they are few, or are the times."""
    distinct = np.unique(variable.sample)
    if variable.is_distance:
        # Close together near the source, where the curve is steepest. One such as log(d) has no value at it.
        at_source = _Comparison(variable, _held_values(variable, None), None).logs(np.zeros(1))
        first = 0.0 if np.isfinite(at_source[0]) else np.quantile(distinct[distinct > 0], _CENTRAL[0])
        first = first if distinct[0] < 0.01 * distinct[-1] else distinct[0]
        return first + (distinct[-1] - first) * np.linspace(0, 1, _CURVE_POINTS) ** 3
    if len(distinct) <= _CURVE_POINTS or variable.is_time:
        return distinct
    return np.linspace(distinct[0], distinct[-1], _CURVE_POINTS)


def central_values(variable: Variable) -> Floats:
    """The same without the outer hundredths, where a spline rests on few data. A distance keeps its source."""
    values = _curve_values(variable)
    if variable.is_time or variable.is_cyclic or variable.has_fixed_shape or len(values) < _CURVE_POINTS:
        return values
    low, high = np.quantile(variable.sample, _CENTRAL)
    if variable.is_distance:
        return values[values <= high]
    return np.linspace(low, high, _CURVE_POINTS)


def settings_of(variable: Variable) -> list[dict[str, Any]]:
    """A ``where`` for each level of the categories with which it interacts, or one empty one if they are many."""
    design = variable.design
    names = design.variables_of(np.setdiff1d(variable.columns, design.group_columns)) - {variable.name}
    partners = [Variable(variable.fit, name) for name in sorted(names)]
    levels = {each.name: each.decode(each.levels) for each in partners if each.levels is not None}
    if prod(map(len, levels.values())) > _LISTED_LEVELS:
        return [{}]
    return [dict(zip(levels, chosen, strict=True)) for chosen in product(*levels.values())]


def _default_values(variable: Variable, base: float | None) -> Floats:
    if variable.levels is not None:
        return variable.levels
    if variable.is_linear:
        return np.array([(base or 0.0) + _increment(variable.sample)])
    return _curve_values(variable)


def _held_values(variable: Variable, where: Any) -> dict[Variable, float]:
    """The variables with which it interacts, at the chosen values, or else at their usual ones."""
    design = variable.design
    where = {} if where is None else where
    if not isinstance(where, Mapping):
        raise InputError(f"where must map variables to values, as in {{'urban': 50}}, not {where!r}.")
    partners = sorted(design.variables_of(variable.columns) - {variable.name})
    for name in where:
        if name not in partners:
            advice = suggestion(name, partners) or " Its effect is the same everywhere, so leave where out."
            raise InputError(f"where names {name!r}, which does not interact with {variable.name!r}.{advice}")
    needed = design.variables_of(np.setdiff1d(variable.columns, design.group_columns))
    others = [Variable(variable.fit, name) for name in partners if name in needed or name in where]
    return {each: _one_value(each, where[each.name], "where") if each.name in where else each.usual for each in others}


def warn_outside_range(variable: Variable, values: Floats, what: str, span: tuple[float, float] | None = None) -> None:
    """``span`` is the range of the data, if it is known better than from the variable's sample."""
    if variable.is_cyclic or (span is None and not variable.is_layer and variable.known_values is None):
        return
    low, high = span or (variable.sample.min(), variable.sample.max())
    low = 0.0 if variable.is_distance and low < 0.01 * high else low
    margin = 1e-6 * (high - low)
    least = np.nanmin(values)
    most = np.nanmax(values)
    if least < low - margin or most > high + margin:
        far = variable.text(float(least if low - least > most - high else most))
        Notes().add(
            f"{what} takes {variable.name!r} to {far}, outside the range of the data, {variable.text(low)} to "
            f"{variable.text(high)}. The result there is an extrapolation."
        )


def readable_variables(fit: FitData) -> list[Variable]:
    """The variables that have an effect of their own to show, in the formula's order."""
    design = fit.study.design
    names = names_in(*(coding.tree for coding in design.codings))
    shown = []
    for variable in (Variable(fit, name) for name in names):
        partners = [Variable(fit, name) for name in design.variables_of(variable.columns)]
        is_known = all(each.is_layer or each.known_values is not None for each in partners)
        stands_alone = any(design.variables_of([j]) == {variable.name} for j in variable.columns)
        if len(variable.columns) and is_known and not variable.is_stratum and (stands_alone or not variable.is_group):
            shown.append(variable)
    return shown


def main_effects(fit: FitData) -> pd.DataFrame:
    """A few rate ratios for each variable. Groups, and categories with many levels, are left out."""
    compound = _compound_columns(fit)
    rows: list[_Row] = []
    for variable in readable_variables(fit):
        is_listed = not variable.is_group and (variable.levels is None or len(variable.levels) <= _LISTED_LEVELS)
        if is_listed and not np.isin(variable.columns, compound).all():
            rows += _variable_rows(variable)
    rows += [_term_row(fit, column) for column in compound]
    return pd.DataFrame(rows, columns=["variable", "contrast", "rate_ratio", "lower", "upper"])


def _compound_columns(fit: FitData) -> list[int]:
    """Terms such as ``I(doctors / pop)``, which make one quantity of several columns and interact with nothing."""
    design = fit.study.design
    elsewhere = {*design.varying, *fit.study.data.strata.terms}
    uses = [index for column in design.products for index, _ in column]
    alone = {j: column[0][0] for j, column in enumerate(design.products) if len(column) == 1 and j not in elsewhere}
    return [
        j
        for j, index in alone.items()
        if design.codings[index].kind == "plain" and uses.count(index) == 1 and len(design.variables_of([j])) > 1
    ]


def _term_row(fit: FitData, column: int) -> _Row:
    data = fit.study.data
    increment = _increment(data.columns[data.known, column])
    with np.errstate(over="ignore"):
        logs = np.array([fit.record[name][column] for name in ("estimate", "lower", "upper")])
        ratio, lower, upper = np.exp(increment * logs)
    return fit.study.design.names[column], f"a rise of {increment:g}", ratio, lower, upper


def _is_logarithmic(variable: Variable) -> bool:
    """Whether its terms change alike with every doubling."""
    if variable.levels is not None or variable.is_time or variable.is_linear or variable.sample.min() <= 0:
        return False
    comparison = _Comparison(variable, _held_values(variable, None), None)
    steps = np.diff(comparison.logs(variable.usual * 2.0 ** np.arange(-8, 9)))
    return bool(steps[0]) and np.allclose(steps, steps[0], rtol=1e-6, atol=0)


def _telling_values(variable: Variable, base: float, where: Any) -> Floats:
    """The outer centiles, and where the curve departs most from the base if they miss that, as they do a threshold."""
    comparison = _Comparison(variable, _held_values(variable, where), None)

    def size(values: Floats) -> Floats:
        return np.abs(comparison.logs(values) - comparison.logs(np.array([base])))

    values = np.quantile(variable.sample, _CENTILES, method="nearest")
    curve = central_values(variable)
    curve = curve[np.argsort(-np.abs(curve - base), kind="stable")]
    sizes = size(curve)
    peak = np.nan_to_num(sizes, posinf=0).argmax()
    if sizes[peak] > _MISSED * size(values).max():
        values = np.append(values, curve[peak])
        # Half way there shows how far the effect reaches.
        between = (curve - base) * (curve[peak] - curve) > 0
        gap = np.where(between, np.abs(sizes / sizes[peak] - 0.5), np.inf)
        if variable.is_distance and gap.min() < 0.1:
            values = np.append(values, float(f"{curve[gap.argmin()]:.1g}"))
    if variable.is_distance:
        values = np.append(values, curve.min())
    # Where the formula itself makes the curve flat, a ratio of 1 is no finding.
    return np.unique(values[size(values) >= _FLAT * size(values).max() * variable.has_fixed_shape])


def _variable_rows(variable: Variable) -> Iterator[_Row]:
    base = 0.0 if variable.is_linear else variable.usual
    is_doubled = _is_logarithmic(variable)
    for where in settings_of(variable):
        if variable.levels is not None or variable.is_linear:
            values = _default_values(variable, base)
        else:
            values = np.array([2 * base]) if is_doubled else _telling_values(variable, base, where)
        if not len(values := values[values != base]):
            continue
        effect = effect_at(variable, values, base, where)
        for index, value in enumerate(values):
            change = "a doubling" if is_doubled else _change_text(variable, value, base)
            ratio, lower, upper = (effect[f"rate_ratio{suffix}"].item(index) for suffix in ("", "_lower", "_upper"))
            yield variable.name, change + _conditions(variable, effect), ratio, lower, upper


def _change_text(variable: Variable, value: float, base: float) -> str:
    unit = f" {variable.fit.space.unit}" if variable.is_distance else ""
    if variable.is_linear and not np.isin(variable.sample, (0, 1)).all():
        return f"a rise of {value:g}" + (" days" if variable.first_date is not None else unit)
    return f"{variable.text(value)} against {variable.text(base)}{unit}"


def _conditions(variable: Variable, effect: xr.Dataset) -> str:
    text = ""
    if len(variable.keys) > 1:
        text += f", summed over lags {min(variable.keys)} to {max(variable.keys)}"
    elif 0 not in variable.keys:
        text += f", at lag {min(variable.keys)}"
    return text + (f", where {effect.attrs['where']}" if effect.attrs["where"] else "")
