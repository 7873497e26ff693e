"""Polygons, a table and a formula, joined into arrays over regions and times."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask import limits
from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.codes import codes_named, warn_of_coded_levels, without_codes
from sdalgcp_dask.inputs.counts import Interval, check_absent, check_suppressed, describe_interval, read_counts
from sdalgcp_dask.inputs.flags import without_flags
from sdalgcp_dask.inputs.joining import Source, join
from sdalgcp_dask.inputs.numbers import read_numbers, read_variable
from sdalgcp_dask.inputs.regions import Regions
from sdalgcp_dask.inputs.strata import Strata, label_text, stratum_totals
from sdalgcp_dask.inputs.stratum_columns import (
    rows_by_region,
    rows_by_stratum,
    warn_of_stray_levels,
    warn_of_summed_levels,
)
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.time_parts import check_time
from sdalgcp_dask.inputs.times import describe_times, positions_of, time_label
from sdalgcp_dask.inputs.vectors import read_vector
from sdalgcp_dask.machine import require_memory

_LEAST_TOTAL = 30  # A smaller count may well be the sum of the others by chance.
_BYTES_A_STRATUM = 100  # in one region at one time


@dataclass(frozen=True)
class ModelData:
    """Arrays are (n, T), in canonical order. A count lies from ``low`` to ``high``, which are NaN if it is missing.

    Where boundaries change, ``exists`` says when each region is in force, and several regions may share an id.
    ``account`` says how each source was understood. With ``strata``, the counts are totals over those that are
    seen, and ``columns`` holds only what the strata of a region share.
    """

    formula: Formula
    regions: Regions
    times: np.ndarray | None
    low: Floats
    high: Floats
    has_row: Bools
    columns: dict[str, np.ndarray]
    exists: Bools | None = None
    account: tuple[tuple[str, str], ...] = ()
    corrections: tuple[str, ...] = ()  # how the reading differs from that in stores of format 1
    from_regions: frozenset[str] = frozenset()  # the variables, counts included, that are columns of the polygons
    strata: Strata | None = None

    def by_stratum(self) -> "ModelData":
        """The same data with arrays (n, T, S), if there are strata. Shared columns are not copied."""
        strata = self.strata
        if strata is None:
            return self
        given = self.columns | strata.columns
        columns = {name: np.broadcast_to(np.atleast_3d(values), strata.low.shape) for name, values in given.items()}
        exists = None if self.exists is None else self.exists[..., None]
        return replace(self, low=strata.low, high=strata.high, has_row=strata.has_row, columns=columns, exists=exists)

    def with_counts(self, low: Floats, high: Floats, has_row: Bools | None = None) -> "ModelData":
        """With other counts, which are (n, T, S) if there are strata."""
        has_row = (self.strata or self).has_row if has_row is None else has_row
        if self.strata is None:
            return replace(self, low=low, high=high, has_row=has_row)
        strata = replace(self.strata, low=low, high=high, has_row=has_row)
        any_row = has_row.any(axis=2)
        return replace(self, low=stratum_totals(low), high=stratum_totals(high), has_row=any_row, strata=strata)

    @property
    def lacks_row(self) -> Bools:
        return ~self.has_row if self.exists is None else self.exists & ~self.has_row

    def named(self, chosen: Bools) -> str:
        """The first ids, and times, of a choice (n, T) or (n, T, S), in the order of the input."""
        names = []
        for region, time, *stratum in np.argwhere(chosen[self.regions.places])[:6]:
            name = str(self.regions.ids[self.regions.places[region]])
            if self.times is not None:
                name += f" at {time_label(self.times[time])}"
            if self.strata is not None and stratum:
                name += f" ({label_text(self.strata.labels[stratum[0]])})"
            names.append(name)
        return first_few(names)


def read_model_data(
    formula: Formula,
    regions: Any,
    table: Any,
    id: str | None,
    time: Any,
    suppressed: Any,
    elsewhere: Mapping[str, str],
    notes: Notes,
    absent: Any = "missing",
    strata: tuple[str, ...] = (),
) -> ModelData:
    """``elsewhere`` says, of each variable that is no column, where it comes from."""
    marks = check_suppressed(suppressed)
    unlisted = check_absent(absent)
    response = str(formula.response)
    time = check_time(time)
    if unlisted is not None and table is None and not time and not strata:
        raise InputError("absent= is the count of a region with no row, so it needs a table or time=.")
    for name in {response, id, *time}.intersection(strata):
        role = "the counts" if name == response else "the id" if name == id else "the time"
        raise InputError(f"{name!r} is {role}, so it cannot be among the strata too.")
    variables = list(dict.fromkeys([response, *formula.variables, *formula.offset_variables]))
    vector = read_vector(regions, "the regions", {*variables, *filter(None, [id]), *time, *strata})
    joined = join(vector, table, id, time, variables, elsewhere, notes, strata)
    times = joined.times
    main = joined.sources[0]
    shape = (*joined.shape, len(joined.strata)) if strata else joined.shape
    if strata:
        limits.require_at_most(prod(shape), limits.REGION_TIMES, "counts by stratum", "Use fewer strata or times.")
        require_memory(_BYTES_A_STRATUM * prod(shape), "Reading the strata", "Use fewer strata or times.")

    # In (1 | id) the id is the regions' own, whatever its column is called.
    is_id_taken = "id" in elsewhere or any("id" in source.table for source in joined.sources)
    own_ids = [name for name in (id, None if is_id_taken else "id") if name and formula.is_grouping(name)]
    homes = {
        name: _home_of(name, joined.sources, elsewhere, (id, *time), notes) for name in variables if name not in own_ids
    }
    from_regions = frozenset(name for name, source in homes.items() if source is joined.sources[-1])
    home = homes.pop(response)
    needs_rows = unlisted is not None or bool(strata)
    if home is None or (times is not None and home.time is None) or (needs_rows and home is not main):
        raise InputError(f"The counts {response!r} must be a column of {main.table.what}.")
    ids = joined.regions.ids
    counts = read_counts(home.table, response, marks, lambda rows: first_few(ids[home.region[rows][:6]]), notes)
    low = home.spread(counts.low, shape)
    high = home.spread(counts.high, shape)
    has_row = main.covers(shape)
    if main.table.padded:
        # A Dataset shows an absent row as NaN: in a covariate too, unless absent= says that a NaN count is one.
        for name in [name for name in formula.variables if homes.get(name) is main] if unlisted is None else [response]:
            blank = main.spread(main.table.column(name).isna().to_numpy(), shape) == 1
            has_row &= ~(blank & np.isnan(low))
    low[~has_row] = np.nan
    high[~has_row] = np.nan
    data = ModelData(formula, joined.regions, times, low, high, has_row, {}, joined.exists)
    if strata:
        data = replace(data, strata=Strata(strata, joined.strata, low, high, has_row)).with_counts(low, high)
    lacking = data.by_stratum().lacks_row

    account = [(main.table.what, line) for line in main.table.account]
    if times is not None:
        account.append((main.table.what, f"times: {describe_times(times)}"))
    if strata:
        account.append((main.table.what, f"strata: {shape[-1]:,}, by {first_few(map(repr, strata))}"))
    account += [(home.table.what, line) for line in counts.account]
    if lacking.any():
        meaning = "missing" if unlisted is None else describe_interval(unlisted)
        account.append((main.table.what, f"no row: {lacking.sum():,} counts, {meaning}"))
    filled = lacking & (unlisted is not None)
    data = replace(data, account=tuple(account), corrections=tuple(main.table.corrections), from_regions=from_regions)
    cells = _with_absent_rows(data.by_stratum(), unlisted, main.table, notes)
    data = data.with_counts(cells.low, cells.high, cells.has_row)
    _warn_of_total(data, notes)
    for name in own_ids:
        data.columns[name] = np.broadcast_to(np.array(ids.astype(str), object)[:, None], joined.shape)
    for name, source in homes.items():
        if times is not None and time == (name,):
            numbers = positions_of(times) if times.dtype.kind == "M" else times.astype(float)
            data.columns[name] = np.broadcast_to(numbers, joined.shape)
        elif source is main and data.strata is not None:
            values = _read_stratified_column(name, main, data, data.strata, filled, notes)
            (data.columns if values.ndim == 2 else data.strata.columns)[name] = values
        elif source is not None:
            data.columns[name] = _read_column(name, source, data, filled if source is main else None, notes)
    if data.strata is not None:
        warn_of_stray_levels(data.strata, notes)
        warn_of_summed_levels(data.strata, notes)
        if (
            formula.offset_variables
            and shape[-1] > 1
            and data.strata.columns.keys().isdisjoint(formula.offset_variables)
        ):
            notes.add(
                f"The exposure in {formula.offset_label} is the same in every stratum of a region. If it is the "
                "region's total, rates are not per person: give each stratum's own population."
            )
    for source in joined.sources:
        for name in filter(source.table.doubts.__contains__, variables):
            notes.add(source.table.doubts[name])
    return data


def _with_absent_rows(data: ModelData, unlisted: Interval | None, table: Table, notes: Notes) -> ModelData:
    what = table.what
    lacking = data.lacks_row
    if unlisted is not None and data.times is not None and len(data.times) > 2:
        gaps = np.diff(positions_of(data.times))
        if (skips := gaps > 1.5 * gaps.min()).any():
            notes.add(
                f"absent= fills only the times that {what} has, and they skip after "
                f"{first_few(map(time_label, data.times[:-1][skips]))}. If a time had no cases anywhere, give it a row."
            )
    if not lacking.any():
        return data
    kind = "polygons" if data.times is None else "region-times"
    kind = kind if data.strata is None else f"strata of {kind}"
    found = f"{lacking.sum():,} {kind} have no row in {what}"
    if unlisted is None:
        hint = ' No count is zero: if a row is left out for that reason, give absent="zero".'
        notes.add(f"{found}: {data.named(lacking)}.{'' if (data.low == 0).any() else hint}")
        return data
    caution = " In a Dataset, that is every count that is NaN or a fill value, even one that was not reported."
    notes.add(
        f"{found}, and count as {describe_interval(unlisted)}: {data.named(lacking)}.{caution if table.padded else ''}"
    )
    low = np.where(lacking, unlisted[0], data.low)
    high = np.where(lacking, unlisted[1], data.high)
    return replace(data, low=low, high=high, has_row=data.has_row | lacking)


def _warn_of_total(data: ModelData, notes: Notes) -> None:
    """A file of boundaries at several levels gives the whole country a polygon too."""
    counts = np.nan_to_num(data.low)
    totals = counts.sum(axis=1)
    top = totals.argmax()
    if totals[top] >= _LEAST_TOTAL and np.count_nonzero(totals) > 3 and (2 * counts[top] == counts.sum(axis=0)).all():
        notes.add(
            f"The counts of {data.regions.ids[top]} are the sums of all the others, and it is fitted as a region. If "
            "it is their total, every case counts twice: remove its polygon."
        )


def _home_of(
    name: str, sources: list[Source], elsewhere: Mapping[str, str], keys: Collection[str | None], notes: Notes
) -> Source | None:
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
            f"{suggestion(name, known)}{sources[0].table.encoding_advice(sources[0].table.frame.columns)}"
        )
    if len(homes) > 1 and name not in keys:
        both = f"{name!r} is a column of both {homes[0].table.what} and {homes[1].table.what}"
        if homes[0].time is None or homes[1].time is not None:
            raise InputError(f"{both}. Rename or drop one.")
        notes.add(f"{both}: used the one that varies in time.")
    return homes[0]


def _read_stratified_column(
    name: str, source: Source, data: ModelData, strata: Strata, filled: Bools, notes: Notes
) -> np.ndarray:
    """(n, T) if the strata of a region share the value, (1, 1, S) if regions do, and else (n, T, S)."""
    is_exposure = name in data.formula.offset_variables
    if name not in strata.names and (shared := rows_by_region(source, name, is_exposure)) is not None:
        return _read_column(name, shared, data, filled.all(axis=2), notes)
    if not is_exposure and (own := rows_by_stratum(source, name, len(strata.labels))) is not None:
        values = _read_values(name, own.table, data.formula, notes)[0]
        if not pd.isna(values).any():
            return values[None, None]
    return _read_column(name, source, data.by_stratum(), filled, notes)


def _read_values(name: str, table: Table, formula: Formula, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Each row's value, without the codes for no value and with them."""
    where = f"The column {name!r} of {table.what}"
    column = table.column(name)
    categorical = formula.is_categorical(name)
    is_exposure = name in formula.offset_variables
    if is_exposure or not categorical:
        table = without_flags(table, name, is_exposure, where, notes)
    given = read_numbers(table, name) if is_exposure else read_variable(table, name, categorical)
    if isinstance(column.dtype, pd.CategoricalDtype):
        formula.level_order[name] = tuple(map(str, column.cat.categories))
    values = given
    if given.dtype == object and (advice := table.encoding_advice(pd.unique(given))):
        notes.add(f"{where} has letters beyond ASCII.{advice}")
    if given.dtype == object or categorical:
        warn_of_coded_levels(given, where, notes)
    else:
        values = without_codes(given, where, notes)
    return values, given


def _read_column(name: str, source: Source, data: ModelData, filled: Bools | None, notes: Notes) -> np.ndarray:
    """``filled`` marks the rows that ``absent=`` added to this source."""
    formula = data.formula
    table = source.table
    values, given = _read_values(name, table, formula, notes)
    spread = source.spread(values, data.low.shape)
    # An exposure is needed only where there is a count.
    needed = data.has_row if name in formula.variables else ~np.isnan(data.low)
    # A gap in a lagged column costs the counts that need it, with a warning.
    if name in formula.lags and name not in formula.offset_variables:
        return spread
    if (missing := pd.isna(spread) & needed).any():
        cause = ""
        if (codes := pd.isna(values) & pd.notna(given)).any():
            cause = f" It holds {codes_named(given[codes])}, a code for no value. Supply values, or remove the rows."
        elif filled is not None and (missing & filled).any():
            cause = " absent= gives a missing row its count alone. Put this column on the polygons, or add the rows."
        raise InputError(
            f"The column {name!r} of {table.what}, in the term {formula.uses_of(name)[0].label}, is missing in "
            f"{missing.sum():,} rows: {data.named(missing)}.{cause}"
        )
    return spread
