"""Small maps with several outcomes, ages, slopes and groups, whose truth is known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

AGES = {"0-39": -1.0, "40-59": -0.3, "60-74": 0.3, "75+": 0.8}


def squares(side):
    row, column = np.divmod(np.arange(side**2), side)
    boxes = shapely.box(1e3 * column, 1e3 * row, 1e3 * (column + 1), 1e3 * (row + 1))
    columns = {"id": [f"r{k:04}" for k in range(side**2)], "block": [f"b{k}" for k in row // 2 * side + column // 2]}
    return gpd.GeoDataFrame(columns, geometry=boxes, crs=27700)


def fields(regions, count, rng, phi=3000):
    centres = shapely.get_coordinates(regions.centroid)
    return np.linalg.cholesky(np.exp(-cdist(centres, centres) / phi)) @ rng.standard_normal((len(regions), count))


def long_table(regions, seed=0, years=(), diseases=(), ages=(), sexes=(), slope=0.0, people=400.0):
    """With the true ``rate``. Diseases and levels share most of a map, and ``slope`` is the SD of that of ``x``."""
    rng = np.random.default_rng(seed)
    keys = {"id": regions["id"], "year": years, "disease": diseases, "age": ages, "sex": sexes}
    keys = {name: list(values) for name, values in keys.items() if len(values)}
    table = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    region = pd.Index(regions["id"]).get_indexer(table["id"])
    site = table.groupby([name for name in ("id", "year") if name in keys]).ngroup().to_numpy()
    own = table.assign(one=0).groupby(["one", *(name for name in keys if name != "id")]).ngroup().to_numpy()
    maps = fields(regions, 2 + own.max() + 1, rng)
    table["x"] = rng.standard_normal(site.max() + 1)[site]
    table["slope"] = 0.2 + slope * maps[region, 1]
    eta = 0.4 * maps[region, 0] + 0.2 * maps[region, 2 + own] + table["slope"] * table["x"]
    eta += rng.normal(0, 0.1, len(table)) + (table["age"].map(AGES) if len(ages) else 0)
    table["pop"] = np.round(people * rng.uniform(0.5, 1.5, len(table)))
    table["rate"] = 0.03 * np.exp(eta)
    table["cases"] = rng.poisson(table["pop"] * table["rate"])
    return table
