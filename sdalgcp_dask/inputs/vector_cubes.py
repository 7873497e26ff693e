"""An xvec cube as a long table, with a row for each geometry and each step of its other dimensions."""

from collections.abc import Collection
from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.tables import Table, read_table

_POSITION = "position of the geometry"


def read_cube(cube: xr.Dataset | xr.DataArray, what: str, wanted: Collection[str]) -> Table:
    """Variables that are not ``wanted`` are left out if they would add rows. The frame is a GeoDataFrame."""
    if isinstance(cube, xr.DataArray):
        cube = cube.to_dataset(name=cube.name or "value")
    name = _geometry_name(cube, what)
    dim = cube[name].dims[0]
    crs = getattr(cube.xindexes.get(name), "crs", None) or cube[name].attrs.get("crs")
    shapes = cube[name].to_numpy()
    used = [variable for key, variable in cube.variables.items() if key in wanted]
    dims = {dim, *(each for variable in used for each in variable.dims)} if wanted else set(cube.dims)
    plain = cube.drop_dims(set(cube.dims) - dims).drop_vars(name)
    labels = next((plain[key].to_numpy() for key in (dim, "region") if _lies_along(plain, key, dim)), None)
    plain = plain.assign({_POSITION: (dim, np.arange(len(shapes)))})
    table = read_table(plain, [*map(str, plain.variables)], what)
    positions = table.frame[_POSITION].to_numpy()
    columns = table.frame.drop(columns=[_POSITION, name, "geometry"], errors="ignore")
    frame = gpd.GeoDataFrame(columns, geometry=shapes[positions], crs=crs)
    return replace(table, frame=frame.set_axis(positions if labels is None else labels[positions]))


def _lies_along(cube: xr.Dataset, name: object, dim: object) -> bool:
    return name in cube.coords and cube[name].dims == (dim,)


def _geometry_name(cube: xr.Dataset, what: str) -> str:
    names = [
        str(name)
        for name, coordinate in cube.coords.items()
        if coordinate.ndim == 1 and coordinate.dtype.kind == "O" and shapely.is_geometry(coordinate.to_numpy()).any()
    ]
    if not names:
        raise InputError(
            f"There is no geometry in {what}. A cube needs a coordinate of shapely geometries, as xvec makes. "
            "If it is in CF's encoding, call .xvec.decode_cf() first."
        )
    if len(names) > 1:
        raise InputError(f"{what} has several coordinates of geometries: {first_few(names)}. Select or drop one.")
    return names[0]
