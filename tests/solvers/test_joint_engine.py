"""The engine of joint models, against dense algebra on the whole covariance."""

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice
from scipy.linalg import block_diag

from sdalgcp_dask.solvers.joint.engine import JointEngine
from sdalgcp_dask.solvers.joint.nodes import Nodes
from sdalgcp_dask.solvers.joint.teams import find_teams
from sdalgcp_dask.spec.terms import Block, correlation_matrix

PARAMETERS = {"phi": 2.0, "a": 0.3, "b": 0.1, "tie": 2.0, "own": 0.05, "slope": 0.04, "group": 0.1}


def pair(given):
    return np.sqrt([[given["a"]], [given["b"]]]) * np.linalg.cholesky(correlation_matrix(np.log([given["tie"]]), 2))


def single(name):
    return lambda given: np.sqrt([[given[name]]])


def blocks_of(count, times, rng, team=None):
    """Two outcomes with correlated fields, a lasting effect, a slope, and perhaps a group."""
    cells = 2 * times
    in_time = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(*[np.arange(times)] * 2)))
    unread = np.zeros((1, 0, 1, 1))
    blocks = [
        Block("field", "changing", np.eye(cells)[None], lambda p: np.kron(pair(p), in_time), ["a", "b", "tie"], unread),
        Block("own", "lasting", np.ones((1, cells, 1)), single("own"), ["own"], unread),
        Block("field", "lasting", rng.standard_normal((count, cells, 1)), single("slope"), ["slope"], unread),
    ]
    if team is not None:
        blocks.append(Block("team", "lasting", np.ones((1, cells, 1)), single("group"), ["group"], unread, team))
    return blocks


def whole_covariance(blocks, space, count, given):
    """With the correlation in space that the engine of one time has, which is tested by itself."""
    root = space.prior({"sigma2": 1.0, "phi": given["phi"]}).colour(np.eye(count)[:, None])[:, 0]
    spaces = {"field": root @ root.T, "own": np.eye(count)}
    total = 0
    for block in blocks:
        space = spaces[block.space] if block.team is None else np.equal.outer(block.team, block.team)
        loading = block_diag(*np.broadcast_to(block.loading, (count, *block.loading.shape[1:])))
        total = total + loading @ np.kron(space, block.root(given) @ block.root(given).T) @ loading.T
    return total


def teams_of(kind, side, rng):
    row, column = np.divmod(np.arange(side**2), side)
    codes = {"near": row // 2 * side + column // 2, "wide": row // 5 * side + column // 5}
    codes["scattered"] = rng.integers(0, side**2 // 5, side**2)
    return None if kind is None else find_teams(codes[kind][:, None])[0]


@pytest.mark.parametrize(
    ("factor", "times", "teams", "error"),
    [
        ("dense", 2, "scattered", 1e-4),
        ("linked", 2, None, 0.01),
        ("linked", 1, None, 0.01),
        ("linked", 1, "near", 0.01),
        ("linked", 2, "wide", 0.01),
        ("linked", 1, "scattered", 0.05),
        ("modal", 5, None, 0.03),
    ],
)
def test_each_factor_agrees_with_dense_algebra(factor, times, teams, error):
    side = 10
    rng = np.random.default_rng(1)
    points = uneven_lattice(side)
    blocks = blocks_of(side**2, times, rng, teams_of(teams, side, rng))
    space = dense_engine(points) if factor == "dense" else sparse_engine(points, neighbours=30)
    engine = JointEngine(blocks, Nodes.of(blocks, side**2, space, factor == "modal", 3.0, 1))
    precision = rng.lognormal(1.5, 0.8, (side**2, 1)) * rng.lognormal(0, 0.3, (side**2, 2 * times))
    precision[rng.random(precision.shape) < 0.05] = 0
    data = rng.standard_normal((*precision.shape, 2))

    def exact(given):
        covariance = whole_covariance(blocks, space, side**2, given)
        system = np.eye(precision.size) + covariance * precision.ravel()
        return covariance, np.linalg.solve(system, covariance), np.linalg.slogdet(system)[1]

    prior = engine.prior(PARAMETERS)
    found = prior.condition(precision)
    _, posterior, logdet = exact(PARAMETERS)
    weighted = np.diag(precision.ravel()) - precision.reshape(-1, 1) * posterior * precision.ravel()
    mean = posterior @ (precision[..., None] * data).reshape(-1, 2)
    assert found.smooth(data)[0].reshape(-1, 2) == pytest.approx(mean, abs=1e-7)
    assert np.sqrt(np.mean(np.log(found.variance.ravel() / np.diag(posterior)) ** 2)) < error
    assert found.logdet == pytest.approx(logdet, rel=error / 5)
    products = prior.derivative_products(data[..., 0])
    for name, slope in found.logdet_gradient().items():
        up, down = (exact(PARAMETERS | {name: PARAMETERS[name] * np.exp(step)}) for step in (1e-3, -1e-3))
        moved = weighted @ (up[0] - down[0]) / 2e-3
        # In standard errors of the parameter, were the others known.
        assert abs(slope - np.trace(moved)) / np.sqrt(2 * np.vdot(moved, moved.T)) < 10 * error, name
        change = (up[0] - down[0]) / 2e-3 @ data[..., 0].ravel()
        assert products[name].ravel() == pytest.approx(change, abs=1e-3 * np.abs(change).max()), name
    draws = found.draw(rng, 400).reshape(-1, 400)
    assert np.mean(draws.var(axis=1) / np.diag(posterior)) == pytest.approx(1, abs=0.02)


def test_a_correlation_matrix_is_the_same_in_any_order_of_its_rows():
    logs = np.array([0.9, -0.4, 2.0])
    matrix = correlation_matrix(logs, 3)
    assert correlation_matrix(logs[::-1], 3) == pytest.approx(matrix[::-1, ::-1])
    assert np.diag(matrix) == pytest.approx(1)
    assert correlation_matrix(logs[:1], 2)[0, 1] == pytest.approx(np.tanh(0.9))


def test_regions_that_share_a_level_at_any_time_are_one_team():
    team, (places,) = find_teams(np.array([[5, 6], [6, 7], [9, 9]]))
    assert team.tolist() == [0, 0, 1]
    assert places.tolist() == [[0, 1], [1, 2], [0, 0]]
