"""The posterior of the parts of a field: the persistent ``U``, the region effects ``u``, and the changing ``S``.

Given the sum ``U + S``, a region's ``U`` is its series times ``h``, plus a part that no data can see, where ``h`` is
the regression of ``U`` on that series. The effects split off the whole field in a like way. Only the spread of the
parts that the data can see needs draws.
"""

from typing import cast

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.solvers.engine import DRAWS_IN_BATCH, Conditioned, Covariance, Separable
from sdalgcp_dask.solvers.field_effects import EffectsGivenField
from sdalgcp_dask.solvers.folding import FoldedSites
from sdalgcp_dask.spec.components import PERSISTENT, Parameters, field_variance

_SEED = 20_190_918
_FEWEST_DRAWS = 64
_MOST_DRAWS = 1024
_VALUES = 1e7  # draws times sites


def split_field(sweep: Sweep, loadings: Floats | None = None) -> dict[str, Floats]:
    """The parts of the field, given beta. ``loadings`` (n, T, D) replaces the sweep's, for other directions of beta.

    With region effects: ``effect_mean`` and ``effect_variance`` (n,), and ``effect_loadings`` (n, D).
    With a persistent field: ``persistent_mean`` and ``persistent_variance`` (n,) of all that is constant in time, which
    includes any effects, and ``changing_variance`` (n, T) of the rest.
    """
    posterior = sweep.conditioned
    parameters = sweep.model.parameters
    effects = _Effects(posterior) if posterior.prior.regional else None
    constant = _Constant(posterior, parameters) if PERSISTENT in parameters else None
    count = int(np.clip(_VALUES / posterior.precision.size, _FEWEST_DRAWS, _MOST_DRAWS))
    for draws in posterior.seeded_draws(_SEED, count // DRAWS_IN_BATCH):
        in_effects = 0.0 if effects is None else effects.add(draws)
        if constant is not None:
            constant.add(draws, in_effects)
    parts = part_means(sweep)
    if effects is not None:
        parts |= effects.arrays(sweep.loadings if loadings is None else loadings)
    if constant is not None:
        parts |= constant.arrays(0.0 if effects is None else effects.unseen)
    return parts


def part_means(sweep: Sweep) -> dict[str, Floats]:
    """Only the ``effect_mean`` and ``persistent_mean`` of ``split_field``, which need no draws."""
    prior = sweep.conditioned.prior
    parameters = sweep.model.parameters
    means = {}
    if prior.regional:
        means["effect_mean"] = EffectsGivenField(cast(Separable, prior)).mean(sweep.field[..., None])[:, 0]
    if PERSISTENT in parameters:
        regression = _persistent_regression(prior, parameters)
        means["persistent_mean"] = sweep.field @ regression + (1 - regression.sum()) * means.get("effect_mean", 0.0)
    return means


def _persistent_regression(prior: Covariance, parameters: Parameters) -> Floats:
    """``h``, (T,)."""
    time = cast(Separable, prior).time
    return np.linalg.solve(time, np.full(len(time), parameters[PERSISTENT] / field_variance(parameters)))


class _Effects:
    """An effect's variance is its known variance given something else, plus the spread of its mean given that.

    Given the whole field, the known part is large where the counts say much. Given the rest of the field, it is large
    where they say little. The two estimates are weighted by their precision.
    """

    def __init__(self, posterior: Conditioned) -> None:
        self._given_field = EffectsGivenField(cast(Separable, posterior.prior))
        self._given_rest = FoldedSites(posterior.prior.regional, posterior.precision)
        self.unseen = self._given_field.variance
        self._rng = np.random.default_rng([_SEED, 1])
        self._squares = np.zeros((2, len(self.unseen)))
        self._count = 0

    def add(self, draws: Floats) -> Floats:
        """Returns the effects' mean (n, k) given each draw of the field (n, T, k)."""
        mean = self._given_field.mean(draws)
        effects = mean + self._given_field.deviations(self._rng, draws.shape[2])
        self._squares[0] += (mean**2).sum(axis=1)
        self._squares[1] += (self._given_rest.effects(draws - effects[:, None]) ** 2).sum(axis=(1, 2))
        self._count += draws.shape[2]
        return mean

    def arrays(self, loadings: Floats) -> dict[str, Floats]:
        spreads = self._squares / self._count
        estimates = np.stack([self.unseen, self._given_rest.conditional[:, 0]]) + spreads
        return {
            "effect_variance": np.average(estimates, axis=0, weights=spreads[::-1] ** 2 + 1e-300),
            "effect_loadings": self._given_field.mean(loadings),
        }


class _Constant:
    """The persistent field together with any region effects."""

    def __init__(self, posterior: Conditioned, parameters: Parameters) -> None:
        self._posterior = posterior
        share = parameters[PERSISTENT] / field_variance(parameters)
        self._regression = _persistent_regression(posterior.prior, parameters)
        self._left = 1 - self._regression.sum()  # the share of an effect that the regression misses
        self._unseen = posterior.prior.spatial_variance[:, 0] * max(share * self._left, 0)
        self._stays = np.zeros(len(self._unseen))
        self._whole = np.zeros(posterior.precision.shape)
        self._changing = np.zeros(posterior.precision.shape)
        self._count = 0

    def add(self, draws: Floats, in_effects: Floats | float) -> None:
        stays = self._regression @ draws + self._left * in_effects
        self._stays += (stays**2).sum(axis=1)
        self._whole += (draws**2).sum(axis=2)
        self._changing += ((draws - stays[:, None]) ** 2).sum(axis=2)
        self._count += draws.shape[2]

    def arrays(self, effect_unseen: Floats | float) -> dict[str, Floats]:
        unseen = self._unseen + self._left**2 * effect_unseen
        # The variance of the sum is known, and takes most of the draws' error out of the changing part's.
        changing = self._changing * (self._posterior.variance / np.maximum(self._whole, 1e-300))
        return {
            "persistent_variance": unseen + self._stays / self._count,
            "changing_variance": unseen[:, None] + changing,
        }
