"""The ranges that a map, or a set of times, can tell apart."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.distance_grid import extent
from sdalgcp_dask.geometry.point_table import PointTable

VARIANCE_BOUNDS = (1e-8, 1e4)


@dataclass(frozen=True)
class Scales:
    side: float  # of the median region, or the spacing of places that have no size
    extent: float
    count: int

    @classmethod
    def of(cls, points: PointTable) -> "Scales":
        span = extent(points) or 1.0
        # A square's points lie at a root mean square distance of side / sqrt(6) from its centre.
        side = np.sqrt(6) * np.median(points.radii)
        if side < 1e-9 * span:
            distinct = np.unique(points.centres, axis=0)
            side = np.median(KDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else span
        return cls(float(side), span, len(points))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.side / 30, 20 * self.extent

    @property
    def guesses(self) -> list[float]:
        if self.count > 5000:
            return np.geomspace(2 * self.side, self.extent / 8, 3).tolist()
        return np.geomspace(self.side / 2, max(self.extent / 2, self.side), 5).tolist()


def time_bounds(positions: Floats) -> tuple[float, float]:
    return float(np.diff(positions).min()) / 20, 1e4 * float(np.ptp(positions))
