"""Content hashes, which name the stages of a store and identify a fit's inputs, and the versions behind them."""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np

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


def fingerprint(*parts: object) -> str:
    """A hash of the parts' content that is the same in every process and on every machine."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        # The length keeps ("ab", "c") apart from ("a", "bc").
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()[:24]


def _pieces(value: Any) -> Iterator[Any]:
    if value is None or isinstance(value, bool | np.bool_):
        yield f"flag {value}".encode()
    elif isinstance(value, str):
        yield b"text " + value.encode("utf-8", "surrogatepass")
    elif isinstance(value, bytes | bytearray | memoryview):
        yield b"bytes"
        yield bytes(value)
    elif isinstance(value, np.datetime64 | np.timedelta64):
        yield from _array_pieces(np.asarray(value))
    elif isinstance(value, Integral):
        yield f"integer {int(value)}".encode()
    elif isinstance(value, Real):
        yield f"real {float(value).hex()}".encode()
    elif isinstance(value, list | tuple | range):
        yield f"sequence {len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Mapping):
        yield b"mapping"
        yield from _pieces(sorted(value.items(), key=lambda item: repr(item[0])))
    elif isinstance(value, set | frozenset):
        yield b"set"
        yield from _pieces(sorted(fingerprint(item) for item in value))
    elif dataclasses.is_dataclass(value):
        yield from _pieces({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    elif hasattr(value, "__array__"):
        yield from _array_pieces(np.asarray(value))
    elif hasattr(value, "isoformat"):
        yield f"time {value.isoformat()}".encode()
    elif type(value).__name__ in ("NAType", "Decimal", "Period", "Interval", "UUID"):
        yield f"{type(value).__name__} {value}".encode()
    else:
        raise TypeError(f"A {type(value).__name__} has no fingerprint.")


def _array_pieces(array: np.ndarray) -> Iterator[Any]:
    if array.dtype.kind in "OUT":
        yield f"objects {array.shape}".encode()
        items = array.ravel().tolist()
        if set(map(type, items)) <= {str}:
            yield np.fromiter(map(len, items), "<i8", len(items)).tobytes()
            yield "".join(items).encode("utf-8", "surrogatepass")
        else:
            yield from _pieces(items)
        return
    if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
        # The sign and payload of a NaN depend on what made it.
        array = np.where(missing, array.dtype.type("nan"), array)
    little = array.astype(array.dtype.newbyteorder("<"), order="C", copy=False)
    yield f"array {little.dtype.str} {array.shape}".encode()
    yield little.reshape(-1).view(np.uint8)


@cache
def library_versions() -> dict[str, str]:
    from importlib.metadata import version

    found = {name: getattr(sys.modules.get(name), "__version__", None) or version(name) for name in _LIBRARIES}
    return {"sdalgcp_dask": __version__, "python": sys.version.split()[0], **found}
