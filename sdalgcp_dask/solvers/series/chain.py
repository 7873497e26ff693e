"""The exact posterior when the correlation in time is exponential, so that the changing field is a Markov chain.

It is dense in space, and costs ``T n^3``. That is too much for every sweep, but on a small map it is cheaper than the
probes that it stands in for. For few regions over very many times, the temporal modes' ``T^3`` costs more still,
so there it is the whole engine.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.solvers.engine import Breakdown, Conditioned
from sdalgcp_dask.solvers.vecchia.engine import SparseCovariance, SparseEngine
from sdalgcp_dask.spec.components import NU, PERSISTENT, PHI, REGIONAL, SIGMA2, Parameters, field_variance

_MOST_VALUES = 3e7  # T n^2
_STEP = 1e-5  # of the differences behind the traces


def is_affordable(regions: int, times: int, is_markov: bool) -> bool:
    return is_markov and times * regions**3 <= TUNING.most_chain_work and times * regions**2 <= _MOST_VALUES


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


def beats_the_modes(regions: int, times: int, is_markov: bool) -> bool:
    fewest = max(TUNING.chain_times, TUNING.chain_times_per_region * regions)
    return times >= fewest and is_affordable(regions, times, is_markov)


@dataclass(frozen=True)
class MarkovEngine:
    space: SparseEngine

    def prior(self, parameters: Parameters) -> "MarkovCovariance":
        return self.space.covariance(MarkovCovariance, parameters)


class MarkovCovariance(SparseCovariance):
    def condition(self, precision: Floats) -> "MarkovConditioned":
        return MarkovConditioned(self, precision)


class MarkovConditioned(Conditioned):
    prior: SparseCovariance

    def __init__(self, prior: SparseCovariance, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._chain = self._smoother()
        self.logdet = self._chain.logdet

    def _smoother(self, moved: str | None = None) -> ChainSmoother:
        """In Vecchia's order, with one step in the log of the parameter that is ``moved``."""
        prior = self.prior
        along_phi = _STEP * (moved == PHI)
        variances = (prior.d + along_phi * prior.d_slope) / field_variance(prior.parameters)
        parameters = {name: value * np.exp(_STEP * (name == moved)) for name, value in prior.parameters.items()}
        root = prior.solve_down(prior.a + along_phi * prior.a_slope, np.diag(np.sqrt(variances)))
        return ChainSmoother(root, prior.axis.positions, parameters, prior.enter(self.precision))

    @cached_property
    def variance(self) -> Floats:
        return self.prior.leave(self._chain.variance)

    def logdet_gradient(self) -> dict[str, float]:
        names = [PHI, *self.prior.time_slopes, *({REGIONAL} & self.prior.parameters.keys())]
        return {name: (self._smoother(name).logdet - self.logdet) / _STEP for name in names}

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 0) -> tuple[Floats, Floats]:
        mean = self.prior.leave(self._chain.mean(self.prior.enter(data)))
        return mean, self.precision[..., None] * (data - mean)
