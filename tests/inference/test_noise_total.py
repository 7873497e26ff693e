import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, roots_hermitenorm
from scipy.stats import nbinom

import sdalgcp_dask as sda
from sdalgcp_dask.inference.noise_total import stepped

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")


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


def test_a_nugget_beside_a_dispersion_has_its_true_standard_error_on_a_large_map():
    rng = np.random.default_rng(1)
    regions = sda.simulate(500).regions[["id", "geometry"]]
    table = pd.DataFrame({"id": np.tile(regions["id"], 50), "year": np.repeat(range(50), 500)})
    table["cases"] = rng.poisson(12 * rng.lognormal(0, 0.2, len(table)) * rng.gamma(25, 1 / 25, len(table)))
    options = {"time": "year", "spatial": False, "nugget": True, "family": "negative_binomial"}
    fit = sda.fit("cases ~ 1", regions, table, id="id", **options)
    loglik, log_tau2, error = by_quadrature(table["cases"].to_numpy())
    estimate, se = fit.params.loc["tau2", ["estimate", "se"]]
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert np.log(estimate) == pytest.approx(log_tau2, abs=0.05 * error)
    assert se / estimate == pytest.approx(error, rel=0.1)
