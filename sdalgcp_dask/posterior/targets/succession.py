"""Which regions make up the map at each time where one takes the place of others, and how it splits into them.

Those parts are regions of the model at all times, so their field is known even while they have no count. Their
exposures and covariates are carried over from the times at which they have them.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.special import softmax

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.posterior.draws import Draws
from sdalgcp_dask.posterior.estimate import NUGGET_STREAM, Estimate
from sdalgcp_dask.stages.regions.polygons import Polygons

_LEAST_OVERLAP = 0.05  # of the smaller region: less is put down to outlines that were drawn apart
_MISFIT = 0.02  # of an area, between outlines that were drawn apart
TRACE = 1e-100  # stands for an exposure of zero, so that a polygon where nobody lives still has a rate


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


def find_parts(estimate: Estimate, in_force: Bools, wholes: Ints) -> dict[int, Ints]:
    """For each of ``wholes`` that has one, the finest set of regions that are in force together and make it up."""
    changing = np.flatnonzero(~in_force.all(axis=1))
    wholes = np.intersect1d(wholes, changing)
    if not len(wholes):
        return {}
    rings = rings_of(estimate.study.polygons)
    boxes = shapely.box(*rings.bounds.T)
    whole, part = shapely.STRtree(boxes[changing]).query(boxes[wholes])
    whole = wholes[whole]
    part = changing[part]
    areas = rings.signed_areas
    smaller = areas[part] < areas[whole]
    whole = whole[smaller]
    part = part[smaller]
    inside = shared_moments(rings, rings, part, whole)[0] > (1 - _MISFIT) * areas[part]
    found = {}
    for region in np.unique(whole[inside]).tolist():
        parts = np.sort(part[inside & (whole == region)])
        present = in_force[parts]
        fills = (np.abs(areas[parts] @ present / areas[region] - 1) < _MISFIT) & ~in_force[region]
        sizes = present.sum(axis=0) * fills
        if sizes.max() > 1:
            found[region] = parts[present[:, sizes.argmax()]]
    return found


@dataclass(frozen=True)
class Split:
    """The k parts of one region."""

    estimate: Estimate
    parts: Ints  # in ascending order

    def exposure_shares(self) -> Floats:
        """(k, T): as at the nearest time at which all have an exposure, or failing that by area or population."""
        data = self.estimate.study.data
        exposure = np.exp(data.log_exposure[self.parts])
        usable = exposure.sum(axis=0) > 0
        if usable.any():
            exposure = exposure[:, nearest_times(usable[None], data.positions)[0]]
        else:
            exposure = np.broadcast_to(data.weight[self.parts, None], exposure.shape)
        return np.maximum(exposure / exposure.sum(axis=0), TRACE)

    def expected_shares(self) -> Floats:
        """(k, T): of the cases that the covariates predict. Unknown ones keep their mean contrast between the parts."""
        known = self.estimate.study.data.known[self.parts].all(axis=0)
        trend = self.estimate.posterior.trend[self.parts] - self.estimate.posterior.lift[self.parts]
        usual = trend[:, known].mean(axis=1, keepdims=True) if known.any() else 0.0
        return softmax(np.log(self.exposure_shares()) + np.where(known, trend, usual), axis=0)

    def risk_ratios(self, draws: Draws) -> Floats:
        """(k, T, draws): each part's adjusted risk over the whole's. They average 1 over the expected cases."""
        estimate = self.estimate
        posterior = estimate.posterior
        loadings = posterior.loadings[self.parts] @ estimate.empty_levels().narrowing
        field = posterior.field[self.parts, :, None] + draws.deviations_of(self.parts)
        field += estimate.posterior.lift[self.parts, :, None]
        field -= loadings @ draws.directions()
        if posterior.tau2:
            rng = np.random.default_rng([estimate.seed, NUGGET_STREAM, int(self.parts[0]), len(self.parts)])
            field += np.sqrt(posterior.tau2) * np.moveaxis(rng.standard_normal((draws.count, *field.shape[:2])), 0, 2)
        risk = np.exp(field - field.max(axis=0))
        return risk / (risk * self.expected_shares()[..., None]).sum(axis=0)
