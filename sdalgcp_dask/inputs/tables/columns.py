"""One column that the formula uses, read and spread over regions, times and strata."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata.columns import rows_by_region, rows_by_stratum
from sdalgcp_dask.inputs.strata.reading import Strata
from sdalgcp_dask.inputs.tables.codes import codes_named, decoded, doubt_coded_levels
from sdalgcp_dask.inputs.tables.numbers import read_numbers, read_variable, without_flags
from sdalgcp_dask.inputs.tables.reading import Table
from sdalgcp_dask.inputs.tables.row_sources import Lookup, Source


def read_stratified_column(
    name: str, source: Source, data: ModelData, strata: Strata, filled: Bools, notes: Notes
) -> np.ndarray:
    """(n, T) if the strata of a region share the value, (1, 1, S) if regions do, and else (n, T, S)."""
    is_exposure = name in data.formula.offset_variables
    if name not in strata.names and (shared := rows_by_region(source, name, is_exposure)) is not None:
        return read_column(name, shared, data, np.all(filled, axis=2), notes)
    if not is_exposure and (own := rows_by_stratum(source, name, len(strata.labels))) is not None:
        values = _read_values(name, own.table, data.formula, notes)[0]
        if not pd.isna(values).any():
            return values[None, None]
    if name in strata.names and filled.any():  # A stratum may have no row at all.
        levels = pd.DataFrame({name: [label[strata.names.index(name)] for label in strata.labels]})
        return _read_values(name, replace(source.table, frame=levels), data.formula, notes)[0][None, None]
    return read_column(name, source, data.by_stratum(), filled, notes)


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
        by_stratum = missing.ndim == 3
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
