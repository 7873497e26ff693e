import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, roots_hermitenorm
from scipy.stats import nbinom

import sdalgcp_dask as sda
from sdalgcp_dask.inference.newton import stepped


def test_a_step_along_the_split_keeps_the_sum():
    theta = np.log([0.5, 0.03, 0.01])
    moved = np.exp(stepped(theta, np.array([0.2, 0.25, -0.75]), np.array([False, True, True])))
    assert moved[0] == pytest.approx(0.5 * np.exp(0.2))
    assert moved[1] + moved[2] == pytest.approx(0.04)
    assert moved[1] / moved[2] == pytest.approx(3 * np.e)


def split_up(log_sum, logit):
    return np.exp(log_sum) * expit(logit), np.exp(log_sum) * expit(-logit)


def by_quadrature(cases):
    """The greatest log-likelihood, and there the log of tau2 and its standard error."""
    values, frequencies = np.unique(cases, return_counts=True)
    nodes, weights = roots_hermitenorm(80)

    def loss(point):
        tau2, dispersion = split_up(*point[1:])
        means = np.exp(point[0] + np.sqrt(tau2) * nodes)[:, None]
        masses = nbinom.logpmf(values, 1 / dispersion, 1 / (1 + dispersion * means))
        return -frequencies @ logsumexp(masses, axis=0, b=weights[:, None] / weights.sum())

    best = minimize(loss, [np.log(cases.mean()), -2.5, 0], method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-6})
    steps = np.diag([1e-3, 1e-3, 2e-2])
    hessian = [
        [sum(a * b * loss(best.x + a * u + b * v) for a in (1, -1) for b in (1, -1)) / 4 for v in steps] for u in steps
    ]
    slopes = steps @ [0, 1, expit(-best.x[2])]
    return -best.fun, np.log(split_up(*best.x[1:])[0]), np.sqrt(slopes @ np.linalg.solve(hessian, slopes))


def fit_noise(mean, variance, years, seed):
    rng = np.random.default_rng(seed)
    regions = sda.simulate(500).regions[["id", "geometry"]]
    table = pd.DataFrame({"id": np.tile(regions["id"], years), "year": np.repeat(range(years), 500)})
    nugget = rng.lognormal(0, np.sqrt(variance), len(table))
    table["cases"] = rng.poisson(mean * nugget * rng.gamma(1 / variance, variance, len(table)))
    options = {"time": "year", "spatial": False, "nugget": True, "family": "negative_binomial", "priors": False}
    return sda.fit("cases ~ 1", regions, table, id="id", **options), table["cases"].to_numpy()


def test_a_nugget_beside_a_dispersion_has_its_true_standard_error_on_a_large_map():
    fit, cases = fit_noise(12, 0.04, 50, seed=1)
    loglik, log_tau2, error = by_quadrature(cases)
    estimate, se = fit.params.loc["tau2", ["estimate", "se"]]
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert np.log(estimate) == pytest.approx(log_tau2, abs=0.05 * error)
    assert se / estimate == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(("mean", "variance", "seed"), [(100, 0.002, 5), (30, 0.005, 6)])
def test_neither_looks_certain_where_the_counts_cannot_tell_them_apart(mean, variance, seed):
    fit, _ = fit_noise(mean, variance, 44, seed)
    pair = fit.params.loc[["tau2", "theta"]]
    assert not (pair["se"] < pair["estimate"] / 3).any()
