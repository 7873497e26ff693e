"""Held-out scores: the store's memory of them, cross-validation over the map, backtests over time, and the folds."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import labelled_column, named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.sources import Key
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.fitting.held_out.trials import SCORES, score_folds
from sdalgcp_dask.fitting.stored.descriptions import describe, restore
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

DEFAULT_FOLDS = 10
COVERED = {"long_name": "whether the 95% interval holds the count", "units": "1"}
BYTES_A_SCORE = 200
CROSS_VALIDATION = "cv"
BACKTEST = "backtest"
TITLES = {CROSS_VALIDATION: "Cross-validation", BACKTEST: "Backtest"}
SCORE_NAMES = ("log_score", "rps", "interval_score", "absolute_error", "covered")
_KIND = "validations"
Groups: TypeAlias = str | pd.Series | xr.DataArray | Mapping[Key, object]

MOST_FOLDS = 1000
_FEWER = "Use coarser groups. For leave-one-out scores, see check()."


@dataclass(frozen=True)
class Validation:
    kind: str
    description: str
    split: str  # the same for two fits if they held out the same counts together
    tiles: Stage
    column: str | None = None  # that gave the folds
    folds: Stage | None = None

    def scores(self) -> pd.DataFrame:
        """A row for each count that was scored, indexed by its place in the whole result."""
        names = ["place", *SCORE_NAMES]
        tiles = [self.tiles.read(index, names) for index in range(self.tiles.n_tiles)]
        columns = {name: np.concatenate([tile[name] for tile in tiles]) for name in names}
        return pd.DataFrame(columns).set_index("place").sort_index()


@dataclass(frozen=True)
class _OfOutcomes(Validation):
    parts: tuple[Validation, ...] = ()

    def scores(self) -> pd.DataFrame:
        return pd.concat(dict(enumerate(each.scores() for each in self.parts)))


def remember(fit: FitData, validation: Validation) -> None:
    """As the newest of its kind. A tile is never written twice, so one that is asked for again gets another."""
    earlier = [each for each in _remembered(fit) if each.kind == validation.kind]
    if earlier[:1] == [validation]:
        return
    facts = {name: describe(value) for name, value in vars(validation).items()}
    record = Record({}, {"validation": facts, "made": time.time()})
    fit.runner.put(_KIND, f"{fit.fingerprint}-{validation.tiles.key}-{len(earlier)}", 1, lambda _: record)


def kept_validations(fit: FitData) -> list[Validation]:
    """Those that are whole, the newest first. Those of several outcomes need the scores of them all."""
    if fit.outcomes:
        kept = [kept_validations(part) for part in fit.parts]
        pooled: list[Validation] = []
        for kind, description in dict.fromkeys((each.kind, each.description) for each in kept[0]):
            alike = [[each for each in own if (each.kind, each.description) == (kind, description)] for own in kept]
            if all(alike):
                parts = tuple(own[0] for own in alike)
                split = fingerprint([each.split for each in parts])
                pooled.append(_OfOutcomes(kind, description, split, parts[0].tiles, parts=parts))
        return pooled
    return [each for each in dict.fromkeys(_remembered(fit)) if each.tiles.is_intact()]


def _remembered(fit: FitData) -> list[Validation]:
    store = fit.runner.store
    keys = [key for key in store.children(f"stages/{_KIND}") if key.startswith(f"{fit.fingerprint}-")]
    stages = [Stage(store, _KIND, key, 1) for key in keys]
    facts = sorted((stage.read(0).attrs for stage in stages if stage.is_intact()), key=lambda each: -each["made"])
    return [Validation(**restore(each["validation"], store)) for each in facts]


def cross_validate(fit: FitData, folds: int, by: Groups | None) -> xr.Dataset:
    require_counts(fit)
    require_no_past_counts(parse_formula(fit.facts["formula"]))
    if by is not None and folds != DEFAULT_FOLDS:
        raise InputError("by makes a fold of each of its values, so leave folds out.")
    column = by if isinstance(by, str) else None
    assigned = compact_folds(fit, folds) if by is None else _groups(fit, by)
    kept = fit.runner.keep("fold_labels", assigned)
    count = len(assigned.attrs["labels"])
    split = fingerprint(assigned["fold"])
    stage = score_folds(fit.runner, fit.study, fingerprint(METHOD, SCORES, fit.fingerprint, kept.key), kept)
    dataset = fit.over_regions(gathered_scores(stage, assigned["fold"].shape, "fold"))
    description = f"{count} compact blocks" if by is None else f"{count} groups" + (f" of {column}" if column else "")
    remember(fit, Validation(CROSS_VALIDATION, description, split, stage, column, kept))
    dataset["covered"].attrs = dict(COVERED)
    return describe_variables(dataset.assign(fold=fold_labels(fit, assigned))).assign_attrs(held_out=description)


def _groups(fit: FitData, by: Groups) -> Record:
    """A fit that was opened from its store has no table, but it may have been validated by the same column."""
    for each in _remembered(fit) if isinstance(by, str) and "regions" not in fit.arguments else ():
        if each.column == by and each.folds is not None and each.folds.is_intact():
            return each.folds.read(0)
    return grouped_folds(fit, by)


def require_counts(fit: FitData) -> None:
    if fit.study.events is not None:
        raise InputError("Held-out scores are of counts in regions, which a point pattern does not have.")


def require_no_past_counts(formula: Formula) -> None:
    if formula.past_counts:
        raise InputError(
            "Past counts are terms of this model, so a count that is held out would still be seen through its lag. "
            "Use backtest."
        )


def variables_of(fit: FitData) -> Record:
    """As ``designed_at`` takes them."""
    record = fit.record
    assert fit.times is not None
    arrays = {name: record[name] for name in record.arrays if name.startswith("variable_")}
    arrays["has_row"] = record.arrays.get("has_row", fit.study.data.known).astype(bool)
    facts = {"variables": fit.facts["variables"], "time_type": fit.facts["time_type"]}
    return Record(arrays | {"time": record["time"]}, facts)


def gathered_scores(stage: Stage, shape: tuple[int, ...], unit: str) -> dict[str, Floats]:
    """Every tile's scores in their places. Each warning is raised once, with the folds or origins that gave it."""
    arrays: dict[str, Floats] = {}
    sources: dict[str, list[str]] = {}
    for index in range(stage.n_tiles):
        tile = stage.read(index)
        for name in sorted(tile.arrays.keys() - {"place"}):
            if name not in arrays:
                arrays[name] = np.full(shape + tile[name].shape[1:], np.nan)
            arrays[name][np.unravel_index(tile["place"], shape)] = tile[name]
        for label, messages in tile.attrs["warnings"].items():
            for message in messages:
                sources.setdefault(message, []).append(label)
    if np.isnan(arrays["log_score"]).all():
        raise InputError(f"No count can be scored. {next(iter(sources), 'There is none after these origins.')}")
    notes = Notes()
    for message, labels in sources.items():
        notes.add(f"In the {unit}{'s' * (len(labels) > 1)} {first_few(labels)}: {message}")
    return arrays


def compact_folds(fit: FitData, count: int) -> Record:
    """Blocks with equally many of the regions that have a count, each at all times."""
    seen = fit.study.data.seen
    counted = np.flatnonzero(seen.any(axis=1))
    count = limits.whole_number("folds", count, 2, max(min(len(counted), MOST_FOLDS), 2))
    if len(counted) < count:
        raise InputError("Only one region has counts, so there are no blocks. Give by=, or use backtest.")
    fold = np.full(seen.shape, -1)
    fold[counted] = bisect(fit.space.box_centres(fit.study.polygons.bounds())[counted], count)[:, None]
    return Record({"fold": fold}, {"labels": list(map(str, range(count))), "are_numbers": True})


def bisect(centres: Floats, count: int) -> Ints:
    """Each place's block, from cutting across the longest axis again and again."""
    block = np.zeros(len(centres), int)
    if count > 1:
        order = np.argsort(centres[:, np.argmax(centres.var(axis=0))], kind="stable")
        fewer = count // 2
        first, second = np.split(order, [len(order) * fewer // count])
        block[first] = bisect(centres[first], fewer)
        block[second] = fewer + bisect(centres[second], count - fewer)
    return block


def grouped_folds(fit: FitData, by: Groups) -> Record:
    """A fold for each value that a count has."""
    seen = fit.study.data.seen
    values = _values(fit, by)
    if values.shape[2] > 1:
        raise InputError("by differs between the strata of a region, but those are held out together.")
    values = np.broadcast_to(values[..., 0], seen.shape)
    if (missing := seen & pd.isna(values)).any():
        raise InputError(f"by has no value for {missing.sum():,} counts, in {first_few(fit.ids[missing.any(axis=1)])}.")
    are_numbers = values.dtype.kind in "iuf"
    values = values if are_numbers else values.astype(str)
    levels = pd.Index(np.unique(values[seen]))
    if len(levels) < 2:
        raise InputError("by has one value for all the counts, so none would be left to fit.")
    limits.require_at_most(len(levels), MOST_FOLDS, "folds", _FEWER)
    fold = levels.get_indexer(pd.Index(values.ravel())).reshape(seen.shape)
    return Record({"fold": fold}, {"labels": list(map(id_text, levels.tolist())), "are_numbers": are_numbers})


def _values(fit: FitData, by: Groups) -> np.ndarray:
    """(n, T, S), with a length of 1 where they do not change."""
    if isinstance(by, pd.Series | xr.DataArray):
        return labelled_column(fit, by, "by")
    if isinstance(by, Mapping):
        return labelled_column(fit, pd.Series(by).rename_axis(fit.arguments.get("id")), "by")
    if not isinstance(by, str):
        raise InputError(f"by must be the name of a column, or a Series of groups indexed by id, not {by!r}.")
    reading = fit.facts["reading"]
    if fit.times is not None and list(reading["time"]) == [by]:
        is_date = fit.times.dtype.kind == "M"
        return (np.array(list(map(time_label, fit.times)), object) if is_date else fit.times)[None, :, None]
    if by == (fit.arguments.get("id") or reading["id"]):
        return fit.ids[:, None, None]
    if "regions" in fit.arguments or (codes := kept_variables(fit.record).get(by)) is None:
        return named_column(fit, by)
    return Variable(fit, by).decode(codes)


def fold_labels(fit: FitData, folds: Record) -> xr.DataArray:
    """Over ``region``, and over ``time`` if a region's fold changes. A region in no fold has NaN or empty text."""
    fold = fit.by_id(np.where(folds["fold"] < 0, np.nan, folds["fold"]))
    usual = np.fmax.reduce(fold, axis=1)
    fold = usual if (np.isnan(fold) | (fold == usual[:, None])).all() else fold
    labels = folds.attrs["labels"]
    known = np.array([*map(float, labels), np.nan] if folds.attrs["are_numbers"] else [*labels, ""])
    found = known[np.nan_to_num(fold, nan=-1).astype(int)]
    if folds.attrs["are_numbers"] and (found % 1 == 0).all():
        found = found.astype(np.int64)
    return xr.DataArray(found, dims=("region", "time")[: found.ndim])
