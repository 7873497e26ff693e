"""Leave-one-out scores, calibration, and tests for patterns that the model leaves in space and among strata."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import fitted_where_seen, observed_counts
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core.arrays import Bools, Floats, Ints, kernel
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.posterior.estimate import CHECK_STREAM

_NEIGHBOURS = 6
_BINS = 10
_REPLICATES = 39, 199  # the fewest and the most
_MOST_REPLICATED = 2e7  # counts in all replicates
_MOST_PERMUTED = 500_000  # counts


def leave_one_out_scores(fit: FitData) -> Floats:
    """The log predictive probability of each count given all the others, at the estimated parameters, (n, T).

    It is NaN where past counts are terms: the later times would tell the field of each count through its lag.
    """
    if parse_formula(fit.facts["formula"], response=fit.study.events is None).past_counts:
        return np.full(fit.study.data.seen.shape, np.nan)
    posterior = fit.estimate.posterior
    counts = fit.estimate.counts(fit.runner.threads)
    # Where each level has a map, the strata's offsets have seen the counts.
    if (scores := posterior.record.arrays.get("loo_log_score")) is None:
        scores = counts.moments(posterior.cavity_mean, posterior.cavity_variance).log_mass
    return np.where(counts.seen, scores, np.nan)


def check_fit(fit: FitData) -> xr.Dataset:
    estimate = fit.estimate
    data = fit.study.data
    counts = estimate.new_counts(seen=True)
    posterior = estimate.posterior
    seen = data.seen
    rng = np.random.default_rng([estimate.seed, CHECK_STREAM, 1])
    least, most, drawn = data.low, data.high, data.strata.low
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
    uniform = transform(posterior.one_draw, np.full(seen.shape, posterior.tau2))
    independent = ndtri(np.clip(uniform, 1e-9, 1 - 1e-9))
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
    if len(data.strata) > 1:
        totals |= _misfit_by_stratum(counts[seen], np.nonzero(seen)[0], drawn[seen], posterior.latent()[seen], rng)
    histogram = np.histogram(pit[seen], _BINS, (0, 1))[0] / seen.sum()
    dataset = fit.over_regions(arrays).assign(totals).assign(pit_histogram=("bin", histogram))
    return describe_variables(dataset.assign_coords(bin=(np.arange(_BINS) + 0.5) / _BINS)).assign_attrs(totals)


def _misfit_by_stratum(
    counts: CountDistribution, region: Ints, cases: Floats, latent: Floats, rng: np.random.Generator
) -> dict[str, float]:
    """Pearson's statistic for how each region's cases (k, S) split among its strata, summed over its times.

    Most cells can be too small for the chi-square distribution, so it is set beside counts drawn from the fit.
    """
    exposure = np.exp(counts.log_exposure)
    rates = np.where(exposure > 0, np.exp(counts.log_rates(latent)), 0)
    means = exposure * rates
    shares = means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300)
    excess = counts.family.excess(np.where(exposure > 0, counts.log_exposure, 0), counts.dispersion)
    starts = np.flatnonzero(np.diff(region, prepend=-1))

    def statistic(cases: Floats | Ints) -> float:
        expected = cases.sum(axis=1, keepdims=True) * shares
        gaps, variances = (
            np.add.reduceat(each, starts) for each in (cases - expected, expected * (1 + excess * means))
        )
        return float((gaps[variances > 0] ** 2 / variances[variances > 0]).sum())

    found = statistic(np.nan_to_num(cases))
    count = int(np.clip(_MOST_REPLICATED / cases.size, *_REPLICATES))
    replicates = np.array(
        [statistic(counts.family.draw(exposure, rates, counts.dispersion, rng)) for _ in range(count)]
    )
    p_value = (1 + (replicates >= found).sum()) / (1 + count)
    return {"strata_chi2": found, "strata_chi2_expected": float(replicates.mean()), "strata_p": float(p_value)}


def _links_by_time(centres: Floats, seen: Bools) -> Iterator[tuple[Ints, Ints]]:
    """For each time, the places of its observed regions among all that are observed, and their links (2, links)."""
    place = np.cumsum(seen).reshape(seen.shape) - 1
    links = np.zeros((2, 0), int)
    for time in range(seen.shape[1]):
        regions = np.flatnonzero(seen[:, time])
        if (count := min(_NEIGHBOURS, (len(regions) - 1) // 2)) <= 0:
            continue
        if not time or (seen[:, time] != seen[:, time - 1]).any():
            nearest = KDTree(centres[regions]).query(centres[regions], count + 1)[1]
            pairs = np.stack([np.repeat(np.arange(len(regions)), count + 1), nearest.ravel()])
            links = pairs[:, pairs[0] != pairs[1]]
        yield place[regions, time], links


def neighbour_links(centres: Floats, seen: Bools) -> Ints:
    """Each observed region-time and its nearest observed regions then, as places among the observed (2, links)."""
    links = [places[own] for places, own in _links_by_time(centres, seen)]
    return np.ascontiguousarray(np.hstack([np.zeros((2, 0), int), *links]))


def morans_test(values: Floats, links: Ints, rng: np.random.Generator) -> tuple[float, float]:
    """Moran's I, and the share of permutations that reach it."""
    centred = values - values.mean()
    if not links.size or not centred.any():
        return np.nan, np.nan
    observed = _cross_products(centred, links)
    count = 999 if len(values) <= 50_000 else 199
    reached = sum(_cross_products(rng.permutation(centred), links) >= observed for _ in range(count))
    return float(observed / links.shape[1] / np.mean(centred**2)), (reached + 1) / (count + 1)


def morans_test_by_moments(values: Floats, centres: Floats, seen: Bools) -> tuple[float, float]:
    """As ``morans_test``, for so many values that the permutations are Gaussian, with a known mean and variance."""
    centred = values - values.mean()
    products = 0.0
    s0 = 0.0  # the number of links
    s1 = 0.0  # the same, with mutual ones counted twice
    s2 = 0.0  # the sum of each value's squared number of links
    for places, links in _links_by_time(centres, seen):
        products += _cross_products(centred[places], np.ascontiguousarray(links))
        graph = csr_array((np.ones(links.shape[1]), tuple(links)), (len(places), len(places)))
        s0 += links.shape[1]
        s1 += links.shape[1] + graph.multiply(graph.T).sum()
        s2 += (np.bincount(links.ravel()) ** 2).sum()
    if not s0 or not centred.any():
        return np.nan, np.nan
    n = float(len(values))
    spread = np.mean(centred**2)
    kurtosis = np.mean(centred**4) / spread**2
    second = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    second /= (n - 1) * (n - 2) * (n - 3) * s0**2
    expected = -1 / (n - 1)
    found = float(products / s0 / spread)
    return found, float(ndtr((expected - found) / np.sqrt(second - expected**2)))


@kernel
def _cross_products(values: Floats, links: Ints) -> float:
    total = 0.0
    for link in range(links.shape[1]):
        total += values[links[0, link]] * values[links[1, link]]
    return total
