"""The problems of several outcomes or levels, side by side along the axis of times, as one problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.families.counts import FamilyCounts, sum_over_strata
from sdalgcp_dask.families.observations import Counts, Moments, Observations, Sites
from sdalgcp_dask.families.strata import Split, StratumEffects
from sdalgcp_dask.inference.likelihood import Anchor, Problem
from sdalgcp_dask.inference.penalties import Penalties
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.spec.components import FAMILY_PARAMETERS


@dataclass(frozen=True)
class Part:
    """One outcome at one level. ``places`` are those of its own coefficients among all."""

    observations: Observations
    strata: StratumEffects | None
    places: Ints
    cells: slice


def _side_by_side(arrays: Sequence[Floats]) -> Floats:
    """Arrays (n, T, S), filled up with zeros to the most strata."""
    most = max(each.shape[2] for each in arrays)
    return np.hstack([np.pad(each, [(0, 0), (0, 0), (0, most - each.shape[2])]) for each in arrays])


@dataclass(frozen=True)
class StackedObservations:
    parts: Sequence[Part]

    @cached_property
    def seen(self) -> Bools:
        return np.hstack([part.observations.seen for part in self.parts])

    def first_sites(self) -> Sites:
        return _stacked_sites([part.observations.first_sites() for part in self.parts])

    def given(self, dispersion: Any, offsets: Floats | None) -> Self:
        """``dispersion`` is a number, or one for each cell."""
        by_cell = np.broadcast_to(dispersion, self.seen.shape[1])

        def own(part: Part) -> Observations:
            chosen = (
                None if part.strata is None or offsets is None else offsets[:, part.cells, : len(part.strata.cases)]
            )
            return part.observations.given(float(by_cell[part.cells.start]), chosen)

        return replace(self, parts=[replace(part, observations=own(part)) for part in self.parts])

    def beyond(self, base: Floats) -> Self:
        """As observations of ``eta - base``."""
        moved = (cast(Counts, part.observations).beyond(base[:, part.cells]) for part in self.parts)
        return replace(
            self, parts=[replace(part, observations=own) for part, own in zip(self.parts, moved, strict=True)]
        )

    def moments(self, mean: Floats, variance: Floats) -> Moments:
        found = [part.observations.moments(mean[:, part.cells], variance[:, part.cells]) for part in self.parts]
        log_mass, slope = (np.hstack([getattr(each, name) for each in found]) for name in ("log_mass", "slope"))
        by_stratum = [] if found[0].scores is None else ["scores", "weights"]
        inside = {name: _side_by_side([getattr(each, name) for each in found]) for name in by_stratum}
        return Moments(log_mass, slope, _stacked_sites([each.sites for each in found]), **inside)


def _stacked_sites(sites: Sequence[Sites]) -> Sites:
    return Sites(np.hstack([each.precision for each in sites]), np.hstack([each.location for each in sites]))


@dataclass(frozen=True)
class StackedStrata:
    parts: Sequence[Part]
    quick: int

    def _each(self) -> Iterator[tuple[Part, StratumEffects]]:
        return ((part, part.strata) for part in self.parts if part.strata is not None)

    @cached_property
    def own(self) -> Ints:
        return np.unique(np.concatenate([part.places[strata.own] for part, strata in self._each()]))

    @cached_property
    def scales(self) -> Floats:
        scales = np.ones(len(self.own))
        for part, strata in self._each():
            scales[np.searchsorted(self.own, part.places[strata.own])] = strata.scales
        return scales

    def offsets(self, beta: Floats) -> Floats:
        return _side_by_side([strata.offsets(beta[part.places]) for part, strata in self._each()])

    def reach(self, step: Floats) -> float:
        return max(strata.reach(step[part.places]) for part, strata in self._each())

    def split(self, moments: Moments) -> Split:
        assert moments.scores is not None and moments.weights is not None
        size = len(self.own)
        whole = Split(np.zeros((*moments.slope.shape, size)), np.zeros(size), np.zeros((size, size)))
        for part, strata in self._each():
            own = np.s_[:, part.cells, : len(strata.cases)]
            split = strata.split(replace(moments, scores=moments.scores[own], weights=moments.weights[own]))
            at = np.searchsorted(self.own, part.places[strata.own])
            whole.split_columns[:, part.cells, at] = split.split_columns
            whole.split_score[at] += split.split_score
            whole.split_information[np.ix_(at, at)] += split.split_information
        return whole


def _stacked_expansion(expansions: Sequence[Expansion], times: int, levels: int) -> Expansion:
    """From each outcome's own, which serves all its levels."""
    if len(expansions) == 1 and (levels == 1 or expansions[0].value.shape[1] == 1):
        return expansions[0]
    beta = np.concatenate([each.beta for each in expansions])
    shape = len(expansions[0].value), len(expansions), levels, times
    value, gradient, hessian = (np.zeros(shape + (len(beta),) * order) for order in range(3))
    start = 0
    for outcome, each in enumerate(expansions):
        own = slice(start, start := start + len(each.beta))
        value[:, outcome] = each.value[:, None]
        gradient[:, outcome, ..., own] = each.gradient[:, None]
        hessian[:, outcome, ..., own, own] = each.hessian[:, None]
    return Expansion(beta, *(each.reshape(shape[0], -1, *each.shape[4:]) for each in (value, gradient, hessian)))


def places_of(problems: Sequence[Problem]) -> list[Ints]:
    """Of each one's coefficients among all. The quick baselines of all come last."""
    is_baseline = np.concatenate([np.arange(each.columns.shape[2]) >= _width(each) for each in problems])
    places = np.argsort(np.argsort(is_baseline, kind="stable"))
    return np.split(places, np.cumsum([each.columns.shape[2] for each in problems])[:-1])


def _width(problem: Problem) -> int:
    return problem.columns.shape[2] - (0 if problem.strata is None else problem.strata.quick)


def stacked(
    problems: Sequence[Problem], levels: Sequence[Sequence[Bools]], names: Sequence[Mapping[str, str]]
) -> Problem:
    """Each problem keeps its own coefficients, and its parameters take the ``names`` that are given for it.

    It is divided into its ``levels``, which choose among its strata. The engine is still the first one's.
    """
    first = problems[0]
    count, times = first.columns.shape[:2]
    places = places_of(problems)
    size = sum(map(len, places))
    span = len(levels[0]) * times
    columns = np.zeros((count, len(problems) * span, size))
    precision = np.zeros((size, size))
    parts = []
    penalised: dict[str, Ints] = {}
    correlations: dict[str, tuple[str, str]] = {}
    dispersed: dict[str, Floats] = {}
    for k, (problem, own, name) in enumerate(zip(problems, places, names, strict=True)):
        for level, chosen in enumerate(levels[k]):
            cells = slice(k * span + level * times, k * span + (level + 1) * times)
            columns[:, cells, own] = problem.columns
            parts.append(Part(*_among(problem, chosen), own, cells))
        if problem.slope_precision is not None:
            precision[np.ix_(own, own)] = problem.slope_precision
        penalised |= {name[each]: own[at] for each, at in problem.penalties.columns.items()}
        correlations |= {name[each]: (name[a], name[b]) for each, (a, b) in problem.penalties.correlations.items()}
        dispersed |= {
            name[each]: 1.0 * (np.arange(len(problems) * span) // span == k)
            for each in FAMILY_PARAMETERS
            if each in name
        }
    ends = np.cumsum([0, *(len(each.varying) for each in problems)])

    def expand(anchor: Anchor) -> Expansion:
        own = [each.expand(anchor[a:b]) for each, (a, b) in zip(problems, pairwise(ends), strict=True) if each.expand]
        return _stacked_expansion(own, times, len(levels[0]))

    quick = size - sum(map(_width, problems))
    return replace(
        first,
        observations=StackedObservations(parts),
        columns=columns,
        varying=np.concatenate([own[each.varying] for own, each in zip(places, problems, strict=True)]),
        expand=lru_cache(2)(expand),
        lifting=np.repeat([each.lifting for each in problems], span),
        penalties=Penalties(penalised, correlations),
        strata=first.strata and StackedStrata(parts, quick),
        slope_precision=None if first.slope_precision is None else precision,
        dispersed=dispersed,
    )


def _among(problem: Problem, chosen: Bools) -> tuple[Observations, StratumEffects | None]:
    counts, strata = problem.observations, cast(StratumEffects | None, problem.strata)
    if chosen.all():
        return counts, strata
    assert isinstance(counts, FamilyCounts) and strata is not None
    own = strata.among(chosen)
    low, high = (sum_over_strata(each) for each in (own.counts.low, own.counts.high))
    totals = Counts(low, high, np.zeros(low.shape), counts.threads)
    return FamilyCounts.of(totals, counts.family, own.counts).given(0.0, counts.offsets[..., chosen]), own
