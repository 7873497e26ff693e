"""Cutting a window into cells."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from sdalgcp_dask import limits
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.partition import clip_grid, merge
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.vectors import read_polygons, read_vector
from sdalgcp_dask.limits import positive_number, whole_number


def partition(
    window: Any, nrows: int | None = None, ncols: int | None = None, resolution: float | None = None
) -> gpd.GeoDataFrame:
    """Cells that cover the whole window and are clipped to it, row by row from the north-west.

    Give ``nrows``, ``ncols`` or both, or else a ``resolution`` in the CRS's units. Cells outside the window are left
    out, and the columns ``row`` and ``col`` say where the others lie.
    """
    return cut_window(*read_window(window, Notes()), nrows, ncols, resolution)


def read_window(window: Any, notes: Notes) -> tuple[shapely.Geometry, Space]:
    vector = read_vector(window, "the window")
    polygons, space = read_polygons(vector, vector.table.frame.index, None, notes)
    return merge(polygons), space


def cut_window(
    window: shapely.Geometry, space: Space, nrows: int | None, ncols: int | None, resolution: float | None
) -> gpd.GeoDataFrame:
    if (resolution is None) == (nrows is None and ncols is None):
        raise InputError("Give nrows and ncols, or else resolution.")
    west, south, east, north = window.bounds
    if resolution is None:
        rows, cols = (
            whole_number(name, 1 if count is None else count, 1, limits.CELLS)
            for name, count in (("nrows", nrows), ("ncols", ncols))
        )
    else:
        size = positive_number(resolution, "resolution")
        rows, cols = (max(int(np.ceil(min(side / size, 1e18) - 1e-9)), 1) for side in (north - south, east - west))
        east = max(east, west + cols * size)
        south = min(south, north - rows * size)
    limits.require_at_most(rows * cols, limits.CELLS, "cells", "Use larger cells: resolution is in the CRS's units.")
    cells, row, col = clip_grid(window, np.linspace(west, east, cols + 1), np.linspace(north, south, rows + 1))
    return gpd.GeoDataFrame({"row": row, "col": col}, geometry=cells, crs=space.crs).rename_axis("cell")
