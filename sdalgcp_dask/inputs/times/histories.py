"""The earlier values of columns, in the steps of the table's own times."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.inputs.exposure import require_cases
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.steps.axes import Stamps, StepAxis
from sdalgcp_dask.inputs.times.reading import describe_times

_BYTES_A_VALUE = 24


def step_numbers(times: np.ndarray) -> Ints:
    """The number of each sorted time's step, counting the steps that are missing."""
    stamps = Stamps.of(times)
    period = stamps.period()
    return np.zeros(1, np.int64) if period is None else StepAxis.of(stamps, period).positions


def earlier_values(
    columns: Mapping[str, np.ndarray], lags: Mapping[str, tuple[int, ...]], times: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Each of the columns (n, T, ...) at each of its lags, by ``lagged`` keys. It is missing where no time fits.

    A column (n, 1, ...) is the same at all times.
    """
    lags = {name: steps for name, steps in lags.items() if name in columns}
    if times is None or not lags:
        return {}
    numbers = step_numbers(times)
    earlier = {}
    for name, steps in lags.items():
        values = columns[name]
        for step in steps:
            source = pd.Index(numbers).get_indexer(pd.Index(numbers - step))
            shifted = values[:, source if values.shape[1] > 1 else np.zeros_like(source)]
            shifted[:, source < 0] = None if values.dtype == object else np.nan
            earlier[lagged(name, step)] = shifted
    return earlier


def with_histories(data: ModelData, notes: Notes) -> tuple[ModelData, Bools]:
    """The data with their lagged columns, less the counts that lack one; and the rows (n, T) that lack none."""
    lags = {name: steps for name, steps in data.formula.lags.items() if name in data.cell_columns}
    if not lags:
        return data, np.ones(data.site_shape, bool)
    if (times := data.times) is None:
        raise InputError(f"The formula has lags of {first_few(map(repr, lags))}, so the fit needs time=.")
    size = _BYTES_A_VALUE * prod(data.site_shape) * sum(map(len, lags.values()))
    require_memory(size, "The lagged columns", "Use fewer lags.")
    shared, own = (each | earlier_values(each, lags, times) for each in (data.columns, data.stratum_columns))
    data = replace(data, columns=shared, stratum_columns=own)
    columns = data.cell_columns
    gaps = dict.fromkeys(lags, np.zeros(data.low.shape, bool))
    for key, name in data.formula.keys.items():
        if name in lags:
            gaps[name] = gaps[name] | pd.isna(columns[key])
    lacking = np.any(list(gaps.values()), axis=0)
    counted = data.seen
    names = first_few(repr(name) for name in lags if gaps[name][counted].any())
    if not (counted & ~lacking).any():
        raise InputError(
            f"No count has a full history of {names}, whose longest lag is {max(map(max, lags.values()))} steps. The "
            f"times are {describe_times(times)}. Use fewer lags, or add earlier rows with their counts left blank."
        )
    if (lost := lacking & counted).any():
        notes.add(
            f"{lost.sum():,} counts lack a full history of {names}, and are left out: {data.named(lost)}. An earlier "
            "row serves as history even if its count is blank."
        )
    data = data.without_counts(lacking)
    require_cases(data)
    return data, ~np.all(lacking, axis=2)
