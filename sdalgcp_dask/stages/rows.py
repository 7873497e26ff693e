"""The design's rows and the exposures of the regions, and the check that the data can tell the terms apart."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.design import Design, fit_design
from sdalgcp_dask.inference.predictor import Events, Expansion, Predictor
from sdalgcp_dask.inputs.exposure import with_exposure
from sdalgcp_dask.inputs.histories import with_histories
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.stages.sizes import DESIGN_VALUE
from sdalgcp_dask.stages.stratum_rows import (
    stratum_record,
    stratum_terms,
    triangle_with_baselines,
    values_by_stratum,
    without_baselines,
)
from sdalgcp_dask.store.records import Record

_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Rows:
    data: ModelData
    log_exposure: Floats
    design: Design
    columns: Floats  # (n, T, p)
    known: Bools  # (n, T): rows with every column that the terms need
    strata: Record | None = None  # more arrays for the study's data


def make_rows(request: Request, data: ModelData, people: Floats | None, summaries: dict[str, LayerSummary]) -> Rows:
    if request.pattern is None:
        data, log_exposure = with_exposure(data, request.notes)
    else:
        exposure = data.regions.areas if people is None else people
        with np.errstate(divide="ignore"):
            log_exposure = np.log(exposure)[:, None]
        counts = np.where(exposure[:, None] > 0, data.low, np.nan)
        data = replace(data, low=counts, high=counts)
    data, has_history = with_histories(data, request.notes)
    given = {name: values[data.has_row] for name, values in data.columns.items()}
    strata = data.strata
    by_region = data.by_stratum().columns
    if strata is None:
        design = fit_design(data.formula, given, summaries, by_region)
    else:
        design = fit_design(data.formula, given | values_by_stratum(data, strata), summaries, by_region)
        design = without_baselines(design, strata)
    if request.spec.berkson and not design.is_linear_in(request.layers.monitors):
        raise InputError(
            f"The Berkson correction needs terms that are linear in {first_few(request.layers.monitors)}. "
            "Transform the observations before kriging, or set berkson=False."
        )
    shape = data.low.shape
    width = len(design.names)
    require_memory(DESIGN_VALUE * width * data.low.size, f"A design of {width} columns", "Use fewer terms or levels.")
    # A region with no row may have a level that no row has.
    keys = data.formula.keys
    values = {key: known_levels(design, name, data.columns[key]).ravel() for key, name in keys.items() if key in given}
    fixed = np.setdiff1d(np.arange(width), design.varying)
    if strata is not None:
        fixed = np.setdiff1d(fixed, stratum_terms(design, strata))
    columns = np.zeros((data.low.size, width))
    columns[:, fixed] = design.evaluate(values, fixed)
    columns = columns.reshape(*shape, width)
    known = np.asarray(np.isfinite(columns).all(axis=2))
    if (wrong := ~known & data.has_row & has_history).any():
        column = int(np.argmin(np.isfinite(columns[wrong][0])))
        raise InputError(f"The term {design.names[column]} is not finite in {wrong.sum():,} rows: {data.named(wrong)}.")
    for array in design.encode(values).values():
        known &= ~np.isnan(array).reshape(shape)
    known &= has_history
    columns = np.where(known[..., None], columns, 0)
    if strata is None:
        return Rows(data, log_exposure, design, columns, known)
    used = design.variables_of(stratum_terms(design, strata))
    variables = data.columns | strata.columns
    encoded = design.encode(
        {key: known_levels(design, name, variables[key]) for key, name in keys.items() if name in used}
    )
    record = stratum_record(data, strata, log_exposure, design, encoded)
    total = np.where(np.isnan(log_exposure).all(axis=2), np.nan, logsumexp(record["stratum_log_exposure"], axis=2))
    return Rows(data, total, design, columns, known, record)


def known_levels(design: Design, name: str, values: np.ndarray) -> np.ndarray:
    if name not in design.vocabulary or name in design.groupings:
        return values
    known = pd.Series(values.ravel(), dtype=object).isin(design.vocabulary[name]).to_numpy()
    return np.where(known.reshape(values.shape), values, np.array(None))


def require_full_rank(rows: Rows, expansion: Expansion | None, cells_with_events: Ints | None) -> None:
    design = rows.design
    seen = ~np.isnan(rows.data.low)
    free = np.setdiff1d(np.arange(len(design.names)), design.penalised)
    free = free if expansion else np.setdiff1d(free, design.varying)
    events = None
    if cells_with_events is not None:
        seen = seen & (cells_with_events == np.arange(len(seen)))[:, None]
        events = Events(np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
    elif (counts := np.count_nonzero(~np.isnan((rows.data.strata or rows.data).low))) < len(free):
        raise InputError(f"The formula has {len(design.names)} coefficients, but there are only {counts} counts.")
    predictor = Predictor(rows.columns, design.varying, expansion, events)
    origin = np.zeros(len(design.names))
    if rows.strata is None:
        _require_independent(predictor.triangle(origin, seen, free), [design.names[j] for j in free], "a count")
    else:
        free = free[free != design.names.index("Intercept")]
        triangle, baselines = triangle_with_baselines(rows.strata, predictor.at(origin)[1], free)
        _require_independent(triangle, [*baselines, *(design.names[j] for j in free)], "a stratum that has cases")


def _require_independent(triangle: Floats, names: list[str], evidence: str) -> None:
    sizes = np.hypot.reduce(triangle, axis=0, initial=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
        others = [names[k] for k in np.flatnonzero(shares > 1e-6 * sizes[j])]
        fault = f"collinear with {first_few(others, 8)}" if others else f"zero wherever there is {evidence}"
        raise InputError(f"The term {names[j]} is {fault}. Remove it.")
