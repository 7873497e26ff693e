"""What predictions make of coefficients that the data barely identify.

The Gaussian posterior of such a coefficient is far too wide on one side, where the counts do set a limit, and the mean
of its exponential overflows. The estimates stay as they are. Predictions use the narrower distributions made here.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import orth

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import first_few
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.stages.design.passes import usable_pieces

# The widest log rate that is reported. Beyond an SD of 3.92, a lognormal's mean lies above its 97.5% quantile.
WIDEST_VARIANCE = 3.5**2
_LEAST_EMPTY_VARIANCE = 2.0**2  # under the default priors, even where a billion cases were expected
_UPPER_COUNT = 2.51  # Jeffreys' 97.5% bound on a Poisson mean, after a count of zero
_CONTRAST_VARIANCE = 2.0**2  # of a log ratio inside a region: its interval then spans a factor of 2,500
_MOST_STEPS = 200


def narrowed_cavities(counts: Counts, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Cavities no wider than ``WIDEST_VARIANCE``, which pull each count's log rate as hard at its posterior mean.

    A negative binomial count bounds its rate only by a power, so under a flat cavity the rate may have no mean or SD.
    """
    if not (wide := counts.seen & (variance > WIDEST_VARIANCE)).any():
        return mean, variance
    slope = counts.take((wide, None)).moments(mean[wide, None], variance[wide, None]).slope[:, 0]
    mean = mean.copy()
    mean[wide] += (variance[wide] - WIDEST_VARIANCE) * slope
    return mean, np.where(wide, WIDEST_VARIANCE, variance)


@dataclass(frozen=True)
class EmptyLevels:
    """The posterior of beta's standard coordinates, as ``move + narrowing u``, and the rates that it changes."""

    sites: Bools  # (n, T)
    move: Floats  # (free,)
    narrowing: Floats  # (free, free)

    def log_rate(self, posterior: Posterior, rows: slice | np.ndarray) -> tuple[Floats, Floats]:
        """The mean and variance of the log rate without the nugget."""
        slopes = posterior.jacobian[rows] - posterior.loadings[rows]
        mean = posterior.trend[rows] + posterior.field[rows] + self.sites[rows] * (slopes @ self.move)
        return mean, posterior.field_variance[rows] + ((slopes @ self.narrowing) ** 2).sum(axis=2)


def bound_empty_levels(study: Study, posterior: Posterior) -> EmptyLevels:
    """Where the likelihood rises all the way to a rate of zero, take the upper bound from the counts themselves.

    The bound is the mode after adding ``_UPPER_COUNT`` cases to each such level, shared out by leverage. Below it the
    log rate is Gaussian with an SD of 1, which gives a level with no cases nearly the mean of Jeffreys' posterior.
    """
    counts = study.counts(posterior)
    slopes = posterior.jacobian - posterior.loadings
    free = slopes.shape[2]
    variance = np.einsum("ntp,ntp->nt", slopes, slopes)
    vague = study.data.known & (
        (variance > WIDEST_VARIANCE) | _held_by_priors(study, counts, slopes, posterior.integrated)
    )
    used = vague & counts.seen
    leverage = _sole_leverage(posterior.jacobian[counts.seen], used[counts.seen]) if used.any() else np.zeros(0)
    if not leverage.any():
        return EmptyLevels(np.zeros_like(vague), np.zeros(free), np.eye(free))
    own = counts.take((used, None))
    rows = slopes[used]
    added = own.added_slope(_UPPER_COUNT * leverage)
    upper = _augmented_mode(own, posterior.cavity_mean[used], posterior.cavity_variance[used], rows, added)
    narrowing = _covariance_root(rows, leverage)
    move = upper - Z95 * narrowing @ ((rows @ narrowing).T @ (leverage * np.sign(added)))
    # A far outlier's rate is vague too, but through coefficients that the other regions fix.
    vague[vague] = ((slopes[vague] @ narrowing) ** 2).sum(axis=1) < variance[vague] / 2
    return EmptyLevels(vague, move, narrowing)


def _held_by_priors(study: Study, counts: Counts, slopes: Floats, integrated: int | None) -> Bools:
    """The sites (n, T) that may be in an empty level, which priors keep from minus infinity and so make less vague."""
    is_extreme = ~(counts.low > 0) | (counts.high > study.family.most_cases(counts.log_exposure) - 0.5)
    # The penalised directions come first, and their own variance is a true limit.
    plain = slopes[..., integrated or len(study.design.penalised) :]
    return is_extreme & (np.einsum("ntp,ntp->nt", plain, plain) > _LEAST_EMPTY_VARIANCE)


def terms_of_empty_levels(study: Study, posterior: Posterior) -> list[str]:
    root = posterior.beta_root
    narrowed = root @ bound_empty_levels(study, posterior).narrowing
    is_narrowed = (narrowed**2).sum(axis=1) < (root**2).sum(axis=1) / 2
    is_narrowed[study.design.penalised] = False
    return [name for name in compress(study.design.names, is_narrowed) if name != "Intercept"]


def _sole_leverage(jacobian: Floats, chosen: Bools) -> Floats:
    """The leverage of the chosen rows in the directions that move no other row. It sums to 1 over an empty level."""
    vectors, values, _ = np.linalg.svd(
        orth(jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300), 1e-12)[chosen], full_matrices=False
    )
    return (vectors[:, values > 1 - 1e-6] ** 2).sum(axis=1)


def _augmented_mode(counts: Counts, mean: Floats, variance: Floats, rows: Floats, added: Floats) -> Floats:
    mode = np.zeros(rows.shape[1])

    def objective(u: Floats) -> float:
        change = rows @ u
        log_mass = counts.moments((mean + change)[:, None], variance[:, None]).log_mass
        return float(log_mass.sum() + added @ change - u @ u / 2)

    for _ in range(_MOST_STEPS):
        moments = counts.moments((mean + rows @ mode)[:, None], variance[:, None])
        curvature = 1 / (1 / moments.sites.precision[:, 0] + variance)
        # The extra curvature keeps each level's step below 2 while its likelihood is still flat.
        root = _covariance_root(rows, curvature + np.abs(added) / 2)
        step = (rows @ root).T @ (moments.slope[:, 0] + added) - root.T @ mode
        if step @ step < 1e-10:
            break
        step = root @ step
        # The estimate can lie hundreds of such steps below.
        while objective(mode + 2 * step) > objective(mode + step):
            step *= 2
        mode += step
    return mode


def _covariance_root(rows: Floats, weights: Floats) -> Floats:
    """The symmetric root of ``(I + rows' diag(weights) rows)^-1``, without squaring the condition number."""
    _, values, vectors = np.linalg.svd(np.sqrt(weights)[:, None] * rows, full_matrices=False)
    return np.eye(rows.shape[1]) - vectors.T * (1 - 1 / np.hypot(1, values)) @ vectors


@dataclass(frozen=True)
class InnerEffects:
    """The q coefficients that share a region's cases among its places, as ``beta + root u``."""

    beta: Floats  # (q,)
    root: Floats  # (q, free)
    vague: tuple[str, ...] = ()

    @property
    def warnings(self) -> list[str]:
        if not self.vague:
            return []
        return [
            f"The data barely identify {first_few(self.vague)} inside the regions, so maps draw such places towards "
            "their region's value, with wide intervals. A rare class of a raster can cause this: try merging classes."
        ]


def restrain_inner_effects(study: Study, posterior: Posterior) -> InnerEffects:
    """Give each vague contrast between a place and its region the weakest prior at zero that makes it usable."""
    varying = study.design.varying
    beta = posterior.beta[varying]
    root = posterior.beta_root[varying]
    contrasts = _widest_contrasts(study, posterior)
    vague = np.zeros(len(varying), bool)
    for _ in range(_MOST_STEPS if len(contrasts) else 0):
        contrast = contrasts[np.argmax(((contrasts @ root) ** 2).sum(axis=1))]
        slope = contrast @ root
        variance = slope @ slope
        kept = _CONTRAST_VARIANCE / max(variance, _CONTRAST_VARIANCE)
        if kept > 0.99:
            break
        parts = np.abs(contrast * (root @ slope))
        vague |= parts >= parts.max() / 4
        effect = contrast @ beta
        # A class that is common and has no cases stays low: its counts limit the ratio to about variance exp(effect).
        wanted = min(effect * kept, effect - np.log(kept)) if effect < 0 else effect * kept
        direction = root @ slope / variance
        beta = beta + direction * (wanted - effect)
        root = root - np.outer(direction, slope) * (1 - np.sqrt(kept))
    return InnerEffects(beta, root, tuple(np.array(study.design.names)[varying][vague].tolist()))


def _widest_contrasts(study: Study, posterior: Posterior) -> Floats:
    """Design rows less their region's mean row, (k, q), from the region in which each column varies most."""
    size = len(study.design.varying)
    found = [np.zeros((0, size))]
    if (terms := study.terms) is None or not size:
        return found[0]
    spread = np.diagonal(posterior.inner_hessian, axis1=2, axis2=3)
    regions, times = np.unravel_index(spread.reshape(-1, size).argmax(axis=0), spread.shape[:2])
    cells = terms.covariates.cells
    for region, time in sorted(set(zip(study.data.donor[regions].tolist(), times.tolist(), strict=True))):
        for index in cells.tiles_of(slice(region, region + 1)):
            tile = cells.tile(index)
            weight = terms.covariates.weight(tile, time=time) * (tile.owners == region)
            _, owner, readings = usable_pieces(terms, index, tile, weight, time)
            if len(owner):
                found.append(terms.rows(readings, owner, time)[0].T - posterior.inner_gradient[region, time])
    contrasts = np.concatenate(found)
    return contrasts[np.isfinite(contrasts).all(axis=1)]
