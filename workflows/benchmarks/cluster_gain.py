"""How much of a large fit is in tasks, and what 64 workers would gain.

As a script it takes any size: `python cluster_gain.py 200000`, or `python cluster_gain.py 15000 --times 24 --check`.
"""

import argparse
import pickle
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import PUBLISHED, measure, report
from replay import Cluster, DistantStore, Trace, record

import sdalgcp_dask as sda
from sdalgcp_dask.core.machine import available_threads
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings

# Each machine has a 10 Gbit link, and the store serves eight of those at once. The driver is the one that was measured.
LARGE = Cluster(workers=64, link=1.25e9, store=1e10)


def write_input(folder: Path, regions: int, times: int, strata: int = 0) -> tuple[dict[str, Any], pd.Series]:
    """The arguments of a fit from files, and the truth. Those that the folder already holds are reused.

    A stratified series has a cube too, with the same map at each step.
    """
    saved = folder / f"{regions}x{times}x{strata}.pickle"
    if not saved.exists():
        series: dict[str, Any] = {"times": times, "mean_cases": 2} if times > 1 else {}
        series |= {"strata": strata, "raster_beta": 0.3} if strata else {}
        simulation = sda.simulate(regions, seed=2, **series)
        paths: dict[str, Any] = {
            name: saved.with_suffix(f".{name}.parquet") for name in ("regions", "table")[: 1 + bool(series)]
        }
        for name, path in paths.items():
            getattr(simulation, name).to_parquet(path)
        if strata:
            steps = np.unique(simulation.table[simulation.arguments["time"]])
            cube = simulation.arguments["rasters"]["z"].expand_dims(time=steps).chunk(time=1)
            paths["rasters"] = {"z": saved.with_suffix(".zarr")}
            cube.to_dataset(name="z").to_zarr(paths["rasters"]["z"], consolidated=False)
        saved.write_bytes(pickle.dumps((simulation.arguments | paths, simulation.truth.params)))
    return pickle.loads(saved.read_bytes())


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


def gain(
    folder: Path,
    regions: int,
    times: int = 1,
    strata: int = 0,
    check: bool = False,
    distant: bool = False,
    **options: Any,
) -> None:
    """With ``check`` the fit is also run on one worker, and each run's replay predicts the other."""
    arguments, truth = measure(write_input, folder, regions, times, strata).result
    arguments |= options
    size = f"{regions:,} regions" + (f" x {times} times" if times > 1 else "") + f" x {strata} strata" * bool(strata)
    whole = measure(traced_fit, arguments, folder, 2, distant)
    found, two = whole.result
    error = ((found["params"]["estimate"] - truth) / found["params"]["se"]).abs().max()
    state = "converged" if found["converged"] else "NOT CONVERGED"
    report(f"{size}, on two workers", f"{two.seconds:.0f} s, {whole.gigabytes:.2f} GB, {state}; within {error:.1f} SE")
    processor = f"{two.worker_processor:.0f} s on the workers, and {two.driver_processor:.0f} s on the driver"
    report("Its processor time in tasks", f"{two.share_in_tasks:.0%}: {processor}", "85%")
    report("The driver's peak memory", f"{two.driver_gigabytes:.2f} GB", "5 GB" * (times == 1))
    projected = two.replay(LARGE)
    report("Replayed on 64 workers", f"{projected:.0f} s: {two.seconds / projected:.1f} times faster", "4 times")
    report("Seconds on two workers (and on 64)", _by_label(two, LARGE))
    if not check:
        return
    alone, one = measure(traced_fit, arguments, folder, 1, distant).result
    is_same = alone["params"].equals(found["params"]) and alone["loglik"] == found["loglik"]
    report("On one worker", f"{one.seconds:.0f} s, with {'the same' if is_same else 'DIFFERENT'} digits")
    for name, source, target, workers in (("Two workers from one", one, two, 2), ("One from two", two, one, 1)):
        predicted = source.replay(Cluster(workers, cores=available_threads()))
        text = f"{predicted:.1f} s, for a measured {target.seconds:.1f} s: {predicted / target.seconds - 1:+.0%}"
        report(f"{name}, by replay", text, "within 15%")


def million(folder: Path) -> None:
    gain(folder, 1_000_000, **PUBLISHED)


def long_series(folder: Path) -> None:
    gain(folder, 30_000, 120, **PUBLISHED)


def stratified_cube(folder: Path) -> None:
    gain(folder, 12_500, 12, 4)


def check_replay(folder: Path) -> None:
    """On maps that are just large enough to take every route that the largest do, but for the regressions' tasks."""
    gain(folder, 100_000, check=True, **PUBLISHED)
    gain(folder, 12_500, 16, check=True, **PUBLISHED)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("regions", type=int)
    parser.add_argument("--times", type=int, default=1)
    parser.add_argument("--strata", type=int, default=0, help="of a series, which then has a cube too")
    parser.add_argument("--check", action="store_true", help="run on one worker too, and test the replay")
    parser.add_argument("--distant", action="store_true", help="let the store answer 20 ms late, as S3 may")
    parser.add_argument("--folder", type=Path, help="keep the simulated input here, for later runs")
    parser.add_argument("--simulate", action="store_true", help="only write the input")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = (given.folder or Path(scratch)).resolve()
        kept.mkdir(parents=True, exist_ok=True)
        if given.simulate:
            write_input(kept, given.regions, given.times, given.strata)
        else:
            gain(kept, given.regions, given.times, given.strata, given.check, given.distant)
