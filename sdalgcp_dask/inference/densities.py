"""Each site's posterior density, as its cavity and its own counts, ready to be integrated."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.marginals import MIXING_LEVELS, Marginals, mixed
from sdalgcp_dask.inference.observations import Counts


@dataclass(frozen=True)
class Density:
    """A Gaussian log rate (n, T) times the likelihood of the counts. ``stretch`` multiplies its SD."""

    counts: Counts
    mean: Floats
    variance: Floats
    stretch: Floats | float

    def marginals(self, levels: Floats, thresholds: Floats) -> Marginals:
        with np.errstate(divide="ignore"):
            cuts = np.broadcast_to(np.log(thresholds), (*self.mean.shape, np.shape(thresholds)[-1]))
        return self.counts.marginals(self.mean, self.variance, levels, cuts, self.stretch)


@dataclass(frozen=True)
class Densities:
    """One density or, with priors, a mixture of several by their ``weights``."""

    parts: list[Density]
    weights: Floats

    def marginals(self, levels: Floats, thresholds: Floats) -> Marginals:
        if len(self.parts) == 1:
            return self.parts[0].marginals(levels, thresholds)
        return mixed([part.marginals(MIXING_LEVELS, thresholds) for part in self.parts], self.weights, levels)
