"""An exact engine for an exponential correlation in time, as a yardstick for the engine of long series.

It has every pair of regions, no modes and no probes, and its derivatives are differences.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.solvers.engine import Conditioned
from sdalgcp_dask.solvers.series.chain import ChainSmoother

STEP = 1e-4


@dataclass(frozen=True)
class ExactEngine:
    correlation: Callable[[float], np.ndarray]  # R for a value of phi
    times: np.ndarray

    def prior(self, parameters: Mapping[str, float]) -> "ExactPrior":
        return ExactPrior(self, dict(parameters))


class ExactPrior:
    def __init__(self, engine: ExactEngine, parameters: dict[str, float]) -> None:
        self.engine = engine
        self.parameters = parameters
        self.space = engine.correlation(parameters["phi"])
        gaps = np.abs(np.subtract.outer(engine.times, engine.times))
        self.time = parameters["sigma2"] * np.exp(-gaps / parameters["nu"]) + parameters.get("sigma2_persistent", 0.0)
        self.variance = np.diag(self.space)[:, None] * self.time[0, 0]
        self.spatial_variance = self.variance
        self.variance_inside = self.time[0, 0] - self.variance

    def differences(self, function: Callable[["ExactPrior"], np.ndarray]) -> dict[str, np.ndarray]:
        def moved(name: str, step: float) -> np.ndarray:
            return function(self.engine.prior(self.parameters | {name: self.parameters[name] * np.exp(step)}))

        names = self.parameters.keys() - {"tau2"}
        return {name: (moved(name, STEP) - moved(name, -STEP)) / (2 * STEP) for name in names}

    def derivative_products(self, alpha: np.ndarray) -> dict[str, np.ndarray]:
        return self.differences(lambda prior: prior.space @ alpha @ prior.time)

    def condition(self, precision: np.ndarray) -> "ExactPosterior":
        return ExactPosterior(self, precision)


class ExactPosterior(Conditioned):
    prior: ExactPrior

    def __init__(self, prior: ExactPrior, precision: np.ndarray) -> None:
        super().__init__(prior, precision)
        self._chain = ChainSmoother(np.linalg.cholesky(prior.space), prior.engine.times, prior.parameters, precision)
        self.logdet = self._chain.logdet

    @property
    def variance(self) -> np.ndarray:
        return self._chain.variance

    def logdet_gradient(self) -> dict[str, float]:
        slopes = self.prior.differences(lambda prior: np.array(prior.condition(self.precision).logdet))
        return {name: float(slope) for name, slope in slopes.items()}

    def smooth(
        self, data: np.ndarray, start: np.ndarray | None = None, tolerance: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = self._chain.mean(data)
        return mean, self.precision[..., None] * (data - mean)
