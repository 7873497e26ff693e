"""The one path of every fit: reuse it if it is stored, else run the stages and the driver, and publish it whole."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sdalgcp_dask.core.machine import return_freed_memory
from sdalgcp_dask.errors import InputError, Notes, StoreError, StoreOutageError
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.estimation import estimate_study
from sdalgcp_dask.fitting.plan import Plan, plan_fit, require_room_to_fit
from sdalgcp_dask.fitting.preparation import check_early, prepare
from sdalgcp_dask.fitting.stored.identity import METHOD, FitIdentity, name_taken
from sdalgcp_dask.fitting.stored.migration import todays_facts
from sdalgcp_dask.fitting.stored.record import (
    describe_inputs,
    gathered,
    input_record,
    stages_of,
    with_outcomes,
    with_reading,
)
from sdalgcp_dask.fitting.stored.updates import Start, start_from
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.posterior.study import Study, joined
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.layers.cubes import raster_key
from sdalgcp_dask.stages.regions.polygons import store_outlines
from sdalgcp_dask.store.claims import Claims, held_claims
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.store import ASIDE, UNCONVERGED, Store, check_name, unless_damaged

_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Job:
    """A fit that the store lacks."""

    name: str
    identity: FitIdentity
    replaces: bool  # whether it may take the place of one of that name, of today's method


@dataclass(frozen=True)
class Prepared:
    """A fit whose stages are stored. Its optimiser needs nothing else, so it may run on a worker."""

    name: str
    replaces: bool
    study: Study
    outlines: Stage
    given: Record  # what the fit's record says of the input
    start: Start | None


def open_runner(store: Any, control: Control | None, client: Any, storage_options: Any = None) -> Runner:
    control = checked_control(control)
    return Runner(Store.open(store, storage_options=storage_options), control, client)


def checked_control(control: object) -> Control:
    if control is not None and not isinstance(control, Control):
        raise InputError(f"control must be an sda.Control, not a {type(control).__name__}.")
    return control or Control()


def plan_job(runner: Runner, request: Request) -> Plan:
    designs = []
    for own in request.together:
        with own.named():
            designs.append(check_early(own))
    return plan_fit(request, runner.control, runner.threads, designs[0])


def run_job(
    runner: Runner, request: Request, name: str, overwrite: bool, arguments: Mapping[str, Any] | None = None
) -> tuple[str, Record]:
    """The fit, and the name that it has in the store. One that is reused has the fact ``reused``.

    ``arguments`` holds the inputs as they were given.
    """
    # Recognising a stored fit can take tasks, which a read-only store sends to scratch space.
    with held_claims(runner.store, "run-", may_divert=True) as claims:
        runner.claims = claims
        found = recognise(runner, request, name, overwrite, arguments or {})
        if isinstance(found, Record):
            # A run that was killed just after it published may have left the index behind.
            runner.store.refresh_index()
            record = found
        else:
            name, record = _fit(runner, found, arguments or {})
    runner.claims = Claims.of_fit(runner.store, record.attrs["fingerprint"])
    return name, record


def _fit(runner: Runner, job: Job, arguments: Mapping[str, Any]) -> tuple[str, Record]:
    notes = job.identity.request.notes
    return_freed_memory()  # by the readers
    try:
        with one_blas_thread(unless=gains_from_blas_threads(job.identity.plan)):
            record = optimise(runner, prepare_job(runner, job, arguments), notes)
    finally:
        runner.clear_own_cache()
    name, current = publish(runner.store, job.name, record, job.replaces, notes)
    if current.attrs["fingerprint"] != job.identity.key:
        raise name_taken(runner.store.location, name, todays_facts(current.attrs), job.identity)
    return name, record


def gains_from_blas_threads(plan: Plan) -> bool:
    """The dense engine does. Elsewhere they fight the driver's own."""
    return plan.neighbours is None and plan.regions * plan.times > 1000


def check_naming(name: object, overwrite: object) -> None:
    check_name(name)
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite must be True or False, not {overwrite!r}.")


def recognise(
    runner: Runner, request: Request, name: str, overwrite: bool, arguments: Mapping[str, Any]
) -> Record | Job:
    """The stored fit of these inputs, or else the job that makes it."""
    check_naming(name, overwrite)
    plan = plan_job(runner, request)
    store = runner.store
    # A stored fit needs no room, but recognising one takes a pass over the rasters.
    if is_new := name not in store.fit_names():
        require_room_to_fit(runner, plan)
    keys = _once(runner, request.layers, lambda: _raster_keys(runner, request, plan))
    identity = FitIdentity(request, runner.control, plan, keys, arguments.get("table") is not None)
    stored, replaces = _stored_fit(store, name, identity, overwrite)
    if stored is not None:
        runner.log(f"The store already holds the fit {name!r} of these inputs, so it is reused")
        for message in stored.attrs["warnings"]:
            request.notes.add(message)
        return Record(stored.arrays, stored.attrs | {"reused": True}, stored.dims)
    if not is_new:
        require_room_to_fit(runner, plan)
    for path in (f"fits/{name}", f"checkpoints/{_checkpoint_key(identity.key)}"):
        runner.claims.add(path, runner.log)
    if store.scratch is not None:
        raise StoreError(f"The store {store.location} cannot be written, and holds no whole fit {name!r} to reuse.")
    return Job(name, identity, replaces)


def _raster_keys(runner: Runner, request: Request, plan: Plan) -> dict[str, str]:
    """The workers are checked first, since they read the rasters."""
    rasters = request.layers.all_rasters
    check_workers(runner, [file.path for raster in rasters for file in raster.files])
    return {raster.name: raster_key(runner, raster, plan.runs[raster.name]) for raster in rasters}


def _once(runner: Runner, source: object, make: Callable[[], _Made]) -> _Made:
    """In a batch, what was last made of this very object is not made again."""
    done = {} if runner.done is None else runner.done
    kind: type = type(source)
    if kind not in done or done[kind][0] is not source:
        done[kind] = (source, make())
    return done[kind][1]


def prepare_job(runner: Runner, job: Job, arguments: Mapping[str, Any]) -> Prepared:
    identity = job.identity
    request = identity.request
    studies, records = [], []
    for own in request.together:
        with _refusing_breakdowns(), own.named():
            study = replace(prepare(runner, own, identity.plan, identity.raster_keys), outcome=own.outcome)
        studies.append(study)
        records.append(with_reading(input_record(identity, own, study), own.data, study.design, arguments))
        records[-1].attrs["inputs"] = describe_inputs(request, identity.parts, arguments)
    outlines = _once(runner, request.data.regions, lambda: store_outlines(runner, request.data.regions))
    study, given = joined(studies)[0], gathered(records)
    start = None
    with unless_damaged():
        start = start_from(runner.store.read_fit(job.name) if job.replaces else None, study, given)
    given.attrs["started_from"] = start and start.fingerprint
    return Prepared(job.name, job.replaces, study, outlines, given, start)


def optimise(runner: Runner, prepared: Prepared, notes: Notes) -> Record:
    key = _checkpoint_key(prepared.given.attrs["fingerprint"])
    with _refusing_breakdowns():
        outcomes = estimate_study(runner, prepared.study, prepared.outlines, key, notes, prepared.start)
        return with_outcomes(prepared.given, runner, outcomes, notes)


def publish(store: Store, name: str, record: Record, replaces: bool, notes: Notes) -> tuple[str, Record]:
    """Returns the name that the fit went under, and the fit that now has it: another run's, if that came first."""
    before = _facts_if_whole(store, name)
    is_outdated = before is not None and before["method"] < METHOD
    replaces = replaces or is_outdated
    if replaces and before is not None and before["converged"] and not record.attrs["converged"]:
        notes.add(
            f"The store keeps its earlier fit {name!r}, because this one did not converge. "
            f"This one is there as {name + UNCONVERGED!r} until the next prune."
        )
        name += UNCONVERGED
    elif before is not None and is_outdated:
        store.set_aside(name, _name_aside(store, name, before))
    current = store.publish_fit(name, record, overwrite=replaces)
    if current.attrs["fingerprint"] == record.attrs["fingerprint"]:
        store.drop_checkpoint(_checkpoint_key(record.attrs["fingerprint"]))
    return name, current


def _facts_if_whole(store: Store, name: str) -> dict[str, Any] | None:
    with unless_damaged():
        return None if (stored := store.read_fit(name)) is None else todays_facts(stored.attrs)
    return None


def _name_aside(store: Store, name: str, facts: Mapping[str, Any]) -> str:
    """Where a fit of an earlier method is kept."""
    aside = f"{name}{ASIDE}method{facts['method']}"
    is_free = store.attribute(f"fits/{aside}", "fingerprint") in (None, facts["fingerprint"])
    return aside if is_free else f"{aside}-{facts['fingerprint'][:8]}"


def _checkpoint_key(fit_key: str) -> str:
    return fingerprint(fit_key, library_versions())


@contextmanager
def _refusing_breakdowns() -> Iterator[None]:
    try:
        yield
    except (Breakdown, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The model cannot be fitted to these data: {error}. Check the offset and the scale of the covariates, "
            "or try a simpler model."
        ) from error


def _stored_fit(store: Store, name: str, identity: FitIdentity, overwrite: bool) -> tuple[Record | None, bool]:
    """The fit, if it is there and whole; and whether a new one may take its place."""
    try:
        stored = store.read_fit(name)
    except StoreError as error:
        if overwrite and not isinstance(error, StoreOutageError):
            return None, True
        raise
    if stored is None:
        loose = {store.attribute(version, "fingerprint") for version in store.loose_versions(name)}
        if loose - {None, identity.key} and not overwrite and name not in store.fit_names():
            raise StoreError(
                f"The store {store.location} holds a fit named {name!r} of other inputs, which is damaged or "
                "unfinished. Run that fit again, choose another name, or set overwrite=True (--overwrite)."
            )
        return None, overwrite
    facts = todays_facts(stored.attrs)
    if facts["method"] < METHOD:
        _explain_refit(store, name, facts)
        return None, overwrite
    if facts["fingerprint"] != identity.key:
        if not overwrite:
            raise name_taken(store.location, name, facts, identity)
        return None, True
    whole = all(stage.is_intact() for stage in stages_of(Record(stored.arrays, facts), store))
    return stored if whole else None, True


def _explain_refit(store: Store, name: str, facts: Mapping[str, Any]) -> None:
    why = f"The fit {name!r} in {store.location} was made by an earlier version of the method, so it is not reused."
    if not store.keeps_writes:
        raise StoreError(f"{why} The store cannot be written: open that fit with open_fit, or fit into another store.")
    # Not among the new fit's own warnings, which every reuse and report would repeat.
    Notes().add(f"{why} It is fitted again, and the earlier fit is kept as {_name_aside(store, name, facts)!r}.")
