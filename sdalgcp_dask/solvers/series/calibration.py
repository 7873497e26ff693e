"""Many probes at one point, to correct the few that each evaluation of a long series can afford.

The number of probes doubles until their error is small, or until a limit that depends only on the data's size. On a
small map an exact smoother takes their place.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import first_few
from sdalgcp_dask.solvers.engine import Conditioned, Corrections, through_nugget, without_own_site
from sdalgcp_dask.solvers.series.chain import MarkovConditioned
from sdalgcp_dask.solvers.series.engine import SeriesConditioned, SeriesCovariance
from sdalgcp_dask.solvers.series.probes import (
    BATCH,
    FOR_TRACES,
    FOR_VARIANCES,
    CavityEstimator,
    Perturber,
    Twins,
    logdet_probe,
)
from sdalgcp_dask.solvers.series.site_system import SiteSystem
from sdalgcp_dask.spec.components import TAU2

_ESTIMATE_ERROR = 0.07  # in standard errors
_RELATIVE_ERROR = 0.005  # of a covariance parameter, which will also do
_LOGLIK_ERROR = 0.25
_ROUGH_SD = 0.1  # beyond these two errors, the fit warns
_ROUGH_ESTIMATE = 0.02
_LEAST_INFORMATION = 0.01
_MOST_VALUES = 4e7  # probes times sites


class Calibrator:
    """The ``Refiner`` of long series."""

    def apply(self, prior: SeriesCovariance, corrections: Corrections, tau2: float) -> None:
        prior.pin(through_nugget(corrections.reference, tau2), corrections.correction)

    def measure(
        self,
        prior: SeriesCovariance,
        reference: Floats,
        names: tuple[str, ...],
        tau2: float,
        information: Floats,
        rough: bool,
    ) -> Corrections:
        self.apply(prior, Corrections.none_at(reference), tau2)
        return calibrate(prior.condition(through_nugget(reference, tau2)), reference, names, tau2, information, rough)

    def logdet(self, posterior: SeriesConditioned) -> tuple[float, float]:
        return measure_logdet(posterior)

    def warnings(self, corrections: Corrections, labels: Mapping[str, str], errors: Floats) -> Iterator[str]:
        if (sd_error := corrections.errors[0]) > _ROUGH_SD:
            yield (
                f"The posterior SDs of this long series are estimated from probes, and one in a hundred is off by "
                f"{sd_error:.0%} or more. Those are where the counts say least."
            )
        if (rough := corrections.errors[1:] > np.maximum(errors / 4, _ROUGH_ESTIMATE)).any():
            yield (
                f"The probes of this long series leave an error of more than a quarter of a standard error in "
                f"{first_few(compress(labels.values(), rough))}."
            ) + " A nugget makes them more precise." * (TAU2 not in labels)


def _batch_counts(sites: int, fewest: int) -> Iterator[int]:
    count = fewest
    yield count
    while count < TUNING.most_probe_batches and 2 * count * BATCH * sites <= _MOST_VALUES:
        count *= 2
        yield count


def _logdet_prober(system: SiteSystem) -> Callable[[int], float]:
    return partial(logdet_probe, system, error=2e-3)


def _twin_prober(system: SiteSystem, share: float) -> Callable[[int], Twins]:
    return partial(Perturber(system).twins, share=share)


def measure_logdet(posterior: SeriesConditioned) -> tuple[float, float]:
    """The log-determinant and its standard error."""
    if posterior.prior.can_be_exact:
        return MarkovConditioned(posterior.prior, posterior.precision).logdet, 0.0
    values: list[float] = []
    for batches in _batch_counts(posterior.precision.size, 2):
        probes = range(len(values), batches * BATCH)
        values += posterior.prior.map_probes(posterior.system, _logdet_prober, probes)
        error = float(_standard_error(np.array(values)))
        if error / 2 <= _LOGLIK_ERROR:
            break
    return float(np.mean(values)), error


def calibrate(
    posterior: SeriesConditioned,
    reference: Floats,
    names: tuple[str, ...],
    tau2: float,
    information: Floats,
    rough: bool,
) -> Corrections:
    """``posterior`` has the modes of the sites ``reference``. A ``rough`` calibration has no offset."""
    # The nugget's trace is that of P, and its parameter is a logarithm.
    weights = np.array([tau2 if name == TAU2 else 1.0 for name in names]) / 2
    if posterior.prior.can_be_exact:
        measured = _measure_exactly(posterior, () if rough else names)
    else:
        covariance = np.linalg.inv(information + 1e-3 * np.eye(len(names)))
        measured = _measure_by_probes(posterior, names, weights, covariance, rough)
    offset = np.zeros(len(names))
    if not rough:
        # Where the data say nothing of a parameter, as at a variance of zero, the difference is only rounding.
        informed = np.diag(information) > _LEAST_INFORMATION
        gaps = weights * (_traces(posterior, names) - measured.traces)
        offset[informed] = gaps[informed] / np.sqrt(np.diag(information)[informed])
    correction = measured.cavity_variance / posterior.prior.unpadded(posterior.system.modes.cavity_variance)
    return Corrections(reference, correction, offset, measured.errors)


@dataclass(frozen=True)
class _Measured:
    cavity_variance: Floats
    traces: Floats
    errors: Floats


def _measure_exactly(posterior: SeriesConditioned, names: tuple[str, ...]) -> _Measured:
    exact = MarkovConditioned(posterior.prior, posterior.precision)
    cavity = without_own_site(exact.variance, exact.precision)
    return _Measured(cavity, _traces(exact, names), np.zeros(1 + len(names)))


def _traces(posterior: Conditioned, names: tuple[str, ...]) -> Floats:
    traces = posterior.logdet_gradient() | {TAU2: posterior.noise_trace()} if names else {}
    return np.array([traces[name] for name in names])


def _measure_by_probes(
    posterior: SeriesConditioned, names: tuple[str, ...], weights: Floats, covariance: Floats, rough: bool
) -> _Measured:
    prior = posterior.prior
    cavities = CavityEstimator(Perturber(posterior.system))
    allowed = np.maximum(_ESTIMATE_ERROR * np.sqrt(np.abs(np.diag(covariance))), _RELATIVE_ERROR)
    errors = np.full(1 + len(names), np.inf)
    traces: list[list[tuple[float, float]]] = []
    done = 0
    for batches in [1] if rough else _batch_counts(posterior.precision.size, 2):
        for_traces = not rough and (errors[1:] > allowed).any()
        prober = partial(_twin_prober, share=FOR_TRACES if for_traces else FOR_VARIANCES)
        for probe, twins in enumerate(prior.map_probes(posterior.system, prober, range(done, batches * BATCH)), done):
            cavities.add(probe, twins)
            if for_traces:
                traces.append([twins.traces[name] for name in names])
        done = batches * BATCH
        if rough:
            return _Measured(prior.unpadded(cavities.cavity_variance()), np.zeros(0), errors)
        estimates = _controlled(np.array(traces))
        errors = np.append(cavities.error(), _standard_error(estimates * weights @ covariance))
        if errors[0] <= TUNING.probe_error and (errors[1:] <= allowed).all():
            break
    return _Measured(prior.unpadded(cavities.cavity_variance()), estimates.mean(axis=0), errors)


def _standard_error(values: Floats) -> Floats:
    """Of the mean over probes. Their own spread overstates it, and is safe while there are few batches."""
    if len(values) >= 16 * BATCH:
        values = values.reshape(-1, BATCH, *values.shape[1:]).mean(axis=1)
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _controlled(traces: Floats) -> Floats:
    """From (probes, parameters, 2), each estimate less what its twin's known error explains."""
    values, twins = np.moveaxis(traces, 2, 0)
    centred = twins - twins.mean(axis=0)
    slope = (centred * (values - values.mean(axis=0))).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-300)
    return values - np.clip(slope, 0, 1.5) * twins
