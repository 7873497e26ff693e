"""The joint covariance of the estimates, from the observed information."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.search import Found

_STEP = 0.01
_FLATTEST = 1e-3  # curvature of a log parameter, below which it has no standard error worth giving


@dataclass(frozen=True)
class Uncertainty:
    covariance: Floats  # of beta and the logs of the other parameters; NaN for those with no standard error
    flat: Bools  # parameters inside their bounds that the likelihood does not determine


def joint_covariance(likelihood: Likelihood, found: Found, box: Box, central: bool) -> Uncertainty:
    """Difference the profile likelihood's gradient, and beta's estimate with it.

    The blocks of the inverse information are then ``C = (-Hessian)^-1``, ``J C``, and ``V + J C J'``, where ``V`` is
    beta's covariance given the other parameters and ``J`` the derivative of its estimate in them.
    """
    at, size = found.at, len(found.at.beta)
    inside = box.identified(at.theta) & (at.theta > box.low) & (at.theta < box.high)
    curvature, drift = np.zeros((len(inside), len(inside))), np.zeros((size, len(inside)))
    for index in np.flatnonzero(inside):
        step = _STEP * (np.arange(len(inside)) == index)
        accuracy = max(_STEP * np.sqrt(abs(at.information[index, index])) * (1e-3 if central else 5e-3), 1e-8)
        up = likelihood(at.theta + step, found.setting, accuracy)
        down = likelihood(at.theta - step, found.setting, accuracy) if central else at
        if np.isfinite(up.loglik + down.loglik):
            span = _STEP * (1 + central)
            curvature[index], drift[:, index] = (down.gradient - up.gradient) / span, (up.beta - down.beta) / span
    curvature = (curvature + curvature.T) / 2
    kept = inside.copy()
    while kept.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(kept, kept)])
        if values[0] > _FLATTEST:
            break
        kept[np.flatnonzero(kept)[np.argmax(np.abs(vectors[:, 0]))]] = False
    carry = np.vstack([drift, np.eye(len(kept))])[:, kept]
    covariance = carry @ np.linalg.inv(curvature[np.ix_(kept, kept)]) @ carry.T
    covariance[:size, :size] += at.beta_root @ at.beta_root.T
    unknown = size + np.flatnonzero(~kept)
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    return Uncertainty(covariance, inside & ~kept)
