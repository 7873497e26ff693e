"""Engines on patches of a large map, which tasks build from the stored pairs."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariance.engine import ONE_TIME, TimeAxis
from sdalgcp_dask.covariance.sparse import SparseEngine
from sdalgcp_dask.covariance.sub_patterns import choose_pairs, pattern_among
from sdalgcp_dask.covariance.vecchia import Regressions
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.stages.pairs import Pairs

_ROWS_IN_TASK = 16_384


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
    pattern = pattern_among(order, parents, places, conditioned)
    needed = np.unique(np.searchsorted(layout.edges, places, side="right") - 1).tolist()
    tiles = ((*layout.pairs_in(tile), pairs.tile(tile)) for tile in needed)
    place = np.full(len(order), -1, np.int32)
    place[order[places]] = np.arange(len(places))
    return SparseEngine(pattern, choose_pairs(pattern, place, tiles, pairs.unit), kappa, time)


@dataclass(frozen=True, kw_only=True)
class RegressingInTasks(SparseEngine):
    """The sparse engine, with the same digits, for a driver that never reads the pairs."""

    pairs: Pairs
    runner: Runner

    def regressions(self, phi: float) -> Regressions:
        count, most = self.pattern.parents.shape
        whole = np.empty((2, count, most)), np.empty((2, count)), np.empty((2, count))
        runs = [slice(start, min(start + _ROWS_IN_TASK, count)) for start in range(0, count, _ROWS_IN_TASK)]
        results = self.runner.imap("regressions", _regress_run, runs, self.pairs, self.kappa, phi)
        for run, parts in zip(runs, results, strict=True):
            for array, part in zip(whole, parts, strict=True):
                array[:, run] = part
        return Regressions(*whole)


def _regress_run(run: slice, pairs: Pairs, kappa: float, phi: float) -> list[Floats]:
    """The regressions at a run of places. Their earlier parents make a halo, which comes first in the order."""
    own = np.arange(run.start, run.stop)
    parents = pairs.layout.order_and_parents()[1][run]
    halo = np.unique(parents[(parents >= 0) & (parents < run.start)])
    found = _engine_among(pairs, np.append(halo, own), own, kappa, ONE_TIME).regressions(phi)
    return [part[:, len(halo) :].copy() for part in (found.weights, found.variances, found.marginal)]
