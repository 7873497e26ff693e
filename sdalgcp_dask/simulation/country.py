"""An invented country, the grids of its rasters, and the field that is drawn over it in space and time.

It has a coastline, and Voronoi regions that are small in towns and large between them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special
from scipy.spatial import Delaunay

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.coverage import Coverage, cover
from sdalgcp_dask.geometry.rings import Rings, box_around, offsets_of
from sdalgcp_dask.geometry.tiling import hilbert_distance
from sdalgcp_dask.simulation.matern_field import matern_field, matern_strips
from sdalgcp_dask.simulation.true_model import TrueModel

CRS = "EPSG:3035"
_CENTRE = (4_321_000.0, 3_210_000.0)
MEAN_SIDE = 2000.0  # metres; the country grows with its regions
_CELLS_ACROSS_SMALL_REGION = 5
_MOST_CELLS = 5e9
_URBAN_SHARE = 0.55
_TOWN_DENSITY = 9.0  # regions in a unit of area at a town's centre; the country's mean is 1
_REGIONS_PER_TOWN = 120
# Centre, semi-axes and vertices of the mainland and its islands, before the coast is bent.
_ELLIPSES = ((0.0, 0.0, 1.0, 0.8, 1400), (-1.02, 0.62, 0.17, 0.11, 200), (0.86, -0.68, 0.08, 0.06, 100))
_MOST_CELLS_KEPT = 2**24
_FIELDS_AT_ONCE = 8  # Each holds a strip in memory, and each group cuts the regions anew.


@dataclass(frozen=True)
class _Grid:
    """Square cells, with row 0 in the north."""

    west: float
    north: float
    cell: float
    shape: tuple[int, int]

    def locate(self, rings: Rings) -> Rings:
        return rings.with_coordinates((rings.x - self.west) / self.cell, (self.north - rings.y) / self.cell)

    def raster(self, values: Floats, name: str, **leading: pd.Index) -> xr.DataArray:
        import rioxarray  # noqa: F401

        rows, cols = self.shape
        y = self.north - self.cell * (np.arange(rows) + 0.5)
        x = self.west + self.cell * (np.arange(cols) + 0.5)
        coords = {**leading, "y": y, "x": x}
        return xr.DataArray(values, coords, list(coords), name).rio.write_crs(CRS)


@dataclass(frozen=True)
class Country:
    """The regions, the fine grid of the field, and the coarser grid of the rasters."""

    ids: pd.Index
    geometry: np.ndarray
    rings: Rings
    median_side: float
    fine: _Grid
    factor: int  # fine cells along the side of a coarse one

    @property
    def coarse(self) -> _Grid:
        rows, cols = (ceil(side / self.factor) for side in self.fine.shape)
        return replace(self.fine, cell=self.fine.cell * self.factor, shape=(rows, cols))

    @cached_property
    def cells(self) -> Coverage:
        """The regions' overlaps with the coarse cells."""
        return cover(self.coarse.locate(self.rings), self.coarse.shape)

    def smooth_raster(self, rng: np.random.Generator) -> Floats:
        """A standard normal field on the coarse grid, with a range of one region."""
        return matern_field(self.coarse.shape, self.median_side / self.coarse.cell, 1.5, rng)

    def cell_weights(self, people: Floats | None) -> Floats:
        """The area of each overlap, or the people in it."""
        cells = self.cells
        return cells.fraction if people is None else cells.fraction * people[cells.row, cells.col]


def invent_country(n_regions: int, model: TrueModel, rng: np.random.Generator) -> Country:
    digits = len(str(n_regions))
    ids = pd.Index([f"R{k:0{digits}d}" for k in range(1, n_regions + 1)])
    geometry = shapely.transform(_invent_regions(n_regions, rng), lambda xy: xy * MEAN_SIDE + _CENTRE)
    rings = Rings.from_shapely(geometry)
    fine = _fine_grid(rings, model.phi if model.sigma2 else np.inf, len(model.times))
    median_side = np.sqrt(np.median(rings.signed_areas))
    factor = max(1, round(median_side / 4 / fine.cell))
    return Country(ids, geometry, rings, median_side, fine, factor)


def _fine_grid(rings: Rings, phi: float, n_times: int) -> _Grid:
    """A grid whose cells are well below both the small regions' size and the field's range."""
    west, south, east, north = box_around(rings.bounds)
    small_side = np.sqrt(np.quantile(rings.signed_areas, 0.1))
    cell = min(small_side / _CELLS_ACROSS_SMALL_REGION, phi / 6, (east - west) / 256)
    rows = int((north - south) / cell) + 1
    cols = int((east - west) / cell) + 1
    if rows * cols * n_times > _MOST_CELLS:
        raise InputError(
            f"The field would need {rows:,} x {cols:,} cells at each of {n_times} time(s), and the limit "
            f"is {_MOST_CELLS:.0e} in all. Use fewer regions or times, or a larger phi: it is in metres."
        )
    return _Grid(west, north, cell, (rows, cols))


def spread_people(cells: Coverage, pop: Floats, clustering: Floats) -> Floats:
    """People in each cell: each region's population, spread unevenly over it."""
    share = cells.fraction * np.exp(clustering[cells.row, cells.col])
    counts = share * (pop / np.bincount(cells.polygon, share))[cells.polygon]
    cell = np.ravel_multi_index((cells.row, cells.col), clustering.shape)
    return np.bincount(cell, counts, clustering.size).astype(float).reshape(clustering.shape)


def _invent_regions(count: int, rng: np.random.Generator) -> np.ndarray:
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


def draw_field(
    country: Country, model: TrueModel, people: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Floats | None]:
    """The field's means (regions, times), and the field (times, rows, columns) if it is small enough to keep."""
    if not model.sigma2:
        return np.zeros((len(country.ids), len(model.times))), None
    fine = country.fine
    mixing = np.sqrt(model.sigma2) * _time_factor(model)
    streams = rng.spawn(len(model.times))
    kept = None
    if len(streams) * fine.shape[0] * fine.shape[1] <= _MOST_CELLS_KEPT:
        kept = np.empty((len(streams), *fine.shape), np.float32)
    means = np.empty((len(country.ids), len(streams)))
    for first in range(0, len(streams), _FIELDS_AT_ONCE):
        group = slice(first, first + _FIELDS_AT_ONCE)
        fields = [matern_strips(fine.shape, model.phi / fine.cell, model.kappa, stream) for stream in streams[group]]
        means[:, group] = _region_means(country, fields, people, None if kept is None else kept[group])
    field = None if kept is None else np.tensordot(mixing.astype(np.float32), kept, 1)
    return means @ mixing.T, field


def _region_means(
    country: Country, fields: list[Iterator[Floats]], people: Floats | None, kept: Floats | None
) -> Floats:
    """Each field's mean over each region, (regions, fields). The fields themselves are copied into ``kept``."""
    rings = country.fine.locate(country.rings)
    n_cols = country.fine.shape[1]
    factor = country.factor
    sums = np.zeros((len(rings), len(fields)))
    totals = np.zeros(len(rings))
    top = 0
    for first in fields[0]:
        here = np.flatnonzero((rings.bounds[:, 3] > top) & (rings.bounds[:, 1] < top + len(first)))
        touching = rings.take(here)
        cells = cover(touching.with_coordinates(touching.x, touching.y - top), (len(first), n_cols))
        weight = cells.fraction
        if people is not None:
            weight = weight * people[(cells.row + top) // factor, cells.col // factor]
        totals[here] += np.bincount(cells.polygon, weight, len(here))
        for k, field in enumerate(fields):
            strip = next(field) if k else first
            sums[here, k] += np.bincount(cells.polygon, weight * strip[cells.row, cells.col], len(here))
            if kept is not None:
                kept[k, top : top + len(strip)] = strip
        top += len(first)
    return sums / totals[:, None]


def _time_factor(model: TrueModel) -> Floats:
    """A square root of the covariance between the times, in units of ``sigma2``."""
    times = model.times.to_numpy(float)
    kappa = model.kappa_t
    u = np.sqrt(2 * kappa) * np.abs(np.subtract.outer(times, times)) / model.nu
    correlation = np.ones_like(u)
    apart = u[u > 0]
    correlation[u > 0] = 2 ** (1 - kappa) / special.gamma(kappa) * apart**kappa * special.kv(kappa, apart)
    values, vectors = np.linalg.eigh(correlation + model.sigma2_persistent / model.sigma2)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
