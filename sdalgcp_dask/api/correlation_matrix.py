"""The matrix of the double integral, computed lazily in blocks."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.control import Control
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.options import check_kappa, check_phi
from sdalgcp_dask.inputs.regions import read_regions
from sdalgcp_dask.model.fit_job import open_runner
from sdalgcp_dask.stages.integration_points import Points
from sdalgcp_dask.stages.point_methods import choose_points
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_SIDE = 512


def correlation(
    regions: Any,
    phi: Any,
    kappa: float = 0.5,
    *,
    id: str | None = None,
    method: str = "cells",
    delta: float | None = None,
    population: Any = None,
    control: Control | None = None,
    store: Any = None,
    client: Any = None,
) -> xr.DataArray:
    """``R`` over ``region`` and ``other``, and over ``phi`` if that is a sequence. Its diagonal is below 1.

    The array is lazy, so ``to_zarr`` can write one that is larger than memory. ``control.tile_size`` sets the side of
    a block. The other arguments are those of ``candidate_points``.
    """
    runner = open_runner(store, control, client)
    notes = Notes()
    kappa = check_kappa(kappa)
    if check_phi(phi) is None:
        raise InputError("phi must be a positive number, or a sequence of them.")
    ranges = tuple(np.atleast_1d(phi).astype(float).tolist())
    found = read_regions(regions, id, notes)
    points = choose_points(runner, found, method, delta, population, notes)
    places = runner.keep("places", Record({"place": found.places}))
    side = runner.control.tile_size or max(int(_SIDE / np.sqrt(max(len(ranges) / 16, 1))), 16)
    matrix = da.map_blocks(
        _Block(points, places, ranges, kappa),
        name="correlation-" + fingerprint(runner.store.location, points.key, places.key, ranges, kappa, side),
        chunks=da.core.normalize_chunks((side, side, -1), (len(found), len(found), len(ranges))),
        meta=np.empty((0, 0, 0)),
    )
    ids = found.ids.to_numpy()[found.places]
    coords = {"region": ids, "other": ids, "phi": np.array(ranges)}
    array = xr.DataArray(matrix, coords, tuple(coords), "correlation", {"kappa": kappa})
    return array if np.ndim(phi) else array.isel(phi=0)


@dataclass(frozen=True)
class _Block:
    """A task of ``map_blocks``."""

    points: Points
    places: Stage
    ranges: tuple[float, ...]
    kappa: float

    def __call__(self, block_info: Any = None) -> Floats:
        rows, cols = (self.places.shared()["place"][slice(*ends)] for ends in block_info[None]["array-location"][:2])
        table = self.points.table()
        unit = cached(("unit", self.points.key), lambda: distance_unit(table))
        # Each pair is integrated one way round, so the matrix is exactly symmetric.
        keys = np.maximum.outer(rows, cols) * len(table) + np.minimum.outer(rows, cols)
        pairs, index = np.unique(keys, return_inverse=True)
        found = PairTable([integrate_pairs(table, *np.divmod(pairs, len(table)), unit)], unit)
        return np.stack(
            [found.correlations(phi, self.kappa)[0][index.reshape(keys.shape)] for phi in self.ranges], axis=2
        )
