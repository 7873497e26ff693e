"""The stage that gives each region its integration points."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.containment import moved_inside
from sdalgcp_dask.geometry.pieces import Pieces, cut_to_counts, target_counts, true_areas
from sdalgcp_dask.geometry.point_table import Footprints, PointTable
from sdalgcp_dask.geometry.rings import Rings, offsets_of
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.cache import cached, forget
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_DIMS = {
    "counts": ("region",),
    **dict.fromkeys(("x", "y", "weight", "piece"), ("point",)),
    **dict.fromkeys(("origin", "step", "shape"), ("region", "axis")),
}
# The most regions at which each default holds. A pair of regions costs the product of their points.
_DEFAULT_POINTS = ((200, 144), (2_000, 64))
# With 16, the estimate of phi is 2% too high, which a million regions can tell.
_FEWEST_BY_DEFAULT = 36


@dataclass(frozen=True)
class Points:
    """Tiled like the polygons. A tile holds `counts`, and each point's `x`, `y` and `weight`."""

    stage: Stage
    space: Space
    count: int  # of regions
    key: str  # of the content, whatever the tile size

    def pieces(self, tile: int) -> Pieces:
        return Pieces(**self.stage.read(tile).arrays)

    def table(self) -> PointTable:
        """Every region's points, read once in each process."""
        return cached(("points", self.stage.key), lambda: self._read_table(range(self.stage.n_tiles)))

    def footprints(self, runner: Runner | None = None) -> Footprints:
        """Found a tile at a time, once in each process. With a runner, tasks read the tiles of a large map."""

        def find() -> Footprints:
            tiles = range(self.stage.n_tiles)
            if self.count <= TUNING.most_in_point_table:
                return self.table().footprints
            if runner is None:
                return Footprints.join(list(self.stage.store.overlapped(lambda tile: _measure_tile(tile, self), tiles)))
            return Footprints.join(runner.map("footprints", _measure_tile, tiles, self))

        return cached(("footprints", self.stage.key), find)

    def forget_table(self) -> None:
        forget(("points", self.stage.key))

    def _read_table(self, tiles: range) -> PointTable:
        offsets = offsets_of(np.concatenate([tile["counts"] for tile in self.stage.read_each(["counts"], tiles)]))
        position = np.empty((3, offsets[-1]))
        weight = np.empty(offsets[-1])
        start = 0
        for tile in self.stage.read_each(["x", "y", "weight"], tiles):
            span = slice(start, start + len(tile["x"]))
            position[:, span] = self.space.embed(tile["x"], tile["y"])
            weight[span] = tile["weight"]
            start = span.stop
        return PointTable(offsets, position, weight)


def _measure_tile(tile: int, points: Points) -> Footprints:
    return points._read_table(range(tile, tile + 1)).footprints


def default_points(regions: int) -> int:
    return next((points for most, points in _DEFAULT_POINTS if regions <= most), _FEWEST_BY_DEFAULT)


def make_points(runner: Runner, polygons: Polygons, target: int) -> Points:
    """``target`` is the number of points in the median region."""
    key = fingerprint("points", polygons.key, target)
    tiles = polygons.stage.n_tiles
    stage = runner.stage("points", fingerprint(key, polygons.tile_size), tiles, _cut_tile, polygons, target)
    return Points(stage, polygons.space, polygons.count, key)


def pieces_record(pieces: Pieces, rings: Rings) -> Record:
    x, y = moved_inside(rings, pieces.counts, pieces.x, pieces.y)
    return Record(vars(pieces) | {"x": x, "y": y}, {}, _DIMS)


def _cut_tile(tile: int, polygons: Polygons, points_per_region: int) -> Record:
    rings = polygons.rings(tile)
    targets = target_counts(true_areas(rings, polygons.space), polygons.median_area, points_per_region)
    return pieces_record(cut_to_counts(rings, polygons.space, targets), rings)
