"""The correlation of places with region means, by table look-up."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints, kernel

STEP_BITS = 8  # the table has 2**8 entries for each doubling of 1 + distance
_FRACTION_BITS = 23 - STEP_BITS


def table_distances() -> Floats:
    octave, step = np.divmod(np.arange(48 << STEP_BITS), 1 << STEP_BITS)
    return 2.0**octave * (1 + step / (1 << STEP_BITS)) - 1


@kernel
def cross_correlations(
    offsets: Ints, position: Floats, weight: Floats, regions: Ints, places: Floats, unit: float, table: Floats
) -> Floats:
    """(regions, k) for places (3, k). ``table`` holds the correlation at ``unit * table_distances()``."""
    count = places.shape[1]
    out = np.zeros((len(regions), count))
    local = np.empty((4, count), np.float32)
    xs = local[0]
    ys = local[1]
    zs = local[2]
    scaled = local[3]
    bits = scaled.view(np.int32)
    last = len(table) - 2
    for j in range(len(regions)):
        first = offsets[regions[j]]
        row = out[j]
        for axis in range(3):
            for k in range(count):
                local[axis, k] = (places[axis, k] - position[axis, first]) / unit
        for point in range(first, offsets[regions[j] + 1]):
            x = np.float32((position[0, point] - position[0, first]) / unit)
            y = np.float32((position[1, point] - position[1, first]) / unit)
            z = np.float32((position[2, point] - position[2, first]) / unit)
            for k in range(count):
                dx = xs[k] - x
                dy = ys[k] - y
                dz = zs[k] - z
                scaled[k] = np.float32(1) + np.sqrt(dx * dx + dy * dy + dz * dz)
            mass = weight[point]
            for k in range(count):
                at = np.uint64(min((bits[k] >> _FRACTION_BITS) - (127 << STEP_BITS), last))
                share = (bits[k] & (2**_FRACTION_BITS - 1)) * 2.0**-_FRACTION_BITS
                row[k] += mass * (table[at] + share * (table[at + np.uint64(1)] - table[at]))
    return out
