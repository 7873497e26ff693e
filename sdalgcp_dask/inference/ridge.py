"""The curve along which the other parameters follow a range.

A long range with a large variance fits nearly as well as a shorter one with a smaller, so a vague posterior is a thin,
bent ridge. Measured from that curve it is round enough for a few points to cover, and no volume changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.newton import Box, best_step
from sdalgcp_dask.inference.search import Optimum

_NODES = (-1.2, -2.6), (1.2, 2.6)  # in standard errors of the range's root, outwards from the mode
_LEAST_ROOT = 0.15  # of that at the mode
_ACCURACY = 0.3  # standard errors
_NEAR = 1.5  # standard errors, from which one Newton step reaches the ridge
_MOST_STEPS = 3


@dataclass(frozen=True)
class Ridge:
    place: int  # of the range among the parameters
    nodes: Floats  # (k,): logs of the range, ascending
    shifts: Floats  # (k, parameters): of the other parameters' best values there, from the mode

    @classmethod
    def follow(cls, likelihood: Likelihood, mode: Optimum, box: Box, place: int, covariance: Floats) -> "Ridge":
        """``covariance`` is that of the logs of the parameters at the mode."""
        prior = likelihood.problem.hyperprior
        assert prior is not None
        centre = mode.at.theta
        at_mode = likelihood.state
        error = np.sqrt(covariance[place, place]) * prior.root_slopes(centre)[place]
        found = [centre]
        for steps in _NODES:
            roots = np.maximum(
                prior.roots(centre) + error * np.array(steps)[:, None], _LEAST_ROOT * prior.roots(centre)
            )
            nodes = prior.at_roots(roots)[:, place]
            last = centre
            slope = covariance[place] / covariance[place, place]
            for node in np.clip(nodes, box.low[place], box.high[place]):
                if node == last[place]:
                    break
                guess = last + (node - last[place]) * slope
                theta = _summit(likelihood, mode, box.fixing(box.names[place], node), guess)
                slope = (theta - last) / (node - last[place])
                found.append(last := theta)
            likelihood.state = at_mode
        nodes, first = np.unique(np.array(found)[:, place], return_index=True)
        shifts = np.array(found)[first] - centre
        shifts[:, place] = 0
        return cls(place, nodes, shifts)

    def shifts_at(self, straight: Floats) -> Floats:
        """For points (k, parameters) that are measured from the ridge."""
        return make_interp_spline(self.nodes, self.shifts, k=1)(straight[:, self.place])


def _summit(likelihood: Likelihood, mode: Optimum, box: Box, guess: Floats) -> Floats:
    theta = np.clip(guess, box.low, box.high)
    for _ in range(_MOST_STEPS):
        at = likelihood(theta, mode.linearisation, _ACCURACY)
        if not np.isfinite(at.loglik):
            break
        step, gain = best_step(at, at.information + np.diag(np.abs(at.gradient)) / 2, box, 1.5)
        theta = theta + step
        if np.sqrt(2 * gain) < _NEAR:
            break
    return theta
