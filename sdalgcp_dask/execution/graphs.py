"""Tasks on windows of a user's Dask array. They join its graph, so that no chunk is gathered."""

import errno
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.execution.executors import Call, cluster_failures
from sdalgcp_dask.execution.runner import Runner, make_tile
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

Window = tuple[slice, slice]
_Result = TypeVar("_Result")
_CELLS_PER_THREAD = 2**24


def map_windows(
    runner: Runner, label: str, array: Any, windows: Sequence[Window], task: Callable[..., _Result], *args: Any
) -> list[_Result]:
    """``task(index, cells, *args)`` for each window of a 2-D array. Results are small and are not stored."""
    started = time.perf_counter()
    results = _compute(runner, label, array, dict(enumerate(windows)), Call(_with_cells, (task, args)))
    runner.timings[label] += time.perf_counter() - started
    runner.computed[label] += len(windows)
    return results


def stage_from_windows(
    runner: Runner, kind: str, key: str, array: Any, windows: Sequence[Window], task: Callable[..., Record], *args: Any
) -> Stage:
    """Have workers store ``task(index, cells, *args)`` for each tile that is missing or damaged."""

    def fill(stage: Stage) -> int:
        missing = {tile: window for tile, window in enumerate(windows) if not stage.store.has(stage.tile_path(tile))}
        return sum(_compute(runner, kind, array, missing, Call(_store_with_cells, (stage, task, args))))

    return runner.filled_stage(kind, key, len(windows), fill)


def _with_cells(item: tuple[int, np.ndarray], task: Callable[..., _Result], args: tuple[Any, ...]) -> _Result:
    return task(*item, *args)


def _store_with_cells(
    item: tuple[int, np.ndarray], stage: Stage, task: Callable[..., Record], args: tuple[Any, ...]
) -> bool:
    index, cells = item
    return make_tile(index, stage, task, (cells, *args))


def _compute(runner: Runner, label: str, array: Any, windows: dict[int, Window], call: Call) -> list[Any]:
    if not windows:
        return []
    graph = chunk_graph(array)
    batches = _batches(array, windows, cells_at_once(runner))
    return [result for batch in batches for result in _compute_batch(runner, label, array, graph, batch, call)]


def chunk_graph(array: Any) -> dict[Any, Any]:
    """Not fused with what follows, so that windows share the chunks that they have in common."""
    return dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))


def cells_at_once(runner: Runner) -> int:
    """About how many cells one graph should read."""
    client = runner.client
    threads = runner.threads if client is None else max(sum(client.nthreads().values()), 1)
    return threads * _CELLS_PER_THREAD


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


def _compute_batch(
    runner: Runner, label: str, array: Any, chunks: dict[Any, Any], windows: dict[int, Window], call: Call
) -> list[Any]:
    from dask.task_spec import List, Task, TaskRef

    graph = dict(chunks)
    token = uuid.uuid4().hex
    keys = []
    for index, (rows, cols) in windows.items():
        strips = []
        for row, down in chunk_parts(array.chunks[0], rows):
            strip = []
            for col, across in chunk_parts(array.chunks[1], cols):
                part = (f"window-{token}", index, row, col)
                graph[part] = Task(part, partial(cut_chunk, (down, across)), TaskRef((array.name, row, col)))
                strip.append(TaskRef(part))
            strips.append(List(*strip))
        key = (f"{label}-{token}", index)
        graph[key] = Task(key, partial(_join_and_call, call, index), List(*strips))
        keys.append(key)
    return compute_graph(runner, label, graph, keys)


def compute_graph(runner: Runner, label: str, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
    from dask import threaded
    from dask.optimization import cull

    graph = cull(graph, keys)[0]
    try:
        if (client := runner.client) is not None:
            with cluster_failures(client, label):
                return list(client.get(graph, keys))
        # Leaving the pool waits for running tasks, so none writes after an error has been raised.
        with ThreadPoolExecutor(runner.threads, thread_name_prefix="sdalgcp") as pool:
            return list(threaded.get(graph, keys, pool=pool))
    except (OSError, RuntimeError) as error:
        # A full disk is no fault of the input.
        if isinstance(error, ClusterError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"The chunks of a Dask array cannot be read or stored: {error}") from error


def chunk_parts(chunks: Sequence[int], span: slice) -> list[tuple[int, slice]]:
    """The chunks along one axis that meet a span, and the part of each that lies in it."""
    stops = np.cumsum(chunks)
    starts = stops - chunks
    met = np.flatnonzero((starts < span.stop) & (stops > span.start)).tolist()
    return [(chunk, slice(max(span.start - starts[chunk], 0), span.stop - starts[chunk])) for chunk in met]


def cut_chunk(window: tuple[slice, ...], chunk: Any) -> np.ndarray:
    part = chunk[window]
    if isinstance(part, np.ma.MaskedArray):
        return np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
    # A copy, since a view would keep the whole chunk in memory.
    return np.array(part)


def _join_and_call(call: Call, index: int, parts: list[list[np.ndarray]]) -> Any:
    return call((index, np.block(parts)))
