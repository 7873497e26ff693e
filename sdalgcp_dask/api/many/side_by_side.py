"""Several fits at once. The driver prepares each in turn, and then their optimisers run as tasks.

A large set leaves its fits' larger arrays in the store until they are read.
"""

from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.core.arrays import telling_of_compiling
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import ClusterError, HeldNotes, InputError, Notes, StoreError, without_credentials
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.executors import Call, attempts_on_cluster, attempts_on_threads
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.job import Prepared, gains_from_blas_threads, optimise, prepare_job, publish, recognise
from sdalgcp_dask.fitting.plan import optimiser_memory
from sdalgcp_dask.fitting.stored.migration import read_fit
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.outputs.files.stored import keep_results
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.capacity import most_at_once, threads_of
from sdalgcp_dask.store.cache import cached, clear_cache, forget
from sdalgcp_dask.store.claims import Claims, held_claims
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.store import Store

# Faults of the machine or the store, which the next fit would meet too.
_STOPS_ALL = (ClusterError, OSError)
_SITES_OF_A_LARGE_FIT = 200_000


class _StoredArrays(Mapping[str, np.ndarray]):
    def __init__(self, store: Store, name: str, record: Record) -> None:
        self._store = store
        self._name = name
        self._fingerprint = record.attrs["fingerprint"]
        self._held = {key: None if array.size > TUNING.most_held else array for key, array in record.arrays.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        held = self._held[key]
        return cached(("fit", self._fingerprint), self._read)[key] if held is None else held

    def __contains__(self, key: object) -> bool:
        return key in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def _read(self) -> Record:
        record = read_fit(self._store, self._name)
        if record is None or record.attrs["fingerprint"] != self._fingerprint:
            raise StoreError(f"The fit {self._name!r} in {self._store.location} has been replaced. Open it again.")
        return record


def lightened(store: Store, name: str, record: Record, fits: int) -> Record:
    """``record`` is the fit that the store has under this name, in a set of this many ``fits``."""
    if fits * sum(array.nbytes for array in record.arrays.values()) <= TUNING.bytes_of_a_set:
        return record
    return Record(cast(dict[str, Any], _StoredArrays(store, name, record)), record.attrs, record.dims)


@dataclass(frozen=True)
class Order:
    """One fit that is wanted. ``read`` adds its warnings to ``notes``, and so does the fit."""

    name: str
    read: Callable[[], Request]
    notes: Notes
    arguments: Mapping[str, Any]  # as they were given
    store: Store
    control: Control
    overwrite: bool
    label: str | None = None  # for progress, if the name is a code


@dataclass(frozen=True)
class _Pending:
    """All that a task needs to finish a fit. It is small, since the regions' labels wait in the store."""

    prepared: Prepared
    labels: Stage
    control: Control
    claims: Claims
    warnings: list[str]
    timings: dict[str, float]
    computed: dict[str, int]
    memory: float
    can_spread: bool  # whether the optimiser, if it ran on the driver, would have tasks for the workers
    wants_blas_threads: bool


@dataclass(frozen=True)
class _Finished:
    name: str  # that the fit has in the store
    warnings: list[str]


class _Unindexed(Store):
    """The index lists every fit's arrays, so new fits enter it once when all are done, and not one by one."""

    def index_fits(self) -> None:
        pass


def fit_side_by_side(orders: Sequence[Order], client: Any) -> list[Fit | Exception]:
    """Each order's fit, or the error that stopped it."""
    with ExitStack() as stack:
        stack.callback(clear_cache)
        stores = list(dict.fromkeys(order.store for order in orders))
        claims = {store: stack.enter_context(held_claims(store, "run-", may_divert=True)) for store in stores}
        batch = _Batch(orders, client, claims)
        stack.enter_context(telling_of_compiling(batch.log))
        batch.prepare()
        batch.optimise()
    outcomes = [batch.outcomes[position] for position in range(len(orders))]
    fits = {each._data.runner.store: each for each in outcomes if isinstance(each, Fit)}
    for store, fitted in fits.items():
        keep_results(fitted._data)
        if not store.temporary:
            store.refresh_index()
    return outcomes


class _Batch:
    def __init__(self, orders: Sequence[Order], client: Any, claims: dict[Store, Claims]) -> None:
        self.outcomes: dict[int, Fit | Exception] = {}
        self._orders = orders
        self._client = client
        self._claims = claims
        self._done: dict[Store, dict[Hashable, Any]] = {store: {} for store in claims}
        self._pending: dict[int, _Pending] = {}
        self._lead = Runner(orders[0].store, orders[0].control, client)
        self.log = self._lead.log

    def prepare(self) -> None:
        with one_blas_thread():
            for position, order in enumerate(self._orders):
                try:
                    self._prepare(position, order)
                except _STOPS_ALL:
                    raise
                except Exception as error:  # Whatever stops one fit is reported with it.
                    self._fail(position, _without_frames(error))

    def optimise(self) -> None:
        positions = list(self._pending)
        with self._lead.counting("fits", len(positions)) as advance, closing(self._attempts()) as attempts:
            for index, outcome in attempts:
                position = positions[index]
                if isinstance(outcome, Exception):
                    self._fail(position, outcome)
                else:
                    self._collect(position, outcome)
                advance()

    def _runner(self, order: Order) -> Runner:
        claims = self._claims[order.store]
        runner = Runner(claims.store, order.control, self._client)
        runner.claims = claims
        runner.done = self._done[order.store]
        return runner

    def _prepare(self, position: int, order: Order) -> None:
        runner = self._runner(order)
        job = recognise(runner, order.read(), order.name, order.overwrite, order.arguments)
        if isinstance(job, Record):
            self._accept(position, order.name, job)
            return
        plan = job.identity.plan
        prepared = prepare_job(runner, job, order.arguments)
        given = prepared.given
        study = prepared.study
        forget((study.stage.path, 0))
        is_large = plan.regions * plan.times > _SITES_OF_A_LARGE_FIT
        self._pending[position] = _Pending(
            replace(prepared, given=Record({}, given.attrs, given.dims)),
            runner.keep("labels", Record(given.arrays, {}, given.dims)),
            order.control,
            runner.claims,
            list(order.notes.messages),
            dict(runner.timings),
            dict(runner.computed),
            optimiser_memory(plan),
            is_large or study.terms is not None,
            gains_from_blas_threads(plan),
        )

    def _attempts(self) -> Generator[tuple[int, _Finished | Exception], None, None]:
        pending = list(self._pending.values())
        if not pending:
            return
        lead = self._lead
        threads = threads_of(lead)
        limit = most_at_once(lead, max(each.memory for each in pending))
        at_once = min(limit or threads, len(pending))
        can_spread = any(each.can_spread for each in pending)
        if lead.client is None:
            # Side by side, each would spread its own tasks over the spare threads, with no room for them.
            is_better_in_turn = can_spread and limit is not None and 2 * at_once <= threads
        else:
            is_better_in_turn = can_spread and 2 * len(pending) <= threads
        if limit == 0:
            lead.log("There is too little memory for an optimiser in a task, so the driver runs them in turn")
        if len(pending) == 1 or limit == 0 or is_better_in_turn:
            yield from enumerate(map(self._on_driver, self._pending))
        elif lead.client is None:
            lead.log(f"Optimising {len(pending):,} fits, {at_once} at a time")
            yield from attempts_on_threads(at_once, Call(_in_task, (threads // at_once,)), pending)
        else:
            lead.log(f"Optimising {len(pending):,} fits on the workers")
            call = Call(_in_task, (1,))
            # Workers come and go, and those that join are taken to have as much room as the present ones.
            places = threads_of if limit is None else lambda now: limit * threads_of(now) // max(threads, 1)
            yield from attempts_on_cluster(lead.client, "optimiser", call, pending, partial(places, lead))

    def _on_driver(self, position: int) -> _Finished | Exception:
        pending = self._pending[position]
        with one_blas_thread(unless=pending.wants_blas_threads):
            return _finish(pending, self._runner(self._orders[position]))

    def _collect(self, position: int, finished: _Finished) -> None:
        order = self._orders[position]
        for message in finished.warnings:
            order.notes.add(message)
        record = order.store.read_fit(finished.name)
        if record is None or record.attrs["fingerprint"] != self._pending[position].prepared.given.attrs["fingerprint"]:
            taken = f"Meanwhile another run stored a fit of other inputs as {order.name!r} in {order.store.location}."
            self._fail(position, StoreError(taken))
            return
        self._lead.log(f"{order.label or order.name}: {'done' if record.attrs['converged'] else 'did not converge'}")
        self._accept(position, finished.name, record)

    def _accept(self, position: int, name: str, record: Record) -> None:
        order = self._orders[position]
        store = self._claims[order.store].store
        record = lightened(store, name, record, len(self._orders))
        self.outcomes[position] = Fit(Runner(store, order.control, self._client), name, record, order.arguments)

    def _fail(self, position: int, error: Exception) -> None:
        order = self._orders[position]
        self._lead.log(f"{order.label or order.name}: failed")
        self.outcomes[position] = error


def _in_task(pending: _Pending, threads: int) -> _Finished | Exception:
    runner = Runner.in_task(pending.claims.store, pending.control, pending.claims)
    runner.threads = min(threads, pending.control.threads or threads)
    return _finish(pending, runner)


def _finish(pending: _Pending, runner: Runner) -> _Finished | Exception:
    """Optimise and publish one fit. An error that stops it is returned."""
    runner.timings.update(pending.timings)
    runner.computed.update(pending.computed)
    notes = HeldNotes(list(pending.warnings))
    prepared = pending.prepared
    store = runner.store
    if prepared.name not in store.fit_names():
        store = _Unindexed(store.files, store.temporary)
    try:
        given = replace(prepared.given, arrays=pending.labels.read(0).arrays)
        record = optimise(runner, replace(prepared, given=given), notes)
        name, record = publish(store, prepared.name, record, prepared.replaces, notes)
        runner.store = store
        fitted = FitData(runner, name, record)
        keep_results(fitted, only_own=True)
    except _STOPS_ALL:
        raise
    except Exception as error:  # Whatever stops one fit is reported with it.
        return _without_frames(error)
    for stage in (prepared.study.stage, fitted.estimate.stage):
        forget((stage.path, 0))
    return _Finished(name, notes.messages)


def _without_frames(error: Exception) -> Exception:
    """An error of our own that says the same. The frames of a traceback would keep a fit's arrays alive."""
    if isinstance(error, InputError | ClusterError):
        return type(error)(str(error))
    return RuntimeError(without_credentials(f"{type(error).__name__}: {error}"))
