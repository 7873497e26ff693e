"""An invented country: a coastline, and Voronoi regions that are small in towns and large between them."""

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import Delaunay

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.geometry.rings import offsets_of
from sdalgcp_dask.geometry.tiling import hilbert_distance

_URBAN_SHARE = 0.55
_TOWN_DENSITY = 9.0  # regions in a unit of area at a town's centre; the country's mean is 1
_REGIONS_PER_TOWN = 120
# Centre, semi-axes and vertices of the mainland and its islands, before the coast is bent.
_ELLIPSES = ((0.0, 0.0, 1.0, 0.8, 1400), (-1.02, 0.62, 0.17, 0.11, 200), (0.86, -0.68, 0.08, 0.06, 100))


def invent_regions(count: int, rng: np.random.Generator) -> np.ndarray:
    """Polygons that tile a country centred on the origin, with a mean area of 1."""
    land = _coastline(count, rng)
    shapely.prepare(land)
    cells = _voronoi_cells(_seeds(land, count, rng))
    coastal = ~shapely.contains_properly(land, cells)
    cells[coastal] = shapely.intersection(cells[coastal], land)
    return cells


def _coastline(area: float, rng: np.random.Generator) -> shapely.Geometry:
    outlines = []
    for x, y, across, up, vertices in _ELLIPSES:
        angle = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
        outlines.append(shapely.Polygon(np.column_stack([x + across * np.cos(angle), y + up * np.sin(angle)])))

    def bend(xy: Floats) -> Floats:
        # A shear never folds the plane, so the coast cannot cross itself. Fine shears come first.
        for frequency in np.geomspace(90, 2, 44):
            heading, phase = rng.uniform(0, 2 * np.pi, 2)
            along = np.array([np.cos(heading), np.sin(heading)])
            shift = 0.33 / frequency * np.sin(frequency * (xy @ along) + phase)
            xy = xy + np.outer(shift, [-along[1], along[0]])
        return xy

    bent = shapely.transform(shapely.MultiPolygon(outlines), bend)
    land = shapely.make_valid(bent, method="structure", keep_collapsed=False)
    centre = np.reshape(land.bounds, (2, 2)).mean(axis=0)
    return shapely.transform(land, lambda xy: (xy - centre) * np.sqrt(area / land.area))


def _seeds(land: shapely.Geometry, count: int, rng: np.random.Generator) -> Floats:
    """One point on land for each region, (count, 2)."""
    corners = np.reshape(land.bounds, (2, 2))

    def on_land(size: int, propose: Callable[[int], Floats]) -> Floats:
        found = np.empty((0, 2))
        while len(found) < size:
            xy = propose(size - len(found))
            found = np.concatenate([found, xy[shapely.contains_xy(land, xy)]])
        return found

    def anywhere(size: int) -> Floats:
        return rng.uniform(corners[0], corners[1], (size, 2))

    urban = int(_URBAN_SHARE * count)
    towns = on_land(1 + count // _REGIONS_PER_TOWN, anywhere)
    shares = np.minimum(1 + rng.pareto(1.0, len(towns)), 40)
    shares /= shares.sum()
    spread = np.sqrt(shares * urban / (2 * np.pi * _TOWN_DENSITY))

    def in_towns(size: int) -> Floats:
        town = rng.choice(len(towns), size, p=shares)
        return towns[town] + spread[town, None] * rng.standard_normal((size, 2))

    return rng.permutation(np.concatenate([on_land(urban, in_towns), on_land(count - urban, anywhere)]))


def _voronoi_cells(seeds: Floats) -> np.ndarray:
    """Each seed's cell joins the circumcentres of its Delaunay triangles. GEOS needs far more memory."""
    far = 10 * (np.sqrt(len(seeds)) + 1) * np.array([[1, 0.1], [-0.1, 1], [-1, 0], [0, -1]])
    points = np.concatenate([seeds, far])
    # Qhull is much quicker on points that are in spatial order.
    order = np.argsort(hilbert_distance(points[:, 0], points[:, 1]))
    triangles = order[Delaunay(points[order]).simplices]
    # As complex numbers: one corner of each triangle, and the steps from it to the other two.
    a = points[triangles[:, 0]] @ [1, 1j]
    b = points[triangles[:, 1]] @ [1, 1j] - a
    c = points[triangles[:, 2]] @ [1, 1j] - a
    centres = a + (abs(b) ** 2 * c - abs(c) ** 2 * b) / (2j * (b.conj() * c).imag)

    real = triangles.ravel() < len(seeds)
    seed = triangles.ravel()[real]
    vertex = np.repeat(centres, 3)[real]
    bearing = np.angle(vertex - (seeds @ [1, 1j])[seed])
    vertex = vertex[np.lexsort((bearing, seed))]
    offsets = offsets_of(np.bincount(seed))
    closed = np.insert(vertex, offsets[1:], vertex[offsets[:-1]])
    rings = np.arange(len(seeds) + 1)
    coordinates = np.column_stack([closed.real, closed.imag])
    return shapely.from_ragged_array(shapely.GeometryType.POLYGON, coordinates, (offsets + rings, rings))
