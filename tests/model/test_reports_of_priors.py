import numpy as np
import pytest
from scipy.special import ndtri

import sdalgcp_dask as sda
from sdalgcp_dask.inference.exploration import WeightedPoints
from sdalgcp_dask.model.estimate_tables import _supported_quantiles


def test_far_points_of_little_weight_do_not_set_a_bound():
    points = np.append(ndtri((np.arange(80) + 0.5) / 80), [15, 20])
    weights = np.append(np.full(80, 0.992 / 80), [0.004, 0.004])
    lower, upper = _supported_quantiles(WeightedPoints(points[:, None], weights), 0, ndtri([0.025, 0.975]))
    assert lower == pytest.approx(-1.96, abs=0.1)
    assert upper == pytest.approx(ndtri(0.975 / 0.992), abs=0.4)


def test_a_range_in_the_wrong_unit_is_named_and_the_summary_states_the_priors():
    with pytest.warns(sda.FitWarning, match="The priors' phi is 2 m, far below"):
        fit = sda.fit(**sda.simulate(30).arguments, priors=sda.Priors(sigma=0.7, phi=2))
    assert "a chance of 0.05 to an SD above 0.7, and to phi below 2 m." in fit.summary()
