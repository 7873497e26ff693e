"""The design's rows and the exposures of the regions, and the check that the data can tell the terms apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.coding import UNSEEN, LayerSummary
from sdalgcp_dask.formula.design import Design, fit_design
from sdalgcp_dask.formula.expressions import lagged, names_in
from sdalgcp_dask.inference.predictor import Events, Expansion, Predictor
from sdalgcp_dask.inputs.exposure import with_exposure
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.times.histories import with_histories
from sdalgcp_dask.solvers.choice import DESIGN_VALUE
from sdalgcp_dask.store.records import Record

CELL = ("region", "time", "stratum")
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class DesignRows:
    data: ModelData
    log_exposure: Floats  # (n, T), of all strata together
    design: Design
    columns: Floats  # (n, T, p)
    known: Bools  # (n, T): rows with every column that the terms need
    strata: Record  # more arrays for the study's data, which stores none if there are no strata
    groups: Ints  # (n, T, groups): the level of each site in the large groups


def make_rows(request: Request, data: ModelData, people: Floats | None, layers: dict[str, LayerSummary]) -> DesignRows:
    has_row = data.has_row.any(axis=2)
    if request.pattern is None:
        data, log_exposure = with_exposure(data, request.notes)
    else:
        exposure = (data.regions.areas if people is None else people)[:, None, None]
        with np.errstate(divide="ignore"):
            log_exposure = np.log(exposure)
        data = data.without_counts(~(exposure > 0))
    data, has_history = with_histories(data, request.notes)
    given = {name: values[has_row] for name, values in data.columns.items()}
    design = fit_design(data.formula, given | _values_by_stratum(data), layers, data.cell_columns)
    if data.strata.names:
        design = _without_baselines(design, data)
    if request.spec.berkson and not design.is_linear_in(request.layers.monitors):
        raise InputError(
            f"The Berkson correction needs terms that are linear in {first_few(request.layers.monitors)}. "
            "Transform the observations before kriging, or set berkson=False."
        )
    shape = data.site_shape
    width = len(design.names)
    require_memory(DESIGN_VALUE * width * prod(shape), f"A design of {width} columns", "Use fewer terms or levels.")
    values = {key: each.ravel() for key, each in encode_columns(design, data, given.keys() & data.formula.keys).items()}
    terms = _stratum_terms(design, data)
    fixed = np.setdiff1d(np.arange(width), [*design.varying, *terms])
    columns = np.zeros((prod(shape), width))
    columns[:, fixed] = design.evaluate(values, fixed)
    columns = columns.reshape(*shape, width)
    known = np.asarray(np.isfinite(columns).all(axis=2))
    if (wrong := ~known & has_row & has_history).any():
        column = int(np.argmin(np.isfinite(columns[wrong][0])))
        raise InputError(f"The term {design.names[column]} is not finite in {wrong.sum():,} rows: {data.named(wrong)}.")
    for array in values.values():
        known &= ~np.isnan(array).reshape(shape)
    known &= has_history
    columns = np.where(known[..., None], columns, 0)
    groups = _group_codes(design, data, terms)
    if not data.strata.names:
        return DesignRows(data, log_exposure[..., 0], design, columns, known, Record({}), groups)
    record = _stratum_record(data, log_exposure, design, terms)
    total = np.where(np.isnan(log_exposure).all(axis=2), np.nan, logsumexp(record["stratum_log_exposure"], axis=2))
    return DesignRows(data, total, design, columns, known, record, groups)


def _group_codes(design: Design, data: ModelData, by_stratum: Ints) -> Ints:
    """A site with no level takes its region's nearest in time, or else one that no other region has."""
    for slope in design.local_slopes:
        if design.names.count(slope.column) == 0 or design.names.index(slope.column) in by_stratum:
            raise InputError(f"The slope of {slope.column} cannot vary by region, since it differs between the strata.")
        if design.variables_of([design.names.index(slope.column)]) & set(data.formula.past_counts):
            raise InputError(f"The slope of {slope.column} cannot vary by region, since forecasts feed on that term.")
    found = [np.zeros((*data.site_shape, 0), int)]
    for coding in design.large_codings:
        names = [name for name, _ in coding.inputs]
        if not data.stratum_columns.keys().isdisjoint(names):
            raise InputError(
                f"{coding.label} has {len(coding.parts):,} levels, and so many must be the same in all the strata of a "
                "region. Use a coarser group."
            )
        codes = pd.DataFrame(coding.group_codes(encode_columns(design, data, names)))
        codes = codes.where(codes != UNSEEN).ffill(axis=1).bfill(axis=1).to_numpy()
        found.append(np.where(np.isnan(codes), len(coding.parts) + np.arange(len(codes))[:, None], codes)[..., None])
    return np.concatenate(found, axis=2).astype(np.int32)


def encode_columns(design: Design, data: ModelData, keys: Iterable[str]) -> dict[str, Floats]:
    """These columns as the design's numbers. A region with no row may have a level that no row has, which is NaN."""
    names = data.formula.keys
    given = data.columns | data.stratum_columns
    return design.encode({key: _known_levels(design, names.get(key, key), given[key]) for key in keys})


def _known_levels(design: Design, name: str, values: np.ndarray) -> np.ndarray:
    if name not in design.vocabulary or name in design.groupings:
        return values
    known = pd.Series(values.ravel(), dtype=object).isin(design.vocabulary[name]).to_numpy()
    return np.where(known.reshape(values.shape), values, np.array(None))


def steady_values(values: Floats) -> Floats | None:
    """Each region's one value, from (n, T, ...) with NaN where there is none. None if any region has two."""
    usual: Floats = np.fmax.reduce(values, axis=1)
    return usual if (np.isnan(values) | (values == usual[:, None])).all() else None


def _values_by_stratum(data: ModelData) -> dict[str, np.ndarray]:
    """At each row of the table: the variables that differ by stratum, and those that share a factor with one."""
    groups = [set(names_in(factor.tree)) for factor in data.formula.factors]
    names = set(data.stratum_columns).intersection(data.formula.variables)
    while linked := [group for group in groups if group & names and group - names]:
        names = names.union(*linked)
    names |= {key for key, name in data.formula.keys.items() if name in names}
    return {name: values[data.has_row] for name, values in data.cell_columns.items() if name in names}


def _without_baselines(design: Design, data: ModelData) -> Design:
    """Without the columns that depend on the stratum alone, since each stratum has a baseline of its own."""
    if "Intercept" not in design.names:
        raise InputError("The strata's baselines are relative to the intercept, so the formula needs one.")
    own = {name for name, values in data.stratum_columns.items() if values.shape[:2] == (1, 1)}
    absorbed = {name for j, name in enumerate(design.names) if set() < design.variables_of([j]) <= own}
    for penalty in design.penalties:
        if absorbed.intersection(penalty.columns):
            raise InputError(
                f"Each stratum has a baseline of its own, which leaves nothing for {penalty.name} to describe. "
                "Remove that term."
            )
    return design.only([j for j, name in enumerate(design.names) if name not in absorbed])


def _stratum_terms(design: Design, data: ModelData) -> Ints:
    """The columns that differ between the strata of a region."""
    terms = design.columns_using(data.stratum_columns)
    if (mixed := np.intersect1d(terms, design.varying)).size:
        raise InputError(
            f"The term {design.names[mixed[0]]} lets a raster or kriged covariate act differently in each stratum, "
            "but the strata share one intensity inside a region. Use the covariate's regional mean as a column, or "
            "fit each stratum apart with sda.fit_each."
        )
    return terms


def _stratum_record(data: ModelData, log_exposure: Floats, design: Design, terms: Ints) -> Record:
    """The strata's arrays for the study. ``terms`` are the columns that differ between them."""
    shape = data.low.shape
    columns: Floats = np.zeros((*shape, 0))
    if terms.size:
        what = f"A design of {terms.size} columns that differ by stratum"
        require_memory(DESIGN_VALUE * terms.size * data.low.size, what, "Use fewer interactions or strata.")
        inputs = encode_columns(design, data, [lagged(*each) for each in design.inputs_of(terms)])
        values = {key: np.broadcast_to(np.atleast_3d(array), shape).ravel() for key, array in inputs.items()}
        columns = design.evaluate(values, terms).reshape(*shape, -1)
    known = np.all(np.isfinite(columns), axis=3)
    if (wrong := ~known & data.seen).any():
        name = design.names[terms[np.argmin(np.isfinite(columns[wrong][0]))]]
        raise InputError(f"The term {name} is not finite in {wrong.sum():,} rows: {data.named(wrong)}.")
    arrays = {
        "stratum_low": data.low,
        "stratum_high": data.high,
        "stratum_log_exposure": np.where(known & ~np.isnan(log_exposure), log_exposure, -np.inf),
        "stratum_known": known,
    }
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, CELL)
    arrays |= {"stratum_columns": np.where(known[..., None], columns, 0), "stratum_terms": terms}
    dims |= {"stratum_columns": (*CELL, "stratum_term"), "stratum_terms": ("stratum_term",)}
    attrs = {"strata": list(data.strata.names), "stratum_labels": list(map(list, data.strata.labels))}
    return Record(arrays, attrs, dims)


def require_full_rank(rows: DesignRows, expansion: Expansion | None, cells_with_events: Ints | None) -> None:
    design = rows.design
    seen = np.any(rows.data.seen, axis=2)
    free = np.setdiff1d(np.arange(len(design.names)), design.penalised)
    free = free if expansion else np.setdiff1d(free, design.varying)
    events = None
    if cells_with_events is not None:
        seen = seen & (cells_with_events == np.arange(len(seen)))[:, None]
        events = Events(np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
    elif (counts := np.count_nonzero(rows.data.seen)) < len(free):
        raise InputError(f"The formula has {len(design.names)} coefficients, but there are only {counts} counts.")
    predictor = Predictor(rows.columns, design.varying, expansion, events)
    triangle, baselines, free = design_triangle(design, predictor, rows.strata, seen, free)
    names = [*baselines, *(design.names[j] for j in free)]
    evidence = "a stratum that has cases" if rows.data.strata.names else "a count"
    sizes = np.hypot.reduce(triangle, axis=0, initial=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
        others = [names[k] for k in np.flatnonzero(shares > 1e-6 * sizes[j])]
        fault = f"collinear with {first_few(others, 8)}" if others else f"zero wherever there is {evidence}"
        raise InputError(f"The term {names[j]} is {fault}. Remove it.")


def design_triangle(
    design: Design, predictor: Predictor, strata: Record, sites: Bools, free: Ints
) -> tuple[Floats, list[str], Ints]:
    """``R`` of the QR factors at these ``sites``, with its columns: any baselines' names, then those of ``free``.

    The baselines take the intercept's place. A stratum with no cases says nothing of the terms, and is left out.
    """
    origin = np.zeros(len(design.names))
    if not strata.attrs.get("strata"):
        return predictor.triangle(origin, sites, free), [], free
    free = free[free != design.names.index("Intercept")]
    jacobian = predictor.at(origin)[1]
    seen: Bools = ~np.isnan(strata["stratum_low"])
    informative = np.flatnonzero((strata["stratum_low"] > 0).any(axis=(0, 1)))
    width = len(informative) + len(free)
    blocks = [np.zeros((width, width))]
    for position, stratum in enumerate(informative):
        rows = jacobian[seen[..., stratum]]
        rows[:, strata["stratum_terms"]] = strata["stratum_columns"][:, :, stratum][seen[..., stratum]]
        own = np.asarray(np.linalg.qr(np.column_stack([np.ones(len(rows)), rows[:, free]]), mode="r"))
        blocks.append(np.column_stack([np.outer(own[:, 0], np.arange(len(informative)) == position), own[:, 1:]]))
    labels = strata.attrs["stratum_labels"]
    names = [f"the baseline of {first_few(labels[stratum])}" for stratum in informative]
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r")), names, free
