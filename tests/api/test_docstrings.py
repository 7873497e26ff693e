"""Everything public has real types, a full docstring and an example that runs."""

import doctest
import inspect
import re
from typing import Any, get_args, get_origin

import matplotlib.pyplot as plt
import pytest

import sdalgcp_dask as sda


def public():
    for name in sda.__all__:
        value = getattr(sda, name)
        if inspect.isclass(value) and issubclass(value, BaseException):
            continue
        yield name, value
        if inspect.isclass(value):
            members = inspect.getmembers(value, inspect.isfunction)
            yield from ((f"{name}.{member}", method) for member, method in members if not member.startswith("_"))


PUBLIC = dict(public())
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


def sections(value):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def holds_any(annotation):
    if isinstance(annotation, str):
        return bool(re.search(r"\bAny\b", annotation))
    if getattr(get_origin(annotation), "__module__", "").startswith("numpy"):
        return False  # NumPy spells an array's shape and precision with Any.
    return annotation is Any or any(map(holds_any, get_args(annotation)))


def faults(function):
    """What a function's signature and docstring lack."""
    found = sections(function)
    arguments = {name: given for name, given in inspect.signature(function).parameters.items() if name != "self"}
    headings = re.findall(r"^(\S.*?)(?: :.*)?$", found.get("Parameters", ""), flags=re.MULTILINE)
    described = {name.strip(" *") for heading in headings for name in heading.split(",")}
    yield from (f"{name} is not described" for name in arguments if name not in described)
    yield from (f"{name} is no argument" for name in described - arguments.keys())
    for name, given in arguments.items():
        if given.annotation is given.empty or holds_any(given.annotation):
            yield f"{name} has no real type"
    if inspect.isfunction(function) and not found.get("Returns", "").strip():
        yield "no Returns"
    if ">>>" not in found.get("Examples", ""):
        yield "no Examples"


def test_the_check_finds_each_fault():
    def careless(a, b: "Any | None", c: dict[str, Any] | None):
        """Do something.

        Parameters
        ----------
        a, b, d : int
            Not c.
        """

    assert list(faults(careless)) == [
        "c is not described",
        "d is no argument",
        "a has no real type",
        "b has no real type",
        "c has no real type",
        "no Returns",
        "no Examples",
    ]
    assert {"fit", "simulate", "Kriging.predict", "Fit.predict"} <= set(FUNCTIONS)


@pytest.mark.parametrize("name", [*FUNCTIONS, "Control"])
def test_arguments_are_typed_and_described(name):
    assert list(faults(PUBLIC[name])) == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0, "".join(report)
