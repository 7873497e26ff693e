"""A covariate seen at points, or as means over polygons."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order, hilbert_distance
from sdalgcp_dask.inputs.codes import without_codes
from sdalgcp_dask.inputs.numbers import read_numbers
from sdalgcp_dask.inputs.vectors import Frame, read_points, read_polygons, read_vector

_FEWEST = 4


@dataclass(frozen=True)
class Monitors:
    """In canonical order, with either ``places`` (k, 2) or ``zones``."""

    name: str
    values: Floats
    space: Space
    bounds: Floats
    places: Floats | None = None
    zones: Rings | None = None
    corrections: tuple[str, ...] = ()  # how the reading differs from the one in stores of format 1


def read_monitors(source: Any, name: str, frame: Frame | None, notes: Notes) -> Monitors:
    """A mapping may name the ``column`` that holds the values."""
    column = name
    if isinstance(source, dict):
        column = source.get("column", name)
        source = {key: source[key] for key in source if key != "column"}
    vector = read_vector(source, f"the covariate {name!r}", [column])
    values = read_numbers(vector.table, column)
    rows = vector.table.frame
    where = f"{column!r} in {vector.what}"
    if np.isinf(values).any():
        raise InputError(f"{where} is infinite in rows {first_few(rows.index[np.isinf(values)])}.")
    if (missing := np.isnan(values)).any():
        notes.add(
            f"{where} is missing in {missing.sum():,} rows, which are left out: {first_few(rows.index[missing])}."
        )
    values = without_codes(values, where, notes)
    has_codes = (np.isnan(values) != missing).any()
    corrections = (f"The codes for no value of {where} are now left out.",) if has_codes else ()
    missing = np.isnan(values)
    shapes = pd.DataFrame({"shape": shapely.to_wkb(vector.geometry), "value": values})
    repeated = shapes.duplicated().to_numpy().copy() & ~missing
    if repeated.any():
        # Two instruments at one site may agree, so only a row that is the same in every column is a copy.
        repeated &= pd.DataFrame(rows).drop(columns=vector.origin.fid or []).astype(str).duplicated().to_numpy()
    if repeated.any():
        notes.add(f"{repeated.sum():,} rows of {vector.what} are exact duplicates, and count once.")
    kept = ~missing & ~repeated
    values = values[kept]
    vector = replace(vector, table=vector.table.take(np.flatnonzero(kept)), geometry=vector.geometry[kept])
    if len(values) < _FEWEST or np.ptp(values) == 0 or shapes["shape"][kept].nunique() < 3:
        raise InputError(f"Kriging {where} needs at least {_FEWEST} values, not all equal, at 3 places or more.")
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
    return replace(found, corrections=corrections)


def _require_nearby(bounds: Floats, regions: Floats, what: str) -> None:
    gap = np.maximum(bounds[:2] - regions[2:], regions[:2] - bounds[2:]).max()
    if gap > max((box[2:] - box[:2]).max() for box in (bounds, regions)):
        raise InputError(f"All of {what} lies far from the regions. Check its CRS, and whether x and y are swapped.")
