"""What each result variable means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError

MEANINGS = {
    "rate": "cases per unit of exposure",
    "relative_risk": "relative risk",
    "adjusted_rr": "adjusted relative risk",
    "fitted": "fitted count",
    "observed": "observed count",
    "exposure": "exposure",
    "exceedance": "probability that the adjusted relative risk exceeds the threshold",
    "exceedance_relative_risk": "probability that the relative risk exceeds the threshold",
    "residual": "residual",
    "pearson": "Pearson residual",
    "loo_log_score": "leave-one-out log score",
    "pit": "leave-one-out probability integral transform",
}
STATISTICS = {"_se": "posterior SD", "_lower": "2.5% quantile", "_median": "median", "_upper": "97.5% quantile"}
SUFFIXES = ("", "_se", "_lower", "_upper")


def describe_variables(dataset: xr.Dataset) -> xr.Dataset:
    for name, meaning in MEANINGS.items():
        for suffix, statistic in {"": "", **STATISTICS}.items():
            if name + suffix in dataset:
                dataset[name + suffix].attrs["long_name"] = f"{meaning}, {statistic}" if statistic else meaning
    return dataset


def scaled_summaries(
    rate: Sequence[Floats], adjusted: Sequence[Floats], overall_rate: float, exposure: Floats
) -> dict[str, Floats]:
    """The four predicted quantities, from the summaries of two of them in the order of ``SUFFIXES``."""
    sources: dict[str, tuple[Sequence[Floats], Floats | float]] = {
        "rate": (rate, 1.0),
        "relative_risk": (rate, 1 / overall_rate),
        "adjusted_rr": (adjusted, 1.0),
        "fitted": (rate, exposure),
    }
    return {
        name + suffix: values * scale
        for name, (summaries, scale) in sources.items()
        for suffix, values in zip(SUFFIXES, summaries, strict=True)
    }


def check_thresholds(thresholds: Any) -> Floats:
    values = np.atleast_1d(np.asarray(() if thresholds is None else thresholds))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"thresholds must be positive numbers, such as [1.2, 2], not {thresholds!r}.")
    limits.require_at_most(len(values), limits.THRESHOLDS, "thresholds", "Ask for fewer at once.")
    return np.array(list(dict.fromkeys(values.tolist())), dtype=float)
