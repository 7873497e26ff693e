"""Twelve squares over forty months with a gap, for the tests of terms, effects and scenarios."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import sdalgcp_dask as sda

REGIONS = 12
MONTHS = np.r_[0:18, 24:46]
EXPOSURE = "offset(log(pop))"


def squares() -> gpd.GeoDataFrame:
    places = np.arange(REGIONS)
    columns = {"code": [f"r{place:02}" for place in places], "district": list("abcd") * 3, "urban": (places * 7) % 10}
    return gpd.GeoDataFrame(columns, geometry=shapely.box(places % 4, places // 4, places % 4 + 1, places // 4 + 1))


def series() -> pd.DataFrame:
    """The legacy generator's stream never changes, so the figures that R gave for this table stay true."""
    rng = np.random.RandomState(5)
    shape = REGIONS, len(MONTHS)
    x = np.round(10 + 3 * rng.standard_normal(shape), 2)
    log_rate = -4.5 + 0.004 * (x - 8) ** 2 + 0.03 * np.roll(x, 1, axis=1) + 0.3 * np.sin(np.pi * MONTHS / 6)
    log_rate += (np.tile([-0.4, 0.1, 0.0, 0.3], 3) + 0.1 * rng.standard_normal(REGIONS))[:, None]
    columns = {
        "code": squares()["code"].repeat(len(MONTHS)).to_numpy(),
        "date": np.tile((np.datetime64("2020-01") + MONTHS).astype("datetime64[s]"), REGIONS),
        "month": np.tile(MONTHS % 12 + 1, REGIONS),
        "x": x.ravel(),
        "pop": 1000.0,
        "y": rng.poisson(1000 * np.exp(log_rate)).ravel(),
    }
    return pd.DataFrame(columns)


def fit_series(terms: str, table: pd.DataFrame | None = None, **options: object) -> sda.Fit:
    formula = f"y ~ {terms}" if "trials" in options else f"y ~ {terms} + {EXPOSURE}"
    table = series() if table is None else table
    return sda.fit(formula, squares(), table, **{"id": "code", "time": "date", "spatial": False, **options})
