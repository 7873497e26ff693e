"""A small study for the rehearsals, and the comparison with its single-machine answer.

study.py write DIR      writes the inputs, model.toml, and the answer on local threads
study.py compare DIR    compares DIR/params.csv with that answer, and removes it
"""

import sys
from pathlib import Path

import pandas as pd

import sdalgcp_dask as sda

MODEL = """
[model]
formula = "cases ~ x1 + z + offset(log(pop))"
regions = "regions.parquet"
id = "id"
rasters = {{ z = "z.tif" }}

[control]
engine = "sparse"
points_per_region = {points}
tile_size = {tile}
raster_tile = 128

[output]
params = "params.csv"
regions = "risk.csv"
"""


def write(folder: Path, regions: int = 2500, points: int = 49) -> None:
    simulation = sda.simulate(regions, raster_beta=0.4, seed=3)
    folder.mkdir(parents=True, exist_ok=True)
    simulation.regions.to_parquet(folder / "regions.parquet")
    simulation.rasters["z"].rio.to_raster(folder / "z.tif")
    (folder / "model.toml").write_text(MODEL.format(points=points, tile=regions // 16))
    fit = sda.fit(**simulation.arguments, control=sda.Control(engine="sparse", points_per_region=points))
    fit.params.to_csv(folder / "expected.csv")


def gap(folder: Path, found: Path) -> float:
    """The largest difference from the single-machine estimates, in standard errors."""
    expected, params = (pd.read_csv(path, index_col=0) for path in (folder / "expected.csv", found))
    return float(((params["estimate"] - expected["estimate"]) / expected["se"]).abs().max(skipna=False))


if __name__ == "__main__":
    command = sys.argv[1]
    folder = Path(sys.argv[2])
    if command == "write":
        write(folder)
    else:
        largest = gap(folder, folder / "params.csv")
        (folder / "params.csv").unlink()
        print(f"Largest difference from the single-machine answer: {largest:.1e} SE")
        sys.exit(0 if largest < 1e-6 else 1)
