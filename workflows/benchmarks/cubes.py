"""Cubes with lags: London's heat, and a country's months. Alone, ``python cubes.py --size 0.01`` runs a smaller one."""

import argparse
import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import rioxarray  # noqa: F401
import xarray as xr
from distributed import Client, LocalCluster
from measure import data, measure, published_fit, report
from scipy.sparse import csr_array

import sdalgcp_dask as sda
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.simulation.matern_field import matern_field

REGIONS = 30_000
SIDE = 1000
MONTHS = 60
SLOPES = (0.2, 0.15, 0.1, 0.05, -0.05)
LAGS = len(SLOPES) - 1
FORMULA = f"cases ~ lags(z, 0, {LAGS}) + offset(log(pop))"
FIRST_MONTH = "1970-01-01"
SUMMER = "date % 2557"  # The first days of the two summers are so many days apart.
LONDON = (
    "deaths ~ lags(tmean, 0, 3, knots=[18.27, 22.92], lag_knots=[1]) + C(date % 7) + (1 | id) + offset(log(pop))"
    f" + C(date > 100) * (ns({SUMMER}, df=3) + I({SUMMER} >= 30) + I({SUMMER} >= 61))"
    " + log(pop_75_plus / pop) + imd_score"
)


def london_fit() -> list[float]:
    folder = data("london_heat")
    table = pd.read_parquet(folder / "deaths.parquet").eval("deaths = deaths_0_74 + deaths_75_plus")
    rasters = {"tmean": folder / "temperature.nc"}
    fit = published_fit(LONDON, folder / "regions.parquet", table, id="id", time="date", rasters=rasters, spatial=False)
    effect = fit.effect("tmean", at=[24], reference=16)
    return [round(effect[f"rate_ratio{suffix}"].item(), 3) for suffix in ("", "_lower", "_upper")]


def london(folder: Path) -> None:
    found = measure(london_fit)
    ratio, lower, upper = found.result
    report(
        "London, with its cube and nine lag terms",
        f"{found}; risk at 24 against 16 degrees {ratio} ({lower} to {upper})",
        "300 s, 3 GB; 1.174 to 1.376",
    )


def _step(side: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return matern_field((side, side), 8, 1.5, np.random.default_rng(block_id[0])).astype("float32")[None]


def write_study(folder: Path, size: float) -> None:
    """A cube of ten times ``MONTHS`` and their lags, and counts that follow it. ``size`` scales regions and cells."""
    regions = sda.simulate(round(size * REGIONS)).regions[["geometry"]].assign(pop=2000.0)
    regions["id"] = np.arange(len(regions))
    regions.to_parquet(folder / "regions.parquet")
    side = round(SIDE * size**0.5)
    west, south, east, north = regions.total_bounds
    centres = (np.arange(side) + 0.5) / side
    months = pd.date_range(FIRST_MONTH, periods=10 * MONTHS + LAGS, freq="MS")
    coords = {"time": months, "y": north - centres * (north - south), "x": west + centres * (east - west)}
    values = da.map_blocks(_step, side, chunks=((1,) * len(months), (side,), (side,)), meta=np.empty((0, 0, 0), "f4"))
    cube = xr.DataArray(values, coords, ("time", "y", "x"), "z").rio.write_crs(regions.crs)
    cube.to_zarr(folder / "z.zarr", consolidated=False)

    rings = Rings.from_shapely(regions.geometry.array)
    cells = cover(rings.with_coordinates(*(~cube.rio.transform() * (rings.x, rings.y))), (side, side))
    share = cells.fraction / np.bincount(cells.polygon, cells.fraction)[cells.polygon]
    means = csr_array((share, (cells.polygon, cells.row * side + cells.col)), (len(regions), side**2))
    stored = xr.open_zarr(folder / "z.zarr", consolidated=False)["z"]
    rng = np.random.default_rng(0)
    recent: list[np.ndarray] = []
    counts = []
    for step in range(len(months)):
        recent = [stored[step].to_numpy().ravel(), *recent[:LAGS]]
        if step >= LAGS:
            counts.append(rng.poisson(2000 * means @ np.exp(-6 + np.dot(SLOPES, recent))))
    np.save(folder / "counts.npy", counts)


@contextmanager
def _peak_of(processes: list[psutil.Process]) -> Iterator[list[int]]:
    """The greatest resident size of any of them, sampled twenty times a second."""
    peak = [0]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def _fit(folder: Path, months: int, every: int = 1, **options: object) -> sda.Fit:
    """Of the first months, with the counts of every so many regions."""
    counts = np.load(folder / "counts.npy", mmap_mode="r")[:months, ::every]
    regions = gpd.read_parquet(folder / "regions.parquet")[::every]
    dates = pd.date_range(FIRST_MONTH, periods=LAGS + months, freq="MS")[LAGS:]
    table = pd.DataFrame({"id": np.tile(regions["id"], months), "month": dates.repeat(len(regions))})
    table["cases"] = counts.ravel()
    return published_fit(FORMULA, regions, table, id="id", time="month", rasters={"z": folder / "z.zarr"}, **options)


def fit_on_workers(folder: Path, months: int, every: int, spatial: bool) -> tuple[float, int, list[float]]:
    """A worker's peak in GB, the number of passes, and the slopes."""
    store = folder / f"{months}-{every}.zarr"
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        with _peak_of(workers) as peak:
            fit = _fit(folder, months, every, spatial=spatial, store=store, client=client)
    passes = len(list(store.glob("stages/sums/*/")))
    return peak[0] / 1e9, passes, fit.params["estimate"][1 : 2 + LAGS].round(3).tolist()


def one_pass(folder: Path) -> tuple[float, float]:
    """The seconds of one pass on one core, and of the extraction before it."""
    store = folder / "one core.zarr"
    seconds = _fit(folder, MONTHS, spatial=False, store=store, control=sda.Control(threads=1)).provenance["seconds"]
    extraction = sum(seconds[stage] for stage in ("checksums", "raster", "windows", "cells"))
    return seconds["sums"] / len(list(store.glob("stages/sums/*/"))), extraction


def write_geotiff(folder: Path) -> None:
    cube = xr.open_zarr(folder / "z.zarr", consolidated=False, decode_coords="all")["z"]
    cube[: MONTHS + LAGS].rio.to_raster(folder / "z.tif", tiled=True, interleave="band")


def areal_means(folder: Path) -> None:
    from exactextract import exact_extract

    exact_extract(
        str(folder / "z.tif"), gpd.read_parquet(folder / "regions.parquet"), "mean", strategy="raster-sequential"
    )


def country(folder: Path, size: float = 1.0, spatial: bool = False) -> None:
    measure(write_study, folder, size)
    whole = measure(fit_on_workers, folder, MONTHS, 1, spatial)
    worker, passes, slopes = whole.result
    report(
        f"{round(size * REGIONS):,} regions over {MONTHS} months, {size * SIDE**2:,.0f} cells a step and {LAGS} lags",
        f"{whole}; {passes} passes, {worker:.2f} GB a worker; slopes {slopes} for {list(SLOPES)}",
        "8 passes, 2 GB a worker",
    )
    # The driver's memory does grow with the counts, so these keep one region in ten, over the same cells.
    short, long = (measure(fit_on_workers, folder, months, 10, False).result[0] for months in (MONTHS, 10 * MONTHS))
    report(
        "A worker's peak for a tenth of the regions, when the cube is ten times as long",
        f"{long / short:.2f} times ({long:.2f} GB against {short:.2f} GB)",
        "1",
    )
    ours, extraction = measure(one_pass, folder).result
    measure(write_geotiff, folder)
    theirs = measure(areal_means, folder).seconds
    report(
        "One pass on one core, against exactextract's area-weighted means of the same steps",
        f"{ours / theirs:.2f} of its time ({ours:.1f} s against {theirs:.1f} s), after {extraction:.1f} s of reading",
        "1",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="the share of the regions and of the cells")
    parser.add_argument("--field", action="store_true", help="fit a spatial field too")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        country(Path(temporary), given.size, given.field)
