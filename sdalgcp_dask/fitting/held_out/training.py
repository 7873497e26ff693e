"""The study that a validation fits: some of another's times, without the counts that are held out.

It shares the polygons, points, pairs and cells of the whole. Its own arrays stay in the task's memory.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.coding import Coding, FactorFitter, LayerSummary
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import lagged, names_in
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.inputs.times.histories import earlier_values
from sdalgcp_dask.posterior.study import Study, without_counts
from sdalgcp_dask.stages.design.passes import Terms, keep_columns
from sdalgcp_dask.stages.design.rows import design_triangle
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.kriging import KrigedSteps
from sdalgcp_dask.stages.layers.values import summarise_layers
from sdalgcp_dask.store.records import Record, as_labels

_Timed = TypeVar("_Timed", Cube, KrigedSteps)
_COLLINEAR = 1e-9
_UNSEEN = 1e-6  # the part of a row, in units of its columns' sizes, that no fitted row has


def at_times(runner: Runner, study: Study, times: slice) -> Study:
    cut = study.with_data(study.data.at_times(times))
    return cut if study.terms is None else replace(cut, terms=terms_at_times(runner, study.terms, times))


def terms_at_times(runner: Runner, terms: Terms, times: slice) -> Terms:
    def cut(layer: _Timed) -> _Timed:
        chosen = tuple(steps[times] for steps in layer.timing.chosen)
        return replace(layer, timing=replace(layer.timing, chosen=chosen))

    covariates = terms.covariates
    sources = covariates.sources
    cubes = {name: cut(cube) for name, cube in sources.cubes.items()}
    kriged_steps = {name: cut(each) for name, each in sources.kriged_steps.items()}
    sources = replace(sources, cubes=cubes, kriged_steps=kriged_steps)
    if sources.people is not None and covariates.by_area is not None:
        sources = replace(sources, people=cut(sources.people))
        flags = Record({"by_area": covariates.by_area.shared()["by_area"][:, times]})
        covariates = replace(covariates, by_area=runner.keep("flags", flags))
    columns = terms.columns.shared()
    if columns["values"].shape[1] > 1:
        kept = keep_columns(runner, list(columns.attrs["variables"]), columns["values"][:, times])
        terms = replace(terms, columns=kept)
    return replace(terms, covariates=replace(covariates, sources=sources))


def with_design(study: Study, design: Design) -> Study:
    return replace(study, design=design, terms=study.terms and replace(study.terms, design=design))


def without_columns(study: Study, dropped: Ints | list[int]) -> Study:
    data = study.data
    kept = np.setdiff1d(np.arange(len(study.design.names)), dropped)
    stays = np.isin(data.strata.terms, kept)
    terms = np.searchsorted(kept, data.strata.terms[stays])
    record = data.with_columns(data.columns[..., kept], data.strata.columns[..., stays], terms)
    return with_design(study.with_data(record), study.design.only(kept))


def identified(runner: Runner, study: Study, held: Bools, notes: Notes) -> tuple[Study, Bools]:
    """Without the counts that are ``held``, and without the columns that the others say nothing of.

    Also returns the held sites (n, T) that need none of those columns, and so can be predicted.
    """
    training = without_counts(study, held)
    data = training.data
    design = study.design
    if not (data.low > 0).any():
        raise InputError("The counts that are left have no cases.")
    expansion = training.expansion(runner, np.zeros(len(design.varying))) if len(design.varying) else None
    predictor = Predictor(data.columns, design.varying, expansion)
    free = np.setdiff1d(np.arange(len(design.names)), design.penalised)
    triangle, names, free = design_triangle(design, predictor, data.record, data.seen, free)
    baselines = len(names)
    origin = np.zeros(len(design.names))
    jacobian = predictor.at(origin)[1]
    predictable = held.copy()
    dropped = []
    for place, direction in _null_directions(triangle).items():
        column = int(free[place - baselines])
        if column in design.varying:
            raise InputError(f"The counts that are left say nothing of the term {design.names[column]}.")
        beta = np.zeros(len(origin))
        beta[free] = direction[baselines:]
        predictable &= ~_moved_by(training, jacobian, beta, direction[:baselines])
        dropped.append(column)
    if not np.array_equal(predictable, held):
        notes.add(
            f"The counts that were fitted say nothing of the term {first_few(design.names[j] for j in dropped)}, so "
            "those that need it are not scored. A group, written (1 | column), can predict a new level."
        )
    return without_columns(training, dropped) if dropped else training, predictable


def _null_directions(triangle: Floats) -> dict[int, Floats]:
    """For each column that earlier ones span, a move of the coefficients that changes no fitted row."""
    sizes = np.linalg.norm(triangle, axis=0)
    if (np.abs(np.diag(triangle)) > _COLLINEAR * sizes).all():
        return {}
    sizes = np.where(sizes > 0, sizes, 1)
    scaled = triangle / sizes
    kept: list[int] = []
    directions: dict[int, Floats] = {}
    for place, column in enumerate(scaled.T):
        direction = np.zeros(len(sizes))
        direction[kept] = -np.linalg.lstsq(scaled[:, kept], column)[0]
        direction[place] = 1
        if np.linalg.norm(scaled @ direction) > _COLLINEAR:
            kept.append(place)
        else:
            directions[place] = direction / sizes
    return directions


def _moved_by(training: Study, jacobian: Floats, beta: Floats, baselines: Floats) -> Bools:
    """The sites (n, T) whose rate changes with this move, which leaves the fitted ones alone."""
    strata = training.data.strata
    alive = strata.has_cases
    own = strata.columns[:, :, alive] @ beta[strata.terms]
    change = (jacobian @ beta)[..., None] + own + (baselines if len(baselines) else 0)
    size = max((np.abs(jacobian) @ np.abs(beta)).max(), np.abs(own).max())
    return np.asarray((np.abs(change * strata.known[..., alive]) > _UNSEEN * size).any(axis=2))


def design_inputs(design: Design, variables: Record) -> dict[str, Floats]:
    """The kept variables and their lags, each with three axes."""
    kept = kept_variables(variables)
    count = len(variables["time"])
    over_times = {name: np.broadcast_to(each, (len(each), count, each.shape[2])) for name, each in kept.items()}
    return kept | earlier_values(over_times, design.lags, as_labels(variables["time"], variables.attrs["time_type"]))


def with_values(variables: Record, new: Mapping[str, Floats]) -> Record:
    """With other values (n, T) of some kept variables."""
    listed = variables.attrs["variables"]
    arrays = {f"variable_{index}": new[name] for index, (name, _) in enumerate(listed) if name in new}
    axes = [[name, [0, 1] if name in new else own] for name, own in listed]
    return Record(variables.arrays | arrays, variables.attrs | {"variables": axes})


def with_inputs(study: Study, names: Collection[str], inputs: dict[str, Floats]) -> Study:
    """With the columns that use these variables made again. A site that then lacks one loses its count."""
    changed = [not set(names_in(coding.tree)).isdisjoint(names) for coding in study.design.codings]
    study = _evaluated(study, changed, inputs)
    data = study.data
    lost = ~np.isfinite(data.columns).all(axis=2)
    arrays = {"columns": np.where(lost[..., None], 0, data.columns), "known": data.known.astype(bool) & ~lost}
    return without_counts(study.with_data(replace(data.record, arrays=data.record.arrays | arrays)), lost)


def designed_at(runner: Runner, study: Study, formula: Formula, variables: Record, times: slice) -> Study:
    """The study at all its times, with the design that these ones give.

    ``variables`` holds what ``kept_variables`` reads, with the fit's ``has_row``, ``time`` and ``time_type``.
    """
    design = study.design
    factors = {factor.label: factor for factor in formula.factors if _learns_from_values(study, factor)}
    changed = [coding.label in factors for coding in design.codings]
    if not any(changed):
        return study
    values = design_inputs(design, variables)
    shape = variables["has_row"].shape
    rows = np.zeros(shape, bool)
    rows[:, times] = variables["has_row"][:, times]
    summaries = {}
    if study.terms is not None and set(design.layers) & set(names_in(*(each.tree for each in factors.values()))):
        summaries = summarise_layers(runner, terms_at_times(runner, study.terms, times).covariates, [])
    if absent := sorted(design.variables_of(design.columns_from(changed)) - set(design.layers) - values.keys()):
        raise InputError(
            f"A backtest takes each term's knots and scale from the earlier times, but the fit does not keep "
            f"{first_few(map(repr, absent))}. Fit again under another name, with that as a column."
        )
    codings = list(design.codings)
    for index in np.flatnonzero(changed):
        alone = replace(formula, terms=((factors[codings[index].label],),))
        codings[index] = _refitted(study, alone, values, rows, summaries)
    # A smooth has fewer knots on fewer distinct values.
    lost = [j for j, each in enumerate(design.products) if any(part >= len(codings[i].parts) for i, part in each)]
    study = with_design(study, replace(design, codings=tuple(codings)))
    return _evaluated(without_columns(study, lost), changed, values)


def _learns_from_values(study: Study, factor: Factor) -> bool:
    """Levels are left as they are, and so is whatever comes from a layer that is the same at all times."""
    in_time = {} if study.terms is None else study.terms.covariates.sources.over_time
    steady = set(study.design.layers) - in_time.keys()
    return factor.learns_from_values and not factor.is_categorical and not steady.issuperset(names_in(factor.tree))


def _refitted(
    study: Study, formula: Formula, values: dict[str, Floats], rows: Bools, summaries: dict[str, LayerSummary]
) -> Coding:
    """The coding of a formula's one factor, from these ``rows`` (n, T)."""
    keys = (formula.keys.keys() | formula.variables) & values.keys()
    strata = max((values[key].shape[2] for key in keys), default=1)
    sample = {key: np.broadcast_to(values[key], (*rows.shape, strata))[rows] for key in keys}
    fitter = FactorFitter(formula, sample, summaries, None)
    # The kept values are already codes.
    fitter.vocabulary = study.design.vocabulary
    return fitter.fit(formula.factors[0])


def _evaluated(study: Study, changed: list[bool], values: dict[str, Floats]) -> Study:
    """With the columns of the ``changed`` codings made again."""
    design = study.design
    data = study.data

    def evaluate(columns: np.ndarray, known: Bools) -> Floats:
        keys = [lagged(*each) for each in design.inputs_of(columns)]
        inputs = {key: np.broadcast_to(values[key], known.shape)[known] for key in keys}
        found = np.zeros((*known.shape, len(columns)))
        if len(columns):
            found[known] = design.evaluate(inputs, columns)
        return found

    stale = np.setdiff1d(design.columns_from(changed), design.varying)
    strata = data.strata
    shared = np.setdiff1d(stale, strata.terms)
    chosen = np.isin(strata.terms, stale)
    columns, by_stratum = data.columns.copy(), strata.columns.copy()
    columns[..., shared] = evaluate(shared, data.known.astype(bool)[..., None])[:, :, 0]
    by_stratum[..., chosen] = evaluate(strata.terms[chosen], strata.known.astype(bool))
    return study.with_data(data.with_columns(columns, by_stratum, strata.terms))
