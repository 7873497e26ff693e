"""The joint covariance of the estimates, from the observed information."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.newton import noise_pair, stepped, sum_and_split
from sdalgcp_dask.inference.search import Optimum

_STEP = 0.01
_LONGEST_STEP = 0.05  # the differences of a solver that is not exact need longer steps
_SPLIT_STEP = 0.1  # between the nugget and the dispersion, where the likelihood is nearly flat
_SPLIT_ACCURACY = 1e-4
_SLACK = 5  # the error of all sites together overstates that of one derivative
_FLATTEST = 1e-3  # curvature of a log parameter, below which it has no standard error worth giving
Z95 = float(ndtri(0.975))


@dataclass(frozen=True)
class Uncertainty:
    covariance: Floats  # of beta and the logs of the other parameters; NaN for those with no standard error
    flat: Bools  # parameters inside their bounds that the likelihood does not determine


def joint_covariance(likelihood: Likelihood, optimum: Optimum, central: bool, averages: bool = False) -> Uncertainty:
    """Difference the profile likelihood's gradient, and beta's estimate with it.

    The blocks of the inverse information are then ``C = (-Hessian)^-1``, ``J C``, and ``V + J C J'``, where ``V`` is
    beta's covariance given the other parameters and ``J`` the derivative of its estimate in them. On a large map, the
    patches may have taken the differences already. ``averages`` takes the average information instead, which is free.
    """
    at = optimum.at
    box = optimum.box
    size = len(optimum.at.beta)
    inside = box.identified(at.theta) & (at.theta > box.low) & (at.theta < box.high)
    if optimum.pooled is not None and (curvature := optimum.pooled.curvature(at, box)) is not None:
        drift: Floats = optimum.pooled.drift * optimum.pooled.slopes_at(at.theta)
        if (rest := inside & ~optimum.pooled.local).any():
            # The differences are averaged with their mirror images, which are zero for the patches' parameters.
            differenced, moves = _differences(likelihood, optimum, rest, central)
            curvature = np.where(rest | rest[:, None], differenced * (1 + (rest ^ rest[:, None])), curvature)
            drift = drift + moves
    elif averages:
        curvature, drift = at.information, np.zeros((size, len(inside)))
    else:
        curvature, drift = _differences(likelihood, optimum, inside, central)
    kept = inside.copy()
    while kept.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(kept, kept)])
        if values[0] > _FLATTEST:
            break
        kept[np.flatnonzero(kept)[np.argmax(np.abs(vectors[:, 0]))]] = False
    carry = np.vstack([drift, np.eye(len(kept))])[:, kept]
    covariance = carry @ np.linalg.inv(curvature[np.ix_(kept, kept)]) @ carry.T
    covariance[:size, :size] += at.beta_root @ at.beta_root.T
    pair = noise_pair(box.names, inside)
    if (pair & ~kept).any():
        # Holding one of them still would make the other look certain.
        kept &= ~pair
    unknown = size + np.flatnonzero(~kept)
    covariance[unknown] = np.nan
    covariance[:, unknown] = np.nan
    return Uncertainty(covariance, inside & ~kept)


def _differences(likelihood: Likelihood, optimum: Optimum, inside: Bools, central: bool) -> tuple[Floats, Floats]:
    """The observed information, and the derivatives of beta's estimate."""
    at = optimum.at
    curvature = np.zeros((len(inside), len(inside)))
    drift = np.zeros((len(at.beta), len(inside)))
    pair = noise_pair(likelihood.names, inside)
    directions = sum_and_split(at.theta, pair)
    information = directions.T @ at.information @ directions
    for index in np.flatnonzero(inside):
        is_split = index in np.flatnonzero(pair)[1:]
        sharpness = np.sqrt(abs(information[index, index]))
        length = _STEP
        accuracy = max(length * sharpness * (1e-3 if central else 1e-2), 1e-8)
        if not likelihood.problem.is_exact:
            length = float(np.clip(0.5 / (sharpness + 1e-300), _STEP, _LONGEST_STEP))
            accuracy = max(0.02 * length * sharpness, 1e-6)
        slack = _SLACK
        if is_split:
            length = _SPLIT_STEP
            accuracy = _SPLIT_ACCURACY
            slack = 0
        step = length * directions[:, index]
        if not central and likelihood.problem.is_exact and at.error > slack * accuracy:
            at = likelihood(at.theta, optimum.linearisation, accuracy)
        up = likelihood(stepped(at.theta, step, pair), optimum.linearisation, accuracy)
        down = likelihood(stepped(at.theta, -step, pair), optimum.linearisation, accuracy) if central else at
        if np.isfinite(up.loglik + down.loglik):
            span = length * (1 + central)
            below, above = (each.gradient @ sum_and_split(each.theta, pair) for each in (down, up))
            curvature[index] = (below - above) / span
            drift[:, index] = (up.beta - down.beta) / span
    back = np.linalg.inv(directions)
    return back.T @ (curvature + curvature.T) @ back / 2, drift @ back


def profile_interval(phi: Floats, deviance: Floats) -> tuple[float, float]:
    """Where the deviance last crosses 3.84 on each side: 0 or infinity if it does not within the grid."""
    best = int(np.argmin(deviance))
    inside = np.flatnonzero(deviance <= Z95**2)
    if not len(inside):
        return np.nan, np.nan
    # The signed root is nearly straight in log phi, so a coarse grid will do.
    root = PchipInterpolator(np.log(phi), np.sqrt(deviance) * np.where(np.arange(len(phi)) < best, -1, 1))
    lower = 0.0 if inside[0] == 0 else np.exp(root.solve(-Z95, extrapolate=False).min())
    upper = np.inf if inside[-1] == len(phi) - 1 else np.exp(root.solve(Z95, extrapolate=False).max())
    return float(lower), float(upper)
