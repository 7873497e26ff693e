"""Standardised rates of other polygons: each stratum's fitted cases over its people, averaged by the standard."""

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.prediction.draws import Draws
from sdalgcp_dask.prediction.overlay import Overlay, sum_by_target
from sdalgcp_dask.prediction.quantities import SUFFIXES
from sdalgcp_dask.prediction.sharing import route_rates
from sdalgcp_dask.prediction.totals import Batch, Sharing
from sdalgcp_dask.results.standardised import Standardisation
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

# The least share of a stratum in a region. A polygon with nobody in a stratum then weights its regions by all people.
_TRACE = 1e-30


def standardise_targets(sharing: Sharing, standardisation: Standardisation) -> Floats:
    """(targets, T, 4), in the order of ``SUFFIXES``."""
    shape = len(sharing.schedule.last), len(sharing.draws.estimate.study.time.positions)
    strata = len(standardisation.weights)
    require_memory(16.0 * shape[0] * shape[1] * strata, "Standardising these polygons", "Take fewer at once.")
    people = np.zeros((*shape, strata))
    for targets, own in sharing.map(_people_of_targets):
        people[targets] += own
    kept = sharing.runner.keep("overlay", Record({"people": people}))
    summaries = np.full((*shape, len(SUFFIXES)), np.nan)
    for targets, sums in sharing.schedule.finished(sharing.map(_weighted_rates, standardisation, kept)):
        rates = sums[..., :-1]
        bounds = np.quantile(rates, INTERVAL, axis=2)
        moments = rates.mean(axis=2), rates.std(axis=2, ddof=1)
        summaries[targets] = standardisation.bounded(*moments, bounds[0], bounds[1], sums[..., -1])
    return np.where(people.any(axis=2, keepdims=True), summaries, np.nan)


def _route_ends(batch: Batch, overlay: Overlay, routes: Stage) -> tuple[Ints, Ints]:
    """Each route's region and target."""
    record = routes.shared()
    return record["region"][batch.rows], overlay.stage.shared()["target"][record["piece"][batch.rows]]


def _by_stratum(draws: Draws, region: Ints, people: Floats) -> Floats:
    """The people (routes, T) in the proportions of their regions' strata."""
    exposure = np.exp(draws.estimate.study.data.strata.log_exposure[region])
    total = exposure.sum(axis=2, keepdims=True)
    return people[..., None] * (np.divide(exposure, total, out=np.zeros(exposure.shape), where=total > 0) + _TRACE)


def _people_of_targets(batch: Batch, draws: Draws, overlay: Overlay, routes: Stage) -> tuple[Ints, Floats]:
    region, target = _route_ends(batch, overlay, routes)
    return sum_by_target(target, _by_stratum(draws, region, route_rates(batch, draws, overlay, routes)[0]))


def _weighted_rates(
    batch: Batch, draws: Draws, overlay: Overlay, routes: Stage, standardisation: Standardisation, kept: Stage
) -> tuple[Ints, Floats]:
    """What a batch adds (targets, T, draws + 1) to each draw, and last to the allowance for unseen cases."""
    region, target = _route_ends(batch, overlay, routes)
    people, crude_rates = route_rates(batch, draws, overlay, routes)
    own = _by_stratum(draws, region, people)
    weights = standardisation.weights * np.divide(own, kept.shared()["people"][target], out=own, where=own > 0)
    total = weights.sum(axis=2, keepdims=True)
    weights = np.divide(weights, total, out=weights, where=total > 0)
    rates = standardisation.draws(region, weights, crude_rates, draws.directions())
    parts = np.concatenate([rates, standardisation.unseen_cases(region, weights)[..., None]], axis=2)
    return sum_by_target(target, np.where(total > 0, total * parts, 0))
