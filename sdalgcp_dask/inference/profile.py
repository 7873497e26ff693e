"""The interval that a profile likelihood gives."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from sdalgcp_dask.arrays import Floats

Z95 = float(ndtri(0.975))


def profile_interval(phi: Floats, deviance: Floats) -> tuple[float, float]:
    """Where the deviance last crosses 3.84 on each side: 0 or infinity if it does not within the grid."""
    best, inside = int(np.argmin(deviance)), np.flatnonzero(deviance <= Z95**2)
    if not len(inside):
        return np.nan, np.nan
    # The signed root is nearly straight in log phi, so a coarse grid will do.
    root = PchipInterpolator(np.log(phi), np.sqrt(deviance) * np.where(np.arange(len(phi)) < best, -1, 1))
    lower = 0.0 if inside[0] == 0 else np.exp(root.solve(-Z95, extrapolate=False).min())
    upper = np.inf if inside[-1] == len(phi) - 1 else np.exp(root.solve(Z95, extrapolate=False).max())
    return float(lower), float(upper)
