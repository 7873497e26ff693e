"""Joint posterior draws as a Dataset."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import whole_number
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.solvers.choice import Demand
from sdalgcp_dask.stages.capacity import require_room
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_BYTES_IN_TASK = 48  # for each value of a block's draws
_ADVICE = "Ask for fewer."


def sample(fit: FitData, count: int | None, reference: ReferenceChoice) -> xr.Dataset:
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
    coords = fit.region_coordinates | {"draw": np.arange(count)}
    # The draws of beta belong to the unrestricted model, so a restricted fit does not show them.
    if fit.study.spec.confounding != "restricted":
        variables["beta"] = (("draw", "term"), beta)
        coords["term"] = list(fit.study.design.names)
    return with_reference(fit.dataset(variables, coords), against)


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
    blocks = [stage.read(block, [name])[name] for block in range(stage.n_tiles)]
    return np.exp(np.concatenate(blocks, axis=1), dtype=float)
