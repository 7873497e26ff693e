"""The arithmetic inside a formula's terms, as plain trees that are interpreted and never executed.

A tree is a tuple ``(operation, *operands)``. Its leaves are ``("name", str)``, ``("number", float)`` and
``("text", str)``, and ``("name", str, steps)`` for an earlier value. Trees hold nothing but strings and numbers, so
they go to JSON and back.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sdalgcp_dask.errors import InputError

Tree = tuple[Any, ...]


def _keeping_nan(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent != 0:
        return base**exponent
    return _keeping_nan(np.power)(base, exponent)  # NumPy has nan ** 0 == 1 ** nan == 1


# Name in a formula: (function, number of arguments).
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "log": (np.log, 1),
    "log2": (np.log2, 1),
    "log10": (np.log10, 1),
    "log1p": (np.log1p, 1),
    "exp": (np.exp, 1),
    "expm1": (np.expm1, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tanh": (np.tanh, 1),
    "floor": (np.floor, 1),
    "ceil": (np.ceil, 1),
    "logit": (lambda p: np.log(p / (1 - p)), 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
}
STANDARDISERS = ("center", "scale")
WHOLE_TERMS = ("C", "poly", "bs", "ns", "smooth", "lags", "offset")
LONGEST_LAG = 400  # steps
NEARBY = "nearby({})"  # the name of the variable that holds the mean of the other regions' counts
_CALLS = ("I", "lag", "nearby", *WHOLE_TERMS, *STANDARDISERS, *FUNCTIONS)
_ALLOWED = f"It may use arithmetic, comparisons and {', '.join(_CALLS)}."
_ALIASES = {
    "factor": "C",
    "as.factor": "C",
    "standardize": "scale",
    "centre": "center",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": _power,
    **{symbol: _keeping_nan(compare) for symbol, compare in _COMPARISONS.items()},
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


def function_name(call: ast.Call) -> str:
    """The documented name of what is called, or the text of whatever else it is."""
    name = ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")
    return _ALIASES.get(name, name)


def to_tree(node: ast.expr) -> Tree:
    """Translate Python syntax, refusing all that is not listed here."""
    match node:
        case ast.Name(id="np.pi" | "numpy.pi"):
            return ("number", np.pi)
        case ast.Name(id="TRUE" | "FALSE" as truth):
            return ("number", float(truth == "TRUE"))
        case ast.Name(id=name):
            return ("name", name.strip("`"))
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return ("number", float(number))
        case ast.Constant(value=str() as text):
            return ("text", text)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return to_tree(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return ("*", ("number", -1.0), to_tree(operand))
        case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]) if type(op) in _SYMBOLS:
            return (_SYMBOLS[type(op)], to_tree(a), to_tree(b))
        case ast.Call():
            return _call_to_tree(node)
    raise InputError(f"{ast.unparse(node)} is not allowed in a formula. {_ALLOWED}")


def _call_to_tree(call: ast.Call) -> Tree:
    name = function_name(call)
    text = ast.unparse(call)
    if name in WHOLE_TERMS:
        raise InputError(f"{text} must be a term of its own in the formula, not inside another function.")
    if name == "lag":
        return _lag_to_tree(call)
    if name in ("s", "te", "ti"):
        raise InputError(f"The function {name}() is not allowed in a formula. For a penalised spline, write smooth(x).")
    if name not in (*FUNCTIONS, *STANDARDISERS, "I", "Q", "nearby"):
        raise InputError(f"The function {name}() is not allowed in a formula. {_ALLOWED}")
    wanted = FUNCTIONS[name][1] if name in FUNCTIONS else 1
    if call.keywords or len(call.args) != wanted:
        raise InputError(f"{text}: {name}() takes {'one argument' if wanted == 1 else 'two arguments'}.")
    operands = [to_tree(argument) for argument in call.args]
    if name == "Q" and operands[0][0] == "text":
        return ("name", operands[0][1])
    if name == "nearby":
        if operands[0][0] != "name":
            raise InputError(f"{text}: nearby() takes the counts alone, as in log1p(lag(nearby(cases), 1)).")
        return ("name", NEARBY.format(operands[0][1]), *operands[0][2:])
    return operands[0] if name in ("I", "Q") else (name, *operands)


def _lag_to_tree(call: ast.Call) -> Tree:
    match call:
        case ast.Call(args=[operand], keywords=[]):
            return shifted(to_tree(operand), 1)
        case (
            ast.Call(args=[operand, ast.Constant(steps)], keywords=[])
            | ast.Call(args=[operand], keywords=[ast.keyword("k" | "n", ast.Constant(steps))])
        ) if type(steps) is int:
            return shifted(to_tree(operand), steps)
    raise InputError(f"{ast.unparse(call)}: lag() takes a variable and a whole number of steps back, as in lag(x, 2).")


def is_leaf(tree: Tree) -> bool:
    return tree[0] in ("name", "number", "text")


def walk(tree: Tree) -> Iterator[Tree]:
    yield tree
    if not is_leaf(tree):
        for operand in tree[1:]:
            yield from walk(operand)


def names_in(*trees: Tree) -> tuple[str, ...]:
    """The variables, in order of first use."""
    return tuple(dict.fromkeys(node[1] for tree in trees for node in walk(tree) if node[0] == "name"))


def lagged(name: str, steps: int) -> str:
    """The key of a variable's value ``steps`` earlier."""
    return f"{name}[t-{steps}]" if steps else name


def _steps_of(leaf: Tree) -> int:
    return leaf[2] if len(leaf) > 2 else 0


def shifted(tree: Tree, steps: int) -> Tree:
    """The same arithmetic on the values of ``steps`` earlier."""
    if not is_leaf(tree):
        return (tree[0], *(shifted(operand, steps) for operand in tree[1:]))
    if tree[0] != "name" or steps == 0:
        return tree
    if (total := _steps_of(tree) + steps) > LONGEST_LAG:
        raise InputError(f"The lag of {tree[1]} is {total:,} steps, and the limit is {LONGEST_LAG}.")
    return ("name", tree[1], total)


def inputs_of(tree: Tree, steps: Iterable[int] = (0,)) -> set[tuple[str, int]]:
    """Each variable and lag that the tree reads, when it is evaluated at each of ``steps`` earlier."""
    return {(node[1], _steps_of(node) + step) for step in steps for node in walk(tree) if node[0] == "name"}


def lags_in(inputs: Iterable[tuple[str, int]]) -> dict[str, tuple[int, ...]]:
    """The steps above 0 of each variable that has any."""
    lags: dict[str, tuple[int, ...]] = {}
    for name, steps in sorted(set(inputs)):
        if steps:
            lags[name] = (*lags.get(name, ()), steps)
    return lags


def is_condition(tree: Tree) -> bool:
    return tree[0] in _COMPARISONS


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """The tree's value: an array, or a scalar if it has no variable. NaN passes through."""
    if tree[0] == "name":
        return values[lagged(tree[1], _steps_of(tree))]
    if tree[0] == "number":
        return np.float64(tree[1])
    with np.errstate(all="ignore"):
        return _OPERATIONS[tree[0]](*(evaluate(operand, values) for operand in tree[1:]))


def degree(tree: Tree, names: Collection[str]) -> float:
    """The tree's degree as a polynomial in the named variables; infinite if it is none."""
    if is_leaf(tree):
        return float(tree[0] == "name" and tree[1] in names)
    degrees = [degree(operand, names) for operand in tree[1:]]
    if not any(degrees) or tree[0] in ("+", "-"):
        return max(degrees)
    if tree[0] == "*" or (tree[0] == "/" and degrees[1] == 0):
        return sum(degrees)
    return np.inf
