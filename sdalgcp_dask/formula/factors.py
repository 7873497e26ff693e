"""One factor of a formula's term: a variable, or a call with its options."""

import ast
from dataclasses import dataclass, field
from typing import Any

from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.expressions import STANDARDISERS, Tree, function_name, names_in, shifted, to_tree, walk

# For each function: the options in positional order, with the types that they take.
_OPTIONS: dict[str, dict[str, tuple[type, ...]]] = {
    "offset": {},
    "C": {"ref": (str, int, float), "levels": (list,)},
    "poly": {"degree": (int,), "raw": (bool,)},
    "bs": {"df": (int,), "knots": (list,), "degree": (int,)},
    "ns": {"df": (int,), "knots": (list,)},
    "smooth": {"k": (int,), "period": (int, float)},
    "lags": {"first": (int,), "last": (int,), "df": (int,), "knots": (list,), "lag_df": (int,), "lag_knots": (list,)},
}
_OPTION_ALIASES = {"reference": "ref", "base": "ref", "contrasts": "ref"}
_TREATMENT = ("contr.treatment", "Treatment")


@dataclass(frozen=True)
class Factor:
    """``kind`` is "plain", "group" or the function around ``tree``. A group's tree is ``(":", *variables)``."""

    label: str
    kind: str = field(compare=False)
    tree: Tree = field(compare=False)
    options: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def steps(self) -> range:
        """The lags at which the tree is evaluated."""
        return range(self.options.get("first", 0), self.options.get("last", 0) + 1)

    @property
    def is_line(self) -> bool:
        """Whether its effect is a straight line in the tree's value, at each lag."""
        return self.kind == "plain" or (self.kind == "lags" and self.options.keys().isdisjoint({"df", "knots"}))

    @property
    def learns_from_values(self) -> bool:
        """Whether the data give it levels, knots, a centre or a scale."""
        return not self.is_line or any(node[0] in STANDARDISERS for node in walk(self.tree))

    @property
    def is_categorical(self) -> bool:
        return self.kind in ("C", "group")

    @property
    def is_penalised(self) -> bool:
        return self.kind in ("smooth", "group")

    @property
    def variance_name(self) -> str:
        """The parameter that is the variance of a penalised factor's coefficients."""
        return f"sigma2[{self.options.get('of', self.label)}]"


def to_group(variables: tuple[Factor, ...]) -> Factor:
    """The term ``(1 | a:b)``, from its factors ``a`` and ``b``."""
    name = ":".join(factor.label for factor in variables)
    if any(factor.kind not in ("plain", "C") or factor.options for factor in variables):
        raise InputError(f"(1 | {name}): a group is a column, or several joined by ':'.")
    return Factor(f"(1 | {name})", "group", (":", *(factor.tree for factor in variables)), {"of": name})


def to_factor(node: ast.expr) -> Factor:
    label = node.id.strip("`") if isinstance(node, ast.Name) else ast.unparse(node)
    if isinstance(node, ast.Call) and (kind := function_name(node)) in _OPTIONS:
        if not node.args:
            raise InputError(f"{label} needs a variable as its first argument.")
        factor = Factor(label, kind, to_tree(node.args[0]), _read_options(node, kind, label))
    else:
        factor = Factor(label, "plain", to_tree(node))
    if factor.kind != "offset" and not names_in(factor.tree):
        raise InputError(f"The term {label} has no variable. Write a name with spaces in `backquotes`.")
    shifted(factor.tree, factor.steps[-1])  # refuses a lag past the limit
    return factor


def _read_options(call: ast.Call, kind: str, label: str) -> dict[str, Any]:
    known = _OPTIONS[kind]
    given = list(zip([*known, *[None] * len(call.args)], call.args[1:], strict=False))
    given += [(_OPTION_ALIASES.get(word.arg or "", word.arg), word.value) for word in call.keywords]
    options: dict[str, Any] = {}
    for name, node in given:
        if name not in known or name in options:
            takes = f"a variable and the options {', '.join(known)}, once each" if known else "one argument"
            raise InputError(f"{label}: {kind}() takes {takes}.")
        if name == "ref" and ast.unparse(node).removesuffix("()") in _TREATMENT:
            continue
        options[name] = _literal(node, label)
        if not isinstance(options[name], known[name]):
            raise InputError(f"{label}: {name} cannot be {options[name]!r}.")
    if not 1 <= options.get("degree", 1) <= limits.POLYNOMIAL_DEGREE:
        raise InputError(f"{label}: the degree must be from 1 to the limit of {limits.POLYNOMIAL_DEGREE}.")
    limits.require_at_most(options.get("df", 0), limits.DESIGN_COLUMNS, "design columns", f"Simplify {label}.")
    if kind in ("bs", "ns") and ("df" in options) == ("knots" in options):
        raise InputError(f"{label}: give either df or knots, as in {kind}(x, df=4).")
    if not all(isinstance(knot, int | float) for knot in [*options.get("knots", ()), *options.get("lag_knots", ())]):
        raise InputError(f"{label}: the knots must be numbers.")
    if kind == "smooth":
        _check_smooth(options, label)
    if kind == "lags":
        _check_lags(options, label)
    return options


def _check_smooth(options: dict[str, Any], label: str) -> None:
    if options.get("period", 1) <= 0:
        raise InputError(f"{label}: the period must be positive.")
    fewest = 4 if "period" in options else 3
    if options.get("k", fewest) < fewest:
        raise InputError(f"{label}: k, the number of knots, must be at least {fewest}.")
    limits.require_at_most(options.get("k", 0), limits.DESIGN_COLUMNS, "design columns", f"Simplify {label}.")


def _check_lags(options: dict[str, Any], label: str) -> None:
    if not 0 <= options.get("first", -1) <= options.get("last", -1):
        raise InputError(f"{label}: give the first and the last lag, from 0 upwards, as in lags(x, 0, 3).")
    for prefix in ("", "lag_"):
        if f"{prefix}df" in options and f"{prefix}knots" in options:
            raise InputError(f"{label}: give either {prefix}df or {prefix}knots, not both.")
        if options.get(f"{prefix}df", 1) < 1:
            raise InputError(f"{label}: {prefix}df must be at least 1.")
    count = options["last"] - options["first"] + 1
    width = len(options["lag_knots"]) + 2 if "lag_knots" in options else options.get("lag_df", 1)
    if width > count:
        raise InputError(f"{label}: the spline in the lag has {width} columns, but there are only {count} lags.")


def _literal(node: ast.expr, label: str) -> Any:
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return number
        case ast.Name(id="TRUE" | "FALSE" as truth):
            return truth == "TRUE"
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()) as operand):
            return -_literal(operand, label)
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(ast.Name(id="c"), items, []):
            values = [_literal(item, label) for item in items]
            if not any(isinstance(value, list) for value in values):
                return values
        case ast.Call(ast.Name(id=name), [level], []) if name in _TREATMENT:
            return _literal(level, label)
        case ast.Call(ast.Name(id=name), [], [ast.keyword("base" | "reference", level)]) if name in _TREATMENT:
            return _literal(level, label)
    raise InputError(
        f"{label}: {ast.unparse(node)} is not allowed as an option. Write a number, quoted text or a list."
    )
