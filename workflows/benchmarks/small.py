"""The pair kernel, a small fit, and starting up."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from measure import data, measure, report, timed
from scipy.spatial.distance import cdist

import sdalgcp_dask as sda
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.pair_table import integrate_pairs
from sdalgcp_dask.geometry.point_table import PointTable
from sdalgcp_dask.geometry.rings import offsets_of
from sdalgcp_dask.solvers.dense import triangle_pairs


def kernel(folder: Path) -> None:
    found = sda.candidate_points(sda.simulate(400).regions, control=sda.Control(points_per_region=36))
    places = np.column_stack([found["x"], found["y"]])
    weight = found["weight"].to_numpy()
    points = PointTable(offsets_of(np.bincount(found["region"])), np.vstack([places.T, 0 * weight]).copy(), weight)

    def numpy_pass() -> None:
        # A row of the triangle at a time, which stays in the cache and is NumPy's best case.
        for start, stop in zip(points.offsets, points.offsets[1:], strict=False):
            values = weight[start:stop] @ np.exp(-cdist(places[start:stop], places[:stop]) / 5000)
            np.add.reduceat(values * weight[:stop], points.offsets[points.offsets < stop])

    arguments = points, *triangle_pairs(0, len(points)), distance_unit(points)
    ours, theirs = np.min([(timed(integrate_pairs, *arguments)[0], timed(numpy_pass)[0]) for _ in range(7)], axis=0)
    each = 1e9 * ours / (points.counts[arguments[1]] @ points.counts[arguments[2]])
    report(
        "Pair kernel for every phi, against one NumPy pass for one",
        f"{theirs / ours:.1f} times faster ({each:.1f} ns a pair of points)",
        "2",
    )


def liver_seconds() -> list[float]:
    return [timed(sda.fit, "cases ~ IMD + offset(log(pop))", data("liver/regions.gpkg"))[0] for _ in range(4)]


def liver(folder: Path) -> None:
    report("Liver, in a warm process", f"{np.median(measure(liver_seconds).result[1:]):.1f} s", "3 s")


def startup(folder: Path) -> None:
    command = [sys.executable, "-m", "sdalgcp_dask", "--help"]
    report(
        "`sdalgcp --help`",
        f"{min(timed(subprocess.run, command, capture_output=True)[0] for _ in range(3)):.2f} s",
        "0.5 s",
    )
    sda.simulate(1500).regions.to_parquet(folder / "first.parquet")
    code = "import sys, sdalgcp_dask as sda; sda.fit('cases ~ x1 + offset(log(pop))', sys.argv[1]).predict()"
    command = [sys.executable, "-c", code, folder / "first.parquet"]
    empty = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first, second = (timed(subprocess.run, command, env=empty, check=True)[0] for _ in range(2))
    report("Compiling, in a first fit on the sparse engine", f"{first - second:.1f} s", "7 s")
