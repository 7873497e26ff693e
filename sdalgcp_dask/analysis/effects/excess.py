"""Later counts against those that the fit expects, by region or group and time, and their joint sums."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import GroupChoice, Grouping, read_groups
from sdalgcp_dask.analysis.answers.summaries import TAKE_FEWER_DRAWS, summarise
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.outlook import Outlook, outlook_of, require_forecastable
from sdalgcp_dask.analysis.forecasts.table import LaterTable, read_later_table
from sdalgcp_dask.analysis.variables import Meaning
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.inputs.tables.counts import (
    check_absent,
    check_suppressed,
    describe_interval,
    hidden_below,
    read_counts,
)
from sdalgcp_dask.posterior.quantities import named
from sdalgcp_dask.posterior.targets.overlay import sum_by_target

# By the prefix of their names: the dimensions of the counts and of their sums.
_LEVELS = {"": ("region", "time"), "region_": ("region",), "time_": ("time",), "total_": ()}
_MEANINGS = {
    prefix + name: Meaning(words + over, units)
    for prefix, over in zip(_LEVELS, ("", ", over all times", ", over all regions", ", in all"), strict=True)
    for name, words, units in (
        ("observed", "observed count", "count"),
        ("expected", "count that the baseline predicts", "count"),
        ("excess", "observed less expected count", "count"),
        ("p_value", "probability of at least the observed count under the baseline", "1"),
    )
}


def excess_of(
    fit: FitData, source: Any, groups: GroupChoice | None, rasters: Any, suppressed: Any, absent: Any
) -> xr.Dataset:
    if fit.times is None:
        raise InputError("An excess compares later counts with earlier ones, so it needs a fit with time=.")
    if fit.hiding is not None:
        raise InputError("An excess gives away every count, so it cannot hide the small ones. Set hide_below = 0.")
    require_forecastable(fit, rasters)
    notes = Notes()
    grouping = None if groups is None else read_groups(fit, groups)
    table = read_later_table(fit, source, None, None, notes)
    if (column := fit.study.spec.outcomes) is not None and column not in table.rows.table:
        raise InputError(f"{table.what} has no column {column!r}, to say which outcome each count is of.")
    bounds = _later_counts(table, fit.versions[:, -1], suppressed, absent, notes)
    if grouping is not None:
        bounds[:, grouping.of_region < 0] = np.nan
    # The baseline must not follow the counts that it is compared with, as a lag of them would make it.
    unseen = replace(table, counts=np.full(table.counts.shape, np.nan))
    outlook, counts = _comparable(outlook_of(fit, unseen, rasters, notes), bounds, notes)
    found = _compare(outlook, counts, grouping)
    if grouping is None:
        for prefix in ("", "region_"):
            found[prefix] = {name: fit.by_id(array, -1) for name, array in found[prefix].items()}
    variables = {prefix + name: (_LEVELS[prefix], array) for prefix in found for name, array in found[prefix].items()}
    places = fit.coordinates_at(-1) if grouping is None else grouping.coordinates
    return fit.dataset(variables, places | {"time": table.times}, _MEANINGS)


def _later_counts(table: LaterTable, current: np.ndarray, suppressed: Any, absent: Any, notes: Notes) -> Floats:
    """The least and greatest value of each, (2, n, H, S), read as a fit reads its own."""
    rows, response = table.rows, str(table.formula.response)
    if response not in rows.table:
        raise InputError(f"{table.what} has no column {response!r}, with the counts to compare with the baseline.")
    unlisted = (0, 0) if rows.table.lists_cases else check_absent(absent)
    marks = replace(check_suppressed(suppressed), shows_zeros=unlisted == (0, 0))
    ids = table.ids[rows.region]
    ends, _ = read_counts(rows.table, response, marks, lambda chosen: first_few(ids[chosen][:6]), notes, rows.time)
    bounds = np.stack([rows.spread(end, table.has_cell.shape) for end in ends])
    lacking = ~rows.covers(table.has_cell.shape) & np.isin(np.arange(len(table.ids)), current)[:, None, None]
    if unlisted is not None:
        bounds[:, lacking] = np.array(unlisted)[:, None]
        if lacking.any() and not rows.table.lists_cases:
            notes.add(f"{table.what} lacks {table.named(lacking)}. They count as {describe_interval(unlisted)}.")
    elif absent is None and hidden_below(ends[0], int(lacking.sum())):
        raise InputError(
            f"{table.what} lacks {table.named(lacking)}, and has no small counts. To leave out only those would "
            'inflate the excess. Say what they are, with absent="zero", absent=(1, 4) or absent="missing".'
        )
    return bounds


def _comparable(outlook: Outlook, bounds: Floats, notes: Notes) -> tuple[Outlook, Floats]:
    """The outlook of just the strata that have a count, and their sums (3, n, H): least, greatest and expected."""
    table, counts = outlook.table, outlook.counts
    is_counted = ~np.isnan(bounds[0])
    has_people = counts.log_exposure != -np.inf
    has_baseline = ~np.isnan(outlook.mean[..., None] + counts.offsets + counts.log_exposure)
    for wrong, fault in (
        (bounds[0] > counts.family.most_cases(counts.log_exposure) * (1 + 1e-9), "exceeds the trials"),
        ((bounds[0] > 0) & ~has_people, "is positive where the exposure is zero"),
        (is_counted & ~has_baseline & ~table.has_cell, "has no exposure or covariates, for lack of a row,"),
    ):
        if wrong.any():
            raise InputError(f"The count of {table.what} {fault} in {table.named(wrong)}.")
    is_used = is_counted & has_baseline & has_people
    if not is_used.any():
        raise InputError(f"{table.what} has no count to compare with the baseline.")
    if (left := table.has_cell & has_people & ~is_used & is_used.any(axis=(1, 2), keepdims=True)).any():
        notes.add(f"A count or its baseline is missing in {table.named(left)}. Both are left out of every sum.")
    if (is_open := is_used & (bounds[0] < bounds[1])).any():
        notes.add(
            f"The count is suppressed in {table.named(is_open)}. Each is taken at the middle of its range, and the "
            "intervals and p-values hold wherever in it they lie."
        )
    is_known = is_used.any(axis=2)
    counts = replace(counts, log_exposure=np.where(is_used | ~is_known[..., None], counts.log_exposure, -np.inf))
    sums = np.stack([*np.where(is_used, bounds, 0).sum(axis=3), counts.expected(outlook.mean, outlook.variance)])
    is_known |= (is_counted & ~has_people).all(axis=2)
    return replace(outlook, counts=counts), np.where(is_known, sums, np.nan)


def _compare(outlook: Outlook, counts: Floats, grouping: Grouping | None) -> dict[str, dict[str, Floats]]:
    """The variables of each level. Only the sums of a block of draws are kept."""
    draws = outlook.fit.runner.control.draws
    regions, steps = counts.shape[1:]
    groups = 0 if grouping is None else len(grouping.labels)
    require_memory(24.0 * groups * steps * draws, f"The excess of {groups:,} groups", TAKE_FEWER_DRAWS)
    by_time, by_group = np.zeros((steps, draws)), np.zeros((groups, steps, draws))
    spread, by_region = np.empty((regions, steps)), []
    for rows, block in outlook.count_blocks(draws):
        block = np.where(np.isnan(counts[0, rows, :, None]), 0, block)
        by_time += block.sum(axis=0)
        if grouping is None:
            spread[rows] = block.std(axis=2)
            by_region.append(_of_draws(_sum(counts[:, rows], 2), block.sum(axis=1)))
        else:
            present, sums = sum_by_target(grouping.of_region[rows], block)
            by_group[present[present >= 0]] += sums[present >= 0]
    found = {"time_": _of_draws(_sum(counts, 1), by_time), "total_": _of_draws(_sum(counts, (1, 2)), by_time.sum(0))}
    if grouping is None:
        joined = {name: np.concatenate([part[name] for part in by_region]) for name in by_region[0]}
        return {"": _of_sites(outlook, counts, spread), "region_": joined} | found
    is_known = grouping.totals(np.isfinite(counts[0]).astype(float)) > 0
    counts = np.where(is_known, [grouping.totals(np.nan_to_num(each)) for each in counts], np.nan)
    return {"": _of_draws(counts, by_group), "region_": _of_draws(_sum(counts, 2), by_group.sum(axis=1))} | found


def _sum(counts: Floats, axis: int | tuple[int, ...]) -> Floats:
    return np.where(np.isnan(counts).all(axis=axis), np.nan, np.nansum(counts, axis=axis))


def _of_draws(counts: Floats, draws: Floats) -> dict[str, Floats]:
    reached = (draws >= counts[0][..., None]).sum(axis=-1)
    _, spread, lower, upper = np.moveaxis(summarise(draws), -1, 0)
    return _variables(counts, spread, lower, upper, (1 + reached) / (1 + draws.shape[-1]))


def _of_sites(outlook: Outlook, counts: Floats, spread: Floats) -> dict[str, Floats]:
    """A single count's distribution is known exactly."""
    law, mean, variance = outlook.counts, outlook.mean, outlook.variance
    ends = law.quantiles(law.log_mean_quantiles(mean, variance), mean, INTERVAL, outlook.fit.runner.threads)
    p_value = law.above(np.ceil(counts[0])[..., None] - 1, mean, variance)[..., 0]
    return _variables(counts, spread, ends[..., 0], ends[..., 1], p_value)


def _variables(counts: Floats, spread: Floats, lower: Floats, upper: Floats, p_value: Floats) -> dict[str, Floats]:
    least, most, expected = counts
    observed = (least + most) / 2
    lower, upper = np.minimum(lower, expected), np.maximum(upper, expected)
    arrays = {"observed": observed} | named("expected", [expected, spread, lower, upper])
    arrays |= named("excess", [observed - expected, spread, least - upper, most - lower]) | {"p_value": p_value}
    return {name: np.where(np.isnan(observed), np.nan, array) for name, array in arrays.items()}
