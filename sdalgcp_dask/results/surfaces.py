"""Lazy surfaces, and their values at points."""

import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.inputs.options import positive_number, whole_number
from sdalgcp_dask.inputs.rasters import open_raster
from sdalgcp_dask.inputs.vectors import read_points, read_vector
from sdalgcp_dask.pipeline.budget import require_disk
from sdalgcp_dask.pipeline.executors import Call
from sdalgcp_dask.pipeline.fingerprint import fingerprint
from sdalgcp_dask.pipeline.places import QUANTITIES, Interpolator
from sdalgcp_dask.results.geodata import geometry_coordinate
from sdalgcp_dask.results.stored import Stored
from sdalgcp_dask.results.variables import SUFFIXES

_DEFAULT_PIXELS = 400  # along the longer side
_VALUES_IN_TASK = 512**2


@dataclass(frozen=True)
class _Chunk:
    """A task of ``map_blocks``."""

    interpolator: Interpolator
    grid: Grid

    def __call__(self, block_info: Any = None) -> Floats:
        return Call(self._compute, ())(block_info[None]["array-location"][2:])

    def _compute(self, window: list[tuple[int, int]]) -> Floats:
        row, col = np.meshgrid(*(np.arange(*ends) + 0.5 for ends in window), indexing="ij")
        values = self.interpolator.at(*self.grid.position(col.ravel(), row.ravel()), dtype=np.float32)
        return values.reshape(*values.shape[:2], *row.shape)


def _named_layers(layers: Any, dims: tuple[str, ...], count: int) -> dict[str, Any]:
    names = [quantity + suffix for quantity in QUANTITIES for suffix in SUFFIXES]
    variables = {name: (dims, layers[index]) for index, name in enumerate(names)}
    for index, name in enumerate(("exceedance", "exceedance_relative_risk") if count else ()):
        variables[name] = (("threshold", *dims), layers[len(names) + index * count :][:count])
    return variables


def _choose_grid(stored: Stored, resolution: float | None, like: Any) -> tuple[Grid, dict[str, Floats] | None]:
    """The grid, and its coordinates if it is another raster's."""
    if like is not None:
        if resolution is not None:
            raise InputError("Give resolution or like, not both.")
        if isinstance(like, xr.Dataset):
            like = next(array for array in like.data_vars.values() if array.ndim >= 2)
        if isinstance(like, xr.DataArray):
            like = like.isel(dict.fromkeys({"time", "band", "threshold"} & set(like.dims), 0))
        raster = open_raster("like", like, stored.frame, Notes())
        if raster.grid.rotated:
            raise InputError("like must not be a rotated raster. Give resolution instead.")
        with raster.open() as array:
            return raster.grid, {name: array[dim].to_numpy() for name, dim in zip("yx", array.dims, strict=True)}
    west, south, east, north = stored.frame.bounds
    longer = max(east - west, north - south)
    size = float(f"{longer / _DEFAULT_PIXELS:.1g}") if resolution is None else positive_number(resolution, "resolution")
    if size > longer:
        unit = "degrees" if stored.space.crs is not None and stored.space.crs.is_geographic else stored.space.unit
        raise InputError(f"resolution is {size:g} {unit}, but the whole map is {longer:.4g} across.")
    first, last = np.floor(np.array([west, south]) / size + 1e-9), np.ceil(np.array([east, north]) / size - 1e-9)
    cols, rows = map(int, np.minimum(np.maximum(last - first, 1), 1e18))
    return Grid(
        (size, 0.0, first[0] * size, 0.0, -size, last[1] * size), (rows, cols), stored.space, stored.space
    ), None


def predict_surface(
    stored: Stored, resolution: float | None, like: Any, thresholds: Floats, chunks: int | None
) -> xr.Dataset:
    import dask.array as da
    import rioxarray  # noqa: F401
    from rasterio import Affine

    (grid, coords), store = _choose_grid(stored, resolution, like), stored.runner.store
    (rows, cols), times = grid.shape, len(stored.record["time"])
    size = 4.0 * rows * cols * times * (4 * len(QUANTITIES) + 2 * len(thresholds))
    what, advice = f"A surface of {rows:,} x {cols:,} pixels", "Use a coarser resolution: it is in the CRS's units."
    require_disk(size, store.location if store.is_local else tempfile.gettempdir(), what, advice)
    limits.require_at_most(rows * cols, limits.PIXELS, "pixels", advice)
    side = (
        whole_number("chunks", chunks, 1, 8192)
        if chunks is not None
        else min(stored.runner.control.raster_tile, int(np.sqrt(_VALUES_IN_TASK / times)))
    )
    interpolator = Interpolator.of(stored.runner, stored.estimate, thresholds)
    name = "surface-" + fingerprint(
        store.location, stored.estimate.posterior.key, grid, thresholds, side, stored.runner.control.draws
    )
    layout = da.core.normalize_chunks((-1, -1, side, side), (interpolator.layers, times, rows, cols))
    layers = da.map_blocks(_Chunk(interpolator, grid), name=name, chunks=layout, meta=np.empty((0,) * 4, np.float32))
    a, _, c, _, e, f = grid.affine
    coords = coords or {"y": f + e * (np.arange(rows) + 0.5), "x": c + a * (np.arange(cols) + 0.5)}
    surface = stored.dataset(
        _named_layers(layers, ("time", "y", "x"), len(thresholds)), coords | _threshold_axis(thresholds)
    )
    for array in surface.data_vars.values():
        array.encoding["_FillValue"] = np.float32("nan")
    if grid.own.crs is not None:
        surface = surface.rio.write_crs(grid.own.crs).rio.write_coordinate_system()
    return surface.rio.write_transform(Affine(a, 0, coords["x"][0] - a / 2, 0, e, coords["y"][0] - e / 2))


def _threshold_axis(thresholds: Floats) -> dict[str, Floats]:
    return {"threshold": thresholds} if len(thresholds) else {}


def _read_places(stored: Stored, points: Any, notes: Notes) -> tuple[Floats, Any]:
    if isinstance(points, np.ndarray | list | tuple):
        array = np.asarray(points)
        array = shapely.get_coordinates(array) if array.dtype == object else np.atleast_2d(array)
        if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise InputError("points must be a layer of points, or finite x and y in an array of shape (k, 2).")
        return np.column_stack([stored.space.unwrap(array[:, 0]), array[:, 1]]).astype(float), np.arange(len(array))
    vector = read_vector(points, "the points")
    return read_points(vector, stored.frame, notes)[0], vector.table.frame.index.to_numpy()


def predict_at(stored: Stored, points: Any, thresholds: Floats) -> xr.Dataset:
    notes = Notes()
    places, labels = _read_places(stored, points, notes)
    interpolator, order = (
        Interpolator.of(stored.runner, stored.estimate, thresholds),
        np.argsort(hilbert_distance(*places.T)),
    )
    batches = np.array_split(places[order], -(-len(places) * len(stored.record["time"]) // 50_000))
    layers = np.concatenate(stored.runner.map("places", _at_batch, batches, interpolator), axis=2)[
        ..., np.argsort(order)
    ]
    if outside := int(np.isnan(layers).all(axis=(0, 1)).sum()):
        notes.add(f"{outside:,} points lie outside the regions, and get NaN.")
    coords = {
        "point": labels,
        "x": ("point", places[:, 0]),
        "y": ("point", places[:, 1]),
        "geometry": geometry_coordinate("point", shapely.points(places), stored.space.wkt),
    }
    dataset = stored.dataset(
        _named_layers(layers, ("time", "point"), len(thresholds)), coords | _threshold_axis(thresholds)
    )
    return dataset.transpose("point", "time", "threshold", missing_dims="ignore")


def _at_batch(places: Floats, interpolator: Interpolator) -> Floats:
    return interpolator.at(places[:, 0], places[:, 1])
