"""Penalised-complexity priors on the covariance parameters, and a weak normal one on the coefficients.

Each parameter has a distance from the simpler model that lacks it, and that distance is exponential (Simpson and others
2017; Fuglstad and others 2019). A parameter's *score* is the standard normal quantile of its place in its prior. In
scores the posterior is Gaussian both where the data say much and where they say nothing, so the mode is sought and the
posterior is explored in them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp
from scipy.stats import norm

from sdalgcp_dask.arrays import Floats

POWERS = {"variance": 0.5, "distance": -1.0, "time": -0.5}  # of a parameter, that give its distance


@dataclass(frozen=True)
class Hyperprior:
    """Over the logs of the parameters. The distance of each is ``exp(power theta)``, with an exponential ``rate``."""

    power: Floats
    rate: Floats

    def distances(self, theta: Floats) -> Floats:
        return self.rate * np.exp(self.power * theta)

    def at_distances(self, distances: Floats) -> Floats:
        return np.log(np.maximum(distances, 1e-300) / self.rate) / self.power

    def log_densities(self, theta: Floats) -> Floats:
        distances = self.distances(theta)
        return np.log(np.abs(self.power) * distances) - distances

    def scores(self, theta: Floats) -> Floats:
        return -np.sign(self.power) * ndtri_exp(-self.distances(theta))

    def at_scores(self, scores: Floats) -> Floats:
        return self.at_distances(-log_ndtr(-np.sign(self.power) * scores))

    def score_slopes(self, theta: Floats) -> Floats:
        return np.exp(self.log_densities(theta) - norm.logpdf(self.scores(theta)))

    def penalty(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """What the prior adds to the function that the search climbs, to its gradient and to its information."""
        scores = self.scores(theta)
        slopes = self.score_slopes(theta)
        gradient = -scores * slopes
        curvature = slopes**2 - gradient * (self.power * (1 - self.distances(theta)) - gradient)
        # The likelihood pulls back as hard at the mode, which on the log scale of a variance is a curvature too.
        curvature += np.maximum(gradient, 0) * (self.power > 0)
        return float(-scores @ scores / 2), gradient, np.diag(np.maximum(curvature, 0))


def slope_precision(rows: Floats, within: Floats, sd: float) -> Floats:
    """Of the prior under which any combination of the columns, scaled to an SD of 1, has an effect of SD ``sd``.

    So it does not matter how terms are centred, scaled or coded, and the intercept's prior is flat.
    """
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred / len(rows) + within) / sd**2
