"""Output files are whole, right, and harm nothing else."""

import csv
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from distributed import Client

import sdalgcp_dask as sda
from sdalgcp_dask.analysis.frames import geometry_coordinate
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.destinations import check_destination

ORIGIN = {"sdalgcp_fingerprint": "0123abcd", "sdalgcp_version": "9.9"}
SUFFIXES = [".csv", ".parquet", ".geojson", ".gpkg", ".nc", ".tif", ".zarr"]


def table(seed=0, count=5, crs="EPSG:3035", west=4.3e6, south=3.2e6, side=1000.0):
    x = west + side * np.arange(count)
    clockwise = shapely.box(x, south, x + side, south + side, ccw=False)
    coords = {"region": np.arange(count), "geometry": geometry_coordinate("region", clockwise, crs)}
    return xr.Dataset({"rate": ("region", np.random.default_rng(seed).random(count))}, coords, ORIGIN)


def surface(seed=0, crs="EPSG:3035", shape=(70, 90), chunk=32):
    values = np.random.default_rng(seed).random((2, *shape), np.float32)
    values[:, :32, :32] = np.nan
    variables = {"rate": (("y", "x"), values[0]), "exceedance": (("threshold", "y", "x"), values)}
    coords = {"threshold": [1.0, 1.5], "y": -np.arange(shape[0]) / 64, "x": np.arange(shape[1]) / 64}
    dataset = xr.Dataset(variables, coords, ORIGIN | {"overall_rate": 0.1})
    return dataset.chunk(y=chunk, x=chunk).rio.write_crs(crs).rio.write_transform()


@cache
def results(seed):
    return table(seed, 600), surface(seed, shape=(40, 530), chunk=512)


def write(path, seed):
    over_regions, over_pixels = results(seed)
    if path.suffix in files.SURFACE_SUFFIXES:
        files.write_surface(over_pixels, path)
    elif path.suffix == ".nc":
        files.write_netcdf(over_regions, path)
    else:
        files.write_table(over_regions, path)


def contents(path):
    """Everything that a reader gets from a file."""
    if path.suffix in (".nc", ".zarr"):
        dataset = xr.load_dataset(path)
        arrays = [variable.to_numpy() for variable in dataset.variables.values()]
        values = [array.tobytes() if array.dtype.kind == "f" else array.tolist() for array in arrays]
        return repr(dataset.to_dict(data=False)), values
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            return file.read().tobytes(), file.read(out_shape=(3, 20, 265)).tobytes(), file.crs, file.tags()
    if path.suffix == ".gpkg":
        with closing(sqlite3.connect(path)) as database:
            return [re.sub(r"'[-\d]{10}T[:.\d]+Z'", "a time", line) for line in database.iterdump()]
    return path.read_bytes()


def write_with_less_and_less_room(folder, how):
    """The body of a subprocess. Every write must either succeed in full, or fail cleanly and change nothing."""
    import resource

    files.require_disk = lambda *_: None
    for suffix in SUFFIXES:
        path = folder / f"result{suffix}"
        whole = {}
        for seed in (1, 0):
            write(path, seed)
            whole[seed] = contents(path)
        assert whole[0] != whole[1]
        size = max(each.stat().st_size for each in (path, *path.rglob("*")))
        outcomes = set()
        for room in [0, size // 3, size - 9000, size - 4097, size - 1, 2 * size - 4097, 3 * size, 7_000_000]:
            if how == "limit":
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
            else:
                (folder / "filler").write_bytes(bytes(max(shutil.disk_usage(folder).free - room, 0)))
            try:
                write(path, 1 - seed)
                seed = 1 - seed
                outcomes.add("written")
            except OSError as error:
                assert f"{path} could not be written" in str(error)
                outcomes.add("refused")
            resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
            (folder / "filler").unlink(missing_ok=True)
            assert contents(path) == whole[seed], (suffix, room)
            assert not list(folder.glob(".*")), (suffix, room)
        assert outcomes == {"written", "refused"}, suffix


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and mounts")
def test_on_a_nearly_full_disk_the_good_file_stays(tmp_path):
    script = [sys.executable, __file__, tmp_path]
    mounted = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=12m tmpfs "$0" && exec "$@"', tmp_path]
    can_mount = shutil.which("unshare") and subprocess.run([*mounted, "true"], capture_output=True).returncode == 0
    # For a user who cannot mount a small disk, a limit on the size of a file stands in.
    command = [*mounted, *script, "small disk"] if can_mount else [*script, "limit"]
    environment = os.environ | {"PYTHONPATH": str(Path(sda.__file__).parents[1])}
    ran = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr[-3000:]


def test_a_file_is_flushed_before_it_takes_the_place_of_another(tmp_path, monkeypatch):
    path = tmp_path / "r.csv"
    path.write_text("good")

    def over_quota(_):
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(OSError, match="quota"):
        files.write_table(table(), path)
    assert path.read_text() == "good"


def test_text_in_a_csv_stays_in_its_cell_and_is_no_formula(tmp_path):
    plain = ["a\r=1+1", "b\nc", "d\r\ne", 'f "g", h', "-5", "-1.5e3", "-"]
    formulas = ["=1+1", "\r=1", " @A1", "-2+3+cmd|' /C calc'!A0", "\uff1d1"]
    texts = np.array(plain + formulas, object)
    dataset = table(count=len(texts)).assign_coords(name=("region", texts)).rename(rate="=rate\r+1")
    files.write_table(dataset, tmp_path / "r.csv")
    with open(tmp_path / "r.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["region", "name", "'=rate\r+1"]
    assert [row[1] for row in rows] == plain + [f"'{text}" for text in formulas]


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "r.csv").touch(0o600)
    files.write_table(table(), path)
    assert path.stat().st_size > 0
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("suffix", [".gpkg", ".zarr"])
def test_a_link_is_replaced_with_a_warning_and_its_target_stays(suffix, tmp_path):
    target = tmp_path / f"shared{suffix}"
    write(target, seed=0)
    before = contents(target)
    link = tmp_path / f"link{suffix}"
    link.symlink_to(target)
    with pytest.warns(sda.FitWarning, match=f"shared{suffix} is unchanged"):
        write(link, seed=1)
    assert contents(target) == before
    assert contents(link) != before


def test_a_geopackage_keeps_its_other_layers(tmp_path):
    path = tmp_path / "risk.gpkg"
    tiles = np.arange(64, dtype=np.uint8).reshape(1, 8, 8)
    place = {"crs": "EPSG:3035", "transform": rasterio.Affine(1, 0, 10, 0, -1, 10), "raster_table": "relief"}
    with rasterio.open(path, "w", "GPKG", 8, 8, 1, dtype="uint8", **place) as file:
        file.write(tiles)
    files.write_table(table(), path)
    clinics = gpd.GeoDataFrame({"beds": [3]}, geometry=[shapely.Point(1, 2)], crs=4326)
    clinics.to_file(path, layer="clinics")
    files.write_table(table(1, count=3), path)
    assert sorted(gpd.list_layers(path)["name"]) == ["clinics", "risk"]
    assert gpd.read_file(path, layer="clinics").equals(clinics)
    np.testing.assert_array_equal(gpd.read_file(path, layer="risk")["rate"], table(1, count=3)["rate"])
    assert pyogrio.read_info(path, layer="risk")["layer_metadata"] == ORIGIN
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1), tiles[0])


def test_a_geopackage_that_is_open_elsewhere_or_damaged_is_left_alone(tmp_path):
    path = tmp_path / "risk.gpkg"
    files.write_table(table(), path)
    with closing(sqlite3.connect(path, isolation_level=None)) as other_program:
        other_program.execute("PRAGMA journal_mode=WAL")
        other_program.executescript("CREATE TABLE notes (text TEXT); INSERT INTO notes VALUES ('unsaved')")
        with pytest.raises(sda.InputError, match="open in another program"):
            files.write_table(table(1), path)
    files.write_table(table(1), path)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT text FROM notes").fetchall() == [("unsaved",)]
    path.write_bytes(cut := path.read_bytes()[:5000])
    with pytest.raises(sda.InputError, match="left alone"):
        files.write_table(table(), path)
    assert path.read_bytes() == cut


@pytest.mark.parametrize("name", ["gpkg_risk", "GPKG", "sqlite_x", "(2024) risk", "2024 o'neill é", "a!b.zip", "new"])
def test_a_geopackage_can_have_any_name(name, tmp_path):
    for seed in (0, 1):
        files.write_table(table(seed), tmp_path / f"{name}.gpkg")
    plain = (tmp_path / f"{name}.gpkg").rename(tmp_path / "plain.gpkg")
    assert len(gpd.list_layers(plain)) == 1
    np.testing.assert_array_equal(gpd.read_file(plain)["rate"], table(1)["rate"])


def geojson(dataset, folder):
    files.write_table(dataset, folder / "r.geojson")
    collection = json.loads((folder / "r.geojson").read_text("utf-8"), parse_constant=pytest.fail)
    shapes = np.array([shapely.geometry.shape(feature["geometry"]) for feature in collection["features"]])
    assert "crs" not in collection
    assert shapely.is_ccw(shapely.get_exterior_ring(shapely.get_parts(shapes))).all()
    return collection, shapes


def test_geojson_of_a_dataset_with_no_attributes_is_valid(tmp_path):
    dataset = table()
    dataset.attrs = {}
    assert len(geojson(dataset, tmp_path)[1]) == 5


def test_geojson_is_in_longitude_and_latitude_with_strict_numbers(tmp_path):
    dataset = table()
    dataset["rate"][:3] = [np.nan, np.inf, 1.25e-12]
    collection, shapes = geojson(dataset, tmp_path)
    assert ORIGIN.items() <= collection.items()
    assert [feature["properties"]["rate"] for feature in collection["features"]] == [
        None,
        None,
        *(pytest.approx(rate, rel=1e-14, abs=0) for rate in dataset["rate"][2:].to_numpy()),
    ]
    np.testing.assert_allclose(shapely.bounds(shapes), sda.to_geodataframe(dataset).to_crs(4326).bounds, atol=1e-7)


@pytest.mark.parametrize(
    "place",
    [
        {"crs": "EPSG:4326", "west": 178.5, "south": -17, "side": 1},
        {"crs": "EPSG:3460", "west": 1.98e6, "south": 4e6, "side": 1e5},
    ],
)
def test_geojson_is_cut_at_the_antimeridian(place, tmp_path):
    shapes = geojson(table(count=3, **place), tmp_path)[1]
    assert shapely.get_num_geometries(shapes).tolist() == [1, 2, 1]
    assert np.abs(shapely.get_coordinates(shapes)[:, 0]).max() == 180
    assert (shapely.area(shapes) < 1.001).all()


def test_geojson_keeps_the_whole_of_a_region_that_crosses_360_degrees(tmp_path):
    shapes = geojson(table(count=3, crs="EPSG:4326", west=358.5, south=50, side=1), tmp_path)[1]
    assert shapely.bounds(shapes).tolist() == [[west, 50, west + 1, 51] for west in (-1.5, -0.5, 0.5)]


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["site",UNIT["metre",1]]'])
def test_geojson_that_cannot_be_placed_on_the_earth_says_so(crs, tmp_path):
    with pytest.warns(sda.FitWarning, match="keeps the map's own coordinates"):
        shapes = geojson(table(crs=crs), tmp_path)[1]
    assert shapes[0].bounds == (4.3e6, 3.2e6, 4.301e6, 3.201e6)


@pytest.mark.parametrize(
    ("crs", "sidecars"),
    [
        ("EPSG:3035", []),
        ("+proj=eqearth +lon_0=20 +datum=WGS84", []),
        ("+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +datum=WGS84", ["s.tif.aux.xml"]),
    ],
)
def test_a_geotiff_keeps_its_crs_and_no_stale_side_file(crs, sidecars, tmp_path):
    (tmp_path / "s.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:27700</SRS></PAMDataset>")
    (tmp_path / "s.tif.ovr").touch()
    dataset = surface(crs=crs, shape=(520, 600), chunk=512)
    files.write_surface(dataset, tmp_path / "s.tif")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.tif", *sidecars]
    with rasterio.open(tmp_path / "s.tif") as file:
        assert file.crs == dataset.rio.crs
        assert file.transform == dataset.rio.transform()
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.overviews(1) == [2]
        assert file.descriptions == ("rate", "exceedance_1.0", "exceedance_1.5")
        assert ORIGIN.items() <= file.tags().items()
        np.testing.assert_array_equal(file.read([2, 3]), dataset["exceedance"])


@pytest.mark.parametrize("name", ["s.zarr", "S.ZARR"])
def test_zarr_is_consolidated_with_no_warning(name, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        files.write_surface(surface(), tmp_path / name)
        files.write_surface(surface(1), tmp_path / name)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / name, consolidated=True, decode_coords="all"), surface(1))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_workers_that_do_not_see_the_folder_never_give_an_empty_surface(tmp_path, monkeypatch, tune):
    # This path leads to each process's own working folder, as one path leads to each machine's own disk.
    path = Path("/proc/self/cwd/s.zarr")
    (tmp_path / "worker").mkdir()
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    tune(fetched_at_once=25_000)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        client.run(os.chdir, tmp_path / "worker")
        files.write_surface(surface(), path)
        xr.testing.assert_identical(xr.load_dataset(path, decode_coords="all"), surface().compute())
        assert not list((tmp_path / "worker").iterdir())

        # A worker that joins after the others were asked.
        monkeypatch.setattr(Client, "run", lambda *_: {"first": True})
        with pytest.raises(sda.ClusterError, match="do not see that folder"):
            files.write_surface(surface(1), path)
    xr.testing.assert_identical(xr.load_dataset(path, decode_coords="all"), surface().compute())


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("~nosuchuser/r.html", "no home folder ~nosuchuser"),
        ("r\0.html", "NUL"),
        ("r" * 300 + ".html", "at most 255 bytes"),
        ("folder", "left alone"),
        ("pipe", "left alone"),
        ("loop/r.html", "not a writable folder"),
        (7, "must be a path"),
    ],
)
def test_a_bad_path_is_refused(path, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("folder")
    os.mkfifo("pipe")
    os.symlink("loop", "loop")
    with pytest.raises(sda.InputError, match=message):
        check_destination(path)


if __name__ == "__main__":
    write_with_less_and_less_room(Path(sys.argv[1]), sys.argv[2])
