"""Joint posterior draws as a Dataset."""

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.limits import whole_number
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.pipeline.draws import Draws, make_draws
from sdalgcp_dask.results.stored import Stored


def sample(stored: Stored, count: int | None) -> xr.Dataset:
    runner, estimate, exposure = stored.runner, stored.estimate, stored.exposure
    count = runner.control.draws if count is None else whole_number("draws", count, 1, 1_000_000)
    require_memory(5 * 8 * count * exposure.size, f"A sample of {count:,} draws", "Ask for fewer.")
    draws = make_draws(runner, estimate, count)
    rate, adjusted = np.empty((2, count, *exposure.shape))
    for block, parts in zip(draws.blocks, runner.imap("sample", _block, draws.blocks, draws), strict=True):
        rows = stored.record["input_row"][draws.span(block)]
        rate[:, rows], adjusted[:, rows] = (np.moveaxis(part, 2, 0) for part in parts)
    posterior, dims = estimate.posterior.shared(), ("draw", "region", "time")
    beta = posterior["beta"] + (posterior["beta_root"] @ draws.directions()).T
    variables = {
        "rate": (dims, rate),
        "relative_risk": (dims, rate / estimate.overall_rate),
        "adjusted_rr": (dims, adjusted),
        "fitted": (dims, rate * exposure[stored.places]),
    }
    coords = stored.region_coordinates | {"draw": np.arange(count)}
    # The draws of beta belong to the unrestricted model, so a restricted fit does not show them.
    if stored.study.options.confounding == "restricted":
        return stored.dataset(variables, coords)
    return stored.dataset(
        variables | {"beta": (("draw", "term"), beta)}, coords | {"term": list(stored.study.design.names)}
    )


def _block(block: int, draws: Draws) -> tuple[Floats, Floats]:
    return np.exp(draws.log_risk(block, adjusted=False)), np.exp(draws.log_risk(block, adjusted=True))
