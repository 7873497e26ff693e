"""Bias and coverage of a covariate's effect, seen as a raster with sharp peaks or at monitors."""

import warnings
from typing import Any

import geopandas as gpd
import numpy as np
from fine_field import arguments, exponential_field, make_map, print_table, repeat

import sdalgcp_dask as sda

EFFECT = 1.0
PIXELS = 256
REGIONS = 100
MONITORS = 40
FORMULA = "cases ~ z + offset(log(pop))"


def peaks(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    x, y = rng.random((2, 20, 1))
    return np.max(
        3 * np.exp(-((centres - y)[:, :, None] ** 2 + (centres - x)[:, None, :] ** 2) / (2 * 0.02**2)), axis=0
    )


def one_data_set(seed: int, case: str, sigma2: float) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, len(case), int(100 * sigma2)])
    area = make_map(REGIONS, PIXELS)
    z = peaks(area.centres, rng) if case == "sharp peaks" else exponential_field(PIXELS, 0.2, rng)
    rate = area.means(np.exp(-6 + EFFECT * z + np.sqrt(sigma2) * exponential_field(PIXELS, 0.2, rng)))
    regions = area.frame(cases=rng.poisson(8000 * rate), pop=8000.0)
    if case == "sharp peaks":
        rasters = {"z": area.raster(z)}
        methods = {"raster": {"rasters": rasters}, "raster, tilted": {"rasters": rasters, "tilt_spatial": True}}
        methods["areal mean"] = {"regions": regions.assign(z=area.means(z))}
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
    groups = repeat(one_data_set, cases, arguments(__doc__, 200)).groupby(["covariate", "sigma2", "method"], sort=False)
    table = groups.mean()
    table.insert(1, "its Monte Carlo error", groups["bias"].sem())
    print("All in %")
    print_table((100 * table).round(1).reset_index())
