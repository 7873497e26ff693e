"""A table of new times, read as the fit's own table was."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import HeldNotes, InputError, Notes, first_few, number, suggestion
from sdalgcp_dask.fitting.stored.record import ANY_TABLE_KEYS, FILE_KEYS, kept_variables, suffix_of
from sdalgcp_dask.formula.coding import UNSEEN
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.inputs.exposure import trials_as_offset
from sdalgcp_dask.inputs.strata.reading import label_text, read_strata, rows_of_single_strata
from sdalgcp_dask.inputs.tables.codes import decoded
from sdalgcp_dask.inputs.tables.further import FurtherTable, open_tables
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, parse_numbers, read_numbers, read_variable, without_flags
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.row_sources import Lookup, Source
from sdalgcp_dask.inputs.tables.rows import read_region_rows
from sdalgcp_dask.inputs.tables.table import Roles, Table, TableKeys, listed_keys, looks_numeric
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.times.periods import WEEKDAYS, Times, find_periods
from sdalgcp_dask.inputs.times.reading import read_periods, time_label

_PERIOD_OF_MONTHS = {1: "month", 3: "quarter", 6: "half_year"}
_TWO_YEARS = re.compile(r"\D*[12]\d{3}[^.,\d]*\d\d(?:\d\d)?")
_FAR = 10  # times the widest gap of the fit
_OTHER_UNITS = 3  # times the fitted range of a column
_SITE_BYTES = 900
_COLUMN_BYTES = 50


@dataclass(frozen=True)
class LaterTable:
    """Arrays are over the fit's regions, the new times and the strata, (n, H, S). A fit without strata has one.

    Text is held as the design's codes.
    """

    what: str
    formula: Formula  # with any trials as its offset
    ids: np.ndarray
    times: np.ndarray
    positions: Floats  # on the scale of the fit's own
    has_cell: Bools
    values: dict[str, Floats]  # the table's variables, and those that carry over
    counts: Floats
    rows: Source

    @property
    def has_row(self) -> Bools:
        """(n, H)."""
        return np.asarray(self.has_cell.any(axis=2))

    def named(self, chosen: Bools) -> str:
        region, time, *_ = np.nonzero(chosen)
        pairs = zip(self.ids[region[:6]], self.times[time[:6]], strict=True)
        return f"{len(region):,} rows: {first_few(f'{label} at {time_label(when)}' for label, when in pairs)}"


def read_later_table(
    fit: FitData, source: Any, id: str | None, time: Any, notes: Notes, also: Sequence[str] = ()
) -> LaterTable:
    """``also`` names columns of numbers that the formula need not use."""
    assert fit.times is not None
    reading = fit.facts["reading"]
    time = check_time(time) or tuple(reading["time"])
    if not time:
        raise InputError(
            "This fit was stored without the names of its columns. Give them, as in "
            'forecast(table, id="id", time="year").'
        )
    if id is not None and not isinstance(id, str):
        raise InputError(f"id must be the name of a column, not {id!r}.")
    formula = parse_formula(fit.facts["formula"])
    if (trials := fit.study.spec.trials) is not None:
        formula = trials_as_offset(formula, trials)
    response = str(formula.response)
    design = fit.study.design
    columns = design.variables_of() - {*design.layers, *formula.past_counts}
    columns |= {name for coding in design.large_codings for name, _ in coding.inputs}
    used = [name for name in formula.variables if name in columns]
    names = list(dict.fromkeys([*used, *formula.offset_variables, *also]))
    strata = fit.study.spec.strata
    ids = fit.ids
    current = fit.versions[:, -1]
    current = current[current >= 0]
    ended = np.unique(ids[~pd.Index(ids).isin(ids[current])])
    listed = pd.Index(np.concatenate([ids[current], ended]))
    keys = Roles(id or reading["id"], time, strata, [response, *names], exposures=formula.offset_variables)
    main, *others = open_tables(own_rows(fit, source), keys, notes).values()
    further = [FurtherTable.read(each, main, listed, keys, notes) for each in others]
    main = _inherited_keys(main, source, reading, id)
    table, owner = read_region_rows(main, listed, keys, notes)
    for each in further if table.lists_cases else ():
        table = each.with_its_bands(table)
    if (gone := owner >= len(current)).any():
        raise InputError(
            f"{table.what} has ids that had ended by the fit's last time: {first_few(listed[owner[gone]].unique())}. "
            "A forecast is on the last boundaries, so leave these rows out."
        )
    if gridded := [name for name in design.layers if name in table]:
        raise InputError(
            f"{first_few(map(repr, gridded))} is a column of {table.what}, but the fit has it from a raster or from "
            "monitors. Drop the column, and give any new raster as rasters=."
        )
    table, kept, stratum = _new_strata(fit, table, notes)
    labels = fit.study.data.strata.labels
    owner = owner[kept]
    periods, when = _new_times(fit.times, table, time, reading.get("dated"), notes)
    times = periods.values
    _require_last_boundaries(fit, times)
    shape = len(ids), len(times), len(labels)
    size = prod(shape) * (_SITE_BYTES + _COLUMN_BYTES * len(design.names))
    require_memory(size, f"A forecast of {len(times):,} times", "Ask for fewer at once.")
    rows = Source(table, current[owner], when, stratum)
    if table.lists_cases:
        rows = rows.counted(response, [name for name in names if time != (name,)])
        table = rows.table
    positions = _positions(times, fit.times)
    counts = parse_numbers(table, response)[0] if response in table else np.full(len(owner), np.nan)
    counts = rows.spread(np.where(counts >= 0, counts, np.nan), shape)
    has_cell = rows.covers(shape)
    if table.lists_cases:
        counts[current] = np.nan_to_num(counts[current])
        has_cell[current] = True
    later = LaterTable(table.what, formula, ids, times, positions, has_cell, {}, counts, rows)
    if (repeated := pd.Index(rows.cells).duplicated()).any():
        raise InputError(
            f"{table.what} has more than one row for a region{', stratum' if strata else ''} and time, in "
            f"{later.named(rows.take(np.flatnonzero(repeated)).covers(shape))}. "
            'To keep one group of rows, give {"path": ..., "where": {column: value}}.'
        )
    steady = _steady_variables(fit)
    owners = listed.get_indexer(pd.Index(ids))
    sources: list[Source | Lookup] = [rows, *(each.lookup(owners, periods, labels, None, notes) for each in further)]
    for name in names:
        homes = [each for each in sources if name in each.table]
        if len(homes) > 1 and name not in (*time, *strata):
            raise InputError(f"{name!r} is a column of both {homes[0].table.what} and {homes[1].table.what}. Drop one.")
        if time == (name,):
            later.values[name] = np.broadcast_to(positions[:, None], shape)
        elif homes and not (name in strata and name in steady):
            given = homes[0].spread(_read_column(homes[0].table, name, formula, design, notes), shape)
            if name not in (response, *time, *design.vocabulary) and not formula.is_categorical(name):
                _doubt_units(fit, name, given, homes[0].table)
            is_given = homes[0].covers(shape) if isinstance(homes[0], Source) else has_cell | ~np.isnan(given)
            later.values[name] = np.where(is_given, given, steady.get(name, np.nan))
        elif name in steady:
            later.values[name] = np.broadcast_to(steady[name], shape)
    if absent := [name for name in also if name not in later.values]:
        raise InputError(f"{table.what} has no column {absent[0]!r}.{suggestion(absent[0], table.frame.columns)}")
    if lacking := len(current) * len(times) * len(labels) - int(has_cell.sum()):
        notes.add(
            f"{lacking:,} {'strata of ' if strata else ''}region-times have no row in {table.what}. They are forecast "
            "from what carries over, and are NaN where that is not enough."
            + " A stratum with no exposure is left out of its region's total."
            * bool(strata)
        )
    return later


def own_rows(fit: FitData, source: Any) -> Any:
    """A table that has the column of ``outcomes``, or of ``each``, gives this fit its own rows."""
    if not (chosen := fit.arguments.get("each")):
        return source
    tables = []
    for keys in listed_keys(source, "the table"):
        wanted = {*chosen, *filter(None, [keys.id, fit.facts["reading"]["id"]])}
        table = open_table(keys, wanted, "the table", HeldNotes()).recased(chosen)
        tables.append(vars(keys.keeping({name: value for name, value in chosen.items() if name in table})))
    return tables if tables[1:] else tables[0]


def _doubt_units(fit: FitData, name: str, values: Floats, table: Table) -> None:
    """A few far values may be extremes. A column that has no other is probably in other units."""
    fitted = kept_variables(fit.record).get(name)
    if fitted is None or not np.isfinite(values).any():
        return
    low, high = float(np.nanmin(fitted)), float(np.nanmax(fitted))
    if np.nanmin(np.maximum(low - values, values - high)) > _OTHER_UNITS * (high - low) > 0:
        table.doubt(
            name,
            f"{name!r} was fitted from {number(low)} to {number(high)}, but every value in {table.what} lies far "
            "outside that range. Check its units.",
        )


def _steady_variables(fit: FitData) -> dict[str, Floats]:
    """Those that never changed over the fit's times, each with three axes."""
    kept = {name: values for name, values in kept_variables(fit.record).items() if values.shape[1] == 1}
    names = fit.facts["reading"]["steady"]
    return kept | {name: fit.record["steady"][:, index, None, None] for index, name in enumerate(names)}


def _new_strata(fit: FitData, table: Table, notes: Notes) -> tuple[Table, Ints, Ints]:
    """The table without totals, the rows that it keeps, and each one's stratum in the fit."""
    names, labels = fit.study.spec.strata, fit.study.data.strata.labels
    if absent := [name for name in names if name not in table]:
        raise InputError(
            f"The fit has strata, so {table.what} needs a row for each, and the column {first_few(map(repr, absent))}."
        )
    table, rows = rows_of_single_strata(table, names, notes)
    given, stratum = read_strata(table, names)
    places = {tuple(map(str, label)): -1 for label in fit.facts["reading"].get("totals", ())}
    places |= {tuple(map(str, label)): place for place, label in enumerate(labels)}
    if unseen := [label_text(label) for label in given if tuple(map(str, label)) not in places]:
        raise InputError(
            f"{table.what} has the stratum {first_few(map(repr, unseen))}, which the fit has not seen. Its strata are "
            f"{first_few(map(label_text, labels), 12)}."
        )
    stratum = np.array([places[tuple(map(str, label))] for label in given])[stratum]
    kept = np.flatnonzero(stratum >= 0)
    return table.take(kept), rows[kept], stratum[kept]


def _require_last_boundaries(fit: FitData, times: np.ndarray) -> None:
    assert fit.times is not None
    changes = np.flatnonzero((fit.versions != fit.versions[:, -1:]).any(axis=0))
    if len(changes) and times.min() < (since := fit.times[changes[-1] + 1]):
        raise InputError(
            f"A forecast is on the last boundaries, which hold from {time_label(since)}, so it cannot be made for "
            f"{time_label(times.min())}. Fit again with that time's polygons, and its counts left blank."
        )


def _inherited_keys(keys: TableKeys, source: Any, reading: Mapping[str, Any], id: str | None) -> TableKeys:
    """The keys that pick rows or sheets belong to the fit's own file, and are not inherited."""
    stated = {name for name in ANY_TABLE_KEYS if getattr(keys, name) != getattr(TableKeys, name)}
    stated |= source.keys() if isinstance(source, Mapping) and not isinstance(source, xr.Dataset) else set()
    if reading.get("lists_cases") and keys.count is None:
        stated.add("time_format")  # which may have grouped the days of cases into periods
    is_alike = suffix_of(keys.path) is not None and suffix_of(keys.path) == reading["suffix"]
    names = {*ANY_TABLE_KEYS, *(FILE_KEYS if is_alike else ())} - stated
    inherited = {name: value for name, value in reading["keys"].items() if name in names}
    has_polygons_id = isinstance(keys.path, pd.DataFrame) and inherited.get("id") not in keys.path.columns
    if id is not None or (has_polygons_id and reading["id"] in keys.path.columns):
        inherited.pop("id", None)
    inherited["as_is"] = (*keys.as_is, *reading["keys"].get("as_is", ()))
    return replace(keys, **inherited)


def _read_column(table: Table, name: str, formula: Formula, design: Design, notes: Notes) -> Floats:
    where = f"The column {name!r} of {table.what}"
    if (vocabulary := design.vocabulary.get(name)) is not None:
        codes, cells = distinct_cells(table, name)
        # A few rows of a column of text may all look like numbers.
        texts = [str(cell).strip() if str(cell).strip() in vocabulary else id_text(cell) for cell in cells]
        levels = pd.Index(vocabulary).get_indexer(pd.Index(texts, dtype=object))
        used = np.unique(codes[codes >= 0])
        unseen = [texts[code] for code in used if levels[code] == UNSEEN and texts[code]]
        if unseen and name not in design.groupings:
            raise InputError(
                f"{where} has the level {first_few(unseen)}, which the fit has not seen. Its levels are "
                f"{first_few(vocabulary, 12)}."
            )
        # Each new level has a code of its own, so that its rows share one effect.
        levels = np.where(levels == UNSEEN, len(vocabulary) + pd.factorize(np.array(texts, object))[0], levels)
        return np.append(np.where(list(map(bool, texts)), levels, np.nan), np.nan)[codes]
    is_categorical = formula.is_categorical(name)
    is_exposure = name in formula.offset_variables
    if is_exposure or not is_categorical:
        table = without_flags(table, name, is_exposure, where, notes)
    values = read_variable(table, name, is_categorical)
    if values.dtype == object:
        values = read_numbers(table, name)
    return values if is_categorical else decoded(values, table, name, notes)


def _positions(times: np.ndarray, fitted: np.ndarray) -> Floats:
    return (times - fitted[0]) / np.timedelta64(1, "D") if fitted.dtype.kind == "M" else times.astype(float)


def _new_times(
    fitted: np.ndarray, table: Table, names: tuple[str, ...], dated: str | None, notes: Notes
) -> tuple[Times, Ints]:
    """The distinct times in order, and each row's position among them."""
    if table.time_format is None and len(names) == 1:
        texts = [id_text(cell) for cell in distinct_cells(table, names[0])[1]]
        table = replace(table, time_format=_format_like(fitted, texts))
    is_weekly = fitted.dtype.kind == "M" and _period_of(fitted) == "week"
    if is_weekly and (table.time_format == "week" or (table.time_format is None and len(names) == 2)):
        calendars = {weekday: name for name, weekday in WEEKDAYS.items()}
        table = replace(table, time_format=calendars.get(pd.Timestamp(fitted[0]).weekday(), "week"))
    periods = read_periods(table, names, notes)
    if len({dated, periods.dated} - {None}) > 1:
        raise InputError(
            f"The fit's dates are each at the {dated} of a period, but those of {table.what} at the {periods.dated}. "
            "Date them as the fit's table did."
        )
    each = periods.values
    times = np.sort(pd.unique(each))
    limits.require_at_most(len(times), limits.TIMES, "times", "Forecast fewer at once.")
    shown = first_few(map(time_label, times), 3)
    span = f"from {time_label(fitted[0])} to {time_label(fitted[-1])}"
    if (times.dtype.kind == "M") != (fitted.dtype.kind == "M"):
        raise InputError(
            f"The times in {table.what} are read as {shown}, but the fit's run {span}. Write them as the fit's table "
            "did, or give the table's 'time_format'."
        )
    if (old := np.isin(times, fitted)).any():
        raise InputError(
            f"{table.what} has times that the fit has too: {first_few(map(time_label, times[old]))}. Leave them out, "
            "for example with the table's 'where', and take them from predict(counts=True). For their excess, fit "
            "without them."
        )
    for end, is_at in (("first", "is_month_start"), ("last", "is_month_end")) if fitted.dtype.kind == "M" else ():
        was, now = (getattr(pd.DatetimeIndex(each), is_at).all() for each in (fitted, times))
        if was and not now and len(fitted) > 1:
            raise InputError(
                f"The fit's periods are dated on the {end} day of a month, but {table.what} has {shown}. Date them as "
                "the fit's table did."
            )
    known = _positions(fitted, fitted)
    new = _positions(times, fitted)
    lead = max(new[0] - known[-1], known[0] - new[-1])
    if len(known) > 1 and lead > _FAR * np.diff(known).max():
        notes.add(f"The new times, {shown}, lie far from the fit's, which run {span}. Check that they were read right.")
    elif is_weekly and (new % 7).any():
        notes.add(f"The new times, {shown}, do not all fall on the weekday of the fit's, which run {span}.")
    return Times(times, dated), np.searchsorted(times, each)


def _format_like(fitted: np.ndarray, texts: list[str]) -> str | None:
    """A few times may not show what many did: 202402 can be a week or a month, and the fit's times say which."""
    if fitted.dtype.kind == "M":
        kind = _period_of(fitted)
    elif 1000 < fitted.min() <= fitted.max() < 3000 and all(map(_TWO_YEARS.fullmatch, texts)):
        kind = "financial_year"
    else:
        return "number" if all(map(looks_numeric, texts)) else None
    return kind if kind is not None and find_periods(texts, kind) is not None else None


def _period_of(dates: np.ndarray) -> str | None:
    if len(dates) < 2:
        return None
    months = dates.astype("datetime64[M]")
    if (months == dates).all():
        return _PERIOD_OF_MONTHS.get(int(np.gcd.reduce(np.diff(months).astype(int))))
    return None if (np.diff(_positions(dates, dates)) % 7).any() else "week"
