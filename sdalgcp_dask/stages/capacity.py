"""How much work the driver, the workers and the store can hold, and the refusal of more."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from sdalgcp_dask.core import machine
from sdalgcp_dask.core.machine import FreeMemory
from sdalgcp_dask.execution.preflight import ask_workers
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.solvers.choice import Demand

_Result = TypeVar("_Result")

_PAUSED_AT = 0.8  # of its limit, a Dask worker starts no more tasks
_FEWER_WORKERS = "Give the workers more memory, or use fewer workers with more threads each."
WORKER = 450e6  # bytes of a worker process at rest, with its kernels loaded


def worker_limit(memory: float) -> str:
    """To give a worker whose tasks take so much."""
    return machine.size_text((WORKER + memory) / _PAUSED_AT)


def require_room(runner: Runner, driver: float, demand: Demand, disk: float, path: str, what: str, advice: str) -> None:
    """``driver`` is the memory that work on local threads adds. Of ``disk``, what lies under ``path`` is reused."""
    store = runner.store.for_tiles
    machine.require_memory(driver, what, advice)
    if store.is_local:
        in_memory = machine.is_in_memory(store.location)
        if in_memory or disk > machine.free_disk(store.location):
            disk -= store.files.size(path)
            machine.require_disk(disk, store.location, what, f"Give store= a place with more room. {advice}")
        if in_memory:
            driver += max(disk, 0)
            machine.require_memory(driver, what, f"The store {store.location} is itself in memory: put it on a disk.")
    _require_room_on_workers(runner, driver, demand, what)


def _require_room_on_workers(runner: Runner, driver: float, demand: Demand, what: str) -> None:
    own = machine.room()
    pools = defaultdict[tuple[str, str], list[tuple[float, float]]](list)
    for address, (room, threads) in ask_workers(runner, worker_room).items():
        if (room.host, room.process) != (own.host, own.process):
            size = max(WORKER - room.held, 0) + demand.on(threads)
            machine.require(size, room.own, f"memory on the worker {address}", what, _FEWER_WORKERS)
            for pool, available in room.pools.items():
                pools[pool].append((size, available))
    for pool, workers in pools.items():
        sizes, free = zip(*sorted(workers, reverse=True)[: demand.tasks], strict=True)
        has_driver = pool in own.pools
        place = "in a job or container" if pool[1] else "on a machine"
        where = f"memory {place} with {len(workers)} workers" + " and the driver" * has_driver
        beside = driver - min(demand.afterwards, demand.shared * len(sizes)) if has_driver else 0
        machine.require(sum(sizes) + beside, min(free), where, what, _FEWER_WORKERS)


def worker_room(dask_worker: Any) -> tuple[FreeMemory, int]:
    room = machine.room()
    limit = dask_worker.memory_manager.memory_limit
    if limit:
        room = replace(room, own=min(room.own, _PAUSED_AT * limit - room.held))
    return room, dask_worker.state.nthreads


def threads_of(runner: Runner) -> int:
    """Those that run tasks. A cluster may have none yet."""
    client = runner.client
    return runner.threads if client is None else sum(client.nthreads().values())


def most_at_once(runner: Runner, memory: float) -> int | None:
    """How many optimisers of this size there is room for, or None if there is room on every thread."""
    if runner.client is None:
        fitting = int((machine.free_memory() - WORKER) // memory)
        return None if fitting >= runner.threads else max(fitting, 0)
    workers = list(ask_workers(runner, worker_room).values())
    neighbours = Counter(pool for room, _ in workers for pool in room.pools)
    limits = []
    for room, threads in workers:
        share = min(available / neighbours[pool] for pool, available in room.pools.items())
        free = min(room.own, share) - max(WORKER - room.held, 0)
        if free < threads * memory:
            limits.append(max(int(free // memory), 0))
    # The scheduler gives a task to the least busy worker, so the tightest one sets the limit for all.
    return min(limits) * len(workers) if limits else None


def map_in_room(
    runner: Runner, memory: float, label: str, task: Callable[..., _Result], items: Sequence[Any], *args: Any
) -> list[_Result]:
    """As ``runner.map``, for tasks that each take this memory. If none has room, the driver takes them in turn."""
    limit = most_at_once(runner, memory)
    if limit == 0 and items:
        runner.log(f"{label}: the driver takes these in turn. To share them, give each worker {worker_limit(memory)}")
        return [task(item, *args) for item in items]
    step = limit or len(items) or 1
    waves = (items[start : start + step] for start in range(0, len(items), step))
    return [each for wave in waves for each in runner.map(label, task, wave, *args)]
