"""The posterior at the estimates, as it is kept in the store.

Beta is ``beta + beta_root u`` with ``u`` standard normal, and ``jacobian`` and ``loadings`` are derivatives in ``u``.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariance.parameters import TAU2
from sdalgcp_dask.inference.observations import Counts, Marginals
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.model.study import SITE, Study
from sdalgcp_dask.model.vagueness import (
    WIDEST_VARIANCE,
    EmptyLevels,
    InnerEffects,
    bound_empty_levels,
    restrain_inner_effects,
)
from sdalgcp_dask.stages.pairs import Pairs
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

BETA_STREAM, FIELD_STREAM, NUGGET_STREAM, CHECK_STREAM = range(4)


@dataclass(frozen=True)
class Estimate:
    """Small, like the study, so that prediction tasks can carry it."""

    study: Study
    pairs: Pairs | None  # tilted, in the fully tilted model
    posterior: Stage
    outlines: Stage
    parameters: dict[str, float]
    overall_rate: float
    seed: int

    @property
    def tau2(self) -> float:
        return self.parameters.get(TAU2, 0.0)

    def empty_levels(self) -> EmptyLevels:
        return cached(("empty", self.posterior), lambda: bound_empty_levels(self.study, self.posterior.shared()))

    def inner_effects(self) -> InnerEffects:
        return cached(("inner", self.posterior), lambda: restrain_inner_effects(self.study, self.posterior.shared()))

    def extrapolated(self, adjusted: bool) -> Bools:
        """The sites (n, T) that have no count, and a log rate too vague to have a usable mean."""
        variance = self.posterior.shared()["cavity_variance" if adjusted else "cavity_over_beta_variance"]
        return self.study.data.shared()["known"] & ~self.study.counts().seen & (variance > WIDEST_VARIANCE)

    def restrained(self, adjusted: bool) -> Bools:
        """The sites (n, T) whose ``marginals`` are narrower than the plain posterior's."""
        return self.extrapolated(adjusted) | (False if adjusted else self.empty_levels().sites)

    def marginals(
        self, rows: slice | Ints, adjusted: bool, levels: Floats, thresholds: Floats, threads: int = 1
    ) -> Marginals:
        """Of the rate, or of the adjusted relative risk, in some regions. NaN where it cannot be known."""
        posterior = self.posterior.shared()
        data = self.study.data.shared()
        prefix = "cavity" if adjusted else "cavity_over_beta"
        mean = posterior[f"{prefix}_mean"][rows]
        variance = posterior[f"{prefix}_variance"][rows]
        low = data["low"][rows]
        if not adjusted and (empty := self.empty_levels().sites[rows]).any():
            bounded_mean, bounded_variance = self.empty_levels().log_rate(posterior, rows)
            mean = np.where(empty, bounded_mean, mean)
            variance = np.where(empty, bounded_variance + self.tau2, variance)
            # The bound has used these counts already.
            low = np.where(empty, np.nan, low)
        variance = np.where(np.isnan(low), np.minimum(variance, WIDEST_VARIANCE), variance)
        base = posterior["explained"][rows] if adjusted else np.where(data["known"][rows], 0.0, np.nan)
        # An empty level's term can underflow. Its likelihood is as flat at this floor.
        log_expected = np.maximum(data["log_exposure"][rows] + base, -200)
        shifted = Counts(low, data["high"][rows], log_expected, threads)
        with np.errstate(divide="ignore"):
            cuts = np.broadcast_to(np.log(thresholds), (*mean.shape, len(thresholds)))
        return shifted.marginals(mean - base, variance, levels, cuts)


def summaries_of(found: Marginals) -> list[Floats]:
    """The mean, the SD and the two bounds of an interval, which is widened to hold the mean if that is very skewed."""
    with np.errstate(over="ignore"):
        lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
    return [found.mean, found.sd, np.minimum(lower, found.mean), np.maximum(upper, found.mean)]


def posterior_record(sweep: Sweep, shift: Floats, known: np.ndarray, seed: int) -> Record:
    """``shift`` is what restricted regression adds to beta."""
    model = sweep.model
    root = sweep.beta_root
    mean, variance = sweep.cavity
    wider_mean, wider_variance = sweep.cavity_over_beta()
    explained = sweep.trend
    if shift.any():
        explained = np.where(known, explained + model.predictor.at(sweep.beta)[1] @ shift, np.nan)
    rng = np.random.default_rng([seed, CHECK_STREAM])
    normals = rng.standard_normal((2, *mean.shape, 1))
    u = rng.standard_normal(len(root))
    deviation = sweep.posterior.deviations(normals)[..., 0]
    arrays = {
        "trend": sweep.trend,
        "explained": explained,
        "field": sweep.field,
        "field_variance": sweep.posterior.variance,
        "precision": sweep.precision,
        "alpha": sweep.alpha,
        "cavity_mean": mean,
        "cavity_variance": variance,
        "cavity_over_beta_mean": wider_mean,
        "cavity_over_beta_variance": wider_variance,
        "one_draw": sweep.trend + sweep.field + deviation + (sweep.jacobian - sweep.loadings) @ root @ u,
    }
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, SITE)
    arrays |= {"jacobian": sweep.jacobian @ root, "loadings": sweep.loadings @ root}
    dims |= dict.fromkeys(("jacobian", "loadings"), (*SITE, "direction"))
    arrays |= {"beta": sweep.beta, "beta_root": model.basis @ root, "shift": shift}
    if (expansion := model.predictor.expansion) is not None:
        value, gradient = expansion.at(sweep.beta[model.predictor.varying])
        arrays |= {"inner_value": value, "inner_gradient": gradient, "inner_hessian": expansion.hessian}
    return Record(arrays, {}, dims)
