"""Held-out scores: the store's memory of them, cross-validation over the map, backtests over time, and the folds."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import labelled_column, named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, checked_value
from sdalgcp_dask.core.sources import Key
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.fitting.held_out.trials import Origins, score_folds, score_origins
from sdalgcp_dask.fitting.stored.descriptions import describe, restore
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.times.reading import describe_times, time_label
from sdalgcp_dask.spec.components import NUGGET
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

DEFAULT_FOLDS = 10
_COVERED = {"long_name": "whether the 95% interval holds the count", "units": "1"}
_BYTES_A_SCORE = 200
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


def remember(fit: FitData, validation: Validation) -> None:
    """As the newest of its kind. A tile is never written twice, so one that is asked for again gets another."""
    earlier = [each for each in _remembered(fit) if each.kind == validation.kind]
    if earlier[:1] == [validation]:
        return
    facts = {name: describe(value) for name, value in vars(validation).items()}
    record = Record({}, {"validation": facts, "made": time.time()})
    fit.runner.put(_KIND, f"{fit.fingerprint}-{validation.tiles.key}-{len(earlier)}", 1, lambda _: record)


def kept_validations(fit: FitData) -> list[Validation]:
    """Those that are whole, the newest first."""
    return [each for each in dict.fromkeys(_remembered(fit)) if each.tiles.is_intact()]


def _remembered(fit: FitData) -> list[Validation]:
    store = fit.runner.store
    keys = [key for key in store.children(f"stages/{_KIND}") if key.startswith(f"{fit.fingerprint}-")]
    stages = [Stage(store, _KIND, key, 1) for key in keys]
    facts = sorted((stage.read(0).attrs for stage in stages if stage.is_intact()), key=lambda each: -each["made"])
    return [Validation(**restore(each["validation"], store)) for each in facts]


def cross_validate(fit: FitData, folds: int, by: Groups | None) -> xr.Dataset:
    _require_counts(fit)
    if by is not None and folds != DEFAULT_FOLDS:
        raise InputError("by makes a fold of each of its values, so leave folds out.")
    column = by if isinstance(by, str) else None
    assigned = compact_folds(fit, folds) if by is None else _groups(fit, by)
    kept = fit.runner.keep("fold_labels", assigned)
    count = len(assigned.attrs["labels"])
    split = fingerprint(assigned["fold"])
    stage = score_folds(fit.runner, fit.study, fingerprint(METHOD, fit.fingerprint, kept.key), kept)
    dataset = fit.over_regions(_gathered(stage, assigned["fold"].shape, "fold"))
    description = f"{count} compact blocks" if by is None else f"{count} groups" + (f" of {column}" if column else "")
    remember(fit, Validation(CROSS_VALIDATION, description, split, stage, column, kept))
    dataset["covered"].attrs = dict(_COVERED)
    return describe_variables(dataset.assign(fold=fold_labels(fit, assigned))).assign_attrs(held_out=description)


def _groups(fit: FitData, by: Groups) -> Record:
    """A fit that was opened from its store has no table, but it may have been validated by the same column."""
    for each in _remembered(fit) if isinstance(by, str) and "regions" not in fit.arguments else ():
        if each.column == by and each.folds is not None and each.folds.is_intact():
            return each.folds.read(0)
    return grouped_folds(fit, by)


def backtest(fit: FitData, origins: Any, horizon: int, window: int | None, refit: bool) -> xr.Dataset:
    _require_counts(fit)
    if (times := fit.times) is None or len(times) < 2:
        raise InputError("A backtest needs a fit over several times. Fit with time=, or use cross_validate.")
    refit = checked_value("refit", refit, Flag)
    last_seen = origin_positions(times, origins)
    horizon = limits.whole_number("horizon", horizon, 1, len(times) - 1 - last_seen[0])
    window = None if window is None else limits.whole_number("window", window, 1, limits.TIMES)
    shape = fit.study.polygons.count, len(last_seen), horizon
    require_memory(_BYTES_A_SCORE * np.prod(shape, dtype=float), "The backtest's scores", "Use a shorter horizon.")
    labels = tuple(time_label(times[position]) for position in last_seen)
    plan = Origins(last_seen, labels, horizon, window, fit.facts["formula"], _variables(fit))
    _require_history(fit, plan)
    key = fingerprint(METHOD, fit.fingerprint, last_seen, horizon, window, refit)
    stage = score_origins(fit.runner, fit.study, key, plan, refit)
    dataset = _over_origins(fit, plan, _gathered(stage, shape, "origin"))
    span = labels[0] if len(labels) == 1 else f"{len(labels)} origins, {labels[0]} to {labels[-1]}"
    description = f"{'1 step' if horizon == 1 else f'1 to {horizon} steps'} ahead of {span}"
    description += "" if window is None else f", on the last {window} times"
    description += "" if refit else ", with the first origin's parameters"
    remember(fit, Validation(BACKTEST, description, fingerprint(labels, horizon), stage))
    return dataset.assign_attrs(held_out=description)


def _require_counts(fit: FitData) -> None:
    if fit.study.events is not None:
        raise InputError("Held-out scores are of counts in regions, which a point pattern does not have.")


def origin_positions(times: np.ndarray, origins: Any) -> tuple[int, ...]:
    """Those of the origins among the fit's times, in order."""
    origins = np.atleast_1d(origins) if isinstance(origins, xr.DataArray | np.ndarray) else origins
    given = list(origins) if pd.api.types.is_list_like(origins) else [origins]
    if not given:
        raise InputError("origins needs at least one time: the last that a forecast may see.")
    known = pd.Index(times)
    found = [known.get_indexer([_as_time(origin, times)])[0] for origin in given]
    if unknown := [str(origin) for origin, position in zip(given, found, strict=True) if position < 0]:
        raise InputError(f"origins has {first_few(unknown)}, but the fit's times are {describe_times(times)}.")
    if max(found) == len(times) - 1:
        raise InputError(
            f"An origin is the last time seen, and nothing follows {time_label(times[-1])} to score. For later times, "
            "use forecast."
        )
    return tuple(sorted(set(map(int, found))))


def _as_time(origin: Any, times: np.ndarray) -> Any:
    """Of the times' own type, or None."""
    if isinstance(origin, bool):
        return None
    try:
        if times.dtype.kind != "M":
            return float(origin)
        return origin.start_time if isinstance(origin, pd.Period) else pd.Timestamp(str(origin))
    except (TypeError, ValueError):
        return None


def _variables(fit: FitData) -> Stage:
    record = fit.record
    assert fit.times is not None
    arrays = {name: record[name] for name in record.arrays if name.startswith("variable_")}
    arrays["has_row"] = record.arrays.get("has_row", fit.study.data.known).astype(bool)
    facts = {"variables": fit.facts["variables"], "time_type": fit.facts["time_type"]}
    return fit.runner.keep("variables", Record(arrays | {"time": record["time"]}, facts))


def _require_history(fit: FitData, origins: Origins) -> None:
    """One time cannot tell what stays in a region from what changes."""
    study = fit.study
    fewest = 2 if study.components.keys() - {NUGGET} else 1
    counted = study.data.seen.any(axis=0)
    if short := [label for number, label in enumerate(origins.labels) if counted[origins.seen(number)].sum() < fewest]:
        raise InputError(
            f"A forecast of this model needs counts at {fewest} or more times, which the origin {first_few(short)} "
            "does not have. Use later origins, or a longer window."
        )


def _gathered(stage: Stage, shape: tuple[int, ...], unit: str) -> dict[str, Floats]:
    """Every tile's scores in their places. Each warning is raised once, with the folds or origins that gave it."""
    arrays: dict[str, Floats] = {}
    sources: dict[str, list[str]] = {}
    for index in range(stage.n_tiles):
        tile = stage.read(index)
        for name in sorted(tile.arrays.keys() - {"place"}):
            if name not in arrays:
                arrays[name] = np.full(shape, np.nan)
            arrays[name].flat[tile["place"]] = tile[name]
        for label, messages in tile.attrs["warnings"].items():
            for message in messages:
                sources.setdefault(message, []).append(label)
    if np.isnan(arrays["log_score"]).all():
        raise InputError(f"No count can be scored. {next(iter(sources), 'There is none after these origins.')}")
    notes = Notes()
    for message, labels in sources.items():
        notes.add(f"In the {unit}{'s' * (len(labels) > 1)} {first_few(labels)}: {message}")
    return arrays


def _over_origins(fit: FitData, origins: Origins, arrays: dict[str, Floats]) -> xr.Dataset:
    """From arrays (n, origins, steps). An id has the polygon that it had at the time forecast."""
    assert fit.times is not None
    steps = np.arange(1, origins.horizon + 1)
    target = np.add.outer(origins.last_seen, steps)
    versions = fit.versions[:, np.minimum(target, fit.versions.shape[1] - 1)]
    origin, step = np.indices(target.shape)
    dims = ("origin", "step", "region")
    variables = {
        name: (dims, np.moveaxis(np.where(versions >= 0, array[versions, origin, step], np.nan), 0, 2))
        for name, array in arrays.items()
    }
    times = xr.DataArray(fit.times[np.minimum(target, len(fit.times) - 1)], dims=dims[:2])
    coords = {name: each for name, each in fit.coordinates_at(-1).items() if name != "in_force"}
    coords |= {"origin": fit.times[list(origins.last_seen)], "step": steps}
    coords["time"] = times if target.max() < len(fit.times) else times.where(target < len(fit.times))
    dataset = xr.Dataset(variables, coords, fit.attrs)
    dataset["covered"].attrs = dict(_COVERED)
    return describe_variables(dataset, fit.space)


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
