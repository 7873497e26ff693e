"""A design whose centres, scales and knots come from some times alone, so that a backtest cannot see ahead."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import Coding, FactorFitter, LayerSummary
from sdalgcp_dask.formula.expressions import STANDARDISERS, lagged, names_in, walk
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.histories import earlier_values
from sdalgcp_dask.model.kept_variables import kept_variables
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.model.training import terms_at_times, with_design, without_columns
from sdalgcp_dask.stages.layer_samples import summarise_layers
from sdalgcp_dask.store.records import Record, as_labels


def designed_at(runner: Runner, study: Study, formula: Formula, variables: Record, times: slice) -> Study:
    """The study at all its times, with the design that these ones give.

    ``variables`` holds what ``kept_variables`` reads, with the fit's ``has_row``, ``time`` and ``time_type``.
    """
    design = study.design
    factors = {factor.label: factor for factor in formula.factors if _learns_from_values(study, factor)}
    changed = [index for index, coding in enumerate(design.codings) if coding.label in factors]
    if not changed:
        return study
    kept = kept_variables(variables)
    shape = variables["has_row"].shape
    values = kept | earlier_values(
        _over_times(kept, shape[1]), design.lags, as_labels(variables["time"], variables.attrs["time_type"])
    )
    rows = np.zeros(shape, bool)
    rows[:, times] = variables["has_row"][:, times]
    summaries = _summaries(runner, study, list(factors.values()), times)
    _require_kept(design.variables_of(_columns_of(study, changed)) - set(design.layers), values)
    codings = list(design.codings)
    for index in changed:
        codings[index] = _refitted(
            study, replace(formula, terms=((factors[codings[index].label],),)), values, rows, summaries
        )
    # A smooth has fewer knots on fewer distinct values.
    lost = [j for j, each in enumerate(design.products) if any(part >= len(codings[i].parts) for i, part in each)]
    study = with_design(study, replace(design, codings=tuple(codings)))
    return _evaluated(without_columns(study, lost), changed, values)


def _learns_from_values(study: Study, factor: Factor) -> bool:
    """Levels are left as they are, and so is whatever comes from a layer that is the same at all times."""
    in_time = {} if study.terms is None else study.terms.covariates.sources.over_time
    names = set(names_in(factor.tree))
    if factor.is_categorical or names <= set(study.design.layers) - in_time.keys():
        return False
    return not factor.is_line or any(node[0] in STANDARDISERS for node in walk(factor.tree))


def _over_times(variables: dict[str, Floats], count: int) -> dict[str, Floats]:
    return {name: np.broadcast_to(each, (len(each), count, each.shape[2])) for name, each in variables.items()}


def _columns_of(study: Study, codings: list[int]) -> list[int]:
    return [j for j, each in enumerate(study.design.products) if any(index in codings for index, _ in each)]


def _require_kept(names: set[str], values: dict[str, Floats]) -> None:
    if absent := sorted(names - values.keys()):
        raise InputError(
            f"A backtest takes each term's knots and scale from the earlier times, but the fit does not keep "
            f"{first_few(map(repr, absent))}. Fit again under another name, with that as a column."
        )


def _summaries(runner: Runner, study: Study, factors: list[Factor], times: slice) -> dict[str, LayerSummary]:
    if study.terms is None or set(study.design.layers).isdisjoint(names_in(*(factor.tree for factor in factors))):
        return {}
    return summarise_layers(runner, terms_at_times(runner, study.terms, times).covariates, [])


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


def _evaluated(study: Study, codings: list[int], values: dict[str, Floats]) -> Study:
    """With the columns of these codings made again."""
    design = study.design
    data = study.data

    def evaluate(columns: np.ndarray, known: Bools) -> Floats:
        keys = [lagged(*each) for each in design.inputs_of(columns)]
        inputs = {key: np.broadcast_to(values[key], known.shape)[known] for key in keys}
        found = np.zeros((*known.shape, len(columns)))
        if len(columns):
            found[known] = design.evaluate(inputs, columns)
        return found

    stale = np.setdiff1d(_columns_of(study, codings), design.varying).astype(int)
    strata = data.strata
    shared = np.setdiff1d(stale, strata.terms)
    chosen = np.isin(strata.terms, stale)
    columns, by_stratum = data.columns.copy(), strata.columns.copy()
    columns[..., shared] = evaluate(shared, data.known.astype(bool)[..., None])[:, :, 0]
    by_stratum[..., chosen] = evaluate(strata.terms[chosen], strata.known.astype(bool))
    return study.with_data(data.with_columns(columns, by_stratum, strata.terms))
