"""What is observed of each ``eta``: counts, or for kriging the value itself."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.inference import count_kernels
from sdalgcp_dask.threads import over_ranges

INTERVAL = np.array([0.025, 0.975])  # the quantiles reported as `_lower` and `_upper`
_LEAST_PRECISION = 1e-13


@dataclass(frozen=True)
class Sites:
    """Gaussian stand-ins for the likelihoods, (n, T). Both arrays are zero where nothing is observed."""

    precision: Floats
    location: Floats

    def through_nugget(self, tau2: float) -> Floats:
        """The precision with which the sites see the field."""
        with np.errstate(divide="ignore"):
            return 1 / (1 / self.precision + tau2)

    def towards(self, other: "Sites", share: float) -> "Sites":
        """A step in the natural parameters."""
        if share == 1 or other is self:
            return other
        precision = (1 - share) * self.precision + share * other.precision
        weight = np.divide(share * other.precision, precision, out=np.zeros_like(precision), where=precision > 0)
        return Sites(precision, self.location + weight * (other.location - self.location))


@dataclass(frozen=True)
class Tilted:
    """The likelihood averaged over a Gaussian ``eta``, (n, T)."""

    log_mass: Floats
    slope: Floats  # of log_mass in the Gaussian's mean
    sites: Sites  # that match the product's mean and variance


@dataclass(frozen=True)
class Marginals:
    """The distribution of each ``exp(eta)``."""

    mean: Floats  # (n, T)
    sd: Floats
    log_quantiles: Floats  # (n, T, levels)
    tails: Floats  # (n, T, cuts)


class Observations(Protocol):
    @property
    def seen(self) -> Bools: ...

    def first_sites(self) -> Sites: ...

    def tilt(self, mean: Floats, variance: Floats) -> Tilted: ...


@dataclass(frozen=True)
class Counts:
    """Each count (n, T) lies from ``low`` to ``high``, which are NaN where it is missing."""

    low: Floats
    high: Floats
    log_exposure: Floats
    threads: int = 1

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    def _scatter(self, values: Floats) -> Floats:
        out = np.zeros(self.low.shape)
        out[self.seen] = values
        return out

    def first_sites(self) -> Sites:
        count = (self.low + self.high)[self.seen] / 2 + 0.5
        return Sites(self._scatter(count), self._scatter(np.log(count) - self.log_exposure[self.seen]))

    def tilt(self, mean: Floats, variance: Floats) -> Tilted:
        seen = self.seen
        mean = mean[seen]
        variance = variance[seen]
        given = self.low[seen], self.high[seen], mean + self.log_exposure[seen], variance
        out = np.empty((3, len(mean)))
        over_ranges(lambda a, b: count_kernels.tilt(*given, out, a, b), len(mean), self.threads, size=8192)
        precision = np.maximum(out[2], _LEAST_PRECISION)
        location = mean + out[1] * (variance + 1 / precision)
        sites = Sites(self._scatter(precision), self._scatter(location))
        return Tilted(self._scatter(out[0]), self._scatter(out[1]), sites)

    def imputed(self, mean: Floats, variance: Floats) -> Floats:
        """The counts, with each interval replaced by its expected count under these cavities."""
        counts = self.low.copy()
        hidden = self.low < self.high
        own = Counts(self.low[hidden, None], self.high[hidden, None], self.log_exposure[hidden, None])
        cavity = mean[hidden, None], variance[hidden, None]
        # The slope of the log likelihood is the count less its mean.
        rate = own.marginals(*cavity, np.zeros(0), np.zeros((hidden.sum(), 1, 0))).mean
        counts[hidden] = np.clip(own.tilt(*cavity).slope + rate * np.exp(own.log_exposure), own.low, own.high)[:, 0]
        return counts

    def marginals(self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
        """Of the Gaussian times the likelihood: quantiles at ``levels``, and ``P(eta > cuts)`` for cuts (n, T, k)."""
        found = lognormal(mean, variance, levels, cuts)
        used = self.seen & (variance > 1e-14)
        offset = self.log_exposure[used]
        given = self.low[used], self.high[used], mean[used] + offset, variance[used]
        asked = np.array(levels, dtype=float), np.ascontiguousarray(cuts[used] + offset[:, None])
        size = len(offset)
        out = np.empty((size, 2)), np.empty((size, len(levels))), np.empty((size, cuts.shape[2]))
        over_ranges(lambda a, b: count_kernels.describe(*given, *asked, *out, a, b), size, self.threads)
        found.mean[used], found.sd[used] = out[0].T / np.exp(offset)
        found.log_quantiles[used] = out[1] - offset[:, None]
        found.tails[used] = out[2]
        return found


def lognormal(mean: Floats, variance: Floats, levels: Floats, cuts: Floats) -> Marginals:
    """The marginals of a Gaussian ``eta``."""
    sd = np.sqrt(variance)[..., None]
    with np.errstate(all="ignore"):
        centre = np.exp(mean + variance / 2)
        tails = ndtr((mean[..., None] - cuts) / np.maximum(sd, 1e-300))
        tails[(sd == 0) & (mean[..., None] == cuts)] = 0
        return Marginals(centre, centre * np.sqrt(np.expm1(variance)), mean[..., None] + sd * ndtri(levels), tails)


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

    def tilt(self, mean: Floats, variance: Floats) -> Tilted:
        slope = (self.values - mean) / variance
        return Tilted(-(np.log(2 * np.pi * variance) + slope**2 * variance) / 2, slope, self._sites)
