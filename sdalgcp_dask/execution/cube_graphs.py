"""Tasks that take in a window of a user's Dask cube a few steps at a time. They join its graph."""

import time
import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from sdalgcp_dask.execution.graphs import Window, cells_at_once, chunk_graph, chunk_parts, compute_graph, cut_chunk
from sdalgcp_dask.execution.runner import Runner

_OVERRUN = 4  # of a graph's size, before chunks that span many steps are computed again


class Fold(Protocol):
    """Work on one window over ``batches`` of successive steps. ``absorb`` never changes the state that it gets."""

    @property
    def window(self) -> Window: ...

    @property
    def batches(self) -> list[slice]: ...

    def absorb(self, state: Any, stored: np.ndarray, first: int) -> Any: ...

    def finish(self, state: Any) -> Any: ...


def fold_windows(runner: Runner, label: str, array: Any, folds: Sequence[Fold]) -> list[Any]:
    """Each fold's result, from a Dask array over (time, y, x). The folds are in order of time."""
    started = time.perf_counter()
    chunks = chunk_graph(array)
    results = []
    for group in _groups(array, folds, cells_at_once(runner)):
        graph = dict(chunks)
        keys = [_add_fold(graph, label, array, fold) for fold in group]
        results += compute_graph(runner, label, graph, keys)
    runner.timings[label] += time.perf_counter() - started
    runner.computed[label] += len(folds)
    return results


def _groups(array: Any, folds: Sequence[Fold], cells: int) -> Iterator[list[Fold]]:
    """Successive folds of about so many cells, so that what Dask holds at once does not grow with the cube."""
    edges = np.cumsum(array.chunks[0])
    group: list[Fold] = []
    size = 0
    for fold in folds:
        if size >= cells:
            chunk = np.searchsorted(edges, [group[-1].batches[-1].stop - 1, fold.batches[0].start], side="right")
            if chunk[0] < chunk[1] or size >= _OVERRUN * cells:
                yield group
                group = []
                size = 0
        group.append(fold)
        area = np.prod([len(range(side)[span]) for side, span in zip(array.shape[1:], fold.window, strict=True)])
        size += int(area) * sum(batch.stop - batch.start for batch in fold.batches)
    if group:
        yield group


def _add_fold(graph: dict[Any, Any], label: str, array: Any, fold: Fold) -> str:
    from dask.task_spec import List, Task, TaskRef

    token = uuid.uuid4().hex
    state = None
    for batch in fold.batches:
        parts = [chunk_parts(*each) for each in zip(array.chunks, (batch, *fold.window), strict=True)]
        pieces = []
        for choice in product(*parts):
            chunk, window = zip(*choice, strict=True)
            piece = (f"window-{token}", batch.start, *chunk)
            graph[piece] = Task(piece, partial(cut_chunk, window), TaskRef((array.name, *chunk)))
            pieces.append(TaskRef(piece))
        key = (f"steps-{token}", batch.start)
        graph[key] = Task(key, partial(_absorb, fold, batch.start, tuple(map(len, parts))), state, List(*pieces))
        state = TaskRef(key)
    last = f"{label}-{token}"
    graph[last] = Task(last, fold.finish, state)
    return last


def _absorb(fold: Fold, first: int, layout: tuple[int, ...], state: Any, pieces: list[np.ndarray]) -> Any:
    nested: list[Any] = pieces
    for size in layout[:0:-1]:
        nested = [nested[start : start + size] for start in range(0, len(nested), size)]
    return fold.absorb(state, np.block(nested), first)
