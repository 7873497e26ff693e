"""The exact posterior when the correlation in time is exponential, so that the changing field is a Markov chain.

It is dense in space, and costs ``T n^3``. That is too much for every sweep, but on a small map it is cheaper than the
probes that it stands in for.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.engine import Breakdown
from sdalgcp_dask.covariance.parameters import NU, PERSISTENT, SIGMA2

MOST_WORK = 1e10  # T n^3
_MOST_VALUES = 3e7  # T n^2


def is_affordable(regions: int, times: int, kappa_t: float) -> bool:
    return kappa_t == 0.5 and times * regions**3 <= MOST_WORK and times * regions**2 <= _MOST_VALUES


def _inverse_and_logdet(matrix: Floats) -> tuple[Floats, float]:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise Breakdown("the precision is not positive definite")
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    return inverse_factor.T @ inverse_factor, 2 * float(np.log(np.diag(factor)).sum())


class ChainSmoother:
    """The changing field is eliminated one time after another, and the persistent one last.

    ``in_space`` is ``R^-1`` (n, n), and ``precision`` the sites' (n, T).
    """

    def __init__(self, in_space: Floats, times: Floats, parameters: Mapping[str, float], precision: Floats) -> None:
        count = len(in_space)
        self._precision = precision
        decay = np.diff(times) / parameters[NU]
        memory = np.exp(-decay)
        fresh = parameters[SIGMA2] * np.append(1, -np.expm1(-2 * decay))  # the variance that each time adds
        diagonal = 1 / fresh + np.append(memory**2 / fresh[1:], 0)
        self._links = memory / fresh[1:]
        self._in_space = in_space
        space_logdet = -_inverse_and_logdet(in_space)[1]
        self.logdet = len(times) * space_logdet + count * float(np.log(fresh).sum())  # of I + K W
        self._covariances = np.empty((len(times), count, count))  # of each time, given the later ones
        for time in range(len(times)):
            block = diagonal[time] * in_space + np.diag(precision[:, time])
            if time:
                block -= self._links[time - 1] * in_space @ self._gain(time - 1)
            self._covariances[time], logdet = _inverse_and_logdet(block)
            self.logdet += logdet
        self._persistent: tuple[Floats, Floats] | None = None
        if PERSISTENT in parameters:
            self._add_persistent(parameters[PERSISTENT])
            self.logdet += space_logdet + count * np.log(parameters[PERSISTENT])

    def _gain(self, time: int) -> Floats:
        """The regression of one time's field on the next."""
        return self._links[time] * self._covariances[time] @ self._in_space

    def _add_persistent(self, variance: float) -> None:
        """Keep its covariance, and how much of it shows in the whole field at each time (T, n, n)."""
        identity = np.eye(len(self._in_space))
        shown = self._solve_changing(self._precision.T[:, :, None] * identity)
        np.subtract(identity, shown, out=shown)
        seen = np.einsum("it,tij->ij", self._precision, shown)
        covariance, logdet = _inverse_and_logdet(self._in_space / variance + seen)
        self._persistent = covariance, shown
        self.logdet += logdet

    def _solve_changing(self, values: Floats) -> Floats:
        """For columns (T, n, k), in place."""
        values[0] = self._covariances[0] @ values[0]
        for time in range(1, len(values)):
            pulled = self._links[time - 1] * self._in_space @ values[time - 1]
            values[time] = self._covariances[time] @ (values[time] + pulled)
        for time in range(len(values) - 2, -1, -1):
            values[time] += self._links[time] * self._covariances[time] @ (self._in_space @ values[time + 1])
        return values

    @cached_property
    def variance(self) -> Floats:
        variance = np.empty(self._precision.shape)
        later = self._covariances[-1]
        variance[:, -1] = np.diag(later)
        for time in range(len(self._covariances) - 2, -1, -1):
            gain = self._gain(time)
            later = self._covariances[time] + gain @ later @ gain.T
            variance[:, time] = np.diag(later)
        if self._persistent is not None:
            covariance, shown = self._persistent
            variance += np.array([(each @ covariance * each).sum(axis=1) for each in shown]).T
        return variance

    def mean(self, data: Floats) -> Floats:
        """For columns (n, T, k)."""
        target = np.ascontiguousarray((self._precision[..., None] * data).transpose(1, 0, 2))
        persistent: Floats | float = 0.0
        if self._persistent is not None:
            covariance, shown = self._persistent
            persistent = shown @ (covariance @ np.tensordot(shown, target, ((0, 1), (0, 1))))
        return (self._solve_changing(target) + persistent).transpose(1, 0, 2)
