"""The posterior at any places inside the regions. This is what a surface's tasks compute.

The counts fix each region's rate. The covariates and the kriged field only share it out: a place's mean is its region's
times their ratio there, over that ratio's mean in the region. So a surface adds up, on any grid.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families.links import LOG, Link
from sdalgcp_dask.families.marginals import Marginals
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.geometry.containment import owners
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.draws import Draws
from sdalgcp_dask.posterior.estimate import Estimate, summaries_of
from sdalgcp_dask.posterior.quantities import Ratio, quantities
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.targets.shapes import Nodes, Shape
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE
from sdalgcp_dask.solvers.local import AtPlaces, LocalField, OwnEffects
from sdalgcp_dask.spec.components import PHI, field_variance
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.stage import Stage

QUANTITIES: tuple[str, ...] = ("rate", "relative_risk", "adjusted_rr")
_VALUES_AT_ONCE = 8_000_000
_DRAWN_AT_ONCE = 32_000_000
_Arrays = TypeVar("_Arrays", Marginals, AtPlaces)


@dataclass(frozen=True)
class Interpolator:
    estimate: Estimate
    shape: Shape
    kriges: bool  # whether the field varies inside regions
    draws: Draws | None
    thresholds: tuple[float, ...]
    ratios: tuple[Ratio, ...]
    nugget: bool
    in_force: Stage | None  # the regions that make up the map at each time, if they change

    @property
    def layers(self) -> int:
        """A mean, an SD and two bounds for each quantity, then the two kinds of exceedance at each threshold."""
        return 4 * len(QUANTITIES) + 2 * len(self.thresholds)

    @property
    def _tau2(self) -> float:
        """The variance of the nugget that is shown."""
        return self.estimate.posterior.tau2 if self.nugget else 0.0

    @property
    def _link(self) -> Link:
        return self.estimate.study.family.link

    def at(self, x: Floats, y: Floats, dtype: type = np.float64) -> Floats:
        """(layers, T, k) at working coordinates, with NaN outside the regions."""
        owner, epoch = self._regions(x, y)
        out: Floats = np.full((self.layers, len(epoch), len(x)), np.nan, dtype)
        # Each place is computed once for each region that ever holds it.
        pairs = np.unique((owner * len(x) + np.arange(len(x)))[owner >= 0])
        all_regions, all_places = np.divmod(pairs, max(len(x), 1))
        for members in self._batches(all_regions):
            place = all_places[members]
            region = all_regions[members]
            layers = self._layers(x[place], y[place], region)
            holds = (owner[:, place] == region)[epoch]
            time, row = np.nonzero(holds)
            cells = time * len(x) + place[row]
            for index, layer in enumerate(layers):
                out[index].reshape(-1)[cells] = layer.T[holds]
        return out

    def _layers(self, x: Floats, y: Floats, region: Ints) -> list[Floats]:
        """Each (k, T)."""
        regions, owner = np.unique(region, return_inverse=True)
        log_exposure = self.estimate.study.data.strata.log_exposure[regions]
        ratios = [ratio.over(log_exposure) for ratio in self.ratios]
        shape = (*log_exposure.shape[:2], len(self.thresholds))
        # Each ratio's cuts come in turn, among those of its own source.
        cuts = [[np.zeros((*shape[:2], 0))], [np.zeros((*shape[:2], 0))]]
        spans = {}
        for ratio in ratios:
            own = cuts[ratio.of_adjusted]
            spans[ratio.name] = slice((len(own) - 1) * shape[2], len(own) * shape[2])
            own.append(np.broadcast_to(ratio.cuts(np.array(self.thresholds)), shape))
        found = self._marginals(x, y, region, *(np.concatenate(each, axis=2) for each in cuts))
        arrays = quantities(
            [ratio.at(np.broadcast_to(ratio.reference.rates, shape[:2])[owner]) for ratio in ratios],
            lambda adjusted: summaries_of(found[adjusted]),
            lambda ratio: found[ratio.of_adjusted].tails[..., spans[ratio.name]],
        )
        return [layer for array in arrays.values() for layer in np.moveaxis(np.atleast_3d(array), 2, 0)]

    def _regions(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Each place's region or -1 under each set of boundaries, (sets, k), and the set of each time."""
        polygons = self.estimate.study.polygons
        box = np.array([end.reduce(axis, initial=np.nan) for end in (np.fmin, np.fmax) for axis in (x, y)])
        near = polygons.touching(box)
        sets = np.ones((1, len(near)), bool)
        epoch = np.zeros(len(self.estimate.study.time.positions), int)
        if self.in_force is not None and len(near):
            sets, epoch = np.unique(self.in_force.shared()["in_force"][near].T > 0, axis=0, return_inverse=True)
        owner = np.full((len(sets), len(x)), -1)
        for row, chosen in zip(owner, sets, strict=True):
            if chosen.any():
                row[:] = np.append(near[chosen], -1)[owners(polygons.select(near[chosen]), x, y)]
        return owner, epoch.ravel()

    def _batches(self, region: Ints) -> Iterator[slice]:
        """Runs of places, whose regions are in ascending order, that fit in memory together with their nodes."""
        if not len(region):
            return
        _, times, free = self.estimate.posterior.loadings.shape
        room = max(_VALUES_AT_ONCE // (times * (free + 6)), 1)
        regions, first = np.unique(region, return_index=True)
        cost = np.ones(len(region))
        cost[first] += self.shape.node_counts(self.estimate.study.polygons.select(regions))
        starts = np.unique(np.cumsum(cost) // room, return_index=True)[1]
        yield from map(slice, starts, np.append(starts[1:], len(region)))

    def _marginals(
        self, x: Floats, y: Floats, region: Ints, cuts: Floats, adjusted_cuts: Floats
    ) -> tuple[Marginals, Marginals]:
        """Of the rate, and of the adjusted risk before it is centred. The cuts are by region, in ascending order."""
        regions, owner = np.unique(region, return_inverse=True)
        own_rate = self._of_regions(regions, False, cuts)
        own_adjusted = self._of_regions(regions, True, adjusted_cuts)
        if not self.kriges:
            adjusted = _rows_of(own_adjusted, owner)
            if not self.shape.varies:
                return _rows_of(own_rate, owner), adjusted
        of_rate, of_adjusted = self._missing_variances(regions, own_rate, own_adjusted)
        if np.isfinite(self._link.highest):
            field, log_average, rate = self._bounded(x, y, region, own_rate.mean, of_rate, cuts[owner])
            return rate, self._adjusted(
                field, own_adjusted.mean[owner], log_average[owner], of_adjusted[owner], adjusted_cuts[owner]
            )
        field, log_average, log_mass = self._field_and_average(x, y, region, regions)
        effects = self.shape.effects(x, y, region)
        contrast = np.stack([each.contrast for each in effects], axis=1)
        log_ratio = np.column_stack([each.log_ratio for each in effects])
        with np.errstate(divide="ignore"):
            log_mean = (np.log(own_rate.mean) - log_average)[owner] + log_ratio + _log_mean(field)
        slopes = self._slopes(field, regions, owner) + contrast @ self.shape.inner.root
        variance = field.variance + (slopes**2).sum(axis=2) + np.column_stack([each.noise for each in effects])
        variance = np.clip(variance + of_rate[owner], 0, WIDEST_VARIANCE)
        rate = _gaussian(log_mean - variance / 2, variance, cuts[owner])
        if self.kriges:
            # Restricted regression gives part of the field to the covariates.
            given = contrast @ self.estimate.posterior.shift[self.estimate.study.design.varying]
            log_average = (log_average - log_mass)[owner] + given
            adjusted = self._adjusted(
                field, own_adjusted.mean[owner], log_average, of_adjusted[owner], adjusted_cuts[owner]
            )
        return rate, adjusted

    def _missing_variances(self, regions: Ints, rate: Marginals, adjusted: Marginals) -> tuple[Floats, Floats]:
        """What these marginals of the regions have, and their Gaussian posteriors at the typical parameters lack."""
        if self.estimate.study.spec.priors is None:
            return np.zeros(rate.mean.shape), np.zeros(rate.mean.shape)
        own = self._with_nugget(self._mean_field(regions), regions)
        over_beta = (self._slopes(own, regions, np.arange(len(regions))) ** 2).sum(axis=2)
        bounds = self._link.from_log(rate.log_quantiles)
        with np.errstate(invalid="ignore"):
            whole = [(np.diff(each)[..., 0] / (2 * Z95)) ** 2 for each in (bounds, adjusted.log_quantiles)]
        missing = whole[0] - np.minimum(own.variance + over_beta, WIDEST_VARIANCE), whole[1] - own.variance
        return np.where(np.isfinite(missing[0]), missing[0], 0), np.where(np.isfinite(missing[1]), missing[1], 0)

    def _adjusted(
        self, field: AtPlaces, own_mean: Floats, log_average: Floats, missing: Floats, cuts: Floats
    ) -> Marginals:
        """The field's exponential, scaled from its average over each place's region to that region's own mean."""
        variance = np.clip(field.variance + missing, 0, WIDEST_VARIANCE)
        with np.errstate(divide="ignore"):
            log_mean = np.log(own_mean) + _log_mean(field) - log_average
        return _gaussian(log_mean - variance / 2, variance, cuts)

    def _slopes(self, field: AtPlaces, regions: Ints, owner: Ints) -> Floats:
        """How the latent value at each place moves with the posterior's directions, through its region's terms."""
        posterior = self.estimate.posterior
        passed = 1 - self._tau2 * posterior.precision[regions]
        loadings = posterior.loadings[regions]
        slopes = (passed[..., None] * (posterior.jacobian[regions] - loadings) + loadings)[owner] - field.loadings
        return slopes @ self.estimate.empty_levels().narrowing

    def _bounded(
        self, x: Floats, y: Floats, region: Ints, own_mean: Floats, missing: Floats, cuts: Floats
    ) -> tuple[AtPlaces, Floats, Marginals]:
        """The field, its regions' log mean exponentials, and rates that have a ceiling, and so cannot be scaled."""
        link = self._link
        regions = np.unique(region)
        nodes = self.shape.nodes(regions)
        owner = np.searchsorted(regions, np.append(region, nodes.region))
        field = self._field(np.append(x, nodes.x), np.append(y, nodes.y), regions[owner])
        variance = field.variance + (self._slopes(field, regions, owner) ** 2).sum(axis=2)
        variance = np.clip(variance + missing[owner], 0, WIDEST_VARIANCE)
        count = len(x)
        shift = link.matching_shift(field.mean[count:], variance[count:], nodes.mass, owner[count:], own_mean)
        here = _rows_of(field, slice(count))
        probability = _gaussian(here.mean + shift[owner[:count]], variance[:count], cuts, link)
        return here, self._log_average(_log_mean(field)[count:], nodes, regions), probability

    def _of_regions(self, regions: Ints, adjusted: bool, thresholds: Floats) -> Marginals:
        """What the places of each region average to."""
        estimate = self.estimate
        if self._tau2 == estimate.posterior.tau2:
            return estimate.marginals(regions, adjusted, INTERVAL, thresholds)
        posterior = estimate.posterior
        if adjusted:
            mean = (posterior.field[regions] + posterior.trend[regions]) - posterior.explained[regions]
            return _gaussian(mean, posterior.field_variance[regions], thresholds)
        mean, variance = estimate.empty_levels().log_rate(posterior, regions)
        mean = np.where(estimate.study.data.known[regions], mean, np.nan)
        return _gaussian(mean, variance, thresholds, self._link)

    def _field_and_average(self, x: Floats, y: Floats, region: Ints, regions: Ints) -> tuple[AtPlaces, Floats, Floats]:
        """The field at the places, and each region's log mean of the covariates' ratio, with and without it."""
        if not self.kriges and not self.shape.inner.vague:
            # The covariates' ratio averages 1 at the estimates, so the cells need not be read.
            own = self._field(x[:0], y[:0], regions)
            return _rows_of(own, np.searchsorted(regions, region)), _log_mean(own), np.zeros(own.mean.shape)
        nodes = self.shape.nodes(regions)
        # One call, since places and nodes share the covariances of their blocks.
        field = self._field(np.append(x, nodes.x), np.append(y, nodes.y), np.append(region, nodes.region))
        logs = _log_mean(field)[len(x) :]
        averages = (self._log_average(each, nodes, regions) for each in (logs, np.zeros(logs.shape)))
        return _rows_of(field, slice(len(x))), next(averages), next(averages)

    def _log_average(self, logs: Floats, nodes: Nodes, regions: Ints) -> Floats:
        """The log of each region's sum of ``mass * exp(logs)`` over its nodes."""
        owner = np.searchsorted(regions, nodes.region)
        level = self.estimate.posterior.field[regions]
        average = np.zeros(level.shape)
        np.add.at(average, owner, nodes.mass * np.exp(logs - level[owner]))
        return level + np.log(average)

    def _field(self, x: Floats, y: Floats, region: Ints) -> AtPlaces:
        """The field, with the region's nugget if that is shown. Without kriging, the places do not matter."""
        field = self._local_field().at(x, y, region) if self.kriges else self._mean_field(region)
        return self._with_nugget(field, region)

    def _mean_field(self, region: Ints) -> AtPlaces:
        posterior = self.estimate.posterior
        variance = posterior.field_variance[region]
        return AtPlaces(posterior.field[region], variance, posterior.loadings[region], variance)

    def _with_nugget(self, field: AtPlaces, region: Ints) -> AtPlaces:
        if not self._tau2:
            return field
        posterior = self.estimate.posterior
        own_variance = posterior.field_variance[region]
        # Given the region's count, the nugget takes up this share of any change in the region's field.
        taken = self._tau2 * posterior.precision[region]
        variance = field.variance - 2 * taken * field.with_region + taken**2 * own_variance
        variance = np.maximum(variance, 0) + self._tau2 * (1 - taken)
        mean = field.mean + self._tau2 * posterior.alpha[region]
        return AtPlaces(mean, variance, field.loadings, field.with_region)

    def _local_field(self) -> LocalField:
        estimate = self.estimate

        def build() -> LocalField:
            assert estimate.pairs is not None
            posterior = estimate.posterior
            polygons = estimate.study.polygons
            kappa = estimate.study.spec.kappa
            return LocalField(
                estimate.pairs.points.table(),
                polygons.space,
                polygons.extent(),
                field_variance(estimate.parameters),
                estimate.parameters[PHI],
                kappa,
                posterior.field,
                posterior.field_variance,
                posterior.precision,
                posterior.loadings,
                48 if kappa <= 0.5 else 64,
                None if self.draws is None else partial(_products, self.draws),
                _own_effects(self.draws),
            )

        return cached(("field", estimate.stage, self.draws and (self.draws.stage, self.draws.count)), build)


def stands_in_for_noise(study: Study, parameters: Mapping[str, float]) -> bool:
    """Whether the field's variation inside regions is only an artefact of fitting independent noise with it.

    The region means of a field of short range are nearly independent, whatever that range is. Its variance inside a
    region then follows from the Matern form alone, and grows without limit as the range shrinks.
    """
    if PHI not in parameters:
        return False
    reach = parameters[PHI] / np.sqrt(study.polygons.median_area)
    return bool(reach < 0.5 or (reach < 1 and field_variance(parameters) > 1))


def _products(draws: Draws, regions: Ints) -> Floats:
    """The sums of products of some regions' draws at each time, (T, m, m). Neighbouring chunks share them."""

    def build() -> Floats:
        times = len(draws.estimate.study.time.positions)
        block, within = np.divmod(regions, draws.block_size)
        step = max(_DRAWN_AT_ONCE // (len(regions) * draws.count), 1)
        products = np.empty((times, len(regions), len(regions)), np.float32)
        for start in range(0, times, step):
            when = slice(start, start + step)
            parts = [draws.deviations(each)[within[block == each], when] for each in np.unique(block).tolist()]
            values = np.concatenate(parts).transpose(1, 0, 2)
            products[when] = values @ values.transpose(0, 2, 1)
        return products

    return cached(("products", draws.estimate.stage, draws.stage, draws.count, regions.tobytes()), build)


def _log_mean(field: AtPlaces) -> Floats:
    return field.mean + np.minimum(field.variance, WIDEST_VARIANCE) / 2


def _gaussian(mean: Floats, variance: Floats, thresholds: Floats, link: Link = LOG) -> Marginals:
    """Of the rate or ratio whose link has this mean and variance."""
    with np.errstate(divide="ignore"):
        cuts = np.broadcast_to(np.log(thresholds), (*mean.shape, thresholds.shape[-1]))
    return link.marginals(mean, np.minimum(variance, WIDEST_VARIANCE), INTERVAL, cuts)


def _rows_of(arrays: _Arrays, rows: Ints | slice) -> _Arrays:
    return type(arrays)(*(array[rows] for array in vars(arrays).values()))


def _own_effects(draws: Draws | None) -> OwnEffects | None:
    if draws is None or not draws.estimate.posterior.has_effects:
        return None
    posterior = draws.estimate.posterior
    mean, _, loadings = posterior.series()
    unkriged = posterior.unkriged(posterior.field, mean), posterior.unkriged(posterior.loadings, loadings)
    return OwnEffects(*unkriged, draws.count, partial(_effect_products, draws))


def _effect_products(draws: Draws, regions: Ints) -> Floats:
    def build() -> Floats:
        block, within = np.divmod(regions, draws.block_size)
        members = {each: within[block == each] for each in np.unique(block).tolist()}
        field, series = (
            np.concatenate([read(each)[rows] for each, rows in members.items()])
            for read in (draws.deviations, draws.series)
        )
        effects = draws.estimate.posterior.unkriged(field, series).transpose(1, 2, 0)
        return np.stack(np.broadcast_arrays(field.transpose(1, 0, 2) @ effects, effects.transpose(0, 2, 1) @ effects))

    return cached(("effect products", draws.estimate.stage, draws.stage, draws.count, regions.tobytes()), build)
