"""The field at times that the fit has not seen.

The covariance is a product of one in space and one in time. So given a region's own series ``x``, its field at a new
time is ``x B`` plus a part that no count has seen, whatever the engine. Only the spread of ``x B`` can need draws.

A region's own effect is one more entry of ``x``: it is taken out of the old times, and added whole to the new. A
joint model keeps its lasting terms apart already, and its slopes load by the new values of their columns.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.posterior.data import Unstored
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.schema import JointPosterior, Posterior
from sdalgcp_dask.solvers.engine import ONE_TIME, Separable
from sdalgcp_dask.solvers.joint.sites import of_rows, turned
from sdalgcp_dask.spec.components import PERSISTENT, Parameters, field_variance

_NO_WEIGHT = 1e-4  # of all old times but one, together
_JITTER = 1e-11  # keeps the correlation definite when the persistent field is all there is
_FEWEST_DRAWS = 100
_LEAST_CASES = 1e-300
_VALUES, _JOINT_VALUES = 1e7, 4e7  # draws times sites: for a variance, and for joint draws
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class LaterField:
    """Given beta, over regions and new times (n, H)."""

    estimate: Estimate  # with any levels mixed as they are at these times
    mean: Floats
    variance: Floats
    loadings: Floats  # (n, H, free)
    changing_mean: Floats  # of the field less its persistent part, or (n, 0) if it has none
    changing_variance: Floats
    lift: Floats  # (n, 1 or H): what the field's variance inside a region adds to its log rate


def later_field(runner: Runner, estimate: Estimate, positions: Floats, columns: Floats) -> LaterField:
    """``positions`` holds the new times, on the scale of the study's own, and ``columns`` the design (n, H, p)."""
    posterior = estimate.posterior
    steps = len(positions)
    mean, known, loadings = posterior.series()
    weights, unseen = _regression(estimate, positions, columns)
    prior_variance = 0.0 if estimate.pairs is None else _in_space(runner, estimate).spatial_variance
    unseen_variance = prior_variance * posterior.unseen_scale * np.maximum(np.diag(unseen), 0)
    variance = _spread(runner, estimate, known, weights) + unseen_variance
    means = (mean[:, None] @ weights)[:, 0]
    lift = (field_variance(estimate.parameters) - prior_variance) * estimate.study.lifting + np.zeros((len(mean), 1))
    changing = means[:, steps:] if estimate.joint else means[:, :steps] - _persistent_mean(posterior)
    return LaterField(
        estimate=estimate,
        mean=means[:, :steps],
        variance=variance[:, :steps] + posterior.noise,
        # Over the priors, the lift moves against the intercept.
        loadings=turned(weights[..., :steps]) @ loadings - posterior.lift_slopes,
        changing_mean=changing,
        changing_variance=variance[:, steps:],
        lift=posterior.lift[:, -1:] if posterior.lift_slopes.ndim or estimate.joint else lift,
    )


def later_levels(
    runner: Runner, estimate: Estimate, positions: Floats, columns: Floats, cases: Floats
) -> tuple[LaterField, Floats]:
    """The same if each level has a map, and what each level's log rate (n, H, levels) then has beyond that of all.

    ``cases`` (n, H, levels) are the shares that the levels would have with no field.
    """
    posterior = cast(JointPosterior, estimate.posterior)
    weights, unseen = _regression(estimate, positions, columns)
    steps = len(positions)
    weights = turned(weights[..., :steps])
    mean, covariance, _ = (each[:, posterior.field.shape[1] :] for each in posterior.levels)
    prior_variance = 0.0 if estimate.pairs is None else _in_space(runner, estimate).spatial_variance
    # This leaves out the correlation between old times, which hardly shows in a difference of lifts.
    spread = (weights**2 @ covariance.reshape(*mean.shape[:2], -1)).reshape(*cases.shape, -1) + posterior.level_noise
    spread += np.multiply.outer(prior_variance * np.diag(unseen)[:steps], posterior.level_changing)
    lifting = estimate.study.family.link.lifting(estimate.study.crude_rate)
    gain = weights @ mean + posterior.level_lift + lifting * np.diagonal(spread, axis1=2, axis2=3)
    parts = cases * np.exp(gain)
    whole = np.log(parts.sum(axis=2))
    mix = np.nansum(parts, axis=1, keepdims=True) + _LEAST_CASES
    mix /= mix.sum(axis=2, keepdims=True)
    record = posterior.with_arrays({"later_weights": mix}).record
    field = later_field(runner, replace(estimate, stage=Unstored.beside(estimate.stage, record)), positions, columns)
    lift = whole - field.mean - lifting * np.einsum("il,ihlk,ik->ih", mix[:, 0], spread, mix[:, 0])
    return replace(field, lift=lift), gain - whole[..., None]


def _persistent_mean(posterior: Posterior) -> Floats | float:
    return posterior.persistent_mean[:, None] if posterior.persistent_share else 0.0


def later_deviations(
    runner: Runner, estimate: Estimate, positions: Floats, columns: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Joint draws (n, H, count) of the field less its mean, and of the nugget, given beta, in single precision.

    Those of the old times are dear on a long series, so they repeat. The part that no count has seen never does.
    """
    steps = len(positions)
    out = np.zeros((len(estimate.posterior.field), steps, count), np.float32)
    old = make_draws(runner, estimate, min(count, _affordable(_JOINT_VALUES, estimate.posterior.field.size)))
    repeated = np.arange(count) % old.count
    weights, unseen = _regression(estimate, positions, columns)
    for block in old.blocks:
        rows = old.span(block)
        out[rows] = (turned(of_rows(weights, rows)[..., :steps]) @ old.series(block))[..., repeated]
    noise = np.sqrt(estimate.posterior.noise + estimate.posterior.tau2, dtype=np.float32)
    for step in range(steps):
        out[:, step] += noise * _normals(estimate, "own", (len(out), count), rng)
    if estimate.pairs is None:
        return out
    values, vectors = np.linalg.eigh(unseen[:steps, :steps])
    in_time = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    space = _in_space(runner, estimate)
    scale = np.sqrt(estimate.posterior.unseen_scale)[..., None]
    size = max(_VALUES_AT_ONCE // out[..., 0].size, 1)
    for start in range(0, count, size):
        part = out[..., start : start + size]
        normals = _normals(estimate, "field", (len(out), 1, part[0].size), rng).astype(float)
        part += scale * (in_time @ space.colour(normals).reshape(part.shape))
    return out


def _normals(estimate: Estimate, space: str, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    study = estimate.study
    if not study.partners:
        return rng.standard_normal(shape, np.float32)
    return JointModel.of(study).tied_normals(estimate.searched, study.place, space, shape, rng)


def _affordable(values: float, sites: int) -> int:
    return max(int(values / sites), _FEWEST_DRAWS)


def _in_space(runner: Runner, estimate: Estimate) -> Separable:
    assert estimate.pairs is not None
    engine = estimate.pairs.engine(estimate.study.spec.kappa, ONE_TIME, runner.threads, one_phi=True)
    return cast(Separable, engine.prior(estimate.parameters))


def _regression(estimate: Estimate, positions: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The weights ``B`` (n or 1, entries, k), and the covariance (k, k) that they leave, over the prior variance.

    The k columns are the field at each new time and then, if there is a persistent field, the changing one.
    """
    posterior = estimate.posterior
    steps = len(positions)
    share = posterior.persistent_share
    if estimate.joint is None:
        weights, unseen = _in_time(estimate, estimate.parameters, positions, share)
        of_effect = (np.arange(weights.shape[1]) < steps) - weights.sum(axis=0)
        return np.vstack([weights, of_effect])[None, : posterior.series()[0].shape[1]], unseen
    study = estimate.study
    if max(study.levels_in_teams, default=1) > 1:
        raise InputError(
            "A group of so many levels must stay the same over time for a forecast. Fit again with the later counts "
            "left blank."
        )
    changing = {name: value for name, value in estimate.parameters.items() if name != PERSISTENT}
    weights, unseen = _in_time(estimate, changing, positions, 0.0)
    slopes = [
        (columns[..., study.design.names.index(each.column)] - each.centre) / each.scale
        for each in study.design.local_slopes
    ]
    lasting = np.stack(np.broadcast_arrays(np.zeros((1, steps)), np.ones(steps), *map(np.nan_to_num, slopes)), axis=1)
    of_changing = np.broadcast_to(weights, (len(lasting), *weights.shape))
    whole = np.block([[of_changing, of_changing], [lasting, np.zeros(lasting.shape)]])
    kept = steps * (1 + bool(share))
    return whole[..., :kept], (1 - share) * np.tile(unseen, (2, 2))[:kept, :kept]


def _in_time(estimate: Estimate, parameters: Parameters, positions: Floats, share: float) -> tuple[Floats, Floats]:
    """The same for the fields alone, of which a ``share`` is persistent."""
    study = estimate.study
    old = len(study.time.positions)
    if estimate.pairs is None:
        return np.zeros((old, len(positions))), np.zeros((len(positions),) * 2)
    axis = replace(study.time, positions=np.append(study.time.positions, positions))
    correlation = study.engine_size.invertible(axis).correlation(parameters)[0]
    cross = correlation[:old, old:]
    own = correlation[old:, old:]
    if share:
        cross = np.hstack([cross, cross - share])
        own = np.block([[own, own - share], [own - share, own - share]])
    weights = cho_solve(cho_factor(correlation[:old, :old] + _JITTER * np.eye(old), overwrite_a=True), cross)
    return weights, own - cross.T @ weights


def _spread(runner: Runner, estimate: Estimate, known: Floats, weights: Floats) -> Floats:
    """The posterior variance of ``x B``, (n, k), from the ``known`` one of each entry."""
    # This is the answer if the old times are independent, or if only one of them has weight.
    spread = (known[:, None] @ weights**2)[:, 0]
    sizes = np.abs(weights)
    if (mixed := (sizes.sum(axis=1) - sizes.max(axis=1) > _NO_WEIGHT).any(axis=0)).any():
        draws = make_draws(runner, estimate, min(runner.control.draws, _affordable(_VALUES, known.size)))
        own = [(block, of_rows(weights, draws.span(block))[..., mixed]) for block in draws.blocks]
        spread[:, mixed] *= np.concatenate(runner.map("forecast", _inflation, own, draws))
    return spread


def _inflation(item: tuple[int, Floats], draws: Draws) -> Floats:
    """What the correlation between old times multiplies that variance by. Most of the draws' error cancels in it."""
    block, weights = item
    deviations = draws.series(block)
    ratios = np.empty((len(deviations), weights.shape[2]))
    for region, single in enumerate(deviations):
        series = single.astype(float)
        own = weights[region % len(weights)]
        together = ((own.T @ series) ** 2).sum(axis=1)
        ratios[region] = together / np.maximum((series**2).sum(axis=1) @ own**2, 1e-300)
    return ratios
