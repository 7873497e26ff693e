"""A fit's tasks, recorded on a few workers and replayed on any number.

The driver hands out one batch of independent tasks at a time, and takes their results in order. So a run is a chain of
batches and of the driver's own work, whose time the replay leaves as it was measured.
"""

import asyncio
import heapq
import threading
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import psutil
from distributed import Client, WorkerPlugin
from zarr.storage import LocalStore

SAMPLE = 0.05  # seconds between readings of the driver
DELAY = 0.02  # seconds


class DistantStore(LocalStore):
    """A folder that answers as late as an object store, so that a recording holds the waits for its round trips."""

    async def get(self, *args: Any, **options: Any) -> Any:
        await asyncio.sleep(DELAY)
        return await super().get(*args, **options)

    async def set(self, *args: Any, **options: Any) -> None:
        await asyncio.sleep(DELAY)
        await super().set(*args, **options)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        await asyncio.sleep(DELAY)
        async for name in super().list_dir(prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        await asyncio.sleep(DELAY)
        async for name in super().list_prefix(prefix):
            yield name


@dataclass(frozen=True)
class Task:
    seconds: float
    stored: float  # bytes read from the store and written to it
    returned: float = 0.0  # bytes


@dataclass(frozen=True)
class Batch:
    label: str
    tasks: list[Task]
    setup: Task  # what each worker's first task takes beyond the others, to load what they share
    driver_seconds: float  # of processor time, to schedule the tasks and take in their results
    seconds: float  # as measured


@dataclass(frozen=True)
class Cluster:
    """Speeds are in bytes a second. ``cores`` limits the driver and the workers together, if they share a machine."""

    workers: int
    link: float = np.inf
    store: float = np.inf
    cores: float = np.inf

    def seconds(self, batch: Batch) -> float:
        def duration(task: Task) -> float:
            return task.seconds + task.stored / self.link

        used = min(self.workers, len(batch.tasks))
        free = [duration(batch.setup)] * used
        driver = 0.0
        for task in batch.tasks:
            done = free[0] + duration(task)
            heapq.heapreplace(free, done)
            driver = max(driver, done) + task.returned / self.link + batch.driver_seconds / len(batch.tasks)
        work = [*batch.tasks, *[batch.setup] * used]
        on_store = sum(task.stored for task in work) / self.store
        on_cores = (sum(task.seconds for task in work) + batch.driver_seconds) / self.cores
        return max(driver, on_store, on_cores)


@dataclass(frozen=True)
class Trace:
    seconds: float
    batches: list[Batch]
    driver_processor: float
    worker_processor: float
    driver_gigabytes: float

    @property
    def share_in_tasks(self) -> float:
        return self.worker_processor / (self.worker_processor + self.driver_processor)

    @property
    def driver_alone(self) -> float:
        """The seconds in which no batch was running."""
        return self.seconds - sum(batch.seconds for batch in self.batches)

    def replay(self, cluster: Cluster) -> float:
        return self.driver_alone + sum(map(cluster.seconds, self.batches))


class Recorder(WorkerPlugin):
    """Keeps each task's start, end and bytes on its worker, which must have one thread."""

    name = "recorder"

    def setup(self, worker: Any) -> None:
        self.worker = worker
        self.started: dict[str, tuple[float, float]] = {}
        self.rows: list[tuple[str, float, Task]] = []

    def transition(self, key: str, start: str, finish: str, **details: Any) -> None:
        if "executing" not in (start, finish):
            return
        counters = psutil.Process().io_counters()
        moved = counters.read_chars + counters.write_chars
        if finish == "executing":
            self.started[key] = time.time(), moved
        else:
            began, before = self.started.pop(key)
            returned = self.worker.state.tasks[key].get_nbytes()
            self.rows.append((key, began, Task(time.time() - began, moved - before, returned)))


def _rows(dask_worker: Any) -> list[tuple[str, float, Task]]:
    return dask_worker.plugins[Recorder.name].rows


def record(client: Client, work: Callable[[], Any]) -> tuple[Any, Trace]:
    """The driver's processor time and memory include the scheduler's."""
    client.register_plugin(Recorder())
    driver = psutil.Process()
    readings = []
    finished = threading.Event()

    def read() -> None:
        readings.append((time.time(), time.process_time(), driver.memory_info().rss))

    def watch() -> None:
        while not finished.wait(SAMPLE):
            read()

    before = sum(client.run(time.process_time).values())
    read()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = work()
    finally:
        finished.set()
        watcher.join()
    read()
    on_workers = sum(client.run(time.process_time).values()) - before
    clock, processor, memory = np.array(readings).T
    batches = _batches(client.run(_rows), lambda moments: np.interp(moments, clock, processor))
    return result, Trace(np.ptp(clock), batches, np.ptp(processor), on_workers, memory.max() / 1e9)


def _batches(by_worker: dict[str, list[tuple[str, float, Task]]], processor_at: Callable[..., Any]) -> list[Batch]:
    """A task's key is its label, its batch's token and its place in the batch."""
    grouped = defaultdict(list)
    for worker, rows in by_worker.items():
        for key, began, task in rows:
            grouped[key.rpartition("-")[0]].append((began, worker, task))
    batches = []
    for name, rows in grouped.items():
        rows.sort(key=lambda row: row[0])
        span = rows[0][0], max(began + task.seconds for began, _, task in rows)
        tasks, setup = _without_setup([row[1:] for row in rows])
        batches.append(Batch(name.rpartition("-")[0], tasks, setup, np.ptp(processor_at(span)), np.ptp(span)))
    return batches


def _without_setup(rows: list[tuple[str, Task]]) -> tuple[list[Task], Task]:
    """From each task and its worker, in the order that they began."""
    workers = [worker for worker, _ in rows]
    tasks = [task for _, task in rows]
    firsts = {workers.index(worker) for worker in workers}
    later = [task for index, task in enumerate(tasks) if index not in firsts]
    if not later:
        return tasks, Task(0, 0)
    seconds = max(min(tasks[index].seconds for index in firsts) - median(task.seconds for task in later), 0)
    stored = max(min(tasks[index].stored for index in firsts) - median(task.stored for task in later), 0)
    for index in firsts:
        tasks[index] = Task(tasks[index].seconds - seconds, tasks[index].stored - stored, tasks[index].returned)
    return tasks, Task(seconds, stored)
