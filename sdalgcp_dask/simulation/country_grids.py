"""An invented country on the map, with the grids of its field and its rasters."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.coverage import Coverage, cover
from sdalgcp_dask.geometry.rings import Rings, box_around
from sdalgcp_dask.simulation.country import invent_regions
from sdalgcp_dask.simulation.matern_field import matern_field
from sdalgcp_dask.simulation.true_model import TrueModel

CRS = "EPSG:3035"
_CENTRE = (4_321_000.0, 3_210_000.0)
MEAN_SIDE = 2000.0  # metres; the country grows with its regions
_CELLS_ACROSS_SMALL_REGION = 5
_MOST_CELLS = 5e9


@dataclass(frozen=True)
class _Grid:
    """Square cells, with row 0 in the north."""

    west: float
    north: float
    cell: float
    shape: tuple[int, int]

    def coarsened(self, factor: int) -> "_Grid":
        rows, cols = self.shape
        return replace(self, cell=self.cell * factor, shape=(ceil(rows / factor), ceil(cols / factor)))

    def locate(self, rings: Rings) -> Rings:
        return rings.with_coordinates((rings.x - self.west) / self.cell, (self.north - rings.y) / self.cell)

    def raster(self, values: Floats, name: str, **leading: pd.Index) -> xr.DataArray:
        import rioxarray  # noqa: F401

        rows, cols = self.shape
        y = self.north - self.cell * (np.arange(rows) + 0.5)
        x = self.west + self.cell * (np.arange(cols) + 0.5)
        coords = {**leading, "y": y, "x": x}
        return xr.DataArray(values, coords, list(coords), name).rio.write_crs(CRS)


@dataclass(frozen=True)
class Country:
    """The regions, the fine grid of the field, and the coarser grid of the rasters."""

    ids: pd.Index
    geometry: np.ndarray
    rings: Rings
    median_side: float
    fine: _Grid
    factor: int  # fine cells along the side of a coarse one

    @property
    def coarse(self) -> _Grid:
        return self.fine.coarsened(self.factor)

    @cached_property
    def cells(self) -> Coverage:
        """The regions' overlaps with the coarse cells."""
        return cover(self.coarse.locate(self.rings), self.coarse.shape)

    def smooth_raster(self, rng: np.random.Generator) -> Floats:
        """A standard normal field on the coarse grid, with a range of one region."""
        return matern_field(self.coarse.shape, self.median_side / self.coarse.cell, 1.5, rng)

    def cell_weights(self, people: Floats | None) -> Floats:
        """The area of each overlap, or the people in it."""
        cells = self.cells
        return cells.fraction if people is None else cells.fraction * people[cells.row, cells.col]


def invent_country(n_regions: int, model: TrueModel, rng: np.random.Generator) -> Country:
    digits = len(str(n_regions))
    ids = pd.Index([f"R{k:0{digits}d}" for k in range(1, n_regions + 1)])
    geometry = shapely.transform(invent_regions(n_regions, rng), lambda xy: xy * MEAN_SIDE + _CENTRE)
    rings = Rings.from_shapely(geometry)
    fine = _fine_grid(rings, model.phi if model.sigma2 else np.inf, len(model.times))
    median_side = np.sqrt(np.median(rings.signed_areas))
    factor = max(1, round(median_side / 4 / fine.cell))
    return Country(ids, geometry, rings, median_side, fine, factor)


def _fine_grid(rings: Rings, phi: float, n_times: int) -> _Grid:
    """A grid whose cells are well below both the small regions' size and the field's range."""
    west, south, east, north = box_around(rings.bounds)
    small_side = np.sqrt(np.quantile(rings.signed_areas, 0.1))
    cell = min(small_side / _CELLS_ACROSS_SMALL_REGION, phi / 6, (east - west) / 256)
    rows = int((north - south) / cell) + 1
    cols = int((east - west) / cell) + 1
    if rows * cols * n_times > _MOST_CELLS:
        raise InputError(
            f"The field would need {rows:,} x {cols:,} cells at each of {n_times} time(s), and the limit "
            f"is {_MOST_CELLS:.0e} in all. Use fewer regions or times, or a larger phi: it is in metres."
        )
    return _Grid(west, north, cell, (rows, cols))


def spread_people(cells: Coverage, pop: Floats, clustering: Floats) -> Floats:
    """People in each cell: each region's population, spread unevenly over it."""
    share = cells.fraction * np.exp(clustering[cells.row, cells.col])
    counts = share * (pop / np.bincount(cells.polygon, share))[cells.polygon]
    cell = np.ravel_multi_index((cells.row, cells.col), clustering.shape)
    return np.bincount(cell, counts, clustering.size).astype(float).reshape(clustering.shape)
