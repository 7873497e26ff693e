"""Sums of draws over other polygons, of which the driver holds only those that are still growing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.prediction.draws import Draws
from sdalgcp_dask.prediction.overlay import Overlay
from sdalgcp_dask.store.stage import Stage

_Result = TypeVar("_Result")

VALUES_IN_TASK = 4_000_000  # pieces times times times draws


@dataclass(frozen=True)
class Batch:
    """One task: a run of the pieces that are cut from one block of regions."""

    block: int
    rows: slice


def piece_batches(region: Ints, draws: Draws) -> list[Batch]:
    """``region`` holds each piece's region, in ascending order."""
    size = max(VALUES_IN_TASK // (len(draws.estimate.study.time.positions) * draws.count), 1)
    batches = []
    for block in draws.blocks:
        span = draws.span(block)
        first, last = np.searchsorted(region, [span.start, span.stop]).tolist()
        batches += [Batch(block, slice(start, min(start + size, last))) for start in range(first, last, size)]
    return batches


@dataclass(frozen=True)
class Schedule:
    """The first and the last task that add to each target. One that no task reaches has a last task of -1."""

    first: Ints
    last: Ints

    @classmethod
    def of(cls, reached: Sequence[Ints], count: int) -> "Schedule":
        first = np.full(count, len(reached))
        last = np.full(count, -1)
        for task, targets in enumerate(reached):
            first[targets] = np.minimum(first[targets], task)
            last[targets] = task
        return cls(first, last)

    @property
    def most_open(self) -> int:
        opened = np.sort(self.first[self.last >= 0])
        closed = np.searchsorted(np.sort(self.last[self.last >= 0]), opened)
        return int((np.arange(1, len(opened) + 1) - closed).max(initial=0))

    def finished(self, parts: Iterable[tuple[Ints, Floats]]) -> Iterator[tuple[Ints, Floats]]:
        """From each task's targets and values, in order, the sums of the targets as they are completed."""
        growing: dict[int, Floats] = {}
        for task, (targets, values) in enumerate(parts):
            for target, own in zip(targets.tolist(), values, strict=True):
                growing[target] = growing.get(target, 0.0) + own
            if done := [target for target in growing if self.last[target] == task]:
                yield np.array(done), np.stack([growing.pop(target) for target in done])


@dataclass(frozen=True)
class Sharing:
    """The tasks of one aggregation, and what they all take."""

    runner: Runner
    schedule: Schedule
    batches: list[Batch]
    draws: Draws
    overlay: Overlay
    routes: Stage

    def map(self, task: Callable[..., _Result], *others: object) -> Iterator[_Result]:
        return self.runner.imap("aggregate", task, self.batches, self.draws, self.overlay, self.routes, *others)
