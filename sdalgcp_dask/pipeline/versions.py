"""The versions that a fit records, and that workers must share."""

import sys
from functools import cache

from sdalgcp_dask import __version__

_LIBRARIES = (
    "dask",
    "geopandas",
    "numba",
    "numpy",
    "pyproj",
    "rasterio",
    "scipy",
    "shapely",
    "xarray",
    "zarr",
)


@cache
def library_versions() -> dict[str, str]:
    from importlib.metadata import version

    found = {name: getattr(sys.modules.get(name), "__version__", None) or version(name) for name in _LIBRARIES}
    return {"sdalgcp_dask": __version__, "python": sys.version.split()[0], **found}
