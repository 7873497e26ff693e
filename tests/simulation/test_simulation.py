"""The simulator against theory, and fits against its truth."""

import numpy as np
import pytest

import sdalgcp_dask as sda
from sdalgcp_dask.simulation.matern_field import matern_field


@pytest.mark.parametrize(("phi", "kappa"), [(3.0, 0.5), (12.0, 0.5), (12.0, 1.5)])
def test_the_field_has_the_matern_variogram(phi, kappa):
    field = matern_field((1500, 1500), phi, kappa, np.random.default_rng(0))
    for lag in (1, 4, 15):
        u = np.sqrt(2 * kappa) * lag / phi
        expected = 1 - (1 + u * (kappa > 1)) * np.exp(-u)
        assert np.mean((field[lag:] - field[:-lag]) ** 2) / 2 == pytest.approx(expected, rel=0.04)


def assert_recovers(params, truth):
    """The default model has variances that the truth lacks."""
    assert set(truth.index) <= set(params.index)
    assert np.abs((params["estimate"] - truth.reindex(params.index, fill_value=0)) / params["se"]).max() < 3


@pytest.mark.parametrize("options", [{"tau2": 0.1}, {"raster_beta": 0.5, "population": True}, {"times": 3}])
def test_a_fit_recovers_the_truth(options):
    simulation = sda.simulate(1100, seed=5, **options)
    assert simulation.regions.area.sum() == pytest.approx(simulation.regions.union_all().area)
    params = sda.fit(**simulation.arguments, control=sda.Control(points_per_region=16)).params
    assert_recovers(params, simulation.truth.params)


def test_a_persistent_field_adds_a_constant_to_the_covariance_in_time():
    simulation = sda.simulate(20, times=10, phi=100, sigma2=0.3, sigma2_persistent=0.5, nu=2)
    field = simulation.truth.field.to_numpy().reshape(10, -1)
    lag = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    np.testing.assert_allclose(np.cov(field), 0.3 * np.exp(-lag / 2) + 0.5, rtol=0.1)


def test_a_fit_recovers_a_persistent_field():
    simulation = sda.simulate(120, times=6, sigma2=0.1, sigma2_persistent=0.4, nu=1, mean_cases=100, seed=2)
    params = sda.fit(**simulation.arguments, control=sda.Control(points_per_region=16)).params
    assert_recovers(params, simulation.truth.params)


@pytest.mark.parametrize("options", [{}, {"times": 1}, {"times": 3, "sigma2": 0}])
def test_a_persistent_field_needs_one_that_changes(options):
    with pytest.raises(sda.InputError, match="needs several times"):
        sda.simulate(20, sigma2_persistent=0.2, **options)
