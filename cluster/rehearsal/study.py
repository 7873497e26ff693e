"""Small studies for the rehearsals, and the comparison with their single-machine answers.

study.py write DIR      writes the inputs, model.toml, and the answer on local threads
study.py compare DIR    compares a run's estimates in DIR with that answer, and removes them
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sdalgcp_dask as sda

WORKFLOW = """
[model]
regions = "regions.parquet"
{model}

[control]
engine = "sparse"
points_per_region = {points}
tile_size = {tile}
raster_tile = 128

[output]
params = "params{suffix}.csv"
regions = "risk{suffix}.csv"
"""
TIMES = 30  # From 112 regions on, so many times go to the engine of long series.
DISEASES = {"common": 1.0, "middling": 0.7, "uncommon": 0.5, "rare": 0.3}


def write(folder: Path, regions: int = 12_000, points: int = 49) -> None:
    """One map, with a raster. The optimiser of a much smaller one ends before its first checkpoint."""
    simulation = sda.simulate(regions, raster_beta=0.4, seed=3)
    _write_workflow(folder, simulation, points, 'rasters = { z = "z.tif" }')
    simulation.rasters["z"].rio.to_raster(folder / "z.tif")
    _write_answer(folder / "expected.csv", simulation.arguments, points)


def write_series(folder: Path, regions: int = 300, points: int = 25) -> None:
    simulation = sda.simulate(regions, times=TIMES, seed=3)
    _write_workflow(folder, simulation, points, 'table = "counts.parquet"\ntime = "time"')
    simulation.table.to_parquet(folder / "counts.parquet")
    _write_answer(folder / "expected.csv", simulation.arguments, points)


def write_each(folder: Path, regions: int = 1500, points: int = 25) -> None:
    """Several diseases on one map. Their answers come from separate fits, and not from ``fit_each``."""
    simulation = sda.simulate(regions, seed=3)
    counts = pd.DataFrame(simulation.regions[["id", "cases"]])
    simulation.regions.pop("cases")
    _write_workflow(folder, simulation, points, 'table = "counts.parquet"\neach = "disease"', "-{name}")
    rng = np.random.default_rng(3)
    tables = []
    for disease, share in DISEASES.items():
        table = counts.assign(cases=rng.binomial(counts["cases"].astype(int), share))
        _write_answer(folder / f"expected-{disease}.csv", simulation.arguments | {"table": table, "id": "id"}, points)
        tables.append(table.assign(disease=disease))
    pd.concat(tables, ignore_index=True).to_parquet(folder / "counts.parquet")


WRITERS = {"map": write, "series": write_series, "each": write_each}


def _write_workflow(folder: Path, simulation: sda.Simulation, points: int, keys: str, suffix: str = "") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    simulation.regions.to_parquet(folder / "regions.parquet")
    model = f'formula = {json.dumps(simulation.formula)}\nid = "id"\n{keys}'
    tile = len(simulation.regions) // 16
    (folder / "model.toml").write_text(WORKFLOW.format(model=model, points=points, tile=tile, suffix=suffix))


def _write_answer(path: Path, arguments: dict[str, Any], points: int) -> None:
    sda.fit(**arguments, control=sda.Control(engine="sparse", points_per_region=points)).params.to_csv(path)


def gap(folder: Path) -> float:
    """The largest difference of a run's estimates from the single-machine ones, in standard errors."""
    gaps = []
    for path in folder.glob("expected*.csv"):
        expected = pd.read_csv(path, index_col=0)
        found = pd.read_csv(folder / path.name.replace("expected", "params"), index_col=0)
        gaps.append(((found["estimate"] - expected["estimate"]) / expected["se"]).abs().max(skipna=False))
    return float(np.max(gaps))


def remove_estimates(folder: Path) -> None:
    """So that the next run cannot pass on those of the last."""
    for path in folder.glob("params*.csv"):
        path.unlink()


if __name__ == "__main__":
    command = sys.argv[1]
    folder = Path(sys.argv[2])
    if command == "write":
        write(folder)
    else:
        largest = gap(folder)
        remove_estimates(folder)
        print(f"Largest difference from the single-machine answer: {largest:.1e} SE")
        sys.exit(0 if largest < 1e-6 else 1)
