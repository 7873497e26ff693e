"""The exposures that the offset gives, checked against the counts."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.inputs.model_data import ModelData


def with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    """The log exposures, and the data without the counts that zero exposure makes void."""
    formula = data.formula
    log_exposure = np.broadcast_to(formula.offset(data.columns), data.low.shape).astype(float)
    seen = ~np.isnan(data.low)
    zero = log_exposure == -np.inf
    given = ~np.any([np.isnan(data.columns[name]) for name in formula.offset_variables], axis=0)
    if (wrong := given & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {wrong.sum():,} rows: "
            f"{data.named(wrong)}. An offset is the log of the exposure, as in offset(log(pop))."
        )
    if (wrong := zero & (data.low > 0)).any():
        raise InputError(
            f"{wrong.sum():,} rows have cases but zero exposure in {formula.offset_label}: {data.named(wrong)}."
        )
    if (void := zero & seen).any():
        notes.add(f"{void.sum():,} rows have zero exposure and no cases, and count as missing: {data.named(void)}.")
    if (missing := data.has_row & ~seen).any():
        notes.add(f"{missing.sum():,} counts are missing, and are predicted but not fitted: {data.named(missing)}.")
    data = replace(data, low=np.where(zero, np.nan, data.low), high=np.where(zero, np.nan, data.high))
    require_cases(data)
    return data, log_exposure


def require_cases(data: ModelData) -> None:
    if not (data.low > 0).any():
        fault = "missing" if np.isnan(data.low).all() else "zero, or may be"
        raise InputError(f"The counts {data.formula.response!r} are all {fault}: there is no rate to estimate.")
