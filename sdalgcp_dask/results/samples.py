"""Joint posterior draws as a Dataset."""

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.limits import whole_number
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.prediction.draws import Draws, make_draws
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.references import ReferenceChoice, choose_reference, unexplained_source
from sdalgcp_dask.results.regional import regional_summaries


def sample(fit: FitData, count: int | None, reference: ReferenceChoice = "overall") -> xr.Dataset:
    against = choose_reference(fit, reference)
    runner = fit.runner
    estimate = fit.estimate
    exposure = fit.exposure
    count = runner.control.draws if count is None else whole_number("draws", count, 1, 1_000_000)
    require_memory(6 * 8 * count * exposure.size, f"A sample of {count:,} draws", "Ask for fewer.")
    draws = make_draws(runner, estimate, count)
    rate, adjusted = np.empty((2, count, *exposure.shape))
    for block, parts in zip(draws.blocks, runner.imap("sample", _block, draws.blocks, draws), strict=True):
        rows = fit.record["input_row"][draws.span(block)]
        rate[:, rows], adjusted[:, rows] = (np.moveaxis(part, 2, 0) for part in parts)
    posterior = estimate.posterior.shared()
    dims = ("draw", "region", "time")
    beta = posterior["beta"] + (posterior["beta_root"] @ draws.directions()).T
    from_adjusted, centre = unexplained_source(fit, regional_summaries(fit, adjusted=True)[0])
    variables: dict[str, tuple[tuple[str, ...], Floats]] = {
        "rate": (dims, rate),
        "relative_risk": (dims, rate / against.rate),
        "adjusted_rr": (dims, adjusted),
        "fitted": (dims, rate * exposure[fit.places]),
        "unexplained_rr": (dims, (adjusted if from_adjusted else rate) / centre),
    }
    coords = fit.region_coordinates | {"draw": np.arange(count)}
    # The draws of beta belong to the unrestricted model, so a restricted fit does not show them.
    if fit.study.options.confounding != "restricted":
        variables["beta"] = (("draw", "term"), beta)
        coords["term"] = list(fit.study.design.names)
    return against.stated_in(fit.dataset(variables, coords))


def _block(block: int, draws: Draws) -> tuple[Floats, Floats]:
    return np.exp(draws.log_risk(block, adjusted=False)), np.exp(draws.log_risk(block, adjusted=True))
