"""How one factor becomes columns: its levels, centre, scale or knots, fixed from the data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula import expressions
from sdalgcp_dask.formula.bases import (
    State,
    evaluate_basis,
    evaluate_cross_basis,
    evaluate_smooth,
    fit_basis,
    fit_cross_basis,
    fit_smooth,
)
from sdalgcp_dask.formula.expressions import STANDARDISERS, Tree, inputs_of, is_leaf, lagged, names_in, shifted
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.spec.terms import Slope

UNSEEN = -1  # the code of a level that the fit has not seen


@dataclass(frozen=True)
class LayerSummary:
    """A raster's or kriged covariate's values inside the regions: a sample, and all of them if few differ."""

    sample: Floats
    distinct: Floats | None = None


@dataclass(frozen=True)
class Coding:
    """A fitted factor. ``parts`` labels its columns; for the kinds "C" and "group" they are the levels."""

    label: str
    kind: str
    tree: Tree
    parts: tuple[str, ...]
    state: State

    @cached_property
    def inputs(self) -> set[tuple[str, int]]:
        """Each variable and lag that it reads."""
        return inputs_of(self.tree, self.state.get("steps", (0,)))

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
        is_line |= self.kind == "lags" and self.state["exposure"] is None
        return inner if is_line or inner == 0 else np.inf

    def group_codes(self, numbers: Mapping[str, Floats]) -> Ints:
        """The position of each row's level among a group's parts, or ``UNSEEN``."""
        return level_codes(self.state["levels"], [_values_of(tree, numbers) for tree in self.tree[1:]])

    def evaluate(self, numbers: Mapping[str, Floats]) -> list[Any]:
        if self.kind == "group":
            return list(np.equal.outer(np.arange(len(self.parts)), self.group_codes(numbers)))
        if self.kind == "lags":
            history = [_values_of(shifted(self.tree, steps), numbers) for steps in self.state["steps"]]
            return evaluate_cross_basis(self.state, history)
        x = _values_of(self.tree, numbers)
        if self.kind == "plain":
            return [x]
        if self.kind == "smooth":
            return evaluate_smooth(self.state, x)
        if self.kind != "C":
            return evaluate_basis(self.kind, self.state, x)
        indicators = [x == level for level in self.state["levels"]]
        if sum(map(np.count_nonzero, indicators)) == x.size:
            return indicators
        # A level that the fit has not seen has no coefficient, and must not pass for the reference.
        known = np.any(indicators, axis=0)
        return [np.where(known, indicator, np.nan) for indicator in indicators]


def _values_of(tree: Tree, numbers: Mapping[str, Floats]) -> Floats:
    return np.atleast_1d(expressions.evaluate(tree, numbers))


def _is_text(array: Any) -> bool:
    return np.asarray(array).dtype.kind in "OUST"


def _level_name(level: Any) -> str:
    if isinstance(level, str | bool):
        return str(level)
    return str(int(level)) if float(level).is_integer() else f"{level:.15g}"


def encode_text(name: str, array: Any, vocabulary: tuple[str, ...] | None, *, is_open: bool = False) -> Floats:
    """Floats as they are, and text as its positions in the vocabulary, NaN where it is missing.

    Other text is refused, or is ``UNSEEN`` if the vocabulary ``is_open``.
    """
    if vocabulary is None or not _is_text(array):
        return np.asarray(array, dtype=float)
    codes, levels = pd.factorize(np.asarray(array, dtype=object).ravel())
    known = pd.Index(vocabulary).get_indexer(pd.Index([str(level) for level in levels], dtype=object))
    if np.any(known == UNSEEN) and not is_open:
        raise InputError(
            f"{name} has the level {first_few(levels[known < 0])}, which the fit has not seen. "
            f"Its levels are {first_few(vocabulary, 12)}."
        )
    return np.append(known, np.nan)[codes].reshape(np.shape(array))


class FactorFitter:
    """Fits a formula's factors to its columns and layers."""

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Any],
        layers: Mapping[str, LayerSummary],
        by_region: Mapping[str, Any] | None,
    ) -> None:
        self.layers = layers
        self.by_region = by_region
        self.vocabulary: dict[str, tuple[str, ...]] = {}
        self.columns: dict[str, Floats] = {}
        for name in formula.variables:
            if name in layers:
                continue
            values = np.ravel(columns[name])
            if _is_text(values):
                # A group's level needs no data, so the regions that have no row bring theirs too.
                everywhere = np.ravel(by_region[name]) if by_region and formula.is_grouping(name) else values
                present = {str(level) for level in pd.factorize(everywhere.astype(object))[1]}
                order = [*formula.level_order.get(name, ()), *sorted(present)]
                self.vocabulary[name] = tuple(level for level in dict.fromkeys(order) if level in present)
            for key in (lagged(name, steps) for steps in (0, *formula.lags.get(name, ()))):
                self.columns[key] = encode_text(name, np.ravel(columns.get(key, values)), self.vocabulary.get(name))

    def names_regions(self, factor: Factor) -> bool:
        """Whether the factor is a group with one level for each region."""
        if factor.kind != "group" or self.by_region is None:
            return False
        variables = self._group_variables(factor)
        levels = find_levels(variables)
        return len(levels) > 1 and _is_one_each(level_codes(levels, variables))

    def names_sites(self, group: Factor, shape: tuple[int, ...]) -> bool:
        """Whether the group has one level for each region and time. ``shape`` is (n, T), and any strata follow."""
        variables = self._group_variables(group)
        if len(levels := find_levels(variables)) < 2:
            return False
        codes = np.atleast_3d(level_codes(levels, variables))
        return _is_one_each(np.broadcast_to(codes, (*shape, codes.shape[2])).reshape(-1, codes.shape[2]))

    def fit(self, factor: Factor) -> Coding:
        if factor.kind == "group":
            return self._fit_group(factor)
        if factor.kind in ("plain", "C") and (vocabulary := self._vocabulary_of(factor.tree)) is not None:
            return _code_levels(factor, factor.tree, {name: float(i) for i, name in enumerate(vocabulary)})
        tree = self.resolve(factor.tree, factor.label)
        if factor.kind == "plain":
            return Coding(factor.label, "plain", tree, ("",), {})
        if factor.kind == "C":
            return _code_levels(factor, tree, self._levels(tree, factor.label))
        if factor.kind == "lags":
            state, parts = fit_cross_basis(factor, None if factor.is_line else self._sample(tree, factor.label))
        elif factor.kind == "smooth":
            state, parts = fit_smooth(factor, self._sample(tree, factor.label))
        else:
            state, width = fit_basis(factor, self._sample(tree, factor.label))
            parts = tuple(str(part + 1) for part in range(width))
        return Coding(factor.label, factor.kind, tree, parts, state)

    def fit_slope(self, factor: Factor) -> Slope:
        """Centred and scaled, so that neither the origin nor the unit of the variable changes the model."""
        if layers := [name for name in names_in(factor.tree) if name in self.layers]:
            raise InputError(
                f"The slope of {factor.label} cannot vary, since {layers[0]} acts inside the regions. Use its mean in "
                "each region as a column."
            )
        if (coding := self.fit(factor)).kind != "plain":
            raise InputError(f"Only a number can have a slope that varies, and {factor.label} holds text.")
        sample = self._sample(coding.tree, factor.label)
        if sample[0] == sample[-1]:
            raise InputError(f"{factor.label} is constant, so it has no slope.")
        given = self.by_region or {}
        is_timed = any(_changes_in_time(np.asarray(given[name])) for name in names_in(factor.tree) if name in given)
        return Slope(factor.label, float(sample.mean()), float(sample.std()), is_timed)

    def _group_trees(self, factor: Factor) -> list[Tree]:
        return [tree if self._vocabulary_of(tree) else self.resolve(tree, factor.label) for tree in factor.tree[1:]]

    def _group_variables(self, factor: Factor) -> list[Floats]:
        names = names_in(factor.tree)
        if layers := [name for name in names if name in self.layers]:
            raise InputError(f"{factor.label}: a group must be a column. For a raster's classes, write C({layers[0]}).")
        if any(steps for _, steps in inputs_of(factor.tree)):
            raise InputError(f"{factor.label}: a group cannot be lagged.")
        numbers = self.columns
        if self.by_region is not None:
            numbers = {name: self._seen_codes(name, self.by_region[name]) for name in names}
        return list(np.broadcast_arrays(*(_values_of(tree, numbers) for tree in self._group_trees(factor))))

    def _seen_codes(self, name: str, values: Any) -> Floats:
        codes = encode_text(name, values, self.vocabulary.get(name), is_open=True)
        return np.where(codes == UNSEEN, np.nan, codes) if name in self.vocabulary else codes

    def _fit_group(self, factor: Factor) -> Coding:
        trees = self._group_trees(factor)
        levels = find_levels(self._group_variables(factor))
        if len(levels) < 2:
            raise InputError(f"{factor.label} has a single level. Remove the term.")
        names = []
        for tree, values in zip(trees, levels.T, strict=True):
            vocabulary = self._vocabulary_of(tree)
            names.append([vocabulary[int(value)] if vocabulary else _level_name(value) for value in values])
        parts = tuple(map(":".join, zip(*names, strict=True)))
        state = {"levels": levels.tolist(), "variance": factor.variance_name}
        return Coding(factor.label, "group", (":", *trees), parts, state)

    def _vocabulary_of(self, tree: Tree) -> tuple[str, ...] | None:
        return self.vocabulary.get(tree[1]) if tree[0] == "name" else None

    def resolve(self, tree: Tree, label: str) -> Tree:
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
        operands = [self.resolve(operand, label) for operand in tree[1:]]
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
            keys = sorted(lagged(*each) for each in inputs_of(tree))
            if len(keys) > 1:
                raise InputError(
                    f"{label} takes its levels, centre or knots from one raster or covariate at a time, but "
                    f"here it mixes {first_few(dict.fromkeys([*names, *keys]))}. Apply it to each variable apart."
                )
            if distinct and summary.distinct is None:
                raise InputError(f"{label}: {layers[0]} has too many distinct values to be categorical.")
            values = {keys[0]: np.asarray(summary.distinct if distinct else summary.sample, dtype=float)}
        sample = _values_of(tree, values)
        if not np.isfinite(sample).any():
            raise InputError(f"{label} has no finite value.")
        return np.sort(sample[np.isfinite(sample)])

    def _levels(self, tree: Tree, label: str) -> dict[str, float]:
        if expressions.is_condition(tree):
            return {"False": 0.0, "True": 1.0}
        levels = np.unique(self._sample(tree, label, distinct=True))
        _require_few_levels(len(levels), label)
        return {_level_name(level): float(level) for level in levels}


def _changes_in_time(values: np.ndarray) -> bool:
    """In any region, for values (n, T, ...)."""
    known = pd.notna(values)
    first = np.take_along_axis(values, known.argmax(axis=1, keepdims=True), axis=1)
    return bool(((values != first) & known).any())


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


def find_levels(variables: Sequence[Floats]) -> Floats:
    """The sorted combinations (levels, variables) in the rows that have every variable."""
    rows = pd.DataFrame(dict(enumerate(map(np.ravel, variables))))
    rows = rows[np.isfinite(rows).all(axis=1)].drop_duplicates()
    return np.unique(rows.to_numpy(), axis=0)


def level_codes(levels: Sequence[Sequence[float]] | Floats, variables: Sequence[Floats]) -> Ints:
    """The position of each row's combination among the levels, or ``UNSEEN``."""
    variables = np.broadcast_arrays(*variables)
    known = pd.MultiIndex.from_arrays(list(np.array(levels).T))
    codes = known.get_indexer(pd.MultiIndex.from_arrays([np.ravel(values) for values in variables]))
    return codes.reshape(variables[0].shape)


def _is_one_each(codes: Ints) -> bool:
    """Whether codes (n, ...) give each region one level, which no other region has."""
    codes = codes.reshape(len(codes), -1)
    own = codes.max(axis=1)
    is_steady = ((codes == own[:, None]) | (codes == UNSEEN)).all()
    own = own[own != UNSEEN]
    return bool(is_steady) and len(np.unique(own)) == len(own)
