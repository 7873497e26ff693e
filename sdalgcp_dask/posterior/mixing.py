"""One posterior with the means and variances of a mixture over the covariance parameters.

Its correlations are those at one typical value of the parameters. The way in which its means move with the parameters
becomes more directions of ``u``, so every result that carries beta's uncertainty carries theirs too. A region's own
distribution is a mixture of a few parts, from the points of least variance to those of most.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.families.observations import Counts
from sdalgcp_dask.inference.exploration import NormalMixture, ParameterPosterior, WeightedPoints
from sdalgcp_dask.inference.field_parts import part_means
from sdalgcp_dask.inference.propagation import Solution, Sweep
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.pooling import matched_cavity
from sdalgcp_dask.posterior.recording import posterior_record, reported_coefficients, restriction_of, with_field_parts
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import declared, governed_by
from sdalgcp_dask.store.records import Record

Arrays = dict[str, Floats]
_NO_WEIGHT = 1e-7
_PART_ENDS = (0.15, 0.4, 0.7, 0.9)  # of the weight
_LIKE_SPREADS = 0.15  # the SD of the log of the cavities' variance, below which one part will do
_MEANS = ("trend", "lift", "explained", "field", "alpha", "cavity_mean", "beta", "shift", "baselines")
_MOMENTS = ("eta", "eta_variance", "adjusted", "adjusted_variance")
# Each mean, the array of its derivatives in u, and their sign.
_MOVED = {
    "trend": ("jacobian", 1),
    "field": ("loadings", -1),
    "lift": ("lift_slopes", 1),
    "beta": ("beta_root", 1),
    "baselines": ("baseline_root", 1),
}


@dataclass(frozen=True, eq=False)
class Solved:
    """What a mixture needs of the posterior at one value of the parameters."""

    log_marginal: float  # the likelihood with the coefficients integrated out, by Laplace's method
    sites: Arrays  # in single precision
    small: Arrays

    @classmethod
    def of(cls, study: Study, solution: Solution) -> "Solved":
        sweep = solution.sweep
        restricted = restriction_of(study, sweep)
        record = posterior_record(study, sweep, restricted)
        posterior = Posterior(record, sweep.model.parameters)
        kept = "trend", "lift", "explained", "field", "alpha", "cavity_mean", "cavity_variance"
        sites = {name: getattr(posterior, name) for name in kept}
        for name, cavity in (("eta", posterior.cavity(False)), ("adjusted", posterior.cavity(True))):
            variance = cavity.variance
            sites[f"{name}_variance"] = cavity.stretch**2 * variance / (1 + variance * sweep.sites.precision)
        if (persistent := part_means(sweep).get("persistent_mean")) is not None:
            sites["persistent"] = persistent
        root = sweep.model.basis @ sweep.beta_root
        derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
        covariance = root @ root.T if restricted is None else restricted.covariance(root @ root.T)
        small: Arrays = {"beta": posterior.beta, "shift": posterior.shift, "baselines": posterior.baselines}
        small["reported_covariance"] = derivative @ covariance @ derivative.T
        coefficient_root = _coefficient_root(posterior)
        small["covariance"] = coefficient_root @ coefficient_root.T
        small["level"] = _adjusted_level(study, posterior, sites["adjusted_variance"])
        small["spread"] = np.array(np.median(posterior.cavity_variance[sweep.precision > 0]))
        volume = np.log(np.diag(sweep.beta_root)[sweep.model.integrated :]).sum()
        return cls(solution.loglik + volume, {name: each.astype(np.float32) for name, each in sites.items()}, small)


def _adjusted_level(study: Study, posterior: Posterior, variance: Floats) -> Floats:
    """The log of the mean adjusted risk, over the cases that the covariates predict."""
    counts = study.totals()
    fitted = logsumexp((counts.log_exposure + posterior.latent() + variance / 2)[counts.seen])
    return np.array(fitted - logsumexp((counts.log_exposure + posterior.explained)[counts.seen]))


def _coefficient_root(posterior: Posterior) -> Floats:
    """Of the design's coefficients and then the baselines."""
    return np.vstack([posterior.beta_root, posterior.baseline_root])


class _Sums:
    """Weighted sums of one array over the points, about its first value so that variances do not cancel."""

    def __init__(self, origin: Floats, size: int = 0) -> None:
        self._origin = origin
        self._weight = 0.0
        self._first = np.zeros(origin.shape)
        self._second = np.zeros(origin.shape)
        self.slopes = np.zeros((*origin.shape, size))  # in the parameters' standard scores

    def add(self, values: Floats, weight: float, scores: Floats) -> None:
        change = np.subtract(values, self._origin, out=np.zeros(values.shape), where=np.isfinite(self._origin))
        self._weight += weight
        self._first += weight * change
        self._second += weight * change**2
        self.slopes += (weight * change)[..., None] * scores[: self.slopes.shape[-1]]

    @property
    def mean(self) -> Floats:
        return self._origin + self._first / self._weight

    @property
    def variance(self) -> Floats:
        return np.maximum(self._second / self._weight - (self._first / self._weight) ** 2, 0)


def _add(sums: dict[str, _Sums], arrays: Arrays, weight: float, scores: Floats) -> None:
    for name, values in arrays.items():
        if name not in sums:
            sums[name] = _Sums(values, len(scores) if name in _MOVED else 0)
        sums[name].add(values, weight, scores)


@dataclass(frozen=True)
class Mixture:
    """Only the points that have weight are kept."""

    parameters: ParameterPosterior
    logs: WeightedPoints  # of all parameters
    solved: list[Solved]

    @classmethod
    def of(cls, parameters: ParameterPosterior, logs: WeightedPoints, found: list[Solved | None]) -> "Mixture":
        used = {k: each for k, each in enumerate(found) if each is not None and logs.weights[k] > _NO_WEIGHT}
        weights = logs.weights[list(used)]
        return cls(parameters, WeightedPoints(logs.points[list(used)], weights / weights.sum()), list(used.values()))

    @property
    def free(self) -> Bools:
        return self.parameters.box.low < self.parameters.box.high

    @cached_property
    def small(self) -> list[Arrays]:
        return [each.small for each in self.solved]

    @cached_property
    def _scores(self) -> Floats:
        """The points, with a weighted mean of zero and a covariance of the identity."""
        centred = (self.logs.points - self.logs.weights @ self.logs.points)[:, self.free]
        return centred @ _symmetric_root(np.linalg.pinv(centred.T * self.logs.weights @ centred))

    @cached_property
    def _parts(self) -> Ints:
        """The part that each point belongs to."""
        spreads = np.log([each["spread"] + 1e-300 for each in self.small])
        if np.cov(spreads, aweights=self.logs.weights, ddof=0) < _LIKE_SPREADS**2:
            return np.zeros(len(spreads), int)
        order = np.argsort(spreads)
        middles = (np.cumsum(self.logs.weights[order]) - self.logs.weights[order] / 2)[np.argsort(order)]
        return np.unique(np.searchsorted(_PART_ENDS, middles), return_inverse=True)[1]

    def typical(self) -> Floats:
        """The logs of each variance's mean, and of each range's geometric mean weighted by its fields' variance."""
        names = self.parameters.box.names
        typical = np.log(self.logs.weights @ np.exp(self.logs.points))
        for index, name in enumerate(names):
            if declared(name).unit == "correlation":
                typical[index] = self.logs.mean[index]
            elif governed_by(name):
                variance = np.exp(self.logs.points[:, np.isin(names, governed_by(name))]).sum(axis=1)
                typical[index] = np.average(self.logs.points[:, index], weights=self.logs.weights * variance)
        return np.where(self.free, typical, self.logs.points[0])

    def coefficients(self) -> tuple[list[NormalMixture], Floats]:
        """Each reported coefficient's posterior, and the covariance of them all and the logs of the parameters."""
        means = np.array([each["beta"] + each["shift"] for each in self.small])
        within = np.array([each["reported_covariance"] for each in self.small])
        centred = np.hstack([means, self.logs.points])
        centred -= self.logs.weights @ centred
        covariance = centred.T * self.logs.weights @ centred
        covariance[: means.shape[1], : means.shape[1]] += np.tensordot(self.logs.weights, within, 1)
        pairs = zip(means.T, np.sqrt(np.diagonal(within, axis1=1, axis2=2)).T, strict=True)
        return [NormalMixture(self.logs.weights, *pair) for pair in pairs], covariance

    def record(self, study: Study, record: Record, sweep: Sweep) -> Record:
        """From the record and the sweep at the ``typical`` parameters."""
        sums, by_part = self._sums()
        typical = Posterior(record, sweep.model.parameters)
        arrays = record.arrays | {name: sums[name].mean for name in _MEANS if name in record.arrays}
        turn = self._turn(typical, sums)
        arrays["lift_slopes"] = np.zeros((*typical.lift.shape, len(turn)))
        for mean, (name, sign) in _MOVED.items():
            if name in arrays:
                arrays[name] = np.concatenate([np.tensordot(arrays[name], turn, 1), sign * sums[mean].slopes], axis=-1)
        predictor = sweep.model.predictor
        if predictor.expansion is not None:
            arrays["inner_value"], arrays["inner_gradient"] = predictor.expansion.at(arrays["beta"][predictor.varying])
        # The weights have seen each count, as a maximum has, so the leave-one-out scores of all fits can be compared.
        arrays["cavity_variance"] = sums["cavity_mean"].variance + sums["cavity_variance"].mean
        dims = dict(record.dims)
        counts = study.counts(typical)
        for prefix, quantity in (("cavity_over_beta", "eta"), ("cavity_given_beta", "adjusted")):
            names = [f"{prefix}_{kind}" for kind in ("mean", "variance", "stretch")]
            arrays |= dict(zip(names, _matched(counts, typical, sums, quantity, arrays["explained"]), strict=True))
            dims |= dict.fromkeys(names, SITE)
            if len(by_part) > 1:
                parts = [_matched(counts, typical, part, quantity, arrays["explained"]) for part in by_part]
                arrays[f"{prefix}_parts"] = np.array(parts, np.float32)
                arrays["part_weights"] = np.bincount(self._parts, self.logs.weights)
        record = with_field_parts(Record(arrays, record.attrs, dims), sweep)
        if "persistent" in sums:
            record.arrays["persistent_mean"] = sums["persistent"].mean
            record.arrays["persistent_variance"] += sums["persistent"].variance
            record.arrays["changing_variance"] += sums["changing"].variance
        return record

    def _sums(self) -> tuple[dict[str, _Sums], list[dict[str, _Sums]]]:
        """Over all points, and over each part's."""
        sums: dict[str, _Sums] = {}
        by_part: list[dict[str, _Sums]] = [{} for _ in range(self._parts.max() + 1)]
        # The field's level trades with the intercept from point to point, which is no doubt about any one region.
        levels = np.array([each["level"] for each in self.small])
        levels -= self.logs.weights @ levels
        for k, (weight, scores) in enumerate(zip(self.logs.weights, self._scores, strict=True)):
            arrays = {name: values.astype(float) for name, values in self.solved[k].sites.items()}
            arrays["eta"] = arrays["cavity_mean"] + arrays["cavity_variance"] * arrays["alpha"]
            arrays["adjusted"] = arrays["eta"] - arrays["explained"] - levels[k]
            if "persistent" in arrays:
                arrays["changing"] = arrays["field"] - arrays["persistent"][:, None]
            _add(sums, arrays | self.small[k], weight, scores)
            if len(by_part) > 1:
                _add(by_part[self._parts[k]], {name: arrays[name] for name in _MOMENTS}, weight, scores)
        return sums, by_part

    def _turn(self, typical: Posterior, sums: dict[str, _Sums]) -> Floats:
        """The least change of beta's own directions that gives it the covariance that the new ones leave."""
        names = "beta", "baselines"
        values = np.array([np.concatenate([each[name] for name in names]) for each in self.small])
        values = np.where(np.isfinite(values), values, 0)
        slopes = np.vstack([sums[name].slopes for name in names])
        unexplained = values - self.logs.weights @ values - self._scores @ slopes.T
        covariance = sums["covariance"].mean + unexplained.T * self.logs.weights @ unexplained
        root = _coefficient_root(typical)
        sizes = np.linalg.norm(root, axis=1)
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(root / sizes[:, None]) / sizes
        return _symmetric_root(inverse @ covariance @ inverse.T)


def _matched(
    counts: Counts, typical: Posterior, sums: dict[str, _Sums], quantity: str, explained: Floats
) -> list[Floats]:
    """A cavity's mean and variance, and a stretch, that give the posterior of ``quantity`` the moments in ``sums``."""
    mean = sums["eta"].mean
    if quantity == "adjusted":
        mean = np.where(np.isnan(explained), mean, sums["adjusted"].mean + explained)
    variance = sums[quantity].variance + sums[f"{quantity}_variance"].mean
    return matched_cavity(counts, mean, variance, typical.cavity_mean, typical.cavity_variance)


def _symmetric_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
