"""Polygons, a table and a formula, joined into arrays over regions and times."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.counts import check_suppressed, read_counts
from sdalgcp_dask.inputs.ids import match_ids
from sdalgcp_dask.inputs.numbers import read_numbers, read_variable
from sdalgcp_dask.inputs.regions import Regions, labels_of, make_regions, require_distinct
from sdalgcp_dask.inputs.tables import Table, read_table
from sdalgcp_dask.inputs.times import positions_of, read_times, time_label
from sdalgcp_dask.inputs.vectors import Vector, read_vector


@dataclass(frozen=True)
class ModelData:
    """Arrays are (n, T), in canonical order. A count lies from ``low`` to ``high``, which are NaN if it is missing."""

    formula: Formula
    regions: Regions
    times: np.ndarray | None
    low: Floats
    high: Floats
    has_row: Bools
    columns: dict[str, np.ndarray]

    def named(self, chosen: Bools) -> str:
        """The first ids, and times, of a choice (n, T), in the order of the input."""
        region, time = np.nonzero(chosen[self.regions.places])
        ids = self.regions.ids[self.regions.places[region[:6]]]
        if self.times is None:
            return first_few(ids)
        return first_few(
            f"{label} at {time_label(when)}" for label, when in zip(ids, self.times[time[:6]], strict=True)
        )


@dataclass(frozen=True)
class _Source:
    """A table whose rows belong to regions, and to times unless ``time`` is None."""

    table: Table
    region: Ints
    time: Ints | None = None

    def spread(self, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        out = np.full(shape, None if values.dtype == object else np.nan)
        if self.time is None:
            out[self.region] = values[:, None]
        else:
            out[self.region, self.time] = values
        return out


def read_model_data(
    formula: Formula,
    regions: Any,
    table: Any,
    id: str | None,
    time: str | None,
    suppressed: Any,
    elsewhere: Mapping[str, str],
    notes: Notes,
) -> ModelData:
    """``elsewhere`` says, of each variable that is no column, where it comes from."""
    suppressed = check_suppressed(suppressed)
    response = str(formula.response)
    if time is not None and not isinstance(time, str):
        raise InputError(f"time must be the name of a column, not {time!r}.")
    variables = list(dict.fromkeys([response, *formula.variables, *formula.offset_variables]))
    vector = read_vector(regions, "the regions")
    found, own = _read_regions(vector, id, time is not None and table is None, notes)
    sources = [own]
    if table is not None:
        wanted = {*variables, *filter(None, (id, time))}
        unclaimed = {name for name in wanted if name == id or (name not in vector.table and name not in elsewhere)}
        sources.insert(0, _join(read_table(table, wanted).recased(unclaimed), found, id))
    times = None
    if time is not None:
        times, when = np.unique(read_times(sources[0].table, time), return_inverse=True)
        limits.require_at_most(len(times), limits.TIMES, "times", "Group them into longer periods.")
        limits.require_at_most(len(times) * len(found), limits.REGION_TIMES, "region-times", "Use fewer times.")
        sources[0] = replace(sources[0], time=when)
    _require_one_row_each(sources[0], found, times, id)
    shape = len(found), 1 if times is None else len(times)

    homes = {name: _home_of(name, sources, elsewhere, (id, time), notes) for name in variables}
    home = homes.pop(response)
    if home is None or (times is not None and home.time is None):
        raise InputError(f"The counts {response!r} must be a column of {sources[0].table.what}.")
    counts = read_counts(home.table, response, suppressed, lambda rows: first_few(found.ids[home.region[rows]]), notes)
    low, high = (home.spread(end, shape) for end in counts)
    has_row = sources[0].spread(np.ones(len(sources[0].region)), shape) == 1
    for name in formula.variables:
        if homes[name] is sources[0] and sources[0].table.padded:
            blank = sources[0].spread(sources[0].table.column(name).isna().to_numpy(), shape) == 1
            has_row &= ~(blank & np.isnan(low))
    if home is not sources[0]:
        low[~has_row] = high[~has_row] = np.nan
    data = ModelData(formula, found, times, low, high, has_row, {})
    for name, source in homes.items():
        if times is not None and name == time:
            numbers = positions_of(times) if times.dtype.kind == "M" else times.astype(float)
            data.columns[name] = np.broadcast_to(numbers, shape)
        elif source is not None:
            data.columns[name] = _read_column(name, source, data)
    if not has_row.all():
        kind = "polygons" if times is None else "region-times"
        notes.add(f"{(~has_row).sum():,} {kind} have no row in {sources[0].table.what}: {data.named(~has_row)}.")
    return data


def _read_regions(vector: Vector, id: str | None, repeats: bool, notes: Notes) -> tuple[Regions, _Source]:
    if not repeats:
        labels = labels_of(vector.table, id)
        require_distinct(labels, id, vector.what, " For one row a region and time, give time= and no table.")
        regions = make_regions(vector, labels, notes)
        return regions, _Source(vector.table, regions.places)
    labels = labels_of(vector.table, id)
    codes = pd.factorize(shapely.to_wkb(vector.geometry) if id is None else labels, use_na_sentinel=False)[0]
    first = np.unique(codes, return_index=True)[1]
    if id is None and labels[first].has_duplicates:
        raise InputError(f"The index of {vector.what} does not tell its polygons apart. Give id=.")
    once = Vector(replace(vector.table, frame=vector.table.frame.iloc[first]), vector.geometry[first], vector.crs)
    regions = make_regions(once, labels[first], notes)
    differs = ~shapely.equals_exact(vector.geometry, once.geometry[codes])
    differs[differs] = ~shapely.equals(
        *(shapely.make_valid(g[differs]) for g in (vector.geometry, once.geometry[codes]))
    )
    if differs.any():
        raise InputError(
            f"In {vector.what}, these ids have more than one polygon: {first_few(labels[differs].unique())}."
        )
    return regions, _Source(vector.table, regions.places[codes])


def _join(table: Table, regions: Regions, id: str | None) -> _Source:
    key = id if id in table or "region" not in table else "region"
    if key is None:
        raise InputError(f"Give id=, the column that joins {table.what} to the polygons.")
    return _Source(table, match_ids(table.column(key), regions.ids, key, table.what))


def _require_one_row_each(source: _Source, regions: Regions, times: np.ndarray | None, id: str | None) -> None:
    keys = source.region if source.time is None else source.region + len(regions) * source.time
    if (repeated := pd.Index(keys).duplicated()).any():
        advice = "Sum the rows, or give time=." if times is None else "Sum the rows of each region and time."
        raise InputError(
            f"The id {id!r} is repeated in {repeated.sum():,} rows of {source.table.what}"
            f"{'' if times is None else ' at one time'}: {first_few(regions.ids[source.region[repeated]].unique())}. "
            f"{advice}"
        )


def _home_of(
    name: str, sources: list[_Source], elsewhere: Mapping[str, str], keys: Collection[str | None], notes: Notes
) -> _Source | None:
    homes = [source for source in sources if name in source.table]
    if name in elsewhere:
        if homes:
            raise InputError(f"{name!r} is both a column of {homes[0].table.what} and {elsewhere[name]}. Rename one.")
        return None
    if not homes:
        known = [*elsewhere, *(column for source in sources for column in source.table.frame.columns)]
        places = " or ".join(source.table.what for source in sources)
        raise InputError(
            f"The formula uses {name!r}, which is no raster, no covariate and no column of {places}."
            f"{suggestion(name, known)}"
        )
    if len(homes) > 1 and name not in keys:
        table, polygons = (home.table.what for home in homes)
        if homes[0].time is None:
            raise InputError(f"{name!r} is a column of both {table} and {polygons}. Rename or drop one.")
        notes.add(f"{name!r} is a column of both {table} and {polygons}: used the one that varies in time.")
    return homes[0]


def _read_column(name: str, source: _Source, data: ModelData) -> np.ndarray:
    formula = data.formula
    column = source.table.column(name)
    if name in formula.offset_variables:
        values = read_numbers(source.table, name)
    else:
        values = read_variable(source.table, name, all(use.kind == "C" for use in formula.uses_of(name)))
    if isinstance(column.dtype, pd.CategoricalDtype):
        formula.level_order[name] = tuple(map(str, column.cat.categories))
    values = source.spread(values, data.low.shape)
    # An exposure is needed only where there is a count.
    needed = data.has_row if name in formula.variables else ~np.isnan(data.low)
    if (missing := pd.isna(values) & needed).any():
        raise InputError(
            f"The column {name!r} of {source.table.what}, in the term {formula.uses_of(name)[0].label}, is missing in "
            f"{missing.sum():,} rows: {data.named(missing)}."
        )
    return values
