"""England: the fit, and what follows it."""

import contextlib
import io
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from measure import ROUNDS, WORKFLOWS, data, measure, published_fit, report, spread

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.outputs.files.tables import write_surface

REGIONS = "england_stroke/regions.parquet"
FORMULA = "cases ~ IMD_decile + I((pop_75_84 + pop_85_plus) / pop) + offset(log(3 * pop))"


def fit(store: Path, formula: str = FORMULA, name: str = "default", regions: object = None) -> dict:
    regions = data(REGIONS) if regions is None else regions
    return published_fit(formula, regions, id="LSOA11CD", nugget=True, store=store, name=name).provenance


def command(folder: Path) -> int:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main(["run", shutil.copy(WORKFLOWS / "england.toml", folder), "--workers", "2"])


def first_and_second(folder: Path) -> None:
    whole = measure(command, folder)
    report(
        "England: `sdalgcp run` on two workers, with its map, GeoPackage and report",
        f"{whole}, exit {whole.result}",
        "60 s, 3 GB",
    )
    wider = FORMULA.replace("IMD_decile", "IMD_decile + no2_indicator")
    firsts = []
    seconds = []
    for turn in range(ROUNDS):
        firsts.append(measure(fit, store := folder / f"{turn}.zarr"))
        seconds.append(measure(fit, store, wider, "second"))
    report(
        "England: file to stored fit, on threads",
        f"{spread([each.seconds for each in firsts], 1)} s, {max(each.gigabytes for each in firsts):.2f} GB",
    )
    tasks = sum(each.result["tasks_run"][stage] for each in seconds for stage in ("points", "pairs"))
    shares = [second.seconds / first.seconds for first, second in zip(firsts, seconds, strict=True)]
    report("A second formula on that store", f"{spread(shares)} of the time, {tasks} point or pair tasks", "0.5, none")


def surface(store: Path, resolution: float) -> None:
    write_surface(sda.open_fit(store).predict_surface(resolution), store.with_name("surface.zarr"))


def cut(regions: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return sda.partition(regions, resolution=12_500)


def partition(folder: Path) -> None:
    regions = gpd.read_parquet(data(REGIONS)).to_crs(27700)
    rounds = [measure(cut, regions) for _ in range(ROUNDS)]
    seconds = spread([each.seconds for each in rounds], 1)
    report(f"`partition` of England into {len(rounds[0].result):,} cells", f"{seconds} s", "5 s")


def checks(store: Path, cells: gpd.GeoDataFrame) -> None:
    fitted = sda.open_fit(store)
    fitted.check()
    fitted.residuals(cells)


def districts(store: Path, polygons: gpd.GeoDataFrame) -> tuple[int, float]:
    fitted = sda.open_fit(store)
    found = fitted.aggregate(polygons)
    return found.sizes["region"], abs(float(found["fitted"].sum() / fitted.predict()["fitted"].sum()) - 1)


def products(folder: Path) -> None:
    regions = gpd.read_parquet(data(REGIONS)).to_crs(27700)
    store = folder / "grid.zarr"
    regions.to_parquet(folder / "grid.parquet")
    base = measure(fit, store, FORMULA, "default", folder / "grid.parquet")
    coarse = measure(surface, store, 250)
    fine = measure(surface, store, 79)
    report(
        "England at 250 m, 12 variables to Zarr",
        f"{coarse.seconds / base.seconds:.1f} times the fit, {coarse.gigabytes:.2f} GB",
        "3 times, 3 GB",
    )
    report("Ten times the pixels", fine, "no more memory")
    cells = cut(regions)
    checked = measure(checks, store, cells)
    report(
        f"`check()` and residuals on {len(cells):,} cells, with the draws",
        f"{checked.seconds / base.seconds:.2f} of the fit's time",
        "1",
    )
    joined = measure(districts, store, regions.set_geometry(regions.make_valid()).dissolve("lad"))
    report(f"Aggregating to {joined.result[0]} districts", f"{joined}; the total moves by {joined.result[1]:.0e}")


def suppression(folder: Path) -> None:
    regions = gpd.read_parquet(data(REGIONS))
    options = {"id": "LSOA11CD", "nugget": True, "store": folder / "hidden.zarr", "overwrite": True}

    def moves(counts: pd.Series, mark: str | None) -> str:
        hidden = counts.astype(object).mask(counts.between(1, 4).fillna(False), mark)
        full = published_fit(FORMULA, regions.assign(cases=counts), **options).params[:3]
        blanks = None if mark else {"": "missing"}
        found = published_fit(FORMULA, regions.assign(cases=hidden), suppressed=blanks, **options).params[:3]
        return ", ".join(f"{move:+.2f}" for move in (found["estimate"] - full["estimate"]) / full["se"]) + " SE"

    real = regions["cases"]
    means = published_fit(FORMULA, regions, **options).sample(1)["fitted"][0]
    drawn = pd.Series(np.random.default_rng(0).poisson(means), real.index).where(real.notna())
    report("England's counts of 1 to 4 as an interval: the three coefficients move", moves(real, "1-4"), "under 1 SE")
    report("The same counts as missing", moves(real, None))
    zeros = f"{(drawn == 0).sum()} zeros for the real {(real == 0).sum()}"
    report("As an interval, in counts drawn from the fit", f"{moves(drawn, '1-4')}; {zeros}")


def tiled_seconds(store: Path, workers: int) -> tuple[float, float]:
    """The time of the two stages, and the share of it that a worker spends in their tasks."""
    from distributed import get_task_stream

    stages = "points", "pairs"
    with connect(ClusterSettings(kind="local", workers=workers), lambda message: None) as client:
        client.wait_for_workers(workers)
        # Loads the kernels on every worker.
        published_fit(**sda.simulate(3000).arguments)
        with get_task_stream(client) as stream:
            seconds = fit(store)["seconds"]
    spans = [span for task in stream.data if task["key"].startswith(stages) for span in task["startstops"]]
    wall = sum(seconds[stage] for stage in stages)
    return wall, sum(span["stop"] - span["start"] for span in spans) / workers / wall


def workers(folder: Path) -> None:
    gains = []
    busy = []
    for turn in range(ROUNDS):
        one, two = (measure(tiled_seconds, folder / f"{turn}-{count}.zarr", count).result for count in (1, 2))
        gains.append(one[0] / two[0])
        busy.append(two[1])
    text = f"{spread(gains)} times faster; the two are busy {np.median(busy):.0%} of the time"
    report("England's points and pairs, two workers against one", text, "1.7")
