import numpy as np
import pytest
from lattices import brute_force, dense_engine, sparse_engine, uneven_lattice
from scipy.special import gamma, kv

from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.geometry.ordering import order_and_neighbours
from sdalgcp_dask.solvers.engine import TimeAxis

PARAMETERS = {"sigma2": 0.7, "phi": 2.5, "nu": 3.0}
TIMES = {1: TimeAxis(np.zeros(1)), 4: TimeAxis(np.array([0.0, 1, 2, 5]), 1.5)}


def sites(count, times, seed=1):
    rng = np.random.default_rng(seed)
    precision = rng.gamma(1, 4, (count, times)) * (rng.random((count, times)) > 0.15)
    return precision, rng.normal(size=(count, times, 2))


@pytest.mark.parametrize("kappa", [0.3, 0.5, 1.0, 1.5, 2.5, 8.0])
def test_matern_matches_the_bessel_form_and_its_slope(kappa):
    distance = np.geomspace(1e-3, 20, 30)
    u = np.sqrt(2 * kappa) * distance / 2
    value, slope = matern(distance, 2.0, kappa)
    np.testing.assert_allclose(value, 2 ** (1 - kappa) / gamma(kappa) * u**kappa * kv(kappa, u), rtol=1e-10)
    up, down = (matern(distance, 2 * np.exp(step), kappa)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-8)
    assert [float(part[0]) for part in matern(np.zeros(1), 2.0, kappa)] == [1, 0]


@pytest.mark.parametrize("kappa", [0.5, 1.2, 2.5])
@pytest.mark.parametrize("phi", [0.2, 1.0, 30.0])
def test_the_pair_table_matches_a_sum_over_all_point_pairs(kappa, phi):
    points = uneven_lattice(6, per_side=4)
    expected = brute_force(points, lambda distance: matern(distance, phi, kappa)[0])
    value, _ = dense_engine(points).pairs.correlations(phi, kappa)
    np.testing.assert_allclose(value, expected[np.tril_indices(36)], atol=3e-6)


def test_regions_with_more_points_than_a_batch_are_integrated():
    points = uneven_lattice(1, per_side=47)
    value, _ = dense_engine(points).pairs.correlations(1.0, 0.5)
    np.testing.assert_allclose(value, brute_force(points, lambda distance: np.exp(-distance))[0], atol=1e-6)


@pytest.mark.parametrize("repeats", [0, 40])
def test_parents_are_the_nearest_regions_earlier_in_the_max_min_order(repeats):
    centres = np.random.default_rng(0).random((300, 3))
    centres = np.concatenate([centres, centres[:repeats]])
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    order, parents = order_and_neighbours(centres, 8)
    assert sorted(order) == list(range(len(centres)))
    assert (parents < np.arange(len(order))[:, None]).all()
    chosen = [order[0]]
    while len(chosen) < len(centres):
        gaps = distance[:, chosen].min(axis=1)
        gaps[chosen] = -1
        region = np.argmax(gaps)
        row = parents[np.flatnonzero(order == region)[0]]
        found = np.sort(distance[region, order[row[row >= 0]]])
        np.testing.assert_allclose(found, np.sort(distance[region, chosen])[:8], atol=1e-6)
        chosen.append(region)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("build", [dense_engine, sparse_engine])
def test_engines_are_exact_when_every_region_is_a_neighbour(build, times):
    points = uneven_lattice(5)
    time = TIMES[times]
    precision, data = sites(25, times)
    space = 0.7 * brute_force(points, lambda distance: np.exp(-distance / 2.5))
    covariance = np.kron(space, time.correlation(PARAMETERS)[0])
    expected = np.linalg.inv(np.linalg.inv(covariance) + np.diag(precision.ravel()))
    posterior = build(points, time=time).prior(PARAMETERS).condition(precision)
    mean, alpha = (part.reshape(-1, 2) for part in posterior.smooth(data))
    logdet = np.linalg.slogdet(np.eye(25 * times) + covariance * precision.ravel())[1]
    assert posterior.logdet == pytest.approx(logdet, abs=1e-3)
    np.testing.assert_allclose(posterior.variance.ravel(), np.diag(expected), rtol=1e-4)
    np.testing.assert_allclose(mean, expected @ (precision[..., None] * data).reshape(-1, 2), atol=1e-4)
    np.testing.assert_allclose(covariance @ alpha, mean, atol=1e-4)


@pytest.mark.parametrize("times", TIMES)
def test_the_sparse_engine_is_close_to_the_dense_one(times):
    points = uneven_lattice(18)
    time = TIMES[times]
    precision, data = sites(324, times)
    noise = data / np.sqrt(precision + 1e-9)[..., None]
    data = dense_engine(points, time=time).prior(PARAMETERS).colour(sites(324, times, seed=2)[1]) + noise
    dense, sparse = (
        build(points, time=time).prior(PARAMETERS).condition(precision) for build in (dense_engine, sparse_engine)
    )
    assert sparse.logdet == pytest.approx(dense.logdet, abs=0.15)
    np.testing.assert_allclose(sparse.variance, dense.variance, rtol=0.02)
    assert np.abs((sparse.smooth(data)[0] - dense.smooth(data)[0]) / np.sqrt(dense.variance)[..., None]).max() < 0.1


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("kappa", [0.5, 1.5])
@pytest.mark.parametrize("build", [dense_engine, sparse_engine])
def test_derivatives_match_finite_differences(build, kappa, times):
    engine = build(uneven_lattice(9), kappa, TIMES[times])
    precision, data = sites(81, times)
    prior = engine.prior(PARAMETERS)
    posterior = prior.condition(precision)
    alpha = posterior.smooth(data)[1][..., :1]
    products = prior.derivative_products(alpha[..., 0])
    assert set(products) == ({"sigma2", "phi", "nu"} if times > 1 else {"sigma2", "phi"})
    for name, derivative in posterior.logdet_gradient().items():
        up, down = (engine.prior({**PARAMETERS, name: PARAMETERS[name] * np.exp(h)}) for h in (1e-4, -1e-4))
        change = up.condition(precision).logdet - down.condition(precision).logdet
        assert derivative == pytest.approx(change / 2e-4, rel=1e-5)
        ends = [end.derivative_products(alpha[..., 0])["sigma2"] for end in (up, down)]
        np.testing.assert_allclose(products[name], (ends[0] - ends[1]) / 2e-4, atol=1e-5)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("build", [dense_engine, sparse_engine])
def test_draws_have_the_posterior_covariance(build, times):
    points = uneven_lattice(4)
    size = 16 * times
    precision, _ = sites(16, times)
    prior = build(points, time=TIMES[times]).prior(PARAMETERS)
    # Draws are linear in the normals, so the identity gives a root of their covariance.
    root = prior.condition(precision).deviations(np.eye(2 * size).reshape(2, 16, times, -1))
    covariance = dense_engine(points, time=TIMES[times]).prior(PARAMETERS).matrix
    expected = np.linalg.inv(np.linalg.inv(covariance) + np.diag(precision.ravel()))
    np.testing.assert_allclose(root.reshape(size, -1) @ root.reshape(size, -1).T, expected, atol=1e-5)


@pytest.mark.parametrize("times", TIMES)
def test_no_digit_of_the_sparse_engine_depends_on_its_threads(times, tune):
    tune(worth_a_thread=1)
    points = uneven_lattice(30, per_side=2)
    precision, data = sites(900, times)

    def results(threads):
        posterior = sparse_engine(points, time=TIMES[times], threads=threads).prior(PARAMETERS).condition(precision)
        return posterior.smooth(data), posterior.logdet, posterior.variance, posterior.logdet_gradient()

    np.testing.assert_equal(results(3), results(1))


def test_each_wave_needs_only_the_waves_before_it():
    sparsity = sparse_engine(uneven_lattice(60, per_side=1), neighbours=3).sparsity
    done = np.append(np.zeros(3600, bool), True)  # The padding, -1, counts as done.
    for wave in sparsity.waves:
        assert done[sparsity.parents[wave]].all()
        assert not done[wave].any()
        done[wave] = True
    assert done.all()
    assert len(sparsity.waves) < 200
