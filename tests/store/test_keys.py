"""A released script, run again on its own store, reuses its fits, whatever options have been added since."""

import json
from dataclasses import dataclass, replace

import pytest
from stores.released_calls import calls

import sdalgcp_dask as sda
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.options import Options
from sdalgcp_dask.store.keys import fingerprint

CALLS = calls()


@pytest.fixture
def no_tasks(monkeypatch):
    def refuse(runner, label, *arguments, **options):
        pytest.fail(f"The stage {label} ran.")

    for method in ("stage", "put", "map"):
        monkeypatch.setattr(Runner, method, refuse)


def current(store, name):
    return json.loads((store / "fits" / name / "zarr.json").read_text())["attributes"]["current"]


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_reuses_its_fit_and_runs_no_task(name, released, no_tasks):
    function, arguments = CALLS[name]
    version = current(released, name)
    before = sda.open_fit(released, name).params
    assert function(**arguments, store=released, name=name).params.equals(before)
    assert current(released, name) == version


@pytest.mark.parametrize(("call", "name"), [("quoted", "spaced"), ("spaced", "quoted")])
def test_spaces_inside_quotes_make_another_fit(call, name, released):
    function, arguments = CALLS[call]
    with pytest.raises(sda.StoreError, match="already holds a fit named"):
        function(**arguments, store=released, name=name)


def test_spaces_count_inside_quotes_and_nowhere_else():
    def key(formula):
        return sda.fit(**CALLS["quoted"][1] | {"formula": formula, "spatial": False}).provenance["fingerprint"]

    assert key('cases ~ I(kind == "ab")') == key('cases~I( kind=="ab" )') != key('cases ~ I(kind == "a b")')


def test_a_new_option_changes_the_key_only_when_it_is_used():
    @dataclass(frozen=True)
    class Grown(Options):
        novelty: int = 3

    assert fingerprint(Grown(nugget=True)) == fingerprint(Options(nugget=True))
    assert fingerprint(replace(Grown(), novelty=4)) != fingerprint(Options())


def test_a_new_setting_at_its_default_reuses_a_released_fit(released, no_tasks):
    @dataclass(frozen=True, kw_only=True)
    class Grown(sda.Control):
        novelty: int = 3

    function, arguments = CALLS["defaults"]
    assert function(**arguments, control=Grown(), store=released, name="defaults").converged
