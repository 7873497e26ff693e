"""The values of the formula's columns, which a fit keeps for its effects, scenarios and lagged forecasts."""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.stages.rows import known_levels
from sdalgcp_dask.store.records import Record

_DIMS = ("region", "time", "stratum")


def with_variables(record: Record, data: ModelData, design: Design) -> Record:
    """A fit gains an array for each variable, without the dimensions along which it never changes."""
    columns = data.columns | ({} if data.strata is None else data.strata.columns)
    names = sorted(design.variables_of() & columns.keys())
    arrays = dict(record.arrays)
    dims = dict(record.dims)
    varying = []
    for index, name in enumerate(names):
        values = np.atleast_3d(design.encode({name: known_levels(design, name, columns[name])})[name])
        axes = [axis for axis in range(len(_DIMS)) if not _is_steady(values, axis)] or [0]
        arrays[f"variable_{index}"] = values[tuple(slice(None) if axis in axes else 0 for axis in range(len(_DIMS)))]
        dims[f"variable_{index}"] = tuple(_DIMS[axis] for axis in axes)
        varying.append([name, axes])
    return Record(arrays, record.attrs | {"variables": varying}, dims)


def _is_steady(values: Floats, axis: int) -> bool:
    return np.array_equal(values, np.broadcast_to(values.take([0], axis), values.shape), equal_nan=True)


def kept_variables(record: Record) -> dict[str, Floats]:
    """Each variable as (n, T, S), with a length of 1 where it never changes. Text is held as the design's codes."""
    return {
        name: np.expand_dims(record[f"variable_{index}"], [axis for axis in range(len(_DIMS)) if axis not in axes])
        for index, (name, axes) in enumerate(record.attrs["variables"])
    }
