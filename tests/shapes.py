"""Polygons that are hard to integrate over."""

import numpy as np
import shapely
from shapely import affinity


def star(rng, x, y, radius, corners=14):
    angle = (np.arange(corners) + rng.uniform(0, 0.9, corners)) * 2 * np.pi / corners
    reach = radius * rng.uniform(0.35, 1, corners)
    return shapely.Polygon(np.column_stack([x + reach * np.cos(angle), y + reach * np.sin(angle)]))


def awkward_polygons():
    rng = np.random.default_rng(0)
    return np.array(
        [
            shapely.box(2, 3, 7, 9),
            shapely.box(1, 1, 9, 9).difference(shapely.box(5, 5, 9, 9)),
            shapely.Point(10, 8).buffer(6).difference(shapely.Point(11, 8).buffer(3)),
            shapely.MultiPolygon([star(rng, 4, 4, 3), star(rng, 15, 10, 2)]),
            shapely.reverse(star(rng, 1, 14, 5)),
            affinity.rotate(shapely.box(0, 7, 19, 7.001), 31),
            shapely.box(3.2, 4.4, 3.2001, 4.4001),
            star(rng, 10, 8, 40),
            *(star(rng, *rng.uniform(0, 18, 2), rng.uniform(0.3, 6)) for _ in range(12)),
        ]
    )
