"""Refusing before the fit what an output would refuse after it."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from sdalgcp_dask.api.partitioning import check_grid
from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.figures.atlas_options import AtlasOptions, check_text
from sdalgcp_dask.formula.language import parse_expression
from sdalgcp_dask.inputs.held_notes import HeldNotes
from sdalgcp_dask.inputs.raster_series import paths_in
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.strata import Strata
from sdalgcp_dask.inputs.stratum_values import check_standard, match_strata, read_standard
from sdalgcp_dask.inputs.table_keys import listed_keys
from sdalgcp_dask.inputs.tables import existing_path, open_table
from sdalgcp_dask.inputs.time_parts import check_time
from sdalgcp_dask.inputs.vectors import read_vector
from sdalgcp_dask.limits import TIMES, positive_number, whole_number
from sdalgcp_dask.results.folds import MOST_FOLDS
from sdalgcp_dask.results.protection import check_hide_below
from sdalgcp_dask.results.references import check_reference
from sdalgcp_dask.results.validations import DEFAULT_FOLDS, origin_positions
from sdalgcp_dask.results.variables import check_thresholds

Options = Mapping[str, Any]
ATLAS_KEYS = tuple(field.name for field in fields(AtlasOptions) if field.name not in ("title", "hide_below"))


def _flag(value: Any, key: str) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} in [output] must be true or false, not {value!r}.")


def _column(value: Any, key: str) -> None:
    if not isinstance(value, str):
        raise InputError(f"{key} must be the name of a column, not {value!r}.")


def _file(value: Any, key: str) -> None:
    existing_path(value["path"] if isinstance(value, dict) else value, key)


def _table(value: Any, key: str) -> None:
    listed_keys(value, key)
    _file(value, key)


def _rasters(value: Any, key: str) -> None:
    """Like the model's own, they may be remote."""
    for each in value.values():
        paths_in(each["path"] if isinstance(each, dict) else each, key)


def _partition(value: Any, key: str) -> None:
    if isinstance(value, dict):
        check_grid(**value)
    else:
        _file(value, key)


# The keys of [output] that name no file to write, each with its check.
SETTINGS: dict[str, Callable[[Any, str], object]] = {
    "thresholds": lambda value, _: check_thresholds(value),
    "reference": lambda value, _: check_reference(value),
    "standard": lambda value, _: check_standard(value),
    "title": lambda value, key: check_text(key, value),
    "hide_below": lambda value, _: check_hide_below(value),
    "nugget": _flag,
    "counts": _flag,
    "resolution": positive_number,
    "like": _file,
    "aggregate_to": _file,
    "aggregate_id": _column,
    "points_at": _file,
    "partition": _partition,
    "forecast_table": _table,
    "forecast_rasters": _rasters,
}


def settings(options: Options, request: Request) -> None:
    """The settings that several outputs follow."""
    if "forecast_table" in options:
        _times(request)
    elif "forecast_rasters" in options:
        raise InputError("forecast_rasters needs forecast_table beside it.")
    for name in options.get("forecast_rasters", ()):
        if name not in (known := [raster.name for raster in request.layers.all_rasters]):
            raise InputError(
                f"forecast_rasters has {name!r}, which is no raster of the model.{suggestion(name, known)}"
            )
    if "standard" in options:
        strata = _strata(request, "standard")
        read_standard(options["standard"], strata.names, strata.labels)
    if isinstance(options.get("reference"), dict):
        strata = _strata(request, "A reference by stratum")
        match_strata(options["reference"], strata.names, strata.labels, "reference")


def _strata(request: Request, what: str) -> Strata:
    if request.data.strata is None:
        raise InputError(f"{what} needs a model with strata.")
    return request.data.strata


def baselines(options: Options, request: Request) -> None:
    _strata(request, "It")


def atlas(options: Options, request: Request) -> None:
    AtlasOptions(**{key: options[key] for key in ATLAS_KEYS if key in options})


def effects(options: Options, request: Request) -> None:
    if not options:
        return
    if "variable" not in options:
        raise InputError("Name the 'variable' whose effect is wanted.")
    if not isinstance(held := options.get("where", {}), dict):
        raise InputError(f"where must be a table of variables and their values, not {held!r}.")
    for name in (options["variable"], *held):
        _require_variable(name, request)


def scenario(options: Options, request: Request) -> None:
    if not options["changes"]:
        raise InputError('changes is empty. Give new values, as in { pm10 = "minimum(pm10, 10)" }.')
    for name, change in options["changes"].items():
        _require_variable(name, request)
        if isinstance(change, dict):
            _rasters({name: change}, name)
        elif isinstance(change, str) and not request.data.formula.is_categorical(name) and _is_number(name, request):
            parse_expression(change)


def _is_number(name: str, request: Request) -> bool:
    return name not in request.data.columns or request.data.columns[name].dtype.kind == "f"


def _require_variable(name: Any, request: Request) -> None:
    variables = request.data.formula.variables
    if name not in variables:
        raise InputError(f"No term of the formula uses {name!r}.{suggestion(name, variables)}")


def cross_validation(options: Options, request: Request) -> None:
    if request.pattern is not None:
        raise InputError("Held-out scores are of counts in regions, which a point pattern does not have.")
    if "by" not in options:
        whole_number("folds", options.get("folds", DEFAULT_FOLDS), 2, min(len(request.data.regions), MOST_FOLDS))
    elif "folds" in options:
        raise InputError("by makes a fold of each of its values, so leave folds out.")


def backtest(options: Options, request: Request) -> None:
    times = _times(request)
    first = origin_positions(times, options["origins"])[0]
    whole_number("horizon", options.get("horizon", 1), 1, len(times) - 1 - first)
    whole_number("window", options.get("window", 1), 1, TIMES)
    _flag(options.get("refit", True), "refit")


def input_column(name: Any, key: str, arguments: Options) -> None:
    """A column of the table or the polygons, which the formula need not use."""
    _column(name, key)
    tables = [read_vector(arguments["regions"], "the regions", {name}).table]
    if name not in tables[0] and arguments.get("table") is not None:
        for keys in listed_keys(arguments["table"], "the table"):
            wanted = {name, *filter(None, [keys.id or arguments.get("id")])}
            tables.append(open_table(keys, wanted, "the table", HeldNotes()).recased(wanted))
    if not any(name in table for table in tables) and name not in check_time(arguments.get("time")):
        known = [column for table in tables for column in table.frame.columns]
        raise InputError(f"{key} is {name!r}, which is no column.{suggestion(name, known)}")


def surface(options: Options, request: Request) -> None:
    if options.keys() >= {"resolution", "like"}:
        raise InputError("Give resolution or like in [output], not both.")


def _times(request: Request) -> np.ndarray:
    if request.data.times is None:
        raise InputError("It needs a model with time, the column of times.")
    return request.data.times
