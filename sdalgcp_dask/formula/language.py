"""The formula language: Wilkinson's notation over whitelisted arithmetic. No part of it is executed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.expressions import (
    STANDARDISERS,
    evaluate,
    inputs_of,
    lagged,
    lags_in,
    names_in,
    to_tree,
    walk,
)
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.terms import NAME, Term, TermParser, parse_factor
from sdalgcp_dask.spec.components import COMPONENTS

PARAMETER_NAMES = ("Intercept", *(name for each in COMPONENTS for name in (each.label or each.variance, *each.ranges)))
_TOKEN = re.compile(rf"""{NAME}|"[^"\\]*"|'[^'\\]*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\*\*|[<>=!]=|//|\S""")
_EXAMPLE = "cases ~ x + offset(log(pop))"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``level_order`` holds the order of any categorical column's own levels."""

    text: str
    response: str | None
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    level_order: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of the terms, leaving out the response and the offset."""
        return names_in(*(factor.tree for factor in self.factors))

    @property
    def inputs(self) -> list[tuple[str, int]]:
        """Each variable and lag, 0 included, that the terms read."""
        return sorted({each for factor in self.factors for each in inputs_of(factor.tree, factor.steps)})

    @property
    def keys(self) -> dict[str, str]:
        """The keys under which a design takes its inputs, each with the name of its variable."""
        return {lagged(name, steps): name for name, steps in self.inputs}

    @property
    def lags(self) -> dict[str, tuple[int, ...]]:
        """For each lagged variable, all the steps above 0 that any term needs."""
        return lags_in(self.inputs)

    @property
    def offset_variables(self) -> tuple[str, ...]:
        return names_in(*(offset.tree for offset in self.offsets))

    @property
    def offset_label(self) -> str:
        return " + ".join(offset.label for offset in self.offsets)

    def uses_of(self, name: str) -> list[Factor]:
        return [factor for factor in (*self.factors, *self.offsets) if name in names_in(factor.tree)]

    def is_categorical(self, name: str) -> bool:
        """Whether only the variable's levels matter, and not its numbers."""
        return all(use.is_categorical for use in self.uses_of(name))

    def is_grouping(self, name: str) -> bool:
        """Whether the variable appears only in terms such as ``(1 | name)``."""
        return {use.kind for use in self.uses_of(name)} == {"group"}

    def offset(self, values: Mapping[str, Any]) -> Any:
        """The log exposure: minus infinity where the exposure is zero, and 0.0 with no offset."""
        numbers = {name: np.asarray(values[name], dtype=float) for name in self.offset_variables}
        with np.errstate(invalid="ignore"):
            return sum((evaluate(offset.tree, numbers) for offset in self.offsets), start=0.0)


def tokens_of(text: str) -> list[str]:
    """A formula's names, numbers, quoted texts and signs. Only the spaces between them are lost."""
    return _TOKEN.findall(text)


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Parse ``counts ~ terms``, or ``~ terms`` without ``response``."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}.")
    limits.require_at_most(
        len(text), limits.FORMULA_CHARACTERS, "characters in the formula", "Compute long terms as columns."
    )
    tokens = tokens_of(text)
    _check_brackets(tokens)
    if not response and "~" not in tokens:
        tokens.insert(0, "~")
    if tokens.count("~") != 1:
        raise InputError(f"The formula needs exactly one '~', as in {_EXAMPLE!r}: {text!r}.")
    left = tokens[: tokens.index("~")]
    right = tokens[tokens.index("~") + 1 :]
    if response and (left[:1] == ["cbind"] or "trials" in left[1:] or "/" in left):
        raise InputError(
            f"The left of '~' is the counts alone, not {''.join(left)!r}. For cases out of a total, give "
            'family="binomial" and trials=, the column of that total. For a rate, write offset(log(pop)).'
        )
    if response and not (len(left) == 1 and re.fullmatch(NAME, left[0])):
        raise InputError(
            f"The left of '~' must be the name of the column of counts, as in {_EXAMPLE!r}, not "
            f"{' '.join(left)!r}. Write a name with spaces or punctuation in `backquotes`."
        )
    if left and not response:
        raise InputError(f"The formula of a point pattern has nothing left of '~', but here is {left[0]!r}.")

    parser = TermParser(right)
    terms = sorted(parser.parse(), key=len)
    formula = Formula(text.strip(), left[0].strip("`") if left else None, tuple(terms), tuple(parser.offsets))
    _check_meaning(formula)
    return formula


def parse_expression(text: str) -> Formula:
    """Arithmetic on the variables' present values, as a formula of one plain term."""
    limits.require_at_most(len(text), limits.FORMULA_CHARACTERS, "characters in the expression", "Give it as a column.")
    tokens = tokens_of(text)
    _check_brackets(tokens)
    factor = parse_factor(tokens, lambda node: Factor(text, "plain", to_tree(node)))
    formula = Formula(text, None, ((factor,),), ())
    if formula.lags or any(node[0] in STANDARDISERS for node in walk(factor.tree)):
        raise InputError(f"{text}: this expression takes plain arithmetic, without lag, scale or center.")
    return formula


def _check_brackets(tokens: list[str]) -> None:
    opened: list[str] = []
    for token in tokens:
        if token in ("(", "[", "{"):
            opened.append(token)
            limits.require_at_most(
                len(opened), limits.FORMULA_DEPTH, "nested brackets in the formula", "Simplify the term."
            )
        elif token in (")", "]", "}") and not (opened and opened.pop() + token in ("()", "[]", "{}")):
            raise InputError(f"The formula has a {token!r} that closes nothing.")
    if opened:
        raise InputError(f"The formula has a {opened[-1]!r} that is never closed.")


def _check_meaning(formula: Formula) -> None:
    if not formula.terms:
        raise InputError("The formula has neither an intercept nor a term. Write '~ 1' for the intercept alone.")
    for factor in formula.factors:
        if factor.label in PARAMETER_NAMES:
            raise InputError(
                f"The term {factor.label} has the name of a parameter of the model. "
                f"Rename the variable, or write I({factor.label})."
            )
    if formula.response in (*formula.variables, *formula.offset_variables):
        raise InputError(f"The counts {formula.response!r} are on both sides of the formula.")
    for offset in formula.offsets:
        if any(node[0] in (*STANDARDISERS, "text") for node in walk(offset.tree)):
            raise InputError(f"{offset.label}: an offset takes plain arithmetic, without text, scale or center.")
        if lags_in(inputs_of(offset.tree)):
            raise InputError(f"{offset.label}: an offset cannot be lagged. Compute the exposure as a column.")
