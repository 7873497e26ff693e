"""An effect for each region in every engine, against plain matrices."""

from functools import cache

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice

from sdalgcp_dask.solvers.engine import NoField, TimeAxis
from sdalgcp_dask.solvers.series.calibration import calibrate, measure_logdet
from sdalgcp_dask.solvers.series.chain import MarkovEngine
from sdalgcp_dask.solvers.series.engine import TIME_JITTER, SeriesEngine
from sdalgcp_dask.spec.components import REGIONAL

POINTS = uneven_lattice(4)
TIME = TimeAxis(np.cumsum(np.random.default_rng(0).choice([1.0, 1, 2, 5], 18)), jitter=TIME_JITTER)
SHAPE = (len(POINTS), len(TIME.positions))
CHANGING = {"sigma2": 0.7, "phi": 2.5, "nu": 4.0, REGIONAL: 0.5}
BOTH = CHANGING | {"sigma2_persistent": 0.4}
CASES = [CHANGING, BOTH, BOTH | {REGIONAL: 1e-8}, CHANGING | {"sigma2": 1e-8}, CHANGING | {"nu": 1e4}]
DATA = np.random.default_rng(3).normal(size=(*SHAPE, 3))


@cache
def engine(name):
    if name == "none":
        return NoField(SHAPE[0])
    if name == "dense":
        return dense_engine(POINTS, time=TIME)
    blocks = sparse_engine(POINTS, time=TIME)
    return {"blocks": blocks, "markov": MarkovEngine(blocks), "series": SeriesEngine(blocks)}[name]


def sites():
    """Precisions over five orders of magnitude, with missing cells, a missing time and a region never seen."""
    rng = np.random.default_rng(1)
    waves = np.sin(TIME.positions / 4 + rng.uniform(0, 2, (SHAPE[0], 1)))
    precision = np.exp(4 * waves + rng.normal(size=SHAPE) - 1) * (rng.random(SHAPE) > 0.1)
    precision[3] = 0
    precision[:, 10] = 0
    return precision


def covariance(parameters):
    effects = parameters[REGIONAL] * np.kron(np.eye(SHAPE[0]), np.ones((SHAPE[1], SHAPE[1])))
    if "phi" not in parameters:
        return effects
    field = engine("dense").prior({name: value for name, value in parameters.items() if name != REGIONAL})
    return effects + np.kron(field.space, field.time)


class Plain:
    def __init__(self, parameters):
        self.prior = covariance(parameters)
        weight = np.diag(sites().ravel())
        system = np.eye(len(weight)) + weight @ self.prior
        self.logdet = np.linalg.slogdet(system)[1]
        self.inverse = np.linalg.solve(system, weight)
        self.posterior = self.prior - self.prior @ self.inverse @ self.prior
        self.variance = np.diag(self.posterior).reshape(SHAPE)
        self.slopes = {}
        for name, value in parameters.items():
            up, down = (covariance(parameters | {name: value * np.exp(step)}) for step in (1e-4, -1e-4))
            self.slopes[name] = (up - down) / 2e-4
        self.traces = {name: np.vdot(self.inverse, slope) for name, slope in self.slopes.items()}


EXACT = [("none", {REGIONAL: 0.5}), *((name, case) for name in ("dense", "blocks", "markov") for case in CASES)]
ALL = [*EXACT, *(("series", case) for case in CASES)]


@pytest.mark.parametrize(("name", "parameters"), EXACT)
def test_variances_determinants_and_traces(name, parameters):
    found = engine(name).prior(parameters).condition(sites())
    plain = Plain(parameters)
    np.testing.assert_allclose(found.variance, plain.variance, rtol=2e-4)
    assert found.logdet == pytest.approx(plain.logdet, abs=2e-3)
    assert found.logdet_gradient() == pytest.approx(plain.traces, abs=5e-3)
    assert found.noise_trace() == pytest.approx(np.trace(plain.inverse), rel=1e-3)


@pytest.mark.parametrize(("name", "parameters"), ALL)
def test_means_and_derivatives(name, parameters, tune):
    # The other tests take the small map's short cut.
    tune(most_in_matrix=0)
    prior = engine(name).prior(parameters)
    plain = Plain(parameters)
    flat = DATA.reshape(-1, 3)
    mean, alpha = prior.condition(sites()).smooth(DATA, start=DATA / 2)
    np.testing.assert_allclose(mean.reshape(-1, 3), plain.prior @ plain.inverse @ flat, atol=2e-4)
    np.testing.assert_allclose(alpha.reshape(-1, 3), plain.inverse @ flat, atol=1e-4 * np.abs(alpha).max())
    np.testing.assert_allclose(np.broadcast_to(prior.variance, SHAPE).ravel(), np.diag(plain.prior), rtol=1e-6)
    products = prior.derivative_products(DATA[..., 0])
    traces = prior.derivative_traces(DATA)
    assert products.keys() == traces.keys() == parameters.keys()
    for key, slope in plain.slopes.items():
        np.testing.assert_allclose(products[key].ravel(), slope @ flat[:, 0], atol=1e-4)
        assert traces[key] == pytest.approx(np.vdot(flat, slope @ flat), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["none", "dense", "blocks", "markov", "series"])
def test_draws_have_the_posterior_covariance(name):
    parameters = {REGIONAL: 0.5} if name == "none" else BOTH
    draws = engine(name).prior(parameters).condition(sites()).draw(np.random.default_rng(4), 400)
    plain = Plain(parameters)
    assert np.mean(draws.var(axis=2) / plain.variance) == pytest.approx(1, abs=0.05)
    totals = np.einsum("itis->i", plain.posterior.reshape(*SHAPE, *SHAPE))
    np.testing.assert_allclose(draws.sum(axis=1).var(axis=1), totals, rtol=0.25)


@pytest.mark.parametrize("parameters", CASES[1:4])
def test_probes_find_the_true_variances_traces_and_determinant(parameters, tune):
    tune(most_chain_work=0, probe_error=0.03)
    series = engine("series").prior(parameters).condition(sites())
    plain = Plain(parameters)
    names = tuple(parameters)
    found = calibrate(series, sites(), names, 0.0, 10 * np.eye(len(names)), rough=False)
    few = series.logdet_gradient()
    gap = np.array([plain.traces[name] - few[name] for name in names]) / 2 / np.sqrt(10)
    np.testing.assert_allclose(gap + found.offset, 0, atol=0.2)
    logdet, error = measure_logdet(series)
    assert abs(logdet - plain.logdet) < 3 * error + 1e-3
    series.prior.pin(sites(), found.correction)
    ratio = series.prior.condition(sites()).variance / plain.variance
    assert np.quantile(np.abs(ratio - 1), 0.99) < 0.1


def test_even_sites_over_independent_times_need_no_probes():
    parameters = BOTH | {"nu": 0.01}
    precision = np.outer(np.arange(SHAPE[0]), np.ones(SHAPE[1]))
    series, dense = (engine(name).prior(parameters).condition(precision) for name in ("series", "dense"))
    modes = series.system.modes
    assert modes.logdet == pytest.approx(dense.logdet, abs=0.01)
    assert modes.logdet_gradient == pytest.approx(dense.logdet_gradient(), abs=0.01)
    np.testing.assert_allclose(series.variance, dense.variance, rtol=1e-3)
