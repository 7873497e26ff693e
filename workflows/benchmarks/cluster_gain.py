"""How much of a large fit is in tasks, and what 64 workers would gain.

As a script it takes any size: `python cluster_gain.py 200000`, or `python cluster_gain.py 15000 --times 24 --check`.
"""

import argparse
import pickle
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from measure import measure, report
from replay import Cluster, DistantStore, Trace, record

import sdalgcp_dask as sda
from sdalgcp_dask.core.machine import available_threads
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings

# Each machine has a 10 Gbit link, and the store serves eight of those at once. The driver is the one that was measured.
LARGE = Cluster(workers=64, link=1.25e9, store=1e10)


@dataclass(frozen=True)
class Size:
    regions: int
    times: int = 1
    strata: int = 0
    outcomes: int = 0

    def __str__(self) -> str:
        return " x ".join(f"{count:,} {name}" for name, count in vars(self).items() if count > 1)


def write_input(folder: Path, size: Size) -> tuple[dict[str, Any], pd.Series]:
    """The arguments of a fit from files, and the truth. Those that the folder already holds are reused.

    A stratified series has a cube too, with the same map at each step.
    """
    saved = folder / f"{size}.pickle"
    if not saved.exists():
        series: dict[str, Any] = {"times": size.times, "mean_cases": 2} if size.times > 1 else {}
        series |= {"strata": size.strata, "raster_beta": 0.3} if size.strata else {}
        simulation = sda.simulate(size.regions, seed=2, **series)
        arguments, truth = simulation.arguments, simulation.truth.params
        if size.outcomes:
            arguments |= with_outcomes(simulation.regions, size.outcomes)
            truth = pd.Series({f"x1[{k}]": 0.3 for k in range(size.outcomes)})
        for name in ("regions", "table"):
            if (frame := arguments.get(name)) is not None:
                arguments[name] = saved.with_suffix(f".{name}.parquet")
                frame.to_parquet(arguments[name])
        if size.strata:
            steps = np.unique(simulation.table[arguments["time"]])
            cube = arguments["rasters"]["z"].expand_dims(time=steps).chunk(time=1)
            arguments["rasters"] = {"z": saved.with_suffix(".zarr")}
            cube.to_dataset(name="z").to_zarr(arguments["rasters"]["z"], consolidated=False)
        saved.write_bytes(pickle.dumps((arguments, truth)))
    return pickle.loads(saved.read_bytes())


def with_outcomes(regions: gpd.GeoDataFrame, count: int) -> dict[str, Any]:
    """Half of each one's field is shared. The fields are sums of waves, so only the slopes have true values."""
    rng = np.random.default_rng(0)
    centres = regions.centroid.get_coordinates().to_numpy() / np.sqrt(regions.area.median()) / 5
    waves = rng.standard_normal((count + 1, 2, 300)) / np.abs(rng.standard_normal((count + 1, 1, 300)))
    shared, *fields = (np.cos(centres @ each + rng.uniform(0, 7, 300)).sum(axis=1) / np.sqrt(150) for each in waves)
    rates = [np.exp(-6 + 0.3 * (regions["x1"] + shared + own) + rng.normal(0, 0.1, len(own))) for own in fields]
    parts = [
        regions[["id"]].assign(disease=k, cases=rng.poisson(regions["pop"] * each)) for k, each in enumerate(rates)
    ]
    return {"regions": regions.drop(columns="cases"), "table": pd.concat(parts), "id": "id", "outcomes": "disease"}


def traced_fit(arguments: dict[str, Any], folder: Path, workers: int, distant: bool) -> tuple[dict[str, Any], Trace]:
    def fit() -> dict[str, Any]:
        path = Path(place, "fit.zarr")
        fitted = sda.fit(**arguments, store=DistantStore(path) if distant else path)
        return {"params": fitted.params, "converged": fitted.converged, "loglik": fitted.loglik}

    settings = ClusterSettings(kind="local", workers=workers)
    with tempfile.TemporaryDirectory(dir=folder) as place, connect(settings, lambda message: None) as client:
        client.wait_for_workers(workers)
        return record(client, fit)


def _by_label(trace: Trace, cluster: Cluster) -> str:
    measured = Counter[str]()
    replayed = Counter[str]()
    for batch in trace.batches:
        measured[batch.label] += batch.seconds
        replayed[batch.label] += cluster.seconds(batch)
    parts = [f"{label} {seconds:.1f} ({replayed[label]:.1f})" for label, seconds in measured.most_common()]
    return ", ".join([f"the driver alone {trace.driver_alone:.1f}", *parts])


def gain(folder: Path, size: Size, check: bool = False, distant: bool = False, target: str = "") -> None:
    """With ``check`` the fit is also run on one worker, and each run's replay predicts the other."""
    arguments, truth = measure(write_input, folder, size).result
    whole = measure(traced_fit, arguments, folder, 2, distant)
    found, two = whole.result
    error = ((found["params"]["estimate"] - truth) / found["params"]["se"]).abs().max()
    state = "converged" if found["converged"] else "NOT CONVERGED"
    report(f"{size}, on two workers", f"{two.seconds:.0f} s, {whole.gigabytes:.2f} GB, {state}; within {error:.1f} SE")
    processor = f"{two.worker_processor:.0f} s on the workers, and {two.driver_processor:.0f} s on the driver"
    report("Its processor time in tasks", f"{two.share_in_tasks:.0%}: {processor}", "85%")
    report("The driver's peak memory", f"{two.driver_gigabytes:.2f} GB", "2.5 GB" * (size.times == 1))
    projected = two.replay(LARGE)
    report("Replayed on 64 workers", f"{projected:.0f} s: {two.seconds / projected:.1f} times faster", target)
    report("Seconds on two workers (and on 64)", _by_label(two, LARGE))
    if not check:
        return
    alone, one = measure(traced_fit, arguments, folder, 1, distant).result
    is_same = alone["params"].equals(found["params"]) and alone["loglik"] == found["loglik"]
    report("On one worker", f"{one.seconds:.0f} s, with {'the same' if is_same else 'DIFFERENT'} digits")
    for name, source, other, workers in (("Two workers from one", one, two, 2), ("One from two", two, one, 1)):
        predicted = source.replay(Cluster(workers, cores=available_threads()))
        text = f"{predicted:.1f} s, for a measured {other.seconds:.1f} s: {predicted / other.seconds - 1:+.0%}"
        report(f"{name}, by replay", text, "within 15%")


def million(folder: Path) -> None:
    gain(folder, Size(1_000_000), target="8 times")


def long_series(folder: Path) -> None:
    gain(folder, Size(30_000, 120), target="5 times")


def stratified_cube(folder: Path) -> None:
    gain(folder, Size(30_000, 24, 4))


def outcomes(folder: Path) -> None:
    gain(folder, Size(100_000, outcomes=3))


def check_replay(folder: Path) -> None:
    """On maps that are just large enough to take every route that the largest do, but for the regressions' tasks."""
    gain(folder, Size(100_000), check=True)
    gain(folder, Size(12_500, 16), check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("regions", type=int)
    parser.add_argument("--times", type=int, default=1)
    parser.add_argument("--strata", type=int, default=0, help="of a series, which then has a cube too")
    parser.add_argument("--outcomes", type=int, default=0, help="of a map at one time")
    parser.add_argument("--check", action="store_true", help="run on one worker too, and test the replay")
    parser.add_argument("--distant", action="store_true", help="let the store answer 20 ms late, as S3 may")
    parser.add_argument("--folder", type=Path, help="keep the simulated input here, for later runs")
    parser.add_argument("--simulate", action="store_true", help="only write the input")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = (given.folder or Path(scratch)).resolve()
        kept.mkdir(parents=True, exist_ok=True)
        size = Size(given.regions, given.times, given.strata, given.outcomes)
        if given.simulate:
            write_input(kept, size)
        else:
            gain(kept, size, given.check, given.distant)
