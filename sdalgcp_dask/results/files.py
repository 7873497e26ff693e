"""Results as files, in the format that a path's ending names. A failed run leaves the last good file in place."""

from pathlib import Path

import xarray as xr

from sdalgcp_dask.machine import require_disk
from sdalgcp_dask.results import table_formats
from sdalgcp_dask.results.destinations import GEOTIFF_SUFFIXES, failures_named, written_whole
from sdalgcp_dask.results.geodata import to_geodataframe

TABLE_SUFFIXES = (".gpkg", ".parquet", ".csv", ".geojson")
SURFACE_SUFFIXES = (*GEOTIFF_SUFFIXES, ".zarr")


def write_table(dataset: xr.Dataset, path: Path) -> None:
    frame = to_geodataframe(dataset)
    with written_whole(path, TABLE_SUFFIXES) as partial, failures_named(path):
        if partial.suffix == ".csv":
            table_formats.write_csv(frame, partial)
        elif partial.suffix == ".parquet":
            frame.to_parquet(partial)
        elif partial.suffix == ".geojson":
            table_formats.write_geojson(frame, partial, path)
        else:
            table_formats.write_geopackage(frame, partial, path)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        dataset.to_netcdf(partial, engine="netcdf4")


def write_surface(surface: xr.Dataset, path: Path) -> None:
    from sdalgcp_dask.results.surface_formats import GDAL_ERRORS, write_cog, write_zarr

    with written_whole(path, SURFACE_SUFFIXES) as partial, failures_named(path, *GDAL_ERRORS):
        as_zarr = partial.suffix == ".zarr"
        size = surface.nbytes if as_zarr else 2 * surface.nbytes
        require_disk(size, partial, f"Writing {path.name}", "Use a coarser resolution.")
        # The pixels go to disk first, so that no process holds them all.
        pixels = partial.with_suffix(".zarr")
        write_zarr(surface, pixels, path)
        if not as_zarr:
            write_cog(surface, pixels, partial)
