"""What a store says of its fits to those who do not have the package, and of the inputs behind them."""

import json

import numpy as np
import pytest
import shapely
import xarray as xr
from stores.released_calls import CONFIRMED, REGIONS, calls, unpack

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.store.datasets import write_dataset
from sdalgcp_dask.store.store import Store

CALLS = {name: arguments for name, (_, arguments) in calls().items()}


@pytest.mark.filterwarnings("error:Failed to open Zarr")
def test_a_released_store_gains_results_that_plain_xarray_reads(tmp_path):
    released = unpack("3f3db96", tmp_path)
    sda.fit(**CALLS["no field"] | CONFIRMED, store=released, name="new")
    for name in CALLS:
        fit = sda.open_fit(released, name)
        results = xr.open_zarr(released, group=f"results/{name}")
        for variable, expected in fit.predict().drop_vars("geometry").variables.items():
            np.testing.assert_array_equal(results[variable], expected)
        np.testing.assert_array_equal(results["se"], fit.params["se"])
        assert results.attrs["sdalgcp_fingerprint"] == fit.provenance["fingerprint"]
        for variable in results.drop_vars(["crs", "geometry_container"]).data_vars.values():
            assert {"units", "long_name"} <= variable.attrs.keys()
    dates = xr.open_zarr(released, group="results/dates")
    assert dates["time"].dt.year.to_numpy().tolist() == [2001, 2002, 2004]
    dates.to_netcdf(tmp_path / "dates.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "dates.nc"), dates.load())
    suppressed = xr.open_zarr(released, group="results/suppressed")
    np.testing.assert_array_equal(suppressed["greatest_count"], REGIONS["cases"].clip(lower=4))


def test_large_results_are_cut_into_chunks_that_line_up(tmp_path):
    rate = np.arange(60_000.0).reshape(-1, 3)
    written = xr.Dataset({"rate": (("region", "time"), rate), "area": ("region", rate[:, 0])})
    write_dataset(Store.open(tmp_path / "s.zarr"), "results/large", written, "region")
    read = xr.open_zarr(tmp_path / "s.zarr", group="results/large")
    assert read.chunks == {"region": (5000,) * 4, "time": (3,)}
    xr.testing.assert_equal(read, written)


@pytest.mark.parametrize("crs", [REGIONS.crs, "EPSG:4326"], ids=["plane", "antimeridian"])
def test_the_geometry_is_what_cf_readers_expect_and_a_lost_chunk_is_mended(crs, tmp_path):
    geometry = pytest.importorskip("cf_xarray.geometry")
    regions = REGIONS[::-1].copy()
    first, second = regions.geometry[:2]
    hole = first.centroid.buffer(100)
    regions.loc[regions.index[:2], "geometry"] = [first - hole, second | hole]
    if crs == "EPSG:4326":
        regions = regions.to_crs(crs)
        regions.geometry = regions.translate(180 - regions.total_bounds[[0, 2]].mean())
        is_past = regions.bounds["minx"] > 180
        assert is_past.any()
        regions.loc[is_past, "geometry"] = regions[is_past].translate(-360)
    store = tmp_path / "s.zarr"
    arguments = {"formula": "cases ~ x", "regions": regions, "id": "id", "spatial": False, "store": store}
    sda.fit(**arguments)
    (store / "results/default/x/c.0").unlink()
    sda.fit(**arguments)
    results = xr.open_zarr(store, group="results/default").load()
    assert results["region"].to_numpy().tolist() == list(regions["id"])
    assert shapely.equals(geometry.decode_geometries(results)["geometry"].to_numpy(), regions.geometry.array).all()
    assert regions.crs == results["crs"].attrs["crs_wkt"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "error:Failed to open Zarr")
def test_what_a_user_stores_among_the_results_is_kept(tmp_path):
    store = tmp_path / "s.zarr"
    arguments = {"formula": "cases ~ x", "regions": REGIONS, "spatial": False, "store": store}
    rate = sda.fit(**arguments).predict()["rate"].to_numpy()
    xr.open_zarr(store, group="results/default")[["rate"]].drop_encoding().to_zarr(store, group="results/mine")
    xr.Dataset({"smr": ("region", 2 * rate)}).to_zarr(store, group="results/default", mode="a")
    assert main(["prune", str(store)]) == 0
    for is_damaged in (False, True):
        if is_damaged:
            (store / "results/default/rate/c.0").unlink()
        sda.fit(**arguments)
        results = xr.open_zarr(store, group="results/default")
        np.testing.assert_array_equal(results["rate"], rate)
        np.testing.assert_array_equal(results["smr"], 2 * rate)
    with pytest.warns(sda.FitWarning, match="results/mine was not written"):
        sda.fit(**arguments | {"formula": "cases ~ 1"}, name="mine", overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(store, group="results/mine")["rate"], rate)


def test_a_refusal_names_what_changed(tmp_path, capsys):
    table = CALLS["years"]["table"]
    table.to_parquet(tmp_path / "counts.parquet")
    raster = CALLS["rasters"]["rasters"]["z"]
    arguments = CALLS["years"] | {"formula": "cases ~ x + z", "table": tmp_path / "counts.parquet", "spatial": False}
    arguments |= {"rasters": {"z": raster}, "store": tmp_path / "s.zarr", "kappa_t": 0.5}
    inputs = {each["name"]: each for each in sda.fit(**arguments).provenance["inputs"]}
    assert list(inputs) == ["regions", "table", "rasters.z"]
    assert inputs["table"]["source"] == str(tmp_path / "counts.parquet")
    assert inputs["table"]["size"] == (tmp_path / "counts.parquet").stat().st_size
    assert inputs["rasters.z"]["shape"] == [8, 8]
    for change, named in [
        ({"table": table.assign(cases=table["cases"] + 1)}, "table, in its column 'cases'"),
        ({"rasters": {"z": raster + 1}}, "rasters.z, in its cells, grid or file"),
        ({"regions": arguments["regions"][::-1]}, "regions, in its ids or their order"),
        ({"regions": arguments["regions"].assign(x=-REGIONS["x"])}, "regions, in its column 'x'"),
        ({"formula": "cases ~ z"}, "the formula was .*, and is 'cases ~ z'"),
        ({"regions": arguments["regions"].set_crs(25831, allow_override=True)}, "regions, in its CRS.*"),
        ({"nugget": True, "priors": False}, "nugget was False, and is True"),
        ({"control": sda.Control(points_per_region=9, max_iterations=40)}, "max_iterations was 100, and is 40"),
    ]:
        with pytest.raises(sda.StoreError, match=rf"What changed: {named}\. Choose"):
            sda.fit(**arguments | change)
    again = sda.fit(**arguments)
    assert again.reused
    assert "reused" in again.summary()
    assert not sda.open_fit(tmp_path / "s.zarr").reused
    assert main(["status", str(tmp_path / "s.zarr"), "--json"]) == 0
    (state,) = json.loads(capsys.readouterr().out)["fits"]
    assert state["inputs"] == list(inputs.values())
    assert state["results"] == "results/default"
