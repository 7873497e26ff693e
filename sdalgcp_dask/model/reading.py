"""What a fit remembers of how its table was read, so that a table of new times can be read in the same way."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.table_keys import listed_keys
from sdalgcp_dask.model.kept_variables import with_variables
from sdalgcp_dask.stages.rows import known_levels
from sdalgcp_dask.store.records import Record

ANY_TABLE_KEYS = ("id", "time_format", "unmatched", "as_is")
FILE_KEYS = ("encoding", "separator", "decimal")  # which hold for a file of the same kind


def with_reading(record: Record, data: ModelData, design: Design, arguments: Mapping[str, Any]) -> Record:
    """A fit gains the fact ``reading`` and, over time, ``steady``: the variables that never change in a region.

    ``arguments`` holds ``table``, ``id`` and ``time`` as they were given.
    """
    record = with_variables(record, data, design)
    keys = listed_keys(arguments.get("table"), "the table")[data.main_position]
    columns = {} if data.times is None else data.columns
    encoded = design.encode({name: known_levels(design, name, values) for name, values in columns.items()})
    steady = {name: usual for name, values in encoded.items() if (usual := steady_values(values)) is not None}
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


def steady_values(values: Floats) -> Floats | None:
    """Each region's one value, from (n, T) with NaN where there is none. None if any region has two."""
    usual: Floats = np.fmax.reduce(values, axis=1)
    return usual if (np.isnan(values) | (values == usual[:, None])).all() else None


def suffix_of(source: object) -> str | None:
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
