"""The public points and correlation matrix."""

import dask
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import integrate, spatial
from shapes import awkward_polygons
from studies import QUICK, lattice, raster

import sdalgcp_dask as sda


def rectangle_integral(first, second, correlation):
    """The lag between two rectangles has a density that is a product of two trapezoids."""

    def overlap(lag, axis):
        a, b = first[axis::2]
        c, d = second[axis::2]
        return max(min(b, d + lag) - max(a, c + lag), 0) / (b - a) / (d - c)

    limits = [(first[axis] - second[axis + 2], first[axis + 2] - second[axis]) for axis in range(2)]
    return integrate.dblquad(
        lambda v, u: overlap(u, 0) * overlap(v, 1) * correlation(np.hypot(u, v)), *limits[0], *limits[1], epsabs=1e-5
    )[0]


@pytest.mark.parametrize("kappa", [0.5, 1.5])
def test_rectangles_match_numerical_integration(kappa):
    boxes = [(0, 0, 1, 1), (1, 0, 3, 1), (0.5, 2, 2, 4)]
    found = sda.correlation(
        gpd.GeoSeries(shapely.box(*np.transpose(boxes))), 1.5, kappa, control=sda.Control(points_per_region=900)
    )
    rate = np.sqrt(2 * kappa) / 1.5
    for i, j in zip(*np.tril_indices(3), strict=True):
        expected = rectangle_integral(boxes[i], boxes[j], lambda d: (1 + (kappa > 1) * rate * d) * np.exp(-rate * d))
        assert float(found[i, j]) == pytest.approx(expected, abs=3e-4)


def test_distances_in_degrees_are_chords_in_metres():
    regions = gpd.GeoSeries(shapely.buffer(shapely.points([(179.5, 60), (-179, 61)]), 1e-5), crs=4326)
    arc = pyproj.Geod(ellps="WGS84").inv(179.5, 60, -179, 61)[2]
    assert float(sda.correlation(regions, 1e5)[0, 1]) == pytest.approx(np.exp(-arc / 1e5), rel=1e-4)


def test_the_matrix_is_lazy_labelled_and_written_in_blocks(tmp_path):
    regions = lattice(5).sample(frac=1, random_state=0)
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        lazy = sda.correlation(regions, [3000, 500], id="id", control=sda.Control(points_per_region=16, tile_size=8))
    assert lazy.dims == ("region", "other", "phi")
    assert lazy.chunks[0] == (8, 8, 8, 1)
    lazy.to_zarr(tmp_path / "r.zarr", consolidated=False)
    written = (
        xr.open_zarr(tmp_path / "r.zarr", consolidated=False)["correlation"].sel(phi=500).sortby(["region", "other"])
    )
    np.testing.assert_array_equal(written, sda.correlation(lattice(5), 500, control=QUICK))
    np.testing.assert_array_equal(written, written.T)
    assert 0.3 < np.diag(written).max() < 0.5


@pytest.mark.parametrize("delta", [None, 0.7])
@pytest.mark.parametrize("method", ["cells", "regular", "uniform", "ssi"])
def test_every_method_gives_each_region_points_that_sum_to_one(method, delta):
    regions = gpd.GeoSeries(awkward_polygons(), crs=27700)
    points = sda.candidate_points(regions, method, delta).to_dataframe()
    np.testing.assert_allclose(points.groupby("region")["weight"].sum(), np.ones(len(regions)))
    owner = regions.iloc[points["region"]]
    assert shapely.contains_xy(owner.array, points["x"], points["y"]).all()
    again = sda.candidate_points(regions[::-1], method, delta, control=sda.Control(tile_size=3)).to_dataframe()
    np.testing.assert_array_equal(again.sort_values("region", kind="stable"), points)
    if delta and method != "cells":
        own = points[points["region"] == 7][["x", "y"]]
        assert len(own) == pytest.approx(regions[7].area / delta**2 * (0.68 if method == "ssi" else 1), rel=0.08)
        assert (spatial.distance.pdist(own).min() > delta - 1e-9) == (method != "uniform")


def test_population_moves_the_weights():
    people = np.zeros((20, 20))
    people[-1, 0] = 30
    people[-10, 9] = 10
    with pytest.warns(sda.FitWarning, match="3 regions have no population"):
        points = sda.candidate_points(lattice(2), population=raster(people, 100), control=QUICK).to_dataframe()
    np.testing.assert_allclose(
        points[points["region"] == 0][["x", "y", "weight"]],
        [[500_050, 5_000_050, 0.75], [500_950, 5_000_950, 0.25]],
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "grid"}, "one of"), ({"delta": 1e-4}, "Too many points"), ({"delta": -1}, "positive")],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(sda.InputError, match=message):
        sda.candidate_points(lattice(3), **options)
