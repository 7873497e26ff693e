"""The condensed and binned distances, against a direct sum over all pairs of points."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.rings import offsets_of
from sdalgcp_dask.solvers.dense import triangle_pairs

# The points, side and western edge of each square. One is wider than a batch, and one has its points in one place.
SQUARES = [(1, 1, 0), (17, 1, 1), (40, 1, 2), (65, 0, 3), (50, 30, 3), (33, 1, 5e4), (2100, 2, -2)]


@pytest.mark.parametrize("kappa", [0.5, 2.5])
def test_pairs_of_any_size_and_spacing_match_a_direct_sum(kappa):
    rng = np.random.default_rng(0)
    places = [rng.random((count, 3)) * [side, side, 0] + [west, 0, 0] for count, side, west in SQUARES]
    masses = [rng.dirichlet(np.full(len(each), 0.5)) for each in places]
    points = PointTable(offsets_of([len(each) for each in places]), np.vstack(places).T.copy(), np.concatenate(masses))
    left, right = (side[:-1] for side in triangle_pairs(0, len(SQUARES)))
    table = PairTable([integrate_pairs(points, left, right, 0.2)], 0.2)
    for phi in (0.3, 3, 100, 1e5):
        direct = [
            [masses[i] @ part @ masses[j] for part in matern(cdist(places[i], places[j]), phi, kappa)]
            for i, j in zip(left, right, strict=True)
        ]
        value, slope = table.correlations(phi, kappa)
        np.testing.assert_allclose(value, np.array(direct)[:, 0], atol=1e-5, rtol=0)
        np.testing.assert_allclose(slope, np.array(direct)[:, 1], atol=5e-5, rtol=0)
