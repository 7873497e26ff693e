"""Solves for many columns at once, against the dense engine, and the memory that is given back."""

import weakref

import numpy as np
import pytest
from lattices import dense_engine, sparse_engine, uneven_lattice

from sdalgcp_dask.solvers.engine import TimeAxis
from sdalgcp_dask.solvers.series.engine import SeriesEngine
from sdalgcp_dask.spec.components import REGIONAL

POINTS = uneven_lattice(5)
PARAMETERS = {"sigma2": 0.7, "phi": 2.5, "nu": 4.0}


@pytest.mark.parametrize("width", [35, 43])
@pytest.mark.parametrize(("times", "is_series"), [(1, False), (3, False), (20, True)])
def test_wide_designs_are_regressed_as_by_dense_algebra(times, is_series, width):
    rng = np.random.default_rng(0)
    time = TimeAxis(np.arange(times, dtype=float))
    precision = rng.lognormal(0, 1, (len(POINTS), times))
    data = rng.normal(size=(*precision.shape, width))
    data[..., 5] = 0
    engine = sparse_engine(POINTS, time=time)
    prior = (SeriesEngine(engine) if is_series else engine).prior(PARAMETERS)
    dense = dense_engine(POINTS, time=time).prior(PARAMETERS)
    expected = dense.condition(precision).regress(data, None, 1e-6)
    # A long series solves for its design to 0.3%, and the errors multiply in the products.
    errors = {"mean": 1e-2, "weighted": 1e-2, "products": 1e-4} if is_series else dict.fromkeys(vars(expected), 1e-7)
    for start in (None, 0.9 * expected.mean):
        found = prior.condition(precision).regress(data, start, 1e-6)
        for name, values in vars(expected).items():
            assert np.linalg.norm(getattr(found, name) - values) < errors[name] * np.linalg.norm(values), name
    assert prior.derivative_traces(data) == pytest.approx(dense.derivative_traces(data), rel=1e-6)


@pytest.mark.parametrize("extra", [{}, {REGIONAL: 0.3}])
def test_a_long_series_frees_its_factor_without_the_garbage_collector(extra):
    engine = SeriesEngine(sparse_engine(POINTS, time=TimeAxis(np.arange(10.0))))
    posterior = engine.prior(PARAMETERS | extra).condition(np.ones((len(POINTS), 10)))
    posterior.logdet_gradient()
    modes = weakref.ref(posterior.system.modes)
    del posterior
    assert modes() is None
