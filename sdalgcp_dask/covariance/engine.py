"""What inference asks of a covariance, and the parts that the engines share.

The field ``S`` has covariance ``K = sigma2 R(phi) kron R_t(nu)`` over n regions and T times. It is seen through
independent Gaussian noise of precision ``W``, which is zero where nothing is observed. Derivatives are in the
logarithm of each parameter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.covariance.parameters import NU

Parameters = Mapping[str, float]


class Breakdown(ArithmeticError):
    """The computation cannot be trusted at these parameters."""


class Posterior(Protocol):
    logdet: float  # of I + K W

    @property
    def variance(self) -> Floats:
        """(n, T): the diagonal of ``(K^-1 + W)^-1``."""

    def logdet_gradient(self) -> dict[str, float]: ...

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = ...) -> tuple[Floats, Floats]:
        """For columns (n, T, k): the mean ``K alpha``, and ``alpha = (K + W^-1)^-1 data``.

        ``start`` is a guess at the mean, and ``tolerance`` the relative error that will do.
        """


class Prior(Protocol):
    variance: Floats  # (n, 1): the diagonal of K
    variance_slope: Floats  # (n, 1): its derivative in log phi

    def condition(self, precision: Floats) -> Posterior: ...

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        """``dK alpha`` (n, T) for each parameter."""

    def colour(self, normals: Floats) -> Floats:
        """Turn standard normals (n, T, k) into draws of the field."""


class Engine(Protocol):
    def prior(self, parameters: Parameters) -> Prior: ...


@dataclass(frozen=True)
class TimeAxis:
    """The times of a fit. A spatial fit has one."""

    positions: Floats
    kappa: float = 0.5

    def correlation(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """``R_t`` (T, T) and its derivative in log nu."""
        if len(self.positions) == 1:
            return np.ones((1, 1)), np.zeros((1, 1))
        gaps = np.abs(self.positions[:, None] - self.positions)
        value, slope = matern(gaps, parameters[NU], self.kappa)
        return value + 1e-9 * np.eye(len(gaps)), slope


ONE_TIME = TimeAxis(np.zeros(1))


def draw_deviations(prior: Prior, posterior: Posterior, precision: Floats, normals: Floats) -> Floats:
    """Posterior draws of the field less its mean (n, T, k), from standard normals (2, n, T, k)."""
    field = prior.colour(normals[0])
    spread = np.divide(1, np.sqrt(precision), out=np.zeros_like(precision), where=precision > 0)
    return field - posterior.smooth(field + spread[..., None] * normals[1], tolerance=1e-5)[0]


class NoField:
    """The engine, and its prior, for ``K = 0``."""

    def __init__(self, count: int) -> None:
        self.variance: Floats = np.zeros((count, 1))
        self.variance_slope: Floats = self.variance

    def prior(self, parameters: Parameters) -> Prior:
        return self

    def condition(self, precision: Floats) -> Posterior:
        return _NoPosterior(precision)

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        return {}

    def colour(self, normals: Floats) -> Floats:
        return np.zeros_like(normals)


class _NoPosterior:
    def __init__(self, precision: Floats) -> None:
        self._precision = precision
        self.logdet = 0.0
        self.variance: Floats = np.zeros_like(precision)

    def logdet_gradient(self) -> dict[str, float]:
        return {}

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 0) -> tuple[Floats, Floats]:
        return np.zeros_like(data), self._precision[..., None] * data
