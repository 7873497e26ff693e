"""One column that the formula uses, read and spread over regions, times and strata."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.tables.codes import codes_named, decoded, doubt_coded_levels
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, read_numbers, read_variable, without_flags
from sdalgcp_dask.inputs.tables.row_sources import Lookup, Source
from sdalgcp_dask.inputs.tables.table import Table


def read_stratified_column(name: str, source: Source, data: ModelData, filled: Bools, notes: Notes) -> np.ndarray:
    """(n, T) if the strata of a region share the value, (1, 1, S) if regions do, and else (n, T, S)."""
    strata = data.strata
    is_exposure = name in data.formula.offset_variables
    if name not in strata.names and (shared := _rows_by_region(source, name, is_exposure)) is not None:
        return read_column(name, shared, data, filled, notes)
    if not is_exposure and (own := _rows_by_stratum(source, name, len(strata.labels))) is not None:
        values = _read_values(name, own.table, data.formula, notes)[0]
        if not pd.isna(values).any():
            return values[None, None]
    if name in strata.names and filled.any():  # A stratum may have no row at all.
        levels = pd.DataFrame({name: strata.levels(strata.names.index(name))})
        return _read_values(name, replace(source.table, frame=levels), data.formula, notes)[0][None, None]
    return read_column(name, source, data, filled, notes)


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
        doubt_coded_levels(given, table, name)
    else:
        values = decoded(given, table, name, notes)
    return values, given


def read_column(name: str, source: Source | Lookup, data: ModelData, filled: Bools | None, notes: Notes) -> np.ndarray:
    """(n, T, S) if the source has strata, and else (n, T). ``filled`` marks the rows that ``absent=`` added to it."""
    formula = data.formula
    table = source.table
    values, given = _read_values(name, table, formula, notes)
    # An exposure is needed only where there is a count.
    needed = data.has_row if name in formula.variables else data.seen
    if by_stratum := source.by_stratum:
        spread = source.spread(values, data.low.shape)
    else:
        spread = source.spread(values, (*data.site_shape, 1))[..., 0]
        needed = np.any(needed, axis=2)
        filled = None if filled is None else np.all(filled, axis=2)
    # A gap in a lagged column costs the counts that need it, with a warning.
    if name in formula.lags and name not in formula.offset_variables:
        return spread
    if (missing := pd.isna(spread) & needed).any():
        cause = ""
        if (codes := pd.isna(values) & pd.notna(given)).any():
            cause = f" It holds {codes_named(given[codes])}, a code for no value. Supply values, or remove the rows."
        elif filled is not None and (missing & filled).any():
            way = "Add the rows, with this column" if by_stratum else "Put this column on the polygons"
            cause = f" An absent row gets its count alone. {way}, or give table=[cases, people]."
        elif name in table and (table.column(name).astype(str) == "NA").any():
            cause = f' If NA is a category, give {{"path": ..., "as_is": ["{name}"]}}.'
        elif by_stratum and name in formula.offset_variables:
            cause = " To leave out a stratum that has no population, such as an unknown age, use the table's 'where'."
        raise InputError(
            f"The column {name!r} of {table.what}, in the term {formula.uses_of(name)[0].label}, is missing in "
            f"{missing.sum():,} rows: {data.named(missing)}.{cause}"
        )
    return spread


def _rows_by_region(source: Source, name: str, is_exposure: bool) -> Source | None:
    """One row for each region and time, if its strata share this column's value.

    An exposure is a stratum's own unless the table shows otherwise, so it is never lent to a row that lacks one.
    """
    source = replace(source, stratum=None)
    codes = distinct_cells(source.table, name)[0]
    rows = _one_row_each(codes + 1 if is_exposure else codes, source.cells)
    return None if rows is None or (is_exposure and len(rows) == len(codes)) else source.take(rows)


def _rows_by_stratum(source: Source, name: str, count: int) -> Source | None:
    """One row for each of the ``count`` strata, in order, if this column depends on the stratum alone."""
    assert source.stratum is not None
    rows = _one_row_each(distinct_cells(source.table, name)[0], source.stratum)
    return source.take(rows) if rows is not None and len(rows) == count else None


def _one_row_each(codes: Ints, groups: Ints) -> Ints | None:
    """For each group that has a value, a row that holds it. None if a group has two. An empty cell's code is -1."""
    given = np.flatnonzero(codes >= 0)
    chosen = np.full(groups.max() + 1, -1)
    chosen[groups[given]] = given
    return chosen[chosen >= 0] if given.size and (codes[chosen[groups[given]]] == codes[given]).all() else None
