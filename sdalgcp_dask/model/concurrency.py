"""How many optimisers can run at once, on local threads or on a cluster's workers."""

from collections import Counter

from sdalgcp_dask import machine
from sdalgcp_dask.execution.preflight import ask_workers
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.model.budget import WORKER, Plan
from sdalgcp_dask.model.capacity import worker_room


def optimiser_memory(plan: Plan) -> float:
    """What one optimiser adds to a process that has loaded its kernels, with the stages that it makes itself."""
    needs = plan.needs[1:]
    return sum(need.memory for need in needs) + max(need.task_memory for need in needs)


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
