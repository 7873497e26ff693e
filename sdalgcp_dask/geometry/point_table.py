"""The weighted points that stand for each region in the double integral."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.geometry.rings import offsets_of, runs


@dataclass(frozen=True)
class Footprints:
    """Where the regions are and how large, without their points."""

    centres: Floats  # (regions, 3)
    radii: Floats  # (regions,)
    box: Floats  # (2, 3): the lowest and highest coordinates of any point

    def __len__(self) -> int:
        return len(self.radii)

    @classmethod
    def join(cls, parts: Sequence["Footprints"]) -> "Footprints":
        corners = np.concatenate([part.box for part in parts])
        box = np.stack([corners.min(axis=0), corners.max(axis=0)])
        centres = np.concatenate([part.centres for part in parts])
        return cls(centres, np.concatenate([part.radii for part in parts]), box)


@dataclass(frozen=True)
class PointTable:
    """Region ``i`` owns points ``offsets[i]:offsets[i + 1]``: at least one, with weights that sum to 1."""

    offsets: Ints  # (regions + 1,) int64
    position: Floats  # (3, points) float64 and C-contiguous, from Space.embed
    weight: Floats  # (points,) float64

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    def take(self, regions: Ints) -> "PointTable":
        counts = self.offsets[regions + 1] - self.offsets[regions]
        members = runs(self.offsets[regions], counts)
        return PointTable(offsets_of(counts), self.position.take(members, axis=1), self.weight[members])

    def followed_by(self, other: "PointTable") -> "PointTable":
        offsets = np.append(self.offsets, self.offsets[-1] + other.offsets[1:])
        return PointTable(offsets, np.hstack([self.position, other.position]), np.append(self.weight, other.weight))

    @property
    def box(self) -> Floats:
        """The lowest and highest coordinates, (2, 3)."""
        return np.stack([self.position.min(axis=1), self.position.max(axis=1)])

    @property
    def footprints(self) -> Footprints:
        return Footprints(self.centres, self.radii, self.box)

    @cached_property
    def centres(self) -> Floats:
        """Weighted mean positions, (regions, 3)."""
        sums = [np.add.reduceat(axis * self.weight, self.offsets[:-1]) for axis in self.position]
        return np.stack(sums, axis=1)

    @cached_property
    def radii(self) -> Floats:
        """Root mean square distance of each region's points from its centre."""
        squares = np.zeros(len(self))
        for axis, centre in zip(self.position, self.centres.T, strict=True):
            deviation = axis - np.repeat(centre, self.counts)
            squares += np.add.reduceat(deviation**2 * self.weight, self.offsets[:-1])
        return np.sqrt(squares)
