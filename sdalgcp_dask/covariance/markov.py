"""An exact engine for few regions over very many times, on the smoother of ``chain``.

The temporal modes cost ``T^3``, which there is more than the smoother's ``T n^3``.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.chain import ChainSmoother, is_affordable
from sdalgcp_dask.covariance.engine import Conditioned
from sdalgcp_dask.covariance.parameters import PHI, REGIONAL, Parameters, field_variance
from sdalgcp_dask.covariance.sparse import SparseCovariance, SparseEngine
from sdalgcp_dask.threads import cached_property

FEWEST_TIMES = 500
_TIMES_PER_REGION = 6
_STEP = 1e-5  # of the differences behind the traces


def beats_the_modes(regions: int, times: int, is_markov: bool) -> bool:
    return times >= max(FEWEST_TIMES, _TIMES_PER_REGION * regions) and is_affordable(regions, times, is_markov)


@dataclass(frozen=True)
class MarkovEngine:
    space: SparseEngine

    def prior(self, parameters: Parameters) -> "MarkovCovariance":
        space = self.space
        return MarkovCovariance(space.pattern, space.regressions_at(parameters), space.time, parameters, space.threads)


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
        """In the pattern's order, with one step in the log of the parameter that is ``moved``."""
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
