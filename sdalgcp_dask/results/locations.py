"""Points to report on."""

from typing import Any

import numpy as np
import shapely

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.vectors import Frame, read_points, read_vector
from sdalgcp_dask.results.geodata import geometry_coordinate


def read_places(points: Any, frame: Frame, notes: Notes) -> tuple[Floats, dict[str, Any]]:
    """Working coordinates (k, 2), and the coordinates of a Dataset over ``point``."""
    if isinstance(points, np.ndarray | list | tuple):
        array = np.asarray(points)
        array = shapely.get_coordinates(array) if array.dtype == object else np.atleast_2d(array)
        if array.shape[1:] != (2,) or not array.size or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise InputError("points must be a layer of points, or finite x and y in an array of shape (k, 2).")
        places = np.column_stack([frame.space.unwrap(array[:, 0]), array[:, 1]]).astype(float)
        labels = np.arange(len(array))
    else:
        vector = read_vector(points, "the points")
        places = read_points(vector, frame, notes)[0]
        labels = vector.table.frame.index.to_numpy()
    geometry = geometry_coordinate("point", shapely.points(places), frame.space.wkt)
    return places, {"point": labels, "x": ("point", places[:, 0]), "y": ("point", places[:, 1]), "geometry": geometry}
