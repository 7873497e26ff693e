"""Results as files. Each appears whole, so a failed run leaves the last good one in place."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.times import time_label
from sdalgcp_dask.machine import require_disk
from sdalgcp_dask.results.geodata import to_geodataframe
from sdalgcp_dask.store.storage import partial_beside, remove_path

TABLE_SUFFIXES = (".gpkg", ".parquet", ".csv", ".geojson")
SURFACE_SUFFIXES = (".tif", ".tiff", ".zarr")
_SURFACE_MARK = "overall_rate"


def check_destination(path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()) -> Path:
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path.name} must end in one of {first_few(suffixes)}.")
    metadata = path / "zarr.json"
    if path.is_dir() and not (
        path.suffix == ".zarr" and metadata.is_file() and f'"{_SURFACE_MARK}"' in metadata.read_text()[:4096]
    ):
        raise InputError(f"{path} is a folder that holds no surface of ours, so it is left alone.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")
    return path


@contextmanager
def written_whole(path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()) -> Iterator[Path]:
    """Gives a place to write, in a scratch folder, and moves it to ``path`` if all goes well."""
    path = check_destination(path, suffixes)
    scratch = partial_beside(path)
    scratch.mkdir(parents=True)
    try:
        yield scratch / path.name
        if path.is_dir():
            path.rename(scratch / "old")
        (scratch / path.name).replace(path)
    finally:
        remove_path(scratch)


def write_table(dataset: xr.Dataset, path: Path) -> None:
    frame = to_geodataframe(dataset)
    with written_whole(path, TABLE_SUFFIXES) as partial:
        if path.suffix.lower() == ".csv":
            table = frame.drop(columns="geometry")
            for name in table.select_dtypes(["object", "string"]):
                # A spreadsheet would run such a cell as a formula.
                table[name] = [
                    f"'{cell}" if re.match(r"\s*[=+@]|\s*-\D|[\t\r]", str(cell)) else cell for cell in table[name]
                ]
            table.to_csv(partial, index=False)
        elif path.suffix.lower() == ".parquet":
            frame.to_parquet(partial)
        else:
            frame.to_file(partial, layer=path.stem)


def write_surface(surface: xr.Dataset, path: Path) -> None:
    """Zarr, or a cloud-optimised GeoTIFF with a named band for each variable, threshold and time."""
    with written_whole(path, SURFACE_SUFFIXES) as partial:
        as_zarr = path.suffix == ".zarr"
        require_disk(
            surface.nbytes * (1 if as_zarr else 2), partial, f"Writing {path.name}", "Use a coarser resolution."
        )
        # The pixels go to disk first, so that no process holds them all.
        stored = partial if as_zarr else partial.with_name("pixels.zarr")
        _write_zarr(surface, stored)
        if not as_zarr:
            _write_cog(surface, stored, partial)


def _write_zarr(surface: xr.Dataset, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        surface.to_zarr(path)


def _write_cog(surface: xr.Dataset, pixels: Path, path: Path) -> None:
    import rasterio
    import rasterio.shutil
    import zarr

    group = zarr.open_group(pixels, mode="r")
    rows, cols = (surface.sizes["y"], surface.sizes["x"])
    bands = [(str(name), index) for name, array in surface.data_vars.items() for index in np.ndindex(array.shape[:-2])]
    layout = {
        "driver": "GTiff",
        "tiled": True,
        "blockxsize": 512,
        "blockysize": 512,
        "interleave": "band",
        "bigtiff": "yes",
    }
    place = {"height": rows, "width": cols, "crs": surface.rio.crs, "transform": surface.rio.transform()}
    plain = path.with_name("plain.tif")
    with rasterio.Env(GDAL_CACHEMAX=128 * 2**20):
        with rasterio.open(
            plain, "w", count=len(bands), dtype="float32", nodata=np.nan, sparse_ok=True, **layout, **place
        ) as file:
            for band, (name, index) in enumerate(bands, 1):
                labels = [surface[dim].to_numpy()[at] for dim, at in zip(surface[name].dims, index, strict=False)]
                file.set_band_description(band, "_".join([name, *map(time_label, labels)]))
                for top in range(0, rows, 512):
                    values = np.asarray(group[name][(*index, slice(top, top + 512))])  # type: ignore[index]
                    file.write(values, band, window=((top, top + len(values)), (0, cols)))
        options = {
            "compress": "deflate",
            "level": 1,
            "predictor": "yes",
            "resampling": "average",
            "num_threads": "all_cpus",
        }
        rasterio.shutil.copy(plain, path, driver="COG", bigtiff="if_safer", **options)
