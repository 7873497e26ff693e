"""From checked input to a study: the tiled stages in order, and the checks that need their results."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.plan import Plan
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import lagged, names_in
from sdalgcp_dask.inputs.exposure import require_cases, with_exposure
from sdalgcp_dask.inputs.layers.population import check_reach
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.stages.design.passes import Pass, Terms, keep_columns, make_pass, store_events
from sdalgcp_dask.stages.design.rows import DesignRows, encode_columns, make_rows, require_full_rank, steady_values
from sdalgcp_dask.stages.layers.cubes import Cube, mean_population, store_raster
from sdalgcp_dask.stages.layers.kriging import fit_kriging, krige_steps
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.values import Covariates, Sources, lay_covariates, summarise_layers
from sdalgcp_dask.stages.regions.pairs import make_layout, make_pairs
from sdalgcp_dask.stages.regions.points import make_points
from sdalgcp_dask.stages.regions.polygons import store_polygons
from sdalgcp_dask.stages.regions.weights import people_totals, population_cells, weigh_by_population
from sdalgcp_dask.store.records import Record

_ADVICE = 'Extend the raster, leave them out, or take the nearest cell within 256: {"path": ..., "fill": "nearest"}.'
_MOST_BORROWED = 0.05  # of a window, in cells that take their covariates from the nearest cell


def check_early(request: Request) -> Design | None:
    """Whatever can be refused without a stage is refused before the store is touched.

    Returns the design, if it is known by then.
    """
    formula = request.data.formula
    layers = request.layers
    spec = request.spec
    if spec.spatial and len(request.data.regions) < 2:
        raise InputError("A spatial field needs at least 2 regions. Use spatial=False.")
    require_cases(request.data)
    data = _with_history(request)
    if spec.tilt_spatial and (in_time := layers.timings):
        raise InputError(
            f"tilt_spatial=True needs weights that are the same at all times, but {first_few(in_time)} varies in time."
        )
    if layers.population is not None:
        check_reach(layers.population, request.data.regions, request.notes)
    names = (*layers.rasters, *layers.monitors)
    awaited = POPULATION if layers.population else None
    if awaited in formula.offset_variables:
        return None
    if awaited in formula.variables or _needs_summaries(request, names):
        with_exposure(data, request.notes)
        return None
    rows = make_rows(request, data, None, dict.fromkeys(names, LayerSummary(np.zeros(0))))
    require_full_rank(rows, None, None)
    return rows.design


def prepare(runner: Runner, request: Request, plan: Plan, raster_keys: dict[str, str]) -> Study:
    data = _with_history(request)
    spec = request.spec
    polygons = store_polygons(runner, data.regions.rings, data.regions.space)
    target = plan.points_per_region
    sources = _store_sources(runner, request, plan, raster_keys)
    population = sources.population
    points = weighted = make_points(runner, polygons, target) if spec.spatial or population else None
    people = by_area = None
    if population is not None and points is not None:
        notes = None if request.pattern else request.notes
        totals, weighted = weigh_by_population(runner, polygons, points, population, target, data.regions.ids, notes)
        people = totals
        if sources.people is not None:
            totals = people_totals(runner, population_cells(runner, polygons, population.grid, target), sources.people)
        by_area = totals == 0
        totals = np.broadcast_to(totals.reshape(len(people), -1), data.site_shape)
        data = replace(data, columns=data.columns | {POPULATION: totals})

    covariates = None
    summaries = {}
    if sources != Sources():
        covariates = lay_covariates(runner, polygons, sources, by_area, target, population is not None)
        summaries = _summaries(runner, request, covariates)
    rows = make_rows(request, data, people, summaries)
    terms = None if covariates is None else _make_terms(runner, request, rows, covariates)
    donor: Ints = np.arange(polygons.count)
    expansion = None
    weights = data.regions.areas[:, None]
    if terms is not None and (len(rows.design.varying) or sources.people is not None):
        first = make_pass(runner, terms, np.zeros(len(rows.design.varying)))
        donor = check_coverage(request, first, sources, rows)
        expansion = first.filled(np.arange(polygons.count)) if len(rows.design.varying) else None
        weights = first.weights
        rows = replace(rows, known=rows.known & (first.known[donor] > 0))
    elif people is not None:
        weights = np.where(people[:, None] > 0, people[:, None], weights)
    weight = weights[:, 0] if sources.people is None else weights.mean(axis=1)
    events = store_events(runner, request, rows.log_exposure, terms, donor) if request.pattern else None
    require_full_rank(rows, expansion, donor if events else None)

    pairs = None
    if spec.spatial and weighted is not None:
        pairs = make_pairs(runner, weighted, make_layout(runner, weighted, plan.neighbours))
    low, high = rows.data.site_counts
    arrays = {"low": low, "high": high, "log_exposure": rows.log_exposure, "known": rows.known}
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, SITE)
    arrays |= {"columns": rows.columns, "donor": donor, "weight": weight, "positions": data.positions}
    dims |= {"columns": (*SITE, "term"), "donor": ("region",), "weight": ("region",), "positions": ("time",)}
    if sources.people is not None:
        arrays["weights"] = weights
        dims["weights"] = SITE
    if rows.groups.size:
        arrays["groups"] = rows.groups
        dims["groups"] = (*SITE, "group")
    strata = rows.strata
    stage = runner.keep("data", Record({**arrays, **strata.arrays}, strata.attrs, {**dims, **strata.dims}))
    return Study(spec, rows.design, polygons, stage, target, points, pairs, terms, events)


def _with_history(request: Request) -> ModelData:
    """The data without the rows for which some layer lacks an earlier step."""
    data = request.data
    served = {name: each.is_served for name, each in request.layers.timings.items() if not each.is_served.all()}
    if not served or data.times is None:
        return data
    lost = ~np.all(list(served.values()), axis=0)[:, None]
    if (counted := lost & data.seen).any():
        times = data.times[counted.any(axis=(0, 2))]
        request.notes.add(
            f"{counted.sum():,} counts lack a full history of {first_few(map(repr, served))}, and are left out: those "
            f"of {first_few(map(time_label, times), 6)}. Earlier steps would serve as their history."
        )
    data = replace(data.without_counts(lost), has_row=data.has_row & ~lost)
    require_cases(data)
    return data


def _store_sources(runner: Runner, request: Request, plan: Plan, raster_keys: dict[str, str]) -> Sources:
    notes = request.notes
    sources = Sources()
    for raster in request.layers.all_rasters:
        layer = store_raster(runner, raster, plan.runs[raster.name], raster_keys[raster.name], notes)
        if not raster.is_population:
            sources = sources.with_layer(raster.name, layer)
        elif isinstance(layer, Cube):
            sources = replace(sources, population=mean_population(runner, layer), people=layer)
        elif isinstance(layer, Layer):
            sources = replace(sources, population=layer)
    for name, monitors in request.layers.monitors.items():
        krige = fit_kriging if monitors.timing is None else krige_steps
        sources = sources.with_layer(name, krige(runner, monitors, notes))
    return sources


def _needs_summaries(request: Request, names: Iterable[str]) -> bool:
    return any(use.learns_from_values for name in names for use in request.data.formula.uses_of(name))


def _summaries(runner: Runner, request: Request, covariates: Covariates) -> dict[str, LayerSummary]:
    names = covariates.sources.names
    if not _needs_summaries(request, names):
        return dict.fromkeys(names, LayerSummary(np.zeros(0)))
    categorical = names_in(*(factor.tree for factor in request.data.formula.factors if factor.kind == "C"))
    return summarise_layers(runner, covariates, [name for name in names if name in categorical])


def _make_terms(runner: Runner, request: Request, rows: DesignRows, covariates: Covariates) -> Terms:
    design = rows.design
    data = rows.data
    variables = sorted(lagged(name, lag) for name, lag in design.inputs_of(design.varying) if name not in design.layers)
    columns = list(encode_columns(design, data, variables).values())
    values = np.stack(columns, axis=2) if variables else np.zeros((*data.site_shape, 0))
    if (usual := steady_values(values)) is not None:
        values = usual[:, None]
    elif request.spec.tilt_spatial:
        raise InputError(
            f"tilt_spatial=True needs weights that are the same at all times, but a layer interacts with "
            f"{first_few(variables)}, which varies in time."
        )
    return Terms(covariates, design, request.spec.berkson, keep_columns(runner, variables, values))


def check_coverage(request: Request, first: Pass, sources: Sources, rows: DesignRows) -> Ints:
    """Report the missing cells. Returns the region whose covariates each region takes: nearly always its own."""
    data = rows.data
    regions = data.regions
    donor = np.arange(len(regions))
    names = first_few(map(repr, [*sources.rasters, *sources.cubes]))
    rasters = f"{'all of ' if ',' in names else ''}the raster {names}"
    used = np.any(data.seen, axis=2) if sources.over_time else np.ones((len(regions), 1), bool)
    weight = first.weights[:, : used.shape[1]] * used
    known = first.known[:, : used.shape[1]] * used
    lost = (known == 0) & used
    if sources.over_time and lost.any():
        raise InputError(
            f"{lost.sum():,} counts have no cell with a value in {rasters}, at their time or one of its lags: "
            f"{data.named(lost)}. {_ADVICE}"
        )
    if (empty := lost[:, 0]).any():
        # The cells of a point pattern are ours, not the user's, and one on the window's edge may be a sliver.
        if request.pattern is None or weight[empty].sum() > _MOST_BORROWED * weight.sum():
            kind = "regions" if request.pattern is None else "cells of the window"
            raise InputError(
                f"{empty.sum():,} {kind} have no cell with a value in {rasters}: {first_few(regions.ids[empty])}. "
                f"{_ADVICE}"
            )
        centres = regions.space.box_centres(regions.rings.bounds)
        donor[empty] = donor[~empty][KDTree(centres[~empty]).query(centres[empty])[1]]
    share = (1 - np.divide(known, weight, out=np.ones_like(known), where=used)).max(axis=1)
    if (gaps := share > 1e-7).any():
        request.notes.add(
            f"Missing cells of {names} were filled from the other cells of their region in {gaps.sum():,} regions: "
            f"{100 * (1 - known.sum() / weight.sum()):.2g}% of all weight, and at most "
            f"{100 * share.max():.3g}% of one region's ({regions.ids[int(share.argmax())]})."
        )
    return donor
