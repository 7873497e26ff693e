"""The optimiser's journal and state in the store."""

import time
from collections.abc import Callable

from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Problem
from sdalgcp_dask.inference.propagation import State
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

_QUICK_WRITE = 0.015  # seconds. A slower one widens the gap, so that writing takes 3% of a run at most.


def resumable_likelihood(store: Store, problem: Problem, key: str, log: Callable[[str], None]) -> Likelihood:
    due = time.monotonic() + store.checkpoint_gap
    if not store.keeps_writes:
        return Likelihood(problem)

    def record(journal: list[Evaluation], state: State) -> None:
        nonlocal due
        if (started := time.monotonic()) < due or state.smoothed is None:
            return
        store.write_checkpoint(key, Record(state.arrays(), {"journal": [each.to_json() for each in journal]}))
        due = time.monotonic() + store.checkpoint_gap * max(1, (time.monotonic() - started) / _QUICK_WRITE)

    if (saved := store.read_checkpoint(key)) is None:
        return Likelihood(problem, record=record)
    journal = [Evaluation.from_json(each) for each in saved.attrs["journal"]]
    log(f"optimiser: resuming after {len(journal)} evaluations")
    return Likelihood(problem, State.from_arrays(saved.arrays), journal, record)
