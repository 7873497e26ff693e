"""The types of the public arguments that name data.

This module loads GeoPandas and xarray, as every public function does, but neither Dask nor Zarr. A module that has to
start without the first two imports these names under ``TYPE_CHECKING``.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, ForwardRef, TypeAlias, TypeVar

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from dask.dataframe import DataFrame as DaskDataFrame
    from zarr.abc.store import Store
else:
    DaskDataFrame = ForwardRef("DataFrame", module="dask.dataframe")
    Store = ForwardRef("Store", module="zarr.abc.store")

FilePath: TypeAlias = str | PathLike[str]

# A file with the options for reading it, as in {"path": "atlas.gpkg", "layer": "districts"}.
FileWithOptions: TypeAlias = Mapping[str, object]

# Polygons or points. An xarray object is a vector data cube.
VectorSource: TypeAlias = (
    FilePath | FileWithOptions | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | xr.Dataset | xr.DataArray
)

# A Dataset holds exactly one variable. A path may be a pattern of files, and those or a list of them make one cube.
RasterSource: TypeAlias = FilePath | Sequence[FilePath] | FileWithOptions | xr.DataArray | xr.Dataset

# Rasters by the names that a formula uses. A Dataset's variables are the rasters.
NamedRasters: TypeAlias = Mapping[str, RasterSource] | xr.Dataset

OneTable: TypeAlias = FilePath | FileWithOptions | pd.DataFrame | xr.Dataset | xr.DataArray | DaskDataFrame

# The tables of a list are joined on the keys that they share.
TableSource: TypeAlias = OneTable | Sequence[OneTable]

# A layer of points, or an array with a row of x and y for each point.
PointSource: TypeAlias = VectorSource | ArrayLike

# A path, a URL or any Zarr store.
StoreSource: TypeAlias = FilePath | Store
# A mapping's keys must match their type exactly, so only a variable admits text, numbers, tuples and a mixture of them.
Key = TypeVar("Key")
