"""The distribution of the counts at new times: each one's own, and joint draws of them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.layers import has_any
from sdalgcp_dask.analysis.forecasts.outbreaks import known_counts
from sdalgcp_dask.analysis.forecasts.table import LaterTable
from sdalgcp_dask.analysis.forecasts.terms import LaterTrend, later_log_exposure, later_trend, warn_of_far_values
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.posterior.targets.later import LaterField, later_deviations
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE

_LATENT_STREAM, _COUNT_STREAM, _LEVEL_STREAM = 20, 21, 22
_VALUES_IN_BLOCK = 2_000_000
_DOUBTFUL, _ABSURD = 30, 1000  # an upper bound, over the highest count seen


@dataclass(frozen=True)
class Outlook:
    """The log rate or log odds is Gaussian, with the nugget in it and beta integrated out.

    Arrays are over the fit's regions, in canonical order, and the new times: (n, H).
    """

    fit: FitData
    table: LaterTable
    field: LaterField
    trend: LaterTrend
    counts: CountDistribution
    given: tuple[Floats, Floats]  # the mean and variance, given the stand-ins for any counts that are simulated
    slopes: Floats  # (n, H, D): in the posterior's standard directions

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        if (feedback := self.trend.feedback) is None:
            return self.given
        draws = self._latent_draws(self.fit.runner.control.draws)
        return feedback.moments(self.given, *draws, self.counts, self._rng(_COUNT_STREAM))

    @property
    def mean(self) -> Floats:
        return self._moments[0]

    @property
    def variance(self) -> Floats:
        return np.minimum(self._moments[1], WIDEST_VARIANCE)

    def count_blocks(self, draws: int) -> Iterator[tuple[slice, Floats]]:
        """Runs of regions, each with its counts (regions, H, draws). A draw is joint over all runs and times."""
        latent, beta = self._latent_draws(draws)
        rng = self._rng(_COUNT_STREAM)
        feedback = self.trend.feedback
        whole = None if feedback is None else feedback.simulate(latent, beta, self.counts, rng)
        step = max(_VALUES_IN_BLOCK // latent[0].size, 1)
        for start in range(0, len(latent), step):
            rows = slice(start, min(start + step, len(latent)))
            yield rows, self.counts[rows].draw(latent[rows].astype(float), rng) if whole is None else whole[rows]

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.fit.estimate.seed, stream, self.fit.study.place])

    def _latent_draws(self, draws: int) -> tuple[Floats, Floats]:
        """(n, H, draws) in single precision, given the stand-ins, and the coefficients (p, draws) of each."""
        mean, whole_variance = self.given
        require_memory(20 * mean.size * draws, f"Making {draws:,} draws of the new counts", "Ask for fewer.")
        estimate = self.field.estimate
        # The outcomes of a fit share this stream, which ties their draws together.
        rng = np.random.default_rng([estimate.seed, _LATENT_STREAM])
        directions = rng.standard_normal((self.slopes.shape[2], draws))
        latent = later_deviations(self.fit.runner, estimate, self.table.positions, self.trend.jacobian, draws, rng)
        for step in range(latent.shape[1]):
            latent[:, step] += self.slopes[:, step] @ directions
        rng = self._rng(_LEVEL_STREAM)
        for variance, level in self.trend.new_levels:
            effects = rng.normal(0, np.sqrt(variance), (level.max() + 1, draws)).astype(np.float32)
            latent[level >= 0] += effects[level[level >= 0]]
        latent *= np.sqrt(WIDEST_VARIANCE / np.maximum(whole_variance, WIDEST_VARIANCE))[..., None]
        latent += mean[..., None]
        return latent, estimate.posterior.beta[:, None] + estimate.posterior.beta_root @ directions


def require_forecastable(fit: FitData, rasters: Any) -> None:
    if fit.times is None:
        raise InputError("A forecast needs a fit over time. Fit with time=.")
    if len(fit.times) == 1 and fit.study.spec.spatial:
        raise InputError("A fit to one time says nothing of how the field changes, so it cannot forecast.")
    if has_any(rasters) and not len(fit.study.design.varying):
        raise InputError("rasters= cannot be used, since the fit's formula has no raster. Leave it out.")


def outlook_of(fit: FitData, table: LaterTable, rasters: Any, notes: Notes) -> Outlook:
    estimate = fit.estimate
    by_stratum = later_log_exposure(fit, table)
    trend, field = later_trend(fit, table, by_stratum, rasters, notes)
    warn_of_far_values(fit, table, notes)
    counts = CountDistribution(fit.study.family, by_stratum, trend.offsets, estimate.posterior.dispersion)
    slopes = trend.slopes - field.loadings
    levels = estimate.empty_levels()
    narrowed = slopes @ levels.narrowing
    # A level with no cases is bounded as it is at the fit's own times.
    is_empty = (narrowed**2).sum(axis=2) < (slopes**2).sum(axis=2) / 2
    mean = trend.value + field.lift + field.mean + is_empty * (slopes @ levels.move)
    slopes = np.where(is_empty[..., None], narrowed, slopes)
    variance = field.variance + estimate.posterior.tau2 + trend.variance + (slopes**2).sum(axis=2)
    outlook = Outlook(fit, table, field, trend, counts, (mean, variance), slopes)
    if table.formula.past_counts:
        _check_growth(outlook, notes)
    if (vague := table.has_row & (outlook.variance >= WIDEST_VARIANCE)).any():
        notes.add(
            f"The data say almost nothing of the rate in {table.named(vague)}. The SD of its logarithm is cut to "
            f"{WIDEST_VARIANCE**0.5:g} there, so do not rely on these rates. Look for covariates far outside the "
            "range that was fitted."
        )
    return outlook


def _check_growth(outlook: Outlook, notes: Notes) -> None:
    """Counts that raise later counts can run away, as they do if a term is steeper than the data bear out."""
    table = outlook.table
    upper = outlook.counts.mean(outlook.mean + 2 * np.sqrt(outlook.variance))
    growth = np.where(table.has_row, upper, 0) / np.nanmax(known_counts(outlook.fit), initial=1)
    message = (
        "The terms of past counts let the forecast reach over {:,} times the highest count seen, in {}. Forecast "
        "fewer times, or take the counts through log1p alone."
    )
    if (absurd := growth > _ABSURD).any():
        raise InputError(message.format(_ABSURD, table.named(absurd)))
    if (doubtful := growth > _DOUBTFUL).any():
        notes.add(message.format(_DOUBTFUL, table.named(doubtful)))
