"""Polygons that are checked and put in order once, for many fits."""

from dataclasses import dataclass

from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.regions import Regions
from sdalgcp_dask.inputs.vectors import Vector


@dataclass(frozen=True, kw_only=True)
class PlacedVector(Vector):
    """A layer with one row for each region, and the regions that were made of it."""

    regions: Regions
    warnings: tuple[str, ...]

    def take_regions(self, notes: Notes) -> Regions:
        for message in self.warnings:
            notes.add(message)
        return self.regions
