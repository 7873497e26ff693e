"""Directly standardised rates: what each region's fitted rates by stratum would give in a standard population."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.new_counts import LEVELS, SCORES
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.inputs.stratum_values import Standard, read_standard
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.prediction.stratum_rates import count_distribution, typical_latent
from sdalgcp_dask.results.baselines import empty_bounds, offsets_less_baselines, strata_of
from sdalgcp_dask.results.fit_data import FitData

_NODE_WEIGHTS = softmax(-(SCORES**2) / 2)
_MIDDLE = len(SCORES) // 2
_LEVELS = np.append(LEVELS, INTERVAL)
_TINY = 1e-300


@dataclass(frozen=True)
class Standardisation:
    """A region's standardised rate is nearly a multiple of its crude rate, whose skewed posterior is known.

    So on the scale of the link, the crude rate's quantiles are moved by the gap between the two, and stretched to allow
    for the uncertainty that the baselines give that gap.
    """

    estimate: Estimate
    weights: Floats  # (S,), which sum to 1
    description: str
    pooled: Floats  # (S,): the shares of all exposure, which serve a site that has nobody
    bounds: Floats  # (S,): the upper bounds of the baselines with no cases

    @classmethod
    def of(cls, fit: FitData, standard: Standard) -> "Standardisation":
        weights, description = read_standard(standard, *strata_of(fit, "standard="))
        exposure = np.exp(fit.study.data.shared()["stratum_log_exposure"]).sum(axis=(0, 1))
        return cls(fit.estimate, weights, description, exposure / exposure.sum(), empty_bounds(fit.estimate))

    @property
    def _is_binomial(self) -> bool:
        return self.estimate.study.options.family == "binomial"

    def _link(self, rates: Floats) -> Floats:
        return np.log(np.maximum(rates, _TINY)) - (np.log(np.maximum(1 - rates, 1e-16)) if self._is_binomial else 0)

    def _rates(self, values: Floats) -> Floats:
        return expit(values) if self._is_binomial else np.exp(values)

    def _average(self, weights: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """The link of the weighted rate (regions, T), and its derivatives in the strata's own links."""
        total = (weights * rates).sum(axis=2, keepdims=True)
        slopes = weights * rates / np.maximum(total, _TINY)
        if self._is_binomial:
            slopes = slopes * (1 - rates) / np.maximum(1 - total, 1e-16)
        return self._link(total[..., 0]), slopes

    def summaries(self, rows: slice) -> Floats:
        """(regions, T, 4), in the order of ``SUFFIXES``."""
        estimate = self.estimate
        counts = count_distribution(estimate, rows)
        latent = typical_latent(estimate, rows)
        rates = np.exp(counts.log_rates(latent))
        people = np.exp(counts.log_exposure)
        people = np.where(people.any(axis=2, keepdims=True), people, self.pooled)
        shares = people / people.sum(axis=2, keepdims=True)
        crude, crude_slopes = self._average(shares, rates)
        standard, standard_slopes = self._average(self.weights, rates)
        reach = standard_slopes.sum(axis=2, keepdims=True)
        gearing = reach[..., 0] / np.maximum(crude_slopes.sum(axis=2), _TINY)

        found = estimate.marginals(rows, False, np.sort(_LEVELS), np.zeros(0))
        crude_rates = np.exp(found.log_quantiles[..., np.searchsorted(np.sort(_LEVELS), _LEVELS)])
        quantiles = self._link(crude_rates)
        middle = quantiles[..., _MIDDLE]
        variance = (gearing * (quantiles[..., _MIDDLE + 2] - quantiles[..., _MIDDLE - 2]) / 2) ** 2
        shared = reach * self._latent_slopes(rows)
        gap = self._offset_slopes(rows, standard_slopes - gearing[..., None] * crude_slopes)
        # The crude rate of a level with no cases is narrower than its Gaussian slopes say.
        shared *= np.sqrt(np.minimum(1, variance / np.maximum((shared**2).sum(axis=2), _TINY)))[..., None]
        added = ((2 * shared + gap) * gap).sum(axis=2)
        stretch = gearing * np.sqrt(np.maximum(1 + added / np.maximum(variance, _TINY), 0))
        centre = standard + gearing * (middle - crude)
        values = self._rates(centre[..., None] + stretch[..., None] * (quantiles - middle[..., None]))

        # The crude rate's exact moments correct the error of a sum over so few quantiles.
        mean, sd = _moments(values)
        crude_mean, crude_sd = _moments(crude_rates)
        mean *= found.mean / np.maximum(crude_mean, _TINY)
        sd *= found.sd / np.maximum(crude_sd, _TINY)
        upper = mean + np.hypot(np.maximum(values[..., -1] - mean, 0), self._unseen_cases(rows, latent))
        out = np.stack([mean, sd, np.minimum(values[..., -2], mean), upper], axis=2)
        out[(~estimate.study.data.shared()["stratum_known"][rows] & (self.weights > 0)).any(axis=2)] = np.nan
        return np.minimum(out, 1) if self._is_binomial else out

    def _latent_slopes(self, rows: slice) -> Floats:
        """The derivatives (regions, T, D) of the latent value in the coefficients' standard coordinates."""
        posterior = self.estimate.posterior.shared()
        passed = 1 - self.estimate.tau2 * posterior["precision"][rows]
        return passed[..., None] * (posterior["jacobian"][rows] - posterior["loadings"][rows])

    def _offset_slopes(self, rows: slice, contrast: Floats) -> Floats:
        """The same for a contrast (regions, T, S) of the strata's offsets."""
        data = self.estimate.study.data.shared()
        posterior = self.estimate.posterior.shared()
        terms = np.einsum("nts,ntsr->ntr", contrast, data["stratum_columns"][rows])
        through_terms = terms @ posterior["beta_root"][data["stratum_terms"]]
        return contrast @ np.nan_to_num(posterior["baseline_root"]) + through_terms

    def _unseen_cases(self, rows: slice, latent: Floats) -> Floats:
        """How far the strata with no cases could raise the rate. Independent bounds add as squares."""
        squares = np.zeros(latent.shape)
        for stratum in np.flatnonzero((self.bounds > 0) & (self.weights > 0)).tolist():
            value = latent + offsets_less_baselines(self.estimate, stratum, rows) + np.log(self.bounds[stratum])
            squares += (self.weights[stratum] * self._rates(value)) ** 2
        return np.sqrt(squares)


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """The mean and SD, from quantiles whose first are at ``LEVELS``."""
    nodes = values[..., : len(LEVELS)]
    mean = nodes @ _NODE_WEIGHTS
    return mean, np.sqrt((nodes - mean[..., None]) ** 2 @ _NODE_WEIGHTS)
