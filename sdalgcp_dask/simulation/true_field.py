"""A simulation's field over space and time, and its mean over each region."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.simulation.country import Country
from sdalgcp_dask.simulation.matern_field import matern_strips
from sdalgcp_dask.simulation.true_model import TrueModel

_MOST_CELLS_KEPT = 2**24
_FIELDS_AT_ONCE = 8  # Each holds a strip in memory, and each group cuts the regions anew.


def draw_field(
    country: Country, model: TrueModel, people: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Floats | None]:
    """The field's means (regions, times), and the field (times, rows, columns) if it is small enough to keep."""
    if not model.sigma2:
        return np.zeros((len(country.ids), len(model.times))), None
    fine = country.fine
    mixing = np.sqrt(model.sigma2) * _time_factor(model)
    streams = rng.spawn(len(model.times))
    kept = None
    if len(streams) * fine.shape[0] * fine.shape[1] <= _MOST_CELLS_KEPT:
        kept = np.empty((len(streams), *fine.shape), np.float32)
    means = np.empty((len(country.ids), len(streams)))
    for first in range(0, len(streams), _FIELDS_AT_ONCE):
        group = slice(first, first + _FIELDS_AT_ONCE)
        fields = [matern_strips(fine.shape, model.phi / fine.cell, model.kappa, stream) for stream in streams[group]]
        means[:, group] = _region_means(country, fields, people, None if kept is None else kept[group])
    field = None if kept is None else np.tensordot(mixing.astype(np.float32), kept, 1)
    return means @ mixing.T, field


def _region_means(
    country: Country, fields: list[Iterator[Floats]], people: Floats | None, kept: Floats | None
) -> Floats:
    """Each field's mean over each region, (regions, fields). The fields themselves are copied into ``kept``."""
    rings = country.fine.locate(country.rings)
    n_cols = country.fine.shape[1]
    factor = country.factor
    sums = np.zeros((len(rings), len(fields)))
    totals = np.zeros(len(rings))
    top = 0
    for first in fields[0]:
        here = np.flatnonzero((rings.bounds[:, 3] > top) & (rings.bounds[:, 1] < top + len(first)))
        touching = rings.take(here)
        cells = cover(touching.with_coordinates(touching.x, touching.y - top), (len(first), n_cols))
        weight = cells.fraction
        if people is not None:
            weight = weight * people[(cells.row + top) // factor, cells.col // factor]
        totals[here] += np.bincount(cells.polygon, weight, len(here))
        for k, field in enumerate(fields):
            strip = next(field) if k else first
            sums[here, k] += np.bincount(cells.polygon, weight * strip[cells.row, cells.col], len(here))
            if kept is not None:
                kept[k, top : top + len(strip)] = strip
        top += len(first)
    return sums / totals[:, None]


def _time_factor(model: TrueModel) -> Floats:
    """A square root of the covariance between the times, in units of ``sigma2``."""
    times = model.times.to_numpy(float)
    kappa = model.kappa_t
    u = np.sqrt(2 * kappa) * np.abs(np.subtract.outer(times, times)) / model.nu
    correlation = np.ones_like(u)
    apart = u[u > 0]
    correlation[u > 0] = 2 ** (1 - kappa) / special.gamma(kappa) * apart**kappa * special.kv(kappa, apart)
    values, vectors = np.linalg.eigh(correlation + model.sigma2_persistent / model.sigma2)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
