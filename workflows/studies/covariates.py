"""Bias and coverage of a covariate's effect, seen as a raster with sharp peaks, at monitors, or as a cube with lags."""

import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from fine_field import arguments, exponential_field, make_map, print_table, repeat

import sdalgcp_dask as sda

EFFECT = 1.0
PIXELS = 256
REGIONS = 100
MONITORS = 40
LAGGED_EFFECTS = (0.6, 0.3, 0.15)
MONTHS = 12
CUBE_PIXELS = 128
FORMULA = "cases ~ z + offset(log(pop))"


def peaks(centres: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.max(
        3 * np.exp(-((centres - y)[:, :, None] ** 2 + (centres - x)[:, None, :] ** 2) / (2 * 0.02**2)), axis=0
    )


def moving_peaks(rng: np.random.Generator) -> list[dict[str, Any]]:
    """Peaks that drift by about their own width each month, and act over three months. There is no field."""
    area = make_map(REGIONS, CUBE_PIXELS)
    lags = len(LAGGED_EFFECTS)
    months = pd.date_range("2020-01-01", periods=MONTHS + lags - 1, freq="MS")
    paths = (rng.random((2, 20, 1)) + rng.normal(0, 0.03, (len(months), 2, 20, 1)).cumsum(axis=0)) % 1
    z = np.array([peaks(area.centres, x, y) for x, y in paths])
    rows = []
    for step, month in enumerate(months):
        cases = np.nan
        if step >= lags - 1:
            effect = sum(slope * z[step - lag] for lag, slope in enumerate(LAGGED_EFFECTS))
            cases = rng.poisson(8000 * area.means(np.exp(-6 + effect)))
        rows.append(pd.DataFrame({"id": range(REGIONS), "month": month, "cases": cases, "z": area.means(z[step])}))
    table = pd.concat(rows)
    cube = xr.concat([area.raster(values) for values in z], pd.Index(months, name="time"))
    methods = {
        "cube": {"table": table.drop(columns="z").dropna(), "rasters": {"z": cube}},
        "areal mean": {"table": table},
    }
    regions = area.frame(id=range(REGIONS), pop=8000.0)
    found = []
    for method, options in methods.items():
        options |= {"id": "id", "time": "month", "spatial": False, "control": sda.Control(threads=1)}
        fit = sda.fit(f"cases ~ lags(z, 0, {lags - 1}) + offset(log(pop))", regions, **options)
        for lag, truth in enumerate(LAGGED_EFFECTS):
            estimate, _, lower, upper = fit.params.iloc[1 + lag]
            outcome = {"bias": estimate / truth - 1, "coverage": lower <= truth <= upper, "converged": fit.converged}
            found.append({"covariate": f"moving peaks, lag {lag}", "sigma2": 0, "method": method, **outcome})
    return found


def one_data_set(seed: int, case: str, sigma2: float) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, len(case), int(100 * sigma2)])
    if case == "moving peaks":
        return moving_peaks(rng)
    area = make_map(REGIONS, PIXELS)
    z = peaks(area.centres, *rng.random((2, 20, 1))) if case == "sharp peaks" else exponential_field(PIXELS, 0.2, rng)
    rate = area.means(np.exp(-6 + EFFECT * z + np.sqrt(sigma2) * exponential_field(PIXELS, 0.2, rng)))
    regions = area.frame(cases=rng.poisson(8000 * rate), pop=8000.0)
    if case == "sharp peaks":
        rasters = {"z": area.raster(z)}
        methods = {"raster": {"rasters": rasters}, "areal mean": {"regions": regions.assign(z=area.means(z))}}
    else:
        rows, cols = rng.integers(0, PIXELS, (2, MONITORS))
        places = gpd.points_from_xy(area.centres[cols], area.centres[rows])
        seen = {"z": gpd.GeoDataFrame({"z": z[rows, cols] + 0.2 * rng.normal(size=MONITORS)}, geometry=places)}
        methods = {"Berkson": {"covariates": seen}, "plug-in": {"covariates": seen, "berkson": False}}
    found = []
    control = sda.Control(threads=1, points_per_region=49)
    for method, options in methods.items():
        fit = sda.fit(FORMULA, **{"regions": regions, **options}, control=control)
        estimate, _, lower, upper = fit.params.loc["z"]
        outcome = {"bias": estimate / EFFECT - 1, "coverage": lower <= EFFECT <= upper, "converged": fit.converged}
        found.append({"covariate": case, "sigma2": sigma2, "method": method, **outcome})
    return found


if __name__ == "__main__":
    cases = [("sharp peaks", 0), ("sharp peaks", 0.1), ("sharp peaks", 0.5), ("monitors", 0.1)]
    given = arguments(__doc__, 200, cubes="only the case of moving peaks")
    cases = [*([] if given.cubes else cases), ("moving peaks", 0)]
    groups = repeat(one_data_set, cases, given).groupby(["covariate", "sigma2", "method"], sort=False)
    table = groups[["bias", "coverage", "converged"]].mean()
    table.insert(1, "its Monte Carlo error", groups["bias"].sem())
    print("All in %")
    print_table((100 * table).round(1).reset_index())
