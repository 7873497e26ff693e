"""What a fit remembers of its inputs: where they came from, how they were read, and their values."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import first_few, without_credentials
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.stages.design.rows import CELL, encode_columns, steady_values
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.storage import is_url

ANY_TABLE_KEYS = ("id", "time_format", "unmatched", "as_is")
FILE_KEYS = ("encoding", "separator", "decimal")  # which hold for a file of the same kind


def describe_inputs(
    request: Request, parts: Mapping[str, Mapping[str, str]], arguments: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """``parts`` holds the hashes of each input's parts, and ``arguments`` the sources as the user gave them."""
    data = request.data
    rasters = {raster.name: raster for raster in request.layers.all_rasters}
    described = []
    for name, own in parts.items():
        argument, _, layer = name.partition(".")
        source = arguments.get(argument)
        source = source[layer] if layer and isinstance(source, Mapping) else source
        if argument in ("rasters", POPULATION):
            shape = list(rasters[layer or POPULATION].shape)
        elif argument == "covariates":
            shape = [len(request.layers.monitors[layer].values)]
        elif argument == "points" and request.pattern is not None:
            shape = [len(request.pattern.places)]
        else:
            shape = [int(data.has_row.sum()) if argument == "table" else len(data.regions)]
        described.append({"name": name, **_origin(source), "shape": shape, "hash": fingerprint(own), "parts": own})
    return described


def _origin(source: Any) -> dict[str, Any]:
    """The path, URL or type, and the bytes on disk or in memory. A size that would take a read is None."""
    if isinstance(source, Mapping) and "path" in source and not isinstance(source, xr.Dataset):
        source = source["path"]
    if isinstance(source, list | tuple) and all(not isinstance(each, list | tuple | float | int) for each in source):
        return {"source": first_few((_origin(each)["source"] for each in source), 3), "size": None}
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        if is_url(text) or text.startswith("/vsi"):
            return {"source": without_credentials(text), "size": None}
        path = os.path.abspath(os.path.expanduser(text))
        return {"source": path, "size": os.path.getsize(path) if os.path.isfile(path) else None}
    kind = type(source).__name__
    if isinstance(source, xr.Dataset | xr.DataArray):
        opened_from = source.encoding.get("source")
        kind += f" from {without_credentials(opened_from)}" if isinstance(opened_from, str) else ""
        return {"source": kind, "size": int(source.nbytes)}
    if hasattr(source, "memory_usage") and not hasattr(source, "dask"):
        return {"source": kind, "size": int(np.sum(source.memory_usage()))}
    return {"source": kind, "size": None}


def _with_variables(record: Record, data: ModelData, design: Design) -> Record:
    """A fit gains an array for each variable, without the dimensions along which it never changes."""
    names = sorted(design.variables_of() & data.cell_columns.keys())
    arrays = dict(record.arrays)
    dims = dict(record.dims)
    varying = []
    for index, name in enumerate(names):
        values = np.atleast_3d(encode_columns(design, data, [name])[name])
        axes = [axis for axis in range(len(CELL)) if not _is_steady(values, axis)] or [0]
        arrays[f"variable_{index}"] = values[tuple(slice(None) if axis in axes else 0 for axis in range(len(CELL)))]
        dims[f"variable_{index}"] = tuple(CELL[axis] for axis in axes)
        varying.append([name, axes])
    return Record(arrays, record.attrs | {"variables": varying}, dims)


def _is_steady(values: Floats, axis: int) -> bool:
    return np.array_equal(values, np.broadcast_to(values.take([0], axis), values.shape), equal_nan=True)


def kept_variables(record: Record) -> dict[str, Floats]:
    """Each variable as (n, T, S), with a length of 1 where it never changes. Text is held as the design's codes."""
    return {
        name: np.expand_dims(record[f"variable_{index}"], [axis for axis in range(len(CELL)) if axis not in axes])
        for index, (name, axes) in enumerate(record.attrs["variables"])
    }


def with_reading(record: Record, data: ModelData, design: Design, arguments: Mapping[str, Any]) -> Record:
    """A fit gains the fact ``reading`` and, over time, ``steady``: the variables that never change in a region.

    ``arguments`` holds ``table``, ``id`` and ``time`` as they were given.
    """
    record = _with_variables(record, data, design)
    keys = listed_keys(arguments.get("table"), "the table")[data.main_position]
    columns = encode_columns(design, data, () if data.times is None else data.columns)
    steady = {name: usual for name, values in columns.items() if (usual := steady_values(values)) is not None}
    reading = {
        "id": arguments.get("id"),
        "time": np.atleast_1d(arguments.get("time") or []).tolist(),
        "keys": {name: getattr(keys, name) for name in (*ANY_TABLE_KEYS, *FILE_KEYS)},
        "suffix": suffix_of(keys.path),
        "lists_cases": keys.count is not None,
        "dated": data.dated,
        "totals": [list(label) for label in data.totals],
        "steady": list(steady),
    }
    arrays = {"steady": np.column_stack(list(steady.values()))} if steady else {}
    dims = dict.fromkeys(arrays, ("region", "variable"))
    return Record({**record.arrays, **arrays}, record.attrs | {"reading": reading}, {**record.dims, **dims})


def suffix_of(source: object) -> str | None:
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
