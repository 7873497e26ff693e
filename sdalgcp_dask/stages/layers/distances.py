"""A layer of distances, which is computed at each place and has no cells of its own."""

from dataclasses import dataclass

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.covariates.distances import SIDES_AWAY, box_tree, nearest_distances
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.layers.features import Features
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_FINEST = 2 ** np.arange(4, 11)  # pieces across a region, at a source
_UNREFINED = 12  # about as many, far from one


@dataclass(frozen=True)
class Distance:
    """``grid`` is one cell over the map, for the regions to cut where there is no raster."""

    stage: Stage
    grid: Grid

    @property
    def fill(self) -> None:
        """It has no gaps."""

    def at(self, x: Floats, y: Floats, least: Floats | float = 0.0) -> Floats:
        """At working coordinates. It is 0 inside a polygon, and elsewhere at least ``least``."""
        return np.where(self._is_inside(x, y), 0.0, np.maximum(self.to_outline(x, y), least))

    def to_outline(self, x: Floats, y: Floats) -> Floats:
        record = self.stage.shared()
        return nearest_distances(self.grid.space.embed(x, y), record["segments"], record["boxes"])

    def _is_inside(self, x: Floats, y: Floats) -> Bools:
        # Threads cannot share a prepared geometry.
        interior = shapely.from_wkb(self.stage.shared()["interior"].tobytes())
        shapely.prepare(interior)
        return shapely.contains_xy(interior, x, y)

    def finest(self, regions: int, side: float) -> int:
        """The pieces across a region at a source, as far as ``most_added`` allows. ``side`` is a usual region's."""
        attrs = self.stage.shared().attrs
        around_parts = 3 * np.pi * SIDES_AWAY**2 * attrs["parts"] * np.log2(_FINEST / _UNREFINED)
        along_lines = 3 * SIDES_AWAY * attrs["length"] / side * (_FINEST - _UNREFINED)
        added = np.minimum(around_parts + along_lines, regions * _FINEST**2.0)
        return int(_FINEST[added <= most_added(regions)].max(initial=_FINEST[0]))


def most_added(regions: int) -> float:
    """The pieces that cutting finely near the sources may add."""
    return 1e6 + 100 * regions


def store_distance(runner: Runner, features: Features, grid: Grid) -> Distance:
    arrays = {"segments": features.segments, "boxes": box_tree(features.segments)}
    arrays["interior"] = np.frombuffer(features.interior, np.uint8)
    attrs = {"parts": features.parts_on_map, "length": features.length_on_map}
    return Distance(runner.keep("features", Record(arrays, attrs)), grid)
