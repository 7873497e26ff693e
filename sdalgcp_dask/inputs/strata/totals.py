"""Polygons and strata that are totals of others, and totals that are repeated: all would count a case twice."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata.ages import Level, age_bands, parts_of
from sdalgcp_dask.inputs.strata.reading import Label, Strata, label_text
from sdalgcp_dask.inputs.tables.reading import Table

_LEAST_CASES = 30  # Fewer may well be the sum of others by chance.
_MANY = 10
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
    totals = np.nansum(data.low, axis=1)
    top = int(totals.argmax())
    is_all = totals[top] >= _LEAST_CASES and np.count_nonzero(totals) > 3 and 2 * totals[top] == totals.sum()
    is_all = is_all and (2 * np.nan_to_num(data.low[top]) == np.nansum(data.low, axis=0)).all()
    found = {top} if is_all else set()
    for whole, parts in _nested(data.regions.geometry).items():
        own, theirs = (np.stack([data.low[rows], data.high[rows]]) for rows in ([whole], parts))
        sums = np.where(np.isnan(theirs).all(axis=1), np.nan, np.nansum(theirs, axis=1))
        if _is_sum(own[:, 0], sums, has_their_people=True):
            found.add(whole)
    if found:
        table.doubt(
            "geometry",
            f"The counts of {first_few(data.regions.ids[sorted(found)])} are the sums of other regions', so every such "
            "case would count twice. Remove the polygons of totals.",
        )


def _nested(polygons: np.ndarray) -> dict[int, Ints]:
    """For each polygon that several others fill, those others."""
    areas = shapely.area(polygons)
    west, south, east, north = shapely.bounds(polygons).T
    margin = 0.02 * np.maximum(east - west, north - south)  # Each level may be simplified on its own.
    boxes = shapely.box(west - margin, south - margin, east + margin, north + margin)
    outer, inner = shapely.STRtree(shapely.envelope(polygons)).query(boxes, "contains")

    def filling(kept: Bools) -> tuple[Ints, Ints]:
        kept &= (np.bincount(outer[kept], areas[inner[kept]], len(areas)) > 0.9 * areas)[outer]
        return outer[kept], inner[kept]

    outer, inner = filling(areas[inner] < 0.99 * areas[outer])
    outer, inner = filling(shapely.contains(polygons[outer], shapely.point_on_surface(polygons[inner])))
    return {int(whole): inner[outer == whole] for whole in np.flatnonzero(np.bincount(outer) > 1)}


def without_total_strata(data: ModelData, table: Table, notes: Notes) -> ModelData:
    """Without levels that sum others, whatever their labels, age bands that finer ones fill, and a grand total."""
    assert data.strata is not None
    names = data.strata.names
    for position, name in enumerate(names):
        for find in () if name in table.as_is else (_exact_sums, _subtotal_bands, _summed_level):
            assert data.strata is not None
            if levels := find(data, data.strata, position, table):
                others = [label[:position] + label[position + 1 :] for label in data.strata.labels]
                is_total = np.array([label[position] in levels for label in data.strata.labels])
                # A total with no parts beside it is the only count of its people.
                divided = set(compress(others, ~is_total))
                dropped = is_total & np.array([other in divided for other in others])
                data = _without(data, dropped, f"{name!r} is {first_few(map(repr, levels))}", table, notes)
    assert data.strata is not None
    if len(names) > 1 and set(names).isdisjoint(table.as_is):
        texts = list(map(label_text, data.strata.labels))
        for text in _summed_level(data, replace(data.strata, labels=tuple((text,) for text in texts)), 0, table):
            data = _without(data, np.array(texts) == text, f"label is {text!r}", table, notes)
    return data


def _without(data: ModelData, dropped: Bools, shown: str, table: Table, notes: Notes) -> ModelData:
    assert data.strata is not None
    notes.add(f"Some strata of {table.what} are the sums of others, and are left out: {shown}.")
    kept = data.strata.take(~dropped)
    return replace(
        data,
        strata=kept,
        totals=(*data.totals, *compress(data.strata.labels, dropped)),
        account=(*data.account, (table.what, f"left out: {dropped.sum():,} strata of totals, whose {shown}")),
    ).with_counts(kept.low, kept.high)


def _by_level(values: Floats, labels: tuple[Label, ...], position: int, absent: float) -> tuple[Floats, list[Level]]:
    """From (n, T, S) to (sites, levels), where a site is a region, a time and a level of each other column."""
    level, levels = pd.factorize(pd.Series([label[position] for label in labels], dtype=object))
    other, others = pd.factorize(pd.Series([label[:position] + label[position + 1 :] for label in labels]))
    out = np.full((*values.shape[:2], len(others), len(levels)), absent)
    out[..., other, level] = values
    return out.reshape(-1, len(levels)), list(levels)


def _exact_sums(data: ModelData, strata: Strata, position: int, table: Table) -> list[Level]:
    """The levels whose printed counts are everywhere the sum of several smaller ones'."""
    printed = np.where(strata.low == strata.high, strata.low, np.nan)
    counts, levels = _by_level(np.where(strata.has_row, printed, 0), strata.labels, position, 0.0)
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


def _summed_level(data: ModelData, strata: Strata, position: int, table: Table) -> list[Level]:
    """The level that sums all the others, though its counts may be rounded or hidden."""
    # A table may give its totals over age for each sex, and not for both together.
    others = pd.Series([label[:position] + label[position + 1 :] for label in strata.labels])
    sizes = others.groupby(others).transform("size").to_numpy()
    if sizes.max() < 3:
        return []
    fullest = sizes == sizes.max()
    labels = tuple(compress(strata.labels, fullest))
    (low, levels), (high, _), (people, _) = (
        _by_level(np.where(strata.has_row, each, 0)[..., fullest], labels, position, 0.0)
        for each in (strata.low, strata.high, np.nan_to_num(data.by_stratum().exposure()))
    )
    most = int(people.sum(axis=0).argmax())
    adds_up = people.any() and np.abs(2 * people[:, most] - people.sum(axis=1)).sum() < 0.02 * people[:, most].sum()
    top = most if adds_up else int(np.nansum(low, axis=0).argmax())
    counts = np.stack([low, high])
    # The total of a table of people has no case in a list of cases.
    is_empty = adds_up and not high[:, top].any() and np.nansum(low) >= _MANY
    is_total = is_empty or _is_sum(counts[..., top], np.delete(counts, top, axis=2).sum(axis=2), bool(adds_up))
    return [levels[top]] if is_total else []


def _subtotal_bands(data: ModelData, strata: Strata, position: int, table: Table) -> list[Level]:
    """A table may give 0-64 beside its parts. Bands that differ by region or time are no fault."""
    seen, levels = _by_level(np.where(np.isnan(strata.low), 0.0, 1.0), strata.labels, position, 0.0)
    bands = age_bands(strata.names[position], levels)
    together = seen.T @ seen
    subtotals = []
    for whole, band in enumerate(bands):
        beside = [other if together[whole, index] and index != whole else None for index, other in enumerate(bands)]
        if band is None or not any(other and band.holds(other) for other in beside):
            continue
        parts = parts_of(band, beside)
        if not parts or (together[whole, parts] < together[whole, whole]).any():
            name = strata.names[position]
            table.doubt(
                name,
                f"The band {levels[whole]!r} of {name!r} in {table.what} includes others, so their cases would count "
                "twice. Choose bands that do not overlap with the table's 'where'.",
            )
        subtotals.append(levels[whole])
    return subtotals


def doubt_repeated_totals(data: ModelData, counts: Table, homes: dict[str, Table], notes: Notes) -> None:
    """A join of a table by region to one by stratum copies the region's cases or people into every stratum.

    ``homes`` holds the table of each variable.
    """
    strata = data.strata
    assert strata is not None
    response = str(data.formula.response)
    exposures = [name for name in data.formula.offset_variables if name in homes]
    columns = data.by_stratum().columns
    for position, name in enumerate(strata.names):
        cases = _repeated(np.where(strata.low == strata.high, strata.low, np.nan), strata, position)
        if cases is not None and len(np.unique(cases)) > 2 and cases.sum() >= _LEAST_CASES:
            counts.doubt(
                response,
                f"The counts {response!r} in {counts.what} are the same at every level of {name!r}, as a region's "
                "total would be, and would count once for each. Give each stratum's own, or leave out strata=.",
            )
        people = [same for each in exposures if (same := _repeated(columns[each], strata, position)) is not None]
        if not exposures or len(people) < len(exposures):
            continue
        fault = (
            f"The exposure in {data.formula.offset_label} is the same at every level of {name!r}. If it is their "
            "total, rates are not per person: give each stratum's own population."
        )
        home = homes[exposures[0]]
        # Halves of whole numbers, or one figure throughout, are a choice and no slip.
        is_halved = len({label[position] for label in strata.labels}) == 2 and set(people[0] % 1) == {0, 0.5}
        if name not in home or not (is_halved or not any(map(np.ptp, people))):
            home.doubt(exposures[0], fault)
        elif exposures[0] not in home.as_is:
            notes.add(fault)


def _repeated(values: Floats, strata: Strata, position: int) -> Floats | None:
    """Each site's one value, if every site that has several levels has the same at all of them."""
    by_level = _by_level(np.where(strata.has_row, values, np.nan), strata.labels, position, np.nan)[0]
    by_level = by_level[(~np.isnan(by_level)).sum(axis=1) > 1]
    least: Floats = np.nanmin(by_level, axis=1)
    return least if len(least) and (least == np.nanmax(by_level, axis=1)).all() else None
