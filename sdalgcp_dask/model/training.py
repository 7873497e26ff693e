"""The study that a validation fits: some of another's times, without the counts that are held out.

It shares the polygons, points, pairs and cells of the whole. Its own arrays stay in the task's memory.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.stages.cubes import Cube
from sdalgcp_dask.stages.monitor_models import KrigedSteps
from sdalgcp_dask.stages.passes import Terms, keep_columns
from sdalgcp_dask.stages.stratum_rows import triangle_with_baselines
from sdalgcp_dask.store.records import Record

_Timed = TypeVar("_Timed", Cube, KrigedSteps)
_COLLINEAR = 1e-9
_UNSEEN = 1e-6  # the part of a row, in units of its columns' sizes, that no fitted row has


def without_counts(study: Study, held: Bools) -> Study:
    """With the counts of these sites (n, T) missing, in every stratum."""
    strata = study.data.strata
    low, high = (np.where(held[..., None], np.nan, bound) for bound in (strata.low, strata.high))
    return study.with_data(study.data.with_counts(low, high))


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
    sources = replace(
        sources, cubes=cubes, kriged_steps={name: cut(each) for name, each in sources.kriged_steps.items()}
    )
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
    design = study.design
    data = study.data
    kept = np.setdiff1d(np.arange(len(design.names)), dropped)
    stays = np.isin(data.strata.terms, kept)
    terms = np.searchsorted(kept, data.strata.terms[stays])
    record = data.with_columns(data.columns[..., kept], data.strata.columns[..., stays], terms)
    names = tuple(design.names[j] for j in kept)
    design = replace(design, names=names, products=tuple(design.products[j] for j in kept))
    return with_design(study.with_data(record), design)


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
    origin = np.zeros(len(design.names))
    jacobian = predictor.at(origin)[1]
    free = np.setdiff1d(np.arange(len(origin)), design.penalised)
    if study.spec.strata:
        free = free[free != design.names.index("Intercept")]
        triangle = triangle_with_baselines(data.record, jacobian, free)[0]
    else:
        triangle = predictor.triangle(origin, data.seen, free)
    baselines = len(triangle) - len(free)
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
