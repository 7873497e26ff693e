"""The design matrix as a function: fitted once, then evaluated at regions, cells or pixels."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations, product
from math import prod
from typing import Any, cast

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula import expressions
from sdalgcp_dask.formula.bases import LINE
from sdalgcp_dask.formula.coding import UNSEEN, Coding, FactorFitter, LayerSummary, encode_text
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.spec.terms import Group, Slope

Column = tuple[tuple[int, int], ...]  # a product of (coding, one of its columns)


@dataclass(frozen=True)
class Penalty:
    """The named columns' coefficients are independent Gaussians, whose variance is the parameter ``name``."""

    name: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """The formula's columns. ``vocabulary`` has each text variable's levels, in the order of their codes.

    ``(1 | id)`` has no columns: ``region_effect`` is the name of its variance. Nor have the ``slopes`` that vary over
    the map, or the ``large_groups``, which the solver takes. ``sloped_groups`` have columns for their slopes.
    """

    names: tuple[str, ...]
    products: tuple[Column, ...]
    codings: tuple[Coding, ...]
    layers: tuple[str, ...]
    vocabulary: dict[str, tuple[str, ...]]
    penalties: tuple[Penalty, ...] = ()
    region_effect: str | None = None
    slopes: tuple[Slope, ...] = ()
    large_groups: tuple[Group, ...] = ()
    sloped_groups: tuple[Group, ...] = ()

    @cached_property
    def varying(self) -> Ints:
        """The columns that depend on a raster or a kriged covariate."""
        return self.columns_using(self.layers)

    @property
    def penalised(self) -> Ints:
        """The columns whose coefficients have a Gaussian prior, so that the data need not identify them."""
        names = {name for penalty in self.penalties for name in penalty.columns}
        return np.flatnonzero([name in names for name in self.names])

    @property
    def group_columns(self) -> Ints:
        return self.columns_from([coding.kind == "group" for coding in self.codings])

    @property
    def large_codings(self) -> list[Coding]:
        return [self.codings[group.coding] for group in self.large_groups if group.coding is not None]

    @property
    def lags(self) -> dict[str, tuple[int, ...]]:
        """For each lagged variable, all the steps above 0 that any term needs."""
        return expressions.lags_in(self.inputs_of())

    @cached_property
    def groupings(self) -> set[str]:
        """The text variables that only groups use. They may have levels that the fit has not seen."""
        others = expressions.names_in(*(coding.tree for coding in self.codings if coding.kind != "group"))
        return self.vocabulary.keys() - set(others)

    def columns_using(self, variables: Collection[str]) -> Ints:
        uses = [not set(expressions.names_in(coding.tree)).isdisjoint(variables) for coding in self.codings]
        return self.columns_from(uses)

    def columns_from(self, chosen: list[bool]) -> Ints:
        """The columns that have a factor among the ``chosen`` codings."""
        return np.flatnonzero([any(chosen[index] for index, _ in column) for column in self.products])

    def only(self, columns: Collection[int] | Ints) -> "Design":
        names = tuple(self.names[j] for j in columns)
        slopes = tuple(slope for slope in self.slopes if slope.column in names)
        groups = [
            replace(each, slopes=tuple(s for s in each.slopes if s.column in names)) for each in self.large_groups
        ]
        products = tuple(self.products[j] for j in columns)
        return replace(self, names=names, products=products, slopes=slopes, large_groups=tuple(groups))

    @property
    def local_slopes(self) -> tuple[Slope, ...]:
        """Those that the solver gives each region, by either means."""
        return tuple(dict.fromkeys([*self.slopes, *(slope for group in self.large_groups for slope in group.slopes)]))

    def _all(self, columns: Iterable[int] | None) -> list[int]:
        return list(range(len(self.names)) if columns is None else columns)

    def _codings_of(self, columns: Iterable[int] | None) -> set[int]:
        return {index for j in self._all(columns) for index, _ in self.products[j]}

    def inputs_of(self, columns: Iterable[int] | None = None) -> set[tuple[str, int]]:
        """Each variable and lag that the columns read. `evaluate` takes it under the key ``lagged(name, steps)``."""
        return {each for index in self._codings_of(columns) for each in self.codings[index].inputs}

    def variables_of(self, columns: Iterable[int] | None = None) -> set[str]:
        return {name for name, _ in self.inputs_of(columns)}

    def is_linear_in(self, names: Collection[str]) -> bool:
        """Whether every column is linear in these variables jointly."""
        degrees = [coding.degree(names) for coding in self.codings]
        return all(sum(degrees[index] for index, _ in column) <= 1 for column in self.products)

    def encode(self, values: Mapping[str, Any]) -> dict[str, Floats]:
        """The same variables as floats, with text replaced by codes that `evaluate` takes in its place."""
        names = {lagged(name, steps): name for name, steps in self.inputs_of()}
        encoded = {}
        for key, array in values.items():
            name = names.get(key, key)
            encoded[key] = encode_text(name, array, self.vocabulary.get(name), is_open=name in self.groupings)
        return encoded

    def unseen_levels(self, values: Mapping[str, Any]) -> dict[str, Bools]:
        """By the name of each group's variance, the rows whose level the fit has not seen.

        Their columns are zero, so a prediction for them must add that variance.
        """
        unseen = {}
        for coding in map(self.codings.__getitem__, sorted(self._codings_of(None))):
            if coding.kind == "group":
                numbers = self.encode({name: values[name] for name, _ in coding.inputs})
                unseen[coding.state["variance"]] = coding.group_codes(numbers) == UNSEEN
        return unseen

    def evaluate(self, values: Mapping[str, Any], columns: Iterable[int] | None = None) -> Floats:
        """The chosen columns (k, columns) at variables (k,). A row with any missing variable is all NaN."""
        chosen = self._all(columns)
        numbers = self.encode({lagged(*each): values[lagged(*each)] for each in self.inputs_of(chosen)})
        rows = max((np.size(array) for array in (numbers or values).values()), default=1)
        coded = {index: self.codings[index].evaluate(numbers) for index in self._codings_of(chosen)}
        matrix = np.empty((rows, len(chosen)), order="F")
        with np.errstate(all="ignore"):
            for position, j in enumerate(chosen):
                parts = [coded[index][part] for index, part in self.products[j]] or [1.0]
                matrix[:, position] = prod(parts[1:], start=parts[0])
        for array in numbers.values():
            if (missing := np.isnan(array)).any():
                matrix[np.broadcast_to(missing, rows)] = np.nan
        return matrix


def fit_design(
    formula: Formula,
    columns: Mapping[str, Any],
    layers: Mapping[str, LayerSummary],
    by_region: Mapping[str, Any] | None = None,
) -> Design:
    """Fix the levels, centres, scales and knots from the columns (any shape) and the layers' summaries.

    ``by_region`` has the same columns as (n, ...), with every region. It shows which group is the regions' own.
    """
    if unknown := [name for name in formula.variables if name not in columns and name not in layers]:
        raise InputError(f"The formula uses {first_few(unknown)}, which is no column, raster or covariate.")
    fitter = FactorFitter(formula, columns, layers, by_region)
    regional = [factor for factor in formula.factors if fitter.names_regions(factor)]
    if len(regional) > 1:
        raise InputError(f"{regional[0].label} and {regional[1].label} both have a level for each region. Keep one.")
    factors = [factor for factor in formula.factors if factor not in regional]
    codings = [fitter.fit(factor) for factor in factors]
    position = {factor: index for index, factor in enumerate(factors)}
    groups = {
        factor: Group(
            factor.options["of"],
            tuple(fitter.fit_slope(slope) for slope, group in formula.group_slopes if group == factor),
            position.get(factor),
        )
        for factor in formula.factors
        if factor.kind == "group"
    }
    terms = [[position[factor] for factor in term] for term in filter(set(regional).isdisjoint, formula.terms)]
    large = _too_large(terms, codings, [group for group in groups.values() if group.coding is not None])
    terms = [term for term in terms if not any(term == [group.coding] for group in large)]
    columns_of = _columns_of(terms, codings)
    penalties = [
        Penalty(factor.variance_name, _penalised_names(coding))
        for factor, coding in zip(factors, codings, strict=True)
        if factor.is_penalised and groups.get(factor) not in large
    ]
    sloped = [group for group in groups.values() if group.slopes and group.coding is not None and group not in large]
    for group in sloped:
        penalties += _add_slope_columns(group, codings, columns_of)
    if not columns_of:
        raise InputError(f"The formula needs an intercept or another term beside {formula.factors[0].label}.")
    return Design(
        tuple(columns_of),
        tuple(columns_of.values()),
        tuple(codings),
        tuple(name for name in formula.variables if name in layers),
        fitter.vocabulary,
        tuple(penalties),
        regional[0].variance_name if regional else None,
        tuple(map(fitter.fit_slope, formula.varying)),
        (*large, *(groups[factor] for factor in regional if groups[factor].slopes)),
        tuple(sloped),
    )


def _too_large(terms: list[list[int]], codings: list[Coding], groups: list[Group]) -> list[Group]:
    """The groups for whose levels the design has no room, when the smallest are served first."""
    sizes = {group: len(codings[cast(int, group.coding)].parts) * (1 + len(group.slopes)) for group in groups}
    others = [term for term in terms if not any(term == [group.coding] for group in groups)]
    room = limits.DESIGN_COLUMNS - len(_columns_of(others, codings))
    in_order = sorted(groups, key=sizes.__getitem__)
    return [
        group for group, used in zip(in_order, accumulate(map(sizes.__getitem__, in_order)), strict=True) if used > room
    ]


def _columns_of(terms: list[list[int]], codings: list[Coding]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    spanned: set[frozenset[int]] = set()
    for term in terms:
        for block in _independent_blocks(term, codings, spanned):
            choices = [
                [(index, part, name) for part, name in codings[index].column_names(full)]
                for index, full in block.items()
            ]
            advice = f"The term {':'.join(codings[index].label for index in term)} has too many levels."
            count = len(columns) + prod(map(len, choices))
            limits.require_at_most(count, limits.DESIGN_COLUMNS, "design columns", advice)
            for backwards in product(*choices[::-1]):  # the first factor's levels run fastest
                if (name := ":".join(name for *_, name in backwards[::-1]) or "Intercept") in columns:
                    raise InputError(f"Two columns of the design are both named {name}. Rename a variable.")
                columns[name] = tuple((index, part) for index, part, _ in backwards[::-1])
    return columns


def _add_slope_columns(group: Group, codings: list[Coding], columns: dict[str, Column]) -> Iterator[Penalty]:
    """For each slope, its standardised variable in each level."""
    assert group.coding is not None
    for slope in group.slopes:
        tree = codings[columns[slope.column][0][0]].tree
        scaled = ("/", ("-", tree, ("number", slope.centre)), ("number", slope.scale))
        codings.append(Coding(f"({slope.column} | {group.name})", "plain", scaled, ("",), {}))
        own = {
            f"{codings[-1].label}[{level}]": ((len(codings) - 1, 0), (group.coding, part))
            for part, level in enumerate(codings[group.coding].parts)
        }
        columns |= own
        yield Penalty(group.variance_of(slope), tuple(own))


def _penalised_names(coding: Coding) -> tuple[str, ...]:
    has_line = coding.kind == "smooth" and coding.parts[0] == LINE
    return tuple(name for _, name in coding.column_names(True)[has_line:])


def _independent_blocks(term: list[int], codings: list[Coding], spanned: set[frozenset[int]]) -> list[dict[int, bool]]:
    """Split a term into products that add only what earlier terms do not span, and update ``spanned``.

    A block maps each of its factors to whether all levels are kept. A categorical factor with all its levels
    spans its contrasts and the constant, so two blocks that differ only by its contrasts merge into one.
    """
    categorical = [index for index in term if codings[index].kind == "C"]
    limits.require_at_most(2 ** len(categorical), limits.DESIGN_COLUMNS, "design columns", "Use fewer interactions.")
    blocks: list[dict[int, bool]] = []
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            block = {index: False for index in term if index in subset or index not in categorical}
            if frozenset(block) not in spanned:
                spanned.add(frozenset(block))
                blocks.append(_absorb(block, blocks, categorical))
    return blocks


def _absorb(block: dict[int, bool], earlier: list[dict[int, bool]], categorical: list[int]) -> dict[int, bool]:
    for other in earlier:
        extra = block.keys() - other.keys()
        if len(extra) == 1 and other.items() <= block.items():
            (index,) = extra
            if index in categorical and not block[index]:
                earlier.remove(other)
                return _absorb(block | {index: True}, earlier, categorical)
    return block
