"""Penalised-complexity priors on the covariance parameters, and a weak normal one on the coefficients.

Each parameter has a distance from the simpler model that lacks it, and that distance is exponential (Simpson and others
2017; Fuglstad and others 2019). In the square *root* of that distance, the posterior is near a Gaussian whether the
data say much, little, or only that the parameter is not needed. So its mode is sought and it is explored in the roots.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats

POWERS = {"variance": 0.5, "distance": -1.0, "time": -0.5}  # of a parameter, that give its distance
PRIOR_SD = 0.5  # of a root, from the prior's curvature at its mode


@dataclass(frozen=True)
class Hyperprior:
    """Over the logs of the parameters. The distance of each is ``exp(power theta)``, with an exponential ``rate``."""

    power: Floats
    rate: Floats

    def roots(self, theta: Floats) -> Floats:
        return np.sqrt(self.rate * np.exp(self.power * theta))

    def at_roots(self, roots: Floats) -> Floats:
        return np.log(np.maximum(roots, 1e-30) ** 2 / self.rate) / self.power

    def root_slopes(self, theta: Floats) -> Floats:
        return self.power / 2 * self.roots(theta)

    def log_densities(self, theta: Floats) -> Floats:
        distances = self.roots(theta) ** 2
        return np.log(np.abs(self.power) * distances) - distances

    def penalty(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log density of the roots, with its gradient and information in the logs."""
        distances = self.roots(theta) ** 2
        gradient = self.power * (0.5 - distances)
        # At the mode the likelihood pulls back as hard, which on the log scale of a variance is a curvature too.
        curvature = self.power**2 * distances + np.maximum(gradient, 0) * (self.power > 0)
        return float((np.log(distances) / 2 - distances).sum()), gradient, np.diag(curvature)


def slope_precision(rows: Floats, within: Floats, sd: float) -> Floats:
    """Of the prior under which any combination of the columns, scaled to an SD of 1, has an effect of SD ``sd``.

    So it does not matter how terms are centred, scaled or coded, and the intercept's prior is flat.
    """
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred / len(rows) + within) / sd**2
