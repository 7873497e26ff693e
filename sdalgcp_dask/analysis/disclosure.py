"""What a reader may know of each count, when small ones are hidden.

A count from 1 to ``top`` becomes that interval. Where one fit's counts are sums or differences of others', as those
of all people are of men's and women's or a decade's are of its years', it gets the same sum of their intervals, so no
subtraction tells anything.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from math import prod

import numpy as np
import pandas as pd
from scipy.stats import poisson

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Bools, Floats, Ints

# Along the first axis of a table of counts: the bounds as they were given, the public ones, and a public guess.
_GIVEN_LOW, _GIVEN_HIGH, _LOW, _HIGH, _GUESS = range(5)
_ROUNDING = 1e-6
_RATE_STEPS = 8


@dataclass(frozen=True)
class PublicCounts:
    """Arrays are (2, n, T, S): the least and the greatest value of each count."""

    known: Floats
    fitted: Floats  # what a model is given
    is_tied: bool  # whether the counts are a part, or the total, of another fit's


def public_counts(fits: Sequence[FitData], top: int) -> list[PublicCounts]:
    given = list(map(given_counts, fits))
    alone = [_on_its_own(fit, bounds, top) for fit, bounds in zip(fits, given, strict=True)]

    def tables_with(guesses: Iterable[Floats]) -> tuple[list[Floats], set[int]]:
        tables = [np.array([*raw, *own, guess]) for raw, own, guess in zip(given, alone, guesses, strict=True)]
        tied: set[int] = set()
        for by_time, by_stratum in product((True, False), repeat=2):
            for group in _comparable(fits, by_time, by_stratum):
                tied |= _tie(fits, tables, group, top, by_time, by_stratum)
        return tables, tied

    tables, tied = tables_with(bounds[0] for bounds in alone)
    known = [table[[_LOW, _HIGH]] for table in tables]
    if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(known, alone, strict=True)):
        # Good guesses are needed after all, and they must come from the public bounds alone.
        tables = tables_with(map(_expected_within, fits, known))[0]
    return [PublicCounts(known[k], _to_fit(fit, tables[k], alone[k]), k in tied) for k, fit in enumerate(fits)]


def given_counts(fit: FitData) -> Floats:
    return np.array([fit.study.data.strata.low, fit.study.data.strata.high])


def _widened(bounds: Floats, top: int) -> Floats:
    """Zeros stay, and no other bound lies among the small counts."""
    is_small = (bounds > 0) & (bounds < top + 1)
    return np.array([np.where(is_small[0], 1, bounds[0]), np.where(is_small[1], top, bounds[1])])


def _on_its_own(fit: FitData, bounds: Floats, top: int) -> Floats:
    """Out of one trial, a count that is not zero is one, so there the zeros are hidden too."""
    widened = _widened(bounds, top)
    widened[:, single_trials(fit, fit.study.data.strata.log_exposure) & ~np.isnan(bounds[0])] = [[0], [1]]
    return widened


def single_trials(fit: FitData, log_exposure: Floats) -> Bools:
    return np.isclose(fit.study.family.most_cases(log_exposure), 1, atol=0.1)


def _to_fit(fit: FitData, table: Floats, alone: Floats) -> Floats:
    """A total lies near the foot of its parts' summed intervals, so a model of that interval would be biased upwards.

    It gets the two whole numbers around the guess instead.
    """
    bounds = table[[_LOW, _HIGH]]
    foot = np.maximum(np.floor(np.minimum(table[_GUESS], table[_HIGH] - 1)), 0)
    bounds = np.where((bounds != alone).any(axis=0), [foot, foot + 1], bounds)
    return np.minimum(bounds, np.rint(fit.study.family.most_cases(fit.study.data.strata.log_exposure)))


def _expected_within(fit: FitData, bounds: Floats) -> Floats:
    """Each count's mean inside its bounds, if each stratum has one Poisson rate."""
    is_open = bounds[0] < bounds[1]
    low, high = bounds[:, is_open]
    exposure = np.where(np.isnan(bounds[0]), 0, np.exp(fit.study.data.strata.log_exposure))
    counts = bounds[0].copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(_RATE_STEPS):
            mean = (exposure * np.nansum(counts, axis=(0, 1)) / exposure.sum(axis=(0, 1)))[is_open]
            below = poisson.cdf([[high - 1, high], [low - 2, low - 1]], mean)
            within = mean * np.divide(*(below[0] - below[1]))
            counts[is_open] = np.clip(np.where(np.isfinite(within), within, mean), low, high)
    return counts


def _comparable(fits: Sequence[FitData], by_time: bool, by_stratum: bool) -> list[list[int]]:
    """The groups of fits that have the same cells, once any times or strata that are not kept apart are summed."""
    groups = defaultdict(list)
    for k, fit in enumerate(fits):
        if (fit.times is not None or not by_time) and (fit.study.spec.strata or not by_stratum):
            regions, _, strata = _labels(fit, by_time, by_stratum)
            groups[frozenset(regions), frozenset(strata)].append(k)
    # Fits that all have times were compared time by time.
    return [own for own in groups.values() if len(own) > 1 and (by_time or any(fits[k].times is None for k in own))]


def _labels(fit: FitData, by_time: bool, by_stratum: bool) -> list[list[Hashable]]:
    """Those of the regions, the times and the strata."""
    strata = fit.study.data.strata.labels if by_stratum else [()]
    times = list(pd.Index(fit.times)) if by_time else [0]
    return [fit.record["region"].astype(str).tolist(), times, [str(sorted(map(str, label))) for label in strata]]


def _tie(
    fits: Sequence[FitData], tables: list[Floats], group: list[int], top: int, by_time: bool, by_stratum: bool
) -> set[int]:
    """Widen the tables of a group of fits in place, and return those fits that are tied to another."""
    labels = [_labels(fits[k], by_time, by_stratum) for k in group]
    axes = [pd.Index(list(dict.fromkeys(name for each in axis for name in each))) for axis in zip(*labels, strict=True)]
    shape = tuple(map(len, axes))
    joined = np.full((len(tables[0]), prod(shape), len(group)), np.nan)
    summed = (2,) * (not by_time) + (3,) * (not by_stratum)
    places = []
    for column, k in enumerate(group):
        own = np.nansum(tables[k], summed, keepdims=True)
        own[np.isnan(tables[k]).all(summed, keepdims=True)] = np.nan
        is_seen = ~np.isnan(own[_LOW])
        cells = np.nonzero(is_seen)
        place = [axis.get_indexer(names)[at] for axis, names, at in zip(axes, labels[column], cells, strict=True)]
        rows = np.ravel_multi_index(place, shape)
        joined[:, rows, column] = own[:, is_seen]
        places.append((is_seen, rows))
    is_summed = np.array([any(tables[k].shape[axis] > 1 for axis in summed) for k in group])
    was_shown = joined[_LOW] == joined[_HIGH]
    is_tied = _follow_sums(joined, is_summed, top) | _hide_differences(joined, top)
    for column, (is_seen, rows) in enumerate(places):
        table, found = tables[group[column]], joined[:, rows, column]
        if not is_summed[column]:
            table[:, is_seen] = found
            continue
        is_new = was_shown[rows, column] & (found[_LOW] < found[_HIGH])
        for cell, total in zip(np.argwhere(is_seen)[is_new], found.T[is_new], strict=True):
            _widen_largest_part(table, summed, cell, total)
    return {k for k, tied in zip(group, is_tied, strict=True) if tied}


def _widen_largest_part(table: Floats, summed: tuple[int, ...], cell: Ints, total: Floats) -> None:
    """A total over times or strata that must be hidden, though all its parts are shown, hides the largest of them."""
    parts = table[:, *(slice(None) if axis in summed else slice(k, k + 1) for axis, k in enumerate(cell, 1))]
    _, time, stratum = np.unravel_index(np.nanargmax(parts[_LOW]), parts[_LOW].shape)
    others = np.nansum(parts[_LOW]) - parts[_LOW, 0, time, stratum]
    parts[_LOW:, 0, time, stratum] = np.maximum(total[_LOW:] - others, 0)


def _combined(low: Floats, high: Floats, weights: Floats) -> Floats:
    """The bounds (2, cells) of weighted sums over the last axis."""
    ends = np.where(weights == 0, 0, [low * weights, high * weights])
    return np.array([ends.min(axis=0).sum(axis=-1), ends.max(axis=0).sum(axis=-1)])


def _find_sums(table: Floats, order: Ints, top: int) -> tuple[Floats, Floats]:
    """Weights (sums, columns) under which a row adds up to zero, and the table with a further column for each sum.

    That holds what the total has beyond its parts, such as the few cases whose sex is unknown.
    """
    low, high = table[[_GIVEN_LOW, _GIVEN_HIGH]]
    parts: list[int] = []
    sums, rests = [], []
    for total in order:
        rows = ~np.isnan(low[:, [*parts, total]]).any(axis=1)
        trust = np.where((low == high)[rows][:, [*parts, total]].all(axis=1), 1, 0.01)[:, None]
        middles = (low + high)[rows] * trust
        weights = np.zeros(low.shape[1])
        weights[parts] = np.rint(np.linalg.lstsq(middles[:, parts], middles[:, total])[0])
        least, most = _combined(low, high, weights)
        rest = np.where(high[:, total] < least - _ROUNDING, np.nan, np.maximum(low[:, total] - most, 0).round(6))
        telling = rows & (low[:, total] > 0) & (low[:, total] == high[:, total])
        # Counts may well agree by chance in half the cells, but not if they never pass the total.
        share = 0.9 if np.isnan(rest[rows]).any() else 0.5
        if (rest[telling] == 0).sum() > share * telling.sum():
            weights[total] = -1
            sums.append(weights)
            bounds = _widened(np.array([rest, rest]), top)
            rests.append(np.array([rest, rest, *bounds, bounds[0]])[..., None])
        else:
            parts.append(total)
    return np.hstack([np.reshape(sums, (-1, len(order))), np.eye(len(sums))]), np.concatenate([table, *rests], axis=2)


def _follow_sums(table: Floats, is_summed: Bools, top: int) -> Bools:
    """In each cell, work one count of each sum out from the others' bounds. Returns the columns that are in a sum."""
    count = len(is_summed)
    order = np.argsort(np.nanmean(table[_LOW], axis=0), kind="stable")
    sums, whole = _find_sums(table, order, top)
    cells = np.flatnonzero(((whole[_LOW] < whole[_HIGH]) & sums.any(axis=0)).any(axis=1))
    low, high, guess = whole[[_LOW, _HIGH, _GUESS]][:, cells]
    # The one to work out is the last by this rank: zeros, hidden counts, shown ones, and then those that are missing.
    # Among equals, a count goes before a total over times or strata.
    state = np.select([np.isnan(low), high == 0, low < high], [3, 0, 1], 2)
    rank = 2 * state + np.pad(~is_summed, (0, len(sums))) + np.pad(np.argsort(order) / count, (0, len(sums)))
    weights = np.tile(sums[:, None], (1, len(cells), 1))
    each = np.arange(len(cells))
    chosen = []
    for row in weights:
        chosen.append(np.where(row != 0, rank, -1).argmax(axis=1))
        scaled = row / row[each, chosen[-1], None]
        weights -= weights[:, each, chosen[-1], None] * scaled
        weights[np.abs(weights) < _ROUNDING] = 0
        row[:] = scaled
    for row, column in zip(weights, chosen, strict=True):
        row[each, column] = 0
        found = np.maximum([*_combined(low, high, -row), _combined(guess, guess, -row)[0]], 0)
        used = (column < count) & (found[0] < found[1]) & ~np.isnan(low[each, column])
        table[_LOW:, cells[used], column[used]] = found[:, used]
    return np.asarray(sums[:, :count].any(axis=0))


def _hide_differences(table: Floats, top: int) -> Bools:
    """Where one column holds another, the rest is a count too, even if no fit has it. Returns such columns."""
    low, high = table[[_LOW, _HIGH]]
    is_tied = np.zeros(low.shape[1], bool)
    is_shown = (low == high) & (low > 0)
    for total, part in permutations(range(len(is_tied)), 2):
        if (low[:, total] > low[:, part]).any() and not (high[:, total] < low[:, part]).any():
            is_tied[[total, part]] = True
            rest = low[:, total] - low[:, part]
            cells = is_shown[:, total] & is_shown[:, part] & (rest > 0) & (rest < top + 1)
            table[_LOW:, cells, total] = low[cells, part] + np.array([[1], [top], [(1 + top) / 2]])
    return is_tied
