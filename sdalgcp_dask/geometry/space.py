"""How coordinates become distances and areas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyproj

from sdalgcp_dask.core.arrays import Floats

_MERCATOR_RADIUS = 6378137.0
_STEP_METRES = 500.0  # of a difference: long beside the rounding of an inverse projection, short beside the Earth


@dataclass(frozen=True)
class Space:
    """The regions' coordinate system.

    Longitude-latitude and Web Mercator are *curved*: distances are chords through the ellipsoid, in metres.
    There, working x coordinates lie within half a turn of ``centre``, so that a map across the antimeridian
    is in one piece.

    A projection whose scale is off over the regions is curved too, and is marked by ``centre_y``: its distances are
    chords in its own unit, and (``centre``, ``centre_y``) is a place on the map. Any other system is a plane.
    """

    wkt: str | None = None
    centre: float = 0.0
    centre_y: float | None = None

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
    def wraps(self) -> bool:
        """Whether x is a longitude, or a multiple of one."""
        return self.crs is not None and (self.crs.is_geographic or self._is_web_mercator)

    @property
    def is_distorted(self) -> bool:
        return self.centre_y is not None

    @property
    def curved(self) -> bool:
        return self.wraps or self.is_distorted

    @property
    def undistorted(self) -> "Space":
        """With a projection taken for a plane, whatever its scale."""
        return Space(self.wkt) if self.is_distorted else self

    @cached_property
    def metres_per_unit(self) -> float:
        """The length of the unit of distances."""
        assert self.crs is not None
        return 1.0 if self.wraps else self.crs.axis_info[0].unit_conversion_factor

    @cached_property
    def unit(self) -> str:
        """The unit of distances, and so of phi."""
        if self.crs is None or not self.crs.axis_info:
            return "map units"
        name = "metre" if self.wraps else self.crs.axis_info[0].unit_name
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
        return float(np.round(2 * np.pi / self._radians_per_unit, 8)) if self.wraps else np.inf

    def unwrap(self, x: Floats) -> Floats:
        """Move x coordinates by whole turns to within half a turn of the centre."""
        return x - self.turn * np.round((x - self.centre) / self.turn) if self.wraps else x

    def _latitude(self, y: Floats) -> Floats:
        angle = np.asarray(y, dtype=float) * self._radians_per_unit
        return np.arctan(np.sinh(angle)) if self._is_web_mercator else angle

    def embed(self, x: Floats, y: Floats) -> Floats:
        """Positions (3, n) whose straight-line distances are the model's distances."""
        x = np.asarray(x, dtype=float)
        y = np.asarray(y, dtype=float)
        if self.is_distorted:
            return self._on_map(self._unproject, x, y)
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

    def _unproject(self, x: Floats, y: Floats) -> Floats:
        """As ``embed``, with NaN off the map."""
        globe, inverse = _inverse_of(self.wkt)
        # A single value would be taken for a scalar, and come back as one.
        angles = np.asarray(inverse.transform(*((x.tolist(), y.tolist()) if x.size == 1 else (x, y))))
        angles[~np.isfinite(angles)] = np.nan
        return globe.embed(*angles) / self.metres_per_unit

    def tangents(self, x: Floats, y: Floats) -> Floats:
        """What a unit step in x, and one in y, of a projection is on the ground (2, 3, n). NaN off the map."""
        step = _STEP_METRES / self.metres_per_unit
        across = self._unproject(x + step, y) - self._unproject(x - step, y)
        up = self._unproject(x, y + step) - self._unproject(x, y - step)
        return np.stack([across, up]) / (2 * step)

    def _on_map(self, function: Callable[[Floats, Floats], Floats], x: Floats, y: Floats) -> Floats:
        """``function`` at each place. One off the map, as a box's corner can be, moves in until it is on."""
        assert self.centre_y is not None
        shape = np.shape(y)
        x = np.broadcast_to(x, shape).astype(float).ravel()
        y = np.asarray(y, dtype=float).ravel()
        values = function(x, y)
        for share in np.geomspace(1e-7, 1, 40):
            off = np.isnan(values).any(axis=tuple(range(values.ndim - 1))) & np.isfinite(x + y)
            if not off.any():
                break
            moved_x = x[off] + share * (self.centre - x[off])
            moved_y = y[off] + share * (self.centre_y - y[off])
            values[..., off] = function(moved_x, moved_y)
        return values.reshape(*values.shape[:-1], *shape)

    def _tangents_on_map(self, y: Floats, x: Floats | None) -> Floats:
        return self._on_map(self.tangents, np.asarray(self.centre if x is None else x), y)

    def scales(self, y: Floats, x: Floats | None = None) -> tuple[Floats, Floats]:
        """The distance covered by one unit of x, and by one of y, at each place. By default x is the centre's."""
        if self.is_distorted:
            east, north = np.linalg.norm(self._tangents_on_map(y, x), axis=1)
            return east, north
        if not self.curved:
            return np.ones(np.shape(y)), np.ones(np.shape(y))
        radius, eccentricity2 = self._ellipsoid
        latitude = self._latitude(y)
        shrink = 1 - eccentricity2 * np.sin(latitude) ** 2
        east = radius * np.cos(latitude) / np.sqrt(shrink) * self._radians_per_unit
        north = radius * (1 - eccentricity2) / shrink**1.5 * self._radians_per_unit
        return east, north * np.cos(latitude) if self._is_web_mercator else north

    def area_scale(self, y: Floats, x: Floats | None = None) -> Floats:
        """The true area of one square coordinate unit at each place. By default x is the centre's."""
        if self.is_distorted:
            across, up = self._tangents_on_map(y, x)
            return np.linalg.norm(np.cross(across, up, axis=0), axis=0)
        east, north = self.scales(y)
        return east * north

    def __reduce__(self) -> tuple[Any, ...]:
        # Keeps the cached CRS out of task graphs.
        return Space, (self.wkt, self.centre, self.centre_y)


@lru_cache(maxsize=16)
def _inverse_of(wkt: str) -> tuple[Space, pyproj.Transformer]:
    """A projection's own longitudes and latitudes, and the way to them."""
    crs = pyproj.CRS.from_wkt(wkt)
    assert crs.geodetic_crs is not None
    return Space(crs.geodetic_crs.to_wkt()), pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
