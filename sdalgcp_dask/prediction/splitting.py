"""A region's cases, shared among the smaller regions that make it up at other times.

Those parts are regions of the model at all times, so their field is known even while they have no count. Their
exposures and covariates are carried over from the times at which they have them.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import softmax

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.model.posterior import NUGGET_STREAM, Estimate
from sdalgcp_dask.prediction.draws import Draws
from sdalgcp_dask.prediction.succession import nearest_times, rings_of

_MISFIT = 0.02  # of an area, between outlines that were drawn apart
TRACE = 1e-100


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
        if estimate.posterior.tau2:
            rng = np.random.default_rng([estimate.seed, NUGGET_STREAM, int(self.parts[0]), len(self.parts)])
            field += np.sqrt(estimate.posterior.tau2) * np.moveaxis(
                rng.standard_normal((draws.count, *field.shape[:2])), 0, 2
            )
        risk = np.exp(field - field.max(axis=0))
        return risk / (risk * self.expected_shares()[..., None]).sum(axis=0)
