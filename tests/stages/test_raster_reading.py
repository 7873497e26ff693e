"""Cells that are not data, and rasters read on threads or from a Dask graph."""

import subprocess
import sys
import threading
import warnings

import dask.array as da
import netCDF4
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.enums import ColorInterp
from studies import CRS, WITH_Z, raster, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.rasters import open_raster
from sdalgcp_dask.inputs.vectors.regions import read_regions
from sdalgcp_dask.stages.layers.rasters import layer_key, store_layer, touched_runs
from sdalgcp_dask.store.store import Store

REGIONS, GRID = raster_study()
WHOLE = np.random.default_rng(0).integers(10, 100, GRID.shape)
HOLES = np.random.default_rng(1).random(GRID.shape) < 0.1
HOLED = np.where(HOLES, np.nan, WHOLE)


def read(source, client=None, store=None, cells_per_thread=None):
    """The cells as they are stored, and the key."""
    regions = read_regions(REGIONS, None, Notes())
    runner = Runner(Store.open(store), sda.Control(), client)
    runner.cells_per_thread = cells_per_thread or runner.cells_per_thread
    opened = open_raster("z", source, regions.frame, Notes())
    runs = touched_runs(opened, shapely.bounds(regions.geometry))
    key = layer_key(runner, opened, runs)
    layer = store_layer(runner, opened, runs, key, Notes())
    return layer.window(0, 0, opened.grid.shape), key


def tiff(path, bands, dtype, mask=None, alpha=False, scale=1.0, tags=None, **options):
    profile = {"crs": CRS, "transform": GRID.rio.transform(), "dtype": dtype, **options}
    with rasterio.open(path, "w", "GTiff", *GRID.shape, len(bands), **profile) as file:
        if alpha:
            file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
        file.write(np.array(bands, dtype))
        file.scales = [scale] * len(bands)
        file.update_tags(1, **(tags or {}))
        if mask is not None:
            file.write_mask(mask)
    return path


def netcdf(path, stored, dtype, **attrs):
    GRID.to_dataset(name="z").drop_vars("z").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("z", dtype, ("y", "x"), fill_value=attrs.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable[:] = np.asarray(stored).astype(dtype)
        variable.setncatts({"grid_mapping": "spatial_ref", **attrs})
    return path


def with_holes(fill):
    return np.where(HOLES, fill, WHOLE)


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("nodata", [None, 255])
def test_a_mask_band_hides_cells(tmp_path, internal, nodata):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        path = tiff(tmp_path / "z.tif", [with_holes(0)], "uint8", mask=~HOLES, nodata=nodata)
    values, _ = read(path)
    np.testing.assert_array_equal(values, HOLED)


@pytest.mark.parametrize(("dtype", "nodata"), [("uint8", None), ("float32", None), ("uint16", 999)])
def test_an_alpha_band_hides_cells_and_is_no_second_layer(tmp_path, dtype, nodata):
    path = tiff(tmp_path / "z.tif", [with_holes(0), 255 * ~HOLES], dtype, alpha=True, nodata=nodata)
    for source in (path, {"path": path, "band": 1}):
        np.testing.assert_array_equal(read(source)[0], HOLED)


def test_each_band_of_a_vrt_has_its_own_nodata(tmp_path):
    tiff(tmp_path / "two.tif", [WHOLE, with_holes(-5)], "int16")
    bands = "".join(
        f'<VRTRasterBand dataType="Int16" band="{band}"><NoDataValue>{nodata}</NoDataValue><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">two.tif</SourceFilename><SourceBand>{band}</SourceBand>'
        "</SimpleSource></VRTRasterBand>"
        for band, nodata in ((1, 50), (2, -5))
    )
    transform = ", ".join(map(str, GRID.rio.transform().to_gdal()))
    path = tmp_path / "z.vrt"
    path.write_text(
        f'<VRTDataset rasterXSize="35" rasterYSize="35"><SRS>{CRS}</SRS><GeoTransform>{transform}</GeoTransform>'
        f"{bands}</VRTDataset>"
    )
    np.testing.assert_array_equal(read({"path": path, "band": 2})[0], HOLED)
    values, _ = read({"path": path, "band": 1})
    np.testing.assert_array_equal(values, np.where(WHOLE == 50, np.nan, WHOLE))


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(3)}


@pytest.mark.parametrize(
    ("stored", "dtype", "attrs"),
    [
        (with_holes(120), "f4", {"valid_range": np.array([10, 99], "f4")}),
        (with_holes(9), "i2", {"valid_min": np.int16(10)}),
        (with_holes(100), "f8", {"valid_max": 99.0}),
        (with_holes(100), "i2", {"valid_range": np.array([10, 99], "i2"), **PACKED}),
        (with_holes(100), "i2", {"valid_range": np.array([4, 12.9], "f4"), **PACKED}),
        (with_holes(9), "i2", {"valid_min": np.int16(10), **PACKED, "scale_factor": np.float32(-0.1)}),
        (with_holes(-1), "i2", {"_FillValue": -1, **PACKED}),
        (with_holes(-32767), "i2", PACKED),
        (with_holes(-9999), "i4", PACKED),
        (with_holes(-1025), "i2", {"missing_value": np.float32(-99.5), **PACKED}),
        (with_holes(255), "i1", {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1"), **PACKED}),
    ],
)
def test_cf_attributes_mean_the_same_in_a_file_and_in_an_array_decoded_or_not(tmp_path, stored, dtype, attrs):
    expected = HOLED * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    path = netcdf(tmp_path / "z.nc", stored, dtype, **attrs)
    decoded = xr.load_dataset(path, decode_coords="all")["z"]
    undecoded = xr.load_dataset(path, decode_coords="all", mask_and_scale=False)["z"]
    for source in (path, decoded, undecoded, undecoded.chunk(9)):
        np.testing.assert_allclose(read(source)[0], expected, atol=1e-5)


def test_unsigned_integers_above_the_signed_range_keep_their_value():
    source = GRID.copy(data=(WHOLE + 100).astype("i1")).assign_attrs(_Unsigned="true")
    np.testing.assert_array_equal(read(source)[0], WHOLE + 100)


@pytest.mark.parametrize(("fill", "tags"), [(-32768, {}), (120, {"valid_range": "0, 100"}), (7, {"_FillValue": "7"})])
def test_the_fills_of_a_packed_geotiff_are_missing(tmp_path, fill, tags):
    path = tiff(tmp_path / "z.tif", [with_holes(fill)], "int16", scale=0.01, tags=tags)
    np.testing.assert_array_equal(read(path)[0], HOLED * 0.01)


def test_a_range_from_before_a_change_of_units_is_not_applied():
    kelvin = GRID.copy(data=WHOLE / 4 + 273.0).assign_attrs(valid_range=[150.0, 350.0])
    celsius = (kelvin - 273).assign_attrs(kelvin.attrs)
    values, key = read(celsius)
    np.testing.assert_array_equal(values, WHOLE / 4)
    assert key == read(celsius.drop_attrs(deep=False))[1]


def test_tasks_never_touch_the_warning_filters(tmp_path, monkeypatch):
    z = raster(np.random.default_rng(0).normal(size=(1100, 1100)).astype("f4"), 7000 / 1100)
    z.rio.to_raster(tmp_path / "z.tif")
    z.expand_dims(time=[np.datetime64("2020-01-01", "ns")]).to_dataset(name="z").to_netcdf(tmp_path / "z.nc")
    threads = set()
    enter = warnings.catch_warnings.__enter__

    def recorded(self):
        threads.add(threading.current_thread())
        return enter(self)

    def fit(name):
        sda.fit(WITH_Z, REGIONS, rasters={"z": tmp_path / name}, spatial=False, control=sda.Control(threads=4))

    fit("z.tif")  # Importing a library, or compiling a kernel, may add filters of its own.
    before = list(warnings.filters), warnings.showwarning
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    fit("z.tif")
    fit("z.nc")
    assert (warnings.filters, warnings.showwarning) == before
    assert threads <= {threading.main_thread()}


def test_a_tall_netcdf_file_is_read_on_many_threads(tmp_path):
    z = raster(np.random.default_rng(0).normal(size=(8192, 8)).astype("f4"), 1.0)
    z.to_dataset(name="z").to_netcdf(tmp_path / "z.nc", encoding={"z": {"zlib": True}})
    # In its own process, since the fault is a crash.
    script = """if True:
        import sys, geopandas, shapely, sdalgcp_dask as sda
        boxes = [shapely.box(500_000, 5e6 + 2048 * k, 500_008, 5e6 + 2048 * (k + 1)) for k in range(4)]
        regions = geopandas.GeoDataFrame({"cases": [3, 5, 9, 4]}, geometry=boxes, crs=32631)
        from sdalgcp_dask.errors import Notes
        from sdalgcp_dask.inputs.layers.rasters import open_raster
        from sdalgcp_dask.inputs.vectors.regions import read_regions
        from sdalgcp_dask.fitting.job import open_runner
        from sdalgcp_dask.stages.layers.rasters import layer_key, touched_runs
        raster = open_raster("z", sys.argv[1], read_regions(regions, None, Notes()).frame, Notes())
        runs = touched_runs(raster, shapely.bounds(boxes))
        print(len({layer_key(open_runner(None, sda.Control(threads=8), None), raster, runs) for _ in range(4)}))
    """
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "z.nc"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "1"), done.stderr


MADE = []


def noted(chunk):
    MADE.append(threading.current_thread())
    return chunk


def lazy_raster():
    z = raster(np.random.default_rng(0).normal(size=(1100, 1100)).astype("f4"), 7000 / 1100)
    chunks = da.from_array(z.to_numpy(), (700, 400)).map_blocks(noted, meta=np.empty((0, 0), "f4"))
    return z, z.copy(data=chunks)


def test_a_dask_raster_has_the_key_of_its_cells_and_each_chunk_is_made_once_a_pass(tmp_path):
    z, lazy = lazy_raster()
    MADE.clear()
    values, key = read(lazy, store=tmp_path / "store")
    np.testing.assert_array_equal(values, z)
    assert key == read(z)[1]
    assert len(MADE) == 2 * 6
    assert threading.main_thread() not in MADE
    read(lazy, store=tmp_path / "store")
    assert len(MADE) == 3 * 6  # Stored tiles are not copied again.


def test_a_large_dask_raster_is_taken_a_few_rows_of_chunks_at_a_time():
    z, lazy = lazy_raster()
    MADE.clear()
    values, key = read(lazy, cells_per_thread=1)
    np.testing.assert_array_equal(values, z)
    assert key == read(z)[1]
    assert len(MADE) == 2 * (6 + 3)  # Both batches need the second row of chunks.


def test_a_dask_raster_is_hashed_and_copied_on_the_cluster(tmp_path):
    from distributed import Client, get_task_stream

    z, lazy = lazy_raster()
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}
    with Client(**options) as client, get_task_stream(client) as stream:
        values, key = read(lazy.copy(data=client.persist(lazy.data)), client, tmp_path / "store")
    np.testing.assert_array_equal(values, z)
    assert key == read(z)[1]
    assert {"checksums", "raster"} <= {task["key"][0].split("-")[0] for task in stream.data}


def test_a_named_fourth_band_of_bytes_is_data(tmp_path):
    path = tiff(tmp_path / "z.tif", [WHOLE, WHOLE, WHOLE, 255 * ~HOLES], "uint8")
    with pytest.warns(sda.FitWarning, match="alpha band, number 4"):
        np.testing.assert_array_equal(read({"path": path, "band": 1})[0], HOLED)
    path = tiff(tmp_path / "z.tif", [WHOLE, WHOLE, WHOLE, ~HOLES], "uint8")
    with pytest.warns(sda.FitWarning), pytest.raises(sda.InputError, match="seems to hold data"):
        read({"path": path, "band": 1})
    with rasterio.open(path, "r+") as file:
        file.set_band_description(4, "urban")
    np.testing.assert_array_equal(read({"path": path, "band": 1})[0], WHOLE)


@pytest.mark.parametrize(("mask", "masked"), [(~HOLES, False), (~HOLES, True), (None, False)])
def test_an_array_that_lacks_its_files_mask_is_refused(tmp_path, mask, masked):
    import rioxarray

    with rioxarray.open_rasterio(tiff(tmp_path / "z.tif", [WHOLE], "uint8", mask=mask), masked=masked) as array:
        if mask is not None and not masked:
            with pytest.raises(sda.InputError, match="masked=True"):
                read(array)
            array = array.drop_encoding()
        np.testing.assert_array_equal(read(array)[0], HOLED if masked else WHOLE)
