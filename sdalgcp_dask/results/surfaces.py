"""A fit's surfaces, and their values at points."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.limits import whole_number
from sdalgcp_dask.prediction.places import QUANTITIES, Interpolator
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.grids import choose_pixels
from sdalgcp_dask.results.locations import read_places
from sdalgcp_dask.results.variables import SUFFIXES

_VALUES_IN_TASK = 512**2
_NAMES = [quantity + suffix for quantity in QUANTITIES for suffix in SUFFIXES]


def _dataset(fit: FitData, layers: Any, dims: tuple[str, ...], thresholds: Floats) -> xr.Dataset:
    variables = {name: (dims, layers[index]) for index, name in enumerate(_NAMES)}
    if not (count := len(thresholds)):
        return fit.dataset(variables, {})
    for index, name in enumerate(("exceedance", "exceedance_relative_risk")):
        variables[name] = (("threshold", *dims), layers[len(_NAMES) + index * count :][:count])
    return fit.dataset(variables, {"threshold": thresholds})


def predict_surface(
    fit: FitData, resolution: float | None, like: Any, thresholds: Floats, chunks: int | None
) -> xr.Dataset:
    runner = fit.runner
    times = len(fit.record["time"])
    pixels = choose_pixels(fit.frame, resolution, like)
    pixels.require_room(times * (len(_NAMES) + 2 * len(thresholds)), runner.store)
    side = min(runner.control.raster_tile, int(np.sqrt(_VALUES_IN_TASK / times)))
    side = side if chunks is None else whole_number("chunks", chunks, 1, 8192)
    interpolator = Interpolator.of(runner, fit.estimate, thresholds)
    key = runner.store.location, fit.facts["fingerprint"], thresholds
    layers = pixels.lazily(partial(interpolator.at, dtype=np.float32), (interpolator.layers, times), side, key)
    return pixels.locate(_dataset(fit, layers, ("time", "y", "x"), thresholds))


def predict_at(fit: FitData, points: Any, thresholds: Floats) -> xr.Dataset:
    notes = Notes()
    places, coords = read_places(points, fit.frame, notes)
    interpolator = Interpolator.of(fit.runner, fit.estimate, thresholds)
    order = np.argsort(hilbert_distance(*places.T))
    count = -(-len(places) * len(fit.record["time"]) // 50_000)
    batches = fit.runner.map("places", _at_batch, np.array_split(places[order], min(count, len(places))), interpolator)
    layers = np.concatenate(batches, axis=2)[..., np.argsort(order)]
    if outside := int(np.isnan(layers).all(axis=(0, 1)).sum()):
        notes.add(f"{outside:,} points lie outside the regions, and get NaN.")
    dataset = _dataset(fit, layers, ("time", "point"), thresholds).assign_coords(coords)
    return dataset.transpose("point", "time", "threshold", missing_dims="ignore")


def _at_batch(places: Floats, interpolator: Interpolator) -> Floats:
    return interpolator.at(places[:, 0], places[:, 1])
