"""The regions of a study, in canonical order, with the way back to the order in which they came."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.geometry.tiling import canonical_order
from sdalgcp_dask.inputs.ids import require_ids
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.vectors import Frame, Vector, read_polygons, read_vector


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
    require_ids(labels, id or "index", table.what)
    return labels


def require_distinct(labels: pd.Index, id: str | None, what: str, advice: str = "") -> None:
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        source = "The index" if id is None else f"The id {id!r}"
        raise InputError(f"{source} of {what} has {len(repeated):,} repeated labels: {first_few(repeated)}.{advice}")


def make_regions(vector: Vector, labels: pd.Index, notes: Notes, frame: Frame | None = None) -> Regions:
    geometry, space = read_polygons(vector, labels, frame, notes)
    order = canonical_order(geometry, space.undistorted, labels.to_numpy(object))
    columns = vector.table.frame.columns
    named = [name for name in columns if str(name).lower() == "name" or str(name).lower().endswith(("nm", "_name"))]
    names = (
        vector.table.column(named[0]).astype(object).fillna("").astype(str).to_numpy(object)[order] if named else None
    )
    return Regions(labels[order], geometry[order], vector.geometry[order], space, order, names)


def read_regions(source: Any, id: str | None, notes: Notes, what: str = "the regions") -> Regions:
    vector = read_vector(source, what)
    labels = labels_of(vector.table, id)
    require_distinct(labels, id, vector.what)
    return make_regions(vector, labels, notes)
