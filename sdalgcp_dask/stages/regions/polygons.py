"""The regions' outlines in the store, in tiles that tasks read for themselves."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.pieces import true_areas
from sdalgcp_dask.geometry.rings import Rings, box_around
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.vectors.regions import Regions
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_DIMS = {
    "x": ("vertex",),
    "y": ("vertex",),
    "ring_offsets": ("ring_edge",),
    "polygon_offsets": ("region_edge",),
    "is_hole": ("ring",),
    "bounds": ("region", "side"),
}
_OUTLINES_IN_TILE = 50_000


@dataclass(frozen=True)
class Polygons:
    """Tile ``t`` holds regions ``t * tile_size`` onwards, in working coordinates."""

    stage: Stage
    space: Space
    count: int
    tile_size: int
    key: str  # of the content, whatever the tile size
    median_area: float  # on the ground

    def span(self, tile: int) -> slice:
        """The regions of one tile."""
        return slice(tile * self.tile_size, min((tile + 1) * self.tile_size, self.count))

    def rings(self, tile: int) -> Rings:
        names = [name for name in _DIMS if name != "bounds"]
        return cached(("rings", self.stage.key, tile), lambda: Rings(**self.stage.read(tile, names).arrays))

    def bounds(self) -> Floats:
        """West, south, east and north, (regions, 4)."""
        tiles = self.stage.read_each(["bounds"])
        return cached(("bounds", self.stage.key), lambda: np.concatenate([tile["bounds"] for tile in tiles]))

    def extent(self) -> Floats:
        return box_around(self.bounds())

    def touching(self, box: Floats) -> Ints:
        """The regions whose boxes meet this one."""
        bounds = self.bounds()
        slack = 1e-12 * np.abs(box).max()
        return np.flatnonzero(
            (bounds[:, :2] <= box[2:] + slack).all(axis=1) & (bounds[:, 2:] >= box[:2] - slack).all(axis=1)
        )

    def select(self, indices: Ints) -> Rings:
        """These regions' rings, in the order asked for. Reads only the tiles that hold them."""
        tile, within = np.divmod(np.asarray(indices, dtype=np.int64), self.tile_size)
        if not len(tile):
            return Rings.from_shapely([])
        parts = self.stage.store.overlapped(lambda t: self.rings(int(t)).take(within[tile == t]), np.unique(tile))
        joined = Rings.concatenate(list(parts))
        if (np.diff(tile) >= 0).all():
            return joined
        return joined.take(np.argsort(np.argsort(tile, kind="stable")))

    def geometry(self) -> np.ndarray:
        tiles = self.stage.store.overlapped(self.rings, range(self.stage.n_tiles))
        return np.concatenate([rings.to_shapely() for rings in tiles])


def default_tile_size(count: int) -> int:
    """Tiles large enough to outweigh a task's overhead, and numerous enough to share out."""
    return int(np.clip(count // 16, 2048, 8192))


def polygons_key(rings: Rings, space: Space) -> str:
    curved = [space.centre_y] if space.is_distorted else []
    return fingerprint("polygons", rings.digest, space.wkt, space.centre, *curved)


def store_polygons(runner: Runner, geometry: np.ndarray | Rings, space: Space) -> Polygons:
    """Write polygons that are already in canonical order."""
    rings = geometry if isinstance(geometry, Rings) else Rings.from_shapely(geometry)
    count = len(rings)
    tile_size = min(runner.control.tile_size or default_tile_size(count), count)
    key = polygons_key(rings, space)

    def make(tile: int) -> Record:
        regions = np.arange(tile * tile_size, min((tile + 1) * tile_size, count))
        return Record(rings.take(regions).arrays() | {"bounds": rings.bounds[regions]}, {}, _DIMS)

    stage = runner.put("polygons", fingerprint(key, tile_size), -(-count // tile_size), make)
    return Polygons(stage, space, count, tile_size, key, float(np.median(true_areas(rings, space))))


def store_outlines(runner: Runner, regions: Regions) -> Stage:
    """The polygons as they were given, in their own CRS."""
    records = []
    for start in range(0, len(regions), _OUTLINES_IN_TILE):
        shapes = shapely.to_wkb(regions.original[start : start + _OUTLINES_IN_TILE], byte_order=1)
        sizes = np.fromiter(map(len, shapes), np.int64)
        records.append(Record({"wkb": np.frombuffer(b"".join(shapes), np.uint8), "sizes": sizes}))
    return runner.put("outlines", fingerprint([each.arrays for each in records]), len(records), records.__getitem__)


def read_outlines(stage: Stage) -> np.ndarray:
    """Each polygon's well-known binary, as hexadecimal text."""
    return np.array([binary.hex() for binary in _binaries(stage)], dtype=object)


def read_shapes(stage: Stage) -> np.ndarray:
    """Each polygon as it was given."""
    return shapely.from_wkb(np.array(list(_binaries(stage)), dtype=object))


def _binaries(stage: Stage) -> Iterator[bytes]:
    for record in stage.read_each():
        joined = io.BytesIO(record["wkb"].tobytes())
        yield from map(joined.read, record["sizes"].tolist())
