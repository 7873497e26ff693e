"""Layers of distances, against Shapely, pyproj and integrals that are known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.cli.entry import main
from sdalgcp_dask.errors import InputError, StoreError

PLAIN = {"spatial": False, "control": sda.Control(threads=1)}
SITES = shapely.points([[12_300, 31_700], [45_000, 15_000]])
DECAY = "cases ~ I(exp(-d / 300))"


def squares():
    return sda.partition(shapely.box(0, 0, 60_000, 60_000), 6, 6).assign(cases=100 + np.arange(36) % 5)


def fit_to(shapes, formula="cases ~ d", regions=None, **options):
    source = shapes if hasattr(shapes, "crs") else gpd.GeoSeries(shapes)
    regions = squares() if regions is None else regions
    return sda.fit(formula, regions, rasters={"d": {"distance_to": source}}, **PLAIN | options)


def distances(fit, x, y):
    return fit._data.study.terms.covariates.sources.reader(x, y).at(0)[0]["d"]


def integral(fit):
    """Of the formula's one term over the map."""
    first = fit._data.study.expansion(fit._data.runner, np.zeros(1))
    return first.gradient.sum() * 1e8


def test_mixed_shapes_are_as_far_as_shapely_says():
    rng = np.random.default_rng(0)
    road = shapely.LineString(20_000 + np.cumsum(rng.normal(0, 900, (200, 2)), axis=0))
    lake = shapely.box(30e3, 30e3, 50e3, 50e3).difference(shapely.Point(40e3, 40e3).buffer(5000))
    shapes = [shapely.MultiPoint(SITES), road, shapely.GeometryCollection([lake, shapely.Point(70e3, 0)])]
    x, y = rng.uniform(0, 60_000, (2, 2000))
    expected = shapely.distance(np.array(shapes)[:, None], shapely.points(x, y)).min(axis=0)
    np.testing.assert_allclose(distances(fit_to(shapes), x, y), expected, atol=1e-6)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_distances_are_metres_on_the_ground_in_any_crs(crs):
    regions = sda.partition(shapely.box(10, 60, 11, 60.5), 3, 3).set_crs(4326).to_crs(crs).assign(cases=range(9, 18))
    shapes = gpd.GeoSeries([shapely.LineString([(10.9, 59), (10.9, 62)]), shapely.Point(10.1, 60.2)], crs=4326)
    fit = fit_to(shapes.segmentize(0.01).to_crs(32632), regions=regions)
    lon, lat = np.array([10.2, 10.8]), np.array([60.3, 60.1])
    expected = pyproj.Geod(ellps="WGS84").inv(lon, lat, [10.1, 10.9], [60.2, 60.1])[2]
    found = distances(fit, *pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("shapes", "term", "expected"),
    [
        (SITES, "exp(-d / 100)", 2 * 2 * np.pi * 100**2),
        (SITES, "I(d < 500)", 2 * np.pi * 500**2),
        ([shapely.LineString([(0, 20e3), (60e3, 31e3)])], "exp(-d / 100)", 2 * 100 * 61e3),
        ([shapely.Point(20e3, 20e3).buffer(400, 64)], "exp(-d / 100)", np.pi * (400**2 + 2 * 400 * 100 + 2 * 100**2)),
    ],
)
def test_a_function_a_hundred_times_narrower_than_a_region_has_its_integral(shapes, term, expected):
    assert integral(fit_to(shapes, f"cases ~ {term}")) == pytest.approx(expected, rel=0.01)


def test_it_is_as_fine_beside_a_coarse_population_and_whatever_the_tiles():
    centres = np.arange(-2000, 64_000, 4000.0)
    people = xr.DataArray(np.ones((17, 17)), {"y": centres + 2000, "x": centres + 2000}, ("y", "x"))
    controls = sda.Control(threads=1), sda.Control(threads=1, raster_tile=8, tile_size=7)
    whole, tiled = (integral(fit_to(SITES, DECAY, population=people, control=each)) for each in controls)
    assert whole == pytest.approx(4 * np.pi * 300**2, rel=0.01)
    assert tiled == pytest.approx(whole, rel=1e-9)


def test_a_logarithm_is_finite_where_a_line_passes_through_the_centres():
    fit = fit_to([shapely.LineString([(0, 0), (60e3, 60e3)])], "cases ~ log(d)")
    assert integral(fit) / 60e3**2 == pytest.approx(np.log(60e3 / np.sqrt(2)) - 1.5, abs=0.002)
    assert list(fit.effects()["contrast"]) == ["a doubling"]


def exact_cases(sites):
    x, y = np.meshgrid(*[np.arange(50, 60_000, 100.0)] * 2)
    d = np.min([np.hypot(x - site.x, y - site.y) for site in sites], axis=0)
    return 1e6 * np.exp(np.log(4) * np.exp(-d / 1000)).reshape(6, 100, 6, 100).mean(axis=(1, 3))[::-1].ravel()


def test_a_source_s_effect_is_found_mapped_removed_and_forecast(tmp_path):
    regions = squares().drop(columns="cases").assign(id=range(36))
    table = pd.DataFrame({"id": [*range(36)] * 2, "year": np.repeat([1, 2], 36)})
    table["cases"] = np.tile(exact_cases(SITES).round(), 2)
    options = {"table": table, "id": "id", "time": "year", "store": tmp_path / "store"}
    for same in (SITES, SITES[::-1]):
        fit_to(same, "cases ~ exp(-d / 1000)", regions, **options)
    with pytest.raises(StoreError, match=r"rasters\.d"):
        fit_to(SITES[:1], "cases ~ exp(-d / 1000)", regions, **options)
    fit = sda.open_fit(tmp_path / "store")

    at_source, half_way = fit.effects().itertuples()
    assert at_source.contrast.startswith("0 against")
    assert at_source.rate_ratio == pytest.approx(4, rel=0.005)
    assert half_way.rate_ratio == pytest.approx(2, rel=0.05)
    rates = fit.predict_at([[45_000, 15_000], [59_000, 59_000]])["rate"].isel(time=0).to_numpy()
    assert rates[0] / rates[1] == pytest.approx(4, rel=0.005)

    one_left = {"d": {"distance_to": SITES[0]}}
    spared = (exact_cases(SITES) - exact_cases(SITES[:1])).sum()
    with pytest.warns(sda.FitWarning, match="outside the range"):
        assert fit.scenario(one_left)["total_attributable"] == pytest.approx(2 * spared, rel=0.005)
    later = fit.forecast(table[:36].assign(year=3, cases=np.nan), rasters=one_left)
    np.testing.assert_allclose(later["fitted"][:, 0], exact_cases(SITES[:1]), rtol=1e-3)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ({"distance_to": gpd.GeoSeries([SITES[0], None])}, "no place in 1 rows"),
        ({"distance_to": shapely.Point(5e6, 5e6)}, "widths of the map"),
        ({"distance_to": shapely.box(-1, -1, 1e5, 1e5)}, "cover the whole map"),
        ({"distance_to": SITES[0], "crs": 4326}, "go inside"),
        ({"distance": SITES[0]}, "distance_to"),
    ],
)
def test_slips_are_refused(layer, message):
    with pytest.raises(InputError, match=message):
        sda.fit("cases ~ d", squares(), rasters={"d": layer}, **PLAIN)


def test_a_workflow_file_plans_and_runs_a_distance(tmp_path, capsys):
    squares().to_parquet(tmp_path / "regions.parquet")
    pd.DataFrame(shapely.get_coordinates(SITES), columns=["e", "n"]).to_csv(tmp_path / "sites.csv", index=False)
    gpd.GeoDataFrame(geometry=SITES[:1]).to_parquet(tmp_path / "open.parquet")
    (workflow := tmp_path / "study.toml").write_text(
        """store = "store"
        [model]
        formula = "cases ~ exp(-d / 1000)"
        regions = "regions.parquet"
        rasters.d.distance_to = { path = "sites.csv", x = "e", y = "n" }
        spatial = false
        [output]
        scenario = { path = "closed.csv", changes.d.distance_to = "open.parquet" }
        """
    )
    assert main(["plan", str(workflow)]) == 0
    assert "the distance in map units to the nearest of 2 features" in capsys.readouterr().out
    assert main(["run", str(workflow)]) == 0
    assert len(pd.read_csv(tmp_path / "closed.csv")) == 36
