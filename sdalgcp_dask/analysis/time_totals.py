"""The cases of the whole map at each time."""

import numpy as np

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import fitted_where_seen, observed_counts
from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.strata import seen_share

# Only an SD is taken from them, to about 7%, and each is a solve over the whole series.
_MOST_DRAWS = 100


def observed_and_fitted(fit: FitData) -> tuple[Floats, Floats]:
    """Each (T,), over the regions that have a count then, so that like is compared with like."""
    seen = fit.study.data.seen
    return _total(observed_counts(fit), seen), _total(fitted_where_seen(fit), seen)


def fitted_interval(fit: FitData, fitted: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of the fitted total: lognormal, with the variance of joint draws."""
    draws = make_draws(fit.runner, fit.estimate, min(fit.runner.control.draws, _MOST_DRAWS))
    totals = np.zeros((len(fitted), draws.count))
    for part in fit.runner.imap("totals", _block_totals, draws.blocks, draws):
        totals += part
    variance = np.log1p(totals.var(axis=1, ddof=1) / fitted**2)
    middle = np.log(fitted) - variance / 2
    return np.exp(middle - Z95 * np.sqrt(variance)), np.exp(middle + Z95 * np.sqrt(variance))


def _total(values: Floats, seen: Bools) -> Floats:
    return np.where(seen.any(axis=0), values.sum(axis=0, where=seen), np.nan)


def _block_totals(block: int, draws: Draws) -> Floats:
    data = draws.estimate.study.data
    span = draws.span(block)
    log_fitted = draws.log_risk(block, adjusted=False) + data.log_exposure[span, :, None]
    fitted = np.exp(log_fitted) * seen_share(draws.estimate, span)[..., None]
    return fitted.sum(axis=0, where=~np.isnan(data.low[span, :, None]))
