"""A covariate seen at points, or as means over polygons."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order, hilbert_distance
from sdalgcp_dask.inputs.codes import without_codes
from sdalgcp_dask.inputs.held_notes import HeldNotes
from sdalgcp_dask.inputs.numbers import read_numbers
from sdalgcp_dask.inputs.step_axes import Stamps, local_dates
from sdalgcp_dask.inputs.step_matching import Schedule, Timing, Wanted, match_steps
from sdalgcp_dask.inputs.time_parts import check_time
from sdalgcp_dask.inputs.times import read_times
from sdalgcp_dask.inputs.vectors import Frame, Vector, read_points, read_polygons, read_vector

_FEWEST = 4


@dataclass(frozen=True)
class Monitors:
    """In canonical order, with either ``places`` (k, 2) or ``zones``.

    Those that vary in time have a ``timing``, and ``steps`` says at which of its steps each value was seen.
    """

    name: str
    values: Floats
    space: Space
    bounds: Floats
    places: Floats | None = None
    zones: Rings | None = None
    timing: Timing | None = None
    steps: Ints | None = None

    def at_step(self, step: int) -> "Monitors":
        rows = np.flatnonzero(self.steps == step)
        places = None if self.places is None else self.places[rows]
        zones = None if self.zones is None else self.zones.take(rows)
        return Monitors(self.name, self.values[rows], self.space, self.bounds, places, zones)


def read_monitors(source: Any, name: str, frame: Frame | None, notes: Notes, wanted: Wanted | None = None) -> Monitors:
    """A mapping may name the ``column`` of the values and that of the ``time``, and say how to ``resample``."""
    wanted = wanted or Wanted()
    given = source if isinstance(source, dict) else {}
    column = given.get("column", name)
    stated = check_time(given.get("time"))
    if isinstance(source, dict):
        source = {key: source[key] for key in source if key not in ("column", "time", "resample")}
        source = source["path"] if list(source) == ["path"] else source
    vector = read_vector(source, f"the covariate {name!r}", [column, *(stated or wanted.columns)])
    where = f"{column!r} in {vector.what}"
    values, vector = _usable_rows(vector, column, where, notes)
    timing = steps = None
    if (series := _series(vector, values, given, wanted, where, notes)) is None:
        wanted.require_no_lags(f"the covariate {name!r}")
        if "resample" in given:
            raise InputError(f"'resample' needs a column of times, which {vector.what} lacks. Name it as 'time'.")
        _require_enough(values, vector.geometry, where)
    else:
        vector, values, steps, timing = series
    if vector.has_points:
        places, space = read_points(vector, frame, notes)
        order: np.ndarray = np.lexsort((values, *places.T, hilbert_distance(*places.T)))
        found = Monitors(name, values[order], space, np.r_[places.min(0), places.max(0)], places=places[order])
    else:
        zones, space = read_polygons(vector, vector.table.frame.index, frame, notes)
        order = canonical_order(zones, space, values)
        found = Monitors(
            name, values[order], space, shapely.total_bounds(zones), zones=Rings.from_shapely(zones[order])
        )
    if frame is not None:
        _require_nearby(found.bounds, frame.bounds, vector.what)
    return replace(found, timing=timing, steps=None if steps is None else steps[order])


def _take(vector: Vector, rows: Ints) -> Vector:
    return replace(vector, table=vector.table.take(rows), geometry=vector.geometry[rows])


def _usable_rows(vector: Vector, column: str, where: str, notes: Notes) -> tuple[Floats, Vector]:
    """The values and their rows, without those that are missing or repeated."""
    values = read_numbers(vector.table, column)
    rows = vector.table.frame
    if np.isinf(values).any():
        raise InputError(f"{where} is infinite in rows {first_few(rows.index[np.isinf(values)])}.")
    if (missing := np.isnan(values)).any():
        notes.add(
            f"{where} is missing in {missing.sum():,} rows, which are left out: {first_few(rows.index[missing])}."
        )
    values = without_codes(values, where, notes)
    missing = np.isnan(values)
    shapes = pd.DataFrame({"shape": shapely.to_wkb(vector.geometry), "value": values})
    repeated = shapes.duplicated().to_numpy().copy() & ~missing
    if repeated.any():
        # Two instruments at one site may agree, so only a row that is the same in every column is a copy.
        repeated &= pd.DataFrame(rows).drop(columns=vector.origin.fid or []).astype(str).duplicated().to_numpy()
    if repeated.any():
        notes.add(f"{repeated.sum():,} rows of {vector.what} are exact duplicates, and count once.")
    kept = ~missing & ~repeated
    return values[kept], _take(vector, np.flatnonzero(kept))


class _Series(NamedTuple):
    """The rows that are used, with the value and the step of each."""

    vector: Vector
    values: Floats
    steps: Ints
    timing: Timing


def _series(
    vector: Vector, values: Floats, given: dict[str, Any], wanted: Wanted, where: str, notes: Notes
) -> _Series | None:
    """None if the values are pooled. A column that only shares its name with the counts' times refuses no fit."""
    if given.get("time") is not None or "resample" in given or wanted.lags != (0,):
        return _matched(vector, values, given, wanted, where, notes)
    held = HeldNotes()
    try:
        series = _matched(vector, values, given, wanted, where, held)
    except InputError as error:
        notes.add(f"The values of {where} are pooled over all times, since they cannot be kriged at each. {error}")
        return None
    if series is not None and wanted.is_steady:
        notes.add(f"The values of {where} are pooled over all times, as tilt_spatial=True needs.")
        return None
    for message in held.messages:
        notes.add(message)
    return series


def _matched(
    vector: Vector, values: Floats, given: dict[str, Any], wanted: Wanted, where: str, notes: Notes
) -> _Series | None:
    if (times := _times_of(vector, check_time(given.get("time")), wanted, notes)) is None:
        return None
    distinct, step = np.unique(times, return_inverse=True)
    schedule = match_steps(Stamps.of(distinct), wanted, given.get("resample"), where, notes)
    rows, steps, values = _by_step(schedule, step, values, vector.geometry, where, notes)
    vector = _take(vector, rows)
    return _Series(vector, values, steps, _with_enough(schedule.timing, steps, values, vector.geometry, where))


def _times_of(vector: Vector, stated: tuple[str, ...], wanted: Wanted, notes: Notes) -> np.ndarray | None:
    """From the columns that are stated, or else from those that are named as the counts' and hold several times."""
    names = stated or wanted.columns
    if not stated and not (names and all(name in vector.table for name in names)):
        if wanted.times is not None and pd.Index(shapely.to_wkb(vector.geometry)).duplicated().mean() >= 0.5:
            notes.add(
                f"Most places of {vector.what} have several values, which are pooled over all times. If they were "
                'seen at different times, name that column, as in {"path": ..., "time": "date"}.'
            )
        return None
    local = local_dates(pd.Index(vector.table.column(names[0])), wanted.times) if len(names) == 1 else None
    times = read_times(vector.table, names, notes) if local is None else local
    return times if stated or len(np.unique(times)) > 1 else None


def _by_step(
    schedule: Schedule, own: Ints, values: Floats, shapes: np.ndarray, where: str, notes: Notes
) -> tuple[Ints, Ints, Floats]:
    """The rows that are used, the step of each, and its value. ``own`` counts the rows' times from the first."""
    first, stop = np.array(schedule.sources).T
    step = np.searchsorted(first, own, side="right") - 1
    rows = np.flatnonzero((step >= 0) & (own < stop[step]))
    if schedule.timing.resample is None:
        return rows, step[rows], values[rows]
    place = pd.factorize(shapely.to_wkb(shapes[rows]))[0]
    seen = pd.DataFrame({"step": step[rows], "place": place, "own": own[rows], "value": values[rows], "row": rows})
    seen = seen.groupby(["step", "place", "own"]).agg(value=("value", "mean"), row=("row", "first"))
    seen = seen.groupby(["step", "place"]).agg(
        value=("value", schedule.timing.resample), row=("row", "first"), size=("row", "size")
    )
    seen = seen.reset_index()
    is_whole = seen["size"] == (stop - first)[seen["step"]]
    if not is_whole.all():
        notes.add(
            f"In {(~is_whole).sum():,} of {len(seen):,} cases a place lacks some value of {where} in a period, and is "
            "left out of that period. To allow gaps, average the values yourself."
        )
    seen = seen[is_whole]
    return seen["row"].to_numpy(), seen["step"].to_numpy(), seen["value"].to_numpy()


def _is_enough(values: Floats, shapes: np.ndarray) -> bool:
    return len(values) >= _FEWEST and len(set(shapely.to_wkb(shapes))) >= 3


def _require_enough(values: Floats, shapes: np.ndarray, where: str) -> None:
    if not _is_enough(values, shapes) or not np.ptp(values):
        raise InputError(f"Kriging {where} needs at least {_FEWEST} values, not all equal, at 3 places or more.")


def _with_enough(timing: Timing, steps: Ints, values: Floats, shapes: np.ndarray, where: str) -> Timing:
    """The timing, up to the first of the steps that are only kept for forecasts and cannot be kriged.

    A step's values may all be equal, as on a dry day.
    """
    axis = timing.axis
    for step, start in enumerate(axis.starts):
        rows = np.flatnonzero(steps == step)
        if _is_enough(values[rows], shapes[rows]):
            continue
        if step > np.max(timing.chosen):
            return replace(timing, axis=axis.take(range(step)))
        raise InputError(
            f"Kriging {where} at {axis.label(start)} needs at least {_FEWEST} values, at 3 places or more."
        )
    return timing


def _require_nearby(bounds: Floats, regions: Floats, what: str) -> None:
    gap = np.maximum(bounds[:2] - regions[2:], regions[:2] - bounds[2:]).max()
    if gap > max((box[2:] - box[:2]).max() for box in (bounds, regions)):
        raise InputError(f"All of {what} lies far from the regions. Check its CRS, and whether x and y are swapped.")
