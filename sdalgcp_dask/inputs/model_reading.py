"""Polygons, a table and a formula, joined into arrays over regions and times."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from sdalgcp_dask import limits
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.counts import Interval, check_absent, check_suppressed, describe_interval, read_counts
from sdalgcp_dask.inputs.formula_columns import read_column, read_stratified_column
from sdalgcp_dask.inputs.joining import Source, join
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata import Strata
from sdalgcp_dask.inputs.stratum_columns import warn_of_doubtful_strata
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.time_parts import check_time
from sdalgcp_dask.inputs.times import describe_times, positions_of, time_label
from sdalgcp_dask.inputs.vectors import read_vector
from sdalgcp_dask.machine import require_memory

_LEAST_TOTAL = 30  # A smaller count may well be the sum of the others by chance.
_BYTES_A_STRATUM = 100  # in one region at one time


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
    data = replace(data, account=tuple(account), from_regions=from_regions)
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
            values = read_stratified_column(name, main, data, data.strata, filled, notes)
            (data.columns if values.ndim == 2 else data.strata.columns)[name] = values
        elif source is not None:
            data.columns[name] = read_column(name, source, data, filled if source is main else None, notes)
    if data.strata is not None:
        warn_of_doubtful_strata(data.strata, formula, notes)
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
        if data.strata is not None:
            hint = " No count is zero: if a row is left out for that reason, add it with its population."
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
