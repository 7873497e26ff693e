"""Point-process residuals (Baddeley, Turner, Moller and Hazelton 2005), on every joint posterior draw.

With ``h = lambda^(p - 1)``, a residual is the sum of ``h`` over the events less the integral of ``lambda^p``.
A Pearson residual is also divided by the ratio of its family's SD to a Poisson's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.maps.aggregation import Targets, read_targets
from sdalgcp_dask.analysis.regional import fitted_where_seen, observed_counts
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.containment import contained
from sdalgcp_dask.geometry.partition import merge
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.strata import seen_share
from sdalgcp_dask.posterior.targets.overlay import Cuts, Overlay, make_overlay, sum_by_target
from sdalgcp_dask.posterior.targets.sharing import Batch, Schedule, piece_batches
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

KINDS = {"raw": 1.0, "inverse": 0.0, "pearson": 0.5}  # the power p
_EVENTS_AT_ONCE = 4000
_ADVICE = "Use fewer cells or draws."


def residuals(fit: FitData, partition: Any, id: str | None) -> xr.Dataset:
    runner = fit.runner
    estimate = fit.estimate
    if partition is None and id is not None:
        raise InputError("id labels the polygons of a partition, but none was given.")
    targets = _whole_window(fit) if partition is None else read_targets(fit, partition, id, Notes())
    shape = len(targets.labels), len(KINDS), fit.n_times
    what = f"Residuals on {shape[0]:,} cells"
    each_open = 24.0 * shape[1] * shape[2] * runner.control.draws  # a cell that is still being summed
    require_memory(40 * np.prod(shape, dtype=float) + each_open, what, _ADVICE)
    pieces = targets.pieces
    overlay = make_overlay(runner, estimate, pieces, tuple(KINDS.values()))
    draws = make_draws(runner, estimate, runner.control.draws)
    if fit.study.events is None:
        batches = piece_batches(pieces.region, draws)
        reached = [pieces.target[batch.rows] for batch in batches]
    else:
        # A block's events are summed once, and one may lie in a sliver that has no piece.
        edges = np.searchsorted(pieces.region, np.arange(len(draws.blocks) + 1) * draws.block_size)
        batches = [Batch(block, slice(*edges[block : block + 2])) for block in draws.blocks]
        reached = [np.arange(shape[0])] * len(batches)
    schedule = Schedule.of(reached, shape[0])
    require_memory(each_open * schedule.most_open, what, _ADVICE)
    summaries = np.zeros((5, *shape))
    parts = runner.imap("residuals", _batch, batches, draws, overlay, targets.polygons, _keep_sites(fit))
    for finished, sums in schedule.finished(parts):
        mean = sums.mean(axis=3)
        lower, median, upper = np.quantile(sums, [0.025, 0.5, 0.975], axis=3)
        spread = sums.std(axis=3, ddof=1)
        summaries[:, finished] = [mean, spread, np.minimum(lower, mean), median, np.maximum(upper, mean)]
    variables = {
        f"residual{suffix}": (("kind", "cell", "time"), values.transpose(1, 0, 2))
        for suffix, values in zip(("", "_se", "_lower", "_median", "_upper"), summaries, strict=True)
    }
    return fit.dataset(variables, targets.coordinates("cell", fit) | {"kind": np.array(list(KINDS), object)})


def _keep_sites(fit: FitData) -> Stage:
    """What the tasks need of each count, over the strata that have one."""
    estimate = fit.estimate
    ratio = estimate.new_counts(seen=True).variance_ratio(estimate.posterior.latent(), fitted_where_seen(fit))
    arrays = {
        "observed": observed_counts(fit),
        "log_exposure": fit.study.data.log_exposure + np.log(np.maximum(seen_share(estimate), 1e-300)),
        "sd_ratio": np.sqrt(np.nan_to_num(ratio, nan=1)),
    }
    return fit.runner.keep("overlay", Record(arrays))


def _whole_window(fit: FitData) -> Targets:
    polygons = fit.study.polygons
    # The outline is only for drawing, and merging a whole country takes longer than the residuals do.
    quick = polygons.count <= 5000 or fit.study.events is not None
    # The quick way to merge polygons is only for those that do not overlap.
    union = merge if fit.in_force is None else shapely.union_all
    outline = union(polygons.geometry()) if quick else shapely.box(*polygons.extent())
    return Targets(pd.Index([0]), np.array([outline]), None, Cuts.uncut(polygons.count))


def _batch(batch: Batch, draws: Draws, overlay: Overlay, targets: Polygons | None, sites: Stage) -> tuple[Ints, Floats]:
    """The targets that a batch of pieces reaches, and its part of their residuals (targets, kinds, T, draws)."""
    span = draws.span(batch.block)
    study = draws.estimate.study
    record = overlay.stage.shared()
    rows = np.arange(batch.rows.start, batch.rows.stop)
    observed, log_exposure, sd_ratio = (
        sites.shared()[name][span, :, None] for name in ("observed", "log_exposure", "sd_ratio")
    )
    local = record["region"][rows] - span.start
    shifts = overlay.inner.root @ draws.directions()
    seen = ~np.isnan(observed)
    is_pattern = study.events is not None
    log_fitted = np.where(seen, draws.log_risk(batch.block, adjusted=False) + log_exposure, 0)
    # A draw's log rate is linear in beta. For events, whose covariates are known, the curvature is put back.
    level = log_fitted - overlay.whole(1.0, span, shifts, curved=not is_pattern)
    factor = -1.0 * seen
    if not is_pattern:
        factor = np.where(seen, observed * np.exp(-np.maximum(log_fitted, -600)) - 1, 0)
    present = np.unique(record["target"][rows])
    values = []
    for power in KINDS.values():
        wholes = factor * np.exp(power * level + overlay.whole(power, span, shifts))
        wholes = wholes / sd_ratio if power == KINDS["pearson"] else wholes
        values.append(sum_by_target(record["target"][rows], wholes[local] * overlay.shares(power, rows, shifts))[1])
    if not is_pattern:
        return present, np.stack(values, axis=1)
    parts = [
        (present, np.stack(values, axis=1)),
        *_event_sums(draws, span, level[:, 0], overlay.inner.beta[:, None] + shifts, targets),
    ]
    return sum_by_target(np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts]))


def _event_sums(
    draws: Draws, span: slice, level: Floats, beta: Floats, targets: Polygons | None
) -> Iterator[tuple[Ints, Floats]]:
    study = draws.estimate.study
    posterior = draws.estimate.posterior
    assert study.events is not None
    events = study.events.shared()
    event = np.arange(*np.searchsorted(events["cell"], [span.start, span.stop]))
    target = np.zeros(len(event), int)
    if targets is not None and len(event):
        x = events["x"][event]
        y = events["y"][event]
        near = targets.touching(np.array([x.min(), y.min(), x.max(), y.max()]))
        held, holder = contained(targets.select(near), x, y) if len(near) else (near, near)
        event = event[held]
        target = near[holder]
    shifts = beta - posterior.beta[study.design.varying, None]
    for start in range(0, len(event), _EVENTS_AT_ONCE):
        own = event[start : start + _EVENTS_AT_ONCE]
        where = target[start : start + _EVENTS_AT_ONCE]
        cell = events["cell"][own]
        rows = events["rows"][own]
        inner = rows @ beta + sum((error[own] @ beta) ** 2 / 2 for error in events["errors"])
        if (missing := np.isnan(rows).any(axis=1)).any():
            inner[missing] = posterior.inner_value[cell[missing]] + posterior.inner_gradient[cell[missing], 0] @ shifts
        root = np.exp(-(level[cell - span.start] + inner + events["log_density"][own, None]) / 2)
        present, pearson = sum_by_target(where, root)
        raw = np.broadcast_to(np.bincount(where)[present, None], pearson.shape)
        yield present, np.stack([raw, sum_by_target(where, root**2)[1], pearson], axis=1)[:, :, None]
