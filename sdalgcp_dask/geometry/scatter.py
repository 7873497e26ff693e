"""Points inside one polygon: on a lattice, at random, or at random with a least distance between them."""

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Floats, kernel

_PACKING = 0.55  # the share of the area that discs around inhibited points cover, as in SDALGCP
_DARTS = 30  # for each point that is wanted


def regular(polygon: shapely.Geometry, step: Floats) -> Floats:
    """The nodes (k, 2) of the lattice ``(i + 1/2) step`` that lie inside, or else one point that does."""
    found = []
    for part in shapely.get_parts(polygon):
        low, high = np.reshape(part.bounds, (2, 2)) / step - 0.5
        x = (np.arange(np.ceil(low[0]), high[0]) + 0.5) * step[0]
        y = (np.arange(np.ceil(low[1]), high[1]) + 0.5) * step[1]
        rows = max(1_000_000 // max(len(x), 1), 1)
        for start in range(0, len(y), rows):
            nodes = np.stack(np.meshgrid(x, y[start : start + rows]), axis=2).reshape(-1, 2)
            found.append(nodes[shapely.contains_xy(part, nodes)])
    inside = np.concatenate([np.zeros((0, 2)), *found])
    return inside if len(inside) else shapely.get_coordinates(polygon.point_on_surface())


def uniform(polygon: shapely.Geometry, count: int, rng: np.random.Generator) -> Floats:
    """By triangles, since rejection from the box can take for ever on a sliver."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    areas = shapely.area(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    chosen = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
    return np.einsum("kc,kca->ka", rng.dirichlet(np.ones(3), count), chosen)


def inhibited(polygon: shapely.Geometry, step: Floats, rng: np.random.Generator) -> Floats:
    """Simple sequential inhibition: no two points are within ``step`` of each other."""
    wanted = max(int(_PACKING * 4 / np.pi * polygon.area / step.prod()), 1)
    darts = uniform(polygon, _DARTS * wanted, rng)
    return darts[_keep_apart((darts - darts.min(axis=0)) / step, wanted)]


@kernel
def _keep_apart(darts: Floats, wanted: int) -> np.ndarray:
    """The first darts that are at least 1 from all earlier ones, found through a hash of their unit squares."""
    size = 4 * wanted + 7
    latest = np.full(size, -1)
    earlier = np.full(len(darts), -1)
    kept = np.empty(wanted, np.int64)
    count = 0
    for dart in range(len(darts)):
        col = int(darts[dart, 0])
        row = int(darts[dart, 1])
        free = True
        for near in range(9):
            other = latest[((col + near % 3 - 1) * 7919 + row + near // 3 - 1) % size]
            while other >= 0 and free:
                free = (darts[dart, 0] - darts[other, 0]) ** 2 + (darts[dart, 1] - darts[other, 1]) ** 2 >= 1
                other = earlier[other]
        if free:
            slot = (col * 7919 + row) % size
            earlier[dart] = latest[slot]
            latest[slot] = dart
            kept[count] = dart
            count += 1
            if count == wanted:
                break
    return kept[:count]
