"""Joint posterior draws as a Dataset."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.strata import standardisation_of
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import whole_number
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.stratum_draws import stratum_rates, stratum_runs
from sdalgcp_dask.solvers.choice import Demand
from sdalgcp_dask.stages.capacity import require_room
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_BYTES_IN_TASK = 48  # for each value of a block's draws
_COUNT_STREAM = 11
_ADVICE = "Ask for fewer."


def sample(
    fit: FitData, count: int | None, reference: ReferenceChoice, standard: Standard | None = None, counts: bool = False
) -> xr.Dataset:
    checked_value("counts", counts, Flag)
    standardisation = standardisation_of(fit, standard)
    against = choose_reference(fit, reference)
    exposure = fit.exposure
    count = fit.runner.control.draws if count is None else whole_number("draws", count, 1, 1_000_000)
    is_lazy = fit.times is not None and count * exposure.size > TUNING.most_eager_draws
    draws, risks = _lazy_risks(fit, count) if is_lazy else _risks(fit, count)
    rate, adjusted = (np.moveaxis(fit.by_id(values), 2, 0) for values in risks)
    del risks
    posterior = fit.estimate.posterior
    dims = ("draw", "region", "time")
    beta = fit.estimate.flattening.at_place(posterior.beta + (posterior.beta_root @ draws.directions()).T)
    variables: dict[str, tuple[tuple[str, ...], Floats]] = {"rate": (dims, rate)}
    for ratio in ratios_of(fit, against):
        own = ratio.reference
        divisor = own.rate if own.site_rates is None else fit.by_id(1 / own.reciprocal)
        variables[ratio.name] = dims, (adjusted if ratio.of_adjusted else rate) / divisor
    variables["fitted"] = dims, rate * fit.by_id(exposure)
    if counts or standardisation is not None:
        require_memory(32 * count * exposure.size, f"Counts or standardised rates for {count:,} draws", _ADVICE)
        weights = None if standardisation is None else standardisation.weights
        runs = fit.runner.imap("sample", _from_strata, stratum_runs(draws), draws, weights)
        new, standardised = (np.moveaxis(fit.by_id(np.concatenate(each)), 2, 0) for each in zip(*runs, strict=True))
        variables |= {"count": (dims, new)} if counts else {}
        variables |= {"standardised_rate": (dims, standardised)} if weights is not None else {}
    coords = fit.region_coordinates | {"draw": np.arange(count)}
    # The draws of beta belong to the unrestricted model, so a restricted fit does not show them.
    if fit.study.spec.confounding != "restricted":
        variables["beta"] = (("draw", "term"), beta)
        coords["term"] = list(fit.study.design.names)
    return with_reference(fit.dataset(variables, coords), against)


def _from_strata(rows: slice, draws: Draws, weights: Floats | None) -> tuple[Floats, Floats]:
    """New counts, and the rates of any standard population, (regions, T, draws)."""
    estimate = draws.estimate
    rates = stratum_rates(draws, rows, exact_means=False)
    exposure = np.exp(estimate.study.data.strata.log_exposure[rows, ..., None])
    is_known = np.isfinite(exposure * rates) | (exposure == 0)
    rng = np.random.default_rng([estimate.seed, _COUNT_STREAM, rows.start])
    people, given = (np.where(np.isfinite(exposure * rates), each, 0) for each in (exposure, rates))
    new = estimate.study.family.draw(people, given, estimate.posterior.dispersion, rng).sum(axis=2)
    used = np.zeros(rates.shape[2]) if weights is None else weights
    return np.where(is_known.all(axis=2), new, np.nan), used[used > 0] @ rates[:, :, used > 0]


def _risks(fit: FitData, count: int) -> tuple[Draws, Floats]:
    """The rate and the adjusted risk, (2, n, T, draws)."""
    runner = fit.runner
    require_memory(6 * 8 * count * fit.exposure.size, f"A sample of {count:,} draws", _ADVICE)
    draws = make_draws(runner, fit.estimate, count)
    risks = np.empty((2, *fit.exposure.shape, count))
    for block, logs in zip(draws.blocks, runner.imap("sample", _log_risks, draws.blocks, draws), strict=True):
        risks[:, draws.span(block)] = np.exp(logs)
    return draws, risks


def _log_risks(block: int, draws: Draws) -> Floats:
    return np.stack([draws.log_risk(block, adjusted) for adjusted in (False, True)])


def _lazy_risks(fit: FitData, count: int) -> tuple[Draws, Any]:
    """As ``_risks``, in chunks of whole maps. They are computed by region, so the store turns one into the other."""
    import dask.array as da

    runner = fit.runner
    regions, times = fit.exposure.shape
    what = f"A sample of {count:,} draws"
    # The field's own draws take half as much again.
    disk = 12 * count * regions * times
    size = max(TUNING.draws_in_task // (regions * times), 1)
    key = fingerprint(fit.estimate.stage.key, fit.estimate.seed, count, size)
    path = Stage(runner.store, "risks", key, 1).path
    require_room(runner, 0, Demand(0, 0, 1), disk * (not runner.store.children(path)), path, what, _ADVICE)
    draws = make_draws(runner, fit.estimate, count)
    demand = Demand(0, _BYTES_IN_TASK * draws.block_size * times * count, len(draws.blocks))
    require_room(runner, demand.on(runner.threads) if runner.client is None else 0, demand, 0, path, what, _ADVICE)
    stage = runner.stage("risks", key, len(draws.blocks), _store_block, draws, size)
    chunks = da.core.normalize_chunks((-1, -1, -1, size), (2, regions, times, count))
    name = f"sample-{fingerprint(runner.store.location, key)}"
    return draws, da.map_blocks(partial(_read_chunk, stage), name=name, chunks=chunks, meta=np.empty((0, 0, 0, 0)))


def _store_block(block: int, draws: Draws, size: int) -> Record:
    logs = _log_risks(block, draws).astype(np.float32)
    starts = range(0, draws.count, size)
    return Record({f"chunk_{chunk}": logs[..., start : start + size] for chunk, start in enumerate(starts)})


def _read_chunk(stage: Stage, block_id: Any = None) -> Floats:
    name = f"chunk_{block_id[3]}"
    blocks = [block[name] for block in stage.read_each([name])]
    return np.exp(np.concatenate(blocks, axis=1), dtype=float)
