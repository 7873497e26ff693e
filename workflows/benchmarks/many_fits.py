"""Many diseases on one map. As a script: ``many_fits.py [--diseases N] [--regions N]``."""

import argparse
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
from measure import PUBLISHED, data, measure, report, timed

import sdalgcp_dask as sda
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings

FORMULA = "cases ~ IMD_decile + offset(log(pop))"
_WAVES = 200  # whose sum is one field


def write_diseases(folder: Path, diseases: int, regions: int | None) -> int:
    """Each disease has its own rate, slope and field. With ``regions``, on so many of them around London."""
    england = gpd.read_parquet(data("england_stroke/regions.parquet"), ["LSOA11CD", "pop", "IMD_decile", "geometry"])
    places = england.to_crs(27700).centroid.get_coordinates().to_numpy()
    kept = np.sort(np.argsort(np.hypot(*(places - (530_000, 180_000)).T))[:regions])
    england = england.iloc[kept]
    places = places[kept]
    england.to_parquet(folder / "regions.parquet")
    rng = np.random.default_rng(0)
    tables = []
    for disease in range(diseases):
        # These frequencies give the exponential correlation.
        frequencies = rng.normal(size=(2, _WAVES)) / np.abs(rng.normal(size=_WAVES)) / rng.uniform(2000, 10_000)
        field = np.sqrt(2 / _WAVES) * np.cos(places @ frequencies + rng.uniform(0, 2 * np.pi, _WAVES)).sum(axis=1)
        log_risk = rng.uniform(0.2, 0.5) * field + rng.normal(0, 0.04) * (england["IMD_decile"] - 5.5)
        cases = rng.poisson(england["pop"] * rng.uniform(0.002, 0.02) * np.exp(log_risk))
        tables.append(pd.DataFrame({"LSOA11CD": england["LSOA11CD"], "disease": f"d{disease}", "cases": cases}))
    pd.concat(tables, ignore_index=True).to_parquet(folder / "counts.parquet")
    return len(england)


def fit_all(folder: Path, workers: int) -> dict:
    def call() -> dict:
        paths = (folder / "regions.parquet", folder / "counts.parquet")
        return sda.fit_each("disease", FORMULA, *paths, id="LSOA11CD", store=folder / f"{workers}.zarr", **PUBLISHED)

    with connect(ClusterSettings(kind="local", workers=workers, threads_per_worker=1), lambda message: None) as client:
        client.wait_for_workers(workers)
        started = time.process_time()
        seconds, fits = timed(call)
        driver = time.process_time() - started
        in_tasks = sum(client.run(time.process_time).values())
        memory = psutil.Process().memory_info().rss / 1e9
        again, reused = timed(call)
    return {
        "seconds": seconds,
        "driver": driver,
        "share": in_tasks / (in_tasks + driver),
        "memory": memory,
        "again": again,
        "reused": sum(fit.reused for fit in reused.values()),
        "converged": sum(fit.converged for fit in fits.values()),
        "makers": sum(
            any(fit.provenance["tasks_run"][stage] for stage in ("points", "pairs")) for fit in fits.values()
        ),
    }


def many_fits(folder: Path, diseases: int = 50, regions: int | None = None) -> None:
    count = measure(write_diseases, folder, diseases, regions).result
    one, two = (measure(fit_all, folder, workers).result for workers in (1, 2))
    report(
        f"`fit_each`, {diseases} diseases on {count:,} regions: two workers against one",
        f"{one['seconds'] / two['seconds']:.2f} times faster ({two['seconds']:,.0f} s against {one['seconds']:,.0f} s)",
        "1.7",
    )
    report("The fits that converged", two["converged"], str(diseases))
    report("The fits that made points or pairs", max(one["makers"], two["makers"]), "1")
    report(
        "The driver",
        f"{two['driver']:,.1f} s of processor, with {two['share']:.0%} in the workers; {two['memory']:.2f} GB",
    )
    report("A second run", f"{two['again']:,.1f} s, {two['reused']} fits reused")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--diseases", type=int, default=50)
    parser.add_argument("--regions", type=int, help="default: all of England")
    with tempfile.TemporaryDirectory() as scratch:
        many_fits(Path(scratch), **vars(parser.parse_args()))
