"""Predictions for other polygons. Each draw's fitted counts are shared out, so totals are kept."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.maps.targets import Targets, read_targets
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, ratios_of, with_reference
from sdalgcp_dask.analysis.regional import observed_counts, summary_arrays
from sdalgcp_dask.analysis.standardised import Standardisation, standardise_targets
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.posterior.draws import make_draws
from sdalgcp_dask.posterior.quantities import Ratio, Reference, quantities
from sdalgcp_dask.posterior.strata import partly_seen
from sdalgcp_dask.posterior.targets.overlay import make_overlay
from sdalgcp_dask.posterior.targets.sharing import Routes, Schedule, Shared, Sharing, piece_batches, share_batch

_BYTES_OF_RESULT = 400  # at one polygon and time
_BYTES_OF_THRESHOLD = 96
_COVERED_TWICE = 1.05
_ADVICE = "Take fewer at once, or lower draws."


def aggregate(
    fit: FitData,
    source: Any,
    thresholds: Floats,
    id: str | None,
    reference: ReferenceChoice = "overall",
    standard: Standard | None = None,
) -> xr.Dataset:
    against = choose_reference(fit, reference)
    standardisation = None if standard is None else Standardisation.of(fit, standard)
    notes = Notes()
    targets = read_targets(fit, source, id, notes)
    shape = (len(targets.labels), len(fit.record["time"]))
    size = shape[0] * shape[1] * (_BYTES_OF_RESULT + _BYTES_OF_THRESHOLD * len(thresholds))
    require_memory(size, f"Aggregating to {shape[0]:,} polygons", _ADVICE)
    fit.warn_of_extrapolation()
    covered = targets.covered(fit)
    _warn_of_coverage(fit, targets, covered, notes)

    ratios = ratios_of(fit, against)
    totals = _Totals(shape, thresholds, ratios)
    sharing = _plan_sharing(fit, targets, size, [ratio.reference for ratio in ratios])
    for finished, sums in sharing.schedule.finished(totals.tally(sharing.map(share_batch))):
        totals.summarise(finished, sums)

    tails = (lambda ratio: totals.tails[ratio.name]) if len(thresholds) else None
    arrays = quantities(totals.ratios_at(slice(None)), totals.summaries, tails, totals.counts())
    if standardisation is not None:
        arrays |= summary_arrays("standardised_rate", standardise_targets(sharing, standardisation))
    arrays["covered"] = covered
    coords = targets.coordinates("region", fit)
    if len(thresholds):
        coords["threshold"] = thresholds
    variables = {name: (("region", "time", "threshold")[: array.ndim], array) for name, array in arrays.items()}
    dataset = with_reference(fit.dataset(variables, coords), against)
    return dataset if standardisation is None else standardisation.stated_in(dataset)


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


def _plan_sharing(fit: FitData, targets: Targets, held: float, references: list[Reference]) -> Sharing:
    runner = fit.runner
    count = len(targets.labels)
    routes = Routes.of(fit.estimate, targets.pieces, fit.in_force)
    overlay = make_overlay(runner, fit.estimate, targets.pieces, (1.0,))
    draws = make_draws(runner, fit.estimate, runner.control.draws)
    batches = piece_batches(routes.region, draws)
    schedule = Schedule.of([targets.pieces.target[routes.piece[batch.rows]] for batch in batches], count)
    growing = 16 * schedule.most_open * len(fit.record["time"]) * draws.count
    require_memory(held + 2 * growing, f"Aggregating to {count:,} polygons", _ADVICE)
    observed = np.where(partly_seen(fit.estimate), np.nan, observed_counts(fit))
    rates = np.stack([np.broadcast_to(reference.rates, observed.shape) for reference in references], axis=1)
    kept = routes.keep(runner, fit.in_force, observed, rates)
    return Sharing(runner, schedule, batches, draws, overlay, kept)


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

    def summarise(self, targets: Ints, sums: Floats) -> None:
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
