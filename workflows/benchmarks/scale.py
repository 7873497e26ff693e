"""Growth with the number of regions, and the memory that `plan` projects."""

import shutil
from pathlib import Path

import pandas as pd
from cluster_gain import Size, write_input
from measure import PUBLISHED, WORKFLOWS, measure, published_fit, report, timed

import sdalgcp_dask as sda
from sdalgcp_dask.cli.workflow import read_workflow
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.fitting.job import open_runner, plan_job
from sdalgcp_dask.inputs.each_value import read_model

SIZES = (10_000, 100_000, 1_000_000)
FORMULA = "cases ~ x1 + offset(log(pop))"


def write_country(path: Path, count: int) -> pd.Series:
    simulation = sda.simulate(count, seed=2)
    simulation.regions.to_parquet(path)
    return simulation.truth.params


def fit_country(path: Path) -> pd.DataFrame:
    with connect(ClusterSettings(kind="local", workers=2), lambda message: None):
        fit = published_fit(FORMULA, path, id="id", store=path.with_suffix(".zarr"))
    return fit.params[["estimate", "se"]]


def projection(arguments: dict) -> float:
    return plan_job(open_runner(None, None, None), read_model(**arguments)).memory / 1e9


def growth(folder: Path) -> None:
    last = None
    for count in SIZES:
        truth = measure(write_country, path := folder / f"{count}.parquet", count).result
        found = measure(fit_country, path)
        params = found.result
        errors = ", ".join(f"{error:+.1f}" for error in (params["estimate"] - truth) / params["se"])
        text = f"{found}; {errors} SE from the truth"
        if last is not None:
            text += f"; {found.seconds / last.seconds:.1f} times the time"
            text += f", {found.gigabytes / last.gigabytes:.1f} times the memory"
        report(
            f"{count:,} simulated regions, on two workers",
            text,
            "13 times, 11 times" * (last is not None) + "; 30 min, 12 GB" * (count == SIZES[-1]),
        )
        projected = measure(projection, {"formula": FORMULA, "regions": path, "id": "id"} | PUBLISHED).result
        report("`plan`'s memory for it, on threads", f"{projected:.2f} GB")
        last = found


def demo_seconds(folder: Path, count: int) -> tuple[float, float, float]:
    """Of the demo's fit, surface and report."""
    arguments = sda.simulate(count, seed=1).arguments
    with connect(ClusterSettings(kind="local", workers=2), lambda message: None):
        fitting, fit = timed(sda.fit, **arguments, store=folder / "demo.zarr")
        surface = timed(lambda: fit.predict_surface(thresholds=[1.5]).compute())[0]
        return fitting, surface, timed(fit.report, folder / "report.html", thresholds=[1.5])[0]


def demo(folder: Path, count: int = 100_000) -> None:
    fitting, *others = measure(demo_seconds, folder, count).result
    shares = " and ".join(f"{seconds / fitting:.2f}" for seconds in others)
    report(f"The demo's surface and report at {count:,} regions", f"{shares} of the fit's {fitting:.0f} s", "1")


def fit_on_threads(arguments: dict, store: Path) -> bool:
    return sda.fit(**arguments, store=store).converged


def beside_plan(what: str, arguments: dict, store: Path) -> None:
    found = measure(fit_on_threads, arguments, store)
    projected = measure(projection, arguments).result
    text = f"{found}, {'converged' if found.result else 'NOT CONVERGED'}; projected {projected:.2f} GB"
    report(f"{what}, and `plan`'s memory", f"{text}: {projected / found.gigabytes:.2f} times", "within 1.5 times")


def plans(folder: Path) -> None:
    for name in ("liver", "england"):
        (model,) = read_workflow(shutil.copy(WORKFLOWS / f"{name}.toml", folder)).models
        beside_plan(f"`{name}.toml`", model.arguments, folder / f"{name}.zarr")
    for size in (Size(300_000), Size(12_500, 32), Size(12_500, 12, 4), Size(40_000, outcomes=3)):
        beside_plan(str(size), measure(write_input, folder, size).result[0], folder / f"{size} fit.zarr")
