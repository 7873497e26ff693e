"""The rates and adjusted risks that are stored with a fit. On a large map, tasks integrate them."""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.densities import Densities
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.model.site_densities import SiteDensities
from sdalgcp_dask.store.cache import size_of

_SITES_IN_TASK = 50_000
_BYTES_IN_TASK = 4_000_000  # Dask warns of a graph of 10 MB
_TASKS_AT_ONCE = 128  # whose rows the driver holds
_SAMPLED_SITES = 1000


def stored_summaries(runner: Runner, estimate: Estimate) -> dict[str, Floats]:
    """The mean, SD and interval of each, (n, T)."""
    arrays: dict[str, Floats] = {}
    for name, adjusted in (("rate", False), ("adjusted_rr", True)):
        names = name, f"{name}_se", f"{name}_lower", f"{name}_upper"
        arrays |= zip(names, _summaries(runner, estimate, adjusted), strict=True)
    return arrays


def _summaries(runner: Runner, estimate: Estimate, adjusted: bool) -> Floats:
    """Each task carries its own rows, so that a worker's memory does not grow with the number of regions or times."""
    size = estimate.study.engine_size
    if size.regions * size.times <= _SITES_IN_TASK:
        return _summarise(estimate.site_densities(adjusted, runner.threads).at(slice(None)))
    densities = estimate.site_densities(adjusted)
    step = _regions_in_task(densities, size.times)
    runs = [slice(start, start + step) for start in range(0, size.regions, step)]
    found = np.empty((4, size.regions, size.times))
    for first in range(0, len(runs), _TASKS_AT_ONCE):
        wave = runs[first : first + _TASKS_AT_ONCE]
        for run, part in zip(wave, runner.imap("summaries", _summarise, map(densities.at, wave)), strict=True):
            found[:, run] = part
    return found


def _regions_in_task(densities: SiteDensities, times: int) -> int:
    """Fewer where strata or priors make each region heavier."""
    sampled = max(_SAMPLED_SITES // times, 1)
    region_bytes = size_of(densities.at(slice(sampled))) // sampled
    return max(min(_SITES_IN_TASK // times, _BYTES_IN_TASK // region_bytes), 1)


def _summarise(densities: Densities) -> Floats:
    found = densities.marginals(INTERVAL, np.zeros(0))
    with np.errstate(over="ignore"):
        lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
    return np.stack([found.mean, found.sd, lower, upper])
