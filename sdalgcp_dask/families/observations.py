"""What is observed of each ``eta``: counts, or for kriging the value itself."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.threads import cached_property, over_ranges
from sdalgcp_dask.families import count_kernels
from sdalgcp_dask.families.marginals import GRID_NODES, Marginals, fill_from_grids, lognormal, stretched

INTERVAL = np.array([0.025, 0.975])  # the quantiles reported as `_lower` and `_upper`
NO_SPREAD = 1e-14
_LEAST_PRECISION = 1e-13
_FLAT = -200.0  # a log mean below which no likelihood changes, and above which none underflows


@dataclass(frozen=True)
class Sites:
    """Gaussian stand-ins for the likelihoods, (n, T). Both arrays are zero where nothing is observed."""

    precision: Floats
    location: Floats

    def towards(self, other: "Sites", share: float) -> "Sites":
        """A step in the natural parameters."""
        if share == 1 or other is self:
            return other
        precision = (1 - share) * self.precision + share * other.precision
        weight = np.divide(share * other.precision, precision, out=np.zeros_like(precision), where=precision > 0)
        return Sites(precision, self.location + weight * (other.location - self.location))


@dataclass(frozen=True)
class Moments:
    """The likelihood averaged over a Gaussian ``eta``, (n, T)."""

    log_mass: Floats
    slope: Floats  # of log_mass in the Gaussian's mean
    sites: Sites  # that match the product's mean and variance
    # Each stratum's mean slope, and minus its mean curvature, (n, T, S). One Poisson count has neither.
    scores: Floats | None = None
    weights: Floats | None = None


class Observations(Protocol):
    @property
    def seen(self) -> Bools: ...

    def first_sites(self) -> Sites: ...

    def given(self, dispersion: float, offsets: Floats | None) -> Self:
        """The same observations, with the parameters that act on them directly."""

    def moments(self, mean: Floats, variance: Floats) -> Moments: ...


@dataclass(frozen=True)
class Counts:
    """Each Poisson count (n, T) lies from ``low`` to ``high``, which are NaN where it is missing."""

    low: Floats
    high: Floats
    log_exposure: Floats
    threads: int = 1

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    def _scatter(self, values: Floats) -> Floats:
        out = np.zeros(self.low.shape + values.shape[1:])
        out[self.seen] = values
        return out

    def given(self, dispersion: float, offsets: Floats | None) -> Self:
        return self

    def take(self, index: slice | Ints | tuple[Bools, None]) -> Self:
        """Some regions or, with ``(chosen, None)``, some sites as a column."""
        return replace(self, low=self.low[index], high=self.high[index], log_exposure=self.log_exposure[index])

    def without(self, hidden: Bools) -> Self:
        """With these counts missing."""
        return replace(self, low=np.where(hidden, np.nan, self.low), high=np.where(hidden, np.nan, self.high))

    def beyond(self, base: Floats) -> Self:
        """As observations of ``eta - base``, whose marginals are ratios."""
        return replace(self, log_exposure=np.maximum(self.log_exposure + base, _FLAT))

    def first_sites(self) -> Sites:
        count = (self.low + self.high)[self.seen] / 2 + 0.5
        return Sites(self._scatter(count), self._scatter(np.log(count) - self.log_exposure[self.seen]))

    def moments(self, mean: Floats, variance: Floats) -> Moments:
        seen = self.seen
        mean = mean[seen]
        variance = variance[seen]
        given = self.low[seen], self.high[seen], mean + self.log_exposure[seen], variance
        out = np.empty((3, len(mean)))
        over_ranges(lambda a, b: count_kernels.integrate(*given, out, a, b), len(mean), self.threads, size=8192)
        return self._matched(out, mean, variance)

    def _matched(self, out: Floats, mean: Floats, variance: Floats) -> Moments:
        """From a kernel's integrals (3, k) over the sites that are seen."""
        precision = np.maximum(out[2], _LEAST_PRECISION)
        location = mean + out[1] * (variance + 1 / precision)
        sites = Sites(self._scatter(precision), self._scatter(location))
        return Moments(self._scatter(out[0]), self._scatter(out[1]), sites)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether a count bounds its rate only by a power, so that under a flat cavity the rate has no mean."""
        return False

    def added_slope(self, cases: Floats) -> Floats:
        """What so many more cases add to the slope of each log likelihood, for a column of sites."""
        return cases

    def imputed(self, mean: Floats, variance: Floats) -> Floats:
        """The counts, with each interval replaced by its expected count under these cavities."""
        counts = self.low.copy()
        hidden = self.low < self.high
        own = self.take((hidden, None))
        cavity = mean[hidden, None], variance[hidden, None]
        # The slope of the log likelihood is the count less its mean.
        rate = own.marginals(*cavity, np.zeros(0), np.zeros((hidden.sum(), 1, 0))).mean
        counts[hidden] = np.clip(own.moments(*cavity).slope + rate * np.exp(own.log_exposure), own.low, own.high)[:, 0]
        return counts

    def marginals(
        self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats, stretch: Floats | float = 1.0
    ) -> Marginals:
        """Of the Gaussian times the likelihood: quantiles at ``levels``, and ``P(eta > cuts)`` for cuts (n, T, k).

        ``stretch`` widens each ``eta`` about its mean, for uncertainty that its own count cannot lessen.
        """
        found = lognormal(mean, variance * stretch**2, levels, cuts)
        used = self.seen & (variance > NO_SPREAD)
        offset = self.log_exposure[used]
        given = self.low[used], self.high[used], mean[used] + offset, variance[used]
        widening = np.broadcast_to(stretch, used.shape)[used]

        def grid(run: slice) -> tuple[Floats, Floats]:
            nodes, density = np.empty((2, len(offset[run]), GRID_NODES))
            count_kernels.lay_grid(given[0][run], given[1][run], given[2][run], given[3][run], nodes, density)
            return stretched(nodes - offset[run, None], density, widening[run]), density

        fill_from_grids(found, used, grid, levels, cuts, self.threads)
        return found


@dataclass(frozen=True)
class Measurements:
    """``eta`` (n, 1) seen exactly. All their noise is the nugget."""

    values: Floats

    @cached_property
    def seen(self) -> Bools:
        return np.ones(self.values.shape, dtype=bool)

    @cached_property
    def _sites(self) -> Sites:
        return Sites(np.full(self.values.shape, np.inf), self.values)

    def first_sites(self) -> Sites:
        return self._sites

    def given(self, dispersion: float, offsets: Floats | None) -> Self:
        return self

    def moments(self, mean: Floats, variance: Floats) -> Moments:
        slope = (self.values - mean) / variance
        return Moments(-(np.log(2 * np.pi * variance) + slope**2 * variance) / 2, slope, self._sites)
