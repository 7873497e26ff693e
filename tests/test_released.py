"""What a release offered stays: names, arguments with their places and defaults, flags and workflow keys.

Run this file as a script to add the present interface to the record. It never removes a line.
"""

import argparse
import inspect
from dataclasses import fields
from pathlib import Path

import sdalgcp_dask as sda
from sdalgcp_dask.api.kriging import Kriging
from sdalgcp_dask.cli import entry, workflow
from sdalgcp_dask.cli.outputs import Outputs
from sdalgcp_dask.execution.cluster_settings import Tls
from sdalgcp_dask.simulation.studies import Simulation, Truth

RECORD = Path(__file__).with_name("released.txt")


def arguments(label, function):
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        if given.name != "self":
            yield f"{label}({given.name})"
            if given.kind is given.POSITIONAL_OR_KEYWORD:
                yield f"{label}({given.name}) at {place}"
            if given.default is not given.empty:
                plain = isinstance(given.default, str | int | float | tuple | None)
                yield f"{label}({given.name}) " + (f"= {given.default!r}" if plain else "is optional")


def python_names():
    for name in sda.__all__:
        yield name
        if inspect.isfunction(value := getattr(sda, name)) or value is sda.Control:
            yield from arguments(name, value)
    for kind in (sda.Fit, Kriging, Simulation, Truth):
        for name in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
            if not name.startswith("_"):
                yield (label := f"{kind.__name__}.{name}")
                if inspect.isfunction(member := getattr(kind, name, None)):
                    yield from arguments(label, member)


def flags():
    (commands,) = (action for action in entry._parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (f"sdalgcp {command} {flag}" for flag in action.option_strings or [action.dest])


def workflow_keys():
    yield from (f"workflow {key}" for key in workflow._TOP_KEYS)
    for kind, keys in workflow._CLUSTER_KEYS.items():
        yield from (f"workflow cluster {kind} {key}" for key in ("kind", *keys))
    for section, kind in (("output", Outputs), ("tls", Tls)):
        yield from (f"workflow {section} {field.name}" for field in fields(kind))


def offered():
    return {*python_names(), *flags(), *workflow_keys()}


def test_everything_released_is_still_offered():
    released = set(RECORD.read_text().splitlines())
    assert "fit(formula) at 0" in released
    assert sorted(released - offered()) == []


def test_everything_offered_is_on_record():
    assert sorted(offered() - set(RECORD.read_text().splitlines())) == [], "run python tests/test_released.py"


if __name__ == "__main__":
    RECORD.touch()
    RECORD.write_text("".join(f"{line}\n" for line in sorted(offered() | set(RECORD.read_text().splitlines()))))
