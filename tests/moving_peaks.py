"""A small study with a cube, and its fit by a plain sum over all cells."""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import sdalgcp_dask as sda

SIDE = 18
SLOPES = np.array([0.5, 0.3, -0.2])
FORMULA = "cases ~ lags(z, 0, 2) + offset(log(pop))"


@dataclass
class CubeStudy:
    """Twelve regions whose edges cut cells, with counts from the cube's third step on."""

    times: pd.DatetimeIndex

    def __post_init__(self):
        rng = np.random.default_rng(0)
        centres = np.arange(SIDE) + 0.5
        values = rng.gamma(2, 0.5, (len(self.times), SIDE, SIDE)) + rng.normal(0, 0.5, (len(self.times), 1, 1))
        values += np.sin(centres / 3 + rng.uniform(0, 6, (len(self.times), 1, 1)))
        self.cube = xr.DataArray(values, {"time": self.times, "y": centres, "x": centres}, ("time", "y", "x"), "z")
        cells = sda.partition(shapely.box(0.3, 0.2, 17.6, 17.1), 3, 4).geometry.to_numpy()
        self.regions = gpd.GeoDataFrame({"id": np.arange(len(cells))}, geometry=cells)
        self.counts = rng.poisson(100 * np.exp(-1 + self.term(self.lagged(values), SLOPES)[0]))

    @cached_property
    def areas(self):
        return self.areas_in(self.regions.geometry.to_numpy())

    def areas_in(self, polygons):
        y, x = np.divmod(np.arange(SIDE**2), SIDE)
        return shapely.area(shapely.intersection(polygons[:, None], shapely.box(x, y, x + 1, y + 1)))

    def table(self):
        region, time = np.indices(self.counts.shape).reshape(2, -1)
        return pd.DataFrame({"id": region, "date": self.times[2:][time], "cases": self.counts.ravel(), "pop": 100.0})

    def fit(self, cube=None, table=None, formula=FORMULA, **options):
        table = self.table() if table is None else table
        rasters = {"z": self.cube if cube is None else cube}
        return sda.fit(
            formula, self.regions, table, **{"id": "id", "time": "date", "rasters": rasters, "spatial": False} | options
        )

    @staticmethod
    def lagged(values):
        """Rows (times, cells, lags), from the third step on."""
        flat = np.reshape(np.asarray(values), (len(values), -1))
        return np.stack([flat[2:], flat[1:-1], flat[:-2]], axis=2)

    def term(self, rows, slopes, people=1.0):
        """The log of each region's mean of exp(rows slopes) at each time, and its gradient."""
        weight = self.areas[:, None] * people * ~np.isnan(rows).any(axis=2)
        rows = np.nan_to_num(rows)
        mass = weight * np.exp(rows @ slopes)
        total = mass.sum(axis=2)
        return np.log(total / weight.sum(axis=2)), np.einsum("ntk,tkq->ntq", mass, rows) / total[..., None]

    def maximum(self, rows, used=slice(None), people=1.0, exposure=100.0):
        """The intercept and the slopes, by Fisher scoring."""
        counts = self.counts[:, used]
        beta = np.append(np.log(counts.mean() / np.mean(exposure)), np.zeros(rows.shape[2]))
        for _ in range(40):
            value, gradient = self.term(rows[used], beta[1:], people)
            mean = (exposure * np.exp(beta[0] + value)).ravel()
            design = np.column_stack([np.ones(mean.size), gradient.reshape(mean.size, -1)])
            beta += np.linalg.solve(design.T * mean @ design, design.T @ (counts.ravel() - mean))
        return beta


def monthly(steps=10):
    return CubeStudy(pd.date_range("2019-11-01", periods=steps, freq="MS"))
