"""What a release offered stays: names, arguments with their places and defaults, flags, workflow keys and results.

Run this file as a script to add the present interface to the record. It never removes a line.
"""

import argparse
import inspect
from dataclasses import fields
from functools import cache
from pathlib import Path

import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.api.kriging import Kriging
from sdalgcp_dask.cli import entry, output_table, workflow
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
    yield from (f"workflow output {key}" for key in output_table.KEYS)
    yield from (f"workflow tls {field.name}" for field in fields(Tls))


def fit_results(label, fit, regions):
    yield f"{label}.predict", fit.predict([1.2])
    yield f"{label}.predict_surface", fit.predict_surface(2000, thresholds=[1.2])
    yield f"{label}.predict_at", fit.predict_at(regions.centroid, [1.2])
    yield f"{label}.aggregate", fit.aggregate(sda.partition(regions, 2, 2), [1.2])
    yield f"{label}.sample", fit.sample()
    yield f"{label}.residuals", fit.residuals()
    yield f"{label}.check", fit.check()
    yield f"{label}.profile", fit.profile([1000, 2000, 4000])
    yield f"{label}.params", fit.params
    yield f"{label}.to_geodataframe", sda.to_geodataframe(fit.predict([1.2]))


def results():
    control = sda.Control(points_per_region=9, draws=20)
    study = sda.simulate(30)
    regions = study.regions
    fit = sda.fit(**study.arguments, control=control)
    yield from fit_results("fit", fit, regions)
    yield from fit_results("fit_in_time", sda.fit(**sda.simulate(30, times=2).arguments, control=control), regions)
    pattern = sda.fit_points("~ 1", regions.representative_point(), regions, resolution=2000, control=control)
    yield from fit_results("fit_points", pattern, regions)
    strata = sda.simulate(30, times=4, strata={"young": 1, "old": 3})
    stratified = sda.fit(**strata.arguments, spatial=False, control=control)
    yield "strata.predict", stratified.predict(standard={"young": 1, "old": 1}, counts=True)
    yield "strata.baselines", stratified.baselines
    yield "strata.effect", stratified.effect("x1")
    yield "strata.effects", stratified.effects()
    yield "strata.scenario", stratified.scenario({"x1": 0})
    yield "strata.cross_validate", stratified.cross_validate(2)
    yield "strata.backtest", stratified.backtest(stratified.predict()["time"].to_numpy()[2:3])
    kriging = sda.krige(regions, "x1", control=control)
    yield "krige.params", kriging.params
    yield "krige.predict", kriging.predict(regions.centroid)
    yield "krige.predict_surface", kriging.predict_surface(2000)
    yield "candidate_points", sda.candidate_points(regions, control=control)
    yield "correlation", sda.correlation(regions, [1000, 2000], control=control).to_dataset()
    yield "compare", sda.compare({"only": fit})
    yield "partition", sda.partition(regions, 2, 2)


def result_names():
    for label, result in results():
        if isinstance(result, xr.Dataset):
            for name, variable in result.variables.items():
                yield f"result {label}: {name}({', '.join(variable.dims)})"
        else:
            yield from (f"result {label}: column {name}" for name in result.columns)


@cache
def offered():
    return {*python_names(), *flags(), *workflow_keys(), *result_names()}


def test_everything_released_is_still_offered():
    released = set(RECORD.read_text().splitlines())
    assert "fit(formula) at 0" in released
    assert "result fit.predict: exceedance(region, threshold)" in released
    assert sorted(released - offered()) == []


def test_everything_offered_is_on_record():
    assert sorted(offered() - set(RECORD.read_text().splitlines())) == [], "run python tests/test_released.py"


if __name__ == "__main__":
    RECORD.touch()
    RECORD.write_text("".join(f"{line}\n" for line in sorted(offered() | set(RECORD.read_text().splitlines()))))
