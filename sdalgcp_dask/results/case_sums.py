"""A scenario's cases summed over regions and times, whose fitted counts the field correlates."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.prediction.draws import Draws, make_draws
from sdalgcp_dask.results.case_changes import Cases
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

# Only the field's part of an SD is taken from them, to about 5%, and each is a solve over the whole series.
_MOST_DRAWS = 200


def summed_cases(fit: FitData, cases: Cases) -> dict[str, Cases]:
    """From those of each site: the sums for each "region" and each "time", and the "total"."""
    draws = make_draws(fit.runner, fit.estimate, min(fit.runner.control.draws, _MOST_DRAWS))
    share = _field_share(fit)
    by_region, by_time = _field_moves(fit, draws, cases, share)
    rest = replace(
        cases,
        actual_variance=cases.actual_variance * (1 - share),
        changed_variance=cases.changed_variance * (1 - share),
        covariance=cases.covariance * (1 - share),
    )
    regions = _with_moves(rest.map(lambda array: array.sum(axis=1)), by_region)
    times = _with_moves(rest.map(lambda array: array.sum(axis=0)), by_time)
    return {
        "region": regions.map(lambda array: _sum_by_id(fit, array)),
        "time": times,
        "total": times.map(lambda array: array.sum(axis=0, keepdims=True)),
    }


def _field_share(fit: FitData) -> Floats:
    """Of the variance (n, T) that the coefficients leave in each latent value. The rest is the nugget's."""
    posterior = fit.estimate.posterior
    field = posterior.passed() * posterior.field_variance
    return np.divide(field, field + fit.estimate.posterior.tau2, out=np.zeros(field.shape), where=field > 0)


def _field_moves(fit: FitData, draws: Draws, cases: Cases, share: Floats) -> tuple[Floats, Floats]:
    """How each draw moves the actual and the changed cases: by region (2, n, draws), and by time (2, T, draws)."""
    if draws.stage is None:
        return np.zeros((2, share.shape[0], 0)), np.zeros((2, share.shape[1], 0))
    spreads = np.sqrt(share * [cases.actual_variance, cases.changed_variance])
    kept = fit.runner.keep("overlay", Record({"spreads": spreads}))
    by_region = []
    by_time = np.zeros((2, share.shape[1], draws.count))
    for regions, times in fit.runner.imap("scenario", _block_moves, draws.blocks, draws, kept):
        by_region.append(regions)
        by_time += times
    return np.concatenate(by_region, axis=1), by_time


def _block_moves(block: int, draws: Draws, kept: Stage) -> tuple[Floats, Floats]:
    deviations = draws.deviations(block).astype(float)
    # Each site keeps its exact variance, and only the correlations come from the draws.
    deviations /= np.linalg.norm(deviations, axis=2, keepdims=True) + 1e-300
    spreads = kept.shared()["spreads"][:, draws.span(block)]
    return np.einsum("knt,ntd->knd", spreads, deviations), np.einsum("knt,ntd->ktd", spreads, deviations)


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
