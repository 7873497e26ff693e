"""Geometry in Datasets. It is a coordinate of hexadecimal well-known binary, so it follows sorting and selection."""

from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from sdalgcp_dask.errors import InputError


def geometry_coordinate(dim: str, geometry: np.ndarray, wkt: str | None) -> xr.Variable:
    """From shapely geometries, or from their text."""
    texts = geometry if not len(geometry) or isinstance(geometry[0], str) else _hexadecimal(geometry)
    return xr.Variable(dim, texts, {"encoding": "hexadecimal WKB", "crs_wkt": wkt or ""})


def _hexadecimal(geometry: np.ndarray) -> np.ndarray:
    # GEOS's own conversion of binary to text, and back, is several times slower than Python's.
    return np.array([shape.hex() for shape in shapely.to_wkb(geometry)], dtype=object)


def shapes_of(coordinate: xr.DataArray) -> np.ndarray:
    return shapely.from_wkb(np.array([bytes.fromhex(text) for text in coordinate.to_numpy().tolist()], dtype=object))


def to_geodataframe(dataset: xr.Dataset | xr.DataArray) -> gpd.GeoDataFrame:
    """A Dataset over regions, cells or points as a GeoDataFrame, ready for ``to_file``.

    There is a row for each region and time. Thresholds and kinds of residual become columns, as ``exceedance_1.2``.
    """
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "value")
    if not isinstance(dataset, xr.Dataset) or "geometry" not in dataset.coords:
        raise InputError("to_geodataframe needs a Dataset with a 'geometry' coordinate, such as fit.predict() gives.")
    if dataset["geometry"].ndim == 0:
        dim = next(name for name in ("region", "cell", "point") if name in dataset.coords)
        own = {
            name: (dim, [dataset[name].item()], dataset[name].attrs) for name in ("geometry", "name") if name in dataset
        }
        dataset = dataset.expand_dims(dim).assign_coords(own)
    dim = str(dataset["geometry"].dims[0])
    rows = [dim, *(name for name in ("time", "draw") if name in dataset.dims)]
    template = xr.Variable(rows, np.empty([dataset.sizes[name] for name in rows], dtype=bool))

    def flat(variable: xr.Variable) -> Any:
        return variable.set_dims(template.sizes).transpose(*rows).to_numpy().ravel()

    columns = {str(name): flat(dataset[name].variable) for name in rows}
    for name, array in {**dataset.coords, **dataset.data_vars}.items():
        if dim not in array.dims or name in (dim, "geometry"):
            continue
        others = [other for other in array.dims if other not in rows]
        for places in product(*(range(dataset.sizes[other]) for other in others)):
            labels = [dataset[other].to_numpy()[place] for other, place in zip(others, places, strict=True)]
            label = "_".join(
                [str(name), *(f"{each:.12g}" if isinstance(each, float) else str(each) for each in labels)]
            )
            columns[label] = flat(array.variable.isel(dict(zip(others, places, strict=True))))
    shapes = shapes_of(dataset["geometry"])
    geometry = np.repeat(shapes, template.size // max(len(shapes), 1))
    return gpd.GeoDataFrame(
        pd.DataFrame(columns), geometry=geometry, crs=dataset["geometry"].attrs.get("crs_wkt") or None
    )
