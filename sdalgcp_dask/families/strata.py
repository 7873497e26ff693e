"""The coefficients that differ among the strata of a site: their baselines, and terms that vary by stratum.

A change in them moves a site as a whole, by their weighted mean over its strata, and that is one more column of the
design. It also changes how the site's count splits, which gives them a score and an information of their own.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.families.counts import StratumCounts
from sdalgcp_dask.families.links import Link
from sdalgcp_dask.families.observations import Moments


@dataclass(frozen=True)
class Split:
    """What the sites say of the k coefficients of ``StratumEffects.own``."""

    split_columns: Floats  # (n, T, k)
    split_score: Floats  # (k,)
    split_information: Floats  # (k, k)


class Stratified(Protocol):
    """What the sweeps ask of the coefficients that act inside sites."""

    @property
    def own(self) -> Ints: ...
    @property
    def scales(self) -> Floats: ...
    @property
    def quick(self) -> int:
        """The number of last coefficients that no field takes up, which settle without a solve for each."""

    def offsets(self, beta: Floats) -> Floats: ...
    def reach(self, step: Floats) -> float: ...
    def split(self, moments: Moments) -> Split: ...


@dataclass(frozen=True)
class StratumEffects:
    """The baselines are ``crude + contrasts a``, where ``a`` follows the design's ``width`` coefficients."""

    counts: StratumCounts
    columns: Floats  # (n, T, S, r)
    terms: Ints  # (r,): their places in the design
    width: int
    link: Link
    levels: Ints | None = None  # (S,): the map of each, if there are several
    part_of: "tuple[StratumEffects, Bools] | None" = None  # all the strata, and which of them these are

    def among(self, chosen: Bools) -> "StratumEffects":
        """Some of the strata, as sites of their own. The coefficients stay those of all."""
        counts = StratumCounts(
            *(each[..., chosen] for each in (self.counts.low, self.counts.high, self.counts.exposure))
        )
        return replace(self, counts=counts, columns=self.columns[:, :, chosen], part_of=(self, chosen))

    @cached_property
    def cases(self) -> Floats:
        return self.counts.middle.sum(axis=(0, 1))

    @cached_property
    def crude(self) -> Floats:
        """Each stratum's log rate or logit against that of all. With no case it is minus infinity, and stays so."""
        if self.part_of is not None:
            return self.part_of[0].crude[self.part_of[1]]
        exposure = self.counts.seen_exposure.sum(axis=(0, 1))
        alive = self.cases > 0
        rates = np.append(self.cases[alive], self.cases.sum()) / np.append(exposure[alive], exposure.sum())
        links = self.link.of(np.minimum(rates, self.link.highest - 1e-6))
        crude = np.full(len(alive), -np.inf)
        crude[alive] = links[:-1] - links[-1]
        return crude

    @cached_property
    def contrasts(self) -> Floats:
        """(S, free): moves that leave the mean over the cases alone, so that the intercept need not follow them."""
        if self.part_of is not None:
            return self.part_of[0].contrasts[self.part_of[1]]
        alive = self.cases > 0
        roots = np.sqrt(self.cases[alive] / self.cases.sum())
        contrasts = np.zeros((len(alive), len(roots) - 1))
        contrasts[alive] = null_space(roots[None]) / roots[:, None]
        if self.levels is None:
            return contrasts
        # The moves that set the maps' levels apart come first.
        of_levels = np.equal.outer(np.unique(self.levels), self.levels) * self.cases @ contrasts
        return contrasts @ np.linalg.svd(of_levels)[2].T

    @property
    def quick(self) -> int:
        if self.part_of is not None:
            return self.part_of[0].quick
        maps = 1 if self.levels is None else len(np.unique(self.levels[self.cases > 0]))
        return self.free_baselines + 1 - maps

    @property
    def free_baselines(self) -> int:
        return self.contrasts.shape[1]

    @cached_property
    def own(self) -> Ints:
        """The places of these coefficients among all."""
        return np.append(self.terms, self.width + np.arange(self.free_baselines)).astype(int)

    @cached_property
    def scales(self) -> Floats:
        """A move in each coefficient that changes log rates by about 1."""
        if self.part_of is not None:
            return self.part_of[0].scales
        sizes = np.sqrt(np.mean(self.columns[self.counts.seen] ** 2, axis=0))
        return np.append(1 / np.where(sizes > 0, sizes, 1), np.ones(self.free_baselines))

    def baselines(self, beta: Floats) -> Floats:
        return self.crude + self.contrasts @ beta[self.width :]

    def offsets(self, beta: Floats) -> Floats:
        """(n, T, S)."""
        if not len(self.terms):
            return np.broadcast_to(self.baselines(beta), self.counts.low.shape)
        return self.baselines(beta) + self.columns @ beta[self.terms]

    def reach(self, step: Floats) -> float:
        """The most by which a step sets the strata of one site apart."""
        baselines = np.ptp((self.part_of[0] if self.part_of else self).contrasts @ step[self.width :])
        return float(baselines + (np.ptp(self.columns @ step[self.terms], axis=2).max() if len(self.terms) else 0))

    def crude_shift(self, beta: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The log of the strata's mean rate over ``exp(eta)``, (n, T), and the crude link's derivatives (n, T, k)."""
        offsets = self.offsets(beta)
        shares = self.counts.shares
        # A site that holds only strata with no cases still needs a finite rate.
        shares = np.where((shares @ self.cases > 0)[..., None], shares, 1e-12 * (self.cases > 0))
        shift = logsumexp(offsets, axis=2, b=shares)
        weights = shares * np.exp(offsets - shift[..., None])
        return shift, self._mean_columns(self.link.parts_in_crude(weights, eta[..., None] + offsets))

    def _mean_columns(self, shares: Floats) -> Floats:
        return np.concatenate([np.einsum("nts,ntsr->ntr", shares, self.columns), shares @ self.contrasts], axis=2)

    def split(self, moments: Moments) -> Split:
        assert moments.scores is not None and moments.weights is not None
        size = len(self.cases)
        weights = moments.weights
        totals = weights.sum(axis=2)
        shares = weights / np.maximum(totals, 1e-300)[..., None]
        means = self._mean_columns(shares)
        count = len(self.terms)
        centred = (self.columns - means[:, :, None, :count]).reshape(totals.size, size, count)
        weighted = weights.reshape(-1, size, 1) * centred
        scores = moments.scores.reshape(-1, size)
        shares = shares.reshape(-1, size)
        of_baselines = scores.sum(axis=0) - scores.sum(axis=1) @ shares
        among = np.diag(weights.sum(axis=(0, 1))) - weights.reshape(-1, size).T @ shares
        across = weighted.sum(axis=0).T @ self.contrasts
        information = np.block(
            [
                [np.tensordot(weighted, centred, ((0, 1), (0, 1))), across],
                [across.T, self.contrasts.T @ among @ self.contrasts],
            ]
        )
        return Split(means, np.append(np.tensordot(scores, centred, 2), of_baselines @ self.contrasts), information)
