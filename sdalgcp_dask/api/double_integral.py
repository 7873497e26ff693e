"""The double integral over pairs of regions: its weighted points, and its matrix of correlations."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sdalgcp_dask import __version__
from sdalgcp_dask.analysis.frames import VERSION
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.sources import RasterSource, StoreSource, VectorSource
from sdalgcp_dask.covariance.distance_grid import distance_unit
from sdalgcp_dask.covariance.pair_table import PairTable, integrate_pairs
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.inputs.vectors.regions import read_regions
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.spec.model import check_kappa, check_phi
from sdalgcp_dask.stages.regions.point_methods import choose_points
from sdalgcp_dask.stages.regions.points import Points
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

if TYPE_CHECKING:
    from distributed import Client

_SIDE = 512  # of a block, in regions, for up to 16 values of phi


def candidate_points(
    regions: VectorSource,
    method: str = "cells",
    delta: float | None = None,
    *,
    id: str | None = None,
    population: RasterSource | None = None,
    control: Control | None = None,
    store: StoreSource | None = None,
    storage_options: Mapping[str, object] | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """The weighted points that stand for each region in the double integral.

    Parameters
    ----------
    regions : GeoDataFrame, path or mapping
        The polygons. Each gets at least one point.
    method : {"cells", "regular", "uniform", "ssi"}
        Centroids of the pieces of a grid, which fits use; a lattice; points at random; or points at random that are
        at least ``delta`` apart.
    delta : float, optional
        The spacing, in the unit of phi. Without it, each region gets a spacing that suits its size.
    id : str, optional
        The column that labels the regions. By default the index does.
    population : DataArray, path or mapping, optional
        A raster of people per cell, which weights the points.
    control, store, storage_options, client : optional
        As in ``fit``.

    Returns
    -------
    xarray.Dataset
        ``x``, ``y`` and ``weight`` over ``point``, with each point's ``region``. A region's weights sum to 1.

    Examples
    --------
    >>> import shapely
    >>> import sdalgcp_dask as sda
    >>> points = sda.candidate_points(shapely.box(0, 0, 1000, 1000), "regular", delta=500)
    >>> points["weight"].to_numpy()
    array([0.25, 0.25, 0.25, 0.25])
    """
    runner = open_runner(store, control, client, storage_options)
    notes = Notes()
    found = read_regions(regions, id, notes)
    stage = choose_points(runner, found, method, delta, population, notes).stage
    tiles = [stage.read(tile) for tile in range(stage.n_tiles)]
    joined = {name: np.concatenate([tile[name] for tile in tiles]) for name in ("counts", "x", "y", "weight")}
    region = np.repeat(np.arange(len(found)), joined.pop("counts"))
    input_order = np.argsort(found.order[region], kind="stable")
    variables = {name: ("point", values[input_order]) for name, values in joined.items()}
    ids = found.ids.to_numpy()[region[input_order]]
    attrs = {"method": method, "crs_wkt": found.space.wkt or "", VERSION: __version__}
    return describe_variables(xr.Dataset(variables, {"region": ("point", ids)}, attrs), found.space)


def correlation(
    regions: VectorSource,
    phi: float | Sequence[float] | Floats,
    kappa: float = 0.5,
    *,
    id: str | None = None,
    method: str = "cells",
    delta: float | None = None,
    population: RasterSource | None = None,
    control: Control | None = None,
    store: StoreSource | None = None,
    storage_options: Mapping[str, object] | None = None,
    client: Client | None = None,
) -> xr.DataArray:
    """The matrix ``R``: the Matern correlation, averaged over each pair of regions.

    Parameters
    ----------
    regions : GeoDataFrame, path or mapping
        The polygons.
    phi : float or sequence of float
        The range, in the CRS's units, or in metres for longitude and latitude.
    kappa : float
        The Matern smoothness.
    id, method, delta, population : optional
        As in ``candidate_points``.
    control, store, storage_options, client : optional
        As in ``fit``. ``control.tile_size`` sets the side of a block.

    Returns
    -------
    xarray.DataArray
        Over ``region`` and ``other``, and over ``phi`` if that is a sequence. Its diagonal is below 1. It is lazy, so
        ``to_zarr`` can write one that is larger than memory.

    Examples
    --------
    >>> import shapely
    >>> import sdalgcp_dask as sda
    >>> squares = sda.partition(shapely.box(0, 0, 2000, 1000), ncols=2)
    >>> sda.correlation(squares, phi=1000).to_numpy().round(2)
    array([[0.61, 0.36],
           [0.36, 0.61]])
    """
    import dask.array as da

    runner = open_runner(store, control, client, storage_options)
    notes = Notes()
    kappa = check_kappa(kappa)
    if check_phi(phi) is None:
        raise InputError("phi must be a positive number, or a sequence of them.")
    ranges = tuple(np.atleast_1d(phi).astype(float).tolist())
    found = read_regions(regions, id, notes)
    points = choose_points(runner, found, method, delta, population, notes)
    places = runner.keep("places", Record({"place": found.places}))
    # Blocks shrink as the values of phi grow many, so that their memory stays the same.
    side = runner.control.tile_size or max(int(_SIDE / np.sqrt(max(len(ranges) / 16, 1))), 16)
    key = fingerprint(runner.store.location, points.key, places.key, ranges, kappa, side)
    matrix = da.map_blocks(
        partial(_block, points, places, ranges, kappa),
        name=f"correlation-{key}",
        chunks=da.core.normalize_chunks((side, side, -1), (len(found), len(found), len(ranges))),
        meta=np.empty((0, 0, 0)),
    )
    ids = found.ids.to_numpy()[found.places]
    coords = {"region": ids, "other": ids, "phi": np.array(ranges)}
    array = xr.DataArray(matrix, coords, tuple(coords), "correlation", {"kappa": kappa, VERSION: __version__})
    describe_variables(array, found.space)
    return array if np.ndim(phi) else array.isel(phi=0)


def _block(points: Points, places: Stage, ranges: tuple[float, ...], kappa: float, block_info: Any = None) -> Floats:
    rows, cols = (places.shared()["place"][slice(*ends)] for ends in block_info[None]["array-location"][:2])
    table = points.table()
    unit = cached(("unit", points.key), lambda: distance_unit(table))
    # Each pair is integrated one way round, so the matrix is exactly symmetric.
    keys = np.maximum.outer(rows, cols) * len(table) + np.minimum.outer(rows, cols)
    pairs, index = np.unique(keys, return_inverse=True)
    later, earlier = np.divmod(pairs, len(table))
    integrals = PairTable([integrate_pairs(table, later, earlier, unit)], unit)
    return np.stack([integrals.correlations(phi, kappa)[0][index.reshape(keys.shape)] for phi in ranges], axis=2)
