"""Penalised-complexity priors on the covariance parameters, and a weak normal one on the coefficients.

Each parameter has a distance from the simpler model that lacks it, and that distance is exponential (Simpson and others
2017; Fuglstad and others 2019).
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats

POWERS = {"variance": 0.5, "distance": -1.0, "time": -0.5}  # of a parameter, that give its distance


@dataclass(frozen=True)
class Hyperprior:
    """Over the logs of the parameters. The distance of each is ``exp(power theta)``, with an exponential ``rate``."""

    power: Floats
    rate: Floats

    def log_densities(self, theta: Floats) -> Floats:
        scaled = self.rate * np.exp(self.power * theta)
        return np.log(np.abs(self.power) * scaled) - scaled

    def gradient_and_information(self, theta: Floats) -> tuple[Floats, Floats]:
        scaled = self.rate * np.exp(self.power * theta)
        return self.power * (1 - scaled), np.diag(self.power**2 * scaled)


def slope_precision(rows: Floats, within: Floats, sd: float) -> Floats:
    """Of the prior under which any combination of the columns, scaled to an SD of 1, has an effect of SD ``sd``.

    So it does not matter how terms are centred, scaled or coded, and the intercept's prior is flat.
    """
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred / len(rows) + within) / sd**2
