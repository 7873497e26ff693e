"""Calls as a user's script made them on the release that wrote ``format_1_calls.tar.gz``.

Nothing here may change, since the store is never made again. The inputs are whole numbers and eighths, so that they
are the same to the last bit on every machine.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import sdalgcp_dask as sda

CRS = "EPSG:32631"
SIDE = 4
NUMBERS = np.arange(SIDE * SIDE)
WEST = 500_000 + 1000 * (NUMBERS // SIDE)
SOUTH = 5_000_000 + 1000 * (NUMBERS % SIDE)
REGIONS = gpd.GeoDataFrame(
    {
        "id": [f"{number:03d}" for number in NUMBERS],
        "cases": [9, 14, 22, 31, 7, 16, 30, 41, 4, 9, 21, 38, 3, 12, 13, 19],
        "pop": 1000.0 + 50 * (NUMBERS * 7 % 5),
        "x": (NUMBERS * 5 % 11) / 8,
        "kind": ["ab", "a b", "c", "ab", "c"] * 3 + ["a b"],
    },
    geometry=shapely.box(WEST, SOUTH, WEST + 1000, SOUTH + 1000),
    crs=CRS,
)
SERIES = pd.DataFrame(
    {
        "id": np.repeat(REGIONS["id"].to_numpy(), 3),
        "year": np.tile([2001, 2002, 2004], len(REGIONS)),
        "cases": np.repeat(REGIONS["cases"].to_numpy(), 3) + np.arange(48) * 7 % 13,
    }
)
DATED = SERIES.assign(year=pd.to_datetime(SERIES["year"].astype(str)))
STEPS = np.arange(30)
PLACES = shapely.points(500_050 + STEPS * 1311 % 3900, 5_000_050 + STEPS**2 * 523 % 3900)
MONITORS = gpd.GeoDataFrame({"m": (shapely.get_y(PLACES) - 5e6) // 400 + STEPS % 3 / 8}, geometry=PLACES, crs=CRS)
FORMULA = "cases ~ x + offset(log(pop))"


def raster(values):
    centres = 250 + 500 * np.arange(8.0)
    return xr.DataArray(values, {"y": 5e6 + centres[::-1], "x": 5e5 + centres}, ("y", "x")).rio.write_crs(CRS)


def calls():
    """Each fit's name, with its function and arguments."""
    few = {"control": sda.Control(points_per_region=9)}
    counts = {"formula": FORMULA, "regions": REGIONS, **few}
    cells = np.arange(64).reshape(8, 8)
    layers = {"rasters": {"z": raster(cells * 11 % 17 / 8)}, "population": raster(200.0 + cells * 5 % 9)}
    over_time = counts | {"regions": REGIONS.drop(columns="cases"), "id": "id", "time": "year"}
    marked = REGIONS.assign(cases=REGIONS["cases"].astype(object).mask(REGIONS["cases"] < 5, "*"))
    sparse = sda.Control(points_per_region=9, neighbours=8, seed=3, draws=50, max_iterations=60)
    fits = {
        "defaults": {"formula": FORMULA, "regions": REGIONS},
        "options": counts | {"id": "id", "kappa": 1.5, "nugget": True, "phi": [800, 2000], "control": sparse},
        "no field": counts | {"formula": "cases~ C(kind, ref='c')+ offset( log(pop) )", "spatial": False},
        "restricted": counts | {"phi": 1500, "confounding": "restricted"},
        "quoted": counts | {"formula": 'cases ~ I(kind == "ab") + offset(log(pop))'},
        "spaced": counts | {"formula": 'cases ~ I(kind == "a b") + offset(log(pop))'},
        "suppressed": counts | {"regions": marked, "suppressed": (1, 4)},
        "rasters": counts | layers | {"formula": "cases ~ z + offset(log(population))", "tilt_spatial": True},
        "monitors": counts | {"formula": "cases ~ m + offset(log(pop))", "covariates": {"m": MONITORS}},
        "years": over_time | {"table": SERIES, "kappa_t": 1.5},
        "dates": over_time | {"table": DATED, "control": sparse},
    }
    events = {"formula": "~ z", "points": MONITORS, "window": REGIONS, "rasters": layers["rasters"], "resolution": 1000}
    return {name: (sda.fit, arguments) for name, arguments in fits.items()} | {"events": (sda.fit_points, events)}
