"""The rates and adjusted risks that are stored with a fit. On a large map, tasks integrate them."""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.model.posterior import Estimate

_SITES_IN_TASK = 50_000


def stored_summaries(runner: Runner, estimate: Estimate) -> dict[str, Floats]:
    """The mean, SD and interval of each, (n, T)."""
    size = estimate.study.engine_size
    step = max(_SITES_IN_TASK // size.times, 1)
    runs = [slice(start, start + step) for start in range(0, size.regions, step)]
    if len(runs) == 1:
        return _summarise(runs[0], estimate, runner.threads)
    parts = runner.map("summaries", _summarise, runs, estimate, 1)
    runner.clear_workers()
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def _summarise(rows: slice, estimate: Estimate, threads: int) -> dict[str, Floats]:
    arrays: dict[str, Floats] = {}
    for name, adjusted in (("rate", False), ("adjusted_rr", True)):
        found = estimate.marginals(rows, adjusted, INTERVAL, np.zeros(0), threads)
        with np.errstate(over="ignore"):
            lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
        arrays |= {name: found.mean, f"{name}_se": found.sd, f"{name}_lower": lower, f"{name}_upper": upper}
    return arrays
