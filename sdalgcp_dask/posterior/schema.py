"""The posterior as it is stored. This is the only reader of its arrays.

Beta is ``beta + beta_root u``, where ``u`` has D standard normal directions. With strata ``u`` is longer than beta,
since it also moves their baselines, and ``eta`` is the link of the crude rate. With priors, each free parameter adds a
direction, and the moments are those of the mixture. Maximum likelihood is a mixture of one.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.posterior.data import StratumData
from sdalgcp_dask.spec.components import PERSISTENT, REGIONAL, TAU2, Parameters, dispersion_among, field_variance
from sdalgcp_dask.store.records import Record, Stored

EVERY: slice = slice(None)


@dataclass(frozen=True)
class Cavity:
    """Each ``eta`` (n, T) without its own count. ``stretch`` multiplies the SD of the posterior that it gives."""

    mean: Floats
    variance: Floats
    stretch: Floats

    def __getitem__(self, rows: slice | Ints) -> "Cavity":
        return Cavity(*(np.asarray(array[rows], float) for array in (self.mean, self.variance, self.stretch)))


@dataclass(frozen=True)
class Posterior:
    """Arrays are (n, T) unless they say otherwise."""

    record: Record
    parameters: Parameters  # the values at which its correlations hold

    trend = Stored()  # the covariates' term, and the lift
    explained = Stored()  # that term alone, after any restriction
    field = Stored()  # the mean of the fields and of any region effects
    field_variance = Stored()  # given beta
    precision = Stored()  # with which each count sees the field
    alpha = Stored()
    one_draw = Stored()  # of eta without the nugget, for the checks
    cavity_mean = Stored()  # at the estimated coefficients
    cavity_variance = Stored()
    beta = Stored()  # (p,)
    beta_root = Stored()  # (p, D)
    shift = Stored()  # (p,): what restricted regression adds to beta
    jacobian = Stored()  # (n, T, D): the slopes of the trend in u
    loadings = Stored()  # (n, T, D): minus those of the field
    lift = Stored(otherwise=lambda self: np.zeros((len(self.trend), 1)))  # (n, 1): the trend's part that is unexplained
    lift_slopes = Stored(otherwise=lambda self: np.zeros(()))  # (n, 1, D), in a mixture
    # The log-sum-exp over a region's cells (n, 1 or T), and its derivatives in the coefficients that vary there.
    inner_value = Stored()
    inner_gradient = Stored()
    inner_hessian = Stored()
    # The log baselines (S,), their slopes in u (S, D), and each stratum's eta less its site's (n, T, S).
    baselines = Stored(otherwise=lambda self: np.zeros(1))
    baseline_root = Stored(otherwise=lambda self: np.zeros((1, self.directions)))
    stratum_offsets = Stored(otherwise=lambda self: np.broadcast_to(0.0, (*self.trend.shape, 1)))
    # With a persistent field: all that is constant in time (n,), and the variance of the rest.
    persistent_mean = Stored()
    persistent_variance = Stored()
    changing_variance = Stored()
    # The effects of regions, (n,) and (n, D).
    effect_mean = Stored()
    effect_variance = Stored()
    effect_loadings = Stored()
    # With a map for each level: the part (n, T, levels) that those have in the strata's offsets.
    departures = Stored(otherwise=lambda self: np.zeros((1, 1, 1)))
    part_weights = Stored(otherwise=lambda self: np.ones(1))  # of the cavities that ``parts`` gives

    @property
    def tau2(self) -> float:
        return self.parameters.get(TAU2, 0.0)

    @property
    def dispersion(self) -> float:
        return dispersion_among(self.parameters)

    @property
    def persistent_share(self) -> float:
        """Of the fields' variance."""
        return self.parameters.get(PERSISTENT, 0.0) / (field_variance(self.parameters) or 1.0)

    @property
    def has_effects(self) -> bool:
        return REGIONAL in self.parameters

    @property
    def integrated(self) -> int | None:
        """The number of leading directions that are penalised, unless they are those of the study's own design."""
        return self.record.attrs.get("integrated")

    @property
    def changing_mean(self) -> Floats:
        return self.field - self.persistent_mean[:, None]

    @property
    def noise(self) -> Floats | float:
        """The variance of any nugget that is a part of the field, at a later time."""
        return 0.0

    @property
    def unseen_scale(self) -> Floats | float:
        """What a region's mix of levels multiplies the variance of its changing field by, at a later time."""
        return 1.0

    def with_arrays(
        self, arrays: Mapping[str, Floats], dims: tuple[str, ...] = (), without: Collection[str] = ()
    ) -> Self:
        """``dims`` are those of the new arrays that have as many."""
        record = self.record
        kept = {name: each for name, each in record.arrays.items() if name not in without} | dict(arrays)
        named = {
            name: dims for name, each in arrays.items() if each.ndim == len(dims) and each.shape == self.field.shape
        }
        return replace(
            self, record=Record(kept, record.attrs, {k: v for k, v in (record.dims | named).items() if k in kept})
        )

    def unkriged(self, field: Floats, series: Floats) -> Floats:
        """The part (n, 1 or T, ...) of a field that is constant inside each region, from it and its ``series``."""
        return series[:, -1:]

    def offset_slopes(self, strata: StratumData, contrast: Floats, rows: slice | Ints = EVERY) -> Floats:
        """The slopes in u of the strata's offsets, summed with a ``contrast`` (regions, T, S) that adds up to zero."""
        terms = np.einsum("nts,ntsr->ntr", contrast, strata.columns[rows])
        return contrast @ self.baseline_root + terms @ self.beta_root[strata.terms]

    def series(self) -> list[Floats]:
        """The field's mean, variance and loadings. A region's own effect, if any, follows its times as one more."""
        arrays = [self.field, self.field_variance, self.loadings]
        if not self.has_effects:
            return arrays
        effects = self.effect_mean, self.effect_variance, self.effect_loadings
        return [np.concatenate([each, own[:, None]], axis=1) for each, own in zip(arrays, effects, strict=True)]

    @property
    def directions(self) -> int:
        return self.beta_root.shape[1]

    def cavity(self, adjusted: bool) -> Cavity:
        """That of the rate, over beta's uncertainty, or that of the adjusted risk, given beta."""
        arrays = self.record.arrays
        prefix = self._prefix(adjusted)
        mean = arrays[f"{prefix}_mean"]
        return Cavity(
            mean, arrays[f"{prefix}_variance"], arrays.get(f"{prefix}_stretch", np.broadcast_to(1.0, mean.shape))
        )

    def parts(self, adjusted: bool) -> list[Cavity]:
        """The same as a mixture, from the parameters' values of least variance to those of most."""
        stacked = self.record.arrays.get(f"{self._prefix(adjusted)}_parts")
        return [self.cavity(adjusted)] if stacked is None else [Cavity(*part) for part in stacked]

    def _prefix(self, adjusted: bool) -> str:
        if not adjusted:
            return "cavity_over_beta"
        return "cavity_given_beta" if "cavity_given_beta_mean" in self.record.arrays else "cavity"

    def passed(self, rows: slice | Ints = EVERY) -> Floats:
        """The share of a change in the field that reaches ``eta``. Given the count, the nugget takes up the rest."""
        return 1 - self.tau2 * self.precision[rows]

    def latent(self, rows: slice | Ints = EVERY) -> Floats:
        """The mean of ``eta``."""
        return self.trend[rows] + self.field[rows] + self.tau2 * self.alpha[rows]

    def latent_slopes(self, rows: slice | Ints = EVERY) -> Floats:
        """Its derivatives (regions, T, D) in u."""
        return self.passed(rows)[..., None] * (self.jacobian[rows] - self.loadings[rows])


class JointPosterior(Posterior):
    """One outcome's, in a joint model. Its ``field`` holds all the terms that the solver takes.

    Each level has entries for that field at each time, and then for its series: the changing field at each time, the
    persistent field, all that is constant in time, and each local slope. The levels' weights make one map of them.
    """

    level_mean = Stored()  # (n, entries, levels)
    level_covariance = Stored()  # (n, entries, levels, levels)
    level_loadings = Stored()  # (n, entries, levels, D)
    level_lift = Stored()  # (n, 1, levels)
    level_noise = Stored()  # (levels, levels)
    level_changing = Stored()  # (levels, levels): of the changing field, over its variance in ``parameters``
    level_weights = Stored(otherwise=lambda self: np.ones((*self.field.shape, 1)))  # (n, T, levels)
    later_weights = Stored(otherwise=lambda self: self.level_weights[:, -1:])  # (n, 1, levels): those of the series

    @property
    def levels(self) -> list[Floats]:
        return [self.level_mean, self.level_covariance, self.level_loadings]

    @staticmethod
    def weighted(levels: Sequence[Floats], weights: Floats) -> list[Floats]:
        """The mean, variance and loadings of the levels' sum."""
        mean, covariance, loadings = levels
        row = weights[..., None, :]
        variance = (row @ covariance @ weights[..., None])[..., 0, 0]
        return [(weights * mean).sum(axis=-1), np.maximum(variance, 0), (row @ loadings)[..., 0, :]]

    @cached_property
    def _series(self) -> list[Floats]:
        return self.weighted([each[:, self.field.shape[1] :] for each in self.levels], self.later_weights)

    def series(self) -> list[Floats]:
        return self._series

    def unkriged(self, field: Floats, series: Floats) -> Floats:
        times = field.shape[1]
        return field - series[:, :times] - series[:, [times]]

    @property
    def has_effects(self) -> bool:
        return True

    @property
    def noise(self) -> Floats:
        return (self.later_weights @ self.level_noise * self.later_weights).sum(axis=2)

    @property
    def unseen_scale(self) -> Floats:
        return (self.later_weights @ self.level_changing * self.later_weights).sum(axis=2)

    @property
    def changing_mean(self) -> Floats:
        return self._series[0][:, : self.field.shape[1]]

    changing_variance = Stored(otherwise=lambda self: self._series[1][:, : self.field.shape[1]])
    persistent_mean = Stored(otherwise=lambda self: self._series[0][:, self.field.shape[1] + 1])
    persistent_variance = Stored(otherwise=lambda self: self._series[1][:, self.field.shape[1] + 1])
