"""Whole fits with ``(1 | id)`` over time: their estimates, surfaces and forecasts."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist
from studies import quick_fit

import sdalgcp_dask as sda

FORMULA = "cases ~ x + (1 | id) + offset(log(pop))"
TRUTH = {"x": 0.3, "sigma2": 0.3, "phi": 2500.0, "nu": 3.0, "sigma2[id]": 0.4}
DENSE = sda.Control(engine="dense", points_per_region=9, draws=2000)
SPARSE = sda.Control(engine="sparse", points_per_region=9)


def invent(count, times):
    regions = sda.simulate(count, seed=1).regions[["geometry"]].assign(id=np.arange(count))
    regions.geometry = regions.scale(*[1000 / np.sqrt(regions.area.mean())] * 2, origin=tuple(regions.total_bounds[:2]))
    rng = np.random.default_rng(0)
    in_space = np.linalg.cholesky(sda.correlation(regions, TRUTH["phi"], control=DENSE).to_numpy())
    in_time = np.linalg.cholesky(np.exp(-np.abs(np.arange(times)[:, None] - np.arange(times)) / TRUTH["nu"]))
    x, white = rng.normal(size=(2, count, times))
    log_rate = TRUTH["x"] * x + np.sqrt(TRUTH["sigma2"]) * in_space @ white @ in_time.T
    log_rate += rng.normal(0, np.sqrt(TRUTH["sigma2[id]"]), (count, 1))
    index = pd.MultiIndex.from_product([regions["id"], range(times)], names=["id", "t"])
    table = pd.DataFrame({"cases": rng.poisson(20 * np.exp(log_rate)).ravel(), "x": x.ravel(), "pop": 20.0}, index)
    return regions, table.reset_index()


def fit_to(regions, table, control, **options):
    return quick_fit(regions, FORMULA, table=table, id="id", time="t", control=control, **options)


@pytest.fixture(scope="module")
def small():
    regions, table = invent(30, 10)
    return regions, table, fit_to(regions, table, DENSE)


def test_a_long_series_recovers_the_truth():
    fit = fit_to(*invent(100, 32), SPARSE)
    assert fit.converged
    params = fit.params.loc[list(TRUTH)]
    assert ((params["estimate"] - pd.Series(TRUTH)).abs() < 3 * params["se"]).all(), params
    assert (params["se"] < 0.2 * params["estimate"]).all()


@pytest.mark.parametrize("engine", ["blocks", "smoother", "probes"])
def test_the_sparse_engines_fit_as_the_dense_one(small, engine, tune):
    regions, table, dense = small
    tune(most_block_work=np.inf if engine == "blocks" else 0, most_chain_work=0 if engine == "probes" else np.inf)
    fit = fit_to(regions, table, SPARSE)
    gap = (fit.params["estimate"] - dense.params["estimate"]) / dense.params["se"]
    assert gap.abs().max() < (1e-3 if engine == "blocks" else 0.2), gap
    assert abs(fit.loglik - dense.loglik) < 0.2 + 3 * fit.loglik_se
    found = fit.predict()
    exact = dense.predict()
    assert (abs(found["rate"] - exact["rate"]) / exact["rate_se"]).max() < 0.1
    assert abs(found["rate_se"] / exact["rate_se"] - 1).quantile(0.99) < 0.1


def test_an_effect_stays_inside_its_region(small):
    regions, _, fit = small
    values = fit.params["estimate"]
    places = shapely.get_coordinates(regions.sample_points(3, rng=0))
    owner = np.repeat(np.arange(len(regions)), 3)
    points = sda.candidate_points(regions, control=DENSE)
    nodes = np.column_stack([points["x"], points["y"]])
    weighted = np.exp(-cdist(places, nodes) / values["phi"]) * points["weight"].to_numpy()
    with_regions = np.add.reduceat(weighted, np.flatnonzero(np.diff(points["region"], prepend=-1)), axis=1)
    in_time = values["sigma2"] * np.exp(-np.abs(np.arange(10)[:, None] - np.arange(10)) / values["nu"])
    effects = values["sigma2[id]"] * np.ones((10, 10))
    own = np.eye(len(regions))
    in_space = sda.correlation(regions, values["phi"], control=DENSE).to_numpy()
    cross = np.kron(with_regions, in_time) + np.kron(own[owner], effects)
    stored = fit._data
    posterior = stored.estimate.stage.read(0, ["precision", "alpha"])
    precision, alpha = (posterior[name][stored.places].ravel() for name in ("precision", "alpha"))
    seen = np.kron(in_space, in_time) + np.kron(own, effects) + np.diag(1 / precision)
    sd = np.sqrt(values["sigma2"] + values["sigma2[id]"] - (cross.T * np.linalg.solve(seen, cross.T)).sum(axis=0))

    found = fit.predict_at(places).transpose(..., "time")
    low, high = (np.log(found[f"adjusted_rr_{end}"].to_numpy().ravel()) for end in ("lower", "upper"))
    # At each time, a region's level is its own value's.
    gap = ((low + high) / 2 - cross @ alpha).reshape(len(regions), 3, -1)
    np.testing.assert_allclose(np.ptp(gap, axis=1), 0, atol=1e-3)
    np.testing.assert_allclose((high - low) / (2 * 1.959964), sd, rtol=0.04)


@pytest.mark.parametrize("options", [{}, {"persistent": True, "nugget": True}, {"spatial": False}])
def test_a_forecast_is_a_fit_with_those_counts_missing(small, options):
    regions, table, _ = small
    is_later = table["t"] > 6
    found = fit_to(regions, table[~is_later], DENSE, **options).forecast(table[is_later].drop(columns="cases"))
    hidden = table.assign(cases=table["cases"].mask(is_later))
    exact = fit_to(regions, hidden, DENSE, **options).predict().sel(time=[7, 8, 9])
    for name in {"rate", "adjusted_rr", "changing_rr", "persistent_rr"} & set(exact):
        assert (abs(found[name] - exact[name]) / exact[f"{name}_se"]).max() < 0.03, name
        np.testing.assert_allclose(found[f"{name}_se"], exact[f"{name}_se"], rtol=0.07, err_msg=name)
