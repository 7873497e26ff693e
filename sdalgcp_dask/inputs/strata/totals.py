"""Polygons and strata that are not what they seem: totals of others, which would count a case twice, and slips."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.families.counts import sum_over_strata
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata.ages import Level, age_bands, parts_of
from sdalgcp_dask.inputs.strata.reading import Strata, label_text
from sdalgcp_dask.inputs.tables.numbers import spelled_alike
from sdalgcp_dask.inputs.tables.table import Table

_LEAST_CASES = 30  # Fewer may well be the sum of others by chance.
_MANY = 10
_USUAL_ROWS = 5
_ROUNDED = 0.1  # a share of the squared difference that two independent counts with one mean would have
_WITH_UNKNOWN = 1.15  # A total may hold cases whose stratum or place is not known.


def _is_sum(whole: Floats, parts: Floats, has_their_people: bool) -> bool:
    """Both are (2, sites): the least and the greatest counts. Rounding and suppression hide an exact match."""
    seen = ~np.isnan(whole[0] + parts[0])
    (low, high), (parts_low, parts_high) = whole[:, seen], parts[:, seen]
    squares = np.maximum(np.maximum(low - parts_high, parts_low - high), 0) ** 2
    if has_their_people:
        is_above = (high >= parts_low).all() and low.sum() <= _WITH_UNKNOWN * parts_high.sum()
        is_near = squares.sum() <= _ROUNDED * (low + parts_low).sum()
        return bool(low.sum() >= _MANY and (is_near or (is_above and np.count_nonzero(low) >= _MANY)))
    exact = (low == high) & (parts_low == parts_high) & (low + parts_low > 0)
    is_near = exact.sum() >= _MANY and squares[exact].sum() <= _ROUNDED * (low + parts_low)[exact].sum()
    return bool(low[exact].sum() >= _LEAST_CASES and (is_near or (exact.sum() > 2 and not squares.any())))


def doubt_total_polygons(data: ModelData, table: Table) -> None:
    """A file of boundaries at several levels gives the provinces or the whole country a polygon too."""
    low, high = data.site_counts
    totals = np.nansum(low, axis=1)
    top = int(totals.argmax())
    is_all = totals[top] >= _LEAST_CASES and np.count_nonzero(totals) > 3 and 2 * totals[top] == totals.sum()
    is_all = is_all and (2 * np.nan_to_num(low[top]) == np.nansum(low, axis=0)).all()
    found = {top} if is_all else set()
    for whole, parts in _nested(data.regions.geometry, data.regions.rings.bounds).items():
        theirs = np.stack([low[parts].T, high[parts].T])
        if _is_sum(np.stack([low[whole], high[whole]]), sum_over_strata(theirs), has_their_people=True):
            found.add(whole)
    if found:
        table.doubt(
            "geometry",
            f"The counts of {first_few(data.regions.ids[sorted(found)])} are the sums of other regions', so every such "
            "case would count twice. Remove the polygons of totals.",
        )


def _nested(polygons: np.ndarray, bounds: Floats) -> dict[int, Ints]:
    """For each polygon that several others fill, those others."""
    areas = shapely.area(polygons)
    outer, inner = shapely.STRtree(polygons).query(polygons)
    margin = 0.02 * (bounds[:, 2:] - bounds[:, :2]).max(axis=1)  # Each level may be simplified on its own.
    for side in (bounds * [-1, -1, 1, 1]).T:
        is_within = side[inner] <= (side + margin)[outer]
        outer, inner = outer[is_within], inner[is_within]

    def filling(kept: Bools) -> tuple[Ints, Ints]:
        kept &= (np.bincount(outer[kept], areas[inner[kept]], len(areas)) > 0.9 * areas)[outer]
        return outer[kept], inner[kept]

    outer, inner = filling(areas[inner] < 0.99 * areas[outer])
    outer, inner = filling(shapely.contains(polygons[outer], shapely.point_on_surface(polygons[inner])))
    return {int(whole): inner[outer == whole] for whole in np.flatnonzero(np.bincount(outer) > 1)}


def checked_strata(data: ModelData, table: Table, homes: dict[str, Table], notes: Notes) -> ModelData:
    """The data without the strata that sum others. ``homes`` holds the table of each variable."""
    _doubt_stray_levels(data, table)
    _doubt_repeated_totals(data, table, homes, notes)
    data = _without_totals(data, table, notes)
    hidden = np.ravel((data.high > 0).any(axis=(0, 1)) & ~(data.low > 0).any(axis=(0, 1)))
    if data.strata.names and hidden.any():
        table.doubt(
            str(data.formula.response),
            f"Every count of {hidden.sum():,} strata may be zero, so they would be fitted with no cases at all: "
            f"{data.strata.named(hidden)}. If a suppressed count is at least 1, say so with suppressed=. Otherwise "
            "merge these strata with others, or leave them out with 'where'.",
        )
    return data


def _doubt_stray_levels(data: ModelData, table: Table) -> None:
    """A slip of the pen makes a stratum of its own, whose baseline then explains its counts away."""
    for position, name in enumerate(data.strata.names):
        rows = pd.Series(data.has_row.sum(axis=(0, 1))).groupby(list(map(str, data.strata.levels(position)))).sum()
        if (stray := spelled_alike(rows.index) | ((rows == 1) & (rows.median() >= _USUAL_ROWS))).any():
            table.doubt(
                name,
                f"Some levels of {name!r} in {table.what} occur only once, or are spelled much like another: "
                f"{first_few(map(repr, rows.index[stray]))}. Correct any that is a slip.",
            )


def _without_totals(data: ModelData, table: Table, notes: Notes) -> ModelData:
    """Without levels that sum others, whatever their labels, age bands that finer ones fill, and a grand total."""
    names = data.strata.names
    for position, name in enumerate(names):
        for find in () if name in table.as_is else (_exact_sums, _subtotal_bands, _summed_level):
            if levels := find(data, position, table):
                others = data.strata.others(position)
                is_total = np.array([level in levels for level in data.strata.levels(position)])
                # A total with no parts beside it is the only count of its people.
                divided = set(compress(others, ~is_total))
                dropped = is_total & np.array([other in divided for other in others])
                data = _without(data, dropped, f"{name!r} is {first_few(map(repr, levels))}", table, notes)
    if len(names) > 1 and set(names).isdisjoint(table.as_is):
        texts = list(map(label_text, data.strata.labels))
        for text in _summed_level(replace(data, strata=Strata(("label",), tuple(zip(texts)))), 0, table):
            data = _without(data, np.array(texts) == text, f"label is {text!r}", table, notes)
    return data


def _without(data: ModelData, dropped: Bools, shown: str, table: Table, notes: Notes) -> ModelData:
    notes.add(f"Some strata of {table.what} are the sums of others, and are left out: {shown}.")
    totals = *data.totals, *compress(data.strata.labels, dropped)
    account = *data.account, (table.what, f"left out: {dropped.sum():,} strata of totals, whose {shown}")
    return replace(data.take_strata(~dropped), totals=totals, account=account)


def _by_level(data: ModelData, values: Floats, position: int, absent: float) -> tuple[Floats, list[Level]]:
    """From (n, T, S) to (sites, levels), where a site is a region, a time and a level of each other column."""
    level, levels = pd.factorize(pd.Series(data.strata.levels(position), dtype=object))
    other, others = pd.factorize(pd.Series(data.strata.others(position)))
    out = np.full((*data.site_shape, len(others), len(levels)), absent)
    out[..., other, level] = np.where(data.has_row, values, absent)
    return out.reshape(-1, len(levels)), list(levels)


def _printed(data: ModelData) -> Floats:
    return np.where(data.low == data.high, data.low, np.nan)


def _exact_sums(data: ModelData, position: int, table: Table) -> list[Level]:
    """The levels whose printed counts are everywhere the sum of several smaller ones'."""
    counts, levels = _by_level(data, _printed(data), position, 0.0)
    counts = counts[~np.isnan(counts).any(axis=1)]
    products = counts.T @ counts
    if np.linalg.matrix_rank(products, hermitian=True) == np.count_nonzero(products.diagonal()):
        return []
    parts: list[int] = []
    sums = []
    for level in np.argsort(counts.sum(axis=0)).tolist():
        own = counts[:, level]
        is_part = np.linalg.lstsq(products[np.ix_(parts, parts)], products[parts, level])[0].round() == 1
        is_enough = is_part.sum() > 1 and np.count_nonzero(own) >= _MANY and own.sum() >= _LEAST_CASES
        if is_enough and np.allclose(counts[:, list(compress(parts, is_part))].sum(axis=1), own, rtol=1e-9):
            sums.append(levels[level])
        else:
            parts.append(level)
    return sums


def _summed_level(data: ModelData, position: int, table: Table) -> list[Level]:
    """The level that sums all the others, though its counts may be rounded or hidden."""
    # A table may give its totals over age for each sex, and not for both together.
    others = pd.Series(data.strata.others(position))
    sizes = others.groupby(others).transform("size").to_numpy()
    if sizes.max() < 3:
        return []
    data = data.take_strata(sizes == sizes.max())
    low, levels = _by_level(data, data.low, position, 0.0)
    high = _by_level(data, data.high, position, 0.0)[0]
    people = _by_level(data, np.nan_to_num(data.exposure()), position, 0.0)[0]
    most = int(people.sum(axis=0).argmax())
    adds_up = people.any() and np.abs(2 * people[:, most] - people.sum(axis=1)).sum() < 0.02 * people[:, most].sum()
    top = most if adds_up else int(np.nansum(low, axis=0).argmax())
    counts = np.stack([low, high])
    # The total of a table of people has no case in a list of cases.
    is_empty = adds_up and not high[:, top].any() and np.nansum(low) >= _MANY
    is_total = is_empty or _is_sum(counts[..., top], np.delete(counts, top, axis=2).sum(axis=2), bool(adds_up))
    return [levels[top]] if is_total else []


def _subtotal_bands(data: ModelData, position: int, table: Table) -> list[Level]:
    """A table may give 0-64 beside its parts. Bands that differ by region or time are no fault."""
    name = data.strata.names[position]
    seen, levels = _by_level(data, data.seen.astype(float), position, 0.0)
    bands = age_bands(name, levels)
    together = seen.T @ seen
    subtotals = []
    for whole, band in enumerate(bands):
        beside = [other if together[whole, index] and index != whole else None for index, other in enumerate(bands)]
        if band is None or not any(other and band.holds(other) for other in beside):
            continue
        parts = parts_of(band, beside)
        if not parts or (together[whole, parts] < together[whole, whole]).any():
            table.doubt(
                name,
                f"The band {levels[whole]!r} of {name!r} in {table.what} includes others, so their cases would count "
                "twice. Choose bands that do not overlap with the table's 'where'.",
            )
        subtotals.append(levels[whole])
    return subtotals


def _doubt_repeated_totals(data: ModelData, counts: Table, homes: dict[str, Table], notes: Notes) -> None:
    """A join of a table by region to one by stratum copies the region's cases or people into every stratum."""
    response = str(data.formula.response)
    exposures = [name for name in data.formula.offset_variables if name in homes]
    columns = data.cell_columns
    for position, name in enumerate(data.strata.names):
        cases = _repeated(data, _printed(data), position)
        if cases is not None and len(np.unique(cases)) > 2 and cases.sum() >= _LEAST_CASES:
            counts.doubt(
                response,
                f"The counts {response!r} in {counts.what} are the same at every level of {name!r}, as a region's "
                "total would be, and would count once for each. Give each stratum's own, or leave out strata=.",
            )
        people = [same for each in exposures if (same := _repeated(data, columns[each], position)) is not None]
        if not exposures or len(people) < len(exposures):
            continue
        fault = (
            f"The exposure in {data.formula.offset_label} is the same at every level of {name!r}. If it is their "
            "total, rates are not per person: give each stratum's own population."
        )
        home = homes[exposures[0]]
        # Halves of whole numbers, or one figure throughout, are a choice and no slip.
        is_halved = len(set(data.strata.levels(position))) == 2 and set(people[0] % 1) == {0, 0.5}
        if name not in home or not (is_halved or not any(map(np.ptp, people))):
            home.doubt(exposures[0], fault)
        elif exposures[0] not in home.as_is:
            notes.add(fault)


def _repeated(data: ModelData, values: Floats, position: int) -> Floats | None:
    """Each site's one value, if every site that has several levels has the same at all of them."""
    by_level = _by_level(data, values, position, np.nan)[0]
    by_level = by_level[(~np.isnan(by_level)).sum(axis=1) > 1]
    least: Floats = np.nanmin(by_level, axis=1)
    return least if len(least) and (least == np.nanmax(by_level, axis=1)).all() else None
