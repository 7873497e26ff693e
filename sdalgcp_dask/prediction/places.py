"""The posterior at any places inside the regions. This is what a surface's tasks compute."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariance.local import AtPlaces, LocalField
from sdalgcp_dask.covariance.parameters import PHI, SIGMA2
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.containment import owners
from sdalgcp_dask.inference.observations import INTERVAL, lognormal
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.prediction.draws import Draws, make_draws
from sdalgcp_dask.store.cache import cached

QUANTITIES: tuple[str, ...] = ("rate", "relative_risk", "adjusted_rr")


@dataclass(frozen=True)
class Interpolator:
    estimate: Estimate
    draws: Draws | None
    thresholds: tuple[float, ...]

    @classmethod
    def of(cls, runner: Runner, estimate: Estimate, thresholds: Floats) -> "Interpolator":
        over_time = estimate.pairs is not None and len(estimate.study.time.positions) > 1
        return cls(
            estimate, make_draws(runner, estimate, runner.control.draws) if over_time else None, tuple(thresholds)
        )

    @property
    def layers(self) -> int:
        """A mean, an SD and two bounds for each quantity, then the two kinds of exceedance at each threshold."""
        return 4 * len(QUANTITIES) + 2 * len(self.thresholds)

    def at(self, x: Floats, y: Floats, dtype: type = np.float64) -> Floats:
        """(layers, T, k) at working coordinates, with NaN outside the regions."""
        estimate = self.estimate
        region = self._regions(x, y)
        out: Floats = np.full((self.layers, len(estimate.study.time.positions), len(x)), np.nan, dtype)
        if not (inside := region >= 0).any():
            return out
        x = x[inside]
        y = y[inside]
        region = region[inside]
        posterior = estimate.posterior.shared()
        field = self._field(x, y)
        rows, noise = self._design(x, y, region)
        log_rate = rows @ posterior["beta"] + field.mean
        by_beta = ((rows @ posterior["beta_root"] - field.loadings) ** 2).sum(axis=2)
        unexplained = field.mean - rows @ posterior["shift"] if posterior["shift"].any() else field.mean
        cuts = np.broadcast_to(np.log(self.thresholds), (*log_rate.shape, len(self.thresholds)))
        rate = lognormal(log_rate, field.variance + by_beta + noise, INTERVAL, cuts + np.log(estimate.overall_rate))
        adjusted = lognormal(unexplained, field.variance, INTERVAL, cuts)
        with np.errstate(over="ignore"):
            layers = [
                values * scale
                for found, scale in ((rate, 1.0), (rate, 1 / estimate.overall_rate), (adjusted, 1.0))
                for values in (found.mean, found.sd, *np.exp(np.moveaxis(found.log_quantiles, 2, 0)))
            ]
            for index, layer in enumerate(
                [*layers, *np.moveaxis(adjusted.tails, 2, 0), *np.moveaxis(rate.tails, 2, 0)]
            ):
                out[index][:, inside] = layer.T
        return out

    def _regions(self, x: Floats, y: Floats) -> Ints:
        polygons = self.estimate.study.polygons
        box = np.array([end.reduce(axis, initial=np.nan) for end in (np.fmin, np.fmax) for axis in (x, y)])
        near = polygons.touching(box)
        return np.append(near, -1)[owners(polygons.select(near), x, y)] if len(near) else np.full(len(x), -1)

    def _field(self, x: Floats, y: Floats) -> AtPlaces:
        estimate = self.estimate
        posterior = self.estimate.posterior.shared()
        if (pairs := estimate.pairs) is None:
            shape = (len(x), *posterior["loadings"].shape[1:])
            return AtPlaces(np.zeros(shape[:2]), np.zeros(shape[:2]), np.zeros(shape))

        def build() -> LocalField:
            polygons = estimate.study.polygons
            kappa = estimate.study.options.kappa
            return LocalField(
                pairs.points.table(),
                polygons.space,
                polygons.extent(),
                estimate.parameters[SIGMA2],
                estimate.parameters[PHI],
                kappa,
                posterior["field"],
                posterior["field_variance"],
                posterior["precision"],
                posterior["loadings"],
                48 if kappa <= 0.5 else 64,
                None if self.draws is None else self.draws.deviations_of,
            )

        return cached(("field", estimate.posterior, self.draws and self.draws.count), build).at(x, y)

    def _design(self, x: Floats, y: Floats, region: Ints) -> tuple[Floats, Floats]:
        """The design's rows (k, T, p), and the variance that kriged covariates add to the log rate (k, T)."""
        study = self.estimate.study
        posterior = self.estimate.posterior.shared()
        data = study.data.shared()
        varying = study.design.varying
        rows = np.where(data["known"][region][..., None], data["columns"][region], np.nan)
        noise = np.zeros(rows.shape[:2])
        if study.terms is None or not len(varying):
            return rows, noise
        readings = study.terms.covariates.sources.at(x, y)
        beta = posterior["beta"][varying]
        missing = np.any([np.isnan(values) for values in readings[0].values()], axis=0)
        for time in range(study.terms.times):
            own, errors = study.terms.rows(readings, region, time)
            times = slice(None) if study.terms.times == 1 else slice(time, time + 1)
            # A missing cell gets the mean of its region's other cells, as it does in the fit.
            own = np.where(missing, posterior["inner_gradient"][region, time].T, np.where(np.isinf(own), np.nan, own))
            rows[:, times, varying] = own.T[:, None]
            noise[:, times] = sum((np.nan_to_num(beta @ error) ** 2 for error in errors), np.zeros(len(x)))[:, None]
        return rows, noise
