"""A table of fits to the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.results.checks import leave_one_out_scores


def compare(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """AIC and the leave-one-out log score of each fit, with the distance from the best and its standard error."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes a dict of fits, as in {'with a field': first, 'without': second}.")
    (first, reference), *others = ((label, fit._data) for label, fit in fits.items())
    for label, stored in others:
        if stored.facts["counts_fingerprint"] != reference.facts["counts_fingerprint"]:
            raise InputError(
                f"The fits {first!r} and {label!r} are to different data, so their scores cannot be compared. "
                "They need the same polygons and counts or, for point patterns, the same events and resolution."
            )
    scores = np.array([leave_one_out_scores(fit._data)[reference.study.counts().seen] for fit in fits.values()])
    differences = scores - scores[scores.sum(axis=1).argmax()]
    aic = np.array([fit.aic for fit in fits.values()])
    columns = {
        "loglik": [fit.loglik for fit in fits.values()],
        "n_parameters": [fit._data.facts["n_parameters"] for fit in fits.values()],
        "aic": aic,
        "delta_aic": aic - aic.min(),
        "loo": scores.sum(axis=1),
        "delta_loo": differences.sum(axis=1),
        "delta_loo_se": np.sqrt(scores.shape[1]) * differences.std(axis=1),
        "converged": [fit.converged for fit in fits.values()],
    }
    return pd.DataFrame(columns, index=list(fits))
