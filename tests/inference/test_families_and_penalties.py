"""Families, strata and penalised terms against brute force, finite differences and other ways to write one model."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from shapely import box
from statsmodels.tools.numdiff import approx_hess
from studies import PUBLISHED

import sdalgcp_dask as sda
from sdalgcp_dask.families.counts import FamilyCounts, StratumCounts
from sdalgcp_dask.families.family import FAMILIES
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation


def distribution(family, exposure, eta, theta):
    if family == "binomial":
        return stats.binom(exposure.astype(int), special.expit(eta))
    mean = exposure * np.exp(eta)
    return stats.poisson(mean) if family == "poisson" else stats.nbinom(theta, theta / (theta + mean))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("variance", [1e-3, 0.3, 6.0])
@pytest.mark.parametrize(
    ("low", "high"),
    [([0, 0, 0], [0, 0, 0]), ([3, 40, 1], [3, 40, 1]), ([1, np.nan, 7], [4, np.nan, 7]), ([0, 0, 5], [9, 30, 20])],
)
def test_a_site_of_three_strata_matches_brute_force(family, variance, low, high):
    low, high = np.array([low, high], dtype=float)
    exposure = np.array([20.0, 300, 45])
    offsets = np.array([0.4, -0.3, 0.1])
    eta = -2.5 + np.sqrt(variance) * np.linspace(-9, 9, 6001)
    log_density = stats.norm(-2.5, np.sqrt(variance)).logpdf(eta)
    expected = np.full((3, len(eta)), np.nan)
    for s in np.flatnonzero(~np.isnan(low)):
        values = np.arange(low[s], high[s] + 1)[:, None]
        logs = distribution(family, exposure[s], eta + offsets[s], 2.5).logpmf(values)
        log_density += special.logsumexp(logs, axis=0)
        expected[s] = (special.softmax(np.maximum(logs, -1e9), axis=0) * values).sum(axis=0)
    weights = special.softmax(log_density)
    rate = special.expit(eta[:, None] + offsets) @ exposure / exposure.sum() if family == "binomial" else np.exp(eta)

    totals = Counts(*(np.full((1, 1), value) for value in (np.nansum(low), np.nansum(high), np.log(exposure.sum()))))
    strata = StratumCounts(low[None, None], high[None, None], exposure[None, None])
    counts = FamilyCounts.of(totals, FAMILIES[family], strata).given(1 / 2.5, offsets[None, None])
    cavity = np.full((1, 1), -2.5), np.full((1, 1), variance)
    tilted = counts.moments(*cavity)
    assert tilted.log_mass.item() == pytest.approx(special.logsumexp(log_density) + np.log(eta[1] - eta[0]), abs=1e-6)
    assert -2.5 + variance * tilted.slope.item() == pytest.approx(weights @ eta, abs=1e-5)
    spread = weights @ (eta - weights @ eta) ** 2
    assert 1 / (1 / variance + tilted.sites.precision.item()) == pytest.approx(spread, rel=1e-4)
    assert tilted.scores.sum() == pytest.approx(tilted.slope.item(), abs=1e-4)
    assert counts.imputed(*cavity).item() == pytest.approx(np.nansum(expected @ weights), abs=0.01)
    cut = weights @ rate
    found = counts.marginals(*cavity, np.array([0.025, 0.975]), np.full((1, 1, 1), np.log(cut)))
    assert found.mean.item() == pytest.approx(cut, rel=1e-4)
    below = np.cumsum(weights) - weights / 2
    np.testing.assert_allclose(found.log_quantiles[0, 0], np.interp([0.025, 0.975], below, np.log(rate)), atol=3e-3)
    assert found.tails.item() == pytest.approx(1 - np.interp(cut, rate, below), abs=2e-3)


def squares(side):
    cells = [box(1000 * i, 1000 * j, 1000 * i + 1000, 1000 * j + 1000) for i in range(side) for j in range(side)]
    return gpd.GeoDataFrame({"id": np.arange(side * side)}, geometry=cells, crs=27700)


def stratified(family, side=8, times=1, seed=0):
    rng = np.random.default_rng(seed)
    regions = squares(side)
    count = len(regions)
    regions["x"] = rng.normal(size=count)
    regions["z"] = rng.uniform(0, 6, count)
    regions["district"] = rng.choice(list("abcdefg"), count)
    centres = regions.centroid
    effect = 0.3 * regions["x"] + 0.4 * np.sin(regions["z"]) + 0.4 * np.sin(centres.x / 1500) * np.cos(centres.y / 2000)
    effect += regions["district"].map(dict(zip("abcdefg", rng.normal(0, 0.3, 7), strict=True)))
    index = pd.MultiIndex.from_product([range(count), range(times), ["f", "m", "u"]], names=["id", "year", "sex"])
    table = index.to_frame(index=False)
    table["pop"] = rng.integers(40, 400, len(table))
    eta = -3 + effect.to_numpy()[table["id"]] + table["sex"].map({"f": 0, "m": 0.5, "u": -0.7}).to_numpy()
    table["cases"] = distribution(family, table["pop"].to_numpy(), eta, 4.0).rvs(random_state=rng)
    return regions, table


def fitted(terms, family, regions, table, **options):
    exposure = {"trials": "pop"} if family == "binomial" else {}
    formula = f"cases ~ {terms}" + ("" if exposure else " + offset(log(pop))")
    return sda.fit(formula, regions, table, "id", family=family, **exposure, **PUBLISHED | options)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_is_that_of_the_likelihood_with_every_kind_of_term(family):
    regions, table = stratified(family)
    table["cases"] = table["cases"].where(~table["cases"].between(1, 3), "*")
    terms = "x * C(sex) + smooth(z, k=5) + (1 | district)"
    fit = fitted(terms, family, regions, table, strata="sex", nugget=True, suppressed=(1, 3))
    assert fit.converged
    likelihood = Likelihood(fit._data.study.problem(fit._data.runner))
    theta = np.log([3000 if name == "phi" else 0.1 for name in likelihood.names])
    at = likelihood(theta, Linearisation(), 1e-8)
    for step, slope in zip(1e-3 * np.eye(len(theta)), at.gradient, strict=True):
        up, down = (likelihood(theta + sign * step, Linearisation(), 1e-8).loglik for sign in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-3, abs=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tiny_map_with_a_field_and_groups_matches_brute_force_integration(family):
    regions, table = stratified(family, side=3, seed=2)
    regions["district"] = list("aaabbbccc")
    fit = fitted("x + (1 | district)", family, regions, table, strata="sex", phi=2000)
    likelihood = Likelihood(fit._data.study.problem(fit._data.runner))
    given = {"sigma2": 0.2, "phi": 2000, "dispersion": 0.25, "sigma2[district]": 0.1}
    at = likelihood(np.log([given[name] for name in likelihood.names]), Linearisation(), 1e-7)

    shared = (regions["district"].to_numpy()[:, None] == regions["district"].to_numpy()).astype(float)
    root = np.linalg.cholesky(0.2 * np.asarray(sda.correlation(regions, 2000)).squeeze() + 0.1 * shared)
    region = table["id"].to_numpy()
    design = np.column_stack([pd.get_dummies(table["sex"]), regions["x"].to_numpy()[region]]).astype(float)

    def log_joint(beta, u):
        eta = design @ beta + (u @ root.T)[..., region]
        logs = distribution(family, table["pop"].to_numpy(), eta, 4.0).logpmf(table["cases"].to_numpy())
        return logs.sum(axis=-1) - (u**2).sum(axis=-1) / 2

    start = np.r_[-3.0, -3, -3, 0]
    joint = optimize.minimize(lambda p: -log_joint(p[:4], p[4:]), np.r_[start, np.zeros(9)], method="BFGS")
    # Importance sampling on fixed quasi-random points, from a widened Gaussian around the mode.
    curvature = -approx_hess(joint.x[4:], lambda u: log_joint(joint.x[:4], u))
    spread = 1.15 * np.linalg.cholesky(np.linalg.inv(curvature))
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(9), seed=1).random(4096)
    correction = (normals**2).sum(axis=1) / 2 + np.log(np.diag(spread)).sum() - np.log(len(normals))
    points = joint.x[4:] + normals @ spread.T
    best = optimize.minimize(lambda b: -special.logsumexp(log_joint(b, points) + correction), joint.x[:4], tol=1e-3)
    assert at.loglik == pytest.approx(-best.fun, abs=0.03)
    assert at.beta[fit._data.study.design.names.index("x")] == pytest.approx(best.x[3], abs=0.01)


def test_groups_of_one_are_a_nugget():
    regions, table = stratified("poisson", side=6, seed=1)
    # One region of each pair has a count, so each group's effect is seen once.
    regions["pair"] = (regions["id"] // 2).astype(str)
    table = table[table["id"] % 2 == 0]
    grouped = fitted("x + (1 | pair)", "poisson", regions, table, strata="sex", spatial=False)
    noisy = fitted("x", "poisson", regions, table, strata="sex", spatial=False, nugget=True)
    assert grouped.loglik == pytest.approx(noisy.loglik, abs=1e-5)
    assert grouped.aic == pytest.approx(noisy.aic, abs=1e-4)
    np.testing.assert_allclose(
        grouped.params.loc[["Intercept", "x", "sigma2[pair]"]], noisy.params.loc[["Intercept", "x", "tau2"]], rtol=2e-3
    )
    for name in ("rate", "rate_se"):
        np.testing.assert_allclose(grouped.predict()[name][::2], noisy.predict()[name][::2], rtol=2e-3)


def test_both_engines_agree_on_every_kind_of_term_over_time():
    regions, table = stratified("negative_binomial", side=6, times=3)
    terms = "x + smooth(z, k=5) + (1 | district)"
    dense, sparse = (
        fitted(terms, "negative_binomial", regions, table, time="year", strata="sex", control=sda.Control(engine=name))
        for name in ("dense", "sparse")
    )
    assert sparse.loglik == pytest.approx(dense.loglik, abs=0.05)
    assert abs(dense.params.loc["theta", "estimate"] - 4) < 2.5 * dense.params.loc["theta", "se"]
    np.testing.assert_allclose(sparse.params.loc[["x", "theta"]], dense.params.loc[["x", "theta"]], rtol=0.01)
    np.testing.assert_allclose(sparse.predict()["rate_se"], dense.predict()["rate_se"], rtol=0.02)
