"""Fitting a log-Gaussian Cox process to events in a window, and cutting a window into cells."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import shapely

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.stored_fits import fit_into_store
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.limits import positive_number, whole_number
from sdalgcp_dask.core.settings import keys_of
from sdalgcp_dask.core.sources import NamedRasters, RasterSource, StoreSource, VectorSource
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.geometry.containment import owners
from sdalgcp_dask.geometry.partition import clip_grid, merge, merge_welded
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import POPULATION, LayerSources, Pattern, Request
from sdalgcp_dask.inputs.vectors.reading import Frame, read_points, read_polygons, read_vector
from sdalgcp_dask.inputs.vectors.regions import Regions
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.spec.defaults import resolve
from sdalgcp_dask.spec.model import ModelArguments
from sdalgcp_dask.spec.priors import Priors

if TYPE_CHECKING:
    from distributed import Client

_CELLS_PER_EVENT = 8
_FEWEST_CELLS = 900
_MOST_CELLS = 40_000


def fit_points(
    formula: str,
    points: VectorSource,
    window: VectorSource,
    rasters: NamedRasters | None = None,
    covariates: Mapping[str, VectorSource] | None = None,
    population: RasterSource | None = None,
    *,
    spatial: bool = True,
    resolution: float | None = None,
    kappa: float = 0.5,
    phi: float | Sequence[float] | Floats | None = None,
    nugget: bool | None = None,
    berkson: bool = True,
    tilt_spatial: bool | None = None,
    confounding: str = "none",
    priors: bool | Priors | Mapping[str, object] | None = None,
    control: Control | None = None,
    store: StoreSource | None = None,
    storage_options: Mapping[str, object] | None = None,
    name: str = "default",
    overwrite: bool = False,
    client: Client | None = None,
) -> Fit:
    """Fit a log-Gaussian Cox process to events in a window.

    Parameters
    ----------
    formula : str
        The log intensity, as in ``"~ elevation + C(vegetation)"``. Its variables are rasters and covariates.
    points : GeoDataFrame, path or mapping
        The events. For a table, give ``{"path": ..., "x": ..., "y": ..., "crs": ...}``.
    window : GeoDataFrame, geometry, path or mapping
        The polygons in which events were looked for.
    rasters, covariates : mapping, optional
        As in ``fit``. They keep their own resolution.
    population : DataArray, path or mapping, optional
        A raster of people per cell. With it the intensity is per person, and without it per unit of area.
    resolution : float, optional
        The side of the cells in which the field is constant, in the CRS's units. By default there are about eight
        cells for each event.
    spatial, kappa, phi, nugget, berkson, confounding, priors : optional
        As in ``fit``.
    tilt_spatial : bool, optional
        False leaves out the field's variance inside a cell. True is refused, since cells take no covariates' weights.
    control, store, storage_options, name, overwrite, client : optional
        As in ``fit``.

    Returns
    -------
    Fit
        Its regions are the cells.

    Examples
    --------
    Without a field or covariates, the intensity is the number of events over the area.

    >>> import geopandas as gpd
    >>> import numpy as np
    >>> import shapely
    >>> import sdalgcp_dask as sda
    >>> places = np.random.default_rng(0).uniform(0, 10, (200, 2))
    >>> events = gpd.GeoSeries(shapely.points(places))
    >>> fit = sda.fit_points("~ 1", events, shapely.box(0, 0, 10, 10), spatial=False, resolution=2)
    >>> print(np.exp(fit.params.loc["Intercept", "estimate"]).round(2))
    2.0
    """
    given = locals()
    model = {key: given[key] for key in keys_of(ModelArguments) if key in given}
    runner = open_runner(store, control, client, storage_options)
    request = read_pattern_request(formula, points, window, rasters, covariates, population, resolution, **model)
    layers = {"rasters": rasters, "covariates": covariates, "population": population}
    return fit_into_store(runner, request, name, overwrite, {"points": points, "window": window, **layers})


def read_pattern_request(
    formula: str,
    points: VectorSource,
    window: VectorSource,
    rasters: NamedRasters | None = None,
    covariates: Mapping[str, VectorSource] | None = None,
    population: RasterSource | None = None,
    resolution: float | None = None,
    **options: Any,
) -> Request:
    parsed = parse_formula(formula, response=False)
    notes = Notes()
    sources = LayerSources(parsed, rasters, covariates, population, notes)
    _check_formula(parsed, sources, population is not None)
    checked = ModelArguments(**options)
    if checked.tilt_spatial:
        raise InputError(
            "tilt_spatial=True is for counts in regions. A point pattern's cells take no weights from the covariates."
        )
    polygons, space = _read_window(window, notes)
    # The exact union, since the cells' coordinates are part of a stored fit's key.
    outline = merge(polygons)
    frame = Frame(space, np.array(outline.bounds))
    events = read_vector(points, "the events")
    places = read_points(events, frame, notes)[0]
    if resolution is None:
        # Rounded, or the size of the cells on a published map would give away the total of its hidden counts.
        n_cells = np.clip(_CELLS_PER_EVENT * float(f"{len(places):.1g}"), _FEWEST_CELLS, _MOST_CELLS)
        resolution = np.sqrt(outline.area / n_cells)
    cells = _cut_window(outline, space, None, None, resolution)
    geometry = np.asarray(cells.geometry.array, dtype=object)
    order = canonical_order(geometry, space)
    regions = Regions(cells.index[order], geometry[order], geometry[order], space, order)
    cell = _cells_of(regions, places)
    counts = np.bincount(cell, minlength=len(regions)).astype(float)[:, None, None]
    present = np.ones(counts.shape, bool)
    data = ModelData(replace(parsed, offsets=()), regions, None, counts, counts, present)
    by_cell = np.lexsort((*places.T, cell))
    pattern = Pattern(places[by_cell], cell[by_cell])
    return Request(data, sources.open(frame), resolve(checked, data, sources.origins), notes, pattern)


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


def partition(
    window: VectorSource, nrows: int | None = None, ncols: int | None = None, resolution: float | None = None
) -> gpd.GeoDataFrame:
    """Cut a window into the cells of a grid, clipped to the window.

    Parameters
    ----------
    window : GeoDataFrame, geometry, path or mapping
        The polygons to cover. Where there are 2,000 or more, gaps between them that are below a millionth of a
        typical polygon's side are closed.
    nrows, ncols : int, optional
        The grid's rows and columns. One that is left out is 1.
    resolution : float, optional
        The side of a square cell in the CRS's units, in place of ``nrows`` and ``ncols``.

    Returns
    -------
    geopandas.GeoDataFrame
        The cells, row by row from the north-west. Those outside the window are left out, and the columns ``row`` and
        ``col`` say where the others lie.

    Examples
    --------
    >>> import shapely
    >>> import sdalgcp_dask as sda
    >>> triangle = shapely.Polygon([(0, 0), (2, 0), (0, 2)])
    >>> sda.partition(triangle, 2, 2).area.tolist()
    [0.5, 1.0, 0.5]
    """
    check_grid(nrows, ncols, resolution)
    polygons, space = _read_window(window, Notes())
    return _cut_window(merge_welded(polygons), space, nrows, ncols, resolution)


def _read_window(window: VectorSource, notes: Notes) -> tuple[np.ndarray, Space]:
    vector = read_vector(window, "the window")
    return read_polygons(vector, vector.table.frame.index, None, notes)


def _cut_window(
    window: shapely.Geometry, space: Space, nrows: int | None, ncols: int | None, resolution: float | None
) -> gpd.GeoDataFrame:
    check_grid(nrows, ncols, resolution)
    west, south, east, north = window.bounds
    if resolution is None:
        rows = int(nrows or 1)
        cols = int(ncols or 1)
    else:
        size = float(resolution)
        rows = _cells_across(north - south, size)
        cols = _cells_across(east - west, size)
        east = max(east, west + cols * size)
        south = min(south, north - rows * size)
    limits.require_at_most(rows * cols, limits.CELLS, "cells", "Use larger cells: resolution is in the CRS's units.")
    x_edges = np.linspace(west, east, cols + 1)
    y_edges = np.linspace(north, south, rows + 1)
    cells, row, col = clip_grid(window, x_edges, y_edges)
    return gpd.GeoDataFrame({"row": row, "col": col}, geometry=cells, crs=space.crs).rename_axis("cell")


def check_grid(nrows: int | None = None, ncols: int | None = None, resolution: float | None = None) -> None:
    """Refuse what is wrong whatever the window."""
    if (resolution is None) == (nrows is None and ncols is None):
        raise InputError("Give nrows and ncols, or else resolution.")
    if resolution is not None:
        positive_number(resolution, "resolution")
    for name, count in (("nrows", nrows), ("ncols", ncols)):
        if count is not None:
            whole_number(name, count, 1, limits.CELLS)


def _cells_across(length: float, size: float) -> int:
    # A length that is a multiple of the size, but for rounding, gets no extra cell.
    count = np.ceil(min(length / size, 1e18) - 1e-9)
    return max(int(count), 1)
