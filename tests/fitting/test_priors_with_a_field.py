"""Fits with priors and a field: a small map against importance sampling, and a long series against the dense engine."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import spatial, special, stats

import sdalgcp_dask as sda


def unit_squares(side):
    regions = sda.partition(shapely.box(0, 0, side, side), side, side)
    return regions[["geometry"]].assign(id=np.arange(side**2))


def mean_correlations(regions, phi):
    """The exponential correlation at each phi, averaged over the four quarters of each square."""
    centres = regions.centroid.get_coordinates().to_numpy()
    quarters = (centres[:, None] + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4).reshape(-1, 2)
    correlation = np.exp(-spatial.distance_matrix(quarters, quarters) / np.reshape(phi, (-1, 1, 1)))
    return correlation.reshape(-1, len(regions), 4, len(regions), 4).mean(axis=(2, 4))


def weighted_draws(regions, priors, rng):
    """The default model's posterior. The parameters come from their priors, and the log rates from near the counts."""
    cases, x = regions["cases"].to_numpy(), regions["x"].to_numpy()
    identity = np.eye(len(cases))
    distances = np.log(stats.qmc.Sobol(3, seed=rng).random(2048).T) / np.log(priors.probability)
    sigma2, tau2 = (priors.sigma * distances[0]) ** 2, (priors.sd["tau2"] * distances[1]) ** 2
    phi = priors.phi / distances[2]
    field = sigma2[:, None, None] * mean_correlations(regions, phi)
    lift = (sigma2[:, None] - field.diagonal(axis1=1, axis2=2)) / 2
    slope_variance = priors.coefficients**2 / x.var()
    flat_intercept = 1e4
    covariance = field + tau2[:, None, None] * identity + flat_intercept + slope_variance * np.outer(x, x)
    precision = np.linalg.inv(covariance)

    mode = np.broadcast_to(np.log(cases + 0.5), lift.shape)
    for _ in range(8):
        proposal = np.linalg.inv(precision + np.exp(mode)[:, None] * identity)
        gradient = cases - np.exp(mode) - np.einsum("dij,dj->di", precision, mode - lift)
        mode = mode + np.einsum("dij,dj->di", proposal, gradient)
    steps = rng.normal(size=(len(phi), 40, len(cases)))
    log_rate = mode[:, None] + steps @ np.linalg.cholesky(proposal).transpose(0, 2, 1)
    centred = log_rate - lift[:, None]
    whitened = centred @ precision
    log_weight = (cases * log_rate - np.exp(log_rate) - centred * whitened / 2 + steps**2 / 2).sum(axis=2)
    log_weight += (np.linalg.slogdet(proposal)[1] + np.linalg.slogdet(precision)[1])[:, None] / 2

    slope_sd = np.sqrt(slope_variance - slope_variance**2 * (x @ precision @ x))
    slope = rng.normal(slope_variance * whitened @ x, slope_sd[:, None])
    parameters = pd.DataFrame({"sigma2": sigma2, "phi": phi, "tau2": tau2}).iloc[np.arange(len(phi)).repeat(40)]
    rates = np.exp(log_rate).reshape(-1, len(cases))
    return parameters.assign(x=slope.ravel()), rates, special.softmax(log_weight.ravel())


def test_a_small_map_matches_importance_sampling():
    rng = np.random.default_rng(0)
    regions = unit_squares(4).assign(x=rng.normal(size=16))
    field = np.linalg.cholesky(0.5 * mean_correlations(regions, 2.0)[0]) @ rng.normal(size=16)
    regions["cases"] = rng.poisson(8 * np.exp(0.3 * regions["x"] + field))
    priors = sda.Priors(sigma=1.0, phi=0.5, sd={"tau2": 0.5}, coefficients=0.3)
    fit = sda.fit("cases ~ x", regions, id="id", priors=priors, control=sda.Control(points_per_region=4))

    parameters, rates, weights = weighted_draws(regions, priors, rng)
    assert 1 / (weights @ weights) > 10_000
    for name, values in parameters.items():
        lower, median, upper = (weights @ (values < fit.params.loc[name, at]) for at in ("lower", "estimate", "upper"))
        assert median == pytest.approx(0.5, abs=0.06), name
        assert upper - lower == pytest.approx(0.95, abs=0.03), name
    found = fit.predict()
    mean = weights @ rates
    sd = np.sqrt(weights @ (rates - mean) ** 2)
    assert np.abs((found["rate"] - mean) / sd).max() < 0.1
    np.testing.assert_allclose(found["rate_se"], sd, rtol=0.1)
    for bound, share in {"rate_lower": 0.025, "rate_upper": 0.975}.items():
        np.testing.assert_allclose(weights @ (rates < found[bound].to_numpy()), share, atol=0.01)


@pytest.mark.parametrize(("kappa_t", "is_calibrated_by_probes"), [(0.5, False), (1.5, True)])
def test_a_long_series_matches_the_dense_engine(kappa_t, is_calibrated_by_probes):
    rng = np.random.default_rng(0)
    regions = unit_squares(2)
    times = np.arange(92)  # enough for the sparse engine to take four regions for a long series
    in_space = np.linalg.cholesky(0.5 * mean_correlations(regions, 1.0)[0])
    in_time = np.linalg.cholesky(np.exp(-np.abs(times[:, None] - times) / 4))
    field = in_space @ rng.normal(size=(len(regions), len(times))) @ in_time.T
    table = pd.MultiIndex.from_product([regions["id"], times], names=["id", "time"]).to_frame(index=False)
    table["x"] = rng.normal(size=len(table))
    table["cases"] = rng.poisson(10 * np.exp(0.3 * table["x"] + field.ravel() + rng.normal(0, 0.25, len(table))))

    def fit_by(engine, priors):
        control = sda.Control(engine=engine, points_per_region=4)
        options = {"kappa_t": kappa_t, "persistent": False, "priors": priors, "control": control}
        return sda.fit("cases ~ x", regions, table, id="id", time="time", **options)

    # These are at odds with the truth, so that an engine which ignored them would be far off.
    priors = sda.Priors(sigma=0.1, phi=5, nu=20, sd={"tau2": 0.5}, coefficients=0.05)
    series, dense, without_priors = fit_by("sparse", priors), fit_by("dense", priors), fit_by("dense", False)

    def gaps(fit):
        return (fit.params["estimate"] - dense.params["estimate"]).abs() / dense.params["se"]

    assert series.converged
    assert (series.loglik_se > 0) == is_calibrated_by_probes
    assert gaps(without_priors).drop("Intercept").min() > 0.5
    # A long series reports the posterior's mode, and the dense engine its medians.
    assert gaps(series).max() < 0.3
    np.testing.assert_allclose(series.params["se"], dense.params["se"], rtol=0.2)
    found, exact = series.predict(), dense.predict()
    assert (abs(found["rate"] - exact["rate"]) / exact["rate_se"]).max() < 0.05
    np.testing.assert_allclose(found["rate_se"], exact["rate_se"], rtol=0.05)
