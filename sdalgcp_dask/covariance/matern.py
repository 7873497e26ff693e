"""The Matern correlation, with ``u = sqrt(2 kappa) d / scale``."""

import numpy as np
from scipy.special import gammaln, kve

from sdalgcp_dask.core.arrays import Floats


def matern(distance: Floats, scale: float, kappa: float) -> tuple[Floats, Floats]:
    """The correlation at each distance, and its derivative in ``log(scale)``."""
    # The cap keeps values clear of denormal numbers, which are slow.
    u = np.minimum(np.sqrt(2 * kappa) * np.asarray(distance, dtype=float) / scale, 100 + 10 * kappa)
    decay = np.exp(-u)
    if kappa == 0.5:
        return decay, u * decay
    if kappa == 1.5:
        return (1 + u) * decay, u**2 * decay
    if kappa == 2.5:
        return (1 + u + u**2 / 3) * decay, u**2 * (1 + u) / 3 * decay
    with np.errstate(all="ignore"):
        log_factor = (1 - kappa) * np.log(2) - gammaln(kappa) + kappa * np.log(u) - u
        value = np.exp(log_factor + np.log(kve(kappa, u)))
        slope = u * np.exp(log_factor + np.log(kve(kappa - 1, u)))
    # The Bessel function overflows only where the first terms of the series are exact.
    near = ~(np.isfinite(value) & np.isfinite(slope))
    drop = u**2 / (4 * (kappa - 1)) if kappa > 1 else np.zeros_like(u)
    return np.where(near, 1 - drop, value), np.where(near, 2 * drop, slope)


def jitter(kappa: float) -> float:
    """The share added to each variance, so that smooth fields and repeated polygons can be factorised."""
    return 1e-7 if kappa <= 0.5 else 1e-5
