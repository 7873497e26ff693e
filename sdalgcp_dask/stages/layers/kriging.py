"""A covariate's own Gaussian process: fitted to monitors or zones, and predicted anywhere."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.observations import Measurements
from sdalgcp_dask.inference.estimation import estimate
from sdalgcp_dask.inference.likelihood import Likelihood, Problem
from sdalgcp_dask.inference.uncertainty import joint_covariance
from sdalgcp_dask.inputs.layers.monitors import Monitors
from sdalgcp_dask.inputs.steps.matching import Timing
from sdalgcp_dask.solvers.choice import EngineSize
from sdalgcp_dask.solvers.engine import ONE_TIME
from sdalgcp_dask.solvers.local import LocalField
from sdalgcp_dask.spec.components import PHI, SIGMA2, TAU2, Scales, bounds_of, starts_of
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.regions.pairs import choose_neighbours, make_layout, make_pairs
from sdalgcp_dask.stages.regions.points import Points, default_points, make_points
from sdalgcp_dask.stages.regions.polygons import store_polygons
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

KRIGING_PARAMETERS = ("mean", SIGMA2, PHI, TAU2)
_LEAST_VARIANCE = 1e-6  # as a share of the observations' own
_NEIGHBOURS = 40
_KAPPA = 0.5  # the exponential correlation


@dataclass(frozen=True)
class Kriged:
    """The stage's one record holds the posterior at the observations, and the estimates, in the covariate's units."""

    points: Points
    stage: Stage

    def predict(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The ordinary kriging mean and noise-free variance."""
        record = self.stage.shared()
        if record.attrs.get("is_constant"):
            return np.full(len(x), record["estimate"][0]), np.zeros(len(x))
        found = cached(("kriging", self.stage.key), self._field).at(x, y)
        by_mean = (1 - found.loadings[:, 0, 0]) ** 2 * record.attrs["mean_variance"]
        return record["estimate"][0] + found.mean[:, 0], found.variance[:, 0] + by_mean

    def _field(self) -> LocalField:
        record = self.stage.shared()
        sigma2, phi = record["estimate"][1:3]
        bounds = np.array(record.attrs["bounds"])
        posterior = record["field"], record["variance"], record["precision"], record["loadings"]
        return LocalField(self.points.table(), self.points.space, bounds, sigma2, phi, _KAPPA, *posterior, _NEIGHBOURS)


@dataclass(frozen=True)
class KrigedSteps:
    """A covariate that varies in time, with a model of its own at each of the timing's steps."""

    steps: tuple[Kriged, ...]
    timing: Timing

    @property
    def key(self) -> str:
        return fingerprint([step.stage.key for step in self.steps], self.timing)

    @property
    def has_step(self) -> Bools:
        """At each lag and time."""
        return np.array(self.timing.chosen) >= 0


def krige_steps(runner: Runner, monitors: Monitors, notes: Notes) -> KrigedSteps:
    assert monitors.timing is not None
    axis = monitors.timing.axis
    steps = tuple(_fit(runner, monitors.at_step(step)) for step in range(len(axis.starts)))
    used = np.setdiff1d(monitors.timing.chosen, [-1])
    found = {axis.label(axis.starts[step]): steps[step].stage.read(0, []).attrs for step in used}
    if failed := [label for label, attrs in found.items() if not attrs["converged"]]:
        notes.add(
            f"The kriging model of {monitors.name!r} did not converge at {first_few(failed)}. Check those values."
        )
    if flat := [label for label, attrs in found.items() if attrs["is_noise"]]:
        notes.add(
            f"{monitors.name!r} shows no spatial correlation at {len(flat):,} of its {len(used):,} times, so its "
            f"kriged values are nearly constant over the map then: {first_few(flat)}."
        )
    return KrigedSteps(steps, monitors.timing)


def fit_kriging(runner: Runner, monitors: Monitors, notes: Notes) -> Kriged:
    kriged = _fit(runner, monitors)
    attrs = kriged.stage.shared().attrs
    if not attrs["converged"]:
        notes.add(
            f"The kriging model of {monitors.name!r} did not converge. Raise max_iterations, or check its values."
        )
    if attrs["is_noise"]:
        notes.add(f"{monitors.name!r} shows no spatial correlation, so its kriged values are nearly constant.")
    return kriged


def kriging_settings(control: Control, count: int, has_zones: bool) -> tuple[int | None, int]:
    """For so many values: the engine's neighbours, and the points in each one's support."""
    # Zones that number thousands are small beside the range, and few points resolve them.
    points = control.points_per_region or (default_points(count) if count <= 2000 else 16)
    return choose_neighbours(control, count, 1, _KAPPA), points if has_zones else 1


def _fit(runner: Runner, monitors: Monitors) -> Kriged:
    count = len(monitors.values)
    neighbours, target = kriging_settings(runner.control, count, monitors.zones is not None)
    if monitors.zones is not None:
        polygons = store_polygons(runner, monitors.zones, monitors.space)
        points = make_points(runner, polygons, target)
    else:
        x, y = np.asarray(monitors.places).T
        arrays = {"counts": np.ones(count, np.int64), "x": x, "y": y, "weight": np.ones(count)}
        described = {"crs": monitors.space.wkt} | ({"on_globe": True} if monitors.space.is_distorted else {})
        stage = runner.keep("points", Record(arrays, described))
        points = Points(stage, monitors.space, count, stage.key)
    key = fingerprint(points.key, monitors.values, neighbours, runner.control.max_iterations)
    return Kriged(points, runner.put("kriging", key, 1, lambda _: _estimate(runner, points, monitors, neighbours)))


def _estimate(runner: Runner, points: Points, monitors: Monitors, neighbours: int | None) -> Record:
    if not np.ptp(monitors.values):
        return Record({"estimate": monitors.values[:1]}, {"is_constant": True, "converged": True, "is_noise": False})
    size = EngineSize(points.count, 1, neighbours)
    require_memory(size.to_optimise(1), f"Kriging {points.count:,} values", "Use engine='sparse', or lower neighbours.")
    centre = monitors.values.mean()
    scale = monitors.values.std()
    # Monitors and zones have few points as it is.
    pairs = make_pairs(runner, points, replace(make_layout(runner, points, neighbours), thins_far_pairs=False))
    scales = Scales.of(points.table(), ONE_TIME.positions)
    variance = (_LEAST_VARIANCE, 1e4)
    problem = Problem(
        Measurements((monitors.values[:, None] - centre) / scale),
        np.ones((points.count, 1, 1)),
        {SIGMA2: variance, **bounds_of([PHI], scales), TAU2: variance},
        cache(lambda tilt: pairs.engine(_KAPPA, ONE_TIME, runner.threads)),
        guesses=starts_of([PHI], scales),
    )
    likelihood = Likelihood(problem)
    found = estimate(likelihood, runner.control.max_iterations)
    sweep = likelihood.solve(found.at.theta, found.linearisation, 1e-6).sweep
    errors = np.sqrt(np.diag(joint_covariance(likelihood, found, central=False).covariance))
    positive = np.exp(found.at.theta) * [scale**2, 1, scale**2]
    arrays = {
        "estimate": np.r_[centre + scale * sweep.beta, positive],
        "se": errors * np.r_[scale, positive],
        "field": scale * sweep.field,
        "variance": scale**2 * sweep.conditioned.variance,
        "precision": sweep.precision / scale**2,
        "loadings": sweep.loadings / sweep.model.basis[0, 0],
    }
    attrs = {
        "mean_variance": float(scale * found.at.beta_root[0, 0]) ** 2,
        "loglik": found.at.loglik - points.count * np.log(scale),
        "converged": found.converged,
        "is_noise": found.box.field_is_absent(found.at.theta),
        "support": "points" if monitors.zones is None else "polygons",
        "bounds": monitors.bounds,
    }
    return Record(arrays, attrs)
