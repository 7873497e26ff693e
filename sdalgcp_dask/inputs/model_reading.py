"""Polygons, a table and a formula, joined into arrays over regions, times and strata."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.exposure import doubt_expected_counts, doubt_logarithms, doubt_rates
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata.reading import Strata, label_text
from sdalgcp_dask.inputs.strata.totals import checked_strata, doubt_total_polygons
from sdalgcp_dask.inputs.tables.columns import read_column, read_stratified_column
from sdalgcp_dask.inputs.tables.counts import (
    MISSING,
    Interval,
    check_absent,
    check_suppressed,
    describe_interval,
    hidden_below,
    read_counts,
)
from sdalgcp_dask.inputs.tables.joining import Joined, join
from sdalgcp_dask.inputs.tables.row_sources import Lookup, Source
from sdalgcp_dask.inputs.tables.table import Roles, Table
from sdalgcp_dask.inputs.times.lengths import change_of_length
from sdalgcp_dask.inputs.times.reading import describe_times, positions_of
from sdalgcp_dask.inputs.vectors.reading import read_vector

_BYTES_A_STRATUM = 100  # in one region at one time


def read_model_data(
    formula: Formula, regions: Any, table: Any, roles: Roles, suppressed: Any, absent: Any, notes: Notes
) -> ModelData:
    marks = check_suppressed(suppressed)
    unlisted = check_absent(absent)
    response = str(formula.response)
    id, time, strata = roles.id, roles.time, roles.strata
    if unlisted is not None and table is None and not time and not strata:
        raise InputError("absent= is the count of a region with no row, so it needs a table or time=.")
    for name in {response, id, *time}.intersection(strata):
        role = "the counts" if name == response else "the id" if name == id else "the time"
        raise InputError(f"{name!r} is {role}, so it cannot be among the strata too.")
    joined = join(read_vector(regions, "the regions", roles.wanted()), table, roles, notes, unlisted)
    times = joined.times
    dated, doubt = (None, None) if joined.periods is None else (joined.periods.dated, joined.periods.doubt)
    main = joined.main
    if main.table.lists_cases:
        if absent is not None and unlisted != (0, 0):
            raise InputError(f"{main.table.what} lists cases, so a count with no row is zero. Leave absent= out.")
        unlisted = (0, 0)
    shape = joined.shape
    if strata:
        limits.require_at_most(prod(shape), limits.REGION_TIMES, "counts by stratum", "Use fewer strata or times.")
        require_memory(_BYTES_A_STRATUM * prod(shape), "Reading the strata", "Use fewer strata or times.")

    # In (1 | id) the id is the regions' own, whatever its column is called.
    is_id_taken = "id" in roles.claimed or any("id" in source.table for source in joined.sources)
    own_ids = [name for name in (id, None if is_id_taken else "id") if name and formula.is_grouping(name)]
    homes = {name: _home_of(name, joined.sources, roles, notes) for name in roles.variables if name not in own_ids}
    from_regions = frozenset(name for name, source in homes.items() if source is joined.polygons)
    home = homes.pop(response)
    needs_rows = unlisted is not None or bool(strata)
    if not isinstance(home, Source) or (times is not None and home.time is None) or (needs_rows and home is not main):
        raise InputError(f"The counts {response!r} must be a column of {main.table.what}.")
    ids = joined.regions.ids
    # In a Dataset, an empty count is an absent row.
    when = None if home.table.padded and absent is not None else home.region * 0 if home.time is None else home.time
    marks = replace(marks, shows_zeros=unlisted == (0, 0))
    bounds, meanings = read_counts(
        home.table, response, marks, lambda rows: first_few(ids[home.region[rows][:6]]), notes, when
    )
    low, high = (home.spread(bound, shape) for bound in bounds)
    has_row = main.covers(shape)
    if main.table.padded:
        # A Dataset shows an absent row as NaN: in a covariate too, unless absent= says that a NaN count is one.
        for name in [name for name in formula.variables if homes.get(name) is main] if unlisted is None else [response]:
            blank = main.spread(main.table.column(name).isna().to_numpy(), shape) == 1
            has_row &= ~(blank & np.isnan(low))
    data = ModelData(formula, joined.regions, times, low, high, has_row, Strata(strata, joined.strata))
    data = replace(data.without_counts(~has_row), exists=joined.exists, dated=dated, doubt_of_dates=doubt)
    data = replace(data, time_names=None if joined.periods is None else joined.periods.names)
    account = _account(data, joined, [(home.table.what, line) for line in meanings], unlisted)
    data = replace(data, account=account, from_regions=from_regions, main_position=joined.main_position)
    filled = data.lacks_row & (unlisted is not None)
    data = _with_absent_rows(data, unlisted, absent is not None, main.table, notes)
    for name in own_ids:
        data.columns[name] = np.broadcast_to(np.array(ids.astype(str), object)[:, None], data.site_shape)
    for name, source in homes.items():
        if times is not None and time == (name,):
            values: np.ndarray = np.broadcast_to(positions_of(times), data.site_shape)
        elif source is main and name in time and main.time is not None and filled.any():
            rows = np.full(shape[1], -1)
            rows[main.time] = np.arange(len(main.time))
            values = read_column(name, Lookup(main.table, rows[None, :, None], True, False), data, None, notes)
        elif source is main and main.by_stratum:
            values = read_stratified_column(name, main, data, filled, notes)
        elif source is not None:
            values = read_column(name, source, data, filled if source is main else None, notes)
        else:
            continue
        (data.columns if values.ndim == 2 else data.stratum_columns)[name] = values
    tables = {name: source.table for name, source in homes.items() if source is not None}

    # Only the whole of the data shows totals among the counts, and periods of several lengths.
    data = checked_strata(data, main.table, tables, notes)
    doubt_total_polygons(data, joined.polygons.table)
    doubt_rates(data, home.table)
    doubt_logarithms(data, tables)
    doubt_expected_counts(data, tables)
    if joined.periods is not None and (fault := change_of_length(data, joined.periods)):
        main.table.doubt(time[0], fault)
    return data


def _account(
    data: ModelData, joined: Joined, of_counts: list[tuple[str, str]], unlisted: Interval | None
) -> tuple[tuple[str, str], ...]:
    """How each source was understood, as its name and a line."""
    main = joined.main.table
    lines = list(main.account)
    if data.times is not None:
        day = {"start": ", each the first day of its period", "end": ", each the last day of its period"}
        lines.append(f"times: {describe_times(data.times)}{day.get(str(data.dated), '')}")
    if names := first_few(map(repr, data.strata.names)):
        lines.append(f"strata: {data.stratum_count:,}, by {names}: {first_few(map(label_text, data.strata.labels))}")
    account = [(main.what, line) for line in lines] + of_counts
    if lacking := data.lacks_row.sum():
        account.append((main.what, f"no row: {lacking:,} counts, {describe_interval(unlisted or MISSING)}"))
    account += [(each.table.what, line) for each in joined.further for line in each.table.account]
    for each in (source.table for source in joined.sources if source.table.as_is):
        account.append((each.what, f"as is: {first_few(map(repr, each.as_is), 12)}"))
    return tuple(account)


def _with_absent_rows(
    data: ModelData, unlisted: Interval | None, is_said: bool, table: Table, notes: Notes
) -> ModelData:
    lacking = data.lacks_row
    if not lacking.any():
        return data
    kind = "polygons" if data.times is None else "region-times"
    kind = f"strata of {kind}" if data.strata.names else kind
    found = f"{lacking.sum():,} {kind} have no row in {table.what}"
    if unlisted is None:
        if not is_said and (least := hidden_below(data.low, int(lacking.sum()))):
            small = (int((data.low == 0).any()), least - 1)
            raise InputError(
                f"{found}, and no count is {describe_interval(small)}: {data.named(lacking)}. If such rows are left "
                f"""out, give absent={'"zero"' if least == 1 else small}. If they are unknown, give absent="missing"."""
            )
        notes.add(f"{found}: {data.named(lacking)}.")
        return data
    caution = " In a Dataset, that is every count that is NaN or a fill value, even one that was not reported."
    if not table.lists_cases:
        notes.add(
            f"{found}, and count as {describe_interval(unlisted)}: {data.named(lacking)}.{caution * table.padded}"
        )
    low = np.where(lacking, unlisted[0], data.low)
    high = np.where(lacking, unlisted[1], data.high)
    return replace(data, low=low, high=high, has_row=data.has_row | lacking)


def _home_of(name: str, sources: list[Source | Lookup], roles: Roles, notes: Notes) -> Source | Lookup | None:
    elsewhere = roles.claimed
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
    if name in (roles.id, *roles.time, *roles.strata):
        return homes[0]
    # A column of the polygons, such as their district, may be the key of a further table.
    homes = [home for home in homes if not isinstance(home, Lookup) or name not in home.keys] or homes
    if len(homes) > 1:
        both = f"{name!r} is a column of both {homes[0].table.what} and {homes[1].table.what}"
        if not (homes[0].by_time or homes[0].by_stratum) or homes[1].by_time or homes[1] is not sources[-1]:
            raise InputError(f"{both}. Rename or drop one.")
        notes.add(f"{both}: used the one that varies {'in time' if homes[0].by_time else 'by stratum'}.")
    return homes[0]
