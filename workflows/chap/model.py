"""CHAP's train and predict. Both fit the counts so far, so each prediction updates the fit that is stored."""

import argparse
import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import yaml

import sdalgcp_dask as sda

# In a formula, dates count as days.
SEASON = [f"{wave}({2 * np.pi * turn / 365.25:.8f} * time_period)" for turn in (1, 2) for wave in ("sin", "cos")]


def read_polygons(path: Path) -> gpd.GeoDataFrame:
    """CHAP names a location by its feature's id, which need not be among the properties."""
    features = json.loads(path.read_text("utf-8"))["features"]
    named = [each | {"properties": {"location": str(each["id"])}} for each in features]
    return gpd.GeoDataFrame.from_features(named, crs=4326)


def read_table(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, dtype={"location": str, "time_period": str})


def samples(fit: sda.Fit, future: pd.DataFrame, draws: int) -> pd.DataFrame:
    counts = fit.forecast(future, draws=draws)["count_draws"]
    # CHAP writes its periods so that their text sorts as they do.
    labels = {"location": counts["region"].to_numpy(), "time_period": sorted(set(future["time_period"]))}
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    table = pd.DataFrame(counts.to_numpy().reshape(draws, -1).T, rows).add_prefix("sample_")
    return future[["time_period", "location"]].join(table, on=list(labels))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("store", "polygons", "configuration", "history"):
        parser.add_argument(name, type=Path)
    for name in ("future", "out"):
        parser.add_argument(name, type=Path, nargs="?")
    arguments = parser.parse_args()
    configuration = yaml.safe_load(arguments.configuration.read_text("utf-8"))
    options = {"lag": 2, "draws": 500} | (configuration.get("user_option_values") or {})
    lagged = [f"lag(`{name}`, {options['lag']})" for name in configuration.get("additional_continuous_covariates", [])]
    fit = sda.fit(
        f"disease_cases ~ {' + '.join(SEASON + lagged)} + offset(log(population))",
        read_polygons(arguments.polygons),
        read_table(arguments.history),
        id="location",
        time="time_period",
        family="negative_binomial",
        store=arguments.store,
        overwrite=True,
    )
    if arguments.future is not None:
        samples(fit, read_table(arguments.future), options["draws"]).to_csv(arguments.out, index=False)
