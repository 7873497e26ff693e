"""From checked input to a study: the tiled stages in order, and the checks that need their results."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.expressions import STANDARDISERS, names_in, walk
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.inputs.exposure import require_cases, with_exposure
from sdalgcp_dask.inputs.population import check_reach
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.inputs.times import positions_of
from sdalgcp_dask.model.budget import Plan
from sdalgcp_dask.model.study import SITE, Study
from sdalgcp_dask.stages.events import store_events
from sdalgcp_dask.stages.integration_points import make_points
from sdalgcp_dask.stages.layer_values import Covariates, Sources, lay_covariates, summarise_layers
from sdalgcp_dask.stages.layers import store_layer
from sdalgcp_dask.stages.monitor_models import fit_kriging
from sdalgcp_dask.stages.pairs import make_layout, make_pairs
from sdalgcp_dask.stages.passes import Pass, Terms, keep_columns, make_pass
from sdalgcp_dask.stages.polygons import store_polygons
from sdalgcp_dask.stages.rows import Rows, known_levels, make_rows, require_full_rank
from sdalgcp_dask.stages.weights import weigh_by_population
from sdalgcp_dask.store.records import Record

_MOST_BORROWED = 0.05  # of a window, in cells that take their covariates from the nearest cell


def check_early(request: Request) -> int | None:
    """Whatever can be refused without a stage is refused before the store is touched.

    Returns the number of design columns, if it is known by then.
    """
    formula = request.data.formula
    layers = request.layers
    options = request.options
    if options.spatial and len(request.data.regions) < 2:
        raise InputError("A spatial field needs at least 2 regions. Use spatial=False.")
    require_cases(request.data)
    if layers.population is not None:
        check_reach(layers.population, request.data.regions, request.notes)
    names = (*layers.rasters, *layers.monitors)
    awaited = POPULATION if layers.population else None
    if awaited in formula.offset_variables:
        return None
    if awaited in formula.variables or any(_needs_summary(request, name) for name in names):
        with_exposure(request.data, request.notes)
        return None
    rows = make_rows(request, request.data, None, dict.fromkeys(names, LayerSummary(np.zeros(0))))
    require_full_rank(rows, None, None)
    return len(rows.design.names)


def prepare(runner: Runner, request: Request, plan: Plan, raster_keys: dict[str, str]) -> Study:
    data = request.data
    layers = request.layers
    options = request.options
    notes = request.notes
    polygons = store_polygons(runner, data.regions.rings, data.regions.space)
    target = plan.points_per_region
    stored = {
        raster.name: store_layer(runner, raster, plan.runs[raster.name], raster_keys[raster.name], notes)
        for raster in layers.all_rasters
    }
    population = stored.pop(POPULATION) if layers.population else None
    points = weighted = make_points(runner, polygons, target) if options.spatial or population else None
    people = by_area = None
    if population is not None and points is not None:
        found = weigh_by_population(
            runner, polygons, points, population, target, data.regions.ids, None if request.pattern else notes
        )
        people = found.totals
        weighted = found.points
        by_area = found.totals == 0
        data = replace(data, columns=data.columns | {POPULATION: np.broadcast_to(people[:, None], data.low.shape)})

    sources = Sources(
        stored, {name: fit_kriging(runner, each, notes) for name, each in layers.monitors.items()}, population
    )
    covariates = None
    summaries = {}
    if sources != Sources():
        resolve = population is not None or options.tilt_spatial
        covariates = lay_covariates(runner, polygons, sources, by_area, target, resolve)
        summaries = _summaries(runner, request, covariates)
    rows = make_rows(request, data, people, summaries)
    terms = None if covariates is None else _make_terms(runner, request, rows, covariates)
    donor: Ints = np.arange(polygons.count)
    expansion = None
    weight = ground_areas(data.regions.geometry, polygons.space)
    if terms is not None and len(rows.design.varying):
        first = make_pass(runner, terms, np.zeros(len(rows.design.varying)))
        donor = _check_coverage(request, first, terms)
        expansion = first.expansion
        weight = first.weight
    elif people is not None:
        weight = np.where(people > 0, people, weight)
    events = store_events(runner, request, rows.log_exposure, terms, donor) if request.pattern else None
    require_full_rank(rows, expansion, donor if events else None)

    pairs = None
    if options.spatial and weighted is not None:
        pairs = make_pairs(runner, weighted, make_layout(runner, weighted, plan.neighbours))
    arrays = {"low": rows.data.low, "high": rows.data.high, "log_exposure": rows.log_exposure, "known": rows.known}
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, SITE)
    positions = np.zeros(1) if data.times is None else positions_of(data.times)
    arrays |= {"columns": rows.columns, "donor": donor, "weight": weight, "positions": positions}
    dims |= {"columns": (*SITE, "term"), "donor": ("region",), "weight": ("region",), "positions": ("time",)}
    strata = rows.strata or Record({})
    stage = runner.keep("data", Record({**arrays, **strata.arrays}, strata.attrs, {**dims, **strata.dims}))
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


def _make_terms(runner: Runner, request: Request, rows: Rows, covariates: Covariates) -> Terms:
    design = rows.design
    data = rows.data
    variables = sorted(design.variables_of(design.varying) - set(design.layers))
    encoded = design.encode({name: known_levels(design, name, data.columns[name]) for name in variables})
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
    regions = request.data.regions
    donor = np.arange(len(first.weight))
    names = first_few(map(repr, terms.covariates.sources.rasters))
    empty = first.known == 0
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
