"""From checked input to a study: the tiled stages in order, and the checks that need their results."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.inference.predictor import Events, Expansion, Predictor
from sdalgcp_dask.inputs.coding import LayerSummary
from sdalgcp_dask.inputs.design import Design, fit_design
from sdalgcp_dask.inputs.expressions import STANDARDISERS, names_in, walk
from sdalgcp_dask.inputs.model_data import ModelData, require_cases, with_exposure
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.inputs.times import positions_of
from sdalgcp_dask.pipeline.budget import Plan, require_memory
from sdalgcp_dask.pipeline.covariates import Covariates, Sources, lay_covariates, summarise_layers
from sdalgcp_dask.pipeline.events import store_events
from sdalgcp_dask.pipeline.kriging import fit_kriging
from sdalgcp_dask.pipeline.layers import Run, store_layer
from sdalgcp_dask.pipeline.pairs import make_layout, make_pairs
from sdalgcp_dask.pipeline.passes import Pass, Terms, keep_columns, make_pass
from sdalgcp_dask.pipeline.points import make_points
from sdalgcp_dask.pipeline.polygons import store_polygons
from sdalgcp_dask.pipeline.records import Record
from sdalgcp_dask.pipeline.runner import Runner
from sdalgcp_dask.pipeline.study import Study
from sdalgcp_dask.pipeline.weights import weigh_by_population

_COLLINEAR = 1e-10
_MOST_BORROWED = 0.05  # of a window, in cells that take their covariates from the nearest cell
_SITE = ("region", "time")

RasterKeys = dict[str, tuple[tuple[Run, ...], str]]


@dataclass(frozen=True)
class _Rows:
    data: ModelData
    log_exposure: Floats
    design: Design
    columns: Floats  # (n, T, p)
    known: Bools  # (n, T): rows with every column that the terms need


def check_early(request: Request) -> None:
    """Whatever can be refused without a stage is refused before the store is touched."""
    formula, layers, options = request.data.formula, request.layers, request.options
    if options.spatial and len(request.data.regions) < 2:
        raise InputError("A spatial field needs at least 2 regions. Use spatial=False.")
    require_cases(request.data)
    names, awaited = (*layers.rasters, *layers.monitors), POPULATION if layers.population else None
    if awaited in formula.offset_variables:
        return
    if awaited in formula.variables or any(_needs_summary(request, name) for name in names):
        with_exposure(request.data, request.notes)
        return
    rows = _make_rows(request, request.data, None, dict.fromkeys(names, LayerSummary(np.zeros(0))))
    _require_full_rank(rows, None, None)


def prepare(runner: Runner, request: Request, plan: Plan, keys: RasterKeys) -> Study:
    data, layers, options, notes = request.data, request.layers, request.options, request.notes
    polygons, target = store_polygons(runner, data.regions.rings, data.regions.space), plan.points_per_region
    stored = {raster.name: store_layer(runner, raster, *keys[raster.name], notes) for raster in layers.all_rasters}
    population = stored.pop(POPULATION) if layers.population else None
    points = weighted = make_points(runner, polygons, target) if options.spatial or population else None
    people = by_area = None
    if population is not None and points is not None:
        found = weigh_by_population(
            runner, polygons, points, population, target, data.regions.ids, None if request.pattern else notes
        )
        people, weighted, by_area = found.totals, found.points, found.totals == 0
        data = replace(data, columns=data.columns | {POPULATION: np.broadcast_to(people[:, None], data.low.shape)})

    sources = Sources(
        stored, {name: fit_kriging(runner, each, notes) for name, each in layers.monitors.items()}, population
    )
    covariates, summaries = None, {}
    if sources != Sources():
        resolve = population is not None or options.tilt_spatial
        covariates = lay_covariates(runner, polygons, sources, by_area, target, resolve)
        summaries = _summaries(runner, request, covariates)
    rows = _make_rows(request, data, people, summaries)
    terms = None if covariates is None else _make_terms(runner, request, rows, covariates)
    donor: Ints = np.arange(polygons.count)
    expansion, weight = None, ground_areas(data.regions.geometry, polygons.space)
    if terms is not None and len(rows.design.varying):
        first = make_pass(runner, terms, np.zeros(len(rows.design.varying)))
        donor, expansion, weight = _check_coverage(request, first, terms), first.expansion, first.weight
    elif people is not None:
        weight = np.where(people > 0, people, weight)
    events = store_events(runner, request, rows.log_exposure, terms, donor) if request.pattern else None
    _require_full_rank(rows, expansion, donor if events else None)

    pairs = None
    if options.spatial and weighted is not None:
        pairs = make_pairs(runner, weighted, make_layout(runner, weighted, plan.neighbours))
    arrays = {"low": rows.data.low, "high": rows.data.high, "log_exposure": rows.log_exposure, "known": rows.known}
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, _SITE)
    positions = np.zeros(1) if data.times is None else positions_of(data.times)
    arrays |= {"columns": rows.columns, "donor": donor, "weight": weight, "positions": positions}
    dims |= {"columns": (*_SITE, "term"), "donor": ("region",), "weight": ("region",), "positions": ("time",)}
    stage = runner.keep("data", Record(arrays, {}, dims))
    return Study(options, rows.design, polygons, stage, target, points, pairs, terms, events)


def _needs_summary(request: Request, name: str) -> bool:
    uses = request.data.formula.uses_of(name)
    return any(use.kind != "plain" or any(node[0] in STANDARDISERS for node in walk(use.tree)) for use in uses)


def _summaries(runner: Runner, request: Request, covariates: Covariates) -> dict[str, LayerSummary]:
    names = [*covariates.sources.rasters, *covariates.kriged]
    if not any(_needs_summary(request, name) for name in names):
        return dict.fromkeys(names, LayerSummary(np.zeros(0)))
    categorical = names_in(*(factor.tree for factor in request.data.formula.factors if factor.kind == "C"))
    return summarise_layers(runner, covariates, [name for name in names if name in categorical])


def _make_rows(request: Request, data: ModelData, people: Floats | None, summaries: dict[str, LayerSummary]) -> _Rows:
    if request.pattern is None:
        data, log_exposure = with_exposure(data, request.notes)
    else:
        exposure = ground_areas(data.regions.geometry, data.regions.space) if people is None else people
        with np.errstate(divide="ignore"):
            log_exposure = np.log(exposure)[:, None]
        counts = np.where(exposure[:, None] > 0, data.low, np.nan)
        data = replace(data, low=counts, high=counts)
    given = {name: values[data.has_row] for name, values in data.columns.items()}
    design = fit_design(data.formula, given, summaries)
    if request.options.berkson and not design.is_linear_in(request.layers.monitors):
        raise InputError(
            f"The Berkson correction needs terms that are linear in {first_few(request.layers.monitors)}. "
            "Transform the observations before kriging, or set berkson=False."
        )
    shape, width = data.low.shape, len(design.names)
    require_memory(130 * width * data.low.size, f"A design of {width} columns", "Use fewer terms or levels.")
    # A region with no row may have a level that no row has.
    values = {
        name: _known_levels(design, name, data.columns[name]).ravel()
        for name in data.formula.variables
        if name in given
    }
    fixed = np.setdiff1d(np.arange(width), design.varying)
    columns = np.zeros((data.low.size, width))
    columns[:, fixed] = design.evaluate(values, fixed)
    columns = columns.reshape(*shape, width)
    known = np.asarray(np.isfinite(columns).all(axis=2))
    if (wrong := ~known & data.has_row).any():
        column = int(np.argmin(np.isfinite(columns[wrong][0])))
        raise InputError(f"The term {design.names[column]} is not finite in {wrong.sum():,} rows: {data.named(wrong)}.")
    for array in design.encode(values).values():
        known &= ~np.isnan(array).reshape(shape)
    return _Rows(data, log_exposure, design, np.where(known[..., None], columns, 0), known)


def _known_levels(design: Design, name: str, values: np.ndarray) -> np.ndarray:
    if name not in design.vocabulary:
        return values
    levels = set(design.vocabulary[name])
    return np.array([value if value in levels else None for value in values.flat], dtype=object).reshape(values.shape)


def _make_terms(runner: Runner, request: Request, rows: _Rows, covariates: Covariates) -> Terms:
    design, data = rows.design, rows.data
    variables = sorted(design.variables_of(design.varying) - set(design.layers))
    encoded = design.encode({name: _known_levels(design, name, data.columns[name]) for name in variables})
    values = np.stack(list(encoded.values()), axis=2) if variables else np.zeros((*data.low.shape, 0))
    usual = np.fmax.reduce(values, axis=1, keepdims=True)
    if (np.isnan(values) | (values == usual)).all():
        values = usual
    elif request.options.tilt_spatial:
        raise InputError(
            f"tilt_spatial=True needs weights that are the same at all times, but a layer interacts with "
            f"{first_few(variables)}, which varies in time."
        )
    return Terms(covariates, design, request.options.berkson, keep_columns(runner, variables, values))


def _check_coverage(request: Request, first: Pass, terms: Terms) -> Ints:
    """Report the missing cells. Returns the region whose covariates each region takes: nearly always its own."""
    regions, donor = request.data.regions, np.arange(len(first.weight))
    names, empty = first_few(map(repr, terms.covariates.sources.rasters)), first.known == 0
    if empty.any():
        # The cells of a point pattern are ours, not the user's, and one on the window's edge may be a sliver.
        if request.pattern is None or first.weight[empty].sum() > _MOST_BORROWED * first.weight.sum():
            kind = "regions" if request.pattern is None else "cells of the window"
            raise InputError(
                f"{empty.sum():,} {kind} have no cell with a value in {'all of ' if ',' in names else ''}the raster "
                f"{names}: {first_few(regions.ids[empty])}. Fill or extend the raster, or leave them out."
            )
        centres = regions.space.box_centres(regions.rings.bounds)
        donor[empty] = donor[~empty][KDTree(centres[~empty]).query(centres[empty])[1]]
    share = 1 - first.known / first.weight
    if (gaps := share > 1e-7).any():
        request.notes.add(
            f"Missing cells of {names} were filled from the other cells of their region in {gaps.sum():,} regions: "
            f"{100 * (1 - first.known.sum() / first.weight.sum()):.2g}% of all weight, and at most "
            f"{100 * share.max():.3g}% of one region's ({regions.ids[int(share.argmax())]})."
        )
    return donor


def _require_full_rank(rows: _Rows, expansion: Expansion | None, cells_with_events: Ints | None) -> None:
    design, seen = rows.design, ~np.isnan(rows.data.low)
    free = np.arange(len(design.names))
    free, events = free if expansion else np.setdiff1d(free, design.varying), None
    if expansion is not None:
        parts = (np.nan_to_num(part) for part in (expansion.value, expansion.gradient, expansion.hessian))
        expansion = Expansion(expansion.beta, *parts)
    if cells_with_events is not None:
        seen = seen & (cells_with_events == np.arange(len(seen)))[:, None]
        events = Events(np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
    elif seen.sum() < len(free):
        raise InputError(f"The formula has {len(design.names)} coefficients, but there are only {seen.sum()} counts.")
    triangle = Predictor(rows.columns, design.varying, expansion, events).triangle(
        np.zeros(len(design.names)), seen, free
    )
    sizes = np.hypot.reduce(triangle, axis=0, initial=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
        others = [design.names[k] for k in free[:j][shares > 1e-6 * sizes[j]]]
        fault = f"collinear with {first_few(others, 8)}" if others else "zero wherever there is a count"
        raise InputError(f"The term {design.names[free[j]]} is {fault}. Remove it.")
