"""The grid of distances that every pair of regions shares.

With ``s = 1 + distance / unit``, each doubling of ``s`` is cut into eight equal bins, so the bits of a float give
its bin and its place in the bin. The nodes are the bins' edges. Inside a bin, a function of distance is replaced
by the cubic that is closest to the quintic through the six nearest nodes. Four moments of the distances in a bin
then give six weights on the nodes.
"""

from functools import cache

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.geometry.point_table import Footprints, PointTable

BINS = 8 * 48
STENCIL = 6


def node_distances(unit: float) -> Floats:
    octave, step = np.divmod(np.arange(BINS + STENCIL), 8)
    return unit * (2.0**octave * (1 + step / 8) - 1)


@cache
def moments_to_weights() -> Floats:
    """(BINS, STENCIL, 4): from a bin's moments to weights on the nodes from ``max(bin - 2, 0)`` on."""
    nodes = node_distances(1.0)
    bins = np.arange(BINS)
    stencil = nodes[np.maximum(bins - 2, 0)[:, None] + np.arange(STENCIL)]
    places = (stencil - nodes[bins, None]) / np.diff(nodes)[bins, None]
    # Chebyshev points stretched to the bin's edges, so that the interpolant is continuous and exact at zero.
    anchors = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4) / np.cos(np.pi / 8)) / 2
    quintic = np.linalg.inv(places[:, :, None] ** np.arange(STENCIL))
    at_anchors = np.vander(anchors, STENCIL, increasing=True) @ quintic
    cubic = np.linalg.inv(np.vander(anchors, 4, increasing=True)) @ at_anchors
    return np.ascontiguousarray(cubic.transpose(0, 2, 1))


def extent(points: PointTable | Footprints) -> float:
    """The diagonal of the box around all points."""
    return float(np.linalg.norm(np.ptp(points.box, axis=0)))


def distance_unit(points: PointTable | Footprints) -> float:
    """The distance below which the grid is even: small beside most regions."""
    span = extent(points) or 1.0
    radius = float(np.quantile(points.radii, 0.25))
    # Regions of a single point have no size, so their spacing stands in.
    return radius / 2 if radius > 1e-9 * span else span / np.sqrt(len(points)) / 100
