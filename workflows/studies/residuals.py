"""Whether residuals average zero under a true model, in the west of the map."""

import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from fine_field import PUBLISHED, arguments, exponential_field, make_map, print_table, repeat

import sdalgcp_dask as sda

PIXELS = 128


def one_data_set(seed: int, data: str, sigma2: float) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, len(data), int(10 * sigma2)])
    area = make_map(100, PIXELS)
    z = np.sin(9 * area.centres)[:, None] + area.centres
    intensity = 400 * np.exp(0.6 * z + np.sqrt(sigma2) * exponential_field(PIXELS, 0.25, rng))
    options = PUBLISHED | {"rasters": {"z": area.raster(z)}, "spatial": sigma2 > 0}
    options["control"] = sda.Control(threads=1, points_per_region=16, draws=400, seed=seed)
    if data == "counts":
        size = shapely.area(area.polygons)
        regions = area.frame(cases=rng.poisson(size * area.means(intensity)), size=size)
        fit = sda.fit("cases ~ z + offset(log(size))", regions, **options)
    else:
        pixel = np.repeat(np.arange(PIXELS**2), rng.poisson(intensity / PIXELS**2).ravel())
        y, x = (np.divmod(pixel, PIXELS) + rng.random((2, len(pixel)))) / PIXELS
        events = gpd.GeoSeries.from_xy(x, y)
        fit = sda.fit_points("~ z", events, shapely.box(0, 0, 1, 1), resolution=1 / 16, **options)
    found = fit.residuals(shapely.box(0, 0, 0.37, 1)).isel(cell=0).to_dataframe()
    return [
        {"data": data, "sigma2": sigma2, "kind": kind, "residual": row["residual"], "sd": row["residual_se"]}
        for kind, row in found.iterrows()
    ]


if __name__ == "__main__":
    cases = [(data, sigma2) for data in ("counts", "events") for sigma2 in (0, 0.4)]
    groups = repeat(one_data_set, cases, arguments(__doc__, 200)).groupby(["data", "sigma2", "kind"], sort=False)
    columns = {
        "mean": ("residual", "mean"),
        "its Monte Carlo error": ("residual", "sem"),
        "posterior SD": ("sd", "mean"),
    }
    print_table(groups.agg(**columns).map("{:.2g}".format).reset_index())
