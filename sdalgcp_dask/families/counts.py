"""Counts of any family, by stratum. The strata of a region and time share one ``eta``, and so make one site."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from sdalgcp_dask.core.arrays import Bools, Floats, Ints, for_kernel
from sdalgcp_dask.core.threads import cached_property, over_ranges
from sdalgcp_dask.families import family_kernels
from sdalgcp_dask.families.family import Family
from sdalgcp_dask.families.marginals import GRID_NODES, Marginals, fill_from_grids, lognormal, stretched
from sdalgcp_dask.families.observations import NO_SPREAD, Counts, Moments, Sites

_LARGEST = 300.0


@dataclass(frozen=True)
class StratumCounts:
    """Arrays are (n, T, S). A count lies from ``low`` to ``high``, which are NaN if it is missing or tells nothing."""

    low: Floats
    high: Floats
    exposure: Floats  # or trials

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    @cached_property
    def are_exact(self) -> bool:
        return not (self.low < self.high).any()

    @cached_property
    def middle(self) -> Floats:
        """The counts or the middles of their intervals, and zero for those not seen."""
        return np.nan_to_num((self.low + self.high) / 2)

    @cached_property
    def seen_exposure(self) -> Floats:
        return np.where(self.seen, self.exposure, 0)

    @cached_property
    def log_multinomial(self) -> Floats:
        """The part of the log probability of a total's split that no parameter moves, (n, T)."""
        counts = self.middle
        return gammaln(counts.sum(axis=2) + 1) + (xlogy(counts, self.seen_exposure) - gammaln(counts + 1)).sum(axis=2)

    @cached_property
    def shares(self) -> Floats:
        """Of each site's exposure. Where that is zero or unknown, those of the whole map."""
        exposure = np.nan_to_num(self.exposure)
        overall = exposure.sum(axis=(0, 1)) + 1e-300
        filled = np.where(exposure.any(axis=2, keepdims=True), exposure, overall)
        return filled / filled.sum(axis=2, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class FamilyCounts(Counts):
    """The inherited arrays are totals over the strata. A fit without strata has one.

    ``offsets`` (n, T, S) is each stratum's log rate or logit, less ``eta``. ``dispersion`` is the family's own.
    """

    family: Family
    strata: StratumCounts
    offsets: Floats
    dispersion: float = 0.0
    as_ratio: bool = False  # whether the marginals are of exp(eta), and not of the rate

    @classmethod
    def of(cls, totals: Counts, family: Family, strata: StratumCounts) -> "FamilyCounts":
        inherited = {field.name: getattr(totals, field.name) for field in fields(Counts)}
        return cls(**inherited, family=family, strata=strata, offsets=np.broadcast_to(0.0, strata.low.shape))

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self.dispersion)

    def added_slope(self, cases: Floats) -> Floats:
        return self.family.added_slope(cases, self.strata.low[:, 0], self.strata.exposure[:, 0], self.dispersion)

    def given(self, dispersion: float, offsets: Floats | None) -> Self:
        return replace(self, dispersion=dispersion, offsets=self.offsets if offsets is None else offsets)

    def take(self, index: slice | Ints | tuple[Bools, None]) -> Self:
        strata = StratumCounts(self.strata.low[index], self.strata.high[index], self.strata.exposure[index])
        return replace(super().take(index), strata=strata, offsets=self.offsets[index])

    def without(self, hidden: Bools) -> Self:
        low, high = (np.where(hidden[..., None], np.nan, bound) for bound in (self.strata.low, self.strata.high))
        return replace(super().without(hidden), strata=replace(self.strata, low=low, high=high))

    def beyond(self, base: Floats) -> Self:
        return replace(self, offsets=self.offsets + base[..., None], as_ratio=True)

    @cached_property
    def _means(self) -> Floats:
        """Of each count that is seen, at ``eta = 0`` and on a log link."""
        return self.strata.seen_exposure * np.exp(np.clip(np.nan_to_num(self.offsets), -_LARGEST, _LARGEST))

    def first_sites(self) -> Sites:
        seen = self.seen
        count = self.strata.middle.sum(axis=2)[seen] + 0.5
        scale = self._means.sum(axis=2)[seen]
        informative = scale > 0
        location = np.log(count / np.where(informative, scale, count))
        pace = self.family.link.pace(count / (self.strata.seen_exposure.sum(axis=2)[seen] + 1))
        return Sites(self._scatter(np.where(informative, count * pace, 1e-13)), self._scatter(location - np.log(pace)))

    def _parts(self, chosen: Bools) -> Floats:
        """As the kernels take them."""
        offsets, size = self.family.parts(self.offsets[chosen], self.strata.exposure[chosen], self.dispersion)
        parts = self.strata.low[chosen], self.strata.high[chosen], np.maximum(offsets, -_LARGEST), size
        return for_kernel(np.stack(parts, axis=2))

    @cached_property
    def _pooled(self) -> Counts | None:
        """Exact Poisson counts tell of ``eta`` only through their total."""
        if not self.family.adds_up or not self.strata.are_exact:
            return None
        total = np.where(self.seen, self.strata.middle.sum(axis=2), np.nan)
        return Counts(total, total, np.log(np.maximum(self._means.sum(axis=2), 1e-100)), self.threads)

    def moments(self, mean: Floats, variance: Floats) -> Moments:
        if self._pooled is not None:
            return self._split(self._pooled, self._pooled.moments(mean, variance))
        parts = self._parts(self.seen)
        cavity = mean[self.seen], variance[self.seen]
        out = np.empty((3, len(parts)))
        each = np.empty((2, *parts.shape[:2]))
        over_ranges(
            lambda *ends: self.family.integrate(parts, *cavity, out, each, slice(*ends)), len(parts), self.threads
        )
        return replace(
            self._matched(out, *cavity), scores=self._scatter(each[0]), weights=self._scatter(np.maximum(each[1], 0))
        )

    def _split(self, pooled: Counts, moments: Moments) -> Moments:
        """Share a total's integrals among its strata, whose split is multinomial."""
        counts = self.strata.middle
        total = np.nan_to_num(pooled.low)
        expected = np.maximum(total - moments.slope, 0)
        weights = self._means * (expected * np.exp(-pooled.log_exposure))[..., None]
        offsets = np.where(counts > 0, self.offsets, 0)
        split = self.strata.log_multinomial + np.einsum("nts,nts->nt", counts, offsets) - total * pooled.log_exposure
        return replace(moments, log_mass=moments.log_mass + split, scores=counts - weights, weights=weights)

    def imputed(self, mean: Floats, variance: Floats) -> Floats:
        return np.where(self.seen, np.nansum(self.imputed_by_stratum(mean, variance), axis=2), np.nan)

    def imputed_by_stratum(self, mean: Floats, variance: Floats) -> Floats:
        """The counts (n, T, S), with each interval replaced by its expected count under these cavities."""
        counts = self.strata.low.copy()
        hidden = self.strata.low < self.strata.high
        sites = np.any(hidden, axis=2)
        parts = self.take((sites, None))._parts(np.ones((sites.sum(), 1), bool))
        nodes, density = np.empty((2, len(parts), GRID_NODES // 5))
        self.family.lay_grid(parts, mean[sites], np.maximum(variance[sites], NO_SPREAD), nodes, density)
        counts[sites] = self.family.expected_counts(parts, nodes, density)
        return counts

    def marginals(
        self, mean: Floats, variance: Floats, levels: Floats, cuts: Floats, stretch: Floats | float = 1.0
    ) -> Marginals:
        """Of ``exp(eta)`` or, for a binomial, of the probability of a success over all strata."""
        if self._pooled is not None:
            return self._pooled.marginals(mean, variance, levels, cuts, stretch)
        is_probability = self.family.has_trials and not self.as_ratio
        used = (self.seen | is_probability) & (variance > NO_SPREAD) & np.isfinite(mean)
        centre = self.log_probability(mean[..., None])[..., 0] if is_probability else mean
        found = lognormal(centre, variance * stretch**2, levels, cuts)
        chosen = self.take((used, None))
        cavity = mean[used], variance[used]
        widening = np.broadcast_to(stretch, used.shape)[used]
        shares = self.strata.shares[used] if is_probability else None

        def grid(run: slice) -> tuple[Floats, Floats]:
            own = chosen.take(run)
            parts = own._parts(np.ones(own.low.shape, bool))
            nodes, density = np.empty((2, len(parts), GRID_NODES))
            self.family.lay_grid(parts, cavity[0][run], cavity[1][run], nodes, density)
            logs = stretched(nodes, density, widening[run])
            if shares is not None:
                logs = family_kernels.log_probability(logs, for_kernel(own.offsets[:, 0]), shares[run])
            return logs, density

        fill_from_grids(found, used, grid, levels, cuts, self.threads)
        return found

    def log_probability(self, eta: Floats) -> Floats:
        """Of a binomial's success over all strata, at values of ``eta`` (n, T, m)."""
        size = self.low.size
        arrays = (for_kernel(array.reshape(size, -1)) for array in (eta, self.offsets, self.strata.shares))
        return np.where(np.isnan(eta), np.nan, family_kernels.log_probability(*arrays).reshape(eta.shape))


def sum_over_strata(values: Floats) -> Floats:
    """The sums (n, T) over the strata that are seen, and NaN where none is."""
    return np.where(np.isnan(values).all(axis=2), np.nan, np.nansum(values, axis=2))
