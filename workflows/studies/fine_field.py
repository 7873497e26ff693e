"""The point-level model on a fine grid, and a way to repeat a study through Dask. It uses none of the package."""

import argparse
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from distributed import Client, LocalCluster, as_completed
from scipy import fft
from scipy.spatial import KDTree

PUBLISHED = {"nugget": False, "persistent": False, "priors": False, "tilt_spatial": False}
PADDING = 4  # the torus is this many maps wide, so that long ranges embed in it


@dataclass(frozen=True)
class Map:
    """Voronoi regions of the unit square, and the region of each pixel (y, x)."""

    polygons: np.ndarray
    owner: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return (np.arange(len(self.owner)) + 0.5) / len(self.owner)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner.ravel(), values.ravel()) / np.bincount(self.owner.ravel())

    def frame(self, **columns: Any) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame(columns, geometry=self.polygons)

    def raster(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"y": self.centres, "x": self.centres}, ("y", "x"))


@cache
def make_map(regions: int, pixels: int) -> Map:
    seeds = np.random.default_rng(regions).beta(1.5, 1.5, (regions, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=shapely.box(-1, -1, 2, 2), ordered=True)
    centres = (np.arange(pixels) + 0.5) / pixels
    owner = KDTree(seeds).query(np.stack(np.meshgrid(centres, centres), axis=2))[1]
    return Map(shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, 1, 1)), owner)


@cache
def _spectrum(pixels: int, phi: float) -> np.ndarray:
    lags = fft.fftfreq(PADDING * pixels) * PADDING
    return np.sqrt(np.maximum(fft.rfft2(np.exp(-np.hypot.outer(lags, lags) / phi)).real, 0)).astype(np.float32)


def exponential_field(pixels: int, phi: float, rng: np.random.Generator) -> np.ndarray:
    """A field of variance 1, by circulant embedding."""
    noise = rng.standard_normal((PADDING * pixels,) * 2, np.float32)
    return fft.irfft2(fft.rfft2(noise) * _spectrum(pixels, phi))[:pixels, :pixels].astype(float)


def arguments(description: str | None, default: int, **flags: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--sets", type=int, default=default, help="data sets in each case")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--out", help="a CSV file for the result of every data set, from which a stopped run carries on"
    )
    for flag, meaning in flags.items():
        parser.add_argument(f"--{flag}", action="store_true", help=meaning)
    return parser.parse_args()


def repeat(
    task: Callable[..., list[dict[str, Any]]], cases: Sequence[tuple], given: argparse.Namespace
) -> pd.DataFrame:
    """The rows of ``task(seed, *case)`` for every case and seed."""
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    rows = pd.read_csv(given.out).to_dict("records") if given.out and os.path.exists(given.out) else []
    done = {(row["seed"], row["case number"]) for row in rows}
    wanted = [(seed, number) for seed in range(given.sets) for number in range(len(cases))]
    if missing := [job for job in wanted if job not in done]:
        with LocalCluster(n_workers=given.workers, **options) as cluster, Client(cluster) as client:
            jobs = {
                client.submit(task, seed, *cases[number], priority=-seed): (seed, number) for seed, number in missing
            }
            for future, found in as_completed(jobs, with_results=True):
                seed, number = jobs[future]
                rows += [row | {"seed": seed, "case number": number} for row in found]
                if given.out:
                    pd.DataFrame(rows).to_csv(given.out, index=False)
    table = pd.DataFrame(rows)
    return table[table["seed"] < given.sets].sort_values(["case number", "seed"], kind="stable")


def print_table(table: pd.DataFrame) -> None:
    """As Markdown."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").astype(str).to_numpy().tolist()]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), end="\n\n")
