"""A covariate seen at points, or as means over polygons."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order, hilbert_distance
from sdalgcp_dask.inputs.steps.axes import Stamps, local_dates
from sdalgcp_dask.inputs.steps.matching import Schedule, Timing, Wanted, match_steps
from sdalgcp_dask.inputs.tables.codes import decoded
from sdalgcp_dask.inputs.tables.numbers import read_numbers
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.times.reading import read_times
from sdalgcp_dask.inputs.vectors.reading import Frame, Vector, read_points, read_polygons, read_vector

_FEWEST = 4
_LEAST_CAPTURE = 0.75  # of a period, for a place's mean over it: the usual rule for air quality
_POOL = 'To pool all values into one map that serves every time, give {"path": ..., "time": false}.'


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
    """A mapping may name the ``column`` of the values, and say how to treat their times."""
    wanted = wanted or Wanted()
    given = source if isinstance(source, dict) else {}
    column = given.get("column", name)
    stated = () if given.get("time") is False else check_time(given.get("time"))
    if isinstance(source, dict):
        source = {key: source[key] for key in source if key not in ("column", "time", "resample", "dated")}
        source = source["path"] if list(source) == ["path"] else source
    vector = read_vector(source, f"the covariate {name!r}", [column, *(stated or wanted.columns)])
    where = f"{column!r} in {vector.what}"
    values, vector = _usable_rows(vector, column, where, notes)
    timing = steps = None
    if given.get("time") is False or (times := _times_of(vector, stated, wanted, notes)) is None:
        wanted.require_no_lags(f"the covariate {name!r}")
        for key in given.keys() & {"resample", "dated"}:
            raise InputError(f"{key!r} needs a column of times, which {vector.what} lacks. Name it as 'time'.")
        if not _is_enough(values, vector.geometry) or not np.ptp(values):
            raise InputError(f"Kriging {where} needs at least {_FEWEST} values, not all equal, at 3 places or more.")
    else:
        distinct, own = np.unique(times, return_inverse=True)
        try:
            schedule = match_steps(Stamps.of(distinct), wanted, given.get("resample"), where, notes, given.get("dated"))
            rows, steps, values = _by_step(schedule, own, values, vector.geometry, where, notes)
            vector = vector.take(rows)
            timing = _with_enough(schedule.timing, steps, values, vector.geometry, where)
        except InputError as error:
            raise InputError(f"{error} {_POOL}") from None
    if vector.has_points:
        places, space = read_points(vector, frame, notes)
        order: np.ndarray = np.lexsort((values, *places.T, hilbert_distance(*places.T)))
        found = Monitors(name, values[order], space, np.r_[places.min(0), places.max(0)], places=places[order])
    else:
        zones, space = read_polygons(vector, vector.table.frame.index, frame, notes)
        order = canonical_order(zones, space, values)
        rings = Rings.from_shapely(zones[order])
        found = Monitors(name, values[order], space, shapely.total_bounds(zones), zones=rings)
    if frame is not None:
        _require_nearby(found.bounds, frame.bounds, vector.what)
    return replace(found, timing=timing, steps=None if steps is None else steps[order])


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
    values = decoded(values, vector.table, column, notes)
    missing = np.isnan(values)
    shapes = pd.DataFrame({"shape": shapely.to_wkb(vector.geometry), "value": values})
    repeated = shapes.duplicated().to_numpy().copy() & ~missing
    if repeated.any():
        # Two instruments at one site may agree, so only a row that is the same in every column is a copy.
        repeated &= pd.DataFrame(rows).drop(columns=vector.origin.fid or []).astype(str).duplicated().to_numpy()
    if repeated.any():
        notes.add(f"{repeated.sum():,} rows of {vector.what} are exact duplicates, and count once.")
    kept = ~missing & ~repeated
    return values[kept], vector.take(np.flatnonzero(kept))


def _times_of(vector: Vector, stated: tuple[str, ...], wanted: Wanted, notes: Notes) -> np.ndarray | None:
    """From the columns that are stated, or else from those that are named as the counts' and hold several times."""
    names = stated or wanted.columns
    if not stated and not (names and all(name in vector.table for name in names)):
        has_times = wanted.times is not None and len(wanted.times) > 1
        if has_times and pd.Index(shapely.to_wkb(vector.geometry)).duplicated().mean() >= 0.5:
            raise InputError(
                f"Most places of {vector.what} have several values. If they were seen at different times, name that "
                f'column, as in {{"path": ..., "time": "date"}}. {_POOL}'
            )
        return None
    local = local_dates(pd.Index(vector.table.column(names[0])), wanted.times) if len(names) == 1 else None
    times = read_times(vector.table, names, notes) if local is None else local
    return times if stated or len(np.unique(times)) > 1 else None


def _by_step(
    schedule: Schedule, own: Ints, values: Floats, shapes: np.ndarray, where: str, notes: Notes
) -> tuple[Ints, Ints, Floats]:
    """The rows that are used, the step of each, and its value. ``own`` counts the rows' times from the first."""
    uses = [
        (step, *use) for step, each in enumerate(schedule.sources) for use in zip(each.steps, each.weights, strict=True)
    ]
    used = pd.DataFrame(uses, columns=["step", "own", "weight"])
    seen = pd.DataFrame({"own": own, "value": values, "row": np.arange(len(own))})
    if (how := schedule.timing.resample) is not None:
        seen["place"] = pd.factorize(shapely.to_wkb(shapes))[0]
        seen = seen.groupby(["place", "own"], as_index=False).agg(value=("value", "mean"), row=("row", "first"))
    seen = seen.merge(used)
    if how is not None:
        seen["value"] *= seen["weight"]
        seen = seen.groupby(["step", "place"], as_index=False).agg(
            value=("value", "sum" if how == "mean" else how), row=("row", "first"), weight=("weight", "sum")
        )
        capture = seen["weight"] / seen["step"].map(used.groupby("step")["weight"].sum())
        is_whole = capture > (_LEAST_CAPTURE if how == "mean" else 1) - 1e-9
        if not is_whole.all():
            notes.add(
                f"In {(~is_whole).sum():,} of {len(seen):,} cases a place lacks too many values of {where} in a "
                f"period, and is left out of it. A mean needs {_LEAST_CAPTURE:.0%} of them, and the rest need all."
            )
        seen = seen.assign(value=seen["value"] / (capture if how == "mean" else 1))[is_whole]
    return seen["row"].to_numpy(), seen["step"].to_numpy(), seen["value"].to_numpy()


def _is_enough(values: Floats, shapes: np.ndarray) -> bool:
    return len(values) >= _FEWEST and len(set(shapely.to_wkb(shapes))) >= 3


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
