"""The field at times that the fit has not seen.

The covariance is a product of one in space and one in time. So given a region's own series ``x``, its field at a new
time is ``x B`` plus a part that no count has seen, whatever the engine. Only the spread of ``x B`` can need draws.

A region's own effect is one more entry of ``x``: it is taken out of the old times, and added whole to the new.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.solvers.engine import ONE_TIME, Covariance
from sdalgcp_dask.spec.components import field_variance

_NO_WEIGHT = 1e-4  # of all old times but one, together
_JITTER = 1e-11  # keeps the correlation definite when the persistent field is all there is
_FEWEST_DRAWS = 100
_VALUES = 4e7  # draws times sites
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class LaterField:
    """Given beta, over regions and new times (n, H)."""

    mean: Floats
    variance: Floats
    loadings: Floats  # (n, H, free)
    changing_variance: Floats  # of the field less its persistent part, or (n, 0) if it has none
    lift: Floats  # (n, 1): what the field's variance inside a region adds to its log rate


def later_field(runner: Runner, estimate: Estimate, positions: Floats) -> LaterField:
    """``positions`` holds the new times, on the scale of the study's own."""
    posterior = estimate.posterior
    steps = len(positions)
    if estimate.pairs is None:
        # All that is left of the field is any region effects, which are the same at all times.
        arrays = posterior.field, posterior.field_variance, posterior.loadings
        mean, variance, loadings = (np.repeat(each[:, :1], steps, axis=1) for each in arrays)
        return LaterField(mean, variance, loadings, variance[:, :0], np.zeros((len(mean), 1)))
    prior_variance = _in_space(runner, estimate).spatial_variance
    mean, known, loadings = posterior.series()
    weights, unseen = _regression(estimate, positions, mean.shape[1])
    variance = _spread(runner, estimate, known, weights) + prior_variance * np.maximum(np.diag(unseen), 0)
    whole = weights[:, :steps]
    lift = (field_variance(estimate.parameters) - prior_variance) * estimate.study.lifting
    return LaterField(
        mean=mean @ whole,
        variance=variance[:, :steps],
        # Over the priors, the lift moves against the intercept.
        loadings=whole.T @ loadings - posterior.lift_slopes,
        changing_variance=variance[:, steps:],
        lift=posterior.lift if posterior.lift_slopes.ndim else lift,
    )


def later_deviations(
    runner: Runner, estimate: Estimate, positions: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Joint draws (n, H, count) of the field less its mean, given beta, in single precision.

    Those of the old times are dear on a long series, so they repeat. The part that no count has seen never does.
    """
    steps = len(positions)
    out = np.zeros((len(estimate.posterior.field), steps, count), np.float32)
    old = make_draws(runner, estimate, min(count, affordable_draws(estimate.posterior.field.size)))
    repeated = np.arange(count) % old.count
    if estimate.pairs is None:
        for block in old.blocks:
            out[old.span(block)] = old.deviations(block)[:, :1, repeated]
        return out
    weights, unseen = _regression(estimate, positions, estimate.posterior.series()[0].shape[1])
    for block in old.blocks:
        out[old.span(block)] = (weights[:, :steps].T @ old.series(block))[..., repeated]
    values, vectors = np.linalg.eigh(unseen[:steps, :steps])
    in_time = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    space = _in_space(runner, estimate)
    size = max(_VALUES_AT_ONCE // out[..., 0].size, 1)
    for start in range(0, count, size):
        part = out[..., start : start + size]
        part += in_time @ space.colour(rng.standard_normal((len(out), 1, part[0].size))).reshape(part.shape)
    return out


def affordable_draws(sites: int) -> int:
    return max(int(_VALUES / sites), _FEWEST_DRAWS)


def _in_space(runner: Runner, estimate: Estimate) -> Covariance:
    assert estimate.pairs is not None
    engine = estimate.pairs.engine(estimate.study.spec.kappa, ONE_TIME, runner.threads, one_phi=True)
    return engine.prior(estimate.parameters)


def _regression(estimate: Estimate, positions: Floats, entries: int) -> tuple[Floats, Floats]:
    """The weights ``B`` (entries, k), and the covariance that they leave (k, k), as a share of the prior variance.

    The columns are the field at each new time and then, if there is a persistent field, the changing one.
    """
    study = estimate.study
    old = len(study.time.positions)
    axis = replace(study.time, positions=np.append(study.time.positions, positions))
    correlation = study.engine_size.invertible(axis).correlation(estimate.parameters)[0]
    cross = correlation[:old, old:]
    own = correlation[old:, old:]
    if share := estimate.posterior.persistent_share:
        cross = np.hstack([cross, cross - share])
        own = np.block([[own, own - share], [own - share, own - share]])
    weights = cho_solve(cho_factor(correlation[:old, :old] + _JITTER * np.eye(old), overwrite_a=True), cross)
    unseen = own - cross.T @ weights
    of_effect = (np.arange(len(own)) < len(positions)) - weights.sum(axis=0)
    return np.vstack([weights, of_effect])[:entries], unseen


def _spread(runner: Runner, estimate: Estimate, known: Floats, weights: Floats) -> Floats:
    """The posterior variance of ``x B``, (n, k), from the ``known`` one of each entry."""
    # This is the answer if the old times are independent, or if only one of them has weight.
    spread = known @ weights**2
    sizes = np.abs(weights)
    if (mixed := sizes.sum(axis=0) - sizes.max(axis=0) > _NO_WEIGHT).any():
        draws = make_draws(runner, estimate, min(runner.control.draws, affordable_draws(known.size)))
        spread[:, mixed] *= np.concatenate(runner.map("forecast", _inflation, draws.blocks, draws, weights[:, mixed]))
    return spread


def _inflation(block: int, draws: Draws, weights: Floats) -> Floats:
    """What the correlation between old times multiplies that variance by. Most of the draws' error cancels in it."""
    deviations = draws.series(block)
    ratios = np.empty((len(deviations), weights.shape[1]))
    for region, single in enumerate(deviations):
        series = single.astype(float)
        together = ((weights.T @ series) ** 2).sum(axis=1)
        apart = (series**2).sum(axis=1) @ weights**2
        ratios[region] = together / np.maximum(apart, 1e-300)
    return ratios
