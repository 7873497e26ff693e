"""Each area's change a year, and whether it differs from the whole map's.

A trend is the least-squares slope of the log relative risk over time, in each joint draw. So it needs no term in the
formula, and with strata it allows for a population that ages. Two years or more of weeks or months are taken
less each area's yearly season, so that the month in which they start makes no trend.
"""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.summaries import (
    TAKE_FEWER_DRAWS,
    ErrorRate,
    chances_of_being_alike,
    summarise,
    within_error_rate,
)
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import choose_reference, on_the_map
from sdalgcp_dask.analysis.regional import summary_arrays
from sdalgcp_dask.analysis.variables import Meaning
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import checked_value
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.times.reading import DAYS_IN_YEAR
from sdalgcp_dask.posterior.draws import Draws, make_draws

_SHORTEST_SEASONS = 1.95  # years
_ROUNDING = 1e-3  # of the log risk over the whole series. A smaller difference has no direction
_MEANINGS = {
    "change": Meaning("change of the rate in a year", "percent"),
    "difference": Meaning("change in a year less the whole map's", "percent"),
    "overall_change": Meaning("change of the whole map's rate in a year", "percent"),
    "probability": Meaning("probability that the change is above the whole map's"),
    "flagged": Meaning("whether the area is on the list of those that differ from the whole map"),
    "expected_false": Meaning("number of the flagged areas that are expected not to differ in that direction", "count"),
}


def trends(fit: FitData, fdr: float = 0.05) -> xr.Dataset:
    fdr = checked_value("fdr", fdr, ErrorRate)
    counted = fit.study.data.seen.any(axis=0)
    if fit.times is None or counted.sum() < 2:
        raise InputError("A trend needs counts at two or more times. Fit with time=.")
    years = fit.study.time.positions / (DAYS_IN_YEAR if fit.times.dtype.kind == "M" else 1)
    fit.warn_of_extrapolation()
    reference = np.broadcast_to(1 / choose_reference(fit, "overall").reciprocal, fit.exposure.shape)
    used = on_the_map(fit) & counted & ~np.isnan(reference)
    waves = _yearly_waves(years, counted) if fit.times.dtype.kind == "M" else np.ones((len(years), 1))
    weights = _slope_weights(years, waves, fit.by_id(used) == 1)
    slopes, whole_map = _draw_slopes(fit, weights, used, reference)

    # An area that exists for only some of the times is compared with the whole map over those.
    beside = weights @ whole_map
    change = _percent(slopes)
    rounding = _ROUNDING / np.ptp(years[counted])
    above, below = (np.mean(sign * (slopes - beside) > rounding, axis=1) for sign in (1, -1))
    has_trend = weights.any(axis=1)
    errors = np.full(len(weights), np.nan)
    if has_trend.any():
        own = (slopes - beside)[has_trend]
        differs = 1 - chances_of_being_alike(own.mean(axis=1), np.maximum(own.var(axis=1), rounding**2))[0]
        errors[has_trend] = 1 - differs * np.maximum(above, below)[has_trend]
    flagged = within_error_rate(errors, fdr) & (errors < 0.5)

    arrays = summary_arrays("change", summarise(change))
    arrays |= summary_arrays("difference", summarise(change - _percent(beside)))
    arrays["probability"] = (1 + above - below) / 2
    variables: dict[str, Any] = {name: ("region", np.where(has_trend, own, np.nan)) for name, own in arrays.items()}
    variables |= {"flagged": ("region", flagged), "expected_false": errors[flagged].sum()}
    overall = _slope_weights(years, waves, used.any(axis=0, keepdims=True))[0] @ whole_map
    variables |= summary_arrays("overall_change", summarise(_percent(overall)))
    return fit.dataset(variables, fit.coordinates_at(-1), _MEANINGS).drop_vars("time").assign_attrs(fdr=fdr)


def _percent(slopes: Floats) -> Floats:
    return 100 * np.expm1(slopes)


def _yearly_waves(years: Floats, counted: Bools) -> Floats:
    """(T, k): a constant, and up to two harmonics if the counts have several times a year for about two years."""
    step = np.median(np.diff(years[counted]))
    count = min(int(0.49 / step), 2) * (np.ptp(years[counted]) + step > _SHORTEST_SEASONS)
    angles = 2 * np.pi * np.outer(years, np.arange(1, count + 1))
    return np.column_stack([np.ones(len(years)), np.cos(angles), np.sin(angles)])


def _slope_weights(years: Floats, waves: Floats, used: Bools) -> Floats:
    """What each time's value (k, T) adds to a slope beside the waves. A row with no more times than waves is zero."""
    used = used & (used.sum(axis=1, keepdims=True) > waves.shape[1])
    products = np.tensordot(used, waves[:, :, None] * waves[:, None], 1)
    explained = np.linalg.pinv(products, hermitian=True) @ ((used * years) @ waves)[..., None]
    centred = used * (years - explained[..., 0] @ waves.T)
    return centred / np.maximum((centred**2).sum(axis=1, keepdims=True), 1e-300)


def _draw_slopes(fit: FitData, weights: Floats, used: Bools, reference: Floats) -> tuple[Floats, Floats]:
    """Draws of each id's slope (ids, draws), and of the whole map's log relative risk (T, draws)."""
    runner = fit.runner
    require_memory(56.0 * len(weights) * runner.control.draws, "Finding the trends", TAKE_FEWER_DRAWS)
    draws = make_draws(runner, fit.estimate, runner.control.draws)
    owner = _ids_of_regions(fit)
    # Each region keeps its weight at all times, so that people who move between regions make no trend.
    expected = np.where(used, np.nan_to_num(fit.exposure * reference), 0)
    shares = used * (expected.sum(axis=1) / np.maximum(used.sum(axis=1), 1))[:, None]
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    given = np.stack([np.where(used, reference, np.nan), used * weights[owner], shares])
    tasks = [(block, given[:, draws.span(block)]) for block in draws.blocks]
    slopes = np.zeros((len(weights), draws.count))
    whole_map = np.zeros((fit.n_times, draws.count))
    for block, (own, part) in enumerate(runner.imap("trends", _block_slopes, tasks, draws)):
        np.add.at(slopes, owner[draws.span(block)], own)
        whole_map += part
    return slopes, np.log(np.where(whole_map > 0, whole_map, 1))


def _ids_of_regions(fit: FitData) -> Ints:
    """Each canonical region's row in a result. Where boundaries change, several have the same."""
    owner = np.zeros(len(fit.places), int)
    row, time = np.nonzero(fit.versions >= 0)
    owner[fit.versions[row, time]] = row
    return owner


def _block_slopes(task: tuple[int, Floats], draws: Draws) -> tuple[Floats, Floats]:
    block, (reference, weights, shares) = task
    logs = np.nan_to_num(draws.log_risk(block, adjusted=False) - np.log(reference)[..., None])
    return np.einsum("nt,ntd->nd", weights, logs), np.einsum("nt,ntd->td", shares, np.exp(logs))
