"""Leave-one-out scores, calibration, and a test for spatial correlation that the model leaves."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.autocorrelation import morans_test, morans_test_by_moments, neighbour_links
from sdalgcp_dask.model.posterior import CHECK_STREAM
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.regional import fitted_where_seen, observed_counts
from sdalgcp_dask.results.variables import describe_variables

_BINS = 10
_MOST_PERMUTED = 500_000  # counts


def leave_one_out_scores(fit: FitData) -> Floats:
    """The log predictive probability of each count given all the others, at the estimated parameters, (n, T)."""
    posterior = fit.estimate.posterior
    counts = fit.estimate.counts(fit.runner.threads)
    scores = counts.moments(posterior.cavity_mean, posterior.cavity_variance).log_mass
    return np.where(counts.seen, scores, np.nan)


def check_fit(fit: FitData) -> xr.Dataset:
    estimate = fit.estimate
    data = fit.study.data
    counts = estimate.new_counts(seen=True)
    posterior = estimate.posterior
    seen = data.seen
    rng = np.random.default_rng([estimate.seed, CHECK_STREAM, 1])
    least, most = data.low, data.high
    if fit.study.spec.strata and (least < most).any():
        # A total is far from uniform over the sum of its strata's intervals, so each of those gets a count.
        drawn = counts.drawn_within(data.strata.low, data.strata.high, estimate.posterior.latent(), rng)
        least = most = np.nansum(drawn, axis=2)

    def transform(mean: Floats, variance: Floats) -> Floats:
        """A count covers a range of the predictive distribution, and a seeded uniform point in it is uniform."""
        low, high = counts[seen].transform_bounds(
            least[seen], most[seen], mean[seen], variance[seen], fit.runner.threads
        )
        return low + rng.random(len(low)) * (high - low)

    pit = np.full(seen.shape, np.nan)
    scores = leave_one_out_scores(fit)
    pit[seen] = transform(posterior.cavity_mean, posterior.cavity_variance)
    # Residuals from the fitted field are correlated. Under the model, those from one posterior draw are not.
    independent = ndtri(
        np.clip(transform(posterior.one_draw, np.full(seen.shape, estimate.posterior.tau2)), 1e-9, 1 - 1e-9)
    )
    centres = fit.space.box_centres(fit.study.polygons.bounds())
    if len(independent) > _MOST_PERMUTED:
        morans_i, morans_p = morans_test_by_moments(independent, centres, seen)
    else:
        morans_i, morans_p = morans_test(independent, neighbour_links(centres, seen), rng)

    observed = observed_counts(fit)
    fitted = fitted_where_seen(fit)
    with np.errstate(invalid="ignore", divide="ignore"):
        pearson = (observed - fitted) / np.sqrt(fitted * counts.variance_ratio(estimate.posterior.latent(), fitted))
    arrays = {"observed": observed, "fitted": fitted, "pearson": pearson, "loo_log_score": scores, "pit": pit}
    totals = {
        "loo_total": float(scores[seen].sum()),
        "coverage_95": float(np.mean(np.abs(pit[seen] - 0.5) <= 0.475)),
        "morans_i": morans_i,
        "morans_p": morans_p,
    }
    histogram = np.histogram(pit[seen], _BINS, (0, 1))[0] / seen.sum()
    dataset = fit.over_regions(arrays).assign(totals).assign(pit_histogram=("bin", histogram))
    return describe_variables(dataset.assign_coords(bin=(np.arange(_BINS) + 0.5) / _BINS)).assign_attrs(totals)
