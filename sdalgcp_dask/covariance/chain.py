"""The exact posterior when the correlation in time is exponential, so that the changing field is a Markov chain.

It is dense in space, and costs ``T n^3``. That is too much for every sweep, but on a small map it is cheaper than the
probes that it stands in for.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import lapack

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.engine import Breakdown
from sdalgcp_dask.covariance.parameters import NU, PERSISTENT, REGIONAL, SIGMA2
from sdalgcp_dask.threads import cached_property

MOST_WORK = 1e10  # T n^3
_MOST_VALUES = 3e7  # T n^2


def is_affordable(regions: int, times: int, is_markov: bool) -> bool:
    return is_markov and times * regions**3 <= MOST_WORK and times * regions**2 <= _MOST_VALUES


def inverse_and_logdet(matrix: Floats) -> tuple[Floats, float]:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise Breakdown("the precision is not positive definite")
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    return inverse_factor.T @ inverse_factor, 2 * float(np.log(np.diag(factor)).sum())


class ChainSmoother:
    """The changing field is eliminated one time after another, and all that is constant in time last.

    ``root`` (n, n) times its transpose is ``R``, and ``precision`` (n, T) is the sites'. Inside, space is whitened by
    that root: ``R`` is nearly singular where a polygon repeats, so it is never inverted.
    """

    def __init__(self, root: Floats, times: Floats, parameters: Mapping[str, float], precision: Floats) -> None:
        self._root = root
        self._precision = precision
        self._identity = np.eye(len(root))
        decay = np.diff(times) / parameters[NU]
        memory = np.exp(-decay)
        fresh = -parameters[SIGMA2] * np.expm1(-2 * decay)  # the variance that each step adds
        self._links = memory / fresh
        self._covariances = np.empty((len(times), *root.shape))  # of each time, given the later ones
        self.logdet = 0.0  # of I + K W
        predicted = self._identity / parameters[SIGMA2]
        # The last time is given nothing, and its block carries the first one's variance into the determinant.
        for time, (kept, added) in enumerate([*zip(memory, fresh, strict=True), (0.0, parameters[SIGMA2])]):
            filtered = predicted + (root.T * precision[:, time]) @ root
            inverse, logdet = inverse_and_logdet(added * filtered + kept**2 * self._identity)
            self._covariances[time] = added * inverse
            self.logdet += logdet
            product = inverse @ filtered
            predicted = (product + product.T) / 2
        self._persistent: tuple[Floats, Floats] | None = None
        if REGIONAL in parameters:
            constant = parameters.get(PERSISTENT, 0.0) * root @ root.T + parameters[REGIONAL] * self._identity
            self._add_persistent(np.linalg.cholesky(constant), 1.0)
        elif PERSISTENT in parameters:
            self._add_persistent(root, parameters[PERSISTENT])

    def _add_persistent(self, own_root: Floats, variance: float) -> None:
        """Keep its covariance, whitened by its own root, and how it shows in the field at each time (T, n, n)."""
        root = self._root
        shown = np.empty(self._covariances.shape)
        for time, precision in enumerate(self._precision.T):
            shown[time] = (root.T * precision) @ own_root
        for absorbed in self._solve_changing(shown):
            absorbed[:] = own_root - root @ absorbed
        seen = own_root.T @ np.einsum("it,tij->ij", self._precision, shown)
        inverse, logdet = inverse_and_logdet(self._identity + variance * seen)
        self._persistent = variance * inverse, shown
        self.logdet += logdet

    def _solve_changing(self, values: Floats) -> Floats:
        """For whitened columns (T, n, k), in place."""
        values[0] = self._covariances[0] @ values[0]
        for time in range(1, len(values)):
            values[time] = self._covariances[time] @ (values[time] + self._links[time - 1] * values[time - 1])
        for time in range(len(values) - 2, -1, -1):
            values[time] += self._links[time] * (self._covariances[time] @ values[time + 1])
        return values

    @cached_property
    def variance(self) -> Floats:
        variance = np.empty(self._precision.shape)
        later = np.zeros(self._root.shape)
        links = np.append(self._links, 0)
        for time in range(len(links) - 1, -1, -1):
            gain = links[time] * self._covariances[time]
            later = self._covariances[time] + gain @ later @ gain
            variance[:, time] = (self._root @ later * self._root).sum(axis=1)
        if self._persistent is not None:
            covariance, shown = self._persistent
            variance += np.array([(each @ covariance * each).sum(axis=1) for each in shown]).T
        return variance

    def mean(self, data: Floats) -> Floats:
        """For columns (n, T, k)."""
        target = np.ascontiguousarray((self._precision[..., None] * data).transpose(1, 0, 2))
        mean = self._root @ self._solve_changing(self._root.T @ target)
        if self._persistent is not None:
            covariance, shown = self._persistent
            mean += shown @ (covariance @ np.tensordot(shown, target, ((0, 1), (0, 1))))
        return mean.transpose(1, 0, 2)
