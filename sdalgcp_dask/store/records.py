"""A record, and its bytes as one Zarr (format 3) group.

The files are encoded here, with Zarr's own codecs, for two reasons. The Zarr library reads a missing chunk
as the fill value, where a record must fail. And it spends milliseconds on each array, which a small fit
cannot afford. The group's metadata lists every file with its checksum.
"""

import json
import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

METADATA = "zarr.json"
MANIFEST = "sdalgcp_manifest"
_CHUNK_BYTES = 32 * 2**20

Fetch = Callable[[Sequence[str]], list[bytes]]


@dataclass(frozen=True)
class Record:
    """Numeric, boolean or text arrays with JSON attributes, which are stored whole or not at all."""

    arrays: dict[str, np.ndarray]
    attrs: dict[str, Any] = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]


class Stored:
    """An array of its owner's ``record``, by default of the same name. ``otherwise`` stands in if there is none."""

    def __init__(self, name: str = "", otherwise: Callable[[Any], np.ndarray] | None = None) -> None:
        self._name = name
        self._otherwise = otherwise

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = self._name or name

    def __get__(self, owner: Any, kind: type) -> np.ndarray:
        arrays = owner.record.arrays
        return arrays[self._name] if self._otherwise is None or self._name in arrays else self._otherwise(owner)


class DamageError(Exception):
    """A file is not what the manifest says."""


def group_metadata(attrs: Mapping[str, Any] | None = None, index: dict[str, Any] | None = None) -> bytes:
    """A group's metadata, with that of the nodes in ``index`` consolidated into it."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": _to_json(attrs or {})}
    if index is not None:
        group["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": index}
    return _dumps(group)


def group_attributes(metadata: bytes) -> dict[str, Any]:
    try:
        return dict(_from_json(json.loads(metadata)["attributes"]))
    except (ValueError, KeyError, TypeError):
        raise DamageError(f"{METADATA} cannot be read") from None


def encode(record: Record, separator: str = ".", chunk_bytes: int = _CHUNK_BYTES) -> dict[str, bytes]:
    """The record's files by relative path. The group's metadata comes last, and must be written last."""
    files: dict[str, bytes] = {}
    entries = {}
    sizes = dict[str, int]()
    for name, values in record.arrays.items():
        if not name or "/" in name or name.startswith((".", "__")) or name == METADATA:
            raise ValueError(f"{name!r} cannot name a stored array.")
        array = np.asarray(values)
        dims = tuple(record.dims.get(name, [f"{name}_{axis}" for axis in range(array.ndim)]))
        for dim, size in zip(dims, array.shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise ValueError(f"Dimension {dim!r} has lengths {sizes[dim]} and {size}.")
        own = encode_array(array, dims, separator, chunk_bytes=chunk_bytes)
        files.update({f"{name}/{key}": content for key, content in own.items()})
        entries[name] = {
            "dtype": array.dtype.newbyteorder("<").str if array.dtype.kind in "biufU" else "|O",
            "shape": list(array.shape),
            "dims": list(dims),
            "files": {key: zlib.crc32(content) for key, content in own.items()},
        }
    attrs = _to_json(record.attrs)
    manifest = {"arrays": entries, "checksum": zlib.crc32(_dumps([attrs, entries]))}
    files[METADATA] = group_metadata({**attrs, MANIFEST: manifest})
    return files


def decode(fetch: Fetch, names: Iterable[str] | None = None) -> Record:
    """Read a record, or only its named arrays. ``fetch`` gives the bytes of files by relative path."""
    attrs, entries = _manifest(fetch)
    chosen = {name: entries[name] for name in (entries if names is None else names)}
    paths = [(name, key) for name, entry in chosen.items() for key in entry["files"] if key != METADATA]
    chunks: dict[str, list[bytes]] = {name: [] for name in chosen}
    for (name, _), content in zip(paths, _fetch_checked(fetch, entries, paths), strict=True):
        chunks[name].append(content)
    arrays = {name: _decode_array(entry, chunks.pop(name)) for name, entry in chosen.items()}
    return Record(arrays, attrs, {name: tuple(entry["dims"]) for name, entry in chosen.items()})


def verify(fetch: Fetch) -> None:
    """Check every file of a record without decoding it."""
    _, entries = _manifest(fetch)
    _fetch_checked(fetch, entries, [(name, key) for name in entries for key in entries[name]["files"]])


def attributes(fetch: Fetch) -> dict[str, Any]:
    """A record's attributes, checked, without its arrays."""
    return _manifest(fetch)[0]


def _manifest(fetch: Fetch) -> tuple[dict[str, Any], dict[str, Any]]:
    attrs = group_attributes(fetch([METADATA])[0])
    manifest = attrs.pop(MANIFEST, None)
    if not isinstance(manifest, dict):
        raise DamageError("its manifest is missing")
    if manifest.get("checksum") != zlib.crc32(_dumps([_to_json(attrs), manifest.get("arrays")])):
        raise DamageError(f"{METADATA} fails its checksum")
    return attrs, manifest["arrays"]


def _fetch_checked(fetch: Fetch, entries: dict[str, Any], paths: list[tuple[str, str]]) -> list[bytes]:
    contents = fetch([f"{name}/{key}" for name, key in paths])
    for (name, key), content in zip(paths, contents, strict=True):
        if zlib.crc32(content) != entries[name]["files"][key]:
            raise DamageError(f"{name}/{key} fails its checksum")
    return contents


def encode_array(
    array: np.ndarray,
    dims: tuple[str, ...],
    separator: str,
    rows: int | None = None,
    attrs: Mapping[str, Any] | None = None,
    chunk_bytes: int = _CHUNK_BYTES,
) -> dict[str, bytes]:
    """An array's metadata, and its chunks of so many ``rows``."""
    from numcodecs import Blosc, VLenUTF8

    is_text = array.dtype.kind in "OUT"
    if is_text:
        array = array.astype(object)
        if not all(issubclass(kind, str) for kind in set(map(type, array.flat))):
            raise TypeError("An array of objects can be stored only if all of them are text.")
    elif array.dtype.kind in "biuf":
        array = array.astype(array.dtype.newbyteorder("<"), order="C", copy=False)
    else:
        raise TypeError(f"An array of {array.dtype} cannot be stored.")
    stacked = np.atleast_1d(array)
    # Chunks divide the first axis evenly, so that the last one needs little padding.
    rows = rows or max(1, math.ceil(len(stacked) / max(1, math.ceil(stacked.nbytes / chunk_bytes))))
    chunk_shape = [rows, *(max(1, size) for size in stacked.shape[1:])][: array.ndim]
    files = {METADATA: _array_metadata(array, dims, chunk_shape, separator, attrs or {})}
    compressor = Blosc("lz4", clevel=5, shuffle=Blosc.NOSHUFFLE if is_text else Blosc.SHUFFLE)
    for index, start in enumerate(range(0, len(stacked) if array.size else 0, rows)):
        chunk = stacked[start : start + rows]
        if len(chunk) < rows:
            chunk = np.concatenate([chunk, np.repeat(chunk[-1:], rows - len(chunk), axis=0)])
        key = separator.join(["c", *map(str, [index, *[0] * array.ndim][: array.ndim])])
        files[key] = compressor.encode(VLenUTF8().encode(chunk.ravel()) if is_text else chunk)
    return files


def _array_metadata(
    array: np.ndarray, dims: tuple[str, ...], chunk_shape: list[int], separator: str, attrs: Mapping[str, Any]
) -> bytes:
    kind = array.dtype.kind
    blosc = {"cname": "lz4", "clevel": 5, "blocksize": 0, "typesize": array.itemsize, "shuffle": "shuffle"}
    layout = {"name": "bytes", "configuration": {"endian": "little"}}
    if kind == "O":
        layout = {"name": "vlen-utf8", "configuration": {}}
        blosc |= {"typesize": 1, "shuffle": "noshuffle"}
    # Other readers put this in place of a lost chunk, so it should not look like data.
    fill = int(np.iinfo(array.dtype).max) if kind in "iu" else {"f": "NaN", "b": False, "O": ""}[kind]
    return _dumps(
        {
            "zarr_format": 3,
            "node_type": "array",
            "shape": array.shape,
            "data_type": "string" if kind == "O" else array.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
            "fill_value": fill,
            "codecs": [layout, {"name": "blosc", "configuration": blosc}],
            "attributes": _to_json(attrs),
            "dimension_names": dims,
        }
    )


def _decode_array(entry: dict[str, Any], chunks: list[bytes]) -> np.ndarray:
    from numcodecs import Blosc, VLenUTF8

    array = np.empty(entry["shape"], entry["dtype"])
    flat = array.reshape(-1)
    start = 0
    for chunk in chunks:
        raw = Blosc().decode(chunk)
        values = VLenUTF8().decode(raw) if array.dtype.kind in "OU" else np.frombuffer(raw, array.dtype)
        flat[start : start + len(values)] = values[: len(flat) - start]
        start += len(values)
    return array


def _dumps(value: Any) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()


def _to_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are written as ``{"$float": "nan"}``."""
    if type(value) in (str, int):
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"$float"}:
            return float(value["$float"])
        return {key: _from_json(item) for key, item in value.items()}
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def storable(labels: Any) -> tuple[np.ndarray, str]:
    """Ids or times as numbers or text, and the type that they stand for."""
    import pandas as pd

    index = pd.Index(labels).infer_objects()
    if isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return index.to_numpy("datetime64[s]").astype(np.int64), "datetime64[s]"
    if index.dtype.kind in "iuf":
        return index.to_numpy(float if index.dtype.kind == "f" else np.int64), "number"
    return np.array([str(label) for label in index.to_numpy(object)], dtype=object), "text"


def as_labels(stored: np.ndarray, kind: str) -> np.ndarray:
    return stored.astype(kind) if kind.startswith("datetime") else stored
