"""The right of a formula, parsed into its terms and offsets."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable

from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.factors import Factor, to_factor, to_group

Term = tuple[Factor, ...]  # a product; the empty one is the intercept
NAME = r"`[^`]+`|[^\W\d][\w.]*"
_GROUPS = (
    "The only random effects are intercepts, written in brackets: (1 | group), (1 | a:b) or (1 | a/b). "
    "For a slope in each group, write x:C(group)."
)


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


class TermParser:
    """Recursive descent. From loosest to tightest: ``+ -``, then ``* /``, then ``:``, then ``** ^``."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = tokens
        self.position = 0
        self.offsets: list[Factor] = []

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
        if self._accept("("):
            terms = self._groups() if self._has_bar() else self._sum([])
            if not self._accept(")"):
                raise self._unexpected()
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
        if not (self._accept("1") and self._accept("|")) or self._peek() == "|":
            raise InputError(f"The formula has a random effect that is not allowed. {_GROUPS}")
        return [(to_group(term),) for term in self._product()]

    def _bracketed(self) -> list[str]:
        start = self.position
        depth = 0
        while depth or self.position == start:
            token = self._accept(self._peek())
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        return self.tokens[start : self.position]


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
