"""Each area's place in a league table of risk, which is far less certain than the table looks."""

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.summaries import TAKE_FEWER_DRAWS, summarise
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import choose_reference, on_the_map
from sdalgcp_dask.analysis.regional import summary_arrays
from sdalgcp_dask.analysis.variables import Meaning
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.threads import thread_map
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.quantities import SUFFIXES

_TASKS_HELD = 16  # the draws of so many are held at once, or else those of one time
_REGIONS_AT_ONCE = 1024
_SHARED = 1e-6  # a variance of the log rate, below which regions with the same covariates are tied
_TIE_BREAK = 0.03  # of a log rate's SD
_MEANINGS = {"rank": Meaning("rank of the relative risk, from 1 for the highest")}


def ranks(fit: FitData) -> xr.Dataset:
    """Draws come by region and are ranked by map, so a few times' maps are held, in single precision."""
    runner = fit.runner
    count = runner.control.draws
    regions, times = fit.exposure.shape
    step = min(max(_TASKS_HELD * TUNING.draws_in_task // (regions * count), 1), times)
    require_memory(5.0 * regions * step * count + 64 * regions * times, "Ranking the regions", TAKE_FEWER_DRAWS)
    fit.warn_of_extrapolation()
    scale = np.log(np.where(on_the_map(fit), choose_reference(fit, "overall").reciprocal, np.nan))
    draws = make_draws(runner, fit.estimate, count)
    found = np.empty((regions, times, len(SUFFIXES)))
    for when in (slice(start, start + step) for start in range(0, times, step)):
        maps = np.empty((scale[:, when].shape[1], count, regions), np.float32)
        for block, logs in zip(draws.blocks, runner.imap("ranks", _log_rates, draws.blocks, draws, when), strict=True):
            rows = draws.span(block)
            maps[..., rows] = np.moveaxis(logs + scale[rows, when, None], 0, 2)
        thread_map(_rank_in_place, list(maps.reshape(-1, regions)), runner.threads)
        for rows in (slice(start, start + _REGIONS_AT_ONCE) for start in range(0, regions, _REGIONS_AT_ONCE)):
            found[rows, when] = summarise(np.moveaxis(maps[..., rows], 2, 0).copy())
    variables = {name: (("region", "time"), fit.by_id(each)) for name, each in summary_arrays("rank", found).items()}
    return fit.dataset(variables, fit.region_coordinates, _MEANINGS)


def _log_rates(block: int, draws: Draws, when: slice) -> Floats:
    logs = draws.log_risk(block, adjusted=False)[:, when]
    posterior = draws.estimate.posterior
    if posterior.tau2 + np.nanmax(posterior.field_variance) < _SHARED:
        # Rounding would put equal risks in one order in every draw.
        noise = np.random.default_rng([draws.estimate.seed, block]).standard_normal(logs.shape)
        logs += _TIE_BREAK * logs.std(axis=2, keepdims=True) * noise
    return logs.astype(np.float32)


def _rank_in_place(values: Floats) -> None:
    known = np.flatnonzero(~np.isnan(values))
    values[known[np.argsort(-values[known])]] = np.arange(1, len(known) + 1)
