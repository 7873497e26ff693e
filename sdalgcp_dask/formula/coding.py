"""How one factor becomes columns: its levels, centre, scale or knots, fixed from the data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula import expressions
from sdalgcp_dask.formula.bases import State, evaluate_basis, fit_basis
from sdalgcp_dask.formula.expressions import STANDARDISERS, Tree, is_leaf, names_in
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula


@dataclass(frozen=True)
class LayerSummary:
    """A raster's or kriged covariate's values inside the regions: a sample, and all of them if few differ."""

    sample: Floats
    distinct: Floats | None = None


@dataclass(frozen=True)
class Coding:
    """A fitted factor. ``parts`` labels its columns; for kind "C" they are the levels."""

    label: str
    kind: str
    tree: Tree
    parts: tuple[str, ...]
    state: State

    def column_names(self, all_levels: bool) -> list[tuple[int, str]]:
        if self.kind == "plain":
            return [(0, self.label)]
        if self.kind != "C" or all_levels:
            return [(part, f"{self.label}[{name}]") for part, name in enumerate(self.parts)]
        reference = self.state["reference"]
        return [(part, f"{self.label}[T.{name}]") for part, name in enumerate(self.parts) if part != reference]

    def degree(self, names: Collection[str]) -> float:
        inner = expressions.degree(self.tree, names)
        is_line = self.kind == "plain" or (self.kind == "poly" and len(self.parts) == 1)
        return inner if is_line or inner == 0 else np.inf

    def evaluate(self, numbers: Mapping[str, Floats]) -> list[Any]:
        x = np.atleast_1d(expressions.evaluate(self.tree, numbers))
        if self.kind == "plain":
            return [x]
        if self.kind != "C":
            return evaluate_basis(self.kind, self.state, x)
        indicators = [x == level for level in self.state["levels"]]
        if sum(map(np.count_nonzero, indicators)) == x.size:
            return indicators
        # A level that the fit has not seen has no coefficient, and must not pass for the reference.
        known = np.any(indicators, axis=0)
        return [np.where(known, indicator, np.nan) for indicator in indicators]


def _is_text(array: Any) -> bool:
    return np.asarray(array).dtype.kind in "OUST"


def _level_name(level: Any) -> str:
    if isinstance(level, str | bool):
        return str(level)
    return str(int(level)) if float(level).is_integer() else f"{level:.15g}"


def encode_text(name: str, array: Any, vocabulary: tuple[str, ...] | None) -> Floats:
    """Floats as they are, and text as its positions in the vocabulary, NaN where it is missing."""
    if vocabulary is None or not _is_text(array):
        return np.asarray(array, dtype=float)
    codes, levels = pd.factorize(np.asarray(array, dtype=object).ravel())
    known = pd.Index(vocabulary).get_indexer(pd.Index([str(level) for level in levels], dtype=object))
    if np.any(known < 0):
        raise InputError(
            f"{name} has the level {first_few(levels[known < 0])}, which the fit has not seen. "
            f"Its levels are {first_few(vocabulary, 12)}."
        )
    return np.append(known, np.nan)[codes].reshape(np.shape(array))


class FactorFitter:
    """Fits a formula's factors to its columns and layers."""

    def __init__(self, formula: Formula, columns: Mapping[str, Any], layers: Mapping[str, LayerSummary]) -> None:
        self.layers = layers
        self.vocabulary: dict[str, tuple[str, ...]] = {}
        self.columns: dict[str, Floats] = {}
        for name in formula.variables:
            if name in layers:
                continue
            values = np.ravel(columns[name])
            if _is_text(values):
                present = {str(level) for level in pd.factorize(values.astype(object))[1]}
                order = [*formula.level_order.get(name, ()), *sorted(present)]
                self.vocabulary[name] = tuple(level for level in dict.fromkeys(order) if level in present)
            self.columns[name] = encode_text(name, values, self.vocabulary.get(name))

    def fit(self, factor: Factor) -> Coding:
        if factor.kind in ("plain", "C") and (vocabulary := self._vocabulary_of(factor.tree)) is not None:
            return _code_levels(factor, factor.tree, {name: float(i) for i, name in enumerate(vocabulary)})
        tree = self._resolve(factor.tree, factor.label)
        if factor.kind == "plain":
            return Coding(factor.label, "plain", tree, ("",), {})
        if factor.kind == "C":
            return _code_levels(factor, tree, self._levels(tree, factor.label))
        state, width = fit_basis(factor, self._sample(tree, factor.label))
        return Coding(factor.label, factor.kind, tree, tuple(str(part + 1) for part in range(width)), state)

    def _vocabulary_of(self, tree: Tree) -> tuple[str, ...] | None:
        return self.vocabulary.get(tree[1]) if tree[0] == "name" else None

    def _resolve(self, tree: Tree, label: str) -> Tree:
        """Replace text by its code, and center() and scale() by the arithmetic that they stand for."""
        if tree[0] in ("==", "!="):
            variable, text = sorted(tree[1:], key=lambda operand: operand[0] == "text")
            if text[0] == "text" and (vocabulary := self._vocabulary_of(variable)) is not None:
                if text[1] not in vocabulary:
                    raise InputError(f"{label}: {text[1]!r} is not among the levels {first_few(vocabulary, 12)}.")
                return (tree[0], variable, ("number", float(vocabulary.index(text[1]))))
        if tree[0] == "text":
            raise InputError(f"{label}: quoted text can only be compared with a text column, by == or !=.")
        if (vocabulary := self._vocabulary_of(tree)) is not None:
            raise InputError(f"{label} needs numbers, but {tree[1]} holds text: {first_few(vocabulary)}.")
        if is_leaf(tree):
            return tree
        operands = [self._resolve(operand, label) for operand in tree[1:]]
        if tree[0] not in STANDARDISERS:
            return (tree[0], *operands)
        sample = self._sample(operands[0], label)
        centred = ("-", operands[0], ("number", float(sample.mean())))
        if sample[0] == sample[-1]:
            raise InputError(f"{label} is constant, so it cannot be centred or scaled.")
        return centred if tree[0] == "center" else ("/", centred, ("number", float(sample.std(ddof=1))))

    def _sample(self, tree: Tree, label: str, *, distinct: bool = False) -> Floats:
        """The tree's finite values, sorted so that sums do not depend on the order of the rows."""
        names = names_in(tree)
        values: Mapping[str, Any] = self.columns
        if layers := [name for name in names if name in self.layers]:
            summary = self.layers[layers[0]]
            if len(names) > 1:
                raise InputError(
                    f"{label} takes its levels, centre or knots from one raster or covariate at a time, but "
                    f"here it mixes {first_few(names)}. Apply it to each variable apart."
                )
            if distinct and summary.distinct is None:
                raise InputError(f"{label}: {layers[0]} has too many distinct values to be categorical.")
            values = {layers[0]: np.asarray(summary.distinct if distinct else summary.sample, dtype=float)}
        sample = np.atleast_1d(expressions.evaluate(tree, values))
        if not np.isfinite(sample).any():
            raise InputError(f"{label} has no finite value.")
        return np.sort(sample[np.isfinite(sample)])

    def _levels(self, tree: Tree, label: str) -> dict[str, float]:
        if expressions.is_condition(tree):
            return {"False": 0.0, "True": 1.0}
        levels = np.unique(self._sample(tree, label, distinct=True))
        _require_few_levels(len(levels), label)
        return {_level_name(level): float(level) for level in levels}


def _require_few_levels(count: int, label: str) -> None:
    limits.require_at_most(count, limits.DESIGN_COLUMNS, "design columns", f"{label} has that many levels.")


def _code_levels(factor: Factor, tree: Tree, levels: dict[str, float]) -> Coding:
    """Treatment coding of ``levels``, a map from each level's name to its value or code."""
    _require_few_levels(len(levels), factor.label)
    names = list(levels)
    if "levels" in factor.options:
        listed = list(dict.fromkeys(map(_level_name, factor.options["levels"])))
        if unlisted := [name for name in names if name not in listed]:
            raise InputError(f"{factor.label} does not list the level {first_few(unlisted)}, which occurs.")
        names = [name for name in listed if name in levels]
    if len(names) < 2:
        raise InputError(f"{factor.label} has a single level, {first_few(names)}. Remove the term.")
    reference = _level_name(factor.options.get("ref", factor.options.get("levels", names)[0]))
    if reference not in names:
        raise InputError(f"{factor.label}: the reference level {reference!r} is not one of {first_few(names, 12)}.")
    state = {"levels": [levels[name] for name in names], "reference": names.index(reference)}
    return Coding(factor.label, "C", tree, tuple(names), state)
