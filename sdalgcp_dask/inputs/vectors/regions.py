"""The regions of a study, in canonical order, with the way back to the order in which they came.

An id whose boundary changes has a region for each of its polygons.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.vectors.reading import Frame, Vector, read_polygons, read_vector


@dataclass(frozen=True)
class Regions:
    """Region ``i`` came as number ``order[i]``. Every array is in canonical order."""

    ids: pd.Index
    geometry: np.ndarray  # valid, and in working coordinates
    original: np.ndarray  # as given
    space: Space
    order: Ints
    names: np.ndarray | None = None  # for people to read

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def rings(self) -> Rings:
        return Rings.from_shapely(self.geometry)

    @cached_property
    def areas(self) -> Floats:
        return ground_areas(self.geometry, self.space)

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.space, shapely.total_bounds(self.geometry))

    @cached_property
    def places(self) -> Ints:
        """The canonical place of each region as it came."""
        return np.argsort(self.order)


def labels_of(table: Table, id: str | None) -> pd.Index:
    if id is not None and not isinstance(id, str):
        raise InputError(f"id must be the name of a column, not {id!r}.")
    labels = table.frame.index.to_flat_index() if id is None else pd.Index(table.column(id))
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if (missing := np.flatnonzero(pd.isna(labels))).size:
        raise InputError(f"The id {id or 'index'!r} in {table.what} is missing in data rows {first_few(missing + 1)}.")
    return labels


def require_distinct(labels: pd.Index, id: str | None, what: str, advice: str = "") -> None:
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        source = "The index" if id is None else f"The id {id!r}"
        raise InputError(f"{source} of {what} has {len(repeated):,} repeated labels: {first_few(repeated)}.{advice}")


def make_regions(vector: Vector, labels: pd.Index, notes: Notes) -> Regions:
    geometry, space = read_polygons(vector, labels, None, notes)
    order = canonical_order(geometry, space.undistorted, labels.to_numpy(object))
    columns = vector.table.frame.columns
    named = [name for name in columns if str(name).lower() == "name" or str(name).lower().endswith(("nm", "_name"))]
    names = vector.table.column(named[0]).astype(object).fillna("").astype(str).to_numpy(object) if named else None
    shown = None if names is None else names[order]
    return Regions(labels[order], geometry[order], vector.geometry[order], space, order, shown)


def read_regions(source: Any, id: str | None, notes: Notes) -> Regions:
    vector = read_vector(source, "the regions")
    labels = labels_of(vector.table, id)
    require_distinct(labels, id, vector.what)
    return make_regions(vector, labels, notes)


@dataclass(frozen=True)
class PlacedVector(Vector):
    """A layer with one row for each region, and the regions that were made of it."""

    regions: Regions
    warnings: list[str]


def distinct_regions(vector: Vector, labels: pd.Index, notes: Notes) -> Regions:
    """A region for each row. No two should have the same polygon."""
    if isinstance(vector, PlacedVector):
        for message in vector.warnings:
            notes.add(message)
        return vector.regions
    regions = make_regions(vector, labels, notes)
    alike = np.flatnonzero(pd.DataFrame(shapely.bounds(vector.geometry)).duplicated(keep=False))
    copies = alike[pd.Index(shapely.to_wkb(vector.geometry[alike])).duplicated()]
    if copies.size:
        vector.table.doubt(
            "geometry",
            f"{copies.size:,} rows of {vector.what} repeat the polygon of an earlier row: {first_few(labels[copies])}. "
            "If they are one region at several times, give time=. If they are groups such as sexes, give strata=, or "
            "keep one group's rows.",
        )
    return regions


def regions_over_time(vector: Vector, labels: pd.Index, id: str | None, notes: Notes) -> tuple[Regions, Ints]:
    """A region for each distinct id and polygon, and the region of each row."""
    codes = pd.factorize(shapely.to_wkb(vector.geometry) if id is None else labels, use_na_sentinel=False)[0]
    first, version = np.unique(_first_with_polygon(vector.geometry, codes), return_inverse=True)
    if id is None and labels[first].has_duplicates:
        raise InputError(f"The index of {vector.what} does not tell its polygons apart. Give id=.")
    regions = make_regions(vector.take(first), labels[first], notes)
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
