"""An xarray Dataset as a Zarr group that other programs read.

``Dataset.to_zarr`` makes several trips to Zarr's event loop for each of a fit's forty arrays, and cannot write the
group's metadata last. So xarray encodes the variables, and ``records`` makes the files.
"""

import json
import math
import zlib
from collections.abc import Mapping

import xarray as xr

from sdalgcp_dask.store import records
from sdalgcp_dask.store.records import METADATA, DamageError
from sdalgcp_dask.store.store import Store

CHECKSUM = "sdalgcp_checksum"
_SMALL_READ = 128 * 2**10  # bytes
_MOST_CHUNKS = 256  # in one array


def write_dataset(store: Store, path: str, dataset: xr.Dataset, chunked: str) -> None:
    """Replace a group. Arrays that start with the dimension ``chunked`` are cut into small reads along it."""
    variables, attrs = xr.conventions.cf_encoder(*xr.conventions.encode_dataset_coordinates(dataset))
    rows = _chunk_rows(dataset, chunked)
    files: dict[str, bytes] = {}
    index = {}
    for name, variable in variables.items():
        dims = tuple(map(str, variable.dims))
        # The array's own fill value says the same, and Zarr would want this attribute in another form.
        own_attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
        chunk_rows = rows if dims[:1] == (chunked,) else None
        own = records.encode_array(variable.to_numpy(), dims, store.files.separator, chunk_rows, own_attrs)
        files |= {f"{name}/{key}": content for key, content in own.items()}
        index[name] = json.loads(own[METADATA])
    attrs = {**attrs, CHECKSUM: _checksum({key: zlib.crc32(content) for key, content in files.items()})}
    files[METADATA] = records.group_metadata(attrs, index if store.files.takes_index else None)
    store.remove(path)
    store.write_files(path, files)
    store.index_fits()


def is_whole(store: Store, path: str) -> bool:
    """Whether a group holds just the files that were written."""
    sums: dict[str, int] = {}
    try:
        attrs = store.attributes(path) or {}
        for name in store.children(path):
            keys = [f"{name}/{key}" for key in store.files.keys(f"{path}/{name}")]
            contents = store.files.get([f"{path}/{key}" for key in keys])
            sums |= dict(zip(keys, map(zlib.crc32, contents), strict=True))
    except (FileNotFoundError, DamageError):
        return False
    return attrs.get(CHECKSUM) == _checksum(sums)


def _checksum(sums: Mapping[str, int]) -> str:
    return f"{zlib.crc32(json.dumps(sums, sort_keys=True).encode()):08x}"


def _chunk_rows(dataset: xr.Dataset, dim: str) -> int:
    """One length for all the variables, so that their chunks line up."""
    largest = max(variable.size for variable in dataset.variables.values() if dim in variable.dims)
    count = min(math.ceil(8 * largest / _SMALL_READ), _MOST_CHUNKS)
    return math.ceil(dataset.sizes[dim] / count)
