"""Refusing before the fit what an output would refuse after it."""

from collections.abc import Callable, Mapping
from typing import Any

from sdalgcp_dask.api.partitioning import check_grid
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.table_keys import table_keys
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.limits import positive_number
from sdalgcp_dask.results.references import check_reference
from sdalgcp_dask.results.variables import check_thresholds

Options = Mapping[str, Any]


def _flag(value: Any, key: str) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} in [output] must be true or false, not {value!r}.")


def _column(value: Any, key: str) -> None:
    if not isinstance(value, str):
        raise InputError(f"{key} must be the name of a column, not {value!r}.")


def _file(value: Any, key: str) -> None:
    existing_path(value["path"] if isinstance(value, dict) else value, key)


def _table(value: Any, key: str) -> None:
    table_keys(value, key)
    _file(value, key)


def _files(value: Any, key: str) -> None:
    for each in value.values():
        _file(each, key)


def _partition(value: Any, key: str) -> None:
    if isinstance(value, dict):
        check_grid(**value)
    else:
        _file(value, key)


# The keys of [output] that name no file to write, each with its check.
SETTINGS: dict[str, Callable[[Any, str], object]] = {
    "thresholds": lambda value, _: check_thresholds(value),
    "reference": lambda value, _: check_reference(value),
    "nugget": _flag,
    "counts": _flag,
    "resolution": positive_number,
    "like": _file,
    "aggregate_to": _file,
    "aggregate_id": _column,
    "points_at": _file,
    "partition": _partition,
    "forecast_table": _table,
    "forecast_rasters": _files,
}


def surface(options: Options, request: Request) -> None:
    if options.keys() >= {"resolution", "like"}:
        raise InputError("Give resolution or like in [output], not both.")


def over_time(options: Options, request: Request) -> None:
    if request.data.times is None:
        raise InputError("It needs a model with time, the column of times.")
