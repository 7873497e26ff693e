"""Stages of tiles, computed by Dask tasks and kept in the store."""

import math
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any, TypeVar

from sdalgcp_dask.core.machine import available_threads
from sdalgcp_dask.errors import InputError, StoreError
from sdalgcp_dask.execution.executors import Call, active_client, on_cluster, on_threads, stop_if_abandoned
from sdalgcp_dask.execution.progress import Progress, Silence
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.cache import clear_cache
from sdalgcp_dask.store.claims import Claims
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.store import Store

_Result = TypeVar("_Result")


class Runner:
    """Runs tasks on the given client, else on the active one, else on local threads.

    ``timings`` holds the seconds spent, and ``computed`` the tasks that did work, by kind or label.
    """

    def __init__(self, store: Store, control: Control, client: Any = None) -> None:
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}.")
        self.store = store
        self.claims = Claims.of_process(store)
        self.control = control
        self.threads = control.threads or available_threads()
        self.cells_per_thread = 2**24  # of a Dask array, in one graph
        self.timings: dict[str, float] = defaultdict(float)
        self.computed: dict[str, int] = defaultdict(int)
        self.done: dict[Hashable, Any] | None = None  # work that the runners of one batch of fits do only once
        self._client = client
        self._progress = Progress(control.progress)

    @staticmethod
    def in_task(store: Store, control: Control, claims: Claims | None = None) -> "Runner":
        """A runner for code inside a task: it says nothing, and uses the calling thread until given more ``threads``.

        ``claims`` are those of the driver's runner. Without them, what the task stores is spared by a prune for as
        long as the worker's process lives. A task collects its warnings in ``HeldNotes``, for the driver to raise.
        """
        return _TaskRunner(store, control, claims)

    @property
    def client(self) -> Any:
        """The client in use now, or None. A fit can outlive the cluster that made it."""
        if self._client is not None and self._client.status == "running":
            return self._client
        return active_client()

    def log(self, message: str) -> None:
        self._progress.log(message)

    def counting(self, label: str, total: int) -> AbstractContextManager[Callable[[], None]]:
        return self._progress.counting(label, total)

    def stage(self, kind: str, key: str, n_tiles: int, task: Callable[..., Record], *args: Any) -> Stage:
        """Have workers store ``task(index, *args)`` for each tile that is missing or damaged."""

        def fill(stage: Stage) -> int:
            call = Call(make_tile, (stage, task, args))
            return sum(self._run(kind, call, range(n_tiles), stream=False))

        return self.filled_stage(kind, key, n_tiles, fill)

    def put(self, kind: str, key: str, n_tiles: int, make: Callable[[int], Record]) -> Stage:
        """As ``stage``, for data that only the driver has."""

        def fill(stage: Stage) -> int:
            missing = stage.missing()
            tiles = ((stage.tile_path(index), make(index)) for index in missing)
            with self._progress.counting(kind, len(missing)) as advance:
                for _ in self.store.for_tiles.overlapped(lambda tile: self.store.write_once(*tile), tiles):
                    advance()
            return len(missing)

        return self.filled_stage(kind, key, n_tiles, fill)

    def filled_stage(self, kind: str, key: str, n_tiles: int, fill: Callable[[Stage], int]) -> Stage:
        """Claim a stage, and have ``fill`` store its tiles by ``make_tile`` and say how many it computed."""
        started = time.perf_counter()
        stage = Stage(self.store, kind, key, int(n_tiles))
        made = 0 if self.done is not None and stage in self.done else self._fill(stage, fill)
        seconds = time.perf_counter() - started
        self.timings[kind] += seconds
        self.computed[kind] += made
        if (n_tiles > 1 and (made or self.done is None)) or seconds > 0.5:
            self.log(f"{kind}: {made:,} tiles computed, {n_tiles - made:,} reused, {seconds:.1f} s")
        return stage

    def open_stage(self, stage: Stage) -> Stage:
        """Claim a stage and make its group, so that tasks can store its tiles."""
        self.claims.add(stage.path, self.log)
        self.store.for_tiles.make_group(stage.path, {"n_tiles": stage.n_tiles, "control": asdict(self.control)})
        return stage

    def _fill(self, stage: Stage, fill: Callable[[Stage], int]) -> int:
        self.open_stage(stage)
        made = fill(stage)
        self.store.for_tiles.sweep(stage.path)
        if self.done is not None:
            self.done[stage] = True
        return made

    def keep(self, kind: str, record: Record) -> Stage:
        """One record under the fingerprint of its content, for tasks to read."""
        return self.put(kind, fingerprint(record.arrays, record.attrs), 1, lambda _: record)

    def map(self, label: str, task: Callable[..., _Result], items: Iterable[Any], *args: Any) -> list[_Result]:
        """``task(item, *args)`` for each item, in order. Results are small and are not stored."""
        return list(self._timed(label, Call(task, args), items, stream=False))

    def imap(self, label: str, task: Callable[..., _Result], items: Iterable[Any], *args: Any) -> Iterator[_Result]:
        """As ``map``, holding only a few results at once."""
        return self._timed(label, Call(task, args), items, stream=True)

    def require_shared_store(self) -> None:
        if self.client is None:
            return
        for store in filter(None, (self.store, self.store.scratch)):
            if reason := store.files.why_unshared():
                raise StoreError(
                    f"A cluster's workers cannot share the store {store.location}: {reason}. Run without a "
                    "distributed client, or use a store on a shared file system or at a URL."
                )

    def clear_own_cache(self) -> None:
        """Drop this process's cache, after work that fills it with something large."""
        clear_cache()

    def clear_workers(self) -> None:
        """Have the workers drop their caches, after a stage that fills them with something large."""
        if (client := self.client) is not None:
            with suppress(OSError, RuntimeError):  # The next stage reports a lost cluster.
                client.run(clear_cache, on_error="ignore")

    def _timed(self, label: str, call: Call, items: Iterable[Any], *, stream: bool) -> Iterator[Any]:
        started = time.perf_counter()
        for result in self._run(label, call, items, stream=stream):
            self.computed[label] += 1
            self.timings[label] += time.perf_counter() - started
            yield result
            started = time.perf_counter()

    def _run(self, label: str, call: Call, items: Iterable[Any], *, stream: bool) -> Iterator[Any]:
        listed = list(items)
        client = self.client
        self.require_shared_store()
        with self._progress.counting(label, len(listed)) as advance:
            if client is None:
                yield from on_threads(self.threads, label, call, listed, advance, stream=stream)
            else:
                yield from on_cluster(client, label, call, listed, advance, self.log, stream=stream)


class _TaskRunner(Runner):
    def __init__(self, store: Store, control: Control, claims: Claims | None) -> None:
        super().__init__(store, control)
        self.threads = 1
        self._progress = Silence()
        if claims is not None:
            # Renewing them would put the worker down as their holder, and its death would free them.
            self.claims = replace(claims, store=store, renewed=math.inf if claims.renewed else 0)

    @property
    def client(self) -> None:
        # A task that waits for other tasks can hold the last free thread.
        return None

    def log(self, message: str) -> None:
        stop_if_abandoned()
        super().log(message)

    def clear_own_cache(self) -> None:
        """The cache is left to the other tasks of this process."""

    def _run(self, label: str, call: Call, items: Iterable[Any], *, stream: bool) -> Iterator[Any]:
        return map(call, items) if self.threads == 1 else super()._run(label, call, items, stream=stream)


def make_tile(index: int, stage: Stage, task: Callable[..., Record], args: tuple[Any, ...]) -> bool:
    """Store one tile unless it is already there, and say whether it had to be computed."""
    store = stage.store
    path = stage.tile_path(index)
    if store.has(path):
        return False
    if store.for_tiles.attributes(stage.path) is None:
        # Otherwise a worker on another host would write to a disk that nobody reads.
        argument = "store=" if store.scratch is None else "open_fit's scratch="
        raise StoreError(
            f"A worker cannot see the store {store.for_tiles.location}. "
            f"Give {argument} a path on a shared file system, or a URL."
        )
    store.write_once(path, task(index, *args))
    return True


@contextmanager
def lent(runner: Runner, record: Record) -> Iterator[Stage]:
    """A stage that is removed afterwards, under a key that no other run has. After a failure it is left to a prune."""
    stage = runner.put("lent", uuid.uuid4().hex[:24], 1, lambda _: record)
    yield stage
    runner.store.for_tiles.remove(stage.path)
