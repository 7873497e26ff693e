"""An xarray Dataset as a Zarr group that other programs read.

``Dataset.to_zarr`` makes several trips to Zarr's event loop for each of a fit's forty arrays, and cannot write the
group's metadata last. So xarray encodes the variables, and ``records`` makes the files.
"""

import json
import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress

import xarray as xr

from sdalgcp_dask.core.internals import cf_encoded
from sdalgcp_dask.store import records
from sdalgcp_dask.store.records import METADATA, DamageError
from sdalgcp_dask.store.store import Store
from sdalgcp_dask.store.zarr_groups import MARKED_ARRAY, OWN_PATH

CHECKSUM = "sdalgcp_checksum"
_VARIABLES = "sdalgcp_variables"
_SMALL_READ = 128 * 2**10  # bytes
_MOST_CHUNKS = 256  # in one array
_BATCH = 8 * 2**20  # bytes of small variables that are written together


def write_dataset(store: Store, path: str, dataset: xr.Dataset, chunked: str) -> None:
    """Write a group, with whatever else lies in it. Arrays that start with ``chunked`` are cut along that dimension."""
    store.write_group(path, _encode(store, path, dataset, chunked))
    store.index_fits()


def _encode(store: Store, path: str, dataset: xr.Dataset, chunked: str) -> Iterator[dict[str, bytes]]:
    """The files of a few variables at a time, and then the group's metadata."""
    variables, attrs = cf_encoded(dataset)
    rows = _chunk_rows(dataset, chunked)
    sums: dict[str, int] = {}
    index = {}
    batch: dict[str, bytes] = {}
    for name, variable in variables.items():
        dims = tuple(map(str, variable.dims))
        # The array's own fill value says the same, and Zarr would want this attribute in another form.
        own_attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
        own_attrs |= {OWN_PATH: path} if name == MARKED_ARRAY else {}
        chunk_rows = rows if dims[:1] == (chunked,) else None
        # A lazy variable is arithmetic on arrays that the driver holds, so it is not worth sending to a cluster.
        values = variable.compute(scheduler="synchronous").to_numpy()
        own = records.encode_array(values, dims, store.files.separator, chunk_rows, own_attrs)
        index[name] = json.loads(own[METADATA])
        files = {f"{name}/{key}": content for key, content in own.items()}
        sums |= _sums(files)
        batch |= files
        if sum(map(len, batch.values())) > _BATCH:
            yield batch
            batch = {}
    yield batch
    attrs = {**attrs, OWN_PATH: path, _VARIABLES: " ".join(index), CHECKSUM: _checksum(sums)}
    for name in [name for name in store.children(path) if name not in index]:
        files = _files_of(store, path, name)
        with suppress(KeyError, ValueError):
            index[name] = json.loads(files[f"{name}/{METADATA}"])
        yield files
    yield {METADATA: records.group_metadata(attrs, index if store.files.takes_index else None)}


def is_whole(store: Store, path: str) -> bool:
    """Whether the variables that were written are all unchanged."""
    sums: dict[str, int] = {}
    try:
        attrs = store.attributes(path) or {}
        names = attrs.get(_VARIABLES, "").split()
        for found in store.overlapped(lambda name: _sums(_files_of(store, path, name)), names):
            sums |= found
    except (FileNotFoundError, DamageError):
        return False
    return attrs.get(CHECKSUM) == _checksum(sums)


def _files_of(store: Store, path: str, member: str) -> dict[str, bytes]:
    keys = [f"{member}/{key}" for key in store.files.keys(f"{path}/{member}")]
    return dict(zip(keys, store.files.get([f"{path}/{key}" for key in keys]), strict=True))


def _sums(files: Mapping[str, bytes]) -> dict[str, int]:
    return {key: zlib.crc32(content) for key, content in files.items()}


def _checksum(sums: Mapping[str, int]) -> str:
    return f"{zlib.crc32(json.dumps(sums, sort_keys=True).encode()):08x}"


def _chunk_rows(dataset: xr.Dataset, dim: str) -> int:
    """One length for all the variables, so that their chunks line up."""
    largest = max(variable.size for variable in dataset.variables.values() if dim in variable.dims)
    count = min(math.ceil(8 * largest / _SMALL_READ), _MOST_CHUNKS)
    return math.ceil(dataset.sizes[dim] / count)
