"""The fits that a workflow asks for, with their input read and checked."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sdalgcp_dask.api.fit_groups import Group, failures
from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.side_by_side import Order, fit_side_by_side
from sdalgcp_dask.api.stored_fits import fit_into_store
from sdalgcp_dask.api.value_names import file_labels
from sdalgcp_dask.cli.outputs import Member
from sdalgcp_dask.cli.workflow import Model, Workflow
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.held_notes import HeldNotes
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.spellings import spelling_of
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
        self.members.append(Member(model.name, model.name))

    def _add_values(self, model: Model, store: Store, overwrite: bool) -> None:
        group = Group(str(model.each), model.arguments, store, model.control, model.name, overwrite)
        self.groups[model.name] = group
        self.orders += group.orders
        values = group.reader.values
        for value, text in zip(values, file_labels(values), strict=True):
            label = value if len(self.models) == 1 else f"{model.name}: {value}"
            self.members.append(Member(model.name, label, text, spelling_of(value)))
