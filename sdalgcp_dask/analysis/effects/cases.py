"""Actual and changed cases, the intervals of their difference, and their sums over regions and times.

The logarithms of a sum's actual cases, and of its ratio of changed to actual, are taken as jointly Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

# Only the field's part of an SD is taken from them, to about 5%, and each is a solve over the whole series.
_MOST_DRAWS = 200


@dataclass(frozen=True)
class Cases:
    """Every array is a sum over sites. ``u`` is the coefficients' standard coordinates in the posterior."""

    actual: Floats
    changed: Floats
    actual_slopes: Floats  # (..., D): in u
    changed_slopes: Floats
    direct_slopes: Floats  # (..., q): of the changed cases in the changed terms' coefficients, at fixed actual cases
    levers: Floats  # (..., slopes): of the changed cases in each of a region's own slopes
    # The covariance of the two that the slopes do not explain, and that is independent between sites.
    actual_variance: Floats
    changed_variance: Floats
    covariance: Floats

    def map(self, function: Callable[[Floats], Floats]) -> "Cases":
        return Cases(*(function(getattr(self, field.name)) for field in fields(self)))


@dataclass(frozen=True)
class Difference:
    """``variance`` is of the log of the actual cases, and ``ratio_variance`` of the log of changed over actual."""

    actual: Floats
    changed: Floats
    variance: Floats
    ratio_variance: Floats
    covariance: Floats

    @classmethod
    def of(cls, cases: Cases, excess: Floats) -> "Difference":
        """``excess`` (q, q) is what the coefficients' reported covariance adds to that of ``u``."""
        actual = np.where(cases.actual > 0, cases.actual, 1.0)
        changed = np.where(cases.changed > 0, cases.changed, 1.0)
        slopes = cases.actual_slopes / actual[..., None]
        ratio_slopes = cases.changed_slopes / changed[..., None] - slopes
        direct = cases.direct_slopes / changed[..., None]
        own = cases.actual_variance / actual / actual
        shared = cases.covariance / actual / changed
        ratio_variance = own + cases.changed_variance / changed / changed - 2 * shared
        ratio_variance += (ratio_slopes**2).sum(axis=-1) + (direct @ excess * direct).sum(axis=-1)
        covariance = (slopes * ratio_slopes).sum(axis=-1) + shared - own
        variance = (slopes**2).sum(axis=-1) + own
        return cls(cases.actual, cases.changed, variance, np.maximum(ratio_variance, 0), covariance)

    @property
    def ratio(self) -> Floats:
        return np.divide(self.changed, self.actual, out=np.ones_like(self.actual), where=self.actual > 0)

    @property
    def changed_variance(self) -> Floats:
        return np.maximum(self.variance + self.ratio_variance + 2 * self.covariance, 0)

    def fraction(self) -> list[Floats]:
        """The attributable fraction, its SE and its bounds."""
        error = np.sqrt(self.ratio_variance)
        ratio = self.ratio
        return [1 - ratio, ratio * error, 1 - ratio * np.exp(Z95 * error), 1 - ratio * np.exp(-Z95 * error)]

    def attributable(self) -> list[Floats]:
        """The attributable cases, their SE and their bounds, which hold zero just if the fraction's do."""
        fraction, _, lower, upper = self.fraction()
        cases = self.actual - self.changed
        error = np.sqrt(self.ratio_variance)
        # How far the log of the actual cases moves with one SD of the log ratio, and what is left of its variance.
        along = np.divide(self.covariance, error, out=np.zeros_like(error), where=error > 1e-8)
        left = np.maximum(self.variance - along**2, 0)
        ends = [self.actual * np.exp(Z95 * along) * lower, self.actual * np.exp(-Z95 * along) * upper]
        ends = [np.minimum(np.minimum(*ends), cases), np.maximum(np.maximum(*ends), cases)]
        se = self.actual * np.sqrt((fraction * along - self.ratio * error) ** 2 + fraction**2 * left)
        return [cases, se, _widened(cases, ends[0], left, -1), _widened(cases, ends[1], left, 1)]


def _widened(centre: Floats, end: Floats, variance: Floats, side: int) -> Floats:
    """One end of an interval, after multiplying by an independent lognormal."""
    same_sign = end * centre > 0
    reach = np.log(np.divide(end, centre, out=np.ones_like(end), where=same_sign))
    return np.where(same_sign, centre * np.exp(side * np.sign(centre) * np.sqrt(reach**2 + Z95**2 * variance)), end)


def summed_cases(fit: FitData, cases: Cases) -> dict[str, Cases]:
    """From those of each site: the sums for each "region" and each "time", the "total", and each "site" in full."""
    draws = make_draws(fit.runner, fit.estimate, min(fit.runner.control.draws, _MOST_DRAWS))
    posterior = fit.estimate.posterior
    field = posterior.passed() * posterior.field_variance
    # Of the variance (n, T) that the coefficients leave in each latent value. The rest is the nugget's.
    share = np.divide(field, field + posterior.tau2, out=np.zeros(field.shape), where=field > 0)
    by_region, by_time, (own, with_field) = _field_moves(fit, draws, cases, share)
    rest = replace(
        cases,
        actual_variance=cases.actual_variance * (1 - share),
        changed_variance=cases.changed_variance * (1 - share),
        covariance=cases.covariance * (1 - share),
    )
    regions = _with_moves(rest.map(lambda array: array.sum(axis=1)), by_region)
    times = _with_moves(rest.map(lambda array: array.sum(axis=0)), by_time)
    actual, changed = np.sqrt(share * [cases.actual_variance, cases.changed_variance]) * with_field
    return {
        "site": replace(
            cases, changed_variance=cases.changed_variance + own + 2 * changed, covariance=cases.covariance + actual
        ),
        "region": regions.map(lambda array: _sum_by_id(fit, array)),
        "time": times,
        "total": times.map(lambda array: array.sum(axis=0, keepdims=True)),
    }


def _field_moves(fit: FitData, draws: Draws, cases: Cases, share: Floats) -> tuple[Floats, Floats, Floats]:
    """How each draw moves the actual and the changed cases: by region (2, n, draws), and by time (2, T, draws).

    Last (2, n, T), the variance of the moves by the regions' own slopes, and their covariance with a field of SD 1.
    """
    if draws.stage is None:
        return np.zeros((2, share.shape[0], 0)), np.zeros((2, share.shape[1], 0)), np.zeros((2, *share.shape))
    spreads = np.sqrt(share * [cases.actual_variance, cases.changed_variance])
    kept = fit.runner.keep("overlay", Record({"spreads": spreads, "levers": cases.levers}))
    by_region, by_site = [], []
    by_time = np.zeros((2, share.shape[1], draws.count))
    for regions, times, sites in fit.runner.imap("scenario", _block_moves, draws.blocks, draws, kept):
        by_region.append(regions)
        by_time += times
        by_site.append(sites)
    return np.concatenate(by_region, axis=1), by_time, np.concatenate(by_site, axis=1)


def _block_moves(block: int, draws: Draws, kept: Stage) -> tuple[Floats, Floats, Floats]:
    rows = draws.span(block)
    levers = kept.shared()["levers"][rows]
    # Each site and slope keeps its exact variance, and only the correlations come from the draws.
    field, series = (
        each / (np.linalg.norm(each, axis=2, keepdims=True) + 1e-30)
        for each in (draws.deviations(block), draws.series(block))
    )
    slopes = slice(series.shape[1] - levers.shape[2], None)
    own = levers * np.sqrt(draws.estimate.posterior.series()[1][rows, None, slopes]) @ series[:, slopes]
    moves = kept.shared()["spreads"][:, rows, :, None] * field
    moves[1] += own
    return moves.sum(axis=2), moves.sum(axis=1), np.stack([own**2, own * field]).sum(axis=3)


def _with_moves(cases: Cases, moves: Floats) -> Cases:
    """The draws act as more of the coefficients' directions."""
    return replace(
        cases,
        actual_slopes=np.hstack([cases.actual_slopes, moves[0]]),
        changed_slopes=np.hstack([cases.changed_slopes, moves[1]]),
    )


def _sum_by_id(fit: FitData, array: Floats) -> Floats:
    """An id has several polygons where boundaries change."""
    ids, times = np.nonzero(fit.versions >= 0)
    regions, first = np.unique(fit.versions[ids, times], return_index=True)
    sums = np.zeros((len(fit.versions), *array.shape[1:]))
    np.add.at(sums, ids[first], array[regions])
    return sums
