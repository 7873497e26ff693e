"""Each input of a fit: its name, where it came from, its size, and a hash of what was read from it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.errors import first_few, without_credentials
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.storage import is_url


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
            shape = [int((data.strata or data).has_row.sum()) if argument == "table" else len(data.regions)]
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
