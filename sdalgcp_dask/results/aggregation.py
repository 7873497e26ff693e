"""Predictions for other polygons. Each draw's fitted counts are shared out, so totals are kept."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.prediction.draws import Draws, make_draws
from sdalgcp_dask.prediction.overlay import Overlay, make_overlay, sum_by_target
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.references import ReferenceChoice, choose_reference
from sdalgcp_dask.results.regional import observed_counts, predicted_arrays
from sdalgcp_dask.results.targets import read_targets

# Stands for an exposure of zero, so that a polygon where nobody lives still has a rate.
_TRACE = 1e-100


def aggregate(
    fit: FitData, source: Any, thresholds: Floats, id: str | None, reference: ReferenceChoice = "overall"
) -> xr.Dataset:
    against = choose_reference(fit, reference)
    runner = fit.runner
    estimate = fit.estimate
    notes = Notes()
    targets = read_targets(fit, source, id, notes)
    pieces = targets.pieces
    shape = (len(targets.labels), len(fit.record["time"]))
    size = 32 * shape[0] * shape[1] * runner.control.draws
    require_memory(size, f"Aggregating to {shape[0]:,} polygons", "Take fewer at once, or lower draws.")
    fit.warn_of_extrapolation()
    fit.warn_of_inner_effects()
    overlay = make_overlay(runner, estimate, pieces, (1.0,))
    draws = make_draws(runner, estimate, runner.control.draws)
    sums = np.zeros((shape[0], 2, shape[1], draws.count + 1))
    for present, values in runner.imap("aggregate", _share_block, draws.blocks, draws, overlay):
        sums[present] += values
    if (apart := np.bincount(pieces.target, minlength=shape[0]) == 0).any():
        notes.add(f"{apart.sum():,} polygons overlap no region, and get NaN: {first_few(targets.labels[apart])}.")
    with np.errstate(invalid="ignore"):
        sums[..., :-1] /= sums[..., -1:]
    drawn = {False: sums[:, 0, :, :-1], True: sums[:, 1, :, :-1]}

    def total(values: Floats, shares: Floats) -> Floats:
        out = np.full(shape, np.nan)
        present, added = sum_by_target(pieces.target, values[pieces.region] * shares)
        out[present] = added
        return out

    exposure = total(fit.exposure, overlay.stage.shared()["exposure_share"][:, None])
    at_estimate = overlay.shares(1.0, slice(0, len(fit.places)), np.zeros((len(fit.study.design.varying), 1)))
    observed = total(observed_counts(fit), at_estimate[..., 0])
    summaries = {adjusted: _summaries(values) for adjusted, values in drawn.items()}

    def exceedance(adjusted: bool, cuts: Floats) -> Floats:
        return _exceedance(drawn[adjusted], cuts)

    arrays = predicted_arrays(fit, summaries, exceedance, observed, exposure, thresholds, against)
    coords = targets.coordinates("region", fit)
    if len(thresholds):
        coords["threshold"] = thresholds
    variables = {name: (("region", "time", "threshold")[: array.ndim], array) for name, array in arrays.items()}
    return against.stated_in(fit.dataset(variables | {"covered": (("region",), targets.covered(fit))}, coords))


def _summaries(draws: Floats) -> list[Floats]:
    return [draws.mean(axis=2), draws.std(axis=2, ddof=1), *np.quantile(draws, INTERVAL, axis=2)]


def _exceedance(draws: Floats, cuts: Floats) -> Floats:
    tails = np.stack([(draws > cut * (1 + 1e-12)).mean(axis=2) for cut in cuts], axis=2)
    return np.where(np.isnan(draws[..., :1]), np.nan, tails)


def _share_block(block: int, draws: Draws, overlay: Overlay) -> tuple[Ints, Floats]:
    """For each target, the weighted sums of the rate and of the adjusted risk, each followed by its total weight."""
    estimate = draws.estimate
    span = draws.span(block)
    record = overlay.stage.shared()
    rows = overlay.rows(span)
    posterior = estimate.posterior.shared()
    data = estimate.study.data.shared()
    region = record["region"][rows]
    out = np.empty((len(region), 2, data["low"].shape[1], draws.count + 1))
    if not len(region):
        return region, out
    shifts = overlay.inner.root @ draws.directions()
    exposure = np.maximum(np.exp(data["log_exposure"][region]), _TRACE)
    share = overlay.shares(1.0, span, np.zeros((len(shifts), 1)))[..., 0]
    expected = np.maximum(exposure * np.exp(posterior["explained"][region]), _TRACE)
    expected = np.where(data["known"][region] & ~np.isnan(expected), expected, _TRACE) * np.maximum(share, _TRACE)
    for index, adjusted in enumerate((False, True)):
        logs = draws.log_risk(block, adjusted)
        values = np.exp(logs - logs.max(axis=2, keepdims=True))
        # The exact mean is known, which takes the Monte Carlo error out of every total.
        exact = estimate.marginals(span, adjusted, np.zeros(0), np.zeros(0)).mean
        out[:, index, :, :-1] = (values * (exact / values.mean(axis=2))[..., None])[region - span.start]
    out[:, 0, :, :-1] *= exposure[..., None] * np.maximum(overlay.shares(1.0, span, shifts), _TRACE)
    out[:, 0, :, -1] = exposure * np.maximum(record["exposure_share"][rows, None], _TRACE)
    out[:, 1, :, :-1] *= expected[..., None]
    out[:, 1, :, -1] = expected
    return sum_by_target(record["target"][rows], out)
