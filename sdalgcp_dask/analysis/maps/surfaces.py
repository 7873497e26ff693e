"""Grids of pixels, on which a function of place is computed lazily, and a fit's surfaces on them or at points."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.frames import geometry_coordinate
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import positive_number, whole_number
from sdalgcp_dask.core.machine import require_disk, require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.inputs.layers.rasters import open_grid
from sdalgcp_dask.inputs.layers.selection import maps_of
from sdalgcp_dask.inputs.vectors.reading import Frame, read_points, read_vector
from sdalgcp_dask.posterior.draws import make_draws
from sdalgcp_dask.posterior.quantities import SUFFIXES, Reference
from sdalgcp_dask.posterior.targets.places import QUANTITIES, Interpolator, stands_in_for_noise
from sdalgcp_dask.posterior.targets.shapes import Shape
from sdalgcp_dask.spec.components import field_variance
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

_DEFAULT_PIXELS = 400  # along the longer side
_VALUES_IN_TASK = 512**2
_REGIONS_IN_TASK = 16_384
_NAMES = [quantity + suffix for quantity in QUANTITIES for suffix in SUFFIXES]
_NO_FIELD = 3e-8  # two variances at their lower bound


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


def _dataset(
    fit: FitData, layers: Any, dims: tuple[str, ...], thresholds: Floats, coords: dict[str, Any]
) -> xr.Dataset:
    variables = {name: (dims, layers[index]) for index, name in enumerate(_NAMES)}
    if not (count := len(thresholds)):
        return fit.dataset(variables, coords)
    for index, name in enumerate(("exceedance", "exceedance_relative_risk")):
        variables[name] = (("threshold", *dims), layers[len(_NAMES) + index * count :][:count])
    return fit.dataset(variables, coords | {"threshold": thresholds})


def _interpolator(fit: FitData, thresholds: Floats, reference: Reference, nugget: bool) -> Interpolator:
    nugget = checked_value("nugget", nugget, Flag)
    estimate = fit.estimate
    fit.warn_of_extrapolation()
    if not nugget and np.any(estimate.posterior.noise):
        raise InputError("nugget=False cannot part the nugget from the field where outcomes or levels share both.")
    # A field that is absent has no range to speak of.
    has_field = field_variance(estimate.parameters) > _NO_FIELD
    is_noise = stands_in_for_noise(fit.study, estimate.parameters)
    if has_field and is_noise:
        advice = "" if estimate.posterior.tau2 else " Try fitting with nugget=True."
        Notes().add(
            "The range phi is so short that the field only stands in for independent noise, and the data say nothing "
            "of how it varies inside a region. Each place therefore shows its region's value, changed only by "
            f"covariates that vary there.{advice}"
        )
    # Tasks work out the references of their own regions.
    ratios = tuple(ratio.at(None) for ratio in ratios_of(fit, reference))
    kriges = estimate.pairs is not None and not is_noise
    needs_draws = fit.n_times > 1 or estimate.joint is not None
    draws = make_draws(fit.runner, estimate, fit.runner.control.draws) if kriges and needs_draws else None
    shape = Shape(estimate, estimate.inner_effects())
    in_force = None if fit.in_force is None else fit.runner.keep("in_force", Record({"in_force": fit.in_force}))
    return Interpolator(estimate, shape, kriges, draws, tuple(thresholds), ratios, nugget, in_force)


def predict_surface(
    fit: FitData,
    resolution: float | None,
    like: Any,
    thresholds: Floats,
    chunks: int | None,
    nugget: bool,
    reference: ReferenceChoice,
) -> xr.Dataset:
    against = choose_reference(fit, reference)
    runner = fit.runner
    times = fit.n_times
    pixels = choose_pixels(fit.frame, resolution, like)
    depth = times * (len(_NAMES) + 2 * len(thresholds))
    pixels.require_room(depth, runner.store)
    side = min(runner.control.raster_tile, int(np.sqrt(_VALUES_IN_TASK / times)))
    # Kriging costs by the region, so a coarse grid on a large map is cut too.
    across = np.sqrt(np.prod(pixels.grid.shape) * _REGIONS_IN_TASK / fit.study.polygons.count)
    side = side if fit.study.polygons.count <= _REGIONS_IN_TASK else min(side, 16 * int(across // 16 + 1))
    side = side if chunks is None else whole_number("chunks", chunks, 1, 8192)
    if runner.client is None:
        rows, cols = np.minimum(pixels.grid.shape, side).tolist()
        require_memory(4.0 * rows * cols * depth, f"A chunk of {rows:,} x {cols:,} pixels", "Lower chunks.")
    interpolator = _interpolator(fit, thresholds, against, nugget)
    source = runner.store.location, fit.fingerprint, runner.control.draws, runner.control.seed
    key = source, thresholds, against.rate, against.stratum_rates, nugget
    layers = pixels.lazily(partial(interpolator.at, dtype=np.float32), (interpolator.layers, times), side, key)
    return with_reference(pixels.locate(_dataset(fit, layers, ("time", "y", "x"), thresholds, {})), against)


def predict_at(fit: FitData, points: Any, thresholds: Floats, nugget: bool, reference: ReferenceChoice) -> xr.Dataset:
    against = choose_reference(fit, reference)
    notes = Notes()
    places, coords = read_places(points, fit.frame, notes)
    values = len(places) * fit.n_times * (len(_NAMES) + 2 * len(thresholds))
    require_memory(24.0 * values, f"Predicting at {len(places):,} points", "Take fewer at once.")
    interpolator = _interpolator(fit, thresholds, against, nugget)
    order = np.argsort(hilbert_distance(*places.T))
    count = -(-len(places) * fit.n_times // 50_000)
    batches = fit.runner.map("places", _at_batch, np.array_split(places[order], min(count, len(places))), interpolator)
    layers = np.concatenate(batches, axis=2)[..., np.argsort(order)]
    if outside := int(np.isnan(layers).all(axis=(0, 1)).sum()):
        notes.add(f"{outside:,} points lie outside the regions, and get NaN.")
    dataset = with_reference(_dataset(fit, layers, ("time", "point"), thresholds, coords), against)
    return dataset.transpose("point", "time", "threshold", missing_dims="ignore")


def _at_batch(places: Floats, interpolator: Interpolator) -> Floats:
    return interpolator.at(places[:, 0], places[:, 1])


def read_places(points: Any, frame: Frame, notes: Notes) -> tuple[Floats, dict[str, Any]]:
    """Working coordinates (k, 2), and the coordinates of a Dataset over ``point``."""
    if isinstance(points, np.ndarray | list | tuple):
        array = np.asarray(points)
        array = shapely.get_coordinates(array) if array.dtype == object else np.atleast_2d(array)
        if array.shape[1:] != (2,) or not array.size or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise InputError("points must be a layer of points, or finite x and y in an array of shape (k, 2).")
        places = np.column_stack([frame.space.unwrap(array[:, 0]), array[:, 1]]).astype(float)
        labels = np.arange(len(array))
    else:
        vector = read_vector(points, "the points")
        places = read_points(vector, frame, notes)[0]
        labels = vector.table.frame.index.to_numpy()
    geometry = geometry_coordinate("point", shapely.points(places), frame.space.wkt)
    return places, {"point": labels, "x": ("point", places[:, 0]), "y": ("point", places[:, 1]), "geometry": geometry}
