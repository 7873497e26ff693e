"""A study: the stored stages that a likelihood is made of. It is small, so tasks and stored fits can hold one."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.engine import Engine, NoField, TimeAxis
from sdalgcp_dask.covariance.parameters import NU, PERSISTENT, PHI, SIGMA2, TAU2, Scales, bounds_of, starts_of
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inference.likelihood import Anchor, Problem
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.inference.predictor import Events, Expansion
from sdalgcp_dask.inputs.options import Options
from sdalgcp_dask.stages.integration_points import Points
from sdalgcp_dask.stages.pairs import Pairs, make_pairs
from sdalgcp_dask.stages.passes import Terms, make_pass
from sdalgcp_dask.stages.polygons import Polygons
from sdalgcp_dask.stages.sizes import EngineSize
from sdalgcp_dask.stages.weights import tilt_points
from sdalgcp_dask.store.stage import Stage

SITE = ("region", "time")  # the dimensions of an array over the counts


@dataclass(frozen=True)
class Study:
    """``data`` holds the counts, exposures and region-level columns: see the store's format."""

    options: Options
    design: Design
    polygons: Polygons
    data: Stage
    points_per_region: int
    points: Points | None  # weighted by area
    pairs: Pairs | None
    terms: Terms | None
    events: Stage | None

    def counts(self, threads: int = 1) -> Counts:
        data = self.data.shared()
        return Counts(data["low"], data["high"], data["log_exposure"], threads)

    @property
    def time(self) -> TimeAxis:
        return TimeAxis(self.data.shared()["positions"], self.options.kappa_t)

    @cached_property
    def scales(self) -> Scales:
        if self.points is None or not self.options.spatial:
            return Scales(self.time.positions)
        return Scales.of(self.points.table(), self.time.positions, self.engine_size.is_long_series)

    @property
    def parameter_names(self) -> list[str]:
        spatial = self.options.spatial
        present = {
            SIGMA2: spatial,
            PHI: spatial,
            TAU2: self.options.nugget,
            NU: spatial and len(self.time.positions) > 1,
            PERSISTENT: self.options.persistent,
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def engine_size(self) -> EngineSize:
        order = None if self.pairs is None else self.pairs.layout.order
        neighbours = None if order is None else order.shared()["parents"].shape[1]
        return EngineSize(self.polygons.count, len(self.time.positions), neighbours, self.options.kappa_t)

    def expansion(self, runner: Runner, beta: Floats) -> Expansion:
        assert self.terms is not None
        found = make_pass(runner, self.terms, beta).expansion
        donor = self.data.shared()["donor"]
        return Expansion(beta, *(np.nan_to_num(part[donor]) for part in (found.value, found.gradient, found.hessian)))

    def pairs_at(self, runner: Runner, tilt: Anchor | None) -> Pairs | None:
        if tilt is None or self.pairs is None or self.terms is None or self.points is None:
            return self.pairs
        return make_pairs(runner, tilt_points(runner, self.terms, self.points, np.array(tilt)), self.pairs.layout)

    def engine(self, pairs: Pairs | None, threads: int, one_phi: bool = False) -> Engine:
        if pairs is None:
            return NoField(self.polygons.count)
        return pairs.engine(self.options.kappa, self.time, threads, one_phi, self.engine_size)

    def problem(self, runner: Runner) -> Problem:
        bounds = bounds_of(self.parameter_names, self.scales)
        if self.points is not None and self.pairs is not None:
            # The optimiser needs their room.
            self.points.forget_table()
            self.pairs.points.forget_table()
        events = None
        if self.events is not None:
            own = self.events.shared()
            events = Events(own["counts"], own["total"], own["spread"], own.attrs["constant"])
        return Problem(
            self.counts(runner.threads),
            self.data.shared()["columns"],
            bounds,
            lru_cache(1)(lambda tilt: self.engine(self.pairs_at(runner, tilt), runner.threads)),
            self.design.varying,
            lru_cache(2)(lambda anchor: self.expansion(runner, np.array(anchor))),
            events,
            self.options.tilt_spatial,
            self.engine_size.is_probed,
        )

    def guesses(self) -> dict[str, list[float]]:
        return starts_of(self.parameter_names, self.scales)
