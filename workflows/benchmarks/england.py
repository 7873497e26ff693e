"""England: the fit, what follows it, and GPBoost on the centroids."""

import contextlib
import io
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
from measure import WORKFLOWS, data, measure, report, timed

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.pipeline.cluster import connect
from sdalgcp_dask.pipeline.cluster_settings import ClusterSettings
from sdalgcp_dask.results.files import write_surface

REGIONS = "england_stroke/regions.parquet"
FORMULA = "cases ~ IMD_decile + I((pop_75_84 + pop_85_plus) / pop) + offset(log(3 * pop))"


def fit(store: Path, formula: str = FORMULA, name: str = "default", regions: object = None) -> dict:
    regions = data(REGIONS) if regions is None else regions
    return sda.fit(formula, regions, id="LSOA11CD", nugget=True, store=store, name=name).provenance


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
    first = measure(fit, folder / "threads.zarr")
    share = first.result["seconds"]["optimiser"] / first.seconds
    report("England: file to stored fit, on threads", f"{first}; the optimiser takes {share:.0%}")
    second = measure(
        fit, folder / "threads.zarr", FORMULA.replace("IMD_decile", "IMD_decile + no2_indicator"), "second"
    )
    tasks = sum(second.result["tasks_run"][stage] for stage in ("points", "pairs"))
    report(
        "A second formula on that store",
        f"{second.seconds / first.seconds:.2f} of the time, {tasks} point or pair tasks",
        "0.5, none",
    )


def surface(store: Path, resolution: float) -> None:
    write_surface(sda.open_fit(store).predict_surface(resolution), store.with_name("surface.zarr"))


def checks(store: Path, cells: gpd.GeoDataFrame) -> None:
    fitted = sda.open_fit(store)
    fitted.check()
    fitted.residuals(cells)


def districts(store: Path, polygons: gpd.GeoDataFrame) -> tuple[int, float]:
    fitted = sda.open_fit(store)
    found = fitted.aggregate(polygons)
    return found.sizes["region"], abs(float(found["fitted"].sum() / fitted.predict()["fitted"].sum()) - 1)


def products(folder: Path) -> None:
    regions, store = gpd.read_parquet(data(REGIONS)).to_crs(27700), folder / "grid.zarr"
    regions.to_parquet(folder / "grid.parquet")
    base = measure(fit, store, FORMULA, "default", folder / "grid.parquet")
    coarse, fine = measure(surface, store, 250), measure(surface, store, 79)
    report(
        "England at 250 m, 12 variables to Zarr",
        f"{coarse.seconds / base.seconds:.1f} times the fit, {coarse.gigabytes:.2f} GB",
        "3 times, 3 GB",
    )
    report("Ten times the pixels", fine, "no more memory")
    cells = sda.partition(regions, resolution=12_500)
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
    small, counts = regions["cases"].between(1, 4).fillna(False), regions["cases"].astype(object)
    options = {"id": "LSOA11CD", "nugget": True, "store": folder / "hidden.zarr", "overwrite": True}
    full = sda.fit(FORMULA, regions, **options).params[:3]
    for label, mark, target in (("an interval", "1-4", "under 1 SE"), ("missing", None, "")):
        found = sda.fit(FORMULA, regions.assign(cases=counts.mask(small, mark)), **options).params[:3]
        moves = ", ".join(f"{move:+.2f}" for move in (found["estimate"] - full["estimate"]) / full["se"])
        report(
            f"England's {small.sum():,} counts of 1 to 4 as {label}: the three coefficients move", f"{moves} SE", target
        )


def tiled_seconds(store: Path, workers: int) -> float:
    with connect(ClusterSettings(kind="local", workers=workers), lambda message: None) as client:
        client.wait_for_workers(workers)
        # Loads the kernels on every worker.
        sda.fit(**sda.simulate(3000).arguments)
        seconds = fit(store)["seconds"]
    return seconds["points"] + seconds["pairs"]


def workers(folder: Path) -> None:
    one, two = (measure(tiled_seconds, folder / f"{count}.zarr", count).result for count in (1, 2))
    report("England's points and pairs, two workers against one", f"{one / two:.2f} times faster", "1.7")


def gpboost_fit() -> float:
    import gpboost

    regions = gpd.read_parquet(data(REGIONS)).dropna(subset="cases").to_crs(27700)
    design = np.column_stack(
        [np.ones(len(regions)), regions["IMD_decile"], (regions["pop_75_84"] + regions["pop_85_plus"]) / regions["pop"]]
    ).astype(float)
    model = gpboost.GPModel(
        gp_coords=regions.centroid.get_coordinates().to_numpy() / 1000,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood="poisson",
        matrix_inversion_method="iterative",
        num_parallel_threads=2,
    )
    options = {
        "params": {"cg_preconditioner_type": "incomplete_cholesky"},
        "offset": np.log(3.0 * regions["pop"].to_numpy(float)),
    }
    return timed(model.fit, regions["cases"].to_numpy(float), design, **options)[0]


def peer(folder: Path) -> None:
    ours, theirs = measure(fit, folder / "peer.zarr").seconds, measure(gpboost_fit).result
    report(
        "England against GPBoost on centroids, two threads each",
        f"{theirs / ours:.1f} times faster ({ours:.0f} s against {theirs:.0f} s)",
        "10",
    )
