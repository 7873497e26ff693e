"""Surfaces of fits with strata, and of binomial fits."""

import numpy as np
import pandas as pd
import pytest
import shapely
from moving_peaks import monthly
from scipy.special import expit

import sdalgcp_dask as sda
from sdalgcp_dask.families.links import Logit
from sdalgcp_dask.families.observations import INTERVAL

STUDY = monthly(5)


def test_a_logit_normal_agrees_with_draws():
    mean = np.array([[-3.0, 0.5, 2.0]])
    variance = np.array([[0.2, 1.5, 0.01]])
    found = Logit().marginals(mean, variance, INTERVAL, np.log(np.full((1, 3, 2), [0.6, 1.2])))
    draws = expit(mean + np.sqrt(variance) * np.random.default_rng(0).normal(size=(400_000, 1, 3)))
    assert found.mean == pytest.approx(draws.mean(axis=0), rel=0.003)
    assert found.sd == pytest.approx(draws.std(axis=0), rel=0.01)
    assert found.tails == pytest.approx((draws[..., None] > [0.6, 1.2]).mean(axis=0), abs=0.003)


def test_a_binomial_surface_averages_to_its_regions():
    regions = sda.partition(shapely.box(0, 0, 6, 6), 6, 6)
    centres = regions.centroid
    regions["tested"] = 200
    regions["cases"] = np.random.default_rng(0).binomial(200, expit(2 * np.sin(centres.x) + np.cos(centres.y)))
    control = sda.Control(points_per_region=9)
    fit = sda.fit("cases ~ 1", regions, family="binomial", trials="tested", control=control)
    surface = fit.predict_surface(0.1)
    assert (surface["rate_upper"] < 1).all()
    means = surface["rate"].coarsen(x=10, y=10).mean().to_numpy().ravel()
    assert means == pytest.approx(fit.predict()["rate"].to_numpy(), abs=0.002)
    assert surface["rate"][:10, 30:40].std() > 0.03


def test_with_strata_a_place_is_compared_with_its_regions_own_mix():
    rng = np.random.default_rng(0)
    young = STUDY.table().assign(age="young", pop=rng.uniform(50, 500, 36))
    old = STUDY.table().assign(age="old", pop=rng.uniform(10, 100, 36))
    table = pd.concat([young, old])
    table["cases"] = rng.poisson(table["pop"] * np.where(table["age"] == "old", 1, 0.1))
    fit = sda.fit("cases ~ offset(log(pop))", STUDY.regions, table, id="id", time="date", strata="age", spatial=False)
    regional = fit.predict([1.01])
    places = fit.predict_at(STUDY.regions.centroid, [1.01])
    for name in ("relative_risk", "relative_risk_upper", "exceedance_relative_risk"):
        assert places[name].to_numpy() == pytest.approx(regional[name].to_numpy())
