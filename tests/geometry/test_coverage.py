import numpy as np
import pytest
import shapely
from shapes import awkward_polygons

from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order, hilbert_distance

POLYGONS = awkward_polygons()


def test_rings_round_trip():
    rings = Rings.from_shapely(POLYGONS)
    assert shapely.equals(rings.to_shapely(), POLYGONS).all()
    assert shapely.equals(rings.take([3, 3, 2]).to_shapely(), POLYGONS[[3, 3, 2]]).all()
    np.testing.assert_array_equal(rings.bounds, shapely.bounds(POLYGONS))
    np.testing.assert_allclose(rings.signed_areas, shapely.area(POLYGONS), rtol=1e-10)
    joined = Rings.concatenate([Rings.from_shapely(POLYGONS[:3]), Rings.from_shapely(POLYGONS[3:])])
    assert joined.digest == Rings.from_shapely(POLYGONS).digest != Rings.from_shapely(POLYGONS[::-1]).digest


@pytest.mark.parametrize("reflected", [False, True])
def test_overlaps_match_geos(reflected, tune):
    tune(overlaps_at_once=1)
    rings = Rings.from_shapely(POLYGONS)
    if reflected:
        rings = rings.with_coordinates(rings.x, 15 - rings.y)
    found = cover(rings, (15, 17), centroids=True)

    row, col = np.indices((15, 17))
    pieces = shapely.intersection(rings.to_shapely()[:, None, None], shapely.box(col, row, col + 1, row + 1))
    where = np.nonzero(shapely.area(pieces) > 1e-13)
    np.testing.assert_array_equal([found.polygon, found.row, found.col], where)
    np.testing.assert_allclose(found.fraction, shapely.area(pieces[where]), atol=1e-13)
    centroids = shapely.get_coordinates(shapely.centroid(pieces[where]))
    np.testing.assert_allclose(np.column_stack([found.x, found.y]), centroids, atol=1e-7)
    np.testing.assert_array_equal(cover(rings, (15, 17)).fraction, found.fraction)


def test_rounding_at_a_grid_line_covers_no_cell():
    found = cover(Rings.from_shapely([shapely.box(1 - 1e-12, 1 - 1e-12, 3 + 1e-12, 2 + 1e-12)]), (5, 5))
    assert (found.row.tolist(), found.col.tolist(), found.fraction.tolist()) == ([1, 1], [1, 2], [1, 1])


def test_only_the_window_of_a_huge_polygon_is_visited():
    rings = Rings.from_shapely([shapely.Point(0, 0).buffer(1e12), shapely.box(50, 50, 60, 60)])
    found = cover(rings, (4, 5))
    assert found.polygon.tolist() == [0] * 20
    assert (found.fraction == 1).all()
    assert len(cover(rings.take([]), (4, 5)).fraction) == len(cover(rings.take([1]), (4, 5)).fraction) == 0


def test_the_curve_steps_between_neighbours():
    y, x = np.indices((16, 16)).reshape(2, -1).astype(float)
    order = np.argsort(hilbert_distance(x, y))
    assert (np.abs(np.diff(x[order])) + np.abs(np.diff(y[order])) == 1).all()


def test_the_order_ignores_row_order_and_units():
    y, x = np.indices((9, 9)).reshape(2, -1)
    nested = [shapely.box(-1, -1, 2, 2), shapely.box(0, 0, 1, 1), shapely.box(0, 0, 1, 1)]
    geometry = np.concatenate([shapely.box(x, y, x + 1, y + 1), nested])
    counts = np.append(np.zeros((83, 2)), [[0, np.nan]], axis=0)
    names = np.array([f"r{k}" for k in range(84)], dtype=object)
    order = canonical_order(geometry, Space(), counts, names)
    rows = np.random.default_rng(1).permutation(84)
    rescaled = shapely.transform(geometry[rows], lambda xy: xy * 0.3048 + 1e5)
    np.testing.assert_array_equal(rows[canonical_order(rescaled, Space(), counts[rows], names[rows])], order)
