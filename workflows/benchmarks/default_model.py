"""What the default model costs, beside the published one with a nugget."""

from pathlib import Path

import england
from measure import PUBLISHED, ROUNDS, data, measure, report, spread, timed

import sdalgcp_dask as sda

WITH_NUGGET = PUBLISHED | {"nugget": True}
# The target, the formula, the files, and the columns of ids and times.
STUDIES = {
    "England": (1.3, england.FORMULA, [england.REGIONS], "LSOA11CD", None),
    "liver": (2, "cases ~ IMD + offset(log(pop))", ["liver/regions.gpkg"], "lsoa", None),
    "Ohio": (
        3,
        "y ~ I((year - 1978) / 10) + offset(log(n))",
        ["ohio/regions.gpkg", "ohio/lung_cancer.csv"],
        "NAME",
        "year",
    ),
    "dengue": (
        2,
        "cases ~ tmin + C(month) + offset(log(pop))",
        ["dengue/regions.parquet", "dengue/cases.parquet"],
        "id",
        ["year", "month"],
    ),
}


def seconds(name: str, options: dict[str, bool]) -> float:
    _, formula, files, id, time = STUDIES[name]
    sda.fit(**sda.simulate(30).arguments)  # Loads the kernels.
    return timed(sda.fit, formula, *map(data, files), id=id, time=time, **options)[0]


def beside_published(folder: Path) -> None:
    for name, (target, *_) in STUDIES.items():
        rounds = range(1 if name == "dengue" else ROUNDS)
        pairs = [[measure(seconds, name, options).result for options in ({}, WITH_NUGGET)] for _ in rounds]
        found = f"{spread([ours for ours, _ in pairs], 1)} s: {spread([ours / other for ours, other in pairs])} times"
        report(f"{name}, the default call against the published model with a nugget", found, str(target))
