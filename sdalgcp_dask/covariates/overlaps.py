"""The overlaps of regions with the cells of one raster window, as runs along its rows."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.covariates.cell_kernels import WHOLE, find_runs
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings, offsets_of, runs

# Smaller overlaps are the rounding of an edge that lies on a grid line.
_NEGLIGIBLE = 1e-8
_MOST_PARTS = 2**17


@dataclass(frozen=True)
class Overlaps:
    """A run is whole cells side by side, or one piece of a cell. Expanded, the runs give k entries."""

    regions: Ints  # (m,) ascending, each with at least one run
    run_offsets: Ints  # (m + 1,)
    row: Ints  # (runs,) within the window
    col: Ints  # (runs,) of the first cell, within the window
    length: Ints  # (runs,)
    fraction: Floats  # (runs,) of each cell
    x: Floats  # (runs,) the first entry's centroid, in the coordinates of the whole grid
    y: Floats  # (runs,)

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def offsets(self) -> Ints:
        """Region ``regions[j]`` owns entries ``offsets[j]:offsets[j + 1]``."""
        return offsets_of(self.length)[self.run_offsets]

    def each(self, per_run: np.ndarray) -> np.ndarray:
        """A value for each run, repeated for each of its entries."""
        return np.repeat(per_run, self.length)

    def index(self, width: int) -> Ints:
        """Each entry's cell in the flattened window, (k,)."""
        return runs(self.row.astype(np.int64) * width + self.col, self.length)

    def centroids(self) -> tuple[Floats, Floats]:
        """Each entry's column and row coordinates, (k,) each."""
        return self.each(self.x) + runs(np.zeros_like(self.length), self.length), self.each(self.y)


def choose_splits(boxes: Floats, area: Floats, wanted: int) -> Ints:
    """Into how many parts a side to cut each region's cells, so that it has about ``wanted`` pieces.

    A region in a few cells then still resolves its own shape, other grids and kriged covariates.
    ``boxes`` (n, 4) and ``area`` (n,) are in cells. The box limits the work on slivers and far-flung islands.
    """
    width, height = (boxes[:, 2:] - boxes[:, :2]).T
    with np.errstate(divide="ignore"):
        parts = np.sqrt(wanted / np.fmax(area, width * height / 32))
        parts = np.minimum(parts, wanted / np.maximum(width, height))
    return np.clip(np.ceil(parts - 0.1234), 1, _MOST_PARTS).astype(np.int64)


def find_overlaps(
    rings: Rings, regions: Ints, split: Ints, corner: tuple[int, int], shape: tuple[int, int]
) -> Overlaps:
    """Cut polygons, given in grid coordinates, with the window whose first row and column are ``corner``."""
    scale = np.repeat(split, np.diff(rings.vertex_offsets))
    local = rings.with_coordinates((rings.x - corner[1]) * scale, (rings.y - corner[0]) * scale)
    found = cover(local, split[:, None] * np.array(shape), centroids=True)
    thickness = np.abs(local.signed_areas) / (local.bounds[:, 2:] - local.bounds[:, :2]).sum(axis=1)
    least = _NEGLIGIBLE * np.fmin(thickness, 1)
    split = np.array(split, dtype=np.int64)
    first, length = np.empty((2, len(found.fraction)), dtype=np.int32)
    count = find_runs(found.polygon, found.row, found.col, found.fraction, least, split, first, length)
    first = first[:count]
    polygon = found.polygon[first]
    fraction = found.fraction[first]
    row = found.row[first]
    col = found.col[first]
    parts = split[polygon]
    whole = fraction > WHOLE
    present, sizes = np.unique(polygon, return_counts=True)
    return Overlaps(
        regions=np.asarray(regions, dtype=np.int64)[present],
        run_offsets=offsets_of(sizes),
        row=(row // parts).astype(np.int16),
        col=(col // parts).astype(np.int16),
        length=length[:count].copy(),
        fraction=np.where(whole, 1, fraction) / parts**2,
        x=np.where(whole, col + 0.5, found.x[first]) / parts + corner[1],
        y=np.where(whole, row + 0.5, found.y[first]) / parts + corner[0],
    )
