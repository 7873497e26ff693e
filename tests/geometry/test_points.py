import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from shapely import affinity
from shapes import awkward_polygons

from sdalgcp_dask.covariates.cell_kernels import join_pieces
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.stored.descriptions import describe, restore
from sdalgcp_dask.geometry.pieces import cut_to_counts, target_counts
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.regions.points import default_points, make_points
from sdalgcp_dask.stages.regions.polygons import store_polygons
from sdalgcp_dask.store.store import Store

POLYGONS = awkward_polygons()
PLANE = Space()
GLOBE = Space(pyproj.CRS(4326).to_wkt())


def pieces_of(polygons, target, space=PLANE):
    return cut_to_counts(Rings.from_shapely(polygons), space, np.full(len(polygons), float(target)))


def points_of(polygons, store=None, space=PLANE, **control):
    runner = Runner(store or Store.open(None), Control(**control))
    stored = store_polygons(runner, polygons, space)
    return runner, stored, make_points(runner, stored, runner.control.points_per_region or default_points(stored.count))


def test_a_square_gets_the_midpoint_rule():
    pieces = pieces_of([shapely.box(0, 0, 4, 4)], 16)
    y, x = np.indices((4, 4)).reshape(2, -1) + 0.5
    np.testing.assert_allclose([pieces.x, pieces.y], [x, y])
    np.testing.assert_allclose(pieces.weight, 1 / 16)


@pytest.mark.parametrize("target", [1, 16, 144])
def test_points_keep_each_centroid_and_stay_near_the_target(target):
    pieces = pieces_of(POLYGONS, target)
    region = np.repeat(np.arange(len(POLYGONS)), pieces.counts)
    means = np.column_stack([np.bincount(region, pieces.weight * axis) for axis in (pieces.x, pieces.y)])
    np.testing.assert_allclose(means, shapely.get_coordinates(shapely.centroid(POLYGONS)), atol=1e-6)
    assert (pieces.counts >= 0.5 * target).all() and (pieces.counts <= 1.31 * target).all()
    runs = np.empty((2, len(region)), np.int64)
    sums = np.empty((3, len(region)))
    grids = pieces.origin, pieces.step, pieces.shape
    assert join_pieces(region, pieces.x, pieces.y, pieces.weight, *grids, runs, sums) == len(region)
    np.testing.assert_array_equal(runs[1], pieces.piece)


def test_larger_regions_get_more_points_up_to_a_cap():
    assert target_counts(np.array([1e-9, 1, 8, 1e9]), 1.0, 36).tolist() == [18, 36, 72, 144]


def test_far_islands_share_the_points_by_area():
    pieces = pieces_of([shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1e4, 1e4, 10001, 10001)])], 64)
    far = pieces.x > 100
    assert far.sum() >= 9 and (~far).sum() >= 30
    assert pieces.weight[far].sum() == pytest.approx(0.2)


def test_archipelagos_and_threads_get_a_bounded_number_of_points():
    rocks = shapely.multipolygons(shapely.buffer(shapely.points(np.indices((30, 30)).reshape(2, -1).T), 0.01))
    threads = [shapely.box(0, 0, 1e6, 1e-6), affinity.rotate(shapely.box(0, 0, 1e6, 1e-3), 45)]
    hair = shapely.Polygon([(0, 0), (1, 1), (0.5, 0.5 + 1e-16)])
    pieces = pieces_of([rocks, *threads, hair], 36)
    assert (pieces.counts[:3] >= 16).all() and pieces.counts.min() >= 1 and pieces.counts.max() <= 47
    np.testing.assert_allclose(np.bincount(np.repeat(np.arange(4), pieces.counts), pieces.weight), 1)


def test_longitude_and_latitude_give_true_areas_and_square_pieces():
    pieces = pieces_of([shapely.box(0, 0, 20, 80), shapely.box(0, 59.5, 2, 60.5)], 400, GLOBE)
    tall = slice(0, pieces.counts[0])
    # On a sphere the mean of sin(latitude) is half its value at the top; the ellipsoid adds a little.
    mean = pieces.weight[tall] @ np.sin(np.radians(pieces.y[tall]))
    assert mean == pytest.approx(np.sin(np.radians(80)) / 2, abs=0.003)
    assert pieces.shape[1].tolist() == [20, 20]


@pytest.mark.parametrize("scale", [0.3048, 1e-3, 7e4])
def test_units_only_rescale_the_points(scale):
    polygons = np.append(POLYGONS, [shapely.box(0, 0, w, 1) for w in (1.5, 2, 2.25, 4, 6.25, 9)])
    original = points_of(polygons, points_per_region=25)[2].table()
    moved = shapely.transform(polygons, lambda xy: (xy + 1000) * scale)
    rescaled = points_of(moved, points_per_region=25)[2].table()
    np.testing.assert_array_equal(rescaled.offsets, original.offsets)
    np.testing.assert_allclose(rescaled.position[:2] / scale - 1000, original.position[:2], atol=1e-6)
    np.testing.assert_allclose(rescaled.weight, original.weight, atol=1e-8)


def test_tile_size_changes_no_point():
    whole = points_of(POLYGONS)[2]
    tiled = points_of(POLYGONS, tile_size=3)[2]
    assert whole.key == tiled.key and tiled.stage.n_tiles == 7
    np.testing.assert_array_equal(whole.table().position, tiled.table().position)
    np.testing.assert_array_equal(whole.table().weight, tiled.table().weight)


def test_stages_reopen_and_are_reused(tmp_path):
    store = Store.open(tmp_path / "store.zarr")
    _, polygons, points = points_of(POLYGONS, store, tile_size=6)
    reopened = restore(describe(polygons), store)
    assert shapely.equals(reopened.geometry(), POLYGONS).all()
    assert shapely.equals(reopened.select([19, 3, 7, 2, 3]).to_shapely(), POLYGONS[[19, 3, 7, 2, 3]]).all()
    assert len(reopened.select([])) == 0
    np.testing.assert_array_equal(reopened.bounds(), shapely.bounds(POLYGONS))
    assert restore(describe(points), store).pieces(3).counts.shape == (2,)
    assert points_of(POLYGONS, store, tile_size=6)[0].computed.get("points", 0) == 0


def test_real_regions_get_about_the_target(data):
    counties = gpd.read_parquet(data / "us_counties/regions.parquet")
    counts = points_of(np.array(counties.geometry), space=GLOBE)[2].table().counts
    assert 32 <= np.median(counts) <= 40 and counts.mean() < 42 and counts.min() >= 9
