"""The formula language: Wilkinson's notation over whitelisted arithmetic. No part of it is executed."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula import expressions
from sdalgcp_dask.formula.expressions import NEARBY, STANDARDISERS, inputs_of, lagged, lags_in, names_in, to_tree, walk
from sdalgcp_dask.formula.factors import Factor, to_factor, to_group
from sdalgcp_dask.spec.components import COMPONENTS

Term = tuple[Factor, ...]  # a product; the empty one is the intercept
PARAMETER_NAMES = ("Intercept", *(name for each in COMPONENTS for name in (each.label or each.variance, *each.ranges)))
NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(rf"""{NAME}|"[^"\\]*"|'[^'\\]*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\*\*|[<>=!]=|//|\S""")
_EXAMPLE = "cases ~ x + offset(log(pop))"
_GROUPS = (
    "Random effects are written in brackets: (1 | group), (1 | a:b) or (1 | a/b). For a slope in each group too, "
    "write (x | group)."
)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``level_order`` holds the order of any categorical column's own levels."""

    text: str
    response: str | None
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    level_order: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Each of these is a term too. Its slope differs over the map, or between the levels of the group beside it.
    varying: tuple[Factor, ...] = ()
    group_slopes: tuple[tuple[Factor, Factor], ...] = ()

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
    def past_counts(self) -> tuple[str, ...]:
        """The variables that are made of the response: itself, and its mean nearby."""
        return tuple(name for name in self.variables if name in (self.response, NEARBY.format(self.response)))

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
            return sum((expressions.evaluate(offset.tree, numbers) for offset in self.offsets), start=0.0)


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
    formula = replace(formula, varying=tuple(parser.varying), group_slopes=tuple(parser.group_slopes))
    _check_meaning(formula)
    return formula


def parse_expression(text: str) -> Formula:
    """Arithmetic on the variables' present values, as a formula of one plain term."""
    limits.require_at_most(len(text), limits.FORMULA_CHARACTERS, "characters in the expression", "Give it as a column.")
    tokens = tokens_of(text)
    _check_brackets(tokens)
    factor = parse_factor(tokens, lambda node: Factor(text, "plain", to_tree(node)))
    formula = Formula(text, None, ((factor,),), ())
    if formula.lags or factor.learns_from_values:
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
    if formula.response in formula.offset_variables or any(name in formula.keys for name in formula.past_counts):
        raise InputError(
            f"The counts {formula.response!r} are on both sides of the formula. Only earlier ones can be a term, as in "
            f"log1p(lag({formula.response}, 1))."
        )
    for name in {*formula.variables, *formula.offset_variables} - set(formula.past_counts):
        if re.fullmatch(r"nearby\(.*\)", name):
            raise InputError(f"{name}: nearby() takes the counts alone, as in log1p(lag(nearby(cases), 1)).")
    for factor in (*formula.varying, *(slope for slope, _ in formula.group_slopes)):
        if (factor,) not in formula.terms:
            raise InputError(
                f"The slopes of {factor.label} vary about their mean, so '- {factor.label}' cannot remove it."
            )
    for offset in formula.offsets:
        if any(node[0] in (*STANDARDISERS, "text") for node in walk(offset.tree)):
            raise InputError(f"{offset.label}: an offset takes plain arithmetic, without text, scale or center.")
        if lags_in(inputs_of(offset.tree)):
            raise InputError(f"{offset.label}: an offset cannot be lagged. Compute the exposure as a column.")


class TermParser:
    """Recursive descent. From loosest to tightest: ``+ -``, then ``* /``, then ``:``, then ``** ^``."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = tokens
        self.position = 0
        self.offsets: list[Factor] = []
        self.varying: dict[Factor, None] = {}
        self.group_slopes: dict[tuple[Factor, Factor], None] = {}

    def parse(self) -> list[Term]:
        terms = self._sum([()])
        if self._peek():
            raise self._unexpected()
        if any(factor.kind == "offset" for term in terms for factor in term):
            raise InputError("An offset must be added with '+', outside any brackets or interaction.")
        for term in terms:
            if len(term) > 1 and (penalised := [factor.label for factor in term if factor.is_penalised]):
                raise InputError(
                    f"{penalised[0]} cannot be part of an interaction. For a curve that differs between groups, write "
                    "ns(x, df=4):group. For the combinations of two groups, write (1 | a:b)."
                )
        return terms

    def _peek(self) -> str:
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def _accept(self, *wanted: str) -> str:
        token = self._peek()
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def _unexpected(self) -> InputError:
        before = " ".join(["~", *self.tokens[: self.position]][-4:])
        if not self._peek():
            return InputError(f"The formula ends too early, after {before!r}.")
        if self._peek() == "|":
            return InputError(f"'|' is not allowed after {before!r} in the formula. {_GROUPS}")
        return InputError(
            f"{self._peek()!r} is not allowed after {before!r} in the formula. Join terms with '+', put "
            "arithmetic inside I(), and write a name with spaces or punctuation in `backquotes`."
        )

    def _sum(self, terms: list[Term]) -> list[Term]:
        outermost = bool(terms)
        sign = self._accept("+", "-") or "+"
        while sign:
            if number := self._accept("0", "1"):
                if not outermost:
                    raise InputError(f"{number} stands inside brackets in the formula. Put arithmetic in I().")
                sign = "+" if (sign == "+") == (number == "1") else "-"
                operand = [()]
            else:
                operand = self._product()  # type: ignore[assignment]
            terms = self._combine(terms, sign, list(operand), outermost)
            sign = self._accept("+", "-")
        return terms

    def _combine(self, terms: list[Term], sign: str, operand: list[Term], outermost: bool) -> list[Term]:
        if len(operand) == 1 and [factor.kind for factor in operand[0]] == ["offset"]:
            if sign == "-" or not outermost or operand[0][0] in self.offsets:
                raise InputError(f"{operand[0][0].label} must be added once with '+', outside any brackets.")
            self.offsets.append(operand[0][0])
            return terms
        if sign == "+":
            return _distinct(terms + operand)
        removed = {frozenset(term) for term in operand}
        if absent := removed - {frozenset(term) for term in terms} - {frozenset()}:
            label = min(":".join(sorted(factor.label for factor in term)) for term in absent)
            raise InputError(
                f"'- {label}' removes a term that the formula does not have. Write a difference as I(a - b), "
                "and a name with a hyphen in `backquotes`."
            )
        return [term for term in terms if frozenset(term) not in removed]

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while operator := self._accept("*", "/"):
            right = self._interaction()
            if operator == "*":
                terms = _distinct(terms + right + _interact(terms, right))
            else:
                terms = _distinct(terms + _interact([sum(terms, ())], right))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self._accept(":"):
            terms = _interact(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        terms = base = self._atom()
        if self._accept("**", "^"):
            order = self._accept(*map(str, range(1, 10)))
            if len(base) == 1 or not order:
                raise InputError(
                    "In a formula, (a + b)**2 means the terms and their interactions, up to an order of 9. "
                    "For a power of a variable, write I(x**2)."
                )
            for _ in range(int(order) - 1):
                terms = _interact(terms, base)
        return terms

    def _atom(self) -> list[Term]:
        start = self.position
        is_varying = self.tokens[start : start + 2] == ["varying", "("] and bool(self._accept("varying"))
        if self._accept("("):
            before = len(self.group_slopes)
            terms = self._slopes() if is_varying else self._groups() if self._has_bar() else self._sum([])
            if not self._accept(")"):
                raise self._unexpected()
            self.varying |= dict.fromkeys(term[0] for term in terms if is_varying)
            is_added = self.tokens[start - 1 : start] in ([], ["+"]) and self._peek() in ("", "+", "-", ")")
            if (is_varying or len(self.group_slopes) > before) and not is_added:
                label = "".join(self.tokens[start : self.position])
                raise InputError(f"{label} must be added with '+', and cannot be part of an interaction.")
            return terms
        if self._peek() == "{":
            return [(parse_factor(["I", "(", *self._bracketed()[1:-1], ")"]),)]
        if not re.fullmatch(NAME, self._peek()):
            raise self._unexpected()
        name = self._accept(self._peek())
        return [(parse_factor([name, *(self._bracketed() if self._peek() == "(" else [])]),)]

    def _has_bar(self) -> bool:
        """Whether the brackets that were just opened hold a '|' of their own."""
        depth = 0
        for token in self.tokens[self.position :]:
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            if depth < 0 or (depth == 0 and token == "|"):
                return depth == 0
        return False

    def _groups(self) -> list[Term]:
        slopes = self._slopes() if not self._accept("1") or self._accept("+") else []
        if not self._accept("|") or self._peek() == "|":
            raise InputError(f"The formula has a random effect that is not allowed. {_GROUPS}")
        groups = [to_group(term) for term in self._product()]
        self.group_slopes |= dict.fromkeys((slope, group) for group in groups for (slope,) in slopes)
        return [*slopes, *((group,) for group in groups)]

    def _slopes(self) -> list[Term]:
        if self._peek() in ("0", "1", "-"):
            raise InputError(f"A slope that varies needs a variable, and a group keeps its own effect. {_GROUPS}")
        terms = self._sum([])
        for term in terms:
            if len(term) > 1 or term[0].kind != "plain":
                raise InputError(
                    f"Only a number can have a slope that varies, and {':'.join(each.label for each in term)} is not "
                    "one. Write a product as I(a * b), and a curve as several terms, such as x + I(x**2)."
                )
        return terms

    def _bracketed(self) -> list[str]:
        start = self.position
        depth = 0
        while depth or self.position == start:
            token = self._accept(self._peek())
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        return self.tokens[start : self.position]


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > limits.DESIGN_COLUMNS:
            raise InputError(
                f"The formula expands to more than the limit of {limits.DESIGN_COLUMNS} design columns. "
                "Use fewer terms or interactions."
            )
    return list(found.values())


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def parse_factor(tokens: list[str], translate: Callable[[ast.expr], Factor] = to_factor) -> Factor:
    """Parse with Python's grammar, in which stand-ins replace names such as `a b`, pop.total and class."""
    operations = sum(token in ("+", "-", "*", "/", "//", "%", "**", "^", "&", "|", "(") for token in tokens)
    limits.require_at_most(
        operations, limits.EXPRESSION_OPERATIONS, "operations in one term", "Compute the term as a column."
    )
    if "\\" in tokens:
        raise InputError(f"The term {''.join(tokens)[:200]} is not allowed in a formula: it has a backslash.")
    names: dict[str, str] = {}
    words = []
    for token in tokens:
        if re.fullmatch(NAME, token) and token not in ("True", "False"):
            bare = token.strip("`")
            plain = bare.isidentifier() and not keyword.iskeyword(bare) and bare not in ("TRUE", "FALSE")
            names[stand_in := f"v{len(names)}"] = bare if plain else token
            words.append(stand_in)
        else:
            words.append("**" if token == "^" else token)
    try:
        root = ast.parse(" ".join(words), mode="eval").body
        for node in ast.walk(root):
            if isinstance(node, ast.Name):
                node.id = names[node.id]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[node.arg]
            elif isinstance(node, ast.Attribute):
                node.attr = names[node.attr]
        return translate(root)
    except InputError:
        raise
    except (SyntaxError, ValueError, KeyError, RecursionError, MemoryError):
        raise InputError(
            f"The term {''.join(tokens)[:200]} is not allowed in a formula: it is not plain arithmetic. "
            "Write a name with spaces or punctuation in `backquotes`."
        ) from None
