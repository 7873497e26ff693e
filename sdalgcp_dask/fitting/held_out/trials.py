"""The folds of a cross-validation and the origins of a backtest, as tiles that tasks make side by side.

A tile lists the counts that it scored, by their ``place`` in the array of the whole result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import HeldNotes, InputError, Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.runner import Runner, make_tile
from sdalgcp_dask.fitting.held_out.scoring import LAW, Trained, score, train, update
from sdalgcp_dask.fitting.held_out.training import (
    at_times,
    design_inputs,
    designed_at,
    identified,
    with_inputs,
    with_values,
)
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inference.likelihood import Linearisation
from sdalgcp_dask.inputs.times.histories import step_numbers
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.targets.feedback import Feedback, past_counts_of, stand_in
from sdalgcp_dask.solvers.engine import Breakdown
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.capacity import most_at_once
from sdalgcp_dask.store.claims import Claims
from sdalgcp_dask.store.records import Record, as_labels
from sdalgcp_dask.store.stage import Stage

SCORES = 2  # in the keys of the tiles, and raised when what they hold changes
_ORIGINS_IN_RUN = 8  # each starts from the one before, if the parameters stay


@dataclass(frozen=True)
class _Setting:
    study: Study
    control: Control
    claims: Claims

    def runner(self) -> Runner:
        return Runner.in_task(self.study.stage.store, self.control, self.claims)


@dataclass(frozen=True)
class Origins:
    """Positions among the fit's times."""

    last_seen: tuple[int, ...]  # ascending
    labels: tuple[str, ...]
    horizon: int
    window: int | None
    formula: str
    variables: Stage  # as ``designed_at`` takes them
    of_partners: tuple[Stage, ...]  # the same

    def seen(self, number: int) -> slice:
        stop = self.last_seen[number] + 1
        return slice(0 if self.window is None else max(stop - self.window, 0), stop)


def score_folds(runner: Runner, study: Study, key: str, folds: Stage) -> Stage:
    """``folds`` holds each site's ``fold`` (n, T), and their ``labels``. The whole result is (n, T)."""
    return _side_by_side(runner, study, "folds", key, len(folds.shared().attrs["labels"]), _fold, folds)


def score_origins(runner: Runner, study: Study, key: str, origins: Origins, refit: bool) -> Stage:
    """The whole result is (n, origins, horizon)."""
    count = len(origins.last_seen)
    if refit:
        return _side_by_side(runner, study, "origins", key, count, _refitted_origin, origins)
    with one_blas_thread():
        first = runner.put("first_origin", key, 1, lambda _: _first_origin(runner, study, origins))
    return _side_by_side(runner, study, "origins", key, -(-count // _ORIGINS_IN_RUN), _updated_origins, origins, first)


def _side_by_side(
    runner: Runner, study: Study, kind: str, key: str, count: int, task: Callable[..., Record], *args: Any
) -> Stage:
    """As many at once as there is memory for. If a task has too little, the driver takes them in turn."""
    given = (_Setting(study, runner.control, runner.claims), *args)
    memory = study.engine_size.to_optimise(study.width)

    def fill(stage: Stage) -> int:
        missing = [index for index in range(count) if not stage.store.has(stage.tile_path(index))]
        if not missing:
            return 0
        if (limit := most_at_once(runner, memory)) == 0:
            require_memory(memory, "Fitting the model again", "Free some memory, or use fewer terms.")
            return sum(make_tile(index, stage, task, given) for index in missing)
        size = limit or count
        waves = (missing[start : start + size] for start in range(0, len(missing), size))
        return sum(sum(runner.map("validation", make_tile, wave, stage, task, given)) for wave in waves)

    with one_blas_thread():
        return runner.filled_stage(kind, key, count, fill)


@contextmanager
def _named(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, Breakdown, np.linalg.LinAlgError) as error:
        raise InputError(f"The model cannot be fitted {what}. {error}") from error


def _tile(parts: list[dict[str, np.ndarray]], warnings: dict[str, list[str]]) -> Record:
    return Record({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, {"warnings": warnings})


def _scored(study: Study) -> Bools:
    data = study.data
    return data.known.astype(bool) & data.seen


def _fold(index: int, setting: _Setting, folds: Stage) -> Record:
    runner = setting.runner()
    study = setting.study
    notes = HeldNotes()
    label = folds.shared().attrs["labels"][index]
    with _named(f"without the fold {label}"):
        training, sites = identified(runner, study, (folds.shared()["fold"] == index) & _scored(study), notes)
        scores = score(study, training, train(runner, training, notes), sites, notes)
    return _tile([{name: scores[name] for name in scores.keys() - LAW}], {label: notes.messages})


def _designed(runner: Runner, study: Study, origins: Origins, number: int) -> Study:
    own, *partners = (
        designed_at(runner, each, parse_formula(origins.formula), variables.shared(), origins.seen(number))
        for each, variables in zip((study, *study.partners), (origins.variables, *origins.of_partners), strict=True)
    )
    return replace(own, partners=tuple(partners))


class _Split(NamedTuple):
    whole: Study  # up to an origin's horizon
    training: Study  # the same without the counts after the origin
    sites: Bools  # to score
    feedback: Feedback | None


def _split(runner: Runner, study: Study, origins: Origins, number: int, notes: Notes) -> _Split:
    seen = origins.seen(number)
    formula = parse_formula(origins.formula)
    variables = origins.variables.shared()
    ahead = slice(seen.stop, seen.stop + origins.horizon)
    steps = step_numbers(as_labels(variables["time"], variables.attrs["time_type"]))[ahead]
    inputs = {}
    if any(np.isin(steps - lag, steps).any() for name in formula.past_counts for lag in formula.lags[name]):
        is_seen = np.arange(len(variables["time"])) < seen.stop
        kept = kept_variables(variables)
        past = {name: np.broadcast_to(kept[name][..., 0], variables["has_row"].shape) for name in formula.past_counts}
        unseen = {name: np.where(is_seen, each, stand_in(each[:, [seen.stop - 1]])) for name, each in past.items()}
        inputs = design_inputs(study.design, with_values(variables, unseen))
        study = with_inputs(study, formula.past_counts, inputs)
    whole = at_times(runner, study, slice(seen.start, ahead.stop))
    held = _scored(whole)
    held[:, : seen.stop - seen.start] = False
    training, sites = identified(runner, whole, held, notes)
    if study.partners and inputs:
        raise InputError("With outcomes and terms of past counts, a backtest can look only one step ahead.")
    is_later = np.broadcast_to(np.arange(held.shape[1]) >= seen.stop - seen.start, held.shape)
    partners = (at_times(runner, each, slice(seen.start, ahead.stop)) for each in study.partners)
    training = replace(
        training, partners=tuple(identified(runner, each, is_later, HeldNotes())[0] for each in partners)
    )
    later = {key: np.broadcast_to(each[..., 0], variables["has_row"].shape)[:, ahead] for key, each in inputs.items()}
    feedback = Feedback(training, past_counts_of(study, formula), later, steps) if later else None
    return _Split(whole, training, sites, feedback)


def _origin_scores(
    split: _Split, trained: Trained, origins: Origins, number: int, notes: Notes
) -> dict[str, np.ndarray]:
    scores = score(split.whole, split.training, trained, split.sites, notes, split.feedback)
    seen = origins.seen(number)
    region, time = np.divmod(scores["place"].astype(int), split.sites.shape[1])
    shape = len(split.sites), len(origins.last_seen), origins.horizon
    return scores | {"place": np.ravel_multi_index((region, number, time - (seen.stop - seen.start)), shape)}


def _refitted_origin(number: int, setting: _Setting, origins: Origins) -> Record:
    runner = setting.runner()
    notes = HeldNotes()
    with _named(f"up to {origins.labels[number]}"):
        split = _split(runner, _designed(runner, setting.study, origins, number), origins, number, notes)
        scores = _origin_scores(split, train(runner, split.training, notes), origins, number, notes)
    return _tile([scores], {origins.labels[number]: notes.messages})


def _first_origin(runner: Runner, study: Study, origins: Origins) -> Record:
    """The covariance parameters, and where the rasters' terms were expanded."""
    serial = Runner.in_task(runner.store, runner.control, runner.claims)
    serial.threads = runner.threads
    notes = HeldNotes()
    with _named(f"up to {origins.labels[0]}"):
        training = _split(serial, _designed(serial, study, origins, 0), origins, 0, HeldNotes()).training
        trained = train(serial, training, notes)
    linearisation = trained.linearisation
    facts = {"theta": trained.theta.tolist(), "anchor": linearisation.anchor, "tilt": linearisation.tilt}
    return Record({}, facts | {"warnings": notes.messages})


def _updated_origins(index: int, setting: _Setting, origins: Origins, first: Stage) -> Record:
    runner = setting.runner()
    facts = first.shared().attrs
    theta = np.array(facts["theta"])
    linearisation = Linearisation.from_facts(facts)
    # The variances of smooth terms belong to the first origin's knots.
    study = _designed(runner, setting.study, origins, 0)
    state = None
    start = 0
    parts = []
    warnings = {}
    for number in range(len(origins.last_seen))[index * _ORIGINS_IN_RUN :][:_ORIGINS_IN_RUN]:
        notes = HeldNotes(list(facts["warnings"]))
        with _named(f"up to {origins.labels[number]}"):
            split = _split(runner, study, origins, number, notes)
            shift = origins.seen(number).start - start
            trained = update(runner, split.training, theta, linearisation, state, shift, notes)
            parts.append(_origin_scores(split, trained, origins, number, notes))
        warnings[origins.labels[number]] = notes.messages
        state = trained.state
        linearisation = trained.linearisation
        start = origins.seen(number).start
    return _tile(parts, warnings)
