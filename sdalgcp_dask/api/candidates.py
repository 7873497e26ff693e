"""The weighted points that stand for each region."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.regions import read_regions
from sdalgcp_dask.model.fit_job import open_runner
from sdalgcp_dask.stages.point_methods import choose_points


def candidate_points(
    regions: Any,
    method: str = "cells",
    delta: float | None = None,
    *,
    id: str | None = None,
    population: Any = None,
    control: Control | None = None,
    store: Any = None,
    client: Any = None,
) -> xr.Dataset:
    """``x``, ``y`` and ``weight`` over ``point``, with each point's ``region``. A region's weights sum to 1.

    ``method`` is ``"cells"`` (centroids of the pieces of a grid, which fits use), ``"regular"`` (a lattice),
    ``"uniform"`` (at random) or ``"ssi"`` (at random, and at least ``delta`` apart). ``delta`` is the spacing, in the
    unit of phi. Without it, each region gets a spacing that suits its size. Every region gets at least one point.
    """
    runner = open_runner(store, control, client)
    notes = Notes()
    found = read_regions(regions, id, notes)
    stage = choose_points(runner, found, method, delta, population, notes).stage
    tiles = [stage.read(tile) for tile in range(stage.n_tiles)]
    region = np.repeat(np.arange(len(found)), np.concatenate([tile["counts"] for tile in tiles]))
    order = np.argsort(found.order[region], kind="stable")
    variables = {
        name: ("point", np.concatenate([tile[name] for tile in tiles])[order]) for name in ("x", "y", "weight")
    }
    attrs = {"method": method, "crs_wkt": found.space.wkt or ""}
    return xr.Dataset(variables, {"region": ("point", found.ids.to_numpy()[region[order]])}, attrs)
