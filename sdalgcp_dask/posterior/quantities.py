"""The quantities that are reported, from the posteriors of a rate and an adjusted risk.

Regions, places, other polygons and later times all go through this one table.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Floats

SUFFIXES = ("", "_se", "_lower", "_upper")
Summaries = Sequence[Floats]  # in the order of SUFFIXES


@dataclass(frozen=True)
class Reference:
    """What a ratio is against. With strata, each has its own rate, so a site's depends on the mix of its people."""

    rate: float
    description: str
    stratum_rates: Floats | None = None  # (S,)
    site_rates: Floats | None = None  # (n, T)

    @property
    def rates(self) -> Floats | float:
        return self.rate if self.site_rates is None else self.site_rates

    @property
    def reciprocal(self) -> Floats:
        """NaN where no case is expected."""
        return 1 / np.where(np.greater(self.rates, 0), self.rates, np.nan)

    def over(self, log_exposure: Floats) -> "Reference":
        """For sites whose strata have these exposures, (n, T, S). Where there is nobody, it is the whole map's."""
        if self.stratum_rates is None:
            return self
        exposure = np.exp(log_exposure)
        total = exposure.sum(axis=-1)
        rates = np.divide(exposure @ self.stratum_rates, total, out=np.full(total.shape, self.rate), where=total > 0)
        return replace(self, site_rates=rates)


@dataclass(frozen=True)
class Ratio:
    """The rate, or the adjusted risk before it is centred, over a reference."""

    name: str
    exceedance: str  # the name of its chance of passing a threshold
    of_adjusted: bool
    reference: Reference

    def over(self, log_exposure: Floats) -> "Ratio":
        return replace(self, reference=self.reference.over(log_exposure))

    def at(self, site_rates: Floats | None) -> "Ratio":
        """With these rates, if the reference differs between sites."""
        is_constant = self.reference.stratum_rates is None
        return self if is_constant else replace(self, reference=replace(self.reference, site_rates=site_rates))

    def cuts(self, thresholds: Floats) -> Floats:
        """The values at which it passes each threshold: (k,), or with strata (n, T, k)."""
        return np.multiply.outer(self.reference.rates, thresholds)


def quantities(
    ratios: Sequence[Ratio],
    summaries: Callable[[bool], Summaries],
    tails: Callable[[Ratio], Floats] | None,
    counts: tuple[Floats, Floats] | None = None,
) -> dict[str, Floats]:
    """They are lazy if the arguments are. The first of the ``ratios`` is the relative risk.

    ``summaries`` gives those of the adjusted risk for True, and of the rate for False. ``tails`` gives a ratio's
    chances of passing its cuts, if there are thresholds. ``counts`` are the observed ones and the exposures.
    """
    arrays = _scaled("rate", summaries(False), 1.0)
    for ratio in ratios:
        arrays |= _scaled(ratio.name, summaries(ratio.of_adjusted), ratio.reference.reciprocal)
    if counts is not None:
        arrays |= _scaled("fitted", summaries(False), counts[1])
    if tails is not None:
        arrays |= {ratio.exceedance: tails(ratio) for ratio in reversed(ratios)}
    if counts is not None:
        observed, exposure = counts
        expected = exposure * ratios[0].reference.rates
        arrays |= {"observed": observed, "exposure": exposure, "expected": expected, "sir": sir(observed, expected)}
    return arrays


def named(name: str, summaries: Iterable[Floats]) -> dict[str, Floats]:
    return {name + suffix: values for suffix, values in zip(SUFFIXES, summaries, strict=True)}


def sir(observed: Floats, expected: Floats) -> Floats:
    return observed / np.where(expected > 0, expected, np.nan)


def _scaled(name: str, summaries: Summaries, scale: Floats | float) -> dict[str, Floats]:
    arrays = named(name, (values * scale for values in summaries))
    # The mean of a very skewed rate can pass its quantile, and so can rounding where there is no spread.
    arrays[f"{name}_lower"] = np.minimum(arrays[f"{name}_lower"], arrays[name])
    arrays[f"{name}_upper"] = np.maximum(arrays[f"{name}_upper"], arrays[name])
    return arrays
