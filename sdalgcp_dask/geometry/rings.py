"""Polygons as flat arrays, which kernels can walk and a store can hold."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats, Ints, for_kernel

# Shapely copies every ring that it flattens, so a large layer goes through in batches.
_BATCH = 50_000


def offsets_of(counts: Ints) -> Ints:
    """Where each run starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def runs(starts: Ints, counts: Ints) -> Ints:
    """The ranges ``start:start + count``, joined."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def box_around(bounds: Floats) -> Floats:
    """West, south, east and north of boxes (n, 4)."""
    return np.r_[bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)]


def polygon_parts(shape: shapely.Geometry) -> shapely.Geometry:
    """The polygons in any geometry, without its lines and points."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    parts = parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))


def _ring_structure(geometry: np.ndarray) -> tuple[Ints, Bools, Ints]:
    """Each ring's vertices and whether it is a hole, and each shape's rings. A plain polygon is not taken apart."""
    vertices = shapely.get_num_coordinates(geometry)
    is_plain = (shapely.get_type_id(geometry) == shapely.GeometryType.POLYGON) & (vertices > 0)
    is_plain &= shapely.get_num_interior_rings(geometry) == 0
    others = np.flatnonzero(~is_plain)
    parts, owner = shapely.get_parts(geometry[others], return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    ring_counts = is_plain + np.bincount(others[owner[part]], minlength=len(geometry))
    of_others = np.repeat(~is_plain, ring_counts)
    sizes = np.repeat(vertices, ring_counts)
    sizes[of_others] = shapely.get_num_coordinates(rings)
    is_hole = np.zeros(len(sizes), dtype=bool)
    is_hole[of_others] = np.diff(part, prepend=-1) == 0
    return sizes, is_hole, ring_counts


@dataclass(frozen=True)
class Rings:
    """Closed rings, each shell followed by its holes. Holes wind against shells, so their areas subtract."""

    x: Floats  # (vertices,)
    y: Floats  # (vertices,)
    ring_offsets: Ints  # (rings + 1,) into the vertices
    polygon_offsets: Ints  # (polygons + 1,) into the rings
    is_hole: Bools  # (rings,)

    def __len__(self) -> int:
        return len(self.polygon_offsets) - 1

    @classmethod
    def from_shapely(cls, geometry: Any) -> "Rings":
        """Flatten polygons and multipolygons, none of them empty. Shells run anticlockwise."""
        geometry = np.asarray(geometry, dtype=object).reshape(-1)
        starts = range(0, max(len(geometry), 1), _BATCH)
        return cls.concatenate([cls._flatten(geometry[start : start + _BATCH]) for start in starts])

    @classmethod
    def _flatten(cls, geometry: np.ndarray) -> "Rings":
        sizes, is_hole, ring_counts = _ring_structure(geometry)
        if not ring_counts.all():
            raise ValueError("Only polygons that are not empty have rings.")
        x, y = shapely.get_coordinates(geometry).T
        offsets = offsets_of(sizes)
        flat = cls(x, y, offsets, offsets_of(ring_counts), is_hole)
        backwards = np.repeat((flat._ring_areas() > 0) == is_hole, sizes)
        index = np.arange(len(x))
        index = np.where(backwards, np.repeat(offsets[:-1] + offsets[1:] - 1, sizes) - index, index)
        return flat.with_coordinates(x[index], y[index])

    @classmethod
    def concatenate(cls, batches: Sequence["Rings"]) -> "Rings":
        if len(batches) == 1:
            return batches[0]
        return cls(
            np.concatenate([batch.x for batch in batches]),
            np.concatenate([batch.y for batch in batches]),
            offsets_of(np.concatenate([np.diff(batch.ring_offsets) for batch in batches])),
            offsets_of(np.concatenate([np.diff(batch.polygon_offsets) for batch in batches])),
            np.concatenate([batch.is_hole for batch in batches]),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """The arguments that rebuild these rings."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to_shapely(self) -> np.ndarray:
        """A polygon for each item of one part, and a multipolygon for each of several."""
        parts, owner = self.parts()
        coordinates = np.column_stack([self.x, self.y])
        shapes = shapely.from_ragged_array(
            shapely.GeometryType.POLYGON, coordinates, (self.ring_offsets, parts.polygon_offsets)
        )
        shared = np.bincount(owner, minlength=len(self))[owner] > 1
        geometry = np.empty(len(self), dtype=object)
        geometry[owner[~shared]] = shapes[~shared]
        if shared.any():
            shapely.multipolygons(shapes[shared], indices=owner[shared], out=geometry)
        return geometry

    def parts(self) -> tuple["Rings", Ints]:
        """Each shell and its holes as a polygon of its own, and the polygon that each came from."""
        shells = np.flatnonzero(~self.is_hole)
        owner = np.searchsorted(self.polygon_offsets, shells, side="right") - 1
        return replace(self, polygon_offsets=np.append(shells, len(self.is_hole))), owner

    def take(self, indices: Ints) -> "Rings":
        indices = np.asarray(indices, dtype=np.int64)
        first = self.polygon_offsets[indices]
        ring_counts = self.polygon_offsets[indices + 1] - first
        rings = runs(first, ring_counts)
        sizes = self.ring_offsets[rings + 1] - self.ring_offsets[rings]
        vertices = runs(self.ring_offsets[rings], sizes)
        return Rings(
            self.x[vertices],
            self.y[vertices],
            offsets_of(sizes),
            offsets_of(ring_counts),
            self.is_hole[rings],
        )

    def with_coordinates(self, x: Floats, y: Floats) -> "Rings":
        """The same rings with their vertices moved, such as into a grid's coordinates."""
        return replace(self, x=np.ascontiguousarray(x, dtype=float), y=np.ascontiguousarray(y, dtype=float))

    @cached_property
    def outline(self) -> tuple[Floats, Floats, Ints, Ints]:
        """The vertices and both offsets, as kernels take them."""
        return for_kernel(self.x), for_kernel(self.y), for_kernel(self.ring_offsets), for_kernel(self.polygon_offsets)

    @property
    def vertex_offsets(self) -> Ints:
        """(polygons + 1,) into the vertices."""
        return self.ring_offsets[self.polygon_offsets]

    @cached_property
    def bounds(self) -> Floats:
        """West, south, east and north, (polygons, 4)."""
        starts = self.vertex_offsets[:-1]
        sides = [end.reduceat(axis, starts) for end in (np.minimum, np.maximum) for axis in (self.x, self.y)]
        return np.stack(sides, axis=1)

    @cached_property
    def signed_areas(self) -> Floats:
        """In square coordinate units; negative after a reflection."""
        return np.add.reduceat(self._ring_areas(), self.polygon_offsets[:-1])

    @cached_property
    def digest(self) -> bytes:
        """A hash of the coordinates and the structure, in their order."""
        digest = hashlib.sha256()
        for array in self.arrays().values():
            digest.update(len(array).to_bytes(8, "little"))
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def _ring_areas(self) -> Floats:
        starts = self.ring_offsets[:-1]
        # Measuring from the ring's first vertex keeps precision, and zeroes the step to the next ring.
        x = self.x - np.repeat(self.x[starts], np.diff(self.ring_offsets))
        return np.add.reduceat((x[:-1] + x[1:]) * np.diff(self.y), starts) / 2
