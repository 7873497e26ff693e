"""What the answers share: summaries of draws, lists with a rate of errors, and the checks of their options."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import softmax

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import takes
from sdalgcp_dask.families.observations import INTERVAL

ErrorRate = Annotated[float, Field(gt=0, lt=0.5), takes("a share above 0 and below 0.5, such as 0.05")]
TAKE_FEWER_DRAWS = "Open the fit with fewer draws, as in control=sda.Control(draws=200)."
_SHARES_ALIKE = np.linspace(0, 0.95, 20)[:, None]  # of the areas, that may not depart from the map at all
_SHARES_PRIOR = np.append(0.9, np.full(19, 0.1 / 19))  # Most is on none, as in the model.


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


def chances_of_being_alike(mean: Floats, variance: Floats) -> tuple[Floats, float]:
    """From posteriors (k,) of the areas' departures from the map: each one's chance of having none, and that any has.

    The model has every area depart a little. Where a few depart much and the rest not at all, it would take the noise
    of the rest for real, and much of a list would be false. So each posterior is divided by the Gaussian prior that
    they imply together, and weighed again under a prior of the same variance with an unknown share at zero.
    """
    prior = np.mean(mean**2 + variance)
    information = np.maximum(1 / variance - 1 / prior, 0)
    of_others = prior / (1 - _SHARES_ALIKE)
    log_factor = ((mean / variance) ** 2 / (information + 1 / of_others) - np.log1p(of_others * information)) / 2
    with np.errstate(divide="ignore"):
        alike = np.log(_SHARES_ALIKE)
    evidence = np.logaddexp(alike, np.log1p(-_SHARES_ALIKE) + log_factor)
    weights = softmax(evidence.sum(axis=1) + np.log(_SHARES_PRIOR))
    return weights @ np.exp(alike - evidence), 1 - weights[0]
