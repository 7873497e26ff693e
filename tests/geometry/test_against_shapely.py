"""The kernels against GEOS, on generated polygons whose vertices often lie on grid lines and on each other's edges."""

import numpy as np
import pytest
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from shapely import affinity

import sdalgcp_dask as sda
from sdalgcp_dask.core.tuning import tuned
from sdalgcp_dask.geometry.containment import moved_inside, owners
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.partition import clip_grid, merge, merge_welded
from sdalgcp_dask.geometry.pieces import cut_to_counts
from sdalgcp_dask.geometry.rings import Rings, polygon_parts
from sdalgcp_dask.geometry.space import Space

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
coordinates = st.integers(-1, 7).map(float) | st.integers(-97, 700).map(lambda steps: steps / 97)
# Without a grid, GEOS now and then gets a whole piece wrong where edges nearly coincide.
GRID = 1e-12
places = st.tuples(coordinates, coordinates)


@st.composite
def polygons(draw):
    """A ring that may cross itself, made valid, less a triangle: so there are holes and several parts."""
    outline = shapely.Polygon(draw(st.lists(places, min_size=3, max_size=9, unique=True)))
    bite = shapely.MultiPoint(draw(st.lists(places, min_size=3, max_size=3))).convex_hull
    shape = polygon_parts(polygon_parts(shapely.make_valid(outline)).difference(polygon_parts(bite)))
    assume(shape.area > 0.05 and shape.is_valid and shapely.minimum_clearance(shape) > 1e-6)
    return shapely.reverse(shape) if draw(st.booleans()) else shape


layers = st.lists(polygons(), min_size=1, max_size=3).map(np.array)


def first_moments(shapes):
    moments = np.zeros((len(shapes), 2))
    solid = shapely.area(shapes) > 0
    moments[solid] = shapely.get_coordinates(shapely.centroid(shapes[solid])) * shapely.area(shapes[solid])[:, None]
    return moments


@seeded
@given(layers)
def test_rings_keep_shape_area_and_bounds(shapes):
    rings = Rings.from_shapely(shapes)
    assert shapely.equals(rings.to_shapely(), shapes).all()
    np.testing.assert_allclose(rings.signed_areas, shapely.area(shapes), rtol=1e-12)
    np.testing.assert_array_equal(rings.bounds, shapely.bounds(shapes))


@seeded
@given(layers)
def test_each_cells_share_and_centroid(shapes):
    found = cover(Rings.from_shapely(shapes), (5, 6), centroids=True)
    ours = np.zeros((len(shapes), 5, 6, 3))
    ours[found.polygon, found.row, found.col] = (found.fraction * [np.ones(len(found.x)), found.x, found.y]).T
    row, col = np.indices((5, 6))
    pieces = shapely.intersection(
        shapes[:, None, None], shapely.box(col, row, col + 1, row + 1), grid_size=GRID
    ).ravel()
    expected = np.column_stack([shapely.area(pieces), first_moments(pieces)])
    np.testing.assert_allclose(ours.reshape(-1, 3), expected, atol=1e-8)


@seeded
@given(polygons(), layers)
def test_shared_areas_and_moments(region, others):
    rings = Rings.from_shapely([region])
    area, moments = shared_moments(
        rings, Rings.from_shapely(others), np.zeros(len(others), int), np.arange(len(others))
    )
    pieces = shapely.intersection(region, others, grid_size=GRID)
    np.testing.assert_allclose(area, shapely.area(pieces), atol=1e-10)
    np.testing.assert_allclose(moments + area[:, None] * rings.bounds[:, :2], first_moments(pieces), atol=1e-9)


@seeded
@given(layers, st.lists(places, min_size=1, max_size=20))
def test_a_point_belongs_to_the_smallest_polygon_around_it(shapes, chosen):
    points = shapely.points([*chosen, *shapely.get_coordinates(shapely.point_on_surface(shapes))])
    owner = owners(Rings.from_shapely(shapes), shapely.get_x(points), shapely.get_y(points))
    for point, found in zip(points, owner, strict=True):
        on_edge = shapely.dwithin(shapely.boundary(shapes), point, 1e-12)
        inside = shapely.contains(shapes, point) & ~on_edge
        if inside.any():
            assert inside[found]
            assert shapes[found].area <= shapely.area(shapes[inside]).min() + 1e-12
        else:
            assert found == (on_edge.argmax() if on_edge.any() else -1)


@seeded
@given(layers, st.integers(1, 40))
def test_integration_points_keep_the_centroid_and_can_be_moved_inside(shapes, target):
    rings = Rings.from_shapely(shapes)
    pieces = cut_to_counts(rings, Space(), np.full(len(shapes), float(target)))
    region = np.repeat(np.arange(len(shapes)), pieces.counts)
    means = [np.bincount(region, pieces.weight * axis) for axis in (pieces.x, pieces.y)]
    np.testing.assert_allclose(np.transpose(means), shapely.get_coordinates(shapely.centroid(shapes)), atol=1e-4)
    moved = shapely.points(*moved_inside(rings, pieces.counts, pieces.x, pieces.y))
    assert shapely.dwithin(shapes[region], moved, 1e-12).all()


@seeded
@given(layers)
def test_the_cells_of_merged_polygons_are_those_of_their_union(shapes):
    edges = np.arange(-1.0, 10, 2)
    cells, row, col = clip_grid(merge(shapes), edges, edges[::-1])
    ours = np.zeros((5, 5))
    ours[row, col] = shapely.area(cells)
    boxes = shapely.box(edges[:-1], edges[:-1, None], edges[1:], edges[1:, None])[::-1]
    union = polygon_parts(shapely.union_all(shapes, grid_size=GRID))
    np.testing.assert_allclose(ours, shapely.area(shapely.intersection(boxes, union, grid_size=GRID)), atol=1e-10)


def jittered(shapes, size):
    """Each polygon gets its own rounding of every vertex."""
    shifts = np.random.default_rng(0).uniform(-size, size, (len(shapes), 2))
    return np.array([affinity.translate(shape, *shift) for shape, shift in zip(shapes, shifts, strict=True)])


@seeded
@given(layers, layers)
def test_the_welded_union_of_overlapping_and_repeated_polygons(some, others):
    shapes = np.concatenate([some, others, some[:1]])
    with tuned(welded_polygons=1):
        merged = merge_welded(jittered(shapes, 1e-11))
    assert merged.is_valid
    union = polygon_parts(shapely.union_all(shapes, grid_size=GRID))
    assert shapely.symmetric_difference(merged, union, grid_size=1e-9).area < 1e-7


def test_a_lake_with_a_hairline_inlet_stays_a_lake():
    lake = shapely.Polygon([(1, 1), (3, 1), (3, 2), (2, 2), (7, 9), (2 - 2e-5, 2), (1, 2)])
    shapes = np.array([shapely.box(0, 0, 10, 10).difference(lake), shapely.box(10, 0, 20, 10)])
    with tuned(welded_polygons=1):
        assert merge_welded(jittered(shapes, 1e-11)).area == pytest.approx(200 - lake.area)


def test_a_partition_closes_hairline_gaps_and_keeps_lakes():
    regions = sda.simulate(2100, sigma2=0).regions.iloc[40:]
    clean = sda.partition(regions, 7, 6)
    assert shapely.get_num_interior_rings(shapely.get_parts(clean.geometry)).sum() > 10
    noisy = sda.partition(regions.set_geometry(jittered(regions.geometry, 1e-6), crs=regions.crs), 7, 6)
    assert noisy[["row", "col"]].equals(clean[["row", "col"]])
    np.testing.assert_allclose(noisy.area, clean.area, atol=0.1, rtol=0)
    np.testing.assert_allclose(noisy.length, clean.length, atol=0.01, rtol=0)
    assert clean.area.sum() == pytest.approx(regions.area.sum(), rel=1e-12)
