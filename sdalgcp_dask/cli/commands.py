"""The commands that fit. Results go to standard output, and progress to standard error."""

import sys
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.many.each import Group, failures, file_labels
from sdalgcp_dask.api.many.side_by_side import Order, fit_side_by_side
from sdalgcp_dask.api.stored_fits import fit_into_store
from sdalgcp_dask.cli.entry import FAILED, NOT_CONVERGED, REFUSED
from sdalgcp_dask.cli.outputs import Faults, Member, read_outputs
from sdalgcp_dask.cli.workflow import Model, Workflow, read_workflow
from sdalgcp_dask.cli.workflow_values import ValueReader
from sdalgcp_dask.errors import HeldNotes, InputError, first_few, number
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.execution.progress import Progress
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.simulation.studies import simulate
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.store import Store


@dataclass
class Results:
    fits: dict[Member, Fit] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    is_refusal: bool = True  # whether the input is to blame for every failure


class Work:
    """``members`` and ``orders`` have an entry for each fit."""

    def __init__(self, workflow: Workflow, overwrite: bool = False) -> None:
        self.models = workflow.models
        self.members: list[Member] = []
        self.orders: list[Order] = []
        self.groups: dict[str, Group] = {}
        self._requests: dict[str, Request] = {}
        temporary = Store.open(None)
        for model in self.models:
            add = self._add_model if model.each is None else self._add_values
            add(model, model.store or temporary, overwrite or model.overwrite)
            workflow.outputs.check_against(model.name, self.example(model), model.arguments)
        self.outputs = replace(workflow.outputs, overwrite=overwrite)
        self.outputs.check_files(self.members)
        if len({(order.store, order.name) for order in self.orders}) < len(self.orders):
            raise InputError("Two of the models would be stored under one name. Rename one.")

    def example(self, model: Model) -> Request:
        """The model's input, which with ``each`` is that of the first value that can be read."""
        if model.each is None:
            return self._requests[model.name]
        reader = self.groups[model.name].reader
        faults = []
        for position in range(len(reader.values)):
            try:
                return reader.read(position, HeldNotes())
            except InputError as error:
                faults.append(f"{reader.column} = {reader.values[position]!r}: {error}")
        raise InputError(f"No value of {reader.column!r} can be fitted. For {faults[0]}")

    def fit(self, client: Any) -> Results:
        if len(self.orders) == 1 and not self.groups:
            (order,) = self.orders
            runner = Runner(order.store, order.control, client)
            fitted = fit_into_store(runner, order.read(), order.name, order.overwrite, order.arguments)
            return Results({self.members[0]: fitted})
        outcomes = dict(zip(self.members, fit_side_by_side(self.orders, client), strict=True))
        fits = {member: outcome for member, outcome in outcomes.items() if isinstance(outcome, Fit)}
        is_refusal = all(isinstance(outcome, Fit | InputError) for outcome in outcomes.values())
        return Results(fits, list(self._failures(outcomes)), is_refusal)

    def _failures(self, outcomes: dict[Member, Fit | Exception]) -> Iterator[str]:
        for model in self.models:
            own = [outcome for member, outcome in outcomes.items() if member.model == model.name]
            if model.each is not None:
                heading = f"{model.name}: " if len(self.models) > 1 else ""
                yield from (heading + sentence for sentence in failures(self.groups[model.name].gather(own)))
            elif isinstance(own[0], Exception):
                yield f"There is no fit for the model {model.name}. {own[0]}"

    def _add_model(self, model: Model, store: Store, overwrite: bool) -> None:
        request = model.read()
        self._requests[model.name] = request
        read = partial(self._requests.pop, model.name)
        self.orders.append(Order(model.name, read, request.notes, model.arguments, store, model.control, overwrite))
        self.members.append(Member(model.name, model.name, outcomes=_outcomes_of(request)))

    def _add_values(self, model: Model, store: Store, overwrite: bool) -> None:
        group = Group(str(model.each), model.arguments, store, model.control, model.name, overwrite)
        self.groups[model.name] = group
        self.orders += group.orders
        values = group.reader.values
        for order, value, text in zip(group.orders, values, file_labels(values), strict=True):
            outcomes: tuple[str, ...] = ()
            with suppress(InputError):  # The fit will say why.
                outcomes = _outcomes_of(order.read()) if model.arguments.get("outcomes") else ()
            label = value if len(self.models) == 1 else f"{model.name}: {value}"
            self.members.append(Member(model.name, label, text, spelling_of(value), outcomes))


def _outcomes_of(request: Request) -> tuple[str, ...]:
    return tuple(file_labels([each.outcome for each in request.together])) if request.partners else ()


def _cluster(settings: ClusterSettings, given: Namespace) -> ClusterSettings:
    """A flag takes the place of the file's ``[cluster]``, so that one file runs anywhere."""
    if given.scheduler or given.scheduler_file:
        kept = ClusterSettings(kind="address", tls=settings.tls, timeout=settings.timeout)
        return replace(kept, address=given.scheduler, scheduler_file=given.scheduler_file)
    if given.workers is None:
        return settings
    local = settings if settings.kind == "local" else ClusterSettings(kind="local")
    return replace(local, workers=given.workers) if given.workers else ClusterSettings()


def run(given: Namespace) -> int:
    workflow = read_workflow(given.workflow)
    log = Progress(workflow.models[0].control.progress).log
    cluster = _cluster(workflow.cluster, given)
    for model in workflow.models:
        Store.open(model.store)
    # Input is checked before a cluster is asked for, except where every task of an allocation runs this.
    work = None if cluster.kind == "slurm-allocation" else Work(workflow, given.overwrite)
    with connect(cluster, log) as client:
        work = work or Work(workflow, given.overwrite)
        results = work.fit(client)
        for member, fitted in results.fits.items():
            heading = f"== {member.label} ==\n" if len(work.members) > 1 or work.groups else ""
            print(f"{heading}{copy(fitted).summary()}\n", flush=True)
        faults = work.outputs.write(work.members, results.fits, log)
    if results.fits and not work.groups and any(output.key == "comparison" for output in workflow.outputs.wanted):
        _print_comparison({member.label: fitted for member, fitted in results.fits.items()})
    return _status(results, faults)


def _print_comparison(fits: dict[Hashable, Fit]) -> None:
    with suppress(InputError):  # The file's refusal says why.
        print(compare(fits).to_string(float_format="{:.2f}".format))


def _status(results: Results, faults: Faults) -> int:
    """The faults come last, so that they are not lost among the summaries."""
    stuck = dict.fromkeys(faults.unconverged)
    unconverged = [f"Did not converge: {first_few(stuck, 20)}."] if stuck and len(results.fits) > 1 else []
    for message in (*unconverged, *results.failures, *faults.refusals):
        print(f"sdalgcp: {message}", file=sys.stderr)
    if results.failures or faults.refusals:
        return REFUSED if results.is_refusal else FAILED
    return NOT_CONVERGED if stuck else 0


def demo(given: Namespace) -> int:
    if given.regions < 10:
        raise InputError("The demo needs at least 10 regions.")
    out = Path(given.out).expanduser()
    log = Progress(True).log
    store = out / "demo.zarr"
    files = {"regions": "regions.gpkg", "map": "map.png", "surface": "surface.tif", "report": "report.html"}
    atlas = {"path": "atlas.html", "unit": "people", "source": "Simulated data"}
    wanted = {**files, "atlas": atlas, "thresholds": [1.5], "title": "A simulated country"}
    outputs = replace(read_outputs(ValueReader(store), wanted), overwrite=given.overwrite)
    member = Member("default", "default")
    outputs.check_files([member])
    Store.open(store)
    log(f"Simulating a country of {given.regions:,} regions")
    simulation = simulate(given.regions, seed=1)
    with connect(ClusterSettings(kind="local", workers=2), log) as client:
        fitted = fit(**simulation.arguments, control=Control(progress=True), store=store, overwrite=True, client=client)
        faults = outputs.write([member], {member: fitted}, log)
    table = fitted.params.assign(truth=simulation.truth.params)[["truth", "estimate", "se", "lower", "upper"]]
    print(table.map(number).to_string(col_space=10))
    for message in fitted.warnings:
        print(f"Warning: {message}")
    print(f"\nThe store and the maps are in {out}")
    if not faults.refusals:
        print(f"Open the atlas in a browser: {(out / 'atlas.html').absolute().as_uri()}")
    return _status(Results({member: fitted}), faults)
