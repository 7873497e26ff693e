"""Projections whose scale is off, against geodesics."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from studies import assert_same, lattice, quick_fit, raster

import sdalgcp_dask as sda
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.vectors.regions import read_regions

GEOD = pyproj.Geod(ellps="WGS84")
WORLD = ["EPSG:3395", "EPSG:6933", "EPSG:4087", "ESRI:54009", "ESRI:54008", "ESRI:54030", "EPSG:3413", "EPSG:32636"]


def space_in(crs, regions=None):
    found = read_regions((lattice(3) if regions is None else regions).to_crs(crs), None, Notes())
    return found.space


@pytest.mark.parametrize("crs", [*WORLD, "+proj=merc +datum=WGS84 +units=ft"])
def test_distances_and_areas_are_those_on_the_ellipsoid(crs):
    space = space_in(crs, lattice(3).set_crs(32633, allow_override=True))
    longitude, latitude = np.random.default_rng(0).uniform([14.8, 45], [15.2, 45.3], (20, 2)).T
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    chords = np.linalg.norm(np.diff(space.embed(x, y)), axis=0) * space.metres_per_unit
    geodesics = GEOD.inv(longitude[1:], latitude[1:], longitude[:-1], latitude[:-1])[2]
    np.testing.assert_allclose(chords, geodesics, rtol=1e-4)
    square = gpd.GeoSeries([shapely.box(x[0] - 500, y[0] - 500, x[0] + 500, y[0] + 500)], crs=crs).to_crs(4326)[0]
    area = space.area_scale(y[:1], x[:1])[0] * 1e6 * space.metres_per_unit**2
    assert area == pytest.approx(abs(GEOD.geometry_area_perimeter(square)[0]), rel=1e-3)


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:32633", "EPSG:2154", "EPSG:3035", "EPSG:27572", "EPSG:3857"])
def test_a_projection_that_suits_the_regions_is_left_as_it_is(crs):
    assert not space_in(crs).is_distorted


@pytest.mark.parametrize(("north", "distorted"), [(11.2, False), (11.6, True)])
def test_the_limit_is_two_percent_at_the_worst_place(north, distorted):
    # Mercator's scale is about 1 / cos(latitude), which is 1.02 at 11.4 degrees.
    boxes = gpd.GeoSeries([shapely.box(30, 0, 31, 5), shapely.box(30, 5, 31, north)], crs=4326)
    assert space_in("EPSG:3395", boxes).is_distorted == distorted


def test_places_off_a_world_map_stay_finite():
    boxes = gpd.GeoSeries([shapely.box(-180, 50, -170, 60), shapely.box(170, -60, 180, -50)], crs=4326)
    space = space_in("ESRI:54009", boxes)
    corner = np.array([1.8e7]), np.array([9e6])
    assert np.isfinite(space.embed(*corner)).all()
    assert space.area_scale(*corner[::-1]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("crs", ["EPSG:6933", "ESRI:54009"])
def test_the_fit_is_that_of_a_true_projection_and_its_maps_keep_the_users_crs(crs, tmp_path):
    far = lattice(5).set_crs(32645, allow_override=True)  # at 87 degrees east, where Mollweide's shears
    fit = quick_fit(far.to_crs(crs), store=tmp_path, control=sda.Control(points_per_region=64))
    assert_same(quick_fit(far, control=sda.Control(points_per_region=64)), fit, 0.05)
    assert sda.open_fit(tmp_path).predict_surface(resolution=1000).rio.crs == crs


def test_people_are_totalled_exactly_on_a_distorted_grid():
    regions = lattice(3).set_crs(3395, allow_override=True)
    other = sda.fit(
        "cases ~ offset(log(population))",
        regions,
        population=raster(np.full((15, 15), 4.0), 200, crs=3395),
        spatial=False,
    )
    np.testing.assert_allclose(other.predict()["exposure"], 100)
