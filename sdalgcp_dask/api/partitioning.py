"""Cutting a window into cells."""

from __future__ import annotations  # so that help() shows the types by their short names

import geopandas as gpd
import numpy as np
import shapely

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.limits import positive_number, whole_number
from sdalgcp_dask.core.sources import VectorSource
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.partition import clip_grid, merge_welded
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.vectors.reading import read_polygons, read_vector


def partition(
    window: VectorSource, nrows: int | None = None, ncols: int | None = None, resolution: float | None = None
) -> gpd.GeoDataFrame:
    """Cut a window into the cells of a grid, clipped to the window.

    Parameters
    ----------
    window : GeoDataFrame, geometry, path or mapping
        The polygons to cover. Where there are 2,000 or more, gaps between them that are below a millionth of a
        typical polygon's side are closed.
    nrows, ncols : int, optional
        The grid's rows and columns. One that is left out is 1.
    resolution : float, optional
        The side of a square cell in the CRS's units, in place of ``nrows`` and ``ncols``.

    Returns
    -------
    geopandas.GeoDataFrame
        The cells, row by row from the north-west. Those outside the window are left out, and the columns ``row`` and
        ``col`` say where the others lie.

    Examples
    --------
    >>> import shapely
    >>> import sdalgcp_dask as sda
    >>> triangle = shapely.Polygon([(0, 0), (2, 0), (0, 2)])
    >>> sda.partition(triangle, 2, 2).area.tolist()
    [0.5, 1.0, 0.5]
    """
    check_grid(nrows, ncols, resolution)
    polygons, space = read_window(window, Notes())
    return cut_window(merge_welded(polygons), space, nrows, ncols, resolution)


def read_window(window: VectorSource, notes: Notes) -> tuple[np.ndarray, Space]:
    vector = read_vector(window, "the window")
    return read_polygons(vector, vector.table.frame.index, None, notes)


def cut_window(
    window: shapely.Geometry, space: Space, nrows: int | None, ncols: int | None, resolution: float | None
) -> gpd.GeoDataFrame:
    check_grid(nrows, ncols, resolution)
    west, south, east, north = window.bounds
    if resolution is None:
        rows = int(nrows or 1)
        cols = int(ncols or 1)
    else:
        size = float(resolution)
        rows = _cells_across(north - south, size)
        cols = _cells_across(east - west, size)
        east = max(east, west + cols * size)
        south = min(south, north - rows * size)
    limits.require_at_most(rows * cols, limits.CELLS, "cells", "Use larger cells: resolution is in the CRS's units.")
    x_edges = np.linspace(west, east, cols + 1)
    y_edges = np.linspace(north, south, rows + 1)
    cells, row, col = clip_grid(window, x_edges, y_edges)
    return gpd.GeoDataFrame({"row": row, "col": col}, geometry=cells, crs=space.crs).rename_axis("cell")


def check_grid(nrows: int | None = None, ncols: int | None = None, resolution: float | None = None) -> None:
    """Refuse what is wrong whatever the window."""
    if (resolution is None) == (nrows is None and ncols is None):
        raise InputError("Give nrows and ncols, or else resolution.")
    if resolution is not None:
        positive_number(resolution, "resolution")
    for name, count in (("nrows", nrows), ("ncols", ncols)):
        if count is not None:
            whole_number(name, count, 1, limits.CELLS)


def _cells_across(length: float, size: float) -> int:
    # A length that is a multiple of the size, but for rounding, gets no extra cell.
    count = np.ceil(min(length / size, 1e18) - 1e-9)
    return max(int(count), 1)
