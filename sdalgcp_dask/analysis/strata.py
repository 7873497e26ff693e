"""Results by stratum: the baselines, and the rates that regions and polygons would have in a standard population."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.families.links import Link
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.families.poisson_counts import LEVELS, MIDDLE, SCORE_WEIGHTS
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.strata.reading import Label
from sdalgcp_dask.inputs.strata.values import Standard, read_standard
from sdalgcp_dask.posterior.draws import Draws
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.quantities import SUFFIXES
from sdalgcp_dask.posterior.schema import JointPosterior
from sdalgcp_dask.posterior.strata import offsets_less_baselines, stratum_totals
from sdalgcp_dask.posterior.targets.overlay import Overlay, sum_by_target
from sdalgcp_dask.posterior.targets.sharing import Batch, Sharing, route_rates
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_FARTHEST = 60.0  # of a log baseline from 0
_LEVELS = np.append(LEVELS, INTERVAL)
_TINY = 1e-300
# The least share of a stratum in a region. A polygon with nobody in a stratum then weights its regions by all people.
_TRACE = 1e-30


def strata_of(fit: FitData, asked: str) -> tuple[tuple[str, ...], list[Label]]:
    """The strata's columns and labels. ``asked`` names what needs them."""
    if not (names := fit.study.spec.strata):
        raise InputError(f"{asked} needs a fit with strata=, such as age bands. This fit has one count for a region.")
    return names, fit.study.data.strata.labels


def baseline_table(fit: FitData) -> pd.DataFrame:
    names, labels = strata_of(fit, "A table of baselines")
    posterior = fit.estimate.posterior
    factor = fit.estimate.flattening.factor
    logs = factor * posterior.baselines
    errors = np.where(np.isfinite(logs), factor * np.linalg.norm(posterior.baseline_root, axis=1), np.nan)
    cases, exposure = stratum_totals(fit.estimate)
    with np.errstate(over="ignore"):
        columns = {
            "estimate": np.exp(logs),
            "se": np.exp(logs) * errors,
            "lower": np.exp(logs - Z95 * np.nan_to_num(errors)),
            "upper": np.where(np.isfinite(logs), np.exp(logs + Z95 * errors), _empty_bounds(fit.estimate) ** factor),
            "cases": cases,
            "exposure": exposure,
        }
    index = pd.MultiIndex.from_tuples(labels, names=names)
    return pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0))


def _empty_bounds(estimate: Estimate) -> Floats:
    """For each stratum with no cases, the baseline at which so few have a chance of 2.5%. It is 0 for the others."""
    is_empty = np.isinf(estimate.posterior.baselines)
    return np.array([_empty_bound(estimate, stratum) if empty else 0.0 for stratum, empty in enumerate(is_empty)])


def _empty_bound(estimate: Estimate, stratum: int) -> float:
    high = estimate.study.data.strata.high[..., stratum]
    seen = ~np.isnan(high)
    whole = estimate.new_counts()
    log_exposure = whole.log_exposure[seen][:, [stratum]]
    counts = replace(whole, log_exposure=log_exposure, offsets=np.zeros(log_exposure.shape))
    offsets = offsets_less_baselines(estimate.study, estimate.posterior, stratum)
    latent = (estimate.posterior.latent() + offsets)[seen]

    def surprise(log_baseline: float) -> float:
        chances = counts.below(high[seen] + 1, latent + log_baseline, np.zeros(len(latent)))
        return float(np.log(np.maximum(chances, 1e-300)).sum() - np.log(INTERVAL[0]))

    return np.inf if surprise(_FARTHEST) > 0 else float(np.exp(brentq(surprise, -_FARTHEST, _FARTHEST, xtol=1e-8)))


@dataclass(frozen=True)
class _Gap:
    """A site's crude and standardised rates (regions, T) on the scale of the link, at its typical latent value."""

    crude: Floats
    standard: Floats
    reach: Floats  # the slope of the standardised in the latent value
    gearing: Floats  # and in the crude
    slopes: Floats  # (regions, T, D): in the coefficients' standard coordinates, at a fixed crude rate
    levels: Floats  # (regions, T, levels): the same in each level's own map
    variance: Floats  # that those maps add, given the coefficients


@dataclass(frozen=True)
class Standardisation:
    """A region's standardised rate is nearly a multiple of its crude rate, whose skewed posterior is known.

    So on the scale of the link, the crude rate's quantiles are moved by the gap between the two, and stretched to allow
    for the uncertainty that the baselines give that gap.
    """

    estimate: Estimate
    weights: Floats  # (S,), which sum to 1
    description: str
    columns: tuple[str, ...]  # that the rates are standardised for
    pooled: Floats  # (S,): the shares of all exposure, which serve a site that has nobody
    bounds: Floats  # (S,): the upper bounds of the baselines with no cases

    @property
    def _link(self) -> Link:
        return self.estimate.study.family.link

    def _average(self, weights: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """The link of the weighted rate (regions, T), and its derivatives in the strata's own links."""
        total = (weights * rates).sum(axis=2, keepdims=True)
        pace = self._link.pace(rates) / np.maximum(self._link.pace(total), 1e-16)
        return self._link.of(total[..., 0]), weights * rates / np.maximum(total, _TINY) * pace

    def _gap(self, rows: slice | Ints, weights: Floats) -> _Gap:
        counts = self.estimate.new_counts(rows)
        rates = np.exp(counts.log_rates(self.estimate.posterior.latent(rows)))
        people = np.exp(counts.log_exposure)
        people = np.where(people.any(axis=2, keepdims=True), people, self.pooled)
        crude, crude_slopes = self._average(people / people.sum(axis=2, keepdims=True), rates)
        standard, standard_slopes = self._average(weights, rates)
        reach = standard_slopes.sum(axis=2)
        gearing = reach / np.maximum(crude_slopes.sum(axis=2), _TINY)
        study, posterior = self.estimate.study, self.estimate.posterior
        contrast = standard_slopes - gearing[..., None] * crude_slopes
        slopes = posterior.offset_slopes(study.data.strata, contrast, rows)
        levels = contrast @ np.equal.outer(study.level_of_strata, np.arange(len(study.levels)))
        variance = np.zeros(crude.shape)
        if isinstance(posterior, JointPosterior) and len(study.levels) > 1:
            maps = [each[rows, : crude.shape[1]] for each in posterior.levels]
            own = reach[..., None] * posterior.level_weights[rows]
            variance = posterior.weighted(maps, own + levels)[1] - posterior.weighted(maps, own)[1]
            slopes = slopes - posterior.weighted(maps, levels)[2]
        is_unknown = (~self.estimate.study.data.strata.known[rows] & (weights > 0)).any(axis=2)
        return _Gap(crude, np.where(is_unknown, np.nan, standard), reach, gearing, slopes, levels, variance)

    def draws(self, rows: Ints, weights: Floats, crude_rates: Floats, draws: Draws) -> Floats:
        """From draws of the crude rate (regions, T, draws), those under each site's own weights (regions, T, S)."""
        gap = self._gap(rows, weights)
        moved = (
            gap.gearing[..., None] * (self._link.of(crude_rates) - gap.crude[..., None])
            + gap.slopes @ draws.directions()
        )
        if (departures := draws.departures(rows, given_beta=True)) is not None:
            moved += np.einsum("itl,itlk->itk", gap.levels, departures) - self._lifting * gap.variance[..., None]
        return self._link.rate(gap.standard[..., None] + moved)

    @property
    def _lifting(self) -> float:
        """The offsets are those of the levels' mean rates, so a wider spread must lower the median."""
        return self._link.lifting(self.estimate.study.crude_rate)

    def summaries(self, rows: slice) -> Floats:
        """(regions, T, 4), in the order of ``SUFFIXES``."""
        estimate = self.estimate
        gap = self._gap(rows, self.weights)
        found = estimate.marginals(rows, False, np.sort(_LEVELS), np.zeros(0))
        crude_rates = np.exp(found.log_quantiles[..., np.searchsorted(np.sort(_LEVELS), _LEVELS)])
        quantiles = self._link.of(crude_rates)
        middle = quantiles[..., MIDDLE]
        variance = (gap.gearing * (quantiles[..., MIDDLE + 2] - quantiles[..., MIDDLE - 2]) / 2) ** 2
        shared = gap.reach[..., None] * estimate.posterior.latent_slopes(rows)
        # The crude rate of a level with no cases is narrower than its Gaussian slopes say.
        shared *= np.sqrt(np.minimum(1, variance / np.maximum((shared**2).sum(axis=2), _TINY)))[..., None]
        added = ((2 * shared + gap.slopes) * gap.slopes).sum(axis=2) + gap.variance
        stretch = gap.gearing * np.sqrt(np.maximum(1 + added / np.maximum(variance, _TINY), 0))
        centre = gap.standard + gap.gearing * (middle - gap.crude) - self._lifting * gap.variance
        values = self._link.rate(centre[..., None] + stretch[..., None] * (quantiles - middle[..., None]))

        # The crude rate's exact moments correct the error of a sum over so few quantiles.
        mean, sd = _moments(values)
        crude_mean, crude_sd = _moments(crude_rates)
        mean *= found.mean / np.maximum(crude_mean, _TINY)
        sd *= found.sd / np.maximum(crude_sd, _TINY)
        return self.bounded(mean, sd, values[..., -2], values[..., -1], self.unseen_cases(rows, self.weights))

    def bounded(self, mean: Floats, sd: Floats, lower: Floats, upper: Floats, unseen: Floats) -> Floats:
        """The summaries along a last axis, with an interval that holds the mean and allows for ``unseen`` cases."""
        upper = mean + np.hypot(np.maximum(upper - mean, 0), unseen)
        out = np.stack([mean, sd, np.minimum(lower, mean), upper], axis=-1)
        return np.minimum(out, self._link.highest)

    def unseen_cases(self, rows: slice | Ints, weights: Floats) -> Floats:
        """How far the strata with no cases could raise the rate. Independent bounds add as squares."""
        latent = self.estimate.posterior.latent(rows)
        squares = np.zeros(latent.shape)
        for stratum in np.flatnonzero((self.bounds > 0) & (self.weights > 0)).tolist():
            offsets = offsets_less_baselines(self.estimate.study, self.estimate.posterior, stratum, rows)
            value = latent + offsets + np.log(self.bounds[stratum])
            squares += (weights[..., stratum] * self._link.rate(value)) ** 2
        return np.sqrt(squares)

    def stated_in(self, dataset: xr.Dataset) -> xr.Dataset:
        stated = {"standard": self.description, "standardised_for": ", ".join(self.columns)}
        for suffix in SUFFIXES:
            dataset["standardised_rate" + suffix].attrs.update(stated)
        return dataset.assign_attrs(stated)


def standardisation_of(fit: FitData, standard: Standard | None) -> Standardisation | None:
    if standard is None:
        return None
    exposure = np.exp(fit.study.data.strata.log_exposure).sum(axis=(0, 1))
    read = read_standard(standard, *strata_of(fit, "standard="), exposure)
    pooled = exposure / exposure.sum()
    bounds = _empty_bounds(fit.estimate)
    return Standardisation(fit.estimate, read.weights, read.description, read.columns, pooled, bounds)


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """The mean and SD, from quantiles whose first are at ``LEVELS``."""
    nodes = values[..., : len(LEVELS)]
    mean = nodes @ SCORE_WEIGHTS
    return mean, np.sqrt((nodes - mean[..., None]) ** 2 @ SCORE_WEIGHTS)


def standardise_targets(sharing: Sharing, standardisation: Standardisation) -> Floats:
    """(targets, T, 4), in the order of ``SUFFIXES``."""
    shape = len(sharing.schedule.last), len(sharing.draws.estimate.study.time.positions)
    strata = len(standardisation.weights)
    require_memory(16.0 * shape[0] * shape[1] * strata, "Standardising these polygons", "Take fewer at once.")
    people = np.zeros((*shape, strata))
    for targets, own in sharing.map(_people_of_targets):
        people[targets] += own
    kept = sharing.runner.keep("overlay", Record({"people": people}))
    summaries = np.full((*shape, len(SUFFIXES)), np.nan)
    for targets, sums in sharing.schedule.finished(sharing.map(_weighted_rates, standardisation, kept)):
        rates = sums[..., :-1]
        bounds = np.quantile(rates, INTERVAL, axis=2)
        moments = rates.mean(axis=2), rates.std(axis=2, ddof=1)
        summaries[targets] = standardisation.bounded(*moments, bounds[0], bounds[1], sums[..., -1])
    return np.where(people.any(axis=2, keepdims=True), summaries, np.nan)


def _by_stratum(batch: Batch, draws: Draws, overlay: Overlay, routes: Stage) -> tuple[Ints, Ints, Floats, Floats]:
    """Each route's region, its target, its people (routes, T, S) in that region's proportions, and their rate."""
    record = routes.shared()
    region = record["region"][batch.rows]
    target = overlay.stage.shared()["target"][record["piece"][batch.rows]]
    people, crude_rates = route_rates(batch, draws, overlay, routes)
    exposure = np.exp(draws.estimate.study.data.strata.log_exposure[region])
    total = exposure.sum(axis=2, keepdims=True)
    shares = np.divide(exposure, total, out=np.zeros(exposure.shape), where=total > 0) + _TRACE
    return region, target, people[..., None] * shares, crude_rates


def _people_of_targets(batch: Batch, draws: Draws, overlay: Overlay, routes: Stage) -> tuple[Ints, Floats]:
    _, target, people, _ = _by_stratum(batch, draws, overlay, routes)
    return sum_by_target(target, people)


def _weighted_rates(
    batch: Batch, draws: Draws, overlay: Overlay, routes: Stage, standardisation: Standardisation, kept: Stage
) -> tuple[Ints, Floats]:
    """What a batch adds (targets, T, draws + 1) to each draw, and last to the allowance for unseen cases."""
    region, target, own, crude_rates = _by_stratum(batch, draws, overlay, routes)
    weights = standardisation.weights * np.divide(own, kept.shared()["people"][target], out=own, where=own > 0)
    total = weights.sum(axis=2, keepdims=True)
    weights = np.divide(weights, total, out=weights, where=total > 0)
    rates = standardisation.draws(region, weights, crude_rates, draws)
    parts = np.concatenate([rates, standardisation.unseen_cases(region, weights)[..., None]], axis=2)
    return sum_by_target(target, np.where(total > 0, total * parts, 0))
