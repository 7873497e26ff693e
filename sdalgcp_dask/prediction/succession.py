"""Which regions make up the map at each time, where one takes the place of others."""

import numpy as np
import shapely
from scipy.sparse import csr_array

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.stages.polygons import Polygons

_LEAST_OVERLAP = 0.05  # of the smaller region: less is put down to outlines that were drawn apart


def rings_of(polygons: Polygons) -> Rings:
    return Rings.concatenate([polygons.rings(tile) for tile in range(polygons.stage.n_tiles)])


def infer_in_force(polygons: Polygons, counted: Bools, has_row: Bools, positions: Floats) -> Bools | None:
    """A region with no count gives way to any that overlaps it and has a better claim. None if none ever does.

    A count is the best claim, then a row, then a count at a nearer time, then a smaller area.
    """
    if counted.all():
        return None
    rings = rings_of(polygons)
    rivals = _rivals(rings, counted)
    if not rivals.nnz:
        return None
    contested = np.flatnonzero(np.diff(rivals.indptr))
    rivals = rivals[contested][:, contested]
    areas = rings.signed_areas[contested]
    wait = np.abs(positions[nearest_times(counted[contested], positions)] - positions)
    wait[~counted[contested].any(axis=1)] = np.inf
    in_force = np.ones(counted.shape, bool)
    for time in range(len(positions)):
        chosen = counted[contested, time]
        free = np.flatnonzero(~chosen & (rivals @ chosen.astype(float) == 0))
        for region in free[np.lexsort((areas[free], wait[free, time], ~has_row[contested[free], time]))]:
            others = rivals.indices[rivals.indptr[region] : rivals.indptr[region + 1]]
            chosen[region] = not chosen[others].any()
        in_force[contested, time] = chosen
    return None if in_force.all() else in_force


def nearest_times(holds: Bools, positions: Floats) -> Ints:
    """For each row of (k, T) and each time, the nearest time at which the row holds, if there is one."""
    times = np.arange(len(positions))
    before = np.maximum.accumulate(np.where(holds, times, -1), axis=1)
    after = np.minimum.accumulate(np.where(holds, times, len(times))[:, ::-1], axis=1)[:, ::-1]
    since = np.where(before >= 0, positions - positions[before], np.inf)
    until = np.append(positions, np.inf)[after] - positions
    return np.where(since <= until, before, after)


def _rivals(rings: Rings, counted: Bools) -> csr_array:
    """The symmetric matrix of the pairs that overlap, of which at least one lacks a count at some time."""
    shapes = rings.to_shapely()
    lacking = np.flatnonzero(~counted.all(axis=1))
    own, other = shapely.STRtree(shapes).query(shapes[lacking])
    own = lacking[own]
    distinct = own != other
    own = own[distinct]
    other = other[distinct]
    packed = np.packbits(counted, axis=1)
    together = (packed[own] & packed[other]).any(axis=1)
    # Regions that are ever counted together are neighbours, unless one holds the middle of the other.
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    suspect = ~together
    for outer, inner in ((own, other), (other, own)):
        near = (rings.bounds[outer, :2] < np.column_stack([x[inner], y[inner]])).all(axis=1)
        near &= (rings.bounds[outer, 2:] > np.column_stack([x[inner], y[inner]])).all(axis=1)
        suspect[near] |= shapely.contains_xy(shapes[outer[near]], x[inner[near]], y[inner[near]])
    own = own[suspect]
    other = other[suspect]
    smaller = np.minimum(rings.signed_areas[own], rings.signed_areas[other])
    overlaps = shared_moments(rings, rings, own, other)[0] > _LEAST_OVERLAP * smaller
    pairs = csr_array((np.ones(overlaps.sum()), (own[overlaps], other[overlaps])), (len(rings), len(rings)))
    return csr_array(pairs + pairs.T)
