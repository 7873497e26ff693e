"""Growth with the number of regions, Spain over time, and the memory that `plan` projects."""

import shutil
from pathlib import Path

import pandas as pd
from measure import WORKFLOWS, measure, report

import sdalgcp_dask as sda
from sdalgcp_dask.fitting import read_request
from sdalgcp_dask.pipeline.cluster import connect
from sdalgcp_dask.pipeline.cluster_settings import ClusterSettings
from sdalgcp_dask.pipeline.fit_job import open_runner, plan_job
from sdalgcp_dask.workflow.reading import read_workflow

SIZES = (10_000, 100_000, 1_000_000)
FORMULA = "cases ~ x1 + offset(log(pop))"


def write_country(path: Path, count: int) -> pd.Series:
    simulation = sda.simulate(count, seed=2)
    simulation.regions.to_parquet(path)
    return simulation.truth.params


def fit_country(path: Path) -> tuple[pd.DataFrame, dict]:
    with connect(ClusterSettings(kind="local", workers=2), lambda message: None):
        # The same points at every size, so that only the size changes.
        fit = sda.fit(
            FORMULA, path, id="id", control=sda.Control(points_per_region=16), store=path.with_suffix(".zarr")
        )
    shutil.rmtree(path.with_suffix(".zarr"))
    return fit.params, fit.provenance["seconds"]


def growth(folder: Path) -> None:
    last = None
    for count in SIZES:
        truth = measure(write_country, path := folder / f"{count}.parquet", count).result
        found = measure(fit_country, path)
        params, seconds = found.result
        errors = ((params["estimate"] - truth) / params["se"]).abs().max()
        share = 1 - (seconds["points"] + seconds["pairs"]) / found.seconds
        text = f"{found}; the driver's share {share:.0%}; within {errors:.1f} SE of the truth"
        if last is not None:
            text += f"; {found.seconds / last.seconds:.1f} times the time"
            text += f", {found.gigabytes / last.gigabytes:.1f} times the memory"
        report(
            f"{count:,} simulated regions, on two workers",
            text,
            "13 times, 11 times" * (last is not None) + "; 30 min, 12 GB" * (count == SIZES[-1]),
        )
        last = found


def fit_workflow(path: str) -> bool:
    (model,) = read_workflow(path).models
    return sda.fit(**model.arguments, store=model.store).converged


def projection(path: str) -> float:
    (model,) = read_workflow(path).models
    return plan_job(open_runner(None, None, None), read_request(**model.arguments)).memory / 1e9


def plans(folder: Path) -> None:
    for name in ("liver", "england", "spain"):
        path = shutil.copy(WORKFLOWS / f"{name}.toml", folder)
        found, projected = measure(fit_workflow, path), measure(projection, path).result
        state = "converged" if found.result else "NOT CONVERGED"
        target = "within 1.5 times" + "; 20 min, 12 GB" * (name == "spain")
        report(
            f"The fit of `{name}.toml`, and `plan`'s memory", f"{found}, {state}; projected {projected:.2f} GB", target
        )
