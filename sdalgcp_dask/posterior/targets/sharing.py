"""The tasks of aggregation, and what they compute: each draw's fitted counts, shared among the regions' pieces."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.posterior.draws import Draws
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.targets.overlay import Cuts, Overlay, sum_by_target
from sdalgcp_dask.posterior.targets.succession import TRACE, Split, find_parts
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Batch:
    """One task: a run of the pieces that are cut from one block of regions."""

    block: int
    rows: slice


def piece_batches(region: Ints, draws: Draws) -> list[Batch]:
    """``region`` holds each piece's region, in ascending order."""
    size = max(TUNING.draws_in_task // (len(draws.estimate.study.time.positions) * draws.count), 1)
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


@dataclass(frozen=True)
class Routes:
    """The ways by which cases reach the targets, sorted by the ``region`` that they come from.

    A route ends in a ``piece`` of the overlay. That is cut from the region itself or, if the targets divide a region
    which smaller ones make up at other times, from one of those parts.
    """

    region: Ints
    piece: Ints
    parts: dict[int, Ints]

    @classmethod
    def of(cls, estimate: Estimate, pieces: Cuts, in_force: Bools | None) -> "Routes":
        parts = {} if in_force is None else find_parts(estimate, in_force, pieces.region[pieces.is_cut])
        direct = np.flatnonzero(~np.isin(pieces.region, list(parts)))
        region = [pieces.region[direct]]
        piece = [direct]
        for whole, own in parts.items():
            piece.append(np.flatnonzero(np.isin(pieces.region, own)))
            region.append(np.full(len(piece[-1]), whole))
        order = np.argsort(np.concatenate(region), kind="stable")
        return cls(np.concatenate(region)[order], np.concatenate(piece)[order], parts)

    def keep(self, runner: Runner, in_force: Bools | None, observed: Floats, rates: Floats) -> Stage:
        """``observed`` (n, T) is shared out like the cases, and the reference ``rates`` (n, r, T) like the exposure."""
        arrays: dict[str, np.ndarray] = {"region": self.region, "piece": self.piece}
        arrays |= {"observed": observed, "rates": rates}
        if self.parts:
            arrays["whole"] = np.concatenate([np.full(len(own), whole) for whole, own in self.parts.items()])
            arrays["part"] = np.concatenate(list(self.parts.values()))
        if in_force is not None:
            arrays["in_force"] = in_force
        return runner.keep("overlay", Record(arrays))


@dataclass(frozen=True)
class Shared:
    """What a batch adds to each of its ``targets``."""

    targets: Ints
    draws: Floats  # (k, 2, T, draws + 1): the weighted sums of the rate and the adjusted risk, then their weights
    exposure: Floats  # (k, T)
    observed: Floats
    at_reference: Floats  # (k, r + 1, T): the weighted sums of the reference rates, then their weights


@dataclass(frozen=True)
class _Shares:
    """Of its region's total, on each of k routes."""

    exposure: Floats  # (k, T)
    expected: Floats  # (k, T): of the cases that the covariates predict
    observed: Floats  # (k, T)
    cases: Floats  # (k, 1 or T, draws)
    risk_ratio: Floats  # broadcasts to (k, T, draws)


def share_batch(batch: Batch, draws: Draws, overlay: Overlay, routes: Stage) -> Shared:
    estimate = draws.estimate
    span = draws.span(batch.block)
    record = routes.shared()
    posterior = estimate.posterior
    data = estimate.study.data
    region = record["region"][batch.rows]
    piece = record["piece"][batch.rows]
    shares = _shares(draws, overlay, record, region, piece)

    exposure = np.exp(data.log_exposure[region])
    weight = np.maximum(exposure, TRACE)
    expected = np.maximum(weight * np.exp(posterior.explained[region]), TRACE)
    expected = np.where(data.known[region] & ~np.isnan(expected), expected, TRACE)
    expected *= np.maximum(shares.expected, TRACE)
    out = np.empty((len(region), 2, exposure.shape[1], draws.count + 1))
    for index, adjusted in enumerate((False, True)):
        out[:, index, :, :-1] = matched_risks(draws, batch.block, adjusted)[region - span.start]
    out[:, 0, :, :-1] *= weight[..., None] * np.maximum(shares.cases, TRACE)
    out[:, 0, :, -1] = weight * np.maximum(shares.exposure, TRACE)
    out[:, 1, :, :-1] *= expected[..., None] * shares.risk_ratio
    out[:, 1, :, -1] = expected

    totals = np.stack([exposure * shares.exposure, record["observed"][region] * shares.observed], axis=1)
    people = out[:, :1, :, -1]
    totals = np.concatenate([totals, people * record["rates"][region], people], axis=1)
    if "in_force" in record.arrays:
        route, time = np.nonzero(record["in_force"][region] == 0)
        out[route, :, time] = 0
        totals[route, :, time] = 0
    target = overlay.stage.shared()["target"][piece]
    totals = sum_by_target(target, totals)[1]
    return Shared(*sum_by_target(target, out), totals[:, 0], totals[:, 1], totals[:, 2:])


def route_rates(batch: Batch, draws: Draws, overlay: Overlay, routes: Stage) -> tuple[Floats, Floats]:
    """The people (k, T) on each route of a batch, who are none while it is not in force, and draws of their rate."""
    record = routes.shared()
    region = record["region"][batch.rows]
    shares = _shares(draws, overlay, record, region, record["piece"][batch.rows])
    share = np.maximum(shares.exposure, TRACE)
    people = np.maximum(np.exp(draws.estimate.study.data.log_exposure[region]), TRACE) * share
    if "in_force" in record.arrays:
        people = np.where(record["in_force"][region], people, 0)
    rates = matched_risks(draws, batch.block, False)[region - draws.span(batch.block).start]
    return people, rates * np.maximum(shares.cases, TRACE) / share[..., None]


def matched_risks(draws: Draws, block: int, adjusted: bool) -> Floats:
    """Draws (regions, T, draws) of the rate or the adjusted risk, scaled to their exact means."""

    def build() -> Floats:
        logs = draws.log_risk(block, adjusted)
        values = np.exp(logs - logs.max(axis=2, keepdims=True))
        # The exact mean is known, which takes the Monte Carlo error out of every total.
        exact = draws.estimate.marginals(draws.span(block), adjusted, np.zeros(0), np.zeros(0)).mean
        return values * (exact / values.mean(axis=2))[..., None]

    return cached(("risks", draws.estimate.stage, draws.stage, draws.count, block, adjusted), build)


def _shares(draws: Draws, overlay: Overlay, routes: Record, region: Ints, piece: Ints) -> _Shares:
    pieces = overlay.stage.shared()
    shifts = overlay.inner.root @ draws.directions()
    shape = len(piece), len(draws.estimate.study.time.positions)
    exposure = np.broadcast_to(pieces["exposure_share"][piece].reshape(len(piece), -1), shape).copy()
    expected = np.broadcast_to(overlay.shares(1.0, piece, np.zeros((len(shifts), 1)))[..., 0], shape).copy()
    cases = overlay.shares(1.0, piece, shifts)
    source = pieces["region"][piece]
    if (source == region).all():
        return _Shares(exposure, expected, expected, cases, np.ones(1))
    observed = expected.copy()
    cases = np.broadcast_to(cases, (*shape, draws.count)).copy()
    risk_ratio = np.ones(cases.shape)
    for whole in np.unique(region[source != region]):
        split = Split(draws.estimate, routes["part"][routes["whole"] == whole])
        rows = np.flatnonzero(region == whole)
        part = np.searchsorted(split.parts, source[rows])
        expected_share = split.expected_shares()[part]
        risk_ratio[rows] = split.risk_ratios(draws)[part]
        case_share = expected_share[..., None] * risk_ratio[rows]
        exposure[rows] *= split.exposure_shares()[part]
        expected[rows] *= expected_share
        observed[rows] *= case_share.mean(axis=2)
        cases[rows] *= case_share
    return _Shares(exposure, expected, observed, cases, risk_ratio)
