"""The posterior at the estimates, as it is kept in the store.

Beta is ``beta + beta_root u`` with ``u`` standard normal, and ``jacobian`` and ``loadings`` are derivatives in ``u``.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.engine import draw_deviations
from sdalgcp_dask.covariance.parameters import TAU2
from sdalgcp_dask.inference.observations import Counts, Marginals
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.model.study import SITE, Study
from sdalgcp_dask.stages.pairs import Pairs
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

    def marginals(self, rows: slice, adjusted: bool, levels: Floats, thresholds: Floats, threads: int = 1) -> Marginals:
        """Of the rate, or of the adjusted relative risk, in a run of regions. NaN where it cannot be known."""
        posterior = self.posterior.shared()
        data = self.study.data.shared()
        counts = self.study.counts()
        prefix = "cavity" if adjusted else "cavity_over_beta"
        mean = posterior[f"{prefix}_mean"][rows]
        variance = posterior[f"{prefix}_variance"][rows]
        base = posterior["explained"][rows] if adjusted else np.where(data["known"][rows], 0.0, np.nan)
        shifted = Counts(counts.low[rows], counts.high[rows], counts.log_exposure[rows] + base, threads)
        with np.errstate(divide="ignore"):
            cuts = np.broadcast_to(np.log(thresholds), (*mean.shape, len(thresholds)))
        return shifted.marginals(mean - base, variance, levels, cuts)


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
    deviation = draw_deviations(model.prior, sweep.posterior, sweep.precision, normals)[..., 0]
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
