"""Lazy maps: a grid of pixels, and a function of place computed on it in chunks."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import positive_number
from sdalgcp_dask.core.machine import require_disk
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.inputs.layers.rasters import open_grid
from sdalgcp_dask.inputs.layers.selection import maps_of
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.store import Store

_DEFAULT_PIXELS = 400  # along the longer side


@dataclass(frozen=True)
class Pixels:
    grid: Grid
    x: Floats | None = None  # another raster's own coordinates
    y: Floats | None = None

    def require_room(self, layers: int, store: Store) -> None:
        rows, cols = self.grid.shape
        what = f"A surface of {rows:,} x {cols:,} pixels"
        advice = "Use a coarser resolution: it is in the CRS's units."
        place = store.location if store.is_local else tempfile.gettempdir()
        require_disk(4.0 * rows * cols * layers, place, what, advice)
        limits.require_at_most(rows * cols, limits.PIXELS, "pixels", advice)

    def lazily(
        self, function: Callable[[Floats, Floats], Floats], leading: tuple[int, ...], side: int, key: Any
    ) -> Any:
        """A Dask array (*leading, y, x) of ``function(x, y)``, which gives (*leading, k)."""
        import dask.array as da

        chunks = da.core.normalize_chunks((*[-1] * len(leading), side, side), (*leading, *self.grid.shape))
        name = f"surface-{fingerprint(key, self.grid, side)}"
        meta = np.empty((0,) * len(chunks), np.float32)
        return da.map_blocks(partial(_chunk, function, self.grid), name=name, chunks=chunks, meta=meta)

    def locate(self, dataset: xr.Dataset) -> xr.Dataset:
        """The Dataset with its coordinates, CRS and transform."""
        import rioxarray  # noqa: F401
        from rasterio import Affine

        a, _, c, _, e, f = self.grid.affine
        rows, cols = self.grid.shape
        x = c + a * (np.arange(cols) + 0.5) if self.x is None else self.x
        y = f + e * (np.arange(rows) + 0.5) if self.y is None else self.y
        dataset = dataset.assign_coords(x=x, y=y)
        if self.grid.own.crs is not None:
            dataset = dataset.rio.write_crs(self.grid.own.crs).rio.write_coordinate_system()
        dataset = dataset.rio.write_transform(Affine(a, 0, x[0] - a / 2, 0, e, y[0] - e / 2))
        for array in dataset.data_vars.values():
            array.encoding["_FillValue"] = np.float32("nan")
        return describe_variables(dataset, self.grid.own)


def _chunk(function: Callable[[Floats, Floats], Floats], grid: Grid, block_info: Any = None) -> Floats:
    centres = (np.arange(*ends) + 0.5 for ends in block_info[None]["array-location"][-2:])
    row, col = np.meshgrid(*centres, indexing="ij")
    with one_blas_thread():
        values = function(*grid.position(col.ravel(), row.ravel()))
    return values.astype(np.float32, copy=False).reshape(*values.shape[:-1], *row.shape)


def choose_pixels(frame: Frame, resolution: float | None, like: Any) -> Pixels:
    if like is not None:
        if resolution is not None:
            raise InputError("Give resolution or like, not both.")
        return _pixels_like(like, frame)
    west, south, east, north = frame.bounds
    space = frame.space
    longer = max(east - west, north - south)
    size = float(f"{longer / _DEFAULT_PIXELS:.1g}") if resolution is None else positive_number(resolution, "resolution")
    if size > longer:
        unit = "degrees" if space.crs is not None and space.crs.is_geographic else space.unit
        raise InputError(f"resolution is {size:g} {unit}, but the whole map is {longer:.4g} across.")
    first = np.floor(np.array([west, south]) / size + 1e-9)
    last = np.ceil(np.array([east, north]) / size - 1e-9)
    cols, rows = map(int, np.clip(last - first, 1, 1e18))
    return Pixels(Grid((size, 0.0, first[0] * size, 0.0, -size, last[1] * size), (rows, cols), space, space))


def _pixels_like(like: Any, frame: Frame) -> Pixels:
    if isinstance(like, xr.Dataset):
        like = next(iter(maps_of(like).values()), like)
    if isinstance(like, xr.DataArray):
        like = like.isel(dict.fromkeys({"time", "band", "threshold"} & set(like.dims), 0))
    raster = open_grid("like", like, frame, Notes())
    if raster.grid.rotated:
        raise InputError("like must not be a rotated raster. Give resolution instead.")
    with raster.open() as array:
        y, x = (array[dim].to_numpy() if dim in array.coords else None for dim in array.dims[-2:])
    # Axes in other units than the CRS's, or with no coordinates, give way to the grid's own.
    is_own = x is not None and (len(x) < 2 or np.isclose(x[1] - x[0], raster.grid.affine[0], rtol=0.05))
    return Pixels(raster.grid, x, y) if is_own else Pixels(raster.grid)
