"""How coordinates become distances and areas."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj

from sdalgcp_dask.arrays import Floats

_MERCATOR_RADIUS = 6378137.0


@dataclass(frozen=True)
class Space:
    """The regions' coordinate system.

    Longitude-latitude and Web Mercator are *curved*: distances are chords through the ellipsoid, in metres.
    There, working x coordinates lie within half a turn of ``centre``, so that a map across the antimeridian
    is in one piece. Any other system is a plane in its own unit.
    """

    wkt: str | None = None
    centre: float = 0.0

    @cached_property
    def crs(self) -> pyproj.CRS | None:
        return None if self.wkt is None else pyproj.CRS.from_wkt(self.wkt)

    @cached_property
    def _is_web_mercator(self) -> bool:
        if self.crs is None or not self.crs.is_projected:
            return False
        text = f"{self.crs.name} {self.wkt}".lower().replace("_", " ").replace("-", " ")
        return any(mark in text for mark in ("pseudo mercator", "mercator auxiliary sphere", "web mercator"))

    @cached_property
    def curved(self) -> bool:
        return self.crs is not None and (self.crs.is_geographic or self._is_web_mercator)

    @cached_property
    def unit(self) -> str:
        """The unit of distances, and so of phi."""
        if self.crs is None or not self.crs.axis_info:
            return "map units"
        name = "metre" if self.curved else self.crs.axis_info[0].unit_name
        return {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft"}.get(name.lower(), name)

    @cached_property
    def _radians_per_unit(self) -> float:
        assert self.crs is not None
        factor = self.crs.axis_info[0].unit_conversion_factor
        return factor / _MERCATOR_RADIUS if self._is_web_mercator else factor

    @cached_property
    def _ellipsoid(self) -> tuple[float, float]:
        """The equatorial radius and the squared eccentricity."""
        assert self.crs is not None and self.crs.ellipsoid is not None
        major = self.crs.ellipsoid.semi_major_metre
        minor = self.crs.ellipsoid.semi_minor_metre
        return major, 1 - (minor / major) ** 2

    @property
    def turn(self) -> float:
        """The x distance once around the globe; infinite on a plane."""
        return float(np.round(2 * np.pi / self._radians_per_unit, 8)) if self.curved else np.inf

    def unwrap(self, x: Floats) -> Floats:
        """Move x coordinates by whole turns to within half a turn of the centre."""
        return x - self.turn * np.round((x - self.centre) / self.turn) if self.curved else x

    def _latitude(self, y: Floats) -> Floats:
        angle = np.asarray(y, dtype=float) * self._radians_per_unit
        return np.arctan(np.sinh(angle)) if self._is_web_mercator else angle

    def embed(self, x: Floats, y: Floats) -> Floats:
        """Positions (3, n) whose straight-line distances are the model's distances."""
        x = np.asarray(x, dtype=float)
        y = np.asarray(y, dtype=float)
        if not self.curved:
            return np.stack([x, y, np.zeros_like(x)])
        radius, eccentricity2 = self._ellipsoid
        longitude = x * self._radians_per_unit
        latitude = self._latitude(y)
        normal = radius / np.sqrt(1 - eccentricity2 * np.sin(latitude) ** 2)
        ring = normal * np.cos(latitude)
        height = normal * (1 - eccentricity2) * np.sin(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), height])

    def box_centres(self, bounds: Floats) -> Floats:
        """The embedded centres (n, 3) of boxes (n, 4)."""
        return self.embed(*(bounds[:, :2] + bounds[:, 2:]).T / 2).T

    def scales(self, y: Floats) -> tuple[Floats, Floats]:
        """The distance covered by one unit of x, and by one of y, at each y."""
        if not self.curved:
            return np.ones(np.shape(y)), np.ones(np.shape(y))
        radius, eccentricity2 = self._ellipsoid
        latitude = self._latitude(y)
        shrink = 1 - eccentricity2 * np.sin(latitude) ** 2
        east = radius * np.cos(latitude) / np.sqrt(shrink) * self._radians_per_unit
        north = radius * (1 - eccentricity2) / shrink**1.5 * self._radians_per_unit
        return east, north * np.cos(latitude) if self._is_web_mercator else north

    def area_scale(self, y: Floats) -> Floats:
        """The true area of one square coordinate unit at each y."""
        east, north = self.scales(y)
        return east * north

    def __reduce__(self) -> tuple[Any, ...]:
        # Keeps the cached CRS out of task graphs.
        return Space, (self.wkt, self.centre)
