"""Expectation propagation and the optimiser against quadrature, Monte Carlo, finite differences and plain GLMs."""

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice
from scipy import optimize, special, stats
from studies import FORMULA, QUICK, assert_same, lattice, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.families.poisson_counts import below
from sdalgcp_dask.inference.estimation import estimate
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation, Problem
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.solvers.engine import ONE_TIME, TimeAxis


@pytest.mark.parametrize(("low", "high"), [(0, 0), (1, 1), (7.5, 7.5), (400, 400), (0, 4), (1, 9), (20, 300)])
@pytest.mark.parametrize(("mean", "variance"), [(-6, 9.0), (0.5, 0.3), (2, 1e-4), (6, 2.0)])
def test_one_count_matches_brute_force(low, high, mean, variance):
    x = mean + np.sqrt(variance) * np.linspace(-14, 14, 40_001)
    values = np.arange(low, high + 0.5)[:, None]
    log_density = special.logsumexp(values * x - np.exp(x) - special.gammaln(values + 1), axis=0)
    log_density += stats.norm.logpdf(x, mean, np.sqrt(variance)) + np.log(x[1] - x[0])
    weight = special.softmax(log_density)
    centre = weight @ x
    counts = Counts(*np.array([low, high, 0.0]).reshape(3, 1, 1))
    cavity = np.reshape([mean, variance], (2, 1, 1)) * 1.0
    tilted = counts.moments(*cavity)
    assert tilted.log_mass.item() == pytest.approx(special.logsumexp(log_density), abs=1e-6)
    assert mean + variance * tilted.slope.item() == pytest.approx(centre, abs=1e-6)
    assert 1 / (1 / variance + tilted.sites.precision.item()) == pytest.approx(weight @ (x - centre) ** 2, rel=1e-5)
    found = counts.marginals(*cavity, np.array([0.025, 0.975]), np.full((1, 1, 1), centre))
    below_x = weight.cumsum() - weight / 2
    assert found.mean.item() == pytest.approx(weight @ np.exp(x), rel=1e-4)
    assert found.sd.item() == pytest.approx(np.sqrt(weight @ (np.exp(x) - found.mean.item()) ** 2), rel=1e-3)
    np.testing.assert_allclose(np.interp(found.log_quantiles.ravel(), x, below_x), [0.025, 0.975], atol=3e-4)
    assert found.tails.item() == pytest.approx(1 - np.interp(centre, x, below_x), abs=5e-4)


@pytest.mark.parametrize(("count", "variance"), [(1, 0.5), (1, 4.0), (30, 0.01), (30, 1.0), (5000, 0.3)])
def test_the_predictive_distribution_matches_brute_force(count, variance):
    z = np.linspace(-9, 9, 200_001)
    mean = np.log(count) - 0.1
    expected = np.average(stats.poisson.cdf(count - 1, np.exp(mean + np.sqrt(variance) * z)), weights=stats.norm.pdf(z))
    assert below(*np.array([[count], [mean], [variance]])).item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("build", [dense_engine, sparse_engine])
@pytest.mark.parametrize(("times", "lifting"), [(1, 0.0), (1, 0.5), (3, 0.0), (3, 0.3)])
def test_the_gradient_matches_finite_differences(build, times, lifting):
    rng = np.random.default_rng(0)
    shape = (64, times)
    engine = build(uneven_lattice(8), time=TimeAxis(np.array([0.0, 1, 3])) if times > 1 else ONE_TIME)
    low = rng.poisson(rng.gamma(2, 2, shape)).astype(float)
    high = low + 3 * (rng.random(shape) < 0.2)
    low[:3] = np.nan
    columns = np.stack([np.ones(shape), rng.normal(size=shape), np.zeros(shape)], axis=2)
    inner = Expansion(np.zeros(1), np.zeros((64, 1)), rng.normal(size=(64, 1, 1)), rng.random((64, 1, 1, 1)))
    bounds = dict.fromkeys(["sigma2", "phi", "tau2", "nu"][: 3 + (times > 1)], (1e-8, 1e8))
    counts = Counts(low, np.where(np.isnan(low), np.nan, high), np.zeros(shape))
    likelihood = Likelihood(
        Problem(counts, columns, bounds, lambda _: engine, np.array([2]), lambda _: inner, None, lifting)
    )
    theta = np.log([0.4, 2.0, 0.1, 2.0])[: len(bounds)]
    for slope, step in zip(
        likelihood(theta, Linearisation((0.0,)), 1e-9).gradient, 1e-3 * np.eye(len(theta)), strict=True
    ):
        up, down = (likelihood(theta + side, Linearisation((0.0,)), 1e-9).loglik for side in (step, -step))
        assert slope == pytest.approx((up - down) / 2e-3, abs=2e-5)


def test_sparse_counts_match_a_long_monte_carlo_run():
    regions = lattice(4, seed=3, cases=1.0, sd=1.3)
    fit = quick_fit(regions)
    intercept, slope, sigma2, phi = fit.params["estimate"]
    assert sigma2 > 0.3
    root = np.linalg.cholesky(sigma2 * sda.correlation(regions, phi, control=QUICK).to_numpy())
    trend = np.log(regions["pop"].to_numpy()) + intercept + slope * regions["x"].to_numpy()
    # Importance sampling, from a heavy-tailed proposal in the whitened field.
    counts = regions["cases"].to_numpy()
    rng = np.random.default_rng(0)
    mode = optimize.minimize(
        lambda u: u @ u / 2 + (np.exp(trend + root @ u) - counts * (root @ u)).sum(), np.zeros(16)
    ).x
    spread = np.linalg.inv(np.eye(16) + root.T * np.exp(trend + root @ mode) @ root)
    proposal = stats.multivariate_t(mode, spread, df=10, seed=rng)
    u = proposal.rvs(600_000)
    field = u @ root.T
    log_weight = (stats.poisson.logpmf(counts, np.exp(trend + field)) + stats.norm.logpdf(u)).sum(
        axis=1
    ) - proposal.logpdf(u)
    assert fit.loglik == pytest.approx(special.logsumexp(log_weight) - np.log(len(u)), abs=0.02)
    predicted = fit.predict([1.5])
    weight = special.softmax(log_weight)
    field -= np.log(np.average(weight @ np.exp(field), weights=np.exp(trend)))
    np.testing.assert_allclose(predicted["exceedance"][:, 0], weight @ (field > np.log(1.5)), atol=0.01)
    np.testing.assert_allclose(predicted["adjusted_rr"], weight @ np.exp(field), rtol=0.015)
    np.testing.assert_allclose(weight @ (np.exp(field) < predicted["adjusted_rr_lower"].to_numpy()), 0.025, atol=0.005)


def test_without_a_field_it_is_a_poisson_regression():
    regions = lattice()
    design = np.column_stack([np.ones(49), regions["x"]])
    offset = np.log(regions["pop"].to_numpy())
    beta = np.array([-4.0, 0.0])
    for _ in range(30):
        mean = np.exp(offset + design @ beta)
        information = design.T * mean @ design
        beta += np.linalg.solve(information, design.T @ (regions["cases"] - mean))
    fit = sda.fit(FORMULA, regions, spatial=False)
    np.testing.assert_allclose(fit.params["estimate"], beta, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-5)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(regions["cases"], mean).sum(), abs=1e-6)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik)
    assert (fit.predict([1.0, 0.9])["exceedance"] == [0, 1]).all()


def test_a_nugget_alone_matches_direct_maximisation():
    regions = lattice(cases=6)
    nodes, weights = special.roots_hermitenorm(120)

    def minus_loglik(values):
        eta = (np.log(regions["pop"]) + values[0] + values[1] * regions["x"]).to_numpy()[:, None]
        each = stats.poisson.pmf(regions[["cases"]].to_numpy(), np.exp(eta + np.sqrt(abs(values[2])) * nodes))
        return -np.log(each @ weights / weights.sum()).sum()

    fit = sda.fit(FORMULA, regions, spatial=False, nugget=True, priors=False)
    best = optimize.minimize(
        minus_loglik, [-5, 0.3, 0.2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}
    )
    np.testing.assert_allclose(fit.params["estimate"], best.x, atol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    hessian = optimize.approx_fprime(best.x, lambda at: optimize.approx_fprime(at, minus_loglik, 1e-4), 1e-4)
    np.testing.assert_allclose(fit.params["se"], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.02)


def test_the_standard_error_of_phi_is_the_curvature_of_its_profile():
    fit = quick_fit(lattice(9))
    estimate, se = fit.params.loc["phi", ["estimate", "se"]]
    deviance = fit.profile(estimate * np.exp(np.array([-0.3, 0.3]) * se / estimate))["deviance"]
    assert deviance.mean().item() == pytest.approx(0.09, rel=0.03)
    profile = fit.profile()
    assert profile["deviance"].min() == 0
    assert fit.profile([profile["lower"].item()])["deviance"].item() == pytest.approx(3.84, abs=0.05)


def test_a_grid_gives_its_best_node_and_warns_at_an_end():
    regions = lattice(9)
    free = quick_fit(regions)
    best = free.params.loc["phi", "estimate"]
    grid = quick_fit(regions, phi=best * np.array([4, 0.25, 0.5, 1, 2]))
    assert grid.params.loc["phi", "estimate"] == best
    assert grid.loglik == pytest.approx(free.loglik, abs=1e-6)
    np.testing.assert_allclose(grid.profile()["loglik"], free.profile(grid.profile()["phi"])["loglik"], atol=1e-3)
    assert "end of the grid" not in grid.summary()
    fixed = quick_fit(regions, phi=best)
    assert fixed.aic == pytest.approx(free.aic - 2)
    assert np.isnan(fixed.params.loc["phi", "se"])
    with pytest.warns(sda.FitWarning, match="upper end of the grid"):
        quick_fit(regions, phi=[best / 8, best / 4])


def test_boundaries_and_failures_say_what_to_try():
    flat = lattice().assign(cases=lambda d: (d["pop"] / 50 * np.exp(0.4 * d["x"])).round())
    fit = quick_fit(flat, nugget=True)
    assert fit.converged
    assert (fit.params.loc[["sigma2", "tau2"], "estimate"] == 0).all()
    assert fit.params.loc[["sigma2", "phi", "tau2"], "se"].isna().all()
    assert "sigma2 is at zero" in fit.summary()
    assert not fit.warnings
    assert fit.loglik == pytest.approx(quick_fit(flat, spatial=False).loglik, abs=1e-4)

    noisy = lattice(10).assign(cases=np.random.default_rng(0).negative_binomial(3, 0.1, 100))
    assert "below the size of the median region" in quick_fit(noisy).summary()

    stopped = quick_fit(lattice(), control=sda.Control(points_per_region=16, max_iterations=1))
    assert not stopped.converged
    assert "max_iterations" in stopped.summary()

    apart = lattice().assign(group=np.arange(49) < 5).assign(cases=lambda d: d["cases"].where(~d["group"], 0))
    assert "barely identify group" in quick_fit(apart, "cases ~ group + offset(log(pop))").summary()


@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_row_order_tiles_and_threads_change_nothing(engine):
    regions = lattice(9)
    settings = {"engine": engine, "points_per_region": 16}
    fit = sda.fit(FORMULA, regions, id="id", control=sda.Control(**settings, threads=2))
    shuffled = regions.sample(frac=1, random_state=0)
    other = sda.fit(FORMULA, shuffled, id="id", control=sda.Control(**settings, tile_size=7, threads=1))
    assert_same(fit, other, 1e-9)
    assert list(other.predict()["region"]) == list(shuffled["id"])
    np.testing.assert_allclose(other.predict()["rate"].sel(region=regions["id"].to_numpy()), fit.predict()["rate"])


def test_restricted_regression_adds_the_projection_of_the_field():
    regions = lattice(8, cases=400).assign(x=lambda d: d["x"] + (d.centroid.x - 504_000) / 1500)
    plain = quick_fit(regions)
    restricted = quick_fit(regions, confounding="restricted")
    design = np.column_stack([np.ones(64), regions["x"]])
    projected = np.linalg.lstsq(design, np.log(plain.sample(4000)["rate"].to_numpy().T))[0]
    assert np.abs((restricted.params["estimate"][:2] - projected.mean(axis=1)) / projected.std(axis=1)).max() < 0.06
    np.testing.assert_allclose(restricted.params["se"][:2], projected.std(axis=1), rtol=0.05)
    before = plain.predict()
    after = restricted.predict()
    np.testing.assert_allclose(after["rate"], before["rate"])
    centre = after["rate"] / (after["adjusted_rr"] * np.exp(design @ restricted.params["estimate"][:2]))
    np.testing.assert_allclose(centre, centre.mean(), rtol=0.01)
    assert "lower bound" in restricted.summary()


def test_a_search_that_ends_at_a_bound_tries_from_inside_and_replays():
    rng = np.random.default_rng(0)
    engine = dense_engine(uneven_lattice(3), time=TimeAxis(np.arange(8.0)))
    # Each region's level draws the climb to an endless memory, though the counts alternate.
    cases = rng.poisson(200 * np.exp(rng.choice([-0.3, 0.3], (9, 1)) * (0.9 + (-1) ** np.arange(8)))).astype(float)
    bounds = {"sigma2": (1e-8, 1e4), "phi": (1.0, 1.0), "tau2": (1e-8, 1e4), "nu": (0.05, 1e4)}
    counts = Counts(cases, cases, np.zeros(cases.shape))
    problem = Problem(counts, np.ones((9, 8, 1)), bounds, lambda tilt: engine, guesses={"phi": [1.0], "nu": [4.0]})

    checkpoints = []
    found = estimate(Likelihood(problem, record=lambda journal, state: checkpoints.append((state, journal[:]))), 100).at
    assert found.loglik > -393  # and -402 at the upper bound of nu
    for checkpoint in checkpoints[::5]:
        assert estimate(Likelihood(problem, *checkpoint), 100).at.to_json() == found.to_json()
