"""The optimiser's journal and state in the store."""

import time
from collections.abc import Callable

from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood, Problem
from sdalgcp_dask.inference.propagation import State
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

_LEAST_GAP = 0.5  # seconds between checkpoints
_TIME_SHARE = 0.03  # of the run, at most, goes to writing them


def resumable_likelihood(store: Store, problem: Problem, key: str, log: Callable[[str], None]) -> Likelihood:
    due = time.monotonic() + _LEAST_GAP
    if not store.keeps_writes:
        return Likelihood(problem)

    def record(journal: list[Evaluation], state: State) -> None:
        nonlocal due
        if (started := time.monotonic()) < due or state.smoothed is None:
            return
        arrays = state.arrays()
        store.write_checkpoint(key, Record(arrays, {"journal": [each.to_json() for each in journal]}))
        due = time.monotonic() + max(_LEAST_GAP, (time.monotonic() - started) / _TIME_SHARE)

    if (saved := store.read_checkpoint(key)) is None:
        return Likelihood(problem, record=record)
    journal = [Evaluation.from_json(each) for each in saved.attrs["journal"]]
    log(f"optimiser: resuming after {len(journal)} evaluations")
    state = State.from_arrays(saved.arrays)
    return Likelihood(problem, state, journal, record)
