"""The calls that made the stores in this folder, each of which is named for the commit that wrote it.

To store a release, run this file with that release's package first on the path, and give it the commit. The archive
also holds ``numbers.json``: what that release itself said of each fit. An archive is never made again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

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
# Since those releases, levels that are spelled so alike must be confirmed.
CONFIRMED = {"regions": {"path": REGIONS, "as_is": ["kind"]}}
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


def later_calls():
    """The kinds of model that came after 3f3db96."""
    counts = {"formula": FORMULA, "regions": REGIONS, "id": "id", "control": sda.Control(points_per_region=9)}
    apart = counts | {"regions": REGIONS.drop(columns="cases")}
    over_time = apart | {"table": SERIES, "time": "year"}
    ages = SERIES.assign(age=SERIES["year"].map({2001: "0-39", 2002: "40-64", 2004: "65+"}), people=400.0)
    cells = np.arange(64).reshape(8, 8)
    years = pd.Index([2001, 2002, 2004], name="time")
    cube = xr.concat([raster(cells * step % 17 / 8) for step in (3, 5, 11)], years)
    readings = pd.concat(MONITORS.assign(year=year, m=MONITORS["m"] + STEPS * year % 4 / 8) for year in years)
    rows = REGIONS.drop(columns="cases").merge(SERIES)
    merging = (rows["year"] == 2004) & (rows["id"] == "001")
    merged = rows.drop(columns="kind").assign(id=rows["id"].mask(merging, "000"))
    merged = merged.dissolve(["id", "year"], "sum").reset_index()
    weeks = pd.DataFrame({"id": np.repeat(REGIONS["id"].to_numpy(), 60), "week": np.tile(np.arange(60), 16)})
    weeks["cases"] = np.repeat(REGIONS["cases"].to_numpy(), 60) * (2 + abs(weeks["week"] % 20 - 10)) // 8
    weeks["cases"] += np.arange(960) ** 2 % 11
    sparse = sda.Control(points_per_region=9, neighbours=8)
    fits = {
        "strata": apart | {"formula": "cases ~ x + offset(log(people))", "table": ages, "strata": "age"},
        "binomial": counts | {"formula": "cases ~ x", "family": "binomial", "trials": "pop"},
        "negative binomial": counts | {"family": "negative_binomial"},
        "priors": counts | {"priors": True, "nugget": True},
        "groups": counts | {"formula": "cases ~ smooth(x, k=5) + (1 | kind) + offset(log(pop))"},
        "lasting": over_time | {"formula": FORMULA + " + (1 | id)", "persistent": True},
        "priors over time": over_time | {"priors": True, "phi": 1500},
        "cube": over_time | {"formula": "cases ~ z + offset(log(pop))", "rasters": {"z": cube}},
        "readings": over_time | {"formula": "cases ~ m + offset(log(pop))", "covariates": {"m": readings}},
        "boundaries": counts | {"regions": merged, "time": "year"},
        "long series": apart | {"table": weeks, "time": "week", "kappa_t": 1.5, "nugget": True, "control": sparse},
        "degrees": counts | {"regions": REGIONS.to_crs(4326)},
    }
    return {name: (sda.fit, arguments) for name, arguments in fits.items()}


def joint_calls():
    """The kinds of model that came with format 2."""
    apart = later_calls()["lasting"][1] | {"formula": FORMULA, "persistent": None}
    diseases = SERIES.assign(disease=SERIES["year"].map({2001: "a", 2002: "b", 2004: "c"}))
    both = pd.concat([SERIES.assign(disease="a"), SERIES.assign(disease="b", cases=SERIES["cases"] ** 2 // 20)])
    halves = apart["regions"].assign(half=np.where(NUMBERS % 3, "one", "other"))
    fits = {
        "outcomes": apart | {"table": diseases, "time": None, "outcomes": "disease"},
        "outcomes over time": apart | {"table": both, "outcomes": "disease"},
        "by age": later_calls()["strata"][1] | {"vary_by": "age"},
        "local slopes": apart | {"formula": "cases ~ varying(year) + offset(log(pop))"},
        "sloped groups": apart | {"formula": FORMULA + " + (x | half)", "regions": halves},
    }
    return {name: (sda.fit, arguments) for name, arguments in fits.items()}


def todays_calls():
    """One of each kind. The others differ only in what a later release might take for the same input."""
    left_out = {"quoted", "spaced", "no field", "groups", "priors", "priors over time", "degrees"}
    kept = {name: call for name, call in (calls() | later_calls()).items() if name not in left_out}
    smooth = later_calls()["groups"][1] | CONFIRMED
    return kept | {"groups": (sda.fit, smooth)} | joint_calls()


def numbers_of(fit):
    predicted = fit.predict()
    names = ("rate", "rate_se", "rate_lower", "relative_risk", "fitted")
    numbers = {name: predicted[name].to_numpy().ravel()[:48] for name in names if name in predicted}
    numbers |= {name: fit.params[name] for name in fit.params} | {"loglik": fit.loglik, "aic": fit.aic}
    return {name: np.asarray(values).tolist() for name, values in numbers.items()}


def store_release(commit):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "format_2.zarr")
        fits = {name: function(**given, store=store, name=name) for name, (function, given) in todays_calls().items()}
        numbers = {name: numbers_of(fit) for name, fit in fits.items()}
        arguments = calls()["years"][1]
        each = sda.fit_each("year", FORMULA, arguments["regions"], SERIES, id="id", spatial=False, store=store)
        numbers |= {each.names[year]: numbers_of(fit) for year, fit in each.items()}
        numbers["defaults"]["cv_log_score"] = float(fits["defaults"].cross_validate(2)["log_score"].mean())
        Path(folder, "numbers.json").write_text(json.dumps(numbers))
        shutil.make_archive(Path(__file__).with_name(commit), "xztar", folder)


def unpack(commit, folder):
    shutil.unpack_archive(Path(__file__).with_name(f"{commit}.tar.xz"), folder, filter="data")
    return next(folder.glob("format_*.zarr"))


if __name__ == "__main__":
    store_release(sys.argv[1])
