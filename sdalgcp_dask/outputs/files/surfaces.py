"""Surfaces as Zarr, or as a cloud-optimised GeoTIFF with a named band for each variable, threshold and time."""

import json
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from pathlib import Path

import dask
import numpy as np
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from rasterio.errors import RasterioError
from rasterio.windows import Window, subdivide

from sdalgcp_dask.analysis.frames import origin_of
from sdalgcp_dask.core.internals import computing_client, gdal_error, usable_cores
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.inputs.times.reading import time_label

GDAL_ERRORS = (gdal_error(), RasterioError)
_BAND_TAGS = ("long_name", "units", "reference")
_TILE = 512  # pixels
_GDAL_CACHE = 128 * 2**20  # bytes


def write_zarr(surface: xr.Dataset, folder: Path, destination: Path) -> None:
    # With empty chunks written too, a chunk that is absent is one that was lost.
    tasks = surface.to_zarr(folder, compute=False, consolidated=False, write_empty_chunks=True, zarr_format=3)
    client = computing_client()
    if client is None:
        # Dask's shared pool would go on writing after a failure, into a folder that has just been cleared away.
        with ThreadPoolExecutor(dask.config.get("num_workers", None) or usable_cores()) as pool:
            tasks.compute(pool=pool)
    elif all(client.run(os.access, str(folder), os.W_OK).values()):
        tasks.compute()
    else:
        _write_through_driver(surface, folder)
    _require_every_chunk(folder, destination)
    _consolidate(folder)


def _write_through_driver(surface: xr.Dataset, folder: Path) -> None:
    pixels_only = surface.drop_vars(list(surface.coords))
    for region in _batches(surface):
        fetched = pixels_only.isel(region).compute()
        fetched.to_zarr(folder, region=region, consolidated=False, write_empty_chunks=True)


def _batches(surface: xr.Dataset) -> Iterator[dict[str, slice]]:
    """Windows of whole chunks: bands across the map where they fit in a batch, and parts of a band where not."""
    heights = surface.chunksizes["y"]
    widths = surface.chunksizes["x"]
    chunk_bytes = surface.nbytes / (len(heights) * len(widths))
    per_batch = max(int(TUNING.fetched_at_once / chunk_bytes), 1)
    across = min(per_batch, len(widths))
    for rows, cols in product(_spans(heights, per_batch // across), _spans(widths, across)):
        yield {"y": rows, "x": cols}


def _spans(sizes: tuple[int, ...], count: int) -> list[slice]:
    edges = [sum(sizes[:index]) for index in range(0, len(sizes) + count, count)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _require_every_chunk(folder: Path, path: Path) -> None:
    for name, array in zarr.open_group(folder, mode="r").arrays():
        if array.ndim >= 2 and array.nchunks_initialized < array.nchunks:
            raise ClusterError(
                f"{path} is left as it was, because only {array.nchunks_initialized:,} of the {array.nchunks:,} chunks "
                f"of {name!r} arrived. Some workers do not see that folder: choose one that all of them share."
            )


def _consolidate(folder: Path) -> None:
    """What ``zarr.consolidate_metadata`` does, without a warning that only a process-wide filter could silence."""
    root = folder / "zarr.json"
    arrays = {file.parent.name: json.loads(file.read_bytes()) for file in sorted(folder.glob("*/zarr.json"))}
    metadata = json.loads(root.read_bytes())
    metadata["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root.write_text(json.dumps(metadata, indent=2))


def write_cog(surface: xr.Dataset, pixels: Path, partial: Path) -> None:
    plain = partial.with_name("plain.tif")
    tiles = subdivide(Window(0, 0, surface.sizes["x"], surface.sizes["y"]), _TILE, _TILE)
    # The CRS may need a side file, whatever the user's environment says about those.
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE, GDAL_PAM_ENABLED=True):
        checksums = _write_plain(surface, pixels, plain, tiles)
        rasterio.shutil.copy(
            plain,
            partial,
            driver="COG",
            bigtiff="if_safer",
            compress="deflate",
            level=1,
            predictor="yes",
            resampling="average",
            num_threads="all_cpus",
        )
        plain.unlink()
        if _sidecar(partial).exists():
            _move_crs_inside(partial)
        _require_same_pixels(partial, tiles, checksums)
        with rasterio.open(partial) as file:
            if surface.rio.crs and not file.crs:
                raise OSError("the new GeoTIFF has lost its CRS")


def _write_plain(surface: xr.Dataset, pixels: Path, path: Path, tiles: list[Window]) -> np.ndarray:
    """An uncompressed GeoTIFF, which the COG is copied from. Returns the checksums, (tiles, bands)."""
    bands = [(values, index) for values in surface.data_vars.values() for index in np.ndindex(values.shape[:-2])]
    checksums = np.empty((len(tiles), len(bands)), np.uint32)
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        count=len(bands),
        height=surface.sizes["y"],
        width=surface.sizes["x"],
        crs=surface.rio.crs,
        transform=surface.rio.transform(),
        dtype="float32",
        nodata=np.nan,
        sparse_ok=True,
        tiled=True,
        blockxsize=_TILE,
        blockysize=_TILE,
        interleave="band",
        bigtiff="yes",
    ) as file:
        file.update_tags(**origin_of(surface))
        for place, (values, index) in enumerate(bands):
            labels = [time_label(values[dim].to_numpy()[at]) for dim, at in zip(values.dims[:-2], index, strict=True)]
            file.set_band_description(place + 1, "_".join([str(values.name), *labels]))
            file.update_tags(place + 1, **{key: str(values.attrs[key]) for key in _BAND_TAGS if key in values.attrs})
            array = zarr.open_array(pixels / str(values.name), mode="r")
            for number, tile in enumerate(tiles):
                rows, cols = tile.toslices()
                if cols.start == 0:
                    strip = np.asarray(array[(*index, rows)], np.float32)
                file.write(strip[:, cols], place + 1, window=tile)
                checksums[number, place] = _checksum(strip[:, cols])
    return checksums


def _checksum(values: np.ndarray) -> int:
    # NaN has many bit patterns, and GDAL fills an empty tile with its own.
    return zlib.crc32(np.where(np.isnan(values), np.float32("nan"), values).tobytes())


def _require_same_pixels(path: Path, tiles: list[Window], checksums: np.ndarray) -> None:
    """GDAL does not report every failed write, and reads a tile that is absent as nodata."""
    with rasterio.open(path) as file:
        for tile, expected in zip(tiles, checksums, strict=True):
            if [_checksum(band) for band in file.read(window=tile)] != expected.tolist():
                raise OSError("the new GeoTIFF does not read back as it was written")


def _sidecar(path: Path) -> Path:
    return Path(f"{path}.aux.xml")


def _move_crs_inside(cog: Path) -> None:
    """A CRS with no GeoTIFF code goes in the file as an Esri string, if there is one. If not, the side file stays."""
    inside = cog.with_name("inside.tif")
    rasterio.shutil.copy(
        cog,
        inside,
        driver="GTiff",
        geotiff_keys_flavor="ESRI_PE",
        copy_src_overviews=True,  # This keeps the cloud-optimised layout.
        tiled=True,
        blockxsize=_TILE,
        blockysize=_TILE,
        bigtiff="if_safer",
        compress="deflate",
        zlevel=1,
        predictor=3,
    )
    with rasterio.open(cog) as before, rasterio.open(inside) as after:
        is_kept = after.crs == before.crs and not _sidecar(inside).exists()
    if is_kept:
        inside.replace(cog)
        _sidecar(cog).unlink()
