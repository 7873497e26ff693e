"""One posterior with the means and variances of a mixture over the covariance parameters.

Its shapes and correlations are those at one typical value of the parameters. The way in which its means move with the
parameters becomes more directions of ``u``, so every result that carries beta's uncertainty carries theirs too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.covariance.parameters import declared, variances_among
from sdalgcp_dask.inference.exploration import NormalMixture, WeightedPoints
from sdalgcp_dask.inference.observations import Counts
from sdalgcp_dask.inference.persistence import part_means
from sdalgcp_dask.inference.propagation import Solution, Sweep
from sdalgcp_dask.inference.restricted import Restriction
from sdalgcp_dask.model.posterior import adjusted_cavity
from sdalgcp_dask.model.recording import posterior_record, reported_coefficients, with_field_parts
from sdalgcp_dask.model.study import SITE, Study
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_NO_WEIGHT = 1e-7
_MATCHING_STEPS = 4
_MEANS = ("trend", "explained", "field", "alpha", "beta", "shift", "baselines")
# Each mean, the array of its derivatives in u, and their sign.
_MOVED = (
    ("trend", "jacobian", 1),
    ("field", "loadings", -1),
    ("beta", "beta_root", 1),
    ("baselines", "baseline_root", 1),
)


def _moments(record: Record, prefix: str, sweep: Sweep) -> tuple[Floats, Floats]:
    """Of the Gaussian posterior of ``eta`` behind one of the record's cavities."""
    variance = record[f"{prefix}_variance"]
    stretch = record.arrays.get(f"{prefix}_stretch", 1.0)
    return record[f"{prefix}_mean"] + variance * sweep.alpha, stretch**2 * variance / (
        1 + variance * sweep.sites.precision
    )


def _coefficient_root(record: Record) -> Floats:
    return np.vstack([record[name] for name in ("beta_root", "baseline_root") if name in record.arrays])


def component_of(study: Study, solution: Solution) -> Record:
    """What a mixture needs of the posterior at one point."""
    sweep = solution.sweep
    restricted = Restriction.of(sweep) if study.options.confounding == "restricted" else None
    record = posterior_record(study, sweep, np.zeros(len(sweep.beta)) if restricted is None else restricted.shift)
    arrays = {name: record[name] for name in (*_MEANS, "cavity_mean", "cavity_variance") if name in record.arrays}
    arrays["eta"], arrays["eta_variance"] = _moments(record, "cavity_over_beta", sweep)
    arrays["adjusted_variance"] = _moments(record, adjusted_cavity(record), sweep)[1]
    arrays["log_mass"] = solution.tilted.log_mass
    arrays = {name: array.astype(np.float32) if array.ndim == 2 else array for name, array in arrays.items()}
    root = sweep.model.basis @ sweep.beta_root
    derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
    covariance = root @ root.T if restricted is None else restricted.covariance(root @ root.T)
    arrays |= {"reported_covariance": derivative @ covariance @ derivative.T, "root": _coefficient_root(record)}
    return Record(arrays | part_means(sweep))


class _Sums:
    """Weighted sums of one array over the points, about its first value so that variances do not cancel."""

    def __init__(self, origin: Floats, size: int) -> None:
        self._origin = origin.astype(float)
        self._first = np.zeros(origin.shape)
        self._second = np.zeros(origin.shape)
        self.slopes = np.zeros((*origin.shape, size))  # in the parameters' standard scores

    def add(self, values: Floats, weight: float, scores: Floats) -> None:
        change = np.subtract(values, self._origin, out=np.zeros(values.shape), where=np.isfinite(self._origin))
        self._first += weight * change
        self._second += weight * change**2
        self.slopes += change[..., None] * (weight * scores)

    @property
    def mean(self) -> Floats:
        return self._origin + self._first

    @property
    def variance(self) -> Floats:
        return np.maximum(self._second - self._first**2, 0)


@dataclass(frozen=True)
class Mixture:
    explored: WeightedPoints  # over the parameters that are free
    theta: Floats  # (k, all parameters)
    free: Bools
    tiles: list[tuple[Stage, int]]

    @cached_property
    def _used(self) -> np.ndarray:
        return np.flatnonzero(self.explored.weights > _NO_WEIGHT)

    @cached_property
    def weights(self) -> Floats:
        weights = self.explored.weights[self._used]
        return weights / weights.sum()

    @cached_property
    def _scores(self) -> Floats:
        """The points, with a weighted mean of zero and a covariance of the identity."""
        centred = self.explored.points[self._used] - self.weights @ self.explored.points[self._used]
        return centred @ _symmetric_root(np.linalg.pinv(centred.T * self.weights @ centred))

    def _components(self, names: list[str] | None = None) -> Iterator[Record]:
        return (stage.read(index, names) for stage, index in (self.tiles[place] for place in self._used))

    def typical(self, names: tuple[str, ...]) -> Floats:
        """The logs of each variance's mean, and of each range's geometric mean weighted by its fields' variance."""
        theta = self.theta[self._used]
        typical = np.log(self.weights @ np.exp(theta))
        for index, name in enumerate(names):
            if name not in variances_among(names):
                variance = np.exp(theta[:, np.isin(names, declared(name).range_of)]).sum(axis=1)
                typical[index] = np.average(theta[:, index], weights=self.weights * variance)
        return np.where(self.free, typical, theta[0])

    def coefficients(self) -> tuple[list[NormalMixture], Floats]:
        """Each reported coefficient's posterior, and the covariance of them all and the logs of the parameters."""
        means = []
        variances = []
        within: Floats = np.zeros(())
        for weight, each in zip(self.weights, self._components(["beta", "shift", "reported_covariance"]), strict=True):
            means.append(each["beta"] + each["shift"])
            variances.append(np.diag(each["reported_covariance"]))
            within = within + weight * each["reported_covariance"]
        centred = np.hstack([means, self.theta[self._used]])
        centred -= self.weights @ centred
        covariance = centred.T * self.weights @ centred
        covariance[: len(within), : len(within)] += within
        pairs = zip(np.transpose(means), np.sqrt(variances).T, strict=True)
        return [NormalMixture(self.weights, *pair) for pair in pairs], covariance

    def record(self, study: Study, typical: Record, sweep: Sweep) -> Record:
        """From the record and the sweep at the ``typical`` parameters."""
        sums = self._sums()
        arrays = typical.arrays | {name: sums[name].mean for name in _MEANS if name in sums}
        turn = self._turn(typical, sums)
        for mean, name, sign in _MOVED:
            if name in arrays:
                arrays[name] = np.concatenate([np.tensordot(typical[name], turn, 1), sign * sums[mean].slopes], axis=-1)
        if (expansion := sweep.model.predictor.expansion) is not None:
            arrays["inner_value"], arrays["inner_gradient"] = expansion.at(
                arrays["beta"][sweep.model.predictor.varying]
            )
        counts = study.fitted_counts(typical)
        mean = sums["eta"].mean
        cavity = typical["cavity_mean"], typical["cavity_variance"]
        marginals = {}
        for name, part in (("cavity_over_beta", "eta"), ("cavity_given_beta", "adjusted")):
            variance = sums[part].variance + sums[f"{part}_variance"].mean
            marginals |= _matched(counts, name, cavity, mean, variance)
        marginals |= self._left_out()
        dims = typical.dims | dict.fromkeys(marginals, SITE)
        record = with_field_parts(Record(arrays | marginals, typical.attrs, dims), sweep)
        for name in sums.keys() & {"persistent", "changing"}:
            record.arrays[f"{name}_variance"] += sums[name].variance
        if "persistent" in sums:
            record.arrays["persistent_mean"] = sums["persistent"].mean
        return record

    def _sums(self) -> dict[str, _Sums]:
        sums: dict[str, _Sums] = {}
        with_slopes = [mean for mean, _, _ in _MOVED]
        for weight, scores, each in zip(self.weights, self._scores, self._components(), strict=True):
            arrays = {
                name: each[name]
                for name in (*_MEANS, "eta", "eta_variance", "adjusted_variance")
                if name in each.arrays
            }
            arrays["adjusted"] = each["eta"] - each["explained"]
            arrays["covariance"] = each["root"] @ each["root"].T
            if "persistent_mean" in each.arrays:
                arrays["persistent"] = each["persistent_mean"]
                arrays["changing"] = each["field"] - each["persistent_mean"][:, None]
            for name, values in arrays.items():
                own = scores if name in with_slopes else scores[:0]
                if name not in sums:
                    sums[name] = _Sums(values, len(own))
                sums[name].add(values, weight, own)
        return sums

    def _turn(self, typical: Record, sums: dict[str, _Sums]) -> Floats:
        """The least change of beta's own directions that gives it the covariance that the new ones leave."""
        names = [name for name in ("beta", "baselines") if name in sums]
        values = np.array([np.concatenate([each[name] for name in names]) for each in self._components(names)])
        values = np.where(np.isfinite(values), values, 0)
        unexplained = values - self.weights @ values - self._scores @ np.vstack([sums[name].slopes for name in names]).T
        covariance = sums["covariance"].mean + unexplained.T * self.weights @ unexplained
        root = _coefficient_root(typical)
        sizes = np.linalg.norm(root, axis=1) + 1e-300
        inverse = np.linalg.pinv(root / sizes[:, None]) / sizes
        return _symmetric_root(inverse @ covariance @ inverse.T)

    def _left_out(self) -> dict[str, Floats]:
        """Each cavity under the weights that the points would have without its count."""
        names = ["log_mass", "cavity_mean", "cavity_variance"]
        least = np.inf
        for each in self._components(["log_mass"]):
            least = np.minimum(least, each["log_mass"])
        totals: Floats = np.zeros(())
        origin = None
        for weight, each in zip(self.weights, self._components(names), strict=True):
            origin = each["cavity_mean"].astype(float) if origin is None else origin
            change = each["cavity_mean"] - origin
            share = weight * np.exp(least - each["log_mass"].astype(float))
            totals = totals + share * np.stack([np.ones(change.shape), change, change**2 + each["cavity_variance"]])
        change, square = totals[1:] / totals[0]
        return {"cavity_mean": origin + change, "cavity_variance": np.maximum(square - change**2, 0)}


def _matched(
    counts: Counts, name: str, cavity: tuple[Floats, Floats], mean: Floats, variance: Floats
) -> dict[str, Floats]:
    """A cavity, starting from this one, and a stretch, that give the posterior these moments."""
    # The cavity carries as much of the variance as it can without growing far, since that keeps the count's skew right.
    widest = 4 * cavity[1] + variance
    for _ in range(_MATCHING_STEPS):
        sites = counts.tilt(*cavity).sites
        spread = np.minimum(variance / np.maximum(1 - sites.precision * variance, 1e-14), widest)
        cavity = mean - spread * sites.precision * (sites.location - mean), spread
    own = spread / (1 + spread * sites.precision)
    stretch = np.sqrt(np.divide(variance, own, out=np.ones(own.shape), where=own > 0))
    return {f"{name}_mean": cavity[0], f"{name}_variance": spread, f"{name}_stretch": stretch}


def _symmetric_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
