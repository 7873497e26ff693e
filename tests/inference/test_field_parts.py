"""The parts of a field with region effects, against plain matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice

from sdalgcp_dask.inference.field_parts import split_field
from sdalgcp_dask.solvers.engine import NoField, TimeAxis
from sdalgcp_dask.solvers.series.engine import SeriesEngine
from sdalgcp_dask.spec.components import PERSISTENT, REGIONAL

POINTS = uneven_lattice(4)
TIME = TimeAxis(np.array([0.0, 1, 2, 4, 5]))
SHAPE = (len(POINTS), len(TIME.positions))
CHANGING = {"sigma2": 0.5, "phi": 2.5, "nu": 2.0, REGIONAL: 0.4}
BOTH = CHANGING | {PERSISTENT: 0.3}
ENGINES = {
    "none": lambda: NoField(SHAPE[0]),
    "dense": lambda: dense_engine(POINTS, time=TIME),
    "blocks": lambda: sparse_engine(POINTS, time=TIME),
    "series": lambda: SeriesEngine(sparse_engine(POINTS, time=TIME)),
}


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("none", {REGIONAL: 0.4}), ("dense", BOTH), ("blocks", CHANGING), ("blocks", BOTH), ("series", CHANGING)],
)
def test_the_parts_have_their_posterior_moments(name, parameters):
    rng = np.random.default_rng(0)
    precision = np.exp(2 * rng.normal(size=(SHAPE[0], 1)) + rng.normal(size=SHAPE))
    precision[3] = 0
    data = rng.normal(size=(*SHAPE, 3))
    posterior = ENGINES[name]().prior(parameters).condition(precision)
    mean = posterior.smooth(data)[0]
    model = SimpleNamespace(parameters=parameters)
    parts = split_field(SimpleNamespace(conditioned=posterior, model=model, field=mean[..., 0], loadings=mean[..., 1:]))

    space = dense_engine(POINTS).prior({"sigma2": 1.0, "phi": 2.5}).space
    changing = parameters.get("sigma2", 0) * np.kron(space, np.exp(-abs(TIME.positions[:, None] - TIME.positions) / 2))
    effects = parameters[REGIONAL] * np.eye(SHAPE[0])
    constant = effects + parameters.get(PERSISTENT, 0) * space
    repeat = np.kron(np.eye(SHAPE[0]), np.ones((SHAPE[1], 1)))
    weight = np.diag(precision.ravel())
    inverse = np.linalg.solve(np.eye(len(weight)) + weight @ (changing + repeat @ constant @ repeat.T), weight)

    def moments(prior, with_field):
        return with_field @ inverse @ data.reshape(-1, 3), np.diag(prior - with_field @ inverse @ with_field.T)

    means, variance = moments(effects, effects @ repeat.T)
    np.testing.assert_allclose(parts["effect_mean"], means[:, 0], atol=1e-4)
    np.testing.assert_allclose(parts["effect_loadings"], means[:, 1:], atol=1e-4)
    np.testing.assert_allclose(parts["effect_variance"], variance, rtol=1e-9 if name == "none" else 0.06)
    assert ("persistent_mean" in parts) == (PERSISTENT in parameters)
    if PERSISTENT in parameters:
        means, variance = moments(constant, constant @ repeat.T)
        np.testing.assert_allclose(parts["persistent_mean"], means[:, 0], atol=1e-4)
        np.testing.assert_allclose(parts["persistent_variance"], variance, rtol=0.1)
        np.testing.assert_allclose(parts["changing_variance"].ravel(), moments(changing, changing)[1], rtol=0.1)
