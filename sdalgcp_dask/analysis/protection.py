"""A fit's protected twin: the same model, fitted to counts that it sees only as a reader may know them.

Whatever is made of the twin is a function of public numbers, so nothing can be worked back from it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from sdalgcp_dask.analysis.checking.validations import variables_of
from sdalgcp_dask.analysis.disclosure import PublicCounts, given_counts, public_counts
from sdalgcp_dask.analysis.fit_data import FitData, Hiding
from sdalgcp_dask.analysis.forecasts.outbreaks import known_counts
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import HeldNotes, InputError
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.families.counts import sum_over_strata
from sdalgcp_dask.fitting.estimation import estimate_study
from sdalgcp_dask.fitting.held_out.training import design_inputs, designed_at, with_inputs, with_values
from sdalgcp_dask.fitting.stored.descriptions import describe
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.fitting.stored.record import each_outcome, gathered, stages_of, with_draws_of, with_outcomes
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.posterior.study import Study, joined
from sdalgcp_dask.posterior.targets.feedback import past_counts_of
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.store.claims import held_claims
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

HIDE_BELOW = 5
_HIGHEST_LIMIT = 10_000
_KIND = "protected"
# All that a twin takes from its fit's record. The rest, such as warnings and hashes, may tell of the counts.
_ARRAYS = ("region", "input_row", "time", "name", "exists", "has_row", "steady")
_FACTS = ("formula", "id_type", "time_type", "neighbours", "reading", "variables", "settings")


def check_hide_below(value: object) -> int:
    limit = limits.whole_number("hide_below", HIDE_BELOW if value is None else value, 0, _HIGHEST_LIMIT)
    if limit == 1:
        raise InputError("hide_below must be 0, to publish every count, or at least 2. Zeros are never hidden.")
    return limit


def protected(fits: Sequence[FitData], hide_below: int | None, beside: Iterable[FitData] = ()) -> list[FitData]:
    """Fits that are published together must be protected together, since one may be the total of others.

    Those ``beside`` them are published elsewhere, and get no twin here.
    """
    limit = check_hide_below(hide_below)
    if not limit or all(fit.hiding for fit in fits):
        return list(fits)
    # An interval from 1 to 1 would hide nothing.
    top = max(limit - 1, 2)
    # One outcome's estimates have seen the counts of all.
    wholes = list(dict.fromkeys(fit.whole for fit in fits))
    parts = list(dict.fromkeys(part for fit in (*wholes, *beside) for part in fit.whole.parts))
    counts = dict(zip(parts, public_counts(parts, top), strict=True))
    twins = {whole: _twin(whole, [counts[part] for part in whole.parts], top) for whole in wholes}
    return [twins[fit] if fit is fit.whole else twins[fit.whole].parts[fit.study.place] for fit in fits]


def _twin(fit: FitData, counts: list[PublicCounts], top: int) -> FitData:
    # An event at its place is a count of one, and a lag holds counts that were not fitted.
    is_public = fit.study.events is None and not parse_formula(fit.facts["formula"]).past_counts
    for part, own in zip(fit.parts, counts, strict=True):
        if (given_counts(part)[0] > 0).any() and not (own.known[0] > 0).any():
            raise InputError(
                "Every case is out of a single trial, so none is left to fit once small counts are hidden. Use larger "
                "areas, or give hide_below=0 if the counts may be published."
            )
        is_public &= np.array_equal(own.fitted, given_counts(part), equal_nan=True)
    record = fit.stored if is_public else _twin_record(fit, counts, top)
    twin = FitData(fit.runner, fit.name, record, fit.arguments)
    for part, original, own in zip(twin.parts, fit.parts, counts, strict=True):
        low, high = map(sum_over_strata, own.known)
        part.hiding = Hiding(top, low, high, own.is_tied, None if is_public else original.fingerprint)
    twin.hiding = twin.parts[0].hiding
    return twin


def _require_upper_bounds(fit: FitData, bounds: Floats) -> None:
    """A hidden count of few trials says only that it is not zero. Where most say no more, the rates come out too high.

    This reads only public numbers, so the refusal tells nothing either.
    """
    low, high = bounds
    most = fit.study.family.most_cases(fit.study.data.strata.log_exposure)
    unbounded = most[(low > 0) & (low < high) & (high > most - 0.5)].sum()
    # For a rare outcome, such a count is almost surely one.
    if unbounded > 0.75 * most[low > 0].sum() and unbounded > 0.1 * most[~np.isnan(low)].sum():
        raise InputError(
            "Most cases are among so few trials that a hidden count says only that it is not zero. Pool times, "
            "strata or areas, or give hide_below=0 if the counts may be published."
        )


def _twin_record(fit: FitData, counts: list[PublicCounts], top: int) -> Record:
    studies, records = zip(*map(partial(_hidden, top=top), fit.parts, counts), strict=True)
    study = joined(studies)[0]
    control = fit.runner.control
    labels = [records[0][name] for name in ("region", "input_row", "time")]
    key = fingerprint(METHOD, describe(study), control.max_iterations, labels)
    outcomes = each_outcome(with_draws_of(_stored_outcome(fit, study, key), control))
    return gathered(
        [
            Record(own.arrays | found.arrays, found.attrs | own.attrs | {"fingerprint": key}, own.dims | found.dims)
            for own, found in zip(records, outcomes, strict=True)
        ]
    )


def _hidden(fit: FitData, counts: PublicCounts, top: int) -> tuple[Study, Record]:
    """One outcome's study with these counts, and all that a twin may know of its input."""
    bounds = counts.fitted
    _require_upper_bounds(fit, bounds)
    runner = fit.runner
    study = replace(fit.study.with_data(fit.study.data.with_counts(*bounds)), events=None)
    arrays = {name: each for name, each in fit.record.arrays.items() if name in _ARRAYS or name.startswith("variable_")}
    facts = {name: fit.facts[name] for name in _FACTS}
    if fit.study.events is not None:
        facts["formula"] = f"events ~ {facts['formula'].rpartition('~')[2].strip()}"
    elif (formula := parse_formula(facts["formula"])).past_counts:
        study, variables = _with_own_past(fit, study, formula, counts.is_tied, top)
        arrays |= {name: each for name, each in variables.arrays.items() if name.startswith("variable_")}
        facts["variables"] = variables.attrs["variables"]
    study = replace(study, stage=runner.keep("data", study.data.record))
    facts |= {"counts_fingerprint": fingerprint(study.polygons.key, fit.times, bounds), "method": METHOD, "inputs": []}
    return study, Record(arrays, facts, {name: dims for name, dims in fit.record.dims.items() if name in arrays})


def _with_own_past(fit: FitData, study: Study, formula: Formula, is_tied: bool, top: int) -> tuple[Study, Record]:
    """With the terms of past counts, and their knots and scales, made of the twin's counts. Also its variables."""
    middles = (study.data.low + study.data.high) / 2
    # Counts that serve only as history are hidden by the plain rule, where that is enough.
    if not (is_tied or study.family.has_trials):
        history = known_counts(fit)
        history = np.where((history > 0) & (history < top + 1), (1 + top) / 2, history)
        middles = np.where(np.isnan(middles), history, middles)
    variables = with_values(variables_of(fit), past_counts_of(study, formula).variables(middles))
    study = with_inputs(study, formula.past_counts, design_inputs(study.design, variables))
    return designed_at(fit.runner, study, formula, variables, slice(None)), variables


def _stored_outcome(fit: FitData, study: Study, key: str) -> Record:
    """The fit claims all of it, so a prune spares it for as long as the fit is current."""
    runner = fit.runner
    stage = Stage(runner.store, _KIND, f"{fit.fingerprint}-{key}", 1)
    if stage.is_intact():
        stored = stage.read(0)
        if all(each.is_intact() for each in stages_of(stored, runner.store)):
            return stored
        runner.store.for_tiles.remove(stage.path)
    runner.log(f"Fitting {fit.name!r} again, with its small counts as intervals")
    size = replace(study.engine_size, threads=runner.threads)
    require_memory(size.to_optimise(study.width), "Hiding small counts", "It needs as much as the fit did.")
    own = copy(runner)
    own.timings, own.computed, own.done = defaultdict(float), defaultdict(int), None
    checkpoint = fingerprint(stage.key, library_versions())
    notes = HeldNotes()
    is_large_and_dense = size.neighbours is None and size.regions * size.times > 1000
    with held_claims(runner.store, "run-", may_divert=True) as own.claims, one_blas_thread(unless=is_large_and_dense):
        own.claims.add(f"checkpoints/{checkpoint}", runner.log)
        try:
            # It starts afresh, since a start from the fit's estimates would leave their trace in the last digits.
            outcomes = estimate_study(own, study, fit.estimate.outlines, checkpoint, notes)
        except (Breakdown, np.linalg.LinAlgError) as error:
            raise InputError(
                f"The model cannot be fitted once its small counts are hidden: {error}. Try a simpler model or larger "
                "areas, or give hide_below=0 if the counts may be published."
            ) from error
        record = with_outcomes(Record({}), own, outcomes, notes)
        for each in stages_of(record, runner.store):
            runner.claims.add(each.path, runner.log)
        runner.put(_KIND, stage.key, 1, lambda _: record)
        if runner.store.keeps_writes:
            runner.store.drop_checkpoint(checkpoint)
    runner.clear_own_cache()
    return stage.read(0)
