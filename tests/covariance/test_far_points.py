"""The few points of a far region, against a direct sum over all of its points."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from studies import assert_same

import sdalgcp_dask as sda
from sdalgcp_dask.covariance.far_points import with_far_points
from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.rings import offsets_of

SEPARATIONS = np.geomspace(0.5, 60, 25)


def shapes():
    """Each about 1 across, with its weights. The last four can have no grid."""
    rng = np.random.default_rng(0)
    square = np.indices((6, 6)).reshape(2, -1).T / 6
    scattered = rng.random((80, 2))
    angles = rng.uniform(0, 4, 60)
    return {
        "square": (square, np.ones(36)),
        "town in a corner": (scattered, np.exp(-8 * scattered.sum(axis=1))),
        "crescent": (np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(0.4, 0.5, (60, 1)), 1),
        "small island": (np.vstack([square / 5, [[1, 1]]]), np.append(np.ones(36), 0.01)),
        "slanted strip": (scattered @ [[1, 1], [0.03, -0.03]], 1),
        "three rows": (np.indices((12, 3)).reshape(2, -1).T / 12, 1),
        "line": (np.outer(rng.random(30), [1, 2]), 1),
        "one place": (np.zeros((20, 2)), 1),
        "few points": (scattered[:16], 1),
    }


def copies(name, embed):
    """A table of one shape at the origin, and again at each separation."""
    places, weight = shapes()[name]
    weight = np.broadcast_to(weight, len(places))
    shifts = np.outer(np.append(0, SEPARATIONS), [0.8, 0.6])
    position = embed(*(shifts[:, None] + places).reshape(-1, 2).T)
    return PointTable(offsets_of([len(places)] * len(shifts)), position, np.tile(weight / weight.sum(), len(shifts)))


def on_plane(x, y):
    return np.stack([x, y, np.zeros_like(x)])


def on_sphere(x, y, radius=300):
    longitude = x / radius + 1
    latitude = y / radius + 0.4
    ring = radius * np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), radius * np.sin(latitude)])


def direct(points, left, right, phi, kappa):
    def one(first, second):
        first, second = (points.take(np.array([each])) for each in (first, second))
        return first.weight @ matern(cdist(first.position.T, second.position.T), phi, kappa)[0] @ second.weight

    return np.array(list(map(one, left, right)))


def from_origin(points):
    return points, np.zeros(len(points), int), np.arange(len(points))


@pytest.mark.parametrize("embed", [on_plane, on_sphere, partial(on_sphere, radius=20), partial(on_sphere, radius=3)])
@pytest.mark.parametrize("name", shapes())
def test_correlations_at_any_range_match_those_of_all_the_points(name, embed):
    whole = from_origin(copies(name, embed))
    thinned = with_far_points(*whole)
    for kappa in (0.5, 2.5):
        for phi in np.geomspace(0.1, 100, 7):
            np.testing.assert_allclose(direct(*thinned, phi, kappa), direct(*whole, phi, kappa), atol=5e-5, rtol=0)


@pytest.mark.parametrize("embed", [on_plane, on_sphere])
@pytest.mark.parametrize("name", list(shapes())[:-4])
def test_only_far_regions_are_thinned(name, embed):
    points, _, right = with_far_points(*from_origin(copies(name, embed)))
    assert (points.counts[right[:2]] > 16).all()
    assert (points.counts[right[-8:]] == 16).all()


@pytest.mark.parametrize("name", shapes())
def test_the_grid_keeps_every_moment_to_the_fourth_degree(name):
    whole = copies(name, on_plane)
    points, left, _ = with_far_points(whole, np.array([0]), np.array([len(whole) - 1]))
    few = points.take(left)
    own = whole.take(np.array([0]))
    for power_of_x in range(5):
        for power_of_y in range(5 - power_of_x):
            moments = [
                each.position[0] ** power_of_x * each.position[1] ** power_of_y @ each.weight for each in (few, own)
            ]
            assert moments[0] == pytest.approx(moments[1], abs=1e-10)


def test_units_and_the_other_pairs_of_a_tile_do_not_matter():
    points, left, right = from_origin(copies("square", on_plane))
    expected = direct(*with_far_points(points, left, right), 2.0, 0.5)
    moved = PointTable(points.offsets, 1000 * points.position + [[5e5], [5e6], [0]], points.weight)
    found = direct(*with_far_points(moved, left[::3], right[::3]), 2000.0, 0.5)
    np.testing.assert_allclose(found, expected[::3], atol=1e-11, rtol=0)


@pytest.mark.parametrize("kappa", [0.5, 2.5])
def test_a_fit_hardly_moves_and_keeps_its_pairs_apart_in_the_store(kappa, tmp_path, tune):
    options = {**sda.simulate(300).arguments, "kappa": kappa, "store": tmp_path / "s.zarr"}
    options["control"] = sda.Control(engine="sparse", points_per_region=36)
    whole = sda.fit(**options)
    tune(most_with_all_points=0)
    thinned = sda.fit(**options, name="thinned")
    assert thinned.provenance["tasks_run"]["pairs"] > 0
    assert 0 < abs(thinned.loglik - whole.loglik) < 1e-3
    assert_same(thinned, whole, 1e-3)
