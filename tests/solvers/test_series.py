"""The engine of long series, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice

from sdalgcp_dask.solvers.engine import TimeAxis
from sdalgcp_dask.solvers.series.calibration import calibrate, measure_logdet
from sdalgcp_dask.solvers.series.chain import MarkovEngine
from sdalgcp_dask.solvers.series.engine import TIME_JITTER, SeriesEngine

PARAMETERS = {"sigma2": 0.7, "phi": 2.5, "nu": 4.0, "sigma2_persistent": 0.4}
POINTS = uneven_lattice(5)
POSITIONS = np.cumsum(np.random.default_rng(0).choice([1.0, 1, 1, 2, 7], 37))
SHAPE = (len(POINTS), len(POSITIONS))


def epidemic_sites():
    """Precisions over five orders of magnitude, with missing cells, a missing time and a region never seen."""
    rng = np.random.default_rng(1)
    waves = np.sin(POSITIONS / 4 + rng.uniform(0, 2, (SHAPE[0], 1)))
    precision = np.exp(4 * waves + rng.normal(size=SHAPE) - 1) * (rng.random(SHAPE) > 0.1)
    precision[3] = precision[:, 20] = 0
    return precision


def rank_one_sites():
    rng = np.random.default_rng(2)
    return np.outer(rng.gamma(2, 1, SHAPE[0]), rng.gamma(2, 1, SHAPE[1]))


def posteriors(precision, kappa_t=0.5, threads=1, parameters=PARAMETERS):
    time = TimeAxis(POSITIONS, kappa_t, TIME_JITTER)
    engines = SeriesEngine(sparse_engine(POINTS, time=time, threads=threads)), dense_engine(POINTS, time=time)
    return [engine.prior(parameters).condition(precision) for engine in engines]


@pytest.mark.parametrize("kappa_t", [0.5, 1.2, 2.5])
def test_sites_of_rank_one_need_no_probes(kappa_t):
    series, dense = posteriors(rank_one_sites(), kappa_t)
    modes = series.system.modes
    assert modes.logdet == pytest.approx(dense.logdet, abs=0.02)
    np.testing.assert_allclose(series.variance, dense.variance, rtol=2e-3)
    assert modes.logdet_gradient == pytest.approx(dense.logdet_gradient(), abs=0.02)
    assert series.logdet_gradient() == pytest.approx(dense.logdet_gradient(), abs=0.1)


@pytest.mark.parametrize(
    ("kappa_t", "changes"),
    [(0.5, {}), (2.5, {}), (2.5, {"nu": 1e5}), (0.5, {"sigma2": 1e-8}), (0.5, {"sigma2_persistent": 1e-8, "nu": 0.05})],
)
def test_means_are_exact_for_any_sites(kappa_t, changes):
    series, dense = posteriors(epidemic_sites(), kappa_t, parameters=PARAMETERS | changes)
    data = np.random.default_rng(3).normal(size=(*SHAPE, 3))
    for found, expected in zip(series.smooth(data), dense.smooth(data), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(
        series.regress(data, None, 1e-3).products, dense.regress(data, None, 1e-6).products, atol=0.3
    )


@pytest.mark.parametrize(("kappa_t", "exact"), [(0.5, True), (0.5, False), (1.5, False)])
def test_a_calibration_finds_the_true_cavities_traces_and_determinant(kappa_t, exact, tune):
    tune(most_chain_work=1e10 * exact)
    precision = epidemic_sites()
    series, dense = posteriors(precision, kappa_t)
    names = (*PARAMETERS, "tau2")
    information = np.diag([30.0, 30, 30, 5, 300])
    found = calibrate(series, precision, names, 1.0, information, rough=False)
    few, true = (each.logdet_gradient() | {"tau2": each.noise_trace()} for each in (series, dense))
    gap = np.array([true[name] - few[name] for name in names]) / 2 / np.sqrt(np.diag(information))
    np.testing.assert_allclose(gap + found.offset, 0, atol=1e-3 if exact else 0.2)
    logdet, error = measure_logdet(series)
    assert abs(logdet - dense.logdet) < 3 * error + 1e-3
    assert (error == 0) if exact else (0 < error <= 0.5)
    series.prior.pin(precision, found.correction)
    ratio = series.prior.condition(precision).variance / dense.variance
    assert np.quantile(np.abs(series.variance / dense.variance - 1), 0.99) > 0.2
    assert np.quantile(np.abs(ratio - 1), 0.99) < (1e-3 if exact else 0.1)


def with_a_repeated_polygon():
    position = POINTS.position.copy()
    position[:, :9] = position[:, 9:18]
    return replace(POINTS, position=position)


@pytest.mark.parametrize("points", [POINTS, with_a_repeated_polygon()])
@pytest.mark.parametrize("changes", [{}, {"nu": 1e5}, {"nu": 0.05}, {"sigma2": 1e-8}])
def test_the_markov_engine_is_exact(points, changes):
    precision = epidemic_sites()
    time = TimeAxis(POSITIONS)
    engines = dense_engine(points, time=time), MarkovEngine(sparse_engine(points, time=time))
    dense, markov = (engine.prior(PARAMETERS | changes).condition(precision) for engine in engines)
    data = np.random.default_rng(3).normal(size=(*SHAPE, 2))
    np.testing.assert_allclose(markov.smooth(data)[0], dense.smooth(data)[0], atol=1e-4)
    np.testing.assert_allclose(markov.variance, dense.variance, rtol=1e-4)
    assert markov.logdet == pytest.approx(dense.logdet, abs=1e-3)
    assert markov.logdet_gradient() == pytest.approx(dense.logdet_gradient(), abs=5e-3)


def test_draws_have_the_posterior_covariance():
    series, dense = posteriors(epidemic_sites())
    draws = series.deviations(np.random.default_rng(4).normal(size=(2, *SHAPE, 600)))
    assert np.mean(draws.var(axis=2) / dense.variance) == pytest.approx(1, abs=0.02)
    # A sum over regions and times tests the correlations too.
    ones = np.ones((*SHAPE, 1))
    spread = dense.prior.space @ ones[..., 0] @ dense.prior.time
    assert draws.sum(axis=(0, 1)).var() == pytest.approx(
        (spread - dense.smooth(spread[..., None])[0][..., 0]).sum(), rel=0.2
    )


def test_no_digit_depends_on_the_threads(tune):
    tune(most_chain_work=0)

    def results(threads):
        posterior = posteriors(epidemic_sites(), threads=threads)[0]
        found = calibrate(posterior, posterior.precision, ("sigma2",), 0.0, np.eye(1), rough=True)
        return posterior.smooth(np.ones((*SHAPE, 3))), posterior.logdet, posterior.logdet_gradient(), found.correction

    np.testing.assert_equal(results(3), results(1))


@pytest.mark.parametrize("build", [dense_engine, sparse_engine])
def test_a_persistent_fields_derivatives_match_finite_differences(build):
    engine = replace(build(POINTS), time=TimeAxis(POSITIONS[:4]))
    precision = epidemic_sites()[:, :4]
    gradient = engine.prior(PARAMETERS).condition(precision).logdet_gradient()
    assert gradient.keys() == PARAMETERS.keys()
    for name, slope in gradient.items():
        ends = [PARAMETERS | {name: PARAMETERS[name] * np.exp(step)} for step in (1e-4, -1e-4)]
        up, down = (engine.prior(end).condition(precision).logdet for end in ends)
        assert slope == pytest.approx((up - down) / 2e-4, rel=1e-5)
