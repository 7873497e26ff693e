"""What a fit knows of one variable of its formula: its terms, its levels and its values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, first_few, number, suggestion
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.coding import Coding
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import lagged, names_in
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.stages.layers.values import summarise_layers

_DAY = np.timedelta64(86400, "s")


@dataclass(frozen=True)
class Variable:
    """Values are numbers, as the design takes them: text is a code, and a date is the days since the first time."""

    fit: FitData
    name: str

    @classmethod
    def named(cls, fit: FitData, name: Any) -> "Variable":
        """A variable whose effect the coefficients hold."""
        design = fit.study.design
        if not isinstance(name, str):
            raise InputError(f"A variable is named by text, such as 'pm10', not by {name!r}.")
        variable = cls(fit, name)
        if variable.is_stratum:
            raise InputError(f"{name!r} belongs to the strata, whose rates are in fit.baselines.")
        if design.region_effect == f"sigma2[{name}]" and name not in design.variables_of():
            raise InputError(f"The effects of (1 | {name}) are part of each region's 'adjusted_rr', in fit.predict().")
        if name not in design.variables_of():
            raise InputError(f"No term of the formula uses {name!r}.{suggestion(name, sorted(design.variables_of()))}")
        return variable

    @property
    def design(self) -> Design:
        return self.fit.study.design

    @cached_property
    def columns(self) -> Ints:
        return self.design.columns_using([self.name])

    @cached_property
    def codings(self) -> list[Coding]:
        return [coding for coding in self.design.codings if self.name in names_in(coding.tree)]

    @cached_property
    def keys(self) -> dict[int, str]:
        """By lag, the keys under which the design takes it."""
        inputs = sorted(self.design.inputs_of(self.columns))
        return {steps: lagged(name, steps) for name, steps in inputs if name == self.name}

    @property
    def is_layer(self) -> bool:
        return self.name in self.design.layers

    @property
    def is_distance(self) -> bool:
        terms = self.fit.study.terms
        return terms is not None and self.name in terms.covariates.sources.distances

    @property
    def has_fixed_shape(self) -> bool:
        """Whether the formula gives the shape of its curve, as ``exp(-d / 3)`` does and a spline does not."""
        return all(coding.kind == "plain" for coding in self.codings)

    @property
    def is_linear(self) -> bool:
        return self.design.is_linear_in([self.name])

    @property
    def is_group(self) -> bool:
        return all(coding.kind == "group" for coding in self.codings)

    @property
    def is_cyclic(self) -> bool:
        return all(coding.state.get("period") for coding in self.codings)

    @property
    def is_stratum(self) -> bool:
        values = kept_variables(self.fit.record).get(self.name, np.zeros((1, 1, 1)))
        by_stratum_alone = values.shape[:2] == (1, 1) and values.shape[2] > 1
        return by_stratum_alone or self.name in self.fit.study.spec.strata

    @property
    def is_time(self) -> bool:
        return list(self.fit.facts["reading"]["time"]) == [self.name]

    @property
    def first_date(self) -> np.datetime64 | None:
        times = self.fit.times
        return times[0] if self.is_time and times is not None and times.dtype.kind == "M" else None

    @cached_property
    def category(self) -> Coding | None:
        """The term, if any, that gives each of its levels a coefficient."""
        return next((each for each in self.codings if each.kind == "C" and each.tree[0] == "name"), None)

    @cached_property
    def levels(self) -> Floats | None:
        """All the values that it can take, unless it is a quantity."""
        if self.category is not None:
            return np.array(self.category.state["levels"])
        if self.name in self.design.vocabulary:
            return np.arange(float(len(self.design.vocabulary[self.name])))
        return np.unique(self.sample) if self.is_group else None

    @property
    def usual(self) -> float:
        """The reference level, or the median."""
        if self.category is not None:
            return float(self.category.state["levels"][self.category.state["reference"]])
        if self.levels is not None:
            return float(self.levels[0])
        return float(np.quantile(self.sample, 0.5, method="lower"))

    @cached_property
    def known_values(self) -> Floats | None:
        """A column as (n, T, S), with a length of 1 where it never changes. None if the fit did not keep it."""
        kept = kept_variables(self.fit.record)
        return kept[self.name] if self.name in kept else self._recovered()

    @property
    def values(self) -> Floats:
        if self.known_values is None:
            raise InputError(
                f"The stored fit lacks the values of {self.name!r}. Fit again, with them as a column of the table."
            )
        return self.known_values

    @cached_property
    def sample(self) -> Floats:
        """Its values in the data, or a sample of a layer's."""
        if self.is_layer and (terms := self.fit.study.terms) is not None:
            values = summarise_layers(self.fit.runner, terms.covariates, [])[self.name].sample
        else:
            values = self.values
        return values[np.isfinite(values)]

    def _recovered(self) -> Floats | None:
        """From the design's columns, if some of them are the variable itself or its dummies."""
        data = self.fit.study.data
        for index, coding in enumerate(self.design.codings):
            own = {each[0][1]: j for j, each in enumerate(self.design.products) if [i for i, _ in each] == [index]}
            if coding.tree != ("name", self.name) or not own or self.is_layer:
                continue
            columns = data.columns[..., list(own.values())]
            if coding.kind == "plain":
                return np.where(data.known[..., None], columns, np.nan)
            if coding.kind == "C":
                part = np.where(columns.any(axis=2), columns @ list(own), coding.state["reference"]).astype(int)
                return np.where(data.known, np.array(coding.state["levels"])[part], np.nan)[..., None]
        return None

    def encode(self, given: Any, what: str) -> Floats:
        """Values as a user writes them, as (k,). ``what`` names the argument."""
        values = np.atleast_1d(np.asarray(given, dtype=object if self.name in self.design.vocabulary else None))
        if values.ndim != 1 or not values.size:
            raise InputError(f"{what} must be a value of {self.name!r} or a list of them.")
        if (vocabulary := self.design.vocabulary.get(self.name)) is not None:
            texts = pd.Index([value if isinstance(value, str) else id_text(value) for value in values], dtype=object)
            numbers = pd.Index(vocabulary).get_indexer(texts).astype(float)
        else:
            numbers = self._numbers(values, what)
        if self.levels is not None and (unseen := ~np.isin(numbers, self.levels)).any():
            raise InputError(
                f"{what} has {first_few(values[unseen])}, which is no level of {self.name!r}. Its levels are "
                f"{first_few(map(self.text, self.levels), 12)}."
            )
        return numbers

    def _numbers(self, values: np.ndarray, what: str) -> Floats:
        numbers = np.full(1, np.nan)
        if values.dtype.kind in "biuf":
            numbers = values.astype(float)
        elif self.first_date is not None:
            dates = pd.to_datetime(values.astype(str), errors="coerce", format="ISO8601")
            numbers = (dates.to_numpy() - self.first_date) / _DAY
        if not np.isfinite(numbers).all():
            wanted = "finite numbers" if self.first_date is None else "dates such as '2024-01-31'"
            raise InputError(f"{what} must hold {wanted} for {self.name!r}, not {first_few(values)}.")
        return numbers

    def decode(self, numbers: Floats) -> np.ndarray:
        """Values as a user knows them."""
        if (vocabulary := self.design.vocabulary.get(self.name)) is not None:
            return np.array([*vocabulary, None], dtype=object)[np.nan_to_num(numbers, nan=-1).astype(int)]
        if self.first_date is not None:
            return self.first_date + np.round(86400 * numbers).astype("timedelta64[s]")
        return numbers

    def text(self, value: float) -> str:
        shown = self.decode(np.array([value]))[0]
        if not isinstance(shown, float):
            return time_label(shown)
        return f"{shown:.0f}" if shown.is_integer() and abs(shown) < 1e15 else number(shown)
