"""What the answers share: summaries of draws, and the checks of their options."""

from typing import Annotated

import numpy as np
from pydantic import Field

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import takes
from sdalgcp_dask.families.observations import INTERVAL

ErrorRate = Annotated[float, Field(gt=0, lt=0.5), takes("a share above 0 and below 0.5, such as 0.05")]
TAKE_FEWER_DRAWS = "Open the fit with fewer draws, as in control=sda.Control(draws=200)."


def summarise(draws: Floats) -> Floats:
    """With the last axis replaced by the mean, the SD and the bounds of an interval that holds the mean."""
    mean = draws.mean(axis=-1, dtype=float)
    # Sorting is several times faster than the partitions of np.quantile. The bounds are draws, so ranks stay whole.
    ordered = np.sort(draws, axis=-1)
    tail = max(int((draws.shape[-1] + 1) * INTERVAL[0]) - 1, 0)
    bounds = np.minimum(ordered[..., tail], mean), np.maximum(ordered[..., -1 - tail], mean)
    return np.stack([mean, draws.std(axis=-1, ddof=1), *bounds], axis=-1)


def within_error_rate(errors: Floats, rate: float) -> np.ndarray:
    """The longest list whose chances of error average at most ``rate``. Equal chances are treated alike."""
    ordered = np.sort(errors[~np.isnan(errors)])
    length = np.count_nonzero(np.cumsum(ordered) <= rate * np.arange(1, len(ordered) + 1))
    return np.asarray(errors < np.append(ordered, np.inf)[length])
