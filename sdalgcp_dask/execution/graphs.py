"""Tasks on windows of a user's Dask raster or cube. They join its graph, so that no chunk is gathered."""

import errno
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.execution.executors import Call, abandonable_pool, cluster_failures
from sdalgcp_dask.execution.runner import Runner, make_tile
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

Window = tuple[slice, slice]
_Result = TypeVar("_Result")
_OVERRUN = 4  # of a graph's size, before chunks that span many steps are computed again


def map_windows(
    runner: Runner, label: str, array: Any, windows: Sequence[Window], task: Callable[..., _Result], *args: Any
) -> list[_Result]:
    """``task(index, cells, *args)`` for each window of a 2-D array. Results are small and are not stored."""
    started = time.perf_counter()
    results = _compute(runner, label, array, dict(enumerate(windows)), task, args)
    runner.timings[label] += time.perf_counter() - started
    runner.computed[label] += len(windows)
    return results


def stage_from_windows(
    runner: Runner, kind: str, key: str, array: Any, windows: Sequence[Window], task: Callable[..., Record], *args: Any
) -> Stage:
    """Have workers store ``task(index, cells, *args)`` for each tile that is missing or damaged."""

    def fill(stage: Stage) -> int:
        missing = {tile: windows[tile] for tile in stage.missing()}
        return sum(_compute(runner, kind, array, missing, _store_cells, (stage, task, args)))

    return runner.filled_stage(kind, key, len(windows), fill)


def _store_cells(index: int, cells: np.ndarray, stage: Stage, task: Callable[..., Record], args: Any) -> bool:
    return make_tile(index, stage, task, (cells, *args))


def _compute(runner: Runner, label: str, array: Any, windows: dict[int, Window], task: Any, args: Any) -> list[Any]:
    from dask.task_spec import Task

    if not windows:
        return []
    chunks = _chunk_graph(array)
    results = []
    for batch in _batches(array, windows, _cells_at_once(runner)):
        graph = dict(chunks)
        token = uuid.uuid4().hex
        keys = [(f"{label}-{token}", index) for index in batch]
        for key, (index, window) in zip(keys, batch.items(), strict=True):
            pieces = _add_pieces(graph, (f"window-{token}", index), array, window)
            graph[key] = Task(key, Call(_join_and_call, (index, task, args)), pieces)
        results += _compute_graph(runner, label, graph, keys)
    return results


def _join_and_call(pieces: list[Any], index: int, task: Callable[..., Any], args: Any) -> Any:
    return task(index, np.block(pieces), *args)


def _chunk_graph(array: Any) -> dict[Any, Any]:
    """Not fused with what follows, so that windows share the chunks that they have in common."""
    return dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))


def _cells_at_once(runner: Runner) -> int:
    """About how many cells one graph should read."""
    client = runner.client
    threads = runner.threads if client is None else max(sum(client.nthreads().values()), 1)
    return threads * runner.cells_per_thread


def _batches(array: Any, windows: dict[int, Window], cells: int) -> Iterator[dict[int, Window]]:
    """Successive windows of about so many cells, parted between rows of chunks.

    Given them all, Dask may go down the columns of chunks, and hold most of the array before a window is whole.
    """
    edges = np.cumsum(array.chunks[0])
    batch: dict[int, Window] = {}
    size = 0
    last_row = -1
    for index, (rows, cols) in windows.items():
        row = int(np.searchsorted(edges, rows.start, side="right"))
        if size >= cells and row != last_row:
            yield batch
            batch = {}
            size = 0
        batch[index] = rows, cols
        size += len(range(array.shape[0])[rows]) * len(range(array.shape[1])[cols])
        last_row = row
    yield batch


def _add_pieces(graph: dict[Any, Any], name: tuple[str, int], array: Any, spans: Sequence[slice]) -> Any:
    """Add the tasks that cut a block of the array out of its chunks, and give them nested as ``np.block`` wants."""
    from dask.task_spec import List, Task, TaskRef

    parts = [_chunk_parts(*each) for each in zip(array.chunks, spans, strict=True)]

    def nested(*chosen: tuple[int, slice]) -> Any:
        if len(chosen) < len(parts):
            return List(*(nested(*chosen, part) for part in parts[len(chosen)]))
        chunk, window = zip(*chosen, strict=True)
        key: Any = (*name, *chunk)
        graph[key] = Task(key, partial(_cut_chunk, window), TaskRef((array.name, *chunk)))
        return TaskRef(key)

    return nested()


def _compute_graph(runner: Runner, label: str, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
    from dask import threaded
    from dask.optimization import cull

    graph = cull(graph, keys)[0]
    try:
        if (client := runner.client) is not None:
            with cluster_failures(client, label):
                return list(client.get(graph, keys))
        with abandonable_pool(runner.threads) as pool:
            return list(threaded.get(graph, keys, pool=pool))
    except (OSError, RuntimeError) as error:
        # A full disk is no fault of the input.
        if isinstance(error, ClusterError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"The chunks of a Dask array cannot be read or stored: {error}") from error


def _chunk_parts(chunks: Sequence[int], span: slice) -> list[tuple[int, slice]]:
    """The chunks along one axis that meet a span, and the part of each that lies in it."""
    stops = np.cumsum(chunks)
    starts = stops - chunks
    met = np.flatnonzero((starts < span.stop) & (stops > span.start)).tolist()
    return [(chunk, slice(max(span.start - starts[chunk], 0), span.stop - starts[chunk])) for chunk in met]


def _cut_chunk(window: tuple[slice, ...], chunk: Any) -> np.ndarray:
    part = chunk[window]
    if isinstance(part, np.ma.MaskedArray):
        return np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
    # A copy, since a view would keep the whole chunk in memory.
    return np.array(part)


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
    chunks = _chunk_graph(array)
    results = []
    for group in _groups(array, folds, _cells_at_once(runner)):
        graph = dict(chunks)
        keys = [_add_fold(graph, label, array, fold) for fold in group]
        results += _compute_graph(runner, label, graph, keys)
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
    from dask.task_spec import Task, TaskRef

    token = uuid.uuid4().hex
    state = None
    for batch in fold.batches:
        pieces = _add_pieces(graph, (f"window-{token}", batch.start), array, (batch, *fold.window))
        key = (f"steps-{token}", batch.start)
        graph[key] = Task(key, partial(_absorb, fold, batch.start), state, pieces)
        state = TaskRef(key)
    last = f"{label}-{token}"
    graph[last] = Task(last, fold.finish, state)
    return last


def _absorb(fold: Fold, first: int, state: Any, pieces: list[Any]) -> Any:
    return fold.absorb(state, np.block(pieces), first)
