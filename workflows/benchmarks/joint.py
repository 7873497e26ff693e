"""What outcomes, maps by age, local slopes and large groups cost, from files to a stored fit."""

import os
from pathlib import Path
from typing import Any

import england
import geopandas as gpd
import numpy as np
import pandas as pd
from measure import data, measure, report, timed
from scale import beside_plan

import sdalgcp_dask as sda

SPAIN = "spain/regions.parquet"
AGES = [f"{start}-{start + 4}" for start in range(0, 90, 5)] + ["90+"]


def seconds(folder: Path, *args: Any, each: str | None = None, **options: Any) -> float:
    options |= {"store": folder / f"{len(list(folder.iterdir()))}.zarr"}
    return timed(sda.fit, *args, **options)[0] if each is None else timed(sda.fit_each, each, *args, **options)[0]


def timing(folder: Path, *args: Any, **options: Any) -> Any:
    return measure(_with_options, folder, args, options)


def _with_options(folder: Path, args: tuple[Any, ...], options: dict[str, Any]) -> float:
    return seconds(folder, *args, **options)


def real(folder: Path) -> None:
    plain = "obs ~ offset(log(exp))"
    files = data("valencia/regions.parquet"), data("valencia/cases.csv")
    report("Valencia, 540 x 3 diseases", timing(folder, plain, *files, "id", outcomes="disease"), "20 s")

    gpd.read_parquet(data(SPAIN))[["ID", "geometry"]].to_parquet(folder / "spain.parquet")
    cases = data("spain_three_cancers/cases.csv")
    joint = timing(folder, plain, folder / "spain.parquet", cases, "ID", outcomes="disease")
    tables = [{"path": cases, "where": {"disease": disease}} for disease in (1, 2, 3)]
    apart = sum(timing(folder, plain, folder / "spain.parquet", table, "ID").seconds for table in tables)
    report("Spain, 7,907 x 3 diseases", f"{joint}: {joint.seconds / apart:.2f} times three fits", "3; 2 GB")

    files = data("spain_four_cancers/regions.parquet"), data("spain_four_cancers/cases.csv")
    found = timing(folder, "obs ~ year + offset(log(exp))", *files, "id", "year", outcomes="cancer")
    report("four cancers x 47 provinces x 15 years", found, "60 s")

    files = data(SPAIN), data("spain/lung_cancer.csv")
    without, local = (
        timing(folder, f"obs ~ {term} + offset(log(exp))", *files, "ID", "year") for term in ("year", "varying(year)")
    )
    report("Spain, 7,907 x 25 years, with local trends", f"{local}: {local.seconds / without.seconds:.2f} times", "2")

    regions = gpd.read_parquet(data(england.REGIONS))
    regions.assign(msoa=regions["LSOA11NM"].str[:-1]).to_parquet(folder / "england.parquet")
    formulas = [
        england.FORMULA,
        england.FORMULA.replace("IMD_decile", "varying(IMD_decile)"),
        england.FORMULA + " + (1 | msoa)",
    ]
    without, slope, group = (timing(folder, each, folder / "england.parquet", id="LSOA11CD") for each in formulas)
    report("England with a varying slope", f"{slope}: {slope.seconds / without.seconds:.2f} times", "3")
    report("England with a group of 6,800 levels", f"{group}: {group.seconds / without.seconds:.2f} times", "2")


def by_age(folder: Path) -> None:
    """The maps of the young and the old are two independent ones, and those between are mixtures."""
    count = int(os.environ.get("SDALGCP_REGIONS", "6800"))
    regions = sda.simulate(count, seed=1).regions
    rng = np.random.default_rng(0)
    centres = regions.centroid.get_coordinates().to_numpy() / np.sqrt(regions.area.median()) / 5
    maps = np.sqrt(2 / 200) * np.cos(centres @ rng.standard_normal((2, 800)) + rng.uniform(0, 7, 800)).reshape(
        count, 4, -1
    ).sum(axis=2)
    keys = [regions["id"], range(2002, 2020), AGES]
    table = pd.MultiIndex.from_product(keys, names=["id", "year", "age"]).to_frame(index=False)
    age, year = np.linspace(0, np.pi / 2, len(AGES)), np.linspace(-1, 1, 18)[:, None]
    young, old, trend, common = (each[:, None, None] for each in maps.T)
    eta = -8 + 4.5 * age + 0.2 * (young * np.cos(age) + old * np.sin(age) + common) + 0.05 * trend * year
    table["pop"] = np.round(rng.lognormal(6, 0.3, len(table)))
    table["deaths"] = rng.poisson(table["pop"] * np.exp(eta + rng.normal(0, 0.05, eta.shape)).ravel())
    regions[["id", "geometry"]].to_parquet(folder / "regions.parquet")
    table.to_parquet(folder / "deaths.parquet")
    files = {"regions": folder / "regions.parquet", "table": folder / "deaths.parquet", "id": "id", "time": "year"}
    arguments = {"formula": "deaths ~ year + offset(log(pop))", **files, "strata": "age", "vary_by": "age"}
    beside_plan(f"{count:,} regions x 19 ages x 18 years, with a map for each age", arguments, folder / "fit.zarr")
