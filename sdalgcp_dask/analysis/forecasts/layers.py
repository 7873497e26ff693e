"""Rasters that come after the fit, and the covariates' term over each region's cells at new times."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.core.sources import NamedRasters, RasterSource
from sdalgcp_dask.errors import InputError, Notes, first_few, number, suggestion
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.inputs.layers.features import is_distance
from sdalgcp_dask.inputs.layers.rasters import named_sources, open_raster
from sdalgcp_dask.inputs.steps.matching import Timing, Wanted
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.stages.design.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.stages.layers.cubes import Cube, raster_key, store_raster
from sdalgcp_dask.stages.layers.distances import Distance
from sdalgcp_dask.stages.layers.rasters import Layer, touched_runs
from sdalgcp_dask.stages.layers.values import Sources, lay_covariates
from sdalgcp_dask.stages.regions.weights import people_totals, population_cells
from sdalgcp_dask.store.records import Record


def store_new_raster(
    fit: FitData, name: str, source: RasterSource, wanted: Wanted, notes: Notes
) -> Layer | Cube | Distance:
    runner = fit.runner
    wanted = replace(wanted, columns=tuple(fit.facts["reading"]["time"]))
    raster = open_raster(name, source, fit.frame, notes, wanted)
    sources = Sources() if fit.study.terms is None else fit.study.terms.covariates.sources
    if (fitted := sources.rasters.get(name) or sources.cubes.get(name)) is not None:
        raster.fill = raster.fill or fitted.fill
    check_workers(runner, [file.path for file in raster.files])
    runs = touched_runs(raster, fit.study.polygons.bounds())
    return store_raster(runner, raster, runs, raster_key(runner, raster, runs), notes)


def with_sources(fit: FitData, terms: Terms, sources: Sources) -> Terms:
    """The same terms over other sources. A raster on a new grid, or a new distance, cuts the regions again."""
    covariates = terms.covariates
    if sources.cutters <= covariates.sources.cutters:
        return replace(terms, covariates=replace(covariates, sources=sources))
    resolve = sources.population is not None
    study = fit.study
    laid = lay_covariates(fit.runner, study.polygons, sources, None, study.points_per_region, resolve)
    return replace(terms, covariates=replace(laid, by_area=covariates.by_area))


def has_any(rasters: NamedRasters | None) -> bool:
    return rasters is not None and (not isinstance(rasters, dict) or bool(rasters))


def term_at_times(
    fit: FitData, times: np.ndarray, columns: Floats, rasters: NamedRasters | None, notes: Notes
) -> tuple[Floats, Floats]:
    """The log-sum-exp at the estimates (n, H), and its gradient (n, H, q), at ascending times.

    ``columns`` (n, 1 or H, variables) follows the fit's own ``Terms.columns``. A step comes from ``rasters`` if that
    has it, and else from the stored cube. A time that lacks only its earlier history has NaN.
    """
    terms = fit.study.terms
    assert terms is not None
    given = _given_rasters(terms.covariates.sources, rasters)
    sources = _sources_at(fit, terms.covariates.sources, times, given, notes)
    is_served = _served_times(sources, times, notes)
    later = _terms_at(fit, terms, sources)
    later = replace(later, columns=keep_columns(fit.runner, list(terms.columns.shared().attrs["variables"]), columns))
    beta = fit.estimate.posterior.beta[terms.design.varying]
    found = make_pass(fit.runner, later, beta, with_ranges=bool(given))
    if (empty := ((found.known == 0) & is_served).any(axis=1)).any():
        raise InputError(
            f"At some new time, {empty.sum():,} regions have no cell with a value in the rasters: "
            f"{first_few(fit.ids[empty])}. Fill or extend them."
        )
    if (gaps := ((found.known < (1 - 1e-7) * found.weights) & (found.known > 0)).any(axis=1)).any():
        notes.add(
            f"At the new times, missing cells were filled from the other cells of their region in {gaps.sum():,} "
            f"regions: {first_few(fit.ids[gaps])}."
        )
    if given:
        fitted = make_pass(fit.runner, terms, beta, with_ranges=True).ranges
        for name, source in given.items():
            require_near_range(name, source, found.ranges[name], fitted[name])
    shape = len(found.known), len(times)
    expansion = found.expansion
    return np.broadcast_to(expansion.value, shape), np.broadcast_to(expansion.gradient, (*shape, len(expansion.beta)))


def require_near_range(name: str, source: RasterSource, new: tuple[float, float], fitted: tuple[float, float]) -> None:
    """A value that lies further from the fitted range than that is wide may be in other units."""
    low, high = fitted
    is_meant = is_distance(source) or (isinstance(source, dict) and source.get("as_is"))
    if max(low - new[0], new[1] - high) > high - low and not is_meant:
        raise InputError(
            f"The raster {name!r} was fitted from {number(low)} to {number(high)}, but now runs from {number(new[0])} "
            f"to {number(new[1])}, far outside that range. Check its units. If the values are meant, give it as "
            '{"path": ..., "as_is": true}.'
        )


def population_at_times(fit: FitData, times: np.ndarray) -> Floats:
    """Each region's total (n, H) from the stored cube of the population, with NaN where that has no step."""
    terms = fit.study.terms
    assert terms is not None
    sources = terms.covariates.sources
    assert sources.people is not None
    people = replace(sources.people, timing=sources.people.timing.at(times))
    cells = population_cells(fit.runner, fit.study.polygons, people.grid, fit.study.points_per_region)
    return np.where(people.has_step, people_totals(fit.runner, cells, people), np.nan)


def _terms_at(fit: FitData, terms: Terms, sources: Sources) -> Terms:
    """Where the population varies, a region with nobody at a new time is weighted by area."""
    terms = with_sources(fit, terms, sources)
    if sources.people is None:
        return terms
    by_area = people_totals(fit.runner, terms.covariates.cells, sources.people) == 0
    flags = fit.runner.keep("flags", Record({"by_area": by_area}))
    return replace(terms, covariates=replace(terms.covariates, by_area=flags))


def _sources_at(
    fit: FitData, sources: Sources, times: np.ndarray, given: dict[str, RasterSource], notes: Notes
) -> Sources:
    for name, layer in replace(sources, people=None).over_time.items():
        sources = sources.with_layer(name, replace(layer, timing=layer.timing.at(times)))
    if sources.people is not None:
        sources = replace(sources, people=replace(sources.people, timing=_latest(sources.people.timing.at(times))))
    for name, source in given.items():
        stored = sources.cubes.get(name)
        wanted = Wanted(times) if stored is None else Wanted(times, stored.timing.lags, like=stored.timing)
        new = store_new_raster(fit, name, source, wanted, notes)
        if stored is not None and not isinstance(new, Cube):
            raise InputError(
                f"The raster {name!r} varied in time in the fit, so the new one needs a dimension of times."
            )
        sources = sources.with_layer(name, replace(new, fallback=stored) if isinstance(new, Cube) else new)
    return sources


def _served_times(sources: Sources, times: np.ndarray, notes: Notes) -> Bools:
    """The times with a full history. As in a fit, a lack of the newest step is refused, and of older ones told."""
    is_served = np.ones(len(times), bool)
    for name, layer in sources.over_time.items():
        is_own = layer.has_step.all(axis=0)
        is_served &= is_own
        advice = f"Add the missing steps to rasters={{{name!r}: ...}}." if isinstance(layer, Cube) else "Fit again."
        if (absent := ~layer.has_step[0]).any():
            lag = layer.timing.lags[0]
            raise InputError(
                f"There is no step of {name!r}{f' at lag {lag}' if lag else ''} for "
                f"{first_few(map(time_label, times[absent]))}. {advice}"
            )
        if not is_own.all():
            short = (
                f"The forecast needs the {layer.timing.lags[-1]} steps of {name!r} before each time, but some are "
                f"lacking for {first_few(map(time_label, times[~is_own]))}."
            )
            if not is_served.any():
                raise InputError(f"{short} {advice}")
            notes.add(f"{short} Those times have no forecast. {advice}")
    return is_served


def _latest(timing: Timing) -> Timing:
    """Where the population has no step, its last one weights the cells."""
    last = len(timing.axis.starts) - 1
    return replace(timing, chosen=(tuple(last if step < 0 else step for step in timing.chosen[0]),))


def _given_rasters(sources: Sources, rasters: NamedRasters | None) -> dict[str, RasterSource]:
    given = named_sources(rasters, "rasters")
    known = [*sources.rasters, *sources.cubes]
    for name in () if isinstance(rasters, xr.Dataset) else given.keys() - set(known):
        raise InputError(f"The fit has no raster {name!r}.{suggestion(name, known)}")
    if given and given.keys().isdisjoint(known):
        raise InputError(f"None of {first_few(map(repr, given))} is a raster of the fit, which has {first_few(known)}.")
    return {name: given[name] for name in known if name in given}
