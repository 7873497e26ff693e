"""The engine for long series: Vecchia's prior in space, exact in time, at a cost linear in regions times times.

Means are exact, by conjugate gradients. Cavity variances, traces and the log-determinant are those of the temporal
modes' model, plus differences from it that probes estimate.
"""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property, thread_map, thread_pool
from sdalgcp_dask.solvers.engine import DRAWS_IN_BATCH, Conditioned, Regression
from sdalgcp_dask.solvers.series.chain import is_affordable
from sdalgcp_dask.solvers.series.modes import TemporalModes
from sdalgcp_dask.solvers.series.probes import Perturber, logdet_probe
from sdalgcp_dask.solvers.series.site_space import SiteSpace
from sdalgcp_dask.solvers.series.site_system import SiteSystem
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.spec.components import TAU2, Parameters

_Result = TypeVar("_Result")

TIME_JITTER = 1e-7  # this engine inverts the correlation in time
_STALE = 0.05  # the drift of the sites at which the modes are found again
_MEAN_ERROR = 0.01  # of the tolerance, because the likelihood and its gradient magnify it
_LOADING_ERROR = 3e-3
_INFORMATION_ERROR = 3e-2
_DRAW_ERROR = 5e-3
_VALUES_AT_ONCE = 8_000_000
_FEWEST_AT_ONCE = 4
_MOST_AT_ONCE = 32


@dataclass(frozen=True)
class SeriesEngine:
    space: SparseEngine

    def prior(self, parameters: Parameters) -> "SeriesCovariance":
        return self.space.covariance(SeriesCovariance, parameters)


class SeriesCovariance(SiteSpace):
    """It keeps its modes from one sweep to the next. With the cavity variances held, the sweeps are Newton steps."""

    _modes: TemporalModes | None = None
    _correction: Floats | None = None

    def pin(self, reference: Floats, correction: Floats) -> None:
        """Take the modes from this precision (n, T) whatever the sites, and multiply their cavity variances."""
        self._find_modes(self.padded(reference))
        self._correction = self.padded(correction)

    def condition(self, precision: Floats) -> "SeriesConditioned":
        padded = self.padded(precision)
        if self._modes is None or (self._correction is None and self._drift(self._modes.reference, padded) > _STALE):
            self._find_modes(padded)
        assert self._modes is not None
        cavity = self._modes.cavity_variance
        if self._correction is not None:
            cavity = self._modes.bounded(cavity * self._correction)
        return SeriesConditioned(self, precision, SiteSystem(self._modes, self, padded), self.unpadded(cavity))

    def map_probes(
        self, system: SiteSystem, prober: Callable[[SiteSystem], Callable[[int], _Result]], probes: range
    ) -> Iterator[_Result]:
        """``prober(system)(probe)`` for each probe in turn, with one for each thread at a time."""
        probe = prober(system)
        with thread_pool(self.threads) as run:
            for first in range(0, len(probes), self.threads):
                yield from run(probe, probes[first : first + self.threads])

    @property
    def can_be_exact(self) -> bool:
        return is_affordable(len(self.d), len(self.time), self.axis.kappa == 0.5 and self.axis.has_chain)

    def _find_modes(self, reference: Floats) -> None:
        self._modes = None  # frees their factor first
        # In a cycle with this prior, the factors of several evaluations would wait for the garbage collector.
        self._modes = TemporalModes(weakref.proxy(self), reference)

    def _drift(self, before: Floats, after: Floats) -> float:
        both = before + after
        weight = 1 / (self.stiffness + both)
        return float(np.vdot(np.abs(after - before), weight) / (np.vdot(both, weight) + 1e-300))


class SeriesConditioned(Conditioned):
    prior: SeriesCovariance

    def __init__(self, prior: SeriesCovariance, precision: Floats, system: SiteSystem, cavity_variance: Floats) -> None:
        super().__init__(prior, precision)
        self.system = system
        self._variance = cavity_variance / (1 + precision * cavity_variance)
        # Enough to steer the search. The noise of so few is measured, and taken out, near the maximum.
        self._probes = range(4 if precision.size < 1e6 else 2)

    @property
    def variance(self) -> Floats:
        return self._variance

    @cached_property
    def _logdets(self) -> list[float]:
        return thread_map(lambda probe: logdet_probe(self.system, probe, 5e-3), self._probes, self.prior.threads)

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return float(np.mean(self._logdets))

    @property
    def logdet_se(self) -> float:
        return float(np.std(self._logdets, ddof=1) / np.sqrt(len(self._logdets)))

    @cached_property
    def _traces(self) -> dict[str, float]:
        perturber = Perturber(self.system)
        found = thread_map(lambda probe: perturber.twins(probe).traces, self._probes, self.prior.threads)
        return {name: float(np.mean([each[name][0] - each[name][1] for each in found])) for name in found[0]}

    def logdet_gradient(self) -> dict[str, float]:
        return {name: trace for name, trace in self._traces.items() if name != TAU2}

    def noise_trace(self) -> float:
        return self._traces[TAU2]

    def _smooth(self, data: Floats, start: Floats | None, errors: list[float], share: list[float]) -> Regression:
        """Columns are taken a few at a time, so the memory beyond the result's does not grow with their number."""
        data = np.ascontiguousarray(data, dtype=float)
        width = data.shape[2]
        found = Regression(np.empty(data.shape), np.empty(data.shape), np.empty((width, width)))
        step = int(np.clip(_VALUES_AT_ONCE // self.precision.size, _FEWEST_AT_ONCE, _MOST_AT_ONCE))
        for first in range(0, width, step):
            run = slice(first, min(first + step, width))
            self._smooth_run(data, start, run, list(zip(errors[run], share[run], strict=True)), found)
        return found

    def _smooth_run(
        self, data: Floats, start: Floats | None, run: slice, limits: list[tuple[float, float]], found: Regression
    ) -> None:
        """Fill in a run of columns, and their products with all the columns so far."""
        prior = self.prior
        system = self.system
        values = prior.padded_columns(data, run)
        means = np.zeros(values.shape) if start is None else prior.padded_columns(start, run)
        residuals = np.empty(values.shape)

        def solve(column: int) -> None:
            error, share = limits[column]
            target = system.precision * values[column]
            guess = None if start is None else means[column]
            solved = system.solve(target, error, guess, share, float(np.vdot(target, values[column])))
            means[column] = solved.solution
            residuals[column] = solved.residual
            np.subtract(target, system.precision * solved.solution, out=values[column])

        thread_map(solve, range(len(limits)), prior.threads)
        prior.unpad_columns(means, found.mean, run.start)
        # In this form the errors of two solves multiply, so rough ones will do.
        sides = [(data, run.stop, values), (found.mean, run.stop, residuals)]
        products = np.subtract(*thread_map(lambda side: self._products(*side), sides, prior.threads))
        found.products[: run.stop, run] = products
        found.products[run, : run.start] = products[: run.start].T
        # One step at each site alone keeps a large W from magnifying the solve's error.
        residuals *= system.precision / system.diagonal
        values -= residuals
        prior.unpad_columns(values, found.weighted, run.start)

    def _products(self, columns: Floats, count: int, padded: Floats) -> Floats:
        """Of the first ``count`` columns (n, T, k) with padded ones."""
        plain = np.empty((len(padded), *self.precision.shape))
        plain[:, self.prior.sparsity.order] = padded[..., : plain.shape[2]]
        return (plain.reshape(len(plain), -1) @ columns.reshape(self.precision.size, -1)[:, :count]).T

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-7) -> tuple[Floats, Floats]:
        width = data.shape[2]
        found = self._smooth(data, start, [0.0] * width, [tolerance] * width)
        return found.mean, found.weighted

    def regress(self, data: Floats, start: Floats | None, tolerance: float) -> Regression:
        others = data.shape[2] - 1
        found = self._smooth(data, start, [_MEAN_ERROR * tolerance, *[0.0] * others], [0.0, *[_LOADING_ERROR] * others])
        return Regression(found.mean, found.weighted, found.products[1:])

    def weighted_products(self, columns: Floats) -> Floats:
        width = columns.shape[2]
        return self._smooth(columns, None, [0.0] * width, [_INFORMATION_ERROR] * width).products

    def seeded_draws(self, seed: int, batches: int) -> Iterator[Floats]:
        """Each is a probe, so that workers can make them."""
        batch = []
        for draw in self.prior.map_probes(self.system, partial(_drawer, seed=seed), range(batches * DRAWS_IN_BATCH)):
            batch.append(draw)
            if len(batch) == DRAWS_IN_BATCH:
                yield np.stack(batch, axis=2, dtype=float)
                batch = []

    def deviations(self, normals: Floats) -> Floats:
        each = np.moveaxis(normals, 3, 0)
        return np.stack(thread_map(partial(_deviation, self.system), each, self.prior.threads), axis=2)


def _deviation(system: SiteSystem, normals: Floats) -> Floats:
    """One draw (n, T), from its layers of normals."""
    prior = system.prior
    in_field, in_sites = map(prior.padded, normals[:2])
    spare = prior.enter(normals[2, :, :1]).T if prior.regional else None
    target = prior.precision_root_times(in_field, spare) + np.sqrt(system.precision) * in_sites
    error = _DRAW_ERROR * np.hypot(np.linalg.norm(in_field), np.linalg.norm(in_sites))
    return prior.unpadded(system.solve(target, error).solution)


def _drawer(system: SiteSystem, seed: int) -> Callable[[int], Floats]:
    shape = 3, len(system.prior.d), len(system.prior.time)
    return lambda probe: _deviation(system, np.random.default_rng([seed, 0, probe]).standard_normal(shape)).astype("f4")
