"""The families of counts. Each is one class, and ``FAMILIES`` lists them under the names that users give."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from scipy import stats

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families import family_kernels
from sdalgcp_dask.families.links import LOG, NEARLY_ONE, Logit
from sdalgcp_dask.families.odds_counts import OddsCounts


class NewCounts(Protocol):
    """Counts (k,) whose means are uncertain."""

    def below(self, count: Floats) -> Floats: ...

    def quantiles(self, levels: Floats) -> Floats: ...


class Family(ABC):
    """The law of a count, given its rate and its exposure.

    A family may have one parameter of its own, its ``dispersion``, which is searched like a variance. Users see it
    under ``dispersion_label``, to the power ``dispersion_power``.
    """

    title: str
    summary: str | None = None  # its line in a fit's summary, which may name the {trials}
    link = LOG
    has_trials = False  # whether the exposure is the most cases that there can be
    exposure_unit = "units of exposure"
    rate_heading = "Rate"  # before "per ..."
    per: int | None = None  # the exposure for which rates are given, if they mean something in any unit
    dispersion_label: str | None = None
    dispersion_power = 1.0
    is_noise = False  # whether the dispersion is the variance of each count's own noise, and so does a nugget's work
    adds_up = False  # whether counts tell of their rate only through their total, which is Poisson
    _kernel: int

    @abstractmethod
    def law(self, exposure: Floats, rate: Floats, dispersion: float) -> Any:
        """A frozen distribution of SciPy's."""

    def draw(self, exposure: Floats, rate: Floats, dispersion: float, rng: np.random.Generator) -> Ints:
        return self.law(exposure, rate, dispersion).rvs(rate.shape, random_state=rng)

    def excess(self, log_exposure: Floats, dispersion: float) -> Floats | float:
        """A count's variance is ``mean + excess * mean**2``."""
        return dispersion

    def most_cases(self, log_exposure: Floats) -> Floats:
        return np.exp(log_exposure) if self.has_trials else np.broadcast_to(np.inf, np.shape(log_exposure))

    def new_counts(self, log_means: Floats, excess: Floats, exposure: Floats) -> NewCounts:
        """From the quantiles (k, 17) of their log means. A family that ``adds_up`` needs none."""
        raise NotImplementedError

    def added_slope(self, cases: Floats, low: Floats, exposure: Floats, dispersion: float) -> Floats:
        """What more ``cases`` (k,) add to the slope of each log likelihood, for counts and exposures (k, S)."""
        return cases

    def parts(self, offsets: Floats, exposure: Floats, dispersion: float) -> tuple[Floats, Floats]:
        """Two numbers for each count, which follow its bounds in the ``parts`` (k, S, 4) of the three methods below."""
        with np.errstate(divide="ignore"):
            return offsets + np.log(exposure), np.rint(exposure)

    def integrate(self, parts: Floats, mean: Floats, variance: Floats, out: Floats, each: Floats, run: slice) -> None:
        """Average the likelihood of a ``run`` of sites over a Gaussian ``eta``, whose variance may be zero.

        ``out`` (3, k) gets the log of that, its slope in the mean, and the precision of the Gaussian site that gives
        the product's variance. ``each`` (2, k, S) gets the strata's mean slopes, and minus their mean curvatures.
        """
        family_kernels.integrate(self._kernel, parts, mean, variance, out, each, run.start, run.stop)

    def lay_grid(self, parts: Floats, mean: Floats, variance: Floats, nodes: Floats, density: Floats) -> None:
        """Fill even ``nodes`` (k, m) that cover each product, and its ``density`` there up to a factor."""
        family_kernels.lay_grid(self._kernel, parts, mean, variance, nodes, density)

    def expected_counts(self, parts: Floats, nodes: Floats, density: Floats) -> Floats:
        """Each count (k, S) given its interval, averaged over that grid."""
        return family_kernels.expected_counts(self._kernel, parts, nodes, density)


class Poisson(Family):
    title = "Poisson"
    adds_up = True
    _kernel = family_kernels.POISSON

    def law(self, exposure: Floats, rate: Floats, dispersion: float) -> Any:
        return stats.poisson(exposure * rate)


class NegativeBinomial(Family):
    title = "negative binomial"
    summary = "negative binomial, with variance mean + mean^2 / theta"
    dispersion_label = "theta"
    dispersion_power = -1.0
    is_noise = True
    _kernel = family_kernels.NEGATIVE_BINOMIAL

    def law(self, exposure: Floats, rate: Floats, dispersion: float) -> Any:
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * exposure * rate))

    def draw(self, exposure: Floats, rate: Floats, dispersion: float, rng: np.random.Generator) -> Ints:
        return rng.poisson(exposure * rate * rng.gamma(1 / dispersion, dispersion, rate.shape))

    def new_counts(self, log_means: Floats, excess: Floats, exposure: Floats) -> NewCounts:
        with np.errstate(divide="ignore"):
            size = 1 / excess
        return OddsCounts(False, size, log_means - np.log(size)[:, None])

    def added_slope(self, cases: Floats, low: Floats, exposure: Floats, dispersion: float) -> Floats:
        return _within_size(cases, (~np.isnan(low)).sum(axis=1) / dispersion)

    def parts(self, offsets: Floats, exposure: Floats, dispersion: float) -> tuple[Floats, Floats]:
        return super().parts(offsets, exposure, 0)[0] + np.log(dispersion), np.full(exposure.shape, 1 / dispersion)


class Binomial(Family):
    title = "binomial"
    summary = "binomial, out of {trials}; rates are probabilities"
    link = Logit()
    has_trials = True
    exposure_unit = "trials"
    rate_heading = "Probability,"
    per = 100
    _kernel = family_kernels.BINOMIAL

    def law(self, exposure: Floats, rate: Floats, dispersion: float) -> Any:
        return stats.binom(np.rint(exposure).astype(np.int64), rate)

    def excess(self, log_exposure: Floats, dispersion: float) -> Floats:
        return -np.exp(-log_exposure)

    def new_counts(self, log_means: Floats, excess: Floats, exposure: Floats) -> NewCounts:
        with np.errstate(divide="ignore"):
            size = np.ceil(np.minimum(1 / np.abs(excess), exposure) * (1 - 1e-12))
        log_chance = np.minimum(log_means - np.log(size)[:, None], np.log(NEARLY_ONE))
        return OddsCounts(True, size, log_chance - np.log(-np.expm1(log_chance)))

    def added_slope(self, cases: Floats, low: Floats, exposure: Floats, dispersion: float) -> Floats:
        """Where no trial failed, they are failures."""
        size = exposure.sum(axis=1, where=~np.isnan(low))
        return np.where(2 * np.nansum(low, axis=1) > size, -1, 1) * _within_size(cases, size)

    def parts(self, offsets: Floats, exposure: Floats, dispersion: float) -> tuple[Floats, Floats]:
        return offsets, np.rint(exposure)


def _within_size(cases: Floats, size: Floats) -> Floats:
    """The slope is never below minus the size, so more cases than that would leave no mode."""
    return cases * size / (size + cases + 1e-300)


FAMILIES: dict[str, Family] = {"poisson": Poisson(), "negative_binomial": NegativeBinomial(), "binomial": Binomial()}
