"""Other polygons to report on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.geodata import geometry_coordinate
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.inputs.vectors.reading import read_polygons, read_vector
from sdalgcp_dask.inputs.vectors.regions import labels_of, require_distinct
from sdalgcp_dask.posterior.targets.overlay import Cuts, cut_regions
from sdalgcp_dask.stages.regions.polygons import Polygons, store_polygons


@dataclass(frozen=True)
class Targets:
    """In the order in which they came, and in the regions' CRS."""

    labels: pd.Index
    geometry: np.ndarray
    polygons: Polygons | None
    pieces: Cuts

    def coordinates(self, dim: str, fit: FitData) -> dict[str, Any]:
        return {dim: self.labels.to_numpy(), "geometry": geometry_coordinate(dim, self.geometry, fit.space.wkt)}

    def covered(self, fit: FitData) -> Floats:
        """The share of each polygon's area that lies in the regions: at each time, if these come and go."""
        pieces = self.pieces
        share = pieces.area / ground_areas(self.geometry, fit.space)[pieces.target]
        if fit.in_force is None:
            return np.bincount(pieces.target, share, len(self.labels)).astype(float)
        shape = len(self.labels), len(fit.in_force)
        return csr_array((share, (pieces.target, pieces.region)), shape) @ fit.in_force.astype(float)


def read_targets(fit: FitData, source: Any, id: str | None, notes: Notes) -> Targets:
    vector = read_vector(source, "the polygons")
    labels = labels_of(vector.table, id)
    require_distinct(labels, id, vector.what)
    geometry = read_polygons(vector, labels, fit.frame, notes)[0]
    polygons = store_polygons(fit.runner, geometry, fit.space)
    # Only covariates that vary inside regions need the shapes of the pieces.
    pieces = cut_regions(fit.runner, fit.study.polygons, polygons, outlines=fit.study.terms is not None)
    if not len(pieces.region):
        raise InputError(f"None of {vector.what} overlaps the fit's regions. Check the CRS.")
    return Targets(labels, geometry, polygons, pieces)
