"""Fits with priors, against integration on a grid and under changes that should not matter."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import sdalgcp_dask as sda
from sdalgcp_dask.inference.exploration import explore
from sdalgcp_dask.inference.priors import Hyperprior

STUDY = sda.simulate(40, seed=3)


@pytest.fixture(scope="module")
def fit():
    return sda.fit(**STUDY.arguments, priors=True)


def test_points_find_the_moments_of_a_skewed_posterior():
    # A Gamma variable, and a Gaussian that depends on it.
    def log_density(points):
        return stats.gamma(6).logpdf(points[:, 0]) + stats.norm(points[:, 0] / 2, 0.5).logpdf(points[:, 1])

    found = explore(log_density, np.array([5, 2.5]), np.array([[5, 2.5], [2.5, 1.5]]), 120)
    np.testing.assert_allclose(found.mean, [6, 3], atol=0.1 * np.sqrt(1.75))
    np.testing.assert_allclose(np.diag(found.covariance), [6, 1.75], rtol=0.15)


def test_the_priors_penalty_is_the_density_of_its_roots():
    prior = Hyperprior(np.array([0.5, -1.0]), np.array([2.0, 300.0]))
    theta = np.log([0.2, 900.0])
    value, gradient, _ = prior.penalty(theta)
    assert value + 2 * np.log(2) == pytest.approx(stats.rayleigh(scale=0.5**0.5).logpdf(prior.roots(theta)).sum())
    np.testing.assert_allclose(optimize.approx_fprime(theta, lambda at: prior.penalty(at)[0]), gradient, atol=1e-6)


def test_the_gaussian_at_the_mode_serves_where_the_data_fix_the_parameters(tune):
    arguments = sda.simulate(1500, phi=2500, tau2=0.1, mean_cases=100, seed=1).arguments
    arguments["control"] = sda.Control(points_per_region=4, neighbours=12)
    quick = sda.fit(**arguments)
    assert "posteriors" not in quick.provenance["tasks_run"]
    tune(vague_sd=0.01)
    fine = sda.fit(**arguments)
    assert fine.provenance["tasks_run"]["posteriors"] >= 30
    assert ((quick.params["estimate"] - fine.params["estimate"]).abs() < 0.3 * fine.params["se"]).all()
    found, exact = quick.predict(), fine.predict()
    assert (abs(found["rate"] - exact["rate"]) / exact["rate_se"]).max() < 0.05
    np.testing.assert_allclose(found["rate_se"], exact["rate_se"], rtol=0.02)


def test_a_nugget_with_few_cases_matches_integration_on_a_grid():
    rng = np.random.default_rng(5)
    regions = STUDY.regions.assign(pop=1.0, cases=rng.poisson(3 * np.exp(rng.normal(0, 0.3, 40))))
    fit = sda.fit("cases ~ 1", regions, spatial=False, nugget=True, priors=sda.Priors(sd={"tau2": 1.0}))

    level = np.linspace(0.4, 1.8, 71)[:, None, None, None]
    sd = (np.arange(100) + 0.5)[:, None, None] / 100
    nodes, weights = special.roots_hermitenorm(31)
    rate = np.exp(level + sd * nodes)
    likelihood = stats.poisson.pmf(regions["cases"].to_numpy()[:, None], rate) * weights
    mass = likelihood.sum(axis=3)
    posterior = special.softmax(np.log(mass).sum(axis=2) + np.log(0.05) * sd[:, 0, 0])
    mean, square = (np.tensordot(posterior, (likelihood * rate**k).sum(axis=3) / mass, 2) for k in (1, 2))
    spread = np.sqrt(square - mean**2)
    found = fit.predict()
    assert np.abs((found["rate"] - mean) / spread).max() < 0.1
    np.testing.assert_allclose(found["rate_se"], spread, rtol=0.1)
    for name, values, share in (("Intercept", level, posterior.sum(axis=1)), ("tau2", sd**2, posterior.sum(axis=0))):
        values = values.ravel()
        error = np.sqrt(share @ values**2 - (share @ values) ** 2)
        median = np.interp(0.5, np.cumsum(share) - share / 2, values)
        assert fit.params.loc[name, "estimate"] == pytest.approx(median, abs=0.1 * error)
        assert fit.params.loc[name, "se"] == pytest.approx(error, rel=0.1)


def test_every_result_carries_the_same_uncertainty(fit):
    regions = fit.predict()
    draws = fit.sample(2000)
    np.testing.assert_allclose(draws["rate"].std("draw"), regions["rate_se"], rtol=0.12)
    np.testing.assert_allclose(draws["beta"].std("draw"), fit.params["se"][:2], rtol=0.06)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov)), fit.params["se"])
    whole = fit.aggregate(STUDY.regions.dissolve())
    cases = STUDY.regions["cases"].sum()
    assert whole["fitted"].item() == pytest.approx(cases, abs=0.2 * np.sqrt(cases))
    assert whole["fitted_se"].item() == pytest.approx(np.sqrt(cases), rel=0.15)
    assert fit.params.loc["Intercept", "se"] > sda.fit(**STUDY.arguments, priors=False).params.loc["Intercept", "se"]
    assert np.isfinite(fit.predict_at(STUDY.regions.representative_point())["rate_upper"]).all()


def test_threads_and_units_change_nothing_and_the_fit_is_reused(fit, tmp_path):
    regions = STUDY.regions.assign(x1=1000 * STUDY.regions["x1"] + 50)
    arguments = STUDY.arguments | {"regions": regions, "store": tmp_path / "s.zarr", "control": sda.Control(threads=1)}
    other = sda.fit(**arguments, priors=sda.Priors())
    np.testing.assert_allclose(other.predict()["rate_upper"], fit.predict()["rate_upper"], rtol=1e-3)
    np.testing.assert_allclose(other.params.loc["x1"] * 1000, fit.params.loc["x1"], rtol=1e-3)
    assert sda.fit(**arguments, priors=True).reused
    assert sda.open_fit(arguments["store"]).params.equals(other.params)
    with pytest.raises(sda.StoreError, match="priors"):
        sda.fit(**arguments, priors=sda.Priors(sigma=1))


def test_a_map_with_no_field_keeps_room_for_one():
    regions = STUDY.regions.assign(cases=np.rint(STUDY.regions["pop"] / STUDY.regions["pop"].mean() * 5))
    plain = sda.fit("cases ~ offset(log(pop))", regions, priors=False)
    assert "sigma2 is at zero" in plain.summary()
    fit = sda.fit("cases ~ offset(log(pop))", regions, priors=True)
    assert 0 < fit.params.loc["sigma2", "lower"] < fit.params.loc["sigma2", "upper"]
    assert (fit.predict()["rate_se"] > 1.1 * plain.predict()["rate_se"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": "yes"}, "True or an sda.Priors"),
        ({"priors": {"sigm": 1}}, "sigma"),
        ({"priors": {"sigma": -1}}, "positive"),
        ({"priors": {"probability": 1}}, "below 1"),
        ({"priors": {"sd": {"theta": 1}}}, "no variance of this model"),
        ({"priors": {"nu": 2}}, "several times"),
        ({"priors": {"phi": 2}, "phi": 900}, "does not estimate"),
        ({"priors": True, "phi": [900, 2000]}, "grid of phi"),
    ],
)
def test_priors_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(sda.InputError, match=message):
        sda.fit(**STUDY.arguments, **options)
