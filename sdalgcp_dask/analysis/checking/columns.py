"""Columns that the formula does not use, laid over a fit's regions, times and strata as (n, T, S)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inputs.tables.codes import decoded
from sdalgcp_dask.inputs.tables.counts import check_absent
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.joining import join
from sdalgcp_dask.inputs.tables.numbers import read_variable
from sdalgcp_dask.inputs.tables.table import Roles
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.vectors.reading import read_vector

_NEW = "the scenario's values"  # a name that no table has


def named_column(fit: FitData, name: str, advice: str = "") -> np.ndarray:
    """A column of the table or the polygons that the fit was given."""
    if "regions" not in fit.arguments:
        raise InputError(
            f"{name!r} is no variable of the formula, and this fit does not have its table.{advice} For another "
            "column, give its values: a Series indexed by id, or by id and time."
        )
    return _read(fit, fit.arguments, name, advice)


def _read(fit: FitData, arguments: Mapping[str, Any], name: str, advice: str = "") -> np.ndarray:
    notes = Notes(list(fit.warnings))  # so that the fit's own are not raised again
    id = arguments.get("id")
    time = check_time(arguments.get("time"))
    strata = tuple(fit.study.spec.strata)
    names = [str(parse_formula(fit.facts["formula"]).response), name]
    vector = read_vector(arguments["regions"], "the regions", {*names, *filter(None, [id]), *time, *strata})
    joining = vector, arguments.get("table"), Roles(id, time, strata, names), notes
    joined = join(*joining, check_absent(arguments.get("absent")))
    if fit.times is not None and len(fit.times) != joined.shape[1]:  # absent= filled the times that have no row.
        joined = join(*joining, (0, 0))
    same_times = fit.times is None or (joined.times is not None and np.array_equal(joined.times, fit.times))
    if not same_times or list(map(id_text, joined.regions.ids)) != _ids(fit):
        raise InputError(f"The regions or times of the table have changed since the fit, so {name!r} cannot be read.")
    source = next((each for each in joined.sources if name in each.table), None)
    if source is None:
        known = [column for each in joined.sources for column in each.table.frame.columns]
        raise InputError(f"{name!r} is no column of the table or the polygons.{advice or suggestion(name, known)}")
    values = read_variable(source.table, name, False)
    if values.dtype != object:
        values = decoded(values, source.table, name, notes)
    if not source.by_stratum:
        return source.spread(values, (*joined.shape[:2], 1))
    # The fit may have left strata out, or have added some that have no row.
    places = {label: place for place, label in enumerate(joined.strata)}
    fitted = np.array([places.get(label, -1) for label in fit.study.data.strata.labels])
    by_stratum = source.spread(values, joined.shape)[..., fitted]
    by_stratum[..., fitted < 0] = np.nan
    return _shared_if_equal(by_stratum)


def _shared_if_equal(values: np.ndarray) -> np.ndarray:
    given = pd.notna(values)
    first = np.take_along_axis(values, given.argmax(axis=2)[..., None], axis=2)
    return first if ((values == first) | ~given).all() else values


def _ids(fit: FitData) -> list[str]:
    return list(map(id_text, fit.ids))


def labelled_column(fit: FitData, values: Any, name: str) -> np.ndarray:
    """From values in the rows of the fit's table or polygons, or labelled by region and time."""
    for argument in ("table", "regions"):
        frame = fit.arguments.get(argument)
        if not isinstance(frame, pd.DataFrame) or isinstance(values, xr.DataArray) or np.shape(values) != (len(frame),):
            continue
        if not isinstance(values, pd.Series) or _is_column_of(values, frame, fit.arguments.get("id")):
            return _read(fit, {**fit.arguments, argument: frame.assign(**{_NEW: values})}, _NEW)
    if isinstance(values, pd.Series) and _may_number_rows(values.index, fit):
        raise InputError(
            f"The values of {name!r} seem to be numbered by row, but are not in the rows of this fit's table. Give "
            "them an index of ids that has a name, as set_index does."
        )
    if isinstance(values, pd.Series) and values.index.is_unique and values.index.nlevels <= 2:
        values = values.rename_axis(["region", "time"][: values.index.nlevels]).to_xarray()
    allowed = {"region"} if fit.times is None else {"region", "time"}
    if not isinstance(values, xr.DataArray) or not set(values.dims) <= allowed & values.indexes.keys():
        raise InputError(
            f"{name!r} is a column in this fit. Give its new values as a column of the fit's table, a Series indexed "
            "by id or by id and time, or a DataArray over region and time."
        )
    return _by_label(fit, values, name)


def _may_number_rows(index: pd.Index, fit: FitData) -> bool:
    """Row numbers of another frame could match whole-number ids by chance."""
    return index.name is None and index.dtype.kind in "iu" and set(map(id_text, index)) != set(_ids(fit))


def _is_column_of(values: pd.Series, frame: pd.DataFrame, id: str | None) -> bool:
    own, rows = values.index, frame.index
    is_by_id = id is not None and own.name == id != rows.name
    same_rows = own.equals(rows) or (own.is_unique and own.nlevels == rows.nlevels and own.isin(rows).all())
    return not is_by_id and own.is_unique == rows.is_unique and same_rows


def _by_label(fit: FitData, values: xr.DataArray, name: str) -> np.ndarray:
    for dim in values.dims:
        if dim == "region":
            given = pd.Index(list(map(id_text, values["region"].to_numpy())))
            wanted = pd.Index(_ids(fit))
        else:
            given = values.indexes["time"]
            wanted = pd.Index(fit.times)
        if not given.is_unique:
            raise InputError(f"The new values of {name!r} repeat the {dim} {first_few(given[given.duplicated()])}.")
        if (absent := (found := given.get_indexer(wanted)) < 0).any():
            raise InputError(f"The new values of {name!r} lack the {dim} {first_few(wanted[absent])}.")
        values = values.isel({dim: found})
    absent_dims = [dim for dim in ("region", "time", "stratum") if dim not in values.dims]
    return values.expand_dims(absent_dims).transpose("region", "time", "stratum").to_numpy()
