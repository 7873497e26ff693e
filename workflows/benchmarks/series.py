"""Long series, from file to stored fit on threads."""

import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import WORKFLOWS, data, measure, published_fit, report
from scale import projection

import sdalgcp_dask as sda

BLOCK_RELEASE = "3f3db96"  # the last release that had only the block engine
PATIENCE = 5  # times our own time
START_UP = 10  # seconds


def influenza(folder: Path) -> dict[str, Any]:
    table = pd.read_csv(data("flu_bybw/cases.csv"), dtype={"id": str})
    table.assign(t=52 * (table["year"] - 2001) + table["week"]).to_parquet(folder / "influenza.parquet")
    waves = [f"{wave}({2 * np.pi * cycles / 52} * t)" for cycles in (1, 2) for wave in ("sin", "cos")]
    return {
        "formula": f"cases ~ I((t - 208) / 100) + {' + '.join(waves)} + offset(log(pop_2001))",
        "regions": data("flu_bybw/regions.parquet"),
        "table": folder / "influenza.parquet",
        "id": "id",
        "time": "t",
        "persistent": True,
    }


def dengue(folder: Path) -> dict[str, Any]:
    table = pd.read_parquet(data("dengue/cases.parquet")).query("year > 2000")
    table.assign(t=12 * (table["year"] - 2001) + table["month"]).to_parquet(folder / "dengue.parquet")
    return {
        "formula": "cases ~ tmin + C(month) + offset(log(pop))",
        "regions": data("dengue/regions.parquet"),
        "table": folder / "dengue.parquet",
        "id": "id",
        "time": "t",
        "persistent": True,
        "nugget": True,
    }


def london(folder: Path) -> dict[str, Any]:
    table = pd.read_parquet(data("london_heat/deaths.parquet"))
    table.assign(deaths=table["deaths_0_74"] + table["deaths_75_plus"]).to_parquet(folder / "london.parquet")
    return {
        "formula": "deaths ~ imd_score + offset(log(pop))",
        "regions": data("london_heat/regions.parquet"),
        "table": folder / "london.parquet",
        "id": "id",
        "time": "date",
        "persistent": True,
    }


def write_series(folder: Path, regions: int, times: int) -> tuple[dict[str, Any], pd.Series]:
    simulation = sda.simulate(regions, times=times, mean_cases=2, seed=2)
    paths = {name: folder / f"{name}_{times}.parquet" for name in ("regions", "table")}
    for name, path in paths.items():
        getattr(simulation, name).to_parquet(path)
    return simulation.arguments | paths, simulation.truth.params


def fit_series(arguments: dict[str, Any], store: Path) -> tuple[pd.DataFrame, str]:
    fit = published_fit(**arguments, store=store)
    print(fit.summary(), file=sys.stderr)
    return fit.params, f"{'converged' if fit.converged else 'NOT CONVERGED'}, `loglik_se` {fit.loglik_se:.2g}"


def real(folder: Path) -> None:
    for write, target in ((influenza, "3 min, 3 GB"), (london, "3 min, 3 GB"), (dengue, "5 min, 3 GB")):
        arguments = write(folder)
        found = measure(fit_series, arguments, folder / f"{write.__name__}.zarr")
        projected = measure(projection, arguments).result
        report(write.__name__, f"{found}, {found.result[1]}; projected {projected:.2f} GB", target)


def spain(folder: Path) -> None:
    arguments = {
        "formula": "obs ~ 1 + offset(log(exp))",
        "regions": str(data("spain/regions.parquet")),
        "table": str(data("spain/lung_cancer.csv")),
        "id": "ID",
        "time": "year",
    }
    found = measure(fit_series, arguments, folder / "spain.zarr")
    report("Spain", f"{found}, {found.result[1]}", "2 GB")
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, BLOCK_RELEASE, "sdalgcp_dask"], cwd=WORKFLOWS.parent, check=True)
    with tarfile.open(archive) as release:
        release.extractall(folder, filter="data")
    warm_up = "import sdalgcp_dask as sda; sda.fit(**sda.simulate(1200, times=2).arguments)"
    script = f"""
import sys, time
import sdalgcp_dask as sda
started = time.perf_counter()
print(sda.fit(**{arguments!r}, store="blocks.zarr").summary(), file=sys.stderr)
print(time.perf_counter() - started)
"""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    subprocess.run([sys.executable, "-c", warm_up], cwd=folder, env=environment, check=True)
    try:
        limit = PATIENCE * found.seconds + START_UP
        command = [sys.executable, "-c", script]
        seconds = float(subprocess.check_output(command, cwd=folder, env=environment, timeout=limit))
        outcome = f"{seconds:.0f} s, {seconds / found.seconds:.1f} times as long"
    except subprocess.TimeoutExpired:
        outcome = f"stopped unfinished after {PATIENCE} times as long"
    report(f"The same by {BLOCK_RELEASE}", outcome, "4")


def default_seconds(times: int) -> float:
    """Of processor time, on one thread."""
    arguments = sda.simulate(324, times=times, mean_cases=2, seed=2).arguments
    started = time.process_time()
    sda.fit(**arguments, control=sda.Control(threads=1))
    return time.process_time() - started


def more_times(folder: Path) -> None:
    short, long = (measure(default_seconds, times).result for times in (50, 500))
    report("324 regions at 50 times, and at 500", f"{short:.1f} s; {long:.1f} s; {long / short:.1f} times", "11")


def largest(folder: Path) -> None:
    arguments, truth = measure(write_series, folder, 30_000, 120).result
    found = measure(fit_series, arguments, folder / "largest.zarr")
    params, state = found.result
    errors = ", ".join(f"{name} {error:+.1f}" for name, error in ((params["estimate"] - truth) / params["se"]).items())
    projected = measure(projection, arguments).result
    text = f"{found}, {state}; SEs from the truth: {errors}; projected {projected:.2f} GB"
    report("30,000 regions at 120 times", text, "45 min, 10 GB")
