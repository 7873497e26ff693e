"""Joint draws of the rate in each stratum, a few regions at a time."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.posterior.draws import Draws
from sdalgcp_dask.posterior.targets.sharing import matched_risks

_TINY = 1e-300


def stratum_runs(draws: Draws) -> list[slice]:
    """Runs of regions, each inside one block, whose draws by stratum fit in a task."""
    size = max(TUNING.draws_in_task // (draws.estimate.study.data.strata.low[0].size * draws.count), 1)
    spans = map(draws.span, draws.blocks)
    return [slice(at, min(at + size, span.stop)) for span in spans for at in range(span.start, span.stop, size)]


def stratum_rates(draws: Draws, rows: slice, exact_means: bool = True) -> Floats:
    """(regions, T, S, draws) for one of the ``stratum_runs``, with NaN where a rate cannot be known.

    The draws of the baselines, and of any levels' own maps, set the strata apart. Each draw averages to that of the
    site's crude rate. ``exact_means`` scales those to their known means.
    """
    estimate = draws.estimate
    posterior = estimate.posterior
    strata = estimate.study.data.strata
    link = estimate.study.family.link
    block, first = divmod(rows.start, draws.block_size)
    crude = matched_risks(draws, block, False) if exact_means else np.exp(draws.log_risk(block, False))
    crude = crude[first : first + rows.stop - rows.start, :, None]

    # Where there is nobody, any mix of strata serves.
    people = np.nan_to_num(np.exp(strata.log_exposure[rows])) + _TINY
    shares = (people / people.sum(axis=2, keepdims=True))[..., None]
    slopes = posterior.baseline_root + strata.columns[rows] @ posterior.beta_root[strata.terms]
    eta = (posterior.latent(rows)[..., None] + posterior.stratum_offsets[rows])[..., None] + slopes @ draws.directions()
    if (departures := draws.departures(np.arange(rows.start, rows.stop))) is not None:
        # The offsets are those of the mean rates, and must stay so.
        departures -= link.lifting(estimate.study.crude_rate) * departures.var(axis=3, keepdims=True)
        eta += departures[:, :, estimate.study.level_of_strata]

    def average(rates: Floats) -> Floats:
        return np.maximum((shares * rates).sum(axis=2, keepdims=True), _TINY)

    # Probabilities must be moved on their own scale first, or the last scaling could take one past 1.
    rates = link.rate(eta)
    if np.isfinite(link.highest):
        rates = link.rate(eta + link.of(crude) - link.of(average(rates)))
    rates = np.minimum(rates * (crude / average(rates)), link.highest)
    rates[~strata.known[rows]] = np.nan
    return rates
