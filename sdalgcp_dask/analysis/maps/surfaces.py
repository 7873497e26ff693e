"""A fit's surfaces, on a grid or at points, and the reading of those points."""

from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.geodata import geometry_coordinate
from sdalgcp_dask.analysis.maps.grids import choose_pixels
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.summary import parameter_table
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import whole_number
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.inputs.vectors.reading import Frame, read_points, read_vector
from sdalgcp_dask.posterior.quantities import SUFFIXES, Reference
from sdalgcp_dask.posterior.targets.places import QUANTITIES, Interpolator, stands_in_for_noise
from sdalgcp_dask.spec.components import field_variance

_VALUES_IN_TASK = 512**2
_NAMES = [quantity + suffix for quantity in QUANTITIES for suffix in SUFFIXES]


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
    # A field that is absent has no range to speak of.
    has_field = field_variance(parameter_table(fit)["estimate"].to_dict()) > 0
    if has_field and stands_in_for_noise(fit.study, estimate.parameters):
        advice = "" if estimate.posterior.tau2 else " Try fitting with nugget=True."
        Notes().add(
            "The range phi is so short that the field only stands in for independent noise, and the data say nothing "
            "of how it varies inside a region. Each place therefore shows its region's value, changed only by "
            f"covariates that vary there.{advice}"
        )
    # Tasks work out the references of their own regions.
    ratios = tuple(ratio.at(None) for ratio in ratios_of(fit, reference))
    return Interpolator.of(fit.runner, estimate, thresholds, ratios, nugget, fit.in_force)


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
