"""Predictions for the regions themselves, which are lazy if there are many, and the whole map's cases at each time."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, cast

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import NO_THRESHOLDS, FitData
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.strata import standardisation_of
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.core.threads import thread_map
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.families.marginals import lognormal
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.families.poisson_counts import LEVELS
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.estimate import Estimate, summaries_of
from sdalgcp_dask.posterior.quantities import SUFFIXES, Ratio, named, quantities, sir
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.strata import partly_seen, seen_share
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE

_SITES_AT_ONCE = 8192
# Only an SD is taken from them, to about 7%, and each is a solve over the whole series.
_MOST_DRAWS = 100


@dataclass(frozen=True)
class RegionBlocks:
    """A lazy result is a Dask array that stands in for a NumPy one."""

    shape: tuple[int, ...]  # (n, T)
    threads: int

    @property
    def is_lazy(self) -> bool:
        return self.shape[0] * self.shape[1] > TUNING.most_eager_sites

    @property
    def _chunks(self) -> tuple[int, int]:
        return max(TUNING.sites_in_chunk // self.shape[1], 1), self.shape[1]

    def hold(self, values: Floats) -> Floats:
        """An array (n, T) that exists already, so that what is derived from it need not."""
        if not self.is_lazy:
            return values
        import dask.array as da

        return cast(Floats, da.from_array(values, self._chunks, name=False))

    def map(self, function: Callable[[slice], Floats], depth: int) -> Floats:
        """(n, T, depth), from a function that gives some regions' rows and is small enough to send to a worker."""
        if not self.is_lazy:
            return self._between(function, 0, self.shape[0], self.threads)
        import dask.array as da

        chunks = da.core.normalize_chunks((*self._chunks, depth), (*self.shape, depth))
        name = f"regions-{uuid.uuid4().hex}"
        task = partial(self._chunk, function)
        return cast(Floats, da.map_blocks(task, name=name, chunks=chunks, dtype=float, meta=np.zeros((0, 0, 0))))

    def _chunk(self, function: Callable[[slice], Floats], block_info: Any = None) -> Floats:
        return self._between(function, *block_info[None]["array-location"][0])

    def _between(self, function: Callable[[slice], Floats], start: int, stop: int, threads: int = 1) -> Floats:
        step = max(_SITES_AT_ONCE // self.shape[1], 1)
        spans = [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
        with one_blas_thread():
            return np.concatenate(thread_map(function, spans, threads))


def observed_counts(fit: FitData) -> Floats:
    """(n, T), with NaN for a missing count and the expected count for a suppressed one. Missing strata add nothing."""
    posterior = fit.estimate.posterior
    return fit.estimate.counts().imputed(posterior.cavity_mean, posterior.cavity_variance)


def fitted_where_seen(fit: FitData) -> Floats:
    """The fitted counts (n, T) of the strata that have a count, so that like is compared with like."""
    return fit.summaries(adjusted=False)[0] * fit.exposure * seen_share(fit.estimate)


def predict_regions(
    fit: FitData,
    thresholds: Floats = NO_THRESHOLDS,
    reference: ReferenceChoice = "overall",
    counts: bool = False,
    standard: Standard | None = None,
) -> xr.Dataset:
    checked_value("counts", counts, Flag)
    against = choose_reference(fit, reference)
    estimate = fit.estimate
    standardisation = standardisation_of(fit, standard)
    data = fit.study.data
    low = data.low
    blocks = RegionBlocks(low.shape, fit.runner.threads)
    size = low.size * (150 if blocks.is_lazy else 600 + 96 * len(thresholds))
    require_memory(size, f"Predicting {low.size:,} counts", "Ask for fewer thresholds at once.")
    fit.warn_of_extrapolation()

    def tails(ratio: Ratio) -> Floats:
        return blocks.map(partial(_tails, estimate, ratio.of_adjusted, ratio.cuts(thresholds)), len(thresholds))

    summaries = cache(lambda adjusted: list(map(blocks.hold, fit.summaries(adjusted))))
    exact = data.exact
    is_partial = partly_seen(estimate)
    observed = blocks.hold(np.where(is_partial, np.nan, exact))
    arrays = quantities(
        ratios_of(fit, against), summaries, tails if len(thresholds) else None, (observed, blocks.hold(fit.exposure))
    )
    if is_partial.any():
        seen = estimate.new_counts(seen=True).log_exposure
        arrays["sir"] = blocks.hold(sir(exact, np.exp(seen).sum(axis=2) * against.over(seen).rates))
    if standardisation is not None:
        arrays |= summary_arrays("standardised_rate", blocks.map(standardisation.summaries, len(SUFFIXES)))
    arrays |= field_part_arrays(estimate.posterior, lambda: blocks.map(partial(_changing, estimate), len(SUFFIXES)))
    if counts:
        arrays |= count_arrays(blocks.map(partial(_count_bounds, estimate), len(INTERVAL)))
    dataset = with_reference(fit.over_regions(arrays, thresholds), against)
    return dataset if standardisation is None else standardisation.stated_in(dataset)


def _tails(estimate: Estimate, adjusted: bool, cuts: Floats, rows: slice) -> Floats:
    return estimate.marginals(rows, adjusted, np.zeros(0), cuts if cuts.ndim == 1 else cuts[rows]).tails


def _count_bounds(estimate: Estimate, rows: slice) -> Floats:
    log_rates = estimate.marginals(rows, False, LEVELS, np.zeros(0)).log_quantiles
    log_means = log_rates + estimate.study.data.log_exposure[rows, :, None]
    return estimate.new_counts(rows).quantiles(log_means, estimate.posterior.latent(rows), INTERVAL)


def _changing(estimate: Estimate, rows: slice) -> Floats:
    posterior = estimate.posterior
    return lognormal_summaries(posterior.changing_mean[rows], posterior.changing_variance[rows])


def lognormal_summaries(mean: Floats, variance: Floats) -> Floats:
    """Of the exponential of a Gaussian, along a last axis in the order of ``SUFFIXES``."""
    found = lognormal(mean, np.minimum(variance, WIDEST_VARIANCE), INTERVAL, np.zeros((*mean.shape, 0)))
    return np.stack(summaries_of(found), axis=-1)


def field_part_arrays(posterior: Posterior, changing: Callable[[], Floats]) -> dict[str, Floats]:
    """The persistent field (n,) and the changing one, if there are both. ``changing`` gives that one's summaries."""
    if not posterior.persistent_share:
        return {}
    persistent = lognormal_summaries(posterior.persistent_mean[:, None], posterior.persistent_variance[:, None])
    return summary_arrays("persistent_rr", persistent[:, 0]) | summary_arrays("changing_rr", changing())


def summary_arrays(name: str, summaries: Floats) -> dict[str, Floats]:
    return named(name, np.moveaxis(summaries, -1, 0))


def count_arrays(bounds: Floats) -> dict[str, Floats]:
    return {"count_lower": bounds[..., 0], "count_upper": bounds[..., 1]}


def time_totals(fit: FitData) -> Floats:
    """The observed and the fitted cases (2, T), over the regions that have a count then."""
    seen = fit.study.data.seen
    totals = np.sum([observed_counts(fit), fitted_where_seen(fit)], axis=1, where=seen)
    return np.where(seen.any(axis=0), totals, np.nan)


def fitted_interval(fit: FitData, fitted: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of the fitted total: lognormal, with the variance of joint draws."""
    draws = make_draws(fit.runner, fit.estimate, min(fit.runner.control.draws, _MOST_DRAWS))
    totals = np.zeros((len(fitted), draws.count)) + sum(fit.runner.imap("totals", _block_totals, draws.blocks, draws))
    variance = np.log1p(totals.var(axis=1, ddof=1) / fitted**2)
    middle = np.log(fitted) - variance / 2
    return np.exp(middle - Z95 * np.sqrt(variance)), np.exp(middle + Z95 * np.sqrt(variance))


def _block_totals(block: int, draws: Draws) -> Floats:
    data = draws.estimate.study.data
    span = draws.span(block)
    log_fitted = draws.log_risk(block, adjusted=False) + data.log_exposure[span, :, None]
    fitted = np.exp(log_fitted) * seen_share(draws.estimate, span)[..., None]
    return fitted.sum(axis=0, where=~np.isnan(data.low[span, :, None]))
