"""Penalised-complexity priors on the covariance parameters, and a weak normal one on the coefficients.

Each parameter has a distance from the simpler model that lacks it, and that distance is exponential (Simpson and others
2017; Fuglstad and others 2019). In the square *root* of that distance, the posterior is near a Gaussian whether the
data say much, little, or only that the parameter is not needed. So its mode is sought and it is explored in the roots.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats

# Of a parameter, that give its distance. The log of a correlation's parameter is Gaussian instead.
POWERS = {"variance": 0.5, "distance": -1.0, "time": -0.5, "age": -0.5, "correlation": 0.0}
PRIOR_SD = 0.5  # of a root, from the prior's curvature at its mode
_FAR_FROM_ZERO = 100.0  # where the root of a Gaussian is centred


@dataclass(frozen=True)
class Hyperprior:
    """Over the logs of the parameters. The distance of each is ``exp(power theta)``, with an exponential ``rate``.

    Where the power is 0, the log is Gaussian about 0 with an SD of ``1 / rate``, and its root is a line in it.
    """

    power: Floats
    rate: Floats

    def roots(self, theta: Floats) -> Floats:
        line = _FAR_FROM_ZERO + PRIOR_SD * self.rate * theta
        return np.where(self.power == 0, line, np.sqrt(self.rate * np.exp(self.power * theta)))

    def at_roots(self, roots: Floats) -> Floats:
        logs = np.log(np.maximum(roots, 1e-30) ** 2 / self.rate) / np.where(self.power == 0, 1, self.power)
        return np.where(self.power == 0, (roots - _FAR_FROM_ZERO) / (PRIOR_SD * self.rate), logs)

    def root_slopes(self, theta: Floats) -> Floats:
        return np.where(self.power == 0, PRIOR_SD * self.rate, self.power / 2 * self.roots(theta))

    def log_densities(self, theta: Floats) -> Floats:
        return self._of_roots(theta) + np.log(2 * np.abs(self.root_slopes(theta)))

    def _of_roots(self, theta: Floats) -> Floats:
        roots = self.roots(theta)
        return np.where(self.power == 0, -((self.rate * theta) ** 2) / 2, np.log(roots) - roots**2)

    def penalty(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log density of the roots, with its gradient and information in the logs."""
        distances = self.roots(theta) ** 2
        gaussian = self.rate**2 * (self.power == 0)
        gradient = self.power * (0.5 - distances) - gaussian * theta
        # At the mode the likelihood pulls back as hard, which on the log scale of a variance is a curvature too.
        curvature = self.power**2 * distances + np.maximum(gradient, 0) * (self.power > 0) + gaussian
        return float(self._of_roots(theta).sum()), gradient, np.diag(curvature)


def slope_precision(rows: Floats, within: Floats, sd: float) -> Floats:
    """Of the prior under which any combination of the columns, scaled to an SD of 1, has an effect of SD ``sd``.

    So it does not matter how terms are centred, scaled or coded, and the intercept's prior is flat.
    """
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred / len(rows) + within) / sd**2
