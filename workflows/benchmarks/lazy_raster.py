"""The driver's peak memory while a Dask raster is hashed and copied: python lazy_raster.py CELLS [threads|cluster]."""

import resource
import sys
import tempfile
import time
from contextlib import nullcontext

import dask.array as da
import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from distributed import Client

import sdalgcp_dask as sda
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.rasters import open_raster
from sdalgcp_dask.inputs.vectors.regions import read_regions
from sdalgcp_dask.stages.layers.rasters import layer_key, store_layer, touched_runs
from sdalgcp_dask.store.store import Store


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(cells: float, where: str) -> None:
    side = int(cells**0.5)
    centres = np.arange(side) + 0.5
    ramp = da.from_array((centres % 100).astype("f4"), 2048)
    array = xr.DataArray(ramp[:, None] + ramp, {"y": centres, "x": centres}, ("y", "x"))
    regions = read_regions(gpd.GeoSeries([shapely.box(0, 0, side, side)]), None, Notes())
    cluster = Client(n_workers=1, threads_per_worker=2, dashboard_address=None) if where == "cluster" else nullcontext()
    with cluster as client, tempfile.TemporaryDirectory() as folder:
        runner = Runner(Store.open(folder), sda.Control(threads=2), client)
        raster = open_raster("z", array, regions.frame, Notes())
        runs = touched_runs(raster, regions.rings.bounds)
        before = peak_megabytes()
        started = time.perf_counter()
        store_layer(runner, raster, runs, layer_key(runner, raster, runs), Notes())
        seconds = time.perf_counter() - started
        print(f"{side**2:,} cells, {where}: {before:.0f} MB before, {peak_megabytes():.0f} MB at peak, {seconds:.0f} s")


if __name__ == "__main__":
    main(float(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "threads")
