"""The curve along which the other parameters follow phi.

A long range with a large variance fits nearly as well as a shorter one with a smaller, so a vague posterior is a thin,
bent ridge. Measured from that curve it is round enough for a few points to cover, and no volume changes.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.inference.exploration import NARROW
from sdalgcp_dask.inference.likelihood import Evaluation, Likelihood
from sdalgcp_dask.inference.newton import Box, maximise
from sdalgcp_dask.inference.search import Optimum

_NODES = (-1.5, -3.0), (1.5, 3.0, 5.0, 8.0)  # in standard errors of log phi, outwards from the mode
_TOLERANCE = 0.3  # standard errors
_MOST_STEPS = 5
_LOST = 12.0  # in log density, beyond which the ridge is not followed


@dataclass(frozen=True)
class Ridge:
    place: int  # of phi among the parameters
    nodes: Floats  # (k,): values of log phi, ascending
    shifts: Floats  # (k, parameters): of the other parameters' best values there, from the mode

    @classmethod
    def of(cls, likelihood: Likelihood, mode: Optimum, box: Box, covariance: Floats) -> "Ridge":
        """It is flat unless phi is vague. ``covariance`` is that of the logs of the parameters at the mode."""
        centre = mode.at.theta
        place = box.names.index(PHI) if PHI in box.names else 0
        found = [centre]
        is_free = PHI in box.names and box.low[place] < box.high[place] and not likelihood.problem.probed
        if is_free and (error := np.sqrt(covariance[place, place])) > NARROW:
            for steps in _NODES:
                nodes = np.clip(centre[place] + error * np.array(steps), box.low[place], box.high[place])
                found += _follow(likelihood, mode, box, place, nodes)
        if len(found) == 1:
            return cls(place, np.zeros(1), np.zeros((1, len(centre))))
        nodes, first = np.unique(np.array(found)[:, place], return_index=True)
        shifts = np.array(found)[first] - centre
        shifts[:, place] = 0
        return cls(place, nodes, shifts)

    def bent(self, straight: Floats) -> Floats:
        """Points (k, parameters) that were measured from the ridge, as the logs of the parameters."""
        theta = straight.copy()
        for index in np.flatnonzero(self.shifts.any(axis=0)):
            theta[:, index] += np.interp(straight[:, self.place], self.nodes, self.shifts[:, index])
        return theta

    def straightened(self, covariance: Floats) -> Floats:
        """Measured from the ridge, the others keep only their covariance given phi."""
        if len(self.nodes) == 1:
            return covariance
        own = covariance[self.place, self.place]
        given = covariance - np.outer(covariance[self.place], covariance[self.place]) / own
        given[self.place, self.place] = own
        return given


def _follow(likelihood: Likelihood, mode: Optimum, box: Box, place: int, nodes: Floats) -> list[Floats]:
    def evaluate(theta: Floats, tolerance: float) -> Evaluation:
        return likelihood(theta, mode.linearisation, tolerance)

    path = [mode.at.theta]
    for node in nodes:
        if (move := node - path[-1][place]) == 0:
            break
        slope = (path[-1] - path[-2]) / (path[-1][place] - path[-2][place]) if len(path) > 1 else 0.0
        fixed = box.fixing(PHI, node)
        at = evaluate(np.clip(path[-1] + move * slope, fixed.low, fixed.high), _TOLERANCE / 3)
        if not np.isfinite(at.loglik):
            break
        at = maximise(evaluate, at, fixed, _TOLERANCE, _MOST_STEPS).at
        path.append(at.theta)
        if at.loglik < mode.at.loglik - _LOST:
            break
    return path[1:]
