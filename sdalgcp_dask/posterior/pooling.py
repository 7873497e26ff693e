"""The posterior of the crude rate in some of the strata, as that of a fit to those strata alone.

It serves results by level, and the totals of a fit whose levels each have a map.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.families.counts import StratumCounts
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.schema import JointPosterior, Posterior
from sdalgcp_dask.posterior.study import Study

_MATCHING_STEPS = 4
_LEAST_SHARE = 1e-12


def matched_cavity(counts: Counts, mean: Floats, variance: Floats, centre: Floats, spread: Floats) -> list[Floats]:
    """A cavity's mean and variance, and a stretch, that give the posterior these moments. The last two are a guess."""
    # The cavity carries as much of the variance as it can without growing far, since that keeps the count's skew right.
    widest = 4 * spread + variance
    for _ in range(_MATCHING_STEPS):
        sites = counts.moments(centre, spread).sites
        spread = np.minimum(variance / np.maximum(1 - sites.precision * variance, 1e-14), widest)
        centre = mean - spread * sites.precision * (sites.location - mean)
    own = spread / (1 + spread * sites.precision)
    return [centre, spread, np.sqrt(np.divide(variance, own, out=np.ones(own.shape), where=own > 0))]


def pooled(study: Study, posterior: Posterior, chosen: Bools) -> tuple[Study, Posterior]:
    """The study has only the ``chosen`` strata (S,), of which some have cases."""
    strata = study.data.strata
    link = study.family.link
    has_cases = np.isfinite(posterior.baselines)

    def shares_of(some: Bools) -> Floats:
        shares = StratumCounts(strata.low, strata.high, np.exp(strata.log_exposure) * some).shares * some
        # A site that holds only strata with no cases still needs a finite rate.
        return np.where((shares @ has_cases > 0)[..., None], shares, _LEAST_SHARE * (some & has_cases))

    def parts(shares: Floats, offsets: Floats, eta: Floats) -> Floats:
        weights = shares * np.exp(offsets)
        return link.parts_in_crude(weights / weights.sum(axis=2, keepdims=True), eta[..., None] + offsets)

    shares = shares_of(chosen)
    before = parts(shares_of(np.ones(len(chosen), bool)), posterior.stratum_offsets, posterior.latent())
    plain = posterior.stratum_offsets - np.take(posterior.departures, study.level_of_strata, axis=2, mode="clip")
    shift = logsumexp(plain, axis=2, b=shares)
    arrays = {name: getattr(posterior, name) + shift for name in ("trend", "explained")}
    arrays["stratum_offsets"] = plain - shift[..., None]
    if has_maps := len(study.levels) > 1:
        assert isinstance(posterior, JointPosterior)
        arrays |= _over_levels(study, posterior, shares, arrays["stratum_offsets"], arrays["explained"])
    after = parts(shares, arrays["stratum_offsets"], posterior.with_arrays(arrays).latent())
    arrays["jacobian"] = posterior.jacobian + posterior.offset_slopes(strata, after - before)
    arrays["stratum_offsets"] = arrays["stratum_offsets"][..., chosen]
    arrays |= {"baselines": posterior.baselines[chosen], "baseline_root": posterior.baseline_root[chosen]}
    own = posterior.with_arrays(arrays)
    some = study if chosen.all() else replace(study.with_data(study.data.among_strata(chosen)), levels_of=study.levels)

    moments = _gaussian_moments(own) if has_maps else _moved_moments(study, posterior, own, shift)
    counts = some.counts(own)
    for prefix, (mean, variance) in zip(("cavity_over_beta", "cavity_given_beta"), moments, strict=True):
        found = matched_cavity(counts, mean, variance, mean, 10 * variance)
        arrays |= {f"{prefix}_{kind}": each for kind, each in zip(("mean", "variance", "stretch"), found, strict=True)}
    arrays |= {"cavity_mean": found[0], "cavity_variance": found[1]}
    mixed = [name for name in posterior.record.arrays if name.endswith("_parts")]
    return some, posterior.with_arrays(arrays, SITE, without=[*mixed, "part_weights"])


def _over_levels(
    study: Study, posterior: JointPosterior, shares: Floats, plain: Floats, explained: Floats
) -> dict[str, Floats]:
    """The levels' fields, weighted by their cases. The lift gains what makes the mean rate exact."""
    level = study.level_of_strata
    lifting = study.family.link.lifting(study.crude_rate)
    mean, covariance, loadings = (each[:, : plain.shape[1]] for each in posterior.levels)
    gain = mean + posterior.level_lift + lifting * np.diagonal(covariance, axis1=2, axis2=3)
    whole = logsumexp(plain + gain[..., level], axis=2, b=shares)
    departures = gain - whole[..., None]
    offsets = plain + departures[..., level]
    cases = study.family.link.parts_in_crude(shares * np.exp(offsets), (explained + whole)[..., None] + offsets)
    weights = cases @ np.equal.outer(level, np.arange(mean.shape[2]))
    field, variance, slopes = posterior.weighted((mean, covariance, loadings), weights)
    lift = whole - lifting * variance - field
    arrays = {"field": field, "field_variance": variance, "loadings": slopes, "lift": lift, "trend": explained + lift}
    return arrays | {"stratum_offsets": offsets, "departures": departures, "level_weights": weights}


def _gaussian_moments(posterior: Posterior) -> list[tuple[Floats, Floats]]:
    """Of ``eta`` over beta, and given beta."""
    mean, variance = posterior.latent(), posterior.field_variance
    integrated = posterior.loadings[..., : posterior.integrated]
    return [(mean, variance + (each**2).sum(axis=2)) for each in (posterior.latent_slopes(), integrated)]


def _moved_moments(study: Study, before: Posterior, after: Posterior, shift: Floats) -> list[tuple[Floats, Floats]]:
    """The same if all strata share a map, so that only the baselines set them apart."""
    counts = study.counts(before)
    found: list[tuple[Floats, Floats]] = []
    for adjusted in (False, True):
        cavity = before.cavity(adjusted)
        moments = counts.moments(cavity.mean, cavity.variance)
        variance = cavity.stretch**2 * cavity.variance / (1 + cavity.variance * moments.sites.precision)
        if not adjusted:
            added = (after.latent_slopes() ** 2 - before.latent_slopes() ** 2).sum(axis=2)
            variance = np.maximum(variance + added, 1e-6 * variance)
        found.append((cavity.mean + cavity.variance * moments.slope + shift, variance))
    return found
