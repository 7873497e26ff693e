"""The regions in a layer that has a row for each id, or for each id and time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.regions import Regions, make_regions
from sdalgcp_dask.inputs.vectors import Vector


def rows_of(vector: Vector, positions: Ints) -> Vector:
    return replace(vector, table=vector.table.take(positions), geometry=vector.geometry[positions])


def doubt_shared_polygons(vector: Vector, labels: pd.Index) -> None:
    alike = np.flatnonzero(pd.DataFrame(shapely.bounds(vector.geometry)).duplicated(keep=False))
    copies = alike[pd.Index(shapely.to_wkb(vector.geometry[alike])).duplicated()]
    if copies.size:
        vector.table.doubt(
            "geometry",
            f"{copies.size:,} rows of {vector.what} repeat the polygon of an earlier row: {first_few(labels[copies])}. "
            "If they are one region at several times, give time=. If they are groups such as sexes, give strata=, or "
            "keep one group's rows.",
        )


def regions_over_time(vector: Vector, labels: pd.Index, id: str | None, notes: Notes) -> tuple[Regions, Ints]:
    """A region for each distinct id and polygon, and the region of each row."""
    codes = pd.factorize(shapely.to_wkb(vector.geometry) if id is None else labels, use_na_sentinel=False)[0]
    first, version = np.unique(_first_with_polygon(vector.geometry, codes), return_inverse=True)
    if id is None and labels[first].has_duplicates:
        raise InputError(f"The index of {vector.what} does not tell its polygons apart. Give id=.")
    regions = make_regions(rows_of(vector, first), labels[first], notes)
    if regions.ids.has_duplicates:
        changed = labels[first][labels[first].duplicated()].unique()
        notes.add(
            f"{len(changed):,} ids in {vector.what} have more than one polygon, and each polygon is fitted at its own "
            f"times: {first_few(changed)}."
        )
    return regions, regions.places[version]


def _first_with_polygon(geometry: np.ndarray, codes: Ints) -> Ints:
    """For each row, the first one with the same code and the same polygon."""
    found = np.empty(len(codes), np.int64)
    pending = np.arange(len(codes))
    while pending.size:
        _, first, group = np.unique(codes[pending], return_index=True, return_inverse=True)
        found[pending] = pending[first[group]]
        pending = pending[pending != found[pending]]
        pending = pending[_differ(geometry[pending], geometry[found[pending]])]
    return found


def _differ(these: np.ndarray, those: np.ndarray) -> Bools:
    differs = ~shapely.equals_exact(these, those)
    differs[differs] = ~shapely.equals(shapely.make_valid(these[differs]), shapely.make_valid(those[differs]))
    return differs
