"""Predictions for other polygons and for groups. Each draw's fitted counts are shared out, so totals are kept."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from sdalgcp_dask.analysis.answers.groups import (
    GroupChoice,
    GroupDraws,
    Grouping,
    base_group,
    group_rates,
    read_groups,
    shares_of_people,
)
from sdalgcp_dask.analysis.fit_data import NO_THRESHOLDS, FitData
from sdalgcp_dask.analysis.frames import geometry_coordinate
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.regional import observed_counts, summary_arrays
from sdalgcp_dask.analysis.strata import Standardisation, standardisation_of, standardise_targets
from sdalgcp_dask.analysis.variables import Meaning, describe_variables
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.inputs.vectors.reading import read_polygons, read_vector
from sdalgcp_dask.inputs.vectors.regions import labels_of, require_distinct
from sdalgcp_dask.posterior.draws import make_draws
from sdalgcp_dask.posterior.quantities import Ratio, Reference, quantities
from sdalgcp_dask.posterior.strata import partly_seen
from sdalgcp_dask.posterior.targets.overlay import Cuts, cut_regions, make_overlay
from sdalgcp_dask.posterior.targets.sharing import Routes, Schedule, Shared, Sharing, piece_batches, share_batch
from sdalgcp_dask.stages.regions.polygons import Polygons, store_polygons

_BYTES_OF_RESULT = 400  # at one polygon and time
_BYTES_OF_THRESHOLD = 96
_COVERED_TWICE = 1.05
_ADVICE = "Take fewer at once, or lower draws."


@dataclass(frozen=True)
class Targets:
    """In the order in which they came, and in the regions' CRS."""

    labels: pd.Index
    geometry: np.ndarray
    polygons: Polygons | None
    pieces: Cuts

    def coordinates(self, dim: str, fit: FitData) -> dict[str, Any]:
        return {dim: self.labels.to_numpy(), "geometry": geometry_coordinate(dim, self.geometry, fit.space.wkt)}

    def covered(self, fit: FitData) -> Floats:
        """The share of each polygon's area that lies in the regions: at each time, if these come and go."""
        pieces = self.pieces
        share = pieces.area / ground_areas(self.geometry, fit.space)[pieces.target]
        if fit.in_force is None:
            return np.bincount(pieces.target, share, len(self.labels)).astype(float)
        shape = len(self.labels), len(fit.in_force)
        return csr_array((share, (pieces.target, pieces.region)), shape) @ fit.in_force.astype(float)


def read_targets(fit: FitData, source: Any, id: str | None, notes: Notes) -> Targets:
    vector = read_vector(source, "the polygons")
    labels = labels_of(vector.table, id)
    require_distinct(labels, id, vector.what)
    geometry = read_polygons(vector, labels, fit.frame, notes)[0]
    polygons = store_polygons(fit.runner, geometry, fit.space)
    # Only covariates that vary inside regions need the shapes of the pieces.
    pieces = cut_regions(fit.runner, fit.study.polygons, polygons, outlines=fit.study.terms is not None)
    if not len(pieces.region):
        raise InputError(f"None of {vector.what} overlaps the fit's regions. Check the CRS.")
    return Targets(labels, geometry, polygons, pieces)


def aggregate(
    fit: FitData, source: Any, thresholds: Floats, id: str | None, reference: ReferenceChoice, standard: Standard | None
) -> xr.Dataset:
    against = choose_reference(fit, reference)
    standardisation = standardisation_of(fit, standard)
    notes = Notes()
    targets = read_targets(fit, source, id, notes)
    sharing, totals = _plan(fit, targets.pieces, len(targets.labels), thresholds, against)
    covered = targets.covered(fit)
    _warn_of_coverage(fit, targets, covered, notes)
    for finished, sums in sharing.schedule.finished(totals.tally(sharing.map(share_batch))):
        totals.summarise(finished, sums)

    arrays = totals.quantities()
    if standardisation is not None:
        arrays |= summary_arrays("standardised_rate", standardise_targets(sharing, standardisation))
    arrays["covered"] = covered
    dataset = with_reference(fit.over_polygons(arrays, targets.coordinates("region", fit), thresholds), against)
    return dataset if standardisation is None else standardisation.stated_in(dataset)


def aggregate_groups(
    fit: FitData,
    groups: GroupChoice,
    thresholds: Floats = NO_THRESHOLDS,
    reference: ReferenceChoice = "overall",
    standard: Standard | None = None,
    against: object = None,
) -> xr.Dataset:
    """Each region is one uncut piece of its group. ``against`` is the group that the others are compared with."""
    chosen = choose_reference(fit, reference)
    standardisation = standardisation_of(fit, standard)
    grouping = read_groups(fit, groups)
    rates = GroupDraws(fit, grouping, base_group(grouping, against))
    members = np.flatnonzero(grouping.of_region >= 0)
    pieces = replace(Cuts.uncut(len(members)), region=members, target=grouping.of_region[members])
    sharing, totals = _plan(fit, pieces, len(grouping.labels), thresholds, chosen)
    for finished, sums in sharing.schedule.finished(totals.tally(sharing.map(share_batch))):
        rates.add(finished, totals.summarise(finished, sums)[:, :, None])

    arrays = totals.quantities()
    if (unknown := np.isnan(arrays["rate"]).any(axis=1)).any():
        named = first_few(grouping.labels[unknown])
        Notes().add(fit.study.about(f"A group is NaN where a region of it lacks an exposure or a covariate: {named}."))
    if standardisation is not None:
        arrays |= summary_arrays("standardised_rate", _standardise_groups(fit, grouping, standardisation, rates))
    arrays |= {name: values[..., 0] for name, values in rates.compared(ratio=np.divide, gap=np.subtract).items()}
    dataset = fit.over_polygons(arrays, grouping.coordinates, thresholds)
    rate = "rate" if standardisation is None else "standardised rate"
    meanings = {"ratio": Meaning(f"{rate} over that of {against}"), "gap": Meaning(f"{rate} less that of {against}")}
    dataset = with_reference(describe_variables(dataset, own=meanings), chosen)
    return dataset if standardisation is None else standardisation.stated_in(dataset)


def _standardise_groups(fit: FitData, grouping: Grouping, standard: Standardisation, rates: GroupDraws) -> Floats:
    """(groups, T, 4), from each group's own rate in each stratum. Their draws take the place of those in ``rates``."""
    counted = standard.weights > 0
    weights = standard.weights * shares_of_people(fit, grouping, np.eye(len(counted))[counted])
    for finished, draws in group_rates(fit, grouping, weights, np.ones((1, len(counted)))):
        rates.add(finished, draws)
    unseen = np.where(weights.any(axis=2), standard.unseen_cases(slice(None), weights), 0)
    mean, sd, lower, upper = np.moveaxis(rates.summaries[:, :, 0], 2, 0)
    return standard.bounded(mean, sd, lower, upper, grouping.totals(unseen))


def _warn_of_coverage(fit: FitData, targets: Targets, covered: Floats, notes: Notes) -> None:
    most = covered.reshape(len(covered), -1).max(axis=1)
    if (apart := most == 0).any():
        notes.add(f"{apart.sum():,} polygons overlap no region, and get NaN: {first_few(targets.labels[apart])}.")
    if fit.times is not None and (twice := most > _COVERED_TWICE).any():
        notes.add(
            f"{twice.sum():,} polygons lie in regions that overlap and have counts at the same time, and get the cases "
            f"of them all: {first_few(targets.labels[twice])}. If one region replaced others, give each a count only "
            "while it exists."
        )


def _plan(fit: FitData, pieces: Cuts, count: int, thresholds: Floats, against: Reference) -> tuple[Sharing, "_Totals"]:
    runner = fit.runner
    held = count * fit.n_times * (_BYTES_OF_RESULT + _BYTES_OF_THRESHOLD * len(thresholds))
    require_memory(held, f"Aggregating to {count:,} polygons", _ADVICE)
    fit.warn_of_extrapolation()
    ratios = ratios_of(fit, against)
    routes = Routes.of(fit.estimate, pieces, fit.in_force)
    overlay = make_overlay(runner, fit.estimate, pieces, (1.0,))
    draws = make_draws(runner, fit.estimate, runner.control.draws)
    batches = piece_batches(routes.region, draws)
    schedule = Schedule.of([pieces.target[routes.piece[batch.rows]] for batch in batches], count)
    growing = 16 * schedule.most_open * fit.n_times * draws.count
    require_memory(held + 2 * growing, f"Aggregating to {count:,} polygons", _ADVICE)
    observed = np.where(partly_seen(fit.estimate), np.nan, observed_counts(fit))
    rates = np.stack([np.broadcast_to(ratio.reference.rates, observed.shape) for ratio in ratios], axis=1)
    kept = routes.keep(runner, fit.in_force, observed, rates)
    return Sharing(runner, schedule, batches, draws, overlay, kept), _Totals((count, fit.n_times), thresholds, ratios)


class _Totals:
    """The targets' results, filled in as their sums arrive. An axis of 2 is the rate, then the adjusted risk."""

    def __init__(self, shape: tuple[int, int], thresholds: Floats, ratios: list[Ratio]) -> None:
        self._thresholds = thresholds
        self._ratios = ratios
        self._at_reference = np.zeros((shape[0], len(ratios) + 1, shape[1]))
        self._summaries = np.full((4, shape[0], 2, shape[1]), np.nan)
        self.tails = {ratio.name: np.full((*shape, len(thresholds)), np.nan) for ratio in ratios}
        self._observed = np.zeros(shape)
        self._exposure = np.zeros(shape)
        self._reached = np.zeros(shape, bool)

    def tally(self, batches: Iterable[Shared]) -> Iterator[tuple[Ints, Floats]]:
        """Add up the counts and exposures, and pass the draws on."""
        for shared in batches:
            self._observed[shared.targets] += shared.observed
            self._exposure[shared.targets] += shared.exposure
            self._at_reference[shared.targets] += shared.at_reference
            yield shared.targets, shared.draws

    def summarise(self, targets: Ints, sums: Floats) -> Floats:
        """It returns the draws of their rates, (k, T, draws)."""
        self._reached[targets] = sums[:, 1, :, -1] > 0
        with np.errstate(invalid="ignore"):
            draws = sums[..., :-1] / sums[..., -1:]
        bounds = np.quantile(draws, INTERVAL, axis=3)
        self._summaries[:, targets] = [draws.mean(axis=3), draws.std(axis=3, ddof=1), *bounds]
        for ratio in self.ratios_at(targets):
            own = draws[:, int(ratio.of_adjusted)]
            for index, cut in enumerate(np.moveaxis(ratio.cuts(self._thresholds), -1, 0)):
                tail = (own > cut[..., None] * (1 + 1e-12)).mean(axis=2)
                self.tails[ratio.name][targets, :, index] = np.where(np.isnan(own[..., 0]), np.nan, tail)
        return draws[:, 0]

    def quantities(self) -> dict[str, Floats]:
        tails = (lambda ratio: self.tails[ratio.name]) if len(self._thresholds) else None
        return quantities(self.ratios_at(slice(None)), self.summaries, tails, self.counts())

    def ratios_at(self, targets: slice | Ints) -> list[Ratio]:
        """With strata, a target's reference rate is that of the people in it."""
        sums = self._at_reference[targets]
        with np.errstate(invalid="ignore"):
            return list(map(Ratio.at, self._ratios, np.moveaxis(sums[:, :-1] / sums[:, -1:], 1, 0)))

    def summaries(self, adjusted: bool) -> list[Floats]:
        return list(self._summaries[:, :, int(adjusted)])

    def counts(self) -> tuple[Floats, Floats]:
        """The observed counts and the exposures, with NaN where no region is in force."""
        return np.where(self._reached, self._observed, np.nan), np.where(self._reached, self._exposure, np.nan)
