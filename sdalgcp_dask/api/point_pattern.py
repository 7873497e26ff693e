"""Fitting a log-Gaussian Cox process to events in a window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.partitioning import cut_window, read_window
from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.geometry.containment import owners
from sdalgcp_dask.geometry.tiling import canonical_order
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.options import check_options
from sdalgcp_dask.inputs.regions import Regions
from sdalgcp_dask.inputs.request import POPULATION, LayerSources, Pattern, Request
from sdalgcp_dask.inputs.vectors import Frame, read_points, read_vector
from sdalgcp_dask.model.fit_job import open_runner, run_job

_CELLS_PER_EVENT = 8
_FEWEST_CELLS = 900
_MOST_CELLS = 40_000


def fit_points(
    formula: str,
    points: Any,
    window: Any,
    rasters: Any = None,
    covariates: Any = None,
    population: Any = None,
    *,
    spatial: bool = True,
    resolution: float | None = None,
    kappa: float = 0.5,
    phi: float | Sequence[float] | None = None,
    nugget: bool = False,
    berkson: bool = True,
    tilt_spatial: bool = False,
    confounding: str = "none",
    control: Control | None = None,
    store: Any = None,
    storage_options: dict[str, Any] | None = None,
    name: str = "default",
    overwrite: bool = False,
    client: Any = None,
) -> Fit:
    """Fit the intensity of ``points`` in ``window``, with a formula such as ``"~ elevation + C(vegetation)"``.

    The intensity is per unit of area or, with ``population``, per person. The field is constant in cells of side
    ``resolution``, in the CRS's units; by default there are about eight cells for each event. Covariates keep their
    own resolution. The other arguments are those of ``fit``.
    """
    runner = open_runner(store, control, client, storage_options)
    options: dict[str, Any] = {"spatial": spatial, "kappa": kappa, "phi": phi, "nugget": nugget, "berkson": berkson}
    options |= {"tilt_spatial": tilt_spatial, "confounding": confounding}
    request = read_pattern_request(formula, points, window, rasters, covariates, population, resolution, **options)
    return Fit(runner, name, run_job(runner, request, name, overwrite))


def read_pattern_request(
    formula: str,
    points: Any,
    window: Any,
    rasters: Any = None,
    covariates: Any = None,
    population: Any = None,
    resolution: float | None = None,
    **options: Any,
) -> Request:
    parsed = parse_formula(formula, response=False)
    notes = Notes()
    sources = LayerSources(parsed, rasters, covariates, population, notes)
    _check_formula(parsed, sources, population is not None)
    checked = check_options(**options, has_time=False)
    if checked.tilt_spatial:
        raise InputError(
            "tilt_spatial is for counts in regions. In a point pattern the field is constant in each cell."
        )
    outline, space = read_window(window, notes)
    frame = Frame(space, np.array(outline.bounds))
    places = read_points(read_vector(points, "the events"), frame, notes)[0]
    if resolution is None:
        resolution = np.sqrt(outline.area / np.clip(_CELLS_PER_EVENT * len(places), _FEWEST_CELLS, _MOST_CELLS))
    cells = cut_window(outline, space, None, None, resolution)
    geometry = np.asarray(cells.geometry.array, dtype=object)
    order = canonical_order(geometry, space)
    regions = Regions(cells.index[order], geometry[order], geometry[order], space, order)
    cell = _cells_of(regions, places)
    by_cell = np.lexsort((*places.T, cell))
    counts = np.bincount(cell, minlength=len(regions)).astype(float)[:, None]
    data = ModelData(replace(parsed, offsets=()), regions, None, counts, counts, np.ones(counts.shape, bool), {})
    return Request(data, sources.open(frame), checked, notes, Pattern(places[by_cell], cell[by_cell]))


def _check_formula(formula: Formula, sources: LayerSources, has_population: bool) -> None:
    for name in formula.variables:
        if name not in sources.origins or (name == POPULATION and has_population):
            raise InputError(
                f"The formula uses {name!r}, which is no raster or covariate. A point pattern's terms must be known "
                f"everywhere in the window.{suggestion(name, sources.origins.keys() - {POPULATION})}"
            )
    if formula.offsets and not (has_population and formula.offset_label == f"offset(log({POPULATION}))"):
        raise InputError("A point pattern's only offset is offset(log(population)), which population= implies.")


def _cells_of(regions: Regions, places: Floats) -> Ints:
    cell = owners(regions.rings, *places.T)
    if (lost := np.flatnonzero(cell < 0)).size:
        # Reprojection can move an event on the boundary just outside it.
        reach = 1e-9 * np.ptp(regions.frame.bounds.reshape(2, 2), axis=0).max()
        tree = shapely.STRtree(regions.geometry)
        near, nearest = tree.query(shapely.points(places[lost]), predicate="dwithin", distance=reach)
        cell[lost[near]] = nearest
    if (outside := np.flatnonzero(cell < 0)).size:
        raise InputError(
            f"{len(outside):,} of {len(cell):,} events lie outside the window, in data rows {first_few(outside + 1)}. "
            "Remove them, or widen the window."
        )
    return cell
