"""The area and centroid of what two polygons share, found without building its outline.

A polygon is the signed sum of the strips below its edges, so a shared area is a signed sum over pairs of edges. Nothing
is decided about topology, so edges that nearly coincide, as a district's do with its regions', do no harm.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, for_kernel, strict_kernel
from sdalgcp_dask.geometry.rings import Rings

_RUN = 16  # edges that are skipped together

# The x at each edge's start and end, y at each vertex, each polygon's first vertex, and the x range of each run.
_Edges = tuple[Floats, Floats, Floats, Ints, Floats, Floats]


def shared_moments(regions: Rings, others: Rings, region: Ints, other: Ints) -> tuple[Floats, Floats]:
    """For each pair, the shared area (k,) and its first moments (k, 2) about the south-west of the region's box."""
    out = np.zeros((len(region), 3))
    if len(region):
        pairs = np.array([region, other], np.int64)
        _add_strips(_edges(regions), _edges(others), for_kernel(regions.bounds), pairs, out)
    return out[:, 0], out[:, 1:]


def _edges(rings: Rings) -> _Edges:
    x, y = rings.outline[:2]
    last = rings.ring_offsets[1:] - 1
    ends = np.roll(x, -1)
    # The step from one ring to the next gets no width, and so no area.
    ends[last] = x[last]
    run_starts = np.arange(0, len(x), _RUN)
    west = np.minimum.reduceat(np.minimum(x, ends), run_starts)
    east = np.maximum.reduceat(np.maximum(x, ends), run_starts)
    return x, ends, y, rings.vertex_offsets, west, east


@strict_kernel
def _add_strips(regions: _Edges, others: _Edges, bounds: Floats, pairs: Ints, out: Floats) -> None:
    x, x_end, y, offsets, run_west, run_east = regions
    u, u_end, v, other_offsets, other_west, other_east = others
    for pair in range(len(out)):
        i = pairs[0, pair]
        j = pairs[1, pair]
        west = bounds[i, 0]
        south = bounds[i, 1]
        east = bounds[i, 2]
        for other_run in range(other_offsets[j] // _RUN, (other_offsets[j + 1] - 1) // _RUN + 1):
            if other_east[other_run] <= west or other_west[other_run] >= east:
                continue
            for f in range(max(other_run * _RUN, other_offsets[j]), min((other_run + 1) * _RUN, other_offsets[j + 1])):
                low = max(min(u[f], u_end[f]), west)
                high = min(max(u[f], u_end[f]), east)
                # Under an edge that lies below the region, the region's own strips cancel.
                if low >= high or max(v[f], v[f + 1]) <= south:
                    continue
                for run in range(offsets[i] // _RUN, (offsets[i + 1] - 1) // _RUN + 1):
                    if run_east[run] <= low or run_west[run] >= high:
                        continue
                    for e in range(max(run * _RUN, offsets[i]), min((run + 1) * _RUN, offsets[i + 1])):
                        left = max(min(x[e], x_end[e]), low)
                        right = min(max(x[e], x_end[e]), high)
                        if left < right:
                            own = _heights(x[e], x_end[e], y[e] - south, y[e + 1] - south, left, right)
                            other = _heights(u[f], u_end[f], v[f] - south, v[f + 1] - south, left, right)
                            sign = 1.0 if (x[e] < x_end[e]) == (u[f] < u_end[f]) else -1.0
                            _add_lower(left - west, right - west, own, other, sign, out[pair])


@strict_kernel
def _heights(x0: float, x1: float, y0: float, y1: float, left: float, right: float) -> tuple[float, float]:
    at_left = y0 + (y1 - y0) * ((left - x0) / (x1 - x0))
    at_right = y0 + (y1 - y0) * ((right - x0) / (x1 - x0))
    return at_left, at_right


@strict_kernel
def _add_lower(
    left: float, right: float, one: tuple[float, float], other: tuple[float, float], sign: float, sums: Floats
) -> None:
    """Add the strip under the lower of two lines. It is two trapezoids, which meet where the lines cross."""
    before = one[0] - other[0]
    after = one[1] - other[1]
    first = min(one[0], other[0])
    last = min(one[1], other[1])
    middle = left
    height = first
    if before * after < 0:
        share = before / (before - after)
        middle = left + share * (right - left)
        height = one[0] + share * (one[1] - one[0])
    for x0, x1, y0, y1 in ((left, middle, first, height), (middle, right, height, last)):
        width = sign * (x1 - x0)
        sums[0] += width * (y0 + y1) / 2
        sums[1] += width * (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6
        sums[2] += width * (y0 * y0 + y0 * y1 + y1 * y1) / 6
