"""The types of the public arguments that name data.

This module loads GeoPandas, xarray and Zarr, as every public function does. A module that has to start without them
imports these names under ``TYPE_CHECKING``.
"""

from collections.abc import Mapping
from os import PathLike
from typing import TypeAlias

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr
from dask.typing import DaskCollection
from numpy.typing import ArrayLike
from zarr.abc.store import Store

FilePath: TypeAlias = str | PathLike[str]

# A file with the options for reading it, as in {"path": "atlas.gpkg", "layer": "districts"}.
FileWithOptions: TypeAlias = Mapping[str, object]

# Polygons or points. An xarray object is a vector data cube.
VectorSource: TypeAlias = (
    FilePath | FileWithOptions | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | xr.Dataset | xr.DataArray
)

# A Dataset holds exactly one variable.
RasterSource: TypeAlias = FilePath | FileWithOptions | xr.DataArray | xr.Dataset

# DaskCollection stands for a Dask DataFrame, whose own module is slow to load.
TableSource: TypeAlias = FilePath | FileWithOptions | pd.DataFrame | xr.Dataset | xr.DataArray | DaskCollection

# A layer of points, or an array with a row of x and y for each point.
PointSource: TypeAlias = VectorSource | ArrayLike

# A path, a URL or any Zarr store.
StoreSource: TypeAlias = FilePath | Store
