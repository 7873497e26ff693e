"""Shared areas against GEOS, and where GEOS itself is fragile."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapes import awkward_polygons
from studies import raster

import sdalgcp_dask as sda
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.rings import Rings


@pytest.mark.parametrize("origin", [0, 5e6])
def test_shared_areas_and_moments_match_geos(origin):
    shapes = shapely.transform(awkward_polygons(), lambda xy: xy + origin)
    rings = Rings.from_shapely(shapes)
    own, other = np.indices((len(shapes),) * 2).reshape(2, -1)
    area, moments = shared_moments(rings, rings, own, other)
    pieces = shapely.intersection(shapes[own], shapes[other])
    whole = shapely.area(shapes[own])
    np.testing.assert_allclose(area / whole, shapely.area(pieces) / whole, atol=1e-6 if origin else 1e-10)
    some = area > 1e-3 * whole
    assert 100 < some.sum() < len(some)
    centroids = shapely.get_coordinates(shapely.centroid(pieces[some])) - rings.bounds[own[some], :2]
    np.testing.assert_allclose(moments[some] / area[some, None], centroids, atol=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-6])
@pytest.mark.parametrize("with_raster", [False, True])
def test_districts_drawn_a_hair_off_their_regions_keep_their_totals(noise, with_raster):
    regions = sda.simulate(150, seed=4).regions
    rng = np.random.default_rng(0)
    regions["district"] = (regions.centroid.x.rank() // 40).astype(int)
    districts = regions[["district", "geometry"]].dissolve("district").segmentize(700)
    districts = districts.transform(lambda xy: xy + noise * np.sin(xy[:, ::-1]))
    west, south = regions.total_bounds[:2]
    rasters = {"z": raster(rng.normal(size=(60, 60)), 900, west, south, regions.crs)} if with_raster else None
    fit = sda.fit(f"cases ~ {'z + ' * with_raster}offset(log(pop))", regions, rasters=rasters, spatial=False)
    expected = fit.predict()["fitted"].to_series().groupby(regions["district"].to_numpy()).sum()
    np.testing.assert_allclose(fit.aggregate(districts)["fitted"], expected, rtol=1e-6)


@pytest.mark.parametrize("with_raster", [False, True])
def test_real_districts_and_their_halves_lose_no_region(data, with_raster):
    regions = gpd.read_parquet(data / "england_stroke/regions.parquet", filters=[("lad", "==", "E08000014")])
    regions = regions.set_geometry(regions.to_crs(27700).make_valid(method="structure"))
    values = np.random.default_rng(0).normal(size=(80, 80))
    corner = regions.total_bounds[:2]
    rasters = {"z": raster(values, 500, *corner, 27700)} if with_raster else None
    fit = sda.fit(f"cases ~ {'z + ' * with_raster}offset(log(pop))", regions, rasters=rasters, spatial=False)
    district = regions[["lad", "geometry"]].dissolve("lad")
    for polygons in (district, sda.partition(district, 5, 4)):
        assert fit.aggregate(polygons)["exposure"].sum().item() == pytest.approx(regions["pop"].sum())
