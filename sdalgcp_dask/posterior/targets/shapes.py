"""How covariates shape the rate inside a region, and the nodes over which a surface is averaged there."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.geometry.pieces import cut_to_counts, target_counts, true_areas
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.vagueness import InnerEffects
from sdalgcp_dask.spec.components import PHI, field_variance
from sdalgcp_dask.stages.design.passes import select
from sdalgcp_dask.stages.layers.values import Readings, Sources
from sdalgcp_dask.store.cache import cached

_FEWEST_NODES = 20
_MOST_NODES = 300
_NODES_FOR_ROUGHNESS = 120  # in a region as wide as phi, under a field of variance 1


@dataclass(frozen=True)
class Effect:
    """The covariates at k places, against their regions, at one time."""

    contrast: Floats  # (k, q): the design's varying columns less their mean over the region's cases
    log_ratio: Floats  # (k,): of the rate to its mean over the region
    noise: Floats  # (k,): the variance that kriged covariates add to the log rate


@dataclass(frozen=True)
class Nodes:
    """A region's mean of ``covariates' ratio times f`` is the sum of ``mass f`` over its nodes."""

    region: Ints
    x: Floats
    y: Floats
    mass: Floats  # (k, U), where U is 1 unless the ratio changes over time


@dataclass(frozen=True)
class _Bins:
    """Sums over the pieces of raster cells in each square of a region's own grid."""

    keys: Ints  # (k, 3): the region, and the square's column and row
    sums: Floats  # (k, 4 + U): pieces, weight, the two moments of all the mass, and the mass at each time


def _groups(keys: Ints) -> tuple[Ints, Ints]:
    """The order that sorts the rows, and where each run of equal rows starts in it."""
    order = np.lexsort(keys.T[::-1])
    is_first = np.ones(len(keys), bool)
    is_first[1:] = np.diff(keys[order], axis=0).any(axis=1)
    return order, np.flatnonzero(is_first)


@dataclass(frozen=True)
class Shape:
    estimate: Estimate
    inner: InnerEffects

    @property
    def varies(self) -> bool:
        return len(self.inner.beta) > 0

    @property
    def times(self) -> int:
        terms = self.estimate.study.terms
        return terms.times if terms is not None and (self.varies or terms.covariates.sources.people) else 1

    def effects(self, x: Floats, y: Floats, region: Ints) -> list[Effect]:
        """At each of the U times."""
        terms = self.estimate.study.terms
        reader = (terms.covariates.sources if terms is not None and self.varies else Sources()).reader(x, y)
        return [self._effect(reader.at(time), region, time) for time in range(self.times)]

    def _effect(self, readings: Readings, region: Ints, time: int) -> Effect:
        study = self.estimate.study
        zeros = np.zeros(len(region))
        if study.terms is None or not self.varies:
            return Effect(np.zeros((len(region), 0)), zeros, zeros)
        posterior = self.estimate.posterior
        rows, errors = study.terms.rows(readings, region, time)
        centre = posterior.inner_gradient[region, time]
        contrast = np.where(np.isinf(rows.T), np.nan, rows.T) - centre
        noise = sum((np.nan_to_num(self.inner.beta @ error) ** 2 for error in errors), zeros)
        at_centre = centre @ posterior.beta[study.design.varying] - posterior.inner_value[region, time]
        log_ratio = at_centre + contrast @ self.inner.beta + noise / 2
        # A missing cell gets the mean of its region's other cells, as it does in the fit.
        missing = np.any([np.isnan(values) for values in readings[0].values()], axis=0)
        contrast[missing] = 0
        log_ratio[missing] = 0
        return Effect(contrast, log_ratio, noise)

    def nodes(self, regions: Ints) -> Nodes:
        """For regions in ascending order. A region's nodes do not depend on which others are asked for."""
        terms = self.estimate.study.terms
        if terms is None:
            return self._even_nodes(regions, np.ones((len(regions), 1)))
        bins = self._bins(regions)
        owner = np.searchsorted(regions, bins.keys[:, 0])
        totals = np.zeros((len(regions), bins.sums.shape[1]))
        np.add.at(totals, owner, bins.sums)
        pieces = totals[:, 0]
        weight = totals[:, 1:2]
        means = np.divide(totals[:, 4:], weight, out=np.ones_like(totals[:, 4:]), where=weight > 0)
        # A coarse raster's few cells cannot follow the field. With a population, they have been cut finely enough.
        coarse = pieces == 0
        if terms.covariates.sources.population is None:
            coarse = pieces < 2 * self.node_counts(self.estimate.study.polygons.select(regions))
        mass = bins.sums[:, 4:].sum(axis=1)
        kept = ~coarse[owner] & (mass > 0)
        sums = bins.sums[kept]
        x, y = sums[:, 2:4].T / mass[kept]
        parts = [Nodes(bins.keys[kept, 0], x, y, sums[:, 4:] / weight[owner[kept]])]
        if coarse.any():
            parts.append(self._even_nodes(regions[coarse], means[coarse]))
        return Nodes(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))

    def node_counts(self, rings: Rings) -> Floats:
        study = self.estimate.study
        parameters = self.estimate.parameters
        areas = true_areas(rings, study.polygons.space)
        roughness = np.sqrt(field_variance(parameters) * areas) / parameters.get(PHI, 1.0)
        counts = np.clip(_NODES_FOR_ROUGHNESS * roughness, _FEWEST_NODES, _MOST_NODES)
        # The kriged field has a cusp at each integration point, so the nodes keep off their grid.
        own = target_counts(areas, study.polygons.median_area, study.points_per_region)
        return np.round(np.where(np.abs(np.log(counts / own)) < 0.4, 1.6 * own, counts))

    def _even_nodes(self, regions: Ints, means: Floats) -> Nodes:
        """Nodes on a grid, whose masses add up to each region's known mean of the covariates' ratio."""
        polygons = self.estimate.study.polygons
        rings = polygons.select(regions)
        pieces = cut_to_counts(rings, polygons.space, self.node_counts(rings))
        owner = np.repeat(np.arange(len(regions)), pieces.counts)
        log_ratio = np.column_stack([each.log_ratio for each in self.effects(pieces.x, pieces.y, regions[owner])])
        mass = pieces.weight[:, None] * np.exp(np.clip(np.nan_to_num(log_ratio), -300, 300))
        totals = np.add.reduceat(mass, np.cumsum(pieces.counts) - pieces.counts)
        return Nodes(regions[owner], pieces.x, pieces.y, mass * (means / totals)[owner])

    def _bins(self, regions: Ints) -> _Bins:
        terms = self.estimate.study.terms
        assert terms is not None
        cells = terms.covariates.cells
        runs = np.split(regions, np.flatnonzero(np.diff(regions) > 1) + 1)
        tiles = {tile for run in runs for tile in cells.tiles_of(slice(int(run[0]), int(run[-1]) + 1))}
        keys: list[Ints] = [np.zeros((0, 3), np.int64)]
        sums: list[Floats] = [np.zeros((0, 4 + self.times))]
        for tile in sorted(tiles):
            bins = cached(("bins", self.estimate.stage, tile), partial(self._bin_cells, tile))
            wanted = np.isin(bins.keys[:, 0], regions)
            keys.append(bins.keys[wanted])
            sums.append(bins.sums[wanted])
        joined = np.concatenate(keys)
        order, starts = _groups(joined)
        return _Bins(joined[order[starts]], np.add.reduceat(np.concatenate(sums)[order], starts))

    def _bin_cells(self, index: int) -> _Bins:
        study = self.estimate.study
        assert study.terms is not None
        covariates = study.terms.covariates
        tile = covariates.cells.tile(index)
        weight = covariates.weight(tile)
        if not (used := weight > 0).any():
            return _Bins(np.zeros((0, 3), np.int64), np.zeros((0, 4 + self.times)))
        weight = weight[used]
        owner = np.repeat(np.arange(len(tile.regions)), np.diff(tile.offsets))[used]
        region = tile.regions[owner]
        reader = covariates.reader(index, tile)
        places = np.column_stack(tile.places)[used]
        rings = study.polygons.select(tile.regions)
        step = np.sqrt(np.abs(rings.signed_areas) / self.node_counts(rings))
        square = (places - rings.bounds[owner, :2]) / step[owner, None]
        # The odd offset keeps the squares' edges off the centres of regular cells.
        keys = np.column_stack([region, np.floor(square + 0.0137).astype(np.int64)])
        order, starts = _groups(keys)
        all_mass = np.zeros(len(weight))
        masses = []
        data = study.data
        for time in range(self.times):
            mass = np.exp(np.nan_to_num(self._effect(select(reader.at(time), used), region, time).log_ratio))
            if covariates.sources.people is None:
                mass *= weight
            else:
                # Scaled so that a region's weights have the same total at all times.
                mass *= covariates.weight(tile, time=time)[used] * data.weight[region] / data.weights[region, time]
            all_mass += mass
            masses.append(np.add.reduceat(mass[order], starts))
        summed = np.column_stack([np.ones(len(weight)), weight, places * all_mass[:, None]])
        return _Bins(keys[order[starts]], np.column_stack([np.add.reduceat(summed[order], starts), *masses]))
