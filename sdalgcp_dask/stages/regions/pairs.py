"""The stage that integrates pairs of regions, and the engines that are built on its tiles, whole or in patches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import return_freed_memory
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.far_points import with_far_points
from sdalgcp_dask.covariance.pair_table import PairTable, PairTile, integrate_pairs
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner, lent
from sdalgcp_dask.geometry.ordering import Ranking, order_and_neighbours, parents_first
from sdalgcp_dask.solvers.choice import EngineSize, engine_for_size
from sdalgcp_dask.solvers.dense import DenseEngine, triangle_pairs
from sdalgcp_dask.solvers.engine import ONE_TIME, Engine, TimeAxis
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.solvers.vecchia.factor import Regressions
from sdalgcp_dask.solvers.vecchia.sparsity import Sparsity, choose_pairs, sparsity_among
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.regions.points import Points
from sdalgcp_dask.store.cache import cached, forget
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_MOST_DENSE_REGIONS = 1000
_MOST_DENSE_SITES = 2000
_ROWS_IN_TILE = 2048
_DENSE_PAIRS_IN_TILE = 40_000


@dataclass(frozen=True)
class Layout:
    """Which pairs are needed: all of them, or those of Vecchia's sparsity. A tile holds a run of ``edges``' rows."""

    count: int
    edges: tuple[int, ...]
    order: Stage | None = None
    lists: Stage | None = None
    thins_far_pairs: bool = False

    def sparsity(self) -> Sparsity:
        assert self.order is not None
        return _sparsity(self.order)

    def sparsity_without_pairs(self) -> Sparsity:
        """For a driver that leaves the pairs to tasks. It needs neither their list nor the slots of those not kept."""
        assert self.order is not None
        sparsity = self.sparsity()
        forget(("sparsity", self.order.key))
        slots = np.minimum(sparsity.slots, 255, out=np.empty(sparsity.slots.shape, np.uint8), casting="unsafe")
        return replace(sparsity, partners=np.zeros(0, np.int32), slots=slots)

    def order_and_parents(self) -> tuple[Ints, Ints]:
        assert self.order is not None
        record = self.order.shared()
        return record["order"], record["parents"]

    def pairs_in(self, tiles: Sequence[int]) -> Iterator[tuple[Ints, Ints]]:
        """The two regions of each pair, for each of the tiles."""
        if self.lists is None:
            return (triangle_pairs(*self.edges[tile : tile + 2]) for tile in tiles)
        return ((record["left"], record["right"]) for record in self.lists.read_each(tiles=tiles))


@dataclass(frozen=True)
class Pairs:
    layout: Layout
    points: Points
    stage: Stage
    unit: float

    def tiles(self, chosen: Sequence[int] | None = None) -> Iterator[PairTile]:
        return (PairTile(**record.arrays) for record in self.stage.read_each(tiles=chosen))

    def correlations(self, phi: float, kappa: float, threads: int = 1) -> tuple[Floats, Floats]:
        """Straight from the store, a few tiles at a time."""
        parts = (PairTable([tile], self.unit).correlations(phi, kappa, threads) for tile in self.tiles())
        values, slopes = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    def engine(
        self, kappa: float, time: TimeAxis, threads: int, one_phi: bool = False, size: EngineSize | None = None
    ) -> Engine:
        """An engine that serves many values of phi holds all the tiles in memory."""
        table = self if one_phi else PairTable(list(self.tiles()), self.unit)
        if self.layout.order is None:
            return DenseEngine(self.layout.count, table, kappa, time, threads)
        sparse = SparseEngine(self.layout.sparsity(), table, kappa, time, threads)
        return sparse if size is None else engine_for_size(sparse, size)


def holds_table(size: EngineSize) -> bool:
    """Whether the driver keeps all the pairs in memory. Otherwise tasks read them at each value of phi."""
    return size.neighbours is None or size.table <= TUNING.largest_table


def choose_neighbours(control: Control, regions: int, times: int, kappa: float) -> int | None:
    """The sparse engine's number of neighbours, or None for the dense engine."""
    if control.engine == "dense":
        if control.neighbours is not None:
            raise InputError("neighbours belongs to the sparse engine, but engine='dense' was asked for.")
        return None
    small = regions <= _MOST_DENSE_REGIONS and regions * times <= _MOST_DENSE_SITES
    if control.engine == "auto" and small and control.neighbours is None:
        return None
    return control.neighbours or (30 if kappa <= 0.5 else 60)


def is_worth_thinning(regions: int, neighbours: int | None) -> bool:
    return neighbours is not None and regions > TUNING.most_with_all_points


def tile_edges(count: int, neighbours: int | None, size: int | None) -> tuple[int, ...]:
    """Runs of rows that hold about equally many pairs."""
    if neighbours is not None:
        rows = size or min(_ROWS_IN_TILE, max(count // 8, 256))
        return (*range(0, count, rows), count)
    if size:
        tiles = ceil(count / size)
    else:
        for_threads = min(4, count // 40)
        for_memory = ceil(count**2 / (2 * _DENSE_PAIRS_IN_TILE))
        tiles = min(max(for_threads, for_memory), count)
    # The rows above row r hold r^2 / 2 pairs.
    edges = np.ceil(count * np.sqrt(np.arange(tiles + 1) / tiles))
    return tuple(np.unique(edges.astype(int)).tolist())


def make_layout(runner: Runner, points: Points, neighbours: int | None) -> Layout:
    count = points.count
    edges = tile_edges(points.count, neighbours, runner.control.tile_size)
    if neighbours is None:
        return Layout(count, edges)

    def list_pairs(tile: int) -> Record:
        left, right = _sparsity(order).pairs(*edges[tile : tile + 2])
        return Record({"left": left, "right": right})

    order = runner.put(
        "order", fingerprint(points.key, neighbours), 1, lambda _: _choose_parents(runner, points, neighbours)
    )
    lists = runner.put("sparsity", fingerprint(order.key, edges), len(edges) - 1, list_pairs)
    return Layout(count, edges, order, lists, is_worth_thinning(count, neighbours))


def _choose_parents(runner: Runner, points: Points, neighbours: int) -> Record:
    centres = points.footprints(runner).centres
    step = TUNING.regions_in_task
    if len(centres) <= 3 * step:
        order, parents = order_and_neighbours(centres, neighbours, runner.threads)
    else:
        runs = [slice(start, start + step) for start in range(0, len(centres), step)]
        with lent(runner, Record(vars(Ranking.of(centres)))) as ranking:
            found = np.concatenate(runner.map("neighbours", _find_neighbours, runs, ranking, neighbours))
        order, parents = parents_first(found)
    return Record({"order": order, "parents": parents})


def _find_neighbours(run: slice, ranking: Stage, neighbours: int) -> Ints:
    return Ranking(**ranking.shared().arrays).nearest_earlier(run, neighbours)


def _sparsity(order: Stage) -> Sparsity:
    return cached(("sparsity", order.key), lambda: Sparsity.build(**order.shared().arrays))


def make_pairs(runner: Runner, points: Points, layout: Layout) -> Pairs:
    key = fingerprint(points.key, layout.edges, layout.lists and layout.lists.key)
    if layout.thins_far_pairs:
        key = fingerprint(key, "far points beyond three radii")
    unit = distance_unit(points.footprints(runner))
    stage = runner.stage("pairs", key, len(layout.edges) - 1, _integrate, points, layout, unit)
    runner.clear_workers()
    return Pairs(layout, points, stage, unit)


def _integrate(tile: int, points: Points, layout: Layout, unit: float) -> Record:
    pairs = points.table(), *next(layout.pairs_in([tile]))
    found = integrate_pairs(*(with_far_points(*pairs) if layout.thins_far_pairs else pairs), unit)
    return Record(vars(found), {"unit": unit}, {"first": ("pair",), "length": ("pair",), "weights": ("weight",)})


def patch_engine(pairs: Pairs, regions: slice, kappa: float, time: TimeAxis) -> tuple[SparseEngine, Ints]:
    """The field on a run of regions and on their parents, which make its halo; and all those regions, sorted.

    Without the halo, the regions at the edge would lack parents, which biases the range by several standard errors.
    """
    order, parents = pairs.layout.order_and_parents()
    own = np.flatnonzero((order >= regions.start) & (order < regions.stop))
    linked = parents[own]
    places = np.union1d(own, linked[linked >= 0])
    return _engine_among(pairs, places, places, kappa, time), np.sort(order[places])


def _engine_among(pairs: Pairs, places: Ints, conditioned: Ints, kappa: float, time: TimeAxis) -> SparseEngine:
    layout = pairs.layout
    order, parents = layout.order_and_parents()
    sparsity = sparsity_among(order, parents, places, conditioned)
    needed = np.unique(np.searchsorted(layout.edges, places, side="right") - 1).tolist()
    tiles = ((*ends, tile) for ends, tile in zip(layout.pairs_in(needed), pairs.tiles(needed), strict=True))
    place = np.full(len(order), -1, np.int32)
    place[order[places]] = np.arange(len(places))
    return SparseEngine(sparsity, choose_pairs(sparsity, place, tiles, pairs.unit), kappa, time)


@dataclass(frozen=True, kw_only=True)
class RegressingInTasks(SparseEngine):
    """The sparse engine, with the same digits, for a driver that never reads the pairs."""

    pairs: Pairs
    runner: Runner

    def regressions(self, phi: float) -> Regressions:
        count, most = self.sparsity.parents.shape
        whole = np.empty((2, count, most)), np.empty((2, count)), np.empty((2, count))
        step = TUNING.regions_in_task
        runs = [slice(start, min(start + step, count)) for start in range(0, count, step)]
        results = self.runner.imap("regressions", _regress_run, runs, self.pairs, self.kappa, phi)
        for run, parts in zip(runs, results, strict=True):
            for array, part in zip(whole, parts, strict=True):
                array[:, run] = part
        return_freed_memory()
        return Regressions(*whole)


def _regress_run(run: slice, pairs: Pairs, kappa: float, phi: float) -> list[Floats]:
    """The regressions at a run of places. Their earlier parents make a halo, which comes first in the order."""
    own = np.arange(run.start, run.stop)
    parents = pairs.layout.order_and_parents()[1][run]
    halo = np.unique(parents[(parents >= 0) & (parents < run.start)])
    found = _engine_among(pairs, np.append(halo, own), own, kappa, ONE_TIME).regressions(phi)
    return [part[:, len(halo) :].copy() for part in (found.weights, found.variances, found.marginal)]
